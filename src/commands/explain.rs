//! EXPLAIN.

use std::time::Instant;

use crate::catalog::deparse::Deparser;
use crate::catalog::*;
use crate::error::{Error, Result, bail};
use crate::executor::operator::Measurements;
use crate::executor::{Context, Planned, Running};
use crate::plan::{Node, Plan};
use crate::sql::ast::NamedOption;
use crate::types::Oid;
use crate::types::json::quote;

#[derive(Default)]
struct Options {
    analyzes: bool,
    hides_costs: bool,
    hides_times: bool,
    is_verbose: bool,
    summary: Option<bool>,
}

/// One operator, described apart from any format.
#[derive(Default)]
struct Entry {
    kind: String,
    /// What it reads or writes, each with the word that leads to it in the text format.
    subjects: Vec<(&'static str, &'static str, String)>,
    figures: Vec<(&'static str, String)>,
    details: Vec<(&'static str, String)>,
    /// Each with whether it is a subquery's.
    inputs: Vec<(Entry, bool)>,
}

struct Describer<'a> {
    cx: &'a Context,
    deparser: Deparser<'a>,
    options: &'a Options,
    measurements: Measurements,
}

fn node_kind(node: &Node) -> String {
    match node {
        Node::Scan(scan) if scan.index.is_some() => "Index Scan",
        Node::Scan(_) => "Seq Scan",
        Node::Join { hash_keys, .. } if hash_keys.is_empty() => "Nested Loop",
        Node::Join { .. } => "Hash Join",
        Node::Modify(modify) => {
            return modify.command()[..1].to_owned() + &modify.command()[1..].to_lowercase();
        }
        Node::SetOperation { operator, .. } => return format!("{operator:?}"),
        Node::Append { .. } => "Append",
        Node::Filter(_) => "Filter",
        Node::Sort(_) => "Sort",
        Node::Cte { .. } => "With",
        Node::CteScan { .. } => "CTE Scan",
        Node::Values { .. } => "Values Scan",
        Node::Functions { .. } => "Function Scan",
        Node::Project(_) => "Result",
        Node::Aggregate(_) => "Aggregate",
        Node::Window(_) => "WindowAgg",
        Node::Distinct(_) => "Unique",
        Node::Limit { .. } => "Limit",
        Node::Recursive { .. } => "Recursive Union",
        Node::LockRows { .. } => "LockRows",
    }
    .to_owned()
}

impl Describer<'_> {
    /// A system relation is searched by a column, for which that column's name stands.
    fn index_name(&self, table: Oid, index: Oid) -> String {
        let system = self.cx.catalog.find_relation(table).filter(|table| !table.is_stored());
        let column = system.and_then(|table| table.columns.get(index.0 as usize));
        column.map_or_else(|| self.name(index), |column| column.field.name.to_string())
    }

    fn name(&self, oid: Oid) -> String {
        self.cx
            .catalog
            .find_relation(oid)
            .map(|relation| relation.name.to_string())
            .unwrap_or_default()
    }

    fn text(&mut self, expr: &Expr) -> String {
        self.deparser.text(expr).split_whitespace().collect::<Vec<_>>().join(" ")
    }

    fn entry(&mut self, plan: &Plan) -> Entry {
        let mut entry = Entry { kind: node_kind(&plan.node), ..Entry::default() };
        let mut detail = |name, parts: Vec<String>, separator| {
            entry.details.extend((!parts.is_empty()).then(|| (name, parts.join(separator))))
        };
        if self.options.is_verbose {
            detail(
                "Output",
                plan.properties
                    .outputs
                    .iter()
                    .map(|&id| self.text(&Expr::column(id, crate::types::Type::UNKNOWN, -1)))
                    .collect(),
                ", ",
            );
        }
        match &plan.node {
            Node::Scan(scan) => {
                let mut indexes: Vec<String> = scan
                    .index
                    .iter()
                    .flat_map(|index| &index.conditions)
                    .map(|condition| self.index_name(scan.relation, condition.index))
                    .collect();
                indexes.dedup();
                entry.subjects.extend(
                    scan.index
                        .as_ref()
                        .filter(|index| index.backward)
                        .map(|_| ("Scan Direction", "", "Backward".to_owned())),
                );
                entry.subjects.extend(
                    scan.index.as_ref().map(|_| ("Index Name", "using ", indexes.join(", "))),
                );
                entry.subjects.push(("Relation Name", "on ", self.name(scan.relation)));
            }
            Node::Join { kind, on, hash_keys } => {
                detail("Join Type", vec![format!("{kind:?}")], "");
                detail(
                    "Hash Cond",
                    hash_keys
                        .iter()
                        .map(|(left, right)| {
                            format!("({} = {})", self.text(left), self.text(right))
                        })
                        .collect(),
                    " AND ",
                );
                detail(
                    "Join Filter",
                    on.iter().map(|condition| self.text(condition)).collect(),
                    " AND ",
                );
            }
            Node::Filter(conditions) => detail(
                "Filter",
                conditions.iter().map(|condition| self.text(condition)).collect(),
                " AND ",
            ),
            Node::Sort(keys) => detail(
                "Sort Key",
                keys.iter()
                    .map(|(key, order)| {
                        self.text(key) + if order.descending { " DESC" } else { "" }
                    })
                    .collect(),
                ", ",
            ),
            Node::Aggregate(aggregate) => detail(
                "Group Key",
                aggregate.keys.iter().map(|(_, key)| self.text(key)).collect(),
                ", ",
            ),
            Node::Modify(modify) => {
                entry.subjects.push(("Relation Name", "on ", self.name(modify.target.table)))
            }
            Node::Cte { name, .. } | Node::CteScan { name, .. } => {
                entry.subjects.push(("CTE Name", "on ", name.to_string()))
            }
            _ => {}
        }
        if !self.options.hides_costs {
            entry.figures.extend([
                ("Total Cost", format!("{:.2}", plan.properties.cost)),
                ("Plan Rows", format!("{:.0}", plan.properties.rows)),
            ]);
        }
        if self.options.analyzes {
            let totals = *self.measurements.of(plan).lock();
            let milliseconds = totals.time.as_secs_f64() * 1000.0 / totals.loops.max(1) as f64;
            entry.figures.extend(
                (!self.options.hides_times)
                    .then(|| ("Actual Total Time", format!("{milliseconds:.3}"))),
            );
            entry.figures.extend([
                ("Actual Rows", (totals.rows / totals.loops.max(1)).to_string()),
                ("Actual Loops", totals.loops.to_string()),
            ]);
        }
        entry.inputs.extend(plan.inputs.iter().map(|input| (self.entry(input), false)));
        let mut pending = plan.node.exprs();
        while let Some(expr) = pending.pop() {
            pending.extend(&expr.args);
            if let Some(subquery) = expr.op.as_subquery() {
                entry.inputs.push((self.entry(&subquery.plan), true));
            }
        }
        entry
    }
}

impl Entry {
    fn write_lines(&self, depth: usize, out: &mut Vec<String>) {
        let mut line =
            if depth == 0 { String::new() } else { format!("{}->  ", " ".repeat(6 * depth - 4)) }
                + &self.kind;
        line.extend(self.subjects.iter().map(|(_, word, name)| format!(" {word}{name}")));
        for (name, figure) in &self.figures {
            line += &match *name {
                "Total Cost" => format!("  (cost={figure}"),
                "Plan Rows" => format!(" rows={figure})"),
                "Actual Total Time" => format!(" (actual time={figure}"),
                "Actual Rows" => format!(
                    " {}rows={figure}",
                    if line.contains("(actual") { "" } else { "(actual " }
                ),
                _ => format!(" loops={figure})"),
            };
        }
        let indent = " ".repeat(6 * depth + 2);
        out.extend(
            [line]
                .into_iter()
                .chain(self.details.iter().map(|(name, text)| format!("{indent}{name}: {text}"))),
        );
        for (input, is_subquery) in &self.inputs {
            out.extend(is_subquery.then(|| format!("{indent}SubPlan")));
            input.write_lines(depth + 1, out);
        }
    }

    fn json(&self, indent: usize, is_subquery: bool) -> String {
        let texts = [("Node Type", self.kind.as_str())]
            .into_iter()
            .chain(is_subquery.then_some(("Parent Relationship", "SubPlan")));
        let texts = texts
            .chain(self.subjects.iter().map(|(name, _, text)| (*name, text.as_str())))
            .chain(self.details.iter().map(|(name, text)| (*name, text.as_str())));
        let quoted = |(name, text)| {
            let mut out = String::new();
            quote(text, &mut out);
            (name, out)
        };
        let inputs: Vec<String> = self
            .inputs
            .iter()
            .map(|(input, is_subquery)| input.json(indent + 4, *is_subquery))
            .collect();
        let plans = (!inputs.is_empty()).then(|| ("Plans", enclosed("[]", inputs, indent + 2)));
        object(texts.map(quoted).chain(self.figures.iter().cloned()).chain(plans), indent)
    }
}

fn enclosed(brackets: &str, parts: Vec<String>, indent: usize) -> String {
    let margin = format!("\n{}", " ".repeat(indent));
    format!(
        "{}{margin}  {}{margin}{}",
        &brackets[..1],
        parts.join(&format!(",{margin}  ")),
        &brackets[1..]
    )
}

fn object(pairs: impl Iterator<Item = (&'static str, String)>, indent: usize) -> String {
    enclosed("{}", pairs.map(|(name, value)| format!("\"{name}\": {value}")).collect(), indent)
}

pub fn is_json(options: &[NamedOption]) -> bool {
    options
        .iter()
        .rfind(|option| option.name == "format")
        .is_some_and(|format| format.text().is_ok_and(|format| format.eq_ignore_ascii_case("json")))
}

fn options(given: &[NamedOption]) -> Result<Options> {
    let mut options = Options::default();
    for option in given {
        match option.name.as_str() {
            "analyze" => options.analyzes = option.boolean()?,
            "verbose" => options.is_verbose = option.boolean()?,
            "costs" => options.hides_costs = !option.boolean()?,
            "timing" => options.hides_times = !option.boolean()?,
            "summary" => options.summary = Some(option.boolean()?),
            "format" => match option.text()?.to_ascii_lowercase().as_str() {
                "text" | "json" => {}
                format @ ("xml" | "yaml") => {
                    return Err(Error::unsupported(format!("EXPLAIN format {format}")));
                }
                format => {
                    bail!(
                        INVALID_PARAMETER_VALUE,
                        "unrecognized value for EXPLAIN option \"format\": \"{format}\""
                    )
                }
            },
            "buffers" | "settings" | "wal" if option.boolean()? => {
                return Err(Error::unsupported(format!("EXPLAIN {}", option.name.to_uppercase())));
            }
            "buffers" | "settings" | "wal" => {}
            other => bail!(SYNTAX_ERROR, "unrecognized EXPLAIN option \"{other}\""),
        }
    }
    Ok(options)
}

/// The rows of the result. Without `may_run`, the plan is only a part of its statement.
pub fn explain(
    cx: &mut Context,
    given: &[NamedOption],
    (compiled, parameters): Planned,
    may_run: bool,
) -> Result<Vec<String>> {
    compiled.denial.clone().map_or(Ok(()), Err)?;
    let (options, measurements, start) =
        (&options(given)?, Measurements::default(), Instant::now());
    if options.analyzes {
        if !may_run {
            return Err(Error::unsupported("EXPLAIN ANALYZE of CREATE TABLE AS"));
        }
        compiled.writing_command.map(|command| cx.txn.require_writable(command)).transpose()?;
        let view = cx.txn.next_view()?;
        Running::start_in(cx, compiled.clone(), parameters, view, Some(measurements.clone()))?
            .pull(cx, |_, _| Ok(true))?;
    }
    let time = (options.analyzes && options.summary != Some(false))
        .then(|| format!("{:.3}", start.elapsed().as_secs_f64() * 1000.0));
    let (plan, mut names) = (&compiled.query.plan, Vec::new());
    plan.visit_nodes(&mut |node| {
        if let Node::Scan(scan) = node
            && let Some(table) = cx.catalog.find_relation(scan.relation)
        {
            names.extend(scan.columns.iter().filter_map(|&(position, id)| {
                Some((id, format!("{}.{}", scan.alias, table.columns.get(position)?.field.name)))
            }));
        }
    });
    let entry = Describer { cx, deparser: Deparser::new(cx, false, names), options, measurements }
        .entry(plan);
    if is_json(given) {
        let pairs = [("Plan", entry.json(4, false))]
            .into_iter()
            .chain(time.map(|time| ("Execution Time", time)));
        return Ok(vec![enclosed("[]", vec![object(pairs, 2)], 0)]);
    }
    let mut lines = Vec::new();
    entry.write_lines(0, &mut lines);
    Ok(lines.into_iter().chain(time.map(|time| format!("Execution Time: {time} ms"))).collect())
}

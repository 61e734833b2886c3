//! EXPLAIN.
//!
//! The plan is first described as a tree of [`Entry`], with PostgreSQL's names for nodes and their
//! properties. That tree is then written as text or as JSON.

use std::time::Instant;

use crate::catalog::deparse::Deparser;
use crate::catalog::{ColumnId, Expr};
use crate::error::{Error, Result, bail};
use crate::executor::operator::Measurements;
use crate::executor::{Context, Planned, Running};
use crate::plan::{Node, Plan};
use crate::sql::ast::NamedOption;
use crate::types::json::quote;
use crate::types::{NO_TYPMOD, Oid, Type};

#[derive(Default)]
struct Options {
    analyzes: bool,
    hides_costs: bool,
    hides_times: bool,
    is_verbose: bool,
    hides_summary: bool,
}

/// One operator, described apart from any format.
struct Entry {
    kind: String,
    /// Whether it is the plan of a subquery in its parent's expressions.
    is_subplan: bool,
    subjects: Vec<Subject>,
    estimate: Option<Estimate>,
    actual: Option<Actual>,
    /// The properties that have a line each in the text format, with their labels.
    details: Vec<(&'static str, String)>,
    inputs: Vec<Entry>,
}

/// What an operator reads or writes.
struct Subject {
    /// Its key in JSON.
    label: &'static str,
    /// What comes before it in the text format.
    prefix: &'static str,
    name: String,
}

struct Estimate {
    cost: f64,
    rows: f64,
}

/// What ANALYZE has measured, as averages over the loops.
struct Actual {
    milliseconds: Option<f64>,
    rows: u64,
    loops: u64,
}

struct Describer<'a> {
    cx: &'a Context,
    deparser: Deparser<'a>,
    options: &'a Options,
    measurements: Measurements,
}

/// PostgreSQL's name for the nearest of its nodes.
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
        let estimate = Estimate { cost: plan.properties.cost, rows: plan.properties.rows };
        Entry {
            kind: node_kind(&plan.node),
            is_subplan: false,
            subjects: self.subjects(&plan.node),
            estimate: (!self.options.hides_costs).then_some(estimate),
            actual: self.options.analyzes.then(|| self.actual(plan)),
            details: self.details(plan),
            inputs: self.inputs(plan),
        }
    }

    fn subjects(&self, node: &Node) -> Vec<Subject> {
        let mut subjects = Vec::new();
        let mut add = |label, prefix, name| subjects.push(Subject { label, prefix, name });
        match node {
            Node::Scan(scan) => {
                if let Some(index) = &scan.index {
                    if index.backward {
                        add("Scan Direction", "", "Backward".to_owned());
                    }
                    let mut names: Vec<String> = index
                        .conditions
                        .iter()
                        .map(|condition| self.index_name(scan.relation, condition.index))
                        .collect();
                    names.dedup();
                    add("Index Name", "using ", names.join(", "));
                }
                add("Relation Name", "on ", self.name(scan.relation));
            }
            Node::Modify(modify) => add("Relation Name", "on ", self.name(modify.target.table)),
            Node::Cte { name, .. } | Node::CteScan { name, .. } => {
                add("CTE Name", "on ", name.to_string())
            }
            _ => {}
        }
        subjects
    }

    fn details(&mut self, plan: &Plan) -> Vec<(&'static str, String)> {
        let mut details = Vec::new();
        let mut add = |label, separator, parts: Vec<String>| {
            if !parts.is_empty() {
                details.push((label, parts.join(separator)));
            }
        };
        if self.options.is_verbose {
            let output = |&id| self.text(&Expr::column(id, Type::UNKNOWN, NO_TYPMOD));
            add("Output", ", ", plan.properties.outputs.iter().map(output).collect());
        }

        match &plan.node {
            Node::Join { kind, on, hash_keys } => {
                add("Join Type", "", vec![format!("{kind:?}")]);
                let equality = |(left, right): &(Expr, Expr)| {
                    format!("({} = {})", self.text(left), self.text(right))
                };
                add("Hash Cond", " AND ", hash_keys.iter().map(equality).collect());
                add("Join Filter", " AND ", on.iter().map(|test| self.text(test)).collect());
            }
            Node::Filter(tests) => {
                add("Filter", " AND ", tests.iter().map(|test| self.text(test)).collect())
            }
            Node::Sort(keys) => {
                let keys = keys.iter().map(|(key, order)| {
                    self.text(key) + if order.descending { " DESC" } else { "" }
                });
                add("Sort Key", ", ", keys.collect());
            }
            Node::Aggregate(aggregate) => {
                let keys = aggregate.keys.iter().map(|(_, key)| self.text(key));
                add("Group Key", ", ", keys.collect());
            }
            _ => {}
        }
        details
    }

    fn actual(&self, plan: &Plan) -> Actual {
        let totals = *self.measurements.of(plan).lock();
        let divisor = totals.loops.max(1);
        let milliseconds = totals.time.as_secs_f64() * 1000.0 / divisor as f64;
        Actual {
            milliseconds: (!self.options.hides_times).then_some(milliseconds),
            rows: totals.rows / divisor,
            loops: totals.loops,
        }
    }

    /// The inputs of a node, and then the subqueries in its expressions.
    fn inputs(&mut self, plan: &Plan) -> Vec<Entry> {
        let mut inputs: Vec<Entry> = plan.inputs.iter().map(|input| self.entry(input)).collect();
        let mut pending = plan.node.exprs();
        while let Some(expr) = pending.pop() {
            pending.extend(&expr.args);
            if let Some(subquery) = expr.op.as_subquery() {
                inputs.push(Entry { is_subplan: true, ..self.entry(&subquery.plan) });
            }
        }
        inputs
    }
}

impl Entry {
    fn write_lines(&self, depth: usize, out: &mut Vec<String>) {
        let arrow = if depth == 0 { String::new() } else { " ".repeat(6 * depth - 4) + "->  " };
        out.push(self.headline(arrow));

        let indent = " ".repeat(6 * depth + 2);
        for (label, text) in &self.details {
            out.push(format!("{indent}{label}: {text}"));
        }
        for input in &self.inputs {
            if input.is_subplan {
                out.push(format!("{indent}SubPlan"));
            }
            input.write_lines(depth + 1, out);
        }
    }

    fn headline(&self, mut line: String) -> String {
        line += &self.kind;
        for Subject { prefix, name, .. } in &self.subjects {
            line += &format!(" {prefix}{name}");
        }
        if let Some(Estimate { cost, rows }) = self.estimate {
            line += &format!("  (cost={cost:.2} rows={rows:.0})");
        }
        if let Some(Actual { milliseconds, rows, loops }) = self.actual {
            let time = milliseconds.map(|time| format!("time={time:.3} ")).unwrap_or_default();
            line += &format!(" (actual {time}rows={rows} loops={loops})");
        }
        line
    }

    fn json(&self, indent: usize) -> String {
        let mut members = vec![("Node Type", json_string(&self.kind))];
        if self.is_subplan {
            members.push(("Parent Relationship", json_string("SubPlan")));
        }
        for subject in &self.subjects {
            members.push((subject.label, json_string(&subject.name)));
        }
        for (label, text) in &self.details {
            members.push((label, json_string(text)));
        }

        if let Some(Estimate { cost, rows }) = self.estimate {
            members.push(("Total Cost", format!("{cost:.2}")));
            members.push(("Plan Rows", format!("{rows:.0}")));
        }
        if let Some(Actual { milliseconds, rows, loops }) = self.actual {
            if let Some(time) = milliseconds {
                members.push(("Actual Total Time", format!("{time:.3}")));
            }
            members.push(("Actual Rows", rows.to_string()));
            members.push(("Actual Loops", loops.to_string()));
        }

        if !self.inputs.is_empty() {
            let inputs = self.inputs.iter().map(|input| input.json(indent + 4)).collect();
            members.push(("Plans", enclosed("[]", inputs, indent + 2)));
        }
        json_object(members, indent)
    }
}

/// Puts the parts between two brackets, one to a line.
fn enclosed(brackets: &str, parts: Vec<String>, indent: usize) -> String {
    let margin = format!("\n{}", " ".repeat(indent));
    format!(
        "{}{margin}  {}{margin}{}",
        &brackets[..1],
        parts.join(&format!(",{margin}  ")),
        &brackets[1..]
    )
}

fn json_object(members: Vec<(&str, String)>, indent: usize) -> String {
    let parts = members.into_iter().map(|(key, value)| format!("\"{key}\": {value}"));
    enclosed("{}", parts.collect(), indent)
}

fn json_string(text: &str) -> String {
    let mut quoted = String::new();
    quote(text, &mut quoted);
    quoted
}

/// Whether the options ask for JSON, which decides the type of the result.
pub fn is_json(options: &[NamedOption]) -> bool {
    options
        .iter()
        .rfind(|option| option.name == "format")
        .is_some_and(|format| format.text().is_ok_and(|format| format.eq_ignore_ascii_case("json")))
}

fn parse_options(given: &[NamedOption]) -> Result<Options> {
    let mut options = Options::default();
    for option in given {
        match option.name.as_str() {
            "analyze" => options.analyzes = option.boolean()?,
            "verbose" => options.is_verbose = option.boolean()?,
            "costs" => options.hides_costs = !option.boolean()?,
            "timing" => options.hides_times = !option.boolean()?,
            "summary" => options.hides_summary = !option.boolean()?,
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

/// Returns the rows of the result. Without `may_run` the plan is only a part of its statement, and
/// ANALYZE is refused.
pub fn explain(
    cx: &mut Context,
    given: &[NamedOption],
    (compiled, parameters): Planned,
    may_run: bool,
) -> Result<Vec<String>> {
    if let Some(denial) = &compiled.denial {
        return Err(denial.clone());
    }
    let options = &parse_options(given)?;

    let measurements = Measurements::default();
    let mut execution_time = None;
    if options.analyzes {
        if !may_run {
            return Err(Error::unsupported("EXPLAIN ANALYZE of CREATE TABLE AS"));
        }
        let start = Instant::now();
        if let Some(command) = compiled.writing_command {
            cx.txn.require_writable(command)?;
        }
        let view = cx.txn.next_view()?;
        Running::start_in(cx, compiled.clone(), parameters, view, Some(measurements.clone()))?
            .pull(cx, |_, _| Ok(true))?;
        if !options.hides_summary {
            execution_time = Some(format!("{:.3}", start.elapsed().as_secs_f64() * 1000.0));
        }
    }

    let plan = &compiled.query.plan;
    let deparser = Deparser::new(cx, false, column_names(cx, plan));
    let entry = Describer { cx, deparser, options, measurements }.entry(plan);
    if is_json(given) {
        let mut members = vec![("Plan", entry.json(4))];
        members.extend(execution_time.map(|time| ("Execution Time", time)));
        return Ok(vec![enclosed("[]", vec![json_object(members, 2)], 0)]);
    }
    let mut lines = Vec::new();
    entry.write_lines(0, &mut lines);
    lines.extend(execution_time.map(|time| format!("Execution Time: {time} ms")));
    Ok(lines)
}

/// A name of the form `alias.column` for each column that a scan reads.
fn column_names(cx: &Context, plan: &Plan) -> Vec<(ColumnId, String)> {
    let mut names = Vec::new();
    plan.visit_nodes(&mut |node| {
        let Node::Scan(scan) = node else { return };
        let Some(table) = cx.catalog.find_relation(scan.relation) else { return };
        for &(position, id) in &scan.columns {
            if let Some(column) = table.columns.get(position) {
                names.push((id, format!("{}.{}", scan.alias, column.field.name)));
            }
        }
    });
    names
}

//! EXPLAIN, and expressions as text.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use super::operator::{Measurements, command_of};
use super::{Compiled, Context, Running};
use crate::catalog::*;
use crate::error::{Error, Result, bail};
use crate::sql::ast::NamedOption;
use crate::sql::{quote_identifier, quote_literal};
use crate::types::{Category, Value};

pub struct Deparser<'a> {
    cx: &'a Context,
    names: BTreeMap<ColumnId, String>,
}

impl<'a> Deparser<'a> {
    pub fn for_table(cx: &'a Context, table: &Relation) -> Self {
        Self {
            cx,
            names: table
                .live_columns()
                .map(|(position, column)| (ColumnId(position as u32), quote_identifier(&column.field.name).into()))
                .collect(),
        }
    }

    fn for_plan(cx: &'a Context, plan: &Plan) -> Self {
        let mut names = BTreeMap::new();
        plan.visit_nodes(&mut |node| {
            if let Node::Scan(scan) = node
                && let Some(table) = cx.catalog.find_relation(scan.relation)
            {
                names.extend(
                    scan.columns
                        .iter()
                        .map(|&(position, id)| (id, format!("{}.{}", scan.alias, table.columns[position].field.name))),
                );
            }
        });
        Self { cx, names }
    }

    fn list<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>, separator: &str) -> String {
        exprs.into_iter().map(|expr| self.expr(expr)).collect::<Vec<_>>().join(separator)
    }

    /// For people to read. It is not always SQL.
    pub fn expr(&self, expr: &Expr) -> String {
        let args = |separator| self.list(&expr.args, separator);
        match &expr.op {
            Op::Constant(Constant(Value::Null)) => "NULL".to_owned(),
            Op::Constant(Constant(Value::Bool(value))) => value.to_string(),
            Op::Constant(Constant(value)) => match expr.ty.to_text(value, self.cx).unwrap_or_default() {
                text if expr.ty.category() == Category::Numeric => text,
                text => format!("{}::{}", quote_literal(&text), expr.ty.name(self.cx)),
            },
            Op::Parameter(index) => format!("${}", index + 1),
            Op::Column(id) => self.names.get(id).cloned().unwrap_or_else(|| format!("column{}", id.0)),
            Op::Call(callee) if callee.name.starts_with(char::is_alphabetic) || expr.args.len() != 2 => {
                format!("{}({})", callee.name, args(", "))
            }
            Op::Call(callee) => format!("({})", args(&format!(" {} ", callee.name))),
            Op::Quantified { operator, is_all } => {
                format!("({}))", args(&format!(" {} {} (", operator.name, if *is_all { "ALL" } else { "ANY" })))
            }
            Op::And => format!("({})", args(" AND ")),
            Op::Or => format!("({})", args(" OR ")),
            Op::Not => format!("(NOT {})", args("")),
            Op::IsNull => format!("({} IS NULL)", args("")),
            Op::Relabel => args(""),
            Op::Reparse | Op::Fit { .. } => format!("({})::{}", args(""), expr.ty.name_with(expr.modifier, self.cx)),
            Op::Subquery(_) => "(SubPlan)".to_owned(),
            other => format!(
                "{}({})",
                format!("{other:?}").split(['(', ' ']).next().unwrap_or_default().to_uppercase(),
                args(", ")
            ),
        }
    }

    fn relation_name(&self, oid: crate::types::Oid) -> &str {
        self.cx.catalog.find_relation(oid).map_or("", |relation| &relation.name)
    }

    fn title(&self, plan: &Plan) -> String {
        match &plan.node {
            Node::Scan(scan) => match &scan.index {
                None => format!("Seq Scan on {}", self.relation_name(scan.relation)),
                Some(IndexScan { probes, backward, .. }) => {
                    let mut indexes: Vec<&str> = probes.iter().map(|probe| self.relation_name(probe.index)).collect();
                    indexes.dedup();
                    format!(
                        "Index Scan{} using {} on {}",
                        if *backward { " Backward" } else { "" },
                        indexes.join(", "),
                        self.relation_name(scan.relation)
                    )
                }
            },
            Node::Join { kind, on, hash_keys } => {
                let keys =
                    hash_keys.iter().map(|(left, right)| format!("({} = {})", self.expr(left), self.expr(right)));
                let conditions: Vec<String> = keys.chain(on.iter().map(|condition| self.expr(condition))).collect();
                format!(
                    "{} {kind:?} Join {}",
                    if hash_keys.is_empty() { "Nested Loop" } else { "Hash" },
                    conditions.join(" AND ")
                )
                .trim_end()
                .to_owned()
            }
            Node::Filter(conditions) => format!("Filter: {}", self.list(conditions, " AND ")),
            Node::Sort(keys) => format!(
                "Sort: {}",
                keys.iter()
                    .map(|(key, order)| self.expr(key) + if order.descending { " DESC" } else { "" })
                    .collect::<Vec<_>>()
                    .join(", ")
            ),
            Node::Modify(modify) => format!("{} on {}", command_of(modify), self.relation_name(modify.target.table)),
            Node::SetOperation { operator, .. } => format!("{operator:?}"),
            Node::With { name, .. } => format!("With {name}"),
            Node::CommonScan { name, .. } => format!("CTE Scan on {name}"),
            Node::Values { .. } => "Values".to_owned(),
            Node::Functions { .. } => "Function Scan".to_owned(),
            Node::Compute(_) => "Result".to_owned(),
            Node::Aggregate(_) => "Aggregate".to_owned(),
            Node::Window(_) => "WindowAgg".to_owned(),
            Node::Distinct(_) => "Unique".to_owned(),
            Node::Limit { .. } => "Limit".to_owned(),
            Node::Recursive { .. } => "Recursive Union".to_owned(),
            Node::LockRows { .. } => "LockRows".to_owned(),
        }
    }

    fn lines(&self, plan: &Plan, depth: usize, figures: &dyn Fn(&Plan) -> String, out: &mut Vec<String>) {
        let indent = if depth == 0 { String::new() } else { format!("{}->  ", " ".repeat(6 * depth - 4)) };
        out.push(format!("{indent}{}{}", self.title(plan), figures(plan)));
        plan.inputs.iter().for_each(|input| self.lines(input, depth + 1, figures, out));
        let mut pending = plan.node.exprs();
        while let Some(expr) = pending.pop() {
            pending.extend(&expr.args);
            if let Op::Subquery(subquery) = &expr.op {
                out.push(format!("{}SubPlan", " ".repeat(6 * depth + 2)));
                self.lines(&subquery.plan, depth + 1, figures, out);
            }
        }
    }
}

/// The lines of the plan. The caller holds its locks.
pub fn explain(
    cx: &mut Context,
    options: &[NamedOption],
    compiled: Arc<Compiled>,
    parameters: Vec<Value>,
) -> Result<Vec<String>> {
    let (mut analyzes, mut shows_costs, mut shows_times, mut summary) = (false, true, true, None);
    for option in options {
        match option.name.as_str() {
            "analyze" => analyzes = option.boolean()?,
            "costs" => shows_costs = option.boolean()?,
            "timing" => shows_times = option.boolean()?,
            "summary" => summary = Some(option.boolean()?),
            "format" if option.text()? == "text" => {}
            "format" => return Err(Error::unsupported(format!("EXPLAIN format {}", option.text()?))),
            "verbose" | "buffers" | "settings" | "wal" if option.boolean()? => {
                return Err(Error::unsupported(format!("EXPLAIN {}", option.name.to_uppercase())));
            }
            "verbose" | "buffers" | "settings" | "wal" => {}
            other => bail!(SYNTAX_ERROR, "unrecognized EXPLAIN option \"{other}\""),
        }
    }
    let (measurements, start) = (Measurements::default(), Instant::now());
    if analyzes {
        compiled.writing_command.map(|command| cx.txn.require_writable(command)).transpose()?;
        let view = cx.txn.next_view()?;
        Running::start_in(cx, compiled.clone(), parameters, view, Some(measurements.clone()))?
            .pull(cx, |_, _| Ok(true))?;
    }
    let figures = |plan: &Plan| {
        let totals = *measurements.of(plan).lock();
        let costs = shows_costs.then(|| format!("  (cost={:.2} rows={:.0})", plan.facts.cost, plan.facts.rows));
        let time = if shows_times {
            format!("time={:.3} ", totals.time.as_secs_f64() * 1000.0 / totals.loops.max(1) as f64)
        } else {
            String::new()
        };
        let actual = analyzes
            .then(|| format!(" (actual {time}rows={} loops={})", totals.rows / totals.loops.max(1), totals.loops));
        costs.into_iter().chain(actual).collect()
    };
    let mut lines = Vec::new();
    Deparser::for_plan(cx, &compiled.query.plan).lines(&compiled.query.plan, 0, &figures, &mut lines);
    lines.extend(
        (analyzes && summary != Some(false))
            .then(|| format!("Execution Time: {:.3} ms", start.elapsed().as_secs_f64() * 1000.0)),
    );
    Ok(lines)
}

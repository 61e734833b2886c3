//! The steps that turn a query into an equal one, and the comparison of the two.

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use sqlparser::ast::{Expr, GroupByExpr, Query, Select, SelectItem, SetExpr, Statement};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::parser::Parser;

use super::builtins;
use crate::client::{Answer, SqlError, literal};
use crate::script::row_text;

const MAX_STEPS: usize = 3;

/// What a view gets for a column of a pseudo-type, which a query may have.
const INVALID_TABLE_DEFINITION: &str = "42P16";

/// Runs SQL. It is a server, except in the shrinker's tests.
pub trait Oracle {
    fn answer(&mut self, rewritten: &Rewritten) -> Result<Answer, SqlError>;
}

/// A query, and the steps that are applied to it one after the other.
#[derive(Clone)]
pub struct Case {
    pub query: Query,
    pub steps: Vec<Step>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Step {
    Subquery,
    Cte {
        is_materialized: bool,
    },
    View,
    /// The rows for which a predicate is true, those for which it is false, and those for which it
    /// is null are together all rows.
    Split(Predicate),
}

/// A test of one column of the result.
#[derive(Debug, Clone, PartialEq)]
pub struct Predicate {
    pub column: usize,
    /// What follows the column, such as `< '3'`.
    pub test: String,
}

pub struct Rewritten {
    /// The statements that make the views which the query reads.
    pub views: Vec<String>,
    pub query: String,
}

pub enum Verdict {
    Agrees,
    /// The case is not valid SQL, for a reason that is no fault of the server.
    DoesNotApply,
    Differs(String),
}

/// `None` unless the text is one query that `sqlparser` can read.
pub fn parse(sql: &str) -> Option<Query> {
    match <[Statement; 1]>::try_from(Parser::parse_sql(&PostgreSqlDialect {}, sql).ok()?) {
        Ok([Statement::Query(query)]) => Some(*query),
        _ => None,
    }
}

impl Case {
    pub fn random(query: &Query, answer: &Answer, random: &mut StdRng) -> Self {
        let steps = (0..random.random_range(1..=MAX_STEPS))
            .map(|_| match random.random_range(0..5) {
                0 => Step::View,
                1 => Step::Subquery,
                2 => Step::Cte { is_materialized: random.random() },
                _ => Step::Split(Predicate::random(answer, random)),
            })
            .collect();
        Self { query: query.clone(), steps }
    }

    pub fn judge(&self, oracle: &mut dyn Oracle) -> Verdict {
        match oracle.answer(&Rewritten::unchanged(&self.query)) {
            Ok(expected) if expected.width > 0 => self.judge_against(&expected, oracle),
            _ => Verdict::DoesNotApply,
        }
    }

    /// `expected` is the answer to the query itself. The order of rows is not compared.
    pub fn judge_against(&self, expected: &Answer, oracle: &mut dyn Oracle) -> Verdict {
        let rewritten = self.rewrite(expected.width);
        let actual = match oracle.answer(&rewritten) {
            Ok(answer) if sorted_lines(&answer) == sorted_lines(expected) => {
                return Verdict::Agrees;
            }
            Ok(answer) if self.sees_views(&rewritten, &answer, oracle) => return Verdict::Agrees,
            Ok(answer) => sorted_lines(&answer).join("\n"),
            Err(error) if self.is_at_fault(&error, expected.width, oracle) => {
                return Verdict::DoesNotApply;
            }
            Err(error) => format!("error {error}"),
        };
        let views: String = rewritten.views.iter().map(|view| format!("{view};\n")).collect();
        Verdict::Differs(format!(
            "{}\n----\n{}\n\nbut after {:?}:\n{views}{}\n----\n{actual}",
            self.query,
            sorted_lines(expected).join("\n"),
            self.steps,
            rewritten.query
        ))
    }

    /// Whether the query itself gives this answer once the views exist, as one on a catalog may.
    fn sees_views(&self, rewritten: &Rewritten, answer: &Answer, oracle: &mut dyn Oracle) -> bool {
        let beside_views =
            Rewritten { views: rewritten.views.clone(), query: self.query.to_string() };
        oracle.answer(&beside_views).is_ok_and(|other| sorted_lines(&other) == sorted_lines(answer))
    }

    /// Whether a step cannot be applied to this query, as `<` cannot to a column of `json`.
    fn is_at_fault(&self, error: &SqlError, width: usize, oracle: &mut dyn Oracle) -> bool {
        self.steps.iter().any(|step| match step {
            Step::View => error.sqlstate == INVALID_TABLE_DEFINITION || !can_use_views(oracle),
            Step::Split(Predicate { column, test }) => {
                let columns = column_names(width);
                let query = format!("SELECT c{column} {test} FROM ({}) t ({columns})", self.query);
                let alone = oracle.answer(&Rewritten { views: Vec::new(), query });
                alone.is_err_and(|cause| cause.sqlstate == error.sqlstate && !cause.is_internal())
            }
            Step::Subquery | Step::Cte { .. } => false,
        })
    }

    fn rewrite(&self, width: usize) -> Rewritten {
        let columns = column_names(width);
        let Rewritten { mut views, mut query } = Rewritten::unchanged(&self.query);
        for (number, step) in self.steps.iter().enumerate() {
            let name = format!("step_{number}");
            let as_subquery = format!("SELECT {columns} FROM ({query}) {name} ({columns})");
            query = match step {
                Step::Subquery => as_subquery,
                Step::Cte { is_materialized } => {
                    let how = if *is_materialized { "MATERIALIZED" } else { "NOT MATERIALIZED" };
                    format!(
                        "WITH {name} ({columns}) AS {how} ({query}) SELECT {columns} FROM {name}"
                    )
                }
                Step::View => {
                    views.push(format!("CREATE TEMP VIEW {name} ({columns}) AS {query}"));
                    format!("SELECT {columns} FROM {name}")
                }
                Step::Split(predicate) => predicate.split_inside(&query).unwrap_or_else(|| {
                    let column = format!("c{}", predicate.column);
                    predicate.split(&format!("{as_subquery} WHERE"), &column)
                }),
            };
        }
        Rewritten { views, query }
    }
}

impl Rewritten {
    pub fn unchanged(query: &Query) -> Self {
        Self { views: Vec::new(), query: query.to_string() }
    }
}

impl Predicate {
    /// It compares with a value of the answer, so that it is likely true of only some rows.
    fn random(answer: &Answer, random: &mut StdRng) -> Self {
        let column = random.random_range(0..answer.width);
        let value = answer.rows.choose(random).and_then(|row| row[column].as_deref());
        let test = match value {
            Some(value) if random.random_ratio(5, 6) => {
                let operator = ["=", "<>", "<", "<=", ">", ">="].choose(random).unwrap();
                let cast = if random.random_ratio(1, 4) { "::text " } else { "" };
                format!("{cast}{operator} {}", literal(value))
            }
            _ => "IS NULL".to_owned(),
        };
        Self { column, test }
    }

    /// `start` is a query up to the place for the condition.
    fn split(&self, start: &str, column: &str) -> String {
        let condition = format!("(({column}) {})", self.test);
        format!(
            "{start} {condition} UNION ALL {start} NOT {condition} \
             UNION ALL {start} {condition} IS NULL"
        )
    }

    /// Puts the predicate in the query's own WHERE, where it meets scans and joins directly. That
    /// keeps the answer only if each output row comes from one input row.
    fn split_inside(&self, query: &str) -> Option<String> {
        let mut select = into_plain_select(parse(query)?)?;
        let items: Option<Vec<_>> = select.projection.iter().map(expression).collect();
        let column = items?.get(self.column)?.to_string();
        let start = match select.selection.take() {
            Some(filter) => format!("{select} WHERE ({filter}) AND"),
            None => format!("{select} WHERE"),
        };
        Some(self.split(&start, &column))
    }
}

/// A session cannot if it is read-only, lacks the privilege, or defers its DDL.
fn can_use_views(oracle: &mut dyn Oracle) -> bool {
    let views = vec!["CREATE TEMP VIEW probe AS SELECT 1".to_owned()];
    oracle.answer(&Rewritten { views, query: "TABLE probe".to_owned() }).is_ok()
}

/// The query without its order, if it only scans, joins, filters and projects.
fn into_plain_select(query: Query) -> Option<Select> {
    let SetExpr::Select(select) = *query.body else { return None };
    let is_plain = query.with.is_none()
        && query.limit_clause.is_none()
        && query.fetch.is_none()
        && select.distinct.is_none()
        && matches!(&select.group_by, GroupByExpr::Expressions(keys, _) if keys.is_empty())
        && select.having.is_none()
        && select.named_window.is_empty()
        && select.projection.iter().all(builtins::is_scalar);
    is_plain.then_some(*select)
}

/// `None` for an item that may stand for several columns.
fn expression(item: &SelectItem) -> Option<&Expr> {
    match item {
        SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => Some(expr),
        _ => None,
    }
}

fn column_names(width: usize) -> String {
    (0..width).map(|column| format!("c{column}")).collect::<Vec<_>>().join(", ")
}

fn sorted_lines(answer: &Answer) -> Vec<String> {
    let mut lines: Vec<_> = answer.rows.iter().map(row_text).collect();
    lines.sort();
    lines
}

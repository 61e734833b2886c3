//! Cuts a failing case down: it takes any smaller case that still fails, until there is none.

use hyrax::{Config, Server};
use libtest_mimic::Trial;
use sqlparser::ast::{BinaryOperator, Expr, Select, SetExpr};

use super::rewrite::{Case, Oracle, Predicate, Rewritten, Step, Verdict, parse};
use crate::Outcome;
use crate::client::{Answer, Client, SqlError};

pub struct Failure {
    case: Case,
    pub report: String,
}

pub fn shrink(case: Case, report: String, oracle: &mut dyn Oracle) -> Failure {
    let mut failure = Failure { case, report };
    'smaller: loop {
        for case in smaller_cases(&failure.case) {
            if let Verdict::Differs(report) = case.judge(oracle) {
                failure = Failure { case, report };
                continue 'smaller;
            }
        }
        return failure;
    }
}

/// The cases that lack one part of this one. Some are not valid SQL, and those do not fail.
fn smaller_cases(case: &Case) -> Vec<Case> {
    let mut cases = Vec::new();
    let mut add = |change: &dyn Fn(&mut Case)| {
        let mut smaller = case.clone();
        change(&mut smaller);
        if smaller.query != case.query || smaller.steps != case.steps {
            cases.push(smaller);
        }
    };

    for index in 0..case.steps.len() {
        add(&|case| _ = case.steps.remove(index));
    }
    add(&|case| case.query.with = None);
    // These go together, since a limit without an order may choose any rows.
    add(&|case| {
        case.query.order_by = None;
        case.query.limit_clause = None;
        case.query.fetch = None;
    });
    match &*case.query.body {
        SetExpr::SetOperation { left, right, .. } => {
            add(&|case| case.query.body = left.clone());
            add(&|case| case.query.body = right.clone());
        }
        SetExpr::Select(select) => {
            for smaller in smaller_selects(select) {
                add(&|case| *case.query.body = SetExpr::Select(Box::new(smaller.clone())));
            }
            for column in 0..select.projection.len() {
                add(&|case| remove_column(case, column));
            }
        }
        _ => {}
    }
    cases
}

fn smaller_selects(select: &Select) -> Vec<Select> {
    let mut selects = vec![
        Select { distinct: None, ..select.clone() },
        Select { having: None, ..select.clone() },
        Select { selection: None, ..select.clone() },
    ];
    for operand in select.selection.iter().flat_map(operands) {
        selects.push(Select { selection: Some(operand.clone()), ..select.clone() });
    }
    for index in 0..select.from.len() {
        let mut smaller = select.clone();
        if smaller.from[index].joins.pop().is_none() {
            smaller.from.remove(index);
        }
        selects.push(smaller);
    }
    selects
}

/// The conditions that this one is made of.
fn operands(condition: &Expr) -> Vec<&Expr> {
    match condition {
        Expr::BinaryOp { left, op: BinaryOperator::And | BinaryOperator::Or, right } => {
            vec![left, right]
        }
        Expr::Nested(inner) => vec![inner],
        _ => Vec::new(),
    }
}

/// Does nothing if a predicate tests the column.
fn remove_column(case: &mut Case, removed: usize) {
    let SetExpr::Select(select) = &mut *case.query.body else { return };
    let mut tested = Vec::new();
    for step in &mut case.steps {
        if let Step::Split(predicate) = step {
            tested.push(&mut predicate.column);
        }
    }
    if tested.iter().any(|column| **column == removed) {
        return;
    }

    select.projection.remove(removed);
    for column in tested {
        if *column > removed {
            *column -= 1;
        }
    }
}

pub fn trials() -> [Trial; 1] {
    [Trial::test("metamorphic::a_planted_fault_is_found_and_shrunk", a_planted_fault_is_shrunk)]
}

/// A server with a fault: it takes `NOT` of a null for true, in queries that have a certain filter.
struct Faulty(Client);

impl Oracle for Faulty {
    fn answer(&mut self, rewritten: &Rewritten) -> Result<Answer, SqlError> {
        let mut query = rewritten.query.clone();
        if query.contains("b > 0") {
            query = query.replace("NOT ((", "true IS DISTINCT FROM ((");
        }
        self.0.answer(&Rewritten { views: rewritten.views.clone(), query })
    }
}

fn a_planted_fault_is_shrunk() -> Outcome {
    let server = Server::start(Config::default())?;
    let mut client = Client::connect(&server);
    client.query(
        "CREATE TABLE t (a, b) AS VALUES (1, 1), (2, 2), (NULL, 3);
         CREATE TABLE u (k) AS VALUES (1), (2), (3)",
    )?;
    let query = "SELECT DISTINCT k, a, b + 1 FROM t JOIN u ON k = b
                 WHERE b < 9 AND (b > 0 OR k = 7) ORDER BY k";
    let split = |column| Step::Split(Predicate { column, test: "< 2".to_owned() });
    let case = Case {
        query: parse(query).unwrap(),
        steps: vec![Step::Cte { is_materialized: true }, split(1), Step::Subquery],
    };
    assert!(matches!(case.judge(&mut client), Verdict::Agrees));

    let mut faulty = Faulty(client);
    let Verdict::Differs(report) = case.judge(&mut faulty) else {
        return Err("the fault was not found".into());
    };
    let smallest = shrink(case, report, &mut faulty).case;
    assert_eq!(smallest.query.to_string(), "SELECT a FROM t WHERE b > 0");
    assert_eq!(smallest.steps, [split(0)]);
    Ok(())
}

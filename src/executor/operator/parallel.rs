//! Grouping on several threads. Each runs the whole input over its own part of the table that
//! drives it.

use super::aggregate::{Groups, is_mergeable};
use super::scan::TablePart;
use super::{Run, address, build};
use crate::catalog::{Expr, Volatility};
use crate::error::Result;
use crate::executor::{Context, cores};
use crate::plan::{Aggregate, JoinKind, Node, Plan, Scan};

/// Below this estimated cost, starting threads does not pay.
const MIN_COST: f64 = 100_000.0;
const MIN_DRIVING_ROWS: f64 = 1000.0;

/// The largest scan of which each row of the plan has exactly one row, and its size.
fn driver(plan: &Plan) -> Option<(&Scan, f64)> {
    match &plan.node {
        Node::Scan(scan) if scan.index.is_none() && plan.properties.rows >= MIN_DRIVING_ROWS => {
            Some((&**scan, plan.properties.rows))
        }
        Node::Filter(_) | Node::Project(_) | Node::Join { kind: JoinKind::Inner, .. } => {
            plan.inputs.iter().filter_map(driver).max_by(|a, b| a.1.total_cmp(&b.1))
        }
        Node::Join { kind: JoinKind::Right, .. } => driver(&plan.inputs[1]),
        Node::Join { kind, .. } if !kind.keeps_right() => driver(&plan.inputs[0]),
        _ => None,
    }
}

/// Whether it needs nothing of the session but its snapshot, and gives the same rows whoever runs
/// it.
fn is_parallel_safe(aggregate: &Aggregate, input: &Plan, cx: &Context) -> bool {
    let (mut is_pure, mut reads_tables) = (true, true);
    let mut check = |expr: &Expr| {
        is_pure &= expr.own_volatility() == Volatility::Immutable
            && expr.callee().is_none_or(|callee| callee.routine().is_none())
    };
    let call_exprs = aggregate.calls.iter().flat_map(|(_, call)| {
        let sort_keys = call.order.iter().map(|(key, _)| key);
        call.filter.iter().chain([&call.call]).chain(sort_keys)
    });
    let mut grouping_exprs = aggregate.keys.iter().map(|(_, key)| key).chain(call_exprs);
    for expr in grouping_exprs.clone() {
        expr.visit(&mut check);
    }
    input.visit_exprs(&mut check);
    input.visit_nodes(&mut |node| {
        for (_, call) in node.aggregate_calls() {
            check(&call.call);
        }
        reads_tables &= match node {
            Node::Scan(scan) => {
                cx.catalog.find_relation(scan.relation).is_some_and(|relation| relation.is_stored())
            }
            Node::CteScan { .. }
            | Node::LockRows { .. }
            | Node::Modify(_)
            | Node::Functions { .. } => false,
            _ => true,
        }
    });
    is_pure && reads_tables && !grouping_exprs.any(Expr::has_subquery)
}

/// Groups the rows of one part. `None` if the groups outgrow their memory.
fn group_part<'p>(
    aggregate: &'p Aggregate,
    input: &'p Plan,
    mut run: Run<'p>,
    cx: &mut Context,
) -> Result<Option<Groups>> {
    let mut rows = build(input, &mut run, cx)?;
    let mut groups = Groups::new(aggregate)?;
    rows.open(&mut run, cx)?;
    while rows.next(&mut run, cx)? {
        if !groups.take_row(aggregate, 0, &mut run, cx)? {
            return Ok(None);
        }
    }
    Ok(Some(groups))
}

/// Groups the input on this thread and the spare cores. `None` if the caller is to do it alone.
pub fn group<'p>(
    aggregate: &'p Aggregate,
    input: &'p Plan,
    run: &Run<'p>,
    cx: &mut Context,
) -> Result<Option<Groups>> {
    let may_share = input.properties.cost >= MIN_COST
        && run.part.is_none()
        && run.measurements.is_none()
        && cx.txn.can_share_reads();
    let Some((scan, _)) = driver(input) else { return Ok(None) };
    if !(may_share && is_mergeable(aggregate) && is_parallel_safe(aggregate, input, cx)) {
        return Ok(None);
    }
    let cores: Vec<_> = cores::take(cx).collect();
    let mut helpers: Vec<Context> = cores.iter().map(|_| cx.helper()).collect::<Result<_>>()?;
    let part = |index: usize| Run {
        part: Some(TablePart {
            scan: address(scan),
            index: index as u64,
            count: cores.len() as u64 + 1,
        }),
        ..Run::new(run.registers.clone(), run.parameters.clone(), run.view.clone())
    };
    if helpers.is_empty() {
        return Ok(None);
    }

    std::thread::scope(|scope| {
        let mut threads = Vec::new();
        for (index, helper) in helpers.iter_mut().enumerate() {
            let run = part(index + 1);
            threads.push(cores::spawn(scope, helper, move |helper| {
                group_part(aggregate, input, run, helper)
            })?);
        }
        let mut all = group_part(aggregate, input, part(0), cx)?;
        for thread in threads {
            let later = cores::join(thread)?;
            all = match (all, later) {
                (Some(mut all), Some(later)) => {
                    all.merge(aggregate, later, cx)?;
                    Some(all)
                }
                _ => None,
            };
        }
        Ok(all)
    })
}

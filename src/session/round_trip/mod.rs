//! Every stored definition, made again from its printed form, is the same tree.
//!
//! The definitions are those of the SQL scripts and of the format samples, and random ones.
//! `ROUND_TRIP_SEEDS=0..100000` chooses the seeds.

mod generate;
mod scripts;

use std::sync::Arc;

use generate::Generator;
use pollster::block_on;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::{Collector, Session};
use crate::catalog::{Definition, Expr, Object, Op};
use crate::error::Result;
use crate::mvcc::Mode;
use crate::plan::rewrite::rewrite;
use crate::plan::{Node, Plan, Planning};
use crate::session::open_instance;
use crate::settings::Settings;
use crate::types::Oid;

/// For each definition: the OID of the object that holds it, and statements that replace it by its
/// printed form.
const PRINTED: &str = "
    SELECT oid, format('CREATE OR REPLACE VIEW %s AS %s',
        oid::regclass, pg_get_viewdef(oid, PRETTY))
    FROM pg_class WHERE relkind = 'v'
    UNION ALL
    SELECT oid, pg_get_functiondef(oid)
    FROM pg_proc WHERE prosqlbody IS NOT NULL OR pronargdefaults > 0 AND oid > 16383
    UNION ALL
    SELECT oid, format(
        'DROP MATERIALIZED VIEW %s; CREATE MATERIALIZED VIEW %1$s AS %s WITH NO DATA',
        oid::regclass, rtrim(pg_get_viewdef(oid, PRETTY), ';'))
    FROM pg_class WHERE relkind = 'm'
    UNION ALL
    SELECT polrelid, format('ALTER POLICY %I ON %s', polname, polrelid::regclass)
        || coalesce(' USING (' || pg_get_expr(polqual, polrelid, PRETTY) || ')', '')
        || coalesce(' WITH CHECK (' || pg_get_expr(polwithcheck, polrelid, PRETTY) || ')', '')
    FROM pg_policy
    UNION ALL
    SELECT conrelid, format(
        'ALTER TABLE %s DROP CONSTRAINT %I; ALTER TABLE %1$s ADD CONSTRAINT %2$I %s',
        conrelid::regclass, conname, pg_get_constraintdef(oid, PRETTY))
    FROM pg_constraint WHERE contype = 'c' AND conrelid <> 0 AND coninhcount = 0
    UNION ALL
    SELECT indexrelid, format('DROP INDEX %s; %s',
        indexrelid::regclass, pg_get_indexdef(indexrelid, 0, PRETTY))
    FROM pg_index WHERE indexprs IS NOT NULL OR indpred IS NOT NULL
    UNION ALL
    SELECT tgrelid, format('DROP TRIGGER %I ON %s; %s',
        tgname, tgrelid::regclass, pg_get_triggerdef(oid, PRETTY))
    FROM pg_trigger WHERE tgqual IS NOT NULL
    UNION ALL
    SELECT adrelid, format('ALTER TABLE ONLY %s ALTER %I SET DEFAULT %s',
        adrelid::regclass, attname, pg_get_expr(adbin, adrelid, PRETTY))
    FROM pg_attrdef JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum)
    WHERE attgenerated = ''";

fn start() -> Session {
    let instance = open_instance(None, Settings::default(), Mode::Unthreaded).unwrap();
    Session::connect(instance, "postgres", "postgres", &[], None).unwrap()
}

fn run(session: &mut Session, text: &str) -> Result<Vec<Vec<Option<String>>>> {
    let mut collector = Collector::new(usize::MAX);
    let outcome = block_on(session.run(&text.into(), &[], true, &mut collector));
    block_on(session.conclude(outcome))?;
    Ok(collector.answers.pop().map(|answer| answer.rows).unwrap_or_default())
}

#[derive(Clone, Copy, PartialEq)]
enum Style {
    Plain,
    Pretty,
    /// Its text must also come back the same.
    Dump,
}

const STYLES: [Style; 3] = [Style::Plain, Style::Pretty, Style::Dump];

fn printed(session: &mut Session, style: Style) -> Vec<(Oid, String)> {
    session.cx.session.is_dumping = style == Style::Dump;
    let rows =
        run(session, &PRINTED.replace("PRETTY", &(style == Style::Pretty).to_string())).unwrap();
    rows.into_iter()
        .map(|row| (Oid(row[0].as_ref().unwrap().parse().unwrap()), row[1].clone().unwrap()))
        .collect()
}

fn move_cast_inside(expr: &mut Expr) {
    if let Some(array) = expr.with_cast_inside() {
        *expr = array;
    }
}

/// Takes out of one node what printing may change without changing a result.
fn normalize(expr: &mut Expr, session: &mut dyn Planning) {
    if expr.op == Op::Relabel {
        *expr = Expr { ty: expr.ty, ..expr.args[0].take() };
    }
    if matches!(expr.op, Op::And | Op::Or) {
        let op = expr.op.clone();
        expr.args = expr
            .args
            .drain(..)
            .flat_map(|arg| if arg.op == op { arg.args } else { vec![arg] })
            .collect();
    }
    if expr.is_negated_constant() {
        *expr = Expr::constant(session.evaluate(expr).unwrap(), expr.ty);
    }
    if !matches!(expr.op, Op::CoerceTypmod { .. }) {
        expr.typmod = 0;
    }
}

/// Its queries, as logical plans, in which ids and aliases are no longer those of the text, and its
/// other expressions.
fn trees(session: &mut Session, mut object: Object) -> (Vec<Result<Plan>>, Vec<Expr>) {
    let mut plans = Vec::new();
    for definition in object.definitions_mut() {
        let definition = std::mem::take::<Arc<Definition>>(definition);
        plans.push(rewrite(&mut session.cx, &definition).map(|mut rewritten| {
            let plan = &mut rewritten.query.plan;
            plan.rewrite_exprs(&mut move_cast_inside);
            plan.rewrite_exprs(&mut |expr| normalize(expr, &mut session.cx));
            plan.rewrite_nodes(&mut |plan| match &mut plan.node {
                Node::Scan(scan) => scan.alias = Default::default(),
                Node::Aggregate(aggregate) => {
                    for (_, aggregate_call) in &mut aggregate.calls {
                        aggregate_call.call.typmod = 0;
                    }
                }
                _ => {}
            });
            plan.take()
        }));
    }
    let mut nodes = Vec::new();
    object.rewrite_exprs(&mut move_cast_inside);
    object.rewrite_exprs(&mut |expr| normalize(expr, &mut session.cx));
    object.rewrite_exprs(&mut |expr| nodes.push(expr.clone()));
    (plans, nodes)
}

/// Returns how many definitions it has compared. The session is in a transaction, which is left as
/// it was.
fn compare(
    session: &mut Session,
    style: Style,
    is_wanted: impl Fn(&Object) -> bool,
) -> Result<usize, String> {
    let path = if style == Style::Pretty { "public" } else { "''" };
    // A body that is kept as text may rely on another search path.
    let settings = format!("SET search_path = {path}; SET check_function_bodies = off");
    run(session, &format!("SAVEPOINT outside; RESET ROLE; {settings}; SAVEPOINT each")).unwrap();
    let mut count = 0;
    for (oid, text) in &printed(session, style) {
        let (oid, catalog) = (*oid, Arc::clone(&session.cx.catalog));
        let Some(old) =
            catalog.object(oid).filter(|object| oid >= Oid::FIRST_USER && is_wanted(object))
        else {
            continue;
        };
        if catalog.schema(old.schema()).is_some_and(|schema| schema.is_temporary()) {
            continue;
        }
        let (plans, nodes) = trees(session, old.clone());
        match run(session, text) {
            // What others depend on cannot be dropped.
            Err(error) if error.code == crate::error::SqlState::DEPENDENT_OBJECTS_STILL_EXIST => {}
            Err(error) => return Err(format!("{text}\nfails: {error}")),
            Ok(_) => {
                let catalog = Arc::clone(&session.cx.catalog);
                let new =
                    catalog.object(oid).or(catalog.named(old.schema(), old.name()).next()).unwrap();
                let (new_plans, new_nodes) = trees(session, new.clone());
                // A constraint that is made again comes after the others.
                let has_all =
                    |all: &[Expr], some: &[Expr]| some.iter().all(|node| all.contains(node));
                if plans != new_plans
                    || !has_all(&nodes, &new_nodes)
                    || !has_all(&new_nodes, &nodes)
                {
                    return Err(format!("{text}\nis another tree"));
                }
                if style == Style::Dump
                    && printed(session, style).iter().all(|(_, again)| again != text)
                {
                    return Err(format!("{text}\nis printed differently once it is made again"));
                }
                count += 1;
            }
        }
        run(session, "ROLLBACK TO each").unwrap();
    }
    run(session, "ROLLBACK TO outside; RELEASE outside").unwrap();
    Ok(count)
}

fn on_large_stack(work: impl FnOnce()) {
    stacker::grow(64 << 20, work)
}

#[test]
fn random_definitions() {
    let seeds = std::env::var("ROUND_TRIP_SEEDS").unwrap_or("0..250".to_owned());
    let (first, end) = seeds.split_once("..").unwrap();
    let seeds = first.parse::<u64>().unwrap()..end.parse().unwrap();
    on_large_stack(|| {
        let (mut session, mut valid_count, mut faults) = (start(), 0, Vec::new());
        run(&mut session, generate::SCHEMA).unwrap();
        for seed in seeds.clone() {
            let text = Generator::new(StdRng::seed_from_u64(seed)).definition();
            if run(&mut session, &format!("BEGIN; {text}")).is_ok() {
                valid_count += 1;
                let is_new =
                    |object: &Object| ["made", "body", "t"].contains(&object.name().as_str());
                match compare(&mut session, STYLES[seed as usize % 3], is_new) {
                    Ok(count) => assert!(count > 0, "seed {seed}"),
                    Err(fault) => faults.push(format!("seed {seed}: {text}\n{fault}\n\n")),
                }
            }
            run(&mut session, "ROLLBACK").unwrap();
        }
        faults.sort_by_key(String::len);
        assert!(
            faults.is_empty(),
            "{} faults, and the shortest are\n{}",
            faults.len(),
            faults[..faults.len().min(5)].concat()
        );
        assert!(valid_count > seeds.count() / 2, "only {valid_count} are valid");
    });
}

#[test]
fn the_definitions_of_the_format_samples() {
    on_large_stack(|| {
        let mut session = start();
        for name in ["1.objects.sql", "1.faulty.sql"] {
            let script = std::fs::read_to_string(format!("compat-tests/formats/{name}")).unwrap();
            for (_, span) in crate::sql::parse_spanned(&script).unwrap() {
                run(&mut session, &script[span]).unwrap();
            }
        }
        run(&mut session, "BEGIN").unwrap();
        for style in STYLES {
            assert!(
                compare(&mut session, style, |_| true).unwrap_or_else(|fault| panic!("{fault}"))
                    > 100
            );
        }
    });
}

//! A metamorphic test: a query and an equal one must have the same rows. It needs no PostgreSQL.
//!
//! The queries are the scripts', each at its place in its script. `sqlparser` reads them, so that a
//! fault of Hyrax's own parser cannot cancel itself out. A seed picks a few steps that keep the
//! answer but change the plan. For example, a view and then a split:
//!
//! ```text
//! SELECT a + 1 FROM t
//!
//! CREATE TEMP VIEW step_0 (c0) AS SELECT a + 1 FROM t;
//! SELECT c0 FROM step_0 WHERE c0 < '3'
//! UNION ALL SELECT c0 FROM step_0 WHERE NOT (c0 < '3')
//! UNION ALL SELECT c0 FROM step_0 WHERE (c0 < '3') IS NULL
//! ```
//!
//! | File | Job |
//! |---|---|
//! | `rewrite` | The steps, and the comparison of one case |
//! | `shrink` | Cuts a failing case down to one from which nothing more can go |
//! | `builtins` | What the test must know of the functions that a query calls |
//!
//! `METAMORPHIC_SEED` is the first seed, and `METAMORPHIC_SEEDS` how many are tried on each query.

mod builtins;
mod rewrite;
pub mod shrink;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use hyrax::{Config, Server};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rewrite::{Case, Oracle, Rewritten, Verdict};

use crate::client::{Answer, Client, SqlError};
use crate::script::{Record, Script};
use crate::{Outcome, number_from_environment};

/// The queries of all scripts that agreed with at least one rewriting.
static COMPARED: AtomicUsize = AtomicUsize::new(0);

pub fn run(script: &Script) -> Outcome {
    let server = Server::start(Config::default())?;
    let mut client = Client::connect(&server);
    let mut faults = Vec::new();
    for record in &script.records {
        // If this fails, either the script does or a rewriting has left a trace.
        record.check(&mut client)?;
        if record.is_query()
            && let Err(report) = compare(record, &mut client)
        {
            faults.push(report);
        }
    }
    if faults.is_empty() { Ok(()) } else { Err(faults.join("\n\n").into()) }
}

pub fn assert_enough_compared(scripts: &[Arc<Script>]) {
    let records = scripts.iter().flat_map(|script| &script.records);
    let queries = records.filter(|record| record.is_query()).count();
    let compared = COMPARED.load(Ordering::Relaxed);
    println!("metamorphic: {compared} of {queries} queries were compared with a rewriting");
    assert!(compared > queries / 2, "too few queries were compared");
}

fn compare(record: &Record, client: &mut Client) -> Result<(), String> {
    let Some(query) = rewrite::parse(&record.sql) else { return Ok(()) };
    if builtins::is_unrepeatable(&query) {
        return Ok(());
    }
    // This fails for a query that writes, and where `sqlparser` prints what is not PostgreSQL's.
    let Ok(answer) = client.answer(&Rewritten::unchanged(&query)) else { return Ok(()) };
    if answer.width == 0 {
        return Ok(());
    }

    let first_seed = number_from_environment("METAMORPHIC_SEED").unwrap_or(0);
    let seed_count = number_from_environment("METAMORPHIC_SEEDS").unwrap_or(1);
    let mut has_agreed = false;
    for seed in first_seed..first_seed + seed_count {
        // A query's cases depend on no other record, so a seed still replays after an edit.
        let text_hash = u64::from(crc32fast::hash(record.sql.as_bytes()));
        let mut random = StdRng::seed_from_u64(seed << 32 | text_hash);
        let case = Case::random(&query, &answer, &mut random);
        match case.judge_against(&answer, client) {
            Verdict::Agrees => has_agreed = true,
            Verdict::DoesNotApply => {}
            Verdict::Differs(report) => {
                let report = shrink::shrink(case, report, client).report;
                return Err(format!("{}, METAMORPHIC_SEED={seed}\n{report}", record.place));
            }
        }
    }
    COMPARED.fetch_add(has_agreed.into(), Ordering::Relaxed);
    Ok(())
}

impl Oracle for Client {
    /// Leaves the script's session as it was: the views are rolled back, and the query cannot
    /// write.
    fn answer(&mut self, rewritten: &Rewritten) -> Result<Answer, SqlError> {
        let (begin, rollback) = if self.is_in_transaction {
            ("SAVEPOINT metamorphic", "ROLLBACK TO metamorphic; RELEASE metamorphic")
        } else {
            ("BEGIN", "ROLLBACK")
        };
        let views = rewritten.views.join("; ");
        let answer = self
            .query(&format!("{begin}; {views}; SET LOCAL transaction_read_only = on"))
            .and_then(|_| self.query(&rewritten.query));
        self.query(rollback).unwrap();
        answer
    }
}

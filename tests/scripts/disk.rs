//! Runs a script on disk, so that its answers come from blocks and from definitions that were read
//! back.
//!
//! The server is interrupted where a query follows a statement, since something was probably just
//! written and is about to be read. An interruption is a restart if a new session can take the old
//! one's place, and otherwise a checkpoint. After the last record there is always a restart, across
//! which every definition and every row must stay the same.
//!
//! A script is interrupted at a few of those places, evenly spread. `SCRIPT_RESTARTS` sets at how
//! many.

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

use fancy_regex::Regex;
use hyrax::{Config, Server};

use crate::client::{Client, SqlError};
use crate::script::{Script, row_text};
use crate::{Outcome, number_from_environment};

const DEFAULT_INTERRUPTIONS: u64 = 3;

/// Whether the session holds what would end with it, or a new one would start differently.
const HAS_STATE: &str = "
    SELECT EXISTS (SELECT FROM pg_catalog.pg_cursors)
        OR EXISTS (SELECT FROM pg_catalog.pg_prepared_statements)
        OR EXISTS (SELECT FROM pg_catalog.pg_listening_channels())
        OR EXISTS (SELECT FROM pg_catalog.pg_locks WHERE locktype = 'advisory')
        OR EXISTS (SELECT FROM pg_catalog.pg_db_role_setting)
        OR pg_catalog.pg_my_temp_schema() <> 0";

/// The statements that give a new session this one's settings and role, in the order to run them.
const SESSION_SETUP: &str = "
    SELECT pg_catalog.format('SELECT pg_catalog.set_config(%L, %L, false)', name, setting), 1
    FROM pg_catalog.pg_settings WHERE source = 'session' AND name !~ '^transaction_'
    UNION ALL SELECT pg_catalog.format('SET SESSION AUTHORIZATION %I', session_user), 2
    UNION ALL SELECT pg_catalog.format('SET ROLE %I', pg_catalog.current_setting('role')), 3
    ORDER BY 2";

/// SQL that reads state which no view lists: a session's last sequence values, its random seed, its
/// settings with a dot in their names, and the counters since the server started.
static READS_HIDDEN_STATE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(
        r"(?ix) currval | lastval | random\( | pg_stat | hyrax_sessions
          | (current_setting\(' | show \s+) \w+ \.",
    )
    .unwrap()
});

const TABLES: &str = "
    SELECT oid::regclass FROM pg_class
    WHERE oid >= 16384 AND (relkind IN ('r', 'S') OR relkind = 'm' AND relispopulated)
        AND relpersistence <> 't'
    ORDER BY oid";

/// The restarts of all scripts, apart from those after a last record.
static RESTARTS: AtomicUsize = AtomicUsize::new(0);

pub fn run(script: &Script) -> Outcome {
    let folder = tempfile::tempdir()?;
    let places = places_to_interrupt(script);
    let first_restart = first_place_without_hidden_state(script);

    let mut server = start(folder.path())?;
    let mut client = Client::connect(&server);
    let mut last_event = "the start".to_owned();
    for (index, record) in script.records.iter().enumerate() {
        if places.contains(&index) {
            let setup = if index < first_restart { None } else { session_setup(&mut client) };
            if let Some(setup) = setup {
                drop(client);
                server = restart(server, folder.path())?;
                client = Client::connect(&server);
                client.query(&setup)?;
                RESTARTS.fetch_add(1, Ordering::Relaxed);
                last_event = format!("the restart before {}", record.place);
            } else {
                Client::connect(&server).query("CHECKPOINT")?;
                last_event = format!("the checkpoint before {}", record.place);
            }
        }
        record.check(&mut client).map_err(|report| format!("After {last_event}:\n{report}"))?;
    }
    drop(client);

    let before = contents(&server)?;
    let after = contents(&restart(server, folder.path())?)?;
    if before != after {
        let lost: Vec<_> = before.iter().filter(|line| !after.contains(line)).collect();
        let gained: Vec<_> = after.iter().filter(|line| !before.contains(line)).collect();
        return Err(format!("The last restart lost {lost:#?}\nand gained {gained:#?}").into());
    }
    Ok(())
}

pub fn assert_enough_restarts(scripts: &[Arc<Script>]) {
    let places: usize = scripts.iter().map(|script| places_to_interrupt(script).len()).sum();
    let restarts = RESTARTS.load(Ordering::Relaxed);
    println!("disk: {restarts} of {places} interruptions between records were restarts");
    assert!(restarts > places / 2, "too few restarts");
}

fn start(folder: &Path) -> Result<Server, hyrax::Error> {
    let mut config = Config::default();
    config.data = Some(folder.join("data"));
    // Larger loads then meet checkpoints at moments of the server's own choosing too.
    config.settings.push(("checkpoint_size".into(), "64kB".into()));
    Server::start(config)
}

/// Stopping writes a checkpoint.
fn restart(server: Server, folder: &Path) -> Result<Server, hyrax::Error> {
    server.stop()?;
    start(folder)
}

/// The indexes of the records before which the server is interrupted. The last possible one is
/// always among them, since by then the most has been defined.
fn places_to_interrupt(script: &Script) -> Vec<usize> {
    let mut possible = Vec::new();
    let mut has_written = false;
    for (index, record) in script.records.iter().enumerate() {
        if record.is_query() && has_written {
            possible.push(index);
            has_written = false;
        } else if !record.is_query() && !record.is_error() {
            has_written = true;
        }
    }

    let wanted = number_from_environment("SCRIPT_RESTARTS").unwrap_or(DEFAULT_INTERRUPTIONS);
    let count = possible.len().min(wanted as usize);
    (1..=count).map(|nth| possible[nth * possible.len() / count - 1]).collect()
}

/// The index of the first record from which on none reads hidden state.
fn first_place_without_hidden_state(script: &Script) -> usize {
    let mut first = 0;
    for (index, record) in script.records.iter().enumerate() {
        if READS_HIDDEN_STATE.is_match(&record.sql).unwrap() {
            // A definition may run at any later time.
            if record.sql.contains("CREATE") || record.sql.contains("ALTER") {
                return script.records.len();
            }
            first = index + 1;
        }
    }
    first
}

/// The SQL that makes a new session like this one, if there is such SQL.
fn session_setup(client: &mut Client) -> Option<String> {
    // A session that cannot even answer, as under a short timeout, is left alone.
    if client.is_in_transaction || client.column(HAS_STATE).ok()? != ["f"] {
        return None;
    }
    Some(client.column(SESSION_SETUP).ok()?.join("; "))
}

/// The definitions and the rows of the database `postgres`, one to a line.
fn contents(server: &Server) -> Result<Vec<String>, SqlError> {
    let mut client = Client::connect(server);
    let mut lines = client.column("SELECT * FROM hyrax_script()")?;
    for table in client.column(TABLES)? {
        let rows = client.query(&format!("SELECT * FROM ONLY {table}"))?.rows;
        lines.extend(rows.iter().map(|row| format!("{table}: {}", row_text(row))));
    }
    lines.sort();
    Ok(lines)
}

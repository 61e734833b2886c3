//! `hyrax shell`: a session on a database in this process.

use std::io::Write;
use std::sync::Arc;
use std::time::Instant;

use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};

use super::input::{Input, Line};
use super::table;
use crate::error::{Error, Result, bail, error};
use crate::instance::Instance;
use crate::mvcc::Mode;
use crate::server::{Config, with_checkpoints};
use crate::session::{Answer, BlockState, Collector, Copying, Session, open_instance};
use crate::sql::{quote_literal, statement_ends};

const MAX_RESULT_BYTES: usize = 1 << 30;
/// Looking for the end of a statement after each of its lines takes quadratic time. So past this
/// length, only a line that ends in a semicolon is looked at.
const LONG_STATEMENT_BYTES: usize = 4096;

const HELP: &str = r"\d [NAME]  list relations, or describe one
\dt        list tables
\timing    show how long statements take, or stop that
\q         quit
";

struct Shell {
    runtime: Runtime,
    session: Session,
    input: Input,
    shows_time: bool,
}

/// Opens the database, and runs what standard input says until that ends.
pub fn run(config: &Config) -> Result<()> {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let instance = open_instance(config.lock_folder()?, config.to_settings()?, Mode::Normal)?;
    let outcome = with_checkpoints(&instance, || run_session(&instance, runtime));
    instance.close().and(outcome)
}

fn run_session(instance: &Arc<Instance>, runtime: Runtime) -> Result<()> {
    crate::follow::start(instance, None, runtime.handle(), Default::default())?;
    let user = &instance.superuser()?.name;
    let session = Session::connect(instance.clone(), user, "postgres", &[], None)?;

    // Ctrl-C cancels the statement, and does not end the shell.
    let interrupt = session.interrupt().clone();
    let mut presses = runtime.block_on(async { signal(SignalKind::interrupt()) })?;
    runtime.spawn(async move {
        while presses.recv().await.is_some() {
            interrupt.cancel();
        }
    });

    let mut shell = Shell { runtime, session, input: Input::open()?, shows_time: false };
    let outcome = shell.converse();
    shell.runtime.block_on(shell.session.close());
    outcome
}

fn print(text: &str) -> Result<()> {
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}

/// Carries out a COPY with the shell's own input and output. Returns the number of rows.
fn copy(session: &mut Session, copying: Copying, input: &mut Input) -> Result<u64> {
    match copying {
        Copying::Done(count) => Ok(count),
        Copying::In(mut copy) => loop {
            let encoding = session.settings().styles.encoding;
            match input.read(">> ", encoding)? {
                Line::Text(line) if line != "\\." => {
                    session.feed_copy(&mut copy, &encoding.encode(&(line + "\n"))?)?;
                }
                Line::Abandoned => {
                    bail!(QUERY_CANCELED, "COPY from stdin failed: canceled by user")
                }
                _ => return session.finish_copy(&mut copy),
            }
        },
        Copying::Out(mut copy) => {
            let mut written = Ok(());
            let count = session.pull_copy(&mut copy, |row| {
                written = std::io::stdout().write_all(row);
                written.is_ok()
            })?;
            written?;
            Ok(count.unwrap_or_default())
        }
    }
}

/// Whether a line is a backslash command, and not a part of a string or comment that is still open.
fn is_command(line: &str, pending: &str) -> bool {
    line.trim_start().starts_with('\\') && statement_ends(pending).is_some()
}

impl Shell {
    fn prompt(&self, is_continued: bool) -> String {
        let state = match self.session.state() {
            BlockState::InTransaction => "*",
            BlockState::Failed => "!",
            _ => "",
        };
        format!("postgres{}{state}# ", if is_continued { '-' } else { '=' })
    }

    /// Reads and runs lines until the input ends. A script also ends at its first error.
    fn converse(&mut self) -> Result<()> {
        // The start of a statement that has not ended yet.
        let mut pending = String::new();
        loop {
            let prompt = self.prompt(!pending.is_empty());
            let line = self.input.read(&prompt, self.session.settings().styles.encoding);
            let outcome = match line.map_err(|error| self.at_line(error))? {
                Line::End if self.input.is_terminal() => return Ok(()),
                Line::End => {
                    let outcome = self.execute(&pending);
                    return outcome.map_err(|error| error.during("in the last statement"));
                }
                Line::Abandoned => {
                    pending.clear();
                    continue;
                }
                Line::Text(line) if is_command(&line, &pending) => {
                    self.input.remember(&line);
                    let line = line.trim();
                    let (command, argument) = line.split_once(' ').unwrap_or((line, ""));
                    if command == "\\q" {
                        return Ok(());
                    }
                    self.command(command, argument.trim().trim_end_matches(';'))
                }
                Line::Text(line) => self.take_line(&mut pending, &line),
            };
            match outcome {
                Ok(()) => {}
                Err(error) if self.input.is_terminal() => eprintln!("ERROR:  {}", error.in_full()),
                Err(error) => return Err(self.at_line(error)),
            }
        }
    }

    fn at_line(&self, error: Error) -> Error {
        error.during(format_args!("line {}", self.input.line_number))
    }

    /// Adds a line to what is pending, and runs the statements that are then complete.
    fn take_line(&mut self, pending: &mut String, line: &str) -> Result<()> {
        let may_end = pending.len() < LONG_STATEMENT_BYTES || line.trim_end().ends_with(';');
        pending.extend([line, "\n"]);
        if !may_end {
            return Ok(());
        }
        let Some((ends, is_open)) = statement_ends(pending) else { return Ok(()) };

        let complete = if is_open { ends.last().copied().unwrap_or(0) } else { pending.len() };
        let text: String = pending.drain(..complete).collect();
        self.input.remember(&text);
        let mut start = 0;
        for end in ends {
            self.execute(text[start..end].trim_start())?;
            start = end;
        }
        Ok(())
    }

    /// Runs SQL and returns its results. Notices and notifications are printed.
    fn query(&mut self, text: &str) -> Result<Vec<Answer>> {
        let Self { runtime, session, input, .. } = self;
        let mut copy = |session: &mut Session, copying| copy(session, copying, input);
        let mut collector = Collector { copy: Some(&mut copy), ..Collector::new(MAX_RESULT_BYTES) };
        let outcome = runtime.block_on(async {
            let outcome = session.run(&Arc::from(text), &[], true, &mut collector).await;
            session.conclude(outcome).await
        });

        for notice in session.take_notices() {
            eprintln!("{}:  {}", notice.severity.name(), notice.in_full());
        }
        for notification in session.take_notifications() {
            print(&format!(
                "Asynchronous notification {:?} with payload {:?} received.\n",
                notification.channel, notification.payload
            ))?;
        }
        outcome?;
        Ok(collector.answers)
    }

    /// Runs SQL and prints its results.
    fn execute(&mut self, text: &str) -> Result<()> {
        let start = Instant::now();
        let answers = self.query(text)?;
        let taken = start.elapsed();

        for Answer { columns, rows, tag } in &answers {
            if let Some(columns) = columns {
                print(&table::render(columns, rows))?;
            }
            // As in psql, a write with RETURNING shows both its rows and its tag.
            let is_write = ["INSERT", "UPDATE", "DELETE"].iter().any(|word| tag.starts_with(word));
            if columns.is_none() || is_write {
                print(&format!("{tag}\n"))?;
            }
        }
        if self.shows_time && !answers.is_empty() {
            print(&format!("Time: {:.3} ms\n", taken.as_secs_f64() * 1000.0))?;
        }
        Ok(())
    }

    /// Runs a backslash command.
    fn command(&mut self, command: &str, argument: &str) -> Result<()> {
        match (command.trim_end_matches(';'), argument) {
            ("\\d", "") => self.list("rpvmS", "*"),
            ("\\d", name) => self.describe(name),
            ("\\dt", pattern) => self.list("rp", if pattern.is_empty() { "*" } else { pattern }),
            ("\\timing", choice) => {
                let chosen = if choice.is_empty() {
                    Some(!self.shows_time)
                } else {
                    crate::types::scalar::parse_bool(choice)
                };
                self.shows_time =
                    chosen.ok_or_else(|| error!(SYNTAX_ERROR, "\\timing takes on or off"))?;
                print(if self.shows_time { "Timing is on.\n" } else { "Timing is off.\n" })
            }
            ("\\?", _) => print(HELP),
            // `pg_dump` writes these to bar commands that this shell does not have.
            ("\\restrict" | "\\unrestrict", _) => Ok(()),
            _ => Err(Error::unsupported(format!("the command {command}"))
                .hint("\\? lists the commands.")),
        }
    }

    /// Lists the relations that match a pattern, and whose `relkind` is one of the letters of
    /// `kinds`.
    fn list(&mut self, kinds: &str, pattern: &str) -> Result<()> {
        let scope = if pattern.contains('.') {
            "nspname || '.' || relname"
        } else {
            "pg_table_is_visible(c.oid) AND nspname <> 'pg_catalog' AND relname"
        };
        self.execute(&format!(
            r#"SELECT nspname AS "Schema", relname AS "Name",
                CASE relkind
                    WHEN 'r' THEN 'table'
                    WHEN 'p' THEN 'partitioned table'
                    WHEN 'v' THEN 'view'
                    WHEN 'm' THEN 'materialized view'
                    ELSE 'sequence'
                END AS "Type",
                pg_get_userbyid(relowner) AS "Owner"
            FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
            WHERE strpos('{kinds}', relkind::text) > 0 AND {scope} ILIKE {} ORDER BY 1, 2"#,
            quote_literal(&pattern.replace('*', "%"))
        ))
    }

    /// Prints the columns of a relation, and then its constraints, indexes and triggers.
    fn describe(&mut self, name: &str) -> Result<()> {
        let relation = format!("{}::regclass", quote_literal(name));
        self.execute(&format!(
            r#"SELECT attname AS "Column", format_type(atttypid, atttypmod) AS "Type",
                CASE WHEN attnotnull THEN 'not null' END AS "Nullable",
                CASE attidentity
                    WHEN 'a' THEN 'generated always as identity'
                    WHEN 'd' THEN 'generated by default as identity'
                    ELSE pg_get_expr(adbin, adrelid)
                END AS "Default"
            FROM pg_catalog.pg_attribute
                LEFT JOIN pg_catalog.pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
            WHERE attrelid = {relation} AND attnum > 0 AND NOT attisdropped
            ORDER BY attnum"#
        ))?;

        let answers = self.query(&format!(
            "SELECT 'CONSTRAINT ' || quote_ident(conname) || ' ' || pg_get_constraintdef(oid)
            FROM pg_catalog.pg_constraint WHERE conrelid = {relation}
            UNION ALL
            SELECT pg_get_indexdef(indexrelid) FROM pg_catalog.pg_index
            WHERE indrelid = {relation} AND indexrelid NOT IN
                (SELECT conindid FROM pg_catalog.pg_constraint WHERE conrelid = indrelid)
            UNION ALL
            SELECT pg_get_triggerdef(oid) FROM pg_catalog.pg_trigger WHERE tgrelid = {relation}"
        ))?;
        for definition in answers.iter().flat_map(|answer| &answer.rows).flatten().flatten() {
            print(&format!("    {}\n", definition.replace(char::is_control, " ")))?;
        }
        Ok(())
    }
}

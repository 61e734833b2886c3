//! `hyrax shell`: a session on a database in this process.

use std::io::Write;
use std::sync::Arc;
use std::time::Instant;

use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};

use super::input::{Input, Line};
use super::table;

use crate::error::{Error, Result, bail, error};

use crate::mvcc::Mode;
use crate::server::{Config, with_checkpoints};
use crate::session::{Answer, BlockState, Collector, Copying, Session, open_instance};
use crate::sql::{quote_literal, statement_ends};

const MAX_RESULT_BYTES: usize = 1 << 30;
const HELP: &str = "\\d [NAME]  list relations, or describe one\n\\dt        list \
                    tables\n\\timing    show how long statements take, or stop that\n\\q         \
                    quit\n";

struct Shell {
    runtime: Runtime,
    session: Session,
    input: Input,
    shows_time: bool,
}

pub fn run(config: &Config) -> Result<()> {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let instance = open_instance(config.lock_folder()?, config.to_settings()?, Mode::Normal)?;
    let outcome = with_checkpoints(&instance, || {
        crate::follow::start(&instance, None, runtime.handle(), Default::default())?;
        let session =
            Session::connect(instance.clone(), &instance.superuser()?.name, "postgres", &[], None)?;
        let (interrupt, mut presses) = (
            session.interrupt().clone(),
            runtime.block_on(async { signal(SignalKind::interrupt()) })?,
        );
        let mut shell = Shell { runtime, session, input: Input::open()?, shows_time: false };
        shell.runtime.spawn(async move {
            while presses.recv().await.is_some() {
                interrupt.cancel();
            }
        });
        let outcome = shell.converse();
        shell.runtime.block_on(shell.session.close());
        outcome
    });
    instance.close().and(outcome)
}

fn print(text: &str) -> Result<()> {
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}

fn copy(session: &mut Session, copying: Copying, input: &mut Input) -> Result<u64> {
    match copying {
        Copying::Done(count) => Ok(count),
        Copying::In(mut copy) => loop {
            match input.read(">> ", session.settings().styles.encoding)? {
                Line::Text(line) if line != "\\." => session.feed_copy(
                    &mut copy,
                    &session.settings().styles.encoding.encode(&(line + "\n"))?,
                )?,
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
            Ok(written.map(|()| count.unwrap_or_default())?)
        }
    }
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

    /// A script ends at its first error.
    fn converse(&mut self) -> Result<()> {
        let mut pending = String::new();
        loop {
            let outcome = match self
                .input
                .read(&self.prompt(!pending.is_empty()), self.session.settings().styles.encoding)
            {
                Ok(Line::End) if self.input.is_terminal() => return Ok(()),
                Ok(Line::End) => {
                    return self
                        .execute(&pending)
                        .map_err(|error| error.during("in the last statement"));
                }
                Ok(Line::Abandoned) => {
                    pending.clear();
                    Ok(())
                }
                Ok(Line::Text(line))
                    if line.trim_start().starts_with('\\')
                        && statement_ends(&pending).is_some() =>
                {
                    self.input.remember(&line);
                    match line.trim().split_once(' ').unwrap_or((line.trim(), "")) {
                        ("\\q", _) => return Ok(()),
                        (command, argument) => {
                            self.command(command, argument.trim().trim_end_matches(';'))
                        }
                    }
                }
                Ok(Line::Text(line)) => self.take_line(&mut pending, &line),
                Err(error) => {
                    return Err(error.during(format_args!("line {}", self.input.line_number)));
                }
            };
            match outcome {
                Err(error) if self.input.is_terminal() => eprintln!("ERROR:  {}", error.in_full()),
                other => other.map_err(|error| {
                    error.during(format_args!("line {}", self.input.line_number))
                })?,
            }
        }
    }

    fn take_line(&mut self, pending: &mut String, line: &str) -> Result<()> {
        // Looking at a long statement anew for each of its lines would take long.
        let may_end = pending.len() < 4096 || line.trim_end().ends_with(';');
        pending.extend([line, "\n"]);
        let Some((ends, is_open)) = may_end.then(|| statement_ends(pending)).flatten() else {
            return Ok(());
        };
        let text: String = pending
            .drain(..if is_open { ends.last().copied().unwrap_or(0) } else { pending.len() })
            .collect();
        self.input.remember(&text);
        let mut start = 0;
        ends.into_iter().try_for_each(|end| {
            self.execute(text[std::mem::replace(&mut start, end)..end].trim_start())
        })
    }

    fn query(&mut self, text: &str) -> Result<Vec<Answer>> {
        let Self { runtime, session, input, .. } = self;
        let mut copy = |session: &mut Session, copying| copy(session, copying, input);
        let mut collector = Collector { copy: Some(&mut copy), ..Collector::new(MAX_RESULT_BYTES) };
        let outcome = runtime.block_on(async {
            let outcome = session.run(&Arc::from(text), &[], true, &mut collector).await;
            session.conclude(outcome).await
        });
        session
            .take_notices()
            .for_each(|notice| eprintln!("{}:  {}", notice.severity.name(), notice.in_full()));
        for own in session.take_notifications() {
            print(&format!(
                "Asynchronous notification {:?} with payload {:?} received.\n",
                own.channel, own.payload
            ))?;
        }
        outcome.map(|()| collector.answers)
    }

    fn execute(&mut self, text: &str) -> Result<()> {
        let start = Instant::now();
        let (answers, taken) = (self.query(text)?, start.elapsed());
        for Answer { columns, rows, tag } in &answers {
            columns.iter().try_for_each(|columns| print(&table::render(columns, rows)))?;
            if columns.is_none()
                || ["INSERT", "UPDATE", "DELETE"].iter().any(|word| tag.starts_with(word))
            {
                print(&format!("{tag}\n"))?;
            }
        }
        if self.shows_time && !answers.is_empty() {
            print(&format!("Time: {:.3} ms\n", taken.as_secs_f64() * 1000.0))
        } else {
            Ok(())
        }
    }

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

    fn list(&mut self, kinds: &str, pattern: &str) -> Result<()> {
        let scope = if pattern.contains('.') {
            "nspname || '.' || relname"
        } else {
            "pg_table_is_visible(c.oid) AND nspname <> 'pg_catalog' AND relname"
        };
        self.execute(&format!(
            r#"SELECT nspname AS "Schema", relname AS "Name",
                CASE relkind WHEN 'r' THEN 'table' WHEN 'p' THEN 'partitioned table' WHEN 'v' THEN 'view' WHEN 'm' THEN 'materialized view' ELSE 'sequence' END AS "Type",
                pg_get_userbyid(relowner) AS "Owner"
            FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
            WHERE strpos('{kinds}', relkind::text) > 0 AND {scope} ILIKE {} ORDER BY 1, 2"#,
            quote_literal(&pattern.replace('*', "%"))
        ))
    }

    fn describe(&mut self, name: &str) -> Result<()> {
        let relation = format!("{}::regclass", quote_literal(name));
        self.execute(&format!(
            r#"SELECT attname AS "Column", format_type(atttypid, atttypmod) AS "Type", CASE WHEN attnotnull THEN 'not null' END AS "Nullable",
                CASE attidentity WHEN 'a' THEN 'generated always as identity' WHEN 'd' THEN 'generated by default as identity' ELSE pg_get_expr(adbin, adrelid) END AS "Default"
            FROM pg_catalog.pg_attribute LEFT JOIN pg_catalog.pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
            WHERE attrelid = {relation} AND attnum > 0 AND NOT attisdropped ORDER BY attnum"#
        ))?;
        let parts = self.query(&format!(
            "SELECT 'CONSTRAINT ' || quote_ident(conname) || ' ' || pg_get_constraintdef(oid) \
             FROM pg_catalog.pg_constraint WHERE conrelid = {relation}
            UNION ALL SELECT pg_get_indexdef(indexrelid) FROM pg_catalog.pg_index
                WHERE indrelid = {relation} AND indexrelid NOT IN (SELECT conindid FROM \
             pg_catalog.pg_constraint WHERE conrelid = indrelid)
            UNION ALL SELECT pg_get_triggerdef(oid) FROM pg_catalog.pg_trigger WHERE tgrelid = \
             {relation}"
        ))?;
        parts
            .iter()
            .flat_map(|answer| &answer.rows)
            .flatten()
            .flatten()
            .try_for_each(|part| print(&format!("    {}\n", part.replace(char::is_control, " "))))
    }
}

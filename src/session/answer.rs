//! Running a statement to its end, for front ends that want its whole result as text.

use std::sync::Arc;

use super::{BlockState, Column, Fetched, Outcome, Portal, Prepared, RowSink, Session};
use crate::commands::copy::Copying;
use crate::error::{Error, Result, bail};
use crate::sql::ast::{Dml, Statement};
use crate::types::{Env, Value};

#[derive(Default)]
pub struct Answer {
    /// `None` if the statement returns no rows.
    pub columns: Option<Vec<Column>>,
    pub rows: Vec<Vec<Option<String>>>,
    pub tag: String,
}

/// The value of a parameter.
#[derive(Default)]
pub struct Argument {
    pub text: Option<String>,
    /// Stands for `text` if the parameter is an array.
    pub array_text: Option<String>,
}

/// What a front end does with the answers to one request.
pub struct Collector<'a> {
    pub answers: Vec<Answer>,
    /// How much more the rows may take.
    pub room_bytes: usize,
    /// False if the request has to be one transaction.
    pub allows_control: bool,
    /// Does a COPY with the client, and returns its count of rows.
    pub copy: Option<Copier<'a>>,
}

impl Collector<'_> {
    pub fn new(room_bytes: usize) -> Self {
        Self { answers: Vec::new(), room_bytes, allows_control: true, copy: None }
    }
}

struct Texts<'a>(&'a mut Answer, &'a mut usize);

impl RowSink for Texts<'_> {
    fn row<'a>(
        &mut self,
        env: &impl Env,
        values: impl ExactSizeIterator<Item = &'a Value>,
    ) -> Result<bool> {
        let text = |(value, column): (&Value, &Column)| {
            value.non_null().map(|value| column.field.ty.to_text(value, env)).transpose()
        };
        let row: Vec<_> =
            values.zip(self.0.columns.iter().flatten()).map(text).collect::<Result<_>>()?;
        let size_bytes = size_of_val(&row)
            + size_of_val(&row[..])
            + row.iter().flatten().map(String::len).sum::<usize>();
        let Some(room) = self.1.checked_sub(size_bytes) else {
            bail!(PROGRAM_LIMIT_EXCEEDED, "the result is too large: fetch it in parts")
        };
        *self.1 = room;
        self.0.rows.push(row);
        Ok(true)
    }
}

impl Session {
    async fn answer(&mut self, mut portal: Portal, collector: &mut Collector<'_>) -> Result<()> {
        let mut answer = Answer::default();
        match (self.start(&mut portal).await?, &mut collector.copy) {
            (Outcome::Empty, _) => {}
            (Outcome::Done(tag), _) => answer.tag = tag,
            (Outcome::Copy(Copying::Done(count)), _) => answer.tag = format!("COPY {count}"),
            (Outcome::Copy(copying), Some(copy)) => {
                answer.tag = format!("COPY {}", copy(self, copying)?)
            }
            (Outcome::Copy(_), None) => {
                return Err(Error::unsupported(
                    "COPY with STDIN or STDOUT over this kind of connection",
                ));
            }
            (Outcome::Rows, _) => {
                answer.columns = Some(self.describe_portal(&portal)?.unwrap_or_default());
                if let Fetched::Done(tag) = self.fetch(
                    &mut portal,
                    &mut 0,
                    u64::MAX,
                    &mut Texts(&mut answer, &mut collector.room_bytes),
                )? {
                    answer.tag = tag;
                }
            }
        }
        self.cx.note_end(None);
        collector.answers.push(answer);
        Ok(())
    }

    /// Runs the statements of `text`, which must be one if there are parameters. Unless they are
    /// `alone` in their request they form a block with the others. [`Session::conclude`] ends the
    /// request.
    pub async fn run(
        &mut self,
        text: &Arc<str>,
        arguments: &[Argument],
        alone: bool,
        collector: &mut Collector<'_>,
    ) -> Result<()> {
        let meter = self.cx.backend.meter.clone();
        meter
            .measure(std::pin::pin!(super::contained(
                self.run_each(text, arguments, alone, collector)
            )))
            .await
    }

    async fn run_each(
        &mut self,
        text: &Arc<str>,
        parameters: &[Argument],
        alone: bool,
        collector: &mut Collector<'_>,
    ) -> Result<()> {
        crate::error::checked_text(text.as_bytes())?;
        let statements = if parameters.is_empty() {
            Prepared::parse_all(text)?
        } else {
            self.parse("", text.clone(), &[])
                .and_then(|()| self.statement(""))
                .map(|one| vec![one])?
        };
        let is_alone = alone && statements.len() == 1;
        for statement in statements {
            if let (Some(control @ Statement::Transaction(_)), false) =
                (&statement.statement, collector.allows_control)
            {
                bail!(
                    INVALID_TRANSACTION_TERMINATION,
                    "{} is not allowed in a request that is one transaction",
                    control.tag()
                );
            }
            self.enter(text, BlockState::Started);
            // In a block, a procedure or a DO block cannot end the transaction.
            let could_commit = matches!(
                statement.statement,
                Some(Statement::Do { .. } | Statement::Dml(Dml::Call(_)))
            );
            if !is_alone || could_commit && !collector.allows_control {
                self.continue_implicit();
            }
            if parameters.len() != statement.parameters.len() {
                bail!(
                    PROTOCOL_VIOLATION,
                    "{} parameters were given, but the statement takes {}",
                    parameters.len(),
                    statement.parameters.len()
                );
            }
            let mut portal = self.open(statement.clone(), Vec::new())?;
            for (Argument { text, array_text }, ty) in parameters.iter().zip(&statement.parameters)
            {
                let checked = array_text
                    .as_ref()
                    .filter(|_| ty.base().element().is_some())
                    .or(text.as_ref())
                    .map(|text| crate::error::checked_text(text.as_bytes()))
                    .transpose()?;
                portal
                    .parameters
                    .push(checked.map(|text| ty.parse(text, &self.cx)).transpose()?.into());
            }
            self.answer(portal, collector).await?;
        }
        Ok(())
    }

    /// Commits what no BEGIN holds open, or after an error fails the transaction.
    pub async fn conclude(&mut self, outcome: Result<()>) -> Result<()> {
        let outcome = if outcome.is_ok() { self.end_implicit().await } else { outcome };
        if let Err(error) = &outcome {
            self.fail(error);
        }
        self.rest();
        outcome
    }
}

type Copier<'a> = &'a mut (dyn FnMut(&mut Session, Copying) -> Result<u64> + Send);

#[cfg(test)]
mod tests {
    use pollster::block_on;

    use super::*;
    use crate::commands::copy::Copying;

    #[test]
    fn a_panic_fails_one_statement() {
        let instance =
            crate::session::open_instance(None, Default::default(), crate::mvcc::Mode::Normal)
                .unwrap();
        let mut session = Session::connect(instance, "postgres", "postgres", &[], None).unwrap();
        let mut faulty = |_: &mut Session, _: Copying| panic!("a fault");
        let mut collector = Collector { copy: Some(&mut faulty), ..Collector::new(1000) };
        let mut run = |text: &str| {
            let outcome = block_on(session.run(&text.into(), &[], true, &mut collector));
            block_on(session.conclude(outcome)).map_err(|error| error.code.as_str().to_owned())
        };
        assert_eq!(
            run("BEGIN; CREATE TABLE t (); SAVEPOINT s; COPY t FROM STDIN"),
            Err("XX000".to_owned())
        );
        assert_eq!(run("ROLLBACK TO s; COMMIT; TABLE t"), Ok(()));
    }
}

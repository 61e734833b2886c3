//! Running a statement to its end, for front ends that want its whole result as text.

use std::sync::Arc;

use super::{BlockState, Column, Fetched, Outcome, Portal, Prepared, RowSink, Session};
use crate::commands::copy::Copying;
use crate::error::{Error, Result, bail, checked_text};
use crate::sql::ast::{Dml, Statement};
use crate::types::{Env, Type, Value};

/// One statement's whole result, with its values as text.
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

impl Argument {
    fn to_value(&self, ty: Type, env: &impl Env) -> Result<Value> {
        let text = match &self.array_text {
            Some(text) if ty.base().element().is_some() => Some(text),
            _ => self.text.as_ref(),
        };
        match text {
            Some(text) => ty.parse(checked_text(text.as_bytes())?, env),
            None => Ok(Value::Null),
        }
    }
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

/// Adds rows to an answer as text, for as long as there is room.
struct TextSink<'a> {
    answer: &'a mut Answer,
    room_bytes: &'a mut usize,
}

impl RowSink for TextSink<'_> {
    fn row<'a>(
        &mut self,
        env: &impl Env,
        values: impl ExactSizeIterator<Item = &'a Value>,
    ) -> Result<bool> {
        let text = |(value, column): (&Value, &Column)| {
            value.non_null().map(|value| column.field.ty.to_text(value, env)).transpose()
        };
        let row: Vec<_> =
            values.zip(self.answer.columns.iter().flatten()).map(text).collect::<Result<_>>()?;
        let size_bytes = size_of_val(&row)
            + size_of_val(&row[..])
            + row.iter().flatten().map(String::len).sum::<usize>();
        let Some(room) = self.room_bytes.checked_sub(size_bytes) else {
            bail!(PROGRAM_LIMIT_EXCEEDED, "the result is too large: fetch it in parts")
        };
        *self.room_bytes = room;
        self.answer.rows.push(row);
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
                let mut sink =
                    TextSink { answer: &mut answer, room_bytes: &mut collector.room_bytes };
                if let Fetched::Done(tag) = self.fetch(&mut portal, &mut 0, u64::MAX, &mut sink)? {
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
        let meter = self.meter();
        let work = super::contained(self.run_each(text, arguments, alone, collector));
        meter.measure(std::pin::pin!(work)).await
    }

    async fn run_each(
        &mut self,
        text: &Arc<str>,
        arguments: &[Argument],
        alone: bool,
        collector: &mut Collector<'_>,
    ) -> Result<()> {
        checked_text(text.as_bytes())?;
        let statements = if arguments.is_empty() {
            Prepared::parse_all(text)?
        } else {
            self.parse("", text.clone(), &[])?;
            vec![self.statement("")?]
        };
        let is_alone = alone && statements.len() == 1;
        for statement in statements {
            if let Some(control @ Statement::Transaction(_)) = &statement.statement
                && !collector.allows_control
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

            if arguments.len() != statement.parameters.len() {
                bail!(
                    PROTOCOL_VIOLATION,
                    "{} parameters were given, but the statement takes {}",
                    arguments.len(),
                    statement.parameters.len()
                );
            }
            let mut portal = self.open(statement.clone(), Vec::new())?;
            for (argument, ty) in arguments.iter().zip(&statement.parameters) {
                portal.parameters.push(argument.to_value(*ty, &self.cx)?);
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

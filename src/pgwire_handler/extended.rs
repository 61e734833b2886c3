//! The extended protocol: Parse, Bind, Describe, Execute and Close.

use bytes::Bytes;
use pgwire::messages::data::NoData;
use pgwire::messages::extendedquery::{BindComplete, CloseComplete, ParseComplete};

use super::input::Body;
use super::output::is_binary;
use super::{Connection, protocol_violation};
use crate::error::{Result, SqlState, bail};
use crate::session::{BlockState, Column};
use crate::types::{Env, Oid, Type, Value};

/// Reads a list of format codes. True stands for binary.
fn formats(body: &mut Body<'_>) -> Result<Vec<bool>> {
    body.list(|body| match i16::from_be_bytes(body.fixed()?) {
        code @ (0 | 1) => Ok(code == 1),
        code => bail!(INVALID_PARAMETER_VALUE, "unsupported format code: {code}"),
    })
}

impl Connection {
    pub(super) async fn extended(&mut self, kind: u8, bytes: Bytes) -> Result<()> {
        let body = &mut Body::new(&bytes, self.session.settings().styles.encoding);
        match kind {
            b'P' => self.parse(body),
            b'B' => self.bind(body),
            b'E' => {
                let name = body.text()?;
                let limit = match i32::from_be_bytes(body.fixed()?) {
                    limit @ 1.. => limit as u64,
                    _ => u64::MAX,
                };
                let mut portal = self.session.take_portal(&name)?;
                self.query = portal.prepared.text.clone();
                self.session.enter(&self.query, BlockState::Started);
                let tag = self.execute(&mut portal, limit, false).await?;
                self.session.return_portal(&name, portal);
                self.session.continue_implicit();
                self.complete(tag);
                Ok(())
            }
            _ => self.describe_or_close(kind, body),
        }
    }

    fn parse(&mut self, body: &mut Body<'_>) -> Result<()> {
        let name = body.text()?;
        self.query = body.text()?.into();
        let types = body.list(|body| Ok(Oid(u32::from_be_bytes(body.fixed()?))))?;
        body.end()?;
        self.session.parse(&name, self.query.clone(), &types)?;
        self.output.message(ParseComplete::new());
        Ok(())
    }

    /// Both name a statement (`S`) or a portal (`P`).
    fn describe_or_close(&mut self, kind: u8, body: &mut Body<'_>) -> Result<()> {
        let [target] = body.fixed()?;
        let name = body.text()?;
        match (kind, target) {
            (b'D', b'S') => return self.describe_statement(&name),
            (b'D', b'P') => return self.describe_portal(&name),
            (b'C', b'S') => self.session.close_statement(&name),
            (b'C', b'P') => self.session.close_portal(&name),
            _ => return Err(protocol_violation(format_args!("invalid message subtype {target}"))),
        }
        self.output.message(CloseComplete::new());
        Ok(())
    }

    fn describe_statement(&mut self, name: &str) -> Result<()> {
        let prepared = self.session.statement(name)?;
        let columns = self.session.describe(&prepared)?;
        let count = (prepared.parameters.len() as u16).to_be_bytes();
        let types = prepared.parameters.iter().flat_map(|ty| ty.0.to_be_bytes());
        self.output.frame(b't', &count.into_iter().chain(types).collect::<Vec<u8>>());
        self.describe_result(columns, &[]);
        Ok(())
    }

    fn describe_portal(&mut self, name: &str) -> Result<()> {
        let portal = self.session.take_portal(name)?;
        let outcome = self
            .session
            .describe_portal(&portal)
            .map(|columns| self.describe_result(columns, &portal.formats));
        self.session.return_portal(name, portal);
        outcome
    }

    fn describe_result(&mut self, columns: Option<Vec<Column>>, formats: &[bool]) {
        match columns {
            Some(columns) => self.output.row_description(&columns, formats),
            None => self.output.message(NoData::new()),
        }
    }

    fn bind(&mut self, body: &mut Body<'_>) -> Result<()> {
        let portal_name = body.text()?;
        let statement_name = body.text()?;
        let parameter_formats = formats(body)?;
        let given = body.list(Body::value)?;
        let result_formats = formats(body)?;
        body.end()?;

        let prepared = self.session.statement(&statement_name)?;
        self.query = prepared.text.clone();
        self.session.enter(&self.query, BlockState::Started);
        let (count, wanted) = (given.len(), prepared.parameters.len());
        if parameter_formats.len() > 1 && parameter_formats.len() != count {
            return Err(protocol_violation(format_args!(
                "bind message has {} parameter formats but {count} parameters",
                parameter_formats.len()
            )));
        }
        if count != wanted {
            return Err(protocol_violation(format_args!(
                "bind message supplies {count} parameters, but prepared statement \
                 \"{statement_name}\" requires {wanted}"
            )));
        }

        let mut portal = self.session.open(prepared.clone(), result_formats)?;
        portal.parameters = decode_parameters(
            &given,
            &prepared.parameters,
            &parameter_formats,
            self.session.env(),
        )?;
        if portal.formats.len() > 1
            && let Some(columns) = self.session.describe(&prepared)?
            && columns.len() != portal.formats.len()
        {
            return Err(protocol_violation(format_args!(
                "bind message has {} result formats but query has {} columns",
                portal.formats.len(),
                columns.len()
            )));
        }
        self.session.add_portal(&portal_name, portal)?;
        self.output.message(BindComplete::new());
        Ok(())
    }
}

fn decode_parameters(
    given: &[Option<&[u8]>],
    types: &[Type],
    formats: &[bool],
    env: &impl Env,
) -> Result<Vec<Value>> {
    let mut values = Vec::with_capacity(given.len());
    for (index, (bytes, ty)) in given.iter().zip(types).enumerate() {
        values.push(match bytes {
            None => Value::Null,
            Some(bytes) if is_binary(formats, index) => {
                ty.receive(bytes, env).map_err(|mut error| {
                    if error.code == SqlState::INVALID_BINARY_REPRESENTATION {
                        error.message += &format!(" in bind parameter {}", index + 1);
                    }
                    error
                })?
            }
            Some(bytes) => ty.parse(&env.styles().encoding.decode(bytes)?, env)?,
        });
    }
    Ok(values)
}

//! Parse, Bind, Describe, Execute and Close.

use bytes::Bytes;
use pgwire::messages::data::NoData;
use pgwire::messages::extendedquery::{BindComplete, CloseComplete, ParseComplete};

use super::input::Body;
use super::output::is_binary;
use super::{Connection, protocol_violation};
use crate::error::{Result, bail};
use crate::session::{BlockState, Column};
use crate::types::{Env, Oid, Type, Value};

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
            b'P' => {
                let name = body.text()?;
                self.query = body.text()?.into();
                let types = body.list(|body| Ok(Oid(u32::from_be_bytes(body.fixed()?))))?;
                body.end()?;
                self.session
                    .parse(&name, self.query.clone(), &types)
                    .map(|()| self.output.message(ParseComplete::new()))
            }
            b'B' => self.bind(body).map(|()| self.output.message(BindComplete::new())),
            b'E' => {
                let (name, limit) = (body.text()?, i32::from_be_bytes(body.fixed()?));
                let mut portal = self.session.take_portal(&name)?;
                self.query = portal.prepared.text.clone();
                self.session.enter(&self.query, BlockState::Started);
                let tag = self
                    .execute(&mut portal, if limit > 0 { limit as u64 } else { u64::MAX }, false)
                    .await?;
                self.session.return_portal(&name, portal);
                self.session.continue_implicit();
                self.complete(tag);
                Ok(())
            }
            _ => match (kind, body.fixed()?, body.text()?) {
                (b'D', [b'S'], name) => {
                    let prepared = self.session.statement(&name)?;
                    let columns = self.session.describe(&prepared)?;
                    let types = prepared.parameters.iter().flat_map(|ty| ty.0.to_be_bytes());
                    let body: Vec<u8> = (prepared.parameters.len() as u16)
                        .to_be_bytes()
                        .into_iter()
                        .chain(types)
                        .collect();
                    self.output.frame(b't', &body);
                    self.describe(columns, &[])
                }
                (b'D', [b'P'], name) => {
                    let portal = self.session.take_portal(&name)?;
                    let described = self
                        .session
                        .describe_portal(&portal)
                        .and_then(|columns| self.describe(columns, &portal.formats));
                    self.session.return_portal(&name, portal);
                    described
                }
                (b'C', [target @ (b'S' | b'P')], name) => {
                    if target == b'S' {
                        self.session.close_statement(&name)
                    } else {
                        self.session.close_portal(&name)
                    }
                    self.output.message(CloseComplete::new());
                    Ok(())
                }
                (_, [target], _) => {
                    Err(protocol_violation(format_args!("invalid message subtype {target}")))
                }
            },
        }
    }

    fn describe(&mut self, columns: Option<Vec<Column>>, formats: &[bool]) -> Result<()> {
        match columns {
            Some(columns) => self.output.row_description(&columns, formats),
            None => self.output.message(NoData::new()),
        }
        Ok(())
    }

    fn bind(&mut self, body: &mut Body<'_>) -> Result<()> {
        let (portal_name, statement_name) = (body.text()?, body.text()?);
        let (parameter_formats, given, result_formats) =
            (formats(body)?, body.list(Body::value)?, formats(body)?);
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
        let env = self.session.env();
        let decode = |(index, (bytes, ty)): (usize, (Option<&[u8]>, &Type))| match bytes {
            None => Ok(Value::Null),
            Some(bytes) if is_binary(&parameter_formats, index) => {
                ty.receive(bytes, env).map_err(|mut error| {
                    if error.code == crate::error::SqlState::INVALID_BINARY_REPRESENTATION {
                        error.message += &format!(" in bind parameter {}", index + 1);
                    }
                    error
                })
            }
            Some(bytes) => ty.parse(&env.styles().encoding.decode(bytes)?, env),
        };
        portal.parameters = given
            .into_iter()
            .zip(&prepared.parameters)
            .enumerate()
            .map(decode)
            .collect::<Result<_>>()?;
        if portal.formats.len() > 1
            && let Some(columns) = self
                .session
                .describe(&prepared)?
                .filter(|columns| columns.len() != portal.formats.len())
        {
            return Err(protocol_violation(format_args!(
                "bind message has {} result formats but query has {} columns",
                portal.formats.len(),
                columns.len()
            )));
        }
        self.session.add_portal(&portal_name, portal)
    }
}

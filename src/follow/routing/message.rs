//! Reading the names in a client's messages, which the router otherwise passes on untouched.

use std::sync::Arc;

use bytes::Bytes;

use super::route::Route;
use crate::error::Result;
use crate::pgwire_handler::{Body, Connection};
use crate::types::Oid;

/// The kind and the body.
pub type Message = (u8, Bytes);

/// A prepared statement, which each server is given when it first needs it.
pub struct Parsed {
    /// The body of the client's Parse.
    pub message: Bytes,
    pub text: Arc<str>,
    pub types: Vec<Oid>,
    pub is_on_primary: bool,
    pub is_here: bool,
    /// As it was last found.
    pub route: Option<Route>,
}

fn fields<'a>(connection: &Connection, body: &'a [u8]) -> Body<'a> {
    Body::new(body, connection.session.settings().styles.encoding)
}

/// The string at the start of `body`.
pub fn first_text(connection: &Connection, body: &[u8]) -> Result<String> {
    Ok(fields(connection, body).text()?.into_owned())
}

/// The string that follows the first.
pub fn second_text(connection: &Connection, body: &[u8]) -> Result<String> {
    let mut fields = fields(connection, body);
    fields.text()?;
    Ok(fields.text()?.into_owned())
}

/// The name of the statement that a Bind or a Describe uses.
pub fn used_statement(connection: &Connection, (kind, body): &Message) -> Result<Option<String>> {
    match (kind, &body[..]) {
        (b'B', body) => second_text(connection, body).map(Some),
        (b'D', [b'S', name @ ..]) => first_text(connection, name).map(Some),
        _ => Ok(None),
    }
}

/// The name and the statement in a Parse, which neither server has yet.
pub fn read_parse(connection: &Connection, body: &Bytes) -> Result<(String, Parsed)> {
    let mut fields = fields(connection, body);
    let name = fields.text()?.into_owned();
    let text = fields.text()?.into();
    let types = fields.list(|body| Ok(Oid(u32::from_be_bytes(body.fixed()?))))?;
    let parsed = Parsed {
        message: body.clone(),
        text,
        types,
        is_on_primary: false,
        is_here: false,
        route: None,
    };
    Ok((name, parsed))
}

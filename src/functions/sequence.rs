//! The functions of sequences. The session does the work, since it keeps `currval` and `lastval`.

use super::{Call, SequenceRequest, Table};
use crate::catalog::FunctionProperties;
use crate::error::Result;
use crate::sql::quote_identifier;
use crate::types::{Type, Value};

pub fn register(table: &mut Table) {
    type Request = fn(&[Value]) -> SequenceRequest;
    let requests: [(&str, Request); 4] = [
        ("nextval(regclass) int8", |args| SequenceRequest::Next(args[0].oid())),
        ("currval(regclass) int8", |args| SequenceRequest::Current(args[0].oid())),
        ("lastval() int8", |_| SequenceRequest::Last),
        ("setval(regclass, int8, bool = true) int8", |args| SequenceRequest::Set {
            sequence: args[0].oid(),
            value: args[1].int(),
            is_called: args[2].bool(),
        }),
    ];
    for (signature, request) in requests {
        table
            .stable(signature, move |call, args| {
                call.host.sequences().sequence(request(args)).map(Value::Int)
            })
            .volatile();
    }
    table
        .stable("pg_sequence_last_value(regclass) int8", |call, args| {
            call.host.sequences().last_value(args[0].oid()).map(Value::from)
        })
        .volatile();
    table.stable("pg_get_serial_sequence(text, text) text", serial_sequence);

    table.declare("currval lastval", FunctionProperties::SERVER_SPECIFIC);
}

/// The qualified name of the sequence that a column owns, if it owns one.
fn serial_sequence(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let catalog = call.host.search_path().catalog;
    let table = catalog.relation(call.host.object_oid(Type::REGCLASS, args[0].text())?)?;
    let owner = Some((table.oid, table.column_named(args[1].text())?));
    let owned = catalog
        .dependents(table.oid)
        .find(|relation| relation.sequence().is_some_and(|sequence| sequence.owner == owner));
    let Some(sequence) = owned else { return Ok(Value::Null) };
    let schema = quote_identifier(catalog.schema_name(sequence.schema));
    Ok(format!("{schema}.{}", quote_identifier(&sequence.name)).into())
}

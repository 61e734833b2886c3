//! Functions about the session: its user, schemas, settings, transaction and connection.

use std::time::Duration;

use super::{Call, Table, rows};
use crate::catalog::FunctionProperties;
use crate::error::{Result, bail};
use crate::types::encoding::{Encoding, NUMBERED};
use crate::types::{Array, Type, Value};

pub fn register(table: &mut Table) {
    register_names(table);
    register_transaction(table);
    register_waits(table);
    register_executor_state(table);
    register_connection(table);
    register_settings(table);
    register_encodings(table);
}

/// The names of the database, the user and the schemas.
fn register_names(table: &mut Table) {
    table.stable("current_database() name", |call, _| {
        Ok(call.host.search_path().database_name.into())
    });
    table.stable("current_user getpgusername() name", |call, _| {
        Ok(call.host.search_path().catalog.role_name(call.host.search_path().user).into())
    });
    table.stable("session_user() name", |call, _| {
        Ok(call.host.search_path().catalog.role_name(call.host.settings().identity.session).into())
    });
    table.stable("current_schema() name", |call, _| {
        Ok(schema_names(call, false).into_iter().next().into())
    });
    table.stable("current_schemas(bool) name[]", |call, args| {
        Ok(Array::list(Type::NAME, schema_names(call, args[0].bool())).into())
    });
    table.stable("pg_my_temp_schema() oid", |call, _| {
        Ok(call.host.search_path().find_schema("pg_temp").unwrap_or_default().into())
    });
    table.stable("pg_is_other_temp_schema(oid) bool", |call, args| {
        let path = call.host.search_path();
        let schema = path.catalog.schema(args[0].oid());
        Ok(schema
            .is_some_and(|schema| schema.is_temporary() && schema.name != path.temporary)
            .into())
    });

    table.declare("current_user session_user getpgusername", FunctionProperties::NAMES_USER);
    table.declare("current_schema current_schemas", FunctionProperties::SERVER_SPECIFIC);
}

fn register_transaction(table: &mut Table) {
    for (name, ty) in [("txid_current", "int8"), ("pg_current_xact_id", "xid8")] {
        table.stable(format!("{name}() {ty}"), |call, _| Ok((call.host.txn().id.0 as i64).into()));
        table.stable(format!("{name}_if_assigned() {ty}"), |call, _| {
            Ok(call.host.txn().has_writes().then(|| call.host.txn().id.0 as i64).into())
        });
    }
    table
        .stable("pg_export_snapshot() text", |call, _| {
            call.host.session().export_snapshot().map(Value::from)
        })
        .volatile();

    table.declare("txid_current txid_current_if_assigned", FunctionProperties::SERVER_SPECIFIC);
}

/// Sleeping and notifications.
fn register_waits(table: &mut Table) {
    table.stable("pg_sleep(float8) void", |call, args| sleep(call, args[0].float())).volatile();
    table
        .stable("pg_sleep_for(interval) void", |call, args| {
            sleep(call, args[0].interval().span() as f64 / 1e6)
        })
        .volatile();
    table.stable("pg_notify(text, text) void", notify).called_on_null().volatile();
    table.set("pg_listening_channels() text", |call, _| {
        rows(call.host.session().channels().into_iter().map(Value::from))
    });
}

fn register_executor_state(table: &mut Table) {
    table.stable("pg_trigger_depth() int4", |call, _| {
        Ok(call.host.routines().trigger_depth().into())
    });
    // What WHERE CURRENT OF is made of.
    for (index, ty) in ["oid", "tid"].into_iter().enumerate() {
        table.stable(format!("hyrax_cursor_{ty}(refcursor, oid) {ty}"), move |call, args| {
            Ok(call.host.session().cursor_row(args[0].text(), args[1].oid())?[index].clone())
        });
    }
}

fn schema_names(call: &Call<'_>, with_implicit: bool) -> Vec<Value> {
    let path = call.host.search_path();
    let schemas: Vec<_> =
        if with_implicit { path.searched().collect() } else { path.listed().collect() };
    schemas.into_iter().map(|schema| path.catalog.schema_name(schema).into()).collect()
}

fn sleep(call: &mut Call<'_>, seconds: f64) -> Result<Value> {
    let duration = Duration::try_from_secs_f64(seconds.max(0.0)).unwrap_or(Duration::MAX);
    call.host.txn().interrupt().sleep(duration)?;
    Ok(Value::VOID)
}

fn notify(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let [channel, payload] = [0, 1].map(|index| args[index].non_null().map_or("", Value::text));
    call.host.session().notify(channel, payload)?;
    Ok(Value::VOID)
}

fn register_connection(table: &mut Table) {
    table.stable("pg_backend_pid() int4", |call, _| Ok(call.host.session().pid().into()));
    table.stable("inet_client_addr() inet", |call, _| match call.host.session().client() {
        Some(client) => Type::INET.parse(&client.ip().to_string(), call.host),
        None => Ok(Value::Null),
    });
    table.stable("inet_client_port() int4", |call, _| {
        Ok(call.host.session().client().map(|client| u32::from(client.port())).into())
    });
    table.stable("inet_server_addr() inet", |call, _| match call.host.session().client() {
        Some(_) => Type::INET.parse(call.host.settings().get("listen_addresses")?, call.host),
        None => Ok(Value::Null),
    });
    table.stable("inet_server_port() int4", |call, _| {
        Ok(call.host.session().client().map(|_| call.host.settings().number("port")).into())
    });

    table.declare(
        "inet_client_addr inet_client_port inet_server_addr inet_server_port",
        FunctionProperties::SERVER_SPECIFIC,
    );
}

fn register_settings(table: &mut Table) {
    table.stable("current_setting(text, bool = false) text", current_setting);
    table.stable("set_config(text, text, bool) text", set_config).called_on_null().volatile();

    table.declare("current_setting", FunctionProperties::SERVER_SPECIFIC);
}

fn current_setting(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let may_be_missing = args[1].bool();
    match call.host.session().show_setting(args[0].text()) {
        Err(_) if may_be_missing => Ok(Value::Null),
        shown => shown.map(Value::from),
    }
}

fn set_config(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let Some(name) = args[0].non_null().map(Value::text) else {
        bail!(NULL_VALUE_NOT_ALLOWED, "SET requires parameter name")
    };
    let value = args[1].non_null().map(Value::text);
    let is_local = args[2].is_true();
    call.host.session().set_setting(name, value, is_local)?;
    call.host.session().show_setting(name).map(Value::from)
}

fn register_encodings(table: &mut Table) {
    table.function("getdatabaseencoding() name", |_| Ok(Encoding::UTF8.name.into()));
    table
        .stable("pg_client_encoding() name", |call, _| Ok(call.host.styles().encoding.name.into()));
    table.function("pg_encoding_to_char(int4) name", |args| {
        let name = usize::try_from(args[0].int()).ok().and_then(|number| NUMBERED.get(number));
        Ok(name.copied().unwrap_or("").into())
    });
    table.function("pg_char_to_encoding(name) int4", |args| {
        let name = Encoding::named(args[0].text()).map_or(args[0].text(), |encoding| encoding.name);
        let number = NUMBERED.iter().position(|listed| listed.eq_ignore_ascii_case(name));
        Ok(number.map_or(-1, |number| number as i64).into())
    });
}

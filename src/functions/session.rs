//! Functions about the session, its settings, its sequences and the catalog.

use std::time::Duration;

use super::{Call, SequenceRequest, Table, rows};
use crate::catalog::{SUPERUSER, SUPERUSER_NAME};
use crate::error::{Error, Result, Severity, SqlState, bail};
use crate::settings::VERSION;
use crate::sql::quote_identifier;
use crate::types::{Array, Type, Value};

pub fn register(table: &mut Table) {
    table.function("version() text", |_| {
        Ok(format!("PostgreSQL {VERSION} on {}-{}, 64-bit", std::env::consts::ARCH, std::env::consts::OS).into())
    });
    table.hosted("current_database() name", |call, _| Ok(call.host.search_path().database_name.into()));
    table.hosted("current_user session_user() name", |_, _| Ok(SUPERUSER_NAME.into()));
    table.hosted("current_schema() name", |call, _| Ok(schema_names(call, false).into_iter().next().into()));
    table.hosted("current_schemas(bool) name[]", |call, args| {
        Ok(Array::list(Type::NAME, schema_names(call, args[0].bool())).into())
    });
    table.hosted("pg_backend_pid() int4", |call, _| Ok(call.host.pid().into()));
    table.hosted("pg_postmaster_start_time() timestamptz", |call, _| Ok(call.host.server_start().into()));
    table
        .hosted("pg_is_in_recovery() bool", |call, _| Ok((call.host.settings().get("in_hot_standby")? == "on").into()));
    table.hosted("txid_current() int8", |call, _| Ok((call.host.txn().id.0 as i64).into()));
    table.hosted("pg_export_snapshot() text", |call, _| call.host.export_snapshot().map(Value::from)).volatile();
    table.hosted("current_setting(text, bool = false) text", |call, args| {
        match call.host.show_setting(args[0].text()) {
            Err(_) if args[1].bool() => Ok(Value::Null),
            shown => shown.map(Value::from),
        }
    });
    table
        .hosted("set_config(text, text, bool) text", |call, args| {
            let Some(name) = args[0].non_null().map(Value::text) else {
                bail!(NULL_VALUE_NOT_ALLOWED, "SET requires parameter name")
            };
            call.host.set_setting(name, args[1].non_null().map(Value::text), args[2].is_true())?;
            call.host.show_setting(name).map(Value::from)
        })
        .lenient()
        .volatile();
    table.hosted("pg_sleep(float8) void", |call, args| sleep(call, args[0].float())).volatile();
    table
        .hosted("pg_sleep_for(interval) void", |call, args| sleep(call, args[0].interval().span() as f64 / 1e6))
        .volatile();
    for (name, terminate) in [("pg_cancel_backend", false), ("pg_terminate_backend", true)] {
        table
            .hosted(format!("{name}(pid int4) bool"), move |call, args| {
                let is_sent = call.host.signal(args[0].int() as i32, terminate);
                if !is_sent {
                    call.host.notice(
                        Error::new(
                            SqlState::WARNING,
                            format!("PID {} is not a PostgreSQL backend process", args[0].int()),
                        )
                        .severity(Severity::Warning),
                    );
                }
                call.host.txn().interrupt().check().map(|()| is_sent.into())
            })
            .volatile();
    }
    table
        .hosted("pg_notify(text, text) void", |call, args| {
            let [channel, payload] = [0, 1].map(|index| args[index].non_null().map_or("", Value::text));
            call.host.notify(channel, payload).map(|()| Value::VOID)
        })
        .lenient()
        .volatile();
    table.set("pg_listening_channels() text", |call, _| rows(call.host.channels().into_iter().map(Value::from)));
    table.hosted("pg_trigger_depth() int4", |call, _| Ok(call.host.trigger_depth().into()));
    // What WHERE CURRENT OF is made of.
    for (index, ty) in ["oid", "tid"].into_iter().enumerate() {
        table.hosted(format!("hyrax_cursor_{ty}(refcursor, oid) {ty}"), move |call, args| {
            Ok(call.host.cursor_row(args[0].text(), args[1].oid())?[index].clone())
        });
    }
    register_sequences(table);
    register_catalog(table);
}

fn schema_names(call: &Call<'_>, with_implicit: bool) -> Vec<Value> {
    let path = call.host.search_path();
    let schemas: Vec<_> = if with_implicit { path.searched().collect() } else { path.listed().collect() };
    schemas.into_iter().map(|schema| path.catalog.schema_name(schema).into()).collect()
}

fn sleep(call: &mut Call<'_>, seconds: f64) -> Result<Value> {
    call.host
        .txn()
        .interrupt()
        .sleep(Duration::try_from_secs_f64(seconds.max(0.0)).unwrap_or(Duration::MAX))
        .map(|()| Value::VOID)
}

fn register_sequences(table: &mut Table) {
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
        table.hosted(signature, move |call, args| call.host.sequence(request(args)).map(Value::Int)).volatile();
    }
    table.hosted("pg_get_serial_sequence(text, text) text", |call, args| {
        let catalog = call.host.search_path().catalog;
        let table = catalog.relation(call.host.object_oid(Type::REGCLASS, args[0].text())?)?;
        let owner = Some((table.oid, table.column_named(args[1].text())?));
        let owned = catalog
            .dependents(table.oid)
            .find(|relation| relation.sequence().is_some_and(|sequence| sequence.owner == owner));
        Ok(owned
            .map(|owned| {
                format!("{}.{}", quote_identifier(catalog.schema_name(owned.schema)), quote_identifier(&owned.name))
            })
            .into())
    });
}

fn register_catalog(table: &mut Table) {
    table.hosted("pg_typeof(any) regtype", |call, _| Ok(call.expr.args[0].ty.0.into())).lenient();
    table
        .hosted("format_type(oid, int4) text", |call, args| {
            let name = |ty: Type| match args[1].non_null() {
                Some(modifier) => ty.declared_name(modifier.int() as i32, call.host),
                None => ty.name(call.host),
            };
            Ok(args[0]
                .non_null()
                .map(|oid| if oid.int() == 0 { "-".to_owned() } else { name(Type::of(oid.oid().0)) })
                .into())
        })
        .lenient();
    for ty in [
        Type::REGCLASS,
        Type::REGTYPE,
        Type::REGNAMESPACE,
        Type::REGPROC,
        Type::REGPROCEDURE,
        Type::REGROLE,
        Type::REGCOLLATION,
        Type::REGOPER,
        Type::REGOPERATOR,
    ] {
        table.hosted(format!("to_{0}(text) {0}", ty.info().name), move |call, args| {
            Ok(call.host.object_oid(ty, args[0].text()).ok().into())
        });
    }
    table.hosted("pg_table_is_visible(oid) bool", |call, args| {
        let path = call.host.search_path();
        Ok(path.catalog.object(args[0].oid()).map(|relation| path.is_visible(relation)).into())
    });
    table.hosted("pg_get_userbyid(oid) name", |_, args| {
        Ok(if args[0].oid() == SUPERUSER {
            SUPERUSER_NAME.into()
        } else {
            format!("unknown (OID={})", args[0].int()).into()
        })
    });
    table.function("pg_encoding_to_char(int4) name", |args| {
        Ok(match args[0].int() {
            0 => "SQL_ASCII",
            6 => "UTF8",
            8 => "LATIN1",
            _ => "",
        }
        .into())
    });
    for more in ["", ", name"] {
        table.hosted(format!("obj_description(oid{more}) text"), |call, args| {
            let (catalog, oid) = (call.host.search_path().catalog, args[0].oid());
            let is_in = |name: &str| args.get(1).is_none_or(|wanted| wanted.text() == name);
            let of_relation =
                catalog.find_relation(oid).filter(|_| is_in("pg_class")).and_then(|relation| relation.comment.clone());
            Ok(of_relation.or_else(|| catalog.schema(oid).filter(|_| is_in("pg_namespace"))?.comment.clone()).into())
        });
    }
    table.hosted("col_description(oid, int4) text", |call, args| {
        let relation = call.host.search_path().catalog.find_relation(args[0].oid());
        Ok(relation
            .and_then(|relation| relation.columns.get(usize::try_from(args[1].int() - 1).ok()?)?.comment.clone())
            .into())
    });
}

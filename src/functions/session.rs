//! Functions about the session, its settings, its sequences and the catalog.

use std::time::Duration;

use super::{Call, DumpRequest, SequenceRequest, Table, rows};
use crate::catalog::FunctionProperties;
use crate::error::{Error, Result, Severity, SqlState, bail};
use crate::settings::VERSION;
use crate::sql::quote_identifier;
use crate::types::encoding::{Encoding, NUMBERED};
use crate::types::system::lsn;
use crate::types::{Array, Type, Value};

pub fn register(table: &mut Table) {
    table.function("version() text", |_| {
        Ok(format!(
            "PostgreSQL {VERSION} on {}-{}, 64-bit",
            std::env::consts::ARCH,
            std::env::consts::OS
        )
        .into())
    });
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
    table.stable("pg_backend_pid() int4", |call, _| Ok(call.host.session().pid().into()));
    table.stable("pg_postmaster_start_time() timestamptz", |call, _| {
        Ok(call.host.admin().server_start().into())
    });
    table.stable("pg_is_in_recovery() bool", |call, _| {
        Ok((call.host.settings().get("in_hot_standby")? == "on").into())
    });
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
    table.stable("current_setting(text, bool = false) text", |call, args| {
        match call.host.session().show_setting(args[0].text()) {
            Err(_) if args[1].bool() => Ok(Value::Null),
            shown => shown.map(Value::from),
        }
    });
    table
        .stable("set_config(text, text, bool) text", |call, args| {
            let Some(name) = args[0].non_null().map(Value::text) else {
                bail!(NULL_VALUE_NOT_ALLOWED, "SET requires parameter name")
            };
            call.host.session().set_setting(
                name,
                args[1].non_null().map(Value::text),
                args[2].is_true(),
            )?;
            call.host.session().show_setting(name).map(Value::from)
        })
        .called_on_null()
        .volatile();
    table.stable("pg_sleep(float8) void", |call, args| sleep(call, args[0].float())).volatile();
    table
        .stable("pg_sleep_for(interval) void", |call, args| {
            sleep(call, args[0].interval().span() as f64 / 1e6)
        })
        .volatile();
    for (name, terminate) in [("pg_cancel_backend", false), ("pg_terminate_backend", true)] {
        table
            .stable(format!("{name}(pid int4) bool"), move |call, args| {
                let is_sent = call.host.admin().signal(args[0].int() as i32, terminate)?;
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
        .stable("pg_notify(text, text) void", |call, args| {
            let [channel, payload] =
                [0, 1].map(|index| args[index].non_null().map_or("", Value::text));
            call.host.session().notify(channel, payload).map(|()| Value::VOID)
        })
        .called_on_null()
        .volatile();
    table.set("pg_listening_channels() text", |call, _| {
        rows(call.host.session().channels().into_iter().map(Value::from))
    });
    table.stable("pg_trigger_depth() int4", |call, _| {
        Ok(call.host.routines().trigger_depth().into())
    });
    // What WHERE CURRENT OF is made of.
    for (index, ty) in ["oid", "tid"].into_iter().enumerate() {
        table.stable(format!("hyrax_cursor_{ty}(refcursor, oid) {ty}"), move |call, args| {
            Ok(call.host.session().cursor_row(args[0].text(), args[1].oid())?[index].clone())
        });
    }
    register_sequences(table);
    register_server(table);
    register_dumps(table);

    table.declare("current_user session_user getpgusername", FunctionProperties::NAMES_USER);
    table.declare(
        "version current_schema current_schemas current_setting",
        FunctionProperties::SERVER_SPECIFIC,
    );
    table.declare("txid_current txid_current_if_assigned", FunctionProperties::SERVER_SPECIFIC);
}

/// What `hyrax dump` and `hyrax restore` call. `docs/backup.md` describes them.
fn register_dumps(table: &mut Table) {
    fn one(call: &mut Call<'_>, request: DumpRequest<'_>) -> Result<Value> {
        Ok(call.host.admin().dump(request)?.pop().into())
    }
    table
        .set("hyrax_script() text", |call, _| rows(call.host.admin().dump(DumpRequest::Script)?))
        .volatile();
    table.stable("hyrax_snapshot_lsn() int8", |call, _| one(call, DumpRequest::Snapshot));
    table.function("hyrax_row_id(tid) int8", |args| Ok(args[0].clone()));
    table.stable("hyrax_row_lsn(oid, tid) int8", |call, args| {
        one(call, DumpRequest::RowVersion { table: args[0].oid(), row: args[1].int() as u64 })
    });
    table
        .stable("hyrax_record_dump(text) void", |call, args| {
            one(call, DumpRequest::Record(args[0].text()))
        })
        .volatile();
}

fn schema_names(call: &Call<'_>, with_implicit: bool) -> Vec<Value> {
    let path = call.host.search_path();
    let schemas: Vec<_> =
        if with_implicit { path.searched().collect() } else { path.listed().collect() };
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
    table.stable("pg_get_serial_sequence(text, text) text", |call, args| {
        let catalog = call.host.search_path().catalog;
        let table = catalog.relation(call.host.object_oid(Type::REGCLASS, args[0].text())?)?;
        let owner = Some((table.oid, table.column_named(args[1].text())?));
        let owned = catalog
            .dependents(table.oid)
            .find(|relation| relation.sequence().is_some_and(|sequence| sequence.owner == owner));
        Ok(owned
            .map(|owned| {
                format!(
                    "{}.{}",
                    quote_identifier(catalog.schema_name(owned.schema)),
                    quote_identifier(&owned.name)
                )
            })
            .into())
    });

    table.declare("currval lastval", FunctionProperties::SERVER_SPECIFIC);
}

fn register_server(table: &mut Table) {
    table
        .stable(
            "pg_current_wal_lsn pg_current_wal_insert_lsn pg_current_wal_flush_lsn() pg_lsn",
            |call, _| Ok(lsn(call.host.txn().engine.store.published().0)),
        )
        .volatile();
    table
        .function("pg_last_wal_receive_lsn pg_last_wal_replay_lsn() pg_lsn", |_| Ok(Value::Null))
        .volatile();
    table.function("pg_last_xact_replay_timestamp() timestamptz", |_| Ok(Value::Null)).volatile();
    table
        .function("pg_is_wal_replay_paused() bool", |_| {
            bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "recovery is not in progress")
        })
        .volatile();
    table.stable("pg_conf_load_time() timestamptz", |call, _| {
        Ok(call.host.admin().server_start().into())
    });
    table
        .stable("hyrax_stop_following(force bool = false) void", |call, args| {
            call.host.admin().stop_following(args[0].bool()).map(|()| Value::VOID)
        })
        .volatile();
    table.function("pg_jit_available() bool", |_| Ok(false.into()));
    // Counts are always current, so there is nothing to flush or to forget.
    table
        .function("pg_stat_clear_snapshot pg_stat_force_next_flush() void", |_| Ok(Value::VOID))
        .volatile();
    table.stable("inet_client_addr() inet", |call, _| {
        call.host
            .session()
            .client()
            .map(|client| Type::INET.parse(&client.ip().to_string(), call.host))
            .transpose()
            .map(Value::from)
    });
    table.stable("inet_client_port() int4", |call, _| {
        Ok(call.host.session().client().map(|client| u32::from(client.port())).into())
    });
    table.stable("inet_server_addr() inet", |call, _| {
        call.host
            .session()
            .client()
            .map(|_| Type::INET.parse(call.host.settings().get("listen_addresses")?, call.host))
            .transpose()
            .map(Value::from)
    });
    table.stable("inet_server_port() int4", |call, _| {
        Ok(call.host.session().client().map(|_| call.host.settings().number("port")).into())
    });
    table.stable("pg_my_temp_schema() oid", |call, _| {
        Ok(call.host.search_path().find_schema("pg_temp").unwrap_or_default().into())
    });
    table.stable("pg_is_other_temp_schema(oid) bool", |call, args| {
        let path = call.host.search_path();
        Ok(path
            .catalog
            .schema(args[0].oid())
            .is_some_and(|schema| schema.is_temporary() && schema.name != path.temporary)
            .into())
    });
    table.function("getdatabaseencoding() name", |_| Ok(Encoding::UTF8.name.into()));
    table
        .stable("pg_client_encoding() name", |call, _| Ok(call.host.styles().encoding.name.into()));
    table.function("pg_encoding_to_char(int4) name", |args| {
        Ok(usize::try_from(args[0].int())
            .ok()
            .and_then(|number| NUMBERED.get(number).copied())
            .unwrap_or("")
            .into())
    });
    table.function("pg_char_to_encoding(name) int4", |args| {
        let name = Encoding::named(args[0].text()).map_or(args[0].text(), |encoding| encoding.name);
        Ok(NUMBERED
            .iter()
            .position(|own| own.eq_ignore_ascii_case(name))
            .map_or(-1, |number| number as i64)
            .into())
    });

    table.declare(
        "inet_client_addr inet_client_port inet_server_addr inet_server_port",
        FunctionProperties::SERVER_SPECIFIC,
    );
}

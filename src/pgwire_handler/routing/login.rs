//! A client's own connection to the primary. If the primary asks for a password, the client answers, and the primary decides.

use std::sync::Arc;

use super::{Block, Router};
use crate::auth::Gate;
use crate::client::{Client, Row, report};
use crate::error::{Result, SqlState};
use crate::exec::Context;
use crate::follow::Follower;
use crate::functions::Host;
use crate::pgwire_handler::Connection;
use crate::pgwire_handler::startup::Visitor;
use crate::session::{Collector, Session};
use crate::sql::quote_identifier;

/// The settings on which the answer to a query depends.
const SHARED_SETTINGS: [&str; 14] = [
    "client_encoding",
    "search_path",
    "TimeZone",
    "DateStyle",
    "IntervalStyle",
    "extra_float_digits",
    "bytea_output",
    "standard_conforming_strings",
    "array_nulls",
    "transform_null_equals",
    "statement_timeout",
    "default_transaction_isolation",
    "default_transaction_read_only",
    "application_name",
];

/// Who the session is there, whether it has temporary objects, and its settings.
fn session_query() -> String {
    let settings: String =
        SHARED_SETTINGS.iter().map(|name| format!(", pg_catalog.current_setting('{name}')")).collect();
    format!("SELECT current_user, pg_catalog.pg_my_temp_schema(){settings}")
}

/// True if the primary asked the client to prove who it is.
async fn pass_authentication(visitor: &mut Visitor, client: &mut Client) -> Result<bool> {
    let mut was_asked = false;
    loop {
        let (kind, body) = client.receive().await?;
        match (kind, &body[..]) {
            (b'R', [0, 0, 0, 0]) => break,
            (b'R', [0, 0, 0, 12, ..]) => visitor.output.frame(kind, &body),
            (b'R', request) => {
                // No channel is the same on both sides, so none can be bound.
                visitor.output.frame(
                    kind,
                    if request.starts_with(&[0, 0, 0, 10]) { b"\0\0\0\x0ASCRAM-SHA-256\0\0" } else { request },
                );
                client.send(b'p', &[&visitor.exchange(Some(b'p')).await?]);
                was_asked = true;
            }
            _ => return Err(report(&body)),
        }
    }
    while client.next().await?.is_some() {}
    Ok(was_asked)
}

/// A role of the primary has a namesake here, which has no privileges.
async fn add_role(gate: &Gate, name: &str) -> Result<()> {
    if gate.instance.shared_catalog()?.role_named(name).is_ok() {
        return Ok(());
    }
    let mut session = Session::new(Context::of_superuser(gate.instance.clone(), "template1")?);
    let outcome = session
        .run(&format!("CREATE ROLE {} LOGIN", quote_identifier(name)).into(), &[], true, &mut Collector::new(0))
        .await;
    session
        .conclude(outcome)
        .await
        .or_else(|error| if error.code == SqlState::DUPLICATE_OBJECT { Ok(()) } else { Err(error) })
}

/// Authenticates a client of the followed database. There is a router unless routing is off.
pub async fn admit(
    visitor: &mut Visitor,
    gate: &Gate,
    follower: &Arc<Follower>,
    given: &[(String, String)],
) -> Result<(Session, Option<Router>)> {
    let address = follower.address().for_user(&visitor.user);
    let is_own = |name: &str| {
        name.starts_with("follow_")
            || matches!(name, "ddl_transaction_mode" | "session_memory_limit" | "statement_time_limit")
    };
    let settings = given.iter().filter(|(name, _)| !is_own(name)).cloned().collect();
    let mut router = Router {
        follower: follower.clone(),
        address,
        settings,
        upstream: None,
        is_irreplaceable: false,
        is_pinned: false,
        may_have_changed: false,
        block: Block::None,
        statements: Default::default(),
    };
    let connect = async {
        let mut client = Client::start(&router.address, &router.startup_settings(None)).await?;
        let was_asked = pass_authentication(visitor, &mut client).await?;
        client.query(&session_query()).await.map(|rows| (client, was_asked, rows))
    };
    let upstream = match connect.await {
        // The primary is away, or full. Only this server's own rules are left.
        Err(error)
            if matches!(&error.code.as_str()[..2], "08" | "53" | "57")
                && error.code != SqlState::PROTOCOL_VIOLATION =>
        {
            None
        }
        other => Some(other?),
    };
    if !upstream.as_ref().is_some_and(|(_, was_asked, _)| *was_asked) {
        visitor.authenticate(gate).await?;
    }
    if upstream.is_some() {
        add_role(gate, &visitor.user).await?;
    }
    visitor.output.message(pgwire::messages::startup::Authentication::Ok);
    let mut session = gate.open_session(&visitor.user, &router.address.database, given, &visitor.peer)?;
    if let Some((client, was_asked, rows)) = upstream {
        router.take_settings(&mut session, &rows);
        // One that can be made again is not kept, so that readers take none of the primary's connections.
        (router.upstream, router.is_irreplaceable) = (Some(client).filter(|_| was_asked), was_asked);
    }
    Ok((session, Some(router).filter(|_| gate.instance.settings.text("follow_routing") == "on")))
}

impl Router {
    /// Those that the client gave, and those that its session has by now.
    pub(super) fn startup_settings<'a>(&'a self, connection: Option<&'a Connection>) -> Vec<(&'a str, &'a str)> {
        let current = connection.into_iter().flat_map(|own| {
            let settings = &own.session.cx.settings;
            SHARED_SETTINGS
                .into_iter()
                .filter(|name| settings.find(name) != settings.defaults().find(name))
                .map(|name| (name, settings.text(name)))
        });
        self.settings.iter().map(|(name, value)| (name.as_str(), value.as_str())).chain(current).collect()
    }

    fn take_settings(&mut self, session: &mut Session, rows: &[Row]) {
        let values: Vec<&str> = rows.iter().flatten().flatten().map(String::as_str).collect();
        self.is_pinned = !values.starts_with(&[&self.address.user, "0"]);
        for (name, value) in SHARED_SETTINGS.into_iter().zip(values.into_iter().skip(2)) {
            self.is_pinned |=
                session.cx.settings.text(name) != value && session.cx.set_setting(name, Some(value), false).is_err();
        }
        session.cx.keep_settings();
    }

    pub(super) async fn adopt_settings(&mut self, connection: &mut Connection) -> Result<()> {
        let rows = self.ask(connection, &session_query()).await?;
        self.take_settings(&mut connection.session, &rows);
        Ok(())
    }
}

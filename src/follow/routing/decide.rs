//! Whether a request is answered here. A doubt counts against the copy.

use std::sync::Arc;

use super::message::{Message, Parsed, first_text, read_parse, used_statement};
use super::route::{self, Read, Route};
use super::session_state::SessionState;
use super::{Block, Router};
use crate::error::{Result, SqlState};
use crate::follow::primary::{POSITION, Position};
use crate::follow::reading::{is_exact, max_wait};
use crate::pgwire_handler::Connection;
use crate::session::{BlockState, Session};
use crate::txn::Isolation;

const REMOTE: Route = Route::Primary { shapes_session: false };

/// How many snapshots a shadow transaction tries before it gives up.
const MAX_SNAPSHOTS: u32 = 4;

/// A request that does nothing but read.
struct ReadOnlyRequest {
    reads: Vec<Arc<Read>>,
    isolation: Isolation,
    /// Whether it is in a transaction block, or begins one.
    is_block: bool,
}

impl ReadOnlyRequest {
    /// `None` if some statement is the primary's.
    fn of(session: &Session, routes: &[Route]) -> Option<Self> {
        let current = session.characteristics();
        let is_in_block = session.state() == BlockState::InTransaction;
        let mut request =
            Self { reads: Vec::new(), isolation: current.isolation, is_block: is_in_block };
        for (place, route) in routes.iter().enumerate() {
            match route {
                Route::Own => {}
                Route::Read(read) => request.reads.push(read.clone()),
                Route::Begin(modes)
                    if place == 0
                        && !is_in_block
                        && modes.read_only.unwrap_or(current.is_read_only) =>
                {
                    request.isolation = modes.isolation.map_or(current.isolation, Isolation::named);
                    request.is_block = true;
                }
                Route::End if place + 1 == routes.len() => {}
                _ => return None,
            }
        }
        Some(request)
    }
}

impl Router {
    /// The routes of all statements that the request names. `may_read` is as for
    /// [`route::of_text`].
    pub(super) fn routes(
        &mut self,
        connection: &mut Connection,
        request: &[Message],
        may_read: bool,
    ) -> Result<Vec<Route>> {
        let mut routes = Vec::new();
        let mut new_statements = Vec::new();
        let mut new_portals = Vec::new();
        for message @ (kind, body) in request {
            match (kind, &body[..]) {
                (b'Q', text) => {
                    let text = first_text(connection, text)?.into();
                    routes.extend(route::of_text(&mut connection.session, &text, None, may_read));
                }
                (b'P', _) => {
                    let (name, Parsed { text, types, .. }) = read_parse(connection, body)?;
                    let session = &mut connection.session;
                    routes.extend(route::of_text(session, &text, Some(&types), may_read));
                    new_statements.push(name);
                }
                (b'C', [b'S', name @ ..]) => {
                    let closed = self.statements.get(&first_text(connection, name)?);
                    if closed.is_some_and(|parsed| parsed.is_on_primary) {
                        routes.push(REMOTE);
                    }
                }
                (b'E', name) | (b'D' | b'C', [b'P', name @ ..]) => {
                    // A portal from an earlier request is on the server that opened it.
                    let name = first_text(connection, name)?;
                    if !new_portals.contains(&name) {
                        let is_here = connection.session.has_portal(&name);
                        routes.push(if is_here { Route::Own } else { REMOTE });
                    }
                }
                (b'B', name) => new_portals.push(first_text(connection, name)?),
                (b'F', _) => routes.push(REMOTE),
                _ => {}
            }
            if let Some(name) = used_statement(connection, message)?
                && !new_statements.contains(&name)
            {
                routes.extend(self.route_of_prepared(&mut connection.session, &name, may_read));
            }
        }
        Ok(routes)
    }

    /// The route of a statement from an earlier request. `None` if it is empty.
    fn route_of_prepared(
        &mut self,
        session: &mut Session,
        name: &str,
        may_read: bool,
    ) -> Option<Route> {
        // SQL's PREPARE has made it there, if it exists at all.
        let Some(parsed) = self.statements.get_mut(name) else { return Some(REMOTE) };
        if !matches!(&parsed.route, Some(Route::Read(read)) if session.is_plan_current(&read.plan))
        {
            parsed.route =
                route::of_text(session, &parsed.text, Some(&parsed.types), may_read).pop();
        }
        parsed.route.clone()
    }

    /// Decides on a whole request. If it is to read the copy, the session then has its boundary.
    pub(super) async fn is_answered_here(
        &mut self,
        connection: &mut Connection,
        request: &[Message],
    ) -> Result<bool> {
        let state = connection.session.state();
        if state == BlockState::Failed {
            return Ok(true);
        }
        let may_read = !self.is_pinned && !matches!(self.block, Block::Primary(_));
        let routes = self.routes(connection, request, may_read)?;
        if let [Route::Deallocate(Some(name))] = &routes[..]
            && self.statements.get(name).is_some_and(|parsed| !parsed.is_on_primary)
        {
            self.statements.remove(name);
            return Ok(true);
        }
        if routes.iter().all(|route| matches!(route, Route::Own)) {
            return Ok(true);
        }

        // A snapshot that only this server has cannot go on there.
        let is_bound_here = connection.session.has_boundary()
            && self.block == Block::None
            && state == BlockState::InTransaction;
        Ok(may_read && self.prepare_to_read(connection, &routes).await || is_bound_here)
    }

    /// Whether the copy can answer all the statements. If so, the session has been given its
    /// boundary.
    async fn prepare_to_read(&mut self, connection: &mut Connection, routes: &[Route]) -> bool {
        let session = &mut connection.session;
        let Some(ReadOnlyRequest { reads, isolation, is_block }) =
            ReadOnlyRequest::of(session, routes)
        else {
            return false;
        };
        if isolation == Isolation::Serializable {
            return false;
        }
        let keeps_snapshot = is_block && isolation == Isolation::RepeatableRead;
        let needs_boundary =
            |read: &Arc<Read>| keeps_snapshot || session.stored_tables(&read.plan).next().is_some();
        if !reads.iter().any(needs_boundary) {
            return self.can_answer_without_tables(session, &reads).await;
        }

        // With a table that is not in step there is nothing to wait for. Nor is there while the
        // role's settings are unknown.
        let is_exact = is_exact(session.settings());
        let mirrors = self.follower.mirrors();
        let is_in_step = |read: &Arc<Read>| {
            session.stored_tables(&read.plan).all(|table| mirrors.tables.contains_key(&table))
        };
        if is_exact && self.state.is_none()
            || !self.mean_the_same(session, &reads)
            || !reads.iter().all(is_in_step)
        {
            return false;
        }
        let needs_shadow = is_exact && keeps_snapshot && !session.has_boundary();
        if needs_shadow && !self.begin_shadow(connection).await {
            return false;
        }

        // The wait may bring news of the primary's schema, so the checks are made again.
        let session = &mut connection.session;
        session.await_boundary(isolation).await.is_ok()
            && reads.iter().all(|read| session.may_read_copy(&read.plan))
            && self.mean_the_same(session, &reads)
    }

    /// Queries that read no table need no boundary. An exact one still has to mean here what it
    /// means to the primary now.
    async fn can_answer_without_tables(
        &mut self,
        session: &mut Session,
        reads: &[Arc<Read>],
    ) -> bool {
        if is_exact(session.settings()) && !reads.iter().all(|read| read.traits.is_trivial()) {
            let limit = max_wait(session.settings());
            let is_known = match self.follower.renew_mirrors(limit).await {
                Ok(()) => self.state.is_some(),
                // The schema of a primary that is down stays as it was.
                Err(error) => error.code == SqlState::SQLCLIENT_UNABLE_TO_ESTABLISH_SQLCONNECTION,
            };
            if !is_known {
                return false;
            }
        }
        self.mean_the_same(session, reads)
    }

    /// Whether the queries mean to the primary what they mean here, as far as is known.
    fn mean_the_same(&self, session: &Session, reads: &[Arc<Read>]) -> bool {
        let mirrors = self.follower.mirrors();
        let has_locale_formats =
            || self.state.as_ref().is_some_and(SessionState::has_locale_formats);
        !reads.iter().map(|read| &read.traits).any(|traits| {
            mirrors.may_differ(traits)
                || traits.uses_locale_formats && has_locale_formats()
                || session.primary_role().is_some() && traits.names_user()
        })
    }

    /// Begins a shadow transaction, and makes the equal of its snapshot the session's boundary.
    /// False if the snapshots that the primary gives have no equal here.
    async fn begin_shadow(&mut self, connection: &mut Connection) -> bool {
        for _ in 0..MAX_SNAPSHOTS {
            let rollback = if self.block == Block::Shadow { "ROLLBACK; " } else { "" };
            let query = format!(
                "{rollback}BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SELECT {POSITION}"
            );
            let Ok(rows) = self.ask(connection, &query).await else { break };
            self.block = Block::Shadow;
            let Some([Some(snapshot), Some(flushed), Some(inserted)]) =
                rows.first().map(Vec::as_slice)
            else {
                break;
            };
            let Ok(position) = Position::parse(snapshot, flushed, inserted) else { break };

            let session = &mut connection.session;
            let limit = max_wait(session.settings()) / MAX_SNAPSHOTS;
            session.set_boundary(self.follower.snapshot_at(&position, limit).await);
            if session.has_boundary() {
                return true;
            }
        }
        false
    }

    pub(super) async fn end_shadow(&mut self, connection: &mut Connection) {
        self.block = Block::None;
        if self.upstream.is_some() {
            // A broken connection is noticed while the next request is awaited.
            _ = self.ask(connection, "ROLLBACK").await;
        }
    }
}

//! Whether a request is answered here.

use std::sync::Arc;

use super::route::{self, Read, Route};
use super::session_state::SessionState;
use super::{Block, Message, Router};
use crate::error::{Error, Result, SqlState};
use crate::follow::primary::{POSITION, Position};
use crate::follow::reading::{is_exact, max_wait};
use crate::pgwire_handler::Connection;
use crate::session::{BlockState, Session};
use crate::txn::Isolation;

const REMOTE: Route = Route::Primary { shapes_session: false };

impl Router {
    /// Those of all statements that the request names.
    pub(super) fn routes(
        &mut self,
        connection: &mut Connection,
        request: &[Message],
        may_read: bool,
    ) -> Result<Vec<Route>> {
        let (mut routes, mut new_names, mut portals) = (Vec::new(), Vec::new(), Vec::new());
        for message @ (kind, body) in request {
            match (kind, &body[..]) {
                (b'Q', text) => {
                    let text = Self::name_in(connection, text, 0)?.into();
                    routes.extend(route::of_text(&mut connection.session, &text, None, may_read));
                }
                (b'P', _) => {
                    let (name, parsed) = Self::parse(connection, body)?;
                    routes.extend(route::of_text(
                        &mut connection.session,
                        &parsed.text,
                        Some(&parsed.types),
                        may_read,
                    ));
                    new_names.push(name);
                }
                (b'C', [b'S', name @ ..]) => routes.extend(
                    self.statements
                        .get(&Self::name_in(connection, name, 0)?)
                        .filter(|parsed| parsed.is_on_primary)
                        .map(|_| REMOTE),
                ),
                (b'E', name) | (b'D' | b'C', [b'P', name @ ..]) => {
                    let name = Self::name_in(connection, name, 0)?;
                    routes.extend((!portals.contains(&name)).then(|| {
                        if connection.session.has_portal(&name) { Route::Own } else { REMOTE }
                    }));
                }
                (b'B', name) => portals.push(Self::name_in(connection, name, 0)?),
                (b'F', _) => routes.push(REMOTE),
                _ => {}
            }
            let Some(name) =
                Self::statement_of(connection, message)?.filter(|name| !new_names.contains(name))
            else {
                continue;
            };
            let Some(parsed) = self.statements.get_mut(&name) else {
                routes.push(REMOTE);
                continue;
            };
            let kept = parsed.route.take().filter(
                |route| matches!(route, Route::Read(read) if connection.session.is_plan_current(&read.plan)),
            );
            parsed.route = kept.or_else(|| {
                route::of_text(&mut connection.session, &parsed.text, Some(&parsed.types), may_read)
                    .pop()
            });
            routes.extend(parsed.route.clone());
        }
        Ok(routes)
    }

    pub(super) async fn is_answered_here(
        &mut self,
        connection: &mut Connection,
        request: &[Message],
    ) -> Result<bool> {
        let (state, is_away) =
            (connection.session.state(), self.is_pinned || matches!(self.block, Block::Primary(_)));
        if state == BlockState::Failed {
            return Ok(true);
        }
        let routes = self.routes(connection, request, !is_away)?;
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
        Ok(!is_away && self.takes_reading(connection, &routes).await || is_bound_here)
    }

    /// If all can be answered here, gives the session its boundary.
    async fn takes_reading(&mut self, connection: &mut Connection, routes: &[Route]) -> bool {
        let is_in_block = connection.session.state() == BlockState::InTransaction;
        let (mut own, mut reads, mut is_kept) =
            (connection.session.characteristics(), Vec::new(), is_in_block);
        for (place, route) in routes.iter().enumerate() {
            match route {
                Route::Own => {}
                Route::Read(plan) => reads.push(Arc::clone(plan)),
                Route::Begin(modes)
                    if place == 0
                        && !is_in_block
                        && modes.read_only.unwrap_or(own.is_read_only) =>
                {
                    (own.isolation, is_kept) =
                        (modes.isolation.map_or(own.isolation, Isolation::named), true)
                }
                Route::End if place + 1 == routes.len() => {}
                _ => return false,
            }
        }
        let session = &mut connection.session;
        let is_exact = is_exact(session.settings());
        let is_repeatable = own.isolation == Isolation::RepeatableRead && is_kept;
        if own.isolation == Isolation::Serializable {
            return false;
        }
        if reads
            .iter()
            .all(|read| !is_repeatable && session.stored_tables(&read.plan).next().is_none())
        {
            let needs_news = is_exact && !reads.iter().all(|read| read.traits.is_trivial());
            // The schema of a primary that is down stays as it was.
            let is_down =
                |error: Error| error.code == SqlState::SQLCLIENT_UNABLE_TO_ESTABLISH_SQLCONNECTION;
            let is_known = !needs_news
                || self
                    .follower
                    .renew_mirrors(max_wait(session.settings()))
                    .await
                    .map_or_else(is_down, |()| self.state.is_some());
            return is_known && self.mean_the_same(session, &reads);
        }
        // With no table in step there is nothing to wait for. Nor is there while the role's
        // settings are unknown.
        let mirrors = self.follower.mirrors();
        let is_hopeless = is_exact && self.state.is_none()
            || !self.mean_the_same(session, &reads)
            || reads.iter().any(|read| {
                session.stored_tables(&read.plan).any(|table| !mirrors.tables.contains_key(&table))
            });
        if is_hopeless
            || is_exact
                && is_repeatable
                && !session.has_boundary()
                && !self.begin_shadow(connection).await
        {
            return false;
        }
        let session = &mut connection.session;
        // The reading may have brought news of the primary's schema.
        session.await_boundary(own.isolation).await.is_ok()
            && reads.iter().all(|read| session.may_read_copy(&read.plan))
            && self.mean_the_same(session, &reads)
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

    /// False if the snapshot that the primary gives has no equal here.
    async fn begin_shadow(&mut self, connection: &mut Connection) -> bool {
        const MAX_SNAPSHOTS: usize = 4;
        for _ in 0..MAX_SNAPSHOTS {
            let query = format!(
                "{}BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SELECT {POSITION}",
                if self.block == Block::Shadow { "ROLLBACK; " } else { "" }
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
            let limit = max_wait(session.settings()) / MAX_SNAPSHOTS as u32;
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

//! Whether a request is answered here.

use std::sync::Arc;

use super::session_state::SessionState;
use super::{Block, Message, Router};
use crate::error::{Error, Result, SqlState};
use crate::executor::{Compiled, Context};
use crate::follow::{POSITION, Position};
use crate::instance::replica::Replica;
use crate::pgwire_handler::Connection;
use crate::session::{BlockState, Route};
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
                    routes.extend(connection.session.routes(&text, None, may_read));
                }
                (b'P', _) => {
                    let (name, parsed) = Self::parse(connection, body)?;
                    routes.extend(connection.session.routes(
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
                |route| matches!(route, Route::Read(plan) if plan.is_of(&connection.session.cx)),
            );
            parsed.route = kept.or_else(|| {
                connection.session.routes(&parsed.text, Some(&parsed.types), may_read).pop()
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
        let is_bound_here = connection.session.cx.txn.boundary.is_some()
            && self.block == Block::None
            && state == BlockState::InTransaction;
        Ok(!is_away && self.takes_reading(connection, &routes).await || is_bound_here)
    }

    /// If all can be answered here, gives the session its boundary.
    async fn takes_reading(&mut self, connection: &mut Connection, routes: &[Route]) -> bool {
        let (cx, is_in_block) =
            (&connection.session.cx, connection.session.state() == BlockState::InTransaction);
        let (mut own, mut reads, mut is_kept) = (
            if is_in_block { cx.txn.characteristics } else { cx.default_characteristics() },
            Vec::new(),
            is_in_block,
        );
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
        let (is_exact, cx) =
            (cx.settings.text("follow_freshness") == "exact", &mut connection.session.cx);
        let is_repeatable = own.isolation == Isolation::RepeatableRead && is_kept;
        if own.isolation == Isolation::Serializable {
            return false;
        }
        if reads.iter().all(|plan| !is_repeatable && cx.stored_tables(plan).next().is_none()) {
            let needs_news = is_exact && !reads.iter().all(|plan| plan.traits.is_trivial());
            // The schema of a primary that is down stays as it was.
            let is_down =
                |error: Error| error.code == SqlState::SQLCLIENT_UNABLE_TO_ESTABLISH_SQLCONNECTION;
            let is_known = !needs_news
                || self
                    .follower
                    .renew_mirrors(cx.follow_limit())
                    .await
                    .map_or_else(is_down, |()| self.state.is_some());
            return is_known && self.mean_the_same(cx, &reads);
        }
        // With no table in step there is nothing to wait for. Nor is there while the role's
        // settings are unknown.
        let mirrors = self.follower.mirrors();
        let is_hopeless = is_exact && self.state.is_none()
            || !self.mean_the_same(cx, &reads)
            || reads.iter().any(|plan| {
                cx.stored_tables(plan).any(|table| !mirrors.tables.contains_key(&table))
            });
        if is_hopeless
            || is_exact
                && is_repeatable
                && cx.txn.boundary.is_none()
                && !self.begin_shadow(connection).await
        {
            return false;
        }
        let cx = &mut connection.session.cx;
        cx.txn.characteristics.isolation = own.isolation;
        // The reading may have brought news of the primary's schema.
        cx.await_reading().await.is_ok()
            && reads.iter().all(|plan| cx.check_mirrored(plan).is_ok())
            && self.mean_the_same(cx, &reads)
    }

    /// Whether the queries mean to the primary what they mean here, as far as is known.
    fn mean_the_same(&self, cx: &Context, reads: &[Arc<Compiled>]) -> bool {
        let mirrors = self.follower.mirrors();
        let has_locale_formats =
            || self.state.as_ref().is_some_and(SessionState::has_locale_formats);
        !reads.iter().map(|plan| &plan.traits).any(|traits| {
            mirrors.may_differ(traits)
                || traits.uses_locale_formats && has_locale_formats()
                || cx.session.primary_role.is_some() && traits.names_user()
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
            let (Ok(position), cx) =
                (Position::parse(snapshot, flushed, inserted), &mut connection.session.cx)
            else {
                break;
            };
            cx.txn.boundary = self
                .follower
                .snapshot_at(&position, cx.follow_limit() / MAX_SNAPSHOTS as u32)
                .await;
            if cx.txn.boundary.is_some() {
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

//! In a database that follows a primary: which statements can be answered from the copy.

use std::sync::Arc;
use std::time::Duration;

use super::{BlockState, Prepared, Session};
use crate::error::{Result, bail};
use crate::executor::Compiled;
use crate::sql::ast::{Discard, Dml, Set, Statement, TransactionModes, TransactionStatement};
use crate::types::{Oid, Type};

#[derive(Clone)]
pub enum Route {
    /// It is about Hyrax itself.
    Own,
    /// A query that the copy can answer, if its tables are in step and it means the same to the
    /// primary.
    Read(Arc<Compiled>),
    Begin(TransactionModes),
    End,
    /// With no name, all of them.
    Deallocate(Option<String>),
    Primary {
        /// Whether it is of a kind that leaves something in the session.
        shapes_session: bool,
    },
}

/// A client is told the OIDs of types, and looks them up on the primary.
fn has_other_oid_there(ty: Type) -> bool {
    ty.is_user_defined() || matches!(ty.element().unwrap_or(ty), Type::CITEXT | Type::HSTORE)
}

impl Session {
    /// Fails for what only the primary could run.
    pub(super) fn reads_mirrors(
        &self,
        statement: &Statement,
        plan: Option<&Compiled>,
    ) -> Result<bool> {
        if let Statement::Transaction(TransactionStatement::Prepare(_))
        | Statement::Notify { .. }
        | Statement::Listen(_) = statement
        {
            bail!(
                READ_ONLY_SQL_TRANSACTION,
                "cannot execute {} in a database that follows a primary",
                statement.tag()
            );
        }
        plan.and_then(|plan| plan.writing_command)
            .map(|command| self.cx.txn.require_writable(command))
            .transpose()?;
        Ok(plan.is_some_and(|plan| self.cx.stored_tables(plan).next().is_some())
            || statement.executed().is_some()
            || matches!(statement, Statement::Copy(_) | Statement::Do { .. }))
    }

    /// `declared` is `None` for a simple query. Nothing is run, and a statement that Hyrax does not
    /// understand is the primary's.
    pub fn routes(
        &mut self,
        text: &Arc<str>,
        declared: Option<&[Oid]>,
        may_read: bool,
    ) -> Vec<Route> {
        let Ok(statements) = Prepared::parse_all(text) else {
            return vec![Route::Primary { shapes_session: true }];
        };
        let is_own = |name: &str| name.starts_with("follow_");
        let mut route =
            |prepared: &Prepared| match prepared.statement.as_ref().expect("it was parsed") {
                Statement::Set(Set::Variable { name, .. })
                | Statement::Reset(Some(name))
                | Statement::Show(Some(name))
                    if is_own(name) =>
                {
                    Route::Own
                }
                Statement::Transaction(TransactionStatement::Begin { modes, .. }) => {
                    Route::Begin(*modes)
                }
                Statement::Transaction(
                    TransactionStatement::Commit { chain: false }
                    | TransactionStatement::Rollback { chain: false },
                ) => Route::End,
                Statement::Deallocate(name) => {
                    Route::Deallocate(name.as_ref().map(ToString::to_string))
                }
                Statement::Discard(Discard::All) => Route::Deallocate(None),
                Statement::Dml(Dml::Call(_)) => Route::Primary { shapes_session: true },
                Statement::Dml(query) => {
                    let is_tried =
                        matches!(query, Dml::Query(_)) && (may_read || text.contains("hyrax_"));
                    is_tried.then(|| self.route_query(prepared, declared)).flatten().unwrap_or_else(
                        || Route::Primary {
                            shapes_session: text.to_ascii_lowercase().contains("set_config"),
                        },
                    )
                }
                Statement::Transaction(_)
                | Statement::Show(_)
                | Statement::Copy(_)
                | Statement::Fetch(_) => Route::Primary { shapes_session: false },
                _ => Route::Primary { shapes_session: true },
            };
        statements.iter().map(|prepared| route(prepared)).collect()
    }

    fn route_query(&mut self, parsed: &Prepared, declared: Option<&[Oid]>) -> Option<Route> {
        let types = declared.unwrap_or_default().iter().map(|&oid| {
            if oid.0 == 0 {
                Some(Type::UNKNOWN)
            } else {
                self.cx.catalog.type_with_oid(oid).filter(|_| oid < Oid::FIRST_USER)
            }
        });
        let (types, was_idle) =
            (types.collect::<Option<Vec<_>>>()?, self.state == BlockState::Default);
        self.enter(&parsed.text, BlockState::Started);
        // A table that is locked here is about to be replaced.
        self.cx.txn.lock_timeout = Some(Duration::from_millis(1));
        let plan = parsed.compile(&mut self.cx, parsed.dml()?, &types, declared.is_some());
        if was_idle {
            self.cx.abandon();
            self.state = BlockState::Default;
        }
        let mut plan = plan.ok()?;
        plan.traits.note_text(&parsed.text);
        let results = plan.query.columns.iter().map(|column| column.field.ty.base());
        let has_own_types = results.chain(plan.parameters.iter().copied()).any(has_other_oid_there);
        let is_remote = plan.traits.is_personal || plan.writing_command.is_some() || has_own_types;
        if plan.traits.is_own {
            Some(Route::Own)
        } else {
            (!is_remote).then(|| Route::Read(Arc::new(plan)))
        }
    }

    /// Ends a transaction whose work the primary has taken over.
    pub fn hand_over(&mut self) {
        if self.state != BlockState::Default {
            self.rollback();
        }
    }
}

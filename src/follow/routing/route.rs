//! Where one statement can run, as far as its text and its plan tell.

use std::sync::Arc;

use crate::executor::Compiled;
use crate::follow::traits::Traits;
use crate::session::{Prepared, Session};
use crate::sql::ast::{Discard, Dml, Set, Statement, TransactionModes, TransactionStatement};
use crate::types::{Oid, Type};

#[derive(Clone)]
pub enum Route {
    /// It is about Hyrax itself, and is always answered here.
    Own,
    /// A query that the copy can answer, if its tables are in step and it means the same to the
    /// primary.
    Read(Arc<Read>),
    Begin(TransactionModes),
    /// COMMIT or ROLLBACK.
    End,
    /// With no name, all of them.
    Deallocate(Option<String>),
    /// Only the primary can run it.
    Primary {
        /// Whether it is of a kind that leaves something in the session.
        shapes_session: bool,
    },
}

/// A query's plan, and what its answer relies on.
pub struct Read {
    pub plan: Compiled,
    pub traits: Traits,
}

/// A client is told the OIDs of types, and looks them up on the primary.
fn has_other_oid_there(ty: Type) -> bool {
    ty.is_user_defined() || matches!(ty.element().unwrap_or(ty), Type::CITEXT | Type::HSTORE)
}

/// The routes of the statements in `text`. Nothing is run, and a text that Hyrax does not
/// understand is the primary's. `declared` is `None` for a simple query. Without `may_read`, the
/// caller would not answer from the copy anyway, which saves planning.
pub fn of_text(
    session: &mut Session,
    text: &Arc<str>,
    declared: Option<&[Oid]>,
    may_read: bool,
) -> Vec<Route> {
    let Ok(statements) = Prepared::parse_all(text) else {
        return vec![Route::Primary { shapes_session: true }];
    };
    statements.iter().map(|parsed| of_statement(session, parsed, declared, may_read)).collect()
}

fn of_statement(
    session: &mut Session,
    parsed: &Prepared,
    declared: Option<&[Oid]>,
    may_read: bool,
) -> Route {
    match parsed.statement.as_ref().expect("it was parsed") {
        Statement::Set(Set::Variable { name, .. })
        | Statement::Reset(Some(name))
        | Statement::Show(Some(name))
            if name.starts_with("follow_") =>
        {
            Route::Own
        }
        Statement::Transaction(TransactionStatement::Begin { modes, .. }) => Route::Begin(*modes),
        Statement::Transaction(
            TransactionStatement::Commit { chain: false }
            | TransactionStatement::Rollback { chain: false },
        ) => Route::End,
        Statement::Deallocate(name) => Route::Deallocate(name.as_ref().map(ToString::to_string)),
        Statement::Discard(Discard::All) => Route::Deallocate(None),
        Statement::Dml(Dml::Call(_)) => Route::Primary { shapes_session: true },
        Statement::Dml(dml) => {
            if matches!(dml, Dml::Query(_))
                && (may_read || parsed.text.contains("hyrax_"))
                && let Some(route) = of_query(session, parsed, declared)
            {
                return route;
            }
            let shapes_session = parsed.text.to_ascii_lowercase().contains("set_config");
            Route::Primary { shapes_session }
        }
        Statement::Transaction(_)
        | Statement::Show(_)
        | Statement::Copy(_)
        | Statement::Fetch(_) => Route::Primary { shapes_session: false },
        _ => Route::Primary { shapes_session: true },
    }
}

/// `None` if the query is the primary's.
fn of_query(session: &mut Session, parsed: &Prepared, declared: Option<&[Oid]>) -> Option<Route> {
    let mut plan = session.try_plan(parsed, declared)?;
    let notes = plan.follow_notes.take().and_then(|notes| notes.downcast::<Traits>().ok());
    let mut traits = match notes {
        Some(traits) => Arc::unwrap_or_clone(traits).with_columns_of(&plan.query.plan),
        None => Traits::default(),
    };
    traits.note_text(&parsed.text);
    if traits.is_own {
        return Some(Route::Own);
    }

    let results = plan.query.columns.iter().map(|column| column.field.ty.base());
    let has_local_types = results.chain(plan.parameters.iter().copied()).any(has_other_oid_there);
    if traits.is_personal || plan.writing_command.is_some() || has_local_types {
        return None;
    }
    Some(Route::Read(Arc::new(Read { plan, traits })))
}

//! The views that can be written through, and the defaults of the columns that a write leaves out.

use super::{Catalog, Column, Domain, Expr, Generation, Op, Relation, TriggerEvent, TriggerTiming};
use crate::types::Oid;

impl Catalog {
    /// The kinds of change that a relation takes: as a table, as a view that passes them down to
    /// one, or with `counts_triggers` through INSTEAD OF triggers.
    pub fn writable_events(&self, relation: &Relation, counts_triggers: bool) -> Vec<TriggerEvent> {
        // Views can be made to refer to each other in a circle.
        const MAX_LEVELS: usize = 100;
        let takes = |&event: &TriggerEvent| {
            let levels =
                std::iter::successors(Some(relation), |view| self.written_through(view, event));
            levels.take(MAX_LEVELS).any(|level| {
                level.is_table()
                    || counts_triggers && level.has_trigger(TriggerTiming::InsteadOf, event)
            })
        };
        [TriggerEvent::Insert, TriggerEvent::Delete, TriggerEvent::Update]
            .into_iter()
            .filter(takes)
            .collect()
    }

    /// The relation to which a view passes this kind of change, if it is simple enough.
    fn written_through(&self, view: &Relation, event: TriggerEvent) -> Option<&Relation> {
        if !view.is_view() {
            return None;
        }
        let projection = view.query()?.projection()?;
        if event != TriggerEvent::Delete && !projection.has_own_column() {
            return None;
        }
        self.find_relation(projection.relation).map(|below| &**below)
    }

    /// The value of a column that a write leaves out. `None` if that is simply null. A domain has a
    /// default of its own, and may refuse a null.
    pub fn default_of(&self, column: &Column) -> Option<Expr> {
        let of_domain = |domain: &Domain| {
            let value = domain.default.clone().unwrap_or_else(|| Expr::null(domain.over));
            Expr::new(Op::CoerceToDomain, vec![value], column.field.ty)
        };
        match column.generation {
            Generation::Plain => {
                column.default.clone().or_else(|| self.domain(column.field.ty).map(of_domain))
            }
            Generation::Stored => None,
            Generation::Identity { .. } => Some(Expr::new(
                Op::NextIdentity(column.identity_sequence()?),
                Vec::new(),
                column.field.ty,
            )),
        }
    }
}

impl Column {
    /// The sequence of an identity column, which stores a call of `nextval` as its default.
    pub fn identity_sequence(&self) -> Option<Oid> {
        let Generation::Identity { .. } = self.generation else { return None };
        let call = self.default.as_ref()?.as_written();
        Some(call.args.first()?.as_constant()?.oid())
    }
}

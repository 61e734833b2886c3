//! The views that can be written through, and the defaults of the columns that a write leaves out.

use super::{Relation, TriggerEvent, TriggerTiming, *};

impl Catalog {
    /// The kinds of change that a relation takes: by itself, through to the one below it, or if
    /// asked through its triggers.
    pub fn writable_events(&self, relation: &Relation, counts_triggers: bool) -> Vec<TriggerEvent> {
        const MAX_LEVELS: usize = 100;
        let takes = |&event: &TriggerEvent| {
            let below = |view: &&Relation| {
                let projection = view.query().filter(|_| view.is_view())?.projection()?;
                let has_column = event == TriggerEvent::Delete || projection.has_own_column();
                self.find_relation(projection.relation).filter(|_| has_column).map(|below| &**below)
            };
            std::iter::successors(Some(relation), below).take(MAX_LEVELS).any(|own| {
                own.is_table()
                    || counts_triggers && own.has_trigger(TriggerTiming::InsteadOf, event)
            })
        };
        [TriggerEvent::Insert, TriggerEvent::Delete, TriggerEvent::Update]
            .into_iter()
            .filter(takes)
            .collect()
    }

    /// `None` if it is simply null. A domain has a default of its own, and may refuse a null.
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
    /// An identity column stores a call of `nextval` as its default.
    pub fn identity_sequence(&self) -> Option<Oid> {
        let Generation::Identity { .. } = self.generation else { return None };
        let call = self.default.as_ref()?.as_written();
        Some(call.args.first()?.as_constant()?.oid())
    }
}

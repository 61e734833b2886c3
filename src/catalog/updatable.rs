//! The views that can be written through, and the defaults of the columns that a write leaves out.

use super::{Relation, TriggerEvent, TriggerTiming, *};

/// A query that only picks rows and columns of one relation.
pub struct Projection {
    pub scan: Scan,
    /// Its result, and the conditions on its rows, in terms of the scan's columns.
    pub columns: Vec<Expr>,
    pub conditions: Vec<Expr>,
}

impl Projection {
    /// The position in the scanned relation of a result column that is one of its own.
    pub fn position(&self, column: usize) -> Option<usize> {
        let id = self.columns[column].as_column().filter(|_| self.columns[column].args.is_empty())?;
        self.scan
            .columns
            .iter()
            .find(|(position, own)| *own == id && *position < TABLE_OID)
            .map(|(position, _)| *position)
    }
}

impl Query {
    pub fn projection(&self) -> Option<Projection> {
        let (mut plan, mut columns, mut conditions) =
            (&self.plan, self.columns.iter().map(ResultColumn::expr).collect::<Vec<_>>(), Vec::new());
        loop {
            match &plan.node {
                Node::Scan(scan) => return Some(Projection { scan: Scan::clone(scan), columns, conditions }),
                Node::Filter(own) => conditions.extend(own.iter().cloned()),
                Node::Compute(computed) => {
                    let value = |id| computed.iter().find(|(own, _)| *own == id).map(|(_, value)| value.clone());
                    columns.iter_mut().chain(&mut conditions).for_each(|expr| expr.substitute(&value));
                }
                Node::Sort(_) | Node::LockRows { .. } => {}
                _ => return None,
            }
            plan = &plan.inputs[0];
        }
    }

    /// Makes all its ids at least `offset`.
    pub fn shifted(&self, offset: u32) -> Self {
        let mut query = Self::new(self.plan.clone(), self.columns.clone());
        query.plan.shift_ids(offset);
        query.columns.iter_mut().for_each(|column| column.id.0 += offset);
        query
    }
}

impl Catalog {
    /// The kinds of change that a relation takes: by itself, through to the one below it, or if asked through its triggers.
    pub fn writable_events(&self, relation: &Relation, counts_triggers: bool) -> Vec<TriggerEvent> {
        const MOST_LEVELS: usize = 100;
        let takes = |&event: &TriggerEvent| {
            let below = |view: &&Relation| {
                let projection = view.query().filter(|_| view.is_view())?.projection()?;
                let has_column = event == TriggerEvent::Delete
                    || (0..view.columns.len()).any(|column| projection.position(column).is_some());
                self.find_relation(projection.scan.relation).filter(|_| has_column).map(|below| &**below)
            };
            std::iter::successors(Some(relation), below)
                .take(MOST_LEVELS)
                .any(|own| own.is_table() || counts_triggers && own.has_trigger(TriggerTiming::InsteadOf, event))
        };
        [TriggerEvent::Insert, TriggerEvent::Delete, TriggerEvent::Update].into_iter().filter(takes).collect()
    }

    /// `None` if it is simply null. A domain has a default of its own, and may refuse a null.
    pub fn default_of(&self, column: &Column) -> Option<Expr> {
        let of_domain = |domain: &Domain| {
            let value = domain.default.clone().unwrap_or_else(|| Expr::null(domain.over));
            Expr::new(Op::Constrain, vec![value], column.field.ty)
        };
        (column.generation != Generation::Stored)
            .then(|| column.default.clone().or_else(|| self.domain(column.field.ty).map(of_domain)))?
    }
}

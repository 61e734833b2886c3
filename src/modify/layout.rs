//! Converting rows between a partition or child and an ancestor, whose columns may be in another
//! order.

use std::borrow::Cow;

use crate::catalog::Relation;
use crate::types::Value;

/// For each of the ancestor's columns, its position in the member. `None` if the two are one table.
#[derive(Default)]
pub struct Layout(Option<Vec<Option<usize>>>);

impl Layout {
    pub fn new(member: &Relation, ancestor: &Relation) -> Self {
        Self((member.oid != ancestor.oid).then(|| member.positions_of(ancestor)))
    }

    /// Where the member has one of the ancestor's columns.
    pub fn position(&self, in_ancestor: usize) -> usize {
        self.0.as_ref().and_then(|positions| positions[in_ancestor]).unwrap_or(in_ancestor)
    }

    /// The member's row as the ancestor has it.
    pub fn outward<'r>(&self, row: &'r [Value]) -> Cow<'r, [Value]> {
        let Some(positions) = &self.0 else { return row.into() };
        positions
            .iter()
            .map(|position| position.map_or(Value::Null, |position| row[position].clone()))
            .collect()
    }

    /// The ancestor's row as the member, which has `width` columns, has it.
    pub fn inward(&self, row: Vec<Value>, width: usize) -> Vec<Value> {
        let Some(positions) = &self.0 else { return row };
        let mut converted = vec![Value::Null; width];
        for (position, value) in positions.iter().zip(row) {
            if let Some(position) = position {
                converted[*position] = value;
            }
        }
        converted
    }
}

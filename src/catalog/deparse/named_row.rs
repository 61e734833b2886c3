//! The whole row of the alias of a USING clause, for which ROW would not do: it loses the names of
//! the fields.

use super::Deparser;
use crate::catalog::resolved::{
    Body, FromItem, ItemColumn, ItemKind, Output, Query, Select, SubLink, SubLinkKind,
};
use crate::catalog::{ColumnId, Expr, Op};
use crate::types::{Field, Type};

/// The binder's ids count up from 0, so these are free.
fn spare_id(number: usize) -> ColumnId {
    ColumnId(u32::MAX - number as u32)
}

impl Deparser<'_> {
    /// Prints the tree of `(SELECT fields FROM (SELECT values) fields)`, so that the text is the
    /// same once it is read back.
    pub(super) fn named_row(&mut self, fields: &[Field], values: &[Expr]) {
        let (sublink_id, item_id) = (spare_id(0), spare_id(1));
        let mut inner = Query::default();
        let mut columns = Vec::new();
        for (index, (field, value)) in fields.iter().zip(values).enumerate() {
            inner.targets.push(Output { name: field.name.clone(), expr: value.clone() });
            let expr = Expr::column(spare_id(2 + index), field.ty, field.typmod);
            columns.push(ItemColumn { name: field.name.clone(), expr, position: None });
        }
        let kind = ItemKind::Subquery { is_lateral: false, query: Box::new(inner) };
        let item =
            FromItem { id: item_id, kind, alias: Some("fields".into()), alias_count: 0, columns };
        let row = Output {
            name: "fields".into(),
            expr: Expr::new(Op::Column(item_id), Vec::new(), Type::RECORD),
        };
        let select = Select { from: vec![item], ..Select::default() };
        let query = Query { targets: vec![row], ..Body::Select(Box::new(select)).into() };
        self.sublink(
            &SubLink { id: sublink_id, kind: SubLinkKind::Scalar, query, columns: Vec::new() },
            None,
        );
        // The next such row has the same ids.
        self.scope.listings.remove(&item_id);
    }
}

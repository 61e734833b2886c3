//! Whole rows in the expressions of a table's own definition: its checks, indexes, partition keys
//! and triggers.

use super::{ColumnId, Expr, Op, Relation, Spelling};
use crate::types::Type;

/// Which row of a table an expression reads. That decides which id each column has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RowImage {
    Only,
    /// The two that a trigger's WHEN sees.
    Old,
    New,
}

impl RowImage {
    /// The id by which an expression reads the column at this position.
    pub fn id_of(self, position: usize) -> ColumnId {
        ColumnId(match self {
            Self::Only => position,
            Self::Old => 2 * position,
            Self::New => 2 * position + 1,
        } as u32)
    }
}

impl Expr {
    /// Whether it reads the whole row of its table.
    pub fn has_table_row(&self) -> bool {
        self.any(&mut |part| matches!(part.op, Op::TableRow { .. }))
    }
}

impl Relation {
    /// Its whole row, as its own expressions refer to it.
    pub fn whole_row(&self, image: RowImage) -> Expr {
        Expr::new(
            Op::TableRow { table: self.oid, image },
            Vec::new(),
            self.row_type.unwrap_or(Type::RECORD),
        )
    }

    /// Its whole row as a row of `ty`, which is its own type or that of a table whose columns it
    /// has.
    pub fn whole_row_as(&self, image: RowImage, ty: Type) -> Expr {
        let row = self.whole_row(image);
        if row.ty == ty {
            row
        } else {
            Expr::new(Op::ParentRow, vec![row], ty).spelled(Spelling::ExplicitCast)
        }
    }

    /// An expression over its row, with each whole row spelled out as the columns that it has now.
    pub fn expand_rows(&self, expr: &Expr) -> Expr {
        let mut expr = expr.clone();
        expr.rewrite(&mut |part| {
            if let Op::TableRow { image, .. } = part.op {
                let column = |(position, _)| Expr {
                    op: Op::Column(image.id_of(position)),
                    ..self.column_expr(position)
                };
                *part = Expr::new(
                    Op::Row(self.fields()),
                    self.live_columns().map(column).collect(),
                    part.ty,
                );
            }
        });
        expr
    }

    /// Makes the whole rows of an expression that it takes from another table its own. They keep
    /// their types.
    pub fn adopt_rows(&self, expr: &mut Expr) {
        match (&expr.op, expr.args.first().map(|arg| &arg.op)) {
            (&Op::TableRow { image, .. }, _)
            | (Op::ParentRow, Some(&Op::TableRow { image, .. })) => {
                *expr = self.whole_row_as(image, expr.ty);
            }
            _ => {
                for arg in &mut expr.args {
                    self.adopt_rows(arg);
                }
            }
        }
    }
}

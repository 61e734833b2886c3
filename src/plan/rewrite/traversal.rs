//! SEARCH and CYCLE: the columns that record how a recursive query came to each row.

use super::scope::Output;
use super::{Open, Rewriter};
use crate::catalog::resolved::{Cte, Cycle, Search};
use crate::catalog::{ColumnId, Expr, Name, Op};
use crate::error::{Result, bail};
use crate::plan::Node;
use crate::types::{NO_TYPMOD, Type};

/// The two terms of a recursive query, and the columns that its scan of itself gains.
struct Terms<'t> {
    /// Those of the common table's own columns.
    names: Vec<Name>,
    first: &'t mut Vec<Output>,
    next: &'t mut Vec<Output>,
    scanned: Vec<ColumnId>,
}

impl Terms<'_> {
    /// Some of the columns, as each term gives them.
    fn keys(&self, names: &[Name]) -> [Vec<Expr>; 2] {
        let places =
            || names.iter().filter_map(|name| self.names.iter().position(|own| own == name));
        [&self.first, &self.next]
            .map(|term| places().map(|place| term[place].expr.clone()).collect())
    }

    fn add(&mut self, name: &Name, first: Expr, next: Expr, previous: &Expr) {
        self.first.push(Output { name: name.clone(), expr: first, origin: None });
        self.next.push(Output { name: name.clone(), expr: next, origin: None });
        self.scanned.extend(previous.as_column());
    }
}

impl Rewriter<'_> {
    /// The two terms have the same column types.
    pub(super) fn add_traversal(
        &mut self,
        cte: &Cte,
        table: ColumnId,
        first: &mut Vec<Output>,
        (plan, next): &mut Open,
    ) -> Result<()> {
        let names = cte.columns().into_iter().map(|column| column.name).collect();
        let mut terms = Terms { names, first, next, scanned: Vec::new() };
        if let Some(Search { is_breadth_first, columns, sequence }) = &cte.search {
            let [first, next] = terms.keys(columns);
            if *is_breadth_first {
                let previous = Expr::column(self.new_column(), Type::RECORD, NO_TYPMOD);
                let depth = previous.clone().row_field(0, Type::INT8);
                let deeper =
                    self.binder().operator("+", vec![depth, Expr::constant(1, Type::INT8)])?;
                let row = |depth, key: Vec<Expr>| Expr::row([vec![depth], key].concat());
                terms.add(
                    sequence,
                    row(Expr::constant(0, Type::INT8), first),
                    row(deeper, next),
                    &previous,
                );
            } else {
                let previous = Expr::column(self.new_column(), Type::RECORD_ARRAY, NO_TYPMOD);
                self.add_path(&mut terms, sequence, [first, next], &previous)?;
            }
        }
        let mut conditions = Vec::new();
        if let Some(Cycle { columns, mark, closing, otherwise, path }) = &cte.cycle {
            let keys = terms.keys(columns);
            let (closing, otherwise, ty) = (self.expr(closing)?, self.expr(otherwise)?, closing.ty);
            let [was_cycle, trail] =
                [ty, Type::RECORD_ARRAY].map(|ty| Expr::column(self.new_column(), ty, NO_TYPMOD));
            let is_seen =
                self.binder().quantified(Expr::row(keys[1].clone()), "=", false, trail.clone())?;
            let next_mark =
                Expr::new(Op::Case, vec![is_seen, closing.clone(), otherwise.clone()], ty);
            terms.add(mark, otherwise, next_mark, &was_cycle);
            self.add_path(&mut terms, path, keys, &trail)?;
            conditions.push(self.binder().operator("<>", vec![was_cycle, closing])?);
        }
        plan.rewrite_nodes(&mut |plan| match &mut plan.node {
            Node::CteScan { table: scanned, columns, .. } if *scanned == table => {
                columns.extend(&terms.scanned)
            }
            _ => {}
        });
        if !terms.scanned.iter().all(|id| plan.provided().contains(id)) {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "with a SEARCH or CYCLE clause, the recursive reference to WITH query \"{}\" must \
                 be at the top level of its right-hand SELECT",
                cte.name
            );
        }
        *plan = plan.take().filtered(conditions);
        Ok(())
    }

    fn add_path(
        &mut self,
        terms: &mut Terms<'_>,
        name: &Name,
        keys: [Vec<Expr>; 2],
        previous: &Expr,
    ) -> Result<()> {
        let [first, next] = keys.map(|key| {
            Expr::new(Op::Array { is_nested: false }, vec![Expr::row(key)], Type::RECORD_ARRAY)
        });
        let longer = self.binder().builtin("array_cat", vec![previous.clone(), next])?;
        terms.add(name, first, longer, previous);
        Ok(())
    }
}

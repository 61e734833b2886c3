//! SEARCH and CYCLE: the columns that record how a recursive query came to each row.

use super::scope::Output;
use super::{Rewriter, Unprojected};
use crate::catalog::resolved::{Cte, Cycle, Search};
use crate::catalog::{ColumnId, Expr, Name, Op};
use crate::error::{Result, bail};
use crate::plan::Node;
use crate::types::{NO_TYPMOD, Type};

/// The two terms of a recursive query, and the columns that its scan of itself gains.
struct Terms<'t> {
    /// The names of the CTE's own columns.
    names: Vec<Name>,
    first: &'t mut Vec<Output>,
    next: &'t mut Vec<Output>,
    scanned: Vec<ColumnId>,
}

impl Terms<'_> {
    /// Some of the columns, as each term gives them.
    fn keys(&self, names: &[Name]) -> [Vec<Expr>; 2] {
        let places =
            || names.iter().filter_map(|name| self.names.iter().position(|known| known == name));
        [&self.first, &self.next]
            .map(|term| places().map(|place| term[place].expr.clone()).collect())
    }

    /// Adds a column. The recursive term reads its last value as `previous`.
    fn add(&mut self, name: &Name, first: Expr, next: Expr, previous: &Expr) {
        self.first.push(Output { name: name.clone(), expr: first, origin: None });
        self.next.push(Output { name: name.clone(), expr: next, origin: None });
        self.scanned.extend(previous.as_column());
    }
}

impl Rewriter<'_> {
    /// Adds the columns of the two clauses to both terms, which have the same column types, and to
    /// the recursive term's scan of `table`.
    pub(super) fn add_search_and_cycle(
        &mut self,
        cte: &Cte,
        table: ColumnId,
        first: &mut Vec<Output>,
        Unprojected { plan, outputs: next }: &mut Unprojected,
    ) -> Result<()> {
        let names = cte.columns().into_iter().map(|column| column.name).collect();
        let mut terms = Terms { names, first, next, scanned: Vec::new() };
        if let Some(search) = &cte.search {
            self.add_search(&mut terms, search)?;
        }
        let mut conditions = Vec::new();
        if let Some(cycle) = &cte.cycle {
            conditions.push(self.add_cycle(&mut terms, cycle)?);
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

    /// Adds a column that sorts in the order of the search: the depth and the keys, or the path.
    fn add_search(&mut self, terms: &mut Terms<'_>, search: &Search) -> Result<()> {
        let Search { is_breadth_first, columns, sequence } = search;
        let keys = terms.keys(columns);
        if !is_breadth_first {
            let previous = Expr::column(self.new_column(), Type::RECORD_ARRAY, NO_TYPMOD);
            return self.add_path(terms, sequence, keys, &previous);
        }

        let previous = Expr::column(self.new_column(), Type::RECORD, NO_TYPMOD);
        let depth = previous.clone().row_field(0, Type::INT8);
        let deeper = self.binder().operator("+", vec![depth, Expr::constant(1, Type::INT8)])?;
        let row = |depth, key: Vec<Expr>| Expr::row([vec![depth], key].concat());
        let [first, next] = keys;
        let first = row(Expr::constant(0, Type::INT8), first);
        terms.add(sequence, first, row(deeper, next), &previous);
        Ok(())
    }

    /// Adds the mark and the path. Returns the condition that stops at a row which closed a cycle.
    fn add_cycle(&mut self, terms: &mut Terms<'_>, cycle: &Cycle) -> Result<Expr> {
        let Cycle { columns, mark, closing, otherwise, path } = cycle;
        let keys = terms.keys(columns);
        let ty = closing.ty;
        let closing = self.expr(closing)?;
        let otherwise = self.expr(otherwise)?;
        let previous_mark = Expr::column(self.new_column(), ty, NO_TYPMOD);
        let previous_path = Expr::column(self.new_column(), Type::RECORD_ARRAY, NO_TYPMOD);

        let next_key = Expr::row(keys[1].clone());
        let is_seen = self.binder().quantified(next_key, "=", false, previous_path.clone())?;
        let next_mark = Expr::new(Op::Case, vec![is_seen, closing.clone(), otherwise.clone()], ty);
        terms.add(mark, otherwise, next_mark, &previous_mark);
        self.add_path(terms, path, keys, &previous_path)?;
        self.binder().operator("<>", vec![previous_mark, closing])
    }

    /// Adds a column that holds the keys of all rows on the way to this one.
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

//! SEARCH and CYCLE: the columns that record how a recursive query came to each row.

use super::expr::anonymous_row;
use super::query::Open;
use super::scope::SourceColumn;
use super::{Binder, Clause};
use crate::catalog::{ColumnId, Expr, Name, Node, Op};
use crate::error::{Result, bail, error};
use crate::sql::ast;
use crate::types::{NO_MODIFIER, Type};

fn key(names: &[Name], columns: &[SourceColumn], clause: &str) -> Result<Vec<Expr>> {
    let value = |(index, name): (usize, &Name)| {
        if names[..index].contains(name) {
            bail!(DUPLICATE_COLUMN, "{clause} column \"{name}\" specified more than once");
        }
        let column = columns.iter().find(|column| column.name == *name);
        column
            .map(|column| column.expr.clone())
            .ok_or_else(|| error!(SYNTAX_ERROR, "{clause} column \"{name}\" not in WITH query column list"))
    };
    names.iter().enumerate().map(value).collect()
}

/// The two terms of a recursive query, and the columns that its scan of itself gains.
struct Terms<'t> {
    first: &'t mut Vec<SourceColumn>,
    next: &'t mut Vec<SourceColumn>,
    scanned: Vec<ColumnId>,
}

impl Terms<'_> {
    fn add(&mut self, name: &Name, first: Expr, next: Expr, previous: &Expr) -> Result<()> {
        if self.first.iter().any(|column| column.name == *name) {
            bail!(SYNTAX_ERROR, "column name \"{name}\" already used in WITH query column list");
        }
        self.first.push(SourceColumn { name: name.clone(), expr: first, origin: None });
        self.next.push(SourceColumn { name: name.clone(), expr: next, origin: None });
        self.scanned.extend(previous.as_column());
        Ok(())
    }
}

impl Binder<'_> {
    /// The two terms have the same column names and types.
    pub(super) fn add_traversal(
        &mut self,
        cte: &ast::Cte,
        table: ColumnId,
        first: &mut Vec<SourceColumn>,
        (plan, next): &mut Open,
    ) -> Result<()> {
        let (width, mut terms) = (first.len(), Terms { first, next, scanned: Vec::new() });
        let keys = |terms: &Terms<'_>, names, clause| {
            Ok::<_, crate::error::Error>([
                key(names, &terms.first[..width], clause)?,
                key(names, &terms.next[..width], clause)?,
            ])
        };
        if let Some(ast::Search { is_breadth_first, columns, sequence }) = &cte.search {
            let [first, next] = keys(&terms, columns, "search")?;
            if *is_breadth_first {
                let previous = Expr::column(self.new_column(), Type::RECORD, NO_MODIFIER);
                let depth = Expr::new(Op::Field(0), vec![previous.clone()], Type::INT8);
                let deeper = self.operator("+", vec![depth, Expr::constant(1, Type::INT8)])?;
                let row = |depth, key: Vec<Expr>| anonymous_row([vec![depth], key].concat());
                terms.add(sequence, row(Expr::constant(0, Type::INT8), first), row(deeper, next), &previous)?;
            } else {
                let previous = Expr::column(self.new_column(), Type::RECORD_ARRAY, NO_MODIFIER);
                self.add_path(&mut terms, sequence, [first, next], &previous)?;
            }
        }
        let mut conditions = Vec::new();
        if let Some(ast::Cycle { columns, mark, values, path }) = &cte.cycle {
            let keys = keys(&terms, columns, "cycle")?;
            let values = self.within(Clause::plain("CYCLE"), |binder| binder.list(values))?;
            let (values, ty) = self.unify(values, "CYCLE")?;
            let [was_cycle, trail] =
                [ty, Type::RECORD_ARRAY].map(|ty| Expr::column(self.new_column(), ty, NO_MODIFIER));
            let is_seen = self.quantified(anonymous_row(keys[1].clone()), "=", false, trail.clone())?;
            terms.add(
                mark,
                values[1].clone(),
                Expr::new(Op::Case, [&[is_seen], &values[..]].concat(), ty),
                &was_cycle,
            )?;
            self.add_path(&mut terms, path, keys, &trail)?;
            conditions.push(self.operator("<>", vec![was_cycle, values[0].clone()])?);
        }
        plan.rewrite_nodes(&mut |plan| match &mut plan.node {
            Node::CommonScan { table: scanned, columns, .. } if *scanned == table => columns.extend(&terms.scanned),
            _ => {}
        });
        if !terms.scanned.iter().all(|id| plan.provided().contains(id)) {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "with a SEARCH or CYCLE clause, the recursive reference to WITH query \"{}\" must be at the top level of its right-hand SELECT",
                cte.name
            );
        }
        *plan = plan.take().filtered(conditions);
        Ok(())
    }

    fn add_path(&mut self, terms: &mut Terms<'_>, name: &Name, keys: [Vec<Expr>; 2], previous: &Expr) -> Result<()> {
        let [first, next] =
            keys.map(|key| Expr::new(Op::Array { is_nested: false }, vec![anonymous_row(key)], Type::RECORD_ARRAY));
        terms.add(name, first, self.builtin("array_cat", vec![previous.clone(), next])?, previous)
    }
}

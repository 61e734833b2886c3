//! JOIN, and the columns that USING and NATURAL merge.

use super::scope::Source;
use super::{Binder, Clause};
use crate::catalog::resolved::{FromItem, ItemColumn, ItemKind, Join, JoinKind, Output};
use crate::catalog::{Expr, Name, Op};
use crate::error::{Result, bail};
use crate::sql::ast::{self, JoinCondition};

/// The columns of a join, in the order in which `*` lists them.
struct JoinColumns {
    merged: Vec<Output>,
    left: Vec<Output>,
    right: Vec<Output>,
}

impl JoinColumns {
    fn new(left: &FromItem, right: &FromItem) -> Self {
        let columns = |side: &FromItem| side.columns.iter().map(ItemColumn::output).collect();
        Self { merged: Vec::new(), left: columns(left), right: columns(right) }
    }

    /// The names that NATURAL joins by.
    fn common_names(&self) -> Vec<Name> {
        let is_right = |name: &Name| self.right.iter().any(|column| column.name == *name);
        self.left.iter().map(|column| column.name.clone()).filter(is_right).collect()
    }
}

/// Takes the one column with this name out of those of a side.
fn take_column(columns: &mut Vec<Output>, name: &str, side: &str) -> Result<Expr> {
    let mut found: Vec<Output> = columns.extract_if(.., |column| column.name == name).collect();
    match &mut found[..] {
        [only] => Ok(only.expr.take()),
        [] => bail!(
            UNDEFINED_COLUMN,
            "column \"{name}\" specified in USING clause does not exist in {side} table"
        ),
        _ => bail!(
            AMBIGUOUS_COLUMN,
            "common column name \"{name}\" appears more than once in {side} table"
        ),
    }
}

impl Binder<'_> {
    pub(super) fn join(&mut self, join: &ast::Join) -> Result<FromItem> {
        let ast::Join { kind, left, right, condition, alias } = join;
        let first = self.level().sources.len();
        let outer_rival = self.level().first_rival;
        if alias.is_some() {
            self.level().first_rival = first;
        }
        let left = self.item(left)?;
        let right = self.item(right)?;

        let mut columns = JoinColumns::new(&left, &right);
        let using = match condition {
            JoinCondition::Natural => columns.common_names(),
            JoinCondition::Using { columns, .. } => columns.clone(),
            JoinCondition::Cross | JoinCondition::On(_) => Vec::new(),
        };
        let mut on = Vec::new();
        for name in &using {
            on.push(self.merge_column(*kind, name, &mut columns)?);
        }
        if let JoinCondition::On(condition) = condition {
            let clause = Clause::plain("JOIN/ON");
            on.push(self.hiding(0..first, |binder| binder.condition(condition, clause))?);
        }

        // From here on a bare name means a column of the join. An alias hides the sides altogether.
        for source in &mut self.level().sources[first..] {
            source.needs_qualifier = true;
        }
        if let JoinCondition::Using { alias: Some(name), .. } = condition {
            self.add_source(Source {
                name: Some(name.clone()),
                columns: columns.merged.clone(),
                needs_qualifier: true,
                ..Source::default()
            })?;
        }
        if alias.is_some() {
            self.level().sources.truncate(first);
        }
        self.level().first_rival = outer_rival;

        let join = Join { kind: *kind, left, right, on, using };
        let columns = [columns.merged, columns.left, columns.right].concat();
        Ok(self.new_item(ItemKind::Join(Box::new(join)), columns))
    }

    /// Makes one column of the two with this name, and returns the test that they are equal.
    fn merge_column(
        &mut self,
        kind: JoinKind,
        name: &Name,
        columns: &mut JoinColumns,
    ) -> Result<Expr> {
        if columns.merged.iter().any(|column| column.name == *name) {
            bail!(
                DUPLICATE_COLUMN,
                "column name \"{name}\" appears more than once in USING clause"
            );
        }
        let left = take_column(&mut columns.left, name, "left")?;
        let right = take_column(&mut columns.right, name, "right")?;
        let (mut pair, ty) = self.unify(vec![left.clone(), right.clone()], "JOIN/USING")?;
        let test = self.operator("=", vec![left, right])?;

        // Its value comes from a side that is never filled with nulls, if there is one.
        let expr = match kind {
            JoinKind::Full => Expr::new(Op::Coalesce, pair, ty),
            JoinKind::Right => pair[1].take(),
            JoinKind::Inner | JoinKind::Left => pair[0].take(),
        };
        columns.merged.push(Output { name: name.clone(), expr });
        Ok(test)
    }
}

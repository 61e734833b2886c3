//! The values that INSERT and UPDATE give to columns, and to their fields and items.

use super::{Binder, Clause};
use crate::catalog::resolved::{Assignment, SubLinkKind};
use crate::catalog::{Expr, Op, Relation};
use crate::error::{Error, Result, bail, error};
use crate::sql::ast::{self, ColumnTarget, ExprKind, Indirection};
use crate::types::Field;

/// A column's new value. `None` is DEFAULT.
type Given<'a> = (&'a ColumnTarget, Option<Expr>);

impl Binder<'_> {
    /// Binds a list of values, with each `*` expanded. `None` is DEFAULT.
    pub(super) fn values_or_defaults(
        &mut self,
        exprs: &[ast::Expr],
        clause: Clause,
    ) -> Result<Vec<Option<Expr>>> {
        let mut values = Vec::with_capacity(exprs.len());
        for expr in exprs {
            match expr.kind {
                ExprKind::Default => values.push(None),
                _ => {
                    let columns = self.within(clause, |binder| binder.expanded(expr))?;
                    values.extend(columns.into_iter().map(|column| Some(column.expr)));
                }
            }
        }
        Ok(values)
    }

    /// One row to insert. With no `columns`, the values are for the first ones.
    pub(super) fn new_row(
        &mut self,
        table: &Relation,
        columns: &[ColumnTarget],
        values: Vec<Option<Expr>>,
    ) -> Result<Vec<Assignment>> {
        let available =
            if columns.is_empty() { table.live_columns().count() } else { columns.len() };
        if values.len() > available {
            bail!(SYNTAX_ERROR, "INSERT has more expressions than target columns");
        }
        if let Some(unused) = columns.get(values.len()) {
            return Err(error!(SYNTAX_ERROR, "INSERT has more target columns than expressions")
                .at(unused.offset));
        }

        if !columns.is_empty() {
            let twice =
                |name: &str| error!(DUPLICATE_COLUMN, "column \"{name}\" specified more than once");
            return self.column_values(table, columns.iter().zip(values).collect(), twice);
        }
        let mut row = Vec::with_capacity(values.len());
        for ((position, column), value) in table.live_columns().zip(values) {
            let value = value.map(|value| self.assign(value, &column.field)).transpose()?;
            row.push(Assignment { position, value, old: None });
        }
        Ok(row)
    }

    /// The values of `SET (a, b) = source`.
    fn multiple_values(&mut self, source: &ast::Expr, clause: Clause) -> Result<Vec<Option<Expr>>> {
        match &source.kind {
            ExprKind::Row { fields, .. } => self.values_or_defaults(fields, clause),
            ExprKind::Subquery(query) => {
                let row =
                    self.within(clause, |binder| binder.value_subquery(query, SubLinkKind::Row))?;
                Ok(self.fields_of(&row)?.into_iter().map(|field| Some(field.expr)).collect())
            }
            _ => bail!(
                FEATURE_NOT_SUPPORTED,
                "source for a multiple-column UPDATE item must be a sub-SELECT or ROW() expression"
            ),
        }
    }

    /// Binds a SET clause.
    pub(super) fn assignments(
        &mut self,
        table: &Relation,
        assignments: &[ast::Assignment],
    ) -> Result<Vec<Assignment>> {
        let clause = Clause::plain("UPDATE");
        let mut given: Vec<Given<'_>> = Vec::new();
        for assignment in assignments {
            let (columns, values) = match assignment {
                ast::Assignment::Single(column, value) => {
                    let value = match value.kind {
                        ExprKind::Default => None,
                        _ => Some(self.expr_in(value, clause)?),
                    };
                    (std::slice::from_ref(column), vec![value])
                }
                ast::Assignment::Multiple(columns, source) => {
                    (&columns[..], self.multiple_values(source, clause)?)
                }
            };
            if columns.len() != values.len() {
                bail!(SYNTAX_ERROR, "number of columns does not match number of values");
            }
            given.extend(columns.iter().zip(values));
        }
        self.column_values(table, given, |name| {
            error!(SYNTAX_ERROR, "multiple assignments to same column \"{name}\"")
        })
    }

    /// Converts each value for its column. `twice` makes the error for a column that is set again.
    fn column_values(
        &mut self,
        table: &Relation,
        given: Vec<Given<'_>>,
        twice: fn(&str) -> Error,
    ) -> Result<Vec<Assignment>> {
        let mut all: Vec<Assignment> = Vec::with_capacity(given.len());
        for (ColumnTarget { name, indirection, offset }, value) in given {
            let place = |error: Error| error.at(*offset);
            let position = table.column_named(name).map_err(place)?;
            let field = &table.columns[position].field;
            // Only different parts of a column may each have a value.
            if all.iter().any(|earlier| {
                earlier.position == position && (indirection.is_empty() || earlier.old.is_none())
            }) {
                return Err(place(twice(name)));
            }

            let old = (!indirection.is_empty()).then(|| self.new_column());
            let value = match (value, old) {
                (None, None) => None,
                (None, Some(_)) => {
                    return Err(place(Error::unsupported("setting a part of a column to DEFAULT")));
                }
                (Some(value), None) => Some(self.assign(value, field).map_err(place)?),
                (Some(value), Some(old)) => {
                    let old = Expr::column(old, field.ty, field.typmod);
                    let new = self.assign_part(old, field, indirection, value, Self::assign);
                    Some(new.map_err(place)?)
                }
            };
            all.push(Assignment { position, value, old });
        }
        Ok(all)
    }

    /// `old` with the part that `steps` lead to replaced.
    pub(super) fn assign_part(
        &mut self,
        old: Expr,
        field: &Field,
        mut steps: &[Indirection],
        value: Expr,
        assign: fn(&mut Self, Expr, &Field) -> Result<Expr>,
    ) -> Result<Expr> {
        let (op, mut args, part) = match steps.first() {
            None => return assign(self, value, field),
            Some(Indirection::Star) => {
                bail!(FEATURE_NOT_SUPPORTED, "row expansion via \"*\" is not supported here")
            }
            Some(Indirection::Field(name)) => {
                let (fields, index) = self.field_named(&old, name)?;
                steps = &steps[1..];
                let selection = self.selection(old.ty, index, &fields[index]);
                let part = self.field_of(old.clone(), index, &fields[index]);
                (Op::SetField(fields, selection), vec![old], part)
            }
            Some(_) => {
                let part = self.subscript(Expr { typmod: field.typmod, ..old }, &mut steps)?;
                let Op::Subscript { slice_bounds } = part.op.clone() else {
                    bail!(FEATURE_NOT_SUPPORTED, "assigning to a byte of a name is not supported")
                };
                (Op::SetSubscript { slice_bounds }, part.args.clone(), part)
            }
        };
        let part_field = Field { name: field.name.clone(), ty: part.ty, typmod: part.typmod };
        args.push(self.assign_part(part, &part_field, steps, value, assign)?);
        self.coerce(Expr::new(op, args, field.ty.base()).with_typmod(field.typmod), field.ty)
    }
}

//! Adding, renaming and changing a column, in a table and in those that inherit it.

use super::if_exists::skip_or_fail;
use super::inherit::{self, Inherited};
use super::ownership::{lock_owned_children, lock_owned_family};
use super::rows::{self, for_each_row};
use super::store::{edit_relation, load_relation, save_relation};
use super::{column, column_type, row_type, sequence};
use crate::catalog::{Address, Column, Expr, Generation, Name, Op, Part, Relation};
use crate::error::{Error, Result, bail, error};
use crate::executor::{Context, evaluate_row};
use crate::modify::on_table;
use crate::sql::ast::{self, ColumnChange, SequenceOption};
use crate::types::{Oid, Value};

/// The position of a column that may be altered, which a system column may not.
pub fn position(table: &Relation, name: &str) -> Result<usize> {
    table.column_named(name).map_err(|error| match column::check_name(table, name) {
        Ok(()) => error,
        Err(_) => error!(FEATURE_NOT_SUPPORTED, "cannot alter system column \"{name}\""),
    })
}

/// ADD COLUMN, without the column's constraints.
pub fn add(
    cx: &mut Context,
    mut table: Relation,
    definition: &ast::ColumnDefinition,
    is_only: bool,
) -> Result<()> {
    let declared = column::of_definition(cx, definition)?;
    let position = column::push(cx, &mut table, declared)?;
    column::define(cx, &mut table, position, definition)?;
    let is_identity = matches!(table.columns[position].generation, Generation::Identity { .. });
    if (is_only || is_identity) && cx.catalog.children(table.oid).next().is_some() {
        bail!(
            INVALID_TABLE_DEFINITION,
            "column must be added to child tables too, which an identity column cannot be"
        );
    }
    populate(cx, table)
}

/// Saves a table whose last column is new, and adds the column to its children. A value that is the
/// same for all rows is recorded once. Any other is written into each row.
fn populate(cx: &mut Context, mut table: Relation) -> Result<()> {
    let oid = table.oid;
    let position = table.columns.len() - 1;
    let column = table.columns[position].clone();
    if column.default.is_some() {
        row_type::check_not_stored(cx, &table)?;
    }

    let mut constant = Value::Null;
    let mut per_row = None;
    if table.is_stored()
        && let Some(default) = cx.catalog.default_of(&column).or(column.default.clone())
    {
        if is_computed_per_row(cx, &column, &default) {
            per_row = Some(default);
        } else {
            constant = evaluate_row(&default, &[], cx)?;
        }
    }
    let may_have_nulls = constant.is_null();
    table.columns[position].missing = constant;
    save_relation(cx, table)?;
    if let Some(default) = per_row {
        rows::rewrite(cx, oid, |cx, row| {
            row[position] = evaluate_row(&default, row, cx)?;
            Ok(())
        })?;
    }

    let table = load_relation(cx, oid)?;
    if column.is_not_null && may_have_nulls {
        check_no_nulls(cx, &table, position)?;
    }
    add_to_children(cx, &table, &column)
}

fn is_computed_per_row(cx: &Context, column: &Column, default: &Expr) -> bool {
    // A domain may refuse a value, which must not matter in an empty table.
    let may_be_refused =
        default.op == Op::CoerceToDomain && !column_type::accepts_every_value(cx, column.field.ty);
    default.is_volatile() || column.generation == Generation::Stored || may_be_refused
}

/// A child that has a column of this name already keeps it.
fn add_to_children(cx: &mut Context, table: &Relation, column: &Column) -> Result<()> {
    let name = &column.field.name;
    for child in lock_owned_children(cx, table.oid)? {
        let mut child = load_relation(cx, child)?;
        if let Some(position) = child.find_column(name) {
            inherit::check_same_type(&child.columns[position], column)?;
            cx.report(Error::notice(format!(
                "merging definition of column \"{name}\" for child \"{}\"",
                child.name
            )));
            continue;
        }
        let (default, generation) = inherit::inherited_default(&child, table, column);
        let copy = Column { default, generation, ..inherit::bare_copy(column) };
        column::push(cx, &mut child, copy)?;
        populate(cx, child)?;
    }
    Ok(())
}

pub fn check_no_nulls(cx: &mut Context, table: &Relation, position: usize) -> Result<()> {
    let name = &table.columns[position].field.name;
    for_each_row(cx, table, |cx, _, row| {
        if !row[position].is_null() {
            return Ok(());
        }
        let error = error!(
            NOT_NULL_VIOLATION,
            "column \"{name}\" of relation \"{}\" contains null values", table.name
        );
        Err(on_table(error, cx, table).column(name))
    })
}

/// SET NOT NULL. With ONLY on a partitioned table, all partitions must have it already.
pub fn set_not_null(cx: &mut Context, oid: Oid, name: &str, is_only: bool) -> Result<()> {
    let is_partitioned = cx.catalog.relation(oid)?.is_partitioned();
    let members = if is_only && !is_partitioned { vec![oid] } else { lock_owned_family(cx, oid)? };
    for member in members {
        let mut table = load_relation(cx, member)?;
        let position = table.column_named(name)?;
        if table.columns[position].is_not_null {
            continue;
        }
        if is_only && member != oid {
            bail!(INVALID_TABLE_DEFINITION, "constraint must be added to child tables too");
        }
        table.columns[position].is_not_null = true;
        check_no_nulls(cx, &table, position)?;
        save_relation(cx, table)?;
    }
    Ok(())
}

pub fn rename(
    cx: &mut Context,
    table: &Relation,
    from: &str,
    to: &Name,
    is_only: bool,
) -> Result<()> {
    position(table, from)?;
    let members = if table.is_table() {
        Inherited::Column(from).holders(cx, table.oid, is_only, "rename")?
    } else {
        vec![table.oid]
    };
    for member in members {
        let mut member = load_relation(cx, member)?;
        let position = member.column_named(from)?;
        column::check_name(&member, to)?;
        member.columns[position].field.name = to.clone();
        save_relation(cx, member)?;
    }
    Ok(())
}

/// ALTER COLUMN, but for a change of type.
pub fn change(
    cx: &mut Context,
    table: Relation,
    name: &str,
    change: &ColumnChange,
    is_only: bool,
) -> Result<()> {
    // The columns of an index are given by number.
    if matches!(change, ColumnChange::TuningHint) && table.index().is_some() {
        return Ok(());
    }
    let target = Target { position: position(&table, name)?, table, is_only };
    match change {
        ColumnChange::TuningHint | ColumnChange::Type { .. } => Ok(()),
        ColumnChange::NotNull(true) => set_not_null(cx, target.table.oid, name, is_only),
        ColumnChange::NotNull(false) => target.drop_not_null(cx),
        ColumnChange::Default(default) => target.set_default(cx, default.as_ref()),
        ColumnChange::AddIdentity(identity) => {
            target.add_identity(cx, identity.always, &identity.options)
        }
        ColumnChange::SetIdentity { always, options } => target.set_identity(cx, *always, options),
        ColumnChange::DropIdentity { if_exists } => target.drop_identity(cx, *if_exists),
        ColumnChange::DropExpression { if_exists } => target.drop_expression(cx, *if_exists),
    }
}

/// The column that ALTER COLUMN names.
struct Target {
    table: Relation,
    position: usize,
    is_only: bool,
}

impl Target {
    fn column(&self) -> &Column {
        &self.table.columns[self.position]
    }

    fn name(&self) -> &str {
        &self.column().field.name
    }

    fn describe(&self) -> String {
        format!("column \"{}\" of relation \"{}\"", self.name(), self.table.name)
    }

    fn is_not(&self, kind: &str) -> Error {
        error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "{} is not {kind} column", self.describe())
    }

    fn check_not_identity(&self) -> Result<()> {
        if self.column().identity_sequence().is_some() {
            bail!(SYNTAX_ERROR, "{} is an identity column", self.describe());
        }
        Ok(())
    }

    /// Whether ONLY keeps the change from any table.
    fn leaves_out_children(&self, cx: &Context) -> bool {
        self.is_only && cx.catalog.children(self.table.oid).next().is_some()
    }

    /// Edits the column, and unless ONLY its copies in all descendants.
    fn edit(&self, cx: &mut Context, edit: &dyn Fn(&mut Column)) -> Result<()> {
        let oid = self.table.oid;
        let members = if self.is_only { vec![oid] } else { lock_owned_family(cx, oid)? };
        for member in members {
            edit_relation(cx, member, |member| {
                if let Some(position) = member.find_column(self.name()) {
                    edit(&mut member.columns[position]);
                }
            })?;
        }
        Ok(())
    }

    fn drop_not_null(&self, cx: &mut Context) -> Result<()> {
        self.check_not_identity()?;
        let name = self.name();
        let members =
            if self.is_only { vec![self.table.oid] } else { cx.catalog.family(self.table.oid) };
        for member in members {
            if cx
                .catalog
                .find_relation(member)
                .is_some_and(|table| is_in_primary_key(cx, table, name))
            {
                bail!(INVALID_TABLE_DEFINITION, "column \"{name}\" is in a primary key");
            }
        }

        let is_required_above = cx.catalog.ancestors(&self.table).any(|ancestor| {
            ancestor
                .find_column(name)
                .is_some_and(|position| ancestor.columns[position].is_not_null)
        });
        if is_required_above || self.table.is_partitioned() && self.leaves_out_children(cx) {
            bail!(
                INVALID_TABLE_DEFINITION,
                "column \"{name}\" must be NOT NULL in a partition if it is in the parent table"
            );
        }
        self.edit(cx, &|column| column.is_not_null = false)
    }

    fn set_default(&self, cx: &mut Context, default: Option<&ast::Expr>) -> Result<()> {
        self.check_not_identity()?;
        if self.column().generation == Generation::Stored {
            bail!(SYNTAX_ERROR, "{} is a generated column", self.describe());
        }
        let default = match default {
            Some(default) => column::bind_default(cx, &self.column().field, default)?,
            None => None,
        };
        self.edit(cx, &|column| {
            if column.generation == Generation::Plain {
                column.default = default.clone();
            }
        })
    }

    fn add_identity(
        mut self,
        cx: &mut Context,
        always: bool,
        options: &[SequenceOption],
    ) -> Result<()> {
        if !self.column().is_not_null || self.column().default.is_some() {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "{} must be NOT NULL and have no default before identity can be added",
                self.describe()
            );
        }
        let default = column::create_sequence_default(cx, &self.table, self.position, options)?;
        let column = &mut self.table.columns[self.position];
        column.default = Some(default);
        column.generation = Generation::Identity { always };
        save_relation(cx, self.table).map(drop)
    }

    fn set_identity(
        &self,
        cx: &mut Context,
        always: Option<bool>,
        options: &[SequenceOption],
    ) -> Result<()> {
        let Some(sequence) = self.column().identity_sequence() else {
            return Err(self.is_not("an identity"));
        };
        sequence::alter(cx, sequence, options)?;
        edit_relation(cx, self.table.oid, |table| {
            if let Some(always) = always {
                table.columns[self.position].generation = Generation::Identity { always };
            }
        })
    }

    fn drop_identity(&self, cx: &mut Context, if_exists: bool) -> Result<()> {
        let Some(sequence) = self.column().identity_sequence() else {
            return skip_or_fail(cx, if_exists, self.is_not("an identity"));
        };
        let default = Address(self.table.oid, Part::Default(self.position));
        super::drop::remove(cx, vec![default, Address::whole(sequence)], false)
    }

    fn drop_expression(&self, cx: &mut Context, if_exists: bool) -> Result<()> {
        if self.leaves_out_children(cx) {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "ALTER TABLE / DROP EXPRESSION must be applied to child tables too"
            );
        }
        if Inherited::Column(self.name()).is_inherited(cx, &self.table) {
            bail!(
                INVALID_TABLE_DEFINITION,
                "cannot drop generation expression from inherited column"
            );
        }
        if self.column().generation != Generation::Stored {
            return skip_or_fail(cx, if_exists, self.is_not("a stored generated"));
        }
        self.edit(cx, &|column| {
            column.default = None;
            column.generation = Generation::Plain;
        })
    }
}

fn is_in_primary_key(cx: &Context, table: &Relation, column: &str) -> bool {
    let key = table
        .primary_index()
        .and_then(|index| cx.catalog.find_relation(index)?.index()?.plain_columns());
    key.is_some_and(|key| key.iter().any(|&position| table.columns[position].field.name == column))
}

//! The names that an expression can see.

use std::sync::Arc;

use super::{Binder, Clause};
use crate::catalog::resolved::{
    Derived, FromItem, FunctionResult, ItemColumn, ItemKind, Output, SYSTEM_COLUMNS, Window,
};
use crate::catalog::{ColumnId, Expr, Name, Op, Relation, RowImage};
use crate::error::{Error, Result, bail, error};
use crate::sql::ast;
use crate::types::{NO_TYPMOD, Type};

/// One query's part of the scope, and what its expressions have asked it to compute.
#[derive(Default)]
pub struct Level {
    pub sources: Vec<Source>,
    /// Inside a join that has an alias, only the names from here on can clash.
    pub first_rival: usize,
    pub clause: Clause,
    /// Counts references to its columns, which tells whose aggregate a call is.
    pub reference_count: u32,
    pub derived: Vec<(ColumnId, Derived)>,
    /// These count the calls of window functions and of set-returning ones, which tells whether an
    /// argument had any.
    pub window_call_count: usize,
    pub set_call_count: usize,
    /// Each as it was written, with what it takes from the one that it extends, and bound.
    pub named_windows: Vec<(Name, ast::Window, Window)>,
}

/// A table, or something like one, in a FROM clause.
#[derive(Clone, Default)]
pub struct Source {
    /// A join has none, unless it is given an alias.
    pub name: Option<Name>,
    pub relation: Option<Arc<Relation>>,
    /// The id of its item.
    pub item: Option<ColumnId>,
    pub columns: Vec<Output>,
    /// `None` if it is no more than a list of its columns.
    pub whole_row: Option<Expr>,
    /// Its columns need its name before them, as those of a table inside a join do.
    pub needs_qualifier: bool,
    /// It is there, but this part of the query may not refer to it.
    pub is_out_of_reach: bool,
    /// In the order of [`SYSTEM_COLUMNS`], if it has them.
    pub system: Vec<ColumnId>,
}

impl Source {
    pub fn of_item(item: &FromItem, name: Option<Name>, relation: Option<&Arc<Relation>>) -> Self {
        let row = |ty| Expr::column(item.id, ty, NO_TYPMOD);
        let whole_row = match &item.kind {
            ItemKind::Functions { calls, has_ordinality: false } if let [only] = &calls[..] => {
                match only.result {
                    FunctionResult::Scalar => item.columns[0].expr.clone(),
                    _ => row(only.call.ty.base()),
                }
            }
            _ => row(relation.and_then(|relation| relation.row_type).unwrap_or(Type::RECORD)),
        };
        Self {
            name,
            relation: relation.cloned(),
            item: Some(item.id),
            columns: item.columns.iter().map(ItemColumn::output).collect(),
            whole_row: Some(whole_row),
            system: if let ItemKind::Table { system, .. } = &item.kind {
                system.clone()
            } else {
                Vec::new()
            },
            ..Self::default()
        }
    }

    /// One row of a table, for an expression of the table's own definition.
    pub fn of_row(relation: &Arc<Relation>, name: Name, image: RowImage) -> Self {
        let column = |(position, column): (usize, &crate::catalog::Column)| Output {
            name: column.field.name.clone(),
            expr: Expr::column(image.id_of(position), column.field.ty, column.field.typmod),
        };
        let columns = relation.live_columns().map(column).collect();
        let whole_row = Some(relation.whole_row(image));
        Self {
            name: Some(name),
            relation: Some(relation.clone()),
            columns,
            whole_row,
            ..Self::default()
        }
    }

    fn system_column(&self, name: &str) -> Option<Output> {
        let ((_, ty), id) =
            SYSTEM_COLUMNS.into_iter().zip(&self.system).find(|((own, _), _)| *own == name)?;
        Some(Output { name: name.into(), expr: Expr::column(*id, ty, NO_TYPMOD) })
    }
}

fn only_column<'a>(
    columns: impl Iterator<Item = &'a Output>,
    name: &str,
) -> Result<Option<Output>> {
    let mut matches = columns.filter(|column| column.name == name);
    match (matches.next(), matches.next()) {
        (first, None) => Ok(first.cloned()),
        _ => bail!(AMBIGUOUS_COLUMN, "column reference \"{name}\" is ambiguous"),
    }
}

impl Binder<'_> {
    pub(super) fn level(&mut self) -> &mut Level {
        self.levels.last_mut().expect("expressions are bound inside a level")
    }

    pub(super) fn nested<T>(&mut self, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.levels.push(Level::default());
        let bound = bind(self);
        self.levels.pop();
        bound
    }

    /// Binds with some of this level's sources out of reach.
    pub(super) fn hiding<T>(
        &mut self,
        hidden: std::ops::Range<usize>,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let before: Vec<bool> = self.level().sources[hidden.clone()]
            .iter_mut()
            .map(|source| std::mem::replace(&mut source.is_out_of_reach, true))
            .collect();
        let bound = bind(self)?;
        self.level().sources[hidden]
            .iter_mut()
            .zip(before)
            .for_each(|(source, was)| source.is_out_of_reach = was);
        Ok(bound)
    }

    pub(super) fn add_source(&mut self, source: Source) -> Result<()> {
        // Two tables of different schemas may share a name if neither has an alias.
        let plain_table = |source: &Source| {
            source
                .relation
                .as_ref()
                .filter(|table| Some(&table.name) == source.name.as_ref())
                .map(|table| table.oid)
        };
        let clashes = |other: &Source| {
            other.name == source.name
                && plain_table(other).zip(plain_table(&source)).is_none_or(|(a, b)| a == b)
        };
        let Level { sources, first_rival, .. } = self.level();
        if let Some(name) = &source.name
            && sources[*first_rival..].iter().any(clashes)
        {
            bail!(DUPLICATE_ALIAS, "table name \"{name}\" specified more than once");
        }
        self.level().sources.push(source);
        Ok(())
    }

    /// By `table`, `schema.table` or `database.schema.table`.
    fn find_source(&mut self, qualifier: &[Name]) -> Result<Option<&Source>> {
        let path = self.session.search_path();
        let (name, schema) = match qualifier {
            [name] => (name, None),
            [schema, name] => (name, Some(path.find_schema(schema))),
            [database, schema, name] if database == path.database_name => {
                (name, Some(path.find_schema(schema)))
            }
            [_, _, _] => {
                bail!(
                    FEATURE_NOT_SUPPORTED,
                    "cross-database references are not implemented: {}",
                    qualifier.join(".")
                )
            }
            _ => bail!(
                SYNTAX_ERROR,
                "improper qualified name (too many dotted names): {}",
                qualifier.join(".")
            ),
        };
        let is_named = |source: &&Source| {
            !source.is_out_of_reach
                && source.name.as_ref() == Some(name)
                && schema.is_none_or(|schema| {
                    source.relation.as_ref().map(|table| table.schema) == schema
                })
        };
        for level in self.levels.iter_mut().rev() {
            let mut matches = level.sources.iter().filter(is_named);
            match (matches.next(), matches.next()) {
                (None, _) => {}
                (Some(_), Some(_)) => {
                    bail!(AMBIGUOUS_ALIAS, "table reference \"{name}\" is ambiguous")
                }
                (found, None) => {
                    level.reference_count += 1;
                    return Ok(found);
                }
            }
        }
        Ok(None)
    }

    fn missing_source(&self, name: &Name) -> Error {
        let is_related = |source: &Source| {
            source.name.as_ref() == Some(name)
                || source.relation.as_ref().is_some_and(|table| table.name == *name)
        };
        if self.levels.iter().flat_map(|level| &level.sources).any(is_related) {
            return error!(
                UNDEFINED_TABLE,
                "invalid reference to FROM-clause entry for table \"{name}\""
            );
        }
        error!(UNDEFINED_TABLE, "missing FROM-clause entry for table \"{name}\"")
    }

    fn named_source(&mut self, qualifier: &[Name]) -> Result<&Source> {
        if self.find_source(qualifier)?.is_none() {
            return Err(self.missing_source(&qualifier[qualifier.len() - 1]));
        }
        Ok(self.find_source(qualifier)?.expect("just found"))
    }

    pub(super) fn own_column(&mut self, name: &str) -> Result<Option<Output>> {
        Self::column_of_level(self.level(), name)
    }

    fn column_of_level(level: &mut Level, name: &str) -> Result<Option<Output>> {
        let open = level
            .sources
            .iter()
            .filter(|source| !source.needs_qualifier && !source.is_out_of_reach);
        let found = match only_column(open.clone().flat_map(|source| &source.columns), name)? {
            None => only_column(
                open.filter_map(|source| source.system_column(name)).collect::<Vec<_>>().iter(),
                name,
            )?,
            found => found,
        };
        level.reference_count += u32::from(found.is_some());
        Ok(found)
    }

    pub(super) fn source_column(&mut self, parts: &[Name]) -> Result<Output> {
        let (name, qualifier) = parts.split_last().expect("a reference has a name");
        let found = match qualifier {
            [] => self
                .levels
                .iter_mut()
                .rev()
                .find_map(|level| Self::column_of_level(level, name).transpose())
                .transpose()?,
            _ => self.named_source(qualifier).and_then(|source| {
                Ok(only_column(source.columns.iter(), name)?.or_else(|| source.system_column(name)))
            })?,
        };
        match found {
            Some(column) => Ok(column),
            None if matches!(name.as_str(), "cmin" | "cmax") => {
                Err(Error::unsupported(format!("the system column \"{name}\"")))
            }
            None if !qualifier.is_empty() => {
                match self.whole_row(qualifier).map(|row| self.attribute_call(name, row))? {
                    Some(expr) => Ok(Output { name: name.clone(), expr }),
                    None => bail!(UNDEFINED_COLUMN, "column {} does not exist", parts.join(".")),
                }
            }
            None => match self.find_source(parts)?.cloned().map(|source| self.read_row(&source)) {
                Some(expr) => Ok(Output { name: name.clone(), expr }),
                None if self.level().clause.name == "DEFAULT expression" => {
                    bail!(
                        FEATURE_NOT_SUPPORTED,
                        "cannot use column reference in DEFAULT expression"
                    )
                }
                None => bail!(UNDEFINED_COLUMN, "column \"{name}\" does not exist"),
            },
        }
    }

    fn read_row(&mut self, source: &Source) -> Expr {
        let fields = || source.columns.iter().map(Output::field).collect();
        match &source.whole_row {
            Some(row) => {
                if let Some(item) =
                    source.item.filter(|&item| row.op == Op::Column(item) && row.ty == Type::RECORD)
                {
                    self.record_columns.insert(item, fields());
                }
                row.clone()
            }
            None => {
                let values = source.columns.iter().map(|column| column.expr.clone()).collect();
                Expr::new(Op::Row(fields()), values, Type::RECORD)
            }
        }
    }

    /// If an expression is the whole row of a source, its columns. A field of that row is simply
    /// the column.
    pub(super) fn columns_of_row(&self, row: &Expr) -> Option<&[Output]> {
        let mut sources = self.levels.iter().flat_map(|level| &level.sources);
        let source =
            sources.rfind(|source| source.whole_row.as_ref() == Some(row) && row.ty.is_record())?;
        Some(&source.columns)
    }

    /// The column that stands for a call which the query at `depth` computes. Equal calls share
    /// one.
    pub(super) fn derive(&mut self, depth: usize, derived: Derived, ty: Type) -> Expr {
        let is_same = |known: &Derived| match (known, &derived) {
            (Derived::Aggregate(_), Derived::Aggregate(call)) => {
                *known == derived && !call.call.is_volatile()
            }
            (
                Derived::Window { call, window, .. },
                Derived::Window { call: own, window: own_window, .. },
            ) => (call, window) == (own, own_window),
            _ => *known == derived,
        };
        let id = match self.levels[depth].derived.iter().find(|(_, known)| is_same(known)) {
            Some((id, _)) => *id,
            None => {
                let id = self.new_column();
                self.levels[depth].derived.push((id, derived));
                id
            }
        };
        Expr::column(id, ty, NO_TYPMOD)
    }

    pub(super) fn whole_row(&mut self, qualifier: &[Name]) -> Result<Expr> {
        self.named_source(qualifier)
            .cloned()
            .map(|source| self.read_row(&source))
            .or_else(|error| self.variable(qualifier)?.ok_or(error))
    }

    /// What `*` or `table.*` stands for.
    pub(super) fn star(&mut self, qualifier: &[Name]) -> Result<Vec<Output>> {
        if !qualifier.is_empty() {
            let columns = self.named_source(qualifier).map(|source| source.columns.clone());
            return columns.or_else(|error| {
                self.variable(qualifier)?.ok_or(error).and_then(|record| self.fields_of(&record))
            });
        }
        if self.level().sources.is_empty() {
            bail!(SYNTAX_ERROR, "SELECT * with no tables specified is not valid");
        }
        Ok(self
            .level()
            .sources
            .iter()
            .filter(|source| !source.needs_qualifier)
            .flat_map(|source| source.columns.clone())
            .collect())
    }
}

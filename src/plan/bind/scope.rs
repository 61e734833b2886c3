//! The names that an expression can see.

use std::sync::Arc;

use super::{Binder, Clause};
use crate::catalog::{AggregateCall, ColumnId, Expr, Name, Op, Relation, ResultColumn, Window};
use crate::error::{Error, Result, bail, error};
use crate::sql::ast;
use crate::types::{Field, Oid, Type};

/// One query's part of the scope, and what its expressions have asked it to compute.
#[derive(Default)]
pub struct Level {
    pub sources: Vec<Source>,
    /// Inside a join that has an alias, only the names from here on can clash.
    pub first_rival: usize,
    pub clause: Clause,
    /// Counts references to its columns, which tells whose aggregate a call is.
    pub reference_count: u32,
    pub aggregates: Vec<(ColumnId, AggregateCall)>,
    /// The arguments of each `GROUPING(...)`.
    pub groupings: Vec<(ColumnId, Vec<Expr>)>,
    pub named_windows: Vec<(Name, ast::Window)>,
    pub windows: Vec<Window>,
    /// Calls of set-returning functions, each after those that it uses.
    pub sets: Vec<(ColumnId, Expr)>,
}

/// A table, or something like one, in a FROM clause.
#[derive(Clone, Default)]
pub struct Source {
    /// A join has none, unless it is given an alias.
    pub name: Option<Name>,
    pub relation: Option<Arc<Relation>>,
    pub row_type: Option<Type>,
    pub columns: Vec<SourceColumn>,
    /// Its columns need its name before them, as those of a table inside a join do.
    pub needs_qualifier: bool,
    /// It is there, but this part of the query may not refer to it.
    pub is_out_of_reach: bool,
    /// Its whole row is its only column, as with a function that returns a plain value.
    pub is_scalar: bool,
    /// A column that is null only where an outer join found no row.
    pub presence: Option<ColumnId>,
    /// The row ids of the tables that FOR UPDATE OF this source locks.
    pub row_ids: Vec<ColumnId>,
    /// In the order of [`SYSTEM_COLUMNS`].
    pub system: Option<[ColumnId; 4]>,
}

pub const SYSTEM_COLUMNS: [(&str, Type); 4] =
    [("tableoid", Type::OID), ("xmin", Type::XID), ("xmax", Type::XID), ("ctid", Type::TID)];

#[derive(Clone)]
pub struct SourceColumn {
    pub name: Name,
    pub expr: Expr,
    pub origin: Option<(Oid, usize)>,
}

impl From<&ResultColumn> for SourceColumn {
    fn from(column: &ResultColumn) -> Self {
        Self { name: column.field.name.clone(), expr: column.expr(), origin: column.origin }
    }
}

impl Source {
    pub fn of_relation(relation: &Arc<Relation>, name: Name, ids: impl Iterator<Item = (usize, ColumnId)>) -> Self {
        let column = |(position, id): (usize, ColumnId)| {
            let field = &relation.columns[position].field;
            SourceColumn {
                name: field.name.clone(),
                expr: Expr::column(id, field.ty, field.modifier),
                origin: Some((relation.oid, position)),
            }
        };
        Self {
            name: Some(name),
            relation: Some(relation.clone()),
            row_type: relation.row_type,
            columns: ids.map(column).collect(),
            ..Self::default()
        }
    }

    pub fn rename(&mut self, alias: &ast::Alias) -> Result<()> {
        let (available, given) = (self.columns.len(), alias.columns.len());
        if given > available {
            bail!(
                INVALID_COLUMN_REFERENCE,
                "table \"{}\" has {available} columns available but {given} columns specified",
                alias.name
            );
        }
        self.name = Some(alias.name.clone());
        self.columns.iter_mut().zip(&alias.columns).for_each(|(column, name)| column.name = name.clone());
        Ok(())
    }

    fn system_column(&self, name: &str) -> Option<SourceColumn> {
        let ((_, ty), id) = SYSTEM_COLUMNS.into_iter().zip(self.system?).find(|((own, _), _)| *own == name)?;
        Some(SourceColumn { name: name.into(), expr: Expr::column(id, ty, -1), origin: None })
    }

    pub fn whole_row(&self) -> Expr {
        if self.is_scalar {
            return self.columns[0].expr.clone();
        }
        let fields = self.columns.iter().map(|column| Field {
            name: column.name.clone(),
            ty: column.expr.ty,
            modifier: column.expr.modifier,
        });
        let ty = self.row_type.unwrap_or(Type::RECORD);
        let row =
            Expr::new(Op::Row(fields.collect()), self.columns.iter().map(|column| column.expr.clone()).collect(), ty);
        match self.presence {
            Some(presence) => {
                Expr::new(Op::Case, vec![Expr::column(presence, Type::BOOL, -1), row, Expr::null(ty)], ty)
                    .spelled(crate::catalog::Spelling::Standard)
            }
            None => row,
        }
    }
}

fn only_column<'a>(columns: impl Iterator<Item = &'a SourceColumn>, name: &str) -> Result<Option<SourceColumn>> {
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
        self.level().sources[hidden].iter_mut().zip(before).for_each(|(source, was)| source.is_out_of_reach = was);
        Ok(bound)
    }

    pub(super) fn add_source(&mut self, source: Source) -> Result<()> {
        // Two tables of different schemas may share a name if neither has an alias.
        let plain_table = |source: &Source| {
            source.relation.as_ref().filter(|table| Some(&table.name) == source.name.as_ref()).map(|table| table.oid)
        };
        let clashes = |other: &Source| {
            other.name == source.name && plain_table(other).zip(plain_table(&source)).is_none_or(|(a, b)| a == b)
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
            [database, schema, name] if database == path.database_name => (name, Some(path.find_schema(schema))),
            [_, _, _] => {
                bail!(FEATURE_NOT_SUPPORTED, "cross-database references are not implemented: {}", qualifier.join("."))
            }
            _ => bail!(SYNTAX_ERROR, "improper qualified name (too many dotted names): {}", qualifier.join(".")),
        };
        let is_named = |source: &&Source| {
            !source.is_out_of_reach
                && source.name.as_ref() == Some(name)
                && schema.is_none_or(|schema| source.relation.as_ref().map(|table| table.schema) == schema)
        };
        for level in self.levels.iter_mut().rev() {
            let mut matches = level.sources.iter().filter(is_named);
            match (matches.next(), matches.next()) {
                (None, _) => {}
                (Some(_), Some(_)) => bail!(AMBIGUOUS_ALIAS, "table reference \"{name}\" is ambiguous"),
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
            source.name.as_ref() == Some(name) || source.relation.as_ref().is_some_and(|table| table.name == *name)
        };
        if self.levels.iter().flat_map(|level| &level.sources).any(is_related) {
            return error!(UNDEFINED_TABLE, "invalid reference to FROM-clause entry for table \"{name}\"");
        }
        error!(UNDEFINED_TABLE, "missing FROM-clause entry for table \"{name}\"")
    }

    fn named_source(&mut self, qualifier: &[Name]) -> Result<&Source> {
        if self.find_source(qualifier)?.is_none() {
            return Err(self.missing_source(&qualifier[qualifier.len() - 1]));
        }
        Ok(self.find_source(qualifier)?.expect("just found"))
    }

    pub(super) fn own_column(&mut self, name: &str) -> Result<Option<SourceColumn>> {
        Self::column_of_level(self.level(), name)
    }

    fn column_of_level(level: &mut Level, name: &str) -> Result<Option<SourceColumn>> {
        let open = level.sources.iter().filter(|source| !source.needs_qualifier && !source.is_out_of_reach);
        let found = match only_column(open.clone().flat_map(|source| &source.columns), name)? {
            None => only_column(open.filter_map(|source| source.system_column(name)).collect::<Vec<_>>().iter(), name)?,
            found => found,
        };
        level.reference_count += u32::from(found.is_some());
        Ok(found)
    }

    pub(super) fn source_column(&mut self, parts: &[Name]) -> Result<SourceColumn> {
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
            Some(column) => {
                self.note_read(&column);
                Ok(column)
            }
            None if matches!(name.as_str(), "cmin" | "cmax") => {
                Err(Error::unsupported(format!("the system column \"{name}\"")))
            }
            None if !qualifier.is_empty() => {
                match self.whole_row(qualifier).map(|row| self.attribute_call(name, row))? {
                    Some(expr) => Ok(SourceColumn { name: name.clone(), expr, origin: None }),
                    None => bail!(UNDEFINED_COLUMN, "column {} does not exist", parts.join(".")),
                }
            }
            None => match self.find_source(parts)?.cloned().map(|source| self.read_row(&source)) {
                Some(expr) => Ok(SourceColumn { name: name.clone(), expr, origin: None }),
                None if self.level().clause.name == "DEFAULT expression" => {
                    bail!(FEATURE_NOT_SUPPORTED, "cannot use column reference in DEFAULT expression")
                }
                None => bail!(UNDEFINED_COLUMN, "column \"{name}\" does not exist"),
            },
        }
    }

    fn read_row(&mut self, source: &Source) -> Expr {
        source.columns.iter().for_each(|column| self.note_read(column));
        source.whole_row()
    }

    pub(super) fn whole_row(&mut self, qualifier: &[Name]) -> Result<Expr> {
        self.named_source(qualifier)
            .cloned()
            .map(|source| self.read_row(&source))
            .or_else(|error| self.variable(qualifier)?.ok_or(error))
    }

    /// What `*` or `table.*` stands for.
    pub(super) fn star(&mut self, qualifier: &[Name]) -> Result<Vec<SourceColumn>> {
        self.all_columns(qualifier).inspect(|columns| columns.iter().for_each(|column| self.note_read(column)))
    }

    fn all_columns(&mut self, qualifier: &[Name]) -> Result<Vec<SourceColumn>> {
        if !qualifier.is_empty() {
            let columns = self.named_source(qualifier).map(|source| source.columns.clone());
            return columns
                .or_else(|error| self.variable(qualifier)?.ok_or(error).and_then(|record| self.fields_of(&record)));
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

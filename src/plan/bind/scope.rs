//! The names that an expression can see.

use std::sync::Arc;

use super::{Binder, Clause};
use crate::catalog::resolved::{
    Derived, FromItem, FunctionResult, ItemColumn, ItemKind, Output, SYSTEM_COLUMNS, Window,
};
use crate::catalog::{Column, ColumnId, Expr, Name, Op, Relation, RowImage};
use crate::error::{Error, Result, bail, error};
use crate::sql::ast;
use crate::types::{NO_TYPMOD, Type};

/// One query's part of the scope, and what its expressions have asked it to compute.
#[derive(Default)]
pub struct Level {
    pub sources: Vec<Source>,
    /// Inside a join that has an alias, only the names from here on can clash.
    pub first_rival: usize,
    /// The clause that is being bound.
    pub clause: Clause,
    /// Counts references to its columns, which tells whose aggregate a call is.
    pub reference_count: u32,
    /// The calls that it computes, each with the column that stands for it.
    pub derived: Vec<(ColumnId, Derived)>,
    /// These count the calls of window functions and of set-returning ones, which tells whether an
    /// argument had any.
    pub window_call_count: usize,
    pub set_call_count: usize,
    pub named_windows: Vec<NamedWindow>,
}

/// A window of the WINDOW clause.
pub struct NamedWindow {
    pub name: Name,
    /// As it was written, with what it takes from the one that it extends.
    pub written: ast::Window,
    pub bound: Window,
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
        let system = match &item.kind {
            ItemKind::Table { system, .. } => system.clone(),
            _ => Vec::new(),
        };
        Self {
            name,
            relation: relation.cloned(),
            item: Some(item.id),
            columns: item.columns.iter().map(ItemColumn::output).collect(),
            whole_row: Some(whole_row),
            system,
            ..Self::default()
        }
    }

    /// One row of a table, for an expression of the table's own definition.
    pub fn of_row(relation: &Arc<Relation>, name: Name, image: RowImage) -> Self {
        let column = |(position, column): (usize, &Column)| Output {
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
            SYSTEM_COLUMNS.into_iter().zip(&self.system).find(|((known, _), _)| *known == name)?;
        Some(Output { name: name.into(), expr: Expr::column(*id, ty, NO_TYPMOD) })
    }
}

/// The column with this name. It is an error if there are several.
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
    /// That of the innermost query.
    pub(super) fn level(&mut self) -> &mut Level {
        self.levels.last_mut().expect("expressions are bound inside a level")
    }

    /// Binds inside a new level.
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
        for (source, was) in self.level().sources[hidden].iter_mut().zip(before) {
            source.is_out_of_reach = was;
        }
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

    /// Finds a source by `table`, `schema.table` or `database.schema.table`.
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

    /// The column of the innermost query with this name.
    pub(super) fn local_column(&mut self, name: &str) -> Result<Option<Output>> {
        Self::column_of_level(self.level(), name)
    }

    fn column_of_level(level: &mut Level, name: &str) -> Result<Option<Output>> {
        let visible = level
            .sources
            .iter()
            .filter(|source| !source.needs_qualifier && !source.is_out_of_reach);
        let mut found = only_column(visible.clone().flat_map(|source| &source.columns), name)?;
        if found.is_none() {
            let system: Vec<_> = visible.filter_map(|source| source.system_column(name)).collect();
            found = only_column(system.iter(), name)?;
        }
        if found.is_some() {
            level.reference_count += 1;
        }
        Ok(found)
    }

    fn find_column(&mut self, qualifier: &[Name], name: &str) -> Result<Option<Output>> {
        if !qualifier.is_empty() {
            let source = self.named_source(qualifier)?;
            let column = only_column(source.columns.iter(), name)?;
            return Ok(column.or_else(|| source.system_column(name)));
        }
        for level in self.levels.iter_mut().rev() {
            if let Some(column) = Self::column_of_level(level, name)? {
                return Ok(Some(column));
            }
        }
        Ok(None)
    }

    /// What a dotted name refers to among the sources. If it is no column, `t.f` may be the call
    /// `f(t)`, and `t` a whole row.
    pub(super) fn source_column(&mut self, parts: &[Name]) -> Result<Output> {
        let (name, qualifier) = parts.split_last().expect("a reference has a name");
        if let Some(column) = self.find_column(qualifier, name)? {
            return Ok(column);
        }
        if matches!(name.as_str(), "cmin" | "cmax") {
            return Err(Error::unsupported(format!("the system column \"{name}\"")));
        }

        let expr = if !qualifier.is_empty() {
            let row = self.whole_row(qualifier)?;
            let Some(call) = self.attribute_call(name, row) else {
                bail!(UNDEFINED_COLUMN, "column {} does not exist", parts.join("."));
            };
            call
        } else if let Some(source) = self.find_source(parts)?.cloned() {
            self.read_row(&source)
        } else if self.level().clause.name == "DEFAULT expression" {
            bail!(FEATURE_NOT_SUPPORTED, "cannot use column reference in DEFAULT expression");
        } else {
            bail!(UNDEFINED_COLUMN, "column \"{name}\" does not exist");
        };
        Ok(Output { name: name.clone(), expr })
    }

    fn read_row(&mut self, source: &Source) -> Expr {
        let fields = || source.columns.iter().map(Output::field).collect();
        match &source.whole_row {
            Some(row) => {
                if let Some(item) = source.item
                    && row.op == Op::Column(item)
                    && row.ty == Type::RECORD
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
                Derived::Window { call: new_call, window: new_window, .. },
            ) => call == new_call && window == new_window,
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

    /// The whole row of a source, or else the variable with this name.
    pub(super) fn whole_row(&mut self, qualifier: &[Name]) -> Result<Expr> {
        match self.named_source(qualifier).cloned() {
            Ok(source) => Ok(self.read_row(&source)),
            Err(error) => self.variable(qualifier)?.ok_or(error),
        }
    }

    /// What `*` or `table.*` stands for.
    pub(super) fn star(&mut self, qualifier: &[Name]) -> Result<Vec<Output>> {
        if !qualifier.is_empty() {
            return match self.named_source(qualifier) {
                Ok(source) => Ok(source.columns.clone()),
                Err(error) => {
                    let record = self.variable(qualifier)?.ok_or(error)?;
                    self.fields_of(&record)
                }
            };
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

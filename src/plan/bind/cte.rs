//! WITH.

use super::{Binder, Clause};
use crate::catalog::resolved::{Cte, Cycle, Derived, Output, Query, Search, SetOperator, With};
use crate::catalog::{ColumnId, Expr, Name};
use crate::error::{Result, bail, error};
use crate::sql::ast::{self, Dml, QueryBody};
use crate::types::Type;

pub struct CommonTable {
    name: Name,
    id: ColumnId,
    /// Or why it cannot be read here.
    columns: Result<Vec<Output>>,
    is_read: bool,
}

fn renamed(cte: &ast::Cte, columns: &[Output]) -> Result<Vec<Output>> {
    let (available, given) = (columns.len(), cte.columns.len());
    if given > available {
        bail!(
            INVALID_COLUMN_REFERENCE,
            "WITH query \"{}\" has {available} columns available but {given} columns specified",
            cte.name
        );
    }
    let mut columns = columns.to_vec();
    columns.iter_mut().zip(&cte.columns).for_each(|(column, name)| column.name = name.clone());
    Ok(columns)
}

/// The columns that a SEARCH or CYCLE clause lists.
fn traversal_key(names: &[Name], columns: &[Output], clause: &str) -> Result<Vec<Expr>> {
    let mut key = Vec::new();
    for (index, name) in names.iter().enumerate() {
        if names[..index].contains(name) {
            bail!(DUPLICATE_COLUMN, "{clause} column \"{name}\" specified more than once");
        }
        match columns.iter().find(|column| column.name == *name) {
            Some(column) => key.push(column.expr.clone()),
            None => bail!(SYNTAX_ERROR, "{clause} column \"{name}\" not in WITH query column list"),
        }
    }
    Ok(key)
}

/// `sample` has its type and, if that is a record, its fields.
fn add_column(columns: &mut Vec<Output>, name: &Name, sample: Expr) -> Result<()> {
    if columns.iter().any(|column| column.name == *name) {
        bail!(SYNTAX_ERROR, "column name \"{name}\" already used in WITH query column list");
    }
    columns.push(Output { name: name.clone(), expr: sample });
    Ok(())
}

impl Binder<'_> {
    pub(super) fn with_common_tables(
        &mut self,
        with: Option<&ast::With>,
        bind: impl FnOnce(&mut Self) -> Result<Query>,
    ) -> Result<Query> {
        let Some(ast::With { recursive, ctes }) = with else { return bind(self) };
        let (outer_count, mut bound) = (self.common_tables.len(), Vec::<Cte>::new());
        for cte in ctes {
            if bound.iter().any(|earlier| earlier.name == cte.name) {
                return Err(error!(
                    DUPLICATE_ALIAS,
                    "WITH query name \"{}\" specified more than once", cte.name
                )
                .at(cte.offset));
            }
            bound.push(self.define(cte, *recursive).map_err(|error| error.at(cte.offset))?);
        }
        let query = bind(self)?;
        self.common_tables.truncate(outer_count);
        Ok(Query { with: Some(With { is_recursive: *recursive, ctes: bound }), ..query })
    }

    fn declare(&mut self, name: &Name, id: ColumnId, columns: Result<Vec<Output>>) {
        self.common_tables.push(CommonTable { name: name.clone(), id, columns, is_read: false });
    }

    fn define(&mut self, cte: &ast::Cte, is_recursive: bool) -> Result<Cte> {
        let ast::Cte { name, columns: aliases, materialized, body, search, cycle, offset: _ } = cte;
        if !matches!(body, Dml::Query(_)) && !self.levels.is_empty()
            || matches!(body, Dml::Merge(_))
        {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "WITH clause containing a data-modifying statement must be at the top level"
            );
        }
        let (id, outer_count, mut reads_itself) =
            (self.new_column(), self.common_tables.len(), false);
        if is_recursive {
            let fault = error!(
                INVALID_RECURSION,
                "recursive query \"{name}\" does not have the form non-recursive-term UNION [ALL] \
                 recursive-term"
            );
            self.declare(name, id, Err(fault));
        }
        // A level of its own, which marks what is inside as not at the top.
        let query = self.nested(|binder| match body {
            Dml::Query(query)
                if is_recursive
                    && matches!(
                        query.body,
                        QueryBody::SetOperation { operator: SetOperator::Union, .. }
                    ) =>
            {
                binder.with_common_tables(query.with.as_ref(), |binder| {
                    let recursive = binder.recursive_union(cte, id, query)?;
                    reads_itself = recursive.is_some();
                    recursive.map_or_else(|| binder.query_body(query), Ok)
                })
            }
            _ => binder.dml(body),
        })?;
        self.common_tables.truncate(outer_count);
        if (search.is_some() || cycle.is_some()) && !reads_itself {
            bail!(SYNTAX_ERROR, "WITH query is not recursive");
        }
        let mut columns = renamed(cte, &query.targets)?;
        let (search, cycle) = self.traversal(cte, &mut columns)?;
        if columns.is_empty() && !matches!(body, Dml::Query(_)) {
            let fault = error!(
                FEATURE_NOT_SUPPORTED,
                "WITH query \"{name}\" does not have a RETURNING clause"
            );
            self.declare(name, id, Err(fault));
        } else {
            self.declare(name, id, Ok(columns));
        }
        Ok(Cte {
            id,
            name: name.clone(),
            aliases: aliases.clone(),
            materialized: *materialized,
            query,
            search,
            cycle,
        })
    }

    /// SEARCH and CYCLE, which add columns.
    fn traversal(
        &mut self,
        cte: &ast::Cte,
        columns: &mut Vec<Output>,
    ) -> Result<(Option<Search>, Option<Cycle>)> {
        let (width, mut search, mut cycle) = (columns.len(), None, None);
        if let Some(ast::Search { is_breadth_first, columns: names, sequence }) = cte.search.clone()
        {
            let mut key = traversal_key(&names, &columns[..width], "search")?;
            key.insert(0, Expr::null(Type::INT8));
            let sample =
                if is_breadth_first { Expr::row(key) } else { Expr::null(Type::RECORD_ARRAY) };
            add_column(columns, &sequence, sample)?;
            search = Some(Search { is_breadth_first, columns: names, sequence });
        }
        if let Some(ast::Cycle { columns: names, mark, values, path }) = cte.cycle.clone() {
            traversal_key(&names, &columns[..width], "cycle")?;
            let values = self.nested(|binder| {
                binder.within(Clause::plain("CYCLE"), |binder| binder.list(&values))
            })?;
            let (mut values, ty) = self.unify(values, "CYCLE")?;
            add_column(columns, &mark, Expr::null(ty))?;
            add_column(columns, &path, Expr::null(Type::RECORD_ARRAY))?;
            cycle = Some(Cycle {
                columns: names,
                mark,
                closing: values[0].take(),
                otherwise: values[1].take(),
                path,
            });
        }
        Ok((search, cycle))
    }

    /// `None` if the second term turns out not to read the common table.
    fn recursive_union(
        &mut self,
        cte: &ast::Cte,
        id: ColumnId,
        query: &ast::Query,
    ) -> Result<Option<Query>> {
        let QueryBody::SetOperation { all, left, right, .. } = &query.body else {
            unreachable!("the caller checked")
        };
        let first = self.query(left)?;
        self.declare(&cte.name, id, Ok(renamed(cte, &first.targets)?));
        let next = self.open_query(right)?;
        if !self.common_tables.pop().expect("just declared").is_read {
            return Ok(None);
        }
        if !query.order_by.is_empty()
            || query.limit.is_some()
            || query.offset.is_some()
            || !query.locking.is_empty()
        {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "ORDER BY, LIMIT, OFFSET and FOR UPDATE in a recursive query are not implemented"
            );
        }
        if next.derived.iter().any(|(_, derived)| matches!(derived, Derived::Aggregate(_))) {
            bail!(
                INVALID_RECURSION,
                "aggregate functions are not allowed in a recursive query's recursive term"
            );
        }
        let starts: Vec<(Type, i32)> =
            first.targets.iter().map(|target| (target.expr.ty, target.expr.typmod)).collect();
        let union = self.set_operation(SetOperator::Union, *all, first, next)?;
        for (number, (target, (ty, typmod))) in (1..).zip(union.targets.iter().zip(starts)) {
            if (target.expr.ty, target.expr.typmod) != (ty, typmod) {
                let (own, overall) =
                    (ty.name_with(typmod, self.session), self.type_text(target.expr.ty));
                bail!(
                    DATATYPE_MISMATCH,
                    "recursive query \"{}\" column {number} has type {own} in non-recursive term \
                     but type {overall} overall",
                    cte.name
                );
            }
        }
        Ok(Some(union))
    }

    /// The id of the common table with this name, and a new column for each of its own.
    pub(super) fn common_table(&mut self, name: &Name) -> Result<Option<(ColumnId, Vec<Output>)>> {
        let Some(table) = self.common_tables.iter_mut().rfind(|table| table.name == *name) else {
            return Ok(None);
        };
        table.is_read = true;
        let (id, columns) = (table.id, table.columns.clone()?);
        Ok(Some((id, self.copies(&columns))))
    }
}

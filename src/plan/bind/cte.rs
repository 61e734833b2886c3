//! WITH: common table expressions (CTEs), and their SEARCH and CYCLE clauses.

use super::{Binder, Clause};
use crate::catalog::resolved::{Cte, Cycle, Derived, Output, Query, Search, SetOperator, With};
use crate::catalog::{ColumnId, Expr, Name};
use crate::error::{Result, bail, error};
use crate::sql::ast::{self, Dml, QueryBody};
use crate::types::Type;

/// A CTE that a name can refer to.
pub struct VisibleCte {
    name: Name,
    id: ColumnId,
    /// Its columns, or why it cannot be read here.
    columns: Result<Vec<Output>>,
    is_read: bool,
}

/// The columns, under the names that the CTE lists for them.
fn renamed(cte: &ast::Cte, columns: &[Output]) -> Result<Vec<Output>> {
    let available = columns.len();
    let given = cte.columns.len();
    if given > available {
        bail!(
            INVALID_COLUMN_REFERENCE,
            "WITH query \"{}\" has {available} columns available but {given} columns specified",
            cte.name
        );
    }
    let mut columns = columns.to_vec();
    for (column, name) in columns.iter_mut().zip(&cte.columns) {
        column.name = name.clone();
    }
    Ok(columns)
}

fn is_union(query: &ast::Query) -> bool {
    matches!(query.body, QueryBody::SetOperation { operator: SetOperator::Union, .. })
}

/// The columns that a SEARCH or CYCLE clause lists.
fn listed_columns(names: &[Name], columns: &[Output], clause: &str) -> Result<Vec<Expr>> {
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

/// Adds a column of SEARCH or CYCLE. `sample` has its type and, if that is a record, its fields.
fn add_column(columns: &mut Vec<Output>, name: &Name, sample: Expr) -> Result<()> {
    if columns.iter().any(|column| column.name == *name) {
        bail!(SYNTAX_ERROR, "column name \"{name}\" already used in WITH query column list");
    }
    columns.push(Output { name: name.clone(), expr: sample });
    Ok(())
}

impl Binder<'_> {
    /// Binds a statement with the CTEs of `with` in scope.
    pub(super) fn with_ctes(
        &mut self,
        with: Option<&ast::With>,
        bind: impl FnOnce(&mut Self) -> Result<Query>,
    ) -> Result<Query> {
        let Some(ast::With { recursive, ctes }) = with else { return bind(self) };
        let outer_count = self.ctes.len();
        let mut bound = Vec::<Cte>::new();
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
        self.ctes.truncate(outer_count);
        Ok(Query { with: Some(With { is_recursive: *recursive, ctes: bound }), ..query })
    }

    fn declare(&mut self, name: &Name, id: ColumnId, columns: Result<Vec<Output>>) {
        self.ctes.push(VisibleCte { name: name.clone(), id, columns, is_read: false });
    }

    /// Binds one CTE, and declares it for what follows.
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

        let id = self.new_column();
        let (query, reads_itself) = self.cte_body(cte, id, is_recursive)?;
        if (search.is_some() || cycle.is_some()) && !reads_itself {
            bail!(SYNTAX_ERROR, "WITH query is not recursive");
        }

        let mut columns = renamed(cte, &query.targets)?;
        let (search, cycle) = self.search_and_cycle(cte, &mut columns)?;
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

    /// Binds the statement of a CTE, and tells whether that reads the CTE itself.
    fn cte_body(
        &mut self,
        cte: &ast::Cte,
        id: ColumnId,
        is_recursive: bool,
    ) -> Result<(Query, bool)> {
        let outer_count = self.ctes.len();
        if is_recursive {
            let fault = error!(
                INVALID_RECURSION,
                "recursive query \"{}\" does not have the form non-recursive-term UNION [ALL] \
                 recursive-term",
                cte.name
            );
            self.declare(&cte.name, id, Err(fault));
        }

        let mut reads_itself = false;
        // A level of its own, which marks what is inside as not at the top.
        let query = self.nested(|binder| match &cte.body {
            Dml::Query(query) if is_recursive && is_union(query) => {
                binder.with_ctes(query.with.as_ref(), |binder| {
                    let Some(union) = binder.recursive_union(cte, id, query)? else {
                        return binder.query_body(query);
                    };
                    reads_itself = true;
                    Ok(union)
                })
            }
            body => binder.dml(body),
        })?;
        self.ctes.truncate(outer_count);
        Ok((query, reads_itself))
    }

    /// Binds SEARCH and CYCLE, which add to `columns`.
    fn search_and_cycle(
        &mut self,
        cte: &ast::Cte,
        columns: &mut Vec<Output>,
    ) -> Result<(Option<Search>, Option<Cycle>)> {
        let width = columns.len();
        let mut search = None;
        let mut cycle = None;

        if let Some(ast::Search { is_breadth_first, columns: names, sequence }) = cte.search.clone()
        {
            let mut key = listed_columns(&names, &columns[..width], "search")?;
            key.insert(0, Expr::null(Type::INT8));
            let sample =
                if is_breadth_first { Expr::row(key) } else { Expr::null(Type::RECORD_ARRAY) };
            add_column(columns, &sequence, sample)?;
            search = Some(Search { is_breadth_first, columns: names, sequence });
        }

        if let Some(ast::Cycle { columns: names, mark, values, path }) = cte.cycle.clone() {
            listed_columns(&names, &columns[..width], "cycle")?;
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

    /// Binds a UNION under WITH RECURSIVE. `None` if its second term turns out not to read the CTE.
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
        if !self.ctes.pop().expect("just declared").is_read {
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

        // The second term was bound with the types of the first, so the union must keep those.
        let starts: Vec<(Type, i32)> =
            first.targets.iter().map(|target| (target.expr.ty, target.expr.typmod)).collect();
        let union = self.set_operation(SetOperator::Union, *all, first, next)?;
        for (number, (target, (ty, typmod))) in (1..).zip(union.targets.iter().zip(starts)) {
            if (target.expr.ty, target.expr.typmod) != (ty, typmod) {
                let start = ty.name_with(typmod, self.session);
                let overall = self.type_text(target.expr.ty);
                bail!(
                    DATATYPE_MISMATCH,
                    "recursive query \"{}\" column {number} has type {start} in non-recursive \
                     term but type {overall} overall",
                    cte.name
                );
            }
        }
        Ok(Some(union))
    }

    /// The id of the CTE with this name, and a new column for each of its own.
    pub(super) fn find_cte(&mut self, name: &Name) -> Result<Option<(ColumnId, Vec<Output>)>> {
        let Some(table) = self.ctes.iter_mut().rfind(|table| table.name == *name) else {
            return Ok(None);
        };
        table.is_read = true;
        let id = table.id;
        let columns = table.columns.clone()?;
        Ok(Some((id, self.copies(&columns))))
    }
}

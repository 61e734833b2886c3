//! The FROM clause of a view, and the names that it gives. Tables and columns go by the names that
//! they have now.

use std::sync::Arc;

use super::Deparser;
use super::columns::Listing;
use crate::catalog::resolved::*;
use crate::catalog::{Expr, FunctionProperties, Name, Op, Relation};
use crate::sql::quote_identifier;
use crate::types::{Field, NO_TYPMOD, Oid, Type};

/// Its list of column definitions.
fn defined(function: &TableFunction) -> &[Field] {
    if let FunctionResult::Defined(fields) = &function.result { fields } else { &[] }
}

impl<'a> Deparser<'a> {
    pub(super) fn table(&self, item: &FromItem) -> Option<&'a Arc<Relation>> {
        self.session.search_path().catalog.find_relation(item.relation()?)
    }

    /// The name of the table or the common table that an item reads.
    fn unaliased_name(&self, item: &FromItem) -> Option<Name> {
        match item.kind {
            ItemKind::Cte(id) => {
                self.scope.ctes.iter().find(|(cte, _)| *cte == id).map(|(_, name)| name.clone())
            }
            _ => self.table(item).map(|table| table.name.clone()),
        }
    }

    fn listing(&mut self, item: &FromItem) -> Listing {
        self.scope.listings.get(&item.id).cloned().unwrap_or_else(|| self.list_columns(item, &[]))
    }

    /// Declares the items of a FROM clause. A column that a full join has merged goes by its bare
    /// name where nothing else can have that name, and is otherwise spelled out.
    pub(super) fn declare_from(&mut self, items: &[FromItem], targets: &[Output]) {
        for item in items {
            self.declare(item);
        }
        let [item @ FromItem { kind: ItemKind::Join(join), alias: None, .. }] = items else {
            return;
        };
        let listed = self.listing(item).columns;
        for (ItemColumn { expr, .. }, name) in item.columns.iter().zip(&join.using) {
            if join.kind == JoinKind::Full
                && listed.iter().filter(|(other, _)| other == name).count() == 1
                && targets.iter().all(|target| target.name != *name || target.expr == *expr)
            {
                self.scope.add_bare(expr.clone(), name.clone());
            }
        }
    }

    /// Gives an item a name that no other has, and brings its columns into scope.
    pub(super) fn declare(&mut self, item: &FromItem) {
        let listing = self.listing(item);
        if let ItemKind::Join(join) = &item.kind {
            self.declare(&join.left);
            self.declare(&join.right);
        }
        let wanted = match (item.alias.clone().or_else(|| self.unaliased_name(item)), &item.kind) {
            (Some(name), _) => name,
            (None, ItemKind::Join(_)) => return,
            (None, _) => "unnamed".into(),
        };
        let name = self.scope.name_item(item.id, &wanted);
        for (column, column_name) in item.columns.iter().zip(listing.names(item)) {
            self.scope.add_column(column.expr.clone(), name.clone(), column_name);
        }
        if let ItemKind::Table { system, .. } = &item.kind {
            for (&id, (column_name, ty)) in system.iter().zip(SYSTEM_COLUMNS) {
                self.scope.add_column(
                    Expr::column(id, ty, NO_TYPMOD),
                    name.clone(),
                    column_name.into(),
                );
            }
        }
        self.scope.add_whole_row(Expr::column(item.id, Type::RECORD, NO_TYPMOD), name);
    }

    /// A table's name, with its schema if the bare name would find another table, or a common one.
    fn relation_name(&self, oid: Oid) -> String {
        let path = self.session.search_path();
        match path.catalog.object(oid) {
            Some(table) if self.scope.ctes.iter().any(|(_, name)| name == table.name()) => {
                path.qualified(table)
            }
            _ => self.object_name(oid),
        }
    }

    /// Writes an item with its alias and, where they are needed, the names of its columns.
    pub(super) fn item(&mut self, item: &FromItem) {
        let Listing { columns, mut is_spelled_out } = self.listing(item);
        let mut definitions: &[Field] = &[];
        match &item.kind {
            ItemKind::Table { oid, is_only, system: _ } => {
                self.put_if(*is_only, "ONLY ");
                self.put(self.relation_name(*oid));
            }
            ItemKind::Cte(_) => {
                self.put(quote_identifier(&self.unaliased_name(item).unwrap_or_default()))
            }
            ItemKind::Subquery { is_lateral, query } => {
                self.put_if(*is_lateral, "LATERAL ");
                self.bracketed(true, |this| this.query(query, &[], true));
            }
            ItemKind::Functions { calls, has_ordinality } => {
                definitions = self.table_functions(calls, *has_ordinality);
                is_spelled_out = true;
            }
            ItemKind::Join(join) => {
                self.bracketed(!self.is_pretty || item.alias.is_some(), |this| this.join(join))
            }
        }

        if let Some(name) = self.scope.name_of(item.id)
            && (is_spelled_out
                || item.alias.is_some()
                || self.unaliased_name(item).as_ref() != Some(name))
        {
            self.put(format!(" {}", quote_identifier(name)));
        }
        if !definitions.is_empty() {
            let named = |(field, (name, _)): (&Field, (Name, _))| Field { name, ..field.clone() };
            self.definitions(&definitions.iter().zip(columns).map(named).collect::<Vec<_>>());
        } else if is_spelled_out && !columns.is_empty() {
            self.bracketed(true, |this| this.identifiers(columns.iter().map(|(name, _)| name)));
        }
    }

    /// Writes the calls of an item. Gives the column definitions that have yet to follow its alias.
    fn table_functions<'f>(
        &mut self,
        calls: &'f [TableFunction],
        has_ordinality: bool,
    ) -> &'f [Field] {
        let is_lateral = calls.iter().any(|function| !function.call.columns().is_empty());
        self.put_if(is_lateral, "LATERAL ");

        let is_unnest = |function: &TableFunction| {
            let callee = function.call.callee();
            defined(function).is_empty()
                && callee.is_some_and(|callee| callee.has(FunctionProperties::UNNEST))
        };
        let mut definitions: &[Field] = &[];
        match calls {
            [only] if defined(only).is_empty() || !has_ordinality => {
                self.table_call(&only.call);
                definitions = defined(only);
            }
            _ if calls.iter().all(is_unnest) => {
                self.put("UNNEST(");
                self.separated(calls, ", ", |this, function| this.list(&function.call.args));
                self.put(")");
            }
            _ => self.rows_from(calls),
        }
        self.put_if(has_ordinality, " WITH ORDINALITY");
        definitions
    }

    /// FROM takes only what looks like a call, so anything else is wrapped in CAST.
    fn table_call(&mut self, call: &Expr) {
        if call.looks_like_call() {
            return self.expr(call);
        }
        self.put("CAST(");
        self.expr(call);
        self.put(format!(" AS {})", call.ty.declared_name(call.typmod, self.session)));
    }

    fn rows_from(&mut self, calls: &[TableFunction]) {
        self.put("ROWS FROM(");
        self.separated(calls, ", ", |this, function| {
            this.table_call(&function.call);
            if !defined(function).is_empty() {
                this.put(" AS ");
                this.definitions(defined(function));
            }
        });
        self.put(")");
    }

    fn definitions(&mut self, fields: &[Field]) {
        self.bracketed(true, |this| {
            this.separated(fields, ", ", |this, field| {
                this.put(format!(
                    "{} {}",
                    quote_identifier(&field.name),
                    field.ty.declared_name(field.typmod, this.session)
                ))
            })
        });
    }

    fn join(&mut self, Join { kind, left, right, on, using }: &Join) {
        // Inside it, the alias of a join does not hide the names of its sides.
        let outer = self.scope.enter_query();
        self.declare(left);
        self.declare(right);
        self.item(left);
        let keyword = match kind {
            JoinKind::Inner if on.is_empty() => " CROSS JOIN ",
            JoinKind::Inner => " JOIN ",
            JoinKind::Left => " LEFT JOIN ",
            JoinKind::Right => " RIGHT JOIN ",
            JoinKind::Full => " FULL JOIN ",
        };
        self.clause_line(keyword, 4);
        self.bracketed(
            self.is_pretty && matches!(right.kind, ItemKind::Join(_)) && right.alias.is_none(),
            |this| this.item(right),
        );
        if !using.is_empty() {
            self.put(" USING ");
            self.bracketed(true, |this| this.identifiers(using));
        } else if !on.is_empty() {
            self.put(" ON ");
            self.bracketed(!self.is_pretty, |this| {
                this.expr(Expr::junction(Op::And, on.clone()).as_written())
            });
        } else if *kind != JoinKind::Inner {
            self.put(if self.is_stable { " ON (true)" } else { " ON TRUE" });
        }
        self.scope.restore(outer);
    }
}

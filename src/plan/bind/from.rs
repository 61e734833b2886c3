//! The items of a FROM clause. Functions and joins have their own files.

use std::sync::Arc;

use super::scope::Source;
use super::{Binder, Clause};
use crate::catalog::resolved::{FromItem, ItemColumn, ItemKind, Output, SYSTEM_COLUMNS};
use crate::catalog::{Expr, Relation, RelationKind};
use crate::error::{Result, bail};
use crate::sql::ast;
use crate::txn::LockMode;
use crate::types::Field;

/// Gives an item and its first columns the names in an alias.
fn rename(item: &mut FromItem, alias: &ast::Alias) -> Result<()> {
    let available = item.columns.len();
    let given = alias.columns.len();
    if given > available {
        bail!(
            INVALID_COLUMN_REFERENCE,
            "table \"{}\" has {available} columns available but {given} columns specified",
            alias.name
        );
    }
    item.alias = Some(alias.name.clone());
    item.alias_count = given;
    for (column, name) in item.columns.iter_mut().zip(&alias.columns) {
        column.name = name.clone();
    }
    Ok(())
}

impl Binder<'_> {
    /// Binds the items, and adds them to the scope.
    pub(super) fn items(&mut self, items: &[ast::FromItem]) -> Result<Vec<FromItem>> {
        items.iter().map(|item| self.item(item)).collect()
    }

    pub(super) fn item(&mut self, item: &ast::FromItem) -> Result<FromItem> {
        self.count_source()?;
        let mut table_name = None;
        let mut relation = None;
        let (mut item, alias) = match item {
            ast::FromItem::Table { name, alias } => {
                let (item, opened) = self.table(name).map_err(|error| error.at(name.offset))?;
                table_name = Some(name.name.clone());
                relation = opened;
                (item, alias.as_ref())
            }
            ast::FromItem::Subquery { lateral, query, alias } => {
                (self.subquery_item(query, *lateral)?, Some(alias))
            }
            ast::FromItem::Functions { functions, with_ordinality, alias } => {
                (self.functions(functions, *with_ordinality, alias.as_ref())?, alias.as_ref())
            }
            ast::FromItem::Join(join) => (self.join(join)?, join.alias.as_ref()),
        };

        if let Some(alias) = alias {
            rename(&mut item, alias)?;
        }
        let name = item.alias.clone().or(table_name);
        self.add_source(Source::of_item(&item, name, relation.as_ref()))?;
        Ok(item)
    }

    /// Only a lateral subquery can see the items before it.
    fn subquery_item(&mut self, query: &ast::Query, is_lateral: bool) -> Result<FromItem> {
        let hidden = if is_lateral { 0 } else { self.level().sources.len() };
        let query = self.within(Clause::plain("FROM"), |binder| {
            binder.hiding(0..hidden, |binder| binder.query(query))
        })?;
        let columns = self.copies(&query.targets);
        Ok(self.new_item(ItemKind::Subquery { is_lateral, query: Box::new(query) }, columns))
    }

    pub(super) fn new_item(&mut self, kind: ItemKind, columns: Vec<Output>) -> FromItem {
        let columns = columns
            .into_iter()
            .map(|Output { name, expr }| ItemColumn { name, expr, position: None })
            .collect();
        FromItem { id: self.new_column(), kind, alias: None, alias_count: 0, columns }
    }

    /// A new column for each result of a query.
    pub(super) fn copies(&mut self, results: &[Output]) -> Vec<Output> {
        results
            .iter()
            .map(|Output { name, expr }| {
                self.merged_column(name.clone(), std::slice::from_ref(expr))
            })
            .collect()
    }

    pub(super) fn new_output(&mut self, Field { name, ty, typmod }: Field) -> Output {
        Output { name, expr: Expr::column(self.new_column(), ty, typmod) }
    }

    /// What a name in FROM refers to: a CTE, a transition table, or else a relation.
    fn table(&mut self, name: &ast::QualifiedName) -> Result<(FromItem, Option<Arc<Relation>>)> {
        if name.schema.is_none() {
            if let Some((id, columns)) = self.find_cte(&name.name)? {
                return Ok((self.new_item(ItemKind::Cte(id), columns), None));
            }
            if let Some(item) = self.transition_item(&name.name)? {
                return Ok((item, None));
            }
        }
        let relation = self.session.open_relation(name, LockMode::AccessShare)?;
        if matches!(relation.kind, RelationKind::Index(_) | RelationKind::Composite) {
            bail!(WRONG_OBJECT_TYPE, "cannot read {} \"{}\"", relation.kind_name(), relation.name);
        }
        Ok((self.relation_item(&relation, name.is_only), Some(relation)))
    }

    pub(super) fn relation_item(&mut self, relation: &Relation, is_only: bool) -> FromItem {
        let mut columns = Vec::with_capacity(relation.columns.len());
        for (position, column) in relation.live_columns() {
            let Output { name, expr } = self.new_output(column.field.clone());
            columns.push(ItemColumn { name, expr, position: Some(position) });
        }
        let system_count = if relation.has_system_columns() { SYSTEM_COLUMNS.len() } else { 0 };
        let system = (0..system_count).map(|_| self.new_column()).collect();
        let kind = ItemKind::Table { oid: relation.oid, is_only, system };
        FromItem { columns, ..self.new_item(kind, Vec::new()) }
    }
}

//! The FROM clause of a view, and the names that it gives. Tables and columns go by the names that they have now.

use std::sync::Arc;

use super::Deparser;
use crate::catalog::{Expr, Item, ItemKind, Name, Op, Relation};
use crate::sql::ast::JoinKind;
use crate::sql::quote_identifier;
use crate::types::Field;

#[derive(Default)]
pub struct Scope<'a> {
    /// Each item of this query and those around it, with a name that no other has.
    items: Vec<(&'a Item, Name)>,
    /// The expression, the item and the name of each column, innermost last.
    columns: Vec<(&'a Expr, Option<Name>, Name)>,
    /// Whether columns go without the names of their items.
    pub is_bare: bool,
}

impl Scope<'_> {
    pub fn enter(&mut self) -> (usize, usize, bool) {
        (self.items.len(), self.columns.len(), std::mem::take(&mut self.is_bare))
    }

    pub fn leave(&mut self, (item_count, column_count, is_bare): (usize, usize, bool)) {
        self.items.truncate(item_count);
        self.columns.truncate(column_count);
        self.is_bare = is_bare;
    }

    fn find(&self, expr: &Expr) -> Option<(&Option<Name>, &Name)> {
        let found = self.columns.iter().rev().find(|(own, ..)| {
            own.op == expr.op && own.args == expr.args && (expr.args.is_empty() || own.ty == expr.ty)
        });
        found.map(|(_, item, name)| (item, name))
    }

    pub fn column_name(&self, expr: &Expr) -> Option<&Name> {
        self.find(expr).map(|(_, name)| name)
    }

    pub fn reference(&self, expr: &Expr) -> Option<String> {
        Some(match self.find(expr)? {
            (Some(item), name) if name == "*" => format!("{}.*", quote_identifier(item)),
            (Some(item), name) if !self.is_bare => format!("{}.{}", quote_identifier(item), quote_identifier(name)),
            (_, name) => quote_identifier(name).into(),
        })
    }

    fn name_of(&self, item: &Item) -> Option<&Name> {
        self.items.iter().find(|(own, _)| std::ptr::eq(*own, item)).map(|(_, name)| name)
    }
}

impl<'a> Deparser<'a> {
    fn table(&self, item: &Item) -> Option<&'a Arc<Relation>> {
        if let ItemKind::Table { oid, .. } = item.kind {
            self.host.search_path().catalog.find_relation(oid)
        } else {
            None
        }
    }

    fn own_name(&self, item: &Item) -> Option<Name> {
        if let ItemKind::Common(name) = &item.kind {
            Some(name.clone())
        } else {
            self.table(item).map(|table| table.name.clone())
        }
    }

    fn column_names(&self, item: &Item) -> Vec<Name> {
        let name = |(index, (name, expr, position)): (usize, &(Name, Expr, Option<usize>))| match (
            &item.kind,
            self.table(item).zip(*position),
        ) {
            _ if index < item.renamed_count => name.clone(),
            (_, Some((table, position))) => table.columns[position].field.name.clone(),
            (ItemKind::Join { .. }, _) => self.scope.column_name(expr).unwrap_or(name).clone(),
            _ => name.clone(),
        };
        item.columns.iter().enumerate().map(name).collect()
    }

    pub(super) fn declare(&mut self, item: &'a Item) {
        if let ItemKind::Join { kind, sides, using, .. } = &item.kind {
            sides.iter().for_each(|side| self.declare(side));
            let merged = using.iter().filter(|_| *kind == JoinKind::Full && self.keeps_using(item));
            self.scope.columns.extend(merged.map(|(name, expr)| (expr, None, name.clone())).collect::<Vec<_>>());
        }
        let Some(wanted) = item.alias.clone().or_else(|| self.own_name(item)) else { return };
        let mut candidates = [wanted.clone()]
            .into_iter()
            .chain((1..).map(|number| format!("{}_{number}", &wanted[..wanted.floor_char_boundary(61)]).into()));
        let is_free = |name: &Name| self.scope.items.iter().all(|(_, taken)| taken != name);
        let name = self.scope.name_of(item).cloned().or_else(|| candidates.find(is_free)).expect("some number is free");
        let columns = item
            .columns
            .iter()
            .map(|(_, expr, _)| expr)
            .zip(self.column_names(item))
            .chain(item.hidden.iter().map(|(own, expr)| (expr, own.clone())));
        self.scope.columns.extend(columns.map(|(expr, own)| (expr, Some(name.clone()), own)));
        self.scope.items.push((item, name));
    }

    /// Once one of its columns has been renamed, USING has to be written as ON.
    fn keeps_using(&self, join: &Item) -> bool {
        let ItemKind::Join { sides, using, .. } = &join.kind else { return false };
        using.iter().all(|(name, _)| {
            sides.iter().all(|side| {
                side.columns.iter().zip(self.column_names(side)).all(|((old, ..), new)| old != name || new == *name)
            })
        })
    }

    pub(super) fn item(&mut self, item: &'a Item) {
        let (mut columns, mut defined) = (Vec::new(), &[][..]);
        match &item.kind {
            ItemKind::Table { oid, is_only } => {
                self.put(format!("{}{}", if *is_only { "ONLY " } else { "" }, self.object_name(*oid)))
            }
            ItemKind::Common(name) => self.put(quote_identifier(name)),
            ItemKind::Subquery { is_lateral, block } => {
                self.put(if *is_lateral { "LATERAL " } else { "" });
                self.bracketed(true, |own| own.query(*block, &[], true));
            }
            ItemKind::Functions { calls, has_ordinality } => {
                self.put(if calls.iter().all(|(call, _)| call.columns().is_empty()) { "" } else { "LATERAL " });
                match &calls[..] {
                    [(call, fields)] if fields.is_empty() || !has_ordinality => {
                        (_, defined) = (self.table_call(call), fields)
                    }
                    _ if calls.iter().all(|(call, fields)| {
                        fields.is_empty() && call.callee().is_some_and(|callee| callee.name == "unnest")
                    }) =>
                    {
                        self.put("UNNEST");
                        self.bracketed(true, |own| own.separated(calls, ", ", |own, (call, _)| own.list(&call.args)));
                    }
                    _ => self.rows_from(calls),
                }
                self.put(if *has_ordinality { " WITH ORDINALITY" } else { "" });
                columns = self.column_names(item);
            }
            ItemKind::Join { .. } => self.bracketed(!self.is_pretty || item.alias.is_some(), |own| own.join(item)),
        }
        if item.renamed_count > 0 {
            columns = self.column_names(item);
            let is_live = |(_, _, position): &(_, _, Option<usize>)| {
                self.table(item).zip(*position).is_none_or(|(table, position)| !table.columns[position].is_dropped)
            };
            columns = columns
                .into_iter()
                .zip(&item.columns)
                .filter(|(_, column)| is_live(column))
                .map(|(name, _)| name)
                .collect();
        }
        if let Some(name) =
            self.scope.name_of(item).filter(|name| item.alias.is_some() || self.own_name(item).as_ref() != Some(name))
        {
            self.put(format!(" {}", quote_identifier(name)));
        }
        if defined.is_empty() {
            self.bracketed(!columns.is_empty(), |own| own.identifiers(&columns))
        } else {
            self.definitions(defined)
        }
    }

    fn table_call(&mut self, call: &Expr) {
        if call.looks_like_call() {
            return self.expr(call);
        }
        self.put("CAST(");
        self.expr(call);
        self.put(format!(" AS {})", call.ty.declared_name(call.modifier, self.host)));
    }

    fn rows_from(&mut self, calls: &[(Expr, Vec<Field>)]) {
        self.put("ROWS FROM(");
        self.separated(calls, ", ", |own, (call, fields)| {
            own.table_call(call);
            if !fields.is_empty() {
                own.put(" AS ");
                own.definitions(fields);
            }
        });
        self.put(")");
    }

    fn definitions(&mut self, fields: &[Field]) {
        self.bracketed(true, |own| {
            own.separated(fields, ", ", |own, field| {
                own.put(format!(
                    "{} {}",
                    quote_identifier(&field.name),
                    field.ty.declared_name(field.modifier, own.host)
                ))
            })
        });
    }

    fn join(&mut self, join: &'a Item) {
        let ItemKind::Join { kind, sides, on, using } = &join.kind else { return };
        // Inside it, the alias of a join does not hide the names of its sides.
        let outer = self.scope.enter();
        sides.iter().for_each(|side| self.declare(side));
        self.item(&sides[0]);
        let keyword = match kind {
            JoinKind::Inner => {
                if on.is_empty() {
                    " CROSS JOIN "
                } else {
                    " JOIN "
                }
            }
            JoinKind::Left => " LEFT JOIN ",
            JoinKind::Right => " RIGHT JOIN ",
            JoinKind::Full => " FULL JOIN ",
        };
        self.line(keyword, -8, 8, 4);
        self.bracketed(
            self.is_pretty && matches!(sides[1].kind, ItemKind::Join { .. }) && sides[1].alias.is_none(),
            |own| own.item(&sides[1]),
        );
        if !using.is_empty() && self.keeps_using(join) {
            self.put(" USING ");
            self.bracketed(true, |own| own.identifiers(using.iter().map(|(name, _)| name)));
        } else if !on.is_empty() {
            self.put(" ON ");
            self.bracketed(!self.is_pretty, |own| own.expr(Expr::junction(Op::And, on.clone()).as_written()));
        } else if *kind != JoinKind::Inner {
            self.put(" ON TRUE");
        }
        self.scope.leave(outer);
    }
}

//! The FROM clause of a view, and the names that it gives. Tables and columns go by the names that they have now.

use std::sync::Arc;

use foldhash::HashMap;

use super::Deparser;
use super::columns::{Listing, numbered};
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
    /// By the addresses of their items.
    listings: HashMap<usize, Listing>,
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

    pub fn note(&mut self, item: &Item, listing: Listing) {
        self.listings.insert(std::ptr::from_ref(item).addr(), listing);
    }

    fn name_of(&self, item: &Item) -> Option<&Name> {
        self.items.iter().find(|(own, _)| std::ptr::eq(*own, item)).map(|(_, name)| name)
    }
}

impl<'a> Deparser<'a> {
    pub(super) fn table(&self, item: &Item) -> Option<&'a Arc<Relation>> {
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

    fn listing(&mut self, item: &'a Item) -> Listing {
        let known = self.scope.listings.get(&std::ptr::from_ref(item).addr()).cloned();
        known.unwrap_or_else(|| self.list_columns(item, &[]))
    }

    pub(super) fn declare(&mut self, item: &'a Item) {
        let listing = self.listing(item);
        if let ItemKind::Join { kind, sides, using, .. } = &item.kind {
            sides.iter().for_each(|side| self.declare(side));
            let merged = using.iter().filter(|_| *kind == JoinKind::Full);
            self.scope.columns.extend(merged.map(|(name, expr)| (expr, None, name.clone())).collect::<Vec<_>>());
        }
        let Some(wanted) = item.alias.clone().or_else(|| self.own_name(item)) else { return };
        let is_free = |name: &Name| self.scope.items.iter().all(|(_, taken)| taken != name);
        let name =
            self.scope.name_of(item).cloned().or_else(|| numbered(&wanted).find(is_free)).expect("some number is free");
        let columns = item
            .columns
            .iter()
            .map(|(_, expr, _)| expr)
            .zip(listing.names(item))
            .chain(item.hidden.iter().map(|(own, expr)| (expr, own.clone())));
        self.scope.columns.extend(columns.map(|(expr, own)| (expr, Some(name.clone()), own)));
        self.scope.items.push((item, name));
    }

    pub(super) fn item(&mut self, item: &'a Item) {
        let (Listing { columns, mut is_spelled_out }, mut defined) = (self.listing(item), &[][..]);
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
                is_spelled_out = true;
            }
            ItemKind::Join { .. } => self.bracketed(!self.is_pretty || item.alias.is_some(), |own| own.join(item)),
        }
        if let Some(name) = self
            .scope
            .name_of(item)
            .filter(|name| is_spelled_out || item.alias.is_some() || self.own_name(item).as_ref() != Some(name))
        {
            self.put(format!(" {}", quote_identifier(name)));
        }
        if defined.is_empty() {
            let names: Vec<&Name> = columns.iter().map(|(name, _)| name).filter(|_| is_spelled_out).collect();
            self.bracketed(!names.is_empty(), |own| own.identifiers(names))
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
        if !using.is_empty() {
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

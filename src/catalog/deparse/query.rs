//! Queries, and the clauses around any statement.

use super::Deparser;
use crate::catalog::resolved::*;
use crate::catalog::{Expr, Name, NameResolver, Op, Relation};
use crate::sql::quote_identifier;
use crate::types::key::SortOrder;
use crate::types::{NO_TYPMOD, Type, Value};

/// Whether it needs brackets as a side of a set operation.
fn has_clauses(query: &Query) -> bool {
    query.with.is_some()
        || !query.order.is_empty()
        || query.limit.is_some()
        || query.offset.is_some()
        || !query.locking.is_empty()
}

impl<'a> Deparser<'a> {
    pub fn view(session: &'a dyn NameResolver, is_pretty: bool, view: &Relation) -> Option<String> {
        let mut own = Self::new(session, is_pretty, []);
        let names: Vec<Name> =
            view.columns.iter().map(|column| column.field.name.clone()).collect();
        own.query(&view.query()?.query, &names, true);
        Some(own.take() + ";")
    }

    /// The filter of a query of one table, whose columns go by their bare names outside subqueries.
    pub fn condition(
        session: &'a dyn NameResolver,
        is_pretty: bool,
        definition: &Definition,
    ) -> Option<String> {
        let (projection, mut own) = (definition.projection()?, Self::new(session, is_pretty, []));
        own.declare(projection.item);
        own.scope.is_bare = true;
        Some(own.text(projection.filter?))
    }

    /// `names` replace those of the columns, which matter to nobody unless `shows_names`.
    pub(super) fn query(&mut self, query: &Query, names: &[Name], shows_names: bool) {
        let is_renamed = query.targets.iter().zip(names).any(|(target, name)| target.name != *name);
        if is_renamed && matches!(query.body, Body::Values(_)) {
            return self.renamed_values(query, names);
        }
        let (indent, outer) = (self.indent, self.scope.enter_query());
        self.scope.derived.extend(query.derived.iter().cloned());
        self.scope.ctes.extend(
            query.with.iter().flat_map(|with| &with.ctes).map(|cte| (cte.id, cte.name.clone())),
        );
        if let Body::Select(select) = &query.body {
            self.declare_from(&select.from, &query.targets);
        }
        if let Some(With { is_recursive, ctes }) = &query.with {
            self.indent += 8;
            self.opening(if *is_recursive { "WITH RECURSIVE " } else { "WITH " });
            self.separated(ctes, ", ", Self::cte);
            self.break_line(-8);
        }
        if !matches!(query.body, Body::SetOperation { .. }) {
            self.indent += 8;
        }
        self.body(query, names, shows_names);
        self.closing_clauses(query);
        self.indent = indent;
        self.scope.restore(outer);
    }

    fn body(&mut self, query: &Query, names: &[Name], shows_names: bool) {
        match &query.body {
            Body::Select(select) => self.select(select, &query.targets, names, shows_names),
            // `VALUES (t.*)` of a table with no columns.
            Body::Values(rows) if rows[0].is_empty() => {
                self.separated(rows, " UNION ALL", |own, _| own.put(" SELECT"))
            }
            Body::Values(rows) => {
                self.opening("VALUES ");
                self.separated(rows, ", ", |own, row| {
                    own.bracketed(true, |own| own.separated(row, ",", Self::value))
                });
                query.targets.iter().for_each(|target| {
                    self.scope.add_bare(target.expr.clone(), target.name.clone())
                });
            }
            Body::SetOperation { operator, all, left, right } => {
                self.side(left, Some((*operator, *all)), names, shows_names);
                self.put(format!("{operator:?} {}", if *all { "ALL " } else { "" }).to_uppercase());
                self.side(right, None, names, false);
            }
            Body::Insert(insert) => self.insert(insert),
            Body::Change(change) => self.change(change),
            Body::Merge(merge) => self.merge(merge),
            Body::Call(call) => {
                self.opening("CALL ");
                return self.expr(call);
            }
        }
        if !query.body.is_query() && !query.targets.is_empty() {
            self.line(" RETURNING", -8, 8, 1);
            self.targets(&query.targets, names, shows_names);
        }
    }

    /// VALUES has no way to name its columns.
    fn renamed_values(&mut self, query: &Query, names: &[Name]) {
        self.indent += 8;
        self.opening("SELECT ");
        self.stacked(query.targets.iter().zip(names), |own, (target, name)| {
            own.put(format!("\"*VALUES*\".{}", target.name));
            if target.name != *name {
                own.put(format!(" AS {}", quote_identifier(name)));
            }
        });
        self.line(" FROM ", -8, 8, 2);
        self.bracketed(true, |own| own.query(query, &[], true));
        self.put(" \"*VALUES*\"");
        self.indent -= 8;
    }

    /// The query of INSERT, where a result that is a literal must stay one, to take the type of its
    /// column.
    pub(super) fn inserted_query(&mut self, query: &Query) {
        let outer = std::mem::replace(&mut self.keeps_literals, true);
        self.query(query, &[], false);
        self.keeps_literals = outer;
    }

    fn cte(&mut self, Cte { id: _, name, aliases, materialized, query, search, cycle }: &Cte) {
        self.put(quote_identifier(name));
        self.bracketed(!aliases.is_empty(), |own| own.identifiers(aliases));
        self.put(match materialized {
            None => " AS (",
            Some(true) => " AS MATERIALIZED (",
            Some(false) => " AS NOT MATERIALIZED (",
        });
        self.line("", 0, 0, 0);
        self.query(query, &[], true);
        self.line(")", 0, 0, 0);
        if let Some(Search { is_breadth_first, columns, sequence }) = search {
            self.put(if *is_breadth_first {
                " SEARCH BREADTH FIRST BY "
            } else {
                " SEARCH DEPTH FIRST BY "
            });
            self.identifiers(columns);
            self.put(format!(" SET {}", quote_identifier(sequence)));
        }
        if let Some(Cycle { columns, mark, closing, otherwise, path }) = cycle {
            self.put(" CYCLE ");
            self.identifiers(columns);
            self.put(format!(" SET {}", quote_identifier(mark)));
            if [closing, otherwise]
                != [true, false].map(|value| Expr::constant(value, Type::BOOL)).each_ref()
            {
                self.put(" TO ");
                self.expr(closing);
                self.put(" DEFAULT ");
                self.expr(otherwise);
            }
            self.put(format!(" USING {}", quote_identifier(path)));
        }
    }

    /// One side of a set operation. The left one comes with the operation, since a chain of the
    /// same needs no brackets.
    fn side(
        &mut self,
        side: &Query,
        left_of: Option<(SetOperator, bool)>,
        names: &[Name],
        shows_names: bool,
    ) {
        let is_nested = !has_clauses(side)
            && matches!(side.body, Body::SetOperation { operator, all, .. } if left_of != Some((operator, all)));
        match (is_nested, left_of) {
            (true, _) => {
                self.put("(");
                self.line("", 8, 0, 0);
            }
            (false, None) => self.line("", 0, 0, 0),
            (false, Some(_)) => {}
        }
        let names = if shows_names || !matches!(side.body, Body::Values(_)) { names } else { &[] };
        self.bracketed(has_clauses(side), |own| own.query(side, names, shows_names));
        match (is_nested, left_of) {
            (true, Some(_)) => self.line(") ", -8, 0, 0),
            (true, None) => self.line(")", -8, 0, 0),
            (false, Some(_)) => self.break_line(0),
            (false, None) => {}
        }
    }

    /// Writes the items of a list, each but the first on a line of its own.
    pub(super) fn stacked<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        mut write: impl FnMut(&mut Self, T),
    ) {
        for (index, item) in items.into_iter().enumerate() {
            self.put(if index > 0 { "," } else { "" });
            let before = self.take();
            write(self, item);
            let text = std::mem::replace(&mut self.out, before);
            match text.starts_with('\n') {
                true => self.out.truncate(self.out.trim_end_matches(' ').len()),
                false if index > 0 && self.is_flat => self.put(" "),
                false if index > 0 => self.line("", -8, 8, 4),
                false => {}
            }
            self.put(text);
        }
    }

    pub(super) fn clause(&mut self, keyword: &str, extra: i32, expr: Option<&Expr>) {
        if let Some(expr) = expr {
            self.line(keyword, -8, 8, extra);
            self.expr(expr.as_written());
        }
    }

    pub(super) fn items_after(&mut self, keyword: &str, items: &[FromItem]) {
        if !items.is_empty() {
            self.line(keyword, -8, 8, 2);
            self.stacked(items, Self::item);
        }
    }

    fn select(&mut self, select: &Select, targets: &[Output], names: &[Name], shows_names: bool) {
        let Select { distinct, from, filter, groups, has_distinct_groups, having, windows } =
            select;
        self.opening(if *distinct == Distinct::No { "SELECT" } else { "SELECT DISTINCT" });
        if let Distinct::On(keys) = distinct {
            self.put(" ON ");
            self.bracketed(true, |own| own.separated(keys, ", ", |own, key| own.key(key, targets)));
        }
        self.targets(targets, names, shows_names);
        self.items_after(" FROM ", from);
        self.clause(" WHERE ", 1, filter.as_ref());
        if !groups.is_empty() {
            self.line(
                if *has_distinct_groups { " GROUP BY DISTINCT " } else { " GROUP BY " },
                -8,
                8,
                1,
            );
            self.separated(groups, ", ", |own, group| own.group(group, true, targets));
        }
        self.clause(" HAVING ", 0, having.as_ref());
        if !windows.is_empty() {
            self.line(" WINDOW ", -8, 8, 1);
            self.separated(windows, ", ", |own, (name, window)| {
                own.put(format!("{} AS ", quote_identifier(name)));
                own.window(window);
            });
        }
    }

    fn targets(&mut self, targets: &[Output], names: &[Name], shows_names: bool) {
        self.put(if targets.is_empty() { "" } else { " " });
        self.stacked(targets.iter().enumerate(), |own, (index, Output { name, expr })| {
            let name = names.get(index).unwrap_or(name);
            own.value(expr);
            let shows_name = shows_names || own.is_stable;
            if own
                .scope
                .column_name(expr)
                .map_or(shows_name || name != "?column?", |plain| plain != name)
            {
                own.put(format!(" AS {}", quote_identifier(name)));
            }
        });
    }

    /// A result. A literal that nothing gave a type is text.
    fn value(&mut self, value: &Expr) {
        self.list_item(value);
        if value.ty == Type::UNKNOWN && !self.keeps_literals {
            self.label(Type::TEXT, NO_TYPMOD);
        }
    }

    fn unit(&mut self, keys: &[Expr], omits_brackets: bool, targets: &[Output]) {
        self.bracketed(keys.len() != 1 || !omits_brackets, |own| {
            own.separated(keys, ", ", |own, key| own.key(key, targets))
        })
    }

    fn group(&mut self, group: &Group, omits_brackets: bool, targets: &[Output]) {
        match group {
            Group::Keys(keys) => self.unit(keys, omits_brackets, targets),
            Group::Rollup(units) | Group::Cube(units) => {
                self.put(if matches!(group, Group::Cube(_)) { "CUBE" } else { "ROLLUP" });
                self.bracketed(true, |own| {
                    own.separated(units, ", ", |own, keys| own.unit(keys, true, targets))
                });
            }
            Group::Sets(groups) => {
                self.put("GROUPING SETS ");
                self.bracketed(true, |own| {
                    own.separated(groups, ", ", |own, group| own.group(group, false, targets))
                });
            }
        }
    }

    /// What a query is sorted or grouped by. One of `targets` that would not be the same if written
    /// twice goes by its number.
    pub(super) fn key(&mut self, key: &Expr, targets: &[Output]) {
        // A bare number would be read as the place of a column.
        if let Op::Constant(constant) = &key.op {
            self.put(self.literal(&constant.0, key.ty));
            return self.label(key.ty, key.typmod);
        }
        let (start, outer) = (self.out.len(), std::mem::take(&mut self.has_printed_unique));
        let needs_brackets = self.is_pretty
            || matches!(key.op, Op::Column(_))
            || matches!(key.op, Op::Call(_)) && key.looks_like_call();
        self.bracketed(needs_brackets && self.scope.reference(key).is_none(), |own| own.expr(key));
        if self.has_printed_unique
            && let Some(place) = targets.iter().position(|target| target.expr == *key)
        {
            self.out.truncate(start);
            self.put((place + 1).to_string());
        }
        self.has_printed_unique |= outer;
    }

    pub(super) fn direction(&mut self, order: SortOrder) {
        self.put(if order.descending { " DESC" } else { "" });
        self.put(match (order.descending, order.nulls_first) {
            (false, true) => " NULLS FIRST",
            (true, false) => " NULLS LAST",
            _ => "",
        });
    }

    pub(super) fn order(&mut self, keys: &[(Expr, SortOrder)], targets: &[Output]) {
        self.separated(keys, ", ", |own, (key, order)| {
            own.key(key, targets);
            own.direction(*order);
        });
    }

    fn closing_clauses(&mut self, query: &Query) {
        if !query.order.is_empty() {
            self.line(" ORDER BY ", -8, 8, 1);
            self.separated(&query.order, ", ", |own, (key, order)| {
                match query.targets.iter().position(|target| target.expr == *key) {
                    Some(place) if !matches!(query.body, Body::Select(_)) => {
                        own.put((place + 1).to_string())
                    }
                    _ => own.key(key, &query.targets),
                }
                own.direction(*order);
            });
        }
        self.clause(" OFFSET ", 0, query.offset.as_ref());
        match &query.limit {
            Some(count) if query.with_ties => {
                self.line(" FETCH FIRST ", -8, 8, 0);
                self.bracketed(true, |own| own.expr(count.as_written()));
                self.put(" ROWS WITH TIES");
            }
            Some(count) if count.as_constant().is_some_and(Value::is_null) => {
                self.line(" LIMIT ALL", -8, 8, 0)
            }
            count => self.clause(" LIMIT ", 0, count.as_ref()),
        }
        query.locking.iter().for_each(|clause| self.locking(clause));
    }

    fn locking(&mut self, Locking { strength, items, wait }: &Locking) {
        let keywords = match strength {
            LockStrength::KeyShare => " FOR KEY SHARE",
            LockStrength::Share => " FOR SHARE",
            LockStrength::NoKeyUpdate => " FOR NO KEY UPDATE",
            LockStrength::Update => " FOR UPDATE",
        };
        self.line(keywords, -8, 8, 0);
        let names: Vec<Name> =
            items.iter().filter_map(|&item| self.scope.name_of(item).cloned()).collect();
        self.put(if names.is_empty() { "" } else { " OF " });
        self.identifiers(&names);
        self.put(match wait {
            LockWait::Block => "",
            LockWait::SkipLocked => " SKIP LOCKED",
            LockWait::NoWait => " NOWAIT",
        });
    }

    pub(super) fn sublink(&mut self, sublink: &SubLink, test: Option<&Expr>) {
        let kind = sublink.kind;
        self.put(if matches!(kind, SubLinkKind::Array | SubLinkKind::NestedArray) {
            "ARRAY("
        } else {
            "("
        });
        if let Some(test) = test {
            let parts = if matches!(test.op, Op::And | Op::Or) {
                &test.args[..]
            } else {
                std::slice::from_ref(test)
            };
            let tests = test.ordered_pairs().unwrap_or_else(|| parts.iter().collect());
            let left: Vec<Expr> = tests.iter().map(|test| test.args[0].clone()).collect();
            // The fields of a row constructor that stands alone would be compared one by one.
            match &left[..] {
                [only] if kind != SubLinkKind::RowCompare && !matches!(only.op, Op::Row(_)) => {
                    self.part(only, tests[0])
                }
                [_] => self.row(&left),
                _ => self.bracketed(true, |own| own.separated(&left, ", ", Self::list_item)),
            }
            let operator =
                tests[0].callee().map(|callee| self.operator_name(callee)).unwrap_or_default();
            self.put(match kind {
                SubLinkKind::Any if operator == "=" => " IN ".to_owned(),
                SubLinkKind::Any => format!(" {operator} ANY "),
                SubLinkKind::All => format!(" {operator} ALL "),
                _ => format!(" {operator} "),
            });
        }
        self.put(if kind == SubLinkKind::Exists { "EXISTS " } else { "" });
        self.bracketed(kind == SubLinkKind::Exists || test.is_some(), |own| {
            own.query(&sublink.query, &[], false)
        });
        self.put(")");
        self.has_printed_unique = true;
    }
}

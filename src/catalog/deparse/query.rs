//! Queries, and the clauses around any statement.

use super::{Deparser, STEP};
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
    /// The query of a view, as `pg_get_viewdef` gives it.
    pub fn view(session: &'a dyn NameResolver, is_pretty: bool, view: &Relation) -> Option<String> {
        let mut deparser = Self::new(session, is_pretty, []);
        let names: Vec<Name> =
            view.columns.iter().map(|column| column.field.name.clone()).collect();
        deparser.query(&view.query()?.query, &names, true);
        Some(deparser.take() + ";")
    }

    /// The filter of a query of one table, whose columns go by their bare names outside subqueries.
    pub fn condition(
        session: &'a dyn NameResolver,
        is_pretty: bool,
        definition: &Definition,
    ) -> Option<String> {
        let projection = definition.projection()?;
        let mut deparser = Self::new(session, is_pretty, []);
        deparser.declare(projection.item);
        deparser.scope.is_bare = true;
        Some(deparser.text(projection.filter?))
    }

    /// Writes a whole statement. `names` replace those of its columns, which matter to nobody
    /// unless `shows_names`.
    pub(super) fn query(&mut self, query: &Query, names: &[Name], shows_names: bool) {
        let is_renamed = query.targets.iter().zip(names).any(|(target, name)| target.name != *name);
        if is_renamed && matches!(query.body, Body::Values(_)) {
            return self.renamed_values(query, names);
        }
        let indent = self.indent;
        let outer = self.scope.enter_query();
        self.scope.derived.extend(query.derived.iter().cloned());
        self.scope.ctes.extend(
            query.with.iter().flat_map(|with| &with.ctes).map(|cte| (cte.id, cte.name.clone())),
        );
        if let Body::Select(select) = &query.body {
            self.declare_from(&select.from, &query.targets);
        }
        if let Some(With { is_recursive, ctes }) = &query.with {
            self.indent += STEP;
            self.opening(if *is_recursive { "WITH RECURSIVE " } else { "WITH " });
            self.separated(ctes, ", ", Self::cte);
            self.break_line(-STEP);
        }
        if !matches!(query.body, Body::SetOperation { .. }) {
            self.indent += STEP;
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
                self.separated(rows, " UNION ALL", |this, _| this.put(" SELECT"))
            }
            Body::Values(rows) => {
                self.opening("VALUES ");
                self.separated(rows, ", ", |this, row| {
                    this.bracketed(true, |this| this.separated(row, ",", Self::value))
                });
                for target in &query.targets {
                    self.scope.add_bare(target.expr.clone(), target.name.clone());
                }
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
            self.clause_line(" RETURNING", 1);
            self.targets(&query.targets, names, shows_names);
        }
    }

    /// Writes VALUES inside a SELECT, since it has no way to name its columns.
    fn renamed_values(&mut self, query: &Query, names: &[Name]) {
        self.indent += STEP;
        self.opening("SELECT ");
        self.stacked(query.targets.iter().zip(names), |this, (target, name)| {
            this.put(format!("\"*VALUES*\".{}", target.name));
            if target.name != *name {
                this.put(format!(" AS {}", quote_identifier(name)));
            }
        });
        self.clause_line(" FROM ", 2);
        self.bracketed(true, |this| this.query(query, &[], true));
        self.put(" \"*VALUES*\"");
        self.indent -= STEP;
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
        self.bracketed(!aliases.is_empty(), |this| this.identifiers(aliases));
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
            let has_default_marks = *closing == Expr::constant(true, Type::BOOL)
                && *otherwise == Expr::constant(false, Type::BOOL);
            if !has_default_marks {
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
        let is_nested = match side.body {
            Body::SetOperation { operator, all, .. } => {
                !has_clauses(side) && left_of != Some((operator, all))
            }
            _ => false,
        };
        match (is_nested, left_of) {
            (true, _) => {
                self.put("(");
                self.line("", STEP, 0, 0);
            }
            (false, None) => self.line("", 0, 0, 0),
            (false, Some(_)) => {}
        }
        let names = if shows_names || !matches!(side.body, Body::Values(_)) { names } else { &[] };
        self.bracketed(has_clauses(side), |this| this.query(side, names, shows_names));
        match (is_nested, left_of) {
            (true, Some(_)) => self.line(") ", -STEP, 0, 0),
            (true, None) => self.line(")", -STEP, 0, 0),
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
            self.put_if(index > 0, ",");
            let before = self.take();
            write(self, item);
            let text = std::mem::replace(&mut self.out, before);
            if text.starts_with('\n') {
                self.out.truncate(self.out.trim_end_matches(' ').len());
            } else if index > 0 && self.is_flat {
                self.put(" ");
            } else if index > 0 {
                self.clause_line("", 4);
            }
            self.put(text);
        }
    }

    /// Writes a clause of one expression, if the statement has it.
    pub(super) fn clause(&mut self, keyword: &str, extra: i32, expr: Option<&Expr>) {
        if let Some(expr) = expr {
            self.clause_line(keyword, extra);
            self.expr(expr.as_written());
        }
    }

    pub(super) fn items_after(&mut self, keyword: &str, items: &[FromItem]) {
        if !items.is_empty() {
            self.clause_line(keyword, 2);
            self.stacked(items, Self::item);
        }
    }

    fn select(&mut self, select: &Select, targets: &[Output], names: &[Name], shows_names: bool) {
        let Select { distinct, from, filter, groups, has_distinct_groups, having, windows } =
            select;
        self.opening(if *distinct == Distinct::No { "SELECT" } else { "SELECT DISTINCT" });
        if let Distinct::On(keys) = distinct {
            self.put(" ON ");
            self.bracketed(true, |this| {
                this.separated(keys, ", ", |this, key| this.key(key, targets))
            });
        }
        self.targets(targets, names, shows_names);
        self.items_after(" FROM ", from);
        self.clause(" WHERE ", 1, filter.as_ref());
        if !groups.is_empty() {
            self.clause_line(" GROUP BY ", 1);
            self.put_if(*has_distinct_groups, "DISTINCT ");
            self.separated(groups, ", ", |this, group| this.group(group, true, targets));
        }
        self.clause(" HAVING ", 0, having.as_ref());
        if !windows.is_empty() {
            self.clause_line(" WINDOW ", 1);
            self.separated(windows, ", ", |this, (name, window)| {
                this.put(format!("{} AS ", quote_identifier(name)));
                this.window(window);
            });
        }
    }

    fn targets(&mut self, targets: &[Output], names: &[Name], shows_names: bool) {
        self.put_if(!targets.is_empty(), " ");
        self.stacked(targets.iter().enumerate(), |this, (index, Output { name, expr })| {
            let name = names.get(index).unwrap_or(name);
            this.value(expr);
            let shows_name = shows_names || this.is_stable;
            if this
                .scope
                .column_name(expr)
                .map_or(shows_name || name != "?column?", |plain| plain != name)
            {
                this.put(format!(" AS {}", quote_identifier(name)));
            }
        });
    }

    /// Writes a result. A literal that nothing gave a type is labelled as text.
    fn value(&mut self, value: &Expr) {
        self.list_item(value);
        if value.ty == Type::UNKNOWN && !self.keeps_literals {
            self.label(Type::TEXT, NO_TYPMOD);
        }
    }

    /// Writes the keys that are grouped by together.
    fn unit(&mut self, keys: &[Expr], omits_brackets: bool, targets: &[Output]) {
        self.bracketed(keys.len() != 1 || !omits_brackets, |this| {
            this.separated(keys, ", ", |this, key| this.key(key, targets))
        })
    }

    fn group(&mut self, group: &Group, omits_brackets: bool, targets: &[Output]) {
        match group {
            Group::Keys(keys) => self.unit(keys, omits_brackets, targets),
            Group::Rollup(units) | Group::Cube(units) => {
                self.put(if matches!(group, Group::Cube(_)) { "CUBE" } else { "ROLLUP" });
                self.bracketed(true, |this| {
                    this.separated(units, ", ", |this, keys| this.unit(keys, true, targets))
                });
            }
            Group::Sets(groups) => {
                self.put("GROUPING SETS ");
                self.bracketed(true, |this| {
                    this.separated(groups, ", ", |this, group| this.group(group, false, targets))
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
        let start = self.out.len();
        let outer = std::mem::take(&mut self.has_printed_unique);
        let needs_brackets = self.is_pretty
            || matches!(key.op, Op::Column(_))
            || matches!(key.op, Op::Call(_)) && key.looks_like_call();
        self.bracketed(needs_brackets && self.scope.reference(key).is_none(), |this| {
            this.expr(key)
        });
        if self.has_printed_unique
            && let Some(place) = targets.iter().position(|target| target.expr == *key)
        {
            self.out.truncate(start);
            self.put((place + 1).to_string());
        }
        self.has_printed_unique |= outer;
    }

    /// Writes what differs from the default order.
    pub(super) fn direction(&mut self, order: SortOrder) {
        self.put_if(order.descending, " DESC");
        self.put(match (order.descending, order.nulls_first) {
            (false, true) => " NULLS FIRST",
            (true, false) => " NULLS LAST",
            _ => "",
        });
    }

    pub(super) fn order(&mut self, keys: &[(Expr, SortOrder)], targets: &[Output]) {
        self.separated(keys, ", ", |this, (key, order)| {
            this.key(key, targets);
            this.direction(*order);
        });
    }

    /// Writes ORDER BY, OFFSET, LIMIT and FOR UPDATE.
    fn closing_clauses(&mut self, query: &Query) {
        if !query.order.is_empty() {
            self.clause_line(" ORDER BY ", 1);
            self.separated(&query.order, ", ", |this, (key, order)| {
                match query.targets.iter().position(|target| target.expr == *key) {
                    Some(place) if !matches!(query.body, Body::Select(_)) => {
                        this.put((place + 1).to_string())
                    }
                    _ => this.key(key, &query.targets),
                }
                this.direction(*order);
            });
        }
        self.clause(" OFFSET ", 0, query.offset.as_ref());
        match &query.limit {
            Some(count) if query.with_ties => {
                self.clause_line(" FETCH FIRST ", 0);
                self.bracketed(true, |this| this.expr(count.as_written()));
                self.put(" ROWS WITH TIES");
            }
            Some(count) if count.as_constant().is_some_and(Value::is_null) => {
                self.clause_line(" LIMIT ALL", 0)
            }
            count => self.clause(" LIMIT ", 0, count.as_ref()),
        }
        for clause in &query.locking {
            self.locking(clause);
        }
    }

    fn locking(&mut self, Locking { strength, items, wait }: &Locking) {
        let keywords = match strength {
            LockStrength::KeyShare => " FOR KEY SHARE",
            LockStrength::Share => " FOR SHARE",
            LockStrength::NoKeyUpdate => " FOR NO KEY UPDATE",
            LockStrength::Update => " FOR UPDATE",
        };
        self.clause_line(keywords, 0);
        let names: Vec<Name> =
            items.iter().filter_map(|&item| self.scope.name_of(item).cloned()).collect();
        self.put_if(!names.is_empty(), " OF ");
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
            self.sublink_test(kind, test);
        }
        self.put_if(kind == SubLinkKind::Exists, "EXISTS ");
        self.bracketed(kind == SubLinkKind::Exists || test.is_some(), |this| {
            this.query(&sublink.query, &[], false)
        });
        self.put(")");
        self.has_printed_unique = true;
    }

    /// Writes what stands before the subquery of IN, ANY, ALL or a comparison of rows.
    fn sublink_test(&mut self, kind: SubLinkKind, test: &Expr) {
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
            _ => self.bracketed(true, |this| this.separated(&left, ", ", Self::list_item)),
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
}

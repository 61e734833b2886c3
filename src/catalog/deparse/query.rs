//! The queries of views.

use super::Deparser;
use crate::catalog::{
    AggregateCall, Block, ColumnId, Common, Derived, Expr, Form, Frame, FrameBound, FrameExclusion, FrameUnits, Group,
    LockWait, Name, Op, Outline, Relation, Spelling, SubqueryKind, Window,
};
use crate::functions::{AggregateKind, Body, Host};
use crate::sql::quote_identifier;
use crate::types::key::SortOrder;
use crate::types::{Type, Value};

impl<'a> Deparser<'a> {
    pub fn view(host: &'a dyn Host, is_pretty: bool, view: &'a Relation) -> Option<String> {
        let outline = view.query()?.outline.as_deref()?;
        let mut own = Self { outline: Some(outline), ..Self::new(host, is_pretty, []) };
        let names: Vec<Name> = view.columns.iter().map(|column| column.field.name.clone()).collect();
        own.query(outline.blocks.len() - 1, &names, true);
        Some(own.take() + ";")
    }

    /// The filter of a query of one table, whose columns go by their bare names outside subqueries.
    pub fn condition(host: &'a dyn Host, is_pretty: bool, outline: &'a Outline) -> Option<String> {
        let (block, mut own) =
            (outline.blocks.last()?, Self { outline: Some(outline), ..Self::new(host, is_pretty, []) });
        block.from.iter().for_each(|item| own.declare(item));
        own.scope.is_bare = true;
        Some(own.text(block.filter.as_ref()?))
    }

    fn block(&self, place: usize) -> &'a Block {
        &self.outline.expect("only an outline has places").blocks[place]
    }

    /// `names` replace those of the columns, which matter to nobody unless `shows_names`.
    pub(super) fn query(&mut self, place: usize, names: &[Name], shows_names: bool) {
        let (block, indent, outer) = (self.block(place), self.indent, self.scope.enter());
        block.from.iter().for_each(|item| self.declare(item));
        if !block.with.is_empty() {
            self.indent += 8;
            self.put(if block.is_recursive { " WITH RECURSIVE " } else { " WITH " });
            self.separated(&block.with, ", ", Self::common);
            self.line("", -8, 0, 0);
        }
        if let Form::SetOperation { .. } = block.form {
            self.set_operation(block, names, shows_names);
        } else {
            self.indent += 8;
            self.select(block, names, shows_names);
        }
        self.closing_clauses(block);
        self.indent = indent;
        self.scope.leave(outer);
    }

    fn common(&mut self, Common { name, columns, materialized, block, search, cycle }: &Common) {
        self.put(quote_identifier(name));
        self.bracketed(!columns.is_empty(), |own| own.identifiers(columns));
        self.put(
            materialized
                .map_or(" AS (", |is_kept| if is_kept { " AS MATERIALIZED (" } else { " AS NOT MATERIALIZED (" }),
        );
        self.line("", 0, 0, 0);
        self.query(*block, &[], true);
        self.line(")", 0, 0, 0);
        if let Some((is_breadth_first, columns, sequence)) = search {
            self.put(if *is_breadth_first { " SEARCH BREADTH FIRST BY " } else { " SEARCH DEPTH FIRST BY " });
            self.identifiers(columns);
            self.put(format!(" SET {}", quote_identifier(sequence)));
        }
        if let Some((columns, mark, values, path)) = cycle {
            self.put(" CYCLE ");
            self.identifiers(columns);
            self.put(format!(" SET {}", quote_identifier(mark)));
            for (word, value) in
                [" TO ", " DEFAULT "].into_iter().zip(values).filter(|_| values[0] != Expr::constant(true, Type::BOOL))
            {
                self.put(word);
                self.expr(value);
            }
            self.put(format!(" USING {}", quote_identifier(path)));
        }
    }

    fn set_operation(&mut self, block: &Block, names: &[Name], shows_names: bool) {
        let Form::SetOperation { operator, all, sides } = block.form else { return };
        for (place, is_left) in sides.into_iter().zip([true, false]) {
            let side = self.block(place);
            let has_clauses = !side.with.is_empty()
                || !side.order.is_empty()
                || side.limit.is_some()
                || side.offset.is_some()
                || !side.locking.is_empty();
            let is_nested = !has_clauses
                && matches!(side.form, Form::SetOperation { operator: own, all: own_all, .. } if !is_left || (own, own_all) != (operator, all));
            self.put(if is_nested { "(" } else { "" });
            if is_nested || !is_left {
                self.line("", if is_nested { 8 } else { 0 }, 0, 0);
            }
            self.bracketed(has_clauses, |own| own.query(place, names, shows_names && is_left));
            if is_nested || is_left {
                self.line(
                    if !is_nested {
                        ""
                    } else if is_left {
                        ") "
                    } else {
                        ")"
                    },
                    if is_nested { -8 } else { 0 },
                    0,
                    0,
                );
            }
            if is_left {
                self.put(format!("{operator:?} {}", if all { "ALL " } else { "" }).to_uppercase());
            }
        }
    }

    /// Writes the items of a list, each but the first on a line of its own.
    pub(super) fn stacked<T>(&mut self, items: impl IntoIterator<Item = T>, mut write: impl FnMut(&mut Self, T)) {
        for (index, item) in items.into_iter().enumerate() {
            self.put(if index > 0 { "," } else { "" });
            let before = self.take();
            write(self, item);
            let text = std::mem::replace(&mut self.out, before);
            match text.starts_with('\n') {
                true => self.out.truncate(self.out.trim_end_matches(' ').len()),
                false if index > 0 => self.line("", -8, 8, 4),
                false => {}
            }
            self.put(text);
        }
    }

    fn clause(&mut self, keyword: &str, extra: i32, expr: Option<&Expr>) {
        if let Some(expr) = expr {
            self.line(keyword, -8, 8, extra);
            self.expr(expr.as_written());
        }
    }

    fn select(&mut self, block: &'a Block, names: &[Name], shows_names: bool) {
        if let Form::Values(rows) = &block.form {
            self.put(" VALUES ");
            return self
                .separated(rows, ", ", |own, row| own.bracketed(true, |own| own.separated(row, ",", Self::value)));
        }
        self.put(if block.distinct.is_some() { " SELECT DISTINCT" } else { " SELECT" });
        if let Some(keys) = block.distinct.as_ref().filter(|keys| !keys.is_empty()) {
            self.put(" ON ");
            self.bracketed(true, |own| own.separated(keys, ", ", Self::key));
        }
        self.put(if block.targets.is_empty() { "" } else { " " });
        self.stacked(block.targets.iter().enumerate(), |own, (index, (name, target))| {
            let name = names.get(index).unwrap_or(name);
            own.value(target);
            if own.scope.column_name(target).map_or(shows_names || name != "?column?", |plain| plain != name) {
                own.put(format!(" AS {}", quote_identifier(name)));
            }
        });
        if !block.from.is_empty() {
            self.line(" FROM ", -8, 8, 2);
            self.stacked(&block.from, Self::item);
        }
        self.clause(" WHERE ", 1, block.filter.as_ref());
        if !block.groups.is_empty() {
            self.line(if block.has_distinct_groups { " GROUP BY DISTINCT " } else { " GROUP BY " }, -8, 8, 1);
            self.separated(&block.groups, ", ", |own, group| own.group(group, true));
        }
        self.clause(" HAVING ", 0, block.having.as_ref());
        if !block.windows.is_empty() {
            self.line(" WINDOW ", -8, 8, 1);
            self.separated(&block.windows, ", ", |own, (name, window)| {
                own.put(format!("{} AS ", quote_identifier(name)));
                own.window(window);
            });
        }
    }

    /// A result. A literal that nothing gave a type is text, and a whole row must not be read as a list of columns.
    fn value(&mut self, value: &Expr) {
        self.expr(value);
        if value.ty == Type::UNKNOWN || self.scope.column_name(value).is_some_and(|name| name == "*") {
            self.label(if value.ty == Type::UNKNOWN { Type::TEXT } else { value.ty }, -1);
        }
    }

    fn group(&mut self, group: &Group, omits_brackets: bool) {
        match group {
            Group::Keys(keys) => {
                self.bracketed(keys.len() != 1 || !omits_brackets, |own| own.separated(keys, ", ", Self::key))
            }
            Group::List(keyword, items) => {
                self.put(keyword);
                self.bracketed(true, |own| {
                    own.separated(items, ", ", |own, item| own.group(item, !keyword.starts_with('G')))
                });
            }
        }
    }

    /// A bare number would be read as the place of a column.
    fn key(&mut self, key: &Expr) {
        let is_reference = self.scope.reference(key).is_some();
        match &key.op {
            Op::Constant(constant) => self.put(format!(
                "{}::{}",
                self.literal(&constant.0, key.ty),
                key.ty.declared_name(key.modifier, self.host)
            )),
            op => self.bracketed(
                !is_reference
                    && (self.is_pretty
                        || matches!(op, Op::Column(_))
                        || matches!(op, Op::Call(_)) && key.looks_like_call()),
                |own| own.expr(key),
            ),
        }
    }

    pub(super) fn direction(&mut self, order: SortOrder) {
        self.put(if order.descending { " DESC" } else { "" });
        self.put(match (order.descending, order.nulls_first) {
            (false, true) => " NULLS FIRST",
            (true, false) => " NULLS LAST",
            _ => "",
        });
    }

    fn order(&mut self, keys: &[(Expr, SortOrder)]) {
        self.separated(keys, ", ", |own, (key, order)| {
            own.key(key);
            own.direction(*order);
        });
    }

    fn closing_clauses(&mut self, block: &Block) {
        if !block.order.is_empty() {
            self.line(" ORDER BY ", -8, 8, 1);
            self.separated(&block.order, ", ", |own, (key, order)| {
                match block.targets.iter().position(|(_, target)| target == key).filter(|_| block.form != Form::Select)
                {
                    Some(place) => own.put((place + 1).to_string()),
                    None => own.key(key),
                }
                own.direction(*order);
            });
        }
        self.clause(" OFFSET ", 0, block.offset.as_ref());
        match &block.limit {
            Some(count) if count.as_constant().is_some_and(Value::is_null) && !block.with_ties => {
                self.line(" LIMIT ALL", -8, 8, 0)
            }
            count => self.clause(if block.with_ties { " FETCH FIRST " } else { " LIMIT " }, 0, count.as_ref()),
        }
        self.put(if block.with_ties { " ROWS WITH TIES" } else { "" });
        for (strength, tables, wait) in &block.locking {
            self.line(
                [" FOR KEY SHARE", " FOR SHARE", " FOR NO KEY UPDATE", " FOR UPDATE"][*strength as usize],
                -8,
                8,
                0,
            );
            self.put(if tables.is_empty() { "" } else { " OF " });
            self.identifiers(tables);
            self.put(match wait {
                LockWait::Block => "",
                LockWait::SkipLocked => " SKIP LOCKED",
                LockWait::NoWait => " NOWAIT",
            });
        }
    }

    pub(super) fn column(&mut self, id: ColumnId) {
        match self
            .outline
            .and_then(|outline| outline.derived.iter().find(|(own, _)| *own == id))
            .map(|(_, derived)| derived)
        {
            Some(Derived::Aggregate(call)) => self.aggregate(call),
            Some(Derived::Window(call, name, window)) => {
                self.aggregate(call);
                self.put(" OVER ");
                match name {
                    Some(name) => self.put(quote_identifier(name)),
                    None => self.window(window),
                }
            }
            Some(Derived::Set(call)) => self.expr(call),
            Some(Derived::Grouping(operands)) => {
                self.put("GROUPING");
                self.bracketed(true, |own| own.list(operands));
            }
            None => self.put(self.names.get(&id).cloned().unwrap_or_else(|| format!("column{}", id.0))),
        }
    }

    fn aggregate(&mut self, aggregate: &AggregateCall) {
        let (AggregateCall { call, distinct, order, filter }, callee) = (aggregate, aggregate.callee());
        // DISTINCT has added the arguments to the order.
        let order = &order[..order.len() - if *distinct { call.args.len() } else { 0 }];
        self.put(format!("{}({}", self.function_name(callee), if *distinct { "DISTINCT " } else { "" }));
        if aggregate.kind() != AggregateKind::Plain {
            self.list(&call.args[..aggregate.direct_count()]);
            self.put(") WITHIN GROUP (ORDER BY ");
        } else {
            self.put(if call.args.is_empty() && matches!(callee.body, Body::Aggregate { .. }) { "*" } else { "" });
            self.arguments(callee, call);
            self.put(if order.is_empty() { "" } else { " ORDER BY " });
        }
        self.order(order);
        if let Some(filter) = filter {
            self.put(") FILTER (WHERE ");
            self.expr(filter);
        }
        self.put(")");
    }

    fn window(&mut self, Window { partition, order, frame, .. }: &Window) {
        let space = |own: &mut Self, words: &str| {
            own.put(if own.out.ends_with('(') { words.to_owned() } else { format!(" {words}") })
        };
        self.put(if partition.is_empty() { "(" } else { "(PARTITION BY " });
        self.separated(partition, ", ", Self::key);
        if !order.is_empty() {
            space(self, "ORDER BY ");
            self.order(order);
        }
        if !matches!(
            frame,
            Frame {
                units: FrameUnits::Range,
                start: FrameBound::Unbounded,
                end: FrameBound::CurrentRow,
                exclusion: FrameExclusion::NoOthers
            }
        ) {
            space(self, &format!("{:?} BETWEEN ", frame.units).to_uppercase());
            self.separated(
                [(&frame.start, "PRECEDING"), (&frame.end, "FOLLOWING")],
                " AND ",
                |own, (bound, outward)| match bound {
                    FrameBound::Unbounded => own.put(format!("UNBOUNDED {outward}")),
                    FrameBound::CurrentRow => own.put("CURRENT ROW"),
                    FrameBound::Offset { distance, precedes, .. } => {
                        own.expr(distance.as_written());
                        own.put(if *precedes { " PRECEDING" } else { " FOLLOWING" });
                    }
                },
            );
            self.put(["", " EXCLUDE CURRENT ROW", " EXCLUDE GROUP", " EXCLUDE TIES"][frame.exclusion as usize]);
        }
        self.put(")");
    }

    pub(super) fn subquery(&mut self, expr: &Expr, kind: SubqueryKind) {
        let (Spelling::Outlined(place), Some(_)) = (expr.spelling, self.outline) else { return self.put("(SubPlan)") };
        self.put(if matches!(kind, SubqueryKind::Array | SubqueryKind::NestedArray) { "ARRAY(" } else { "(" });
        if let Some(test) = expr.args.first() {
            let parts = if matches!(test.op, Op::And | Op::Or) { &test.args[..] } else { std::slice::from_ref(test) };
            let tests = test.ordered_pairs().unwrap_or_else(|| parts.iter().collect());
            self.bracketed(tests.len() > 1, |own| own.separated(&tests, ", ", |own, test| own.expr(&test.args[0])));
            match (tests[0].callee().map(|callee| self.operator_name(callee)).unwrap_or_default().as_str(), kind) {
                ("=", SubqueryKind::Any) => self.put(" IN "),
                (name, _) => self.put(format!(" {name} {} ", if kind == SubqueryKind::All { "ALL" } else { "ANY" })),
            }
        }
        self.put(if kind == SubqueryKind::Exists { "EXISTS " } else { "" });
        self.bracketed(matches!(kind, SubqueryKind::Exists | SubqueryKind::Any | SubqueryKind::All), |own| {
            own.query(place as usize, &[], false)
        });
        self.put(")");
    }
}

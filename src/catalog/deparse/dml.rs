//! INSERT, UPDATE, DELETE and MERGE, as standard SQL bodies hold them.

use super::Deparser;
use crate::catalog::resolved::*;
use crate::catalog::{Expr, Name, Op};
use crate::sql::quote_identifier;

/// The steps from a column to the part of it that is set, and the value for that part.
fn path(mut value: &Expr) -> (Vec<&Expr>, &Expr) {
    let mut steps = Vec::new();
    while let step @ Expr { op: Op::SetField(..) | Op::SetSubscript { .. }, args, .. } =
        value.as_written()
    {
        steps.push(step);
        value = &args[args.len() - 1];
    }
    (steps, value.as_written())
}

/// The subquery of `SET (a, b) = (SELECT ...)`, if the value is a field of one.
fn row_source(assignment: &Assignment) -> Option<&SubLink> {
    let (_, Expr { op: Op::Field(_), args, .. }) = path(assignment.value.as_ref()?) else {
        return None;
    };
    match &args[0].op {
        Op::SubLink(sublink) if sublink.kind == SubLinkKind::Row => Some(sublink),
        _ => None,
    }
}

impl Deparser<'_> {
    /// Writes the verb and its table, such as ` UPDATE ONLY t alias`.
    fn written_table(&mut self, verb: &str, item: &FromItem, before_alias: &str) {
        let ItemKind::Table { oid, is_only, .. } = item.kind else { return };
        self.put(format!(
            " {verb} {}{}",
            if is_only { "ONLY " } else { "" },
            self.object_name(oid)
        ));
        let table_name = self.table(item).map(|table| &table.name);
        if let Some(name) = self
            .scope
            .name_of(item.id)
            .filter(|name| item.alias.is_some() || table_name != Some(name))
        {
            self.put(format!("{before_alias}{}", quote_identifier(name)));
        }
    }

    /// Writes a column with the fields and subscripts of the part that is set.
    fn assigned_column(&mut self, table: &FromItem, assignment: &Assignment) {
        let name =
            self.table(table).map(|table| table.columns[assignment.position].field.name.clone());
        self.put(quote_identifier(&name.unwrap_or_default()));
        for step in assignment.value.iter().flat_map(|value| path(value).0) {
            match &step.op {
                Op::SetField(_, field) => self.put(format!(".{}", quote_identifier(&field.name))),
                Op::SetSubscript { slice_bounds } => {
                    self.subscripts(&step.args[1..step.args.len() - 1], slice_bounds.as_deref())
                }
                _ => unreachable!("a path has no other steps"),
            }
        }
    }

    fn assigned_value(&mut self, assignment: &Assignment) {
        match &assignment.value {
            Some(value) => self.list_item(path(value).1),
            None => self.put("DEFAULT"),
        }
    }

    fn set_list(&mut self, table: &FromItem, assignments: &[Assignment]) {
        let share_source = |a: &Assignment, b: &Assignment| {
            row_source(a).zip(row_source(b)).is_some_and(|(a, b)| a.id == b.id)
        };
        self.separated(assignments.chunk_by(share_source), ", ", |this, group| {
            let source = row_source(&group[0]);
            this.bracketed(source.is_some(), |this| {
                this.separated(group, ", ", |this, each| this.assigned_column(table, each))
            });
            this.put(" = ");
            match source {
                Some(sublink) => {
                    this.bracketed(true, |this| this.query(&sublink.query, &[], false))
                }
                None => this.assigned_value(&group[0]),
            }
        });
    }

    /// All between the table and the values of an insert.
    fn column_list(
        &mut self,
        table: &FromItem,
        row: &[Assignment],
        overriding: Option<Overriding>,
    ) {
        if !row.is_empty() {
            self.put(" ");
            self.bracketed(true, |this| {
                this.separated(row, ", ", |this, each| this.assigned_column(table, each))
            });
        }
        self.put(match overriding {
            Some(Overriding::SystemValue) => " OVERRIDING SYSTEM VALUE",
            Some(Overriding::UserValue) => " OVERRIDING USER VALUE",
            None => "",
        });
    }

    fn one_row(&mut self, row: &[Assignment], extra_indent: i32) {
        if row.is_empty() {
            return self.put(" DEFAULT VALUES");
        }
        self.clause_line("VALUES ", extra_indent);
        self.bracketed(true, |this| this.separated(row, ", ", Self::assigned_value));
    }

    pub(super) fn insert(
        &mut self,
        Insert { table, overriding, source, rows, on_conflict }: &Insert,
    ) {
        if let Some(update) = on_conflict.as_ref().and_then(|clause| clause.update.as_ref()) {
            self.declare(&update.excluded);
        }
        self.declare(table);
        self.written_table("INSERT INTO", table, " AS ");
        self.column_list(table, &rows[0], *overriding);
        match (source, &rows[..]) {
            (Some((query, _)), _) => {
                self.put(" ");
                self.inserted_query(query);
            }
            (None, [row]) => self.one_row(row, 2),
            (None, rows) => {
                self.put(" VALUES ");
                self.separated(rows, ", ", |this, row| {
                    this.bracketed(true, |this| this.separated(row, ",", Self::assigned_value))
                });
            }
        }
        if let Some(clause) = on_conflict {
            self.on_conflict(table, clause);
        }
    }

    fn on_conflict(&mut self, table: &FromItem, OnConflict { arbiter, update }: &OnConflict) {
        self.put(" ON CONFLICT");
        match arbiter {
            Arbiter::Any => {}
            Arbiter::Constraint { table, oid } => {
                let table = self.session.search_path().catalog.find_relation(*table);
                let key =
                    table.and_then(|table| table.constraints.iter().find(|key| key.oid == *oid));
                let name = key.map_or_else(Name::default, |key| key.name.clone());
                self.put(format!(" ON CONSTRAINT {}", quote_identifier(&name)));
            }
            Arbiter::Keys { keys, predicate } => {
                self.scope.is_bare = true;
                self.bracketed(true, |this| {
                    this.separated(keys, ", ", |this, key| {
                        let is_plain =
                            this.scope.column_name(key).is_some() || key.looks_like_call();
                        this.bracketed(!is_plain, |this| this.expr(key))
                    })
                });
                self.clause(" WHERE ", 1, predicate.as_ref());
                self.scope.is_bare = false;
            }
        }
        let Some(ConflictUpdate { assignments, filter, excluded: _ }) = update else {
            return self.put(" DO NOTHING");
        };
        self.put(" DO UPDATE SET ");
        self.set_list(table, assignments);
        self.clause(" WHERE ", 1, filter.as_ref());
    }

    /// Writes UPDATE or DELETE.
    pub(super) fn change(&mut self, Change { table, assignments, from, filter, cursor }: &Change) {
        self.declare(table);
        for item in from {
            self.declare(item);
        }
        self.written_table(
            if assignments.is_some() { "UPDATE" } else { "DELETE FROM" },
            table,
            " ",
        );
        if let Some(assignments) = assignments {
            self.put(" SET ");
            self.set_list(table, assignments);
        }
        self.items_after(if assignments.is_some() { " FROM " } else { " USING " }, from);
        self.clause(" WHERE ", 1, filter.as_ref());
        if let Some(cursor) = cursor {
            let name = match &cursor.op {
                Op::Parameter(index) => {
                    self.parameters.get(*index as usize).map_or("", Name::as_str)
                }
                _ => cursor.as_constant().map_or("", |name| name.text()),
            };
            self.clause_line(&format!(" WHERE CURRENT OF {}", quote_identifier(name)), 1);
        }
    }

    pub(super) fn merge(&mut self, Merge { table, source, on, clauses }: &Merge) {
        self.declare(table);
        self.declare(source);
        self.written_table("MERGE INTO", table, " ");
        self.items_after(" USING ", std::slice::from_ref(source));
        self.clause(" ON ", 2, Some(on));
        for MergeClause { is_matched, condition, action } in clauses {
            self.clause_line(if *is_matched { " WHEN MATCHED" } else { " WHEN NOT MATCHED" }, 2);
            self.clause(" AND ", 3, condition.as_ref());
            self.clause_line(" THEN ", 3);
            match action {
                MergeAction::Nothing => self.put("DO NOTHING"),
                MergeAction::Delete => self.put("DELETE"),
                MergeAction::Update(assignments) => {
                    self.put("UPDATE SET ");
                    self.set_list(table, assignments);
                }
                MergeAction::Insert { overriding, row } => {
                    self.put("INSERT");
                    self.column_list(table, row, *overriding);
                    self.one_row(row, 5);
                }
            }
        }
    }
}

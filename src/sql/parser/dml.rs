//! INSERT, UPDATE, DELETE and MERGE.

use super::Parser;
use crate::error::Result;
use crate::sql::ast::*;

impl Parser<'_> {
    /// A query or a write, each of which may begin with WITH.
    pub(super) fn dml(&mut self) -> Result<Dml> {
        self.nested(|parser| {
            let with = parser.with()?;
            Ok(match parser.word() {
                "insert" => Dml::Insert(Box::new(parser.insert(with)?)),
                "update" => Dml::Update(Box::new(parser.update(with)?)),
                "delete" => Dml::Delete(Box::new(parser.delete(with)?)),
                "merge" => Dml::Merge(Box::new(parser.merge(with)?)),
                _ => Dml::Query(Box::new(parser.query_after(with)?)),
            })
        })
    }

    /// The table after `keywords`. SET is not reserved, but is never taken for its alias.
    fn target_table(&mut self, keywords: &str) -> Result<TargetTable> {
        self.expect(keywords)?;
        let name = self.relation()?;
        let has_alias = self.eat("as") || self.at_name() && !self.is("set");
        Ok(TargetTable { name, alias: if has_alias { Some(self.name()?) } else { None } })
    }

    fn column_target(&mut self) -> Result<ColumnTarget> {
        Ok(ColumnTarget {
            offset: self.offset(),
            name: self.name()?,
            indirection: self.indirection()?,
        })
    }

    fn overriding(&mut self) -> Option<Overriding> {
        self.eat_one_of(&[
            ("overriding system value", Overriding::SystemValue),
            ("overriding user value", Overriding::UserValue),
        ])
    }

    fn returning(&mut self) -> Result<Vec<SelectItem>> {
        self.list_after("returning", Self::select_item)
    }

    fn insert(&mut self, with: Option<With>) -> Result<Insert> {
        self.expect("insert into")?;
        let table =
            TargetTable { name: self.qualified_name()?, alias: self.after("as", Self::name)? };
        let columns = if self.at_parenthesized_query() {
            Vec::new()
        } else {
            self.optional_paren_list(Self::column_target)?
        };
        let overriding = self.overriding();
        let source = if columns.is_empty() && self.eat_phrase("default values") {
            None
        } else {
            Some(Box::new(self.query()?))
        };
        let offset = self.offset();
        let on_conflict =
            self.after("on conflict", |parser| parser.on_conflict(offset))?.map(Box::new);
        Ok(Insert {
            with,
            table,
            columns,
            overriding,
            source,
            on_conflict,
            returning: self.returning()?,
        })
    }

    fn on_conflict(&mut self, offset: u32) -> Result<OnConflict> {
        let target = if self.is("(") {
            Some(ConflictTarget::Index {
                elements: self.paren_list(Self::index_element)?,
                predicate: self.after("where", Self::expr)?,
            })
        } else {
            self.after("on constraint", Self::located_name)?.map(ConflictTarget::Constraint)
        };
        self.expect("do")?;
        let action = if self.eat("nothing") {
            ConflictAction::Nothing
        } else {
            ConflictAction::Update {
                assignments: self.required("update", Self::assignments)?,
                filter: self.after("where", Self::expr)?,
            }
        };
        Ok(OnConflict { target, action, offset })
    }

    /// The SET clause.
    fn assignments(&mut self) -> Result<Vec<Assignment>> {
        self.expect("set")?;
        self.list(|parser| {
            if parser.is("(") {
                let targets = parser.paren_list(Self::column_target)?;
                return Ok(Assignment::Multiple(targets, parser.required("=", Self::expr)?));
            }
            Ok(Assignment::Single(parser.column_target()?, parser.required("=", Self::expr)?))
        })
    }

    /// The WHERE clause of UPDATE and DELETE.
    fn row_filter(&mut self) -> Result<Option<Expr>> {
        let offset = self.offset();
        if let Some(cursor) = self.after("where current of", Self::name)? {
            return Ok(Some(Expr { kind: ExprKind::CurrentOf(cursor), offset }));
        }
        self.after("where", Self::expr)
    }

    fn update(&mut self, with: Option<With>) -> Result<Update> {
        let table = self.target_table("update")?;
        let assignments = self.assignments()?;
        let from = self.list_after("from", Self::table_reference)?;
        Ok(Update {
            with,
            table,
            assignments,
            from,
            filter: self.row_filter()?,
            returning: self.returning()?,
        })
    }

    fn delete(&mut self, with: Option<With>) -> Result<Delete> {
        let table = self.target_table("delete from")?;
        let using = self.list_after("using", Self::table_reference)?;
        Ok(Delete { with, table, using, filter: self.row_filter()?, returning: self.returning()? })
    }

    fn merge(&mut self, with: Option<With>) -> Result<Merge> {
        let table = self.target_table("merge into")?;
        self.expect("using")?;
        let source = self.table_reference()?;
        self.expect("on")?;
        let on = self.expr()?;
        let mut clauses = Vec::new();
        while clauses.is_empty() || self.is("when") {
            self.expect("when")?;
            let matched = self.one_of(&[("matched", true), ("not matched", false)])?;
            let condition = self.after("and", Self::expr)?;
            self.expect("then")?;
            clauses.push(MergeClause { matched, condition, action: self.merge_action(matched)? });
        }
        Ok(Merge { with, table, source, on, clauses })
    }

    fn merge_action(&mut self, matched: bool) -> Result<MergeAction> {
        if self.eat_phrase("do nothing") {
            return Ok(MergeAction::Nothing);
        }
        if matched && self.eat("delete") {
            return Ok(MergeAction::Delete);
        }
        if matched {
            return self.required("update", Self::assignments).map(MergeAction::Update);
        }
        self.expect("insert")?;
        let columns = self.optional_paren_list(Self::column_target)?;
        let overriding = self.overriding();
        let has_values = self.one_of(&[("values", true), ("default values", false)])?;
        Ok(MergeAction::Insert {
            columns,
            overriding,
            values: if has_values { Some(self.paren_list(Self::expr)?) } else { None },
        })
    }
}

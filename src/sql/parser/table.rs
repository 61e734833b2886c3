//! CREATE TABLE, with its columns and constraints.

use super::Parser;
use crate::error::{Error, Result, bail, error};
use crate::sql::ast::*;

const KEY_ACTIONS: [(&str, KeyAction); 5] = [
    ("no action", KeyAction::NoAction),
    ("restrict", KeyAction::Restrict),
    ("cascade", KeyAction::Cascade),
    ("set null", KeyAction::SetNull),
    ("set default", KeyAction::SetDefault),
];

impl Parser<'_> {
    pub(super) fn create_table(&mut self, persistence: Persistence) -> Result<Ddl> {
        self.advance();
        let (if_not_exists, name) = (self.if_not_exists(), self.qualified_name()?);
        self.refuse("of", "a typed table")?;
        self.refuse("partition of", "table partitioning")?;
        let has_elements = self.is("(") && (self.word_at(1) == ")" || !matches!(self.word_at(2), "," | ")"));
        let (mut elements, mut columns) = (Vec::new(), Vec::new());
        if !has_elements {
            columns = self.optional_tuple(Self::name)?;
        } else if !self.eat_phrase("( )") {
            elements = self.tuple(Self::table_element)?.concat();
        }
        self.refuse("inherits", "table inheritance")?;
        self.refuse("partition by", "table partitioning")?;
        if let Some(method) = self.after("using", Self::name)?.filter(|method| method != "heap") {
            bail!(UNDEFINED_OBJECT, "access method \"{method}\" does not exist");
        }
        self.eat_phrase("without oids");
        let storage_options = self.storage_options()?;
        let actions = [
            ("preserve rows", OnCommit::PreserveRows),
            ("delete rows", OnCommit::DeleteRows),
            ("drop", OnCommit::Drop),
        ];
        let on_commit = self.after("on commit", |parser| parser.one_of(&actions))?;
        self.tablespace("tablespace")?;
        if has_elements {
            return Ok(Ddl::CreateTable(CreateTable {
                name,
                persistence,
                if_not_exists,
                elements,
                storage_options,
                on_commit,
            }));
        }
        self.expect("as")?;
        self.refuse("execute", "CREATE TABLE AS EXECUTE")?;
        let query = Box::new(self.query()?);
        let with_data = self.eat_one_of(&[("with data", true), ("with no data", false)]).unwrap_or(true);
        let table = IntoTable { name, persistence };
        Ok(Ddl::CreateTableAs(CreateTableAs {
            table,
            if_not_exists,
            columns,
            storage_options,
            on_commit,
            query,
            with_data,
        }))
    }

    pub(super) fn at_table_constraint(&self) -> bool {
        matches!(self.word(), "constraint" | "check" | "unique" | "primary" | "foreign")
            || self.is("exclude") && matches!(self.word_at(1), "using" | "(")
    }

    fn table_element(&mut self) -> Result<Vec<TableElement>> {
        if self.eat("like") {
            return Ok(vec![TableElement::Like(self.qualified_name()?, self.like_options()?)]);
        }
        if self.at_table_constraint() {
            return Ok(vec![TableElement::Constraint(Box::new(self.table_constraint()?))]);
        }
        let (column, constraints) = self.column_definition()?;
        let constraints = constraints.into_iter().map(|constraint| TableElement::Constraint(Box::new(constraint)));
        Ok([TableElement::Column(Box::new(column))].into_iter().chain(constraints).collect())
    }

    fn like_options(&mut self) -> Result<LikeOptions> {
        let mut options = LikeOptions::default();
        while let Some(include) = self.eat_one_of(&[("including", true), ("excluding", false)]) {
            let known = [
                "all",
                "comments",
                "constraints",
                "defaults",
                "generated",
                "identity",
                "indexes",
                "statistics",
                "storage",
                "compression",
            ];
            let chosen = self.one_of(&known.map(|word| (word, word)))?;
            let LikeOptions { comments, constraints, defaults, generated, identity, indexes } = &mut options;
            for (option, word) in
                [comments, constraints, defaults, generated, identity, indexes].into_iter().zip(&known[1..])
            {
                if chosen == "all" || chosen == *word {
                    *option = include;
                }
            }
        }
        Ok(options)
    }

    pub(super) fn column_definition(&mut self) -> Result<(ColumnDefinition, Vec<TableConstraint>)> {
        let mut column = ColumnDefinition {
            name: self.name()?,
            type_name: self.type_name()?,
            collation: None,
            properties: Vec::new(),
        };
        self.after("compression", Self::label)?;
        let mut constraints = Vec::new();
        loop {
            let offset = self.offset();
            let name = self.after("constraint", Self::name)?;
            if let Some(property) = self.column_property()? {
                column.properties.push((property, offset));
            } else if matches!(self.word(), "check" | "unique" | "primary" | "references") {
                constraints.push(self.constraint(name, Some(&column.name), offset)?);
            } else if name.is_some() {
                return Err(self.unexpected());
            } else if let Some(collation) = self.after("collate", Self::qualified_name)? {
                column.collation = Some(collation);
            } else {
                return Ok((column, constraints));
            }
        }
    }

    fn column_property(&mut self) -> Result<Option<ColumnProperty>> {
        Ok(Some(if self.eat("null") {
            ColumnProperty::Null
        } else if self.eat_phrase("not null") {
            ColumnProperty::NotNull
        } else if self.eat("default") {
            ColumnProperty::Default(self.restricted_expr()?)
        } else if self.eat_phrase("generated always as (") {
            let expr = self.expr()?;
            self.expect(") stored")?;
            ColumnProperty::Generated(expr)
        } else if self.is("generated") {
            ColumnProperty::Identity(self.identity()?)
        } else {
            return Ok(None);
        }))
    }

    pub(super) fn generated_always(&mut self) -> Result<bool> {
        self.expect("generated")?;
        self.one_of(&[("always", true), ("by default", false)])
    }

    pub(super) fn identity(&mut self) -> Result<IdentityDefinition> {
        let always = self.generated_always()?;
        self.expect("as identity")?;
        Ok(IdentityDefinition {
            always,
            options: if self.is("(") { self.parenthesized(Self::sequence_options)? } else { Vec::new() },
        })
    }

    pub(super) fn table_constraint(&mut self) -> Result<TableConstraint> {
        let offset = self.offset();
        let name = self.after("constraint", Self::name)?;
        self.refuse("exclude", "an exclusion constraint")?;
        self.constraint(name, None, offset)
    }

    /// `column` is the column in whose definition the constraint stands.
    fn constraint(&mut self, name: Option<Ident>, column: Option<&Ident>, offset: u32) -> Result<TableConstraint> {
        let columns =
            |parser: &mut Self| column.map_or_else(|| parser.tuple(Self::name), |column| Ok(vec![column.clone()]));
        let mut kind = if self.eat("check") {
            ConstraintKind::Check { condition: self.parenthesized(Self::expr)?, no_inherit: false }
        } else if let Some(primary) = self.eat_one_of(&[("primary key", true), ("unique", false)]) {
            let nulls_not_distinct = !primary && self.nulls_not_distinct();
            if column.is_none() {
                self.refuse("using index", "a key USING INDEX")?;
            }
            let (columns, include, storage_options) =
                (columns(self)?, self.included_columns()?, self.storage_options()?);
            self.tablespace("using index tablespace")?;
            ConstraintKind::Key(KeyDefinition { primary, columns, include, nulls_not_distinct, storage_options })
        } else {
            if column.is_none() {
                self.expect("foreign key")?;
            }
            let columns = columns(self)?;
            ConstraintKind::ForeignKey(self.references(columns)?)
        };
        let (mut timing, mut not_valid) = (self.constraint_timing()?, false);
        loop {
            match &mut kind {
                ConstraintKind::Check { no_inherit, .. } if self.eat_phrase("no inherit") => *no_inherit = true,
                _ if column.is_none() && !not_valid && self.eat_phrase("not valid") => {
                    not_valid = true;
                    timing = if timing.deferrable { timing } else { self.constraint_timing()? };
                }
                ConstraintKind::Check { .. } if timing.deferrable => {
                    return Err(Error::unsupported("a deferrable check constraint"));
                }
                ConstraintKind::Key(_) if not_valid => return Err(Error::unsupported("NOT VALID on a key")),
                _ => return Ok(TableConstraint { name, kind, timing, not_valid, offset }),
            }
        }
    }

    pub(super) fn constraint_timing(&mut self) -> Result<ConstraintTiming> {
        let offset = self.offset();
        let (mut deferrable, mut deferred) = (None, None);
        loop {
            let (slot, value) = if let Some(value) = self.eat_one_of(&[("deferrable", true), ("not deferrable", false)])
            {
                (&mut deferrable, value)
            } else if let Some(value) = self.eat_one_of(&[("initially deferred", true), ("initially immediate", false)])
            {
                (&mut deferred, value)
            } else {
                break;
            };
            if slot.replace(value) == Some(!value) {
                return Err(error!(SYNTAX_ERROR, "conflicting constraint properties").at(offset));
            }
        }
        let initially_deferred = deferred == Some(true);
        if initially_deferred && deferrable == Some(false) {
            return Err(error!(SYNTAX_ERROR, "constraint declared INITIALLY DEFERRED must be DEFERRABLE").at(offset));
        }
        Ok(ConstraintTiming { deferrable: deferrable.unwrap_or(initially_deferred), initially_deferred })
    }

    fn references(&mut self, columns: Vec<Ident>) -> Result<ForeignKeyDefinition> {
        self.expect("references")?;
        let (referenced_table, referenced_columns) = (self.qualified_name()?, self.optional_tuple(Self::name)?);
        self.refuse("match partial", "MATCH PARTIAL")?;
        let match_full = self.eat_one_of(&[("match full", true), ("match simple", false)]).unwrap_or(false);
        let (mut on_update, mut on_delete, mut on_delete_columns) = (None, None, Vec::new());
        loop {
            if on_update.is_none() && self.eat_phrase("on update") {
                on_update = Some(self.one_of(&KEY_ACTIONS)?);
                self.refuse("(", "a column list in an ON UPDATE action")?;
            } else if on_delete.is_none() && self.eat_phrase("on delete") {
                on_delete = Some(self.one_of(&KEY_ACTIONS)?);
                if matches!(on_delete, Some(KeyAction::SetNull | KeyAction::SetDefault)) {
                    on_delete_columns = self.optional_tuple(Self::name)?;
                }
            } else {
                let [on_update, on_delete] = [on_update, on_delete].map(|action| action.unwrap_or(KeyAction::NoAction));
                return Ok(ForeignKeyDefinition {
                    columns,
                    referenced_table,
                    referenced_columns,
                    match_full,
                    on_update,
                    on_delete,
                    on_delete_columns,
                });
            }
        }
    }
}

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
        let mut parents = Vec::from_iter(self.after("partition of", Self::qualified_name)?);
        let is_partition = !parents.is_empty();
        let has_elements = is_partition
            || self.is("(") && (self.word_at(1) == ")" || !matches!(self.word_at(2), "," | ")"));
        let (mut elements, mut columns) = (Vec::new(), Vec::new());
        if !has_elements {
            columns = self.optional_tuple(Self::name)?;
        } else if !self.eat_phrase("( )") {
            elements = self.optional_tuple(|parser| parser.table_element(is_partition))?.concat();
        }
        let bound = if is_partition { Some(self.partition_bound()?) } else { None };
        if has_elements && !is_partition && self.eat("inherits") {
            parents = self.tuple(Self::qualified_name)?;
        }
        let partition_by =
            if has_elements { self.after("partition by", Self::partition_key)? } else { None };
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
                parents,
                bound,
                partition_by,
                storage_options,
                on_commit,
            }));
        }
        self.expect("as")?;
        let query = Box::new(match self.after("execute", Self::execute)? {
            Some(execute) => Statement::Execute(execute),
            None => Statement::Dml(Dml::Query(Box::new(self.query()?))),
        });
        let with_data = self.with_data();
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

    fn partition_key(&mut self) -> Result<(PartitionStrategy, Vec<IndexElement>)> {
        let strategy = match self.name()?.as_str() {
            "list" => PartitionStrategy::List,
            "range" => PartitionStrategy::Range,
            "hash" => PartitionStrategy::Hash,
            other => {
                bail!(INVALID_PARAMETER_VALUE, "unrecognized partitioning strategy \"{other}\"")
            }
        };
        Ok((strategy, self.tuple(Self::index_element)?))
    }

    pub(super) fn partition_bound(&mut self) -> Result<PartitionBound> {
        Ok(
            match self.one_of(
                &["default", "for values in", "for values from", "for values with"]
                    .map(|phrase| (phrase, phrase)),
            )? {
                "default" => PartitionBound::Default,
                "for values in" => PartitionBound::List(self.tuple(Self::expr)?),
                "for values from" => PartitionBound::Range(
                    self.tuple(Self::expr)?,
                    self.expect("to").and_then(|()| self.tuple(Self::expr))?,
                ),
                _ => match self.tuple(|parser| {
                    Ok((
                        parser.one_of(&[("modulus", true), ("remainder", false)])?,
                        parser.integer()?,
                    ))
                })?[..]
                {
                    [(true, modulus), (false, remainder)]
                    | [(false, remainder), (true, modulus)] => {
                        PartitionBound::Hash { modulus, remainder }
                    }
                    _ => {
                        bail!(SYNTAX_ERROR, "a hash partition needs one modulus and one remainder")
                    }
                },
            },
        )
    }

    pub(super) fn at_table_constraint(&self) -> bool {
        matches!(self.word(), "constraint" | "check" | "unique" | "primary" | "foreign")
            || self.is("exclude") && matches!(self.word_at(1), "using" | "(")
    }

    fn table_element(&mut self, is_partition: bool) -> Result<Vec<TableElement>> {
        if self.eat("like") {
            return Ok(vec![TableElement::Like(self.qualified_name()?, self.like_options()?)]);
        }
        if self.at_table_constraint() {
            return Ok(vec![TableElement::Constraint(Box::new(self.table_constraint()?))]);
        }
        let name = self.name()?;
        self.at +=
            if is_partition && self.is("with") && self.word_at(1) == "options" { 2 } else { 0 };
        let (column, constraints) =
            if is_partition { self.column_options(name, None) } else { self.column_after(name) }?;
        let constraints = constraints
            .into_iter()
            .map(|constraint| TableElement::Constraint(Box::new(constraint)));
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
            let LikeOptions { comments, constraints, defaults, generated, identity, indexes } =
                &mut options;
            for (option, word) in [comments, constraints, defaults, generated, identity, indexes]
                .into_iter()
                .zip(&known[1..])
            {
                if chosen == "all" || chosen == *word {
                    *option = include;
                }
            }
        }
        Ok(options)
    }

    /// What follows a column's name in its definition.
    pub(super) fn column_after(
        &mut self,
        name: Ident,
    ) -> Result<(ColumnDefinition, Vec<TableConstraint>)> {
        self.type_name().and_then(|type_name| self.column_options(name, Some(type_name)))
    }

    fn column_options(
        &mut self,
        name: Ident,
        type_name: Option<TypeName>,
    ) -> Result<(ColumnDefinition, Vec<TableConstraint>)> {
        let mut column =
            ColumnDefinition { name, type_name, collation: None, properties: Vec::new() };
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
            options: if self.is("(") {
                self.parenthesized(Self::sequence_options)?
            } else {
                Vec::new()
            },
        })
    }

    pub(super) fn table_constraint(&mut self) -> Result<TableConstraint> {
        let offset = self.offset();
        let name = self.after("constraint", Self::name)?;

        self.constraint(name, None, offset)
    }

    /// `column` is the column in whose definition the constraint stands.
    fn constraint(
        &mut self,
        name: Option<Ident>,
        column: Option<&Ident>,
        offset: u32,
    ) -> Result<TableConstraint> {
        let columns = |parser: &mut Self| {
            column.map_or_else(|| parser.tuple(Self::name), |column| Ok(vec![column.clone()]))
        };
        let mut kind = if self.eat("check") {
            ConstraintKind::Check { condition: self.parenthesized(Self::expr)?, no_inherit: false }
        } else if self.eat("exclude") {
            self.exclusion(offset)?
        } else if let Some(primary) = self.eat_one_of(
            &[("primary key using index", true), ("unique using index", false)]
                [..if column.is_none() { 2 } else { 0 }],
        ) {
            ConstraintKind::UsingIndex { primary, index: self.name()? }
        } else if let Some(primary) = self.eat_one_of(&[("primary key", true), ("unique", false)]) {
            let nulls_not_distinct = !primary && self.nulls_not_distinct();

            let (columns, include, storage_options) =
                (columns(self)?, self.included_columns()?, self.storage_options()?);
            self.tablespace("using index tablespace")?;
            ConstraintKind::Key(KeyDefinition {
                primary,
                columns,
                include,
                nulls_not_distinct,
                storage_options,
            })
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
                ConstraintKind::Check { no_inherit, .. } if self.eat_phrase("no inherit") => {
                    *no_inherit = true
                }
                _ if column.is_none() && !not_valid && self.eat_phrase("not valid") => {
                    not_valid = true;
                    timing = if timing.deferrable { timing } else { self.constraint_timing()? };
                }
                ConstraintKind::Check { .. } if timing.deferrable => {
                    return Err(Error::unsupported("a deferrable check constraint"));
                }
                ConstraintKind::Key(_)
                | ConstraintKind::UsingIndex { .. }
                | ConstraintKind::Exclusion(..)
                    if not_valid =>
                {
                    return Err(Error::unsupported("NOT VALID on a key"));
                }
                _ => return Ok(TableConstraint { name, kind, timing, not_valid, offset }),
            }
        }
    }

    fn exclusion(&mut self, offset: u32) -> Result<ConstraintKind> {
        let method = self.after("using", Self::name)?;
        let pairs = self.tuple(|parser| {
            Ok((parser.index_element()?, parser.expect("with").and_then(|()| parser.operator())?))
        })?;
        let ((elements, operators), include, storage_options) =
            (pairs.into_iter().unzip(), self.included_columns()?, self.storage_options()?);
        self.tablespace("using index tablespace")?;
        let predicate = self.after("where", |parser| parser.parenthesized(Self::expr))?;
        let index = CreateIndex {
            name: None,
            table: QualifiedName::bare("", offset),
            unique: false,
            concurrently: false,
            if_not_exists: false,
            method,
            elements,
            include,
            nulls_not_distinct: false,
            storage_options,
            predicate,
        };
        Ok(ConstraintKind::Exclusion(Box::new(index), operators))
    }

    pub(super) fn constraint_timing(&mut self) -> Result<ConstraintTiming> {
        let offset = self.offset();
        let (mut deferrable, mut deferred) = (None, None);
        loop {
            let (slot, value) = if let Some(value) =
                self.eat_one_of(&[("deferrable", true), ("not deferrable", false)])
            {
                (&mut deferrable, value)
            } else if let Some(value) =
                self.eat_one_of(&[("initially deferred", true), ("initially immediate", false)])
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
            return Err(error!(
                SYNTAX_ERROR,
                "constraint declared INITIALLY DEFERRED must be DEFERRABLE"
            )
            .at(offset));
        }
        Ok(ConstraintTiming {
            deferrable: deferrable.unwrap_or(initially_deferred),
            initially_deferred,
        })
    }

    fn references(&mut self, columns: Vec<Ident>) -> Result<ForeignKeyDefinition> {
        self.expect("references")?;
        let (referenced_table, referenced_columns) =
            (self.qualified_name()?, self.optional_tuple(Self::name)?);
        self.refuse("match partial", "MATCH PARTIAL")?;
        let match_full =
            self.eat_one_of(&[("match full", true), ("match simple", false)]).unwrap_or(false);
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
                let [on_update, on_delete] =
                    [on_update, on_delete].map(|action| action.unwrap_or(KeyAction::NoAction));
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

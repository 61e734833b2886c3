//! CREATE TABLE, with its columns and partitions. Constraints are in `constraint`.

use super::Parser;
use crate::error::{Result, bail};
use crate::sql::ast::*;

impl Parser<'_> {
    pub(super) fn create_table(&mut self, persistence: Persistence) -> Result<Ddl> {
        self.advance();
        let if_not_exists = self.if_not_exists();
        let name = self.qualified_name()?;
        self.refuse("of", "a typed table")?;
        let mut parents = Vec::from_iter(self.after("partition of", Self::qualified_name)?);
        let is_partition = !parents.is_empty();
        // In CREATE TABLE AS, the parentheses hold only names.
        let has_elements = is_partition
            || self.is("(") && (self.word_at(1) == ")" || !matches!(self.word_at(2), "," | ")"));
        let mut elements = Vec::new();
        let mut columns = Vec::new();
        if !has_elements {
            columns = self.optional_paren_list(Self::name)?;
        } else if !self.eat_phrase("( )") {
            elements =
                self.optional_paren_list(|parser| parser.table_element(is_partition))?.concat();
        }
        let bound = if is_partition { Some(self.partition_bound()?) } else { None };
        if has_elements && !is_partition && self.eat("inherits") {
            parents = self.paren_list(Self::qualified_name)?;
        }
        let partition_by =
            if has_elements { self.after("partition by", Self::partition_key)? } else { None };
        let (storage_options, on_commit) = self.table_storage()?;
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

    /// The clauses that CREATE TABLE and CREATE TABLE AS share, from USING to TABLESPACE.
    fn table_storage(&mut self) -> Result<(Vec<NamedOption>, Option<OnCommit>)> {
        if let Some(method) = self.after("using", Self::name)?
            && method != "heap"
        {
            bail!(UNDEFINED_OBJECT, "access method \"{method}\" does not exist");
        }
        self.eat_phrase("without oids");
        let options = self.storage_options()?;
        let actions = [
            ("preserve rows", OnCommit::PreserveRows),
            ("delete rows", OnCommit::DeleteRows),
            ("drop", OnCommit::Drop),
        ];
        let on_commit = self.after("on commit", |parser| parser.one_of(&actions))?;
        self.tablespace("tablespace")?;
        Ok((options, on_commit))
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
        Ok((strategy, self.paren_list(Self::index_element)?))
    }

    pub(super) fn partition_bound(&mut self) -> Result<PartitionBound> {
        if self.eat("default") {
            return Ok(PartitionBound::Default);
        }
        match self.expect_any(&["for values in", "for values from", "for values with"])? {
            "for values in" => self.paren_list(Self::expr).map(PartitionBound::List),
            "for values from" => {
                let lower = self.paren_list(Self::expr)?;
                self.expect("to")?;
                Ok(PartitionBound::Range(lower, self.paren_list(Self::expr)?))
            }
            _ => self.hash_bound(),
        }
    }

    fn hash_bound(&mut self) -> Result<PartitionBound> {
        let items = self.paren_list(|parser| {
            Ok((parser.expect_any(&["modulus", "remainder"])?, parser.integer()?))
        })?;
        match items[..] {
            [("modulus", modulus), ("remainder", remainder)]
            | [("remainder", remainder), ("modulus", modulus)] => {
                Ok(PartitionBound::Hash { modulus, remainder })
            }
            _ => bail!(SYNTAX_ERROR, "a hash partition needs one modulus and one remainder"),
        }
    }

    /// One entry in the parentheses. A column comes with the constraints written in its definition.
    fn table_element(&mut self, is_partition: bool) -> Result<Vec<TableElement>> {
        if self.eat("like") {
            return Ok(vec![TableElement::Like(self.qualified_name()?, self.like_options()?)]);
        }
        if self.at_table_constraint() {
            return Ok(vec![TableElement::Constraint(Box::new(self.table_constraint()?))]);
        }
        let name = self.name()?;
        let (column, constraints) = if is_partition {
            self.eat_phrase("with options");
            self.column_options(name, None)?
        } else {
            self.column_after(name)?
        };
        let constraints = constraints
            .into_iter()
            .map(|constraint| TableElement::Constraint(Box::new(constraint)));
        Ok([TableElement::Column(Box::new(column))].into_iter().chain(constraints).collect())
    }

    fn like_options(&mut self) -> Result<LikeOptions> {
        let mut options = LikeOptions::default();
        while let Some(include) = self.eat_one_of(&[("including", true), ("excluding", false)]) {
            // These copy only tuning hints.
            if self.eat_any(&["statistics", "storage", "compression"]).is_some() {
                continue;
            }
            let switches = [
                ("comments", &mut options.comments),
                ("constraints", &mut options.constraints),
                ("defaults", &mut options.defaults),
                ("generated", &mut options.generated),
                ("identity", &mut options.identity),
                ("indexes", &mut options.indexes),
            ];
            if !self.is("all") && !switches.iter().any(|(word, _)| self.is(word)) {
                return Err(self.unexpected());
            }
            let chosen = self.advance();
            for (word, switch) in switches {
                if chosen == "all" || chosen == word {
                    *switch = include;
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
        let type_name = self.type_name()?;
        self.column_options(name, Some(type_name))
    }

    /// What follows a column's type: its properties and constraints, in any order.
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
}

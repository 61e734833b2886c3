//! CREATE, TRUNCATE and REFRESH. Table definitions are in [`super::table`].

use super::Parser;
use super::expr::node;
use crate::error::{Result, error};
use crate::sql::ast::*;

impl Parser<'_> {
    pub(super) fn ddl(&mut self) -> Result<Ddl> {
        if let Some(statement) = self.access_statement()? {
            return Ok(Ddl::Access(statement));
        }
        match self.advance().as_str() {
            "reassign" => Err(self.unexpected()),
            "create" => self.create(),
            "alter" => self.alter(),
            "drop" => self.drop(),
            "comment" => self.comment(),
            "refresh" => {
                self.expect("materialized view")?;
                Ok(Ddl::Refresh {
                    concurrently: self.eat("concurrently"),
                    view: self.qualified_name()?,
                    with_data: self.with_data(),
                })
            }
            _ => {
                self.eat("table");
                let tables = self.list(Self::relation)?;
                let restart_identity = self
                    .eat_one_of(&[("restart identity", true), ("continue identity", false)])
                    == Some(true);
                Ok(Ddl::Truncate { tables, restart_identity, cascade: self.drop_behavior() })
            }
        }
    }

    pub(super) fn persistence(&mut self) -> Persistence {
        let temporary = [
            "temp",
            "temporary",
            "local temp",
            "local temporary",
            "global temp",
            "global temporary",
        ];
        match self.eat_one_of(&temporary.map(|phrase| (phrase, ()))) {
            Some(()) => Persistence::Temporary,
            None if self.eat("unlogged") => Persistence::Unlogged,
            None => Persistence::Permanent,
        }
    }

    pub(super) fn if_not_exists(&mut self) -> bool {
        self.eat_phrase("if not exists")
    }

    pub(super) fn if_exists(&mut self) -> bool {
        self.eat_phrase("if exists")
    }

    pub(super) fn storage_options(&mut self) -> Result<Vec<NamedOption>> {
        if self.word_at(1) == "(" && self.eat("with") {
            self.tuple(Self::named_option)
        } else {
            Ok(Vec::new())
        }
    }

    pub(super) fn tablespace(&mut self, keywords: &str) -> Result<()> {
        match self.after(keywords, Self::name)? {
            Some(name) if name != "pg_default" => {
                Err(error!(UNDEFINED_OBJECT, "tablespace \"{name}\" does not exist"))
            }
            _ => Ok(()),
        }
    }

    fn create(&mut self) -> Result<Ddl> {
        let or_replace = self.eat_phrase("or replace");
        let persistence = self.persistence();
        let is_plain = !or_replace && persistence == Persistence::Permanent;
        match self.word() {
            "view" | "recursive" => self.create_view(persistence, or_replace).map(Ddl::CreateView),
            "table" if !or_replace => self.create_table(persistence),
            "sequence" if !or_replace => {
                self.advance();
                let (if_not_exists, name) = (self.if_not_exists(), self.qualified_name()?);
                Ok(Ddl::CreateSequence(CreateSequence {
                    name,
                    persistence,
                    if_not_exists,
                    options: self.sequence_options()?,
                }))
            }
            "index" | "unique" if is_plain => self.create_index().map(Ddl::CreateIndex),
            "schema" if is_plain => self.create_schema().map(Ddl::CreateSchema),
            "database" if is_plain => self.create_database(),
            "materialized" if is_plain => self.create_materialized_view().map(Ddl::CreateView),
            "type" | "domain" if is_plain => self.create_type(),
            "extension" if is_plain => self.create_extension().map(Ddl::CreateExtension),
            _ if persistence != Persistence::Permanent => Err(self.unexpected()),
            "function" | "procedure" => self.create_routine(or_replace).map(Ddl::CreateRoutine),
            "aggregate" => self.create_aggregate(or_replace).map(Ddl::CreateAggregate),
            "trigger" | "constraint" => self.create_trigger(or_replace).map(Ddl::CreateTrigger),
            _ => Err(self.unknown_kind("CREATE")),
        }
    }

    fn create_database(&mut self) -> Result<Ddl> {
        self.advance();
        Ok(Ddl::CreateDatabase { name: self.name()?, options: self.database_options()? })
    }

    pub(super) fn database_options(&mut self) -> Result<Vec<NamedOption>> {
        self.eat("with");
        let mut options = Vec::new();
        while !self.at_statement_end() {
            let offset = self.offset();
            let name = if self.eat_phrase("connection limit") {
                "connection_limit".into()
            } else {
                self.label()?
            };
            self.eat("=");
            let value = if self.eat("default") {
                OptionValue::Absent
            } else {
                OptionValue::Text(self.option_text()?)
            };
            options.push(NamedOption { name, value, offset });
        }
        Ok(options)
    }

    fn create_schema(&mut self) -> Result<CreateSchema> {
        self.advance();
        let if_not_exists = self.if_not_exists();
        let name = if self.is("authorization") { None } else { Some(self.name()?) };
        let owner = self.after("authorization", Self::role)?;
        let mut elements = Vec::new();
        while matches!(self.word(), "create" | "grant") {
            if self.advance() == "grant" {
                self.at -= 1;
                elements.push(self.ddl()?);
                continue;
            }
            if !matches!(
                self.word(),
                "table"
                    | "view"
                    | "index"
                    | "unique"
                    | "sequence"
                    | "trigger"
                    | "or"
                    | "temp"
                    | "temporary"
                    | "unlogged"
            ) {
                return Err(self.unexpected());
            }
            elements.push(self.create()?);
        }

        Ok(CreateSchema { name, owner, if_not_exists, elements })
    }

    fn create_view(&mut self, persistence: Persistence, or_replace: bool) -> Result<CreateView> {
        let recursive = self.eat("recursive");
        self.expect("view")?;
        let name = self.qualified_name()?;
        let columns =
            if recursive { self.tuple(Self::name)? } else { self.optional_tuple(Self::name)? };
        let mut options = self.storage_options()?;
        self.expect("as")?;
        let mut query = Box::new(self.query()?);
        let offset = self.offset();
        let checks = [
            ("with check option", "cascaded"),
            ("with cascaded check option", "cascaded"),
            ("with local check option", "local"),
        ];
        if let Some(check) = self.eat_one_of(&checks) {
            options.push(NamedOption {
                name: "check_option".into(),
                value: OptionValue::Text(check.to_owned()),
                offset,
            });
        }
        if recursive {
            let body = Dml::Query(query);
            let cte = Cte {
                name: name.name.clone(),
                columns: columns.clone(),
                materialized: None,
                body,
                search: None,
                cycle: None,
                offset,
            };
            let items =
                vec![SelectItem { expr: node(ExprKind::Star(Vec::new()), offset), alias: None }];
            let from = vec![FromItem::Table {
                name: QualifiedName::bare(name.name.clone(), offset),
                alias: None,
            }];
            query = Box::new(
                QueryBody::Select(Box::new(Select { items, from, ..Select::default() })).into(),
            );
            query.with = Some(With { recursive, ctes: vec![cte] });
        }
        Ok(CreateView {
            name,
            persistence,
            or_replace,
            columns,
            options,
            query,
            materialized: None,
        })
    }

    pub(super) fn with_data(&mut self) -> bool {
        self.eat_one_of(&[("with data", true), ("with no data", false)]).unwrap_or(true)
    }

    fn create_materialized_view(&mut self) -> Result<CreateView> {
        self.expect("materialized view")?;
        let (if_not_exists, name, columns) =
            (self.if_not_exists(), self.qualified_name()?, self.optional_tuple(Self::name)?);
        self.eat_phrase("using heap");
        let options = self.storage_options()?;
        self.tablespace("tablespace")?;
        let query = Box::new(self.expect("as").and_then(|()| self.query())?);
        let materialized = Some(Materialized { if_not_exists, with_data: self.with_data() });
        Ok(CreateView {
            name,
            persistence: Persistence::Permanent,
            or_replace: false,
            columns,
            options,
            query,
            materialized,
        })
    }

    fn create_index(&mut self) -> Result<CreateIndex> {
        let unique = self.eat("unique");
        self.expect("index")?;
        let (concurrently, if_not_exists) = (self.eat("concurrently"), self.if_not_exists());
        let name = if self.is("on") && !if_not_exists { None } else { Some(self.name()?) };
        self.expect("on")?;
        let (table, method) = (self.relation()?, self.after("using", Self::name)?);
        let (elements, include) = (self.tuple(Self::index_element)?, self.included_columns()?);
        let (nulls_not_distinct, storage_options) =
            (self.nulls_not_distinct(), self.storage_options()?);
        self.tablespace("tablespace")?;
        let predicate = self.after("where", Self::expr)?;
        Ok(CreateIndex {
            name,
            table,
            unique,
            concurrently,
            if_not_exists,
            method,
            elements,
            include,
            nulls_not_distinct,
            storage_options,
            predicate,
        })
    }

    pub(super) fn included_columns(&mut self) -> Result<Vec<Ident>> {
        if self.eat("include") { self.tuple(Self::name) } else { Ok(Vec::new()) }
    }

    pub(super) fn nulls_not_distinct(&mut self) -> bool {
        self.eat_one_of(&[("nulls not distinct", true), ("nulls distinct", false)]).unwrap_or(false)
    }

    pub(super) fn index_element(&mut self) -> Result<IndexElement> {
        let expr = self.primary()?;
        let collation = self.after("collate", Self::qualified_name)?;
        let operator_class =
            if self.at_name() && !self.is("nulls") { Some(self.qualified_name()?) } else { None };
        Ok(IndexElement {
            expr,
            collation,
            operator_class,
            descending: self.descending(),
            nulls_first: self.nulls_first(),
        })
    }

    pub(super) fn sequence_options(&mut self) -> Result<Vec<SequenceOption>> {
        let mut options: Vec<SequenceOption> = Vec::new();
        loop {
            let offset = self.offset();
            let Some(option) = self.sequence_option()? else { return Ok(options) };
            if options
                .iter()
                .any(|earlier| std::mem::discriminant(earlier) == std::mem::discriminant(&option))
            {
                return Err(error!(SYNTAX_ERROR, "conflicting or redundant options").at(offset));
            }
            options.push(option);
        }
    }

    pub(super) fn sequence_option(&mut self) -> Result<Option<SequenceOption>> {
        use SequenceOption::*;
        let phrases = [
            "as",
            "increment by",
            "increment",
            "minvalue",
            "maxvalue",
            "no minvalue",
            "no maxvalue",
            "start with",
            "start",
            "restart with",
            "restart",
            "cache",
            "cycle",
            "no cycle",
            "owned by none",
            "owned by",
            "sequence name",
        ];
        let Some(phrase) = self.eat_one_of(&phrases.map(|phrase| (phrase, phrase))) else {
            return Ok(None);
        };
        Ok(Some(match phrase {
            "as" => As(self.type_name()?),
            "increment by" | "increment" => Increment(self.integer()?),
            "minvalue" => MinValue(Some(self.integer()?)),
            "maxvalue" => MaxValue(Some(self.integer()?)),
            "no minvalue" => MinValue(None),
            "no maxvalue" => MaxValue(None),
            "start with" | "start" => Start(self.integer()?),
            "restart" if !self.at_number() => Restart(None),
            "restart with" | "restart" => Restart(Some(self.integer()?)),
            "cache" => Cache(self.integer()?),
            "cycle" | "no cycle" => Cycle(phrase == "cycle"),
            "owned by none" => OwnedBy(None),
            "owned by" => OwnedBy(Some(self.column_of_table()?)),
            _ => Name(self.qualified_name()?),
        }))
    }
}

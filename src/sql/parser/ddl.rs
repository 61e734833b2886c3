//! Tells DDL statements apart, and parses CREATE of databases, schemas, views, indexes and
//! sequences, and TRUNCATE and REFRESH.

use super::Parser;
use super::query::select_all_from;

use crate::error::{Result, error};
use crate::sql::ast::*;

/// The words that may follow CREATE inside CREATE SCHEMA.
#[rustfmt::skip]
const SCHEMA_ELEMENTS: &[&str] = &[
    "table", "view", "index", "unique", "sequence", "trigger", "or", "temp", "temporary",
    "unlogged",
];

#[rustfmt::skip]
const SEQUENCE_OPTIONS: &[&str] = &[
    "as", "increment by", "increment", "minvalue", "maxvalue", "no minvalue", "no maxvalue",
    "start with", "start", "restart with", "restart", "cache", "cycle", "no cycle",
    "owned by none", "owned by", "sequence name",
];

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
        if self.eat_any(&temporary).is_some() {
            Persistence::Temporary
        } else if self.eat("unlogged") {
            Persistence::Unlogged
        } else {
            Persistence::Permanent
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
            self.paren_list(Self::named_option)
        } else {
            Ok(Vec::new())
        }
    }

    /// Takes a clause that names a tablespace. Only the default one exists.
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
                let if_not_exists = self.if_not_exists();
                let name = self.qualified_name()?;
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
        loop {
            if self.is("grant") {
                elements.push(self.ddl()?);
            } else if self.eat("create") {
                if !SCHEMA_ELEMENTS.contains(&self.word()) {
                    return Err(self.unexpected());
                }
                elements.push(self.create()?);
            } else {
                break;
            }
        }
        Ok(CreateSchema { name, owner, if_not_exists, elements })
    }

    fn create_view(&mut self, persistence: Persistence, or_replace: bool) -> Result<CreateView> {
        let recursive = self.eat("recursive");
        self.expect("view")?;
        let name = self.qualified_name()?;
        let columns = if recursive {
            self.paren_list(Self::name)?
        } else {
            self.optional_paren_list(Self::name)?
        };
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
            query = recursive_view_query(&name.name, &columns, query, offset);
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

    /// `WITH [NO] DATA`, which is true when absent.
    pub(super) fn with_data(&mut self) -> bool {
        self.eat_one_of(&[("with data", true), ("with no data", false)]).unwrap_or(true)
    }

    fn create_materialized_view(&mut self) -> Result<CreateView> {
        self.expect("materialized view")?;
        let if_not_exists = self.if_not_exists();
        let name = self.qualified_name()?;
        let columns = self.optional_paren_list(Self::name)?;
        self.eat_phrase("using heap");
        let options = self.storage_options()?;
        self.tablespace("tablespace")?;
        let query = Box::new(self.required("as", Self::query)?);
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
        let concurrently = self.eat("concurrently");
        let if_not_exists = self.if_not_exists();
        let name = if self.is("on") && !if_not_exists { None } else { Some(self.name()?) };
        self.expect("on")?;
        let table = self.relation()?;
        let method = self.after("using", Self::name)?;
        let elements = self.paren_list(Self::index_element)?;
        let include = self.included_columns()?;
        let nulls_not_distinct = self.nulls_not_distinct();
        let storage_options = self.storage_options()?;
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
        if self.eat("include") { self.paren_list(Self::name) } else { Ok(Vec::new()) }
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

    /// `None` if no option comes next.
    pub(super) fn sequence_option(&mut self) -> Result<Option<SequenceOption>> {
        use SequenceOption::*;
        let Some(phrase) = self.eat_any(SEQUENCE_OPTIONS) else {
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

/// Makes `WITH RECURSIVE name (columns) AS (body) SELECT * FROM name`.
fn recursive_view_query(
    name: &Ident,
    columns: &[Ident],
    body: Box<Query>,
    offset: u32,
) -> Box<Query> {
    let cte = Cte {
        name: name.clone(),
        columns: columns.to_vec(),
        materialized: None,
        body: Dml::Query(body),
        search: None,
        cycle: None,
        offset,
    };
    let mut query = select_all_from(QualifiedName::bare(name.clone(), offset), offset);
    query.with = Some(With { recursive: true, ctes: vec![cte] });
    Box::new(query)
}

//! CREATE, DROP, TRUNCATE and COMMENT. Table definitions are in [`super::table`].

use super::Parser;
use super::expr::node;
use crate::error::{Error, Result, error};
use crate::sql::ast::*;

pub(super) const RELATION_KINDS: [(&str, ObjectKind); 4] = [
    ("table", ObjectKind::Table),
    ("index", ObjectKind::Index),
    ("sequence", ObjectKind::Sequence),
    ("view", ObjectKind::View),
];

#[rustfmt::skip]
const ABSENT_KINDS: &[&str] = &[
    "access method", "aggregate", "cast", "collation", "constraint trigger", "conversion", "default conversion",
    "default privileges", "domain", "event trigger", "extension", "foreign data wrapper", "foreign table", "function",
    "group", "language", "large object", "materialized view", "operator class", "operator family", "operator", "owned",
    "policy", "procedural language", "procedure", "publication", "role", "routine", "rule", "server", "statistics",
    "subscription", "tablespace", "text search", "transform", "trigger", "trusted", "type", "user mapping", "user",
];

impl Parser<'_> {
    pub(super) fn ddl(&mut self) -> Result<Ddl> {
        match self.advance().as_str() {
            "create" => self.create(),
            "alter" => self.alter(),
            "drop" => self.drop(),
            "comment" => self.comment(),
            _ => {
                self.eat("table");
                let tables = self.list(Self::relation)?;
                let restart_identity =
                    self.eat_one_of(&[("restart identity", true), ("continue identity", false)]) == Some(true);
                Ok(Ddl::Truncate { tables, restart_identity, cascade: self.drop_behavior() })
            }
        }
    }

    /// The error for a kind of object that no rule took.
    pub(super) fn unknown_kind(&mut self, verb: &str) -> Error {
        match ABSENT_KINDS.iter().find(|kind| self.eat_phrase(kind)) {
            Some(kind) => Error::unsupported(format!("{verb} {}", kind.to_uppercase())),
            None => self.unexpected(),
        }
    }

    pub(super) fn persistence(&mut self) -> Persistence {
        let temporary = ["temp", "temporary", "local temp", "local temporary", "global temp", "global temporary"];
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
        if self.word_at(1) == "(" && self.eat("with") { self.tuple(Self::named_option) } else { Ok(Vec::new()) }
    }

    pub(super) fn tablespace(&mut self, keywords: &str) -> Result<()> {
        match self.after(keywords, Self::name)? {
            Some(name) if name != "pg_default" => Err(error!(UNDEFINED_OBJECT, "tablespace \"{name}\" does not exist")),
            _ => Ok(()),
        }
    }

    pub(super) fn role(&mut self) -> Result<RoleName> {
        match self.eat_one_of(&[("current_user", ()), ("current_role", ()), ("session_user", ())]) {
            Some(()) => Ok(RoleName::Current),
            None => self.name().map(RoleName::Named),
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
            _ => Err(self.unknown_kind("CREATE")),
        }
    }

    fn create_database(&mut self) -> Result<Ddl> {
        self.advance();
        let name = self.name()?;
        self.eat("with");
        let mut options = Vec::new();
        while !self.at_statement_end() {
            let offset = self.offset();
            let name = if self.eat_phrase("connection limit") { "connection_limit".into() } else { self.label()? };
            self.eat("=");
            let value = if self.eat("default") { OptionValue::Absent } else { OptionValue::Text(self.option_text()?) };
            options.push(NamedOption { name, value, offset });
        }
        Ok(Ddl::CreateDatabase { name, options })
    }

    fn create_schema(&mut self) -> Result<CreateSchema> {
        self.advance();
        let if_not_exists = self.if_not_exists();
        let name = if self.is("authorization") { None } else { Some(self.name()?) };
        let owner = self.after("authorization", Self::role)?;
        let mut elements = Vec::new();
        while self.eat("create") {
            if matches!(self.word(), "schema" | "database") {
                return Err(self.unexpected());
            }
            elements.push(self.create()?);
        }
        self.refuse("grant", "GRANT")?;
        Ok(CreateSchema { name, owner, if_not_exists, elements })
    }

    fn create_view(&mut self, persistence: Persistence, or_replace: bool) -> Result<CreateView> {
        let recursive = self.eat("recursive");
        self.expect("view")?;
        let name = self.qualified_name()?;
        let columns = if recursive { self.tuple(Self::name)? } else { self.optional_tuple(Self::name)? };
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
            let items = vec![SelectItem { expr: node(ExprKind::Star(Vec::new()), offset), alias: None }];
            let from = vec![FromItem::Table { name: QualifiedName::bare(name.name.clone(), offset), alias: None }];
            query = Box::new(QueryBody::Select(Box::new(Select { items, from, ..Select::default() })).into());
            query.with = Some(With { recursive, ctes: vec![cte] });
        }
        Ok(CreateView { name, persistence, or_replace, columns, options, query })
    }

    fn create_index(&mut self) -> Result<CreateIndex> {
        let unique = self.eat("unique");
        self.expect("index")?;
        let (concurrently, if_not_exists) = (self.eat("concurrently"), self.if_not_exists());
        let name = if self.is("on") && !if_not_exists { None } else { Some(self.name()?) };
        self.expect("on")?;
        let (table, method) = (self.relation()?, self.after("using", Self::name)?);
        let (elements, include) = (self.tuple(Self::index_element)?, self.included_columns()?);
        let (nulls_not_distinct, storage_options) = (self.nulls_not_distinct(), self.storage_options()?);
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
        let operator_class = if self.at_name() && !self.is("nulls") { Some(self.qualified_name()?) } else { None };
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
            if options.iter().any(|earlier| std::mem::discriminant(earlier) == std::mem::discriminant(&option)) {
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
        let Some(phrase) = self.eat_one_of(&phrases.map(|phrase| (phrase, phrase))) else { return Ok(None) };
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

    fn drop(&mut self) -> Result<Ddl> {
        if self.eat("database") {
            let (if_exists, name) = (self.if_exists(), self.name()?);
            let force = self.eat_one_of(&[("with ( force )", ()), ("( force )", ())]).is_some();
            return Ok(Ddl::DropDatabase { name, if_exists, force });
        }
        if self.eat("schema") {
            return Ok(Ddl::DropSchema {
                if_exists: self.if_exists(),
                names: self.list(Self::name)?,
                cascade: self.drop_behavior(),
            });
        }
        let kind = self.eat_one_of(&RELATION_KINDS).ok_or_else(|| self.unknown_kind("DROP"))?;
        let concurrently = kind == ObjectKind::Index && self.eat("concurrently");
        let (if_exists, names) = (self.if_exists(), self.list(Self::qualified_name)?);
        Ok(Ddl::Drop(DropRelations { kind, names, if_exists, cascade: self.drop_behavior(), concurrently }))
    }

    fn comment(&mut self) -> Result<Ddl> {
        self.expect("on")?;
        let target = if let Some(kind) = self.eat_one_of(&RELATION_KINDS) {
            CommentTarget::Relation(kind, self.qualified_name()?)
        } else if let Some((table, column)) = self.after("column", Self::column_of_table)? {
            CommentTarget::Column(table, column)
        } else if let Some(name) = self.after("constraint", Self::name)? {
            self.expect("on")?;
            self.refuse("domain", "COMMENT ON DOMAIN")?;
            CommentTarget::Constraint(self.qualified_name()?, name)
        } else if let Some(name) = self.after("schema", Self::name)? {
            CommentTarget::Schema(name)
        } else if let Some(name) = self.after("database", Self::name)? {
            CommentTarget::Database(name)
        } else {
            return Err(self.unknown_kind("COMMENT ON"));
        };
        self.expect("is")?;
        Ok(Ddl::Comment { target, text: if self.eat("null") { None } else { Some(self.string()?) } })
    }
}

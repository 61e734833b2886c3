//! Statements that change the schema. Each takes its locks, checks, and writes catalog rows in the transaction.

mod alter;
mod constraint;
mod database;
mod drop;
mod index;
mod maintenance;
mod sequence;
mod table;
mod view;

use std::sync::Arc;

use super::Context;
use crate::catalog::{
    Name, Object, PG_CATALOG, Persistence, Relation, RelationKind, SUPERUSER_NAME, Schema, SearchPath, name_tag,
};
use crate::error::{Error, Result, bail, error};
use crate::functions::Host;
use crate::sql::ast::{self, AlterOwned, CommentTarget, Ddl, NamedOption, ObjectKind, QualifiedName, RoleName};
use crate::txn::{LockMode, LockTag, Lockable};
use crate::types::{Field, Oid, Type};
pub use drop::{discard_temporary, end_temporary_tables};
pub use maintenance::{lock_tables, maintain};

/// Returns the command tag.
pub fn execute(cx: &mut Context, ddl: &Ddl) -> Result<String> {
    cx.txn.require_writable(ddl.tag())?;
    cx.txn.fix_snapshot()?;
    cx.catalog.refresh(&cx.txn)?;
    match ddl {
        Ddl::CreateDatabase { name, options } => database::create(cx, name, options)?,
        Ddl::AlterDatabase { name, action: AlterOwned::Rename(new) } => database::rename(cx, name, new)?,
        Ddl::AlterDatabase { name, action: AlterOwned::Owner(role) } => {
            database::named(cx, name).and(check_role(role))?
        }
        Ddl::DropDatabase { name, if_exists, force } => database::drop(cx, name, *if_exists, *force)?,
        Ddl::CreateSchema(create) => create_schema(cx, create)?,
        Ddl::AlterSchema { name, action: AlterOwned::Owner(role) } => {
            cx.search_path().schema(name).and(check_role(role))?
        }
        Ddl::AlterSchema { name, action: AlterOwned::Rename(new) } => {
            let schema = cx.lock_schema(name)?;
            cx.claim_schema_name(new)?;
            cx.save_schema(Schema { name: new.clone(), ..schema })?;
        }
        Ddl::DropSchema { names, if_exists, cascade } => drop::schemas(cx, names, *if_exists, *cascade)?,
        Ddl::CreateTable(create) => table::create(cx, create)?,
        Ddl::CreateTableAs(create) => return table::create_as(cx, create),
        Ddl::CreateIndex(create) => index::create(cx, create)?,
        Ddl::CreateSequence(create) => sequence::create(cx, create)?,
        Ddl::CreateView(create) => view::create(cx, create)?,
        Ddl::Alter(alter) => alter::relation(cx, alter)?,
        Ddl::Drop(drop) => drop::relations(cx, drop)?,
        Ddl::Truncate { tables, restart_identity, cascade } => drop::truncate(cx, tables, *restart_identity, *cascade)?,
        Ddl::Comment { target, text } => comment(cx, target, text.clone().filter(|text| !text.is_empty()))?,
    }
    Ok(ddl.tag().to_owned())
}

fn check_role(role: &RoleName) -> Result<()> {
    match role {
        RoleName::Named(name) if name != SUPERUSER_NAME => bail!(UNDEFINED_OBJECT, "role \"{name}\" does not exist"),
        _ => Ok(()),
    }
}

/// Storage parameters only tune PostgreSQL's heap and its vacuum, so the known ones are accepted and dropped.
fn check_storage_options(options: &[NamedOption]) -> Result<()> {
    const HINTS: [&str; 9] = [
        "fillfactor",
        "autovacuum_",
        "toast",
        "parallel_workers",
        "vacuum_",
        "log_autovacuum",
        "deduplicate_items",
        "user_catalog_table",
        "oids",
    ];
    for option in options {
        if !HINTS.iter().any(|hint| option.name.starts_with(hint)) {
            bail!(INVALID_PARAMETER_VALUE, "unrecognized parameter \"{}\"", option.name);
        }
        if option.name == "oids" && option.boolean()? {
            return Err(Error::unsupported("a table declared WITH OIDS"));
        }
    }
    Ok(())
}

fn create_schema(cx: &mut Context, create: &ast::CreateSchema) -> Result<()> {
    let ast::CreateSchema { name, owner, if_not_exists, elements } = create;
    owner.as_ref().map(check_role).transpose()?;
    if !elements.is_empty() {
        return Err(Error::unsupported("CREATE SCHEMA with elements"));
    }
    let name = name.clone().unwrap_or(SUPERUSER_NAME.into());
    match cx.claim_schema_name(&name) {
        Err(error) if *if_not_exists && error.code == crate::error::SqlState::DUPLICATE_SCHEMA => cx.skip(error),
        claimed => {
            claimed.and_then(|()| cx.new_oid()).and_then(|oid| cx.save_schema(Schema { oid, name, comment: None }))
        }
    }
}

fn comment(cx: &mut Context, target: &CommentTarget, comment: Option<String>) -> Result<()> {
    let mut relation = match target {
        CommentTarget::Database(name) => return database::comment(cx, name, comment),
        CommentTarget::Schema(name) => {
            return cx.lock_schema(name).and_then(|schema| cx.save_schema(Schema { comment, ..schema }));
        }
        CommentTarget::Relation(_, name) | CommentTarget::Column(name, _) | CommentTarget::Constraint(name, _) => {
            cx.open_for_ddl(name, LockMode::ShareUpdateExclusive)?
        }
    };
    let slot = match target {
        CommentTarget::Column(_, column) => {
            relation.column_named(column).map(|position| &mut relation.columns[position].comment)?
        }
        CommentTarget::Constraint(_, name) => {
            constraint::position(&relation, name).map(|position| &mut relation.constraints[position].comment)?
        }
        CommentTarget::Relation(kind, _) => check_kind(&relation, *kind).map(|()| &mut relation.comment)?,
        CommentTarget::Database(_) | CommentTarget::Schema(_) => unreachable!("handled above"),
    };
    *slot = comment;
    cx.save(relation).map(drop)
}

fn kind_name(kind: ObjectKind) -> &'static str {
    ["table", "index", "sequence", "view"][kind as usize]
}

fn check_kind(relation: &Relation, kind: ObjectKind) -> Result<()> {
    if relation.kind_name() != kind_name(kind) {
        bail!(
            WRONG_OBJECT_TYPE,
            "\"{}\" is not a{} {}",
            relation.name,
            if kind == ObjectKind::Index { "n" } else { "" },
            kind_name(kind)
        );
    }
    Ok(())
}

impl Context {
    /// Turns the error that IF EXISTS or IF NOT EXISTS forestalls into a notice.
    fn skip(&mut self, mut error: Error) -> Result<()> {
        error.message += ", skipping";
        error.offset_bytes = None;
        self.report(error.severity(crate::error::Severity::Notice));
        Ok(())
    }

    fn new_oid(&mut self) -> Result<Oid> {
        self.instance.counters.next_oid(&mut self.txn)
    }

    fn save(&mut self, relation: Relation) -> Result<Arc<Relation>> {
        let relation = Arc::new(relation);
        self.catalog.put(&mut self.txn, relation.oid, Some(Object::Relation(relation.clone()))).map(|()| relation)
    }

    fn save_schema(&mut self, schema: Schema) -> Result<()> {
        self.catalog.put(&mut self.txn, schema.oid, Some(Object::Schema(Arc::new(schema))))
    }

    /// Locks, and brings the catalog up to date with whoever held the lock.
    fn lock_fresh(&mut self, tag: LockTag, mode: LockMode) -> Result<()> {
        self.txn.lock(tag, mode, true)?;
        self.catalog.refresh(&self.txn).map(drop)
    }

    fn lock_schema_oid(&mut self, oid: Oid, mode: LockMode) -> Result<Schema> {
        if oid == PG_CATALOG {
            bail!(INSUFFICIENT_PRIVILEGE, "permission denied: \"pg_catalog\" is a system catalog");
        }
        self.lock_fresh(LockTag { database: self.database().0, object: Lockable::Object(oid.0) }, mode)?;
        self.catalog
            .schema(oid)
            .map(|schema| Schema::clone(schema))
            .ok_or_else(|| error!(INVALID_SCHEMA_NAME, "schema was concurrently dropped"))
    }

    fn lock_schema(&mut self, name: &str) -> Result<Schema> {
        self.lock_schema_oid(self.search_path().schema(name)?, LockMode::Exclusive)
    }

    fn claim_schema_name(&mut self, name: &str) -> Result<()> {
        if name.starts_with("pg_") {
            return Err(error!(RESERVED_NAME, "unacceptable schema name \"{name}\"")
                .detail("The prefix \"pg_\" is reserved for system schemas."));
        }
        if self.catalog.schema_named(name).is_none() {
            self.lock_fresh(name_tag(self.database(), Oid(0), name), LockMode::Exclusive)?;
        }
        self.catalog
            .schema_named(name)
            .map_or(Ok(()), |_| Err(error!(DUPLICATE_SCHEMA, "schema \"{name}\" already exists")))
    }

    /// Makes sure that a name is free, and stays so.
    fn claim_name(&mut self, schema: Oid, name: &str) -> Result<()> {
        if self.catalog.relation_in(schema, name).is_none() {
            self.lock_schema_oid(schema, LockMode::Share)?;
            self.lock_fresh(name_tag(self.database(), schema, name), LockMode::Exclusive)?;
        }
        self.catalog
            .relation_in(schema, name)
            .map_or(Ok(()), |_| Err(error!(DUPLICATE_TABLE, "relation \"{name}\" already exists")))
    }

    /// The schema in which a new relation goes, and the persistence that this gives it.
    fn creation_place(&mut self, name: &QualifiedName, persistence: Persistence) -> Result<(Oid, Persistence)> {
        let path = self.search_path();
        path.check_database(name)?;
        let wanted =
            name.schema.as_deref().or(path.names.first().map(String::as_str).filter(|first| *first == "pg_temp"));
        let names_temporary = wanted.is_some_and(|wanted| wanted == "pg_temp" || wanted == self.temporary_schema);
        let schema = match wanted {
            _ if names_temporary || wanted.is_none() && persistence == Persistence::Temporary => {
                return Ok((self.temporary_schema()?, Persistence::Temporary));
            }
            Some(schema) => path.schema(schema).map_err(|error| error.at(name.offset))?,
            None => path
                .listed()
                .next()
                .ok_or_else(|| error!(INVALID_SCHEMA_NAME, "no schema has been selected to create in"))?,
        };
        if persistence == Persistence::Temporary
            || path.catalog.schema(schema).is_some_and(|schema| schema.is_temporary())
        {
            bail!(INVALID_TABLE_DEFINITION, "cannot create temporary relation in non-temporary schema");
        }
        Ok((schema, persistence))
    }

    fn temporary_schema(&mut self) -> Result<Oid> {
        self.has_used_temporary = true;
        if let Some(schema) = self.catalog.schema_named(&self.temporary_schema) {
            return Ok(schema.oid);
        }
        let oid = self.new_oid()?;
        self.save_schema(Schema { oid, name: self.temporary_schema.as_str().into(), comment: None }).map(|()| oid)
    }

    /// A relation that is named and locked but not yet saved. `None` if it exists and may be skipped.
    fn begin_relation(
        &mut self,
        name: &QualifiedName,
        persistence: Persistence,
        if_not_exists: bool,
        kind: RelationKind,
    ) -> Result<Option<Relation>> {
        let (schema, persistence) = self.creation_place(name, persistence)?;
        match self.new_relation(schema, name.name.clone(), persistence, kind) {
            Err(error) if if_not_exists && error.code == crate::error::SqlState::DUPLICATE_TABLE => {
                self.skip(error).map(|()| None)
            }
            relation => relation.map(Some),
        }
    }

    fn new_relation(
        &mut self,
        schema: Oid,
        name: Name,
        persistence: Persistence,
        kind: RelationKind,
    ) -> Result<Relation> {
        self.claim_name(schema, &name)?;
        let oid = self.new_oid()?;
        self.txn.lock(self.relation_tag(oid), LockMode::AccessExclusive, true)?;
        let row_type = matches!(kind, RelationKind::Table { .. } | RelationKind::View(_)).then_some(Type(oid.0 + 1));
        let relation =
            Relation { persistence, row_type, ..Relation::new(oid, schema, name, kind, Vec::<Field>::new()) };
        self.txn.create_tree(self.catalog.tree(&relation));
        Ok(relation)
    }

    /// Gives a table or an index an empty tree.
    fn replace_tree(&mut self, relation: &mut Relation) -> Result<()> {
        self.txn.drop_tree(self.catalog.tree(relation))?;
        relation.file = self.new_oid()?.0;
        self.txn.create_tree(self.catalog.tree(relation));
        Ok(())
    }

    fn open_for_ddl(&mut self, name: &QualifiedName, mode: LockMode) -> Result<Relation> {
        let relation = self.find_locked(name, mode, true)?.ok_or_else(|| SearchPath::missing_relation(name))?;
        if relation.schema == PG_CATALOG {
            bail!(INSUFFICIENT_PRIVILEGE, "permission denied: \"{}\" is a system catalog", relation.name);
        }
        Ok(Relation::clone(&relation))
    }

    fn check_unused(&self, relation: &Relation, command: &str) -> Result<()> {
        if self.open_tables.lock().contains(&relation.oid) {
            bail!(
                OBJECT_IN_USE,
                "cannot {command} \"{}\" because it is being used by active queries in this session",
                relation.name
            );
        }
        if self.has_pending_checks(relation.oid) {
            bail!(OBJECT_IN_USE, "cannot {command} \"{}\" because it has pending trigger events", relation.name);
        }
        Ok(())
    }

    /// `table_columns_label`, cut to fit and numbered if it is taken.
    fn choose_name(&self, table: &Relation, columns: &[Name], label: &str) -> Name {
        let candidate = |number: u32| {
            let (label, middle) =
                (if number == 0 { label.to_owned() } else { format!("{label}{number}") }, columns.join("_"));
            let (mut head, mut middle) = (table.name.as_str(), middle.as_str());
            while head.len() + middle.len() + usize::from(!columns.is_empty()) + 1 + label.len() > 63 {
                let longer = if head.len() > middle.len() { &mut head } else { &mut middle };
                *longer = &longer[..longer.floor_char_boundary(longer.len() - 1)];
            }
            Name::from([head, middle, &label].into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("_"))
        };
        let is_free = |name: &Name| {
            table.constraint_named(name).is_none() && self.catalog.relation_in(table.schema, name).is_none()
        };
        (0..).map(candidate).find(is_free).expect("some number is free")
    }
}

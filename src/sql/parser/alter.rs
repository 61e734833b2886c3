//! ALTER, for all but roles, policies and default privileges, which are in `access`.

use super::Parser;
use crate::error::{Error, Result};
use crate::sql::ast::*;

/// The actions of ALTER TABLE that Hyrax lacks.
const ABSENT_ACTIONS: [&str; 5] = ["of", "not of", "enable rule", "disable rule", "depends on"];

/// What would change nothing, since Hyrax has only the state that it asks for.
const SATISFIED_ACTIONS: [&str; 3] =
    ["set without oids", "set access method heap", "set tablespace pg_default"];

#[rustfmt::skip]
const ACTION_VERBS: &[&str] = &[
    "add", "drop constraint", "drop", "alter constraint", "alter", "validate constraint",
    "enable row level security", "disable row level security",
    "force row level security", "no force row level security",
    "set without cluster", "set logged", "set unlogged", "set", "reset",
    "inherit", "no inherit", "attach partition", "detach partition",
    "owner to", "replica identity", "cluster on",
];

#[rustfmt::skip]
const COLUMN_VERBS: &[&str] = &[
    "set default", "drop default", "set not null", "drop not null", "set data type", "type",
    "add", "drop identity", "drop expression", "set statistics", "set storage", "set compression",
];

const TRIGGER_STATES: [(&str, TriggerState); 4] = [
    ("enable trigger", TriggerState::Origin),
    ("disable trigger", TriggerState::Disabled),
    ("enable replica trigger", TriggerState::Replica),
    ("enable always trigger", TriggerState::Always),
];

impl Parser<'_> {
    pub(super) fn alter(&mut self) -> Result<Ddl> {
        let kind = self.object_kind("ALTER")?;
        self.refuse("all in tablespace", "moving between tablespaces")?;
        let if_exists = kind.is_relation() && self.if_exists();
        let object = self.object_name(kind)?;

        // OWNER TO may also be the first of a table's several actions.
        let start = self.at;
        match self.object_change()? {
            Some(change) if self.at_statement_end() => {
                return Ok(Ddl::AlterObject { object, if_exists, change });
            }
            _ => self.at = start,
        }
        if kind.is_routine() {
            return Ok(Ddl::AlterRoutine(object, self.routine_options()?));
        }
        if matches!(kind, ObjectKind::Type | ObjectKind::Domain) {
            return Ok(Ddl::AlterType(object, self.type_change(kind == ObjectKind::Domain)?));
        }
        if kind == ObjectKind::Database && !matches!(self.word(), "set" | "refresh") {
            return Ok(Ddl::AlterDatabase {
                name: object.name.name,
                options: self.database_options()?,
            });
        }
        if !kind.is_relation() {
            return Err(Error::unsupported(format!(
                "{} ... {}",
                kind.alter_tag(),
                self.label()?.to_uppercase()
            )));
        }
        let options =
            if kind == ObjectKind::Sequence { self.sequence_options()? } else { Vec::new() };
        let actions = if !options.is_empty() {
            vec![AlterAction::Sequence(options)]
        } else if self.eat("rename") {
            vec![self.rename()?]
        } else {
            self.list(|parser| parser.alter_action("column"))?
        };
        Ok(Ddl::Alter(AlterRelation { object, if_exists, actions }))
    }

    fn object_change(&mut self) -> Result<Option<ObjectChange>> {
        Ok(match self.eat_any(&["rename to", "set schema", "owner to"]) {
            Some("rename to") => Some(ObjectChange::Rename(self.name()?)),
            Some("set schema") => Some(ObjectChange::SetSchema(self.name()?)),
            Some(_) => Some(ObjectChange::Owner(self.role()?)),
            None => None,
        })
    }

    fn type_change(&mut self, is_domain: bool) -> Result<TypeChange> {
        if self.eat_phrase("add value") {
            let if_not_exists = self.if_not_exists();
            let label = self.string()?;
            let neighbour = match self.eat_one_of(&[("before", false), ("after", true)]) {
                Some(is_after) => Some((is_after, self.string()?)),
                None => None,
            };
            return Ok(TypeChange::AddLabel { label, if_not_exists, neighbour });
        }
        if let Some(from) = self.after("rename value", Self::string)? {
            return Ok(TypeChange::RenameLabel { from, to: self.required("to", Self::string)? });
        }
        self.list(|parser| parser.member_action(is_domain)).map(TypeChange::Members)
    }

    /// A change to a composite type or a domain, as the like change to a table. A domain is taken
    /// as a table whose one column is named `value`.
    fn member_action(&mut self, is_domain: bool) -> Result<AlterAction> {
        let action = match (self.word(), self.word_at(1)) {
            ("rename", _) => self.required("rename", Self::rename)?,
            ("set" | "drop", "default" | "not") if is_domain => {
                let column = Located { name: "value".into(), offset: 0 };
                AlterAction::AlterColumn(column, self.column_change()?)
            }
            (_, noun) if is_domain || noun == "attribute" => self.alter_action("attribute")?,
            _ => return Err(self.unexpected()),
        };
        self.drop_behavior();
        Ok(action)
    }

    fn rename(&mut self) -> Result<AlterAction> {
        let is_constraint =
            self.eat_any(&["constraint", "column", "attribute"]) == Some("constraint");
        let from = self.name()?;
        let to = self.required("to", Self::name)?;
        Ok(if is_constraint {
            AlterAction::RenameConstraint { from, to }
        } else {
            AlterAction::RenameColumn { from, to }
        })
    }

    /// `noun` is what the statement calls a column.
    fn alter_action(&mut self, noun: &str) -> Result<AlterAction> {
        if let Some(action) = self.eat_any(&ABSENT_ACTIONS) {
            return Err(Error::unsupported(format!("ALTER TABLE ... {}", action.to_uppercase())));
        }
        if self.eat_any(&SATISFIED_ACTIONS).is_some() {
            return Ok(AlterAction::SetOptions(Vec::new()));
        }
        self.tablespace("set tablespace")?;
        if let Some(state) = self.eat_one_of(&TRIGGER_STATES) {
            let group = self.eat_any(&["all", "user"]);
            let name = if group.is_none() { Some(self.name()?) } else { None };
            let includes_keys = group == Some("all");
            return Ok(AlterAction::SwitchTriggers { name, includes_keys, state });
        }
        let verb = self.expect_any(ACTION_VERBS)?;
        self.action_after(verb, noun)
    }

    /// What follows one of [`ACTION_VERBS`].
    fn action_after(&mut self, verb: &str, noun: &str) -> Result<AlterAction> {
        use AlterAction::*;
        let names_column = matches!(verb, "add" | "drop" | "alter") && self.eat(noun);
        Ok(match verb {
            "add" if !names_column && self.at_table_constraint() => {
                AddConstraint(Box::new(self.table_constraint()?))
            }
            "add" => {
                let if_not_exists = self.if_not_exists();
                let name = self.name()?;
                let (column, constraints) = self.column_after(name)?;
                AddColumn { column: Box::new(column), constraints, if_not_exists }
            }
            "drop constraint" => DropConstraint {
                if_exists: self.if_exists(),
                name: self.name()?,
                cascade: self.drop_behavior(),
            },
            "drop" => DropColumn {
                if_exists: self.if_exists(),
                name: self.name()?,
                cascade: self.drop_behavior(),
            },
            "alter constraint" => AlterConstraint(self.name()?, self.constraint_timing()?),
            "alter" => AlterColumn(self.located_name()?, self.column_change()?),
            "validate constraint" => ValidateConstraint(self.name()?),
            "owner to" => Owner(self.role()?),
            "enable row level security" => RowSecurity(true),
            "disable row level security" => RowSecurity(false),
            "force row level security" => ForceRowSecurity(true),
            "no force row level security" => ForceRowSecurity(false),
            "set without cluster" => ClusterOn(None),
            "set logged" => SetPersistence(Persistence::Permanent),
            "set unlogged" => SetPersistence(Persistence::Unlogged),
            "set" => SetOptions(self.paren_list(Self::named_option)?),
            "reset" => ResetOptions(self.paren_list(Self::named_option)?),
            "inherit" => Inherit(self.qualified_name()?),
            "no inherit" => Disinherit(self.qualified_name()?),
            "attach partition" => Attach(
                self.qualified_name()?,
                if self.at_statement_end() { None } else { Some(self.partition_bound()?) },
            ),
            "detach partition" => {
                Detach { partition: self.qualified_name()?, concurrently: self.eat("concurrently") }
            }
            "replica identity" if self.eat_phrase("using index") => {
                ReplicaIdentity(b'i', Some(self.name()?))
            }
            "replica identity" => {
                let identities = [("default", b'd'), ("full", b'f'), ("nothing", b'n')];
                ReplicaIdentity(self.one_of(&identities)?, None)
            }
            _ => ClusterOn(Some(self.name()?)),
        })
    }

    fn column_change(&mut self) -> Result<ColumnChange> {
        use ColumnChange::*;
        Ok(match self.eat_any(COLUMN_VERBS) {
            Some("set default") => Default(Some(self.expr()?)),
            Some("drop default") => Default(None),
            Some("set not null") => NotNull(true),
            Some("drop not null") => NotNull(false),
            Some("set data type" | "type") => Type {
                to: self.type_name()?,
                collation: self.after("collate", Self::qualified_name)?,
                using: self.after("using", Self::expr)?,
            },
            Some("add") => AddIdentity(self.identity()?),
            Some("drop identity") => DropIdentity { if_exists: self.if_exists() },
            Some("drop expression") => DropExpression { if_exists: self.if_exists() },
            Some(_) => {
                self.option_text()?;
                TuningHint
            }
            None if self.word_at(1) == "(" && (self.eat("set") || self.eat("reset")) => {
                self.paren_list(Self::named_option)?;
                TuningHint
            }
            None => self.identity_change()?,
        })
    }

    /// One or more of `SET GENERATED ...`, `SET option` and `RESTART`.
    fn identity_change(&mut self) -> Result<ColumnChange> {
        let mut always = None;
        let mut options = Vec::new();
        while self.is("restart") || self.eat("set") {
            if self.is("generated") {
                always = Some(self.generated_always()?);
            } else {
                options.push(self.sequence_option()?.ok_or_else(|| self.unexpected())?);
            }
        }
        if always.is_none() && options.is_empty() {
            return Err(self.unexpected());
        }
        Ok(ColumnChange::SetIdentity { always, options })
    }
}

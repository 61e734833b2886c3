//! ALTER.

use super::Parser;
use crate::error::{Error, Result};
use crate::sql::ast::*;

const ABSENT_ACTIONS: [&str; 5] = ["of", "not of", "enable rule", "disable rule", "depends on"];

/// What would change nothing, since Hyrax has only the state that it asks for.
const SATISFIED_ACTIONS: [&str; 3] =
    ["set without oids", "set access method heap", "set tablespace pg_default"];

impl Parser<'_> {
    pub(super) fn alter(&mut self) -> Result<Ddl> {
        let kind = self.object_kind("ALTER")?;
        self.refuse("all in tablespace", "moving between tablespaces")?;
        let (if_exists, object) = (kind.is_relation() && self.if_exists(), self.object_name(kind)?);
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
        let actions = match options.is_empty() {
            false => vec![AlterAction::Sequence(options)],
            true if self.eat("rename") => vec![self.rename()?],
            true => self.list(|parser| parser.alter_action("column"))?,
        };
        Ok(Ddl::Alter(AlterRelation { object, if_exists, actions }))
    }

    fn object_change(&mut self) -> Result<Option<ObjectChange>> {
        Ok(Some(
            match self
                .eat_one_of(&["rename to", "set schema", "owner to"].map(|phrase| (phrase, phrase)))
            {
                Some("rename to") => ObjectChange::Rename(self.name()?),
                Some("set schema") => ObjectChange::SetSchema(self.name()?),
                Some(_) => ObjectChange::Owner(self.role()?),
                None => return Ok(None),
            },
        ))
    }

    fn type_change(&mut self, is_domain: bool) -> Result<TypeChange> {
        if self.eat_phrase("add value") {
            let (if_not_exists, label) = (self.if_not_exists(), self.string()?);
            let neighbour = self
                .eat_one_of(&[("before", false), ("after", true)])
                .map(|is_after| self.string().map(|label| (is_after, label)));
            return Ok(TypeChange::AddLabel {
                label,
                if_not_exists,
                neighbour: neighbour.transpose()?,
            });
        }
        if let Some(from) = self.after("rename value", Self::string)? {
            return Ok(TypeChange::RenameLabel {
                from,
                to: self.expect("to").and_then(|()| self.string())?,
            });
        }
        let action = |parser: &mut Self| {
            let action = match (parser.word(), parser.word_at(1)) {
                ("rename", _) => parser.expect("rename").and_then(|()| parser.rename()),
                ("set" | "drop", "default" | "not") if is_domain => Ok(AlterAction::AlterColumn(
                    Located { name: "value".into(), offset: 0 },
                    parser.column_change()?,
                )),
                _ if is_domain || parser.word_at(1) == "attribute" => {
                    parser.alter_action("attribute")
                }
                _ => Err(parser.unexpected()),
            };
            parser.drop_behavior();
            action
        };
        self.list(action).map(TypeChange::Members)
    }

    fn rename(&mut self) -> Result<AlterAction> {
        let is_constraint =
            self.eat_one_of(&[("constraint", true), ("column", false), ("attribute", false)])
                == Some(true);
        let from = self.name()?;
        let to = self.expect("to").and_then(|()| self.name())?;
        Ok(if is_constraint {
            AlterAction::RenameConstraint { from, to }
        } else {
            AlterAction::RenameColumn { from, to }
        })
    }

    /// `noun` is what the statement calls a column.
    fn alter_action(&mut self, noun: &str) -> Result<AlterAction> {
        use AlterAction::*;
        if let Some(action) = ABSENT_ACTIONS.iter().find(|action| self.eat_phrase(action)) {
            return Err(Error::unsupported(format!("ALTER TABLE ... {}", action.to_uppercase())));
        }
        if SATISFIED_ACTIONS.iter().any(|action| self.eat_phrase(action)) {
            return Ok(SetOptions(Vec::new()));
        }
        self.tablespace("set tablespace")?;
        let plain = [
            ("enable row level security", RowSecurity(true)),
            ("disable row level security", RowSecurity(false)),
            ("force row level security", ForceRowSecurity(true)),
            ("no force row level security", ForceRowSecurity(false)),
            ("set without cluster", ClusterOn(None)),
        ];
        if let Some((_, action)) = plain.into_iter().find(|(phrase, _)| self.eat_phrase(phrase)) {
            return Ok(action);
        }
        let states = [
            ("enable trigger", TriggerState::Origin),
            ("disable trigger", TriggerState::Disabled),
            ("enable replica trigger", TriggerState::Replica),
            ("enable always trigger", TriggerState::Always),
        ];
        if let Some(state) = self.eat_one_of(&states) {
            let all = self.eat_one_of(&[("all", true), ("user", false)]);
            return Ok(SwitchTriggers {
                name: if all.is_none() { Some(self.name()?) } else { None },
                includes_keys: all == Some(true),
                state,
            });
        }
        #[rustfmt::skip]
        let verbs = [
            "add", "drop constraint", "drop", "alter constraint", "alter", "validate constraint", "owner to", "set logged",
            "set unlogged", "set", "reset", "inherit", "no inherit", "attach partition", "detach partition",
            "replica identity", "cluster on",
        ];
        let verb = self.one_of(&verbs.map(|verb| (verb, verb)))?;
        let names_column = matches!(verb, "add" | "drop" | "alter") && self.eat(noun);
        Ok(match verb {
            "add" if !names_column && self.at_table_constraint() => {
                AddConstraint(Box::new(self.table_constraint()?))
            }
            "add" => {
                let (if_not_exists, (column, constraints)) =
                    (self.if_not_exists(), self.name().and_then(|name| self.column_after(name))?);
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
            "set logged" => SetPersistence(Persistence::Permanent),
            "set unlogged" => SetPersistence(Persistence::Unlogged),
            "set" => SetOptions(self.tuple(Self::named_option)?),
            "reset" => ResetOptions(self.tuple(Self::named_option)?),
            "inherit" => Inherit(self.qualified_name()?),
            "no inherit" => Disinherit(self.qualified_name()?),
            "attach partition" => Attach(
                self.qualified_name()?,
                if self.at_statement_end() { None } else { Some(self.partition_bound()?) },
            ),
            "detach partition" => {
                Detach { partition: self.qualified_name()?, concurrently: self.eat("concurrently") }
            }
            "replica identity" => {
                let identity = self.one_of(&[
                    ("default", b'd'),
                    ("full", b'f'),
                    ("nothing", b'n'),
                    ("using index", b'i'),
                ])?;
                ReplicaIdentity(identity, (identity == b'i').then(|| self.name()).transpose()?)
            }
            _ => ClusterOn(Some(self.name()?)),
        })
    }

    fn column_change(&mut self) -> Result<ColumnChange> {
        use ColumnChange::*;
        #[rustfmt::skip]
        let changes = [
            "set default", "drop default", "set not null", "drop not null", "set data type", "type", "add", "drop identity",
            "drop expression", "set statistics", "set storage", "set compression",
        ];
        Ok(match self.eat_one_of(&changes.map(|change| (change, change))) {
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
            Some(_) => self.option_text().map(|_| TuningHint)?,
            None if self.word_at(1) == "(" && (self.eat("set") || self.eat("reset")) => {
                self.tuple(Self::named_option).map(|_| TuningHint)?
            }
            None => {
                let (mut always, mut options) = (None, Vec::new());
                while self.is("restart") || self.eat("set") {
                    match self.is("generated") {
                        true => always = Some(self.generated_always()?),
                        false => {
                            options.push(self.sequence_option()?.ok_or_else(|| self.unexpected())?)
                        }
                    }
                }
                if always.is_none() && options.is_empty() {
                    return Err(self.unexpected());
                }
                SetIdentity { always, options }
            }
        })
    }
}

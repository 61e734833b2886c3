//! ALTER.

use super::Parser;
use super::ddl::RELATION_KINDS;
use crate::error::{Error, Result};
use crate::sql::ast::*;

#[rustfmt::skip]
const ABSENT_ACTIONS: [&str; 18] = [
    "attach partition", "detach partition", "inherit", "no inherit", "of", "not of", "enable", "disable", "force",
    "no force", "cluster on", "set without", "replica identity", "set tablespace", "set access method",
    "set schema", "set logged", "set unlogged",
];

impl Parser<'_> {
    pub(super) fn alter(&mut self) -> Result<Ddl> {
        if let Some(name) = self.after("database", Self::name)? {
            return Ok(Ddl::AlterDatabase { name, action: self.alter_owned("ALTER DATABASE")? });
        }
        if let Some(name) = self.after("schema", Self::name)? {
            return Ok(Ddl::AlterSchema { name, action: self.alter_owned("ALTER SCHEMA")? });
        }
        let kind = self.eat_one_of(&RELATION_KINDS).ok_or_else(|| self.unknown_kind("ALTER"))?;
        self.refuse("all in tablespace", "moving between tablespaces")?;
        let (if_exists, name) = (self.if_exists(), self.relation()?);
        let options = if kind == ObjectKind::Sequence { self.sequence_options()? } else { Vec::new() };
        let actions = if !options.is_empty() {
            vec![AlterAction::Sequence(options)]
        } else if self.eat("rename") {
            vec![self.rename()?]
        } else {
            self.list(Self::alter_action)?
        };
        Ok(Ddl::Alter(AlterRelation { kind, name, if_exists, actions }))
    }

    fn alter_owned(&mut self, statement: &str) -> Result<AlterOwned> {
        if let Some(name) = self.after("rename to", Self::name)? {
            return Ok(AlterOwned::Rename(name));
        }
        match self.after("owner to", Self::role)? {
            Some(role) => Ok(AlterOwned::Owner(role)),
            None => Err(Error::unsupported(format!("{statement} ... {}", self.label()?.to_uppercase()))),
        }
    }

    fn rename(&mut self) -> Result<AlterAction> {
        if let Some(name) = self.after("to", Self::name)? {
            return Ok(AlterAction::Rename(name));
        }
        let is_constraint = self.eat_one_of(&[("constraint", true), ("column", false)]) == Some(true);
        let from = self.name()?;
        self.expect("to")?;
        let to = self.name()?;
        Ok(if is_constraint {
            AlterAction::RenameConstraint { from, to }
        } else {
            AlterAction::RenameColumn { from, to }
        })
    }

    fn alter_action(&mut self) -> Result<AlterAction> {
        if let Some(action) = ABSENT_ACTIONS.iter().find(|action| self.eat_phrase(action)) {
            return Err(Error::unsupported(format!("ALTER TABLE ... {}", action.to_uppercase())));
        }
        let verbs = [
            "add",
            "drop constraint",
            "drop",
            "alter constraint",
            "alter",
            "validate constraint",
            "owner to",
            "set",
            "reset",
        ];
        let verb = self.one_of(&verbs.map(|verb| (verb, verb)))?;
        let names_column = matches!(verb, "add" | "drop" | "alter") && self.eat("column");
        Ok(match verb {
            "add" if !names_column && self.at_table_constraint() => {
                AlterAction::AddConstraint(Box::new(self.table_constraint()?))
            }
            "add" => {
                let (if_not_exists, (column, constraints)) = (self.if_not_exists(), self.column_definition()?);
                AlterAction::AddColumn { column: Box::new(column), constraints, if_not_exists }
            }
            "drop constraint" => AlterAction::DropConstraint {
                if_exists: self.if_exists(),
                name: self.name()?,
                cascade: self.drop_behavior(),
            },
            "drop" => AlterAction::DropColumn {
                if_exists: self.if_exists(),
                name: self.name()?,
                cascade: self.drop_behavior(),
            },
            "alter constraint" => AlterAction::AlterConstraint(self.name()?, self.constraint_timing()?),
            "alter" => AlterAction::AlterColumn(self.located_name()?, self.column_change()?),
            "validate constraint" => AlterAction::ValidateConstraint(self.name()?),
            "owner to" => AlterAction::Owner(self.role()?),
            "set" => AlterAction::SetOptions(self.tuple(Self::named_option)?),
            _ => AlterAction::ResetOptions(self.tuple(Self::named_option)?),
        })
    }

    fn column_change(&mut self) -> Result<ColumnChange> {
        let changes = [
            "set default",
            "drop default",
            "set not null",
            "drop not null",
            "set statistics",
            "set storage",
            "set compression",
        ];
        Ok(match self.eat_one_of(&changes.map(|change| (change, change))) {
            Some("set default") => ColumnChange::Default(Some(self.expr()?)),
            Some("drop default") => ColumnChange::Default(None),
            Some("set not null") => ColumnChange::NotNull(true),
            Some("drop not null") => ColumnChange::NotNull(false),
            Some(_) => self.option_text().map(|_| ColumnChange::TuningHint)?,
            None if self.word_at(1) == "(" && (self.eat("set") || self.eat("reset")) => {
                self.tuple(Self::named_option).map(|_| ColumnChange::TuningHint)?
            }
            None if self.is("type") || self.word_at(1) == "data" => {
                return Err(Error::unsupported("ALTER COLUMN ... TYPE"));
            }
            None if matches!(self.word(), "add" | "drop" | "set" | "restart") => {
                return Err(Error::unsupported("changing how a column is generated"));
            }
            None => return Err(self.unexpected()),
        })
    }
}

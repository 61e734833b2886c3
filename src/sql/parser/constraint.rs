//! Checks, keys, exclusions and foreign keys, whether written for a table or in a column.

use super::Parser;
use crate::error::{Error, Result, error};
use crate::sql::ast::*;

const KEY_ACTIONS: [(&str, KeyAction); 5] = [
    ("no action", KeyAction::NoAction),
    ("restrict", KeyAction::Restrict),
    ("cascade", KeyAction::Cascade),
    ("set null", KeyAction::SetNull),
    ("set default", KeyAction::SetDefault),
];

impl Parser<'_> {
    pub(super) fn at_table_constraint(&self) -> bool {
        matches!(self.word(), "constraint" | "check" | "unique" | "primary" | "foreign")
            || self.is("exclude") && matches!(self.word_at(1), "using" | "(")
    }

    pub(super) fn table_constraint(&mut self) -> Result<TableConstraint> {
        let offset = self.offset();
        let name = self.after("constraint", Self::name)?;
        self.constraint(name, None, offset)
    }

    /// `column` is the column in whose definition the constraint stands.
    pub(super) fn constraint(
        &mut self,
        name: Option<Ident>,
        column: Option<&Ident>,
        offset: u32,
    ) -> Result<TableConstraint> {
        use ConstraintKind::*;
        let mut kind = self.constraint_kind(column, offset)?;
        let mut timing = self.constraint_timing()?;
        let mut not_valid = false;
        loop {
            if let Check { no_inherit, .. } = &mut kind
                && self.eat_phrase("no inherit")
            {
                *no_inherit = true;
            } else if column.is_none() && !not_valid && self.eat_phrase("not valid") {
                not_valid = true;
                if !timing.deferrable {
                    timing = self.constraint_timing()?;
                }
            } else {
                break;
            }
        }

        match kind {
            Check { .. } if timing.deferrable => {
                Err(Error::unsupported("a deferrable check constraint"))
            }
            Key(_) | UsingIndex { .. } | Exclusion(..) if not_valid => {
                Err(Error::unsupported("NOT VALID on a key"))
            }
            _ => Ok(TableConstraint { name, kind, timing, not_valid, offset }),
        }
    }

    fn constraint_kind(&mut self, column: Option<&Ident>, offset: u32) -> Result<ConstraintKind> {
        let columns = |parser: &mut Self| match column {
            Some(column) => Ok(vec![column.clone()]),
            None => parser.paren_list(Self::name),
        };
        if self.eat("check") {
            let condition = self.parenthesized(Self::expr)?;
            return Ok(ConstraintKind::Check { condition, no_inherit: false });
        }
        if self.eat("exclude") {
            return self.exclusion(offset);
        }
        let Some(primary) = self.eat_one_of(&[("primary key", true), ("unique", false)]) else {
            if column.is_none() {
                self.expect("foreign key")?;
            }
            let columns = columns(self)?;
            return self.references(columns).map(ConstraintKind::ForeignKey);
        };

        if column.is_none() && self.eat_phrase("using index") {
            return Ok(ConstraintKind::UsingIndex { primary, index: self.name()? });
        }
        let key = KeyDefinition {
            primary,
            nulls_not_distinct: !primary && self.nulls_not_distinct(),
            columns: columns(self)?,
            include: self.included_columns()?,
            storage_options: self.storage_options()?,
        };
        self.tablespace("using index tablespace")?;
        Ok(ConstraintKind::Key(key))
    }

    fn exclusion(&mut self, offset: u32) -> Result<ConstraintKind> {
        let method = self.after("using", Self::name)?;
        let pairs = self.paren_list(|parser| {
            Ok((parser.index_element()?, parser.required("with", Self::operator)?))
        })?;
        let (elements, operators) = pairs.into_iter().unzip();
        let include = self.included_columns()?;
        let storage_options = self.storage_options()?;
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
        let phrases = ["deferrable", "not deferrable", "initially deferred", "initially immediate"];
        let mut deferrable = None;
        let mut deferred = None;
        loop {
            let (slot, value) = match self.eat_any(&phrases) {
                Some("deferrable") => (&mut deferrable, true),
                Some("not deferrable") => (&mut deferrable, false),
                Some("initially deferred") => (&mut deferred, true),
                Some(_) => (&mut deferred, false),
                None => break,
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
        let referenced_table = self.qualified_name()?;
        let referenced_columns = self.optional_paren_list(Self::name)?;
        self.refuse("match partial", "MATCH PARTIAL")?;
        let match_full =
            self.eat_one_of(&[("match full", true), ("match simple", false)]).unwrap_or(false);
        let mut on_update = None;
        let mut on_delete = None;
        let mut on_delete_columns = Vec::new();
        loop {
            if on_update.is_none() && self.eat_phrase("on update") {
                on_update = Some(self.one_of(&KEY_ACTIONS)?);
                self.refuse("(", "a column list in an ON UPDATE action")?;
            } else if on_delete.is_none() && self.eat_phrase("on delete") {
                on_delete = Some(self.one_of(&KEY_ACTIONS)?);
                if matches!(on_delete, Some(KeyAction::SetNull | KeyAction::SetDefault)) {
                    on_delete_columns = self.optional_paren_list(Self::name)?;
                }
            } else {
                break;
            }
        }
        Ok(ForeignKeyDefinition {
            columns,
            referenced_table,
            referenced_columns,
            match_full,
            on_update: on_update.unwrap_or(KeyAction::NoAction),
            on_delete: on_delete.unwrap_or(KeyAction::NoAction),
            on_delete_columns,
        })
    }
}

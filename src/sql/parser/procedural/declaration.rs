//! The DECLARE section of a block.

use super::{Body, builtin_type};
use crate::error::{Result, bail};
use crate::sql::ast::Ident;
use crate::sql::ast::procedural::{BoundCursor, Slot, Variable, VariableType};
use crate::sql::check_collation_name;
use crate::sql::parser::Parser;
use crate::sql::parser::names::qualify;

impl Body<'_> {
    /// Everything before BEGIN. Returns the variables that the block must initialize.
    pub(super) fn declarations(&mut self) -> Result<Vec<Slot>> {
        let first_name = self.program.names.len();
        let mut slots = Vec::new();
        while self.eat("declare") {
            while !matches!(self.word(), "begin" | "declare") {
                let name = self.label()?;
                if self.is_declared_since(first_name, &name) {
                    bail!(SYNTAX_ERROR, "duplicate declaration at or near \"{name}\"");
                }
                if self.eat_phrase("alias for") {
                    self.alias_declaration(name)?;
                } else {
                    let variable = self.variable_declaration(name)?;
                    slots.push(self.add_variable(variable));
                }
                self.expect(";")?;
            }
        }
        Ok(slots)
    }

    /// A name may hide one of an outer block, but not one of its own, which begin at `first_name`.
    fn is_declared_since(&self, first_name: usize, name: &Ident) -> bool {
        let names = &self.program.names;
        std::iter::successors(self.scope, |&at| names[at].outer)
            .take_while(|&at| at >= first_name)
            .any(|at| names[at].name == *name)
    }

    fn alias_declaration(&mut self, name: Ident) -> Result<()> {
        let parts = self.path()?;
        let Some(slot) = self.whole_variable(&parts) else {
            bail!(UNDEFINED_OBJECT, "variable \"{}\" does not exist", parts.join("."));
        };
        self.add_name(name, slot);
        Ok(())
    }

    fn variable_declaration(&mut self, name: Ident) -> Result<Variable> {
        let scroll = self.eat_one_of(&[("scroll", true), ("no scroll", false)]);
        if self.eat("cursor") {
            // A cursor's parameters are seen only by its query.
            let cursor =
                self.within(Some(name.clone()), false, |body| body.bound_cursor(scroll))?;
            let ty = builtin_type("refcursor");
            return Ok(Variable { name, ty, cursor: Some(cursor), ..Variable::default() });
        }

        let is_constant = self.eat("constant");
        let ty = self.variable_type()?;
        if let Some(collation) = self.after("collate", Parser::qualified_name)? {
            check_collation_name(&collation)?;
        }
        let is_not_null = self.eat_phrase("not null");
        let has_default = self.eat_any(&["default", ":=", "="]).is_some();
        let default = if has_default { Some(self.expression(&[";"])?) } else { None };
        if is_not_null && !has_default {
            bail!(
                NULL_VALUE_NOT_ALLOWED,
                "variable \"{name}\" must have a default value, since it's declared NOT NULL"
            );
        }
        Ok(Variable { name, ty, is_constant, is_not_null, default, cursor: None })
    }

    /// What follows CURSOR.
    fn bound_cursor(&mut self, scroll: Option<bool>) -> Result<BoundCursor> {
        let mut parameters = Vec::new();
        if self.eat("(") {
            parameters = self.comma_list(|body| {
                let name = body.label()?;
                let ty = body.variable_type()?;
                Ok(body.add_variable(Variable { name, ty, ..Variable::default() }))
            })?;
            self.expect(")")?;
        }
        self.expect_any(&["for", "is"])?;
        Ok(BoundCursor { parameters, scroll, query: self.fragment("", &[";"], "")? })
    }

    fn variable_type(&mut self) -> Result<VariableType> {
        let start = self.at;
        if let Ok(parts) = self.path() {
            if self.eat_phrase("% rowtype") {
                return qualify(parts, self.offset()).map(VariableType::RowOf);
            }
            if let Some(slot) = self.whole_variable(&parts)
                && self.eat_phrase("% type")
            {
                return Ok(VariableType::Like(slot));
            }
        }
        self.at = start;
        self.parameter_type().map(VariableType::Named)
    }
}

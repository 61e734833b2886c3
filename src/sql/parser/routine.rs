//! The definitions of functions, procedures, aggregates and triggers.

use super::Parser;
use super::names::qualify;
use crate::error::{Error, Result, bail, error};
use crate::sql::ast::*;
use crate::sql::lexer::Kind;

const MODES: [(&str, ParameterMode); 5] = [
    ("in out", ParameterMode::InOut),
    ("inout", ParameterMode::InOut),
    ("in", ParameterMode::In),
    ("out", ParameterMode::Out),
    ("variadic", ParameterMode::Variadic),
];

const VOLATILITIES: [(&str, Volatility); 3] = [
    ("immutable", Volatility::Immutable),
    ("stable", Volatility::Stable),
    ("volatile", Volatility::Volatile),
];

#[rustfmt::skip]
const ROUTINE_OPTIONS: &[&str] = &[
    "strict", "returns null on null input", "called on null input",
    "security definer", "security invoker", "leakproof", "not leakproof",
    "language", "as", "parallel", "cost", "rows", "reset", "set",
];

impl Parser<'_> {
    /// A name that may be a word which only functions and types can have.
    pub(super) fn routine_name(&mut self) -> Result<QualifiedName> {
        let offset = self.offset();
        let first = self.label()?;
        qualify(self.dotted(first)?, offset)
    }

    /// A type, or `table.column%TYPE`.
    pub(super) fn parameter_type(&mut self) -> Result<TypeName> {
        let start = self.at;
        if let Ok(name) = self.routine_name()
            && self.eat_phrase("% type")
        {
            return Ok(TypeName { is_of_column: true, ..TypeName::plain(name) });
        }
        self.at = start;
        self.type_name()
    }

    fn routine_parameter(&mut self) -> Result<RoutineParameter> {
        let mut mode = self.eat_one_of(&MODES);
        let mut name = Ident::default();
        let start = self.at;
        let is_complete =
            |parser: &Self| matches!(parser.word(), "," | ")" | "default" | "=" | "order");
        // The name is optional, so first try to read the parameter as a type alone.
        let type_name = match self.parameter_type() {
            Ok(type_name) if is_complete(self) => type_name,
            _ => {
                self.at = start;
                name = self.label()?;
                mode = mode.or_else(|| self.eat_one_of(&MODES));
                self.parameter_type()?
            }
        };
        let default = if self.eat("default") || self.eat("=") { Some(self.expr()?) } else { None };
        Ok(RoutineParameter { name, mode: mode.unwrap_or(ParameterMode::In), type_name, default })
    }

    pub(super) fn routine_parameters(&mut self) -> Result<Vec<RoutineParameter>> {
        if self.eat_phrase("( )") || self.eat_phrase("( * )") {
            return Ok(Vec::new());
        }
        self.parenthesized(|parser| {
            parser.refuse("order by", "an ordered-set aggregate of a user")?;
            let parameters = parser.list(Self::routine_parameter)?;
            parser.refuse("order by", "an ordered-set aggregate of a user")?;
            Ok(parameters)
        })
    }

    pub(super) fn create_routine(&mut self, or_replace: bool) -> Result<CreateRoutine> {
        let is_procedure = self.advance() == "procedure";
        let name = self.routine_name()?;
        let mut parameters = self.routine_parameters()?;
        let mut result = None;
        let mut returns_set = false;
        if !is_procedure && self.eat_phrase("returns table") {
            if parameters.iter().any(|parameter| parameter.mode.is_output()) {
                bail!(SYNTAX_ERROR, "OUT and INOUT arguments aren't allowed in TABLE functions");
            }
            let column = |parser: &mut Self| {
                Ok(RoutineParameter {
                    name: parser.label()?,
                    mode: ParameterMode::Table,
                    type_name: parser.parameter_type()?,
                    default: None,
                })
            };
            parameters.extend(self.paren_list(column)?);
            returns_set = true;
        } else if !is_procedure && self.word_at(1) != "null" && self.eat("returns") {
            returns_set = self.eat("setof");
            result = Some(self.parameter_type()?);
        }
        Ok(CreateRoutine {
            name,
            or_replace,
            is_procedure,
            parameters,
            result,
            returns_set,
            options: self.routine_options()?,
        })
    }

    pub(super) fn routine_options(&mut self) -> Result<Vec<RoutineOption>> {
        let mut options: Vec<RoutineOption> = Vec::new();
        while !self.at_statement_end() && !self.eat("restrict") {
            let offset = self.offset();
            let option = self.routine_option()?;
            let is_repeated = options
                .iter()
                .any(|earlier| std::mem::discriminant(earlier) == std::mem::discriminant(&option));
            if is_repeated && !matches!(option, RoutineOption::Setting(..)) {
                return Err(error!(SYNTAX_ERROR, "conflicting or redundant options").at(offset));
            }
            options.push(option);
        }
        Ok(options)
    }

    fn routine_option(&mut self) -> Result<RoutineOption> {
        use RoutineOption::*;
        self.refuse("window", "a window function of a user")?;
        self.refuse("support", "a support function")?;
        self.refuse("transform", "TRANSFORM")?;
        self.eat("external");
        if let Some(volatility) = self.eat_one_of(&VOLATILITIES) {
            return Ok(Volatility(volatility));
        }
        if let Some(body) = self.standard_body()? {
            return Ok(StandardBody(body));
        }

        let number =
            |parser: &mut Self| parser.signed_number()?.parse().map_err(|_| parser.unexpected());
        Ok(match self.expect_any(ROUTINE_OPTIONS)? {
            "strict" | "returns null on null input" => Strict(true),
            "called on null input" => Strict(false),
            "security definer" => SecurityDefiner(true),
            "security invoker" => SecurityDefiner(false),
            "leakproof" => Leakproof(true),
            "not leakproof" => Leakproof(false),
            "language" => Language(self.option_text()?),
            "as" => match <[String; 1]>::try_from(self.list(Self::string)?) {
                Ok([source]) => Source(source),
                Err(_) => return Err(Error::unsupported("a function in an object file")),
            },
            "parallel" => Parallel(self.expect_any(&["safe", "restricted", "unsafe"])?),
            "cost" => Cost(number(self)?),
            "rows" => Rows(number(self)?),
            "reset" => Setting(self.setting_or_all()?, SetValue::Default),
            _ => {
                let (name, value) = self.setting_change()?;
                Setting(Some(name), value)
            }
        })
    }

    /// The text of `RETURN ...` or `BEGIN ATOMIC ... END`. It is parsed here only to find its end.
    fn standard_body(&mut self) -> Result<Option<String>> {
        let start = self.offset() as usize;
        if self.is("return") {
            self.body_statement()?;
        } else if self.eat_phrase("begin atomic") {
            while !self.eat("end") {
                if !self.eat(";") {
                    self.body_statement()?;
                }
            }
        } else {
            return Ok(None);
        }
        let end = self.tokens[self.at - 1].end as usize;
        Ok(Some(self.text[start..end].to_owned()))
    }

    /// `(name = value, ...)`, as ranges and aggregates are defined.
    pub(super) fn definition_items(&mut self) -> Result<Vec<DefinitionItem>> {
        self.paren_list(|parser| {
            let mut item = DefinitionItem { name: parser.label()?, value: None, text: None };
            if parser.eat("=") {
                match parser.peek().kind {
                    Kind::Word | Kind::QuotedName if !matches!(parser.word(), "true" | "false") => {
                        item.value = Some(parser.type_name()?)
                    }
                    Kind::Symbol if !parser.at_number() => {
                        item.text = Some(parser.operator()?.name.into())
                    }
                    _ => item.text = Some(parser.option_text()?),
                }
            }
            Ok(item)
        })
    }

    pub(super) fn create_aggregate(&mut self, or_replace: bool) -> Result<CreateAggregate> {
        self.advance();
        let name = self.routine_name()?;
        let parameters =
            if self.word_at(2) == "=" { None } else { Some(self.routine_parameters()?) };
        Ok(CreateAggregate { name, or_replace, parameters, items: self.definition_items()? })
    }

    pub(super) fn create_trigger(&mut self, or_replace: bool) -> Result<CreateTrigger> {
        use TriggerTiming::*;
        // A constraint trigger is always AFTER and FOR EACH ROW, and has no transition tables.
        let is_constraint = self.eat("constraint");
        let name = self.required("trigger", Self::name)?;
        let timing = if is_constraint {
            self.one_of(&[("after", After)])?
        } else {
            self.one_of(&[("after", After), ("before", Before), ("instead of", InsteadOf)])?
        };
        let (events, columns) = self.trigger_events()?;
        let table = self.required("on", Self::qualified_name)?;
        self.refuse("from", "FROM in a constraint trigger")?;
        let constraint = if is_constraint { Some(self.constraint_timing()?) } else { None };
        let [old_table, new_table] = if !is_constraint && self.eat("referencing") {
            self.transition_tables()?
        } else {
            [None, None]
        };

        let has_level = self.eat_any(&["for each", "for"]).is_some();
        let is_for_row = if is_constraint {
            self.expect("row")?;
            true
        } else {
            has_level && self.expect_any(&["row", "statement"])? == "row"
        };
        let condition = self.after("when", |parser| parser.parenthesized(Self::expr))?;
        self.expect_any(&["execute function", "execute procedure"])?;
        let function = self.routine_name()?;
        let arguments = self.paren_list_or_empty(Self::option_text)?;
        Ok(CreateTrigger {
            name,
            or_replace,
            table,
            timing,
            events,
            columns,
            constraint,
            old_table,
            new_table,
            is_for_row,
            condition,
            function,
            arguments,
        })
    }

    /// `INSERT OR UPDATE OF a, b`: the events, sorted, and the columns of the UPDATE.
    fn trigger_events(&mut self) -> Result<(Vec<TriggerEvent>, Vec<Ident>)> {
        use TriggerEvent::*;
        let choices =
            [("insert", Insert), ("update", Update), ("delete", Delete), ("truncate", Truncate)];
        let mut events = Vec::new();
        let mut columns = Vec::new();
        while events.is_empty() || self.eat("or") {
            let event = self.one_of(&choices)?;
            if events.contains(&event) {
                bail!(SYNTAX_ERROR, "duplicate trigger events specified");
            }
            events.push(event);
            if event == Update {
                columns = self.list_after("of", Self::name)?;
            }
        }
        events.sort();
        Ok((events, columns))
    }

    /// What follows REFERENCING: the names of the old table and of the new one.
    fn transition_tables(&mut self) -> Result<[Option<Ident>; 2]> {
        let mut old = None;
        let mut new = None;
        while let Some(word) = self.eat_any(&["old", "new"]) {
            self.refuse("row", "ROW variable naming in the REFERENCING clause")?;
            self.expect("table")?;
            self.eat("as");
            let table = if word == "old" { &mut old } else { &mut new };
            if table.replace(self.name()?).is_some() || old == new {
                bail!(
                    INVALID_OBJECT_DEFINITION,
                    "OLD TABLE and NEW TABLE must differ, and each can be named once"
                );
            }
        }
        Ok([old, new])
    }

    /// What follows DO. The language may stand before the code or after it.
    pub(super) fn anonymous_block(&mut self) -> Result<Statement> {
        let mut language = self.after("language", Self::option_text)?;
        let source = self.string()?;
        if language.is_none() {
            language = self.after("language", Self::option_text)?;
        }
        Ok(Statement::Do { language: language.unwrap_or("plpgsql".to_owned()), source })
    }
}

//! The definitions of functions, procedures, aggregates and triggers.

use super::Parser;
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

impl Parser<'_> {
    /// A name that may be a word which only functions and types can have.
    pub(super) fn routine_name(&mut self) -> Result<QualifiedName> {
        let (offset, first) = (self.offset(), self.label()?);
        super::qualify(self.dotted(first)?, offset)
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
        let (mut mode, mut name, start) = (self.eat_one_of(&MODES), Ident::default(), self.at);
        let is_complete =
            |parser: &Self| matches!(parser.word(), "," | ")" | "default" | "=" | "order");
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
            parser.refuse("order by", "an ordered-set aggregate of a user").map(|()| parameters)
        })
    }

    pub(super) fn create_routine(&mut self, or_replace: bool) -> Result<CreateRoutine> {
        let (is_procedure, name) = (self.advance() == "procedure", self.routine_name()?);
        let (mut parameters, mut result, mut returns_set) =
            (self.routine_parameters()?, None, false);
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
            parameters.extend(self.tuple(column)?);
            returns_set = true;
        } else if !is_procedure && self.word_at(1) != "null" && self.eat("returns") {
            (returns_set, result) = (self.eat("setof"), Some(self.parameter_type()?));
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
            let (offset, option) = (self.offset(), self.routine_option()?);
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
        use RoutineOption as O;
        use Volatility::*;
        for (word, feature) in [
            ("window", "a window function of a user"),
            ("support", "a support function"),
            ("transform", "TRANSFORM"),
        ] {
            self.refuse(word, feature)?;
        }
        let number =
            |parser: &mut Self| parser.signed_number()?.parse().map_err(|_| parser.unexpected());
        self.eat("external");
        let start = self.at;
        Ok(
            if let Some(volatility) = self.eat_one_of(&[
                ("immutable", Immutable),
                ("stable", Stable),
                ("volatile", Volatile),
            ]) {
                O::Volatility(volatility)
            } else if let Some(is_strict) = self.eat_one_of(&[
                ("strict", true),
                ("returns null on null input", true),
                ("called on null input", false),
            ]) {
                O::Strict(is_strict)
            } else if let Some(is_definer) =
                self.eat_one_of(&[("security definer", true), ("security invoker", false)])
            {
                O::SecurityDefiner(is_definer)
            } else if let Some(is_leakproof) =
                self.eat_one_of(&[("leakproof", true), ("not leakproof", false)])
            {
                O::Leakproof(is_leakproof)
            } else if self.is("return") || self.eat_phrase("begin atomic") {
                let is_atomic = self.at > start;
                while is_atomic && !self.eat("end") || self.at == start {
                    if !self.eat(";") {
                        self.body_statement()?;
                    }
                }
                O::StandardBody(
                    self.text
                        [self.tokens[start].start as usize..self.tokens[self.at - 1].end as usize]
                        .to_owned(),
                )
            } else {
                match self.one_of(
                    &["language", "as", "parallel", "cost", "rows", "reset", "set"]
                        .map(|word| (word, word)),
                )? {
                    "language" => O::Language(self.option_text()?),
                    "as" => match &mut self.list(Self::string)?[..] {
                        [source] => O::Source(std::mem::take(source)),
                        _ => return Err(Error::unsupported("a function in an object file")),
                    },
                    "parallel" => O::Parallel(
                        self.one_of(&["safe", "restricted", "unsafe"].map(|word| (word, word)))?,
                    ),
                    "cost" => O::Cost(number(self)?),
                    "rows" => O::Rows(number(self)?),
                    "reset" => O::Setting(self.setting_or_all()?, SetValue::Default),
                    _ => {
                        self.setting_change().map(|(name, value)| O::Setting(Some(name), value))?
                    }
                }
            },
        )
    }

    pub(super) fn definition_items(&mut self) -> Result<Vec<DefinitionItem>> {
        self.tuple(|parser| {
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
        use TriggerEvent::*;
        use TriggerTiming::*;
        let is_constraint = self.eat("constraint");
        let name = self.expect("trigger").and_then(|()| self.name())?;
        let timing = self.one_of(
            &[("after", After), ("before", Before), ("instead of", InsteadOf)]
                [..if is_constraint { 1 } else { 3 }],
        )?;
        let (mut events, mut columns) = (Vec::new(), Vec::new());
        while events.is_empty() || self.eat("or") {
            let event = self.one_of(&[
                ("insert", Insert),
                ("update", Update),
                ("delete", Delete),
                ("truncate", Truncate),
            ])?;
            if events.contains(&event) {
                bail!(SYNTAX_ERROR, "duplicate trigger events specified");
            }
            events.push(event);
            columns.extend(if event == Update {
                self.list_after("of", Self::name)?
            } else {
                Vec::new()
            });
        }
        events.sort();
        let table = self.expect("on").and_then(|()| self.qualified_name())?;
        self.refuse("from", "FROM in a constraint trigger")?;
        let constraint = if is_constraint { Some(self.constraint_timing()?) } else { None };
        let mut tables = [None, None];
        if !is_constraint && self.eat("referencing") {
            while let Some(age) = self.eat_one_of(&[("old", 0), ("new", 1)]) {
                self.refuse("row", "ROW variable naming in the REFERENCING clause")?;
                self.expect("table")?;
                self.eat("as");
                if tables[age].replace(self.name()?).is_some() || tables[0] == tables[1] {
                    bail!(
                        INVALID_OBJECT_DEFINITION,
                        "OLD TABLE and NEW TABLE must differ, and each can be named once"
                    );
                }
            }
        }
        let has_level = self.eat_phrase("for each") || self.eat("for") || is_constraint;
        let is_for_row = has_level
            && self.one_of(
                &[("row", true), ("statement", false)][..if is_constraint { 1 } else { 2 }],
            )?;
        let condition = self.after("when", |parser| parser.parenthesized(Self::expr))?;
        self.one_of(&[("execute function", ()), ("execute procedure", ())])?;
        let function = self.routine_name()?;
        let arguments =
            if self.eat_phrase("( )") { Vec::new() } else { self.tuple(Self::option_text)? };
        let [old_table, new_table] = tables;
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

    pub(super) fn anonymous_block(&mut self) -> Result<Statement> {
        let language = self.after("language", Self::option_text)?;
        let source = self.string()?;
        let language = language
            .map_or_else(|| self.after("language", Self::option_text), |given| Ok(Some(given)))?;
        Ok(Statement::Do { language: language.unwrap_or("plpgsql".to_owned()), source })
    }
}

//! RAISE, ASSERT and GET DIAGNOSTICS.

use super::frame::Frame;
use crate::error::{Error, Result, Severity, SqlState, bail, error};
use crate::executor::{CallFrame, Context};
use crate::sql::ast::procedural::{Fragment, Raise, Target};
use crate::types::{Type, Value};

/// Where the call that is `depth` from the innermost stands.
pub(super) fn place(stack: &[CallFrame], depth: usize) -> String {
    let CallFrame { signature, line, step_name } = &stack[stack.len() - 1 - depth];
    format!("PL/pgSQL function {signature} line {line} at {step_name}")
}

impl Frame<'_> {
    fn text(&mut self, cx: &mut Context, fragment: &Fragment) -> Result<Option<String>> {
        let (value, ty) = self.evaluate(cx, fragment)?;
        value.non_null().map(|value| ty.to_text(value, cx)).transpose()
    }

    /// Returns the error that is being handled, which `statement` needs.
    fn handled(&self, statement: &str) -> Result<Error> {
        let missing = || {
            error!(
                STACKED_DIAGNOSTICS_ACCESSED_WITHOUT_ACTIVE_HANDLER,
                "{statement} cannot be used outside an exception handler"
            )
        };
        self.caught.clone().ok_or_else(missing)
    }

    /// Replaces each `%` by the next argument, and each `%%` by `%`.
    fn format_message(
        &mut self,
        cx: &mut Context,
        format: &str,
        arguments: &[Fragment],
    ) -> Result<String> {
        let mut message = String::new();
        let mut arguments = arguments.iter();
        for (index, part) in format.split("%%").enumerate() {
            if index > 0 {
                message.push('%');
            }
            for (index, plain) in part.split('%').enumerate() {
                if index > 0
                    && let Some(argument) = arguments.next()
                {
                    message.push_str(self.text(cx, argument)?.as_deref().unwrap_or("<NULL>"));
                }
                message.push_str(plain);
            }
        }
        Ok(message)
    }

    pub fn raise(
        &mut self,
        cx: &mut Context,
        Raise { severity, condition, format, arguments, options }: &Raise,
    ) -> Result<()> {
        if condition.is_none() && format.is_none() && options.is_empty() {
            return Err(self.handled("RAISE without parameters")?);
        }

        let mut report = Error::notice("").severity(*severity);
        let mut code = condition.as_ref().map(|(_, written)| written.clone());
        let mut message = match format {
            Some(format) => Some(self.format_message(cx, format, arguments)?),
            None => None,
        };
        for (name, value) in options {
            let text = self.text(cx, value)?.ok_or_else(|| {
                error!(NULL_VALUE_NOT_ALLOWED, "RAISE statement option cannot be null")
            })?;
            let slot = match *name {
                "errcode" => &mut code,
                "message" => &mut message,
                "detail" => &mut report.detail,
                "hint" => &mut report.hint,
                "column" => &mut report.column,
                "constraint" => &mut report.constraint,
                "datatype" => &mut report.data_type,
                "table" => &mut report.table,
                _ => &mut report.schema,
            };
            if slot.replace(text).is_some() {
                bail!(SYNTAX_ERROR, "RAISE option already specified: {}", name.to_uppercase());
            }
        }

        report.code = match (&code, severity) {
            (Some(code), _) => {
                SqlState::parse(code).or_else(|| SqlState::named(code)).ok_or_else(|| {
                    error!(UNDEFINED_OBJECT, "unrecognized exception condition \"{code}\"")
                })?
            }
            (None, Severity::Error) => SqlState::RAISE_EXCEPTION,
            (None, Severity::Warning) => SqlState::WARNING,
            (None, _) => SqlState::SUCCESSFUL_COMPLETION,
        };
        report.message = message.or(code).unwrap_or_else(|| report.code.as_str().to_owned());
        if *severity == Severity::Error {
            return Err(report);
        }
        cx.report(report.context(place(&cx.statement.call_stack, 0)));
        Ok(())
    }

    pub fn assert(
        &mut self,
        cx: &mut Context,
        condition: &Fragment,
        message: Option<&Fragment>,
    ) -> Result<()> {
        if cx.settings.find("plpgsql.check_asserts") == Some("off") || self.holds(cx, condition)? {
            return Ok(());
        }
        let message = message.map(|message| self.text(cx, message)).transpose()?.flatten();
        Err(Error::new(SqlState::ASSERT_FAILURE, message.unwrap_or("assertion failed".to_owned())))
    }

    pub fn diagnostics(
        &mut self,
        cx: &mut Context,
        is_stacked: bool,
        items: &[(Target, &'static str)],
    ) -> Result<()> {
        let error =
            if is_stacked { self.handled("GET STACKED DIAGNOSTICS")? } else { Error::notice("") };
        for (target, item) in items {
            let text = match *item {
                "row_count" => {
                    let count = Value::Int(self.row_count as i64);
                    self.assign_target(cx, target, (count, Type::INT8))?;
                    continue;
                }
                "pg_context" => {
                    let depths = 0..cx.statement.call_stack.len();
                    Some(
                        depths
                            .map(|depth| place(&cx.statement.call_stack, depth))
                            .collect::<Vec<_>>()
                            .join("\n"),
                    )
                }
                "returned_sqlstate" => Some(error.code.as_str().to_owned()),
                "message_text" => Some(error.message.clone()),
                "pg_exception_detail" => error.detail.clone(),
                "pg_exception_hint" => error.hint.clone(),
                "pg_exception_context" => error.context.clone(),
                "column_name" => error.column.clone(),
                "constraint_name" => error.constraint.clone(),
                "pg_datatype_name" => error.data_type.clone(),
                "table_name" => error.table.clone(),
                _ => error.schema.clone(),
            };
            self.assign_target(cx, target, (text.unwrap_or_default().into(), Type::TEXT))?;
        }
        Ok(())
    }
}

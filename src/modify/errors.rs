//! The parts that the errors of writes share.

use crate::catalog::Relation;
use crate::error::{Error, error};
use crate::executor::Context;
use crate::types::{Type, Value};

/// `(a, b)=(1, 2)`, as the details of errors show a key.
pub fn describe_key<'a>(
    cx: &Context,
    parts: impl Iterator<Item = (String, Type, &'a Value)>,
) -> String {
    let (names, values): (Vec<String>, Vec<String>) =
        parts.map(|(name, ty, value)| (name, value_text(cx, ty, value))).unzip();
    format!("({})=({})", names.join(", "), values.join(", "))
}

pub fn value_text(cx: &Context, ty: Type, value: &Value) -> String {
    value
        .non_null()
        .and_then(|value| ty.to_text(value, cx).ok())
        .unwrap_or_else(|| "null".to_owned())
}

/// Names the table in the error's fields. The detail shows rows, so it goes unless the user may
/// read them.
pub fn on_table(mut error: Error, cx: &Context, table: &Relation) -> Error {
    if !cx.may_see_rows(table) {
        error.detail = None;
    }
    error.table(cx.catalog.schema_name(table.schema), &table.name)
}

pub fn changed_by_trigger() -> Error {
    error!(
        TRIGGERED_DATA_CHANGE_VIOLATION,
        "tuple to be updated was already modified by an operation triggered by the current command"
    )
    .hint(
        "Consider using an AFTER trigger instead of a BEFORE trigger to propagate changes to \
         other rows.",
    )
}

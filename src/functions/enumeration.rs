//! The functions of enums. They go by their argument's type, so a null will do for it.

use super::{Call, Table};
use crate::error::{Result, bail};
use crate::types::{Array, Label, Value};

/// The value of the first or the last label, which an empty enum lacks.
fn end(label: Option<&Label>, call: &Call<'_>) -> Result<Value> {
    let Some(label) = label else {
        let name = call.type_of(0).name(call.host);
        bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "enum {name} contains no values")
    };
    Ok(label.rank.clone())
}

pub fn register(table: &mut Table) {
    table
        .stable("enum_first(anyenum) anyenum", |call, _| {
            end(call.host.labels(call.type_of(0)).first(), call)
        })
        .called_on_null();
    table
        .stable("enum_last(anyenum) anyenum", |call, _| {
            end(call.host.labels(call.type_of(0)).last(), call)
        })
        .called_on_null();
    for parameters in ["anyenum", "anyenum, anyenum"] {
        table.stable(format!("enum_range({parameters}) anyarray"), range).called_on_null();
    }
}

/// All values, or those between two bounds. A null bound is no bound.
fn range(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let is_within = |rank: &&Value| match args {
        // Null sorts last, so the upper bound needs no test for it.
        [lower, upper] => (lower.is_null() || lower <= *rank) && *rank <= upper,
        _ => true,
    };
    let ty = call.type_of(0);
    let ranks = call.host.labels(ty).iter().map(|label| &label.rank).filter(is_within);
    Ok(Array::list(ty, ranks.cloned().collect()).into())
}

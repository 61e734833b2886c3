//! The functions of enums.

use super::{Call, Table};
use crate::error::{Result, error};
use crate::types::{Array, Label, Value};

fn end(label: Option<&Label>, call: &Call<'_>) -> Result<Value> {
    let empty = || {
        error!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "enum {} contains no values",
            call.type_of(0).name(call.host)
        )
    };
    label.map(|label| label.rank.clone()).ok_or_else(empty)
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
        table
            .stable(format!("enum_range({parameters}) anyarray"), |call, args| {
                let is_within = |rank: &&Value| {
                    args.len() == 1 || (args[0].is_null() || args[0] <= **rank) && **rank <= args[1]
                };
                let ranks = call
                    .host
                    .labels(call.type_of(0))
                    .iter()
                    .map(|label| &label.rank)
                    .filter(is_within);
                Ok(Array::list(call.type_of(0), ranks.cloned().collect()).into())
            })
            .called_on_null();
    }
}

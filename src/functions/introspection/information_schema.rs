//! The helper functions in `information_schema`, which drivers call.

use std::sync::Arc;

use crate::error::Result;
use crate::functions::{Call, Rows, Table, rows};
use crate::types::nesting::check_fields;
use crate::types::{Field, Measures, Record, Type, Value};

pub fn register(table: &mut Table) {
    table.set("_pg_expandarray(anyarray) {x anyelement, n int4}", expand_array).immutable();

    type Pick = fn(Measures) -> Option<i32>;
    let picks: [(&str, Pick); 6] = [
        ("char_max_length", |measures| measures.length),
        ("char_octet_length", |measures| measures.octets),
        ("numeric_precision", |measures| measures.precision),
        ("numeric_precision_radix", |measures| measures.radix),
        ("numeric_scale", |measures| measures.scale),
        ("datetime_precision", |measures| measures.time_precision),
    ];
    for (name, pick) in picks {
        table.stable(format!("_pg_{name}(typid oid, typmod int4) int4"), move |call, args| {
            Ok(pick(Measures::of(Type::of(args[0].oid().0), args[1].int() as i32, call.host))
                .into())
        });
    }

    table.function("_pg_truetypid(record, record) oid", |args| {
        Ok(through_domain(args, "typbasetype", "atttypid"))
    });
    table.function("_pg_truetypmod(record, record) int4", |args| {
        Ok(through_domain(args, "typtypmod", "atttypmod"))
    });
}

/// Each item of an array with its number, counting from 1.
fn expand_array(call: &mut Call<'_>, args: &[Value]) -> Result<Rows> {
    let ty = call.type_of(0).element().unwrap_or(Type::TEXT);
    let fields: Arc<[Field]> = [Field::new("x", ty), Field::new("n", Type::INT4)].into();
    let mut records = Vec::new();
    for (item, number) in args[0].array().items.iter().zip(1..) {
        check_fields(std::slice::from_ref(item))?;
        let values = vec![item.clone(), Value::Int(number)];
        records.push(Value::from(Record { fields: fields.clone(), values }));
    }
    rows(records)
}

/// The arguments are a row of `pg_attribute` and one of `pg_type`. Gives a field of the type if
/// that is a domain, and otherwise one of the column.
fn through_domain(args: &[Value], of_domain: &str, of_column: &str) -> Value {
    let (column, ty) = (&args[0], &args[1]);
    let is_domain = field(ty, "typtype") == Some(&'d'.into());
    let value = if is_domain { field(ty, of_domain) } else { field(column, of_column) };
    value.filter(|value| matches!(value, Value::Int(_))).cloned().into()
}

fn field<'a>(row: &'a Value, name: &str) -> Option<&'a Value> {
    let Record { fields, values } = row.record();
    fields.iter().zip(values).find(|(field, _)| field.name == name).map(|(_, value)| value)
}

//! The six comparisons, for every type that has an order, and the functions of booleans and nulls.

use super::{Coercion, Table};
use crate::catalog::{Comparison, FunctionProperties};
use crate::types::text::of_type;
use crate::types::{Category, Type, Value, builtin_types};

/// Types whose values compare across the family.
const FAMILIES: [&[&str]; 3] =
    [&["int2", "int4", "int8"], &["float4", "float8"], &["text", "name"]];

pub fn register(table: &mut Table) {
    register_comparisons(table);
    register_boolean_casts(table);
    register_null_counts(table);
}

/// Whether the type borrows the operators of another, or gets its own elsewhere.
fn is_compared_elsewhere(name: &str) -> bool {
    name.starts_with("reg")
        || matches!(
            name,
            "varchar" | "cidr" | "citext" | "hstore" | "int2vector" | "pg_node_tree" | "refcursor"
        )
}

fn register_comparisons(table: &mut Table) {
    let concrete = builtin_types().iter().filter(|info| {
        info.is_ordered
            && !matches!(info.category, Category::Pseudo | Category::Unknown | Category::Range)
            && !is_compared_elsewhere(info.name)
    });
    let polymorphic = ["anyarray", "anyenum", "anyrange", "record"];
    for left in concrete.map(|info| info.name).chain(polymorphic) {
        let alone = [left];
        let family = FAMILIES.into_iter().find(|family| family.contains(&left)).unwrap_or(&alone);
        for right in family {
            for (name, comparison) in Comparison::ALL {
                table.comparison(format!("{name}({left}, {right}) bool"), comparison);
            }
        }
    }
    // The operators that ignore the collation, as all do here.
    for (name, comparison) in &Comparison::ALL[2..] {
        for ty in ["text", "bpchar"] {
            table.comparison(format!("~{name}~({ty}, {ty}) bool"), *comparison);
        }
    }

    table.declare("= <>", FunctionProperties::ENCODING_PROOF);
}

fn register_boolean_casts(table: &mut Table) {
    table.cast(Type::BOOL, Type::INT4, Coercion::Explicit, |value| {
        Ok(i64::from(value.bool()).into())
    });
    table.cast(Type::INT4, Type::BOOL, Coercion::Explicit, |value| Ok((value.int() != 0).into()));
    for ty in [Type::TEXT, Type::VARCHAR, Type::BPCHAR] {
        table.cast(Type::BOOL, ty, Coercion::Assignment, move |value| {
            Ok(of_type(if value.bool() { "true" } else { "false" }, ty))
        });
    }
}

fn register_null_counts(table: &mut Table) {
    table
        .function("num_nulls(variadic any) int4", |args| {
            Ok(args.iter().filter(|arg| arg.is_null()).count().into())
        })
        .called_on_null();
    table
        .function("num_nonnulls(variadic any) int4", |args| {
            Ok(args.iter().filter_map(Value::non_null).count().into())
        })
        .called_on_null();
}

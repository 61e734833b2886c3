//! What a type and its modifier say about length and precision, in the terms of the SQL standard.

use super::{Env, Type};

/// The columns of `information_schema` that describe a type. `None` is one that does not apply.
#[derive(Default)]
pub struct Measures {
    /// In characters or bits.
    pub length: Option<i32>,
    /// The most bytes that a string can take.
    pub octets: Option<i32>,
    /// In digits of the base `radix`.
    pub precision: Option<i32>,
    pub radix: Option<i32>,
    pub scale: Option<i32>,
    pub time_precision: Option<i32>,
    pub interval_fields: Option<String>,
}

impl Measures {
    pub fn of(ty: Type, typmod: i32, env: &dyn Env) -> Self {
        let given = (typmod >= 0).then_some(typmod);
        // The typmods of strings and of `numeric` are offset by four.
        let sized = given.map(|typmod| typmod - 4);
        let none = Self::default();
        let binary =
            |bits, scale| Self { precision: Some(bits), radix: Some(2), scale, ..Self::default() };
        match ty {
            Type::BPCHAR | Type::VARCHAR | Type::TEXT => Self {
                length: sized,
                octets: Some(sized.map_or(1 << 30, |length| length.saturating_mul(4))),
                ..none
            },
            Type::BIT | Type::VARBIT => Self { length: given, ..none },
            Type::INT2 | Type::INT4 | Type::INT8 => {
                binary(8 * i32::from(ty.info().length), Some(0))
            }
            Type::FLOAT4 => binary(24, None),
            Type::FLOAT8 => binary(53, None),
            Type::NUMERIC => Self {
                precision: sized.map(|both| both >> 16),
                radix: Some(10),
                scale: sized.map(|both| both & 0xFFFF),
                ..none
            },
            Type::DATE => Self { time_precision: Some(0), ..none },
            Type::TIME | Type::TIMETZ | Type::TIMESTAMP | Type::TIMESTAMPTZ => {
                Self { time_precision: Some(given.unwrap_or(6)), ..none }
            }
            Type::INTERVAL => Self {
                time_precision: Some(given.map_or(6, |both| (both & 0xFFFF).min(6))),
                interval_fields: ty
                    .name_with(typmod, env)
                    .split_once(' ')
                    .map(|(_, fields)| fields.to_uppercase()),
                ..none
            },
            _ => none,
        }
    }
}

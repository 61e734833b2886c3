//! The window functions, which the executor computes, and the tests behind `RANGE ... PRECEDING`.

use super::date_arithmetic::{plus, zone_for};
use super::{Call, Table};
use crate::error::{Result, bail};
use crate::types::datetime::{DAY, Zone, ZonedTime};
use crate::types::{Numeric, Type, Value};

/// Tells the executor which window function to compute.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WindowFunction {
    RowNumber,
    Rank,
    DenseRank,
    PercentRank,
    CumulativeDistribution,
    Tile,
    Lag,
    Lead,
    FirstValue,
    LastValue,
    NthValue,
}

pub fn register(table: &mut Table) {
    use WindowFunction::*;
    let functions = [
        ("row_number() int8", RowNumber),
        ("rank() int8", Rank),
        ("dense_rank() int8", DenseRank),
        ("percent_rank() float8", PercentRank),
        ("cume_dist() float8", CumulativeDistribution),
        ("ntile(int4) int4", Tile),
        ("lag(anyelement, int4 = 1) anyelement", Lag),
        ("lag(anycompatible, int4, anycompatible) anycompatible", Lag),
        ("lead(anyelement, int4 = 1) anyelement", Lead),
        ("lead(anycompatible, int4, anycompatible) anycompatible", Lead),
        ("first_value(anyelement) anyelement", FirstValue),
        ("last_value(anyelement) anyelement", LastValue),
        ("nth_value(anyelement, int4) anyelement", NthValue),
    ];
    for (signature, function) in functions {
        table.window(signature, function);
    }

    // The type of the ordering key, and that of a distance between two keys.
    let integers = ["int2", "int4", "int8"].map(|key| (key, "int8"));
    let times = ["date", "time", "timetz", "timestamp", "timestamptz", "interval"]
        .map(|key| (key, "interval"));
    let numbers = [("float4", "float8"), ("float8", "float8"), ("numeric", "numeric")];
    for (key, distance) in integers.into_iter().chain(times).chain(numbers) {
        table.stable(format!("in_range({key}, {key}, {distance}, bool, bool) bool"), in_range);
    }
}

/// Whether `value <= base ± distance`, or `>=`. The last two arguments choose the minus and the
/// `<=`.
fn in_range(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let [value, base, distance, subtracts, is_less] = args else {
        unreachable!("the signature has five parameters")
    };
    let sign = if subtracts.bool() { -1 } else { 1 };
    let is_valid = match distance {
        Value::Int(distance) => *distance >= 0,
        Value::Float(distance) => *distance >= 0.0,
        Value::Numeric(distance) => !distance.is_nan() && distance.sign() >= 0,
        _ => distance.interval().span() >= 0,
    };
    if !is_valid {
        bail!(
            INVALID_PRECEDING_OR_FOLLOWING_SIZE,
            "invalid preceding or following size in window function"
        );
    }
    // Infinite dates saturate to infinite timestamps.
    let midnight = |date: &Value| date.int().saturating_mul(DAY);
    let order = match (base, distance) {
        (Value::Int(base), Value::Int(distance)) => {
            i128::from(value.int()).cmp(&(i128::from(*base) + i128::from(sign * distance)))
        }
        // An infinite distance back from an infinite base covers every number.
        (Value::Float(base), _) => match base + sign as f64 * distance.float() {
            limit if limit.is_nan() && !base.is_nan() && !value.float().is_nan() => {
                return Ok(true.into());
            }
            limit => value.cmp(&Value::Float(if limit.is_nan() { *base } else { limit })),
        },
        (Value::Numeric(base), _) => match base.plus(&distance.numeric().times(&sign.into())?)? {
            Numeric::NaN if !base.is_nan() && !value.numeric().is_nan() => return Ok(true.into()),
            limit => value.numeric().cmp(if limit.is_nan() { base } else { &limit }),
        },
        (Value::Interval(base), _) => {
            value.cmp(&base.plus_multiple(distance.interval(), sign)?.into())
        }
        // A `timetz` is held as bytes.
        (Value::Bytes(_), _) => {
            let ZonedTime { time, offset } = base.into();
            let time = time + sign * distance.interval().micros.clamp(0, 3 * DAY);
            value.cmp(&ZonedTime { time, offset }.into())
        }
        _ => match call.type_of(0) {
            Type::TIME => {
                value.int().cmp(&(base.int() + sign * distance.interval().micros.clamp(0, 2 * DAY)))
            }
            Type::DATE => {
                midnight(value).cmp(&plus(midnight(base), distance.interval(), sign, &Zone::UTC)?)
            }
            _ => value.int().cmp(&plus(base.int(), distance.interval(), sign, &zone_for(call, 0))?),
        },
    };
    Ok(if is_less.bool() { order.is_le() } else { order.is_ge() }.into())
}

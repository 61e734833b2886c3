//! Casts between the date and time types, and their operators.
//!
//! A date counts days from 2000-01-01, and a timestamp microseconds. A `timestamptz` counts them in
//! UTC, and gets its calendar from the session's zone. A `timestamp` is treated as if its zone were
//! UTC, so one body serves both: see [`zone_for`].

use super::Coercion::{Assignment, Implicit};
use super::integer::series;
use super::{Call, Table};
use crate::catalog::FunctionProperties;
use crate::error::{Result, bail, error};
use crate::types::datetime::calendar::{Civil, days_in_month};
use crate::types::datetime::*;
use crate::types::numeric::division_by_zero;
use crate::types::{Type, Value};

pub fn register(table: &mut Table) {
    register_casts(table);
    register_dates(table);
    register_timestamps(table);
    register_times(table);
    register_intervals(table);
    register_clocks(table);
    register_overlaps(table);
}

fn register_clocks(table: &mut Table) {
    table.stable("now transaction_timestamp() timestamptz", |call, _| Ok(call.host.now().into()));
    table.stable("statement_timestamp() timestamptz", |call, _| {
        Ok(call.host.statement_start().into())
    });
    table
        .function("clock_timestamp() timestamptz", |_| Ok(clock().into()))
        .with(FunctionProperties::NO_SIDE_EFFECTS)
        .volatile();
}

fn register_overlaps(table: &mut Table) {
    for ty in ["timestamp", "timestamptz", "time", "timetz"] {
        table
            .function(format!("overlaps({ty}, {ty}, {ty}, {ty}) bool"), |args| {
                Ok(overlaps(args).into())
            })
            .called_on_null();
    }
    for ty in ["timestamp", "timestamptz", "time"] {
        let is_time = ty == "time";
        table
            .stable(format!("overlaps({ty}, interval, {ty}, interval) bool"), move |call, args| {
                let first_end = period_end(call, &args[..2], is_time)?;
                let second_end = period_end(call, &args[2..], is_time)?;
                Ok(overlaps(&[args[0].clone(), first_end, args[2].clone(), second_end]).into())
            })
            .called_on_null();
    }
}

/// The end of a period that is given as a start and a length. Null if either is.
fn period_end(call: &Call<'_>, period: &[Value], is_time: bool) -> Result<Value> {
    let &[Value::Int(start), Value::Interval(length)] = period else { return Ok(Value::Null) };
    if is_time {
        Ok(Value::Int(time_plus(start, length, 1)))
    } else {
        plus(start, length, 1, &zone_for(call, 0)).map(Value::Int)
    }
}

/// The zone in which an argument has its calendar: the session's for `timestamptz`, and otherwise
/// none.
pub fn zone_for(call: &Call<'_>, argument: usize) -> Zone {
    if call.type_of(argument) == Type::TIMESTAMPTZ {
        call.host.styles().zone.clone()
    } else {
        Zone::UTC
    }
}

/// What the zone's clocks show at an instant. The infinities stay as they are.
pub fn local(timestamp: i64, zone: &Zone) -> Result<i64> {
    if is_finite(timestamp) {
        checked_timestamp(zone.to_local(timestamp).into())
    } else {
        Ok(timestamp)
    }
}

/// The instant at which the zone's clocks show `local`. The infinities stay as they are.
pub fn universal(local: i64, zone: &Zone) -> Result<i64> {
    if is_finite(local) { checked_timestamp(zone.to_utc(local.into())) } else { Ok(local) }
}

/// The instant at which a date begins in a zone.
fn midnight(date: i64, zone: &Zone) -> Result<i64> {
    match date {
        DATE_INFINITY => Ok(i64::MAX),
        DATE_NEGATIVE_INFINITY => Ok(i64::MIN),
        _ => checked_timestamp(zone.to_utc(i128::from(date) * i128::from(DAY)))
            .map_err(|_| error!(DATETIME_FIELD_OVERFLOW, "date out of range for timestamp")),
    }
}

fn date_of(timestamp: i64, zone: &Zone) -> i64 {
    match timestamp {
        i64::MAX => DATE_INFINITY,
        i64::MIN => DATE_NEGATIVE_INFINITY,
        _ => zone.to_local(timestamp).div_euclid(DAY),
    }
}

/// `None` for an infinite timestamp.
fn time_of(timestamp: i64, zone: &Zone) -> Option<ZonedTime> {
    is_finite(timestamp).then(|| ZonedTime {
        time: zone.to_local(timestamp).rem_euclid(DAY),
        offset: zone.offset_at(timestamp),
    })
}

fn register_casts(table: &mut Table) {
    use Type as T;
    table.cast(T::DATE, T::TIMESTAMP, Implicit, |value| {
        midnight(value.int(), &Zone::UTC).map(Value::Int)
    });
    table.cast(T::TIMESTAMP, T::DATE, Assignment, |value| {
        Ok(date_of(value.int(), &Zone::UTC).into())
    });
    table.cast(T::TIMESTAMP, T::TIME, Assignment, |value| {
        Ok(time_of(value.int(), &Zone::UTC).map(|zoned| zoned.time).into())
    });
    table.cast(T::TIMETZ, T::TIME, Assignment, |value| Ok(ZonedTime::from(value).time.into()));
    table.cast(T::TIME, T::INTERVAL, Implicit, |value| {
        Interval::checked(0, 0, value.int()).map(Value::from)
    });
    table.cast(T::INTERVAL, T::TIME, Assignment, |value| {
        Ok(value.interval().micros.rem_euclid(DAY).into())
    });
    table.stable_cast(T::DATE, T::TIMESTAMPTZ, Implicit, |call, args| {
        midnight(args[0].int(), &call.host.styles().zone).map(Value::Int)
    });
    table.stable_cast(T::TIMESTAMP, T::TIMESTAMPTZ, Implicit, |call, args| {
        universal(args[0].int(), &call.host.styles().zone).map(Value::Int)
    });
    table.stable_cast(T::TIMESTAMPTZ, T::TIMESTAMP, Assignment, |call, args| {
        local(args[0].int(), &zone_for(call, 0)).map(Value::Int)
    });
    table.stable_cast(T::TIMESTAMPTZ, T::DATE, Assignment, |call, args| {
        Ok(date_of(args[0].int(), &zone_for(call, 0)).into())
    });
    table.stable_cast(T::TIMESTAMPTZ, T::TIME, Assignment, |call, args| {
        Ok(time_of(args[0].int(), &zone_for(call, 0)).map(|zoned| zoned.time).into())
    });
    table.stable_cast(T::TIMESTAMPTZ, T::TIMETZ, Assignment, |call, args| {
        Ok(time_of(args[0].int(), &zone_for(call, 0)).into())
    });
    table.stable_cast(T::TIME, T::TIMETZ, Implicit, |call, args| {
        let offset = call.host.styles().zone.offset_at(call.host.now());
        Ok(ZonedTime { time: args[0].int(), offset }.into())
    });
}

/// Registers `left + right`, and the same with the sides swapped.
fn commuting_sum(
    table: &mut Table,
    [left, right, result]: [&str; 3],
    add: fn(&Value, &Value) -> Result<Value>,
) {
    table.function(format!("+({left}, {right}) {result}"), move |args| add(&args[0], &args[1]));
    table.function(format!("+({right}, {left}) {result}"), move |args| add(&args[1], &args[0]));
}

fn register_dates(table: &mut Table) {
    fn moved(date: i64, days: i64) -> Result<Value> {
        if is_finite_date(date) {
            checked_date(date + days).map(Value::Int)
        } else {
            Ok(date.into())
        }
    }
    fn at_time(date: i64, micros: i64) -> Result<Value> {
        plus(midnight(date, &Zone::UTC)?, Interval::checked(0, 0, micros)?, 1, &Zone::UTC)
            .map(Value::Int)
    }
    commuting_sum(table, ["date", "int4", "date"], |date, days| moved(date.int(), days.int()));
    commuting_sum(table, ["date", "time", "timestamp"], |date, time| {
        at_time(date.int(), time.int())
    });
    commuting_sum(table, ["date", "timetz", "timestamptz"], |date, time| {
        let ZonedTime { time, offset } = time.into();
        at_time(date.int(), time - i64::from(offset) * SECOND)
    });
    commuting_sum(table, ["date", "interval", "timestamp"], |date, step| {
        plus(midnight(date.int(), &Zone::UTC)?, step.interval(), 1, &Zone::UTC).map(Value::Int)
    });
    table.function("-(date, interval) timestamp", |args| {
        plus(midnight(args[0].int(), &Zone::UTC)?, args[1].interval(), -1, &Zone::UTC)
            .map(Value::Int)
    });
    table.function("-(date, int4) date", |args| moved(args[0].int(), -args[1].int()));
    table.function("-(date, date) int4", |args| {
        if !args.iter().all(|date| is_finite_date(date.int())) {
            bail!(DATETIME_FIELD_OVERFLOW, "cannot subtract infinite dates");
        }
        Ok((args[0].int() - args[1].int()).into())
    });
    table.function("isfinite(date) bool", |args| Ok(is_finite_date(args[0].int()).into()));
}

/// Adds an interval to a timestamp, or with a `sign` of -1 subtracts it.
///
/// Months and days move the wall clock, and the time moves the instant.
pub fn plus(mut timestamp: i64, interval: Interval, sign: i64, zone: &Zone) -> Result<i64> {
    if !is_finite(timestamp) {
        return Ok(timestamp);
    }
    for (months, days) in [(interval.months, 0), (0, interval.days)] {
        if months == 0 && days == 0 {
            continue;
        }
        let wall = zone.to_local(timestamp);
        let date = Civil::of(wall.div_euclid(DAY)).plus_months(sign * i64::from(months)).date()
            + sign * i64::from(days);
        timestamp = checked_timestamp(
            zone.to_utc(i128::from(date) * i128::from(DAY) + i128::from(wall.rem_euclid(DAY))),
        )?;
    }
    checked_timestamp(i128::from(timestamp) + i128::from(sign) * i128::from(interval.micros))
}

/// The difference field by field, borrowing as a person would.
fn age(later: i64, earlier: i64, zone: &Zone) -> Result<Interval> {
    if !is_finite(later) || !is_finite(earlier) {
        return Err(out_of_range("timestamp"));
    }
    if later < earlier {
        return Interval::default().plus_multiple(age(earlier, later, zone)?, -1);
    }
    let (later, earlier) = (zone.to_local(later), zone.to_local(earlier));
    let (to, from) = (Civil::of(later.div_euclid(DAY)), Civil::of(earlier.div_euclid(DAY)));
    let micros = later.rem_euclid(DAY) - earlier.rem_euclid(DAY);
    let days = to.day - from.day + micros.div_euclid(DAY);
    let months = 12 * (to.year - from.year) + to.month - from.month - i64::from(days < 0);
    Interval::checked(
        months,
        if days < 0 { days + days_in_month(from.year, from.month) } else { days },
        micros.rem_euclid(DAY),
    )
}

/// The time between two timestamps, in days of 24 hours and a rest.
fn difference(later: i64, earlier: i64) -> Result<Interval> {
    if !is_finite(later) || !is_finite(earlier) {
        bail!(DATETIME_FIELD_OVERFLOW, "cannot subtract infinite timestamps");
    }
    justify_hours(Interval::checked(0, 0, i128::from(later) - i128::from(earlier))?)
}

fn register_timestamps(table: &mut Table) {
    for ty in ["timestamp", "timestamptz"] {
        type Body = fn(&mut Call<'_>, &[Value]) -> Result<Value>;
        let bodies: [(String, Body); 4] = [
            (format!("+({ty}, interval) {ty}"), |call, args| {
                plus(args[0].int(), args[1].interval(), 1, &zone_for(call, 0)).map(Value::Int)
            }),
            (format!("+(interval, {ty}) {ty}"), |call, args| {
                plus(args[1].int(), args[0].interval(), 1, &zone_for(call, 1)).map(Value::Int)
            }),
            (format!("-({ty}, interval) {ty}"), |call, args| {
                plus(args[0].int(), args[1].interval(), -1, &zone_for(call, 0)).map(Value::Int)
            }),
            (format!("age({ty}, {ty}) interval"), |call, args| {
                age(args[0].int(), args[1].int(), &zone_for(call, 0)).map(Value::from)
            }),
        ];
        for (signature, body) in bodies {
            table.stable(signature, body).immutable_if(ty == "timestamp");
        }
        table.stable(format!("age({ty}) interval"), |call, args| {
            let zone = zone_for(call, 0);
            let today = date_of(call.host.now(), &call.host.styles().zone);
            age(midnight(today, &zone)?, args[0].int(), &zone).map(Value::from)
        });
        table.function(format!("-({ty}, {ty}) interval"), |args| {
            difference(args[0].int(), args[1].int()).map(Value::from)
        });
        table.function(format!("isfinite({ty}) bool"), |args| Ok(is_finite(args[0].int()).into()));
        table.set(format!("generate_series({ty}, {ty}, interval) {ty}"), |call, args| {
            let (step, zone) = (args[2].interval(), zone_for(call, 0));
            series(args[0].clone(), args[1].clone(), step.span().signum() as i64, move |value| {
                Ok(Some(plus(value.int(), step, 1, &zone)?.into()))
            })
        });
    }
}

/// Wraps around at midnight.
fn time_plus(time: i64, interval: Interval, sign: i64) -> i64 {
    (time + sign * (interval.micros % DAY)).rem_euclid(DAY)
}

fn register_times(table: &mut Table) {
    fn zoned_plus(value: &Value, interval: &Value, sign: i64) -> Result<Value> {
        let ZonedTime { time, offset } = value.into();
        Ok(ZonedTime { time: time_plus(time, interval.interval(), sign), offset }.into())
    }
    commuting_sum(table, ["time", "interval", "time"], |time, step| {
        Ok(time_plus(time.int(), step.interval(), 1).into())
    });
    commuting_sum(table, ["timetz", "interval", "timetz"], |time, step| zoned_plus(time, step, 1));
    table.function("-(time, interval) time", |args| {
        Ok(time_plus(args[0].int(), args[1].interval(), -1).into())
    });
    table.function("-(timetz, interval) timetz", |args| zoned_plus(&args[0], &args[1], -1));
    table.function("-(time, time) interval", |args| {
        Interval::checked(0, 0, args[0].int() - args[1].int()).map(Value::from)
    });
}

/// Scales each field, and lets fractions of months and days spill downwards.
pub fn scaled(interval: Interval, scale: impl Fn(f64) -> f64) -> Result<Interval> {
    let to_micros = |value: f64| (value * 1e6).round_ties_even() / 1e6;
    let (months, days) = (scale(interval.months.into()), scale(interval.days.into()));
    let spilled_days = to_micros(months.fract() * 30.0);
    let seconds = to_micros((days.fract() + spilled_days.fract()) * 86_400.0);
    let micros = super::float::to_integer(scale(interval.micros as f64) + seconds % 86_400.0 * 1e6)
        .ok_or_else(|| out_of_range("interval"))?;
    Interval::checked(
        months as i64,
        (days.trunc() + spilled_days.trunc() + (seconds / 86_400.0).trunc()) as i64,
        micros,
    )
}

/// Carries whole days out of the time, and gives both the same sign.
fn justify_hours(interval: Interval) -> Result<Interval> {
    let total = Interval { months: 0, ..interval }.span();
    Interval::checked(interval.months, total / i128::from(DAY), total % i128::from(DAY))
}

fn register_intervals(table: &mut Table) {
    table.function("+(interval, interval) interval", |args| {
        args[0].interval().plus_multiple(args[1].interval(), 1).map(Value::from)
    });
    table.function("-(interval, interval) interval", |args| {
        args[0].interval().plus_multiple(args[1].interval(), -1).map(Value::from)
    });
    table.function("-(interval) interval", |args| {
        Interval::default().plus_multiple(args[0].interval(), -1).map(Value::from)
    });
    table.function("*(interval, float8) interval", |args| {
        scaled(args[0].interval(), |field| field * args[1].float()).map(Value::from)
    });
    table.function("*(float8, interval) interval", |args| {
        scaled(args[1].interval(), |field| field * args[0].float()).map(Value::from)
    });
    table.function("/(interval, float8) interval", |args| match args[1].float() {
        0.0 => Err(division_by_zero()),
        divisor => scaled(args[0].interval(), |field| field / divisor).map(Value::from),
    });
    table.function("justify_hours(interval) interval", |args| {
        justify_hours(args[0].interval()).map(Value::from)
    });
    table.function("justify_days(interval) interval", |args| {
        let Interval { months, days, micros } = args[0].interval();
        let total = i64::from(months) * 30 + i64::from(days);
        Interval::checked(total / 30, total % 30, micros).map(Value::from)
    });
    table.function("justify_interval(interval) interval", |args| {
        let (total, day) = (args[0].interval().span(), i128::from(DAY));
        Interval::checked(total / day / 30, total / day % 30, total % day).map(Value::from)
    });
}

/// Whether two periods overlap, or `None` if a null among their four ends leaves that open.
///
/// Null sorts last, so a period with one known end starts there.
fn overlaps(ends: &[Value]) -> Option<bool> {
    let [first, second] = [&ends[..2], &ends[2..]].map(|period| {
        (period[0].clone().min(period[1].clone()), period[0].clone().max(period[1].clone()))
    });
    let (earlier, later) = if first.0 <= second.0 { (first, second) } else { (second, first) };
    let is_inside = later.0.non_null()? < earlier.1.non_null()?;
    if is_inside && later.0 != earlier.0 {
        Some(true)
    } else {
        later.1.non_null().map(|_| later.0 == earlier.0)
    }
}

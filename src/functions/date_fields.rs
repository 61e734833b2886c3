//! Taking dates and times apart and putting them together: `extract`, `date_trunc`, `make_date`, AT
//! TIME ZONE.

use super::date_arithmetic::{local, universal, zone_for};
use super::float::to_integer;
use super::{Call, Table};
use crate::error::{Error, Result, bail, error};
use crate::types::datetime::calendar::{Civil, iso_week, monday_of, new_year, weekday};
use crate::types::datetime::*;
use crate::types::scalar::parse_float;
use crate::types::{Numeric, Type, Value};

/// The fields that are not also units of an interval.
const OTHER_FIELDS: [&str; 11] = [
    "epoch",
    "dow",
    "isodow",
    "doy",
    "isoyear",
    "julian",
    "j",
    "jd",
    "timezone",
    "timezone_hour",
    "timezone_minute",
];

pub fn register(table: &mut Table) {
    register_extraction(table);
    register_truncation(table);
    register_time_zones(table);
    register_constructors(table);
}

fn register_extraction(table: &mut Table) {
    for ty in ["date", "time", "timetz", "timestamp", "timestamptz", "interval"] {
        let is_immutable = ty != "timestamptz";
        table.stable(format!("date_part(text, {ty}) float8"), date_part).immutable_if(is_immutable);
        table
            .stable(format!("extract(text, {ty}) numeric"), |call, args| {
                extract(call, args, false).map(Value::from)
            })
            .immutable_if(is_immutable);
    }
}

fn register_truncation(table: &mut Table) {
    for ty in ["timestamp", "timestamptz"] {
        table
            .stable(format!("date_trunc(text, {ty}) {ty}"), |call, args| {
                truncate(args[0].text(), args[1].int(), call.type_of(1), &zone_for(call, 1))
            })
            .immutable_if(ty == "timestamp");
        table.function(format!("date_bin(interval, {ty}, {ty}) {ty}"), |args| {
            bin(args[0].interval(), args[1].int(), args[2].int())
        });
    }
    table.function("date_trunc(text, timestamptz, text) timestamptz", |args| {
        truncate(args[0].text(), args[1].int(), Type::TIMESTAMPTZ, &zone_of(&args[2])?)
    });
    table.function("date_trunc(text, interval) interval", |args| {
        truncate_interval(args[0].text(), args[1].interval()).map(Value::from)
    });
}

/// AT TIME ZONE.
fn register_time_zones(table: &mut Table) {
    for zone in ["text", "interval"] {
        table.function(format!("timezone({zone}, timestamptz) timestamp"), |args| {
            local(args[1].int(), &zone_of(&args[0])?).map(Value::Int)
        });
        table.function(format!("timezone({zone}, timestamp) timestamptz"), |args| {
            universal(args[1].int(), &zone_of(&args[0])?).map(Value::Int)
        });
        table.stable(format!("timezone({zone}, timetz) timetz"), |call, args| {
            let old = ZonedTime::from(&args[1]);
            let offset = zone_of(&args[0])?.offset_at(call.host.now());
            let time = (old.time + i64::from(offset - old.offset) * SECOND).rem_euclid(DAY);
            Ok(ZonedTime { time, offset }.into())
        });
    }
}

/// The zone that an offset, an abbreviation or a name stands for.
fn zone_of(value: &Value) -> Result<Zone> {
    match value {
        Value::Interval(Interval { months: 0, days: 0, micros })
            if micros.unsigned_abs() < 7 * DAY as u64 =>
        {
            Ok(Zone::fixed((micros / SECOND) as i32))
        }
        Value::Interval(_) => {
            bail!(INVALID_PARAMETER_VALUE, "interval time zone must not include months or days")
        }
        name => {
            Zone::abbreviated(name.text()).or_else(|| Some(Zone::named(name.text())?.0)).ok_or_else(
                || error!(INVALID_PARAMETER_VALUE, "time zone \"{}\" not recognized", name.text()),
            )
        }
    }
}

fn bad_unit(field: &str, ty: Type) -> Error {
    let name = ty.info().sql_name;
    if unit_named(field).is_some() || OTHER_FIELDS.contains(&field) {
        return error!(FEATURE_NOT_SUPPORTED, "unit \"{field}\" not supported for type {name}");
    }
    error!(INVALID_PARAMETER_VALUE, "unit \"{field}\" not recognized for type {name}")
}

fn seconds(micros: i128) -> Option<Numeric> {
    Numeric::new(micros.into(), 6).ok()
}

/// A field of a time of day. As in its siblings below, `None` says that there is no such field.
fn clock_field(field: &str, micros: i64) -> Option<Numeric> {
    match unit_named(field)? {
        Unit::Microsecond => Some((micros % MINUTE).into()),
        Unit::Millisecond => Some(Numeric::Small { digits: micros % MINUTE, scale: 3 }),
        Unit::Second => seconds((micros % MINUTE).into()),
        Unit::Minute => Some((micros / MINUTE % 60).into()),
        Unit::Hour => Some((micros / HOUR).into()),
        _ => None,
    }
}

fn zone_field(field: &str, offset: i32) -> Option<Numeric> {
    let number = match field {
        "timezone" => offset,
        "timezone_hour" => offset / 3600,
        "timezone_minute" => offset / 60 % 60,
        _ => return None,
    };
    Some(i64::from(number).into())
}

fn calendar_field(field: &str, date: i64) -> Option<Numeric> {
    let Civil { year, month, day } = Civil::of(date);
    // There is no year 0, nor a century or a millennium of that number.
    let counted = |year: i64, span: i64| {
        if year > 0 { (year + span - 1) / span } else { -(-year / span + 1) }
    };
    Some(Numeric::from(match (unit_named(field), field) {
        (Some(Unit::Day), _) => day,
        (Some(Unit::Week), _) => iso_week(date).1,
        (Some(Unit::Month), _) => month,
        (Some(Unit::Quarter), _) => (month + 2) / 3,
        (Some(Unit::Year), _) => counted(year, 1),
        (Some(Unit::Decade), _) => year.div_euclid(10),
        (Some(Unit::Century), _) => counted(year, 100),
        (Some(Unit::Millennium), _) => counted(year, 1000),
        (_, "dow") => weekday(date),
        (_, "isodow") => date - monday_of(date) + 1,
        (_, "doy") => date - new_year(year) + 1,
        (_, "isoyear") => counted(iso_week(date).0, 1),
        (_, "julian" | "j" | "jd") => date - FIRST_DATE,
        _ => return None,
    }))
}

fn timestamp_field(field: &str, timestamp: i64, zone: Option<&Zone>) -> Option<Numeric> {
    let wall = zone.map_or(timestamp, |zone| zone.to_local(timestamp));
    let (date, time) = (wall.div_euclid(DAY), wall.rem_euclid(DAY));
    match field {
        "epoch" => seconds(i128::from(timestamp) - i128::from(UNIX_ORIGIN)),
        "julian" | "j" | "jd" => calendar_field(field, date)?
            .plus(&Numeric::from(time).divided_by(&DAY.into()).ok()?)
            .ok(),
        _ => clock_field(field, time)
            .or_else(|| calendar_field(field, date))
            .or_else(|| zone_field(field, zone?.offset_at(timestamp))),
    }
}

fn interval_field(field: &str, interval: Interval) -> Option<Numeric> {
    let [years, months, days, ..] = interval.parts();
    Some(Numeric::from(match unit_named(field) {
        // A year has 365.25 days here, which is 5.25 more than its months have.
        None if field == "epoch" => {
            return seconds(interval.span() + i128::from(years) * i128::from(126 * HOUR));
        }
        Some(Unit::Day) => days,
        Some(Unit::Month) => months,
        Some(Unit::Quarter) => months / 3 + 1,
        Some(Unit::Year) => years,
        Some(Unit::Decade) => years / 10,
        Some(Unit::Century) => years / 100,
        Some(Unit::Millennium) => years / 1000,
        _ => return clock_field(field, interval.micros),
    }))
}

fn date_part(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    match extract(call, args, true)? {
        Some(number) => parse_float(&number.to_string(), Type::FLOAT8).map(Value::from),
        None => Ok(Value::Null),
    }
}

/// One field of a date, a time or an interval. An infinite value has only the fields that grow
/// without end, and `None` for those that go round.
///
/// `date_part` takes a date for its midnight, where `extract` refuses the fields of a clock.
fn extract(call: &Call<'_>, args: &[Value], has_midnight: bool) -> Result<Option<Numeric>> {
    let name = args[0].text().to_ascii_lowercase();
    let field = match name.as_str() {
        "timezone_h" => "timezone_hour",
        "timezone_m" => "timezone_minute",
        field => field,
    };
    let ty = call.type_of(1);

    let is_infinite = match ty {
        Type::DATE => !is_finite_date(args[1].int()),
        Type::TIMESTAMP | Type::TIMESTAMPTZ => !is_finite(args[1].int()),
        _ => false,
    };
    let count = || if is_infinite { 0 } else { args[1].int() };
    let number = match ty {
        Type::DATE if field == "epoch" => Some(((count() - UNIX_ORIGIN / DAY) * 86_400).into()),
        Type::DATE if has_midnight => {
            calendar_field(field, count()).or_else(|| clock_field(field, 0))
        }
        Type::DATE => calendar_field(field, count()),
        Type::TIME if field == "epoch" => seconds(count().into()),
        Type::TIME => clock_field(field, count()),
        Type::TIMETZ => match ZonedTime::from(&args[1]) {
            ZonedTime { time, offset } if field == "epoch" => {
                seconds((time - i64::from(offset) * SECOND).into())
            }
            ZonedTime { time, offset } => {
                clock_field(field, time).or_else(|| zone_field(field, offset))
            }
        },
        Type::INTERVAL => interval_field(field, args[1].interval()),
        Type::TIMESTAMPTZ => timestamp_field(field, count(), Some(&call.host.styles().zone)),
        _ => timestamp_field(field, count(), None),
    };
    let number = number.ok_or_else(|| bad_unit(field, ty))?;
    if !is_infinite {
        return Ok(Some(number));
    }
    let grows = match unit_named(field) {
        Some(unit) => unit >= Unit::Year,
        None => matches!(field, "epoch" | "isoyear" | "julian" | "j" | "jd"),
    };
    Ok(grows.then_some(Numeric::Infinity { is_negative: args[1].int() < 0 }))
}

/// The microseconds in a unit that is shorter than a day.
fn clock_step(unit: Unit) -> Option<i64> {
    match unit {
        Unit::Microsecond => Some(1),
        Unit::Millisecond => Some(1000),
        Unit::Second => Some(SECOND),
        Unit::Minute => Some(MINUTE),
        Unit::Hour => Some(HOUR),
        _ => None,
    }
}

fn truncation_unit(field: &str, ty: Type) -> Result<Unit> {
    let field = field.to_ascii_lowercase();
    unit_named(&field)
        .filter(|&unit| unit != Unit::Week || ty != Type::INTERVAL)
        .ok_or_else(|| bad_unit(&field, ty))
}

fn truncate(field: &str, timestamp: i64, ty: Type, zone: &Zone) -> Result<Value> {
    if !is_finite(timestamp) {
        return Ok(timestamp.into());
    }
    let (unit, wall) = (truncation_unit(field, ty)?, zone.to_local(timestamp));
    if let Some(step) = clock_step(unit) {
        return Ok((timestamp - wall.rem_euclid(step)).into());
    }
    let civil @ Civil { year, month, .. } = Civil::of(wall.div_euclid(DAY));
    let date = match unit {
        Unit::Week => monday_of(civil.date()),
        Unit::Month => Civil { day: 1, ..civil }.date(),
        Unit::Quarter => Civil { year, month: month - (month - 1) % 3, day: 1 }.date(),
        Unit::Year => new_year(year),
        Unit::Decade => new_year(year - year.rem_euclid(10)),
        Unit::Century => new_year(year - (year - 1).rem_euclid(100)),
        Unit::Millennium => new_year(year - (year - 1).rem_euclid(1000)),
        _ => civil.date(),
    };
    universal(date * DAY, zone).map(Value::Int)
}

fn truncate_interval(field: &str, interval: Interval) -> Result<Interval> {
    let unit = truncation_unit(field, Type::INTERVAL)?;
    if let Some(step) = clock_step(unit) {
        return Ok(Interval { micros: interval.micros / step * step, ..interval });
    }
    let months = match unit {
        Unit::Month => 1,
        Unit::Quarter => 3,
        Unit::Year => 12,
        Unit::Decade => 120,
        Unit::Century => 1200,
        Unit::Millennium => 12_000,
        // Only days are left, since weeks were refused.
        _ => return Ok(Interval { micros: 0, ..interval }),
    };
    Interval::checked(interval.months / months * months, 0, 0)
}

/// The start of the bin that holds the timestamp, where bins of one stride each begin at `origin`.
fn bin(stride: Interval, timestamp: i64, origin: i64) -> Result<Value> {
    if !is_finite(timestamp) {
        return Ok(timestamp.into());
    }
    if !is_finite(origin) {
        return Err(out_of_range("origin"));
    }
    if stride.months != 0 {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "timestamps cannot be binned into intervals containing months or years"
        );
    }
    let span = stride.span();
    if span > i64::MAX.into() || timestamp.checked_sub(origin).is_none() {
        return Err(out_of_range("interval"));
    }
    if span <= 0 {
        bail!(DATETIME_FIELD_OVERFLOW, "stride must be greater than zero");
    }
    let into_bin = i128::from(timestamp - origin).rem_euclid(span);
    checked_timestamp(i128::from(timestamp) - into_bin).map(Value::Int)
}

fn make_date(args: &[Value]) -> Result<i64> {
    let [year, month, day] = [0, 1, 2].map(|index| args[index].int());
    match (Civil { year: if year < 0 { year + 1 } else { year }, month, day }) {
        civil if year != 0 && civil.is_valid() => checked_date(civil.date()),
        _ => bail!(
            DATETIME_FIELD_OVERFLOW,
            "date field value out of range: {year}-{month:02}-{day:02}"
        ),
    }
}

fn make_time(args: &[Value]) -> Result<i64> {
    let (hour, minute, second) = (args[0].int(), args[1].int(), args[2].float());
    let is_valid =
        (0..=24).contains(&hour) && (0..60).contains(&minute) && (0.0..=60.0).contains(&second);
    let time = is_valid
        .then(|| hour * HOUR + minute * MINUTE + (second * 1e6).round_ties_even() as i64)
        .filter(|&time| time <= DAY);
    time.ok_or_else(|| {
        error!(
            DATETIME_FIELD_OVERFLOW,
            "time field value out of range: {hour}:{minute:02}:{second:02}"
        )
    })
}

fn make_timestamp(args: &[Value], zone: &Zone) -> Result<Value> {
    let midnight = i128::from(make_date(args)?) * i128::from(DAY);
    let local = midnight + i128::from(make_time(&args[3..])?);
    checked_timestamp(zone.to_utc(local)).map(Value::Int)
}

fn register_constructors(table: &mut Table) {
    const FIELDS: &str = "year int4, month int4, mday int4, hour int4, min int4, sec float8";
    table.function("make_date(year int4, month int4, day int4) date", |args| {
        make_date(args).map(Value::Int)
    });
    table.function("make_time(hour int4, min int4, sec float8) time", |args| {
        make_time(args).map(Value::Int)
    });
    table.function(format!("make_timestamp({FIELDS}) timestamp"), |args| {
        make_timestamp(args, &Zone::UTC)
    });
    table.stable(format!("make_timestamptz({FIELDS}) timestamptz"), |call, args| {
        make_timestamp(args, &call.host.styles().zone)
    });
    table.stable(format!("make_timestamptz({FIELDS}, timezone text) timestamptz"), |call, args| {
        make_timestamp(args, &zone_argument(call, &args[6])?)
    });
    let parts = "years int4 = 0, months int4 = 0, weeks int4 = 0, days int4 = 0, hours int4 = 0, \
                 mins int4 = 0, secs float8 = 0";
    table.function(format!("make_interval({parts}) interval"), make_interval);
    table.function("to_timestamp(float8) timestamptz", |args| from_unix_time(args[0].float()));
}

/// The zone of `make_timestamptz`, in which a bare offset counts eastwards, as in a literal.
fn zone_argument(call: &Call<'_>, zone: &Value) -> Result<Zone> {
    let name = zone.text();
    if name.starts_with(|c: char| c.is_ascii_digit()) {
        bail!(
            INVALID_PARAMETER_VALUE,
            "invalid input syntax for type numeric time zone: \"{name}\""
        );
    }
    if !name.starts_with(['+', '-']) {
        return zone_of(zone);
    }
    let Ok(literal) = Type::TIMETZ.parse(&format!("00:00{name}"), call.host) else {
        bail!(INVALID_PARAMETER_VALUE, "numeric time zone \"{name}\" out of range")
    };
    Ok(Zone::fixed(ZonedTime::from(&literal).offset))
}

fn make_interval(args: &[Value]) -> Result<Value> {
    let [years, months, weeks, days, hours, minutes] =
        [0, 1, 2, 3, 4, 5].map(|index| i128::from(args[index].int()));
    let micros = to_integer(args[6].float() * 1e6).ok_or_else(|| out_of_range("interval"))?;
    let time = hours * i128::from(HOUR) + minutes * i128::from(MINUTE) + i128::from(micros);
    Interval::checked(years * 12 + months, weeks * 7 + days, time).map(Value::from)
}

fn from_unix_time(seconds: f64) -> Result<Value> {
    if seconds.is_nan() {
        bail!(DATETIME_FIELD_OVERFLOW, "timestamp cannot be NaN");
    }
    if seconds.is_infinite() {
        return Ok(Value::Int(if seconds < 0.0 { i64::MIN } else { i64::MAX }));
    }
    let micros = (seconds + (UNIX_ORIGIN / SECOND) as f64) * 1e6;
    checked_timestamp(micros.round_ties_even() as i128).map(Value::Int)
}

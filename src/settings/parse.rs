//! Checks the text of a setting, and works out what it means.

use std::time::Duration;

use super::definitions::LEVEL_NAMES;
use super::{Definition, Kind, Values};
use crate::error::{Error, Result, bail, error};
use crate::sql::split_identifiers;
use crate::types::datetime::{Interval, IntervalStyle, SECOND, Zone, offset_text};
use crate::types::encoding::Encoding;
use crate::types::scalar::parse_bool;
use crate::types::{MAX_NAME_BYTES, NO_TYPMOD};

/// The units that a kind of amount takes, largest first, each with its size in the base unit.
fn units(kind: Kind) -> &'static [(&'static str, f64)] {
    match kind {
        Kind::Seconds => &[
            ("d", 86_400.0),
            ("h", 3600.0),
            ("min", 60.0),
            ("s", 1.0),
            ("ms", 0.001),
            ("us", 0.000_001),
        ],
        Kind::Milliseconds => &[
            ("d", 86_400_000.0),
            ("h", 3_600_000.0),
            ("min", 60_000.0),
            ("s", 1000.0),
            ("ms", 1.0),
            ("us", 0.001),
        ],
        Kind::Kilobytes => &[
            ("TB", 1_073_741_824.0),
            ("GB", 1_048_576.0),
            ("MB", 1024.0),
            ("kB", 1.0),
            ("B", 1.0 / 1024.0),
        ],
        _ => &[],
    }
}

/// Reads an amount such as `64MB`, rounded to the setting's base unit.
pub fn number(definition: &Definition, text: &str) -> Option<i64> {
    let digits = text.trim().trim_end_matches(char::is_alphabetic);
    let factor = match &text.trim()[digits.len()..] {
        "" => 1.0,
        unit => units(definition.kind).iter().find(|(name, _)| *name == unit)?.1,
    };
    Some((digits.trim().parse::<f64>().ok()? * factor).round_ties_even() as i64)
}

fn invalid(definition: &Definition, text: &str) -> Error {
    error!(
        INVALID_PARAMETER_VALUE,
        "invalid value for parameter \"{}\": \"{text}\"", definition.name
    )
}

fn switch(text: &str) -> Option<&'static str> {
    parse_bool(text).map(|is_on| if is_on { "on" } else { "off" })
}

/// Checks a value against the kind of its setting, and returns it as SHOW gives it.
fn normalize(definition: &Definition, text: &str) -> Result<String> {
    const MAX: i64 = i32::MAX as i64;
    let name = definition.name;
    let spells = |word: &str| word.eq_ignore_ascii_case(text) || switch(text) == Some(word);
    match definition.kind {
        Kind::Text => Ok(text.to_owned()),
        Kind::Bool => switch(text).map(str::to_owned).ok_or_else(|| {
            error!(INVALID_PARAMETER_VALUE, "parameter \"{name}\" requires a Boolean value")
        }),
        Kind::Real => match text.trim().parse::<f64>() {
            Ok(value) => Ok(value.to_string()),
            Err(_) => Err(invalid(definition, text)),
        },
        Kind::OnlyDefault if spells(definition.default) => Ok(definition.default.to_owned()),
        Kind::OnlyDefault => Err(Error::unsupported(format!("setting \"{name}\" to \"{text}\""))),
        Kind::Choice(choices) => match choices.iter().find(|choice| spells(choice)) {
            Some(&choice) => Ok(choice.to_owned()),
            None => {
                let hint = format!("Available values: {}.", choices.join(", "));
                Err(invalid(definition, text).hint(hint))
            }
        },
        Kind::Integer { least, most } => normalize_amount(definition, text, least, most),
        Kind::Milliseconds if definition.default == "-1" => {
            normalize_amount(definition, text, -1, MAX)
        }
        Kind::Seconds | Kind::Milliseconds | Kind::Kilobytes => {
            normalize_amount(definition, text, 0, MAX)
        }
    }
}

/// Writes an amount in the largest unit that divides it, so that `60000` becomes `1min`.
fn normalize_amount(definition: &Definition, text: &str, min: i64, max: i64) -> Result<String> {
    let name = definition.name;
    let value = number(definition, text).ok_or_else(|| invalid(definition, text))?;
    if !(min..=max).contains(&value) {
        bail!(
            INVALID_PARAMETER_VALUE,
            "{value} is outside the valid range for parameter \"{name}\" ({min} .. {max})"
        );
    }
    for (unit, factor) in units(definition.kind) {
        if value > 0 && value as f64 % factor == 0.0 {
            return Ok(format!("{}{unit}", value as f64 / factor));
        }
    }
    Ok(value.to_string())
}

/// Returns the value as SHOW gives it, and stores its meaning.
pub fn interpret(definition: &Definition, given: &str, values: &mut Values) -> Result<String> {
    let mut text = normalize(definition, given)?;
    let invalid = || invalid(definition, given);
    let amount = number(definition, &text).unwrap_or(0);
    let timeout = (amount > 0).then(|| Duration::from_millis(amount as u64));
    match definition.name {
        "TimeZone" => (values.styles.zone, text) = zone(&text).ok_or_else(invalid)?,
        "DateStyle" => {
            values.styles.date_style =
                values.styles.date_style.updated(&text).ok_or_else(invalid)?;
            text = values.styles.date_style.name();
        }
        "client_encoding" => {
            values.styles.encoding = Encoding::named(&text).ok_or_else(invalid)?;
            text = values.styles.encoding.name.to_owned();
        }
        "IntervalStyle" => {
            values.styles.interval_style = match text.as_str() {
                "postgres" => IntervalStyle::Postgres,
                "postgres_verbose" => IntervalStyle::PostgresVerbose,
                "sql_standard" => IntervalStyle::SqlStandard,
                _ => IntervalStyle::Iso8601,
            }
        }
        "application_name" => text = printable_name(&text),
        "search_path" => {
            values.search_path = split_identifiers(&text, ',').ok_or_else(invalid)?.into()
        }
        "extra_float_digits" => values.styles.extra_float_digits = amount as i32,
        "bytea_output" => values.styles.is_bytea_hex = text == "hex",
        "statement_timeout" => values.statement_timeout = timeout,
        "lock_timeout" => values.lock_timeout = timeout,
        "idle_in_transaction_session_timeout" => values.idle_in_transaction_timeout = timeout,
        "idle_session_timeout" => values.idle_session_timeout = timeout,
        "tcp_keepalives_idle" => values.keepalive.idle_seconds = amount as u32,
        "tcp_keepalives_interval" => values.keepalive.interval_seconds = amount as u32,
        "tcp_keepalives_count" => values.keepalive.count = amount as u32,
        "tcp_user_timeout" => values.keepalive.user_timeout_milliseconds = amount as u32,
        "work_mem" => values.work_memory_bytes = amount.clamp(64, 1 << 20) as usize * 1024,
        "synchronous_commit" => values.commits_synchronously = text != "off",
        "session_memory_limit" => values.memory_limit_bytes = amount as usize * 1024,
        "statement_time_limit" => values.time_limit = timeout,
        "log_min_duration_statement" => {
            values.logs_slower_than = u64::try_from(amount).ok().map(Duration::from_millis)
        }
        "log_audit" => values.logs_audit = text == "on",
        "row_security" => values.applies_policies = text == "on",
        "session_replication_role" => values.is_replication_role_replica = text == "replica",
        "ddl_transaction_mode" => values.defers_ddl = text == "deferred",
        "default_transaction_isolation" => {
            values.transaction_defaults.isolation =
                LEVEL_NAMES.iter().find(|level| **level == text).ok_or_else(invalid)?
        }
        "default_transaction_read_only" => values.transaction_defaults.is_read_only = text == "on",
        "default_transaction_deferrable" => {
            values.transaction_defaults.is_deferrable = text == "on"
        }
        _ => {}
    }
    Ok(text)
}

/// Keeps control characters out of logs and `pg_stat_activity`.
fn printable_name(text: &str) -> String {
    let printable = |byte: u8| if (b' '..=b'~').contains(&byte) { byte as char } else { '?' };
    text.bytes().take(MAX_NAME_BYTES).map(printable).collect()
}

/// Reads a time zone: a name, a number of hours east of Greenwich, or an interval. It comes with
/// the text that SHOW gives.
fn zone(text: &str) -> Option<(Zone, String)> {
    const WEEK_SECONDS: f64 = 168.0 * 3600.0;
    let interval = text.strip_prefix("INTERVAL '").and_then(|rest| rest.strip_suffix('\''));
    let seconds = if let Some(interval) = interval {
        let interval = Interval::parse(interval, NO_TYPMOD, IntervalStyle::Postgres).ok()?;
        (interval.span() / i128::from(SECOND)) as f64
    } else if let Ok(hours) = text.parse::<f64>() {
        hours * 3600.0
    } else {
        return Zone::named(text);
    };
    let offset = (seconds.abs() < WEEK_SECONDS).then_some(seconds as i32)?;
    // This is a POSIX rule, whose offset counts westwards.
    let rule = format!("<{}>{}", offset_text(offset, false), offset_text(-offset, false));
    Some((Zone::fixed(offset), rule))
}

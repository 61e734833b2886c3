//! Checks the text of a setting, and works out what it means.

use std::time::Duration;

use super::Values;
use super::definitions::{Definition, Kind, LEVEL_NAMES};
use crate::error::{Error, Result, error};
use crate::sql::split_identifiers;
use crate::types::datetime::{Interval, IntervalStyle, SECOND, Zone, offset_text};
use crate::types::encoding::Encoding;
use crate::types::scalar::parse_bool;

/// Largest first, in the base unit.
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

/// The value as SHOW gives it.
fn normalize(definition: &Definition, text: &str) -> Result<String> {
    let name = definition.name;
    let is = |word: &str| word.eq_ignore_ascii_case(text) || switch(text) == Some(word);
    let (least, most) = match definition.kind {
        Kind::Text => return Ok(text.to_owned()),
        Kind::Bool => {
            return switch(text).map(str::to_owned).ok_or_else(|| {
                error!(INVALID_PARAMETER_VALUE, "parameter \"{name}\" requires a Boolean value")
            });
        }
        Kind::Real => {
            return text
                .trim()
                .parse::<f64>()
                .map(|value| value.to_string())
                .map_err(|_| invalid(definition, text));
        }
        Kind::OnlyDefault if is(definition.default) => return Ok(definition.default.to_owned()),
        Kind::OnlyDefault => {
            return Err(Error::unsupported(format!("setting \"{name}\" to \"{text}\"")));
        }
        Kind::Choice(choices) => {
            let choice = choices.iter().find(|choice| is(choice)).map(|&choice| choice.to_owned());
            return choice.ok_or_else(|| {
                invalid(definition, text).hint(format!("Available values: {}.", choices.join(", ")))
            });
        }
        Kind::Integer { least, most } => (least, most),
        Kind::Milliseconds if definition.default == "-1" => (-1, i32::MAX.into()),
        Kind::Seconds | Kind::Milliseconds | Kind::Kilobytes => (0, i32::MAX.into()),
    };
    let value = number(definition, text).ok_or_else(|| invalid(definition, text))?;
    if !(least..=most).contains(&value) {
        return Err(error!(
            INVALID_PARAMETER_VALUE,
            "{value} is outside the valid range for parameter \"{name}\" ({least} .. {most})"
        ));
    }
    let unit =
        units(definition.kind).iter().find(|(_, factor)| value > 0 && value as f64 % factor == 0.0);
    Ok(unit.map_or_else(
        || value.to_string(),
        |(unit, factor)| format!("{}{unit}", value as f64 / factor),
    ))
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
        "application_name" => {
            text = text
                .bytes()
                .take(63)
                .map(|byte| if (32..127).contains(&byte) { byte as char } else { '?' })
                .collect()
        }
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
            values.transaction_defaults.0 =
                LEVEL_NAMES.iter().find(|level| **level == text).ok_or_else(invalid)?
        }
        "default_transaction_read_only" => values.transaction_defaults.1 = text == "on",
        "default_transaction_deferrable" => values.transaction_defaults.2 = text == "on",
        _ => {}
    }
    Ok(text)
}

/// A name, a number of hours east of Greenwich, or an interval.
fn zone(text: &str) -> Option<(Zone, String)> {
    let seconds = match text.strip_prefix("INTERVAL '").and_then(|rest| rest.strip_suffix('\'')) {
        Some(interval) => {
            (Interval::parse(interval, -1, IntervalStyle::Postgres).ok()?.span()
                / i128::from(SECOND)) as f64
        }
        None => match text.parse::<f64>() {
            Ok(hours) => hours * 3600.0,
            Err(_) => return Zone::named(text),
        },
    };
    let offset = Some(seconds).filter(|seconds| seconds.abs() < 168.0 * 3600.0)? as i32;
    Some((
        Zone::fixed(offset),
        format!("<{}>{}", offset_text(offset, false), offset_text(-offset, false)),
    ))
}

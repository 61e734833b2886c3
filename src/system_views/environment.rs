//! The session's settings, cursors and prepared statements, and the time zones.

use super::row_builder::{RowBuilder, array, more, row};
use super::{Lifetime, Source};
use crate::error::Result;
use crate::executor::Context;
use crate::functions::SessionHost;
use crate::settings::{DEFINITIONS, Definition, Kind, Scope, number};
use crate::types::Type;
use crate::types::datetime::{Interval, SECOND, Zone};

pub const SOURCES: &[Source] = &[
    Source::new(&["pg_settings"], Lifetime::Moment, pg_settings),
    Source::new(&["pg_cursors"], Lifetime::Moment, pg_cursors),
    Source::new(&["pg_prepared_statements"], Lifetime::Moment, pg_prepared_statements),
    Source::new(&["pg_timezone_names"], Lifetime::Moment, pg_timezone_names),
    Source::new(&["pg_timezone_abbrevs"], Lifetime::Moment, pg_timezone_abbrevs),
];

/// SHOW knows these, but PostgreSQL leaves them out of `pg_settings`.
const UNLISTED_SETTINGS: [&str; 3] = ["role", "session_authorization", "is_superuser"];

fn pg_settings(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let mut shown: Vec<&Definition> = DEFINITIONS
        .iter()
        .filter(|setting| !UNLISTED_SETTINGS.contains(&setting.name))
        .filter(|setting| cx.may_see_setting(setting.name))
        .collect();
    shown.sort_by_key(|setting| setting.name.to_ascii_lowercase());
    for setting in shown {
        add_setting(cx, builder, setting)?;
    }
    Ok(())
}

fn add_setting(cx: &Context, builder: &mut RowBuilder, setting: &Definition) -> Result<()> {
    let (kind, unit, range) = match setting.kind {
        Kind::Bool => ("bool", None, None),
        Kind::Integer { least, most } => ("integer", None, Some((least, most))),
        Kind::Seconds => ("integer", Some("s"), Some((0, i32::MAX.into()))),
        Kind::Milliseconds => ("integer", Some("ms"), Some((0, i32::MAX.into()))),
        Kind::Kilobytes => ("integer", Some("kB"), Some((0, i32::MAX.into()))),
        Kind::Real => ("real", None, None),
        Kind::Choice(_) => ("enum", None, None),
        Kind::OnlyDefault | Kind::Text => ("string", None, None),
    };
    let (context, category) = match setting.scope {
        Scope::Session => ("user", "Client Connection Defaults"),
        Scope::Server => ("postmaster", "Server"),
        Scope::Fixed => ("internal", "Preset Options"),
    };
    // SHOW gives `4MB` where this view gives `4096`, with the unit in a column of its own.
    let without_unit = |text: &str| match unit.and_then(|_| number(setting, text)) {
        Some(number) => number.to_string(),
        None => text.to_owned(),
    };
    let current = cx.show_setting(setting.name)?;
    let after_reset = cx.settings.defaults().get(setting.name)?;

    row!(
        builder,
        name = setting.name,
        setting = without_unit(&current),
        unit = unit,
        category = category,
        short_desc = setting.description,
        context = if setting.is_privileged { "superuser" } else { context },
        vartype = kind,
        source = setting_source(cx, setting.name, &current, after_reset),
        boot_val = without_unit(setting.default),
        reset_val = without_unit(after_reset),
        pending_restart = false
    );
    if let Some((min, max)) = range {
        more!(builder, min_val = min.to_string(), max_val = max.to_string());
    }
    if let Kind::Choice(choices) = setting.kind {
        more!(builder, enumvals = array(Type::TEXT, choices.iter().copied()));
    }
    Ok(())
}

/// Where a setting's current value comes from.
fn setting_source(cx: &Context, name: &str, current: &str, after_reset: &str) -> &'static str {
    let of_server = &cx.instance.settings;
    if !cx.settings.is_given(name) {
        "default"
    } else if current != after_reset || !cx.settings.defaults().is_given(name) {
        "session"
    } else if of_server.is_given(name) && of_server.find(name) == Some(after_reset) {
        "command line"
    } else {
        "client"
    }
}

fn pg_cursors(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (name, cursor) in cx.session.cursors.iter() {
        row!(
            builder,
            name = name,
            statement = &*cursor.text,
            is_holdable = cursor.is_held,
            is_binary = cursor.is_binary,
            is_scrollable = cursor.is_scrollable,
            creation_time = cursor.created_at
        );
    }
    Ok(())
}

fn pg_prepared_statements(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (name, prepared) in &cx.session.prepared_statements {
        row!(
            builder,
            name = name.as_str(),
            statement = &*prepared.text,
            prepare_time = prepared.prepared_at,
            parameter_types = array(Type::REGTYPE, prepared.parameters.iter().copied()),
            from_sql = prepared.is_from_sql
        );
    }
    Ok(())
}

fn pg_timezone_names(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let now = cx.transaction.started_at;
    for (name, zone) in Zone::all_named() {
        row!(
            builder,
            name = name,
            abbrev = zone.abbreviation_at(now),
            utc_offset = interval_of(zone.offset_at(now)),
            is_dst = zone.saves_daylight_at(now)
        );
    }
    Ok(())
}

fn pg_timezone_abbrevs(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let now = cx.transaction.started_at;
    for (name, zone, is_dst) in Zone::all_abbreviated() {
        row!(
            builder,
            abbrev = name.to_ascii_uppercase(),
            utc_offset = interval_of(zone.offset_at(now)),
            is_dst = is_dst
        );
    }
    Ok(())
}

fn interval_of(seconds: i32) -> Interval {
    Interval { micros: i64::from(seconds) * SECOND, ..Interval::default() }
}

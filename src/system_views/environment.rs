//! The session's settings, cursors and prepared statements, and the time zones.

use super::row_builder::{RowBuilder, array, more, row};
use super::{Lifetime, Source};
use crate::error::Result;
use crate::executor::Context;
use crate::functions::SessionHost;
use crate::settings::{DEFINITIONS, Definition, Kind, number};
use crate::types::Type;
use crate::types::datetime::{Interval, SECOND, Zone};

pub const SOURCES: &[Source] = &[
    ("pg_settings", Lifetime::Moment, |cx, builder| {
        let mut sorted: Vec<&Definition> = DEFINITIONS
            .iter()
            .filter(|own| {
                !matches!(own.name, "role" | "session_authorization" | "is_superuser")
                    && cx.may_see_setting(own.name)
            })
            .collect();
        sorted.sort_by_key(|own| own.name.to_ascii_lowercase());
        sorted.into_iter().try_for_each(|own| setting(cx, builder, own))
    }),
    ("pg_cursors", Lifetime::Moment, |cx, builder| {
        for (name, own) in cx.session.cursors.iter() {
            row!(builder, name: name, statement: &*own.text, is_holdable: own.is_held, is_binary: own.is_binary, is_scrollable: own.is_scrollable, creation_time: own.created_at);
        }
        Ok(())
    }),
    ("pg_prepared_statements", Lifetime::Moment, |cx, builder| {
        for (name, own) in &cx.session.prepared_statements {
            row!(builder, name: name.as_str(), statement: &*own.text, prepare_time: own.prepared_at, parameter_types: array(Type::REGTYPE, own.parameters.iter().copied()), from_sql: own.is_from_sql);
        }
        Ok(())
    }),
    ("pg_timezone_names", Lifetime::Moment, |cx, builder| {
        for (name, zone) in Zone::all_named() {
            let now = cx.transaction.started_at;
            row!(builder, name: name, abbrev: zone.abbreviation_at(now), utc_offset: offset(zone.offset_at(now)), is_dst: zone.saves_daylight_at(now));
        }
        Ok(())
    }),
    ("pg_timezone_abbrevs", Lifetime::Moment, |cx, builder| {
        for (name, zone, is_summer) in Zone::all_abbreviated() {
            row!(builder, abbrev: name.to_ascii_uppercase(), utc_offset: offset(zone.offset_at(cx.transaction.started_at)), is_dst: is_summer);
        }
        Ok(())
    }),
];

fn offset(seconds: i32) -> Interval {
    Interval { micros: i64::from(seconds) * SECOND, ..Interval::default() }
}

fn setting(cx: &Context, builder: &mut RowBuilder, own: &Definition) -> Result<()> {
    let (kind, unit, range) = match own.kind {
        Kind::Bool => ("bool", None, None),
        Kind::Integer { least, most } => ("integer", None, Some((least, most))),
        Kind::Seconds => ("integer", Some("s"), Some((0, i32::MAX.into()))),
        Kind::Milliseconds => ("integer", Some("ms"), Some((0, i32::MAX.into()))),
        Kind::Kilobytes => ("integer", Some("kB"), Some((0, i32::MAX.into()))),
        Kind::Real => ("real", None, None),
        Kind::Choice(_) => ("enum", None, None),
        Kind::OnlyDefault | Kind::Text => ("string", None, None),
    };
    let plain = |text: &str| {
        unit.and_then(|_| number(own, text))
            .map_or_else(|| text.to_owned(), |number| number.to_string())
    };
    let (current, first) = (cx.show_setting(own.name)?, cx.settings.defaults().get(own.name)?);
    let source = match () {
        _ if !cx.settings.is_given(own.name) => "default",
        _ if current != first || !cx.settings.defaults().is_given(own.name) => "session",
        _ if cx.instance.settings.find(own.name) == Some(first)
            && cx.instance.settings.is_given(own.name) =>
        {
            "command line"
        }
        _ => "client",
    };
    let context = if own.is_privileged {
        "superuser"
    } else {
        ["user", "postmaster", "internal"][own.scope as usize]
    };
    row!(builder, name: own.name, setting: plain(&current), unit: unit, category: ["Client Connection Defaults", "Server", "Preset Options"][own.scope as usize], short_desc: own.description);
    more!(builder, context: context, vartype: kind, source: source, boot_val: plain(own.default), reset_val: plain(first), pending_restart: false);
    more!(builder, min_val: range.map(|(least, _)| least.to_string()), max_val: range.map(|(_, most)| most.to_string()));
    if let Kind::Choice(choices) = own.kind {
        more!(builder, enumvals: array(Type::TEXT, choices.iter().copied()));
    }
    Ok(())
}

//! Time zones, from the database that `jiff` bundles.

use jiff::tz::{AmbiguousOffset, TimeZone};

use super::calendar::CYCLE_DAYS;
use super::{DAY, SECOND, UNIX_ORIGIN, offset_text};

/// A time zone. Its offsets are in seconds east of Greenwich.
#[derive(Debug, Clone)]
pub enum Zone {
    Fixed { offset: i32, abbreviation: smol_str::SmolStr },
    Rules(TimeZone),
}

/// Abbreviations, each with its offset in minutes.
#[rustfmt::skip]
const ABBREVIATIONS: &[(&str, i32)] = &[
    ("z", 0), ("zulu", 0), ("ut", 0), ("utc", 0), ("uct", 0), ("gmt", 0), ("wet", 0), ("bst", 60),
    ("cet", 60), ("met", 60), ("mez", 60), ("wat", 60), ("cest", 120), ("mest", 120),
    ("mesz", 120), ("metdst", 120), ("cetdst", 120), ("eet", 120), ("ist", 120), ("sast", 120),
    ("eest", 180), ("eetdst", 180), ("eat", 180), ("idt", 180), ("msd", 240), ("pkt", 300),
    ("npt", 345), ("mmt", 390), ("ict", 420), ("hkt", 480), ("awst", 480), ("pht", 480),
    ("myt", 480), ("cct", 480), ("jst", 540), ("kst", 540), ("acst", 570), ("aest", 600),
    ("acdt", 630), ("aedt", 660), ("nzst", 720), ("nzt", 720), ("nzdt", 780), ("brst", -120),
    ("ndt", -150), ("brt", -180), ("adt", -180), ("nst", -210), ("ast", -240), ("edt", -240),
    ("est", -300), ("cdt", -300), ("cot", -300), ("pet", -300), ("cst", -360), ("mdt", -360),
    ("mst", -420), ("pdt", -420), ("pst", -480), ("akdt", -480), ("akst", -540), ("hst", -600),
];

/// Abbreviations whose meaning has changed over the years, each with the zone that it follows.
#[rustfmt::skip]
const REGIONAL_ABBREVIATIONS: &[(&str, &str)] = &[
    ("msk", "Europe/Moscow"), ("sgt", "Asia/Singapore"), ("vet", "America/Caracas"),
    ("clt", "America/Santiago"), ("art", "America/Argentina/Buenos_Aires"),
];

impl Zone {
    pub const UTC: Self =
        Self::Fixed { offset: 0, abbreviation: smol_str::SmolStr::new_static("UTC") };

    pub fn fixed(offset: i32) -> Self {
        Self::Fixed { offset, abbreviation: offset_text(offset, false).into() }
    }

    /// Finds the zone of an abbreviation such as `CET`.
    pub fn abbreviated(name: &str) -> Option<Self> {
        if let Some((_, region)) =
            REGIONAL_ABBREVIATIONS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name))
        {
            return Self::named(region).map(|(zone, _)| zone);
        }
        ABBREVIATIONS
            .iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(name))
            .map(|(_, minutes)| Self::fixed(minutes * 60))
    }

    /// A zone of the database or a POSIX rule such as `UTC+3`, with its name as it should be
    /// written.
    pub fn named(name: &str) -> Option<(Self, String)> {
        if name.eq_ignore_ascii_case("utc") {
            return Some((Self::UTC, "UTC".to_owned()));
        }
        if let Some(zone) = TimeZone::get(name).ok().filter(|zone| !zone.is_unknown()) {
            let name = zone.iana_name().unwrap_or(name).to_owned();
            return Some((Self::Rules(zone), name));
        }
        let rule = name.to_ascii_uppercase();
        Some((Self::posix(&rule)?, rule))
    }

    /// Reads a POSIX rule, whose offset counts westwards. One that names a summer time and gives
    /// no dates for it gets those of the United States.
    fn posix(rule: &str) -> Option<Self> {
        let (abbreviation, west) = match rule.strip_prefix('<') {
            Some(quoted) => quoted.split_once('>')?,
            None => rule.split_at(rule.find(|c: char| !c.is_ascii_alphabetic())?),
        };
        if let Some(seconds) = posix_seconds(west.strip_prefix(['+', '-']).unwrap_or(west)) {
            let offset = if west.starts_with('-') { seconds } else { -seconds };
            return Some(Self::Fixed { offset, abbreviation: abbreviation.into() });
        }
        let rules =
            TimeZone::posix(rule).or_else(|_| TimeZone::posix(&format!("{rule},M3.2.0,M11.1.0")));
        rules.ok().map(Self::Rules)
    }

    pub fn all_named() -> impl Iterator<Item = (String, Self)> {
        jiff::tz::db()
            .available()
            .filter_map(|name| Self::named(name.as_str()))
            .map(|(zone, name)| (name, zone))
    }

    /// Every abbreviation, with its zone and whether it is a summer time.
    pub fn all_abbreviated() -> impl Iterator<Item = (&'static str, Self, bool)> {
        let names = ABBREVIATIONS
            .iter()
            .map(|(name, _)| *name)
            .chain(REGIONAL_ABBREVIATIONS.iter().map(|(name, _)| *name));
        let is_summer = |name: &str| {
            name.ends_with("dt")
                || name.ends_with("dst")
                || ["bst", "cest", "mest", "mesz", "eest", "msd", "brst"].contains(&name)
        };
        names.filter_map(move |name| Some((name, Self::abbreviated(name)?, is_summer(name))))
    }

    /// Whether its offset is zero at all times.
    pub fn is_always_utc(&self) -> bool {
        match self {
            Self::Fixed { offset, .. } => *offset == 0,
            Self::Rules(rules) => {
                self.offset_at(0) == 0 && rules.following(jiff::Timestamp::MIN).next().is_none()
            }
        }
    }

    pub fn saves_daylight_at(&self, timestamp: i64) -> bool {
        match self {
            Self::Fixed { .. } => false,
            Self::Rules(rules) => rules.to_offset_info(instant(timestamp)).dst().is_dst(),
        }
    }

    pub fn offset_at(&self, timestamp: i64) -> i32 {
        match self {
            Self::Fixed { offset, .. } => *offset,
            Self::Rules(zone) => zone.to_offset(instant(timestamp)).seconds(),
        }
    }

    pub fn abbreviation_at(&self, timestamp: i64) -> String {
        match self {
            Self::Fixed { abbreviation, .. } => abbreviation.to_string(),
            Self::Rules(zone) => zone.to_offset_info(instant(timestamp)).abbreviation().to_owned(),
        }
    }

    /// The offset for a wall-clock time. One that was skipped takes the offset before, and one that
    /// came twice the later.
    pub fn offset_for_local(&self, local: i64) -> i32 {
        let Self::Rules(zone) = self else { return self.offset_at(local) };
        match zone.to_ambiguous_timestamp(TimeZone::UTC.to_datetime(instant(local))).offset() {
            AmbiguousOffset::Unambiguous { offset }
            | AmbiguousOffset::Gap { before: offset, .. }
            | AmbiguousOffset::Fold { after: offset, .. } => offset.seconds(),
        }
    }

    /// Wall-clock time, which may lie just outside the range of timestamps.
    pub fn to_local(&self, timestamp: i64) -> i64 {
        timestamp + i64::from(self.offset_at(timestamp)) * SECOND
    }

    /// The inverse of [`Self::to_local`]. The caller checks the range.
    pub fn to_utc(&self, local: i128) -> i128 {
        let clamped = local.clamp(i64::MIN.into(), i64::MAX.into()) as i64;
        local - i128::from(self.offset_for_local(clamped)) * i128::from(SECOND)
    }
}

/// Reads `h`, `h:m` or `h:m:s`.
fn posix_seconds(text: &str) -> Option<i32> {
    let mut seconds = 0;
    for (part, (unit, max)) in text.split(':').zip([(3600, 167), (60, 59), (1, 60)]) {
        let count = part.parse::<u8>().ok().filter(|&count| count <= max)?;
        seconds += unit * i32::from(count);
    }
    Some(seconds)
}

/// `jiff` ends at the year 9999, so later times are moved back by whole calendar cycles.
fn instant(timestamp: i64) -> jiff::Timestamp {
    const CYCLE: i64 = CYCLE_DAYS * DAY;
    let within =
        if timestamp > 2 * CYCLE { timestamp % CYCLE + CYCLE } else { timestamp.max(-20 * CYCLE) };
    jiff::Timestamp::from_second((within - UNIX_ORIGIN).div_euclid(SECOND))
        .expect("within the range of jiff")
}

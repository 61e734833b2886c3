//! Dates and times as text, in each DateStyle.

use super::calendar::{Civil, MONTHS, WEEKDAYS, weekday, year_of_era};
use super::{DAY, HOUR, MINUTE, SECOND, Zone, is_finite, is_finite_date};

/// How the numbers of a date such as `01/02/03` are meant.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DateOrder {
    Mdy,
    Dmy,
    Ymd,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Format {
    Iso,
    Sql,
    Postgres,
    German,
}

/// The setting `DateStyle`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DateStyle {
    format: Format,
    pub order: DateOrder,
}

impl DateStyle {
    pub const ISO: Self = Self { format: Format::Iso, order: DateOrder::Mdy };

    /// This style with the parts that `words` names replaced. `None` for an unknown word or a
    /// contradiction.
    pub fn updated(self, words: &str) -> Option<Self> {
        fn choose<T: Copy + PartialEq>(slot: &mut Option<T>, value: T) -> Option<()> {
            (*slot.get_or_insert(value) == value).then_some(())
        }
        let mut format = None;
        let mut order = None;
        for word in words.split(',') {
            match word.trim().to_ascii_lowercase().as_str() {
                "iso" => choose(&mut format, Format::Iso),
                "sql" => choose(&mut format, Format::Sql),
                "postgres" => choose(&mut format, Format::Postgres),
                "german" => choose(&mut format, Format::German),
                "ymd" => choose(&mut order, DateOrder::Ymd),
                "dmy" | "euro" | "european" => choose(&mut order, DateOrder::Dmy),
                "mdy" | "us" | "noneuro" | "noneuropean" => choose(&mut order, DateOrder::Mdy),
                _ => None,
            }?;
        }
        let usual_order = if format == Some(Format::German) { DateOrder::Dmy } else { self.order };
        Some(Self { format: format.unwrap_or(self.format), order: order.unwrap_or(usual_order) })
    }

    /// The style as SHOW gives it.
    pub fn name(self) -> String {
        let format = match self.format {
            Format::Iso => "ISO",
            Format::Sql => "SQL",
            Format::Postgres => "Postgres",
            Format::German => "German",
        };
        let order = match self.order {
            DateOrder::Mdy => "MDY",
            DateOrder::Dmy => "DMY",
            DateOrder::Ymd => "YMD",
        };
        format!("{format}, {order}")
    }
}

fn infinity_text(value: i64) -> String {
    if value < 0 { "-infinity" } else { "infinity" }.to_owned()
}

fn era(civil: Civil) -> &'static str {
    if civil.year > 0 { "" } else { " BC" }
}

fn numeric_date(Civil { year, month, day }: Civil, style: DateStyle) -> String {
    let year = year_of_era(year);
    let (first, second) = if style.order == DateOrder::Dmy { (day, month) } else { (month, day) };
    match style.format {
        Format::Iso => format!("{year:04}-{month:02}-{day:02}"),
        Format::Sql => format!("{first:02}/{second:02}/{year:04}"),
        Format::Postgres => format!("{first:02}-{second:02}-{year:04}"),
        Format::German => format!("{day:02}.{month:02}.{year:04}"),
    }
}

pub fn date_text(date: i64, style: DateStyle) -> String {
    if is_finite_date(date) {
        numeric_date(Civil::of(date), style) + era(Civil::of(date))
    } else {
        infinity_text(date)
    }
}

/// The point and the places of a fraction of a second, or nothing if there is none.
pub fn fraction_text(micros: i64) -> String {
    if micros % SECOND == 0 {
        String::new()
    } else {
        format!(".{:06}", (micros % SECOND).abs()).trim_end_matches('0').to_owned()
    }
}

/// Writes microseconds as `hh:mm:ss`, with any fraction and without a sign.
pub fn time_text(time: i64) -> String {
    let [hours, minutes, seconds] =
        [time / HOUR, time / MINUTE % 60, time / SECOND % 60].map(i64::abs);
    format!("{hours:02}:{minutes:02}:{seconds:02}{}", fraction_text(time))
}

/// Writes an offset as `+05`, with minutes and seconds if it has them.
pub fn offset_text(offset: i32, always_minutes: bool) -> String {
    let sign = if offset < 0 { '-' } else { '+' };
    let size = offset.abs();
    match (size / 3600, size / 60 % 60, size % 60) {
        (hours, 0, 0) if !always_minutes => format!("{sign}{hours:02}"),
        (hours, minutes, 0) => format!("{sign}{hours:02}:{minutes:02}"),
        (hours, minutes, seconds) => format!("{sign}{hours:02}:{minutes:02}:{seconds:02}"),
    }
}

/// Writes a `timestamp`, or with a zone a `timestamptz`.
pub fn timestamp_text(timestamp: i64, zone: Option<&Zone>, style: DateStyle) -> String {
    if !is_finite(timestamp) {
        return infinity_text(timestamp);
    }
    let local = zone.map_or(timestamp, |zone| zone.to_local(timestamp));
    let civil = Civil::of(local.div_euclid(DAY));
    let time = time_text(local.rem_euclid(DAY));
    let zone = match zone {
        None => String::new(),
        Some(_) if style.format == Format::Iso => {
            offset_text(((local - timestamp) / SECOND) as i32, false)
        }
        Some(zone) => format!(" {}", zone.abbreviation_at(timestamp)),
    };
    if style.format != Format::Postgres {
        return format!("{} {time}{zone}{}", numeric_date(civil, style), era(civil));
    }
    let month = &MONTHS[civil.month as usize - 1][..3];
    let day = civil.day;
    let date = if style.order == DateOrder::Dmy {
        format!("{day:02} {month}")
    } else {
        format!("{month} {day:02}")
    };
    let weekday = &WEEKDAYS[weekday(civil.date()) as usize][..3];
    format!("{weekday} {date} {time} {:04}{zone}{}", year_of_era(civil.year), era(civil))
}

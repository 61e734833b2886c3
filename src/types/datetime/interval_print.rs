//! Intervals as text, in each IntervalStyle.

use super::print::{fraction_text, time_text};
use super::{HOUR, Interval, MINUTE, SECOND};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum IntervalStyle {
    Postgres,
    PostgresVerbose,
    SqlStandard,
    Iso8601,
}

fn seconds_text(micros: i64) -> String {
    let sign = if micros < 0 { "-" } else { "" };
    format!("{sign}{}{}", (micros / SECOND).abs(), fraction_text(micros))
}

fn counted(count: i64, unit: &str) -> String {
    format!("{count} {unit}{}", if count == 1 { "" } else { "s" })
}

impl Interval {
    pub fn to_text(self, style: IntervalStyle) -> String {
        match style {
            IntervalStyle::Postgres => self.postgres_text(),
            IntervalStyle::PostgresVerbose => self.verbose_text(),
            IntervalStyle::SqlStandard => self.standard_text(),
            IntervalStyle::Iso8601 => self.iso_text(),
        }
    }

    /// Years, months, days, hours, minutes and microseconds.
    pub fn parts(self) -> [i64; 6] {
        let months = i64::from(self.months);
        [
            months / 12,
            months % 12,
            self.days.into(),
            self.micros / HOUR,
            self.micros / MINUTE % 60,
            self.micros % MINUTE,
        ]
    }

    /// `1 year 2 mons 3 days 04:05:06`.
    fn postgres_text(self) -> String {
        let mut words = Vec::new();
        let mut follows_negative = false;
        for (count, unit) in self.parts().into_iter().zip(["year", "mon", "day"]) {
            if count == 0 {
                continue;
            }
            let plus = if follows_negative && count > 0 { "+" } else { "" };
            words.push(format!("{plus}{}", counted(count, unit)));
            follows_negative = count < 0;
        }
        if words.is_empty() || self.micros != 0 {
            let sign = if self.micros < 0 {
                "-"
            } else if follows_negative {
                "+"
            } else {
                ""
            };
            words.push(format!("{sign}{}", time_text(self.micros)));
        }
        words.join(" ")
    }

    /// `@ 1 year 2 mons 3 days 4 hours 5 mins 6 secs`, with `ago` if the first part is negative.
    fn verbose_text(self) -> String {
        let Some(sign) = self.parts().into_iter().find(|&part| part != 0).map(i64::signum) else {
            return "@ 0".to_owned();
        };
        let parts = self.parts().map(|part| part * sign);
        let present = parts
            .into_iter()
            .zip(["year", "mon", "day", "hour", "min"])
            .filter(|(count, _)| *count != 0);
        let mut words: Vec<String> = present.map(|(count, unit)| counted(count, unit)).collect();
        let [.., micros] = parts;
        if micros != 0 {
            let plural = if micros.abs() == SECOND { "" } else { "s" };
            words.push(format!("{} sec{plural}", seconds_text(micros)));
        }
        format!("@ {}{}", words.join(" "), if sign < 0 { " ago" } else { "" })
    }

    /// `1-2`, or `3 4:05:06`.
    fn standard_text(self) -> String {
        let [years, months, days, hours, ..] = self.parts().map(i64::abs);
        let padded = time_text(self.micros);
        let time = if hours < 10 { &padded[1..] } else { &padded };
        let has_negative = self.parts().iter().any(|&part| part < 0);
        let has_positive = self.parts().iter().any(|&part| part > 0);
        let sign = if has_negative { "-" } else { "" };
        let has_both_classes = self.months != 0 && (self.days != 0 || self.micros != 0);
        // The standard can write neither of these, so each part gets a sign of its own.
        if has_negative && has_positive || has_both_classes {
            let [month_sign, day_sign, time_sign] =
                [self.months.into(), self.days.into(), self.micros]
                    .map(|part: i64| if part < 0 { '-' } else { '+' });
            return format!("{month_sign}{years}-{months} {day_sign}{days} {time_sign}{time}");
        }
        match (self.months, self.days, self.micros) {
            (0, 0, 0) => "0".to_owned(),
            (0, 0, _) => format!("{sign}{time}"),
            (0, _, _) => format!("{sign}{days} {time}"),
            _ => format!("{sign}{years}-{months}"),
        }
    }

    /// `P1Y2M3DT4H5M6S`.
    fn iso_text(self) -> String {
        let parts = self.parts();
        let join = |parts: &[i64], units: &str| -> String {
            parts
                .iter()
                .zip(units.chars())
                .filter(|(count, _)| **count != 0)
                .map(|(count, unit)| format!("{count}{unit}"))
                .collect()
        };
        let seconds = if parts[5] != 0 || self == Self::default() {
            seconds_text(parts[5]) + "S"
        } else {
            String::new()
        };
        let time = join(&parts[3..], "HM") + &seconds;
        format!("P{}{}{time}", join(&parts, "YMD"), if time.is_empty() { "" } else { "T" })
    }
}

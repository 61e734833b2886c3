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
    format!(
        "{}{}{}",
        if micros < 0 { "-" } else { "" },
        (micros / SECOND).abs(),
        fraction_text(micros)
    )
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

    fn postgres_text(self) -> String {
        let (mut words, mut follows_negative) = (Vec::new(), false);
        for (count, unit) in
            self.parts().into_iter().zip(["year", "mon", "day"]).filter(|(count, _)| *count != 0)
        {
            words.push(format!(
                "{}{}",
                if follows_negative && count > 0 { "+" } else { "" },
                counted(count, unit)
            ));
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
        if parts[5] != 0 {
            words.push(format!(
                "{} sec{}",
                seconds_text(parts[5]),
                if parts[5].abs() == SECOND { "" } else { "s" }
            ));
        }
        format!("@ {}{}", words.join(" "), if sign < 0 { " ago" } else { "" })
    }

    fn standard_text(self) -> String {
        let [years, months, days, hours, ..] = self.parts().map(i64::abs);
        let padded = time_text(self.micros);
        let time = if hours < 10 { &padded[1..] } else { &padded };
        let (has_negative, has_positive) =
            (self.parts().iter().any(|&part| part < 0), self.parts().iter().any(|&part| part > 0));
        let sign = if has_negative { "-" } else { "" };
        if has_negative && has_positive || self.months != 0 && (self.days != 0 || self.micros != 0)
        {
            let [a, b, c] = [self.months.into(), self.days.into(), self.micros]
                .map(|part: i64| if part < 0 { '-' } else { '+' });
            return format!("{a}{years}-{months} {b}{days} {c}{time}");
        }
        match (self.months, self.days, self.micros) {
            (0, 0, 0) => "0".to_owned(),
            (0, 0, _) => format!("{sign}{time}"),
            (0, _, _) => format!("{sign}{days} {time}"),
            _ => format!("{sign}{years}-{months}"),
        }
    }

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

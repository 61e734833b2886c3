//! The dates and times that a path's `datetime()` makes.

use std::cmp::Ordering;

use crate::error::{Result, bail, error};
use crate::functions::Host;
use crate::functions::formatting::read_exactly;
use crate::types::Type;
use crate::types::datetime::{
    DAY, DateStyle, SECOND, checked_date, checked_timestamp, date_text, offset_text, time_text,
    timestamp_text,
};

/// A value of one of the five types of dates and times.
#[derive(Clone, Copy)]
pub struct Moment {
    pub ty: Type,
    /// Microseconds by the local clock, from 2000-01-01 or for a time from midnight.
    local: i128,
    /// Seconds east of Greenwich.
    offset: Option<i64>,
}

impl Moment {
    /// With no template, the forms of ISO 8601 are tried.
    pub fn parse(text: &str, template: Option<&str>) -> Result<Self> {
        let Some(template) = template else { return Self::parse_iso(text) };
        let (date, time, offset) = read_exactly(text, template)?;
        let ty = match (date, time, offset) {
            (Some(_), None, None) => Type::DATE,
            (Some(_), Some(_), None) => Type::TIMESTAMP,
            (Some(_), Some(_), Some(_)) => Type::TIMESTAMPTZ,
            (None, Some(_), None) => Type::TIME,
            (None, Some(_), Some(_)) => Type::TIMETZ,
            _ => bail!(INVALID_DATETIME_FORMAT, "datetime format is neither dated nor timed"),
        };
        let local = i128::from(checked_date(date.unwrap_or(0))?) * i128::from(DAY)
            + i128::from(time.unwrap_or(0));
        if time.is_some() {
            checked_timestamp(local)?;
        }
        Ok(Self { ty, local, offset })
    }

    fn parse_iso(text: &str) -> Result<Self> {
        let clocks = ["", "YYYY-MM-DD ", "YYYY-MM-DD\"T\""]
            .into_iter()
            .flat_map(|date| ["", ".US"].map(|fraction| format!("{date}HH24:MI:SS{fraction}")));
        let mut forms = clocks
            .flat_map(|clock| ["", "TZH", "TZH:TZM"].map(|zone| format!("{clock}{zone}")))
            .chain(["YYYY-MM-DD".to_owned()]);
        forms.find_map(|form| Self::parse(text, Some(&form)).ok()).ok_or_else(|| {
            error!(
                INVALID_ARGUMENT_FOR_SQL_JSON_DATETIME_FUNCTION,
                "datetime format is not recognized: \"{text}\""
            )
        })
    }

    fn is_dated(self) -> bool {
        !matches!(self.ty, Type::TIME | Type::TIMETZ)
    }

    pub fn text(self) -> String {
        let clock = match self.ty {
            Type::DATE => date_text((self.local / i128::from(DAY)) as i64, DateStyle::ISO),
            _ if self.is_dated() => {
                timestamp_text(self.local as i64, None, DateStyle::ISO).replacen(' ', "T", 1)
            }
            _ => time_text(self.local as i64),
        };
        clock + &self.offset.map(|offset| offset_text(offset as i32, true)).unwrap_or_default()
    }

    /// `None` if one is a time and the other has a date. `host` has the time zone, if that may be
    /// used.
    pub fn compare(&self, other: &Self, host: Option<&dyn Host>) -> Result<Option<Ordering>> {
        if self.is_dated() != other.is_dated() {
            return Ok(None);
        }
        let rank = |moment: &Self| {
            let offset = match (moment.offset, host) {
                (offset, _) if self.offset.is_some() == other.offset.is_some() => {
                    offset.unwrap_or(0)
                }
                (Some(offset), _) => offset,
                (None, Some(host)) if moment.is_dated() => {
                    host.styles().zone.offset_for_local(moment.local as i64).into()
                }
                (None, Some(host)) => host.styles().zone.offset_at(host.now()).into(),
                (None, None) => bail!(
                    FEATURE_NOT_SUPPORTED,
                    "cannot convert value from {} to a zoned type without time zone usage",
                    moment.ty.info().name
                ),
            };
            Ok((
                moment.local - i128::from(offset * SECOND),
                if moment.is_dated() { 0 } else { -offset },
            ))
        };
        Ok(Some(rank(self)?.cmp(&rank(other)?)))
    }
}

//! The settings that change how values are read and written.

use super::datetime::{DateStyle, IntervalStyle, Zone};
use super::encoding::Encoding;

/// A session's choices of format. Each field is the meaning of one setting.
#[derive(Debug, Clone)]
pub struct Styles {
    /// `TimeZone`.
    pub zone: Zone,
    pub date_style: DateStyle,
    pub interval_style: IntervalStyle,
    /// `client_encoding`.
    pub encoding: Encoding,
    pub extra_float_digits: i32,
    /// Whether `bytea_output` is `hex`, and not `escape`.
    pub is_bytea_hex: bool,
}

impl Default for Styles {
    fn default() -> Self {
        Self {
            zone: Zone::UTC,
            date_style: DateStyle::ISO,
            interval_style: IntervalStyle::Postgres,
            encoding: Encoding::UTF8,
            extra_float_digits: 1,
            is_bytea_hex: true,
        }
    }
}

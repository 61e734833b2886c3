//! The bits for the fields in `interval day to second`, which are a part of its typmod. The numbers
//! are PostgreSQL's, since clients see them in `atttypmod`.

pub const MONTH: i32 = 1 << 1;
pub const YEAR: i32 = 1 << 2;
pub const DAY: i32 = 1 << 3;
pub const HOUR: i32 = 1 << 10;
pub const MINUTE: i32 = 1 << 11;
pub const SECOND: i32 = 1 << 12;
pub const ALL: i32 = 0x7FFF;

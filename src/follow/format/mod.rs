//! The ledger's records as they are stored: each is the JSON of a type here.
//!
//! These types are frozen, and apart from those in memory. A version only adds kinds of record, so
//! an older ledger needs no upgrade: it merely lacks some.

mod convert;
pub mod v1;
pub mod v2;

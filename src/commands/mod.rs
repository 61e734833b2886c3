//! The statements that are not planned queries, and the work that is done when a transaction, a
//! session or a data folder begins or ends.
//!
//! A query is planned once and then pulled row by row. A *utility statement* has no plan of its
//! own: it acts on the catalog, the session or the transaction, and runs in one go.
//! [`utility::run`] is the way in for clients and routines alike. Where such a statement holds a
//! query, as EXPLAIN, DECLARE and CREATE TABLE AS do, the caller plans that and passes it along.
//!
//! COPY and COMMIT have ways in of their own, because they wait: COPY for the client's data, and
//! COMMIT for the log. BEGIN, savepoints, PREPARE and EXECUTE change the state of a session, and so
//! are in `session`.
//!
//! Everything here works on a `Context`, and knows nothing of the protocol.
//!
//! | Module | Job |
//! |---|---|
//! | [`utility`] | Hands each utility statement to its code |
//! | [`ddl`] | Changes to the schema, and TRUNCATE, LOCK and VACUUM |
//! | [`copy`] | COPY, in both directions |
//! | `explain` | EXPLAIN |
//! | [`set`] | SET |
//! | [`transaction`] | What SQL does around a commit |
//! | [`orphans`] | Drops the temporary objects of sessions that are gone |
//! | [`dump`] | The server's half of `hyrax dump` |
//! | `upgrade` | Converts the catalog of an earlier release |
//! | `verify` | Reads all stored data, and compares indexes with tables |

pub mod copy;
pub mod ddl;
pub mod dump;
mod explain;
pub mod orphans;
pub mod set;
pub mod transaction;
mod upgrade;
pub mod utility;
mod verify;

pub use upgrade::upgrade;
pub use verify::{Verified, verify};

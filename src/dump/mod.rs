//! `hyrax dump` and `hyrax restore`, which are clients of a running server. `docs/backup.md`
//! describes both, and the format of the file.
//!
//! # Steps
//!
//! The server describes its schema as a list of [`Step`]s, in an order in which they can be run
//! (see `commands::dump::script`). A step defines an object, loads a table, sets a sequence or
//! refreshes a materialized view. A dump is those steps, and the rows for each load in COPY's text
//! format. So it does not depend on how any version stores its data.
//!
//! # Increments
//!
//! A *chain* is a full dump and the increments that follow it. Every dump holds the whole schema,
//! and for each table the ids and a digest of all its rows. An increment holds only the rows that
//! were written after the snapshot of the dump before it:
//!
//! ```text
//! file      what happened             rows held       ids
//! sunday                              1 a, 2 b, 3 c   1 2 3
//! monday    update 2, delete 3        2 B             1 2
//! tuesday   insert 4                  4 d             1 2 4
//! ```
//!
//! A restore takes the schema and the ids from the last file, and each row from the newest file
//! that has it: here `4 d`, `2 B` and `1 a`. The last file's digest proves that these are the rows
//! which the last dump saw.
//!
//! Invariants:
//! - A file has its name only once it is complete and synced.
//! - A restore is one transaction. Unless it is told to skip errors, it does all or nothing.
//!
//! # Files
//!
//! - The commands: `take`, `restore` and `verify`.
//! - The dump file: `file` has its sections, `format` the JSON in them, `digest` the fingerprint
//!   of a table, and `chain` finds and opens the files that belong together.
//! - The parts of a restore: `rows` merges a table's rows from a chain, `load` writes them,
//!   `search_path` chooses the path of each step, and `release_1` mends old dumps.

mod chain;
mod digest;
mod file;
mod format;
mod load;
mod release_1;
mod restore;
mod rows;
mod search_path;
mod take;
mod verify;

use std::time::Duration;

pub use file::{Compression, folder_of};
use indicatif::{ProgressBar, ProgressStyle};
pub use restore::{OnConflict, RestoreOptions, restore};
pub use take::dump;
pub use verify::verify;

use crate::client::{Address, Client, FAITHFUL_SETTINGS};
use crate::commands::dump::script;
use crate::commands::dump::script::Step;
use crate::error::{Error, Result, SqlState, error};

/// The outcome of a command that has run to its end.
pub struct Report {
    pub summary: String,
    pub warnings: Vec<String>,
    /// What was left out, or differs.
    pub faults: Vec<Error>,
}

/// Connects with the settings under which values and definitions are copied exactly.
async fn connect(address: &Address, application_name: &str) -> Result<Client> {
    let settings = [
        ("application_name", application_name),
        ("search_path", ""),
        ("check_function_bodies", "off"),
        ("synchronous_commit", "on"),
        ("default_transaction_read_only", "off"),
    ];
    Client::connect(address, &[&FAITHFUL_SETTINGS[..], &settings].concat()).await
}

/// Asks the server for the steps that would make its database again.
async fn script(client: &mut Client) -> Result<Vec<Step>> {
    let rows = match client.query("SELECT * FROM pg_catalog.hyrax_script()").await {
        Err(error) if error.code == SqlState::UNDEFINED_FUNCTION => {
            let error = error!(FEATURE_NOT_SUPPORTED, "the server is not Hyrax");
            return Err(error.hint("Use pg_dump to move data to or from PostgreSQL."));
        }
        outcome => outcome?,
    };
    let mut steps = Vec::new();
    for json in rows.iter().flatten().flatten() {
        let step: script::format::Step = serde_json::from_str(json).map_err(|cause| {
            error!(
                FEATURE_NOT_SUPPORTED,
                "the server describes its schema in an unknown form: {cause}"
            )
            .hint("Use the hyrax command of the server's own version.")
        })?;
        steps.push(step.into());
    }
    Ok(steps)
}

/// A progress bar, which also serves to count the rows. It is shown only if standard error is a
/// terminal.
fn progress() -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {elapsed} {human_pos} rows {wide_msg}")
        .expect("the template is valid");
    let bar =
        ProgressBar::no_length().with_style(style).with_finish(indicatif::ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(100));
    }
    bar
}

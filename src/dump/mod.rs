//! `hyrax dump` and `hyrax restore`, which are clients of a running server. `docs/backup.md`
//! describes both.
//!
//! Every dump holds the whole schema, and for each table the ids and a digest of all its rows. An
//! increment holds only the rows that have changed. So a restore takes the schema and the ids from
//! the last file, and each row from the newest that has it, and the digest proves that these are
//! the rows which the last dump saw.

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

async fn script(client: &mut Client) -> Result<Vec<Step>> {
    let rows =
        client.query("SELECT * FROM pg_catalog.hyrax_script()").await.map_err(
            |error| match error.code {
                SqlState::UNDEFINED_FUNCTION => {
                    error!(FEATURE_NOT_SUPPORTED, "the server is not Hyrax")
                        .hint("Use pg_dump to move data to or from PostgreSQL.")
                }
                _ => error,
            },
        )?;
    let decode = |json: &String| match serde_json::from_str::<script::format::Step>(json) {
        Ok(step) => Ok(step.into()),
        Err(cause) => Err(error!(
            FEATURE_NOT_SUPPORTED,
            "the server describes its schema in an unknown form: {cause}"
        )
        .hint("Use the hyrax command of the server's own version.")),
    };
    rows.iter().flatten().flatten().map(decode).collect()
}

/// Shows nothing unless standard error is a terminal.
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

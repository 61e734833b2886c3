//! `hyrax dump` and `hyrax restore`, which are clients of a running server. `docs/backup.md` describes both.
//!
//! Every dump holds the whole schema, and for each table the ids of all its rows. An increment holds only the rows that
//! have changed. So a restore takes the schema and the ids from the last file, and each row from the newest that has it.

mod file;
mod restore;
mod rows;
mod take;

use std::time::Duration;

pub use file::Compression;
use indicatif::{ProgressBar, ProgressStyle};
pub use restore::{OnConflict, restore};
pub use take::dump;

use crate::client::{Address, Client, FAITHFUL_SETTINGS};
use crate::error::{Error, Result, SqlState, error};
use crate::exec::script::Step;

async fn connect(address: &Address, search_path: &str) -> Result<Client> {
    let settings = [
        ("application_name", "hyrax dump"),
        ("search_path", search_path),
        ("check_function_bodies", "off"),
        ("synchronous_commit", "on"),
        ("default_transaction_read_only", "off"),
    ];
    Client::connect(address, &[&FAITHFUL_SETTINGS[..], &settings].concat()).await
}

async fn script(client: &mut Client) -> Result<Vec<Step>> {
    let rows = client.query("SELECT * FROM pg_catalog.hyrax_script()").await.map_err(|error| match error.code {
        SqlState::UNDEFINED_FUNCTION => error!(FEATURE_NOT_SUPPORTED, "the server is not Hyrax")
            .hint("Use pg_dump to move data to or from PostgreSQL."),
        _ => error,
    })?;
    rows.iter().flatten().flatten().map(|json| serde_json::from_str(json).map_err(Error::internal)).collect()
}

/// Shows nothing unless standard error is a terminal.
fn progress() -> ProgressBar {
    let style =
        ProgressStyle::with_template("{spinner} {elapsed} {human_pos} rows {wide_msg}").expect("the template is valid");
    let bar = ProgressBar::no_length().with_style(style).with_finish(indicatif::ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(100));
    }
    bar
}

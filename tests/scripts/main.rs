//! The tests that are made from the SQL scripts in `tests/slt/`.
//!
//! | Test | What it checks |
//! |---|---|
//! | `memory::FOLDER/FILE` | A server in memory gives the script's answers |
//! | `disk::FOLDER/FILE` | So does one on disk, across checkpoints and restarts |
//! | `metamorphic::FOLDER/FILE` | The script's queries agree with rewritings of themselves |
//! | `completeness::*` | Each built-in and each setting is in some script |
//!
//! `cargo test --test scripts window` runs those with `window` in their names. The expected answers
//! are PostgreSQL's: `scripts/record` writes them, and `compat-tests/test_scripts.py` checks them.

mod client;
mod completeness;
mod disk;
mod metamorphic;
mod script;

use std::process::ExitCode;
use std::sync::Arc;

use client::Client;
use hyrax::{Config, Server};
use libtest_mimic::{Arguments, Failed, Trial};
use script::Script;

type Outcome = Result<(), Failed>;

fn main() -> ExitCode {
    let arguments = Arguments::from_args();
    let scripts: Vec<Arc<Script>> = script::read_all().into_iter().map(Arc::new).collect();

    let mut trials = completeness::trials(&scripts);
    trials.extend(metamorphic::shrink::trials());
    for script in &scripts {
        trials.push(trial("memory", script, run_in_memory));
        trials.push(trial("disk", script, disk::run));
        trials.push(trial("metamorphic", script, metamorphic::run));
    }

    let conclusion = libtest_mimic::run(&arguments, trials);
    let is_whole_run = conclusion.num_passed > 0 && conclusion.num_filtered_out == 0;
    if is_whole_run && !conclusion.has_failed() {
        // A guard that is too careful would let these tests pass while they check nothing.
        disk::assert_enough_restarts(&scripts);
        metamorphic::assert_enough_compared(&scripts);
    }
    conclusion.exit_code()
}

fn trial(kind: &str, script: &Arc<Script>, run: fn(&Script) -> Outcome) -> Trial {
    let script = Arc::clone(script);
    Trial::test(format!("{kind}::{}", script.name), move || run(&script))
}

fn run_in_memory(script: &Script) -> Outcome {
    let server = Server::start(Config::default())?;
    let mut client = Client::connect(&server);
    let faults: Vec<_> =
        script.records.iter().filter_map(|record| record.check(&mut client).err()).collect();
    if faults.is_empty() { Ok(()) } else { Err(faults.join("\n\n").into()) }
}

/// The number in an environment variable, which makes a test longer or replays it.
fn number_from_environment(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

//! Storage parameters and the options of views.
//!
//! The parameters only tune PostgreSQL's heap, its indexes and its vacuum. They are checked as
//! there and recorded, and change nothing. Their names and ranges are PostgreSQL's.

use super::repeated;
use crate::catalog::{Definition, Relation};
use crate::error::{Error, Result, Severity, bail, error};
use crate::executor::Context;
use crate::sql::ast::{NamedOption, OptionValue};
use crate::types::scalar::parse_bool;

/// What a parameter may be set to. A number has its least and its greatest value.
#[derive(Clone, Copy)]
enum Values {
    Boolean,
    Integer(i32, i32),
    Real(f64, f64),
    Words(&'static [&'static str]),
}

use Values::{Boolean, Integer, Real, Words};

type Parameters = &'static [(&'static str, Values)];

const FILLFACTOR: (&str, Values) = ("fillfactor", Integer(10, 100));

const OF_VIEWS: Parameters = &[
    ("check_option", Words(&["local", "cascaded"])),
    ("security_barrier", Boolean),
    ("security_invoker", Boolean),
];

const OF_TABLES: Parameters = &[
    FILLFACTOR,
    ("autovacuum_analyze_scale_factor", Real(0.0, 100.0)),
    ("autovacuum_analyze_threshold", Integer(0, i32::MAX)),
    ("parallel_workers", Integer(0, 1024)),
    ("toast_tuple_target", Integer(128, 8160)),
    ("user_catalog_table", Boolean),
];

/// A table takes these also with `toast.` before them.
const OF_VACUUM: Parameters = &[
    ("autovacuum_enabled", Boolean),
    ("autovacuum_freeze_max_age", Integer(100_000, 2_000_000_000)),
    ("autovacuum_freeze_min_age", Integer(0, 1_000_000_000)),
    ("autovacuum_freeze_table_age", Integer(0, 2_000_000_000)),
    ("autovacuum_multixact_freeze_max_age", Integer(10_000, 2_000_000_000)),
    ("autovacuum_multixact_freeze_min_age", Integer(0, 1_000_000_000)),
    ("autovacuum_multixact_freeze_table_age", Integer(0, 2_000_000_000)),
    ("autovacuum_vacuum_cost_delay", Real(0.0, 100.0)),
    ("autovacuum_vacuum_cost_limit", Integer(1, 10_000)),
    ("autovacuum_vacuum_insert_scale_factor", Real(0.0, 100.0)),
    ("autovacuum_vacuum_insert_threshold", Integer(-1, i32::MAX)),
    ("autovacuum_vacuum_max_threshold", Integer(-1, i32::MAX)),
    ("autovacuum_vacuum_scale_factor", Real(0.0, 100.0)),
    ("autovacuum_vacuum_threshold", Integer(0, i32::MAX)),
    ("log_autovacuum_min_duration", Integer(-1, i32::MAX)),
    ("vacuum_index_cleanup", Words(&["auto", "on", "off", "true", "false", "yes", "no", "1", "0"])),
    ("vacuum_max_eager_freeze_failure_rate", Real(0.0, 1.0)),
    ("vacuum_truncate", Boolean),
];

fn of_index(method: &str) -> Parameters {
    match method {
        "btree" => &[
            FILLFACTOR,
            ("deduplicate_items", Boolean),
            ("vacuum_cleanup_index_scale_factor", Real(0.0, 1e10)),
        ],
        "gist" => &[FILLFACTOR, ("buffering", Words(&["auto", "on", "off"]))],
        "gin" => &[("fastupdate", Boolean), ("gin_pending_list_limit", Integer(64, i32::MAX))],
        "brin" => &[("pages_per_range", Integer(1, 131_072)), ("autosummarize", Boolean)],
        _ => &[FILLFACTOR],
    }
}

/// Release 1 took, for any table or index, every name that begins like one of these, with any
/// value.
const RELEASE_1_PREFIXES: [&str; 12] = [
    "fillfactor",
    "autovacuum_",
    "toast",
    "parallel_workers",
    "vacuum_",
    "log_autovacuum",
    "deduplicate_items",
    "user_catalog_table",
    "fastupdate",
    "gin_pending_list_limit",
    "pages_per_range",
    "buffering",
];

/// `None` if this kind of relation has no such parameter.
fn values_of(relation: &Relation, name: &str) -> Option<Values> {
    let find = |parameters: Parameters, name: &str| {
        parameters.iter().find(|(known, _)| *known == name).map(|(_, values)| *values)
    };
    match relation.index() {
        Some(index) => find(of_index(&index.method), name),
        None if relation.is_view() => find(OF_VIEWS, name),
        None if relation.is_partitioned() || !relation.is_stored() => None,
        None => find(OF_TABLES, name)
            .or_else(|| find(OF_VACUUM, name.strip_prefix("toast.").unwrap_or(name))),
    }
}

fn check(relation: &Relation, name: &str, text: &str) -> Result<()> {
    let Some(values) = values_of(relation, name) else {
        bail!(INVALID_PARAMETER_VALUE, "unrecognized parameter \"{name}\"")
    };
    let invalid = |kind: &str| {
        error!(INVALID_PARAMETER_VALUE, "invalid value for {kind} option \"{name}\": {text}")
    };
    let number = text.trim().parse::<f64>().ok().filter(|number| !number.is_nan());
    let (number, least, most) = match values {
        Boolean => return parse_bool(text).map(drop).ok_or_else(|| invalid("boolean")),
        Words(words) if words.iter().any(|word| word.eq_ignore_ascii_case(text)) => return Ok(()),
        Words(_) => return Err(invalid("enum")),
        Integer(least, most) => {
            (number.ok_or_else(|| invalid("integer"))?.round_ties_even(), least.into(), most.into())
        }
        Real(least, most) => (number.ok_or_else(|| invalid("floating point"))?, least, most),
    };
    if !(least..=most).contains(&number) {
        let error =
            error!(INVALID_PARAMETER_VALUE, "value {text} out of bounds for option \"{name}\"");
        return Err(error.detail(format!("Valid values are between \"{least}\" and \"{most}\".")));
    }
    Ok(())
}

/// What release 1 has stored must come back from its dumps. Every tool switches
/// `check_function_bodies` off to load one.
fn is_restored_from_release_1(cx: &Context, relation: &Relation, name: &str) -> bool {
    cx.settings.text("check_function_bodies") == "off"
        && !relation.is_view()
        && !relation.is_partitioned()
        && RELEASE_1_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

/// Checks options and records them in a relation, in place of those of the same names.
pub fn set(cx: &mut Context, relation: &mut Relation, options: &[NamedOption]) -> Result<()> {
    if let Some(name) = repeated(&options.iter().map(|option| &option.name).collect::<Vec<_>>()) {
        bail!(INVALID_PARAMETER_VALUE, "parameter \"{name}\" specified more than once");
    }
    for option in options {
        let name = option.name.as_str();
        if name == "oids" && !relation.is_view() {
            if option.boolean()? {
                return Err(Error::unsupported("a table declared WITH OIDS"));
            }
            continue;
        }

        let text = if option.value == OptionValue::Absent { "true" } else { option.text()? };
        match check(relation, name, text) {
            Err(error) if is_restored_from_release_1(cx, relation, name) => {
                cx.report(error.severity(Severity::Warning))
            }
            checked => checked?,
        }
        // Those who read this option know it in lower case.
        let text = if name == "check_option" { text.to_ascii_lowercase() } else { text.to_owned() };
        relation.options.retain(|(other, _)| other != name);
        relation.options.push((option.name.clone(), text));
    }

    let is_updatable =
        |query: &Definition| query.projection().is_some_and(|view| view.has_own_column());
    if relation.option("check_option").is_some() && !relation.query().is_some_and(is_updatable) {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "WITH CHECK OPTION is supported only on automatically updatable views"
        );
    }
    Ok(())
}

/// The parameters for a copy of an index. Invalid ones from release 1 stay behind.
pub fn to_copy(model: &Relation) -> Vec<NamedOption> {
    let valid = model.options.iter().filter(|(name, text)| check(model, name, text).is_ok());
    valid
        .map(|(name, text)| NamedOption {
            name: name.clone(),
            value: OptionValue::Text(text.clone()),
            offset: 0,
        })
        .collect()
}

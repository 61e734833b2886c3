//! Storage parameters and the options of views.

use super::repeated;
use crate::catalog::{Query, Relation};
use crate::error::{Error, Result, bail};
use crate::sql::ast::NamedOption;

/// These only tune PostgreSQL's heap, its indexes and its vacuum. They are recorded, and change nothing.
#[rustfmt::skip]
const HINTS: [&str; 12] = [
    "fillfactor", "autovacuum_", "toast", "parallel_workers", "vacuum_", "log_autovacuum", "deduplicate_items",
    "user_catalog_table", "fastupdate", "gin_pending_list_limit", "pages_per_range", "buffering",
];

pub fn set(relation: &mut Relation, options: &[NamedOption]) -> Result<()> {
    if let Some(name) = repeated(&options.iter().map(|option| &option.name).collect::<Vec<_>>()) {
        bail!(INVALID_PARAMETER_VALUE, "parameter \"{name}\" specified more than once");
    }
    for option in options {
        let (name, text) = (option.name.as_str(), option.text().unwrap_or("true"));
        let is_valid = match (name, relation.is_view()) {
            ("oids", false) if option.boolean()? => return Err(Error::unsupported("a table declared WITH OIDS")),
            ("oids", false) => continue,
            ("check_option", true) => matches!(text, "local" | "cascaded"),
            ("security_barrier" | "security_invoker", true) | ("autovacuum_enabled", false) => option.boolean().is_ok(),
            ("fillfactor", false) if !relation.is_partitioned() => {
                text.parse().is_ok_and(|percent: f64| (10.0..=100.0).contains(&percent))
            }
            (_, false) if !relation.is_partitioned() && HINTS.iter().any(|hint| name.starts_with(hint)) => true,
            _ => bail!(INVALID_PARAMETER_VALUE, "unrecognized parameter \"{name}\""),
        };
        if !is_valid {
            bail!(INVALID_PARAMETER_VALUE, "invalid value for option \"{name}\": {text}");
        }
        relation.options.retain(|(own, _)| own != name);
        relation.options.push((option.name.clone(), text.to_owned()));
    }
    let is_updatable = |query: &Query| {
        query.projection().is_some_and(|view| (0..view.columns.len()).any(|column| view.position(column).is_some()))
    };
    if relation.option("check_option").is_some() && !relation.query().is_some_and(is_updatable) {
        bail!(FEATURE_NOT_SUPPORTED, "WITH CHECK OPTION is supported only on automatically updatable views");
    }
    Ok(())
}

//! What the test must know of the functions that a query calls, taken from `pg_proc`.

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::sync::LazyLock;

use hyrax::{Config, Server};
use sqlparser::ast::{Expr, Query, SelectItem, visit_expressions, visit_statements};

use crate::client::Client;

struct Builtins {
    volatile: HashSet<String>,
    /// No overload is an aggregate, a window function or returns a set.
    scalar: HashSet<String>,
}

static BUILTINS: LazyLock<Builtins> = LazyLock::new(|| {
    let server = Server::start(Config::default()).unwrap();
    let mut client = Client::connect_with_extensions(&server);
    let mut names = |condition: &str| {
        let query = format!("SELECT proname FROM pg_proc GROUP BY proname HAVING {condition}");
        client.column(&query).unwrap().into_iter().collect()
    };
    Builtins {
        volatile: names("bool_or(provolatile = 'v')"),
        scalar: names("bool_and(prokind = 'f' AND NOT proretset)"),
    }
});

/// The grammar's own, which `pg_proc` does not list.
const SCALAR_FORMS: [&str; 5] = ["coalesce", "nullif", "greatest", "least", "row"];

/// What tells of the running statement or transaction, which a rewriting is bound to change.
const INTROSPECTIVE: [&str; 10] = [
    "pg_locks",
    "pg_stat",
    "hyrax_sessions",
    "pg_cursors",
    "pg_settings",
    "pg_my_temp_schema",
    "txid_",
    "xact_id",
    "statement_timestamp",
    "transaction_read_only",
];

/// Whether running the query again may have an effect, or rightly give another answer.
pub fn is_unrepeatable(query: &Query) -> bool {
    // A statement inside a query is a common table that writes.
    if visit_statements(query, |_| ControlFlow::Break(())).is_break() {
        return true;
    }
    let text = query.to_string().to_lowercase();
    let mut words = text.split(|c: char| !c.is_alphanumeric() && c != '_');
    words.any(|word| BUILTINS.volatile.contains(word))
        || INTROSPECTIVE.iter().any(|part| text.contains(part))
}

/// Whether the item is known to give one value for each input row.
pub fn is_scalar(item: &SelectItem) -> bool {
    let search = visit_expressions(item, |expr| {
        if let Expr::Function(function) = expr {
            let name = function.name.to_string().to_lowercase();
            if !BUILTINS.scalar.contains(&name) && !SCALAR_FORMS.contains(&name.as_str()) {
                return ControlFlow::Break(());
            }
        }
        ControlFlow::Continue(())
    });
    search.is_continue()
}

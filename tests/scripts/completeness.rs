//! Fails when the server has a built-in or a setting that no script uses.
//!
//! What there is comes from the server's own catalogs, with every extension created. What is used
//! comes from the SQL of the records, so a comment or an expected row does not count. Neither does
//! a record that expects "undefined function" or "undefined object".
//!
//! The same check for the variants of stored types is in `src/session/round_trip/scripts.rs`.

use std::collections::BTreeSet;
use std::sync::Arc;

use fancy_regex::Regex;
use hyrax::{Config, Server};
use libtest_mimic::Trial;

use crate::Outcome;
use crate::client::Client;
use crate::script::{Expected, Script};

const UNDEFINED: [&str; 2] = ["42883", "42704"];

struct Check {
    name: &'static str,
    /// Lists the names that must be used. Further columns are other spellings.
    listing: &'static str,
    /// Finds the uses in SQL of lower case. The name is in whichever group has matched.
    uses: &'static str,
}

const CHECKS: [Check; 4] = [
    Check {
        name: "functions",
        // SQL has no value of the type `internal`, and none of a pseudo-type can be read from text.
        listing: "
            SELECT proname FROM pg_proc JOIN pg_type result ON result.oid = prorettype
            WHERE NOT 'internal'::regtype = ANY (proargtypes::oid[])
                AND NOT (result.typtype = 'p' AND 'cstring'::regtype = ANY (proargtypes::oid[]))",
        uses: r#"(\w+)"?\("#,
    },
    Check {
        name: "operators",
        listing: "SELECT oprname FROM pg_operator",
        // With spaces around it, so that `count(*)` or a pattern in a literal is none.
        uses: r"(?<=[ (])([-+*/<>=~!@#%^&|?]+)(?= )",
    },
    Check {
        name: "types",
        // Arrays and the rows of system relations are made from other types, and pseudo-types hold
        // no values.
        listing: "
            SELECT typname, format_type(oid, NULL) FROM pg_type
            WHERE typtype NOT IN ('c', 'p') AND typname !~ '^_'",
        // In a cast, before a literal, or after the name of a column.
        uses: r#"::"?(\w+)|\bas "?(\w+)"?\)|(\w+) '|(?:[(,] ?|^ +)\w+ (\w+)"#,
    },
    Check {
        name: "settings",
        listing: "SELECT lower(name) FROM pg_settings",
        uses: r"\b(?:set|show|reset) (?:local |session )?(\w+)|'(\w+)'",
    },
];

pub fn trials(scripts: &[Arc<Script>]) -> Vec<Trial> {
    let trial = |check: &'static Check| {
        let scripts = scripts.to_vec();
        Trial::test(format!("completeness::{}", check.name), move || check.run(&scripts))
    };
    CHECKS.iter().map(trial).collect()
}

impl Check {
    fn run(&self, scripts: &[Arc<Script>]) -> Outcome {
        let server = Server::start(Config::default())?;
        let listed = Client::connect_with_extensions(&server).query(self.listing)?.rows;
        assert!(!listed.is_empty());

        let used = self.used_names(scripts);
        let missing: BTreeSet<_> = listed
            .iter()
            .filter(|spellings| !spellings.iter().flatten().any(|name| used.contains(name)))
            .filter_map(|spellings| spellings[0].as_deref())
            .collect();
        if missing.is_empty() {
            return Ok(());
        }
        let names = Vec::from_iter(missing).join(" ");
        Err(format!("These {} are in no script of tests/slt: {names}", self.name).into())
    }

    fn used_names(&self, scripts: &[Arc<Script>]) -> BTreeSet<String> {
        let uses = Regex::new(&format!("(?m){}", self.uses)).unwrap();
        let mut names = BTreeSet::new();
        for record in scripts.iter().flat_map(|script| &script.records) {
            if let Expected::Error { sqlstate } = &record.expected
                && UNDEFINED.contains(&sqlstate.as_str())
            {
                continue;
            }
            for groups in uses.captures_iter(&record.sql.to_lowercase()) {
                let groups = groups.unwrap();
                names.extend(groups.iter().skip(1).flatten().map(|name| name.as_str().to_owned()));
            }
        }
        names
    }
}

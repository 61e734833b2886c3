//! What is asked of the primary in SQL.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::dialect::Dialect;
use super::history::Visibility;
use crate::client::{Address, Client, FAITHFUL_SETTINGS};
use crate::error::{Error, Result, SqlState, bail, error};
use crate::sql::quote_literal;

/// The select list that gives a [`Position`]. The snapshot comes first, so every commit that it
/// sees lies before the last LSN.
pub const POSITION: &str = "pg_catalog.pg_current_snapshot(),
    pg_catalog.pg_current_wal_flush_lsn() OPERATOR(pg_catalog.-) '0/0',
    pg_catalog.pg_current_wal_insert_lsn() OPERATOR(pg_catalog.-) '0/0'";

/// `transaction_timeout` came with version 17. A sender has to be patient while a large transaction
/// is applied.
const CONDITIONAL_SETTINGS: &str = "
    SELECT set_config('transaction_timeout', '0', false)
    WHERE current_setting('transaction_timeout', true) <> '0';
    SELECT set_config('wal_sender_timeout', '1min', false)
    WHERE current_setting('wal_sender_timeout')::interval BETWEEN '1ms' AND '1min'";

/// A column on the primary.
#[derive(Debug, Clone, PartialEq, Deserialize)]
pub struct Column {
    pub name: String,
    pub number: usize,
    pub type_oid: u32,
    pub typmod: i32,
    pub is_generated: bool,
    /// As CREATE TABLE takes it.
    pub text: String,
}

/// A type that a table needs.
#[derive(Debug, Clone, PartialEq, Deserialize)]
pub struct Prerequisite {
    pub schema: String,
    pub name: String,
    pub create: String,
}

/// What a copy is made from. When this changes, the table is copied again.
#[derive(Debug, Clone, PartialEq, Deserialize)]
pub struct Definition {
    pub name: String,
    pub schema: String,
    pub is_partitioned: bool,
    pub columns: Vec<Column>,
    pub prerequisites: Vec<Prerequisite>,
    pub indexes: Vec<String>,
    /// Traces of whatever may have changed its rows without a word in the stream.
    pub marks: String,
    /// Why no copy could be exact.
    pub obstacle: Option<String>,
}

/// A table of the publication, as `sql/tables.sql` describes it.
#[derive(Debug, Clone, PartialEq, Deserialize)]
pub struct Published {
    pub oid: u32,
    pub definition: Definition,
    pub has_collations: bool,
    /// Whether it has inheritance children.
    pub is_parent: bool,
    /// The relations with its name, in any schema, itself among them.
    pub namesakes: Vec<u32>,
    /// The roles that may read all of it.
    pub readers: Vec<String>,
}

/// By their OIDs on the primary.
pub type Publication = BTreeMap<u32, Published>;

/// Where the primary stands at one moment.
#[derive(Debug, Clone, Default)]
pub struct Position {
    pub seen: Visibility,
    /// The commits that it sees lie before this, but for those with `synchronous_commit = off`.
    pub flushed: u64,
    /// Those lie before this.
    pub inserted: u64,
}

impl Position {
    pub fn parse(snapshot: &str, flushed: &str, inserted: &str) -> Result<Self> {
        let lsn = |text: &str| text.parse().map_err(Error::internal);
        Ok(Self {
            seen: Visibility::parse(snapshot)?,
            flushed: lsn(flushed)?,
            inserted: lsn(inserted)?,
        })
    }
}

/// Runs a query with parameters of the given types, whose one value is JSON.
pub async fn ask_json<T: DeserializeOwned>(
    client: &mut Client,
    query: &str,
    types: &str,
    arguments: &str,
) -> Result<T> {
    let [json] = client
        .values(&format!(
            "PREPARE asked ({types}) AS {query}; EXECUTE asked({arguments}); DEALLOCATE asked"
        ))
        .await?;
    serde_json::from_str(&json).map_err(Error::internal)
}

/// Tells the database from any other, but not from a copy of its files.
pub async fn identity(client: &mut Client) -> Result<String> {
    let query = "SELECT system_identifier || '/' || oid FROM pg_control_system(), pg_database \
                 WHERE datname = current_database()";
    let [identity] = client.values(query).await?;
    Ok(identity)
}

/// Tells one run of a server from any other.
pub async fn server_start(client: &mut Client) -> Result<String> {
    let [start] = client.values("SELECT extract(epoch FROM pg_postmaster_start_time())").await?;
    Ok(start)
}

/// Asks how the primary's locale and its users' objects differ from Hyrax.
pub async fn dialect(client: &mut Client) -> Result<Dialect> {
    let names: BTreeSet<&str> =
        crate::functions::all().map(|function| function.name.as_str()).collect();
    let list = quote_literal(&Vec::from_iter(names).join(" "));
    ask_json(
        client,
        include_str!("sql/dialect.sql"),
        "name[]",
        &format!("string_to_array({list}, ' ')"),
    )
    .await
}

pub struct Primary {
    pub address: Address,
    pub publication: String,
}

impl Primary {
    /// Opens a connection of the follower's own, for SQL or, with `replicates`, for the stream. No
    /// setting of the role or the database there cuts its work short, or changes what it is told.
    pub async fn connect(&self, replicates: bool) -> Result<Client> {
        let overrides = [
            ("application_name", "hyrax follower"),
            ("search_path", ""),
            ("jit", "off"),
            ("plan_cache_mode", "force_generic_plan"),
            ("default_transaction_isolation", "read committed"),
            ("default_transaction_read_only", "off"),
            ("idle_session_timeout", "0"),
            ("exit_on_error", "off"),
            ("quote_all_identifiers", "off"),
            ("replication", if replicates { "database" } else { "false" }),
        ];
        let advise = |error: Error| match error.code {
            SqlState::INSUFFICIENT_PRIVILEGE if replicates => error.hint(format!(
                "On the primary, run: ALTER ROLE {} REPLICATION",
                crate::sql::quote_identifier(&self.address.user)
            )),
            _ => error,
        };
        let mut client =
            Client::connect(&self.address, &[&FAITHFUL_SETTINGS[..], &overrides].concat())
                .await
                .map_err(advise)?;
        client.execute(CONDITIONAL_SETTINGS).await?;
        Ok(client)
    }

    /// The published tables. Unless `only` is zero, just the one that has this OID.
    pub async fn describe(&self, client: &mut Client, only: u32) -> Result<Publication> {
        let arguments = format!("{}, {only}", quote_literal(&self.publication));
        let tables: Vec<Published> =
            ask_json(client, include_str!("sql/tables.sql"), "name, oid", &arguments).await?;
        Ok(tables.into_iter().map(|table| (table.oid, table)).collect())
    }

    /// Fails if the primary cannot be followed.
    pub async fn check(&self, client: &mut Client) -> Result<()> {
        let [version, level, is_published] = client
            .values(&format!(
                "SELECT current_setting('server_version_num'), current_setting('wal_level'),
                    EXISTS (SELECT FROM pg_publication WHERE pubname = {})",
                quote_literal(&self.publication)
            ))
            .await?;
        if version.parse().is_ok_and(|number: u32| number < 150_000) {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "following a PostgreSQL before version 15 is not supported"
            );
        }
        if level != "logical" {
            let error = error!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "the primary has wal_level = {level}, and following it takes logical"
            );
            return Err(
                error.hint("Run ALTER SYSTEM SET wal_level = logical there, and restart it.")
            );
        }
        if is_published != "t" {
            return Err(error!(
                UNDEFINED_OBJECT,
                "the primary has no publication \"{}\"", self.publication
            )
            .hint("Make one there with CREATE PUBLICATION."));
        }
        Ok(())
    }
}

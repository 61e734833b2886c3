//! The table of settings. To add one, add a line here. If the server reads it often, also give it a
//! field in [`super::Values`] and an arm in [`super::parse::interpret`].
//!
//! The order is that of SHOW ALL. `docs/` gets its list of settings from this table.

use std::sync::LazyLock;

use foldhash::HashMap;

use super::definition::Kind::{self, *};
use super::definition::{Definition, fixed, hint, setting};

/// The value of `server_version`. Clients read the number at its start.
pub const VERSION: &str = concat!("15.18 (Hyrax ", env!("CARGO_PKG_VERSION"), ")");

/// The isolation levels.
pub const LEVEL_NAMES: &[&str] =
    &["serializable", "repeatable read", "read committed", "read uncommitted"];
const LEVELS: Kind = Kind::Choice(LEVEL_NAMES);
const SEVERITIES: Kind = Kind::Choice(&[
    "debug5", "debug4", "debug3", "debug2", "debug1", "debug", "log", "info", "notice", "warning",
    "error",
]);
const JWT_ALGORITHMS: Kind = Kind::Choice(&[
    "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "EdDSA", "HS256",
    "HS384", "HS512",
]);
const INTERVAL_STYLES: Kind =
    Kind::Choice(&["postgres", "postgres_verbose", "sql_standard", "iso_8601"]);
const COMMIT_WAITS: Kind = Kind::Choice(&["on", "off", "local", "remote_write", "remote_apply"]);
const COUNT: Kind = Kind::Integer { least: 0, most: i32::MAX as i64 };

#[rustfmt::skip]
pub static DEFINITIONS: &[Definition] = &[
    // The server: its data, its listeners, who gets in, and its log.
    setting("data_directory", "hyrax-data", Text,
        "The data folder, which is made if missing.").at_start().hidden(),
    setting("memory", "off", Bool, "Keep everything in memory, and lose it on exit.").at_start(),
    setting("unix_socket_directories", "", Text,
        "Folders for a Unix socket, separated by commas.").at_start().hidden(),
    setting("http_port", "-1", Integer { least: -1, most: 65_535 },
        "The port of the HTTP API, or -1 for none.").at_start(),
    setting("http_hosts", "", Text,
        "The names by which the HTTP API may be reached besides loopback ones, separated by \
         commas.").at_start(),
    setting("authentication", "auto", Choice(&["auto", "trust", "password", "jwt"]),
        "How clients prove who they are.").at_start(),
    setting("authentication_timeout", "1min", Milliseconds,
        "How long a client may take to do so.").at_start(),
    setting("password_file", "", Text,
        "A file whose first line is the first superuser's password.").at_start().hidden(),
    setting("ssl_cert_file", "", Text,
        "The server's certificate and its chain, as PEM. It turns TLS on.").at_start().hidden(),
    setting("ssl_key_file", "", Text, "The certificate's private key, as PEM.").at_start().hidden(),
    setting("ssl_required", "off", Bool, "Refuse TCP connections without TLS.").at_start(),
    setting("ssl", "off", Bool, "Whether TLS is offered.").at_start(),
    setting("jwt_key_file", "", Text,
        "The public key that verifies tokens, as PEM, or the secret for HS256, HS384 or HS512.")
        .at_start().hidden(),
    setting("jwt_algorithm", "RS256", JWT_ALGORITHMS,
        "The one algorithm that tokens may use.").at_start(),
    setting("jwt_issuer", "", Text, "The issuer that a token must name.").at_start(),
    setting("jwt_audience", "", Text, "The audience that a token must name.").at_start(),
    setting("jwt_role_claim", "role", Text, "The claim that names the role.").at_start(),
    setting("log_level", "info", Choice(&["error", "warn", "info", "debug"]),
        "The least severe message that is logged.").at_start(),
    setting("log_format", "text", Choice(&["text", "json"]), "The format of the log.").at_start(),
    setting("log_audit", "on", Bool, "Log logins, refusals, DDL and changes of role.").at_start(),
    setting("log_min_duration_statement", "-1", Milliseconds,
        "Log each statement that takes this long, or with -1 none.").privileged(),
    setting("session_memory_limit", "0", Kilobytes,
        "The most memory that a session's statements may hold, or 0 for no limit.").privileged(),
    setting("statement_time_limit", "0", Milliseconds,
        "A statement_timeout that the session cannot raise.").privileged(),

    // Following a primary.
    setting("follow", "", Text, "The URL of a PostgreSQL database to follow.").at_start().hidden(),
    setting("publication", "", Text, "The publication there whose tables are followed.").at_start(),
    setting("follow_routing", "on", Bool,
        "Send to the primary what cannot be answered here.").at_start(),
    setting("follow_freshness", "exact", Choice(&["exact", "applied"]),
        "Whether a read sees what the primary would show, or what has been applied."),
    setting("follow_max_wait", "2s", Milliseconds,
        "How long an exact read waits for changes before it is routed or fails."),

    // Sessions, transactions and resources.
    setting("application_name", "", Text, "The client's name in pg_stat_activity.").reported(),
    setting("bytea_output", "hex", Choice(&["hex", "escape"]), "The text format of bytea."),
    setting("cache_size", "1GB", Kilobytes, "The most memory for cached blocks.").at_start(),
    setting("checkpoint_size", "64MB", Kilobytes,
        "Recent changes that start a checkpoint.").at_start(),
    setting("client_encoding", "UTF8", Text, "The client's character set.").reported(),
    setting("client_min_messages", "notice", SEVERITIES, "The least severe notice that is sent."),
    setting("DateStyle", "ISO, MDY", Text, "How dates are written and read.").reported(),
    setting("ddl_transaction_mode", "transactional", Choice(&["transactional", "deferred"]),
        "When DDL in BEGIN runs."),
    setting("default_transaction_deferrable", "off", Bool,
        "Whether new transactions are deferrable."),
    setting("default_transaction_isolation", "read committed", LEVELS,
        "The level of new transactions."),
    setting("default_transaction_read_only", "off", Bool,
        "Whether new transactions are read-only.").reported(),
    setting("extra_float_digits", "1", Integer { least: -15, most: 3 },
        "Above zero, floats are written exactly."),
    setting("idle_in_transaction_session_timeout", "0", Milliseconds,
        "Ends a session that idles in a transaction."),
    setting("idle_session_timeout", "0", Milliseconds,
        "Ends a session that idles outside a transaction."),
    setting("IntervalStyle", "postgres", INTERVAL_STYLES, "How intervals are written.").reported(),
    setting("listen_addresses", "127.0.0.1", Text,
        "The address that the server listens on.").at_start(),
    setting("port", "5433", Integer { least: 0, most: 65_535 },
        "The port that the server listens on. 0 picks a free one.").at_start(),
    setting("password_encryption", "scram-sha-256", OnlyDefault,
        "Passwords are stored as SCRAM verifiers."),
    setting("restrict_nonsystem_relation_kind", "", Text,
        "Set by pg_dump. There are no foreign tables or rules for it to guard against."),
    fixed("max_function_args", "100", "The most parameters of a routine."),
    setting("lock_timeout", "0", Milliseconds, "The longest wait for a lock."),
    setting("max_connections", "20000", Integer { least: 1, most: 100_000 },
        "The most sessions at once.").at_start(),
    setting("max_prepared_transactions", "1000", COUNT,
        "The most prepared transactions at once.").at_start(),
    setting("search_path", "\"$user\", public", Text,
        "The schemas in which bare names are looked up."),
    setting("synchronous_commit", "on", COMMIT_WAITS,
        "If off, a commit does not wait for the disk."),
    setting("statement_timeout", "0", Milliseconds, "The longest time that a statement may take."),
    setting("tcp_keepalives_count", "0", COUNT,
        "How many unanswered probes end a connection, or 0 for the system's value."),
    setting("tcp_keepalives_idle", "0", Seconds,
        "How long a connection is silent before it is probed, or 0 for the system's value."),
    setting("tcp_keepalives_interval", "0", Seconds,
        "The time between probes, or 0 for the system's value."),
    setting("tcp_user_timeout", "0", Milliseconds,
        "How long sent data may go unacknowledged on Linux, or 0 for the system's value."),
    setting("TimeZone", "UTC", Text,
        "The zone in which timestamps are written and read.").reported(),
    setting("transaction_deferrable", "off", Bool, "Whether this transaction is deferrable."),
    setting("transaction_isolation", "read committed", LEVELS, "The level of this transaction."),
    setting("transaction_read_only", "off", Bool, "Whether this transaction is read-only."),
    setting("work_mem", "64MB", Kilobytes,
        "The memory that one sort or hash table takes before it spills."),

    // Mostly what clients and dumps set out of habit.
    setting("array_nulls", "on", OnlyDefault, "NULL in an array literal is a null."),
    setting("default_table_access_method", "heap", OnlyDefault, "There is one kind of table."),
    setting("default_tablespace", "", OnlyDefault, "There are no tablespaces."),
    setting("default_with_oids", "off", OnlyDefault, "Rows have no OIDs."),
    setting("lc_messages", "C", OnlyDefault, "Messages are in English."),
    setting("lc_monetary", "C", OnlyDefault, "Formats of money follow no locale."),
    setting("lc_numeric", "C", OnlyDefault, "Formats of numbers follow no locale."),
    setting("lc_time", "C", OnlyDefault, "Days and months have their English names."),
    setting("role", "none", Text, "The role that the session has taken on."),
    setting("session_replication_role", "origin", Choice(&["origin", "replica", "local"]),
        "As a replica, foreign keys and ordinary triggers are off.").privileged(),
    setting("standard_conforming_strings", "on", OnlyDefault,
        "Backslashes in strings are plain.").reported(),
    setting("transform_null_equals", "off", OnlyDefault, "A comparison with NULL is null."),
    setting("check_function_bodies", "on", Bool, "Whether CREATE FUNCTION checks the body."),
    setting("escape_string_warning", "on", Bool,
        "Backslashes in strings are plain, so none is warned of."),
    setting("row_security", "on", Bool, "If off, a query that policies would restrict fails."),
    setting("xmloption", "content", Choice(&["content", "document"]), "There is no XML to read."),

    // Facts that clients ask for.
    fixed("block_size", "8192", "What PostgreSQL's size functions count in."),
    fixed("in_hot_standby", "off", "Whether the server is a replica.").reported(),
    fixed("integer_datetimes", "on", "Timestamps are integers.").reported(),
    fixed("is_superuser", "on", "Whether the session's user is a superuser.").reported(),
    fixed("lc_collate", "C.UTF-8", "Text sorts by code point."),
    fixed("lc_ctype", "C.UTF-8", "Case follows Unicode."),
    fixed("max_identifier_length", "63", "The most bytes in a name."),
    fixed("max_index_keys", "32", "The most columns in an index."),
    fixed("server_encoding", "UTF8", "The character set of stored text.").reported(),
    fixed("server_version", VERSION, "The version of PostgreSQL that Hyrax matches.").reported(),
    fixed("server_version_num", "150018", "That version as a number."),
    setting("session_authorization", "postgres", Text, "The session's user.").reported(),

    // Tuning. A hint is checked and shown, and changes nothing.
    hint("cpu_index_tuple_cost", "0.005", Real),
    hint("cpu_operator_cost", "0.0025", Real),
    hint("cpu_tuple_cost", "0.01", Real),
    hint("cursor_tuple_fraction", "0.1", Real),
    hint("deadlock_timeout", "1s", Milliseconds),
    hint("default_statistics_target", "100", COUNT),
    hint("effective_cache_size", "4GB", Kilobytes),
    hint("enable_bitmapscan", "on", Bool),
    hint("enable_hashagg", "on", Bool),
    hint("enable_hashjoin", "on", Bool),
    hint("enable_incremental_sort", "on", Bool),
    hint("enable_indexonlyscan", "on", Bool),
    hint("enable_indexscan", "on", Bool),
    hint("enable_material", "on", Bool),
    hint("enable_memoize", "on", Bool),
    hint("enable_mergejoin", "on", Bool),
    hint("enable_nestloop", "on", Bool),
    hint("enable_partitionwise_aggregate", "off", Bool),
    hint("enable_partitionwise_join", "off", Bool),
    hint("enable_seqscan", "on", Bool),
    hint("enable_sort", "on", Bool),
    hint("enable_tidscan", "on", Bool),
    hint("force_parallel_mode", "off", Choice(&["on", "off", "regress"])),
    hint("from_collapse_limit", "8", COUNT),
    hint("geqo", "on", Bool),
    hint("geqo_threshold", "12", COUNT),
    hint("hash_mem_multiplier", "2", Real),
    hint("jit", "off", Bool),
    hint("jit_above_cost", "100000", Real),
    hint("join_collapse_limit", "8", COUNT),
    hint("maintenance_work_mem", "64MB", Kilobytes),
    hint("max_stack_depth", "2MB", Kilobytes),
    hint("enable_partition_pruning", "on", Bool),
    hint("constraint_exclusion", "partition", Choice(&["partition", "on", "off"])),
    hint("max_parallel_maintenance_workers", "0", COUNT),
    hint("max_parallel_workers", "0", COUNT),
    setting("max_parallel_workers_per_gather", "3", COUNT,
        "The most other threads that help one aggregate or COPY."),
    hint("min_parallel_index_scan_size", "512kB", Kilobytes),
    hint("min_parallel_table_scan_size", "8MB", Kilobytes),
    hint("parallel_leader_participation", "on", Bool),
    hint("parallel_setup_cost", "1000", Real),
    hint("parallel_tuple_cost", "0.1", Real),
    hint("plan_cache_mode", "auto", Choice(&["auto", "force_generic_plan", "force_custom_plan"])),
    hint("random_page_cost", "4", Real),
    hint("seq_page_cost", "1", Real),
    hint("synchronize_seqscans", "on", Bool),
    hint("shared_buffers", "128MB", Kilobytes).at_start(),
    hint("temp_buffers", "8MB", Kilobytes),
];

/// Finds a setting by its name, in any case.
pub fn find(name: &str) -> Option<&'static Definition> {
    static BY_NAME: LazyLock<HashMap<String, &Definition>> = LazyLock::new(|| {
        DEFINITIONS.iter().map(|setting| (setting.name.to_ascii_lowercase(), setting)).collect()
    });
    BY_NAME.get(name).or_else(|| BY_NAME.get(&name.to_ascii_lowercase())).copied()
}

/// The setting that a misspelt name most likely means.
pub fn nearest(name: &str) -> Option<&'static str> {
    // The cut bounds the work for a long name.
    let name = name[..name.floor_char_boundary(64)].to_ascii_lowercase();
    let distance_to = |known: &str| strsim::damerau_levenshtein(&name, &known.to_ascii_lowercase());
    let (distance, nearest) =
        DEFINITIONS.iter().map(|setting| (distance_to(setting.name), setting.name)).min()?;
    (distance <= name.len().div_ceil(5)).then_some(nearest)
}

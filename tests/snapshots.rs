//! What a snapshot sees of a table after DDL that came later.

use crate::support::{Client, clients, in_folder, start_with};

/// `f(1)` reads no table, so a statement can be under way without a lock on `t`.
const COUNTER: &str = "
    CREATE TABLE t (k int); INSERT INTO t SELECT generate_series(1, 5000);
    CREATE FUNCTION f(x int) RETURNS bigint STABLE LANGUAGE plpgsql AS
    'BEGIN IF x = 1 THEN RETURN 1; END IF; RETURN (SELECT count(*) FROM t WHERE k = x); END'";
const OPEN_CURSOR: &str =
    "BEGIN; DECLARE c CURSOR FOR SELECT f(g) FROM generate_series(1, 3) g; FETCH 1 FROM c";
const INDEX_SCANS: &str = "SELECT sum(idx_scan) FROM pg_stat_xact_user_tables";

#[tokio::test]
async fn a_stable_function_does_not_read_through_an_index_newer_than_its_statement() {
    for (before, meanwhile) in
        [("", "CREATE INDEX ON t (k)"), ("CREATE INDEX ON t (k)", "REINDEX TABLE t")]
    {
        let (_server, [reader, other]) = clients(&format!("{COUNTER}; {before}")).await;
        reader.run(OPEN_CURSOR).await;
        other.run("DELETE FROM t WHERE k = 3").await;
        other.run(meanwhile).await;
        // This leaves a plan that uses the index in the function's cache.
        assert_eq!(reader.answer("SELECT f(2), f(3)").await, "1 0");
        assert_eq!(reader.answer(INDEX_SCANS).await, "2");
        assert_eq!(reader.answer("FETCH ALL FROM c").await, "1 1", "after {meanwhile}");
        assert_eq!(reader.answer("SELECT f(3)").await, "0");
        assert_eq!(reader.answer(INDEX_SCANS).await, "3", "a later statement uses the index again");
    }
}

#[tokio::test]
async fn nor_through_one_that_its_own_transaction_has_built_since() {
    let (_server, [client]) = clients(COUNTER).await;
    client.run(OPEN_CURSOR).await;
    client.run("DELETE FROM t WHERE k = 3; CREATE INDEX ON t (k)").await;
    assert_eq!(client.answer("SELECT f(2), f(3)").await, "1 0");
    assert_eq!(client.answer("FETCH ALL FROM c").await, "1 1");
}

#[tokio::test]
async fn a_function_that_an_index_build_calls_does_not_read_the_unfinished_index() {
    let (_server, [client]) = clients(
        "CREATE TABLE t (k int); INSERT INTO t VALUES (1), (2);
         CREATE FUNCTION found(x int) RETURNS bigint IMMUTABLE LANGUAGE plpgsql AS
         'BEGIN RETURN (SELECT count(*) FROM t WHERE k = x); END'",
    )
    .await;
    assert_eq!(client.answer("CREATE INDEX ON t (k, (1 / found(k)))").await, "");
}

#[tokio::test]
async fn the_queries_of_one_stable_call_share_a_snapshot() {
    let (_server, [reader, other]) = clients(
        "CREATE TABLE t (k int);
         CREATE FUNCTION growth() RETURNS bigint STABLE LANGUAGE plpgsql AS
         'DECLARE n bigint := (SELECT count(*) FROM t);
          BEGIN PERFORM pg_advisory_xact_lock(1); RETURN (SELECT count(*) FROM t) - n; END';
         CREATE FUNCTION caller() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN growth(); END'",
    )
    .await;
    other.run("SELECT pg_advisory_lock(1)").await;
    let insert = async {
        other.await_waiters(1).await;
        other.run("INSERT INTO t VALUES (1)").await;
        other.run("SELECT pg_advisory_unlock(1)").await;
    };
    assert_eq!(tokio::join!(reader.answer("SELECT caller()"), insert).0, "0");
}

const OLD_SNAPSHOT: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1";
const FILE: &str = "SELECT relfilenode FROM pg_class WHERE relname = 't'";
const DOMAINS: &str = "
    CREATE DOMAIN plain AS text; CREATE DOMAIN short AS varchar(5); CREATE DOMAIN filled AS text \
                       CHECK (VALUE <> '')";

#[tokio::test]
async fn a_change_of_type_that_keeps_the_values_rewrites_nothing() {
    let (_server, [reader, other]) = clients(DOMAINS).await;
    for (from, to, value) in [
        ("numeric(6,2)", "numeric(9,2)", "1.50"),
        ("numeric(6,2)", "numeric", "1.50"),
        ("varchar(3)", "varchar(5)", "abc"),
        ("varchar(3)", "text USING v::text", "abc"),
        ("varchar(3)", "short", "abc"),
        ("short", "varchar(8)", "abc"),
        ("text", "plain", "abc"),
        ("filled", "text", "abc"),
        ("varbit(3)", "varbit(5)", "101"),
        ("bit(3)", "varbit", "101"),
        ("cidr", "inet", "10.0.0.0/8"),
        ("timestamp", "timestamptz", "2020-01-02 03:04:05.678912"),
        ("timestamptz(3)", "timestamp(3)", "2020-01-02 03:04:05.678"),
        ("timestamp(1)", "timestamp(3)", "2020-01-02 03:04:05.6"),
        ("timestamptz", "timestamptz(6)", "infinity"),
        ("time(1)", "time(3)", "03:04:05.6"),
        ("timetz(1)", "timetz(3)", "03:04:05.6+02"),
        ("interval(1)", "interval(3)", "00:00:05.6"),
        ("interval day", "interval day to minute", "3 days"),
    ] {
        other
            .run(&format!(
                "CREATE TABLE t (v {from} PRIMARY KEY); INSERT INTO t VALUES ('{value}')"
            ))
            .await;
        let (file, count) =
            (other.answer(FILE).await, format!("SELECT count(*) FROM t WHERE v = '{value}'"));
        reader.run(OLD_SNAPSHOT).await;
        other.run(&format!("SET TimeZone = 'Etc/UTC'; ALTER TABLE t ALTER v TYPE {to}")).await;
        assert_eq!(other.answer(FILE).await, file, "{from} to {to}");
        assert_eq!(other.answer(&count).await, "1", "{from} to {to}");
        other.run("DELETE FROM t").await;
        assert_eq!(reader.answer(&count).await, "1", "{from} to {to}");
        reader.run("COMMIT; DROP TABLE t").await;
    }
}

#[tokio::test]
async fn any_other_change_of_type_converts_and_checks_each_value() {
    let (_server, [client]) =
        clients(&format!("{DOMAINS}; CREATE EXTENSION citext; SET TimeZone = 'Europe/London'"))
            .await;
    for (from, to, value, outcome) in [
        ("numeric(6,2)", "numeric(9,3)", "1.5", "1.500"),
        ("numeric(6,2)", "numeric(3,2)", "15", "22003"),
        ("numeric", "numeric(9,2)", "1.555", "1.56"),
        ("text", "varchar(2)", "abc", "22001"),
        ("varchar(8)", "short", "abcdefg", "22001"),
        ("text", "filled", "", "23514"),
        ("char(2)", "char(4)", "a", "a   "),
        ("char(3)", "citext", "a", "a"),
        ("varbit(3)", "bit(3)", "10", "22026"),
        ("timestamp", "timestamptz", "2020-07-01 12:00", "2020-07-01 12:00:00+01"),
        ("time", "time(1)", "03:04:05.678", "03:04:05.7"),
        ("interval", "interval(1)", "5.678 s", "00:00:05.7"),
        ("interval day to minute", "interval day", "3 days 04:05", "3 days"),
        ("numeric(6,2)[]", "numeric(6,1)[]", "{1.25}", "{1.3}"),
    ] {
        let script = format!(
            "BEGIN; CREATE TABLE t (v {from}); INSERT INTO t VALUES ('{value}'); ALTER TABLE t \
             ALTER v TYPE {to}; TABLE t"
        );
        assert_eq!(client.answer(&script).await, outcome, "{from} to {to}");
        client.run("ROLLBACK").await;
    }
}

#[tokio::test]
async fn a_new_column_of_a_domain_without_constraints_rewrites_nothing() {
    let (_server, [reader, other]) =
        clients(&format!("{DOMAINS}; CREATE TABLE t AS SELECT 1 AS k")).await;
    reader.run(OLD_SNAPSHOT).await;
    other.run("DELETE FROM t; ALTER TABLE t ADD a plain DEFAULT 'a', ADD b short").await;
    assert_eq!(reader.answer("TABLE t").await, "1 a NULL");
}

const VIEW: &str = "
    CREATE TABLE t (k int); INSERT INTO t VALUES (0);
    CREATE MATERIALIZED VIEW m AS TABLE t; CREATE UNIQUE INDEX ON m (k)";

/// As in PostgreSQL, it sees the new rows. The larger refresh spills to blocks.
#[tokio::test]
async fn an_older_snapshot_sees_the_rows_of_a_refresh() {
    for (added, outcome) in [(1, "2"), (2000, "2001")] {
        let (_server, [reader, other]) = clients(VIEW).await;
        reader.run(OLD_SNAPSHOT).await;
        other
            .run(&format!(
                "INSERT INTO t SELECT generate_series(1, {added}); REFRESH MATERIALIZED VIEW m"
            ))
            .await;
        assert_eq!(reader.answer("SELECT count(*) FROM m").await, outcome);
        other.run("DELETE FROM t").await;
        other.run("REFRESH MATERIALIZED VIEW CONCURRENTLY m").await;
        other.run("CHECKPOINT").await;
        assert_eq!(
            reader.answer("SELECT count(*) FROM m").await,
            outcome,
            "a concurrent refresh is an ordinary write"
        );
        assert_eq!(reader.answer("SELECT k FROM m WHERE k = 1").await, "1");
        assert_eq!(reader.answer("COMMIT; SELECT count(*) FROM m").await, "0");
    }
}

#[tokio::test]
async fn so_does_an_older_statement_of_the_refreshing_transaction() {
    let (_server, [client]) = clients(&format!(
        "{VIEW}; CREATE FUNCTION size() RETURNS bigint STABLE LANGUAGE sql AS 'SELECT count(*) \
         FROM m'"
    ))
    .await;
    client
        .run(
            "BEGIN; DECLARE c CURSOR FOR SELECT size(); INSERT INTO t VALUES (1); REFRESH \
             MATERIALIZED VIEW m",
        )
        .await;
    assert_eq!(client.answer("FETCH c").await, "2");
}

#[tokio::test]
async fn a_refresh_that_was_prepared_before_a_restart_is_seen_likewise() {
    let folder = tempfile::tempdir().unwrap();
    let server = start_with(in_folder(&folder));
    let client = Client::connect(&server.url()).await;
    client.run(VIEW).await;
    client
        .run(
            "BEGIN; INSERT INTO t VALUES (1); REFRESH MATERIALIZED VIEW m; PREPARE TRANSACTION 'p'",
        )
        .await;
    server.stop().unwrap();

    let server = start_with(in_folder(&folder));
    let (reader, other) =
        (Client::connect(&server.url()).await, Client::connect(&server.url()).await);
    reader.run(OLD_SNAPSHOT).await;
    other.run("COMMIT PREPARED 'p'").await;
    assert_eq!(reader.answer("SELECT count(*) FROM m; SELECT count(*) FROM t").await, "2 1");
}

#[tokio::test]
async fn a_rewrite_that_postgresql_does_not_need_hides_no_rows() {
    for (change, outcome) in [
        ("ALTER TABLE t ALTER v TYPE citext", "a (1)"),
        ("ALTER TABLE t ALTER v TYPE bpchar", "a (1)"),
        ("CREATE DOMAIN nick AS citext; ALTER TABLE t ALTER v TYPE nick", "a (1)"),
        ("ALTER TABLE t ALTER k TYPE regclass", "a (1)"),
        ("ALTER TYPE pair ADD ATTRIBUTE b int", "a (1,)"),
    ] {
        let (_server, [reader, other]) = clients(
            "CREATE EXTENSION citext; CREATE TYPE pair AS (a int);
             CREATE TABLE t (v text, p pair, k int); INSERT INTO t VALUES ('a', '(1)')",
        )
        .await;
        reader.run(OLD_SNAPSHOT).await;
        other.run(change).await;
        assert_eq!(reader.answer("SELECT v, p FROM t").await, outcome, "after {change}");
    }
}

const SKEW_TABLES: &str = "
    CREATE TABLE a (k int CONSTRAINT a_key UNIQUE, v int); INSERT INTO a SELECT \
                           generate_series(100, 200);
    CREATE INDEX a_v ON a (v); CREATE INDEX a_sum ON a ((k + v)); CREATE TABLE b (k int)";
const SERIALIZABLE: &str = "BEGIN ISOLATION LEVEL SERIALIZABLE";
const REWRITES: [&str; 3] = [
    "ALTER TABLE a ALTER v TYPE numeric",
    "ALTER TABLE a ADD r float DEFAULT random()",
    "TRUNCATE a",
];

/// `early` finds nothing in `a` and writes `b`. `late` finds nothing in `b` and, after the DDL,
/// writes `a`.
async fn outcome_of_skew(condition: &str, ddl: &str) -> String {
    let (_server, [early, late, admin]) = clients(SKEW_TABLES).await;
    late.run(&format!("{SERIALIZABLE}; TABLE b")).await;
    early
        .run(&format!(
            "{SERIALIZABLE}; SELECT FROM a WHERE {condition}; INSERT INTO b VALUES (1); COMMIT"
        ))
        .await;
    admin.run(ddl).await;
    late.answer("INSERT INTO a (k, v) VALUES (1, 1); COMMIT").await
}

#[tokio::test]
async fn serializable_finds_write_skew_across_ddl() {
    for (condition, ddl) in [
        ("k = 1", "REINDEX TABLE a"),
        ("k = 1", "ALTER TABLE a DROP CONSTRAINT a_key"),
        ("v = 1", "DROP INDEX a_v"),
        ("v = 1", "DROP INDEX a_v; CREATE INDEX ON a (v)"),
        ("v = 1", "DROP INDEX a_v; TRUNCATE a"),
        ("v = 1", "BEGIN; TRUNCATE a; ROLLBACK"),
        ("k + v = 2", "ALTER TABLE a ALTER v TYPE bigint"),
    ] {
        assert_eq!(outcome_of_skew(condition, ddl).await, "40001", "after {ddl}");
    }
    for rewrite in REWRITES {
        assert_eq!(
            outcome_of_skew("k = 1", rewrite).await,
            "40001",
            "an index scan, after {rewrite}"
        );
        assert_eq!(
            outcome_of_skew("k * 2 = 2", rewrite).await,
            "40001",
            "a table scan, after {rewrite}"
        );
    }
    assert_eq!(
        outcome_of_skew("k = 2", "DROP INDEX a_v").await,
        "",
        "reads of other indexes stay narrow"
    );
}

#[tokio::test]
async fn serializable_refuses_to_read_a_table_rewritten_since_its_snapshot() {
    for rewrite in REWRITES {
        let (_server, [reader, admin]) = clients(SKEW_TABLES).await;
        reader.run(&format!("{SERIALIZABLE}; TABLE b")).await;
        admin.run(rewrite).await;
        assert_eq!(reader.answer("SELECT count(*) FROM a").await, "40001", "after {rewrite}");
        reader
            .run(&format!("ROLLBACK; {SERIALIZABLE}; TABLE a; TRUNCATE a; TABLE a; COMMIT"))
            .await;
    }
}

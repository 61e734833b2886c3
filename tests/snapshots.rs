//! What a snapshot sees of a table after DDL that came later.

use crate::support::clients;

/// `f(1)` reads no table, so a statement can be under way without a lock on `t`.
const COUNTER: &str = "
    CREATE TABLE t (k int); INSERT INTO t SELECT generate_series(1, 5000);
    CREATE FUNCTION f(x int) RETURNS bigint STABLE LANGUAGE plpgsql AS
    'BEGIN IF x = 1 THEN RETURN 1; END IF; RETURN (SELECT count(*) FROM t WHERE k = x); END'";
const OPEN_CURSOR: &str = "BEGIN; DECLARE c CURSOR FOR SELECT f(g) FROM generate_series(1, 3) g; FETCH 1 FROM c";
const INDEX_SCANS: &str = "SELECT sum(idx_scan) FROM pg_stat_xact_user_tables";

#[tokio::test]
async fn a_stable_function_does_not_read_through_an_index_newer_than_its_statement() {
    for (before, meanwhile) in [("", "CREATE INDEX ON t (k)"), ("CREATE INDEX ON t (k)", "REINDEX TABLE t")] {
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

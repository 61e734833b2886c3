//! Waits, deadlocks and interruptions.

use crate::support::{Client, clients};

const TABLE: &str =
    "CREATE TABLE t (k int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 0), (2, 0)";
const ENDLESS: &str =
    "WITH RECURSIVE r (n) AS (VALUES (1) UNION ALL SELECT n FROM r) SELECT count(*) FROM r";

#[tokio::test]
async fn a_deadlock_fails_the_youngest_and_names_the_statements() {
    let (_server, [old, young, watcher]) = clients(TABLE).await;
    old.run("BEGIN").await;
    young.run("BEGIN").await;
    old.run("SELECT pg_advisory_xact_lock(7)").await;
    young.run("UPDATE t SET v = 1 WHERE k = 1").await;
    let close_cycle = async {
        watcher.await_waiters(1).await;
        let waits = watcher
            .answer(
                "SELECT locktype, blocking_statement, blocking_pid = ANY \
                 (pg_blocking_pids(waiting_pid)) FROM hyrax_lock_waits",
            )
            .await;
        assert_eq!(waits, "advisory SELECT pg_advisory_xact_lock(7) t");
        old.run("DELETE FROM t WHERE k = 1").await;
    };
    let error = tokio::join!(young.rows("SELECT pg_advisory_lock(7)"), close_cycle).0.unwrap_err();
    let error = error.as_db_error().unwrap();
    assert_eq!(error.code().code(), "40P01");
    for statement in
        ["pg_advisory_xact_lock(7)", "SET v = 1", "DELETE FROM t", "pg_advisory_lock(7)"]
    {
        assert!(error.detail().unwrap().contains(statement), "{error:?}");
    }
}

#[tokio::test]
async fn rollback_to_a_savepoint_frees_only_later_locks() {
    let (_server, [holder, other]) = clients(TABLE).await;
    holder
        .run("BEGIN; SELECT FROM t WHERE k = 1 FOR SHARE; SAVEPOINT s; SELECT FROM t FOR UPDATE")
        .await;
    assert_eq!(other.answer("SELECT k FROM t FOR KEY SHARE SKIP LOCKED").await, "");
    holder.run("ROLLBACK TO s").await;
    assert_eq!(other.answer("SELECT k FROM t FOR UPDATE SKIP LOCKED").await, "2");
    assert_eq!(other.answer("SELECT k FROM t FOR NO KEY UPDATE NOWAIT").await, "55P03");
    assert_eq!(other.answer("SELECT k FROM t ORDER BY k FOR SHARE NOWAIT").await, "1 2");
}

#[tokio::test]
async fn waits_and_computations_can_be_interrupted() {
    let (_server, [holder, victim]) = clients(TABLE).await;
    holder.run("BEGIN; LOCK t").await;
    assert_eq!(victim.answer("SET lock_timeout = 20; TABLE t").await, "55P03");
    assert_eq!(victim.answer("SET statement_timeout = 20; TABLE t").await, "57014");
    assert_eq!(victim.answer(&format!("SET statement_timeout = 20; {ENDLESS}")).await, "57014");
    for (function, code) in [("pg_cancel_backend", "57014"), ("pg_terminate_backend", "57P01")] {
        let signal = async {
            holder.await_waiters(1).await;
            holder.run(&format!("SELECT {function}(pid) FROM pg_locks WHERE NOT granted")).await;
        };
        assert_eq!(tokio::join!(victim.answer("TABLE t"), signal).0, code);
    }
}

#[tokio::test]
async fn an_idle_transaction_times_out_and_frees_its_locks() {
    let (_server, [idler, other]) = clients(TABLE).await;
    idler.run("SET idle_in_transaction_session_timeout = 50; BEGIN; UPDATE t SET v = 9").await;
    assert_eq!(other.answer("UPDATE t SET v = v + 1 WHERE k = 1 RETURNING v").await, "1");
}

#[tokio::test]
async fn racing_upserts_and_references_lose_nothing() {
    let (server, [client]) = clients(
        "CREATE TABLE parent (k int PRIMARY KEY, n int); CREATE TABLE child (k int REFERENCES \
         parent ON DELETE CASCADE)",
    )
    .await;
    let race = |number: usize| {
        let url = server.url();
        async move {
            let client = Client::connect(&url).await;
            for key in 0..60 {
                client
                    .run(&format!(
                        "INSERT INTO parent VALUES ({key}, 1) ON CONFLICT (k) DO UPDATE SET n = \
                         parent.n + 1"
                    ))
                    .await;
                let sql = [
                    "INSERT INTO parent VALUES (-1) ON CONFLICT DO NOTHING",
                    "INSERT INTO child VALUES (-1)",
                    "DELETE FROM parent WHERE k = -1",
                ][(number + key) % 3];
                assert!(matches!(client.answer(sql).await.as_str(), "" | "23503"));
            }
        }
    };
    futures::future::join_all((0..8).map(race)).await;
    assert_eq!(
        client.answer("SELECT count(*), min(n), max(n) FROM parent WHERE k >= 0").await,
        "60 8 8"
    );
    assert_eq!(
        client.answer("SELECT count(*) FROM child WHERE k NOT IN (SELECT k FROM parent)").await,
        "0"
    );
}

#[tokio::test]
async fn an_exported_snapshot_and_an_old_one_outlive_checkpoints() {
    let (_server, [old, copy, writer]) = clients(TABLE).await;
    let snapshot =
        old.answer("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT pg_export_snapshot()").await;
    for change in [
        "UPDATE t SET v = 5",
        "DELETE FROM t WHERE k = 1",
        "INSERT INTO t VALUES (3, 5)",
        "CREATE INDEX ON t (v)",
    ] {
        writer.run(change).await;
        writer.run("CHECKPOINT").await;
    }
    copy.run(&format!(
        "BEGIN ISOLATION LEVEL REPEATABLE READ; SET TRANSACTION SNAPSHOT '{snapshot}'"
    ))
    .await;
    for (reader, keys) in [(old, "1 2"), (copy, "1 2"), (writer, "")] {
        assert_eq!(reader.answer("SELECT k FROM t WHERE v = 0 ORDER BY k").await, keys);
    }
}

#[tokio::test]
async fn many_waiters_and_endless_queries_keep_nobody_else_waiting() {
    // Both ends of each connection are in this process, which may have only 1,024 descriptors.
    const WAITERS: usize = 300;
    let (server, [holder, other]) = clients(TABLE).await;
    holder.run("BEGIN; UPDATE t SET v = 0 WHERE k = 1").await;
    let mut tasks = Vec::new();
    for sql in
        std::iter::repeat_n("UPDATE t SET v = v + 1 WHERE k = 1", WAITERS).chain([ENDLESS; 4])
    {
        let client = Client::connect(&server.url()).await;
        tasks.push(tokio::spawn(async move { client.answer(sql).await }));
    }
    other.await_waiters(WAITERS).await;
    assert_eq!(other.answer("UPDATE t SET v = 7 WHERE k = 2 RETURNING v").await, "7");
    while !tasks[WAITERS..].iter().all(|task| task.is_finished()) {
        other
            .run("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE query LIKE 'WITH%'")
            .await;
    }
    holder.run("COMMIT").await;
    futures::future::join_all(tasks).await;
    assert_eq!(other.answer("SELECT v FROM t WHERE k = 1").await, WAITERS.to_string());
}

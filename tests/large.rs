//! Transactions that outgrow their buffer and the lock table, and clones.

use crate::support::{Client, clients};

const TABLE: &str =
    "CREATE TABLE t (k int PRIMARY KEY, v int); INSERT INTO t SELECT generate_series(1, 20000), 0";

#[tokio::test]
async fn a_spilled_transaction_keeps_savepoints_and_isolation() {
    let (_server, [writer, other, old]) = clients(TABLE).await;
    old.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT").await;
    writer
        .run("BEGIN; UPDATE t SET v = 1 WHERE k > 1; DECLARE c CURSOR FOR SELECT sum(v) FROM t")
        .await;
    writer
        .run(
            "SAVEPOINT s; UPDATE t SET k = -k WHERE k > 1; ROLLBACK TO s; DELETE FROM t WHERE k > \
             15000",
        )
        .await;
    other.run("UPDATE t SET v = 100000 WHERE k = 1").await;
    assert_eq!(
        writer.answer("FETCH c; SELECT k FROM t ORDER BY k DESC LIMIT 1").await,
        "19999 15000"
    );
    assert_eq!(other.answer("SELECT sum(v) FROM t").await, "100000");
    writer.run("COMMIT").await;
    assert_eq!(other.answer("SELECT sum(v), min(k) FROM t").await, "114999 1");
    assert_eq!(old.answer("SELECT sum(v), count(*) FROM t").await, "0 20000");
    assert_eq!(old.answer("UPDATE t SET v = 2 WHERE k = 77").await, "40001");
}

#[tokio::test]
async fn very_many_locks_block_just_their_rows_and_keys() {
    let (_server, [holder, other, watcher]) = clients(TABLE).await;
    let free = "SELECT count(*) FROM (SELECT FROM t FOR UPDATE SKIP LOCKED) free";
    holder
        .run(
            "BEGIN; SELECT FROM t WHERE k % 2 = 0 FOR UPDATE; SAVEPOINT s; UPDATE t SET v = 1 \
             WHERE k > 10",
        )
        .await;
    assert_eq!(other.answer(free).await, "5");
    holder.run("ROLLBACK TO s; INSERT INTO t SELECT generate_series(30000, 40000)").await;
    assert_eq!(other.answer(free).await, "10000");
    other.run("INSERT INTO t VALUES (29999)").await;
    let (duplicate, ()) = tokio::join!(other.answer("INSERT INTO t VALUES (30005)"), async {
        watcher.await_waiters(1).await;
        holder.run("PREPARE TRANSACTION 'large'").await;
        assert_eq!(watcher.answer(free).await, "10001");
        holder.run("COMMIT PREPARED 'large'").await;
    });
    assert_eq!(duplicate, "23505");
    assert_eq!(other.answer(free).await, "30002");
}

#[tokio::test]
async fn a_clone_has_what_was_committed_and_goes_its_own_way() {
    let (server, [admin]) = clients("CREATE DATABASE a").await;
    let connect = async |name| Client::connect(&format!("{}?dbname={name}", server.url())).await;
    let source = connect("a").await;
    source.run(&format!("{TABLE}; CREATE SEQUENCE s; SELECT nextval('s')")).await;
    source.run("BEGIN; DELETE FROM t WHERE k > 5").await;
    admin.run("CREATE DATABASE b TEMPLATE a").await;
    source.run("COMMIT").await;
    let copy = connect("b").await;
    copy.run("UPDATE t SET v = 1 WHERE k < 3; INSERT INTO t VALUES (0, 0)").await;
    assert_eq!(source.answer("SELECT count(*), sum(v), nextval('s') FROM t").await, "5 0 2");
    admin.run("DROP DATABASE a WITH (FORCE)").await;
    admin.run("CHECKPOINT").await;
    assert_eq!(copy.answer("SELECT count(*), sum(v), nextval('s') FROM t").await, "20001 2 2");
}

#[tokio::test]
async fn a_load_can_be_read_and_taken_back_at_any_point() {
    let (_server, [client]) = clients("CREATE TABLE t (k int PRIMARY KEY)").await;
    client.run("BEGIN").await;
    let mut kept = 0;
    for (round, size) in [3000, 1, 700, 2, 5000, 40, 900].into_iter().cycle().take(21).enumerate() {
        client
            .run(&format!(
                "SAVEPOINT s; INSERT INTO t SELECT generate_series({kept} + 1, {kept} + {size})"
            ))
            .await;
        match round % 4 {
            0 => client.run("ROLLBACK TO s").await,
            1 => {
                assert_eq!(
                    client.answer(&format!("INSERT INTO t VALUES ({kept} + {size})")).await,
                    "23505"
                );
                client.run("ROLLBACK TO s").await;
            }
            _ => kept += size,
        }
        if round % 3 == 2 {
            assert_eq!(
                client.answer("SELECT count(*), max(k) FROM t").await,
                format!("{kept} {kept}")
            );
        }
    }
    client.run("COMMIT").await;
    let all = "SELECT count(*), sum(k), (SELECT max(k) FROM t) FROM t";
    assert_eq!(client.answer(all).await, format!("{kept} {} {kept}", kept * (kept + 1) / 2));
}

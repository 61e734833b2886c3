//! Once `pg_terminate_backend` has returned, its session commits nothing.

use std::time::Duration;

use crate::support::{Client, clients};

#[tokio::test]
async fn a_commit_does_not_overtake_the_order_to_end() {
    let (server, [admin]) = clients("CREATE TABLE t (a int)").await;
    for round in 0..100 {
        let victim = Client::connect(&server.url()).await;
        let pid = victim.answer("BEGIN; INSERT INTO t VALUES (1); SELECT pg_backend_pid()").await;
        admin.run(&format!("SELECT pg_terminate_backend({pid})")).await;
        let ending = if round % 2 == 0 {
            "COMMIT".to_owned()
        } else {
            format!("PREPARE TRANSACTION '{round}'")
        };
        assert!(victim.rows(&ending).await.is_err());
    }
    assert_eq!(
        admin.answer("SELECT count(*) FROM t; SELECT count(*) FROM pg_prepared_xacts").await,
        "0 0"
    );
}

#[tokio::test]
async fn a_session_that_terminates_itself_keeps_neither_its_writes_nor_its_temporary_tables() {
    let (server, [admin]) = clients("CREATE TABLE t (a bool)").await;
    let insert = "INSERT INTO t VALUES (pg_terminate_backend(pg_backend_pid()))";
    for script in [
        insert.to_owned(),
        format!("BEGIN; {insert}; COMMIT"),
        format!("BEGIN; {insert}; PREPARE TRANSACTION 'p'"),
        format!("DO 'BEGIN {insert}; COMMIT; EXCEPTION WHEN OTHERS THEN COMMIT; END'"),
        format!("DO 'BEGIN {insert}; COMMIT; END'"),
    ] {
        let victim = Client::connect(&server.url()).await;
        victim.run("CREATE TEMP TABLE scratch (a int PRIMARY KEY)").await;
        assert!(victim.rows(&script).await.is_err(), "{script}");
        while admin.answer("SELECT count(*) FROM pg_stat_activity").await != "1" {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        let leftovers = "TABLE t; SELECT gid FROM pg_prepared_xacts; SELECT oid FROM pg_class \
                         WHERE relname = 'scratch'";
        assert_eq!(admin.answer(leftovers).await, "", "{script}");
    }
}

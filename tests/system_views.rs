//! Scans every system relation. A scan fails if it gives a value to a column that the relation's
//! family lacks, but only once it has a row to give, so the server here has one of everything.

use crate::support::{Client, clients};

/// What the rich schema lacks.
const MORE_OBJECTS: &str = "
    GRANT keeper TO clerk WITH ADMIN OPTION;
    ALTER ROLE clerk SET work_mem = '8MB';
    ALTER DATABASE postgres SET work_mem = '2MB';
    COMMENT ON ROLE clerk IS 'Sells';
    CREATE FUNCTION busy() RETURNS bigint
        RETURN (SELECT add(count(*)::int) + nextval('ticket') FROM things);
    CREATE VIEW sums AS SELECT add(1, 2);
    CREATE TABLE checked (n int CHECK (add(n) > 0));
    INSERT INTO checked VALUES (1), (2);
    PREPARE one AS SELECT 1;
    DECLARE held CURSOR WITH HOLD FOR SELECT 1";

/// Their rows come only from the state that the test sets up, and from no schema.
const OF_SESSIONS: [&str; 5] =
    ["pg_cursors", "pg_prepared_statements", "pg_prepared_xacts", "pg_locks", "hyrax_lock_waits"];

async fn count_rows(client: &Client, relation: &str) -> usize {
    let rows = client.rows(&format!("SELECT * FROM {relation}")).await;
    rows.unwrap_or_else(|error| panic!("{relation}: {error:?}")).len()
}

#[tokio::test]
async fn every_system_relation_can_be_filled() {
    let (_server, [reader, holder, waiter]) =
        clients("CREATE ROLE keeper; CREATE ROLE clerk").await;
    reader.run(include_str!("../compat-tests/rich_schema.sql")).await;
    reader.run(MORE_OBJECTS).await;
    holder.run("BEGIN; INSERT INTO checked VALUES (3); PREPARE TRANSACTION 'kept'").await;
    holder.run("BEGIN; CREATE TABLE fresh (n int); SELECT pg_advisory_lock(1)").await;
    holder.run("SELECT * FROM checked FOR UPDATE").await;

    let scan_all = async {
        reader.await_waiters(1).await;
        let relations = reader
            .rows(
                "SELECT oid::regclass FROM pg_class
                 WHERE relnamespace::regnamespace::text IN ('pg_catalog', 'information_schema')",
            )
            .await
            .unwrap()
            .concat();
        assert!(relations.len() > 200);
        for relation in &relations {
            let count = count_rows(&reader, relation).await;
            assert!(count > 0 || !OF_SESSIONS.contains(&relation.as_str()), "{relation} is empty");
        }
        assert_eq!(count_rows(&reader, "ticket").await, 1);
        holder.run("ROLLBACK").await;
    };
    tokio::join!(waiter.run("DELETE FROM checked WHERE n = 1"), scan_all);
}

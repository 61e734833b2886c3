//! OIDs that wrap around. No client can move the counter, so these tests stand inside the crate.

use std::path::Path;
use std::sync::Arc;

use pollster::block_on;

use super::Config;
use crate::instance::Instance;
use crate::mvcc::Mode;
use crate::session::{Collector, Session, open_instance, verify};
use crate::storage::TreeId;
use crate::types::row;
use crate::wal::Durability;

/// The last OID of the first lap.
const LAST_OID: i64 = 4_294_967_265;

/// One of each thing that takes an OID, and what leaves something behind under one.
const OBJECTS: &str = "
    CREATE TYPE mood AS ENUM ('sad', 'glad');
    CREATE TABLE kept (k serial PRIMARY KEY, m mood CHECK (m IS NOT NULL));
    TRUNCATE kept RESTART IDENTITY;
    INSERT INTO kept (m) VALUES ('glad');
    CREATE POLICY everyone ON kept USING (true);
    CREATE FUNCTION pass() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
    CREATE TRIGGER pass BEFORE INSERT ON kept FOR EACH ROW EXECUTE FUNCTION pass();
    CREATE TABLE gone (k serial); INSERT INTO gone DEFAULT VALUES; DROP TABLE gone";

const REPEATED_OIDS: &str = "
    SELECT count(*) - count(DISTINCT oid) FROM (
        SELECT oid FROM pg_class
        UNION ALL SELECT relfilenode FROM pg_class WHERE relfilenode <> oid
        UNION ALL SELECT oid FROM pg_constraint
        UNION ALL SELECT oid FROM pg_trigger
        UNION ALL SELECT oid FROM pg_policy
        UNION ALL SELECT oid FROM pg_enum
        UNION ALL SELECT oid FROM pg_proc
        UNION ALL SELECT oid FROM pg_type
        UNION ALL SELECT oid FROM pg_roles
        UNION ALL SELECT oid FROM pg_database
    ) every WHERE oid >= 16384";

fn open(folder: &Path) -> Arc<Instance> {
    let config = Config { data: Some(folder.join("data")), ..Config::default() };
    open_instance(config.lock_folder().unwrap(), config.to_settings().unwrap(), Mode::Normal)
        .unwrap()
}

fn connect(instance: &Arc<Instance>, database: &str) -> Session {
    Session::connect(instance.clone(), "postgres", database, &[], None).unwrap()
}

/// Returns the values, joined by spaces.
fn run(session: &mut Session, sql: &str) -> String {
    let mut collector = Collector::new(1 << 20);
    let outcome = block_on(session.run(&sql.into(), &[], true, &mut collector));
    block_on(session.conclude(outcome)).unwrap_or_else(|error| panic!("{sql}: {error}"));
    let values = collector.answers.into_iter().flat_map(|answer| answer.rows).flatten().flatten();
    values.collect::<Vec<_>>().join(" ")
}

/// One life of a server, with a session in the database `postgres`.
fn live(folder: &Path, work: impl FnOnce(&Arc<Instance>, &mut Session)) {
    let instance = open(folder);
    work(&instance, &mut connect(&instance, "postgres"));
    instance.close().unwrap();
}

fn set_last_oid(instance: &Instance, last: i64) {
    let (counters, state) = (TreeId::counters(0), row::encode(&[last.into(), true.into()]));
    instance
        .engine
        .write_autonomously(counters, &[0; 4], Some(&state), Durability::Deferred)
        .unwrap();
}

/// Roles are in every database's catalog, and a sequence or a table would show what an earlier one
/// left behind.
fn add_objects(session: &mut Session, numbers: std::ops::Range<u32>) {
    for number in numbers {
        run(session, &format!("CREATE ROLE r{number}; CREATE TABLE t{number} (k int)"));
        assert_eq!(
            run(session, &format!("INSERT INTO t{number} VALUES (7); TABLE t{number}")),
            "7"
        );
        assert_eq!(
            run(session, &format!("CREATE SEQUENCE s{number}; SELECT nextval('s{number}')")),
            "1"
        );
    }
}

#[test]
fn oids_wrap_around_and_pass_over_those_in_use() {
    let folder = tempfile::tempdir().unwrap();
    live(folder.path(), |instance, session| {
        for _ in 0..6 {
            run(session, "BEGIN; CREATE SEQUENCE undone; SELECT nextval('undone'); ROLLBACK");
        }
        run(session, OBJECTS);
        run(
            session,
            "BEGIN; CREATE TYPE late AS ENUM ('a'); CREATE TABLE waiting (k late CHECK (k = 'a'))",
        );
        run(session, "PREPARE TRANSACTION 'p'");
        run(session, "CREATE DATABASE other");
        run(&mut connect(instance, "other"), OBJECTS);
    });
    live(folder.path(), |instance, session| {
        set_last_oid(instance, LAST_OID - 16);
        let made = run(
            session,
            "CREATE TABLE last AS SELECT 1; SELECT 'last'::regclass::oid, ARRAY[last] FROM last",
        );
        assert_eq!(made, format!("{LAST_OID} {{(1)}}"));
        add_objects(session, 0..2);
        assert_eq!(run(session, "SELECT oid FROM pg_roles WHERE rolname = 'r0'"), "16385");
    });
    live(folder.path(), |instance, session| {
        add_objects(session, 2..20);
        run(session, "COMMIT PREPARED 'p'");
        assert_eq!(run(session, "INSERT INTO waiting VALUES ('a') RETURNING k"), "a");
        for session in [session, &mut connect(instance, "other")] {
            assert_eq!(run(session, REPEATED_OIDS), "0");
            assert_eq!(
                run(session, "SELECT count(*) FROM pg_roles WHERE rolname ~ '^r[0-9]'"),
                "20"
            );
            assert_eq!(
                run(session, "INSERT INTO kept (m) VALUES ('sad'); TABLE kept"),
                "1 glad 2 sad"
            );
        }
        verify(instance).unwrap();
    });
}

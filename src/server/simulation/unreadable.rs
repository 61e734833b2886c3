//! A catalog row that cannot be decoded spoils only its own object.

use std::sync::Arc;

use pollster::block_on;

use super::disk::SimulatedDisk;
use super::{connect, on_large_stack, open, query};
use crate::error::SqlState;
use crate::instance::Instance;
use crate::session::{Session, verify};
use crate::storage::TreeId;
use crate::txn::Transaction;

const SCHEMA: &str = "
    CREATE DOMAIN positive AS int CHECK (VALUE > 0);
    CREATE TABLE t (a int);
    CREATE INDEX i ON t (a);
    CREATE TABLE parted (a int) PARTITION BY LIST (a);
    CREATE TABLE part PARTITION OF parted DEFAULT;
    CREATE SEQUENCE s;
    CREATE VIEW v AS SELECT a FROM t;
    CREATE FUNCTION f(int) RETURNS int RETURN 1;
    CREATE TABLE other AS SELECT 7 AS a;
    INSERT INTO t VALUES (1)";

/// A server on which the object's row has been changed.
fn spoiled(oid_query: &str, change: impl Fn(&[u8]) -> Vec<u8>) -> (Arc<Instance>, Session) {
    let disk = SimulatedDisk::new(None);
    let instance = open(&disk).unwrap();
    let mut session = connect(&instance, "postgres").unwrap();
    query(&mut session, SCHEMA).unwrap();
    let oid: u32 =
        query(&mut session, &format!("SELECT {oid_query}")).unwrap()[0][0].parse().unwrap();

    let tree = TreeId::catalog(5);
    let key = oid.to_be_bytes();
    let mut txn = Transaction::new(instance.engine.clone(), 0, Arc::default());
    let row = txn.get(&txn.latest(), tree, &key, |row, _| change(row)).unwrap().unwrap();
    txn.write_untracked(tree, &key, Some(&row), 0);
    block_on(txn.commit()).unwrap();
    let instance = open(&disk).unwrap();
    let session = connect(&instance, "postgres").unwrap();
    (instance, session)
}

fn with_unknown_field(row: &[u8]) -> Vec<u8> {
    String::from_utf8(row.to_vec())
        .unwrap()
        .replacen("\"name\":", "\"colour\":1,\"name\":", 1)
        .into_bytes()
}

#[test]
fn it_is_refused_and_can_be_dropped() {
    // The OID of the object, statements that must be refused, and the one that drops it.
    let cases: [(&str, &[&str], &str); 7] = [
        (
            "'v'::regclass::oid",
            &["TABLE v", "ALTER VIEW v RENAME TO w", "GRANT SELECT ON v TO PUBLIC"],
            "DROP VIEW v",
        ),
        (
            "'t'::regclass::oid",
            &["TABLE t", "TABLE v", "ALTER TABLE t ADD b int"],
            "DROP TABLE t CASCADE",
        ),
        ("'i'::regclass::oid", &["INSERT INTO t VALUES (2)", "UPDATE t SET a = 2"], "DROP INDEX i"),
        (
            "'part'::regclass::oid",
            &["TABLE parted", "INSERT INTO parted VALUES (1)"],
            "DROP TABLE part",
        ),
        ("'s'::regclass::oid", &["SELECT nextval('s')"], "DROP SEQUENCE s"),
        ("'f'::regproc::oid", &["SELECT f(1)"], "DROP FUNCTION f(int)"),
        ("'positive'::regtype::oid::int - 5", &["SELECT (-1)::positive"], "DROP DOMAIN positive"),
    ];
    on_large_stack(move || {
        for (oid, refused, dropping) in cases {
            let (instance, mut session) = spoiled(oid, with_unknown_field);
            assert_eq!(query(&mut session, "TABLE other").unwrap(), [["7"]]);
            query(&mut session, "SELECT count(*) FROM pg_class, pg_type, pg_index").unwrap();
            for statement in refused.iter().chain(&["SELECT hyrax_script()"]) {
                let outcome = query(&mut session, statement).map_err(|error| error.code);
                assert_eq!(outcome, Err(SqlState::DATA_CORRUPTED), "{statement}");
            }
            assert!(verify(&instance).is_err(), "{oid}");
            query(&mut session, dropping).unwrap();
            query(&mut session, "SELECT hyrax_script()").unwrap();
            verify(&instance).unwrap();
        }
    });
}

#[test]
fn one_that_is_not_even_json_gets_a_name() {
    on_large_stack(|| {
        let (_, mut session) = spoiled("'t'::regclass::oid", |row| row[..row.len() / 2].to_vec());
        let found =
            query(&mut session, "SELECT relname FROM pg_class WHERE relname LIKE 'unreadable%'")
                .unwrap();
        query(&mut session, &format!("DROP TABLE {} CASCADE", found[0][0])).unwrap();
        assert_eq!(query(&mut session, "TABLE other").unwrap(), [["7"]]);
    });
}

//! Restarts. `compat-tests/test_crash.py` covers those after `kill -9`.

use std::collections::BTreeMap;

use hyrax::Server;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::support::{Client, in_folder, start_with};

#[tokio::test]
async fn random_changes_match_a_model_across_checkpoints_and_restarts() {
    let (folder, mut random, mut model) =
        (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1), BTreeMap::new());
    for round in 0..4 {
        let server = start_with(in_folder(&folder));
        let client = Client::connect(&server.url()).await;
        client
            .run(
                "CREATE TABLE IF NOT EXISTS t (k int PRIMARY KEY, size int, pad text); CREATE \
                 INDEX IF NOT EXISTS by_size ON t (size DESC, k)",
            )
            .await;
        for _ in 0..40 {
            let (first, size) = (random.random_range(0..3000), random.random_range(0..400));
            let last = first + random.random_range(0..200);
            if random.random_ratio(1, 3) {
                client.run(&format!("DELETE FROM t WHERE k BETWEEN {first} AND {last}")).await;
                model.retain(|key, _| !(first..=last).contains(key));
            } else {
                let upsert =
                    "ON CONFLICT (k) DO UPDATE SET size = excluded.size, pad = excluded.pad";
                client
                    .run(&format!(
                        "INSERT INTO t SELECT generate_series({first}, {last}), {size}, \
                         repeat('x', {size}) {upsert}"
                    ))
                    .await;
                model.extend((first..=last).map(|key| (key, size)));
            }
        }
        let expected =
            model.iter().map(|(key, size)| format!("{key} {size}")).collect::<Vec<_>>().join(" ");
        for access in [
            "ORDER BY k + 0",
            "WHERE k >= 0 ORDER BY k LIMIT 9999",
            "WHERE size = ANY (ARRAY(SELECT size FROM t)) ORDER BY k + 0",
        ] {
            assert_eq!(
                client.answer(&format!("SELECT k, length(pad) FROM t {access}")).await,
                expected,
                "round {round}, {access}"
            );
        }
    }
}

#[tokio::test]
async fn a_clean_restart_keeps_databases_and_skips_no_sequence_value() {
    let folder = tempfile::tempdir().unwrap();
    let server = start_with(in_folder(&folder));
    let client = Client::connect(&server.url()).await;
    client.run("CREATE DATABASE other").await;
    client
        .run(
            "CREATE TABLE t (id serial); INSERT INTO t DEFAULT VALUES; CREATE TEMP TABLE scratch \
             ()",
        )
        .await;
    assert!(
        Server::start(in_folder(&folder))
            .err()
            .unwrap()
            .to_string()
            .contains("in use by another server")
    );
    server.stop().unwrap();

    let server = start_with(in_folder(&folder));
    let client = Client::connect(&server.url()).await;
    assert_eq!(client.answer("INSERT INTO t DEFAULT VALUES RETURNING id").await, "2");
    assert_eq!(client.answer("SELECT count(*) FROM pg_class WHERE relname = 'scratch'").await, "0");
    assert_eq!(
        Client::connect(&format!("{}?dbname=other", server.url())).await.answer("TABLE t").await,
        "42P01"
    );
}

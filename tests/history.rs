//! Random concurrent transactions append numbers to lists and read them. The lists' final contents
//! give the order of all writes, and so the dependencies between the transactions, in which a cycle
//! is an anomaly.
//!
//! Meanwhile one more session changes the tables' definitions, and the server is restarted under
//! load.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tokio_postgres::Error;

use crate::support::{Client, in_folder, start_with};

const KEYS: usize = 6;
const LIVES: u64 = 3;
const WORKERS: u64 = 6;
const ATTEMPTS_PER_LIFE: u64 = 50;

/// A list is one row of `arrays`, or many rows of another table, where each append is a phantom. It
/// starts with 0.
const TABLES: [&str; 3] = ["arrays", "items_a", "items_b"];
const SCHEMA: &str = "
    CREATE TABLE arrays (k int PRIMARY KEY, items int[], pad numeric(3,1), at timestamp);
    CREATE TABLE items_a (k int, place int, item int, pad numeric(3,1), at timestamp, PRIMARY KEY \
                      (place, k));
    CREATE TABLE items_b (LIKE items_a INCLUDING ALL);
    CREATE INDEX items_a_k ON items_a (k); CREATE INDEX items_b_k ON items_b (k);
    INSERT INTO arrays VALUES (0, '{0}'), (3, '{0}');
    INSERT INTO items_a VALUES (1, 0, 0), (4, 0, 0);
    INSERT INTO items_b VALUES (2, 0, 0), (5, 0, 0)";

#[derive(Default)]
struct Transaction {
    appends: Vec<u64>,
    /// A key and its list, without the transaction's own numbers.
    reads: Vec<(usize, Vec<u64>)>,
    /// Whether it was being committed or prepared when the server stopped.
    is_in_doubt: bool,
}

fn is_cut_off(error: &Error) -> bool {
    error.code().is_none_or(|code| code.code() == "57P01")
}

/// Two appends that take the same place break the primary key.
fn is_conflict(error: &Error) -> bool {
    error.code().is_some_and(|code| matches!(code.code(), "40001" | "40P01" | "23505"))
}

async fn read(client: &Client, key: usize) -> Result<Vec<u64>, Error> {
    let query = match TABLES[key % TABLES.len()] {
        "arrays" => format!("SELECT unnest(items) FROM arrays WHERE k = {key}"),
        table => format!("SELECT item FROM {table} WHERE k = {key} ORDER BY place + 0"),
    };
    let mut list: Vec<u64> =
        client.rows(&query).await?.iter().map(|row| row[0].parse().unwrap()).collect();
    assert_eq!(list.first(), Some(&0), "list {key} has vanished");
    Ok(list.split_off(1))
}

fn append(key: usize, number: u64, random: &mut StdRng) -> String {
    match TABLES[key % TABLES.len()] {
        "arrays" if random.random() => {
            format!("UPDATE arrays SET items = items || {number} WHERE k = {key}")
        }
        // This gives the list a new row id.
        "arrays" => format!(
            "WITH old AS (DELETE FROM arrays WHERE k = {key} RETURNING items)
             INSERT INTO arrays (k, items) SELECT {key}, items || {number} FROM old"
        ),
        table => format!(
            "INSERT INTO {table} SELECT {key}, count(*), {number} FROM {table} WHERE k = {key}"
        ),
    }
}

/// `None` if it was rolled back on purpose.
async fn attempt(
    client: &Client,
    level: &str,
    id: u64,
    random: &mut StdRng,
) -> Result<Option<Transaction>, Error> {
    let mut transaction = Transaction::default();
    client.rows(&format!("BEGIN ISOLATION LEVEL {level}")).await?;
    for number in id * 10..id * 10 + random.random_range(2..5) {
        let key = random.random_range(0..KEYS);
        let append = append(key, number, random);
        match random.random_range(0..10) {
            0 => _ = client.rows(&format!("SAVEPOINT s; {append}; ROLLBACK TO s")).await?,
            1..=3 => client.rows(&append).await.map(|_| transaction.appends.push(number))?,
            _ => {
                let mut list = read(client, key).await?;
                list.retain(|number| !transaction.appends.contains(number));
                transaction.reads.push((key, list));
            }
        }
    }
    let (ending, is_committed) = match random.random_range(0..10) {
        0 => (
            vec![format!("PREPARE TRANSACTION '{id}'"), format!("ROLLBACK PREPARED '{id}'")],
            false,
        ),
        1 | 2 => {
            (vec![format!("PREPARE TRANSACTION '{id}'"), format!("COMMIT PREPARED '{id}'")], true)
        }
        3 => (vec!["ROLLBACK".to_owned()], false),
        _ => (vec!["COMMIT".to_owned()], true),
    };
    for statement in ending {
        match client.rows(&statement).await {
            Err(error) if is_cut_off(&error) => {
                return Ok(Some(Transaction { is_in_doubt: true, ..transaction }));
            }
            outcome => outcome?,
        };
    }
    Ok(is_committed.then_some(transaction))
}

/// Goes on until it has made its attempts, or the server stops.
async fn work(client: Client, level: &str, seed: u64) -> Vec<Transaction> {
    let (mut random, mut committed) = (StdRng::seed_from_u64(seed), Vec::new());
    for id in seed * 1000..seed * 1000 + ATTEMPTS_PER_LIFE {
        match attempt(&client, level, id, &mut random).await {
            Ok(transaction) => committed.extend(transaction),
            Err(error) if is_cut_off(&error) => break,
            Err(error) => {
                assert!(is_conflict(&error), "{error:?}");
                _ = client.rows("ROLLBACK").await;
            }
        }
    }
    committed
}

/// Goes on until the server stops, and returns how many changes it has made. A rewrite hides its
/// table from the older snapshots of REPEATABLE READ, as in PostgreSQL, so only SERIALIZABLE gets
/// those.
async fn change_definitions(client: Client, level: &str, life: u64) -> usize {
    let (mut random, mut count) = (StdRng::seed_from_u64(life), 0);
    for precision in (life * 300 + 4..).map(|precision| precision.min(life * 300 + 300)) {
        let table = TABLES.choose(&mut random).unwrap();
        let mut changes = vec![
            format!("REINDEX TABLE {table}"),
            format!("DROP INDEX IF EXISTS {table}_k"),
            format!("DROP INDEX IF EXISTS {table}_k; CREATE INDEX {table}_k ON {table} (k)"),
            format!("CREATE INDEX IF NOT EXISTS {table}_k ON {table} (k)"),
            format!(
                "ALTER TABLE {table} ALTER pad TYPE numeric({precision},1), ALTER at TYPE \
                 timestamp"
            ),
            format!("ALTER TABLE {table} ALTER at TYPE timestamptz"),
            format!("ALTER TABLE {table} DROP IF EXISTS extra, ADD extra int DEFAULT 1"),
            format!("SAVEPOINT s; TRUNCATE {table}; ROLLBACK TO s"),
        ];
        if level == "SERIALIZABLE" {
            changes
                .push(format!("ALTER TABLE {table} ALTER pad TYPE numeric({precision},1) USING 1"));
            changes.push(format!(
                "ALTER TABLE {table} DROP IF EXISTS extra, ADD extra float DEFAULT random()"
            ));
        }
        let change = changes.choose(&mut random).unwrap();
        match client.rows(&format!("BEGIN; SET LOCAL TimeZone = UTC; {change}; COMMIT")).await {
            Ok(_) => count += 1,
            Err(error) if is_cut_off(&error) => break,
            Err(error) => {
                assert_eq!(error.code().unwrap().code(), "40P01", "{change}: {error:?}");
                _ = client.rows("ROLLBACK").await;
            }
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    count
}

/// The transactions that committed or may have, and the final lists.
async fn play(level: &'static str) -> (Vec<Transaction>, Vec<Vec<u64>>) {
    let (folder, mut history) = (tempfile::tempdir().unwrap(), Vec::new());
    let mut server = start_with(in_folder(&folder));
    let mut client = Client::connect(&server.url()).await;
    client.run(SCHEMA).await;
    for life in 0..LIVES {
        let mut workers = Vec::new();
        for seed in life * WORKERS + 1..=(life + 1) * WORKERS {
            workers.push(tokio::spawn(work(Client::connect(&server.url()).await, level, seed)));
        }
        let changer =
            tokio::spawn(change_definitions(Client::connect(&server.url()).await, level, life));
        // The first to finish stops the server under the others.
        let (first, _, others) = futures::future::select_all(workers).await;
        tokio::task::spawn_blocking(|| server.stop()).await.unwrap().unwrap();
        history.extend(first.unwrap());
        for other in others {
            history.extend(other.await.unwrap());
        }
        assert!(changer.await.unwrap() > 0);

        server = start_with(in_folder(&folder));
        client = Client::connect(&server.url()).await;
        for row in client.rows("SELECT gid FROM pg_prepared_xacts").await.unwrap() {
            client.run(&format!("COMMIT PREPARED '{}'", row[0])).await;
        }
    }
    let mut lists = Vec::new();
    for key in 0..KEYS {
        lists.push(read(&client, key).await.unwrap());
    }
    (history, lists)
}

/// Edges as earlier and later transaction, and whether the earlier only missed the later's write.
async fn dependencies(level: &'static str) -> Vec<(usize, usize, bool)> {
    let (mut history, lists) = play(level).await;
    let mut stored = lists.concat();
    history.retain(|done| {
        !done.is_in_doubt || done.appends.iter().any(|number| stored.contains(number))
    });
    assert!(history.len() > 100);
    let writers: HashMap<u64, usize> = history
        .iter()
        .enumerate()
        .flat_map(|(index, done)| done.appends.iter().map(move |&number| (number, index)))
        .collect();
    let mut appended: Vec<u64> = writers.keys().copied().collect();
    stored.sort_unstable();
    appended.sort_unstable();
    assert_eq!(stored, appended, "exactly the committed appends are there");
    let mut edges: Vec<_> = lists
        .iter()
        .flat_map(|list| list.windows(2))
        .map(|pair| (writers[&pair[0]], writers[&pair[1]], false))
        .collect();
    for (reader, (key, seen)) in history
        .iter()
        .enumerate()
        .flat_map(|(index, done)| done.reads.iter().map(move |read| (index, read)))
    {
        assert!(lists[*key].starts_with(seen));
        edges.extend(seen.last().map(|number| (writers[number], reader, false)));
        edges.extend(lists[*key].get(seen.len()).map(|number| (reader, writers[number], true)));
    }
    edges.retain(|(earlier, later, _)| earlier != later);
    edges
}

/// Peels off transactions that follow no other, until none is left or all that are left lie on or
/// behind a cycle.
fn has_cycle(mut edges: Vec<(usize, usize, bool)>) -> bool {
    loop {
        let (count, followers) =
            (edges.len(), edges.iter().map(|edge| edge.1).collect::<HashSet<_>>());
        edges.retain(|edge| followers.contains(&edge.0));
        if edges.len() == count {
            return count > 0;
        }
    }
}

#[tokio::test]
async fn serializable_histories_have_no_cycle() {
    assert!(!has_cycle(dependencies("SERIALIZABLE").await));
}

#[tokio::test]
async fn repeatable_read_allows_write_skew_and_nothing_worse() {
    let edges = dependencies("REPEATABLE READ").await;
    assert!(has_cycle(edges.clone()));
    assert!(!has_cycle(edges.into_iter().filter(|edge| !edge.2).collect()));
}

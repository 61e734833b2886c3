//! Random concurrent transactions append numbers to lists and read them. The lists' final contents give the order of
//! all writes, and so the dependencies between the transactions, in which a cycle is an anomaly.

use std::collections::HashMap;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::support::{Client, start};

const KEYS: usize = 6;

#[derive(Default)]
struct Transaction {
    appends: Vec<u64>,
    /// A key and its list, without the transaction's own numbers.
    reads: Vec<(usize, Vec<u64>)>,
}

async fn read(client: &Client, key: usize) -> Result<Vec<u64>, tokio_postgres::Error> {
    Ok(client
        .rows(&format!("SELECT unnest(items) FROM lists WHERE k = {key}"))
        .await?
        .iter()
        .map(|row| row[0].parse().unwrap())
        .collect())
}

/// `None` if it was rolled back on purpose.
async fn attempt(
    client: &Client,
    level: &str,
    id: u64,
    random: &mut StdRng,
) -> Result<Option<Transaction>, tokio_postgres::Error> {
    let mut transaction = Transaction::default();
    client.rows(&format!("BEGIN ISOLATION LEVEL {level}")).await?;
    for number in id * 10..id * 10 + 4 {
        let key = random.random_range(0..KEYS);
        let append = format!("UPDATE lists SET items = items || {number} WHERE k = {key}");
        match random.random_range(0..10) {
            0 => _ = client.rows(&format!("SAVEPOINT s; {append}; ROLLBACK TO s")).await?,
            1..=3 => client.rows(&append).await.map(|_| transaction.appends.push(number))?,
            _ => transaction.reads.push((
                key,
                read(client, key).await?.into_iter().filter(|number| !transaction.appends.contains(number)).collect(),
            )),
        }
    }
    let ending = random.random_range(0..10);
    if ending < 3 {
        client.rows(&format!("PREPARE TRANSACTION '{id}'")).await?;
    }
    let (end, is_committed) = match ending {
        0 => (format!("ROLLBACK PREPARED '{id}'"), false),
        1 | 2 => (format!("COMMIT PREPARED '{id}'"), true),
        3 => ("ROLLBACK".to_owned(), false),
        _ => ("COMMIT".to_owned(), true),
    };
    client.rows(&end).await.map(|_| is_committed.then_some(transaction))
}

async fn work(url: &str, level: &str, seed: u64) -> Vec<Transaction> {
    let (client, mut random, mut committed) = (Client::connect(url).await, StdRng::seed_from_u64(seed), Vec::new());
    for id in seed * 1000..seed * 1000 + 150 {
        match attempt(&client, level, id, &mut random).await {
            Ok(transaction) => committed.extend(transaction),
            Err(error) => {
                assert!(matches!(error.code().unwrap().code(), "40001" | "40P01"), "{error:?}");
                client.run("ROLLBACK").await;
            }
        }
    }
    committed
}

/// Edges as earlier and later transaction, and whether the earlier only missed the later's write.
async fn dependencies(level: &str) -> Vec<(usize, usize, bool)> {
    let server = start();
    let (url, client) = (server.url(), Client::connect(&server.url()).await);
    client.run(&format!("CREATE TABLE lists (k int PRIMARY KEY, items int[]); INSERT INTO lists SELECT generate_series(0, {KEYS}), '{{}}'")).await;
    let history: Vec<Transaction> =
        futures::future::join_all((1..=6).map(|seed| work(&url, level, seed))).await.into_iter().flatten().collect();
    assert!(history.len() > 100);
    let writers: HashMap<u64, usize> = history
        .iter()
        .enumerate()
        .flat_map(|(index, done)| done.appends.iter().map(move |&number| (number, index)))
        .collect();
    let mut lists = Vec::new();
    for key in 0..KEYS {
        lists.push(read(&client, key).await.unwrap());
    }
    assert_eq!(lists.concat().len(), writers.len(), "exactly the committed appends are there");
    let mut edges: Vec<_> = lists
        .iter()
        .flat_map(|list| list.windows(2))
        .map(|pair| (writers[&pair[0]], writers[&pair[1]], false))
        .collect();
    for (reader, (key, seen)) in
        history.iter().enumerate().flat_map(|(index, done)| done.reads.iter().map(move |read| (index, read)))
    {
        assert!(lists[*key].starts_with(seen));
        edges.extend(seen.last().map(|number| (writers[number], reader, false)));
        edges.extend(lists[*key].get(seen.len()).map(|number| (reader, writers[number], true)));
    }
    edges.retain(|(earlier, later, _)| earlier != later);
    edges
}

/// Peels off transactions that follow no other, until none is left or all that are left lie on or behind a cycle.
fn has_cycle(mut edges: Vec<(usize, usize, bool)>) -> bool {
    loop {
        let (count, followers) =
            (edges.len(), edges.iter().map(|edge| edge.1).collect::<std::collections::HashSet<_>>());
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

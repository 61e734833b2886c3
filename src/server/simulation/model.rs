//! What the database should hold, and random statements that change it.

use std::collections::BTreeMap;

use rand::RngExt;
use rand::rngs::StdRng;

/// The keys and values of each table.
pub type Tables = BTreeMap<String, BTreeMap<i32, i32>>;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Model {
    pub tables: Tables,
    /// The tables of the database `copy`, if that clone exists.
    pub copy: Option<Tables>,
    /// The table that a prepared transaction writes, and the first key.
    pub prepared: Option<(String, i32)>,
}

const PREPARED_KEYS: i32 = 40;

fn upsert(
    table: &str,
    rows: &mut BTreeMap<i32, i32>,
    first: i32,
    count: i32,
    value: i32,
) -> String {
    rows.extend((first..first + count).map(|key| (key, value)));
    format!(
        "INSERT INTO {table} SELECT generate_series({first}, {}), {value}, repeat('x', {value}) \
         ON CONFLICT (k) DO UPDATE SET v = excluded.v, pad = excluded.pad",
        first + count - 1
    )
}

/// Makes a random change to the rows, and returns a statement that does the same.
fn write(table: &str, rows: &mut BTreeMap<i32, i32>, random: &mut StdRng) -> String {
    // A large write is spilled, and committed as blocks.
    let first = random.random_range(0..300);
    let count = if random.random_ratio(1, 4) { 150 } else { random.random_range(1..6) };
    let keys = first..first + count;
    let condition = format!("k >= {first} AND k < {}", first + count);
    match random.random_range(0..5) {
        0 => {
            rows.retain(|key, _| !keys.contains(key));
            format!("DELETE FROM {table} WHERE {condition}")
        }
        1 => {
            for (_, value) in rows.range_mut(keys) {
                *value += 1;
            }
            format!("UPDATE {table} SET v = v + 1, pad = pad || 'x' WHERE {condition}")
        }
        _ => upsert(table, rows, first, count, random.random_range(0..400)),
    }
}

impl Model {
    /// Changes the model, and returns a query that does the same in one transaction.
    pub fn step(&mut self, random: &mut StdRng) -> String {
        let table = format!("t{}", random.random_range(0..3));
        if let Some((table, first)) = self.prepared.take_if(|prepared| prepared.0 == table) {
            if random.random_ratio(1, 3) {
                return format!("ROLLBACK PREPARED '{table} {first}'");
            }
            upsert(&table, self.tables.entry(table.clone()).or_default(), first, PREPARED_KEYS, 7);
            return format!("COMMIT PREPARED '{table} {first}'");
        }
        let Some(rows) = self.tables.get_mut(&table) else {
            let load = write(&table, self.tables.entry(table.clone()).or_default(), random);
            return format!(
                "CREATE TABLE {table} (k int PRIMARY KEY, v int, pad text); {load}; \
                 CREATE INDEX ON {table} (v)"
            );
        };
        match random.random_range(0..24) {
            0 => {
                self.tables.remove(&table);
                format!("DROP TABLE {table}")
            }
            1 => {
                rows.clear();
                format!("TRUNCATE {table}; {}", write(&table, rows, random))
            }
            2 => format!("ALTER TABLE {table} ALTER v TYPE int USING v + 0"),
            3 | 4 if self.prepared.is_none() => {
                let first = random.random_range(0..300);
                self.prepared = Some((table.clone(), first));
                format!(
                    "BEGIN; {}; PREPARE TRANSACTION '{table} {first}'",
                    upsert(&table, &mut rows.clone(), first, PREPARED_KEYS, 7)
                )
            }
            5 if self.copy.take().is_some() => "DROP DATABASE copy".to_owned(),
            5 => {
                self.copy = Some(self.tables.clone());
                "CREATE DATABASE copy TEMPLATE postgres".to_owned()
            }
            6..=8 => "CHECKPOINT".to_owned(),
            9..=11 => {
                format!("SET LOCAL synchronous_commit = off; {}", write(&table, rows, random))
            }
            12..=15 => {
                let kept = write(&table, rows, random);
                let undone = write(&table, &mut rows.clone(), random);
                format!(
                    "BEGIN; {kept}; SAVEPOINT s; {undone}; ROLLBACK TO s; {}; COMMIT",
                    write(&table, rows, random)
                )
            }
            _ => write(&table, rows, random),
        }
    }
}

//! A sample of a table's rows, and what it says about the table's columns.

use crate::types::{Value, row};

/// Some rows from all over a table.
pub struct Sample {
    /// The size of the table when they were taken.
    pub table_rows: u64,
    /// The values of each column, sorted, by position.
    columns: Vec<Vec<Value>>,
    /// The estimate of how many different values each column has in the whole table.
    distinct: Vec<f64>,
}

impl Sample {
    /// `changes` has for each column the share of rows that differ there from the next row.
    pub fn new(table_rows: u64, mut columns: Vec<Vec<Value>>, changes: &[f64]) -> Self {
        for values in &mut columns {
            values.sort();
        }
        let distinct = columns
            .iter()
            .zip(changes)
            .map(|(values, &changes)| estimate_distinct(values, table_rows, changes))
            .collect();
        Self { table_rows, columns, distinct }
    }

    /// Of a column: the share of nulls, the mean width in bytes, and the number of distinct values.
    pub fn summary(&self, position: usize) -> Option<(f64, usize, f64)> {
        let column = self.column(position).filter(|column| !column.values.is_empty())?;
        let width_bytes = row::encode(column.values).len() / column.values.len();
        Some((column.share(Value::is_null), width_bytes, column.distinct))
    }

    pub(super) fn column(&self, position: usize) -> Option<ColumnSample<'_>> {
        let values = self.columns.get(position)?;
        Some(ColumnSample { values, distinct: self.distinct[position] })
    }
}

pub struct ColumnSample<'a> {
    pub values: &'a [Value],
    pub distinct: f64,
}

impl ColumnSample<'_> {
    /// The share of its values that pass a test.
    pub fn share(&self, test: impl Fn(&Value) -> bool) -> f64 {
        let passing = self.values.iter().filter(|value| test(value)).count();
        passing as f64 / self.values.len().max(1) as f64
    }
}

fn estimate_distinct(sorted: &[Value], table_rows: u64, changes: f64) -> f64 {
    let groups = || sorted.chunk_by(|a, b| a == b);
    let size = sorted.len().max(1) as f64;
    let seen = groups().count() as f64;
    let seen_once = groups().filter(|group| group.len() == 1).count() as f64;

    // The estimator of Haas and Stokes: the more values occur just once, the more are yet unseen.
    let estimate = size * seen / (size - seen_once + seen_once * size / table_rows.max(1) as f64);

    // A small sample hardly ever meets a value twice, but these bounds still hold.
    let span = match *sorted {
        [Value::Int(least), .., Value::Int(most)] => most as f64 - least as f64 + 1.0,
        _ => f64::MAX,
    };
    let runs = table_rows as f64 * changes;
    estimate.max(1.0).min(span).min(runs).max(seen).max(1.0)
}

//! Decoding a table's stored rows.

use crate::catalog::Relation;
use crate::error::Result;
use crate::types::Value;
use crate::types::row::RowReader;

/// Decodes a whole row. Columns that were added after it was written get their `missing` values.
pub fn read_row(table: &Relation, bytes: &[u8]) -> Result<Vec<Value>> {
    let (mut reader, mut row) = (RowReader::new(bytes), Vec::with_capacity(table.columns.len()));
    for column in &table.columns {
        row.push(if reader.is_done() { column.missing.clone() } else { reader.read()? });
    }
    Ok(row)
}

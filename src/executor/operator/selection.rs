//! From stored rows to registers, with each condition tested as early as it can be.
//!
//! A comparison of a column with fixed values or another column is a *scan key*, and is tested on
//! the stored form. Scan keys take many rows at once and one column after another, so the work on
//! one row need not wait for that on the row before. Of a row that passes them, each further
//! condition has only the columns decoded that it reads.

use std::cmp::Ordering;

use smallvec::SmallVec;

use super::Run;
use crate::catalog::{ColumnId, Comparison, Expr, Op, Relation, TABLE_OID, XMIN};
use crate::error::Result;
use crate::executor::Context;
use crate::plan::Scan;
use crate::storage::BlockSlice;
use crate::types::Value;
use crate::types::row::RowReader;

/// A longer list is better hashed.
const MAX_LISTED: usize = 8;

/// A row's `xmin` is a hash of its stored form: unlike its commit's LSN, that is known as soon as
/// it is written.
pub fn system_value(position: usize, table: &Relation, row: &[u8]) -> Value {
    match position {
        TABLE_OID => table.oid.into(),
        XMIN => crc32fast::hash(row).max(3).into(),
        _ => 0.into(),
    }
}

#[inline(always)]
fn skip(reader: &mut RowReader<'_>) -> Result<()> {
    if reader.is_done() { Ok(()) } else { reader.skip() }
}

/// Decodes just the wanted columns, which are in rising order.
#[inline]
pub fn load(
    table: &Relation,
    columns: &[(usize, ColumnId)],
    row: &[u8],
    registers: &mut [Value],
) -> Result<()> {
    let (mut reader, mut at) = (RowReader::new(row), 0);
    for &(position, id) in columns {
        if position >= TABLE_OID {
            registers[id.index()] = system_value(position, table, row);
            continue;
        }
        for _ in at..position {
            skip(&mut reader)?;
        }
        if reader.is_done() {
            // The column was added after the row was written.
            registers[id.index()] = table.columns[position].missing.clone();
        } else {
            reader.read_into(&mut registers[id.index()])?;
        }
        at = position + 1;
    }
    Ok(())
}

/// What a scan key compares its column with.
enum Against {
    /// Any of these, none of which is null. With the outcome for a row from before the column was
    /// added.
    Values(SmallVec<[Value; 1]>, bool),
    /// The column that is so many further on. Where a row lacks it, it is null.
    Column(usize),
}

struct ScanKey {
    position: usize,
    /// By the order of the column's value to the other: less, equal, greater.
    accepts: [bool; 3],
    against: Against,
}

impl ScanKey {
    /// Turns a condition into a scan key, if it has the form of one.
    fn of<'a>(
        condition: &'a Expr,
        scan: &Scan,
        table: &Relation,
        run: &'a Run<'_>,
    ) -> Option<Self> {
        let fixed = |side: &'a Expr| run.peek(side).filter(|_| side.as_column().is_none());
        let stored = |side: &Expr| {
            let id = side.as_column()?;
            scan.columns
                .iter()
                .find(|&&(position, column)| column == id && position < TABLE_OID)
                .map(|column| column.0)
        };
        let (comparison, left, right) = match (condition.as_comparison(), &condition.op) {
            (Some(parts), _) => parts,
            (None, Op::ScalarArrayOp { operator, is_all: false }) => {
                let Value::Array(list) = fixed(&condition.args[1])? else { return None };
                if list.items.len() > MAX_LISTED {
                    return None;
                }
                let position = stored(&condition.args[0])?;
                return Some(Self::with_values(
                    position,
                    operator.comparison()?,
                    &list.items,
                    table,
                ));
            }
            _ => return None,
        };

        // A row is read from its start, so the stored column that comes first goes on the left.
        let is_turned =
            stored(left).is_none_or(|left| stored(right).is_some_and(|right| right < left));
        let (comparison, position, other) = if is_turned {
            (comparison.mirrored(), stored(right)?, left)
        } else {
            (comparison, stored(left)?, right)
        };
        match stored(other) {
            Some(later) => (later > position && table.columns[later].missing.is_null())
                .then(|| Self::new(position, comparison, Against::Column(later - position))),
            None => Some(Self::with_values(
                position,
                comparison,
                std::slice::from_ref(fixed(other)?),
                table,
            )),
        }
    }

    fn new(position: usize, comparison: Comparison, against: Against) -> Self {
        Self { position, accepts: [-1, 0, 1].map(|sign| comparison.holds(sign.cmp(&0))), against }
    }

    fn with_values(
        position: usize,
        comparison: Comparison,
        values: &[Value],
        table: &Relation,
    ) -> Self {
        let values: SmallVec<[Value; 1]> =
            values.iter().filter_map(Value::non_null).cloned().collect();
        let missing = table.columns[position].missing.non_null();
        let accepts_missing = missing
            .is_some_and(|missing| values.iter().any(|value| comparison.holds(missing.cmp(value))));
        Self::new(position, comparison, Against::Values(values, accepts_missing))
    }

    #[inline(always)]
    fn passes(&self, mut column: RowReader<'_>, spare: &mut Value) -> Result<bool> {
        let accepts = |order: Ordering| self.accepts[(order as i8 + 1) as usize];
        match &self.against {
            &Against::Values(_, accepts_missing) if column.is_done() => Ok(accepts_missing),
            Against::Values(values, _) => {
                let mut holds = false;
                for value in values {
                    holds |= column.compare(value)?.is_some_and(accepts);
                }
                Ok(holds)
            }
            Against::Column(_) if column.is_done() => Ok(false),
            Against::Column(distance) => {
                column.read_into(spare)?;
                for _ in 1..*distance {
                    skip(&mut column)?;
                }
                let order = if column.is_done() || spare.is_null() {
                    None
                } else {
                    column.compare(spare)?
                };
                Ok(order.map(Ordering::reverse).is_some_and(accepts))
            }
        }
    }
}

/// Columns to decode, and then a condition to test.
struct Stage<'p> {
    columns: Vec<(usize, ColumnId)>,
    condition: Option<&'p Expr>,
}

/// The conditions of a scan of a whole table, in the order in which they are tested.
pub struct Selection<'p> {
    /// By rising position.
    scan_keys: Vec<ScanKey>,
    stages: Vec<Stage<'p>>,
}

impl<'p> Selection<'p> {
    /// `outputs` has the columns that are read of the rows that meet the conditions.
    pub fn new(
        scan: &Scan,
        table: &Relation,
        conditions: &'p [Expr],
        outputs: &[ColumnId],
        run: &Run<'p>,
    ) -> Self {
        let mut scan_keys = Vec::new();
        let mut stages = Vec::new();
        let mut undecoded = scan.columns.clone();
        for condition in conditions {
            if let Some(scan_key) = ScanKey::of(condition, scan, table, run) {
                scan_keys.push(scan_key);
                continue;
            }
            let used = condition.columns();
            let columns = undecoded.extract_if(.., |(_, id)| used.contains(id)).collect();
            stages.push(Stage { columns, condition: Some(condition) });
        }
        scan_keys.sort_by_key(|scan_key| scan_key.position);

        undecoded.retain(|(_, id)| conditions.is_empty() || outputs.contains(id));
        stages.push(Stage { columns: undecoded, condition: None });
        Self { scan_keys, stages }
    }

    /// Puts the places of the rows that pass the scan keys in `kept`, last first.
    pub fn sift(&self, slice: &BlockSlice, kept: &mut Vec<usize>) -> Result<()> {
        if self.scan_keys.is_empty() {
            kept.extend(slice.places.clone().rev());
            return Ok(());
        }

        let mut rows: Vec<_> =
            slice.places.clone().map(|place| (RowReader::new(slice.get(place).1), place)).collect();
        let (mut at, mut spare) = (0, Value::Null);
        for scan_key in &self.scan_keys {
            for _ in at..scan_key.position {
                for (reader, _) in &mut rows {
                    skip(reader)?;
                }
            }
            at = scan_key.position;

            // Each row is copied down, and kept by counting it, so the outcome causes no branch.
            let mut count = 0;
            for index in 0..rows.len() {
                let row = rows[index];
                rows[count] = row;
                count += usize::from(scan_key.passes(row.0, &mut spare)?);
            }
            rows.truncate(count);
        }
        kept.extend(rows.iter().rev().map(|(_, place)| *place));
        Ok(())
    }

    /// As [`Self::sift`], for one row.
    pub fn passes(&self, row: &[u8]) -> Result<bool> {
        let (mut reader, mut at) = (RowReader::new(row), 0);
        for scan_key in &self.scan_keys {
            for _ in at..scan_key.position {
                skip(&mut reader)?;
            }
            at = scan_key.position;
            if !scan_key.passes(reader, &mut Value::Null)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// For a row that has passed the scan keys. False if it fails another condition.
    #[inline(always)]
    pub fn admit(
        &self,
        table: &Relation,
        row: &[u8],
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<bool> {
        for Stage { columns, condition } in &self.stages {
            load(table, columns, row, &mut run.registers)?;
            if !run.test(*condition, cx)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

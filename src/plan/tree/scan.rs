//! How a plan reads one relation: whole, or the parts of its indexes that conditions pick out.

use super::{LockStrength, LockWait, RowMark};
use crate::catalog::{ColumnId, Expr, KeySpan, Name, TABLE_OID};
use crate::types::{Oid, Value};

#[derive(Debug, Clone, PartialEq)]
pub struct Scan {
    pub relation: Oid,
    pub alias: Name,
    /// Whether the rows of child tables are included. It is false after ONLY.
    pub inherits: bool,
    /// The columns that it defines, each after its position in the relation, by rising position.
    pub columns: Vec<(usize, ColumnId)>,
    pub row_id: Option<ColumnId>,
    /// Without one, all rows are read.
    pub index: Option<IndexScan>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct IndexScan {
    /// An OR has one for each branch. A row that several of them find is returned once.
    pub conditions: Vec<IndexCondition>,
    pub backward: bool,
    /// Whether it finds one row at most.
    pub is_unique: bool,
}

/// The part of an index that has given values in its first keys, and a range of the next. A table's
/// row ids and its partition key are searched in the same way.
#[derive(Debug, Clone, PartialEq)]
pub struct IndexCondition {
    /// For row ids or a partition key, this is the table itself. For a system relation, it is the
    /// position of the one column that is searched.
    pub index: Oid,
    pub prefix: Vec<KeyMatch>,
    /// Each bound comes with whether it is included.
    pub lower: Option<(Expr, bool)>,
    pub upper: Option<(Expr, bool)>,
}

/// What one key of an index must hold.
#[derive(Debug, Clone, PartialEq)]
pub enum KeyMatch {
    Equal(Expr),
    /// Any item of an array.
    AnyOf(Expr),
    Null,
}

impl Scan {
    /// The ids of its columns, and then that of its row id.
    pub fn ids(&self) -> impl Iterator<Item = ColumnId> {
        self.columns.iter().map(|&(_, id)| id).chain(self.row_id)
    }

    /// The column that tells which table of a hierarchy a row is in, if the scan defines it.
    pub fn member(&self) -> Option<ColumnId> {
        self.columns.iter().find(|(position, _)| *position == TABLE_OID).map(|(_, id)| *id)
    }

    /// What an operator above needs in order to lock or change the rows of this scan.
    pub fn mark(&self, strength: LockStrength, wait: LockWait) -> RowMark {
        RowMark {
            table: self.relation,
            member: if self.inherits { self.member() } else { None },
            row_id: self.row_id.expect("a table has row ids"),
            columns: self.columns.clone(),
            strength,
            wait,
        }
    }
}

impl IndexCondition {
    /// The spans of keys that it stands for, given the values of its expressions: one for each
    /// combination of values that the prefix allows.
    pub fn spans<'p, E>(
        &'p self,
        mut value_of: impl FnMut(&'p Expr) -> Result<Value, E>,
    ) -> Result<Vec<KeySpan>, E> {
        let mut prefixes = vec![Vec::new()];
        for key in &self.prefix {
            let values = key.values(&mut value_of)?;
            let mut longer = Vec::new();
            for prefix in &prefixes {
                for value in &values {
                    longer.push([&prefix[..], std::slice::from_ref(value)].concat());
                }
            }
            prefixes = longer;
        }

        let mut evaluate = |bound: &'p Option<(Expr, bool)>| match bound {
            Some((value, is_included)) => Ok(Some((value_of(value)?, *is_included))),
            None => Ok(None),
        };
        let lower = evaluate(&self.lower)?;
        let upper = evaluate(&self.upper)?;
        let span = |prefix| KeySpan { prefix, lower: lower.clone(), upper: upper.clone() };
        Ok(prefixes.into_iter().map(span).collect())
    }
}

impl KeyMatch {
    /// The values that the key may have. Nothing equals a null, so only IS NULL finds one.
    fn values<'p, E>(
        &'p self,
        value_of: &mut impl FnMut(&'p Expr) -> Result<Value, E>,
    ) -> Result<Vec<Value>, E> {
        Ok(match self {
            Self::Null => vec![Value::Null],
            Self::Equal(value) => Vec::from_iter(value_of(value)?.non_null().cloned()),
            Self::AnyOf(array) => match value_of(array)? {
                Value::Null => Vec::new(),
                array => array.array().items.iter().filter_map(Value::non_null).cloned().collect(),
            },
        })
    }
}

//! What is known of a table and of its columns: from a sample if it is stored, and by rules of
//! thumb if it is a system relation, whose rows are computed.

use std::sync::Arc;

use super::sample::{ColumnSample, Sample};
use crate::catalog::{ColumnId, Expr, Relation};
use crate::error::Result;
use crate::plan::optimize::Optimizer;
use crate::types::{Field, Type};

pub const UNKNOWN_DISTINCT: f64 = 200.0;
/// A small table may soon be larger, and a cached plan should still suit it.
const MIN_TABLE_ROWS: f64 = 10.0;
/// A smaller sample is not trusted.
const MIN_SAMPLE_SIZE: usize = 10;
/// The endings of the names of system columns that hold only a few different OIDs or names.
const FEW_VALUED: [&str; 8] =
    ["namespace", "schema", "schemaname", "catalog", "owner", "classid", "classoid", "am"];

/// One column of a sample that is large enough to be trusted.
pub struct Sampled {
    pub sample: Arc<Sample>,
    position: usize,
}

impl Sampled {
    pub fn column(&self) -> ColumnSample<'_> {
        self.sample.column(self.position).expect("the sample has the column")
    }
}

impl Optimizer<'_> {
    /// Notes which column of `table` each column of a scan is.
    pub fn note_origins(&mut self, table: &Arc<Relation>, columns: &[(usize, ColumnId)]) {
        for &(position, id) in columns {
            self.origins.insert(id, (table.clone(), position));
        }
    }

    pub fn table_rows(&self, table: &Relation) -> f64 {
        if !table.is_stored() {
            return self.system_rows(table);
        }
        let tree = self.session.search_path().catalog.tree(table);
        (self.session.size_of(tree) as f64).max(MIN_TABLE_ROWS)
    }

    fn system_rows(&self, table: &Relation) -> f64 {
        let object_count = self.session.search_path().catalog.size() as f64;
        match table.name.as_str() {
            _ if table.sequence().is_some() => 1.0,
            "pg_attribute" | "pg_depend" | "columns" => 10.0 * object_count,
            "pg_proc" | "pg_operator" => 2000.0 + object_count,
            "pg_namespace" | "pg_am" | "pg_language" | "pg_collation" | "pg_database"
            | "pg_roles" | "pg_authid" | "pg_tablespace" => 10.0,
            _ => object_count,
        }
    }

    /// The stored table that a column comes from, and its position there.
    pub(super) fn stored_origin(&self, id: ColumnId) -> Option<(Arc<Relation>, usize)> {
        self.origins.get(&id).filter(|(table, _)| table.is_stored()).cloned()
    }

    /// The sample of a column of a stored table. `id` is `None` for any other expression.
    pub(super) fn sampled(&mut self, id: Option<ColumnId>) -> Result<Option<Sampled>> {
        let Some((table, position)) = id.and_then(|id| self.stored_origin(id)) else {
            return Ok(None);
        };
        let sample = self.session.sample(&table)?;
        let size = sample.column(position).map_or(0, |column| column.values.len());
        Ok((size >= MIN_SAMPLE_SIZE).then_some(Sampled { sample, position }))
    }

    /// How many different values an expression has, if anything is known of it.
    pub(super) fn distinct_values(&mut self, expr: &Expr) -> Result<Option<f64>> {
        Ok(match self.sampled(expr.as_column())? {
            Some(sampled) => Some(sampled.column().distinct),
            None => self.system_distinct(expr),
        })
    }

    /// An OID or a name in a system relation is its key or a large part of it. A schema, an owner
    /// or a flag has few values.
    fn system_distinct(&self, expr: &Expr) -> Option<f64> {
        let (table, position) = self.origins.get(&expr.as_column()?)?;
        if table.is_stored() {
            return None;
        }
        let Field { name, ty, .. } = &table.columns.get(*position)?.field;
        let rows = self.system_rows(table);
        let is_key_part = matches!(*ty, Type::OID | Type::NAME)
            && !FEW_VALUED.iter().any(|ending| name.ends_with(ending));
        Some(if name == "oid" {
            rows
        } else if is_key_part {
            (rows / 4.0).max(1.0)
        } else {
            3.0
        })
    }

    /// How many combinations of values the keys have, if they are independent.
    pub fn group_count<'e>(&mut self, keys: impl Iterator<Item = &'e Expr>) -> Result<f64> {
        let mut count = 1.0;
        for key in keys {
            count *= self.distinct_values(key)?.unwrap_or(UNKNOWN_DISTINCT);
        }
        Ok(count)
    }
}

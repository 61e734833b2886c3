//! [`Context`] as the planner sees it: it opens and locks relations, and samples their rows.

use std::sync::Arc;

use super::Context;
use crate::catalog::{Expr, Index, NameResolver, Relation, RowId, SearchPath};
use crate::error::{Result, bail};
use crate::executor::eval::evaluate_row;
use crate::executor::read_row;
use crate::plan::{Planning, Sample};
use crate::runtime::leave_worker;
use crate::settings::Settings;
use crate::sql::ast::QualifiedName;
use crate::storage::{Key, KeyRange, TreeId};
use crate::txn::{Acquired, Horizon, LockMode, LockTag, Lockable};
use crate::types::{Oid, Value};

const SAMPLE_ROWS: u64 = 300;
/// Values of this size and more are left out of a sample.
const LARGE_VALUE_BYTES: usize = 1024;

impl Planning for Context {
    fn settings(&self) -> &Settings {
        &self.settings
    }

    fn check_interrupt(&self) -> Result<()> {
        self.txn.interrupt().check()
    }

    fn size_of(&self, tree: TreeId) -> u64 {
        self.txn.size_of(tree)
    }

    fn horizon(&self) -> Horizon {
        self.txn.horizon(self.statement.view.as_ref())
    }

    fn index_horizon(&self, relation: &Relation, index: &Index) -> Horizon {
        Horizon {
            lsn: self.catalog.index_horizon(relation, index),
            command: self.txn.building_command(self.catalog.tree(relation)),
        }
    }

    fn open_relation(&mut self, name: &QualifiedName, mode: LockMode) -> Result<Arc<Relation>> {
        let relation = self
            .find_locked(name, mode, true)?
            .ok_or_else(|| SearchPath::missing_relation(name))?;
        self.require_usable(&relation, mode)?;
        Ok(relation)
    }

    fn open_oid(&mut self, oid: Oid, mode: LockMode) -> Result<Arc<Relation>> {
        self.txn.lock(self.relation_tag(oid), mode, true)?;
        self.catalog.refresh(&self.txn)?;
        let relation = self.catalog.relation(oid)?.clone();
        self.require_usable(&relation, mode)?;
        self.note_use(&relation)?;
        Ok(relation)
    }

    fn open_member(&mut self, oid: Oid) -> Result<Option<Arc<Relation>>> {
        self.txn.lock(self.relation_tag(oid), LockMode::AccessShare, true)?;
        self.catalog.refresh(&self.txn)?;
        self.catalog.require_readable(oid)?;
        Ok(self.catalog.find_relation(oid).cloned().filter(|member| self.note_use(member).is_ok()))
    }

    fn evaluate(&mut self, expr: &Expr) -> Result<Value> {
        if crate::executor::statement::is_cheap(expr) {
            evaluate_row(expr, &[], self)
        } else {
            leave_worker(|| evaluate_row(expr, &[], self))
        }
    }

    fn count_passing(&mut self, condition: &Expr, values: &[Value]) -> usize {
        let mut run = crate::executor::operator::Run::new(vec![Value::Null], Vec::new(), None);
        values
            .iter()
            .filter(|value| {
                run.registers[0].clone_from(value);
                run.test([condition], self) == Ok(true)
            })
            .count()
    }

    /// A sample serves until its table has doubled or halved.
    fn sample(&mut self, table: &Relation) -> Result<Arc<Sample>> {
        const MAX_SAMPLES: usize = 2000;
        let tree = self.catalog.tree(table);
        let size = self.txn.size_of(tree);
        if let Some(sample) = self
            .instance
            .samples
            .lock()
            .get(&tree)
            .filter(|sample| (size / 2..=size * 2).contains(&sample.table_rows))
        {
            return Ok(sample.clone());
        }
        let sample = Arc::new(leave_worker(|| self.take_sample(table, size))?);
        let mut samples = self.instance.samples.lock();
        if samples.len() >= MAX_SAMPLES {
            samples.clear();
        }
        samples.insert(tree, sample.clone());
        Ok(sample)
    }
}

impl Context {
    pub fn relation_tag(&self, oid: Oid) -> LockTag {
        LockTag { database: self.database().0, object: Lockable::Relation(oid.0) }
    }

    /// Finds and locks a relation. While the lock was awaited the name may have come to mean
    /// another, or none.
    pub fn find_locked(
        &mut self,
        name: &QualifiedName,
        mode: LockMode,
        may_wait: bool,
    ) -> Result<Option<Arc<Relation>>> {
        self.catalog.refresh(&self.txn)?;
        loop {
            let Some(relation) = self.search_path().find_relation(name)?.cloned() else {
                return Ok(None);
            };
            let count = self.txn.lock_count();
            if self.txn.lock(self.relation_tag(relation.oid), mode, may_wait)? == Acquired::Refused
            {
                bail!(LOCK_NOT_AVAILABLE, "could not obtain lock on relation \"{name}\"");
            }
            self.catalog.refresh(&self.txn)?;
            match self.search_path().find_relation(name)?.cloned() {
                Some(current) if current.oid == relation.oid => {
                    self.note_use(&current)?;
                    return Ok(Some(current));
                }
                _ => self.txn.release_locks_from(count),
            }
        }
    }

    fn require_usable(&self, relation: &Relation, mode: LockMode) -> Result<()> {
        self.catalog.require_readable(relation.oid)?;
        if mode == LockMode::RowExclusive {
            self.catalog.require_writable(relation.oid)
        } else {
            Ok(())
        }
    }

    /// Refuses another session's temporary table, and notes the use of one of this session's.
    fn note_use(&mut self, relation: &Relation) -> Result<()> {
        if relation.is_temporary()
            && self.catalog.schema_name(relation.schema) != self.session.temporary_schema
        {
            bail!(FEATURE_NOT_SUPPORTED, "cannot access temporary tables of other sessions");
        }
        self.transaction.has_used_temporary |= relation.is_temporary();
        Ok(())
    }

    /// Reads rows that are spread evenly over a table's row ids.
    fn take_sample(&self, table: &Relation, size: u64) -> Result<Sample> {
        let view = self.txn.latest();
        let tree = self.catalog.tree(table);
        let edge = |backward| -> Result<u64> {
            let mut rows = self.txn.scan(&view, tree, KeyRange::default(), backward)?;
            Ok(rows.advance()?.map_or(0, |row| RowId::from_key(row.key).0))
        };
        let (first, last) = (edge(false)?, edge(true)?);

        let mut columns = vec![Vec::new(); table.columns.len()];
        // How often each column differs between a sampled row and its neighbour, of so many pairs.
        let mut changes = vec![1.0; table.columns.len()];
        let mut pairs = 1.0;
        let mut next = first;
        let stride = (last - first) / SAMPLE_ROWS + 1;
        for step in 0..SAMPLE_ROWS {
            // A fixed scatter within each stride, so that periodic data does not fool the sample.
            let start = next.max(first + step * stride + step.wrapping_mul(0x9E37_79B9) % stride);
            let range = KeyRange { start: Key::from_slice(&RowId(start).key()), end: None };
            let mut rows = self.txn.scan(&view, tree, range, false)?;
            let Some(row) = rows.advance()? else { break };
            next = RowId::from_key(row.key).0 + 1;
            let values = read_row(table, row.value)?;

            if let Some(neighbour) = rows.advance()?
                && stride > 1
            {
                let others = read_row(table, neighbour.value)?;
                for ((count, value), other) in changes.iter_mut().zip(&values).zip(&others) {
                    if value != other {
                        *count += 1.0;
                    }
                }
                pairs += 1.0;
            }
            for (column, value) in columns.iter_mut().zip(values) {
                if value.size_bytes() < LARGE_VALUE_BYTES {
                    column.push(value);
                }
            }
        }

        let change_rates: Vec<f64> = changes.iter().map(|count| count / pairs).collect();
        Ok(Sample::new(size, columns, &change_rates))
    }
}

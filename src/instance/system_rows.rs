//! The computed rows of system relations, kept for all sessions until the catalog changes.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::types::{Oid, Value};

const KEPT_RESULTS: usize = 2;

/// The rows of one relation, with a hash index for each column that has been searched.
pub struct SystemRows {
    pub all: Vec<Box<[Value]>>,
    indexes: Vec<OnceLock<HashMap<Value, SmallVec<[u32; 2]>>>>,
}

impl SystemRows {
    pub fn new(all: Vec<Box<[Value]>>, width: usize) -> Self {
        Self { all, indexes: (0..width).map(|_| OnceLock::new()).collect() }
    }

    /// The places of the rows that have a value in a column.
    pub fn find(&self, position: usize, value: &Value) -> &[u32] {
        let index = self.indexes[position].get_or_init(|| {
            let mut index = HashMap::<_, SmallVec<_>>::default();
            for (row, place) in self.all.iter().zip(0..) {
                index.entry(row[position].clone()).or_default().push(place);
            }
            index
        });
        index.get(value).map_or(&[], |places| places)
    }
}

/// By the database, the version of the catalog, and for rows that follow a session's state, that
/// state.
pub type SystemRowsKey = (Oid, u64, Option<(Oid, Oid, Arc<[String]>, String)>);

type Results = VecDeque<(SystemRowsKey, Arc<SystemRows>)>;

/// The latest few results of each relation.
#[derive(Default)]
pub struct SystemRowCache(Mutex<HashMap<Oid, Results>>);

impl SystemRowCache {
    pub fn get(&self, relation: Oid, key: &SystemRowsKey) -> Option<Arc<SystemRows>> {
        let cache = self.0.lock();
        let (_, rows) = cache.get(&relation)?.iter().find(|(kept, _)| kept == key)?;
        Some(rows.clone())
    }

    pub fn insert(&self, relation: Oid, key: SystemRowsKey, rows: Arc<SystemRows>) {
        let mut cache = self.0.lock();
        let results = cache.entry(relation).or_default();
        results.truncate(KEPT_RESULTS - 1);
        results.push_front((key, rows));
    }
}

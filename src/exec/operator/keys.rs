//! Numbers the distinct keys of a join or a grouping, in the order in which they came.

use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::Run;
use crate::catalog::Expr;
use crate::error::Result;
use crate::exec::Context;
use crate::types::Value;

#[derive(Default)]
pub struct Keys {
    /// Half of each key's hash, and its number.
    table: HashTable<(u32, u32)>,
    /// All keys, one after another.
    values: Vec<Value>,
    hasher: RandomState,
    /// The key that is being looked for.
    pub current: Vec<Value>,
}

fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Keys {
    pub fn count(&self) -> usize {
        self.table.len()
    }

    #[inline]
    pub fn load<'p>(
        &mut self,
        exprs: impl Iterator<Item = &'p Expr>,
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<()> {
        self.current.clear();
        for expr in exprs {
            self.current.push(run.eval(expr, cx)?);
        }
        Ok(())
    }

    /// All keys have the width of the current one.
    #[inline]
    pub fn get(&self, number: usize) -> &[Value] {
        &self.values[number * self.current.len()..][..self.current.len()]
    }

    #[inline]
    fn hash(&self) -> u32 {
        let mut hasher = self.hasher.build_hasher();
        self.current.iter().for_each(|value| value.hash(&mut hasher));
        hasher.finish() as u32
    }

    #[inline]
    pub fn find(&self) -> Option<usize> {
        let hash = self.hash();
        self.table
            .find(spread(hash), |&(own, number)| own == hash && self.get(number as usize) == self.current)
            .map(|entry| entry.1 as usize)
    }

    /// For a current key that was not found.
    pub fn add(&mut self) -> usize {
        let (hash, number) = (self.hash(), self.count());
        self.table.insert_unique(spread(hash), (hash, number as u32), |entry| spread(entry.0));
        self.values.extend_from_slice(&self.current);
        number
    }
}

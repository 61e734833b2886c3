//! Numbers the distinct keys of a join or a grouping, in the order in which they came.

use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::Run;
use crate::catalog::Expr;
use crate::error::Result;
use crate::executor::Context;
use crate::types::Value;

/// A hash table of keys. A key is loaded into `current`, and then found or added.
pub struct Keys {
    /// Half of each key's hash, and its number, which may be marked [`EXACT`].
    table: HashTable<(u32, u32)>,
    /// All keys, one after another.
    values: Vec<Value>,
    hasher: RandomState,
    seed: u32,
    /// The key that is being looked for.
    pub current: Vec<Value>,
}

impl Default for Keys {
    fn default() -> Self {
        let hasher = RandomState::default();
        Self {
            table: HashTable::new(),
            values: Vec::new(),
            seed: hasher.hash_one(0_u8) as u32,
            hasher,
            current: Vec::new(),
        }
    }
}

/// No other key that is so marked has this hash, so its values need not be fetched and compared.
const EXACT: u32 = 1 << 31;

/// Widens a hash, since the table uses both its lowest and its highest bits.
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Keys {
    pub fn count(&self) -> usize {
        self.table.len()
    }

    /// Evaluates the current row's key into `current`.
    #[inline]
    pub fn load<'p>(
        &mut self,
        exprs: impl ExactSizeIterator<Item = &'p Expr>,
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<()> {
        if self.current.len() != exprs.len() {
            self.current.resize(exprs.len(), Value::Null);
        }
        for (slot, expr) in self.current.iter_mut().zip(exprs) {
            match run.peek(expr) {
                Some(value) => slot.assign(value),
                None => *slot = run.eval(expr, cx)?,
            }
        }
        Ok(())
    }

    /// Returns the key with this number. All keys have the width of the current one.
    #[inline]
    pub fn get(&self, number: usize) -> &[Value] {
        &self.values[number * self.current.len()..][..self.current.len()]
    }

    /// Returns the current key's hash, and [`EXACT`] or zero.
    #[inline]
    fn hash(&self) -> (u32, u32) {
        if let [Value::Int(value)] = self.current[..]
            && let Ok(small) = i32::try_from(value)
        {
            // Each step can be undone, so no two numbers meet.
            let stir = |bits: u32| bits ^ bits >> 16;
            let mixed = stir((small as u32 ^ self.seed).wrapping_mul(0x9E37_79B1));
            return (stir(mixed.wrapping_mul(0x85EB_CA6B)), EXACT);
        }
        let mut hasher = self.hasher.build_hasher();
        for value in &self.current {
            value.hash(&mut hasher);
        }
        (hasher.finish() as u32, 0)
    }

    /// Returns the number of the current key, if it has been added.
    #[inline]
    pub fn find(&self) -> Option<usize> {
        let (hash, mark) = self.hash();
        let is_equal = |&(entry_hash, number): &(u32, u32)| {
            entry_hash == hash
                && number & EXACT == mark
                && (mark == EXACT || self.get(number as usize) == self.current)
        };
        self.table.find(spread(hash), is_equal).map(|entry| (entry.1 & !EXACT) as usize)
    }

    /// Adds the current key, which must be new, and returns its number.
    pub fn add(&mut self) -> usize {
        let (hash, mark) = self.hash();
        let number = self.count();
        self.table
            .insert_unique(spread(hash), (hash, number as u32 | mark), |entry| spread(entry.0));
        self.values.extend_from_slice(&self.current);
        number
    }
}

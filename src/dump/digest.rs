//! A fingerprint of a table's rows that does not depend on their order.

use sha2::{Digest as _, Sha256};

/// The number of rows, and the sum of their hashes.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Digest {
    pub rows: u64,
    /// A sum and not an XOR, in which two equal rows would cancel out.
    pub sum: u128,
}

impl Digest {
    /// Adds a row. `fields` is a line of COPY's text format, without the row's id and the line
    /// feed.
    pub fn add(&mut self, fields: &[u8]) {
        let hash = Sha256::digest(fields);
        let start = u128::from_le_bytes(*hash.first_chunk().expect("32 bytes"));
        self.rows += 1;
        self.sum = self.sum.wrapping_add(start);
    }

    /// How these rows differ from those that were dumped, if they do.
    pub fn difference_from(self, dumped: Self) -> Option<String> {
        if self.rows != dumped.rows {
            return Some(format!(
                "there are {} rows, but the table had {}",
                self.rows, dumped.rows
            ));
        }
        (self.sum != dumped.sum)
            .then(|| format!("its {} rows are not those that the table had", self.rows))
    }
}

//! A fingerprint of a table's rows that does not depend on their order.

use sha2::{Digest as _, Sha256};

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Digest {
    pub rows: u64,
    /// A sum and not an XOR, in which two equal rows would cancel out.
    pub sum: u128,
}

impl Digest {
    /// `fields` is a line of COPY's text format, without the row's id and the line feed.
    pub fn add(&mut self, fields: &[u8]) {
        let hash = Sha256::digest(fields);
        self.rows += 1;
        self.sum =
            self.sum.wrapping_add(u128::from_le_bytes(*hash.first_chunk().expect("32 bytes")));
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

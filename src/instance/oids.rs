//! Giving out OIDs, which wrap around.
//!
//! One counter serves all databases, since roles and databases are a part of every catalog. Its
//! first lap needs no checks. For each later one, and again after a restart, the OIDs in use are
//! gathered once and then passed over. That list need not be kept current: whatever is made
//! afterwards lies behind the counter until the next lap.

use roaring::RoaringBitmap;

use super::Instance;
use crate::catalog::{Catalog, Object, TypeKind};
use crate::error::{Result, bail};
use crate::txn::Transaction;
use crate::types::{OID_BLOCK, Oid};

#[derive(Default)]
pub struct OidsInUse {
    /// The lap that they were gathered for.
    lap: i64,
    /// OIDs are given out in blocks of [`OID_BLOCK`]. These are the blocks with any in use.
    blocks: RoaringBitmap,
}

impl OidsInUse {
    /// The built-in ones always are.
    fn contains(&self, oid: u32) -> bool {
        oid < Oid::FIRST_USER.0 || self.blocks.contains(oid / OID_BLOCK)
    }

    fn extend(&mut self, oids: impl IntoIterator<Item = u32>) {
        self.blocks.extend(oids.into_iter().map(|oid| oid / OID_BLOCK));
    }

    fn add_catalog(&mut self, catalog: &Catalog) {
        for object in catalog.objects() {
            self.extend([object.oid().0]);
            self.extend(object.constraints().iter().map(|constraint| constraint.oid.0));
            if let Some(relation) = object.relation() {
                self.extend([relation.file]);
                self.extend(relation.triggers.iter().map(|trigger| trigger.oid.0));
                self.extend(relation.policies.iter().map(|policy| policy.oid.0));
            }
            if let Object::Type(defined) = object
                && let TypeKind::Enum(labels) = &defined.kind
            {
                self.extend(labels.iter().map(|label| label.oid.0));
            }
        }
    }
}

impl Instance {
    /// Returns an unused OID for a new object, a part of one, or a file.
    pub fn new_oid(&self, txn: &mut Transaction) -> Result<Oid> {
        let mut in_use = self.oids_in_use.lock();
        for _ in 0..u32::MAX / OID_BLOCK {
            let (oid, lap) = self.counters.next_oid(txn)?;
            if lap != in_use.lap {
                *in_use = self.begin_lap(lap)?;
            }
            if !in_use.contains(oid.0) {
                txn.reserve_oid(oid.0);
                return Ok(oid);
            }
        }
        bail!(PROGRAM_LIMIT_EXCEEDED, "all object identifiers are in use")
    }

    /// Gathers the OIDs in use, and forgets what is remembered under all others.
    fn begin_lap(&self, lap: i64) -> Result<OidsInUse> {
        let txn = self.own_transaction();
        let mut in_use = OidsInUse { lap, ..OidsInUse::default() };
        // Before the catalogs, so that a transaction which commits meanwhile is found in one place
        // or the other.
        in_use.extend(self.engine.reserved_oids());

        // A clone that is made meanwhile may keep an object that its source drops before it is
        // read.
        let mut databases = std::collections::BTreeSet::new();
        loop {
            let listed = self.shared_catalog()?;
            let unread: Vec<Oid> = listed
                .databases()
                .map(|database| database.oid)
                .filter(|oid| !databases.contains(oid))
                .collect();
            if unread.is_empty() {
                break;
            }
            for database in unread {
                in_use.add_catalog(&*self.catalog(database, &txn)?);
                databases.insert(database);
            }
        }

        // A dropped tree lasts until a checkpoint.
        in_use.extend(
            self.engine.store.tree_ids().into_iter().flat_map(|tree| [tree.database, tree.file]),
        );

        self.forget_unused(|oid| in_use.contains(oid));
        self.counters
            .forget_unused(&txn, &Vec::from_iter(databases), |oid| in_use.contains(oid))?;
        Ok(in_use)
    }
}

//! Reading and writing catalog rows, and keeping each session's [`Catalog`] current.
//!
//! As in PostgreSQL, the catalog is always read at its latest, whatever the isolation level. It is
//! table locks that keep a definition from changing under a statement.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use super::format::{complete, decode, encode, is_outdated};
use super::{Catalog, DATABASE_OWNER, Object, PUBLIC, Schema};
use crate::error::Result;
use crate::mvcc::{Tree, Version};
use crate::runtime::leave_worker;
use crate::storage::{Edit, KeyRange, Lsn, TreeId};
use crate::txn::{LockTag, Lockable, Transaction};
use crate::types::Oid;
use crate::types::codec::damaged;

/// Roles and databases are the objects of a database with this OID, and a part of every catalog.
pub const SHARED: Oid = Oid(0);

/// The tree that has a database's objects, keyed by their OIDs.
pub(super) fn objects_tree(database: Oid) -> TreeId {
    TreeId::catalog(database.0)
}

pub(super) fn oid_of(key: &[u8]) -> Result<Oid> {
    Ok(Oid(u32::from_be_bytes(key.try_into().map_err(|_| damaged("a catalog key"))?)))
}

/// The lock that whoever takes or frees a name holds.
pub fn name_tag(database: Oid, schema: Oid, name: &str) -> LockTag {
    let digest = Sha256::new().chain_update(schema.0.to_be_bytes()).chain_update(name).finalize();
    LockTag {
        database: database.0,
        object: Lockable::Name(u128::from_be_bytes(*digest.first_chunk().expect("32 bytes"))),
    }
}

/// Gives a new database the objects that an empty one has.
pub fn initialize(txn: &mut Transaction, database: Oid) -> Result<()> {
    let public = Schema::initial(PUBLIC, "public", DATABASE_OWNER, Some("standard public schema"));
    txn.write_untracked(
        objects_tree(database),
        &PUBLIC.0.to_be_bytes(),
        Some(&encode(&public)?),
        1,
    );
    Ok(())
}

/// The committed catalog of one database, shared by its sessions.
pub struct CatalogCache(Mutex<Arc<Catalog>>);

impl CatalogCache {
    pub fn new(builtin: &Catalog, database: Oid) -> Self {
        Self(Mutex::new(Arc::new(Catalog { database, ..builtin.clone() })))
    }

    /// The committed catalog, brought up to date first if `is_stale` says so.
    fn current(
        &self,
        txn: &Transaction,
        is_stale: impl Fn(&Catalog) -> bool,
    ) -> Result<Arc<Catalog>> {
        let mut cached = self.0.lock();
        if is_stale(&cached) {
            *cached = Arc::new(cached.caught_up(txn)?);
        }
        Ok(cached.clone())
    }
}

impl Catalog {
    /// A copy with all that has been committed since. Only the rows that have changed are decoded.
    fn caught_up(&self, txn: &Transaction) -> Result<Self> {
        let view = txn.latest().without_own_writes();
        let mut catalog = Self { lsn: view.lsn(), ..self.clone() };
        let mut present = Vec::new();
        let mut outdated = Vec::new();
        for database in BTreeSet::from([SHARED, catalog.database]) {
            let mut rows = txn.scan(&view, objects_tree(database), KeyRange::default(), false)?;
            while let Some(row) = rows.advance()? {
                let oid = oid_of(row.key)?;
                present.push(oid);
                if let Version::Committed(lsn) = row.version
                    && (lsn > self.lsn || self.lsn == Lsn(0))
                {
                    catalog.load(oid, database == SHARED, row.value, lsn);
                    if is_outdated(row.value) {
                        outdated.push((oid, lsn));
                    }
                }
            }
        }

        // A stored object that has no row any more has been dropped. Built-in ones have no LSN.
        present.sort_unstable();
        for (&oid, (_, lsn)) in &self.objects {
            if *lsn != Lsn(0) && present.binary_search(&oid).is_err() {
                catalog.set(oid, None, Lsn(0));
            }
        }

        // What an earlier release did not record can be filled in only now that all is read.
        for (oid, lsn) in outdated {
            if let Some(mut object) = catalog.object(oid).cloned()
                && catalog.require_readable(oid).is_ok()
            {
                complete(&mut object, &catalog);
                catalog.set(oid, Some(object), lsn);
            }
        }
        Ok(catalog)
    }
}

/// The catalog as one session sees it: the committed one with its transaction's changes on top.
pub struct SessionCatalog {
    current: Arc<Catalog>,
    shared: Arc<CatalogCache>,
    /// The shared tree of objects and the database's, which tell when they last changed.
    trees: [Arc<Tree>; 2],
    has_own_changes: bool,
    must_reload: bool,
}

impl std::ops::Deref for SessionCatalog {
    type Target = Arc<Catalog>;

    fn deref(&self) -> &Arc<Catalog> {
        &self.current
    }
}

impl SessionCatalog {
    pub fn open(shared: Arc<CatalogCache>, txn: &Transaction) -> Result<Self> {
        let current = shared.0.lock().clone();
        let trees = [SHARED, current.database]
            .map(|database| txn.engine.store.tree(objects_tree(database)));
        let mut catalog =
            Self { current, shared, trees, has_own_changes: false, must_reload: true };
        catalog.refresh(txn)?;
        Ok(catalog)
    }

    /// Takes in what has been committed. True if that may have changed something.
    pub fn refresh(&mut self, txn: &Transaction) -> Result<bool> {
        let is_stale = |catalog: &Catalog| {
            catalog.lsn == Lsn(0)
                || self.trees.iter().any(|tree| tree.changed() > catalog.lsn)
                    && txn.engine.store.published() > catalog.lsn
        };
        if !self.must_reload && !is_stale(&self.current) {
            return Ok(false);
        }
        let mut catalog = leave_worker(|| self.shared.current(txn, is_stale))?;
        let buffered =
            [SHARED, catalog.database].map(|database| txn.own_writes(objects_tree(database)));
        for writes in buffered.into_iter().flatten() {
            let catalog = Arc::make_mut(&mut catalog);
            writes.recent.with_newest(|rows| -> Result<()> {
                for Edit { key, value: json, .. } in rows {
                    catalog.set(oid_of(key)?, json.map(decode).transpose()?, Lsn(0));
                }
                Ok(())
            })?;
        }
        self.has_own_changes = buffered.iter().any(Option::is_some);
        self.must_reload = false;
        Ok(std::mem::replace(&mut self.current, catalog).version != self.current.version)
    }

    /// Has the next refresh drop the transaction's changes that are gone. To be called when the
    /// transaction ends or is rolled back in part.
    pub fn invalidate(&mut self) {
        self.must_reload |= self.has_own_changes;
    }

    /// Makes, changes or, with no `object`, drops an object. The caller holds the locks.
    pub fn put(&mut self, txn: &mut Transaction, oid: Oid, object: Option<Object>) -> Result<()> {
        if object.is_some() {
            self.require_readable(oid)?;
        }
        let is_shared = object.as_ref().or(self.object(oid)).is_some_and(Object::is_shared);
        txn.write_untracked(
            objects_tree(if is_shared { SHARED } else { self.database }),
            &oid.0.to_be_bytes(),
            object.as_ref().map(encode).transpose()?.as_deref(),
            0,
        );
        Arc::make_mut(&mut self.current).set(oid, object, Lsn(0));
        self.has_own_changes = true;
        Ok(())
    }
}

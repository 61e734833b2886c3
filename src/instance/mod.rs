//! What all sessions of one server share.
//!
//! An [`Instance`] is one running server: the transaction engine, a cache of each database's
//! catalog, and the list of sessions. It runs no SQL. Most of what it adds to the engine is a cache
//! or a count in memory, and starts empty after a restart.
//!
//! A session's state belongs to its own task. The part that others may reach, to cancel it, notify
//! it or show it in `pg_stat_activity`, is its [`Backend`].
//!
//! | File | Holds |
//! |---|---|
//! | `backend` | a session as others see it, and its queue of notifications |
//! | `oids` | giving out OIDs, and what happens when they wrap around |
//! | `statistics` | the counts of the `pg_stat_*` views |
//! | `system_rows` | the cache of system relations' computed rows |
//! | `past_dumps` | the stored record of finished dumps |
//! | `following` | the hook for a server that follows a primary |
//!
//! Lock order: `oids_in_use` before the caches, and `backends` before `totals`.

mod backend;
pub mod following;
mod oids;
mod past_dumps;
pub mod statistics;
mod system_rows;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

pub use backend::{Backend, Notification};
use foldhash::{HashMap, HashSet};
use following::FollowHook;
use oids::OidsInUse;
use parking_lot::{Mutex, RwLock};
pub use past_dumps::PastDump;
use statistics::Totals;
pub use system_rows::{SystemRowCache, SystemRows, SystemRowsKey};

use crate::catalog::{
    self, Catalog, CatalogCache, Counters, Database, Grant, Object, Privileges, Relation, Role,
    RowId, SHARED, SUPERUSER, SessionCatalog, Verifier,
};
use crate::error::Result;
use crate::mvcc::{Mode, Store, StoreOptions};
use crate::plan::Sample;
use crate::settings::Settings;
use crate::storage::{Disk, TreeId};
use crate::txn::{Engine, Transaction};
use crate::types::{Oid, datetime};

/// The OID, the name and the comment of each.
const FIRST_DATABASES: [(u32, &str, &str); 3] = [
    (1, "template1", "default template for new databases"),
    (4, "template0", "unmodifiable empty database"),
    (5, "postgres", "default administrative connection database"),
];

pub struct Instance {
    pub engine: Arc<Engine>,
    /// What each session starts with.
    pub settings: Settings,
    /// Set at the start if the server follows a primary.
    pub follow_hook: OnceLock<Arc<dyn FollowHook>>,
    pub started_at: i64,
    /// The counters of sequences and of OIDs, which no rollback takes back.
    pub counters: Counters,
    pub oids_in_use: Mutex<OidsInUse>,
    /// The sessions, by process id.
    pub backends: RwLock<BTreeMap<i32, Arc<Backend>>>,
    /// The planner's samples of tables.
    pub samples: Mutex<HashMap<TreeId, Arc<Sample>>>,
    /// Held from before a notifying transaction commits until it has delivered, which keeps them in
    /// commit order.
    pub notifying: tokio::sync::Mutex<()>,
    /// Rows that updates have lately taken out of their partitions, oldest first.
    moved_rows: Mutex<indexmap::IndexSet<(TreeId, RowId)>>,
    /// For each database, the counts of the sessions that have ended.
    pub totals: Mutex<HashMap<Oid, Totals>>,
    pub system_rows: SystemRowCache,
    /// Those that have been cleared of orphaned temporary objects since the start.
    pub swept_databases: Mutex<HashSet<Oid>>,
    /// The built-in objects, which every database's catalog starts from.
    builtin: Catalog,
    catalogs: Mutex<HashMap<Oid, Arc<CatalogCache>>>,
}

impl Instance {
    /// Recovers the data folder, or makes a new one. Blocks until that is done.
    pub fn open(
        disk: Option<Arc<dyn Disk>>,
        settings: Settings,
        mode: Mode,
        system_relations: impl Iterator<Item = Relation>,
    ) -> Result<Arc<Self>> {
        let bytes = |name| settings.number(name) as u64 * 1024;

        let store = Store::open(StoreOptions {
            disk,
            cache_size_bytes: bytes("cache_size"),
            checkpoint_after_bytes: bytes("checkpoint_size").max(1),
            mode,
        })?;
        let instance = Self {
            engine: Arc::new(Engine::new(store)?),
            settings,
            follow_hook: OnceLock::new(),
            started_at: datetime::clock(),
            counters: Counters::default(),
            oids_in_use: Mutex::default(),
            backends: RwLock::default(),
            samples: Mutex::default(),
            notifying: tokio::sync::Mutex::default(),
            moved_rows: Mutex::default(),
            totals: Mutex::default(),
            system_rows: Default::default(),
            swept_databases: Mutex::default(),
            builtin: Catalog::builtin(system_relations, crate::functions::builtins()),
            catalogs: Mutex::default(),
        };
        if instance.engine.store.published().0 == 0 {
            instance.initialize()?;
        }
        Ok(Arc::new(instance))
    }

    /// Makes the first roles and databases, in the store's first commit.
    fn initialize(&self) -> Result<()> {
        let mut txn = self.own_transaction();
        let mut shared = self.catalog(SHARED, &txn)?;
        for role in Role::initial() {
            shared.put(&mut txn, role.oid, Some(Object::Role(Arc::new(role))))?;
        }
        for (oid, name, comment) in FIRST_DATABASES {
            let mut database = Database {
                is_template: name != "postgres",
                allows_connections: name != "template0",
                comment: Some(comment.to_owned()),
                ..Database::new(Oid(oid), name.into(), SUPERUSER)
            };
            let mut grants = Grant::defaults('d', SUPERUSER);
            grants[0].held = Privileges::CONNECT;
            database.access.grants = database.is_template.then_some(grants);
            catalog::initialize(&mut txn, database.oid)?;
            shared.put(&mut txn, database.oid, Some(Object::Database(Arc::new(database))))?;
        }
        catalog::set_version(&mut txn);
        pollster::block_on(txn.commit())
    }

    /// Names a session's temporary schema. The name has the server's start in it, since process ids
    /// start again at each restart, and a crash may have left a schema behind.
    pub fn temporary_schema(&self, pid: i32) -> String {
        format!("pg_temp_{pid}_{}", self.started_at)
    }

    /// Makes a transaction for the server's own work, which belongs to no session.
    pub fn own_transaction(&self) -> Transaction {
        Transaction::new(self.engine.clone(), 0, Arc::default())
    }

    /// Opens a database's catalog for a transaction.
    pub fn catalog(&self, database: Oid, txn: &Transaction) -> Result<SessionCatalog> {
        let cache = self
            .catalogs
            .lock()
            .entry(database)
            .or_insert_with(|| Arc::new(CatalogCache::new(&self.builtin, database)))
            .clone();
        SessionCatalog::open(cache, txn)
    }

    /// The catalog of roles and databases.
    pub fn shared_catalog(&self) -> Result<Arc<Catalog>> {
        Ok(Arc::clone(&*self.catalog(SHARED, &self.own_transaction())?))
    }

    pub fn superuser(&self) -> Result<Arc<Role>> {
        self.shared_catalog()?
            .role(SUPERUSER)
            .cloned()
            .ok_or_else(|| crate::types::codec::damaged("the catalog of roles"))
    }

    /// Gives the first superuser this password, unless it has it.
    pub fn set_first_password(&self, password: &str) -> Result<()> {
        let role = self.superuser()?;
        let mut txn = self.own_transaction();
        let verifier = role.verifier.as_deref().and_then(Verifier::parse);
        if verifier.is_some_and(|verifier| verifier.accepts(password)) {
            return Ok(());
        }

        let role = Role {
            verifier: Some(Verifier::of_password(password)?.to_string()),
            ..Role::clone(&role)
        };
        self.catalog(SHARED, &txn)?.put(&mut txn, SUPERUSER, Some(Object::Role(Arc::new(role))))?;
        pollster::block_on(txn.commit())
    }

    /// Drops what is kept in memory of a database's objects.
    pub fn forget_catalog(&self, database: Oid) {
        self.catalogs.lock().remove(&database);
        self.swept_databases.lock().remove(&database);
        if let Some(totals) = self.totals.lock().get_mut(&database) {
            totals.relations = HashMap::default();
        }
    }

    /// Forgets what is remembered of objects that are gone, before their OIDs go to others.
    pub fn forget_unused(&self, is_used: impl Fn(u32) -> bool) {
        let is_tree_used = |tree: &TreeId| is_used(tree.database) && is_used(tree.file);
        self.catalogs.lock().retain(|database, _| is_used(database.0));
        self.samples.lock().retain(|tree, _| is_tree_used(tree));
        self.moved_rows.lock().retain(|(tree, _)| is_tree_used(tree));
        for totals in self.totals.lock().values_mut() {
            totals.relations.retain(|relation, _| is_used(relation.0));
        }
    }

    /// Lets a statement that was waiting for a row tell that it has moved, and not been deleted.
    pub fn note_move(&self, tree: TreeId, id: RowId, has_moved: bool) {
        const MAX_ROWS: usize = 1 << 20;
        let mut moved = self.moved_rows.lock();
        if moved.len() >= MAX_ROWS {
            moved.drain(..MAX_ROWS / 2);
        }
        if has_moved {
            moved.insert((tree, id));
        } else {
            moved.swap_remove(&(tree, id));
        }
    }

    pub fn has_moved(&self, tree: TreeId, id: RowId) -> bool {
        self.moved_rows.lock().contains(&(tree, id))
    }

    /// Answers a CancelRequest.
    pub fn cancel(&self, pid: i32, secret: i32) {
        if let Some(backend) = self.backends.read().get(&pid)
            && backend.secret == secret
        {
            backend.interrupt.cancel();
        }
    }

    pub fn terminate_all(&self) {
        for backend in self.backends.read().values() {
            backend.interrupt.terminate();
        }
    }

    /// Stores the sequences' exact values and closes the store. No session may be left.
    pub fn close(&self) -> Result<()> {
        let txn = self.own_transaction();
        self.warn_of_undumped_changes(&txn)?;

        let mut sequences = Vec::new();
        let opened: Vec<Oid> = self.catalogs.lock().keys().copied().collect();
        for database in opened {
            let catalog = self.catalog(database, &txn)?;
            sequences.extend(
                catalog
                    .relations()
                    .filter(|relation| relation.sequence().is_some())
                    .map(|relation| catalog.tree(relation)),
            );
        }
        sequences.sort();
        let logged = self.counters.settle(&self.engine, |id| sequences.binary_search(&id).is_ok());
        logged.and(self.engine.store.close())
    }
}

//! What other sessions can see of a session, and send to it.

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::Instance;
use super::statistics::Counts;
use crate::catalog::{Database, Name, Role};
use crate::error::{Result, bail};
use crate::runtime::Meter;
use crate::txn::Interrupt;
use crate::types::datetime;

/// A listener that falls this far behind is disconnected, so that it misses nothing unknowingly.
const MAX_QUEUED_BYTES: usize = 256 << 20;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Notification {
    pub sender: i32,
    pub channel: Name,
    pub payload: Arc<str>,
}

impl Notification {
    fn size_bytes(&self) -> usize {
        size_of::<Self>() + self.payload.len()
    }
}

/// The changing columns of `pg_stat_activity`.
#[derive(Debug, Clone, Default)]
pub struct Activity {
    pub state: &'static str,
    pub query: Arc<str>,
    pub application_name: String,
    pub transaction_start: Option<i64>,
    pub query_start: Option<i64>,
    pub state_change: i64,
}

/// The channels that a session listens on, and the notifications that it has yet to send on.
#[derive(Default)]
pub struct Mailbox {
    pub channels: BTreeSet<Name>,
    queue: VecDeque<Notification>,
    queued_bytes: usize,
}

pub struct Backend {
    pub pid: i32,
    /// What a CancelRequest must give along with the process id.
    pub secret: i32,
    pub interrupt: Arc<Interrupt>,
    pub activity: Mutex<Activity>,
    pub user: Arc<Role>,
    pub database: Arc<Database>,
    pub counts: Counts,
    pub meter: Arc<Meter>,
    /// The version and the cipher.
    pub tls: OnceLock<(String, String)>,
    pub client: Option<SocketAddr>,
    pub started_at: i64,
    pub mailbox: Mutex<Mailbox>,
    /// Spares a session the mailbox's lock when nothing is queued.
    has_mail: AtomicBool,
}

impl Backend {
    pub fn next_pid() -> i32 {
        static LAST: AtomicI32 = AtomicI32::new(0);
        LAST.fetch_add(1, SeqCst).rem_euclid(i32::MAX) + 1
    }

    /// Adds a session to the server's list. Fails if `max_connections` are there already.
    pub fn register(
        instance: &Instance,
        pid: i32,
        interrupt: Arc<Interrupt>,
        user: Arc<Role>,
        database: Arc<Database>,
        client: Option<SocketAddr>,
    ) -> Result<Arc<Self>> {
        let started_at = datetime::clock();
        let activity =
            Mutex::new(Activity { state: "idle", state_change: started_at, ..Activity::default() });
        let backend = Self {
            pid,
            secret: rand::random(),
            interrupt,
            activity,
            user,
            counts: Counts::default(),
            meter: Arc::default(),
            tls: OnceLock::new(),
            database,
            client,
            started_at,
            mailbox: Mutex::default(),
            has_mail: AtomicBool::new(false),
        };

        let mut backends = instance.backends.write();
        if backends.len() as i64 >= instance.settings.number("max_connections")
            || backends.contains_key(&pid)
        {
            bail!(TOO_MANY_CONNECTIONS, "sorry, too many clients already");
        }
        Ok(backends.entry(pid).or_insert(Arc::new(backend)).clone())
    }

    /// Queues those of the notifications that the session listens for, and wakes it.
    pub fn deliver<'a>(&self, notifications: impl Iterator<Item = &'a Notification>) {
        let mailbox = &mut *self.mailbox.lock();
        for notification in notifications {
            if !mailbox.channels.contains(&notification.channel) {
                continue;
            }
            if mailbox.queued_bytes > MAX_QUEUED_BYTES {
                return self.interrupt.terminate();
            }
            mailbox.queued_bytes += notification.size_bytes();
            mailbox.queue.push_back(notification.clone());
            self.has_mail.store(true, SeqCst);
            self.interrupt.attention.notify_one();
        }
    }

    pub fn take_notifications(&self) -> VecDeque<Notification> {
        if !self.has_mail.load(SeqCst) {
            return VecDeque::new();
        }
        let mut mailbox = self.mailbox.lock();
        self.has_mail.store(false, SeqCst);
        mailbox.queued_bytes = 0;
        std::mem::take(&mut mailbox.queue)
    }
}

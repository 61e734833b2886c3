//! How a session is woken: by a lock being granted, a cancel request, a deadline, or the order to
//! end.
//!
//! A session waits either on its thread or as a task, so each event signals both a condition
//! variable and a `Notify`. Running statements call [`Interrupt::check`], which is one atomic load
//! unless something is pending.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

use crate::error::{Result, Severity, bail, error};
use crate::runtime::leave_worker;

#[derive(Default)]
struct Pending {
    is_cancelled: bool,
    is_terminated: bool,
    is_woken: bool,
    /// When the running statement times out.
    deadline: Option<Instant>,
}

#[derive(Default)]
pub struct Interrupt {
    /// False only if [`Self::check`] has nothing to look at.
    is_armed: AtomicBool,
    pending: Mutex<Pending>,
    changed: Condvar,
    /// Rouses a task that waits for its client or for a lock.
    pub attention: Notify,
}

impl Interrupt {
    fn update(&self, change: impl FnOnce(&mut Pending)) {
        let mut pending = self.pending.lock();
        change(&mut pending);
        let is_armed = pending.is_cancelled || pending.is_terminated || pending.deadline.is_some();
        self.is_armed.store(is_armed, SeqCst);
        self.changed.notify_one();
    }

    /// Fails the running statement.
    pub fn cancel(&self) {
        self.update(|pending| pending.is_cancelled = true);
        self.attention.notify_one();
    }

    /// Ends the session. It cannot be taken back.
    pub fn terminate(&self) {
        self.update(|pending| pending.is_terminated = true);
        self.attention.notify_one();
    }

    /// Ends the current wait in [`Self::park`], or else the next.
    pub fn wake(&self) {
        self.update(|pending| pending.is_woken = true);
        self.attention.notify_one();
    }

    /// Forgets a cancel request that found nothing running, and sets the next statement's time
    /// limit.
    pub fn rearm(&self, timeout: Option<Duration>) {
        if timeout.is_some() || self.is_armed.load(SeqCst) {
            self.update(|pending| {
                pending.is_cancelled = false;
                pending.deadline = timeout.map(|timeout| Instant::now() + timeout);
            });
        }
    }

    /// Fails if the session is to end, or its statement is cancelled or has timed out.
    #[inline]
    pub fn check(&self) -> Result<()> {
        if self.is_armed.load(SeqCst) { self.pending.lock().check() } else { Ok(()) }
    }

    /// Fails only if the session is to end, since a cancel request means nothing between
    /// statements.
    pub fn check_terminated(&self) -> Result<()> {
        match self.check() {
            Err(error) if error.severity == Severity::Fatal => Err(error),
            _ => Ok(()),
        }
    }

    /// Blocks until [`Self::wake`], which gives true, or until `until`. A wake-up may be left over
    /// from an earlier wait.
    pub fn park(&self, until: Option<Instant>) -> Result<bool> {
        leave_worker(|| {
            let mut pending = self.pending.lock();
            loop {
                if let Some(is_woken) = pending.poll(until)? {
                    return Ok(is_woken);
                }
                match pending.earliest_limit(until) {
                    Some(limit) => _ = self.changed.wait_until(&mut pending, limit),
                    None => self.changed.wait(&mut pending),
                }
            }
        })
    }

    /// As [`Self::park`], without taking a thread.
    pub async fn park_task(&self, until: Option<Instant>) -> Result<bool> {
        loop {
            let limit = {
                let mut pending = self.pending.lock();
                if let Some(is_woken) = pending.poll(until)? {
                    return Ok(is_woken);
                }
                pending.earliest_limit(until)
            };
            match limit {
                Some(limit) => {
                    _ = tokio::time::timeout_at(limit.into(), self.attention.notified()).await
                }
                None => self.attention.notified().await,
            }
        }
    }

    /// Blocks for this long, unless it is interrupted.
    pub fn sleep(&self, duration: Duration) -> Result<()> {
        let until = Instant::now().checked_add(duration);
        while self.park(until)? {}
        Ok(())
    }
}

impl Pending {
    fn earliest_limit(&self, until: Option<Instant>) -> Option<Instant> {
        until.into_iter().chain(self.deadline).min()
    }

    /// How a wait ends, if it does now. Of two limits that have passed, the earlier counts.
    fn poll(&mut self, until: Option<Instant>) -> Result<Option<bool>> {
        if std::mem::take(&mut self.is_woken) {
            return Ok(Some(true));
        }
        if let Some(until) = until
            && until <= Instant::now()
            && self.deadline.is_none_or(|deadline| until < deadline)
        {
            return Ok(Some(false));
        }
        self.check()?;
        Ok(None)
    }

    fn check(&self) -> Result<()> {
        if self.is_terminated {
            return Err(error!(
                ADMIN_SHUTDOWN,
                "terminating connection due to administrator command"
            )
            .severity(Severity::Fatal));
        }
        if self.is_cancelled {
            bail!(QUERY_CANCELED, "canceling statement due to user request");
        }
        if self.deadline.is_some_and(|deadline| deadline <= Instant::now()) {
            bail!(QUERY_CANCELED, "canceling statement due to statement timeout");
        }
        Ok(())
    }
}

//! The lock manager under random schedules.
//!
//! All runs on one thread. A wait is a future that is polled only after it has been woken, so a
//! lost wake-up leaves a session waiting for nobody, which the checks see.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};

use LockMode::*;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::{Acquired, Claim, LockManager, LockMode, LockTag, Lockable, Locker, Wait};
use crate::error::Result;
use crate::storage::Lsn;
use crate::types::testing::config;

const SESSION_COUNT: usize = 5;
const TABLE_MODES: &[LockMode] = &[
    AccessShare,
    RowShare,
    RowExclusive,
    ShareUpdateExclusive,
    Share,
    ShareRowExclusive,
    Exclusive,
    AccessExclusive,
];
const ROW_MODES: &[LockMode] = &[ForKeyShare, ForShare, ForNoKeyUpdate, ForUpdate];

type Request = (LockTag, LockMode);

fn tag(object: Lockable) -> LockTag {
    LockTag { database: 1, object }
}

fn row(row: u64) -> LockTag {
    tag(Lockable::Row { relation: 1, row })
}

fn conflict(a: Request, b: Request) -> bool {
    a.0 == b.0 && a.1.conflicts_with(b.1)
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

struct Waiting<'a> {
    request: Request,
    future: Pin<Box<dyn Future<Output = Result<Acquired>> + 'a>>,
    woken: Arc<Woken>,
}

struct Session<'a> {
    locker: Arc<Locker>,
    /// All that it has been granted.
    held: Vec<Request>,
    /// Those of `held` that are in no batch.
    unbatched: Vec<Request>,
    waiting: Option<Waiting<'a>>,
}

/// Sessions are known by their places here. The later one has the younger transaction.
struct Schedule<'a> {
    manager: &'a LockManager,
    sessions: Vec<Session<'a>>,
    /// The sessions whose waits have ended in an error, each with its message.
    failures: Vec<(usize, String)>,
}

impl<'a> Schedule<'a> {
    fn new(manager: &'a LockManager) -> Self {
        let session = |index: usize| {
            let locker = manager.register(index as i32, Arc::default());
            locker.birth.store(index as u64, SeqCst);
            Session { locker, held: Vec::new(), unbatched: Vec::new(), waiting: None }
        };
        Self { manager, sessions: (0..SESSION_COUNT).map(session).collect(), failures: Vec::new() }
    }

    fn claim(&self, session: usize, mode: LockMode) -> Claim {
        Claim::new(self.sessions[session].locker.clone(), mode, Arc::default())
    }

    fn request(&mut self, session: usize, (tag, mode): Request) {
        self.submit(session, tag, self.claim(session, mode));
    }

    fn submit(&mut self, session: usize, tag: LockTag, claim: Claim) {
        self.sessions[session].waiting = Some(Waiting {
            request: (tag, claim.mode),
            future: Box::pin(self.manager.acquire_in_task(tag, claim, None)),
            woken: Arc::new(Woken(AtomicBool::new(true))),
        });
        self.run_woken();
    }

    fn run_woken(&mut self) {
        let take_wake_up = |session: &Session<'_>| {
            session.waiting.as_ref().is_some_and(|waiting| waiting.woken.0.swap(false, SeqCst))
        };
        while let Some(index) = self.sessions.iter().position(take_wake_up) {
            let session = &mut self.sessions[index];
            let mut waiting = session.waiting.take().unwrap();
            let waker = Waker::from(waiting.woken.clone());
            match waiting.future.as_mut().poll(&mut Context::from_waker(&waker)) {
                Poll::Pending => session.waiting = Some(waiting),
                Poll::Ready(Ok(Acquired::AlreadyHeld)) => {
                    assert!(session.held.contains(&waiting.request));
                }
                Poll::Ready(Ok(_)) => {
                    session.held.push(waiting.request);
                    session.unbatched.push(waiting.request);
                }
                Poll::Ready(Err(error)) => self.failures.push((index, error.to_string())),
            }
        }
    }

    /// Ends a session's transaction, and with it any wait.
    fn finish(&mut self, session: usize) {
        let locker = self.sessions[session].locker.clone();
        locker.interrupt.cancel();
        self.run_woken();
        locker.interrupt.rearm(None);
        self.failures.retain(|(failed, _)| *failed != session);

        self.manager.release_batch(&locker, 0);
        self.manager.release(&locker, false, &self.sessions[session].unbatched);
        self.sessions[session].held.clear();
        self.sessions[session].unbatched.clear();
        self.run_woken();
    }

    fn wanted_by(&self, session: usize) -> Option<Request> {
        self.sessions[session].waiting.as_ref().map(|waiting| waiting.request)
    }

    /// The other sessions that hold a lock which conflicts with a session's request.
    fn holders_against(&self, session: usize, request: Request) -> Vec<usize> {
        let conflicts =
            |other: usize| self.sessions[other].held.iter().any(|&held| conflict(held, request));
        (0..SESSION_COUNT).filter(|&other| other != session && conflicts(other)).collect()
    }

    fn has_waiter_against(&self, session: usize, request: Request) -> bool {
        let conflicts = |other| self.wanted_by(other).is_some_and(|other| conflict(other, request));
        (0..SESSION_COUNT).any(|other| other != session && conflicts(other))
    }

    /// For each session, the holders that it waits for.
    fn waits_for(&self) -> Vec<Vec<usize>> {
        let holders = |session| match self.wanted_by(session) {
            Some(request) => self.holders_against(session, request),
            None => Vec::new(),
        };
        (0..SESSION_COUNT).map(holders).collect()
    }

    fn check(&self) {
        let waits_for = self.waits_for();
        for (index, session) in self.sessions.iter().enumerate() {
            for &held in &session.held {
                assert!(self.holders_against(index, held).is_empty(), "conflicting holders");
            }
            if let Some(request) = self.wanted_by(index) {
                let is_queued =
                    request.0.object.is_fair() && self.has_waiter_against(index, request);
                assert!(is_queued || !waits_for[index].is_empty(), "a lost wake-up");
            }
            assert!(!is_youngest_of_a_cycle(&waits_for, index), "a deadlock was missed");
        }
    }

    /// Ends each transaction as soon as it does not wait, which must end them all.
    fn drain(mut self) {
        for _ in 0..=SESSION_COUNT {
            for session in 0..SESSION_COUNT {
                if self.wanted_by(session).is_none() {
                    self.finish(session);
                }
            }
        }
        assert!(self.manager.list().is_empty());
        assert!(self.manager.strong.iter().all(|counter| counter.load(SeqCst) == 0));
        let table = self.manager.table.lock();
        assert!(table.locks.is_empty() && table.batches.is_empty());
        assert!(table.waiting.is_empty() && table.victims.is_empty());
    }
}

fn is_youngest_of_a_cycle(waits_for: &[Vec<usize>], session: usize) -> bool {
    let mut reached = Vec::new();
    let mut frontier = waits_for[session].clone();
    while let Some(other) = frontier.pop() {
        if other <= session && !reached.contains(&other) {
            reached.push(other);
            frontier.extend(&waits_for[other]);
        }
    }
    reached.contains(&session)
}

#[derive(Debug, Clone)]
enum Action {
    Request(Request),
    Batch,
    Finish,
}

fn action() -> impl Strategy<Value = Action> {
    let object = (0..2_u32).prop_map(|oid| tag(Lockable::Object(oid)));
    prop_oneof![
        4 => (object, select(TABLE_MODES)).prop_map(Action::Request),
        4 => ((0..3_u64).prop_map(row), select(ROW_MODES)).prop_map(Action::Request),
        1 => Just(Action::Batch),
        1 => Just(Action::Finish),
    ]
}

/// The two tables of the PostgreSQL manual's chapter "Explicit Locking".
#[test]
fn modes_conflict_as_in_postgresql() {
    let table = |modes: &[LockMode]| {
        let mark = |a: LockMode, b| if a.conflicts_with(b) { 'X' } else { '.' };
        let line = |&a: &LockMode| modes.iter().map(|&b| mark(a, b)).collect::<String>();
        modes.iter().map(line).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(
        table(TABLE_MODES),
        ".......X ......XX ....XXXX ...XXXXX ..XX.XXX ..XXXXXX .XXXXXXX XXXXXXXX"
    );
    assert_eq!(table(ROW_MODES), "...X ..XX .XXX XXXX");
}

#[test]
fn a_lock_is_violated_only_by_a_claim_that_may_and_only_once_its_holder_has_an_lsn() {
    let manager = LockManager::default();
    let mut schedule = Schedule::new(&manager);
    let request = (row(1), ForNoKeyUpdate);
    schedule.request(0, request);
    schedule.submit(1, row(1), Claim { may_violate: true, ..schedule.claim(1, ForNoKeyUpdate) });
    schedule.request(2, request);
    assert_eq!(schedule.wanted_by(1), Some(request));

    manager.allow_violation(&schedule.sessions[0].locker, Lsn(7), &[request]);
    schedule.run_woken();
    assert_eq!(schedule.sessions[1].held, [request]);
    assert_eq!(schedule.sessions[1].locker.commit_dependency.load(SeqCst), 7);

    // Behind an ordinary waiter no claim violates the lock, or that waiter could starve.
    manager.allow_violation(&schedule.sessions[1].locker, Lsn(8), &[request]);
    schedule.submit(3, row(1), Claim { may_violate: true, ..schedule.claim(3, ForNoKeyUpdate) });
    assert_eq!((schedule.wanted_by(2), schedule.wanted_by(3)), (Some(request), Some(request)));
    schedule.drain();
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn any_schedule_is_safe_and_ends(actions in vec((0..SESSION_COUNT, action()), 0..80)) {
        let manager = LockManager::default();
        let mut schedule = Schedule::new(&manager);
        for (session, action) in actions {
            match action {
                Action::Finish => schedule.finish(session),
                _ if schedule.wanted_by(session).is_some() => {}
                Action::Batch => {
                    let Session { locker, unbatched, .. } = &mut schedule.sessions[session];
                    manager.batch(locker, 0, unbatched);
                }
                Action::Request(request) => {
                    let mut waits_for = schedule.waits_for();
                    waits_for[session] = schedule.holders_against(session, request);
                    schedule.request(session, request);
                    for (victim, message) in schedule.failures.drain(..) {
                        prop_assert!(message.contains("deadlock detected"));
                        prop_assert!(is_youngest_of_a_cycle(&waits_for, victim));
                    }
                }
            }
            schedule.check();
        }
        schedule.drain();
    }

    #[test]
    fn a_request_waits_for_just_the_earlier_ones_that_conflict(
        modes in vec(select(TABLE_MODES), SESSION_COUNT),
        ends in Just(Vec::from_iter(0..SESSION_COUNT)).prop_shuffle(),
    ) {
        let manager = LockManager::default();
        let mut schedule = Schedule::new(&manager);
        for (session, &mode) in modes.iter().enumerate() {
            schedule.request(session, (tag(Lockable::Object(1)), mode));
        }
        for (step, &ending) in ends.iter().enumerate() {
            let running = &ends[step..];
            for &session in running {
                let blocks = |&other: &usize| {
                    other < session && modes[other].conflicts_with(modes[session])
                };
                prop_assert_eq!(schedule.wanted_by(session).is_some(), running.iter().any(blocks));
            }
            schedule.finish(ending);
        }
        schedule.drain();
    }

    /// Tables 1 and 1025 share a counter of strong locks.
    #[test]
    fn the_fast_path_hides_no_table_lock(
        steps in vec(
            (0..SESSION_COUNT, select(&[1, 2, 1025][..]), select(TABLE_MODES), 0..4),
            0..60,
        ),
    ) {
        let manager = LockManager::default();
        let mut schedule = Schedule::new(&manager);
        for (session, oid, mode, action) in steps {
            let request = (tag(Lockable::Relation(oid)), mode);
            if action == 0 {
                schedule.finish(session);
            } else if !schedule.sessions[session].held.contains(&request) {
                let claim = schedule.claim(session, mode);
                let (table, _) = request;
                let is_granted = manager.acquire_weak(table, mode, &claim.locker, &claim.statement)
                    || manager.acquire(table, claim, Wait::Never)? == Acquired::AtOnce;
                prop_assert_eq!(is_granted, schedule.holders_against(session, request).is_empty());
                if is_granted {
                    schedule.sessions[session].held.push(request);
                    schedule.sessions[session].unbatched.push(request);
                }
            }
        }
        schedule.drain();
    }
}

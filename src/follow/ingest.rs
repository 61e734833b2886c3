//! The thread that keeps the copy: its start, its slot, and its recovery from failures.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::continuity::Landmark;
use super::history::Visibility;
use super::ledger::{self, Ledger, Link};
use super::primary::{Primary, Publication, identity};
use super::state::FollowerState;
use super::{Follower, StopRequest, local};
use crate::client::Client;
use crate::error::{Error, Result, SqlState, bail, error};
use crate::instance::Instance;
use crate::runtime::STACK_BYTES;
use crate::session::InternalSession;
use crate::sql::{quote_identifier, quote_literal};
use crate::txn::Transaction;
use crate::types::Oid;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// The state of the ingest thread. Its methods are in the files of the steps that they serve.
pub struct Ingest {
    pub follower: Arc<Follower>,
    pub session: InternalSession,
    pub link: Link,
    /// The applied position as the ledger has it. It is zero until the slot exists.
    pub applied: u64,
    pub landmark: Landmark,
    /// The publication as the ledger has it.
    pub stored_publication: Arc<Publication>,
}

/// Starts to follow if the settings say so, and otherwise makes sure that the data folder does not.
pub fn start(
    instance: &Arc<Instance>,
    url: Option<&str>,
    runtime: &Handle,
    closing: CancellationToken,
) -> Result<Option<(Arc<Follower>, JoinHandle<()>)>> {
    let ledger = Ledger::read(&Transaction::new(instance.engine.clone(), 0, Arc::default()))?;
    let publication = instance.settings.text("publication");
    let Some(primary) = choose_primary(url, publication, ledger.link.as_ref())? else {
        return Ok(None);
    };
    let (mut session, link) = runtime.block_on(prepare(instance, &primary, ledger.link.clone()))?;

    let applied = ledger.applied;
    let last = instance.engine.store.published();
    let landmark = ledger.landmark.unwrap_or(Landmark::Start(applied));
    instance.engine.store.snapshots.keep_all(last);
    let follower = Arc::new(Follower {
        engine: instance.engine.clone(),
        primary,
        identity: link.identity.clone(),
        runtime: runtime.clone(),
        database: session.context().database(),
        state: Mutex::new(FollowerState::new(ledger, last)),
        watermark: tokio::sync::watch::Sender::new(applied),
        verdict: Default::default(),
        wanted: Default::default(),
        probes: Default::default(),
        stop_request: Mutex::default(),
        attention: Default::default(),
        has_news: Default::default(),
        is_stopped: Default::default(),
        routed: Default::default(),
    });
    instance.follow_hook.get_or_init(|| follower.clone());
    runtime.spawn(follower.clone().run_probes());

    let stored_publication = follower.state.lock().publication.clone();
    let runtime = runtime.clone();
    let mut ingest =
        Ingest { follower: follower.clone(), session, link, applied, landmark, stored_publication };
    let body = move || _ = runtime.block_on(closing.run_until_cancelled(ingest.keep_going()));
    let thread = std::thread::Builder::new().name("ingest".into()).stack_size(STACK_BYTES);
    Ok(Some((follower, thread.spawn(body)?)))
}

/// The primary that the options name, if any. Fails unless that suits the data folder's `link`.
fn choose_primary(
    url: Option<&str>,
    publication: &str,
    link: Option<&Link>,
) -> Result<Option<Primary>> {
    match (url, link) {
        (None, Some(Link { is_stopped: false, .. })) => {
            let error = error!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "this data folder follows a primary, and has to be started with --follow"
            );
            Err(error.hint(
                "To make it an ordinary one, start it so and run SELECT hyrax_stop_following().",
            ))
        }
        (None, _) if publication.is_empty() => Ok(None),
        (Some(_), Some(Link { is_stopped: true, .. })) => bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "this data folder has stopped following, and has to be started without --follow"
        ),
        (Some(_), Some(link)) if link.publication != publication => bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "this data folder follows the publication \"{}\"",
            link.publication
        ),
        (Some(url), _) if !publication.is_empty() => {
            Ok(Some(Primary { address: url.parse()?, publication: publication.to_owned() }))
        }
        _ => bail!(CONFIG_FILE_ERROR, "following takes both --follow and --publication"),
    }
}

/// Opens ingest's session. The first time it also makes the database and the link, and then all
/// that could be wrong with the primary stops the start.
async fn prepare(
    instance: &Arc<Instance>,
    primary: &Primary,
    link: Option<Link>,
) -> Result<(InternalSession, Link)> {
    let database = &primary.address.database;
    if let Some(link) = link {
        return Ok((local::open(instance, database)?, link));
    }

    let client = &mut primary.connect(false).await?;
    primary.check(client).await?;
    let identity = identity(client).await?;
    primary.connect(true).await?;

    if instance.shared_catalog()?.database_named(database).is_err() {
        let create = format!("CREATE DATABASE {} TEMPLATE template0", quote_identifier(database));
        let mut session = local::open(instance, "template1")?;
        local::run(&mut session, &create).await?;
    }
    let mut session = local::open(instance, database)?;
    if session
        .context()
        .catalog
        .objects()
        .any(|object| object.oid() >= Oid::FIRST_USER && !object.is_shared())
    {
        bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "database \"{database}\" has to be empty here before it can follow a primary"
        );
    }

    let link = Link {
        identity,
        publication: primary.publication.clone(),
        slot: format!("hyrax_{:016x}", rand::random::<u64>()),
        is_stopped: false,
    };
    ledger::put_link(&mut session.context().txn, &link);
    crate::commands::transaction::commit(session.context()).await?;
    Ok((session, link))
}

impl Ingest {
    pub async fn run(&mut self, text: &str) -> Result<()> {
        local::run(&mut self.session, text).await.map(drop)
    }

    pub async fn attempt(&mut self, text: &str) -> Result<Option<Error>> {
        local::attempt(&mut self.session, text).await
    }

    /// Commits what is no transaction of the primary, and returns when it is on the disk.
    pub async fn commit_own(&mut self) -> Result<()> {
        self.run("SET LOCAL synchronous_commit = on; COMMIT").await?;
        self.follower.state.lock().history.last = self.follower.engine.store.published();
        Ok(())
    }

    /// Follows until it is stopped, and begins again after each failure.
    async fn keep_going(&mut self) {
        let mut pause = FIRST_PAUSE;
        let mut after_break = true;
        while self.follower.is_active() {
            let outcome = crate::session::contained(self.follow(after_break)).await;
            after_break = outcome.is_err();
            self.session.abort();
            self.session.context().abandon();
            let was_connected = std::mem::take(&mut self.follower.state.lock().is_connected);
            pause = if was_connected { FIRST_PAUSE } else { LONGEST_PAUSE.min(pause * 2) };
            if let Err(error) = outcome {
                self.recover(error, pause).await;
            }
        }
    }

    /// Shows the problem and pauses. A request to stop ends the pause, and succeeds only if forced.
    async fn recover(&mut self, error: Error, pause: Duration) {
        let follower = self.follower.clone();
        // A crash there may have taken the awaited position with it.
        follower.wanted.store(0, Relaxed);
        let problem = Some(error.in_full());
        if std::mem::replace(&mut follower.state.lock().problem, problem.clone()) != problem {
            tracing::warn!(problem, "cannot follow the primary, and will try again");
        }

        let is_asked_to_stop = async {
            while follower.stop_request.lock().is_none() {
                follower.attention.notified().await;
            }
        };
        _ = tokio::time::timeout(pause, is_asked_to_stop).await;
        let request = follower.stop_request.lock().take();
        if let Some(StopRequest { is_forced, reply }) = request {
            _ = reply.send(if is_forced {
                self.stop(true).await
            } else {
                Err(error.hint("hyrax_stop_following(force => true) stops without the primary."))
            });
        }
    }

    /// Connects, copies what is missing, and streams. Returns when more tables are to be copied, or
    /// when it has stopped.
    async fn follow(&mut self, after_break: bool) -> Result<()> {
        let follower = self.follower.clone();
        let mut client = follower.primary.connect(true).await?;
        self.check_continuity(&mut client, after_break).await?;
        if self.applied == 0 {
            self.create_slot(&mut client).await?;
        }
        follower.probes.next().await?;
        self.copy_tables().await?;
        let is_stopping = follower.stop_request.lock().is_some();
        let stop_at = if is_stopping { Some(follower.probes.next().await?.inserted) } else { None };
        self.stream(client, stop_at).await?;
        if stop_at.is_none_or(|lsn| *follower.watermark.borrow() < lsn) {
            return Ok(());
        }

        // The last changes may have spoilt a copy, and a table that was busy is worth waiting for.
        let is_complete = follower.state.lock().is_complete();
        let request = follower
            .stop_request
            .lock()
            .take_if(|request| is_complete || request.is_forced || request.reply.is_closed());
        match request {
            Some(request) if request.reply.is_closed() => {}
            Some(StopRequest { is_forced, reply }) => _ = reply.send(self.stop(is_forced).await),
            None => tokio::time::sleep(10 * FIRST_PAUSE).await,
        }
        Ok(())
    }

    pub async fn drop_slot(&self, client: &mut Client) -> Result<()> {
        match client.execute(&format!("DROP_REPLICATION_SLOT {} WAIT", self.link.slot)).await {
            Err(error) if error.code != SqlState::UNDEFINED_OBJECT => Err(error),
            _ => Ok(()),
        }
    }

    async fn create_slot(&mut self, client: &mut Client) -> Result<()> {
        tracing::info!(
            slot = self.link.slot,
            "creating a slot on the primary, which waits for the transactions that are open there"
        );
        self.drop_slot(client).await?;
        client.execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
        let [_, start, _] = client
            .values(&format!(
                "CREATE_REPLICATION_SLOT {} LOGICAL pgoutput (SNAPSHOT 'use')",
                self.link.slot
            ))
            .await?;
        let [snapshot, start] = client
            .values(&format!(
                "SELECT pg_current_snapshot(), {}::pg_lsn - '0/0'; COMMIT",
                quote_literal(&start)
            ))
            .await?;
        // What the stream will never send has to be in every copy.
        let before = Visibility::parse(&snapshot)?;
        while !self.follower.probes.next().await?.seen.covers(&before) {
            tokio::time::sleep(FIRST_PAUSE).await;
        }
        let start = start.parse().map_err(Error::internal)?;
        self.landmark = Landmark::Start(start);
        self.store_applied(start).await
    }

    /// Stores durably that all before `lsn` is applied.
    pub async fn store_applied(&mut self, lsn: u64) -> Result<()> {
        self.run("BEGIN").await?;
        self.note_applied(lsn);
        ledger::put_landmark(&mut self.session.context().txn, self.landmark);
        self.commit_own().await?;
        self.applied = lsn;
        Ok(())
    }

    /// Brings the ledger up to date within the open transaction.
    pub fn note_applied(&mut self, lsn: u64) {
        let txn = &mut self.session.context().txn;
        let mut state = self.follower.state.lock();
        ledger::put_applied(txn, lsn);
        for xid in state.forgotten.drain(..) {
            ledger::delete_recent(txn, xid);
        }
        if !Arc::ptr_eq(&state.publication, &self.stored_publication) {
            self.stored_publication = state.publication.clone();
            ledger::put_publication(txn, &self.stored_publication, &state.dialect);
        }
    }
}

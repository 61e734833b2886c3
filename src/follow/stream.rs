//! The replication stream: its transactions, its keepalives, and what is confirmed to the primary.

use std::collections::hash_map::Entry;
use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};

use super::apply::Applier;
use super::ingest::Ingest;
use super::pgoutput::{self, Frame, Message};
use crate::client::Client;
use crate::error::{Result, bail};
use crate::sql::quote_identifier;
use crate::types::take;

const TICK: Duration = Duration::from_secs(1);
/// While a reader waits, the primary is asked how far it has got this often.
const ASKING_INTERVAL: Duration = Duration::from_millis(1);
const LONGEST_SILENCE: Duration = Duration::from_secs(120);

/// Fails if the primary has sent nothing for too long since it was last `heard`.
pub fn check_silence(heard: Instant) -> Result<()> {
    if heard.elapsed() > LONGEST_SILENCE {
        bail!(CONNECTION_FAILURE, "the primary has been silent for {LONGEST_SILENCE:?}");
    }
    Ok(())
}

/// A large transaction that is sent before its end, and waits for that in a file.
struct Spool {
    file: BufWriter<File>,
    /// Its subtransactions that were rolled back.
    aborted_parts: HashSet<u32>,
}

/// The state of one replication connection.
#[derive(Default)]
struct Stream {
    applier: Applier,
    spools: HashMap<u32, Spool>,
    /// The transaction whose changes are coming.
    spooling: Option<u32>,
    /// The primary may forget what lies before this.
    confirmed: u64,
    /// Whether any copy waits for the stream to reach it.
    has_newcomers: bool,
    /// Whether it has just reached the last. Until the position is stored, a restart would close
    /// them to readers again.
    has_admitted: bool,
}

impl Ingest {
    /// Has the primary send its commits from `start` on. With `streams_large`, a large transaction
    /// is sent before its end.
    pub async fn start_stream(
        &self,
        client: &mut Client,
        start: u64,
        streams_large: bool,
    ) -> Result<()> {
        // A replication command takes no escapes in a string.
        let names = quote_identifier(&self.link.publication).replace('\'', "''");
        let slot = &self.link.slot;
        let options =
            format!("proto_version '2', streaming '{streams_large}', publication_names '{names}'");
        client
            .ask(&format!(
                "START_REPLICATION SLOT {slot} LOGICAL {:X}/{:X} ({options})",
                start >> 32,
                start as u32
            ))
            .await?;
        let Some((b'W', _)) = client.next().await? else {
            bail!(PROTOCOL_VIOLATION, "the primary did not start the stream")
        };
        Ok(())
    }

    /// Applies the stream. Returns when a table needs copying, when it is asked to stop, or at
    /// `stop_at`.
    pub async fn stream(&mut self, mut client: Client, stop_at: Option<u64>) -> Result<()> {
        let follower = self.follower.clone();
        let start = self.reached();
        self.start_stream(&mut client, start, true).await?;
        self.note_connected(stop_at);
        let mut stream = Stream { has_newcomers: true, ..Stream::default() };
        self.advance(&mut stream, start);

        let mut ticked = Instant::now();
        let mut heard = Instant::now();
        let mut asked: Option<Instant> = None;
        let mut is_roused = true;
        loop {
            while let Some((kind, body)) = client.received()? {
                heard = Instant::now();
                self.take_frame(&mut client, &mut stream, Frame::parse(kind, &body)?).await?;
            }

            // Ingest's session can do other work only between the primary's transactions.
            let is_between = stream.applier.open.is_none();
            let watermark = *follower.watermark.borrow();
            if is_between && std::mem::take(&mut stream.has_admitted) {
                self.confirm(&mut stream, watermark).await?;
            }
            if ticked.elapsed() >= TICK {
                follower
                    .state
                    .lock()
                    .tick(std::mem::replace(&mut ticked, Instant::now()).elapsed());
                if is_between && !self.is_stored(&stream, watermark) {
                    self.confirm(&mut stream, watermark).await?;
                }
                self.send_status(&mut client, &stream, true);
                is_roused = true;
            }
            let is_at_end = stop_at.is_some_and(|lsn| watermark >= lsn);
            if is_between
                && (is_at_end || std::mem::take(&mut is_roused) && self.has_other_work(stop_at))
            {
                return Ok(());
            }

            let is_awaited = follower.wanted.load(Relaxed) > watermark;
            if !is_awaited {
                asked = None;
            } else if asked.is_none_or(|asked| asked.elapsed() >= ASKING_INTERVAL) {
                self.send_status(&mut client, &stream, true);
                asked = Some(Instant::now());
            }
            check_silence(heard)?;
            tokio::select! {
                    outcome = client.advance() => outcome?,
                    () = follower.attention.notified() => {
                        is_roused |= follower.has_news.swap(false, Relaxed);
                    }
                    () = tokio::time::sleep(if is_awaited { ASKING_INTERVAL } else { TICK }) => {}
            }
        }
    }

    /// Clears the last problem, and has the stream hurried on to the newest copy and to `stop_at`.
    fn note_connected(&self, stop_at: Option<u64>) {
        let mut state = self.follower.state.lock();
        state.is_connected = true;
        state.problem = None;
        let copies = state.tables.values().filter_map(|table| table.copied.as_ref());
        if let Some(lsn) = copies.map(|copied| copied.at.inserted).chain(stop_at).max() {
            self.follower.wanted.fetch_max(lsn, Relaxed);
            self.follower.probes.expect_unflushed(lsn);
        }
    }

    /// Whether the ledger on the disk has this position and the present publication.
    fn is_stored(&self, stream: &Stream, watermark: u64) -> bool {
        watermark == stream.confirmed
            && Arc::ptr_eq(&self.follower.state.lock().publication, &self.stored_publication)
    }

    /// Stores the position durably, after which the primary may be told to forget what lies before.
    async fn confirm(&mut self, stream: &mut Stream, watermark: u64) -> Result<()> {
        self.store_applied(watermark).await?;
        stream.confirmed = watermark;
        Ok(())
    }

    fn has_other_work(&self, stop_at: Option<u64>) -> bool {
        !self.follower.state.lock().backlog().is_empty()
            || stop_at.is_none() && self.follower.stop_request.lock().is_some()
    }

    /// Tells the primary what is applied and what it may forget. Its reply is a keepalive.
    fn send_status(&self, client: &mut Client, stream: &Stream, wants_reply: bool) {
        let positions = [
            *self.follower.watermark.borrow(),
            stream.confirmed,
            stream.confirmed,
            crate::types::datetime::clock() as u64,
        ];
        client
            .send(b'd', &[b"r", &positions.map(u64::to_be_bytes).concat(), &[wants_reply.into()]]);
    }

    /// Notes that all commits before `lsn` are applied, which wakes the readers that wait for it.
    fn advance(&self, stream: &mut Stream, lsn: u64) {
        if stream.has_newcomers {
            stream.has_newcomers = self.follower.state.lock().admit(lsn);
            stream.has_admitted = !stream.has_newcomers;
        }
        self.follower
            .watermark
            .send_if_modified(|watermark| std::mem::replace(watermark, lsn.max(*watermark)) < lsn);
    }

    async fn take_frame(
        &mut self,
        client: &mut Client,
        stream: &mut Stream,
        frame: Frame<'_>,
    ) -> Result<()> {
        match frame {
            Frame::Data(data) => self.take_message(stream, data).await?,
            Frame::Keepalive { lsn, wants_reply } => {
                self.advance(stream, lsn);
                if wants_reply {
                    self.send_status(client, stream, false);
                }
            }
            Frame::Remark => {}
        }
        Ok(())
    }

    /// Applies one message of `pgoutput`, or spools it if its transaction has not yet ended.
    async fn take_message(&mut self, stream: &mut Stream, data: &[u8]) -> Result<()> {
        let Some((&kind, rest)) = data.split_first() else {
            bail!(PROTOCOL_VIOLATION, "the primary sent an empty change")
        };
        // The end of a run of streamed changes, and an origin, name no subtransaction.
        if !matches!(kind, b'E' | b'O')
            && let Some(spool) = stream.spooling.and_then(|xid| stream.spools.get_mut(&xid))
        {
            spool.file.write_all(&(data.len() as u32).to_be_bytes())?;
            spool.file.write_all(data)?;
            return Ok(());
        }

        match pgoutput::parse(kind, rest)? {
            Message::Begin(commit) => self.begin(&mut stream.applier, commit),
            Message::Commit { end_lsn } => {
                self.commit(&mut stream.applier, end_lsn).await?;
                self.advance(stream, end_lsn);
            }
            Message::StreamStart { xid } => {
                if let Entry::Vacant(new) = stream.spools.entry(xid) {
                    let file = BufWriter::new(tempfile::tempfile()?);
                    new.insert(Spool { file, aborted_parts: HashSet::default() });
                }
                stream.spooling = Some(xid);
            }
            Message::StreamStop => stream.spooling = None,
            Message::StreamAbort { xid, part } if part == xid => _ = stream.spools.remove(&xid),
            Message::StreamAbort { xid, part } => {
                if let Some(spool) = stream.spools.get_mut(&xid) {
                    spool.aborted_parts.insert(part);
                }
            }
            Message::StreamCommit { commit, end_lsn } => {
                self.begin(&mut stream.applier, commit);
                if let Some(spool) = stream.spools.remove(&commit.xid) {
                    self.replay(&mut stream.applier, spool)?;
                }
                self.commit(&mut stream.applier, end_lsn).await?;
                self.advance(stream, end_lsn);
            }
            change => self.apply(&mut stream.applier, change)?,
        }
        Ok(())
    }

    /// Applies the changes that have waited in a file for their commit.
    fn replay(
        &mut self,
        applier: &mut Applier,
        Spool { file, aborted_parts }: Spool,
    ) -> Result<()> {
        let mut input = BufReader::new(file.into_inner().map_err(std::io::Error::from)?);
        input.rewind()?;
        let mut length = [0; 4];
        let mut data = Vec::new();
        while !input.fill_buf()?.is_empty() {
            self.session.interrupt().check()?;
            input.read_exact(&mut length)?;
            data.resize(u32::from_be_bytes(length) as usize, 0);
            input.read_exact(&mut data)?;
            let rest = &mut &data[..];
            let [kind] = take(rest)?;
            let part = u32::from_be_bytes(take(rest)?);
            // A table is described only once, even if by a part that was rolled back.
            if kind == b'R' || !aborted_parts.contains(&part) {
                self.apply(applier, pgoutput::parse(kind, rest)?)?;
            } else {
                self.check_source(applier, &pgoutput::parse(kind, rest)?);
            }
        }
        Ok(())
    }
}

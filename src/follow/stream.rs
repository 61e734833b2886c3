//! The replication stream: its transactions, its keepalives, and what is confirmed to the primary.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};

use super::apply::Applier;
use super::ingest::Ingest;
use super::pgoutput::{self, Message, long};
use crate::client::{Client, report};
use crate::error::{Result, bail, error};
use crate::sql::quote_identifier;
use crate::types::take;

const TICK: Duration = Duration::from_secs(1);
/// While a reader waits, the primary is asked how far it has got this often.
const ASKING_INTERVAL: Duration = Duration::from_millis(1);
pub const LONGEST_SILENCE: Duration = Duration::from_secs(120);

/// A large transaction that is sent before its end, and waits for that in a file.
struct Spool {
    file: BufWriter<File>,
    aborted_parts: HashSet<u32>,
}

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
    /// Until the position is stored, a restart would close them again.
    has_admitted: bool,
}

impl Ingest {
    /// With `streams_large`, a large transaction is sent before its end.
    pub async fn start_stream(
        &self,
        client: &mut Client,
        start: u64,
        streams_large: bool,
    ) -> Result<()> {
        // A replication command takes no escapes in a string.
        let (slot, names) =
            (&self.link.slot, quote_identifier(&self.link.publication).replace('\'', "''"));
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

    /// Returns when a table needs copying, when it is asked to stop, or at `stop_at`.
    pub async fn stream(&mut self, mut client: Client, stop_at: Option<u64>) -> Result<()> {
        let (follower, start) = (self.follower.clone(), self.reached());
        self.start_stream(&mut client, start, true).await?;
        let mut stream = Stream { has_newcomers: true, ..Stream::default() };
        {
            let mut state = follower.state.lock();
            (state.is_connected, state.problem) = (true, None);
            let targets = state
                .tables
                .values()
                .filter_map(|table| Some(table.copied.as_ref()?.at.inserted))
                .chain(stop_at);
            targets.max().inspect(|&lsn| {
                follower.wanted.fetch_max(lsn, Relaxed);
                follower.probes.expect_unflushed(lsn);
            });
        }
        self.advance(&mut stream, start);
        let (mut ticked, mut heard, mut asked, mut is_roused) =
            (Instant::now(), Instant::now(), None::<Instant>, true);
        loop {
            while let Some((kind, body)) = client.received()? {
                heard = Instant::now();
                match (kind, body.split_first()) {
                    (b'd', Some((b'w', data))) => {
                        self.take(&mut stream, data.get(24..).unwrap_or_default()).await?
                    }
                    (b'd', Some((b'k', mut rest))) => {
                        self.advance(&mut stream, long(&mut rest)?);
                        if rest.last() == Some(&1) {
                            self.send_status(&mut client, &stream, false);
                        }
                    }
                    (b'E', _) => return Err(report(&body)),
                    (b'N' | b'S', _) => {}
                    _ => bail!(CONNECTION_FAILURE, "the primary has ended the stream"),
                }
            }
            let (watermark, is_between) =
                (*follower.watermark.borrow(), stream.applier.open.is_none());
            if is_between && std::mem::take(&mut stream.has_admitted) {
                self.store_applied(watermark).await?;
                stream.confirmed = watermark;
            }
            if ticked.elapsed() >= TICK {
                follower
                    .state
                    .lock()
                    .tick(std::mem::replace(&mut ticked, Instant::now()).elapsed());
                let is_stored = watermark == stream.confirmed
                    && std::sync::Arc::ptr_eq(
                        &follower.state.lock().publication,
                        &self.stored_publication,
                    );
                if is_between && !is_stored {
                    self.store_applied(watermark).await?;
                    stream.confirmed = watermark;
                }
                self.send_status(&mut client, &stream, true);
                is_roused = true;
            }
            if is_between
                && (stop_at.is_some_and(|lsn| watermark >= lsn)
                    || std::mem::take(&mut is_roused) && self.has_other_work(stop_at))
            {
                return Ok(());
            }
            let is_awaited = follower.wanted.load(Relaxed) > watermark;
            if is_awaited && asked.is_none_or(|asked| asked.elapsed() >= ASKING_INTERVAL) {
                self.send_status(&mut client, &stream, true);
                asked = Some(Instant::now());
            }
            asked.take_if(|_| !is_awaited);
            if heard.elapsed() > LONGEST_SILENCE {
                bail!(CONNECTION_FAILURE, "the primary has been silent for {LONGEST_SILENCE:?}");
            }
            tokio::select! {
                outcome = client.advance() => outcome?,
                () = follower.attention.notified() => is_roused |= follower.has_news.swap(false, Relaxed),
                () = tokio::time::sleep(if is_awaited { ASKING_INTERVAL } else { TICK }) => {}
            }
        }
    }

    fn has_other_work(&self, stop_at: Option<u64>) -> bool {
        self.follower.state.lock().arrears() != Default::default()
            || stop_at.is_none() && self.follower.stop_request.lock().is_some()
    }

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

    /// All commits before `lsn` are applied.
    fn advance(&self, stream: &mut Stream, lsn: u64) {
        if stream.has_newcomers {
            stream.has_newcomers = self.follower.state.lock().admit(lsn);
            stream.has_admitted = !stream.has_newcomers;
        }
        self.follower
            .watermark
            .send_if_modified(|watermark| std::mem::replace(watermark, lsn.max(*watermark)) < lsn);
    }

    async fn take(&mut self, stream: &mut Stream, data: &[u8]) -> Result<()> {
        let (&kind, rest) = data
            .split_first()
            .ok_or_else(|| error!(PROTOCOL_VIOLATION, "the primary sent an empty change"))?;
        if let Some(spool) = stream
            .spooling
            .filter(|_| !matches!(kind, b'E' | b'O'))
            .and_then(|xid| stream.spools.get_mut(&xid))
        {
            return Ok(spool
                .file
                .write_all(&(data.len() as u32).to_be_bytes())
                .and_then(|()| spool.file.write_all(data))?);
        }
        match pgoutput::parse(kind, rest)? {
            Message::Begin(commit) => self.begin(&mut stream.applier, commit),
            Message::Commit { end_lsn } => self
                .commit(&mut stream.applier, end_lsn)
                .await
                .map(|()| self.advance(stream, end_lsn))?,
            Message::StreamStart { xid } => {
                if let std::collections::hash_map::Entry::Vacant(new) = stream.spools.entry(xid) {
                    new.insert(Spool {
                        file: BufWriter::new(tempfile::tempfile()?),
                        aborted_parts: HashSet::default(),
                    });
                }
                stream.spooling = Some(xid);
            }
            Message::StreamStop => stream.spooling = None,
            Message::StreamAbort { xid, part } if part == xid => _ = stream.spools.remove(&xid),
            Message::StreamAbort { xid, part } => {
                _ = stream.spools.get_mut(&xid).map(|spool| spool.aborted_parts.insert(part))
            }
            Message::StreamCommit { commit, end_lsn } => {
                self.begin(&mut stream.applier, commit);
                stream
                    .spools
                    .remove(&commit.xid)
                    .map_or(Ok(()), |spool| self.replay(&mut stream.applier, spool))?;
                self.commit(&mut stream.applier, end_lsn)
                    .await
                    .map(|()| self.advance(stream, end_lsn))?;
            }
            change => self.apply(&mut stream.applier, change)?,
        }
        Ok(())
    }

    fn replay(
        &mut self,
        applier: &mut Applier,
        Spool { file, aborted_parts }: Spool,
    ) -> Result<()> {
        let mut input = BufReader::new(file.into_inner().map_err(std::io::Error::from)?);
        input.rewind()?;
        let (mut length, mut data) = ([0; 4], Vec::new());
        while !input.fill_buf()?.is_empty() {
            self.session.interrupt().check()?;
            input.read_exact(&mut length)?;
            data.resize(u32::from_be_bytes(length) as usize, 0);
            input.read_exact(&mut data)?;
            let rest = &mut &data[..];
            let ([kind], part) = (take(rest)?, u32::from_be_bytes(take(rest)?));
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

//! A client of the wire protocol, for dumps, restores and following a primary.
//!
//! It works message by message, which a replication stream and a relayed answer need and a driver
//! hides. A message is a byte for its kind, and a body. A [`Client`] has a buffer for each
//! direction, and three levels of methods:
//!
//! - Messages: [`Client::send`] queues one, and [`Client::receive`] waits for one.
//! - One query: [`Client::ask`] sends it, and [`Client::next`] gives the messages of its answer.
//! - Whole answers: [`Client::query`], [`Client::execute`] and the two for COPY.
//!
//! ```text
//! client   Query (Q)
//! server              RowDescription (T), DataRow (D) ..., CommandComplete (C), ReadyForQuery (Z)
//!                     or ErrorResponse (E), ReadyForQuery (Z)
//! ```
//!
//! An error of the server is returned only after its ReadyForQuery, so the connection can be used
//! again.
//!
//! Connecting follows libpq. `conninfo` gathers the options by name, and `address` turns them into
//! an [`Address`], with the help of `password_file` and `tls`. Then `startup` opens the connection,
//! `certificate` checks who the server is, and `authentication` logs in.

mod address;
mod authentication;
mod certificate;
mod conninfo;
mod password_file;
mod startup;
mod tls;

use std::pin::Pin;
use std::task::Poll;

pub use address::Address;
use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_util::io::{poll_read_buf, poll_write_buf};

use crate::error::{Error, Result, Severity, SqlState, error};
use crate::types::{take, take_sized};

trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for T {}

/// The settings under which every value reads back as it was written, and nothing is left out or
/// cut short.
pub const FAITHFUL_SETTINGS: [(&str, &str); 11] = [
    ("client_encoding", "UTF8"),
    ("DateStyle", "ISO, MDY"),
    ("IntervalStyle", "postgres"),
    ("TimeZone", "UTC"),
    ("extra_float_digits", "3"),
    ("bytea_output", "hex"),
    ("standard_conforming_strings", "on"),
    ("row_security", "off"),
    ("statement_timeout", "0"),
    ("lock_timeout", "0"),
    ("idle_in_transaction_session_timeout", "0"),
];

/// The values of a row as text, with `None` for null.
pub type Row = Vec<Option<String>>;

/// One connection to a server.
pub struct Client {
    stream: Box<dyn Stream>,
    input: BytesMut,
    output: BytesMut,
    /// The process id and secret that a cancel request has to name.
    key: Bytes,
    /// The certificate that the server has shown. There is none without TLS.
    server_certificate: Option<Vec<u8>>,
}

fn lost(cause: impl std::fmt::Display) -> Error {
    error!(CONNECTION_FAILURE, "the connection to the server was lost: {cause}")
}

fn unexpected(kind: u8) -> Error {
    error!(PROTOCOL_VIOLATION, "the server sent the unexpected message {:?}", kind as char)
}

/// Reads the body of an ErrorResponse.
pub fn report(body: &[u8]) -> Error {
    let field = |code| {
        body.split(|&byte| byte == 0)
            .find_map(|field| field.strip_prefix(&[code]))
            .map(|text| String::from_utf8_lossy(text).into_owned())
    };
    let code =
        field(b'C').and_then(|code| SqlState::parse(&code)).unwrap_or(SqlState::INTERNAL_ERROR);
    let mut error = Error::new(code, field(b'M').unwrap_or_default());
    error.detail = field(b'D');
    error.hint = field(b'H');
    error.context = field(b'W');
    let is_fatal = field(b'V').as_deref() == Some("FATAL");
    error.severity(if is_fatal { Severity::Fatal } else { Severity::Error })
}

/// Reads the body of a DataRow.
pub fn row(mut body: &[u8]) -> Result<Row> {
    let count = u16::from_be_bytes(take(&mut body)?);
    (0..count)
        .map(|_| Ok(take_sized(&mut body)?.map(|text| String::from_utf8_lossy(text).into_owned())))
        .collect()
}

/// The number that ends the tag of a CommandComplete, as in `INSERT 0 3`. It is zero if none does.
fn row_count(body: &[u8]) -> u64 {
    let tag = String::from_utf8_lossy(body);
    let last_word = tag.rsplit([' ', '\0']).nth(1);
    last_word.and_then(|word| word.parse().ok()).unwrap_or(0)
}

impl Client {
    /// Queues a message whose body is the parts, one after another.
    pub fn send(&mut self, kind: u8, parts: &[&[u8]]) {
        let length = 4 + parts.iter().map(|part| part.len() as u32).sum::<u32>();
        self.output.extend_from_slice(&[kind]);
        self.output.extend_from_slice(&length.to_be_bytes());
        for part in parts {
            self.output.extend_from_slice(part);
        }
    }

    pub async fn flush(&mut self) -> Result<()> {
        self.stream.write_all_buf(&mut self.output).await.map_err(lost)?;
        self.stream.flush().await.map_err(lost)
    }

    pub fn queued_bytes(&self) -> usize {
        self.output.len()
    }

    /// Writes some of what is queued if it can, and otherwise reads some bytes. Neither waits for
    /// the other, since the server may be stuck in either.
    pub async fn advance(&mut self) -> Result<()> {
        self.input.reserve(16 << 10);
        let Self { stream, input, output, .. } = self;
        let mut stream = Pin::new(stream);
        let step = std::future::poll_fn(|waker| {
            if !output.is_empty()
                && let Poll::Ready(count) = poll_write_buf(stream.as_mut(), waker, output)
            {
                return Poll::Ready(count);
            }
            if let Poll::Ready(Err(cause)) = stream.as_mut().poll_flush(waker) {
                return Poll::Ready(Err(cause));
            }
            poll_read_buf(stream.as_mut(), waker, input)
        });
        if step.await.map_err(lost)? == 0 { Err(lost("it was closed")) } else { Ok(()) }
    }

    /// The kind of the next message and the length of its body, if all of it has come.
    fn peek(&self) -> Result<Option<(u8, usize)>> {
        let Some(&[kind, a, b, c, d]) = self.input.first_chunk() else { return Ok(None) };
        let length = (u32::from_be_bytes([a, b, c, d]) as usize)
            .checked_sub(4)
            .ok_or_else(|| unexpected(kind))?;
        Ok((self.input.len() >= 5 + length).then_some((kind, length)))
    }

    /// Takes the next message if all of it has come, and does not wait.
    pub fn received(&mut self) -> Result<Option<(u8, Bytes)>> {
        let Some((kind, length)) = self.peek()? else { return Ok(None) };
        self.input.advance(5);
        Ok(Some((kind, self.input.split_to(length).freeze())))
    }

    /// Waits for the next message, and sends what is queued meanwhile. Nothing is lost if the wait
    /// is cancelled.
    pub async fn receive(&mut self) -> Result<(u8, Bytes)> {
        loop {
            match self.received()? {
                Some(message) => return Ok(message),
                None => self.advance().await?,
            }
        }
    }

    /// The next message of a query's answer, or `None` at its end. Notices, notifications and
    /// reports of settings are passed over. After an error the query is over.
    pub async fn next(&mut self) -> Result<Option<(u8, Bytes)>> {
        let mut failure = None;
        loop {
            match self.receive().await.map_err(|error| failure.take().unwrap_or(error))? {
                (b'Z', _) => return failure.map_or(Ok(None), Err),
                (b'E', body) => failure = Some(report(&body)),
                (b'K', key) => self.key = key,
                (b'N' | b'S' | b'A', _) => {}
                message if failure.is_none() => return Ok(Some(message)),
                _ => {}
            }
        }
    }

    /// Sends a query, whose answer is to be read with [`Self::next`].
    pub async fn ask(&mut self, query: &str) -> Result<()> {
        self.send(b'Q', &[query.as_bytes(), &[0]]);
        self.flush().await
    }

    /// Reads the rest of an answer. Returns the rows of all statements, and the last one's count.
    async fn finish(&mut self) -> Result<(Vec<Row>, u64)> {
        let mut rows = Vec::new();
        let mut count = 0;
        while let Some((kind, body)) = self.next().await? {
            match kind {
                b'D' => rows.push(row(&body)?),
                b'C' => count = row_count(&body),
                b'T' | b'I' => {}
                _ => return Err(unexpected(kind)),
            }
        }
        Ok((rows, count))
    }

    /// Runs a query, and returns the rows of all its statements.
    pub async fn query(&mut self, query: &str) -> Result<Vec<Row>> {
        self.ask(query).await?;
        Ok(self.finish().await?.0)
    }

    /// Runs a query, and returns the number of rows that its last statement concerned.
    pub async fn execute(&mut self, query: &str) -> Result<u64> {
        self.ask(query).await?;
        Ok(self.finish().await?.1)
    }

    /// Runs a query whose first row has `N` values that are not null, and returns those.
    pub async fn values<const N: usize>(&mut self, query: &str) -> Result<[String; N]> {
        let values: Vec<String> =
            self.query(query).await?.into_iter().take(1).flatten().flatten().collect();
        values.try_into().map_err(|_| {
            error!(PROTOCOL_VIOLATION, "the server gave an unexpected answer to: {query}")
        })
    }

    /// Runs a COPY TO STDOUT, and hands over each row.
    pub async fn copy_out(
        &mut self,
        query: &str,
        mut take: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        self.ask(query).await?;
        while let Some((kind, body)) = self.next().await? {
            if kind == b'd' {
                take(&body)?;
            }
        }
        Ok(())
    }

    /// Runs a COPY FROM STDIN. `fill` appends data, and says whether there is more.
    pub async fn copy_in(
        &mut self,
        query: &str,
        mut fill: impl FnMut(&mut Vec<u8>) -> Result<bool>,
    ) -> Result<u64> {
        self.ask(query).await?;
        let Some((b'G', _)) = self.next().await? else { return Err(unexpected(b'?')) };

        let mut data = Vec::new();
        let mut has_more = true;
        while has_more {
            has_more = match fill(&mut data) {
                Ok(has_more) => has_more,
                Err(error) => {
                    // The server answers CopyFail with an error of its own, after which it takes
                    // queries again.
                    self.send(b'f', &[b"the client could not supply the data\0"]);
                    _ = self.finish().await;
                    return Err(error);
                }
            };
            for piece in data.chunks(1 << 20) {
                self.send(b'd', &[piece]);
            }
            data.clear();
            self.flush().await?;
        }
        self.send(b'c', &[]);
        self.flush().await?;
        Ok(self.finish().await?.1)
    }
}

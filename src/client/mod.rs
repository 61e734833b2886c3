//! A client of the wire protocol, for the commands that talk to another server.
//!
//! It works message by message, which a replication stream and a relayed answer need and a driver
//! hides.

mod address;
mod authentication;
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

/// Under these, every value reads back as it was written, and nothing is left out or cut short.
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

pub type Row = Vec<Option<String>>;

pub struct Client {
    stream: Box<dyn Stream>,
    input: BytesMut,
    output: BytesMut,
    /// What a cancel request has to name.
    key: Bytes,
    /// `None` without TLS.
    server_certificate: Option<Vec<u8>>,
}

fn lost(cause: impl std::fmt::Display) -> Error {
    error!(CONNECTION_FAILURE, "the connection to the server was lost: {cause}")
}

fn unexpected(kind: u8) -> Error {
    error!(PROTOCOL_VIOLATION, "the server sent the unexpected message {:?}", kind as char)
}

/// The body of an ErrorResponse.
pub fn report(body: &[u8]) -> Error {
    let field = |code| {
        body.split(|&byte| byte == 0)
            .find_map(|field| field.strip_prefix(&[code]))
            .map(|text| String::from_utf8_lossy(text).into_owned())
    };
    let code =
        field(b'C').and_then(|code| SqlState::parse(&code)).unwrap_or(SqlState::INTERNAL_ERROR);
    let mut error = Error::new(code, field(b'M').unwrap_or_default());
    (error.detail, error.hint, error.context) = (field(b'D'), field(b'H'), field(b'W'));
    error.severity(if field(b'V').as_deref() == Some("FATAL") {
        Severity::Fatal
    } else {
        Severity::Error
    })
}

pub fn row(mut body: &[u8]) -> Result<Row> {
    let count = u16::from_be_bytes(take(&mut body)?);
    (0..count)
        .map(|_| Ok(take_sized(&mut body)?.map(|text| String::from_utf8_lossy(text).into_owned())))
        .collect()
}

impl Client {
    /// Queues a message.
    pub fn send(&mut self, kind: u8, parts: &[&[u8]]) {
        self.output.extend_from_slice(&[kind]);
        self.output
            .extend((4 + parts.iter().map(|part| part.len() as u32).sum::<u32>()).to_be_bytes());
        parts.iter().for_each(|part| self.output.extend_from_slice(part));
    }

    pub async fn flush(&mut self) -> Result<()> {
        self.stream.write_all_buf(&mut self.output).await.map_err(lost)?;
        self.stream.flush().await.map_err(lost)
    }

    pub fn queued_bytes(&self) -> usize {
        self.output.len()
    }

    /// Reads some bytes or, if it can, writes some. Neither waits for the other, since the server
    /// may be stuck in either.
    pub async fn advance(&mut self) -> Result<()> {
        self.input.reserve(16 << 10);
        let (mut stream, input, output) =
            (Pin::new(&mut self.stream), &mut self.input, &mut self.output);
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

    /// A message that has already come.
    pub fn received(&mut self) -> Result<Option<(u8, Bytes)>> {
        let Some((kind, length)) = self.peek()? else { return Ok(None) };
        self.input.advance(5);
        Ok(Some((kind, self.input.split_to(length).freeze())))
    }

    /// Sends what is queued meanwhile. Loses nothing if it is cancelled.
    pub async fn receive(&mut self) -> Result<(u8, Bytes)> {
        loop {
            match self.received()? {
                Some(message) => return Ok(message),
                None => self.advance().await?,
            }
        }
    }

    /// The next message of a query that is no notice or the like. `None` at its end. After an error
    /// the query is over.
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

    /// The answer is to be read with [`Self::next`].
    pub async fn ask(&mut self, query: &str) -> Result<()> {
        self.send(b'Q', &[query.as_bytes(), &[0]]);
        self.flush().await
    }

    /// The rows of all statements, and the number that ends the last tag.
    async fn finish(&mut self) -> Result<(Vec<Row>, u64)> {
        let (mut rows, mut count) = (Vec::new(), 0);
        while let Some((kind, body)) = self.next().await? {
            match kind {
                b'D' => rows.push(row(&body)?),
                b'C' => {
                    count = String::from_utf8_lossy(&body)
                        .rsplit([' ', '\0'])
                        .nth(1)
                        .and_then(|word| word.parse().ok())
                        .unwrap_or(0)
                }
                b'T' | b'I' => {}
                _ => return Err(unexpected(kind)),
            }
        }
        Ok((rows, count))
    }

    pub async fn query(&mut self, query: &str) -> Result<Vec<Row>> {
        self.ask(query).await?;
        Ok(self.finish().await?.0)
    }

    /// Returns the number of rows that the last statement concerned.
    pub async fn execute(&mut self, query: &str) -> Result<u64> {
        self.ask(query).await?;
        Ok(self.finish().await?.1)
    }

    /// The first row, with no nulls.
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
        let (mut data, mut has_more) = (Vec::new(), true);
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
            data.chunks(1 << 20).for_each(|piece| self.send(b'd', &[piece]));
            data.clear();
            self.flush().await?;
        }
        self.send(b'c', &[]);
        self.flush().await?;
        Ok(self.finish().await?.1)
    }
}

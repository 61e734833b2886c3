//! Waiting for a client's messages, and taking them apart.

use std::borrow::Cow;

use bytes::{Buf, Bytes};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Connection, protocol_violation};
use crate::error::{Error, Result, Severity, error};
use crate::runtime::check_size;
use crate::types::encoding::Encoding;
use crate::types::{take, take_sized};

const MAX_MESSAGE_BYTES: usize = 1 << 30;
/// The buffer grows with the bytes that come, not with the length that a message claims.
const READ_BYTES: usize = 8 << 10;

/// The error that ends a connection whose client is gone, and so is never sent.
pub fn connection_lost() -> Error {
    error!(CONNECTION_FAILURE, "connection to client lost").severity(Severity::Fatal)
}

/// A read or a write that fails, or moves no byte, means that the client is gone.
pub(super) fn check_progress(count: std::io::Result<usize>) -> Result<()> {
    match count {
        Ok(1..) => Ok(()),
        _ => Err(connection_lost()),
    }
}

impl Connection {
    /// The kind and the body of the next message, if all of it has been read.
    fn buffered_message(&mut self) -> Result<Option<(u8, Bytes)>> {
        let Some(&[kind, a, b, c, d]) = self.input.first_chunk() else { return Ok(None) };
        let length = u32::from_be_bytes([a, b, c, d]) as usize;
        if !(4..=MAX_MESSAGE_BYTES).contains(&length) {
            return Err(protocol_violation("invalid message length").severity(Severity::Fatal));
        }
        if self.input.len() <= length {
            // The rest of it cannot be skipped without reading it, so the connection ends.
            check_size(length - 4).map_err(|error| {
                error.during("the message is too long").severity(Severity::Fatal)
            })?;
            return Ok(None);
        }
        self.input.advance(5);
        Ok(Some((kind, self.input.split_to(length - 4).freeze())))
    }

    /// Waits for the kind and the body of the client's next message. Meanwhile a resting session is
    /// sent its notifications, and may time out. Dropping the future loses no input.
    pub async fn receive(&mut self) -> Result<(u8, Bytes)> {
        let mut timeout = std::pin::pin!(self.session.idle_timeout());
        let is_resting = self.is_resting;
        loop {
            if let Some(message) = self.buffered_message()? {
                // The message may have come together with the order to end, which it must not
                // overtake.
                self.session.interrupt().check_terminated()?;
                self.is_resting = false;
                return Ok(message);
            }
            self.input.reserve(READ_BYTES);
            tokio::select! {
                biased;
                count = self.socket.read_buf(&mut self.input) => check_progress(count)?,
                () = self.session.interrupt().attention.notified() => self.attend().await?,
                error = &mut timeout, if is_resting => return Err(error),
            }
        }
    }

    /// Reacts to a call from another session, while waiting for the client.
    async fn attend(&mut self) -> Result<()> {
        // COPY looks for a cancel request itself.
        self.session.interrupt().check_terminated()?;
        if self.is_resting {
            self.send_notifications();
            self.flush().await?;
        }
        Ok(())
    }

    /// Sends all that is buffered. A client that does not read cannot keep its session from being
    /// terminated.
    pub async fn flush(&mut self) -> Result<()> {
        let mut was_roused = false;
        while !self.output.bytes.is_empty() {
            tokio::select! {
                biased;
                count = self.socket.write_buf(&mut self.output.bytes) => check_progress(count)?,
                () = self.session.interrupt().attention.notified() => {
                    self.session.interrupt().check_terminated()?;
                    was_roused = true;
                }
            }
        }
        // The call may have been for a notification, which the next wait must still hear of.
        if was_roused {
            self.session.interrupt().attention.notify_one();
        }
        self.socket.flush().await.map_err(|_| connection_lost())
    }
}

/// Reads the fields of one message in order.
pub struct Body<'a> {
    rest: &'a [u8],
    encoding: Encoding,
}

impl<'a> Body<'a> {
    pub fn new(bytes: &'a [u8], encoding: Encoding) -> Self {
        Self { rest: bytes, encoding }
    }

    pub fn fixed<const N: usize>(&mut self) -> Result<[u8; N]> {
        take(&mut self.rest)
    }

    /// A string that ends with a zero byte, in the client's encoding.
    pub fn text(&mut self) -> Result<Cow<'a, str>> {
        let end = memchr::memchr(0, self.rest)
            .ok_or_else(|| protocol_violation("invalid string in message"))?;
        let text = &self.rest[..end];
        self.rest = &self.rest[end + 1..];
        self.encoding.decode(text)
    }

    /// A length of 32 bits and that many bytes. `None` is a null.
    pub fn value(&mut self) -> Result<Option<&'a [u8]>> {
        take_sized(&mut self.rest)
    }

    /// A count of 16 bits, and that many items.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        (0..u16::from_be_bytes(self.fixed()?)).map(|_| item(self)).collect()
    }

    /// Fails if any bytes are left.
    pub fn end(&self) -> Result<()> {
        if self.rest.is_empty() {
            Ok(())
        } else {
            Err(protocol_violation("invalid message format"))
        }
    }
}

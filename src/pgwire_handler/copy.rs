//! The COPY sub-protocol.

use bytes::{Buf, BytesMut};
use pgwire::messages::copy::{CopyDone, CopyInResponse, CopyOutResponse};

use super::input::Body;
use super::{Connection, protocol_violation};
use crate::error::{Result, bail};
use crate::runtime::leave_worker;
use crate::session::{CopyIn, CopyOut, Copying};

/// Clients send a message for each row, and leaving the worker for each would cost more than the
/// row.
const BATCH_BYTES: usize = 512 << 10;

/// Moves the bodies of the CopyData messages that are wholly in `input` to `batch`.
fn take_data(input: &mut BytesMut, batch: &mut Vec<u8>) {
    let mut rest = &input[..];
    while let Some(&[b'd', a, b, c, d]) = rest.first_chunk()
        && let Some(body) = rest.get(5..=u32::from_be_bytes([a, b, c, d]) as usize)
    {
        batch.extend_from_slice(body);
        rest = &rest[5 + body.len()..];
    }
    input.advance(input.len() - rest.len());
}

impl Connection {
    /// Exchanges the data of a COPY with the client, and returns the number of rows.
    pub(super) async fn copy(&mut self, copying: Copying) -> Result<u64> {
        match copying {
            Copying::In(mut copy) => {
                let outcome = self.copy_in(&mut copy).await;
                // An idle connection should not keep the large buffer.
                self.input = self.input[..].into();
                outcome
            }
            Copying::Done(count) => Ok(count),
            Copying::Out(mut copy) => self.copy_out(&mut copy).await,
        }
    }

    async fn copy_in(&mut self, copy: &mut CopyIn) -> Result<u64> {
        let (is_binary, count) = copy.shape();
        self.output.message(CopyInResponse::new(
            is_binary.into(),
            count as i16,
            vec![is_binary.into(); count],
        ));
        self.flush().await?;
        let mut batch = Vec::new();
        loop {
            let (kind, body) = self.receive().await?;
            let session = &mut self.session;
            match kind {
                b'd' => {
                    batch.extend_from_slice(&body);
                    take_data(&mut self.input, &mut batch);
                    self.input.reserve(BATCH_BYTES);
                }
                b'c' => {
                    return leave_worker(|| {
                        session.feed_copy(copy, &batch).and_then(|()| session.finish_copy(copy))
                    });
                }
                b'f' => {
                    bail!(
                        QUERY_CANCELED,
                        "COPY from stdin failed: {}",
                        Body::new(&body, session.settings().styles.encoding).text()?
                    )
                }
                // A client may send these before it has learnt that its statement was a COPY.
                b'H' | b'S' => {}
                _ => {
                    return Err(protocol_violation(format_args!(
                        "unexpected message type 0x{kind:02X} during COPY from stdin"
                    )));
                }
            }
            session.interrupt().check()?;
            if batch.len() >= BATCH_BYTES {
                leave_worker(|| session.feed_copy(copy, &batch))?;
                batch.clear();
            }
        }
    }

    async fn copy_out(&mut self, copy: &mut CopyOut) -> Result<u64> {
        let (is_binary, count) = copy.shape();
        self.output.message(CopyOutResponse::new(
            is_binary.into(),
            count as i16,
            vec![is_binary.into(); count],
        ));
        loop {
            self.flush().await?;
            let count = self.session.pull_copy(copy, |row| {
                self.output.frame(b'd', row);
                !self.output.is_full()
            })?;
            if let Some(count) = count {
                self.output.message(CopyDone::new());
                return Ok(count);
            }
        }
    }
}

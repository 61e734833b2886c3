//! The COPY sub-protocol.

use bytes::{Buf, BytesMut};
use pgwire::messages::copy::{CopyDone, CopyInResponse, CopyOutResponse};

use super::input::Body;
use super::{Connection, protocol_violation};
use crate::commands::copy::{CopyIn, CopyOut, Copying};
use crate::error::{Result, bail};
use crate::runtime::leave_worker;

/// Clients send a message for each row, and leaving the worker for each would cost more than the
/// row.
const BATCH_BYTES: usize = 512 << 10;

/// Moves the bodies of the CopyData messages that are wholly there.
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
    /// Returns the number of rows.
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
            let cx = &mut self.session.cx;
            match kind {
                b'd' => {
                    batch.extend_from_slice(&body);
                    take_data(&mut self.input, &mut batch);
                    self.input.reserve(BATCH_BYTES);
                }
                b'c' => {
                    return leave_worker(|| copy.feed(cx, &batch).and_then(|()| copy.finish(cx)));
                }
                b'f' => {
                    bail!(
                        QUERY_CANCELED,
                        "COPY from stdin failed: {}",
                        Body::new(&body, cx.settings.styles.encoding).text()?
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
            cx.backend.interrupt.check()?;
            if batch.len() >= BATCH_BYTES {
                leave_worker(|| copy.feed(cx, &batch))?;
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
        while !copy.running.is_done {
            self.flush().await?;
            copy.pull(&mut self.session.cx, |row| {
                self.output.frame(b'd', row);
                !self.output.is_full()
            })?;
        }
        self.output.message(CopyDone::new());
        Ok(copy.running.row_count)
    }
}

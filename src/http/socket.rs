//! A session over a WebSocket: one reply to each message, and notifications between them.

use axum::extract::WebSocketUpgrade;
use axum::extract::ws::{Message, WebSocket};
use axum::response::Response;
use serde_json::json;

use super::access::Caller;
use super::{MAX_REQUEST_BYTES, json};
use crate::error::{Error, Result, Severity, error};
use crate::session::{BlockState, Session};

pub async fn upgrade(caller: Caller, upgrade: WebSocketUpgrade) -> Result<Response> {
    let mut session = caller.open_session()?;
    Ok(upgrade.read_buffer_size(8 << 10).max_message_size(MAX_REQUEST_BYTES).on_upgrade(
        async move |mut socket| {
            let farewell = converse(&mut socket, &mut session)
                .await
                .err()
                .map(|error| json!({ "error": json::report(&error, "") }).to_string());
            session.close().await;
            for message in farewell.map(Message::text).into_iter().chain([Message::Close(None)]) {
                _ = tokio::time::timeout(std::time::Duration::from_secs(1), socket.send(message))
                    .await;
            }
        },
    ))
}

fn lost(cause: axum::Error) -> Error {
    error!(CONNECTION_FAILURE, "{cause}").severity(Severity::Fatal)
}

/// A client that does not read cannot keep its session from being terminated.
async fn send(socket: &mut WebSocket, session: &mut Session, text: String) -> Result<()> {
    let (interrupt, mut sending) =
        (session.interrupt().clone(), std::pin::pin!(socket.send(Message::text(text))));
    loop {
        tokio::select! {
            sent = &mut sending => return sent.map_err(lost),
            () = interrupt.attention.notified() => interrupt.check_terminated()?,
        }
    }
}

async fn converse(socket: &mut WebSocket, session: &mut Session) -> Result<()> {
    let interrupt = session.interrupt().clone();
    let mut timeout = Box::pin(session.idle_timeout());
    loop {
        while session.state() == BlockState::Default
            && let Some(queue) =
                Some(session.take_notifications()).filter(|queue| !queue.is_empty())
        {
            for own in queue {
                send(
                    socket,
                    session,
                    json!({ "notification": { "channel": *own.channel, "payload": &*own.payload, "pid": own.sender } })
                        .to_string(),
                )
                .await?;
            }
        }
        interrupt.check_terminated()?;
        let body = tokio::select! {
            message = socket.recv() => match message.transpose().map_err(lost)? {
                None | Some(Message::Close(_)) => return Ok(()),
                Some(message @ (Message::Text(_) | Message::Binary(_))) => message.into_data(),
                Some(Message::Ping(_) | Message::Pong(_)) => continue,
            },
            () = interrupt.attention.notified() => continue,
            error = &mut timeout => return Err(error),
        };
        match json::answer(session, &body, true).await {
            (_, Some(error)) if error.severity == Severity::Fatal => return Err(error),
            (reply, _) => send(socket, session, reply).await?,
        }
        timeout.set(session.idle_timeout());
    }
}

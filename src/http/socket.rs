//! A session over a WebSocket: one reply to each message, and notifications between them.

use std::time::Duration;

use axum::extract::WebSocketUpgrade;
use axum::extract::ws::{Message, WebSocket};
use axum::response::Response;
use serde_json::json;
use tokio::time::timeout;

use super::access::Caller;
use super::{MAX_REQUEST_BYTES, json};
use crate::error::{Error, Result, Severity, error};
use crate::session::{BlockState, Session};

/// How long each of the last messages may take to be sent, since the client may have gone.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);

/// Opens the session first, so that a refusal is an ordinary HTTP response.
pub async fn upgrade(caller: Caller, upgrade: WebSocketUpgrade) -> Result<Response> {
    let session = caller.open_session()?;
    let upgrade = upgrade.read_buffer_size(8 << 10).max_message_size(MAX_REQUEST_BYTES);
    Ok(upgrade.on_upgrade(move |socket| serve(socket, session)))
}

/// Serves a WebSocket to its end. If an error ends the session, the client is told of it.
async fn serve(mut socket: WebSocket, mut session: Session) {
    let outcome = converse(&mut socket, &mut session).await;
    session.close().await;
    if let Err(error) = outcome {
        let text = json!({ "error": json::report(&error, "") }).to_string();
        _ = timeout(FAREWELL_TIMEOUT, socket.send(Message::text(text))).await;
    }
    _ = timeout(FAREWELL_TIMEOUT, socket.send(Message::Close(None))).await;
}

fn lost(cause: axum::Error) -> Error {
    error!(CONNECTION_FAILURE, "{cause}").severity(Severity::Fatal)
}

/// Sends a message. A client that does not read cannot keep its session from being terminated.
async fn send(socket: &mut WebSocket, session: &mut Session, text: String) -> Result<()> {
    let interrupt = session.interrupt().clone();
    let mut sending = std::pin::pin!(socket.send(Message::text(text)));
    loop {
        tokio::select! {
            sent = &mut sending => return sent.map_err(lost),
            () = interrupt.attention.notified() => interrupt.check_terminated()?,
        }
    }
}

/// Sends the notifications that have come. As in PostgreSQL, they wait while a transaction is open.
async fn send_notifications(socket: &mut WebSocket, session: &mut Session) -> Result<()> {
    // More can come while these are sent.
    while session.state() == BlockState::Default {
        let notifications = session.take_notifications();
        if notifications.is_empty() {
            break;
        }
        for notification in notifications {
            let fields = json!({
                "channel": *notification.channel,
                "payload": &*notification.payload,
                "pid": notification.sender,
            });
            send(socket, session, json!({ "notification": fields }).to_string()).await?;
        }
    }
    Ok(())
}

async fn converse(socket: &mut WebSocket, session: &mut Session) -> Result<()> {
    let interrupt = session.interrupt().clone();
    let mut idle_timeout = Box::pin(session.idle_timeout());
    loop {
        send_notifications(socket, session).await?;
        interrupt.check_terminated()?;
        let body = tokio::select! {
            message = socket.recv() => match message.transpose().map_err(lost)? {
                None | Some(Message::Close(_)) => return Ok(()),
                Some(message @ (Message::Text(_) | Message::Binary(_))) => message.into_data(),
                Some(Message::Ping(_) | Message::Pong(_)) => continue,
            },
            () = interrupt.attention.notified() => continue,
            error = &mut idle_timeout => return Err(error),
        };
        match json::answer(session, &body, true).await {
            (_, Some(error)) if error.severity == Severity::Fatal => return Err(error),
            (reply, _) => send(socket, session, reply).await?,
        }
        idle_timeout.set(session.idle_timeout());
    }
}

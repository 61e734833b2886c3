//! The HTTP and WebSocket API. `docs/http.md` describes it.
//!
//! It is a second front end beside the wire protocol, with the same sessions and the same
//! [`Authenticator`]. A request passes through these steps:
//!
//! 1. [`serve`] takes the connection. Its first byte tells whether it starts with TLS, so one port
//!    serves both.
//! 2. `access` refuses pages of other origins, and finds who the [`Caller`] is. Only `/health`
//!    skips this.
//! 3. The route opens a session. That of `/v1/sql` lasts for one request, and that of `/v1/ws` for
//!    as long as the WebSocket (`socket`).
//! 4. `json` reads the statements, runs them and writes the reply, in the same way for both.
//!
//! `metrics` has the route for Prometheus, which needs a login but no session.
//!
//! Until one of its requests has authenticated, a connection waits in the same queue of logins as
//! those of the main port, and can be dismissed from it.

mod access;
mod json;
mod metrics;
mod socket;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use access::Caller;
use axum::body::Body;
use axum::extract::{Extension, Request, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Router, middleware};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;

use crate::auth::{Authenticator, Peer};
use crate::error::{Error, Result, SqlState, error};

const MAX_REQUEST_BYTES: usize = 16 << 20;
const MAX_HEADER_BYTES: usize = 64 << 10;
/// How long the head of a request may take to arrive, and then again its body.
const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// The first byte of a connection that starts with TLS. No HTTP method starts with it.
const TLS_HANDSHAKE: u8 = 0x16;

/// A signal that is given, by cancelling the token, when a request of the connection has proved who
/// it is from.
#[derive(Clone, Default)]
struct Authenticated(CancellationToken);

pub fn router(authenticator: Arc<Authenticator>) -> Router {
    Router::new()
        .route("/v1/sql", post(sql))
        .route("/v1/ws", get(socket::upgrade))
        .route("/metrics", get(metrics::show))
        .layer(middleware::from_fn_with_state(authenticator.clone(), access::check_origin))
        .layer(middleware::map_response_with_state(authenticator.clone(), access::add_challenges))
        // A layer wraps only the routes above it.
        .route("/health", get(health))
        .with_state(authenticator)
}

/// Serves one connection to its end.
pub async fn serve(
    socket: TcpStream,
    router: Router,
    authenticator: Arc<Authenticator>,
    closing: CancellationToken,
) {
    let authenticated = Authenticated::default();
    let router = router.layer(Extension(authenticated.clone()));
    tokio::select! {
        // An error is the client's, and only ends its connection.
        _ = negotiate(socket, router, &authenticator) => {}
        Some(_) = authenticated.0.run_until_cancelled(authenticator.await_dismissal()) => {}
        () = closing.cancelled() => {}
    }
}

/// Makes the TLS handshake if the client starts one, and then serves the connection's requests.
async fn negotiate(
    socket: TcpStream,
    router: Router,
    authenticator: &Authenticator,
) -> io::Result<()> {
    let mut peer = Peer { address: Some(socket.peer_addr()?), tls: None };
    socket.set_nodelay(true)?;
    let mut first = [0];
    socket.peek(&mut first).await?;
    match &authenticator.tls {
        Some(tls) if first == [TLS_HANDSHAKE] => {
            let stream = tls.acceptor.accept(socket).await?;
            peer.secured(stream.get_ref().1);
            serve_requests(stream, router.layer(Extension(peer))).await
        }
        _ => serve_requests(socket, router.layer(Extension(peer))).await,
    }
}

async fn serve_requests(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    router: Router,
) -> io::Result<()> {
    let mut builder = hyper::server::conn::http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(READ_TIMEOUT)
        .max_buf_size(MAX_HEADER_BYTES);
    builder
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router))
        .with_upgrades()
        .await
        .map_err(io::Error::other)
}

fn json_response(status: StatusCode, body: String) -> Response {
    let headers = [
        (header::CONTENT_TYPE, "application/json"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (status, headers, body).into_response()
}

/// The response to a request that has run no statement.
fn refusal(status: StatusCode, error: &Error) -> Response {
    json_response(status, serde_json::json!({ "error": json::report(error, "") }).to_string())
}

fn status_of(error: &Error) -> StatusCode {
    match &error.code.as_str()[..2] {
        _ if error.code == SqlState::INSUFFICIENT_PRIVILEGE => StatusCode::FORBIDDEN,
        "28" => StatusCode::UNAUTHORIZED,
        "23" | "40" => StatusCode::CONFLICT,
        "53" => StatusCode::SERVICE_UNAVAILABLE,
        "58" | "XX" => StatusCode::INTERNAL_SERVER_ERROR,
        _ => StatusCode::BAD_REQUEST,
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        refusal(status_of(&self), &self)
    }
}

async fn health(State(authenticator): State<Arc<Authenticator>>) -> Response {
    match authenticator.instance.engine.store.check_writable() {
        Ok(()) => json_response(StatusCode::OK, r#"{"status":"ok"}"#.to_owned()),
        Err(_) => {
            json_response(StatusCode::SERVICE_UNAVAILABLE, r#"{"status":"read-only"}"#.to_owned())
        }
    }
}

async fn read_body(body: Body) -> Result<bytes::Bytes, Response> {
    match tokio::time::timeout(READ_TIMEOUT, axum::body::to_bytes(body, MAX_REQUEST_BYTES)).await {
        Ok(Ok(bytes)) => Ok(bytes),
        Ok(Err(_)) => {
            let megabytes = MAX_REQUEST_BYTES >> 20;
            let error = error!(PROGRAM_LIMIT_EXCEEDED, "a request may have at most {megabytes} MB");
            Err(refusal(StatusCode::PAYLOAD_TOO_LARGE, &error))
        }
        Err(_) => {
            let error = error!(QUERY_CANCELED, "the request did not arrive in time");
            Err(refusal(StatusCode::REQUEST_TIMEOUT, &error))
        }
    }
}

/// Runs the statements of one request as one transaction, in a session of their own.
async fn sql(caller: Caller, request: Request) -> Result<Response, Response> {
    // A browser lets any page send the other types, without asking the server first.
    let kind = request
        .headers()
        .get(header::CONTENT_TYPE)
        .and_then(|value| value.to_str().ok()?.split(';').next());
    if !kind.is_some_and(|kind| kind.trim().eq_ignore_ascii_case("application/json")) {
        return Err(refusal(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            &error!(PROTOCOL_VIOLATION, "the content type must be application/json"),
        ));
    }

    let body = read_body(request.into_body()).await?;
    let mut session = caller.open_session().map_err(IntoResponse::into_response)?;
    // A task of its own, since a client that leaves must not cut a commit short.
    let work = tokio::spawn(async move {
        let (reply, failure) = json::answer(&mut session, &body, false).await;
        session.close().await;
        json_response(failure.as_ref().map_or(StatusCode::OK, status_of), reply)
    });
    work.await.map_err(|cause| Error::internal(cause).into_response())
}

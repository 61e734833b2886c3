//! The HTTP and WebSocket API. `docs/http.md` describes it.

mod access;
mod json;
mod metrics;
mod socket;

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
/// For the head of a request, and again for its body.
const READ_TIMEOUT: Duration = Duration::from_secs(30);
const TLS_HANDSHAKE: u8 = 0x16;

/// Cancelled when a request of the connection has proved who it is from.
#[derive(Clone, Default)]
struct Proven(CancellationToken);

pub fn router(authenticator: Arc<Authenticator>) -> Router {
    let routes = Router::new().route("/v1/sql", post(sql)).route("/v1/ws", get(socket::upgrade));
    let routes = routes
        .route("/metrics", get(metrics::show))
        .layer(middleware::from_fn_with_state(authenticator.clone(), access::check_origin))
        .layer(middleware::map_response_with_state(authenticator.clone(), access::add_challenges));
    routes.route("/health", get(health)).with_state(authenticator)
}

/// Serves one connection to its end.
pub async fn serve(
    socket: TcpStream,
    router: Router,
    authenticator: Arc<Authenticator>,
    closing: CancellationToken,
) {
    let (mut peer, proven) =
        (Peer { address: socket.peer_addr().ok(), tls: None }, Proven::default());
    let router = router.layer(Extension(proven.clone()));
    let connection = async {
        let mut first = [0];
        socket.set_nodelay(true).and(socket.peek(&mut first).await).ok().and(peer.address)?;
        match authenticator.tls.as_ref().filter(|_| first == [TLS_HANDSHAKE]) {
            Some(tls) => {
                let stream = tls.acceptor.accept(socket).await.ok()?;
                peer.secured(stream.get_ref().1);
                converse(stream, router.layer(Extension(peer))).await
            }
            None => converse(socket, router.layer(Extension(peer))).await,
        }
    };
    tokio::select! {
        _ = connection => {}
        Some(_) = proven.0.run_until_cancelled(authenticator.await_dismissal()) => {}
        () = closing.cancelled() => {}
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    router: Router,
) -> Option<()> {
    let mut builder = hyper::server::conn::http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(READ_TIMEOUT)
        .max_buf_size(MAX_HEADER_BYTES);
    builder
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router))
        .with_upgrades()
        .await
        .ok()
}

fn json_response(status: StatusCode, body: String) -> Response {
    let headers = [
        (header::CONTENT_TYPE, "application/json"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (status, headers, body).into_response()
}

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
    let too_large = |_| {
        refusal(
            StatusCode::PAYLOAD_TOO_LARGE,
            &error!(
                PROGRAM_LIMIT_EXCEEDED,
                "a request may have at most {} MB",
                MAX_REQUEST_BYTES >> 20
            ),
        )
    };
    let too_slow = |_| {
        refusal(
            StatusCode::REQUEST_TIMEOUT,
            &error!(QUERY_CANCELED, "the request did not arrive in time"),
        )
    };
    tokio::time::timeout(READ_TIMEOUT, axum::body::to_bytes(body, MAX_REQUEST_BYTES))
        .await
        .map_err(too_slow)?
        .map_err(too_large)
}

async fn sql(caller: Caller, request: Request) -> Result<Response, Response> {
    // A page can send the other types without asking first.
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

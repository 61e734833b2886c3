//! Who a request is from, and that it is from no page of another origin.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{FromRequestParts, Query, Request, State};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{Authenticated, refusal};
use crate::auth::{Authenticator, Method, Peer};
use crate::error::{Error, Result, bail, error};
use crate::session::Session;

/// The value of a header. One that is not ASCII counts as empty.
fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host.trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

/// Whether a name is known to be this server's. A page can point a name of its own at this machine
/// (DNS rebinding), and is then of the same origin as the API under that name.
fn is_own_host(authenticator: &Authenticator, host: &str) -> bool {
    let settings = &authenticator.instance.settings;
    let is_public = !is_loopback(settings.text("listen_addresses"))
        && settings.list("http_hosts").next().is_none();
    is_public
        || is_loopback(host)
        || settings.list("http_hosts").any(|name| name.eq_ignore_ascii_case(host))
}

/// Lets a request pass unless it may come from a page of another origin.
pub async fn check_origin(
    State(authenticator): State<Arc<Authenticator>>,
    request: Request,
    next: Next,
) -> Response {
    let Err(error) = require_same_origin(&authenticator, request.headers()) else {
        return next.run(request).await;
    };
    if let Some(peer) = request.extensions().get() {
        authenticator.note_refusal("", peer, &error);
    }
    refusal(StatusCode::FORBIDDEN, &error)
}

fn require_same_origin(authenticator: &Authenticator, headers: &HeaderMap) -> Result<()> {
    let host = text(headers, header::HOST).unwrap_or_default();
    if !host.parse::<Authority>().is_ok_and(|parsed| is_own_host(authenticator, parsed.host())) {
        let error = error!(INSUFFICIENT_PRIVILEGE, "the Host header does not name this server");
        return Err(error.hint("Add the name to http_hosts."));
    }
    if let Some(origin) = text(headers, header::ORIGIN) {
        let origin_host = origin.strip_prefix("http://").or(origin.strip_prefix("https://"));
        if !origin_host.is_some_and(|origin_host| origin_host.eq_ignore_ascii_case(host)) {
            bail!(INSUFFICIENT_PRIVILEGE, "requests from pages of other origins are refused");
        }
    }
    Ok(())
}

/// A 401 has to say how to authenticate. Many clients send their password only when so asked.
pub async fn add_challenges(
    State(authenticator): State<Arc<Authenticator>>,
    mut response: Response,
) -> Response {
    if response.status() == StatusCode::UNAUTHORIZED {
        let headers = response.headers_mut();
        headers.append(
            header::WWW_AUTHENTICATE,
            HeaderValue::from_static(r#"Basic realm="Hyrax", charset="UTF-8""#),
        );
        if authenticator.method == Method::Token {
            headers.append(
                header::WWW_AUTHENTICATE,
                HeaderValue::from_static(r#"Bearer realm="Hyrax""#),
            );
        }
    }
    response
}

/// The query string of a request.
#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Options {
    database: Option<String>,
}

/// The sender of a request, who has proved to be `user`. A route that takes one as a parameter is
/// reached only after that.
pub struct Caller {
    pub authenticator: Arc<Authenticator>,
    peer: Peer,
    user: String,
    database: String,
}

impl Caller {
    /// Checks the credentials. It sets `user` as soon as that is known, so that a refusal can be
    /// logged with the name.
    fn authenticate(&mut self, headers: &HeaderMap) -> Result<()> {
        self.authenticator.check_transport(&self.peer)?;
        let is_remote =
            self.peer.address.is_some_and(|address| !address.ip().to_canonical().is_loopback());
        if is_remote && !self.peer.is_private() {
            bail!(
                INVALID_AUTHORIZATION_SPECIFICATION,
                "a password or a token from another machine must come over TLS"
            );
        }

        let authorization = text(headers, header::AUTHORIZATION);
        match authorization.map(|value| value.split_once(' ').unwrap_or_default()) {
            None if self.authenticator.method == Method::Trust => {
                self.user = self.authenticator.instance.superuser()?.name.to_string();
            }
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => {
                self.user = self.authenticator.role_of_token(token.trim())?;
            }
            Some((scheme, encoded)) if scheme.eq_ignore_ascii_case("basic") => {
                let bytes = STANDARD.decode(encoded.trim()).unwrap_or_default();
                let pair = String::from_utf8(bytes).unwrap_or_default();
                let Some((user, secret)) = pair.split_once(':') else {
                    bail!(INVALID_AUTHORIZATION_SPECIFICATION, "malformed Basic credentials")
                };
                self.user = crate::types::truncate_name(user).to_owned();
                self.authenticator.check_secret(&self.user, secret)?;
            }
            _ => bail!(
                INVALID_AUTHORIZATION_SPECIFICATION,
                "the request needs an Authorization header, Basic or Bearer"
            ),
        }
        Ok(())
    }

    pub fn open_session(&self) -> Result<Session> {
        self.authenticator
            .open_session(&self.user, &self.database, &[], &self.peer)
            .inspect_err(|error| self.authenticator.note_refusal(&self.user, &self.peer, error))
    }

    /// Checks that the user may log in, for a route that opens no session.
    pub fn require_login(&self) -> Result<()> {
        let catalog = self.authenticator.instance.shared_catalog()?;
        if !catalog.role_named(&self.user).is_ok_and(|role| role.can_log_in) {
            bail!(
                INVALID_AUTHORIZATION_SPECIFICATION,
                "role \"{}\" is not permitted to log in",
                self.user
            );
        }
        Ok(())
    }
}

impl FromRequestParts<Arc<Authenticator>> for Caller {
    type Rejection = Error;

    async fn from_request_parts(
        parts: &mut Parts,
        authenticator: &Arc<Authenticator>,
    ) -> Result<Self> {
        let Query(Options { database }) = Query::try_from_uri(&parts.uri)
            .map_err(|cause| error!(INVALID_PARAMETER_VALUE, "{cause}"))?;
        let peer = parts
            .extensions
            .get()
            .cloned()
            .ok_or_else(|| Error::internal("a request has no peer"))?;
        let mut caller = Self {
            authenticator: authenticator.clone(),
            peer,
            user: String::new(),
            database: database.unwrap_or("postgres".to_owned()),
        };
        caller
            .authenticate(&parts.headers)
            .inspect_err(|error| authenticator.note_refusal(&caller.user, &caller.peer, error))?;
        if let Some(Authenticated(signal)) = parts.extensions.get() {
            signal.cancel();
        }
        Ok(caller)
    }
}

//! Who gets in. Every front end asks the one [`Authenticator`], and `docs/security.md` gives the
//! rules.
//!
//! The exchange with a client belongs to its protocol, and so to the front end. The decisions are
//! here, so that they are the same on every way in:
//!
//! 1. While a client logs in, it holds a place in the [`LoginQueue`], which bounds how many do so
//!    and for how long.
//! 2. [`Authenticator::check_transport`] refuses a connection that should have TLS.
//! 3. The client proves who it is by the server's one [`Method`]: in SCRAM against
//!    [`Authenticator::verifier`], or with a password or a token in the clear.
//! 4. [`Authenticator::open_session`] gives it a session, and notes the login.
//!
//! An unknown user is given a *decoy*: a verifier that no password fits, and whose salt is the same
//! at each try. The exchange then does not tell which roles exist.
//!
//! `tls` loads the certificate, and `token` checks JSON Web Tokens.

mod login_queue;
mod tls;
mod token;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use login_queue::LoginQueue;
pub use tls::{Tls, tls_provider};
use token::TokenRules;

use crate::catalog::Verifier;
use crate::error::{Error, Result, bail, error};
use crate::instance::Instance;
use crate::runtime::leave_worker;
use crate::session::Session;
use crate::types::{datetime, truncate_name};

/// How clients prove who they are.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Trust,
    Password,
    /// Passwords work too.
    Token,
}

/// The other end of a connection.
#[derive(Clone, Default)]
pub struct Peer {
    /// `None` on a Unix socket.
    pub address: Option<SocketAddr>,
    /// The version and the cipher.
    pub tls: Option<(String, String)>,
}

impl Peer {
    /// Whether nobody else can read what it sends.
    pub fn is_private(&self) -> bool {
        self.tls.is_some() || self.address.is_none()
    }
}

/// The server's rules for logins, which are fixed at its start.
pub struct Authenticator {
    pub instance: Arc<Instance>,
    pub method: Method,
    pub tls: Option<Tls>,
    pub login_queue: LoginQueue,
    tokens: Option<TokenRules>,
    /// From which the salts of unknown users are made.
    decoy_secret: Vec<u8>,
}

/// Reads a file that the setting named `setting` points to.
pub fn read_file(setting: &str, path: &str) -> Result<Vec<u8>> {
    std::fs::read(path)
        .map_err(|cause| error!(CONFIG_FILE_ERROR, "could not read {setting} \"{path}\": {cause}"))
}

/// The one error for every failed password, which does not tell what was wrong.
pub fn wrong_password(user: &str) -> Error {
    error!(INVALID_PASSWORD, "password authentication failed for user \"{user}\"")
}

impl Authenticator {
    /// Chooses the method from the settings. Refuses one that would let strangers in, unless the
    /// server listens only on loopback.
    pub fn new(instance: Arc<Instance>, tls: Option<Tls>, is_loopback: bool) -> Result<Self> {
        let settings = &instance.settings;
        let verifier = instance.superuser()?.verifier.clone();
        let method = match settings.text("authentication") {
            "auto" if !settings.text("jwt_key_file").is_empty() => Method::Token,
            "auto" if verifier.is_some() => Method::Password,
            "jwt" => Method::Token,
            "password" => Method::Password,
            _ => Method::Trust,
        };

        let how = "Set the first superuser's password with the variable HYRAX_PASSWORD or with \
                   --password-file.";
        if !is_loopback && (verifier.is_none() || method == Method::Trust) {
            let reason = if verifier.is_none() {
                "with no password set"
            } else {
                "with authentication by trust"
            };
            let address = settings.text("listen_addresses");
            return Err(error!(
                CONFIG_FILE_ERROR,
                "refusing to listen on {address}: {reason}, only loopback addresses are safe"
            )
            .hint(how));
        }
        if method == Method::Password && verifier.is_none() {
            return Err(error!(
                CONFIG_FILE_ERROR,
                "authentication is by password, but none is set"
            )
            .hint(how));
        }

        let tokens = (method == Method::Token).then(|| TokenRules::new(settings)).transpose()?;
        let decoy_secret =
            verifier.map_or_else(|| rand::random::<[u8; 32]>().into(), String::into_bytes);
        Ok(Self { instance, method, tls, login_queue: LoginQueue::default(), tokens, decoy_secret })
    }

    /// Holds a place in the login queue. If it ends, the connection has to as well, for this
    /// reason.
    pub async fn await_dismissal(&self) -> Error {
        let limit = match self.instance.settings.number("authentication_timeout") {
            0 => Duration::MAX,
            milliseconds => Duration::from_millis(milliseconds as u64),
        };
        self.login_queue.stay(limit).await
    }

    /// Fails if the server requires TLS and others could read this connection.
    pub fn check_transport(&self, peer: &Peer) -> Result<()> {
        if self.tls.as_ref().is_some_and(|tls| tls.is_required) && !peer.is_private() {
            bail!(
                INVALID_AUTHORIZATION_SPECIFICATION,
                "this server accepts only connections with TLS"
            );
        }
        Ok(())
    }

    /// The user's SCRAM verifier. A user that is unknown, has no password or whose password has
    /// expired gets a decoy.
    pub fn verifier(&self, user: &str) -> Result<Verifier> {
        let catalog = self.instance.shared_catalog()?;
        let decoy = Verifier::decoy(&self.decoy_secret, user);
        if let Ok(role) = catalog.role_named(user)
            && role.valid_until.is_none_or(|until| until > datetime::clock())
            && let Some(verifier) = role.verifier.as_deref().and_then(Verifier::parse)
        {
            return Ok(verifier);
        }
        Ok(decoy)
    }

    /// Checks a secret that came in the clear: a password, or a token for this user.
    pub fn check_secret(&self, user: &str, secret: &str) -> Result<()> {
        let verifier = self.verifier(user)?;
        if let Some(rules) = &self.tokens
            && token::is_token(secret)
        {
            if leave_worker(|| rules.role(secret))? != user {
                return Err(token::refused("it is for another role"));
            }
        } else if self.method != Method::Trust && !leave_worker(|| verifier.accepts(secret)) {
            return Err(wrong_password(user));
        }
        Ok(())
    }

    /// The role that a valid token names.
    pub fn role_of_token(&self, token: &str) -> Result<String> {
        let Some(rules) = &self.tokens else {
            return Err(token::refused("this server takes no tokens"));
        };
        leave_worker(|| rules.role(token))
    }

    /// Opens the session of a user who has proved who it is.
    pub fn open_session(
        &self,
        user: &str,
        database: &str,
        settings: &[(String, String)],
        peer: &Peer,
    ) -> Result<Session> {
        let session =
            Session::connect(self.instance.clone(), user, database, settings, peer.address)?;
        session.note_login(self.method, peer.tls.as_ref());
        Ok(session)
    }

    /// Writes a failed login to the audit log.
    pub fn note_refusal(&self, user: &str, peer: &Peer, error: &Error) {
        if self.instance.settings.logs_audit {
            let user = truncate_name(user);
            let client = peer.address.map(tracing::field::display);
            let what = error.message.as_str();
            tracing::warn!(target: "audit", event = "refusal", user, client, what);
        }
    }
}

//! Who gets in. Every front end asks the one [`Authenticator`], and `docs/security.md` gives the
//! rules.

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
use crate::types::datetime;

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

pub struct Authenticator {
    pub instance: Arc<Instance>,
    pub method: Method,
    pub tls: Option<Tls>,
    pub login_queue: LoginQueue,
    tokens: Option<TokenRules>,
    /// From which the salts of unknown users are made.
    decoy_secret: Vec<u8>,
}

pub fn read_file(setting: &str, path: &str) -> Result<Vec<u8>> {
    std::fs::read(path)
        .map_err(|cause| error!(CONFIG_FILE_ERROR, "could not read {setting} \"{path}\": {cause}"))
}

pub fn wrong_password(user: &str) -> Error {
    error!(INVALID_PASSWORD, "password authentication failed for user \"{user}\"")
}

impl Authenticator {
    pub fn new(instance: Arc<Instance>, tls: Option<Tls>, is_loopback: bool) -> Result<Self> {
        let (settings, verifier) = (&instance.settings, instance.superuser()?.verifier.clone());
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

    /// As [`LoginQueue::stay`].
    pub async fn await_dismissal(&self) -> Error {
        let milliseconds = self.instance.settings.number("authentication_timeout") as u64;
        self.login_queue
            .stay(if milliseconds == 0 {
                Duration::MAX
            } else {
                Duration::from_millis(milliseconds)
            })
            .await
    }

    pub fn check_transport(&self, peer: &Peer) -> Result<()> {
        if self.tls.as_ref().is_some_and(|tls| tls.is_required) && !peer.is_private() {
            bail!(
                INVALID_AUTHORIZATION_SPECIFICATION,
                "this server accepts only connections with TLS"
            );
        }
        Ok(())
    }

    /// A user that is unknown, has no password or whose password has expired gets one that nothing
    /// fits.
    pub fn verifier(&self, user: &str) -> Result<Verifier> {
        let (catalog, decoy) =
            (self.instance.shared_catalog()?, Verifier::decoy(&self.decoy_secret, user));
        let role = catalog
            .role_named(user)
            .ok()
            .filter(|role| role.valid_until.is_none_or(|until| until > datetime::clock()));
        Ok(role.and_then(|role| Verifier::parse(role.verifier.as_ref()?)).unwrap_or(decoy))
    }

    /// For a secret that came in the clear: a password, or a token for this user.
    pub fn check_secret(&self, user: &str, secret: &str) -> Result<()> {
        let verifier = self.verifier(user)?;
        match &self.tokens {
            Some(rules) if token::is_token(secret) => match leave_worker(|| rules.role(secret))? {
                role if role == user => Ok(()),
                _ => Err(token::refused("it is for another role")),
            },
            _ if self.method == Method::Trust || leave_worker(|| verifier.accepts(secret)) => {
                Ok(())
            }
            _ => Err(wrong_password(user)),
        }
    }

    pub fn role_of_token(&self, token: &str) -> Result<String> {
        leave_worker(|| {
            self.tokens
                .as_ref()
                .ok_or_else(|| token::refused("this server takes no tokens"))?
                .role(token)
        })
    }

    /// The user has proved who it is.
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

    pub fn note_refusal(&self, user: &str, peer: &Peer, error: &Error) {
        if self.instance.settings.logs_audit {
            let (user, client) =
                (crate::types::truncate_name(user), peer.address.map(tracing::field::display));
            tracing::warn!(target: "audit", event = "refusal", user, client, what = error.message.as_str());
        }
    }
}

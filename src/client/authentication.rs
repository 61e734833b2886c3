//! Proving to a server who the client is.

use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{
    ChannelBinding, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256,
};

use super::certificate::end_point_hash;
use super::conninfo::{ConnInfo, invalid};
use super::{Address, Client, report, unexpected};
use crate::error::{Error, Result, SqlState, bail, error};
use crate::types::take;

// The codes of the server's authentication requests.
const OK: u32 = 0;
const CLEARTEXT_PASSWORD: u32 = 3;
const MD5_PASSWORD: u32 = 5;
const SASL: u32 = 10;
const SASL_CONTINUE: u32 = 11;
const SASL_FINAL: u32 = 12;

/// The methods of authentication, as `require_auth` names them.
const METHODS: [&str; 7] = ["none", "password", "md5", "scram-sha-256", "gss", "sspi", "oauth"];

/// The values of `channel_binding`: whether SCRAM is tied to the server's TLS certificate.
#[derive(Clone, Copy, Default, PartialEq)]
enum Binding {
    Disable,
    #[default]
    Prefer,
    Require,
}

/// What the client demands of the server's way to authenticate it.
#[derive(Clone, Default)]
pub struct Requirements {
    channel_binding: Binding,
    barred_methods: Vec<&'static str>,
}

impl Requirements {
    pub fn take(info: &mut ConnInfo) -> Result<Self> {
        let bindings = [
            ("disable", Binding::Disable),
            ("prefer", Binding::Prefer),
            ("require", Binding::Require),
        ];
        let channel_binding = info.take_choice("channel_binding", &bindings)?.unwrap_or_default();
        let Some(list) = info.take("require_auth") else {
            return Ok(Self { channel_binding, barred_methods: Vec::new() });
        };

        // Either all items have a `!` and are barred, or none has and all others are barred.
        let is_negated = list.starts_with('!');
        let mut listed = Vec::new();
        for item in list.split(',') {
            let method = if is_negated { item.strip_prefix('!') } else { Some(item) };
            match method {
                Some(method) if METHODS.contains(&method) => listed.push(method),
                _ => return Err(invalid("require_auth")),
            }
        }
        let barred_methods =
            METHODS.into_iter().filter(|method| listed.contains(method) == is_negated).collect();
        Ok(Self { channel_binding, barred_methods })
    }

    /// Refuses a method that does not meet the requirements. It must be called before the password
    /// is sent in any form.
    fn check(&self, method: &str, is_bound: bool) -> Result<()> {
        if self.barred_methods.contains(&method) {
            bail!(
                INVALID_AUTHORIZATION_SPECIFICATION,
                "require_auth bars the server's authentication method \"{method}\""
            );
        }
        if self.channel_binding == Binding::Require && !is_bound {
            bail!(
                INVALID_AUTHORIZATION_SPECIFICATION,
                "channel binding is required, but the server does not offer SCRAM with it over TLS"
            );
        }
        Ok(())
    }
}

fn password(address: &Address) -> Result<&[u8]> {
    address.password.as_deref().map(str::as_bytes).ok_or_else(|| {
        let mut error = error!(INVALID_PASSWORD, "the server asks for a password");
        error.detail = address.password_file_note.clone();
        error.hint(
            "Give it in the URL, in PGPASSWORD, \
             or in a line host:port:database:user:password of ~/.pgpass.",
        )
    })
}

impl Client {
    /// Answers the server's requests until it accepts the client. Once SCRAM has begun, the server
    /// has to finish it, which proves that it knows the password too.
    pub(super) async fn authenticate(&mut self, address: &Address) -> Result<()> {
        let requirements = &address.requirements;
        let mut scram: Option<ScramSha256> = None;
        let mut was_asked = false;
        loop {
            self.flush().await?;
            let (kind, body) = self.receive().await?;
            let mut body = match kind {
                b'R' => &body[..],
                b'E' => {
                    let mut error = report(&body);
                    if error.code == SqlState::INVALID_PASSWORD && error.detail.is_none() {
                        error.detail = address.password_file_note.clone();
                    }
                    return Err(error);
                }
                _ => return Err(unexpected(kind)),
            };
            match (u32::from_be_bytes(take(&mut body)?), &mut scram) {
                (OK, None) if was_asked => return Ok(()),
                (OK, None) => return requirements.check("none", false),
                (CLEARTEXT_PASSWORD, None) => {
                    requirements.check("password", false)?;
                    self.send(b'p', &[password(address)?, &[0]]);
                }
                (MD5_PASSWORD, None) => {
                    requirements.check("md5", false)?;
                    let hash =
                        md5_hash(address.user.as_bytes(), password(address)?, take(&mut body)?);
                    self.send(b'p', &[hash.as_bytes(), &[0]]);
                }
                (SASL, None) => scram = Some(self.start_scram(address, body)?),
                (SASL_CONTINUE, Some(exchange)) => {
                    exchange.update(body)?;
                    self.send(b'p', &[exchange.message()]);
                }
                (SASL_FINAL, Some(exchange)) => {
                    exchange.finish(body)?;
                    scram = None;
                }
                (_, Some(_)) => {
                    bail!(PROTOCOL_VIOLATION, "the server did not finish the SCRAM exchange")
                }
                (method, None) => {
                    return Err(Error::unsupported(format!(
                        "the server's authentication request {method}"
                    )));
                }
            }
            was_asked = true;
        }
    }

    /// Sends the first message of SCRAM. `offered` lists the server's mechanisms.
    fn start_scram(&mut self, address: &Address, offered: &[u8]) -> Result<ScramSha256> {
        let may_bind = address.requirements.channel_binding != Binding::Disable
            && offered
                .split(|&byte| byte == 0)
                .any(|mechanism| mechanism == SCRAM_SHA_256_PLUS.as_bytes());
        let end_point = match &self.server_certificate {
            Some(certificate) if may_bind => end_point_hash(certificate),
            _ => None,
        };
        address.requirements.check("scram-sha-256", end_point.is_some())?;
        let (mechanism, binding) = match end_point {
            Some(hash) => (SCRAM_SHA_256_PLUS, ChannelBinding::tls_server_end_point(hash)),
            None => (SCRAM_SHA_256, ChannelBinding::unsupported()),
        };
        let exchange = ScramSha256::new(password(address)?, binding);
        let first = exchange.message();
        self.send(b'p', &[mechanism.as_bytes(), &[0], &(first.len() as u32).to_be_bytes(), first]);
        Ok(exchange)
    }
}

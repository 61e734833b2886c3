//! The exchanges by which a client proves who it is.

use pgwire::api::auth::sasl::scram::ScramSecret;
use pgwire::api::auth::sasl::{SCRAM_SHA_256_METHOD, SCRAM_SHA_256_PLUS_METHOD};
use pgwire::error::PgWireError;
use pgwire::messages::startup::Authentication;

use super::input::Body;
use super::protocol_violation;
use super::startup::Visitor;
use crate::auth::{Authenticator, Method, wrong_password};
use crate::catalog::Verifier;
use crate::error::Result;
use crate::types::encoding::Encoding;

/// The code of the message AuthenticationSASLContinue.
const SASL_CONTINUE: u32 = 11;

impl Visitor {
    /// Has the client prove that it is `self.user`, by this server's own rules.
    pub async fn authenticate(&mut self, authenticator: &Authenticator) -> Result<()> {
        match authenticator.method {
            Method::Trust => Ok(()),
            // A token has to come in the clear, so it is asked for only where nobody can listen.
            Method::Token if self.peer.is_private() => {
                self.output.message(Authentication::CleartextPassword);
                let message = self.exchange(Some(b'p')).await?;
                let secret = Body::new(&message, Encoding::UTF8)
                    .text()
                    .map_err(|_| wrong_password(&self.user))?;
                authenticator.check_secret(&self.user, &secret)
            }
            Method::Password | Method::Token => self.scram(authenticator).await,
        }
    }

    /// SCRAM-SHA-256. Over TLS the client may also bind the exchange to the server's certificate.
    async fn scram(&mut self, authenticator: &Authenticator) -> Result<()> {
        let binding = match &authenticator.tls {
            Some(tls) if self.peer.tls.is_some() => Some(tls.scram.clone()),
            _ => None,
        };
        let mut offered = vec![SCRAM_SHA_256_METHOD.to_owned()];
        if binding.is_some() {
            offered.insert(0, SCRAM_SHA_256_PLUS_METHOD.to_owned());
        }
        self.output.message(Authentication::SASL(offered.clone()));

        let message = self.exchange(Some(b'p')).await?;
        let body = &mut Body::new(&message, Encoding::UTF8);
        let mechanism = body.text()?.into_owned();
        let first = body.value()?.unwrap_or_default();
        if !offered.contains(&mechanism)
            || (mechanism == SCRAM_SHA_256_PLUS_METHOD) != first.starts_with(b"p=")
        {
            return Err(protocol_violation(
                "client selected an invalid SASL authentication mechanism",
            ));
        }

        let user = self.user.clone();
        let failure = |cause| match cause {
            PgWireError::InvalidPassword(_) => wrong_password(&user),
            _ => protocol_violation("malformed SCRAM message, or failed channel binding"),
        };
        let Verifier { iterations, salt, stored_key, server_key } =
            authenticator.verifier(&user)?;
        let secret = ScramSecret::Verifier {
            salt,
            iterations: iterations as usize,
            stored_key: stored_key.into(),
            server_key: server_key.into(),
        };
        let (challenge, waiting) = binding
            .unwrap_or_default()
            .on_client_first_message_with_secret(first, secret)
            .map_err(failure)?;
        self.output.frame(b'R', &[&SASL_CONTINUE.to_be_bytes(), challenge.as_bytes()].concat());

        let signature =
            waiting.on_client_final_message(&self.exchange(Some(b'p')).await?).map_err(failure)?;
        self.output.message(Authentication::SASLFinal(signature.into()));
        Ok(())
    }
}

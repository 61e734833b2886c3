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

impl Visitor {
    pub async fn authenticate(&mut self, authenticator: &Authenticator) -> Result<()> {
        match authenticator.method {
            Method::Trust => Ok(()),
            Method::Token if self.peer.is_private() => {
                self.output.message(Authentication::CleartextPassword);
                let message = self.exchange(Some(b'p')).await?;
                authenticator.check_secret(
                    &self.user,
                    &Body::new(&message, Encoding::UTF8)
                        .text()
                        .map_err(|_| wrong_password(&self.user))?,
                )
            }
            Method::Password | Method::Token => self.scram(authenticator).await,
        }
    }

    async fn scram(&mut self, authenticator: &Authenticator) -> Result<()> {
        let binding = authenticator
            .tls
            .as_ref()
            .filter(|_| self.peer.tls.is_some())
            .map(|tls| tls.scram.clone());
        let offered: Vec<String> = binding
            .iter()
            .map(|_| SCRAM_SHA_256_PLUS_METHOD)
            .chain([SCRAM_SHA_256_METHOD])
            .map(str::to_owned)
            .collect();
        self.output.message(Authentication::SASL(offered.clone()));
        let message = self.exchange(Some(b'p')).await?;
        let body = &mut Body::new(&message, Encoding::UTF8);
        let (mechanism, first) = (body.text()?.into_owned(), body.value()?.unwrap_or_default());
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
        self.output.frame(b'R', &[&11_u32.to_be_bytes(), challenge.as_bytes()].concat());
        let signature =
            waiting.on_client_final_message(&self.exchange(Some(b'p')).await?).map_err(failure)?;
        self.output.message(Authentication::SASLFinal(signature.into()));
        Ok(())
    }
}

//! JSON Web Tokens.

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};

use super::read_file;
use crate::error::{Error, Result, bail, error};
use crate::settings::Settings;

const MIN_SECRET_BYTES: usize = 32;

/// Which tokens the server accepts: those of one key, algorithm, issuer and audience.
pub struct TokenRules {
    key: DecodingKey,
    validation: Validation,
    role_claim: String,
}

pub fn refused(reason: &str) -> Error {
    error!(INVALID_PASSWORD, "token authentication failed: {reason}")
}

/// A token is three parts, of which the first is the Base64 of a JSON object.
pub fn is_token(secret: &str) -> bool {
    secret.starts_with("eyJ") && secret.split('.').count() == 3
}

impl TokenRules {
    pub fn new(settings: &Settings) -> Result<Self> {
        if let Some(missing) = ["jwt_key_file", "jwt_issuer", "jwt_audience"]
            .into_iter()
            .find(|name| settings.text(name).is_empty())
        {
            bail!(CONFIG_FILE_ERROR, "authentication by token takes the setting {missing}");
        }

        let name = settings.text("jwt_algorithm");
        let file = read_file("jwt_key_file", settings.text("jwt_key_file"))?;
        let unusable = |cause: &dyn std::fmt::Display| {
            error!(CONFIG_FILE_ERROR, "jwt_key_file holds no key for {name}: {cause}")
        };
        let key = match (&name[..2], file.trim_ascii()) {
            // Anyone could sign with a public key that is taken for a secret.
            ("HS", secret) if secret.len() < MIN_SECRET_BYTES || secret.starts_with(b"-----") => {
                return Err(unusable(&format_args!(
                    "a secret has at least {MIN_SECRET_BYTES} bytes, and is not PEM"
                )));
            }
            ("HS", secret) => DecodingKey::from_secret(secret),
            ("ES", pem) => DecodingKey::from_ec_pem(pem),
            ("Ed", pem) => DecodingKey::from_ed_pem(pem),
            (_, pem) => DecodingKey::from_rsa_pem(pem),
        };

        let mut validation = Validation::new(name.parse::<Algorithm>().map_err(Error::internal)?);
        validation.leeway = 0;
        validation.validate_nbf = true;
        validation.set_issuer(&[settings.text("jwt_issuer")]);
        validation.set_audience(&[settings.text("jwt_audience")]);
        validation.set_required_spec_claims(&["exp", "iss", "aud"]);
        Ok(Self {
            key: key.map_err(|cause| unusable(&cause))?,
            validation,
            role_claim: settings.text("jwt_role_claim").to_owned(),
        })
    }

    /// Checks a token, and returns the role that it names. No error repeats any part of the token.
    pub fn role(&self, token: &str) -> Result<String> {
        let decoded = jsonwebtoken::decode::<serde_json::Value>(token, &self.key, &self.validation)
            .map_err(|cause| {
                refused(match cause.kind() {
                    ErrorKind::ExpiredSignature => "it has expired",
                    ErrorKind::ImmatureSignature => "it is not valid yet",
                    ErrorKind::InvalidIssuer => "its issuer is wrong",
                    ErrorKind::InvalidAudience => "its audience is wrong",
                    ErrorKind::InvalidAlgorithm => "its algorithm is wrong",
                    ErrorKind::InvalidSignature => "its signature is wrong",
                    ErrorKind::MissingRequiredClaim(_) => {
                        "it lacks an expiry, an issuer or an audience"
                    }
                    _ => "it is malformed",
                })
            })?;
        decoded.claims[&self.role_claim]
            .as_str()
            .map(str::to_owned)
            .ok_or_else(|| refused("it names no role"))
    }
}

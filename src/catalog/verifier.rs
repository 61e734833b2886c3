//! What is stored in place of a password: enough for SCRAM-SHA-256 to check it, and not enough to
//! log in with.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use pgwire::api::auth::sasl::scram::gen_salted_password;
use sha2::{Digest, Sha256};

use crate::error::{Error, Result};

const ITERATIONS: u32 = 4096;

/// What SCRAM-SHA-256 keeps of a password.
pub struct Verifier {
    pub iterations: u32,
    pub salt: Vec<u8>,
    pub stored_key: [u8; 32],
    pub server_key: [u8; 32],
}

/// HMAC-SHA-256.
pub fn sign(key: &[u8], message: &[u8]) -> [u8; 32] {
    Hmac::<Sha256>::new_from_slice(key)
        .expect("any key will do")
        .chain_update(message)
        .finalize()
        .into_bytes()
        .into()
}

impl Verifier {
    /// The verifier of a new password, with a random salt. A client may also send a verifier in
    /// place of the password.
    pub fn of_password(password: &str) -> Result<Self> {
        let is_md5 =
            |hash: &str| hash.len() == 32 && hash.bytes().all(|byte| byte.is_ascii_hexdigit());
        if password.strip_prefix("md5").is_some_and(is_md5) {
            return Err(Error::unsupported("an MD5 password"));
        }
        Ok(Self::parse(password).unwrap_or_else(|| {
            Self::derive(password, rand::random::<[u8; 16]>().into(), ITERATIONS)
        }))
    }

    pub fn derive(password: &str, salt: Vec<u8>, iterations: u32) -> Self {
        let salted = gen_salted_password(password, &salt, iterations as usize);
        Self {
            iterations,
            salt,
            stored_key: Sha256::digest(sign(&salted, b"Client Key")).into(),
            server_key: sign(&salted, b"Server Key"),
        }
    }

    /// Whether this is the password. The keys are hashes, so the time that comparing them takes
    /// tells nothing of it.
    pub fn accepts(&self, password: &str) -> bool {
        Self::derive(password, self.salt.clone(), self.iterations).stored_key == self.stored_key
    }

    /// A verifier that no password fits, for a role that has none. Its salt is the same each time
    /// for the same secret and name, as a real one's is.
    pub fn decoy(secret: &[u8], name: &str) -> Self {
        Self {
            iterations: ITERATIONS,
            salt: sign(secret, name.as_bytes())[..16].to_vec(),
            stored_key: rand::random(),
            server_key: rand::random(),
        }
    }

    /// Reads the text that `pg_authid` shows.
    pub fn parse(text: &str) -> Option<Self> {
        let (recipe, keys) = text.strip_prefix("SCRAM-SHA-256$")?.split_once('$')?;
        let (iterations, salt) = recipe.split_once(':')?;
        let (stored, server) = keys.split_once(':')?;
        let key = |text: &str| STANDARD.decode(text).ok()?.try_into().ok();
        Some(Self {
            iterations: iterations.parse().ok().filter(|count| (1..=1_000_000).contains(count))?,
            salt: STANDARD.decode(salt).ok()?,
            stored_key: key(stored)?,
            server_key: key(server)?,
        })
    }
}

impl std::fmt::Display for Verifier {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [salt, stored, server] = [&self.salt[..], &self.stored_key, &self.server_key]
            .map(|bytes| STANDARD.encode(bytes));
        write!(f, "SCRAM-SHA-256${}:{salt}${stored}:{server}", self.iterations)
    }
}

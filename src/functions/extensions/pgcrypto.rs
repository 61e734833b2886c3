//! The extension `pgcrypto`: its digests, message authentication codes and random bytes.

use hmac::{KeyInit, Mac, SimpleHmac};
use md5::{Digest, Md5};
use sha1::Sha1;
use sha2::{Sha224, Sha256, Sha384, Sha512};

use crate::catalog::FunctionProperties;
use crate::error::{Result, bail};
use crate::functions::{Table, uuid};
use crate::types::Value;

pub fn register(table: &mut Table) {
    for ty in ["text", "bytea"] {
        table.function(format!("digest({ty}, text) bytea"), |args| {
            digest(args[1].text(), octets(&args[0]), None).map(Value::from)
        });
        table.function(format!("hmac({ty}, {ty}, text) bytea"), |args| {
            digest(args[2].text(), octets(&args[0]), Some(octets(&args[1]))).map(Value::from)
        });
    }
    table
        .function("gen_random_uuid() uuid", |_| Ok(uuid::random()))
        .with(FunctionProperties::NO_SIDE_EFFECTS)
        .volatile();
    table.function("gen_random_bytes(int4) bytea", |args| random_bytes(args[0].int())).volatile();
}

/// The bytes of a `bytea` or a `text`.
fn octets(value: &Value) -> &[u8] {
    if let Value::Bytes(bytes) = value { bytes } else { value.text().as_bytes() }
}

/// The hash of `data`, or with a key its HMAC.
fn digest(algorithm: &str, data: &[u8], key: Option<&[u8]>) -> Result<Vec<u8>> {
    macro_rules! by {
        ($hash:ty) => {
            match key {
                None => <$hash>::digest(data).to_vec(),
                Some(key) => {
                    let hmac = SimpleHmac::<$hash>::new_from_slice(key).expect("any key will do");
                    hmac.chain_update(data).finalize().into_bytes().to_vec()
                }
            }
        };
    }
    Ok(match algorithm.to_ascii_lowercase().as_str() {
        "md5" => by!(Md5),
        "sha1" => by!(Sha1),
        "sha224" => by!(Sha224),
        "sha256" => by!(Sha256),
        "sha384" => by!(Sha384),
        "sha512" => by!(Sha512),
        _ => bail!(INVALID_PARAMETER_VALUE, "Cannot use \"{algorithm}\": No such hash algorithm"),
    })
}

fn random_bytes(count: i64) -> Result<Value> {
    if !(1..=1024).contains(&count) {
        bail!(EXTERNAL_ROUTINE_INVOCATION_EXCEPTION, "Length not in range");
    }
    let bytes: Vec<u8> = (0..count).map(|_| rand::random()).collect();
    Ok(bytes.into())
}

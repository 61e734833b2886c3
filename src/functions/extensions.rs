//! The functions of the extensions `uuid-ossp`, `pgcrypto` and `citext`.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use hmac::{KeyInit, Mac, SimpleHmac};
use md5::{Digest, Md5};
use sha1::Sha1;
use sha2::{Sha224, Sha256, Sha384, Sha512};

use super::Coercion::{Assignment, Implicit};
use super::aggregate::reduce;
use super::{Table, named};
use crate::catalog::{CITEXT, Comparison, FunctionProperties, HSTORE, PGCRYPTO, UUID_OSSP};
use crate::error::{Result, bail};
use crate::types::text::of_type;
use crate::types::{Type, Value, datetime};

pub fn uuid(bits: u128, version: u128) -> Value {
    (bits & !(0xF << 76 | 0x3 << 62) | version << 76 | 0x2 << 62).to_be_bytes()[..].into()
}

/// The node is random, and marked as no real network address.
fn time_based_uuid() -> Value {
    const TICKS_BEFORE_2000: u64 = 131_659_776_000_000_000;
    static LAST: AtomicU64 = AtomicU64::new(0);
    LAST.fetch_max(TICKS_BEFORE_2000 + datetime::clock() as u64 * 10, Relaxed);
    let ticks = u128::from(LAST.fetch_add(1, Relaxed));
    uuid(
        (ticks & 0xFFFF_FFFF) << 96
            | (ticks >> 32 & 0xFFFF) << 80
            | ticks >> 48 << 64
            | u128::from(rand::random::<u64>() | 1 << 40),
        1,
    )
}

fn octets(value: &Value) -> &[u8] {
    if let Value::Bytes(bytes) = value { bytes } else { value.text().as_bytes() }
}

fn digest(algorithm: &str, data: &[u8], key: Option<&[u8]>) -> Result<Vec<u8>> {
    macro_rules! by {
        ($hash:ty) => {
            key.map_or_else(
                || <$hash>::digest(data).to_vec(),
                |key| {
                    SimpleHmac::<$hash>::new_from_slice(key)
                        .expect("any length will do")
                        .chain_update(data)
                        .finalize()
                        .into_bytes()
                        .to_vec()
                },
            )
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

pub fn register(table: &mut Table) {
    table.extension = Some(UUID_OSSP);
    table
        .function("uuid_generate_v1 uuid_generate_v1mc() uuid", |_| Ok(time_based_uuid()))
        .volatile();
    table.function("uuid_generate_v4() uuid", |_| Ok(uuid(rand::random(), 4))).volatile();
    for (version, algorithm) in [(3, "md5"), (5, "sha1")] {
        table.function(
            format!("uuid_generate_v{version}(namespace uuid, name text) uuid"),
            move |args| {
                let hash = digest(algorithm, &[octets(&args[0]), octets(&args[1])].concat(), None)?;
                Ok(uuid(
                    u128::from_be_bytes(*hash.first_chunk().expect("at least 16 bytes")),
                    version,
                ))
            },
        );
    }
    table.function("uuid_nil() uuid", |_| Ok([0; 16][..].into()));
    for (name, number) in [("dns", 0), ("url", 1), ("oid", 2), ("x500", 4)] {
        table.function(format!("uuid_ns_{name}() uuid"), move |_| {
            Ok(uuid(0x6ba7b810_9dad_11d1_80b4_00c04fd430c8 + (number << 96), 1))
        });
    }

    table.extension = Some(PGCRYPTO);
    for ty in ["text", "bytea"] {
        table.function(format!("digest({ty}, text) bytea"), |args| {
            digest(args[1].text(), octets(&args[0]), None).map(Value::from)
        });
        table.function(format!("hmac({ty}, {ty}, text) bytea"), |args| {
            digest(args[2].text(), octets(&args[0]), Some(octets(&args[1]))).map(Value::from)
        });
    }
    table
        .function("gen_random_uuid() uuid", |_| Ok(uuid(rand::random(), 4)))
        .with(FunctionProperties::NO_SIDE_EFFECTS)
        .volatile();
    table
        .function("gen_random_bytes(int4) bytea", |args| match args[0].int() {
            count @ 1..=1024 => Ok((0..count).map(|_| rand::random()).collect::<Vec<u8>>().into()),
            _ => Err(crate::error::Error::new(
                crate::error::SqlState::EXTERNAL_ROUTINE_INVOCATION_EXCEPTION,
                "Length not in range",
            )),
        })
        .volatile();

    table.extension = Some(CITEXT);
    register_citext(table);
    table.extension = Some(HSTORE);
    super::hstore::register(table);
    table.extension = None;
}

/// Has a function of `text` do the work, on arguments that `change` may add to.
fn delegate(table: &mut Table, signature: String, name: &'static str, change: fn(&mut Vec<Value>)) {
    table
        .stable(signature, move |call, args| {
            let mut args = args.to_vec();
            change(&mut args);
            let takes_texts = |types: &[Type]| {
                types.len() == args.len()
                    && types.iter().zip(&args).all(|(ty, arg)| {
                        *ty == if let Value::Int(_) = arg { Type::INT4 } else { Type::TEXT }
                    })
            };
            let target = named(name)
                .iter()
                .find(|function| takes_texts(&function.parameters))
                .expect("it has a form for text");
            super::call(target, call, &args)
        })
        .immutable();
}

fn register_citext(table: &mut Table) {
    for (name, comparison) in Comparison::ALL {
        table.comparison(format!("{name}(citext, citext) bool"), comparison);
    }
    for (other, context) in
        [(Type::TEXT, Implicit), (Type::VARCHAR, Implicit), (Type::BPCHAR, Assignment)]
    {
        table.cast(Type::CITEXT, other, context, move |value| Ok(of_type(value.text(), other)));
        table.cast(other, Type::CITEXT, Assignment, move |value| {
            let text = if other == Type::BPCHAR {
                value.text().trim_end_matches(' ')
            } else {
                value.text()
            };
            Ok(of_type(text, Type::CITEXT))
        });
    }
    table.aggregate("min(citext) citext", reduce(|least, next| Ok(next.min(least).clone())));
    table.aggregate("max(citext) citext", reduce(|greatest, next| Ok(greatest.max(next).clone())));
    for pattern in ["citext", "text"] {
        for (names, target) in
            [("~~ ~~*", "~~*"), ("!~~ !~~*", "!~~*"), ("~ ~*", "~*"), ("!~ !~*", "!~*")]
        {
            delegate(table, format!("{names}(citext, {pattern}) bool"), target, |_| {});
        }
    }
    delegate(table, "regexp_match(citext, citext) text[]".to_owned(), "regexp_match", |args| {
        args.push("i".into())
    });
    delegate(
        table,
        "regexp_replace(citext, citext, text) text".to_owned(),
        "regexp_replace",
        |args| args.push("i".into()),
    );
    delegate(table, "strpos(citext, citext) int4".to_owned(), "strpos", |args| {
        args.iter_mut().for_each(|arg| *arg = arg.text().to_lowercase().into())
    });
    delegate(table, "replace(citext, citext, citext) text".to_owned(), "regexp_replace", |args| {
        args[2] = args[2].text().replace('\\', "\\\\").into();
        args.push("giq".into());
    });

    table.declare("= <>", FunctionProperties::ENCODING_PROOF);
    table.declare("min", FunctionProperties::MIN | FunctionProperties::ORDERS_ARGUMENTS);
    table.declare("max", FunctionProperties::MAX | FunctionProperties::ORDERS_ARGUMENTS);
    table.declare("~~", FunctionProperties::LIKE);
    table.declare("!~~", FunctionProperties::NOT_LIKE);
    table.declare("~~* !~~*", FunctionProperties::FOLDS_CASE);
    table.declare("~ !~ ~* !~*", FunctionProperties::TAKES_REGEX);
    table.declare(
        "regexp_match regexp_replace",
        FunctionProperties::TAKES_REGEX | FunctionProperties::EXTRACTS_MATCH,
    );
}

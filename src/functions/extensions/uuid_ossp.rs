//! The extension `uuid-ossp`: UUIDs made from the time, from a name, or at random.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use md5::{Digest, Md5};
use sha1::Sha1;

use crate::functions::{Table, uuid};
use crate::types::{Value, datetime};

/// The standard namespaces differ from this one only in their first 32 bits.
const DNS_NAMESPACE: u128 = 0x6ba7b810_9dad_11d1_80b4_00c04fd430c8;

pub fn register(table: &mut Table) {
    table.function("uuid_generate_v1 uuid_generate_v1mc() uuid", |_| Ok(time_based())).volatile();
    table.function("uuid_generate_v4() uuid", |_| Ok(uuid::random())).volatile();
    table.function("uuid_generate_v3(namespace uuid, name text) uuid", |args| {
        Ok(from_hash(&Md5::digest(qualified_name(args)), 3))
    });
    table.function("uuid_generate_v5(namespace uuid, name text) uuid", |args| {
        Ok(from_hash(&Sha1::digest(qualified_name(args)), 5))
    });

    table.function("uuid_nil() uuid", |_| Ok([0; 16][..].into()));
    for (name, number) in [("dns", 0), ("url", 1), ("oid", 2), ("x500", 4)] {
        table.function(format!("uuid_ns_{name}() uuid"), move |_| {
            Ok(uuid::with_version(DNS_NAMESPACE + (number << 96), 1))
        });
    }
}

/// A UUID of version 1. No two calls in a process get the same tick.
fn time_based() -> Value {
    // Ticks are of 100 ns, and count from 1582-10-15.
    const TICKS_BEFORE_2000: u64 = 131_659_776_000_000_000;
    static NEXT_TICK: AtomicU64 = AtomicU64::new(0);
    NEXT_TICK.fetch_max(TICKS_BEFORE_2000 + datetime::clock() as u64 * 10, Relaxed);
    let ticks = u128::from(NEXT_TICK.fetch_add(1, Relaxed));

    let time = (ticks & 0xFFFF_FFFF) << 96 | (ticks >> 32 & 0xFFFF) << 80 | ticks >> 48 << 64;
    // The node is random, and its multicast bit marks it as no real network address.
    let node = u128::from(rand::random::<u64>() | 1 << 40);
    uuid::with_version(time | node, 1)
}

/// What versions 3 and 5 hash: the namespace, then the name.
fn qualified_name(args: &[Value]) -> Vec<u8> {
    [args[0].bytes(), args[1].text().as_bytes()].concat()
}

fn from_hash(hash: &[u8], version: u128) -> Value {
    let bits = u128::from_be_bytes(*hash.first_chunk().expect("a hash has at least 16 bytes"));
    uuid::with_version(bits, version)
}

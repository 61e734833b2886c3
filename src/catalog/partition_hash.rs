//! The hash that picks a hash partition: Bob Jenkins' lookup3, seeded and combined as PostgreSQL
//! does it, because a dump loads each partition directly.

use super::Expr;
use crate::types::{Type, Value, key};

const SEED: u64 = 0x7A5B_2236_7996_DCFD;

fn mix(state: &mut [u32; 3]) {
    for (round, rotation) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
        let [a, b, c] = [0, 1, 2].map(|offset| (round + offset) % 3);
        state[a] = state[a].wrapping_sub(state[c]) ^ state[c].rotate_left(rotation);
        state[c] = state[c].wrapping_add(state[b]);
    }
}

fn add_words(state: &mut [u32; 3], block: &[u8; 12]) {
    for (part, word) in state.iter_mut().zip(block.as_chunks().0) {
        *part = part.wrapping_add(u32::from_le_bytes(*word));
    }
}

fn lookup3(bytes: &[u8]) -> u64 {
    let start = 0x9E37_79B9_u32.wrapping_add(bytes.len() as u32).wrapping_add(3_923_095);
    let mut state =
        [start.wrapping_add((SEED >> 32) as u32), start.wrapping_add(SEED as u32), start];
    mix(&mut state);
    let (blocks, rest) = bytes.as_chunks();
    for block in blocks {
        add_words(&mut state, block);
        mix(&mut state);
    }
    let mut last = [0; 12];
    // The lowest byte of the third word stays zero.
    for (at, &byte) in rest.iter().enumerate() {
        last[at + usize::from(at >= 8)] = byte;
    }
    add_words(&mut state, &last);
    for (round, rotation) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
        let (target, other) = ((round + 2) % 3, (round + 1) % 3);
        state[target] =
            (state[target] ^ state[other]).wrapping_sub(state[other].rotate_left(rotation));
    }
    u64::from(state[1]) << 32 | u64::from(state[2])
}

fn hash_of_value(ty: Type, value: &Value) -> u64 {
    match value {
        Value::Bool(value) => lookup3(&u32::from(*value).to_le_bytes()),
        // The halves are folded so that a small value hashes as it does in a narrower type.
        Value::Int(value) if ty.info().length == 8 => {
            lookup3(&((value ^ (value ^ (value >> 63)) >> 32) as u32).to_le_bytes())
        }
        Value::Int(value) => lookup3(&(*value as u32).to_le_bytes()),
        Value::Text(text) => lookup3(text.as_bytes()),
        Value::Padded(text) => lookup3(text.trim_end_matches(' ').as_bytes()),
        Value::Bytes(bytes) => lookup3(bytes),
        _ => lookup3(&key::encode([value])),
    }
}

/// The hash of a partition key, whose columns have the types of `keys`. Nulls do not count.
pub fn hash_of_key(keys: &[Expr], values: &[Value]) -> u64 {
    let hashes = keys
        .iter()
        .zip(values)
        .filter(|(_, value)| !value.is_null())
        .map(|(key, value)| hash_of_value(key.ty, value));
    hashes.fold(0, |all, one| {
        all ^ one.wrapping_add(0x49A0_F4DD_15E5_A8E3).wrapping_add(all << 54).wrapping_add(all >> 7)
    })
}

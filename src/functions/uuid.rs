//! Making UUIDs, for `gen_random_uuid` and for the extensions.

use crate::types::Value;

/// The UUID with these bits, but for the six that RFC 4122 gives to the version and the variant.
pub fn with_version(bits: u128, version: u128) -> Value {
    const VERSION_AND_VARIANT: u128 = 0xF << 76 | 0x3 << 62;
    let marked = bits & !VERSION_AND_VARIANT | version << 76 | 0x2 << 62;
    marked.to_be_bytes()[..].into()
}

/// A UUID of version 4.
pub fn random() -> Value {
    with_version(rand::random(), 4)
}

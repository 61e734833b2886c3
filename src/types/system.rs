//! The formats of the types that mostly the system catalogs use.

use super::array::{self, Dimension};
use super::io::{print_text, send_bytes};
use super::{Array, Io, Type, Value, exactly, invalid_text, put};

/// `int2vector` and `oidvector` count from zero, and are written with spaces between the items.
pub fn vector(element: Type, items: Vec<Value>) -> Value {
    let dimension = Dimension { lower: 0, length: items.len() as i32 };
    Array::new(element, smallvec::smallvec![dimension], items).into()
}

pub const VECTOR: Io = Io {
    parse: |text, ty, env| {
        let element = ty.element().unwrap_or(ty);
        let items = text.split_ascii_whitespace().map(|item| element.parse(item, env));
        Ok(vector(element, items.collect::<Result<_, _>>()?))
    },
    print: |value, _, _, out| {
        let items = value.array().items.iter().filter_map(Value::non_null);
        print_text(&items.map(|item| item.int().to_string()).collect::<Vec<_>>().join(" "), out)
    },
    ..array::IO
};

/// A row's id, written as a block and a place in it. Places count from 1.
pub const TID: Io = Io {
    parse: |text, ty, _| {
        let pair =
            text.trim().strip_prefix('(').and_then(|rest| rest.strip_suffix(')')?.split_once(','));
        let parts = pair
            .and_then(|(block, place)| block.trim().parse().ok().zip(place.trim().parse().ok()));
        parts.map(|(block, place)| row_id(block, place)).ok_or_else(|| invalid_text(ty, text))
    },
    print: |value, _, _, out| {
        put!(out, "({},{})", (value.int() + 1) >> 16, (value.int() + 1) as u16);
        Ok(())
    },
    receive: |bytes, _, _| {
        let [a, b, c, d, high, low] = exactly(bytes)?;
        Ok(row_id(u32::from_be_bytes([a, b, c, d]), u16::from_be_bytes([high, low])))
    },
    send: |value, _, _, out| send_bytes(&(value.int() + 1).to_be_bytes()[2..], out),
};

fn row_id(block: u32, place: u16) -> Value {
    Value::Int((i64::from(block) << 16 | i64::from(place)) - 1)
}

/// A position in a log as a `pg_lsn`. The top bit is flipped, so that it sorts as a signed number.
pub fn lsn(position: u64) -> Value {
    Value::Int(position as i64 ^ i64::MIN)
}

/// The inverse of [`lsn`].
pub fn lsn_position(value: &Value) -> u64 {
    (value.int() ^ i64::MIN) as u64
}

pub const LSN: Io = Io {
    parse: |text, ty, _| {
        let half = |digits: &str| {
            if digits.starts_with('+') {
                return None;
            }
            u32::from_str_radix(digits, 16).ok().map(u64::from)
        };
        let position =
            text.split_once('/').and_then(|(high, low)| Some(half(high)? << 32 | half(low)?));
        position.map(lsn).ok_or_else(|| invalid_text(ty, text))
    },
    print: |value, _, _, out| {
        let position = lsn_position(value);
        put!(out, "{:X}/{:X}", position >> 32, position as u32);
        Ok(())
    },
    receive: |bytes, _, _| Ok(lsn(u64::from_be_bytes(exactly(bytes)?))),
    send: |value, _, _, out| send_bytes(&lsn_position(value).to_be_bytes(), out),
};

//! `inet` and `cidr`. An address is held as bytes that sort by family, network, length of the mask,
//! and host.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::scalar::{print_text, send_bytes};
use super::{Io, Type, Value, invalid_binary, invalid_text, take};
use crate::error::{Result, error};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Network {
    /// 32 or 128.
    pub width: u8,
    pub mask_length: u8,
    pub address: u128,
}

impl Network {
    pub fn all_bits(self) -> u128 {
        u128::MAX >> (128 - self.width)
    }

    pub fn host_mask(self) -> u128 {
        self.all_bits().checked_shr(self.mask_length.into()).unwrap_or(0)
    }

    pub fn masked(self) -> Self {
        Self { address: self.address & !self.host_mask(), ..self }
    }

    pub fn contains(self, other: Self) -> bool {
        self.width == other.width
            && self.mask_length <= other.mask_length
            && Self { mask_length: self.mask_length, ..other }.masked() == self.masked()
    }

    pub fn host_text(self) -> String {
        match (self.width, self.address) {
            (32, address) => Ipv4Addr::from(address as u32).to_string(),
            (_, address @ 0x1_0000..=0xFFFF_FFFF) => {
                format!("::{}", Ipv4Addr::from(address as u32))
            }
            (_, address) => Ipv6Addr::from(address).to_string(),
        }
    }

    pub fn to_text(self, always_mask: bool) -> String {
        if always_mask || self.mask_length < self.width {
            format!("{}/{}", self.host_text(), self.mask_length)
        } else {
            self.host_text()
        }
    }

    fn checked(self, ty: Type) -> Result<Value> {
        Some(self.into()).filter(|_| ty == Type::INET || self.masked() == self).ok_or_else(|| {
            error!(INVALID_TEXT_REPRESENTATION, "invalid cidr value: \"{}\"", self.to_text(true))
        })
    }
}

impl From<Network> for Value {
    fn from(network: Network) -> Self {
        let spare = 16 - usize::from(network.width / 8);
        [
            &[network.width],
            &network.masked().address.to_be_bytes()[spare..],
            &[network.mask_length],
            &network.address.to_be_bytes()[spare..],
        ]
        .concat()
        .into()
    }
}

fn number(bytes: &[u8]) -> u128 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u128::from(byte))
}

impl From<&Value> for Network {
    fn from(value: &Value) -> Self {
        let (width, rest) = (value.bytes()[0], &value.bytes()[value.bytes().len() / 2..]);
        Self { width, mask_length: rest[0], address: number(&rest[1..]) }
    }
}

fn parse(text: &str, ty: Type) -> Option<Network> {
    let digits = |text: &str| text.parse::<u8>().ok().filter(|_| !text.starts_with('+'));
    let (host, mask) = text
        .split_once('/')
        .map_or(Some((text, None)), |(host, mask)| Some((host, Some(digits(mask)?))))?;
    if host.contains(':') {
        return Some(Network {
            width: 128,
            mask_length: mask.unwrap_or(128),
            address: host.parse::<Ipv6Addr>().ok()?.into(),
        });
    }
    let octets: Vec<u8> = host
        .split('.')
        .map(digits)
        .collect::<Option<_>>()
        .filter(|octets: &Vec<u8>| octets.len() <= 4)?;
    let given = 8 * octets.len() as u8;
    // A network with no mask has that of its old class, or more if more was written.
    let of_class = [8, 16, 24, 4, 32][(octets[0].leading_ones() as usize).min(4)];
    let mask_length = match mask {
        None if ty == Type::CIDR => {
            if of_class == 4 && given == 8 {
                4
            } else {
                of_class.max(given)
            }
        }
        mask => {
            Some(mask.unwrap_or(32)).filter(|mask| ty == Type::CIDR || mask / 8 * 8 <= given)?
        }
    };
    Some(Network { width: 32, mask_length, address: number(&octets) << (32 - given) })
}

pub const IO: Io = Io {
    parse: |text, ty, _| {
        parse(text, ty)
            .filter(|network| network.mask_length <= network.width)
            .ok_or_else(|| invalid_text(ty, text))?
            .checked(ty)
    },
    print: |value, ty, _, out| print_text(&Network::from(value).to_text(ty == Type::CIDR), out),
    receive: |mut bytes, ty, _| match take(&mut bytes)? {
        [family @ (2 | 3), mask_length, _, size]
            if (size, bytes.len()) == [(4, 4), (16, 16)][usize::from(family - 2)]
                && mask_length <= 8 * size =>
        {
            Network { width: 8 * size, mask_length, address: number(bytes) }.checked(ty)
        }
        _ => Err(invalid_binary()),
    },
    send: |value, ty, _, out| {
        let Network { width, mask_length, address } = value.into();
        out.extend([
            if width == 32 { 2 } else { 3 },
            mask_length,
            u8::from(ty == Type::CIDR),
            width / 8,
        ]);
        send_bytes(&address.to_be_bytes()[16 - usize::from(width / 8)..], out)
    },
};

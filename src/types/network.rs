//! `inet` and `cidr`. An address is held as bytes that sort by family, network, length of the mask,
//! and host.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::io::{print_text, send_bytes};
use super::{Io, Type, Value, invalid_binary, invalid_text, take};
use crate::error::{Result, bail};

/// An IPv4 or IPv6 address, and how many of its leading bits name its network.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Network {
    /// The bits in an address: 32 or 128.
    pub width: u8,
    pub mask_length: u8,
    pub address: u128,
}

impl Network {
    pub fn all_bits(self) -> u128 {
        u128::MAX >> (128 - self.width)
    }

    /// The bits that do not name the network.
    pub fn host_mask(self) -> u128 {
        self.all_bits().checked_shr(self.mask_length.into()).unwrap_or(0)
    }

    /// The network alone, with the host's bits cleared.
    pub fn masked(self) -> Self {
        Self { address: self.address & !self.host_mask(), ..self }
    }

    /// Whether `other` is this network or lies within it.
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

    /// Makes a value of the type. A `cidr` may have no bits set beyond its mask.
    fn checked(self, ty: Type) -> Result<Value> {
        if ty != Type::INET && self.masked() != self {
            bail!(INVALID_TEXT_REPRESENTATION, "invalid cidr value: \"{}\"", self.to_text(true));
        }
        Ok(self.into())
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
        let width = value.bytes()[0];
        let rest = &value.bytes()[value.bytes().len() / 2..];
        Self { width, mask_length: rest[0], address: number(&rest[1..]) }
    }
}

/// An IPv4 address may leave its last octets out, as in `10.1/16`.
fn parse(text: &str, ty: Type) -> Option<Network> {
    let byte =
        |digits: &str| if digits.starts_with('+') { None } else { digits.parse::<u8>().ok() };
    let (host, mask) = match text.split_once('/') {
        Some((host, mask)) => (host, Some(byte(mask)?)),
        None => (text, None),
    };
    if host.contains(':') {
        let address = host.parse::<Ipv6Addr>().ok()?.into();
        return Some(Network { width: 128, mask_length: mask.unwrap_or(128), address });
    }

    let octets: Vec<u8> = host.split('.').map(byte).collect::<Option<_>>()?;
    if octets.len() > 4 {
        return None;
    }
    let given_bits = 8 * octets.len() as u8;
    let mask_length = match mask {
        Some(length) => length,
        None if ty == Type::CIDR => classful_mask_length(octets[0], given_bits),
        None => 32,
    };
    // An `inet` must spell out each octet that its mask covers whole.
    if ty != Type::CIDR && mask_length / 8 * 8 > given_bits {
        return None;
    }
    Some(Network { width: 32, mask_length, address: number(&octets) << (32 - given_bits) })
}

/// A network with no mask has that of its old class, A to E, or more if more was written.
fn classful_mask_length(first_octet: u8, given_bits: u8) -> u8 {
    match first_octet.leading_ones() {
        0 => given_bits.max(8),
        1 => given_bits.max(16),
        2 => given_bits.max(24),
        3 if given_bits == 8 => 4,
        3 => given_bits,
        _ => 32,
    }
}

/// The address families of the binary format.
const IPV4: u8 = 2;
const IPV6: u8 = 3;

pub const IO: Io = Io {
    parse: |text, ty, _| {
        parse(text, ty)
            .filter(|network| network.mask_length <= network.width)
            .ok_or_else(|| invalid_text(ty, text))?
            .checked(ty)
    },
    print: |value, ty, _, out| print_text(&Network::from(value).to_text(ty == Type::CIDR), out),
    receive: |mut bytes, ty, _| {
        let [family, mask_length, _is_cidr, size] = take(&mut bytes)?;
        let is_whole = matches!((family, size, bytes.len()), (IPV4, 4, 4) | (IPV6, 16, 16));
        if !is_whole || mask_length > 8 * size {
            return Err(invalid_binary());
        }
        Network { width: 8 * size, mask_length, address: number(bytes) }.checked(ty)
    },
    send: |value, ty, _, out| {
        let Network { width, mask_length, address } = value.into();
        let family = if width == 32 { IPV4 } else { IPV6 };
        out.extend([family, mask_length, u8::from(ty == Type::CIDR), width / 8]);
        send_bytes(&address.to_be_bytes()[16 - usize::from(width / 8)..], out)
    },
};

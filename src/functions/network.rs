//! The functions and operators of `inet` and `cidr`.
//!
//! A `cidr` is an `inet` with no bits set outside its mask, so it uses the functions of `inet`.

use super::Coercion::{Assignment, Implicit};
use super::Table;
use crate::error::{Result, bail, error};
use crate::types::network::Network;
use crate::types::text::of_type;
use crate::types::{Type, Value};

/// The two arguments, which must both be of IPv4 or both of IPv6. `verb` is for the error.
fn same_family(args: &[Value], verb: &str) -> Result<(Network, Network)> {
    let (a, b) = (Network::from(&args[0]), Network::from(&args[1]));
    if a.width == b.width {
        Ok((a, b))
    } else {
        bail!(INVALID_PARAMETER_VALUE, "cannot {verb} inet values of different sizes")
    }
}

fn moved(network: &Value, distance: i128) -> Result<Value> {
    let network = Network::from(network);
    match network.address.checked_add_signed(distance) {
        Some(address) if address <= network.all_bits() => Ok(Network { address, ..network }.into()),
        _ => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "result is out of range"),
    }
}

/// `args[0]` with the mask length `args[1]`, where -1 stands for the whole address.
fn with_mask(args: &[Value]) -> Result<Network> {
    let network = Network::from(&args[0]);
    match args[1].int() {
        -1 => Ok(Network { mask_length: network.width, ..network }),
        length if (0..=network.width.into()).contains(&length) => {
            Ok(Network { mask_length: length as u8, ..network })
        }
        length => bail!(INVALID_PARAMETER_VALUE, "invalid mask length: {length}"),
    }
}

/// Leaves out the parts of the address that the mask does not reach.
fn abbreviated(network: Network) -> Value {
    let host = network.host_text();
    let octets = host.split('.').take(usize::from(network.mask_length.div_ceil(8)).max(1));
    let shown =
        if network.width == 32 { octets.collect::<Vec<_>>().join(".") } else { host.clone() };
    format!("{shown}/{}", network.mask_length).into()
}

pub fn register(table: &mut Table) {
    register_unary(table);
    register_tests(table);
    register_arithmetic(table);
    register_casts(table);
}

fn register_unary(table: &mut Table) {
    type Unary = fn(Network) -> Value;
    let unary: [(&str, Unary); 10] = [
        ("host(inet) text", |n| n.host_text().into()),
        ("abbrev(inet) text", |n| n.to_text(false).into()),
        ("abbrev(cidr) text", abbreviated),
        ("family(inet) int4", |n| if n.width == 32 { 4 } else { 6 }.into()),
        ("masklen(inet) int4", |n| i64::from(n.mask_length).into()),
        ("network(inet) cidr", |n| n.masked().into()),
        ("broadcast(inet) inet", |n| Network { address: n.address | n.host_mask(), ..n }.into()),
        ("netmask(inet) inet", |n| {
            Network { address: n.all_bits() ^ n.host_mask(), mask_length: n.width, ..n }.into()
        }),
        ("hostmask(inet) inet", |n| {
            Network { address: n.host_mask(), mask_length: n.width, ..n }.into()
        }),
        ("~(inet) inet", |n| Network { address: n.address ^ n.all_bits(), ..n }.into()),
    ];
    for (signature, function) in unary {
        table.function(signature, move |args| Ok(function((&args[0]).into())));
    }
}

fn register_tests(table: &mut Table) {
    type Test = fn(Network, Network) -> bool;
    let tests: [(&str, Test); 6] = [
        (">>=", Network::contains),
        ("<<=", |a, b| b.contains(a)),
        (">>", |a, b| a.contains(b) && !b.contains(a)),
        ("<<", |a, b| b.contains(a) && !a.contains(b)),
        ("&&", |a, b| a.contains(b) || b.contains(a)),
        ("inet_same_family", |a, b| a.width == b.width),
    ];
    for (name, test) in tests {
        table.function(format!("{name}(inet, inet) bool"), move |args| {
            Ok(test((&args[0]).into(), (&args[1]).into()).into())
        });
    }
}

fn register_arithmetic(table: &mut Table) {
    table.function("&(inet, inet) inet", |args| {
        let (a, b) = same_family(args, "AND")?;
        let mask_length = a.mask_length.max(b.mask_length);
        Ok(Network { address: a.address & b.address, mask_length, ..a }.into())
    });
    table.function("|(inet, inet) inet", |args| {
        let (a, b) = same_family(args, "OR")?;
        let mask_length = a.mask_length.max(b.mask_length);
        Ok(Network { address: a.address | b.address, mask_length, ..a }.into())
    });
    table.function("+(inet, int8) inet", |args| moved(&args[0], args[1].int().into()));
    table.function("+(int8, inet) inet", |args| moved(&args[1], args[0].int().into()));
    table.function("-(inet, int8) inet", |args| moved(&args[0], -i128::from(args[1].int())));
    table.function("-(inet, inet) int8", |args| {
        let (a, b) = same_family(args, "subtract")?;
        i64::try_from(a.address.wrapping_sub(b.address) as i128)
            .map(Value::Int)
            .map_err(|_| error!(NUMERIC_VALUE_OUT_OF_RANGE, "result is out of range"))
    });
    table.function("inet_merge(inet, inet) cidr", |args| {
        let (a, b) = same_family(args, "merge")?;
        let common = (a.address ^ b.address).leading_zeros() as u8 - (128 - a.width);
        let mask_length = common.min(a.mask_length).min(b.mask_length);
        Ok(Network { mask_length, ..a }.masked().into())
    });
    table.function("set_masklen(inet, int4) inet", |args| with_mask(args).map(Value::from));
    table.function("set_masklen(cidr, int4) cidr", |args| {
        with_mask(args).map(|network| network.masked().into())
    });
}

fn register_casts(table: &mut Table) {
    table.relabel(Type::CIDR, Type::INET, Implicit);
    table
        .cast(Type::INET, Type::CIDR, Assignment, |value| Ok(Network::from(value).masked().into()));
    for to in [Type::TEXT, Type::VARCHAR, Type::BPCHAR] {
        table.cast(Type::INET, to, Assignment, move |value| {
            Ok(of_type(&Network::from(value).to_text(true), to))
        });
    }
}

//! Enums. A value is its label's rank, a number, so it sorts without the catalog. A new label takes
//! a rank between those of its neighbours, and no stored value ever changes.

use smol_str::SmolStr;

use super::io::{print_text, send_bytes};
use super::{Io, Oid, Value};
use crate::error::{bail, error};

/// One of the values of an enum.
#[derive(Debug, Clone)]
pub struct Label {
    pub oid: Oid,
    pub name: SmolStr,
    pub rank: Value,
}

pub const IO: Io = Io {
    parse: |text, ty, env| {
        let label = env.labels(ty).iter().find(|label| label.name == text);
        label.map(|label| label.rank.clone()).ok_or_else(|| {
            error!(
                INVALID_TEXT_REPRESENTATION,
                "invalid input value for enum {}: \"{text}\"",
                ty.name(env)
            )
        })
    },
    print: |value, ty, env, out| {
        let labels = env.labels(ty);
        let Ok(position) = labels.binary_search_by(|label| label.rank.cmp(value)) else {
            bail!(
                INVALID_BINARY_REPRESENTATION,
                "invalid internal value for enum {}",
                ty.name(env)
            );
        };
        print_text(&labels[position].name, out)
    },
    receive: |bytes, ty, env| ty.parse(&env.styles().encoding.decode(bytes)?, env),
    send: |value, ty, env, out| {
        send_bytes(&env.styles().encoding.encode(&ty.to_text(value, env)?)?, out)
    },
};

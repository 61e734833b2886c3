//! The *ledger*: what a follower stores beside the rows, and changes in the same transactions.
//! [`super::format`] has the records.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::continuity::Landmark;
use super::dialect::Dialect;
use super::format::{v1, v2};
use super::logins::Login;
use super::primary::{Definition, Position, Publication};
use crate::error::Result;
use crate::storage::{KeyRange, TreeId};
use crate::txn::Transaction;
use crate::types::Oid;
use crate::types::codec::damaged;

/// The first byte of a key. A number follows it.
#[derive(Clone, Copy)]
#[repr(u8)]
enum Kind {
    /// The position in the primary's log before which all is applied.
    Applied = b'a',
    /// Where the stream last brought a change.
    Landmark = b'c',
    /// What gives queries another meaning on the primary.
    Dialect = b'd',
    /// What is followed.
    Link = b'l',
    /// The tables as the primary last described them.
    Publication = b'p',
    /// By the OID of a role here.
    Login = b'r',
    /// A table's source and its copy, by its OID on the primary.
    Source = b's',
    Table = b't',
    /// The id of a transaction that is applied, and may not be visible on the primary yet.
    Recent = b'x',
}

/// What the data folder follows.
#[derive(Clone)]
pub struct Link {
    pub identity: String,
    pub publication: String,
    pub slot: String,
    pub is_stopped: bool,
}

/// A table's copy.
#[derive(Clone)]
pub struct Copied {
    /// The copy's OID here.
    pub local: Oid,
    pub definition: Definition,
    /// The transactions that this snapshot sees are in the copy already.
    pub at: Position,
    /// Why it no longer takes changes.
    pub fault: Option<String>,
    pub source: Source,
}

/// What a table was copied from.
#[derive(Clone, Default)]
pub struct Source {
    pub server_start: String,
    pub partitions: BTreeSet<u32>,
}

/// All of the ledger, as it is read at the start.
#[derive(Default)]
pub struct Ledger {
    pub link: Option<Link>,
    pub applied: u64,
    /// Format 1 has none.
    pub landmark: Option<Landmark>,
    pub publication: Publication,
    pub dialect: Dialect,
    pub tables: BTreeMap<u32, Copied>,
    pub logins: BTreeMap<u32, Login>,
    pub recent: Vec<u32>,
}

fn key(kind: Kind, number: u32) -> Vec<u8> {
    [&[kind as u8][..], &number.to_be_bytes()].concat()
}

fn put(txn: &mut Transaction, kind: Kind, number: u32, value: &impl Serialize) {
    let json = serde_json::to_vec(value).expect("plain data");
    txn.write_untracked(TreeId::FOLLOWER_LEDGER, &key(kind, number), Some(&json), 0);
}

fn delete(txn: &mut Transaction, kind: Kind, number: u32) {
    txn.write_untracked(TreeId::FOLLOWER_LEDGER, &key(kind, number), None, 0);
}

/// The records of one kind, by their numbers.
fn all<T: DeserializeOwned>(txn: &Transaction, kind: Kind) -> Result<BTreeMap<u32, T>> {
    let mut rows =
        txn.scan(&txn.latest(), TreeId::FOLLOWER_LEDGER, KeyRange::prefix(&[kind as u8]), false)?;
    let mut found = BTreeMap::new();
    while let Some(row) = rows.advance()? {
        let (Some(number), Ok(record)) = (row.key.last_chunk(), serde_json::from_slice(row.value))
        else {
            return Err(damaged("the state of following"));
        };
        found.insert(u32::from_be_bytes(*number), record);
    }
    Ok(found)
}

pub fn put_link(txn: &mut Transaction, link: &Link) {
    put(txn, Kind::Link, 0, &v1::Link::from(link.clone()));
}

pub fn put_applied(txn: &mut Transaction, lsn: u64) {
    put(txn, Kind::Applied, 0, &lsn);
}

pub fn put_landmark(txn: &mut Transaction, landmark: Landmark) {
    put(txn, Kind::Landmark, 0, &v2::Landmark::from(landmark));
}

pub fn put_publication(txn: &mut Transaction, publication: &Publication, dialect: &Dialect) {
    let stored: v1::Publication =
        publication.iter().map(|(oid, table)| (*oid, table.clone().into())).collect();
    put(txn, Kind::Publication, 0, &stored);
    put(txn, Kind::Dialect, 0, &v2::Dialect::from(dialect.clone()));
}

pub fn put_table(txn: &mut Transaction, oid: u32, copied: &Copied) {
    let (table, source) = copied.clone().into_stored();
    put(txn, Kind::Table, oid, &table);
    put(txn, Kind::Source, oid, &source);
}

pub fn delete_table(txn: &mut Transaction, oid: u32) {
    delete(txn, Kind::Table, oid);
    delete(txn, Kind::Source, oid);
}

pub fn put_login(txn: &mut Transaction, role: Oid, login: Login) {
    put(txn, Kind::Login, role.0, &v2::Login::from(login));
}

pub fn put_recent(txn: &mut Transaction, xid: u32) {
    put(txn, Kind::Recent, xid, &());
}

pub fn delete_recent(txn: &mut Transaction, xid: u32) {
    delete(txn, Kind::Recent, xid);
}

impl Ledger {
    pub fn read(txn: &Transaction) -> Result<Self> {
        let publication =
            all::<v1::Publication>(txn, Kind::Publication)?.remove(&0).unwrap_or_default();
        let tables = all::<v1::Copied>(txn, Kind::Table)?;
        let mut sources = all::<v2::Source>(txn, Kind::Source)?;
        Ok(Self {
            link: all::<v1::Link>(txn, Kind::Link)?.remove(&0).map(Link::from),
            applied: all(txn, Kind::Applied)?.remove(&0).unwrap_or_default(),
            landmark: all::<v2::Landmark>(txn, Kind::Landmark)?.remove(&0).map(Landmark::from),
            publication: publication.into_iter().map(|(oid, table)| (oid, table.into())).collect(),
            dialect: all::<v2::Dialect>(txn, Kind::Dialect)?
                .remove(&0)
                .map(Dialect::from)
                .unwrap_or_default(),
            tables: tables
                .into_iter()
                .map(|(oid, copied)| (oid, Copied::from_stored(copied, sources.remove(&oid))))
                .collect(),
            logins: all::<v2::Login>(txn, Kind::Login)?
                .into_iter()
                .map(|(role, login)| (role, login.into()))
                .collect(),
            recent: all::<()>(txn, Kind::Recent)?.into_keys().collect(),
        })
    }
}

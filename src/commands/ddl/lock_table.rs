//! LOCK TABLE.

use crate::catalog::{NameResolver, Privileges, SearchPath};
use crate::error::{Result, bail};
use crate::executor::Context;
use crate::plan::Planning;
use crate::sql::ast::Lock;
use crate::txn::{Acquired, LockMode};
use crate::types::Oid;

pub fn lock_tables(cx: &mut Context, Lock { tables, mode, nowait }: &Lock) -> Result<()> {
    use LockMode::*;
    let mode = [
        AccessShare,
        RowShare,
        RowExclusive,
        ShareUpdateExclusive,
        Share,
        ShareRowExclusive,
        Exclusive,
        AccessExclusive,
    ][*mode as usize];
    let writing = Privileges::UPDATE | Privileges::DELETE | Privileges::TRUNCATE;
    let needed = match mode {
        AccessShare => Privileges::SELECT,
        RowExclusive => Privileges::INSERT | writing,
        _ => writing,
    };
    for name in tables {
        cx.search_path()
            .find_relation(name)?
            .map(|relation| cx.require(relation.oid, needed))
            .transpose()?;
        let (mut locked, mut next) = (
            vec![
                cx.find_locked(name, mode, !nowait)?
                    .ok_or_else(|| SearchPath::missing_relation(name))?,
            ],
            0,
        );
        if locked[0].index().is_some() || locked[0].sequence().is_some() {
            bail!(WRONG_OBJECT_TYPE, "cannot lock relation \"{}\"", name.name);
        }
        // A view locks all that it reads, and a table its children.
        while let Some(relation) = locked.get(next).cloned() {
            next += 1;
            let mut below: Vec<Oid> = cx
                .catalog
                .children(relation.oid)
                .filter(|_| !name.is_only)
                .map(|child| child.oid)
                .collect();
            below.extend(
                relation
                    .query()
                    .filter(|_| relation.is_view())
                    .iter()
                    .flat_map(|query| query.relations()),
            );
            for oid in below {
                if relation.is_view() {
                    cx.catalog.require(
                        if relation.is_invoker() { cx.user() } else { relation.access.owner },
                        oid,
                        needed,
                    )?;
                }
                match cx.txn.lock(cx.relation_tag(oid), mode, !nowait)? {
                    Acquired::Refused => bail!(
                        LOCK_NOT_AVAILABLE,
                        "could not obtain lock on relation \"{}\"",
                        cx.catalog.relation(oid)?.name
                    ),
                    Acquired::AlreadyHeld => {}
                    _ => locked.push(cx.open_oid(oid, mode)?),
                }
            }
        }
    }
    Ok(())
}

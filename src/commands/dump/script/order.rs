//! The order of the steps: by their phases, unless one needs a later one.

use foldhash::{HashMap, HashSet};
use indexmap::IndexSet;

use super::Step;
use crate::catalog::Address;
use crate::types::Oid;

/// The stages of a restore, in order.
///
/// All code and all views are there before the first row, since a generated column, a check or an
/// index can call a function that reads any of them, and no dependency tells. Checks come after the
/// last row for the same reason.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Roles,
    Objects,
    /// Defaults, parents and the owners of sequences, which tie objects together.
    Wiring,
    /// Views, and the bodies of routines that are bound when they are made.
    Queries,
    Owners,
    Rows,
    Indexes,
    /// Ties the indexes of partitions to those of their parents.
    Attachments,
    /// Rows with values like `regclass`, which may name an index.
    RowsThatName,
    Checks,
    /// Foreign keys and triggers.
    Guards,
    /// Policies, privileges, comments and settings.
    Finish,
    Refresh,
    /// Empties the materialized views that were filled only for the sake of others.
    Unfill,
}

/// What one step brings about, and others can need.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Need {
    Object(Address),
    /// That a table is attached to its parents.
    Attached(Oid),
    /// That a materialized view is filled.
    Filled(Oid),
}

impl Need {
    pub fn whole(oid: Oid) -> Self {
        Self::Object(Address::whole(oid))
    }
}

/// A step, with what decides its place.
#[derive(Clone)]
pub struct Node {
    pub phase: Phase,
    pub step: Step,
    /// The object that it belongs to.
    pub object: Oid,
    pub needs: Vec<Need>,
}

/// Gives the places of all nodes in order, or else those of a cycle. `makers` has the node that
/// meets each need.
///
/// Depth first, with a stack of its own because a chain of views can be long.
pub fn sort(nodes: &[Node], makers: &HashMap<Need, usize>) -> Result<Vec<usize>, Vec<usize>> {
    let mut stack: Vec<usize> = (0..nodes.len()).collect();
    stack.sort_by_key(|&index| nodes[index].phase);
    stack.reverse();

    let mut order = Vec::new();
    let mut done = HashSet::default();
    // Each node of the path needs the next.
    let mut path = IndexSet::<usize>::new();
    while let Some(&index) = stack.last() {
        let needed = nodes[index].needs.iter().filter_map(|need| makers.get(need).copied());
        let missing: Vec<usize> =
            needed.filter(|&other| other != index && !done.contains(&other)).collect();
        if missing.is_empty() {
            stack.pop();
            if path.last() == Some(&index) {
                path.pop();
            }
            if done.insert(index) {
                order.push(index);
            }
        } else if let (start, false) = path.insert_full(index) {
            return Err(path.into_iter().skip(start).collect());
        } else {
            stack.extend(missing);
        }
    }
    Ok(order)
}

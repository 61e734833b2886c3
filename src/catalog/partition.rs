//! Table hierarchies: inheritance, and partitions with their bounds. A child's columns match its
//! parent's by name.

use std::sync::Arc;

use super::partition_hash::hash_of_key;
use super::{Catalog, Expr, Relation};
use crate::catalog::Constraint;
pub use crate::sql::ast::PartitionStrategy;
use crate::types::{Oid, Value};

#[derive(Debug, Clone)]
pub struct Partitioning {
    pub strategy: PartitionStrategy,
    pub keys: Vec<Expr>,
}

#[derive(Debug, Clone)]
pub enum Bound {
    Default,
    List(Vec<Value>),
    /// From the first, up to but not including the second.
    Range(Vec<Edge>, Vec<Edge>),
    Hash {
        modulus: u32,
        remainder: u32,
    },
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Edge {
    Least,
    At(Value),
    Most,
}

impl Bound {
    /// The default holds nothing by itself.
    pub fn holds(&self, partitioning: &Partitioning, key: &[Value]) -> bool {
        let against = |edges: &[Edge]| key.iter().cloned().map(Edge::At).cmp(edges.iter().cloned());
        match self {
            Self::Default => false,
            Self::List(values) => values.contains(&key[0]),
            Self::Range(lower, upper) => {
                !key.contains(&Value::Null) && against(lower).is_ge() && against(upper).is_lt()
            }
            Self::Hash { modulus, remainder } => {
                hash_of_key(&partitioning.keys, key) % u64::from(*modulus) == u64::from(*remainder)
            }
        }
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Default, Self::Default) => true,
            (Self::List(own), Self::List(others)) => own.iter().any(|value| others.contains(value)),
            (Self::Range(lower, upper), Self::Range(start, end)) => lower < end && start < upper,
            (Self::Hash { modulus: a, remainder: x }, Self::Hash { modulus: b, remainder: y }) => {
                x % a.min(b) == y % a.min(b)
            }
            _ => false,
        }
    }
}

/// The keys with given first values, and a range of the next. Each bound comes with whether it is
/// included.
pub struct KeySpan {
    pub prefix: Vec<Value>,
    pub lower: Option<(Value, bool)>,
    pub upper: Option<(Value, bool)>,
}

impl KeySpan {
    fn may_meet(&self, bound: &Bound, width: usize) -> bool {
        let edge = |value: &Option<(Value, bool)>, outward: Edge, inward: Edge| {
            let mut edges: Vec<Edge> = self
                .prefix
                .iter()
                .chain(value.iter().map(|(value, _)| value))
                .cloned()
                .map(Edge::At)
                .collect();
            edges.resize(
                width + 1,
                if value.as_ref().is_none_or(|(_, is_included)| *is_included) {
                    outward
                } else {
                    inward
                },
            );
            edges
        };
        let (first, last) = (
            edge(&self.lower, Edge::Least, Edge::Most),
            edge(&self.upper, Edge::Most, Edge::Least),
        );
        let with = |edges: &[Edge], tail: Edge| [edges, &[tail]].concat();
        match bound {
            Bound::Default | Bound::Hash { .. } => true,
            Bound::List(values) => values.iter().any(|value| {
                (&first[..]..=&last[..])
                    .contains(&&[Edge::At(value.clone()), Edge::At(Value::Null)][..])
            }),
            Bound::Range(lower, upper) => {
                with(lower, Edge::Least) < last && first < with(upper, Edge::Least)
            }
        }
    }
}

impl Relation {
    pub fn is_partitioned(&self) -> bool {
        self.partitioning.is_some()
    }

    pub fn partition_parent(&self) -> Option<Oid> {
        self.bound.as_ref().and(self.parents.first().copied())
    }

    /// For each position in `parent`, the same column's position here.
    pub fn positions_of(&self, parent: &Relation) -> Vec<Option<usize>> {
        parent
            .columns
            .iter()
            .map(|column| self.find_column(&column.field.name).filter(|_| !column.is_dropped))
            .collect()
    }

    /// An expression over a row of `parent`, made to read a row of this table.
    pub fn adopt(&self, parent: &Relation, expr: &Expr) -> Expr {
        let positions = self.positions_of(parent);
        let mut expr = expr.with_positions(|position| positions[position].unwrap_or(position));
        self.adopt_rows(&mut expr);
        expr
    }
}

impl Catalog {
    /// Oldest first.
    pub fn children(&self, table: Oid) -> impl Iterator<Item = &Arc<Relation>> {
        self.dependents(table).filter(move |relation| relation.parents.contains(&table))
    }

    /// The table or index, and all below it, each once and after a parent.
    pub fn family(&self, top: Oid) -> Vec<Oid> {
        let (mut members, mut next) = (indexmap::IndexSet::from([top]), 0);
        while let Some(&member) = members.get_index(next) {
            members.extend(self.children(member).map(|child| child.oid));
            next += 1;
        }
        members.into_iter().collect()
    }

    /// The partitioned tables or indexes above one, nearest first.
    pub fn ancestors<'a>(
        &'a self,
        relation: &Relation,
    ) -> impl Iterator<Item = &'a Arc<Relation>> + use<'a> {
        let parent = |relation: &Relation| {
            self.find_relation(
                *relation
                    .parents
                    .first()
                    .filter(|_| relation.bound.is_some() || relation.index().is_some())?,
            )
        };
        std::iter::successors(parent(relation), move |relation| parent(relation))
    }

    /// Adds to some constraints and triggers the copies that partitions have of them.
    pub fn with_copies(&self, mut parts: Vec<Oid>) -> Vec<Oid> {
        let tables: Vec<Oid> = parts
            .iter()
            .filter_map(|&part| self.owner_of(part))
            .flat_map(|owner| self.family(owner.oid()))
            .collect();
        for table in tables.into_iter().filter_map(|oid| self.find_relation(oid)) {
            let copies = table
                .constraints
                .iter()
                .map(|own| (own.oid, self.model_of(own)))
                .chain(table.triggers.iter().map(|own| (own.oid, own.parent)));
            parts.extend(
                copies
                    .filter(|(_, model)| model.is_some_and(|model| parts.contains(&model)))
                    .map(|(oid, _)| oid)
                    .collect::<Vec<_>>(),
            );
        }
        parts
    }

    /// The constraint of a partitioned table that one is a copy of.
    pub fn model_of(&self, constraint: &Constraint) -> Option<Oid> {
        constraint.parent.or_else(|| {
            let above = self.ancestors(self.find_relation(constraint.index()?)?).next()?;
            Some(self.find_relation(above.index()?.table)?.key_of(above.oid)?.oid)
        })
    }

    pub fn partition_for(&self, table: &Relation, key: &[Value]) -> Option<&Arc<Relation>> {
        let (partitioning, mut default) = (table.partitioning.as_ref()?, None);
        for child in self.children(table.oid) {
            match child.bound.as_ref()? {
                Bound::Default => default = Some(child),
                bound if bound.holds(partitioning, key) => return Some(child),
                _ => {}
            }
        }
        default
    }

    /// The partitions that could hold a key of any of the spans.
    pub fn partitions_in(&self, table: &Relation, spans: &[KeySpan]) -> Vec<Oid> {
        let (width, mut found) = (
            table.partitioning.as_ref().map_or(0, |partitioning| partitioning.keys.len()),
            Vec::new(),
        );
        for span in spans {
            let may_meet = |child: &&Arc<Relation>| {
                child.bound.as_ref().is_none_or(|bound| span.may_meet(bound, width))
            };
            match span.prefix.len() == width {
                true => {
                    found.extend(self.partition_for(table, &span.prefix).map(|child| child.oid))
                }
                false => {
                    found.extend(self.children(table.oid).filter(may_meet).map(|child| child.oid))
                }
            }
        }
        found
    }
}

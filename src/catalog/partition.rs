//! Table hierarchies: inheritance, and partitions with their bounds. A child's columns match its
//! parent's by name.

use std::sync::Arc;

use super::partition_hash::hash_of_key;
use super::{Catalog, Constraint, Expr, Relation};
pub use crate::sql::ast::PartitionStrategy;
use crate::types::{Oid, Value};

/// A table's PARTITION BY.
#[derive(Debug, Clone)]
pub struct Partitioning {
    pub strategy: PartitionStrategy,
    pub keys: Vec<Expr>,
}

/// A partition's FOR VALUES.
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

/// One column of a range bound: MINVALUE, a value, or MAXVALUE.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Edge {
    Least,
    At(Value),
    Most,
}

impl Bound {
    /// Whether a row with this key belongs here. The default partition holds nothing by itself.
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

    /// Whether some key would belong to both.
    pub fn overlaps(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Default, Self::Default) => true,
            (Self::List(values), Self::List(others)) => {
                values.iter().any(|value| others.contains(value))
            }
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
    /// One end of the span, as a point among the keys of `width` columns. It has one edge more than
    /// a key, which puts it just before or just after all keys with the same values.
    fn end(
        &self,
        limit: &Option<(Value, bool)>,
        width: usize,
        outward: Edge,
        inward: Edge,
    ) -> Vec<Edge> {
        let values = self.prefix.iter().chain(limit.iter().map(|(value, _)| value));
        let mut edges: Vec<Edge> = values.cloned().map(Edge::At).collect();
        let is_included = limit.as_ref().is_none_or(|(_, is_included)| *is_included);
        edges.resize(width + 1, if is_included { outward } else { inward });
        edges
    }

    /// Whether a partition with this bound could hold a key of the span.
    fn may_meet(&self, bound: &Bound, width: usize) -> bool {
        let first = self.end(&self.lower, width, Edge::Least, Edge::Most);
        let last = self.end(&self.upper, width, Edge::Most, Edge::Least);
        match bound {
            Bound::Default | Bound::Hash { .. } => true,
            Bound::List(values) => values.iter().any(|value| {
                let point = [Edge::At(value.clone()), Edge::At(Value::Null)];
                first[..] <= point[..] && point[..] <= last[..]
            }),
            Bound::Range(lower, upper) => {
                let just_before = |edges: &[Edge]| [edges, &[Edge::Least]].concat();
                just_before(lower) < last && first < just_before(upper)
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
            .map(
                |column| {
                    if column.is_dropped { None } else { self.find_column(&column.field.name) }
                },
            )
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
    /// The partitions of a table or an index, or the tables that inherit from it, in the order of
    /// their OIDs.
    pub fn children(&self, table: Oid) -> impl Iterator<Item = &Arc<Relation>> {
        self.dependents(table).filter(move |relation| relation.parents.contains(&table))
    }

    /// The table or index, and all below it, each once and after a parent.
    pub fn family(&self, top: Oid) -> Vec<Oid> {
        let mut members = indexmap::IndexSet::from([top]);
        let mut next = 0;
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
            let is_partition = relation.bound.is_some() || relation.index().is_some();
            if is_partition { self.find_relation(*relation.parents.first()?) } else { None }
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
            let constraints = table
                .constraints
                .iter()
                .map(|constraint| (constraint.oid, self.model_of(constraint)));
            let triggers = table.triggers.iter().map(|trigger| (trigger.oid, trigger.parent));
            for (oid, model) in constraints.chain(triggers) {
                if model.is_some_and(|model| parts.contains(&model)) {
                    parts.push(oid);
                }
            }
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

    /// The direct partition that a row with this key belongs to.
    pub fn partition_for(&self, table: &Relation, key: &[Value]) -> Option<&Arc<Relation>> {
        let partitioning = table.partitioning.as_ref()?;
        let mut default = None;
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
        let width = table.partitioning.as_ref().map_or(0, |partitioning| partitioning.keys.len());
        let mut found = Vec::new();
        for span in spans {
            if span.prefix.len() == width {
                found.extend(self.partition_for(table, &span.prefix).map(|child| child.oid));
                continue;
            }
            for child in self.children(table.oid) {
                if child.bound.as_ref().is_none_or(|bound| span.may_meet(bound, width)) {
                    found.push(child.oid);
                }
            }
        }
        found
    }
}

//! Partition keys and bounds, and the condition that a bound amounts to.

use super::Deparser;
use crate::catalog::{Bound, Edge, Expr, NameResolver, Relation};
use crate::types::{Oid, Value};

/// What follows PARTITION BY.
pub fn partition_key_definition(session: &dyn NameResolver, table: &Relation) -> Option<String> {
    let partitioning = table.partitioning.as_ref()?;
    let mut deparser = Deparser::for_table(session, false, table);
    let keys: Vec<String> = partitioning.keys.iter().map(|key| deparser.key_text(key)).collect();
    Some(format!("{} ({})", format!("{:?}", partitioning.strategy).to_uppercase(), keys.join(", ")))
}

/// A partition's FOR VALUES, or DEFAULT.
pub fn bound_definition(session: &dyn NameResolver, table: &Relation) -> Option<String> {
    let parent = session.search_path().catalog.ancestors(table).next()?;
    let keys = &parent.partitioning.as_ref()?.keys;
    let deparser = Deparser::new(session, false, []);
    let edge = |(edge, key): (&Edge, &Expr)| match edge {
        Edge::Least => "MINVALUE".to_owned(),
        Edge::At(value) => deparser.literal(value, key.ty),
        Edge::Most => "MAXVALUE".to_owned(),
    };
    let edges = |edges: &[Edge]| edges.iter().zip(keys).map(edge).collect::<Vec<_>>().join(", ");
    Some(match table.bound.as_ref()? {
        Bound::Default => "DEFAULT".to_owned(),
        Bound::List(values) => format!(
            "FOR VALUES IN ({})",
            values
                .iter()
                .map(|value| deparser.literal(value, keys[0].ty))
                .collect::<Vec<_>>()
                .join(", ")
        ),
        Bound::Range(lower, upper) => {
            format!("FOR VALUES FROM ({}) TO ({})", edges(lower), edges(upper))
        }
        Bound::Hash { modulus, remainder } => {
            format!("FOR VALUES WITH (modulus {modulus}, remainder {remainder})")
        }
    })
}

/// The condition that a partition's rows meet: its own bound's, after those of the tables above.
pub fn partition_condition(session: &dyn NameResolver, table: &Relation) -> Option<String> {
    let catalog = session.search_path().catalog;
    let mut child = table;
    let mut all = Vec::new();
    for parent in catalog.ancestors(table) {
        let mut key = PartitionKey::of(session, parent)?;
        let tests = match child.bound.as_ref()? {
            Bound::Default => {
                let siblings =
                    catalog.children(parent.oid).filter_map(|other| other.bound.as_ref());
                key.default_tests(
                    siblings.filter(|bound| !matches!(bound, Bound::Default)).collect(),
                )
            }
            bound => key.tests(bound),
        };
        all.splice(..0, tests);
        child = parent;
    }
    (!all.is_empty()).then(|| joined(all, " AND "))
}

fn joined(parts: Vec<String>, word: &str) -> String {
    if let [only] = &parts[..] { only.clone() } else { format!("({})", parts.join(word)) }
}

/// Prints tests of a partitioned table's key. A list of tests means that all of them hold.
struct PartitionKey<'a> {
    deparser: Deparser<'a>,
    table: Oid,
    keys: &'a [Expr],
    /// The SQL of each of `keys`.
    names: Vec<String>,
}

impl<'a> PartitionKey<'a> {
    fn of(session: &'a dyn NameResolver, table: &'a Relation) -> Option<Self> {
        let mut deparser = Deparser::for_table(session, false, table);
        let keys = &table.partitioning.as_ref()?.keys;
        let names = keys.iter().map(|key| deparser.text(key)).collect();
        Some(Self { deparser, table: table.oid, keys, names })
    }

    fn constant(&mut self, place: usize, value: &Value) -> String {
        self.deparser.text(&Expr::constant(value.clone(), self.keys[place].ty))
    }

    fn not_null_tests(&self) -> Vec<String> {
        self.names.iter().map(|name| format!("({name} IS NOT NULL)")).collect()
    }

    fn tests(&mut self, bound: &Bound) -> Vec<String> {
        match bound {
            Bound::Default => Vec::new(),
            Bound::Hash { modulus, remainder } => vec![format!(
                "satisfies_hash_partition('{}'::oid, {modulus}, {remainder}, {})",
                self.table,
                self.names.join(", ")
            )],
            Bound::List(values) => self.list_tests(values),
            Bound::Range(lower, upper) => {
                [self.not_null_tests(), self.range_tests(lower, upper)].concat()
            }
        }
    }

    /// The default partition has the rows that none of the others has.
    fn default_tests(&mut self, mut others: Vec<&Bound>) -> Vec<String> {
        let taken = match others.first() {
            None => return Vec::new(),
            Some(Bound::List(_)) => {
                let mut all = Vec::new();
                for bound in others {
                    if let Bound::List(values) = bound {
                        all.extend_from_slice(values);
                    }
                }
                all.sort();
                self.list_tests(&all)
            }
            Some(_) => {
                others.sort_by_key(|bound| match bound {
                    Bound::Range(lower, _) => &lower[..],
                    _ => &[],
                });
                let mut ranges = Vec::new();
                for bound in others {
                    if let Bound::Range(lower, upper) = bound {
                        let tests = self.range_tests(lower, upper);
                        ranges.push(if tests.is_empty() {
                            "true".to_owned()
                        } else {
                            joined(tests, " AND ")
                        });
                    }
                }
                [self.not_null_tests(), vec![joined(ranges, " OR ")]].concat()
            }
        };
        vec![format!("(NOT {})", joined(taken, " AND "))]
    }

    fn list_tests(&mut self, values: &[Value]) -> Vec<String> {
        let present: Vec<String> = values
            .iter()
            .filter_map(Value::non_null)
            .map(|value| self.constant(0, value))
            .collect();
        let name = &self.names[0];
        let is_listed = match &present[..] {
            [] => None,
            [only] => Some(format!("({name} = {only})")),
            _ => Some(format!("({name} = ANY (ARRAY[{}]))", present.join(", "))),
        };
        if present.len() < values.len() {
            vec![joined(
                [format!("({name} IS NULL)")].into_iter().chain(is_listed).collect(),
                " OR ",
            )]
        } else {
            [format!("({name} IS NOT NULL)")].into_iter().chain(is_listed).collect()
        }
    }

    /// The first columns, in which both bounds agree, are tested for equality. The rest compare as
    /// rows do: FROM (1, 2) gives `a > 1 OR (a = 1 AND b >= 2)`.
    fn range_tests(&mut self, lower: &[Edge], upper: &[Edge]) -> Vec<String> {
        let shared = lower.iter().zip(upper).take_while(|(a, b)| a == b).count();
        let mut tests: Vec<String> =
            (0..shared).filter_map(|place| self.comparison(place, "=", lower)).collect();
        let sides = [(lower, ">", ">=", Edge::Least), (upper, "<", "<=", Edge::Most)];
        for (edges, strict, inclusive, outward) in sides {
            let mut arms = Vec::new();
            for last in (shared..edges.len()).filter(|&last| matches!(edges[last], Edge::At(_))) {
                let is_included = match edges.get(last + 1) {
                    Some(next) => *next == outward,
                    None => outward == Edge::Least,
                };
                let mut arm: Vec<String> =
                    (shared..last).filter_map(|place| self.comparison(place, "=", edges)).collect();
                arm.extend(self.comparison(
                    last,
                    if is_included { inclusive } else { strict },
                    edges,
                ));
                arms.push(joined(arm, " AND "));
            }
            if !arms.is_empty() {
                tests.push(joined(arms, " OR "));
            }
        }
        tests
    }

    /// `None` where the bound has MINVALUE or MAXVALUE.
    fn comparison(&mut self, place: usize, operator: &str, edges: &[Edge]) -> Option<String> {
        let Edge::At(value) = &edges[place] else { return None };
        let constant = self.constant(place, value);
        Some(format!("({} {operator} {constant})", self.names[place]))
    }
}

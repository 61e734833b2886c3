//! A database as the steps that make it again.

mod access;
mod definitions;
pub mod format;
mod loads;
mod parts;

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
pub use loads::Load;

use super::Context;
use crate::catalog::{Address, Catalog, Object, Part, Relation};
use crate::error::{Error, Result};
use crate::functions::Host;
use crate::sql::quote_identifier;
use crate::types::Oid;

#[derive(Debug, Clone, PartialEq)]
pub struct Step {
    /// The same for the same object in any database.
    pub key: String,
    /// The key of the object that this is a part of, or its own.
    pub whole: String,
    pub action: Action,
}

impl Step {
    pub fn load(&self) -> Option<&Load> {
        if let Action::Load(load) = &self.action { Some(load) } else { None }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Action {
    /// `drop` is empty for what stays, or goes with its whole. A guard is set aside during a restore.
    Define {
        create: String,
        drop: String,
        is_guard: bool,
    },
    Load(Load),
    /// The dump fills in the state.
    Position {
        sequence: String,
        is_rising: bool,
        state: Option<(i64, bool)>,
    },
    Refresh(String),
}

/// Steps come in this order, unless one needs a later one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Roles,
    Objects,
    Wiring,
    Owners,
    Rows,
    Indexes,
    Attachments,
    Views,
    Guards,
    Finish,
    Refresh,
}

struct Node {
    phase: Phase,
    step: Step,
    needs: Vec<Address>,
}

struct Script<'a> {
    cx: &'a Context,
    catalog: &'a Catalog,
    nodes: Vec<Node>,
    /// The node that makes each object or part.
    makers: HashMap<Address, usize>,
    /// The key of the object that is being described, and its OID.
    whole: (String, Oid),
}

/// Stands for a table's rows in [`Script::makers`].
fn rows_of(table: Oid) -> Address {
    Address(table, Part::Column(usize::MAX))
}

fn optional(is_present: bool, text: &str) -> &str {
    if is_present { text } else { "" }
}

fn column_name(table: &Relation, position: usize) -> String {
    quote_identifier(&table.columns[position].field.name).into_owned()
}

impl Script<'_> {
    fn name(&self, oid: Oid) -> String {
        match self.catalog.object(oid) {
            Some(own @ (Object::Schema(_) | Object::Role(_) | Object::Extension(_))) => {
                quote_identifier(own.name()).into_owned()
            }
            Some(own) => self.cx.search_path().qualified(own),
            None => "PUBLIC".to_owned(),
        }
    }

    /// As DROP, ALTER and COMMENT name it.
    fn designation(&self, object: &Object) -> String {
        let name = self.name(object.oid());
        match object {
            Object::Type(defined) if defined.domain().is_some() => format!("DOMAIN {name}"),
            Object::Routine(routine) => {
                let types: Vec<String> = routine.identity().iter().map(|ty| ty.name(self.cx)).collect();
                format!(
                    "{} {name}({}{})",
                    routine.kind_name().to_uppercase(),
                    types.join(", "),
                    optional(types.is_empty() && routine.kind_name() == "aggregate", "*")
                )
            }
            _ => format!("{} {name}", object.kind_name().to_uppercase()),
        }
    }

    fn push(&mut self, phase: Phase, key: String, action: Action, needs: impl IntoIterator<Item = Address>) {
        let whole = if self.whole.0.is_empty() { key.clone() } else { self.whole.0.clone() };
        self.nodes.push(Node {
            phase,
            step: Step { key, whole, action },
            needs: needs.into_iter().chain([Address::whole(self.whole.1)]).collect(),
        });
    }

    /// A step that makes an object or a part, after all that its definition refers to.
    fn make(&mut self, phase: Phase, object: &Object, part: Part, key: String, create: String, drop: String) {
        let is_own = |own: Part| own == part || part == Part::Whole && matches!(own, Part::Column(_));
        // A sequence is given to its column later.
        let is_sequence = object.relation().is_some_and(|own| own.sequence().is_some());
        let needs = object
            .dependencies()
            .into_iter()
            .filter(|needed| is_own(needed.part) && !(is_sequence && needed.is_automatic));
        let needs = needs.map(|needed| {
            if let Part::Column(_) = needed.target.1 { Address::whole(needed.target.0) } else { needed.target }
        });
        self.makers.insert(Address(object.oid(), part), self.nodes.len());
        self.push(phase, key, Action::Define { create, drop, is_guard: phase == Phase::Guards }, needs);
    }

    /// A step that only changes an object.
    fn adjust(&mut self, phase: Phase, create: String) {
        self.push(phase, create.clone(), Action::Define { create, drop: String::new(), is_guard: false }, []);
    }

    /// One that has to be done again if a guard is made again.
    fn adjust_guard(&mut self, create: String) {
        self.push(Phase::Finish, create.clone(), Action::Define { create, drop: String::new(), is_guard: true }, []);
    }

    fn also_needs(&mut self, needed: Address) {
        self.nodes.last_mut().expect("a step was just added").needs.push(needed);
    }

    fn describe(&mut self, object: &Object) -> Result<()> {
        // What is said of a schema or a role holds even where that exists already.
        let is_whole = matches!(object, Object::Relation(_) | Object::Type(_) | Object::Routine(_));
        self.whole = (if is_whole { self.designation(object) } else { String::new() }, object.oid());
        self.define(object);
        if let Object::Relation(relation) = object {
            self.parts(object, relation);
            self.contents(relation)?;
        }
        self.access(object);
        Ok(())
    }

    /// Depth first, with a stack of its own because a chain of views can be long.
    fn into_steps(self) -> Result<Vec<Step>> {
        let mut by_phase: Vec<usize> = (0..self.nodes.len()).collect();
        by_phase.sort_by_key(|&index| self.nodes[index].phase);
        let (mut order, mut entered, mut done) = (Vec::new(), HashSet::default(), HashSet::default());
        let mut stack: Vec<usize> = by_phase.into_iter().rev().collect();
        while let Some(&index) = stack.last() {
            let needed = self.nodes[index].needs.iter().filter_map(|address| self.makers.get(address).copied());
            let missing: Vec<usize> = needed.filter(|&other| other != index && !done.contains(&other)).collect();
            if missing.is_empty() {
                order.extend(stack.pop().filter(|&index| done.insert(index)));
            } else if entered.insert(index) {
                stack.extend(missing);
            } else {
                return Err(Error::unsupported(format!(
                    "dumping {}, which depends on itself through other objects,",
                    self.nodes[index].step.key
                )));
            }
        }
        // A materialized view is filled after those that were made before it, which it may read.
        let made_at: HashMap<&str, usize> =
            order.iter().enumerate().map(|(place, &index)| (self.nodes[index].step.key.as_str(), place)).collect();
        order.sort_by_key(|&index| {
            Some(&self.nodes[index])
                .filter(|node| node.phase == Phase::Refresh)
                .map(|node| made_at[node.step.whole.as_str()])
        });
        Ok(order.into_iter().map(|index| self.nodes[index].step.clone()).collect())
    }
}

/// Names are qualified as the session's search path demands.
pub(super) fn steps(cx: &Context) -> Result<Vec<Step>> {
    let catalog = Arc::clone(&cx.catalog);
    catalog.require_all_readable()?;
    let mut script =
        Script { cx, catalog: &catalog, nodes: Vec::new(), makers: HashMap::default(), whole: Default::default() };
    let is_temporary = |oid| catalog.schema(oid).is_some_and(|schema| schema.is_temporary());
    let is_own = |object: &&Object| {
        object.oid() >= Oid::FIRST_USER || [crate::catalog::PUBLIC, crate::catalog::SUPERUSER].contains(&object.oid())
    };
    for object in catalog.objects().filter(is_own) {
        if !matches!(object, Object::Database(_)) && !is_temporary(object.oid()) && !is_temporary(object.schema()) {
            script.describe(object)?;
        }
    }
    script.into_steps()
}

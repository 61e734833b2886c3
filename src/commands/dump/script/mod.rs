//! A database as the steps that make it again.
//!
//! Each object is described by itself, as steps with a phase and with what they need, and [`order`]
//! then sorts them. Objects can depend on each other in a circle, since most can be changed after
//! they are made. So what can be added later is a step of its own: defaults, checks, the body of a
//! standard SQL routine, and the query of a view on a circle.

mod access;
mod definitions;
pub mod format;
mod loads;
mod order;
mod parts;
mod temporary;

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
pub use loads::Load;
use order::{Need, Node, Phase};
use temporary::Temporary;

use crate::catalog::{Address, Catalog, NameResolver, Object, Part, Relation};
use crate::error::{Error, Result};
use crate::executor::Context;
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
    /// `drop` is empty for what stays, or goes with its whole. A guard is set aside during a
    /// restore.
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

struct Script<'a> {
    cx: &'a Context,
    catalog: &'a Catalog,
    nodes: Vec<Node>,
    /// The node that meets each need.
    makers: HashMap<Need, usize>,
    /// The views that are first made with no query.
    declared_views: &'a HashSet<Oid>,
    /// The materialized views that are empty, but are needed to fill others.
    filled_meanwhile: HashSet<Oid>,
    /// The key of the object that is being described, and its OID.
    whole: (String, Oid),
}

/// What the definition of an object or a part refers to.
fn needs_of(object: &Object, part: Part) -> Vec<Need> {
    let is_own = |own: Part| own == part || part == Part::Whole && matches!(own, Part::Column(_));
    // A sequence is given to its column later.
    let is_sequence = object.relation().is_some_and(|own| own.sequence().is_some());
    let mut needs = Vec::new();
    for needed in object.dependencies() {
        if is_own(needed.part) && !(is_sequence && needed.is_automatic) {
            needs.push(match needed.target {
                Address(table, Part::Column(_)) => Need::whole(table),
                target => Need::Object(target),
            });
        }
    }
    needs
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
                let types: Vec<String> =
                    routine.identity().iter().map(|ty| ty.name(self.cx)).collect();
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

    fn push(&mut self, phase: Phase, key: String, action: Action, mut needs: Vec<Need>) {
        let (whole, object) = self.whole.clone();
        let whole = if whole.is_empty() { key.clone() } else { whole };
        needs.push(Need::whole(object));
        self.nodes.push(Node { phase, step: Step { key, whole, action }, object, needs });
    }

    /// A step that makes an object or a part, after all that its definition refers to.
    fn make(
        &mut self,
        phase: Phase,
        object: &Object,
        part: Part,
        key: String,
        create: String,
        drop: String,
    ) {
        let action = Action::Define { create, drop, is_guard: phase == Phase::Guards };
        self.push(phase, key, action, needs_of(object, part));
        self.meets(Need::Object(Address(object.oid(), part)));
    }

    /// A step that only changes an object.
    fn adjust(&mut self, phase: Phase, create: String) {
        self.push(
            phase,
            create.clone(),
            Action::Define { create, drop: String::new(), is_guard: false },
            Vec::new(),
        );
    }

    /// One that has to be done again if a guard is made again.
    fn adjust_guard(&mut self, create: String) {
        self.push(
            Phase::Finish,
            create.clone(),
            Action::Define { create, drop: String::new(), is_guard: true },
            Vec::new(),
        );
    }

    /// Says of the step that was just added that others wait for it.
    fn meets(&mut self, need: Need) {
        self.makers.insert(need, self.nodes.len() - 1);
    }

    fn also_needs(&mut self, needed: Need) {
        self.nodes.last_mut().expect("a step was just added").needs.push(needed);
    }

    fn describe(&mut self, object: &Object) -> Result<()> {
        // What is said of a schema or a role holds even where that exists already.
        let is_whole = matches!(object, Object::Relation(_) | Object::Type(_) | Object::Routine(_));
        self.whole =
            (if is_whole { self.designation(object) } else { String::new() }, object.oid());
        self.define(object);
        if let Object::Relation(relation) = object {
            self.parts(object, relation);
            self.contents(relation)?;
        }
        self.access(object);
        Ok(())
    }
}

/// Names are qualified as the session's search path demands.
pub fn steps(cx: &Context) -> Result<Vec<Step>> {
    let catalog = Arc::clone(&cx.catalog);
    catalog.require_all_readable()?;
    let is_dumped = |object: &&Object| {
        let is_own = object.oid() >= Oid::FIRST_USER
            || [crate::catalog::PUBLIC, crate::catalog::SUPERUSER].contains(&object.oid());
        is_own && !matches!(object, Object::Database(_))
    };
    let temporary = Temporary::find(&catalog);
    let objects: Vec<Object> =
        catalog.objects().filter(is_dumped).filter_map(|own| temporary.remainder(own)).collect();
    let mut declared_views = HashSet::default();
    loop {
        let mut script = Script {
            cx,
            catalog: &catalog,
            nodes: Vec::new(),
            makers: HashMap::default(),
            declared_views: &declared_views,
            filled_meanwhile: loads::empty_sources(&catalog),
            whole: Default::default(),
        };
        for object in &objects {
            cx.txn.interrupt().check()?;
            script.describe(object)?;
        }
        let Script { mut nodes, makers, .. } = script;
        let cycle = loop {
            match order::sort(&nodes, &makers) {
                Ok(order) => {
                    return Ok(order.into_iter().map(|index| nodes[index].step.clone()).collect());
                }
                // No order fills materialized views that read each other. That must not keep the
                // rest from being dumped.
                Err(cycle) if nodes[cycle[0]].phase == Phase::Refresh => {
                    nodes[cycle[0]].needs.clear()
                }
                Err(cycle) => break cycle,
            }
        };
        let is_view =
            |oid: &Oid| catalog.find_relation(*oid).is_some_and(|relation| relation.is_view());
        let known = declared_views.len();
        declared_views.extend(cycle.iter().map(|&index| nodes[index].object).filter(is_view));
        if declared_views.len() == known {
            let keys: Vec<&str> =
                cycle.iter().map(|&index| nodes[index].step.key.as_str()).collect();
            return Err(Error::unsupported(format!(
                "dumping {}, which depend on each other,",
                keys.join(" and ")
            )));
        }
    }
}

//! A database as the steps that make it again.
//!
//! Each object is described by itself, as steps with a [`Phase`] and with what they [`Need`], and
//! [`order`] then sorts them. Objects can depend on each other in a circle, since most can be
//! changed after they are made. So what can be added later is a step of its own: defaults, checks,
//! the body of a standard SQL routine, and the query of a view on a circle. A table whose default
//! calls a function that reads the table becomes:
//!
//! ```text
//! phase     step
//! Objects   CREATE TABLE t (a integer)
//! Objects   CREATE FUNCTION f() ...                 with a body that only raises an error
//! Wiring    ALTER TABLE ONLY t ALTER a SET DEFAULT f()
//! Queries   CREATE OR REPLACE FUNCTION f() ...      with the real body
//! Rows      the rows of t
//! ```
//!
//! A *guard* is what would get in the way of loading rows or objects: a foreign key, a trigger, or
//! the user's default privileges. A restore sets guards aside and makes them again afterwards.
//!
//! | File | The steps for |
//! |---|---|
//! | `definitions` | making each object |
//! | `parts` | what is added to a table |
//! | `loads` | rows, the positions of sequences, and the contents of materialized views |
//! | `access` | roles, owners, privileges and comments |
//!
//! `temporary` finds what is left out, and `format` is the frozen form of a step in JSON.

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

use crate::catalog::{Address, Catalog, NameResolver, Object, PUBLIC, Part, Relation, SUPERUSER};
use crate::error::{Error, Result};
use crate::executor::Context;
use crate::sql::quote_identifier;
use crate::types::Oid;

/// One thing that a restore does.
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
    /// Runs `create`. `drop` undoes that, and is empty for what stays or goes with its whole.
    Define { create: String, drop: String, is_guard: bool },
    /// Loads the rows of a table.
    Load(Load),
    /// Sets a sequence. The dump fills in its last value, and whether that has been handed out.
    Position { sequence: String, is_rising: bool, state: Option<(i64, bool)> },
    /// Fills the materialized view of this name.
    Refresh(String),
}

/// The steps so far, in the order in which they were described.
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
    /// The object that is being described.
    object: Oid,
    /// The key of the whole that its steps belong to. If empty, each step stands for itself.
    whole_key: String,
}

/// What the definition of an object or a part refers to.
fn needs_of(object: &Object, part: Part) -> Vec<Need> {
    let is_wanted =
        |other: Part| other == part || part == Part::Whole && matches!(other, Part::Column(_));
    // A sequence is given to its column later.
    let is_sequence = object.relation().is_some_and(|relation| relation.sequence().is_some());
    let mut needs = Vec::new();
    for needed in object.dependencies() {
        if is_wanted(needed.part) && !(is_sequence && needed.is_automatic) {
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

impl<'a> Script<'a> {
    fn new(cx: &'a Context, catalog: &'a Catalog, declared_views: &'a HashSet<Oid>) -> Self {
        Self {
            cx,
            catalog,
            nodes: Vec::new(),
            makers: HashMap::default(),
            declared_views,
            filled_meanwhile: loads::empty_sources(catalog),
            object: Oid(0),
            whole_key: String::new(),
        }
    }

    /// The quoted name of an object, with its schema if the search path needs that.
    fn name(&self, oid: Oid) -> String {
        match self.catalog.object(oid) {
            Some(object @ (Object::Schema(_) | Object::Role(_) | Object::Extension(_))) => {
                quote_identifier(object.name()).into_owned()
            }
            Some(object) => self.cx.search_path().qualified(object),
            None => "PUBLIC".to_owned(),
        }
    }

    /// The kind and the name of an object, as DROP, ALTER and COMMENT take them.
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

    /// Adds a step, which comes after the one that makes the current object.
    fn push(&mut self, phase: Phase, key: String, action: Action, mut needs: Vec<Need>) {
        let whole = if self.whole_key.is_empty() { key.clone() } else { self.whole_key.clone() };
        needs.push(Need::whole(self.object));
        let step = Step { key, whole, action };
        self.nodes.push(Node { phase, step, object: self.object, needs });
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

    /// Adds a step that only changes an object, and has nothing to undo.
    fn adjust(&mut self, phase: Phase, sql: String) {
        let action = Action::Define { create: sql.clone(), drop: String::new(), is_guard: false };
        self.push(phase, sql, action, Vec::new());
    }

    /// As [`Self::adjust`], for a change that has to be made again whenever a guard is.
    fn adjust_guard(&mut self, sql: String) {
        let action = Action::Define { create: sql.clone(), drop: String::new(), is_guard: true };
        self.push(Phase::Finish, sql, action, Vec::new());
    }

    /// Says of the step that was just added that others wait for it.
    fn meets(&mut self, need: Need) {
        self.makers.insert(need, self.nodes.len() - 1);
    }

    fn also_needs(&mut self, needed: Need) {
        self.nodes.last_mut().expect("a step was just added").needs.push(needed);
    }

    /// Adds all the steps of one object.
    fn describe(&mut self, object: &Object) -> Result<()> {
        // What is said of a schema or a role holds even where that exists already.
        let is_whole = matches!(object, Object::Relation(_) | Object::Type(_) | Object::Routine(_));
        self.whole_key = if is_whole { self.designation(object) } else { String::new() };
        self.object = object.oid();
        self.define(object);
        if let Object::Relation(relation) = object {
            self.parts(object, relation);
            self.contents(relation)?;
        }
        self.access(object);
        Ok(())
    }

    /// The steps in order, or else the nodes of a circle.
    fn sort(self) -> Result<Vec<Step>, Vec<Node>> {
        let Self { mut nodes, makers, .. } = self;
        loop {
            match order::sort(&nodes, &makers) {
                Ok(order) => {
                    return Ok(order.into_iter().map(|index| nodes[index].step.clone()).collect());
                }
                // No order fills materialized views that read each other. That must not keep the
                // rest from being dumped.
                Err(circle) if nodes[circle[0]].phase == Phase::Refresh => {
                    nodes[circle[0]].needs.clear()
                }
                Err(circle) => {
                    return Err(circle.into_iter().map(|index| nodes[index].clone()).collect());
                }
            }
        }
    }
}

/// The steps for the session's database, in order. Names are qualified as its search path demands.
pub fn steps(cx: &Context) -> Result<Vec<Step>> {
    let catalog = Arc::clone(&cx.catalog);
    catalog.require_all_readable()?;
    let temporary = Temporary::find(&catalog);
    let objects: Vec<Object> = catalog
        .objects()
        .filter(|object| is_dumped(object))
        .filter_map(|object| temporary.remainder(object))
        .collect();

    // Each round that meets a circle splits the views on it into two steps, and starts again.
    let mut declared_views = HashSet::default();
    loop {
        let mut script = Script::new(cx, &catalog, &declared_views);
        for object in &objects {
            cx.txn.interrupt().check()?;
            script.describe(object)?;
        }
        let circle = match script.sort() {
            Ok(steps) => return Ok(steps),
            Err(circle) => circle,
        };

        let is_view =
            |oid: &Oid| catalog.find_relation(*oid).is_some_and(|relation| relation.is_view());
        let known = declared_views.len();
        declared_views.extend(circle.iter().map(|node| node.object).filter(is_view));
        if declared_views.len() == known {
            let keys: Vec<&str> = circle.iter().map(|node| node.step.key.as_str()).collect();
            let feature = format!("dumping {}, which depend on each other,", keys.join(" and "));
            return Err(Error::unsupported(feature));
        }
    }
}

/// What users have made, and the two built-in objects that they can change. Databases are left out.
fn is_dumped(object: &Object) -> bool {
    let oid = object.oid();
    (oid >= Oid::FIRST_USER || oid == PUBLIC || oid == SUPERUSER)
        && !matches!(object, Object::Database(_))
}

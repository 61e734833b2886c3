//! The CREATE statement of each object.

use std::sync::Arc;

use indexmap::IndexSet;

use super::{Action, Need, Phase, Script, column_name, needs_of, optional};
use crate::catalog::deparse::{self, Deparser, Reference};
use crate::catalog::{
    AggregateSteps, Callee, DefinedType, Generation, Language, Name, Object, Part, Persistence,
    Relation, RelationKind, Routine, RoutineKind, Sequence, TypeKind, object_of_type,
};
use crate::sql::{quote_identifier, quote_literal};
use crate::types::Oid;

pub fn options(relation: &Relation) -> Option<String> {
    let all: Vec<String> = relation
        .options
        .iter()
        .map(|(name, text)| format!("{} = {}", quote_identifier(name), quote_literal(text)))
        .collect();
    (!all.is_empty()).then(|| format!("({})", all.join(", ")))
}

fn with_options(relation: &Relation) -> String {
    options(relation).map(|list| format!(" WITH {list}")).unwrap_or_default()
}

fn sequence_options(
    Sequence { start, increment, least, most, cache, cycles, .. }: &Sequence,
) -> String {
    format!(
        "START {start} INCREMENT {increment} MINVALUE {least} MAXVALUE {most} CACHE {cache}{}",
        optional(*cycles, " CYCLE")
    )
}

fn column_names(table: &Relation) -> impl Iterator<Item = &Name> {
    table.live_columns().map(|(_, column)| &column.field.name)
}

/// The order that CREATE TABLE gives the columns of a table when it names these parents.
fn created_order<'a>(table: &'a Relation, parents: &[&'a Relation]) -> IndexSet<&'a Name> {
    parents.iter().copied().chain([table]).flat_map(column_names).collect()
}

impl<'a> Script<'a> {
    pub(super) fn define(&mut self, object: &Object) {
        let designation = self.designation(object);
        let (phase, create) = match object {
            Object::Role(role) => return self.role(object, role),
            Object::Database(_) | Object::DefaultGrants(_) => return,
            Object::Relation(view) if view.is_view() && self.is_declared_first(object) => {
                return self.view_in_two_steps(object, view, &designation);
            }
            Object::Relation(relation) => match self.relation(object, relation, &designation) {
                Some(definition) => definition,
                None => return,
            },
            Object::Schema(_) => (Phase::Objects, format!("CREATE {designation}")),
            Object::Extension(own) => {
                (Phase::Objects, format!("CREATE {designation} SCHEMA {}", self.name(own.schema)))
            }
            Object::Type(defined) => {
                return self.type_with_its_rules(object, defined, &designation);
            }
            Object::Routine(routine) if matches!(routine.language, Language::Standard(_)) => {
                return self.routine_in_two_steps(object, routine, &designation);
            }
            Object::Routine(routine) => (Phase::Objects, self.routine(routine)),
        };
        let drop =
            if self.whole.0.is_empty() { String::new() } else { format!("DROP {designation}") };
        self.make(phase, object, Part::Whole, designation, create, drop);
    }

    /// A step that makes an object with less than all of its definition, and so with fewer needs.
    fn declare(&mut self, designation: &str, create: String, needs: Vec<Need>) {
        let action =
            Action::Define { create, drop: format!("DROP {designation}"), is_guard: false };
        self.push(Phase::Objects, designation.to_owned(), action, needs);
        self.meets(Need::whole(self.whole.1));
    }

    /// The step that adds the rest. `undo` takes it off again, so that what it refers to can be
    /// dropped.
    fn complete(
        &mut self,
        phase: Phase,
        object: &Object,
        key: String,
        create: String,
        undo: String,
    ) {
        self.push(
            phase,
            key,
            Action::Define { create, drop: undo, is_guard: false },
            needs_of(object, Part::Whole),
        );
    }

    fn type_with_its_rules(&mut self, object: &Object, defined: &DefinedType, designation: &str) {
        let inner = defined.domain().map(|domain| domain.over).or(defined.ty.subtype());
        let needs = inner
            .and_then(object_of_type)
            .into_iter()
            .chain([defined.schema])
            .map(Need::whole)
            .collect();
        self.declare(
            designation,
            format!("CREATE {designation} AS {}", self.defined_type(defined)),
            needs,
        );
        if defined.domain().is_some()
            && let Some(default) = Reference::Default.text(self.cx, false, object, Oid(0))
        {
            let (create, undo) = (
                format!("ALTER {designation} SET DEFAULT {default}"),
                format!("ALTER {designation} DROP DEFAULT"),
            );
            self.complete(Phase::Wiring, object, format!("DEFAULT OF {designation}"), create, undo);
        }
        object.constraints().iter().for_each(|constraint| self.constraint(object, constraint));
    }

    /// The body is bound when it is made, and may refer to objects that refer to the routine.
    fn routine_in_two_steps(&mut self, object: &Object, routine: &Routine, designation: &str) {
        let source = "BEGIN RAISE 'the body of this routine has not been restored'; END".to_owned();
        let stub = Routine { language: Language::Procedural, source, ..routine.clone() };
        let (create, undo) = (self.routine(&stub), deparse::routine_definition(self.cx, &stub));
        self.declare(designation, create, needs_of(&Object::Routine(Arc::new(stub)), Part::Whole));
        let create = deparse::routine_definition(self.cx, routine);
        self.complete(Phase::Queries, object, format!("BODY OF {designation}"), create, undo);
    }

    fn is_declared_first(&self, view: &Object) -> bool {
        self.declared_views.contains(&view.oid())
            || needs_of(view, Part::Whole).contains(&Need::whole(view.oid()))
    }

    fn view_in_two_steps(&mut self, object: &Object, view: &Relation, designation: &str) {
        let (mut nulls, mut needs) = (Vec::new(), vec![Need::whole(view.schema)]);
        for (position, column) in view.live_columns() {
            let ty = column.field.ty.declared_name(column.field.typmod, self.cx);
            nulls.push(format!("NULL::{ty} AS {}", column_name(view, position)));
            needs.extend(object_of_type(column.field.ty).map(Need::whole));
        }
        let stub = format!("{designation} AS SELECT {} WHERE false", nulls.join(", "));
        self.declare(designation, format!("CREATE {stub}"), needs);
        let create = format!(
            "CREATE OR REPLACE {designation}{} AS\n{}",
            with_options(view),
            self.query(view)
        );
        let undo = format!("CREATE OR REPLACE {stub}");
        self.complete(Phase::Queries, object, format!("QUERY OF {designation}"), create, undo);
    }

    fn query(&self, view: &Relation) -> String {
        Deparser::view(self.cx, false, view).unwrap_or_default().trim_end_matches(';').to_owned()
    }

    fn defined_type(&self, defined: &DefinedType) -> String {
        match &defined.kind {
            TypeKind::Enum(labels) => format!(
                "ENUM ({})",
                labels
                    .iter()
                    .map(|label| quote_literal(&label.name))
                    .collect::<Vec<_>>()
                    .join(", ")
            ),
            TypeKind::Range => {
                format!(
                    "RANGE (SUBTYPE = {})",
                    defined.ty.subtype().map(|ty| ty.name(self.cx)).unwrap_or_default()
                )
            }
            TypeKind::Domain(domain) => {
                let over = domain.over.declared_name(domain.typmod, self.cx);
                format!("{over}{}", optional(domain.is_not_null, " NOT NULL"))
            }
        }
    }

    fn routine(&self, routine: &Routine) -> String {
        match &routine.kind {
            RoutineKind::Aggregate(steps) => self.aggregate(routine, steps),
            _ => deparse::routine_definition(self.cx, routine).replacen(
                "CREATE OR REPLACE",
                "CREATE",
                1,
            ),
        }
    }

    fn aggregate(&self, routine: &Routine, steps: &AggregateSteps) -> String {
        let function = |callee: &Callee| {
            let name = quote_identifier(&callee.name);
            match callee.object.and_then(|oid| self.catalog.object(oid)) {
                Some(Object::Routine(own)) => self.name(own.oid),
                Some(Object::Extension(own)) => format!("{}.{name}", self.name(own.schema)),
                Some(Object::Schema(own)) => format!("{}.{name}", self.name(own.oid)),
                _ => name.into_owned(),
            }
        };
        let mut items = vec![
            format!("SFUNC = {}", function(&steps.transition)),
            format!("STYPE = {}", steps.state.name(self.cx)),
        ];
        items.extend(
            steps.initial.as_ref().map(|text| format!("INITCOND = {}", quote_literal(text))),
        );
        items.extend(
            steps.finish.as_ref().map(|finish| format!("FINALFUNC = {}", function(finish))),
        );
        items.extend(steps.finish_takes_inputs.then(|| "FINALFUNC_EXTRA".to_owned()));
        let arguments = deparse::routine_arguments(self.cx, routine, false);
        format!(
            "CREATE AGGREGATE {}({arguments}{}) ({})",
            self.name(routine.oid),
            optional(arguments.is_empty(), "*"),
            items.join(", ")
        )
    }

    /// `None` if another kind of step makes it.
    fn relation(
        &mut self,
        object: &Object,
        relation: &Relation,
        designation: &str,
    ) -> Option<(Phase, String)> {
        let create = format!(
            "CREATE {}{designation}",
            optional(relation.persistence == Persistence::Unlogged, "UNLOGGED ")
        );
        let with = with_options(relation);
        Some(match &relation.kind {
            RelationKind::System { .. } | RelationKind::Index(_) => return None,
            RelationKind::Composite => {
                (Phase::Objects, format!("{create} AS ({})", self.columns(object, relation)))
            }
            RelationKind::View(_) => {
                (Phase::Queries, format!("{create}{with} AS\n{}", self.query(relation)))
            }
            RelationKind::MaterializedView { .. } => (
                Phase::Queries,
                format!("{create}{with} AS\n{} WITH NO DATA", self.query(relation)),
            ),
            RelationKind::Table { .. } => {
                let parents: Vec<String> = self
                    .inherited_from(relation)
                    .iter()
                    .map(|parent| self.name(parent.oid))
                    .collect();
                let inherits =
                    (!parents.is_empty()).then(|| format!(" INHERITS ({})", parents.join(", ")));
                let key = deparse::partition_key_definition(self.cx, relation)
                    .map(|key| format!(" PARTITION BY {key}"));
                (
                    Phase::Objects,
                    format!(
                        "{create} ({}){}{with}",
                        self.columns(object, relation),
                        inherits.or(key).unwrap_or_default()
                    ),
                )
            }
            RelationKind::Sequence(sequence) => {
                if let Some((table, position)) = sequence.owner.and_then(|(table, position)| {
                    Some((self.catalog.find_relation(table)?, position))
                }) {
                    let (owner, column) = (self.name(table.oid), column_name(table, position));
                    if let Generation::Identity { always } = table.columns[position].generation {
                        let (when, name) =
                            (if always { "ALWAYS" } else { "BY DEFAULT" }, self.name(relation.oid));
                        let create = format!(
                            "ALTER TABLE {owner} ALTER {column} ADD GENERATED {when} AS IDENTITY \
                             (SEQUENCE NAME {name} {})",
                            sequence_options(sequence)
                        );
                        self.whole.0 = format!("TABLE {owner}");
                        self.make(
                            Phase::Wiring,
                            object,
                            Part::Whole,
                            designation.to_owned(),
                            create,
                            String::new(),
                        );
                        self.also_needs(Need::whole(table.oid));
                        return None;
                    }
                    self.adjust(
                        Phase::Wiring,
                        format!("ALTER {designation} OWNED BY {owner}.{column}"),
                    );
                    self.also_needs(Need::whole(table.oid));
                }
                (
                    Phase::Objects,
                    format!(
                        "{create} AS {} {}",
                        sequence.ty.name(self.cx),
                        sequence_options(sequence)
                    ),
                )
            }
        })
    }

    /// The parents that CREATE TABLE names. It puts their columns first, so it names none if the
    /// table has another order which has to be kept: because it was made so, or because stored
    /// values of its row type have that order.
    pub(super) fn inherited_from(&self, table: &Relation) -> Vec<&'a Relation> {
        if table.bound.is_some() || table.parents.is_empty() {
            return Vec::new();
        }
        let catalog = self.catalog;
        let parents: Vec<&Relation> =
            table.parents.iter().filter_map(|&oid| Some(&**catalog.find_relation(oid)?)).collect();
        let holds_row = |own: &Relation| {
            own.live_columns().any(|(_, column)| {
                catalog.type_holds(column.field.ty, &|ty| Some(ty) == table.row_type)
            })
        };
        let keeps_order = || {
            table.live_columns().all(|(_, column)| column.is_local)
                || catalog.relations().any(|own| holds_row(own))
        };
        let is_reordered = created_order(table, &parents).into_iter().ne(column_names(table));
        if is_reordered && keeps_order() { Vec::new() } else { parents }
    }

    fn columns(&self, object: &Object, relation: &Relation) -> String {
        let parents = self.inherited_from(relation);
        let mut columns = Vec::new();
        // In the order that a restore gives them, so that the text is the same after one.
        for position in created_order(relation, &parents)
            .into_iter()
            .filter_map(|name| relation.find_column(name))
        {
            let column = &relation.columns[position];
            if !column.is_local && !parents.is_empty() {
                continue;
            }
            let mut text = format!(
                "{} {}",
                column_name(relation, position),
                column.field.ty.declared_name(column.field.typmod, self.cx)
            );
            text.extend(
                column
                    .collation
                    .as_ref()
                    .map(|name| format!(" COLLATE {}", quote_identifier(name))),
            );
            text += optional(column.is_not_null, " NOT NULL");
            let mut inherited = parents.iter().filter_map(|parent| {
                Some(&parent.columns[parent.find_column(&column.field.name)?])
            });
            if column.generation == Generation::Stored
                && !inherited.any(|above| above.generation == Generation::Stored)
            {
                text.extend(
                    Reference::Default
                        .text(self.cx, false, object, Oid(position as u32))
                        .map(|expr| format!(" GENERATED ALWAYS AS ({expr}) STORED")),
                );
            }
            columns.push(text);
        }
        columns.join(", ")
    }
}

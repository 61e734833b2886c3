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

/// A relation's storage parameters in parentheses, if it has any.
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
    /// Adds the steps that make an object.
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
            Object::Extension(extension) => (
                Phase::Objects,
                format!("CREATE {designation} SCHEMA {}", self.name(extension.schema)),
            ),
            Object::Type(defined) => {
                return self.type_with_its_rules(object, defined, &designation);
            }
            Object::Routine(routine) if matches!(routine.language, Language::Standard(_)) => {
                return self.routine_in_two_steps(object, routine, &designation);
            }
            Object::Routine(routine) => (Phase::Objects, self.routine(routine)),
        };
        let drop =
            if self.whole_key.is_empty() { String::new() } else { format!("DROP {designation}") };
        self.make(phase, object, Part::Whole, designation, create, drop);
    }

    /// A step that makes an object with less than all of its definition, and so with fewer needs.
    fn declare(&mut self, designation: &str, create: String, needs: Vec<Need>) {
        let action =
            Action::Define { create, drop: format!("DROP {designation}"), is_guard: false };
        self.push(Phase::Objects, designation.to_owned(), action, needs);
        self.meets(Need::whole(self.object));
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

    /// The default and the checks of a domain come later, since they may call what uses the domain.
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
            let create = format!("ALTER {designation} SET DEFAULT {default}");
            let undo = format!("ALTER {designation} DROP DEFAULT");
            self.complete(Phase::Wiring, object, format!("DEFAULT OF {designation}"), create, undo);
        }
        for check in object.constraints() {
            self.constraint(object, check);
        }
    }

    /// The body is bound when it is made, and may refer to objects that refer to the routine.
    fn routine_in_two_steps(&mut self, object: &Object, routine: &Routine, designation: &str) {
        let source = "BEGIN RAISE 'the body of this routine has not been restored'; END".to_owned();
        let stub = Routine { language: Language::Procedural, source, ..routine.clone() };
        let create = self.routine(&stub);
        let undo = deparse::routine_definition(self.cx, &stub);
        self.declare(designation, create, needs_of(&Object::Routine(Arc::new(stub)), Part::Whole));
        let create = deparse::routine_definition(self.cx, routine);
        self.complete(Phase::Queries, object, format!("BODY OF {designation}"), create, undo);
    }

    fn is_declared_first(&self, view: &Object) -> bool {
        self.declared_views.contains(&view.oid())
            || needs_of(view, Part::Whole).contains(&Need::whole(view.oid()))
    }

    /// First a view of nulls that has only the right columns, and later the query.
    fn view_in_two_steps(&mut self, object: &Object, view: &Relation, designation: &str) {
        let mut nulls = Vec::new();
        let mut needs = vec![Need::whole(view.schema)];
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
            TypeKind::Enum(labels) => {
                let labels: Vec<String> =
                    labels.iter().map(|label| quote_literal(&label.name)).collect();
                format!("ENUM ({})", labels.join(", "))
            }
            TypeKind::Range => {
                let subtype = defined.ty.subtype().map(|ty| ty.name(self.cx)).unwrap_or_default();
                format!("RANGE (SUBTYPE = {subtype})")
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
                Some(Object::Routine(routine)) => self.name(routine.oid),
                Some(Object::Extension(extension)) => {
                    format!("{}.{name}", self.name(extension.schema))
                }
                Some(Object::Schema(schema)) => format!("{}.{name}", self.name(schema.oid)),
                _ => name.into_owned(),
            }
        };

        let mut items = vec![
            format!("SFUNC = {}", function(&steps.transition)),
            format!("STYPE = {}", steps.state.name(self.cx)),
        ];
        if let Some(initial) = &steps.initial {
            items.push(format!("INITCOND = {}", quote_literal(initial)));
        }
        if let Some(finish) = &steps.finish {
            items.push(format!("FINALFUNC = {}", function(finish)));
        }
        if steps.finish_takes_inputs {
            items.push("FINALFUNC_EXTRA".to_owned());
        }

        let arguments = deparse::routine_arguments(self.cx, routine, false);
        format!(
            "CREATE AGGREGATE {}({arguments}{}) ({})",
            self.name(routine.oid),
            optional(arguments.is_empty(), "*"),
            items.join(", ")
        )
    }

    /// The statement that makes a relation, and its phase. `None` if another kind of step makes it.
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
                let columns = self.columns(object, relation);
                (Phase::Objects, format!("{create} ({columns}){}{with}", self.hierarchy(relation)))
            }
            RelationKind::Sequence(sequence) => {
                if let Some((table, position)) = sequence.owner
                    && let Some(table) = self.catalog.find_relation(table)
                {
                    if let Generation::Identity { always } = table.columns[position].generation {
                        self.identity(object, sequence, table, position, always);
                        return None;
                    }
                    let column =
                        format!("{}.{}", self.name(table.oid), column_name(table, position));
                    self.adjust(Phase::Wiring, format!("ALTER {designation} OWNED BY {column}"));
                    self.also_needs(Need::whole(table.oid));
                }
                let ty = sequence.ty.name(self.cx);
                (Phase::Objects, format!("{create} AS {ty} {}", sequence_options(sequence)))
            }
        })
    }

    /// The INHERITS clause of a table, or else its PARTITION BY, or nothing.
    fn hierarchy(&self, table: &Relation) -> String {
        let parents: Vec<String> =
            self.inherited_from(table).iter().map(|parent| self.name(parent.oid)).collect();
        if !parents.is_empty() {
            return format!(" INHERITS ({})", parents.join(", "));
        }
        match deparse::partition_key_definition(self.cx, table) {
            Some(key) => format!(" PARTITION BY {key}"),
            None => String::new(),
        }
    }

    /// The sequence of an identity column is made by altering its table, and goes with that.
    fn identity(
        &mut self,
        object: &Object,
        sequence: &Sequence,
        table: &Relation,
        position: usize,
        always: bool,
    ) {
        let table_name = self.name(table.oid);
        let column = column_name(table, position);
        let when = if always { "ALWAYS" } else { "BY DEFAULT" };
        let create = format!(
            "ALTER TABLE {table_name} ALTER {column} ADD GENERATED {when} AS IDENTITY \
             (SEQUENCE NAME {} {})",
            self.name(object.oid()),
            sequence_options(sequence)
        );
        self.whole_key = format!("TABLE {table_name}");
        let key = self.designation(object);
        self.make(Phase::Wiring, object, Part::Whole, key, create, String::new());
        self.also_needs(Need::whole(table.oid));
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
        let holds_row = |other: &Relation| {
            other.live_columns().any(|(_, column)| {
                catalog.type_holds(column.field.ty, &|ty| Some(ty) == table.row_type)
            })
        };
        let keeps_order = || {
            table.live_columns().all(|(_, column)| column.is_local)
                || catalog.relations().any(|other| holds_row(other))
        };
        let is_reordered = created_order(table, &parents).into_iter().ne(column_names(table));
        if is_reordered && keeps_order() { Vec::new() } else { parents }
    }

    /// The list of columns of CREATE TABLE, without those that only come from a parent.
    fn columns(&self, object: &Object, relation: &Relation) -> String {
        let parents = self.inherited_from(relation);
        let mut columns = Vec::new();
        // In the order that a restore gives them, so that the text is the same after one.
        for name in created_order(relation, &parents) {
            if let Some(position) = relation.find_column(name)
                && (relation.columns[position].is_local || parents.is_empty())
            {
                columns.push(self.column(object, relation, position, &parents));
            }
        }
        columns.join(", ")
    }

    fn column(
        &self,
        object: &Object,
        relation: &Relation,
        position: usize,
        parents: &[&Relation],
    ) -> String {
        let column = &relation.columns[position];
        let ty = column.field.ty.declared_name(column.field.typmod, self.cx);
        let mut text = format!("{} {ty}", column_name(relation, position));
        if let Some(collation) = &column.collation {
            text += &format!(" COLLATE {}", quote_identifier(collation));
        }
        text += optional(column.is_not_null, " NOT NULL");

        // A child may not repeat the expression that it inherits.
        let is_generated_in = |table: &Relation| {
            table
                .find_column(&column.field.name)
                .is_some_and(|position| table.columns[position].generation == Generation::Stored)
        };
        if column.generation == Generation::Stored
            && !parents.iter().any(|parent| is_generated_in(parent))
            && let Some(expr) =
                Reference::Default.text(self.cx, false, object, Oid(position as u32))
        {
            text += &format!(" GENERATED ALWAYS AS ({expr}) STORED");
        }
        text
    }
}

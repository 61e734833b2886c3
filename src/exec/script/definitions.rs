//! The CREATE statement of each object.

use super::{Phase, Script, column_name, optional};
use crate::catalog::deparse::{self, Deparser, Reference};
use crate::catalog::{
    AggregateSteps, DefinedType, Generation, Language, Object, Part, Persistence, Relation, RelationKind, Routine,
    RoutineKind, Sequence, TypeKind,
};
use crate::functions::Callee;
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

fn sequence_options(Sequence { start, increment, least, most, cache, cycles, .. }: &Sequence) -> String {
    format!(
        "START {start} INCREMENT {increment} MINVALUE {least} MAXVALUE {most} CACHE {cache}{}",
        optional(*cycles, " CYCLE")
    )
}

impl Script<'_> {
    pub(super) fn define(&mut self, object: &Object) {
        let designation = self.designation(object);
        let (phase, create) = match object {
            Object::Role(role) => return self.role(object, role),
            Object::Database(_) | Object::DefaultGrants(_) => return,
            Object::Relation(relation) => match self.relation(object, relation, &designation) {
                Some(definition) => definition,
                None => return,
            },
            Object::Schema(_) => (Phase::Objects, format!("CREATE {designation}")),
            Object::Extension(own) => {
                (Phase::Objects, format!("CREATE {designation} SCHEMA {}", self.name(own.schema)))
            }
            Object::Type(defined) => {
                (Phase::Objects, format!("CREATE {designation} AS {}", self.defined_type(object, defined)))
            }
            Object::Routine(routine) => (Phase::Objects, self.routine(routine)),
        };
        let drop = if self.whole.0.is_empty() { String::new() } else { format!("DROP {designation}") };
        self.make(phase, object, Part::Whole, designation.clone(), create, drop);
        if let Object::Type(_) = object {
            object.constraints().iter().for_each(|constraint| self.constraint(object, constraint));
        }
    }

    fn defined_type(&self, object: &Object, defined: &DefinedType) -> String {
        match &defined.kind {
            TypeKind::Enum(labels) => format!(
                "ENUM ({})",
                labels.iter().map(|label| quote_literal(&label.name)).collect::<Vec<_>>().join(", ")
            ),
            TypeKind::Range => {
                format!("RANGE (SUBTYPE = {})", defined.ty.subtype().map(|ty| ty.name(self.cx)).unwrap_or_default())
            }
            TypeKind::Domain(domain) => {
                let default =
                    Reference::Default.text(self.cx, false, object, Oid(0)).map(|text| format!(" DEFAULT {text}"));
                format!(
                    "{}{}{}",
                    domain.over.declared_name(domain.modifier, self.cx),
                    default.unwrap_or_default(),
                    optional(domain.is_not_null, " NOT NULL")
                )
            }
        }
    }

    fn routine(&self, routine: &Routine) -> String {
        let definition = || deparse::routine_definition(self.cx, routine).replacen("CREATE OR REPLACE", "CREATE", 1);
        match (&routine.kind, &routine.language) {
            (RoutineKind::Aggregate(steps), _) => self.aggregate(routine, steps),
            (_, Language::StandardSql { search_path, .. }) => {
                let path: Vec<String> = search_path
                    .iter()
                    .map(|schema| quote_literal(schema))
                    .chain(search_path.is_empty().then(|| "''".to_owned()))
                    .collect();
                format!("SET LOCAL search_path TO {};\n{};\nRESET search_path", path.join(", "), definition())
            }
            _ => definition(),
        }
    }

    fn aggregate(&self, routine: &Routine, steps: &AggregateSteps) -> String {
        let function = |callee: &Callee| {
            callee.routine().map_or_else(|| quote_identifier(&callee.name).into_owned(), |oid| self.name(oid))
        };
        let mut items =
            vec![format!("SFUNC = {}", function(&steps.transition)), format!("STYPE = {}", steps.state.name(self.cx))];
        items.extend(steps.initial.as_ref().map(|text| format!("INITCOND = {}", quote_literal(text))));
        items.extend(steps.finish.as_ref().map(|finish| format!("FINALFUNC = {}", function(finish))));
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
    fn relation(&mut self, object: &Object, relation: &Relation, designation: &str) -> Option<(Phase, String)> {
        let create =
            format!("CREATE {}{designation}", optional(relation.persistence == Persistence::Unlogged, "UNLOGGED "));
        let with = options(relation).map(|list| format!(" WITH {list}")).unwrap_or_default();
        let query = || Deparser::view(self.cx, false, relation).unwrap_or_default().trim_end_matches(';').to_owned();
        Some(match &relation.kind {
            RelationKind::System { .. } | RelationKind::Index(_) => return None,
            RelationKind::Composite => (Phase::Objects, format!("{create} AS ({})", self.columns(object, relation))),
            RelationKind::View(_) => (Phase::Views, format!("{create}{with} AS\n{}", query())),
            RelationKind::MaterializedView { .. } => {
                (Phase::Views, format!("{create}{with} AS\n{} WITH NO DATA", query()))
            }
            RelationKind::Table { .. } => {
                let parents: Vec<String> = relation
                    .parents
                    .iter()
                    .filter(|_| relation.bound.is_none())
                    .map(|&parent| self.name(parent))
                    .collect();
                let inherits = (!parents.is_empty()).then(|| format!(" INHERITS ({})", parents.join(", ")));
                let key =
                    deparse::partition_key_definition(self.cx, relation).map(|key| format!(" PARTITION BY {key}"));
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
                if let Some((table, position)) =
                    sequence.owner.and_then(|(table, position)| Some((self.catalog.find_relation(table)?, position)))
                {
                    let (owner, column) = (self.name(table.oid), column_name(table, position));
                    if let Generation::Identity { always } = table.columns[position].generation {
                        let (when, name) = (if always { "ALWAYS" } else { "BY DEFAULT" }, self.name(relation.oid));
                        let create = format!(
                            "ALTER TABLE {owner} ALTER {column} ADD GENERATED {when} AS IDENTITY (SEQUENCE NAME {name} {})",
                            sequence_options(sequence)
                        );
                        self.whole.0 = format!("TABLE {owner}");
                        self.make(Phase::Wiring, object, Part::Whole, designation.to_owned(), create, String::new());
                        self.also_needs(super::Address::whole(table.oid));
                        return None;
                    }
                    self.adjust(Phase::Wiring, format!("ALTER {designation} OWNED BY {owner}.{column}"));
                }
                (Phase::Objects, format!("{create} AS {} {}", sequence.ty.name(self.cx), sequence_options(sequence)))
            }
        })
    }

    fn columns(&self, object: &Object, relation: &Relation) -> String {
        let parents = || {
            relation
                .parents
                .iter()
                .filter(|_| relation.bound.is_none())
                .filter_map(|&parent| self.catalog.find_relation(parent))
        };
        let mut columns = Vec::new();
        for (position, column) in
            relation.live_columns().filter(|(_, column)| column.is_local || relation.bound.is_some())
        {
            let mut text = format!(
                "{} {}",
                column_name(relation, position),
                column.field.ty.declared_name(column.field.modifier, self.cx)
            );
            text.extend(column.collation.as_ref().map(|name| format!(" COLLATE {}", quote_identifier(name))));
            text += optional(column.is_not_null, " NOT NULL");
            let mut inherited =
                parents().filter_map(|parent| Some(&parent.columns[parent.find_column(&column.field.name)?]));
            if column.generation == Generation::Stored && !inherited.any(|above| above.generation == Generation::Stored)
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

//! What stands in the catalog for a row that cannot be decoded.
//!
//! It has whatever of the object's kind, name, owner and storage can still be made out, which is
//! what DROP needs.

use std::sync::Arc;

use serde_json::Value as Json;

use crate::catalog::*;
use crate::types::{Defined, Field, NO_TYPMOD, Oid, Type};

fn oid_in(json: &Json) -> Option<Oid> {
    json.as_u64().and_then(|number| u32::try_from(number).ok()).map(Oid)
}

fn type_in(json: &Json) -> Option<Type> {
    Some(Type::from_parts([oid_in(&json[0])?.0, oid_in(&json[1])?.0, oid_in(&json[2])?.0]))
}

fn items(json: &Json) -> &[Json] {
    json.as_array().map_or(&[], Vec::as_slice)
}

/// The name of an enum's variant, and what it holds.
fn variant(json: &Json) -> (&str, &Json) {
    match json.as_object().and_then(|fields| fields.iter().next()) {
        Some((name, content)) => (name, content),
        None => (json.as_str().unwrap_or_default(), &Json::Null),
    }
}

/// The object that stands for a row. It is a table, or in the shared tree a role, if not even its
/// kind can be made out.
pub fn placeholder(oid: Oid, is_shared: bool, row: &[u8]) -> Object {
    let start = row.iter().position(|&byte| byte == b'{').unwrap_or(0);
    let json: Json = super::parse(&row[start..]).unwrap_or_default();
    let (kind, fields) = variant(&json);
    let name: Name =
        fields["name"].as_str().map_or_else(|| format!("unreadable_{oid}").into(), Name::from);
    let schema = oid_in(&fields["schema"]).unwrap_or(PUBLIC);
    let owner = oid_in(&fields["access"]["owner"]).unwrap_or(SUPERUSER);
    let access = Access { owner, grants: None };
    match kind {
        "Database" => Object::Database(Arc::new(Database::new(oid, name, owner))),
        _ if is_shared => Object::Role(Arc::new(Role::new(oid, name))),
        "Schema" => Object::Schema(Arc::new(Schema { access, ..Schema::new(oid, name) })),
        "Extension" => Object::Extension(Arc::new(Extension { oid, schema, name, comment: None })),
        "DefaultGrants" => {
            let within = oid_in(&fields["within"]).unwrap_or_default();
            Object::DefaultGrants(Arc::new(DefaultGrants {
                oid,
                name,
                within,
                access,
                comment: None,
            }))
        }
        "Type" => {
            let ty = type_in(&fields["ty"]).unwrap_or(Type::defined(Defined::Enum, oid));
            let kind = type_kind(ty);
            Object::Type(Arc::new(DefinedType {
                oid,
                schema,
                name,
                ty,
                kind,
                access,
                comment: None,
            }))
        }
        "Routine" => {
            Object::Routine(Arc::new(Routine { oid, schema, name, access, ..routine(fields) }))
        }
        _ => Object::Relation(Arc::new(Relation {
            file: oid_in(&fields["file"]).unwrap_or(oid).0,
            row_type: type_in(&fields["row_type"]),
            parents: items(&fields["parents"]).iter().filter_map(oid_in).collect(),
            columns: columns(&fields["columns"]),
            access,
            ..Relation::new(oid, schema, name, relation_kind(&fields["kind"]), [])
        })),
    }
}

/// Other objects, such as its indexes, name its columns by position. So if their count is lost, it
/// has the most.
fn columns(json: &Json) -> Vec<Column> {
    const MAX_COLUMNS: usize = 1600;
    let count = json.as_array().map_or(MAX_COLUMNS, Vec::len);
    vec![Column { is_dropped: true, ..Column::new(Field::new("", Type::INT4)) }; count]
}

fn type_kind(ty: Type) -> TypeKind {
    if !ty.is(Defined::Domain) {
        return TypeKind::Enum(Vec::new());
    }
    TypeKind::Domain(Domain {
        over: ty.base(),
        typmod: NO_TYPMOD,
        is_not_null: false,
        default: None,
        constraints: Vec::new(),
    })
}

fn relation_kind(json: &Json) -> RelationKind {
    let query = Arc::default();
    match variant(json) {
        ("View", _) => RelationKind::View(query),
        ("MaterializedView", _) => RelationKind::MaterializedView { query, is_populated: false },
        ("Composite", _) => RelationKind::Composite,
        ("Index", index) if let Some(table) = oid_in(&index["table"]) => {
            RelationKind::Index(Index {
                layout: IndexLayout::Empty,
                ..Index::new(table, Vec::new())
            })
        }
        ("Sequence", _) => RelationKind::Sequence(Sequence {
            ty: Type::INT8,
            start: 1,
            increment: 1,
            least: 1,
            most: 1,
            cache: 1,
            cycles: false,
            initial: SequenceState { last: 1, is_called: true },
            owner: None,
        }),
        _ => RelationKind::Table { on_commit: OnCommit::PreserveRows },
    }
}

fn routine(fields: &Json) -> Routine {
    let input = |parameter: &Json| {
        let ty = type_in(&parameter["ty"])?;
        let is_input = !matches!(parameter["mode"].as_str(), Some("Out" | "Table"));
        is_input.then(|| Parameter {
            name: Name::default(),
            ty,
            mode: ParameterMode::In,
            default: None,
        })
    };
    let kind =
        if fields["kind"] == "Procedure" { RoutineKind::Procedure } else { RoutineKind::Function };
    let parameters = items(&fields["parameters"]).iter().filter_map(input).collect();
    let result = type_in(&fields["result"]).unwrap_or(Type::VOID);
    Routine {
        source: "its definition cannot be read".to_owned(),
        ..Routine::new(Oid(0), PUBLIC, Name::default(), kind, parameters, result)
    }
}

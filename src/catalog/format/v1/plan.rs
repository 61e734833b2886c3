//! What the stored plan of a query tells that its outline does not.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use serde_json::Value as Json;

use crate::catalog::{Op, resolved};
use crate::types::Type;

/// By the type of a record and that of a field, the indexes of the fields that a query selects.
type Selected = BTreeMap<(Type, Type), BTreeSet<usize>>;

#[derive(Default)]
pub struct PlanFacts {
    /// Each scanned relation with the name that the query gave it. The outline has none for one
    /// without an alias.
    pub scans: BTreeSet<(u32, String)>,
    /// By the id of the first column of a function in FROM, how many columns are its own.
    pub widths: BTreeMap<u32, usize>,
    selected: Selected,
}

fn type_in(json: &Json) -> Option<Type> {
    <[u32; 3]>::deserialize(json).ok().map(Type::from_parts)
}

impl PlanFacts {
    pub fn of(plan: &Json) -> Self {
        let mut facts = Self::default();
        let mut pending = vec![plan];
        while let Some(json) = pending.pop() {
            match json {
                Json::Array(items) => pending.extend(items),
                Json::Object(fields) => {
                    facts.note(json);
                    pending.extend(fields.values());
                }
                _ => {}
            }
        }
        facts
    }

    fn note(&mut self, json: &Json) {
        if let (Some(relation), Some(alias)) = (json["relation"].as_u64(), json["alias"].as_str()) {
            self.scans.insert((relation as u32, alias.to_owned()));
        }
        if let (Some(_), Some(columns)) = (json.get("spread"), json["columns"].as_array())
            && let Some(first) = columns.first().and_then(Json::as_u64)
        {
            self.widths.insert(first as u32, columns.len());
        }
        if let Some(index) = json["op"]["Field"].as_u64()
            && let Some(types) = type_in(&json["args"][0]["ty"]).zip(type_in(&json["ty"]))
        {
            self.selected.entry(types).or_default().insert(index as usize);
        }
    }

    /// When a composite type lost a column, release 1 moved the selections of later fields in the
    /// plan, but not in the outline. Both select the same fields in the same order, so the one can
    /// be told from the other.
    pub fn correct_selections(&self, query: &mut resolved::Query) {
        let mut outlined = Selected::new();
        query.visit_exprs(&mut |expr| {
            if let Op::Field(field) = &expr.op {
                outlined.entry((expr.args[0].ty, expr.ty)).or_default().insert(field.index);
            }
        });
        query.rewrite_exprs(&mut |expr| {
            let Op::Field(field) = &mut expr.op else { return };
            let types = (expr.args[0].ty, expr.ty);
            if let Some(planned) =
                self.selected.get(&types).filter(|planned| planned.len() == outlined[&types].len())
                && let Some((_, &moved)) =
                    outlined[&types].iter().zip(planned).find(|(old, _)| **old == field.index)
            {
                field.index = moved;
            }
        });
    }
}

//! The values of type `pg_node_tree`. Each only refers to an expression of the catalog, which
//! `pg_get_expr` then prints.

use std::sync::Arc;

use super::{Deparser, bound_definition, standard_body, trigger_condition};
use crate::catalog::{Definition, Expr, NameResolver, Object};
use crate::types::Oid;

/// Which of an object's expressions is meant.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Reference {
    Default,
    Check,
    IndexKeys,
    IndexPredicate,
    PartitionKeys,
    Bound,
    TriggerCondition,
    PolicyUsing,
    PolicyCheck,
    ParameterDefaults,
    Body,
}

impl Reference {
    const ALL: [Self; 11] = [
        Self::Default,
        Self::Check,
        Self::IndexKeys,
        Self::IndexPredicate,
        Self::PartitionKeys,
        Self::Bound,
        Self::TriggerCondition,
        Self::PolicyUsing,
        Self::PolicyCheck,
        Self::ParameterDefaults,
        Self::Body,
    ];

    /// The text of a `pg_node_tree`. `part` is a column's position, or the OID of a part of the
    /// object.
    pub fn to(self, object: Oid, part: u32) -> String {
        format!("({self:?} {object} {part})")
    }

    /// The SQL that a `pg_node_tree` refers to. `None` if that is gone, or if the text is no
    /// reference.
    pub fn print(session: &dyn NameResolver, is_pretty: bool, text: &str) -> Option<String> {
        let words: Vec<&str> = text.strip_prefix('(')?.strip_suffix(')')?.split(' ').collect();
        let [kind, object, part] = words[..] else { return None };
        let kind = Self::ALL.into_iter().find(|known| format!("{known:?}") == kind)?;
        let object = session.search_path().catalog.object(Oid(object.parse().ok()?))?;
        kind.text(session, is_pretty, object, Oid(part.parse().ok()?))
    }

    /// The SQL of the expressions that are meant, with commas between them.
    pub fn text(
        self,
        session: &dyn NameResolver,
        is_pretty: bool,
        object: &Object,
        part: Oid,
    ) -> Option<String> {
        let relation = object.relation();
        let table = match relation.and_then(|relation| relation.index()) {
            Some(index) => session.search_path().catalog.find_relation(index.table),
            None => relation,
        };
        let policy = || relation?.policies.iter().find(|policy| policy.oid == part);
        let condition = |definition: &Option<Arc<Definition>>| {
            Deparser::condition(session, is_pretty, definition.as_ref()?)
        };
        let is_computed = |key: &&Expr| key.as_column().is_none() || !key.args.is_empty();
        let exprs: Vec<&Expr> = match (self, object) {
            (Self::Default, Object::Type(defined)) => vec![defined.domain()?.default.as_ref()?],
            (Self::Default, _) => vec![relation?.columns.get(part.0 as usize)?.default.as_ref()?],
            (Self::Check, _) => {
                vec![object.constraints().iter().find(|check| check.oid == part)?.condition()?]
            }
            (Self::IndexKeys, _) => {
                relation?.index()?.keys.iter().map(|(key, _)| key).filter(is_computed).collect()
            }
            (Self::IndexPredicate, _) => vec![relation?.index()?.predicate.as_ref()?],
            (Self::PartitionKeys, _) => {
                relation?.partitioning.as_ref()?.keys.iter().filter(is_computed).collect()
            }
            (Self::ParameterDefaults, Object::Routine(routine)) => {
                routine.parameters.iter().flat_map(|parameter| &parameter.default).collect()
            }
            (Self::Bound, _) => return bound_definition(session, relation?),
            (Self::TriggerCondition, _) => {
                return trigger_condition(
                    session,
                    is_pretty,
                    relation?,
                    relation?.triggers.iter().find(|trigger| trigger.oid == part)?,
                );
            }
            (Self::PolicyUsing, _) => return condition(&policy()?.using),
            (Self::PolicyCheck, _) => return condition(&policy()?.check),
            (Self::Body, Object::Routine(routine)) => return standard_body(session, routine),
            (Self::ParameterDefaults | Self::Body, _) => return None,
        };
        let mut deparser = match table {
            Some(table) => Deparser::for_table(session, is_pretty, table),
            None => Deparser::for_domain(session, is_pretty),
        };
        Some(exprs.into_iter().map(|expr| deparser.text(expr)).collect::<Vec<_>>().join(", "))
    }
}

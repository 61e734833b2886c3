//! What no dump holds because it ends with a session: temporary objects, and all that would be
//! dropped with them.

use std::sync::Arc;

use foldhash::HashSet;

use crate::catalog::{Address, Catalog, Object, Part, TypeKind};
use crate::types::Oid;

pub struct Temporary {
    /// The objects and parts that are left out.
    addresses: HashSet<Address>,
    /// The objects that have any of them.
    touched: HashSet<Oid>,
}

impl Temporary {
    /// Follows dependencies from the temporary schemas, as DROP ... CASCADE would.
    pub fn find(catalog: &Catalog) -> Self {
        let schemas = catalog.schemas().filter(|schema| schema.is_temporary());
        let mut stack: Vec<Address> = schemas.map(|schema| Address::whole(schema.oid)).collect();
        let mut addresses = HashSet::default();
        while let Some(gone) = stack.pop() {
            if !addresses.insert(gone) {
                continue;
            }
            // A table's constraints depend on its own columns.
            for object in catalog.dependent_objects(gone.0).chain(catalog.object(gone.0)) {
                let needing =
                    object.dependencies().into_iter().filter(|needed| gone.covers(needed.target));
                stack.extend(needing.map(|needed| Address(object.oid(), needed.part)));
            }
        }
        Self { touched: addresses.iter().map(|address| address.0).collect(), addresses }
    }

    /// The object as it will be when all sessions have ended, if it is still there.
    pub fn remainder(&self, object: &Object) -> Option<Object> {
        let oid = object.oid();
        let mut object = object.clone();
        let stays = |part| !self.addresses.contains(&Address(oid, part));
        if !stays(Part::Whole) {
            return None;
        }

        let index_stays = |index: &Oid| !self.addresses.contains(&Address::whole(*index));
        match &mut object {
            Object::Relation(relation)
                if self.touches(oid, [relation.clustered_on, relation.replica_index]) =>
            {
                let relation = Arc::make_mut(relation);
                relation.constraints.retain(|constraint| stays(Part::Constraint(constraint.oid)));
                relation.triggers.retain(|trigger| stays(Part::Trigger(trigger.oid)));
                relation.policies.retain(|policy| stays(Part::Policy(policy.oid)));
                relation.clustered_on = relation.clustered_on.filter(index_stays);
                relation.replica_index = relation.replica_index.filter(index_stays);
                for (position, column) in relation.columns.iter_mut().enumerate() {
                    column.is_dropped |= !stays(Part::Column(position));
                    if !stays(Part::Default(position)) {
                        column.default = None;
                    }
                }
            }
            Object::Type(defined) if self.touched.contains(&oid) => {
                if let TypeKind::Domain(domain) = &mut Arc::make_mut(defined).kind {
                    domain.constraints.retain(|check| stays(Part::Constraint(check.oid)));
                }
            }
            _ => {}
        }
        Some(object)
    }

    fn touches(&self, table: Oid, indexes: [Option<Oid>; 2]) -> bool {
        indexes.into_iter().flatten().chain([table]).any(|oid| self.touched.contains(&oid))
    }
}

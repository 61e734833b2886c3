//! The system catalog that lists each kind of object, and the OIDs of rows that stand for no object
//! of their own.

use super::{Catalog, Object, Part, RelationKind, object_of_type};
use crate::types::{OID_BLOCK, Oid, Type};

pub const DEFAULT_GRANTS: Oid = Oid(826);
pub const TYPE: Oid = Oid(1247);
pub const ROUTINE: Oid = Oid(1255);
pub const RELATION: Oid = Oid(1259);
pub const ROLE: Oid = Oid(1260);
pub const DATABASE: Oid = Oid(1262);
pub const DEFAULT: Oid = Oid(2604);
pub const CONSTRAINT: Oid = Oid(2606);
pub const LANGUAGE: Oid = Oid(2612);
pub const SCHEMA: Oid = Oid(2615);
pub const RULE: Oid = Oid(2618);
pub const TRIGGER: Oid = Oid(2620);
pub const EXTENSION: Oid = Oid(3079);
pub const POLICY: Oid = Oid(3256);

/// Each object is given a block of OIDs. A view's rule takes this spare place in the view's block.
pub const RULE_OFFSET: u32 = 9;

/// The OID of a view's row in `pg_rewrite`.
pub fn rule_of(view: Oid) -> Oid {
    Oid(view.0 + RULE_OFFSET)
}

/// The row of `pg_constraint` for a constraint trigger.
pub fn constraint_of(trigger: Oid) -> Oid {
    Oid(trigger.0 + 1)
}

/// The OID of a column's row in `pg_attrdef`. A table has at most 1,600 columns.
pub fn default_of(table: Oid, position: usize) -> Oid {
    Oid(1 << 31 | (table.0 / OID_BLOCK).wrapping_mul(1601).wrapping_add(position as u32))
}

/// A catalog, an OID there, and the number of a column or zero.
pub type Place = (Oid, Oid, usize);

impl Object {
    /// Where the system catalogs have it, or a part of it.
    pub fn place(&self, part: Part) -> Place {
        let oid = self.oid();
        match (part, self) {
            (Part::Column(position), _) => (RELATION, oid, position + 1),
            (Part::Default(position), _) => (DEFAULT, default_of(oid, position), 0),
            (Part::Constraint(part), _) => (CONSTRAINT, part, 0),
            (Part::Trigger(part), _) => (TRIGGER, part, 0),
            (Part::Policy(part), _) => (POLICY, part, 0),
            (_, Self::Extension(_)) => (EXTENSION, oid, 0),
            (_, Self::Schema(_)) => (SCHEMA, oid, 0),
            (_, Self::Routine(_)) => (ROUTINE, oid, 0),
            (_, Self::Role(_)) => (ROLE, oid, 0),
            (_, Self::Database(_)) => (DATABASE, oid, 0),
            (_, Self::DefaultGrants(_)) => (DEFAULT_GRANTS, oid, 0),
            (_, Self::Relation(relation)) if !matches!(relation.kind, RelationKind::Composite) => {
                (RELATION, oid, 0)
            }
            (_, Self::Relation(_) | Self::Type(_)) => {
                (TYPE, self.ty().map_or(oid, |ty| Oid(ty.0)), 0)
            }
        }
    }

    /// The comments on the object and on its parts.
    pub fn comments(&self) -> impl Iterator<Item = (Place, &str)> {
        let mut comments = vec![(Part::Whole, self.comment())];
        if let Some(table) = self.relation() {
            for (position, column) in table.live_columns() {
                comments.push((Part::Column(position), column.comment.as_deref()));
            }
            for trigger in &table.triggers {
                comments.push((Part::Trigger(trigger.oid), trigger.comment.as_deref()));
            }
            for policy in &table.policies {
                comments.push((Part::Policy(policy.oid), policy.comment.as_deref()));
            }
        }
        for constraint in self.constraints() {
            comments.push((Part::Constraint(constraint.oid), constraint.comment.as_deref()));
        }
        comments.into_iter().filter_map(|(part, text)| Some((self.place(part), text?)))
    }
}

impl Catalog {
    /// The object that has the row with this OID, in whichever catalog.
    pub fn holder_of(&self, oid: Oid) -> Option<&Object> {
        self.object(oid)
            .or_else(|| self.owner_of(oid))
            .or_else(|| self.object(object_of_type(Type::of(oid.0))?))
    }
}

//! What each object needs in order to exist, as `pg_depend` has it.
//!
//! Dependencies are read off the definitions and never stored, so the two cannot disagree.

use super::*;
use crate::types::Value;

/// An object as a whole, or a part of it. A column and its default go by position.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Part {
    Whole,
    Column(usize),
    Default(usize),
    Constraint(Oid),
    Trigger(Oid),
    Policy(Oid),
}

/// An object, or a part of one that can be dropped by itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Address(pub Oid, pub Part);

impl Address {
    pub fn whole(oid: Oid) -> Self {
        Self(oid, Part::Whole)
    }

    /// Whether dropping this drops `other`.
    pub fn covers(self, other: Self) -> bool {
        self == other
            || self.0 == other.0
                && (self.1 == Part::Whole
                    || matches!((self.1, other.1), (Part::Column(a), Part::Default(b)) if a == b))
    }
}

/// Says that `part` of some object needs `target`.
#[derive(Debug, Clone, Copy)]
pub struct Dependency {
    pub part: Part,
    pub target: Address,
    /// Whether the part goes with its target even without CASCADE.
    pub is_automatic: bool,
}

/// Gathers the dependencies of one object.
struct Collector {
    object: Oid,
    found: Vec<Dependency>,
}

impl Collector {
    fn add(&mut self, part: Part, targets: impl IntoIterator<Item = Address>, is_automatic: bool) {
        self.found.extend(targets.into_iter().map(|target| Dependency {
            part,
            target,
            is_automatic,
        }));
    }

    fn objects(&mut self, part: Part, targets: impl IntoIterator<Item = Oid>) {
        self.add(part, targets.into_iter().map(Address::whole), false);
    }

    fn columns(
        &mut self,
        part: Part,
        table: Oid,
        positions: impl IntoIterator<Item = usize>,
        is_automatic: bool,
    ) {
        self.add(
            part,
            positions.into_iter().map(|position| Address(table, Part::Column(position))),
            is_automatic,
        );
    }

    /// Notes a need for these roles, except the built-in ones, which cannot be dropped.
    fn roles(&mut self, roles: impl Iterator<Item = Oid>) {
        self.objects(Part::Whole, roles.filter(|&role| role >= Oid::FIRST_USER));
    }

    fn expr(&mut self, part: Part, expr: &Expr) {
        expr.visit(&mut |node| self.add(part, node.own_needs(), false));
    }

    /// Notes what an expression over a row of `table` needs, its columns included.
    fn row_expr(&mut self, part: Part, table: Oid, expr: &Expr, is_automatic: bool) {
        self.expr(part, expr);
        self.columns(part, table, expr.columns().into_iter().map(ColumnId::index), is_automatic);
    }

    fn relation(&mut self, relation: &Relation) {
        let is_partition = relation.bound.is_some() || relation.index().is_some();
        self.add(Part::Whole, relation.parents.iter().copied().map(Address::whole), is_partition);
        if relation.index().is_none() && relation.query().is_none() {
            for (position, column) in relation.live_columns() {
                self.column(position, column);
            }
        }
        for key in relation.partitioning.iter().flat_map(|partitioning| &partitioning.keys) {
            self.row_expr(Part::Whole, self.object, key, true);
        }

        let parent = relation.parents.first().copied().unwrap_or_default();
        for constraint in &relation.constraints {
            self.constraint(constraint, parent);
        }
        for trigger in &relation.triggers {
            self.trigger(trigger, parent);
        }
        for policy in &relation.policies {
            for query in policy.using.iter().chain(&policy.check) {
                self.add(Part::Policy(policy.oid), query.needs(), false);
            }
            self.roles(policy.roles.iter().copied());
        }
        let grants = relation.columns.iter().flat_map(|column| &column.grants);
        self.roles(grants.flat_map(|grant| [grant.grantee, grant.grantor]));

        if let Some(query) = relation.query() {
            let types = relation.columns.iter().map(|column| column.field.ty);
            self.objects(Part::Whole, types.filter_map(object_of_type));
            self.add(Part::Whole, query.needs(), false);
        }
        if let Some(index) = relation.index() {
            self.index(index);
        }
        if let Some((table, position)) = relation.sequence().and_then(|sequence| sequence.owner) {
            self.columns(Part::Whole, table, [position], true);
        }
    }

    fn column(&mut self, position: usize, column: &Column) {
        self.objects(Part::Column(position), object_of_type(column.field.ty));
        match (&column.default, column.generation) {
            (Some(expr), Generation::Stored) => {
                self.row_expr(Part::Column(position), self.object, expr, false)
            }
            (Some(expr), _) => self.expr(Part::Default(position), expr),
            (None, _) => {}
        }
    }

    /// `parent` is the partitioned table that the constraint may have been copied from.
    fn constraint(&mut self, constraint: &Constraint, parent: Oid) {
        let part = Part::Constraint(constraint.oid);
        self.add(part, constraint.parent.map(|oid| Address(parent, Part::Constraint(oid))), true);
        match &constraint.kind {
            ConstraintKind::Check(condition) => self.row_expr(part, self.object, condition, true),
            ConstraintKind::Key { index, .. } => self.add(part, [Address::whole(*index)], true),
            ConstraintKind::ForeignKey(key) => {
                self.columns(part, self.object, key.pairs.iter().map(|pair| pair.column), true);
                self.columns(part, key.table, key.pairs.iter().map(|pair| pair.referenced), false);
                self.objects(part, [key.index]);
            }
        }
    }

    fn trigger(&mut self, trigger: &Trigger, parent: Oid) {
        let part = Part::Trigger(trigger.oid);
        self.add(part, trigger.parent.map(|oid| Address(parent, Part::Trigger(oid))), true);
        self.objects(part, [trigger.routine]);

        // WHEN has two ids for each column: that of OLD, and that of NEW.
        let tested = trigger.condition.iter().flat_map(Expr::columns).map(|id| id.index() / 2);
        self.columns(part, self.object, tested.chain(trigger.columns.iter().copied()), false);
        if let Some(condition) = &trigger.condition {
            self.expr(part, condition);
        }
    }

    fn index(&mut self, index: &Index) {
        self.add(Part::Whole, [Address::whole(index.table)], true);
        self.columns(Part::Whole, index.table, index.included.iter().copied(), true);
        for expr in index.expressions() {
            // For a plain column it is the column that depends on the type.
            if expr.as_column().is_none() {
                self.expr(Part::Whole, expr);
            }
            let positions = expr.columns().into_iter().map(ColumnId::index);
            self.columns(Part::Whole, index.table, positions, true);
        }
    }

    fn defined_type(&mut self, defined: &DefinedType) {
        let inner = defined.domain().map(|domain| domain.over).or(defined.ty.subtype());
        self.objects(Part::Whole, inner.and_then(object_of_type));

        let Some(domain) = defined.domain() else { return };
        if let Some(default) = &domain.default {
            self.expr(Part::Whole, default);
        }
        for constraint in &domain.constraints {
            if let Some(condition) = constraint.condition() {
                self.expr(Part::Constraint(constraint.oid), condition);
            }
        }
    }

    fn routine(&mut self, routine: &Routine) {
        let types = routine.parameters.iter().map(|parameter| parameter.ty).chain([routine.result]);
        self.objects(Part::Whole, types.filter_map(object_of_type));
        for default in routine.parameters.iter().flat_map(|parameter| &parameter.default) {
            self.expr(Part::Whole, default);
        }
        if let Language::Standard(body) = &routine.language {
            let needs = body.statements.iter().flat_map(|statement| statement.needs());
            self.add(Part::Whole, needs.filter(|needed| needed.0 != routine.oid), false);
        }
        if let RoutineKind::Aggregate(steps) = &routine.kind {
            self.objects(
                Part::Whole,
                steps.finish.iter().chain([&steps.transition]).filter_map(|step| step.object),
            );
        }
    }
}

impl Object {
    /// What the object and each of its parts need.
    pub fn dependencies(&self) -> Vec<Dependency> {
        let mut all = Collector { object: self.oid(), found: Vec::new() };
        let grants = self.access().into_iter().flat_map(|access| access.grants.iter().flatten());
        all.roles(grants.flat_map(|grant| [grant.grantee, grant.grantor]).chain([self.owner()]));
        match self {
            Self::Schema(_) | Self::Role(_) | Self::Database(_) => return all.found,
            Self::DefaultGrants(defaults) => {
                if defaults.within != Oid(0) {
                    all.add(Part::Whole, [Address::whole(defaults.within)], true);
                }
                return all.found;
            }
            Self::Relation(relation) => all.relation(relation),
            Self::Routine(routine) => all.routine(routine),
            Self::Type(defined) => all.defined_type(defined),
            Self::Extension(_) => {}
        }
        all.objects(Part::Whole, [self.schema()]);
        all.found
    }
}

impl Expr {
    /// The types, routines, extensions, relations and columns of composite types that this one node
    /// names.
    pub fn own_needs(&self) -> impl Iterator<Item = Address> + use<> {
        let value = self.as_constant().and_then(Value::non_null);
        let named = match self.ty {
            Type::REGCLASS | Type::REGPROC | Type::REGPROCEDURE | Type::REGNAMESPACE => {
                value.map(Value::oid)
            }
            Type::REGTYPE => value.and_then(|value| object_of_type(Type::of(value.oid().0))),
            _ => None,
        };
        let ty = match self.op {
            Op::Column(_) | Op::TableRow { .. } => None,
            _ => object_of_type(self.ty),
        };
        let objects = [named, ty, self.callee().and_then(|callee| callee.object)];
        objects.into_iter().flatten().map(Address::whole).chain(self.selected_column())
    }

    /// The column of a named type that this one node reads or sets.
    pub fn selected_column(&self) -> Option<Address> {
        let (Op::Field(selection) | Op::SetField(_, selection)) = &self.op else { return None };
        Some(Address(self.args[0].ty.base().object()?, Part::Column(selection.position?)))
    }
}

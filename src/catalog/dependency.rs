//! What each object needs in order to exist. It is read off the definitions, and never stored.

use super::*;
use crate::types::Value;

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

#[derive(Debug, Clone, Copy)]
pub struct Dependency {
    pub part: Part,
    pub target: Address,
    /// Whether the part goes with its target even without CASCADE.
    pub is_automatic: bool,
}

struct Collector {
    own: Oid,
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

    /// Those that are built in cannot be dropped.
    fn roles(&mut self, roles: impl Iterator<Item = Oid>) {
        self.objects(Part::Whole, roles.filter(|&role| role >= Oid::FIRST_USER));
    }

    fn expr(&mut self, part: Part, expr: &Expr) {
        expr.visit(&mut |node| self.add(part, node.own_needs(), false));
    }

    fn row_expr(&mut self, part: Part, table: Oid, expr: &Expr, is_automatic: bool) {
        self.expr(part, expr);
        self.columns(part, table, expr.columns().into_iter().map(ColumnId::index), is_automatic);
    }

    fn relation(&mut self, relation: &Relation) {
        let (own, parent) = (self.own, relation.parents.first().copied().unwrap_or_default());
        self.add(
            Part::Whole,
            relation.parents.iter().copied().map(Address::whole),
            relation.bound.is_some() || relation.index().is_some(),
        );
        for (position, column) in relation
            .live_columns()
            .filter(|_| relation.index().is_none() && relation.query().is_none())
        {
            self.objects(Part::Column(position), object_of_type(column.field.ty));
            match (&column.default, column.generation) {
                (Some(expr), Generation::Stored) => {
                    self.row_expr(Part::Column(position), own, expr, false)
                }
                (Some(expr), _) => self.expr(Part::Default(position), expr),
                (None, _) => {}
            }
        }
        relation
            .partitioning
            .iter()
            .flat_map(|partitioning| &partitioning.keys)
            .for_each(|key| self.row_expr(Part::Whole, own, key, true));
        for constraint in &relation.constraints {
            let part = Part::Constraint(constraint.oid);
            self.add(
                part,
                constraint.parent.map(|oid| Address(parent, Part::Constraint(oid))),
                true,
            );
            match &constraint.kind {
                ConstraintKind::Check(condition) => self.row_expr(part, own, condition, true),
                ConstraintKind::Key { index, .. } => self.add(part, [Address::whole(*index)], true),
                ConstraintKind::ForeignKey(key) => {
                    self.columns(part, own, key.pairs.iter().map(|pair| pair.column), true);
                    self.columns(
                        part,
                        key.table,
                        key.pairs.iter().map(|pair| pair.referenced),
                        false,
                    );
                    self.objects(part, [key.index]);
                }
            }
        }
        for trigger in &relation.triggers {
            let (part, tested) =
                (Part::Trigger(trigger.oid), trigger.condition.iter().flat_map(Expr::columns));
            self.add(part, trigger.parent.map(|oid| Address(parent, Part::Trigger(oid))), true);
            self.objects(part, [trigger.routine]);
            self.columns(
                part,
                own,
                tested.map(|id| id.index() / 2).chain(trigger.columns.iter().copied()),
                false,
            );
            trigger.condition.iter().for_each(|condition| self.expr(part, condition));
        }
        for policy in &relation.policies {
            policy
                .using
                .iter()
                .chain(&policy.check)
                .for_each(|query| self.add(Part::Policy(policy.oid), query.needs(), false));
            self.roles(policy.roles.iter().copied());
        }
        self.roles(
            relation
                .columns
                .iter()
                .flat_map(|column| &column.grants)
                .flat_map(|grant| [grant.grantee, grant.grantor]),
        );
        if let Some(query) = relation.query() {
            self.objects(
                Part::Whole,
                relation.columns.iter().filter_map(|column| object_of_type(column.field.ty)),
            );
            self.add(Part::Whole, query.needs(), false);
        }
        if let Some(index) = relation.index() {
            self.add(Part::Whole, [Address::whole(index.table)], true);
            self.columns(Part::Whole, index.table, index.included.iter().copied(), true);
            for expr in index.expressions() {
                // A plain column's type is the column's own business.
                if expr.as_column().is_none() {
                    self.expr(Part::Whole, expr);
                }
                self.columns(
                    Part::Whole,
                    index.table,
                    expr.columns().into_iter().map(ColumnId::index),
                    true,
                );
            }
        }
        if let Some((table, position)) = relation.sequence().and_then(|sequence| sequence.owner) {
            self.columns(Part::Whole, table, [position], true);
        }
    }

    fn routine(&mut self, routine: &Routine) {
        let types = routine.parameters.iter().map(|parameter| parameter.ty).chain([routine.result]);
        self.objects(Part::Whole, types.filter_map(object_of_type));
        routine
            .parameters
            .iter()
            .flat_map(|parameter| &parameter.default)
            .for_each(|default| self.expr(Part::Whole, default));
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
    /// The queries that it stores.
    pub fn definitions_mut(&mut self) -> Vec<&mut Arc<Definition>> {
        let relation = match self {
            Self::Relation(relation) => relation,
            Self::Routine(routine) => match &mut Arc::make_mut(routine).language {
                Language::Standard(body) => return body.statements.iter_mut().collect(),
                Language::Sql | Language::Procedural => return Vec::new(),
            },
            _ => return Vec::new(),
        };
        let Relation { kind, policies, .. } = Arc::make_mut(relation);
        let mut all: Vec<_> = policies
            .iter_mut()
            .flat_map(|own| own.using.iter_mut().chain(&mut own.check))
            .collect();
        if let RelationKind::View(query) | RelationKind::MaterializedView { query, .. } = kind {
            all.push(query);
        }
        all
    }

    /// Changes every node of every expression in its definition.
    pub fn rewrite_exprs(&mut self, change: &mut dyn FnMut(&mut Expr)) {
        fn conditions(all: &mut [Constraint]) -> impl Iterator<Item = &mut Expr> {
            all.iter_mut().filter_map(|own| {
                if let ConstraintKind::Check(condition) = &mut own.kind {
                    Some(condition)
                } else {
                    None
                }
            })
        }
        for definition in self.definitions_mut() {
            Arc::make_mut(definition).query.rewrite_exprs(change);
        }
        let mut exprs: Vec<&mut Expr> = Vec::new();
        match self {
            Self::Schema(_)
            | Self::Extension(_)
            | Self::Role(_)
            | Self::Database(_)
            | Self::DefaultGrants(_) => {}
            Self::Routine(routine) => exprs.extend(
                Arc::make_mut(routine).parameters.iter_mut().flat_map(|own| &mut own.default),
            ),
            Self::Type(defined) => {
                if let TypeKind::Domain(domain) = &mut Arc::make_mut(defined).kind {
                    exprs.extend(conditions(&mut domain.constraints).chain(&mut domain.default));
                }
            }
            Self::Relation(relation) => {
                let Relation { kind, columns, constraints, triggers, partitioning, .. } =
                    Arc::make_mut(relation);
                exprs.extend(
                    columns
                        .iter_mut()
                        .flat_map(|own| &mut own.default)
                        .chain(conditions(constraints)),
                );
                exprs.extend(
                    triggers
                        .iter_mut()
                        .flat_map(|own| &mut own.condition)
                        .chain(partitioning.iter_mut().flat_map(|own| &mut own.keys)),
                );
                if let RelationKind::Index(index) = kind {
                    exprs.extend(
                        index.keys.iter_mut().map(|(key, _)| key).chain(&mut index.predicate),
                    )
                }
            }
        }
        exprs.into_iter().for_each(|expr| expr.rewrite(change));
    }

    pub fn dependencies(&self) -> Vec<Dependency> {
        let mut all = Collector { own: self.oid(), found: Vec::new() };
        let grants = self.access().into_iter().flat_map(|access| access.grants.iter().flatten());
        all.roles(grants.flat_map(|grant| [grant.grantee, grant.grantor]).chain([self.owner()]));
        match self {
            Self::Schema(_) | Self::Role(_) | Self::Database(_) => return all.found,
            Self::DefaultGrants(own) => {
                all.add(
                    Part::Whole,
                    Some(Address::whole(own.within)).filter(|_| own.within != Oid(0)),
                    true,
                );
                return all.found;
            }
            Self::Relation(relation) => all.relation(relation),
            Self::Routine(routine) => all.routine(routine),
            Self::Extension(_) => {}
            Self::Type(defined) => {
                let inner = defined.domain().map(|domain| domain.over).or(defined.ty.subtype());
                all.objects(Part::Whole, inner.and_then(object_of_type));
                for domain in defined.domain().into_iter() {
                    domain.default.iter().for_each(|default| all.expr(Part::Whole, default));
                    domain.constraints.iter().for_each(|own| {
                        own.condition()
                            .into_iter()
                            .for_each(|condition| all.expr(Part::Constraint(own.oid), condition))
                    });
                }
            }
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
        let ty = object_of_type(self.ty)
            .filter(|_| !matches!(self.op, Op::Column(_) | Op::TableRow { .. }));
        let objects = [named, ty, self.callee().and_then(|callee| callee.object)];
        objects.into_iter().flatten().map(Address::whole).chain(self.selected_column())
    }

    /// The column of a named type that this one node reads or sets.
    pub fn selected_column(&self) -> Option<Address> {
        let (Op::Field(selection) | Op::SetField(_, selection)) = &self.op else { return None };
        Some(Address(self.args[0].ty.base().object()?, Part::Column(selection.position?)))
    }
}

//! Changing the expressions in an object's definition, when something that they refer to changes.

use std::sync::Arc;

use super::{
    Callee, Constraint, ConstraintKind, Definition, Expr, Language, Object, Op, Relation,
    RelationKind, Routine, Spelling, TypeKind,
};

fn check_conditions(constraints: &mut [Constraint]) -> impl Iterator<Item = &mut Expr> {
    constraints.iter_mut().filter_map(|constraint| match &mut constraint.kind {
        ConstraintKind::Check(condition) => Some(condition),
        _ => None,
    })
}

impl Object {
    /// The queries that it stores.
    pub fn definitions_mut(&mut self) -> Vec<&mut Arc<Definition>> {
        match self {
            Self::Relation(relation) => {
                let Relation { kind, policies, .. } = Arc::make_mut(relation);
                let mut all = Vec::new();
                for policy in policies {
                    all.extend(&mut policy.using);
                    all.extend(&mut policy.check);
                }
                if let RelationKind::View(query) | RelationKind::MaterializedView { query, .. } =
                    kind
                {
                    all.push(query);
                }
                all
            }
            Self::Routine(routine) => match &mut Arc::make_mut(routine).language {
                Language::Standard(body) => body.statements.iter_mut().collect(),
                Language::Sql | Language::Procedural => Vec::new(),
            },
            _ => Vec::new(),
        }
    }

    /// The expressions that it stores outside queries.
    fn exprs_mut(&mut self) -> Vec<&mut Expr> {
        let mut exprs = Vec::new();
        match self {
            Self::Schema(_)
            | Self::Extension(_)
            | Self::Role(_)
            | Self::Database(_)
            | Self::DefaultGrants(_) => {}
            Self::Routine(routine) => {
                for parameter in &mut Arc::make_mut(routine).parameters {
                    exprs.extend(&mut parameter.default);
                }
            }
            Self::Type(defined) => {
                if let TypeKind::Domain(domain) = &mut Arc::make_mut(defined).kind {
                    exprs.extend(check_conditions(&mut domain.constraints));
                    exprs.extend(&mut domain.default);
                }
            }
            Self::Relation(relation) => {
                let Relation { kind, columns, constraints, triggers, partitioning, .. } =
                    Arc::make_mut(relation);
                exprs.extend(columns.iter_mut().flat_map(|column| &mut column.default));
                exprs.extend(check_conditions(constraints));
                exprs.extend(triggers.iter_mut().flat_map(|trigger| &mut trigger.condition));
                if let Some(partitioning) = partitioning {
                    exprs.extend(&mut partitioning.keys);
                }
                if let RelationKind::Index(index) = kind {
                    exprs.extend(index.keys.iter_mut().map(|(key, _)| key));
                    exprs.extend(&mut index.predicate);
                }
            }
        }
        exprs
    }

    /// Changes every node of every expression in its definition.
    pub fn rewrite_exprs(&mut self, change: &mut dyn FnMut(&mut Expr)) {
        for definition in self.definitions_mut() {
            Arc::make_mut(definition).query.rewrite_exprs(change);
        }
        for expr in self.exprs_mut() {
            expr.rewrite(change);
        }
    }

    /// Brings its calls of a routine up to date with that routine's volatility and default
    /// arguments.
    pub fn follow_routine(&mut self, routine: &Routine) {
        let callee = Callee::of(routine);
        let keeps_defaults = self.relation().is_some_and(|relation| relation.index().is_some());
        let old_keys = self.relation().and_then(|table| table.partitioning.clone());
        self.rewrite_exprs(&mut |expr| expr.follow_routine(routine, &callee, keeps_defaults));
        if let (Self::Relation(table), Some(mut partitioning)) = (self, old_keys) {
            for key in &mut partitioning.keys {
                key.rewrite(&mut |expr| expr.follow_routine(routine, &callee, true));
            }
            Arc::make_mut(table).partitioning = Some(partitioning);
        }
    }
}

impl Expr {
    /// Changes this one node. With `keeps_defaults`, rows have been placed by its value. It then
    /// keeps the arguments that it has, and from now on shows them.
    fn follow_routine(&mut self, routine: &Routine, callee: &Callee, keeps_defaults: bool) {
        match &mut self.op {
            Op::Call(called) | Op::SpreadCall(called) if called == callee => {
                *called = callee.clone()
            }
            _ => return,
        }
        let mut omitted: Vec<(&mut Expr, &Expr)> = Vec::new();
        for (arg, parameter) in self.args.iter_mut().zip(routine.passed()) {
            if let (Spelling::Omitted, Some(default)) = (arg.spelling, &parameter.default) {
                omitted.push((arg, default));
            }
        }
        // The default of a polymorphic parameter may now be of another type.
        let can_follow = omitted
            .iter()
            .all(|(arg, new)| if keeps_defaults { **arg == **new } else { arg.ty == new.ty });
        for (arg, default) in omitted {
            if can_follow {
                *arg = default.clone().spelled(Spelling::Omitted);
            } else {
                arg.spelling = Spelling::Plain;
            }
        }
    }
}

//! The names that result columns get when they have no alias.

use crate::catalog::Name;
use crate::sql::ast::{self, ExprKind, Indirection};

/// The name that PostgreSQL gives the result of an expression. Without one it is `?column?`.
pub fn column_name(expr: &ast::Expr) -> Option<Name> {
    strong_name(expr).or_else(|| match &expr.kind {
        ExprKind::Cast { to, .. } => Some(to.name.name.clone()),
        ExprKind::Case { .. } => Some("case".into()),
        ExprKind::Indirection(inner, _) | ExprKind::Collate { operand: inner, .. } => {
            column_name(inner)
        }
        _ => None,
    })
}

/// A name that a cast or a CASE around the expression does not replace.
fn strong_name(expr: &ast::Expr) -> Option<Name> {
    Some(match &expr.kind {
        ExprKind::Column(parts) | ExprKind::Star(parts) => parts.last()?.clone(),
        ExprKind::Indirection(base, steps) => last_field(steps).or_else(|| strong_name(base))?,
        ExprKind::Cast { operand: inner, .. }
        | ExprKind::Collate { operand: inner, .. }
        | ExprKind::Case { otherwise: Some(inner), .. } => strong_name(inner)?,
        ExprKind::Assigned { value, .. } => strong_name(value)?,
        ExprKind::Function(call) => call.name.name.clone(),
        ExprKind::Subquery(query) => first_column_name(query)?,
        ExprKind::ValueFunction { function, .. } => function.name().into(),
        ExprKind::Exists(_) => "exists".into(),
        ExprKind::Array(_) | ExprKind::ArraySubquery(_) => "array".into(),
        ExprKind::Row { .. } => "row".into(),
        ExprKind::Coalesce(_) => "coalesce".into(),
        ExprKind::NullIf(..) => "nullif".into(),
        ExprKind::Greatest(_) => "greatest".into(),
        ExprKind::Least(_) => "least".into(),
        ExprKind::Grouping(_) => "grouping".into(),
        _ => return None,
    })
}

fn last_field(steps: &[Indirection]) -> Option<Name> {
    steps.iter().rev().find_map(|step| match step {
        Indirection::Field(name) => Some(name.clone()),
        _ => None,
    })
}

fn first_column_name(query: &ast::Query) -> Option<Name> {
    match &query.body {
        ast::QueryBody::Select(select) => select
            .items
            .first()
            .and_then(|item| item.alias.clone().or_else(|| column_name(&item.expr))),
        ast::QueryBody::Values(_) => Some("column1".into()),
        ast::QueryBody::SetOperation { left, .. } => first_column_name(left),
    }
}

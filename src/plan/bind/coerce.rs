//! Casts, and the common type of several expressions.
//!
//! A string literal has the type `unknown` until it is used. Until then its modifier holds its offset in the query, so
//! that an error in its text can point at it.

use super::Binder;
use crate::catalog::{Callee, Constant, Expr, Op};
use crate::error::{Result, bail, error};
use crate::functions::{self, Body, Coercion, Function};
use crate::sql::ast;
use crate::types::{Category, Field, NO_MODIFIER, Type};

enum Path {
    Function(&'static Function),
    Reparse,
    EachItem,
}

fn path(from: Type, to: Type, context: Coercion) -> Option<Path> {
    if let Some((function, least)) = functions::cast(from, to) {
        return (context >= least).then_some(Path::Function(function));
    }
    if from.element().zip(to.element()).is_some_and(|(from, to)| can_coerce(from, to, context)) {
        return Some(Path::EachItem);
    }
    let to_string = context >= Coercion::Assignment && to.category() == Category::String;
    (to_string || context == Coercion::Explicit && from.category() == Category::String).then_some(Path::Reparse)
}

pub fn can_coerce(from: Type, to: Type, context: Coercion) -> bool {
    from == to
        || from == Type::UNKNOWN
        || from.is_record() && to.is_record() && (from == Type::RECORD || to == Type::RECORD)
        || path(from, to, context).is_some()
}

/// The error holds two types that do not go together.
pub fn common_type(types: impl IntoIterator<Item = Type>) -> Result<Type, (Type, Type)> {
    let mut known = types.into_iter().filter(|&ty| ty != Type::UNKNOWN);
    let first = known.next().unwrap_or(Type::TEXT);
    known.try_fold(first, |chosen, next| {
        let widens = || can_coerce(chosen, next, Coercion::Implicit) && !can_coerce(next, chosen, Coercion::Implicit);
        match chosen == next {
            false if chosen.category() != next.category() && !(chosen.is_record() && next.is_record()) => {
                Err((chosen, next))
            }
            false if !chosen.info().is_preferred && widens() => Ok(next),
            _ => Ok(chosen),
        }
    })
}

/// The modifier that all share, if they do.
pub fn common_modifier<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> i32 {
    exprs
        .into_iter()
        .map(|expr| expr.modifier)
        .reduce(|a, b| if a == b { a } else { NO_MODIFIER })
        .unwrap_or(NO_MODIFIER)
}

impl Binder<'_> {
    pub fn resolve_type(&self, name: &ast::TypeName) -> Result<(Type, i32)> {
        Self::type_named(self.session, name)
    }

    /// The type and its modifier.
    pub fn type_named(session: &dyn functions::Host, name: &ast::TypeName) -> Result<(Type, i32)> {
        let ast::TypeName { name, modifiers, is_array } = name;
        let found = session.search_path().find_type(name)?.and_then(|ty| if *is_array { ty.array() } else { Some(ty) });
        let Some(ty) = found else {
            if crate::types::is_absent_type(&name.name) {
                return Err(crate::error::Error::unsupported(format!("type {}", name.name)).at(name.offset));
            }
            return Err(error!(
                UNDEFINED_OBJECT,
                "type \"{name}{}\" does not exist",
                if *is_array { "[]" } else { "" }
            )
            .at(name.offset));
        };
        Ok((ty, ty.make_modifier(modifiers, session).map_err(|error| error.at(name.offset))?))
    }

    /// `None` if there is no such cast.
    pub fn try_cast(&mut self, mut expr: Expr, to: Type, modifier: i32, context: Coercion) -> Result<Option<Expr>> {
        if let (Type::UNKNOWN, Type::INTERVAL, Some(text)) =
            (expr.ty, to, expr.as_constant().and_then(|value| value.non_null()))
        {
            let value =
                to.parse_with(text.text(), modifier, self.session).map_err(|error| error.at(expr.modifier as u32))?;
            expr = Expr { modifier, ..Expr::constant(value, to) };
        }
        Ok(self.try_coerce(expr, to, context)?.map(|expr| match modifier {
            _ if modifier == expr.modifier => expr,
            // The cast of an integer takes as many bits as are wanted.
            1.. if to == Type::BIT
                && matches!(expr.op, Op::Call(_))
                && expr.args.first().is_some_and(|from| from.ty.category() == Category::Numeric) =>
            {
                Expr { modifier, ..expr }
            }
            NO_MODIFIER if context != Coercion::Explicit => expr,
            NO_MODIFIER => Expr::new(Op::Relabel, vec![expr], to),
            _ => {
                Expr { op: Op::Fit { is_explicit: context == Coercion::Explicit }, args: vec![expr], ty: to, modifier }
            }
        }))
    }

    pub(super) fn cast(&mut self, expr: Expr, to: Type, modifier: i32, context: Coercion) -> Result<Expr> {
        let from = expr.ty;
        let cast = self.try_cast(expr, to, modifier, context)?;
        cast.ok_or_else(|| error!(CANNOT_COERCE, "cannot cast type {} to {}", self.type_text(from), self.type_text(to)))
    }

    pub(super) fn coerce(&mut self, expr: Expr, to: Type) -> Result<Expr> {
        self.cast(expr, to, NO_MODIFIER, Coercion::Implicit)
    }

    /// A literal that nothing has given a type is text.
    pub fn resolve_unknown(&mut self, expr: Expr) -> Result<Expr> {
        if expr.ty == Type::UNKNOWN { self.coerce(expr, Type::TEXT) } else { Ok(expr) }
    }

    pub(super) fn require(&mut self, expr: Expr, ty: Type, construct: &str) -> Result<Expr> {
        let from = expr.ty;
        let cast = self.try_coerce(expr, ty, Coercion::Assignment)?;
        cast.ok_or_else(|| {
            error!(
                DATATYPE_MISMATCH,
                "argument of {construct} must be type {}, not type {}",
                self.type_text(ty),
                self.type_text(from)
            )
        })
    }

    fn try_coerce(&mut self, expr: Expr, to: Type, context: Coercion) -> Result<Option<Expr>> {
        let from = expr.ty;
        if from == Type::UNKNOWN {
            return self.give_type(expr, to).map(Some);
        }
        if from == to || from.is_record() && to == Type::RECORD {
            return Ok(Some(expr));
        }
        if from == Type::RECORD && to.is_record() {
            return self.coerce_row(expr, to, context);
        }
        Ok(Some(match (path(from, to, context), from.element().zip(to.element())) {
            (Some(Path::Function(Function { body: Body::Identity, .. })), _) => Expr::new(Op::Relabel, vec![expr], to),
            (Some(Path::Function(function)), _) => Expr::new(Op::Call(Callee(function)), vec![expr], to),
            (Some(Path::Reparse), _) => Expr::new(Op::Reparse, vec![expr], to),
            (Some(Path::EachItem), Some((from_item, to_item))) => {
                let item = self.cast(Expr::new(Op::Operand, Vec::new(), from_item), to_item, NO_MODIFIER, context)?;
                Expr::new(Op::EachItem, vec![expr, item], to)
            }
            _ => return Ok(None),
        }))
    }

    fn give_type(&mut self, expr: Expr, to: Type) -> Result<Expr> {
        match expr.op {
            Op::Constant(Constant(text)) if text.is_null() => Ok(Expr::null(to)),
            Op::Constant(Constant(text)) => Ok(Expr::constant(
                to.parse(text.text(), self.session).map_err(|error| error.at(expr.modifier as u32))?,
                to,
            )),
            Op::Parameter(index) => {
                let known = &mut self.parameters[index as usize];
                if *known != Type::UNKNOWN && *known != to {
                    bail!(AMBIGUOUS_PARAMETER, "inconsistent types deduced for parameter ${}", index + 1);
                }
                *known = to;
                Ok(Expr { ty: to, ..expr })
            }
            _ => Ok(Expr::new(Op::Reparse, vec![expr], to)),
        }
    }

    fn coerce_row(&mut self, expr: Expr, to: Type, context: Coercion) -> Result<Option<Expr>> {
        let Some(fields) =
            self.session.row_type(to).filter(|fields| matches!(expr.op, Op::Row(_)) && fields.len() == expr.args.len())
        else {
            return Ok(None);
        };
        let cast = |(value, field): (Expr, &Field)| self.try_cast(value, field.ty, field.modifier, context);
        let values: Option<Vec<Expr>> = expr.args.into_iter().zip(fields.iter()).map(cast).collect::<Result<_>>()?;
        Ok(values.map(|values| Expr::new(Op::Row(fields), values, to)))
    }

    pub(super) fn common_type(&self, types: impl IntoIterator<Item = Type>, construct: &str) -> Result<Type> {
        common_type(types).map_err(|(a, b)| {
            error!(
                DATATYPE_MISMATCH,
                "{construct} types {} and {} cannot be matched",
                self.type_text(a),
                self.type_text(b)
            )
        })
    }

    /// Brings expressions to their common type, which is returned too.
    pub(super) fn unify(&mut self, exprs: Vec<Expr>, construct: &str) -> Result<(Vec<Expr>, Type)> {
        let ty = self.common_type(exprs.iter().map(|expr| expr.ty), construct)?;
        Ok((exprs.into_iter().map(|expr| self.coerce(expr, ty)).collect::<Result<_>>()?, ty))
    }

    /// For a value that is to be sorted or grouped.
    pub(super) fn ordered(&mut self, expr: Expr, purpose: &str) -> Result<Expr> {
        if !expr.ty.is_ordered() {
            bail!(UNDEFINED_FUNCTION, "could not identify an {purpose} operator for type {}", self.type_text(expr.ty));
        }
        self.resolve_unknown(expr)
    }
}

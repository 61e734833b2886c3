//! Casts, and the common type of several expressions.
//!
//! A string literal has the type `unknown` until it is used. Until then its modifier holds its
//! offset in the query, so that an error in its text can point at it.

use super::Binder;
use crate::catalog::{
    Callee, Constant, Expr, Function, FunctionKind, NameResolver, Op, SearchPath, Spelling,
};
use crate::error::{Error, Result, bail, error};
use crate::functions::{self, Coercion};
use crate::sql::ast;
use crate::types::{Category, Defined, Field, NO_TYPMOD, Type, is_absent_type};

/// The way in which one type is cast to another.
enum Path {
    Function(&'static Function),
    /// By way of text.
    CoerceViaIo,
    /// From array to array, by casting the items.
    EachItem,
}

fn path(from: Type, to: Type, context: Coercion) -> Option<Path> {
    if let Some((function, least)) = functions::cast(from, to) {
        return (context >= least).then_some(Path::Function(function));
    }
    if from.element().zip(to.arrayed()).is_some_and(|(from, to)| can_coerce(from, to, context)) {
        return Some(Path::EachItem);
    }
    let to_string = context >= Coercion::Assignment && to.category() == Category::String;
    (to_string || context == Coercion::Explicit && from.category() == Category::String)
        .then_some(Path::CoerceViaIo)
}

/// Whether a value of one type can be cast to the other in this context.
pub fn can_coerce(from: Type, to: Type, context: Coercion) -> bool {
    let (from, to) = (from.base(), to.base());
    from == to
        || from == Type::UNKNOWN
        || from.is_record() && to.is_record() && (from == Type::RECORD || to == Type::RECORD)
        || to == Type::RECORD_ARRAY && from.element().is_some_and(Type::is_record)
        || path(from, to, context).is_some()
}

/// The type that UNION, CASE and the like bring their operands to. The error holds two types that
/// do not go together.
pub fn common_type(types: impl IntoIterator<Item = Type>) -> Result<Type, (Type, Type)> {
    let types: smallvec::SmallVec<[Type; 4]> = types.into_iter().collect();
    // A domain is kept only if all have it.
    let is_uniform = types.iter().all(|ty| *ty == types[0]);
    let mut known = types
        .iter()
        .map(|&ty| if is_uniform { ty } else { ty.base() })
        .filter(|&ty| ty != Type::UNKNOWN);
    let mut chosen = known.next().unwrap_or(Type::TEXT);
    for next in known {
        if next == chosen {
            continue;
        }
        if chosen.category() != next.category() && !(chosen.is_record() && next.is_record()) {
            return Err((chosen, next));
        }
        if !chosen.info().is_preferred
            && can_coerce(chosen, next, Coercion::Implicit)
            && !can_coerce(next, chosen, Coercion::Implicit)
        {
            chosen = next;
        }
    }
    Ok(chosen)
}

/// The type and the modifier of the column in `table.column%TYPE`.
fn type_of_column(session: &dyn NameResolver, name: &ast::QualifiedName) -> Result<(Type, i32)> {
    let Some(table) = name.schema.clone() else {
        bail!(SYNTAX_ERROR, "improper %TYPE reference (too few dotted names): {name}")
    };
    let table = ast::QualifiedName {
        schema: name.database.clone(),
        ..ast::QualifiedName::bare(table, name.offset)
    };
    let Some(table) = session.search_path().find_relation(&table)? else {
        return Err(SearchPath::missing_relation(&table));
    };
    let field = &table.columns[table.column_named(&name.name)?].field;
    Ok((field.ty, field.typmod))
}

/// Gives a modifier to a value that has its type already.
fn apply_typmod(expr: Expr, to: Type, typmod: i32, context: Coercion) -> Expr {
    if typmod == expr.typmod {
        return expr;
    }
    let is_explicit = context == Coercion::Explicit;
    let is_from_number = matches!(expr.op, Op::Call(_))
        && expr.args.first().is_some_and(|from| from.ty.category() == Category::Numeric);
    let op = match typmod {
        // The cast of an integer takes as many bits as are wanted.
        1.. if to == Type::BIT && is_from_number => return expr.with_typmod(typmod),
        NO_TYPMOD if !is_explicit => return expr,
        NO_TYPMOD => Op::Relabel,
        _ => Op::CoerceTypmod { is_explicit },
    };
    Expr::new(op, vec![expr], to).with_typmod(typmod).spelled(Spelling::ImplicitCast)
}

/// The modifier that all share, if they do.
pub fn common_typmod<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> i32 {
    exprs
        .into_iter()
        .map(|expr| expr.typmod)
        .reduce(|a, b| if a == b { a } else { NO_TYPMOD })
        .unwrap_or(NO_TYPMOD)
}

impl Binder<'_> {
    /// The type that a name means, and its modifier.
    pub fn resolve_type(&self, name: &ast::TypeName) -> Result<(Type, i32)> {
        Self::type_named(self.session, name)
    }

    /// As [`Self::resolve_type`], without a binder.
    pub fn type_named(session: &dyn NameResolver, name: &ast::TypeName) -> Result<(Type, i32)> {
        let ast::TypeName { name, typmods, is_array, is_of_column } = name;
        if *is_of_column {
            return type_of_column(session, name);
        }
        let mut found = session.search_path().find_type(name)?;
        if *is_array {
            found = found.and_then(Type::array);
        }
        let Some(ty) = found else {
            let error = if is_absent_type(&name.name) {
                Error::unsupported(format!("type {}", name.name))
            } else {
                let brackets = if *is_array { "[]" } else { "" };
                error!(UNDEFINED_OBJECT, "type \"{name}{brackets}\" does not exist")
            };
            return Err(error.at(name.offset));
        };
        let typmod = ty.make_typmod(typmods, session).map_err(|error| error.at(name.offset))?;
        Ok((ty, typmod))
    }

    /// Casts to a type and applies a modifier. `None` if the context allows no such cast.
    pub fn try_cast(
        &mut self,
        mut expr: Expr,
        to: Type,
        typmod: i32,
        context: Coercion,
    ) -> Result<Option<Expr>> {
        // The modifier of an interval decides how its text is read, as in `INTERVAL '1' HOUR`.
        if let (Type::UNKNOWN, Type::INTERVAL, Some(text)) =
            (expr.ty, to, expr.as_constant().and_then(|value| value.non_null()))
        {
            let value = to
                .parse_with(text.text(), typmod, self.session)
                .map_err(|error| error.at(expr.typmod as u32))?;
            expr = Expr { typmod, ..Expr::constant(value, to) };
        }
        let coerced = self.try_coerce(expr, to, context)?;
        Ok(coerced.map(|expr| apply_typmod(expr, to, typmod, context)))
    }

    /// As [`Self::try_cast`], but fails if there is no cast.
    pub fn cast(&mut self, expr: Expr, to: Type, typmod: i32, context: Coercion) -> Result<Expr> {
        let from = expr.ty;
        let cast = self.try_cast(expr, to, typmod, context)?;
        cast.ok_or_else(|| {
            error!(
                CANNOT_COERCE,
                "cannot cast type {} to {}",
                self.type_text(from),
                self.type_text(to)
            )
        })
    }

    /// Casts implicitly.
    pub fn coerce(&mut self, expr: Expr, to: Type) -> Result<Expr> {
        self.cast(expr, to, NO_TYPMOD, Coercion::Implicit)
    }

    /// A literal that nothing has given a type is text.
    pub fn resolve_unknown(&mut self, expr: Expr) -> Result<Expr> {
        if expr.ty == Type::UNKNOWN { self.coerce(expr, Type::TEXT) } else { Ok(expr) }
    }

    /// Casts the argument of a construct that takes only one type, as WHERE does.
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

    /// Changes the type, with no regard to the modifier.
    fn try_coerce(&mut self, expr: Expr, to: Type, context: Coercion) -> Result<Option<Expr>> {
        let from = expr.ty;
        let converted = |op, value| Expr::new(op, vec![value], to).spelled(Spelling::ImplicitCast);
        if from == to && to != Type::UNKNOWN || from.is_record() && to == Type::RECORD {
            return Ok(Some(expr));
        }
        if to.is(Defined::Domain) {
            if from == Type::UNKNOWN && matches!(expr.op, Op::Parameter(_)) {
                return self.give_type(expr, to).map(Some);
            }
            let typmod = self.session.search_path().catalog.base_typmod(to);
            let base = self.try_cast(expr, to.base(), typmod, context)?;
            return Ok(base.map(|base| converted(Op::CoerceToDomain, base)));
        }
        if from == Type::UNKNOWN {
            return self.give_type(expr, to).map(Some);
        }
        if from.is(Defined::Domain) {
            let base = Expr { ty: from.base(), ..converted(Op::Relabel, expr) };
            return self.try_coerce(base, to, context);
        }
        if to == Type::RECORD_ARRAY && from.element().is_some_and(Type::is_record) {
            return Ok(Some(converted(Op::Relabel, expr)));
        }
        if from.is_record() && to.is_record() {
            return self.coerce_row(expr, to, context);
        }

        Ok(Some(match (path(from, to, context), from.element().zip(to.element())) {
            (Some(Path::Function(Function { kind: FunctionKind::Identity, .. })), _) => {
                converted(Op::Relabel, expr)
            }
            (Some(Path::Function(function)), _) => {
                converted(Op::Call(Callee::Builtin(function)), expr)
            }
            (Some(Path::CoerceViaIo), _) => self.constrained(converted(Op::CoerceViaIo, expr)),
            (Some(Path::EachItem), Some((from_item, to_item))) => {
                let item = Expr::new(Op::Operand, Vec::new(), from_item);
                let item = self.cast(item, to_item, NO_TYPMOD, context)?;
                Expr::new(Op::EachItem, vec![expr, item], to).spelled(Spelling::ImplicitCast)
            }
            _ => return Ok(None),
        }))
    }

    /// Adds the check of any domains in a value's type, which reading it from text does not make.
    pub(super) fn constrained(&self, value: Expr) -> Expr {
        let ty = value.ty;
        if ty.is_user_defined() && self.session.search_path().catalog.has_domain(ty) {
            Expr::new(Op::CoerceToDomain, vec![value], ty).spelled(Spelling::ImplicitCast)
        } else {
            value
        }
    }

    /// Settles the type of a literal or a parameter that has none yet.
    fn give_type(&mut self, expr: Expr, to: Type) -> Result<Expr> {
        let typed = match expr.op {
            Op::Constant(Constant(text)) if text.is_null() => Expr::null(to),
            Op::Constant(Constant(text)) => {
                let value = to.parse(text.text(), self.session);
                Expr::constant(value.map_err(|error| error.at(expr.typmod as u32))?, to)
            }
            Op::Parameter(index) => {
                let known = &mut self.parameters[index as usize];
                if *known != Type::UNKNOWN && *known != to {
                    bail!(
                        AMBIGUOUS_PARAMETER,
                        "inconsistent types deduced for parameter ${}",
                        index + 1
                    );
                }
                *known = to;
                Expr { ty: to, ..expr }
            }
            _ => Expr::new(Op::CoerceViaIo, vec![expr], to),
        };
        Ok(self.constrained(typed))
    }

    /// Casts a record to a composite type: a child's row to its parent's, or an anonymous record
    /// field by field.
    fn coerce_row(&mut self, expr: Expr, to: Type, context: Coercion) -> Result<Option<Expr>> {
        let (Ok(given), Some(fields)) = (self.row_fields(&expr), self.session.row_type(to)) else {
            return Ok(None);
        };
        let catalog = self.session.search_path().catalog;
        let is_child = catalog
            .relation_of_type(expr.ty)
            .zip(catalog.relation_of_type(to))
            .is_some_and(|(child, parent)| catalog.family(parent.oid).contains(&child.oid));
        // A dump makes a partition, with the checks and indexes that it has from its parent, before
        // it attaches it.
        let is_kept =
            |field: &Field| given.iter().any(|old| old.name == field.name && old.ty == field.ty);
        if is_child || matches!(expr.op, Op::TableRow { .. }) && fields.iter().all(is_kept) {
            return Ok(Some(
                Expr::new(Op::ParentRow, vec![expr], to).spelled(Spelling::ImplicitCast),
            ));
        }

        if expr.ty != Type::RECORD || given.len() != fields.len() {
            return Ok(None);
        }
        let is_constructor = matches!(expr.op, Op::Row(_));
        let mut values = Vec::new();
        for (index, field) in fields.iter().enumerate() {
            let value = if is_constructor {
                expr.args[index].clone()
            } else {
                let record = Expr::new(Op::Operand, Vec::new(), Type::RECORD);
                self.field_of(record, index, &given[index])
            };
            let Some(value) = self.try_cast(value, field.ty, field.typmod, context)? else {
                return Ok(None);
            };
            values.push(value);
        }
        let row = Expr::new(Op::Row(fields), values, to);
        Ok(Some(if is_constructor {
            row
        } else {
            Expr::new(Op::ConvertRow, vec![expr, row], to).spelled(Spelling::ImplicitCast)
        }))
    }

    pub(super) fn common_type(
        &self,
        types: impl IntoIterator<Item = Type>,
        construct: &str,
    ) -> Result<Type> {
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

    /// Checks that a value can be sorted or grouped, and gives a literal its type.
    pub(super) fn ordered(&mut self, expr: Expr, purpose: &str) -> Result<Expr> {
        if !expr.ty.is_ordered() {
            bail!(
                UNDEFINED_FUNCTION,
                "could not identify an {purpose} operator for type {}",
                self.type_text(expr.ty)
            );
        }
        self.resolve_unknown(expr)
    }
}

//! Calls of functions and procedures: finding the function, and matching arguments to parameters.

use super::aggregate::aggregate_syntax;
use super::coerce::can_coerce;
use super::overload::{Bindings, Candidate, Choice, array_of, choose};
use super::{Binder, Clause};
use crate::catalog::resolved::{self, Derived, Query};
use crate::catalog::{Callee, DefaultValue, Expr, FunctionKind, Name, Op, Spelling};
use crate::error::{Error, Result, bail, error};
use crate::functions::Coercion;
use crate::sql::ast;
use crate::types::{Defined, NO_TYPMOD, Type};

const MAX_ARGUMENTS: usize = 100;

/// How the arguments of a call were written.
#[derive(Default, Clone, Copy)]
struct Notation<'a> {
    /// The names of the last arguments, which were written as `name => value`.
    names: &'a [Name],
    /// Whether the last argument was marked VARIADIC.
    is_variadic: bool,
    /// In a CALL statement.
    is_procedure: bool,
}

/// How `function` would take `count` arguments, if it can.
fn candidate(function: Callee, count: usize, notation: Notation<'_>) -> Option<Candidate> {
    let declared = function.parameters.len();
    if function.is_variadic && !notation.is_variadic && count >= declared {
        return notation.names.is_empty().then(|| variadic_candidate(function, count));
    }

    let mut positions: Vec<usize> = (0..count - notation.names.len()).collect();
    for name in notation.names {
        positions.push(function.parameter_names.iter().position(|declared| declared == name)?);
    }
    // Each parameter needs one argument, or else a default.
    let is_satisfied = |position| match positions.iter().filter(|&&at| at == position).count() {
        0 => position >= declared - function.defaults.len(),
        times => times == 1,
    };
    if count > declared || !(0..declared).all(is_satisfied) {
        return None;
    }
    let types = positions.iter().map(|&at| function.parameters[at]).collect();
    Some(Candidate { function, types, positions })
}

/// The last parameter stands for as many of its items as there are arguments left.
fn variadic_candidate(function: Callee, count: usize) -> Candidate {
    let (&last, fixed) = function.parameters.split_last().expect("it has a variadic parameter");
    let item = match last {
        Type::ANYARRAY => Type::ANYELEMENT,
        Type::ANYCOMPATIBLEARRAY => Type::ANYCOMPATIBLE,
        _ => last.element().unwrap_or(last),
    };
    let mut types = fixed.to_vec();
    types.resize(count, item);
    Candidate { function, types, positions: (0..count).collect() }
}

/// The overloads that can take `count` arguments. Each comes with the place of its schema in the
/// search path. Of those that would take the same types, an earlier schema's hides a later one's,
/// and a plain one a variadic.
fn visible_candidates(
    overloads: impl IntoIterator<Item = (Callee, usize)>,
    count: usize,
    notation: Notation<'_>,
) -> Vec<Candidate> {
    let mut ranks = Vec::new();
    let mut candidates = Vec::new();
    for (function, place) in overloads {
        if let Some(candidate) = candidate(function, count, notation) {
            ranks.push((place, candidate.function.is_variadic));
            candidates.push(candidate);
        }
    }
    let ranked = || ranks.iter().zip(&candidates);
    let is_hidden: Vec<bool> = ranked()
        .map(|(rank, candidate)| {
            ranked().any(|(better, other)| better < rank && other.types == candidate.types)
        })
        .collect();
    let pairs = candidates.into_iter().zip(is_hidden);
    pairs.filter(|(_, is_hidden)| !is_hidden).map(|(candidate, _)| candidate).collect()
}

fn check_arguments(count: usize, names: &[Name]) -> Result<()> {
    if count > MAX_ARGUMENTS {
        bail!(TOO_MANY_ARGUMENTS, "cannot pass more than {MAX_ARGUMENTS} arguments to a function");
    }
    for (index, name) in names.iter().enumerate() {
        if names[..index].contains(name) {
            bail!(SYNTAX_ERROR, "argument name \"{name}\" used more than once");
        }
    }
    Ok(())
}

impl Binder<'_> {
    /// Calls a function of `pg_catalog`, whatever the search path holds.
    pub fn builtin(&mut self, name: &'static str, args: Vec<Expr>) -> Result<Expr> {
        self.function(&ast::QualifiedName::builtin(name, 0), args, Notation::default())
    }

    /// Calls the function with this name on positional arguments.
    pub fn plain_call(&mut self, name: &ast::QualifiedName, args: Vec<Expr>) -> Result<Expr> {
        self.function(name, args, Notation::default())
    }

    /// Binds CALL. Its result has a column for each OUT parameter.
    pub(super) fn procedure_call(&mut self, call: &ast::FunctionCall) -> Result<Query> {
        let args = self
            .within(Clause::standalone("CALL argument"), |binder| binder.list(&call.arguments))?;
        let notation = Notation {
            names: &call.argument_names,
            is_variadic: call.variadic,
            is_procedure: true,
        };
        let call = self
            .function(&call.name, args, notation)
            .map_err(|error| error.at(call.name.offset))?;
        let fields =
            if call.ty == Type::RECORD { self.row_fields(&call)?.to_vec() } else { Vec::new() };
        let targets = fields.into_iter().map(|field| self.new_output(field)).collect();
        Ok(Query { targets, ..resolved::Body::Call(call).into() })
    }

    /// Finds the function that a name means for these arguments, and makes the call.
    fn function(
        &mut self,
        name: &ast::QualifiedName,
        mut args: Vec<Expr>,
        notation: Notation<'_>,
    ) -> Result<Expr> {
        check_arguments(args.len(), notation.names)?;
        let path = self.session.search_path();
        path.check_database(name)?;
        let actual: Vec<Type> = args.iter().map(|arg| arg.ty).collect();
        let overloads = path.find_functions(name.schema.as_deref(), &name.name)?;
        let choice = choose(visible_candidates(overloads, args.len(), notation), &actual);

        if let Some(ty) = path.find_type(name)?
            && !ty.is_record()
            && !notation.is_procedure
        {
            // `text(x)` is a cast, unless a function fits as it is.
            let fits = matches!(&choice, Choice::One(chosen) if chosen.types == actual);
            if let [from] = actual[..]
                && (from == Type::UNKNOWN || !fits)
                && can_coerce(from, ty, Coercion::Explicit)
                && !from.is_record()
            {
                let cast = self.cast(args.swap_remove(0), ty, NO_TYPMOD, Coercion::Explicit)?;
                return Ok(cast.made_explicit());
            }
            if ty.is(Defined::Range)
                && matches!(args.len(), 2 | 3)
                && matches!(choice, Choice::None)
            {
                return self.range_constructor(ty, args);
            }
        }

        match choice {
            Choice::One(chosen) if self.is_procedure(&chosen.function) == notation.is_procedure => {
                self.arrange(chosen, args, notation)
            }
            _ => Err(self.unresolved(name, &actual, &choice, notation)),
        }
    }

    fn is_procedure(&self, function: &Callee) -> bool {
        let catalog = self.session.search_path().catalog;
        let routine = function.routine().and_then(|oid| catalog.find_routine(oid));
        routine.is_some_and(|routine| routine.is_procedure())
    }

    /// A range type that a user has defined is called by its name to make one of its values.
    fn range_constructor(&mut self, range: Type, args: Vec<Expr>) -> Result<Expr> {
        let types = range.subtype().into_iter().flat_map(|bound| [bound, bound, Type::TEXT]);
        let args = args.into_iter().zip(types).map(|(arg, ty)| self.coerce(arg, ty));
        let args = args.collect::<Result<_>>()?;
        Ok(Expr { ty: range, ..self.builtin("range_constructor", args)? })
    }

    /// The error for a call that has no overload of the right kind, or several.
    fn unresolved(
        &self,
        name: &ast::QualifiedName,
        actual: &[Type],
        choice: &Choice,
        notation: Notation<'_>,
    ) -> Error {
        let types: Vec<String> = actual.iter().map(|&ty| self.type_text(ty)).collect();
        let signature = format!("{name}({})", types.join(", "));
        let kind = if notation.is_procedure { "procedure" } else { "function" };
        let advice = "You might need to add explicit type casts.";
        match choice {
            Choice::One(_) if notation.is_procedure => {
                error!(WRONG_OBJECT_TYPE, "{signature} is not a procedure")
            }
            Choice::One(_) => error!(WRONG_OBJECT_TYPE, "{signature} is a procedure"),
            Choice::Several => error!(AMBIGUOUS_FUNCTION, "{kind} {signature} is not unique")
                .hint(format!("Could not choose a best candidate {kind}. {advice}")),
            Choice::None => error!(UNDEFINED_FUNCTION, "{kind} {signature} does not exist")
                .hint(format!("No {kind} matches the given name and argument types. {advice}")),
        }
    }

    /// Casts the arguments and puts them in the order of the parameters, with the defaults.
    fn arrange(
        &mut self,
        chosen: Candidate,
        mut given: Vec<Expr>,
        notation: Notation<'_>,
    ) -> Result<Expr> {
        let Candidate { function, mut types, mut positions } = chosen;
        let declared = function.parameters.len();
        let given_count = given.len();
        for (position, default) in (declared - function.defaults.len()..).zip(&function.defaults) {
            if !positions.contains(&position) {
                let ty = function.parameters[position];
                given.push(match default {
                    DefaultValue::Text(text) => Expr::constant(ty.parse(text, self.session)?, ty),
                    DefaultValue::Bound(value) => value.clone(),
                });
                types.push(ty);
                positions.push(position);
            }
        }

        let actual: Vec<Type> = given.iter().map(|arg| arg.ty).collect();
        let bindings = Bindings::infer(&types, &actual).ok_or_else(|| {
            error!(DATATYPE_MISMATCH, "arguments declared polymorphic are not all alike")
        })?;
        let mut args = vec![Expr::null(Type::UNKNOWN); given.len()];
        for (index, ((arg, ty), position)) in
            given.into_iter().zip(types).zip(positions).enumerate()
        {
            let arg = match ty {
                Type::ANY if matches!(arg.op, Op::Constant(_)) => arg.with_typmod(NO_TYPMOD),
                Type::ANY => arg,
                _ => self.coerce(arg, bindings.resolve(ty)?)?,
            };
            args[position] =
                if index >= given_count { arg.spelled(Spelling::Omitted) } else { arg };
        }
        let result = bindings.resolve(function.result)?;

        if function.is_variadic && given_count >= declared {
            let takes_any = function.parameters[declared - 1] == Type::ANY;
            if takes_any && notation.is_variadic {
                if args[declared - 1].ty.element().is_none() {
                    bail!(DATATYPE_MISMATCH, "VARIADIC argument must be an array");
                }
                return Ok(Expr::new(Op::SpreadCall(function), args, result));
            }
            // Only `VARIADIC "any"` takes its arguments one by one. Any other takes an array.
            if !takes_any && !notation.is_variadic {
                let items = args.split_off(declared - 1);
                let ty = array_of(items[0].ty)?;
                args.push(Expr::new(Op::Array { is_nested: false }, items, ty));
            }
        }
        Ok(Expr::new(Op::Call(function), args, result))
    }

    /// Binds a call as it is written in an expression, of whatever kind its function turns out to
    /// be.
    pub(super) fn call(&mut self, call: &ast::FunctionCall) -> Result<Expr> {
        let before = self.counts();
        let mut args = self.list(&call.arguments)?;
        let mut order = Vec::new();
        for item in &call.order_by {
            let key = self.expr(&item.expr)?;
            order.push(self.sort_key(key, item)?);
        }
        if call.within_group {
            args.extend(order.iter().map(|(key, _)| key.clone()));
        }
        let notation = Notation {
            names: &call.argument_names,
            is_variadic: call.variadic,
            is_procedure: false,
        };
        let bound = self.function(&call.name, args, notation)?;

        // It may have turned out to be a cast.
        let kind = if let Op::Call(callee) = &bound.op { Some(&callee.kind) } else { None };
        if matches!(kind, Some(FunctionKind::Aggregate(_) | FunctionKind::Window)) {
            return self.aggregate_or_window_call(call, bound, order, &before);
        }
        let name = &call.name;
        if let Some(extra) = aggregate_syntax(call) {
            bail!(WRONG_OBJECT_TYPE, "{extra} specified, but {name} is not an aggregate function");
        }
        if call.over.is_some() {
            bail!(
                WRONG_OBJECT_TYPE,
                "OVER specified, but {name} is not a window function nor an aggregate function"
            );
        }
        if matches!(kind, Some(FunctionKind::Set)) {
            return self.set_call(bound);
        }
        Ok(if call.is_standard_form { bound.spelled(Spelling::Standard) } else { bound })
    }

    /// Returns the column that stands for a call of a set-returning function.
    fn set_call(&mut self, call: Expr) -> Result<Expr> {
        let clause = self.level().clause;
        if !clause.allows_sets {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "set-returning functions are not allowed in {}",
                clause.name
            );
        }
        self.level().set_call_count += 1;
        let column = self.derive(self.levels.len() - 1, Derived::Set(call.clone()), call.ty);
        self.remember_fields(column.as_column().expect("it is a column"), &call);
        Ok(column)
    }
}

//! Calls of functions and aggregates.

use super::coerce::can_coerce;
use super::overload::{Bindings, Candidate, Choice, array_of, choose};
use super::{Binder, Clause};
use crate::catalog::resolved::{self, Derived, Query};
use crate::catalog::{
    AggregateCall, AggregateKind, Callee, DefaultValue, Expr, FunctionKind, Name, Op, Spelling,
};
use crate::error::{Result, bail, error};
use crate::functions::Coercion;
use crate::sql::ast;
use crate::types::key::SortOrder;
use crate::types::{Defined, NO_TYPMOD, Type};

const MAX_ARGUMENTS: usize = 100;

/// How the arguments of a call were written.
#[derive(Default, Clone, Copy)]
struct Notation<'a> {
    /// Those of the last arguments.
    names: &'a [Name],
    is_variadic: bool,
    /// In a CALL statement.
    is_procedure: bool,
}

/// How `function` would take `count` arguments, if it can.
fn candidate(function: Callee, count: usize, notation: Notation<'_>) -> Option<Candidate> {
    let declared = function.parameters.len();
    if function.is_variadic && !notation.is_variadic && count >= declared {
        let item = match function.parameters[declared - 1] {
            Type::ANYARRAY => Type::ANYELEMENT,
            Type::ANYCOMPATIBLEARRAY => Type::ANYCOMPATIBLE,
            last => last.element().unwrap_or(last),
        };
        let types = function.parameters[..declared - 1]
            .iter()
            .copied()
            .chain(std::iter::repeat(item))
            .take(count)
            .collect();
        return notation.names.is_empty().then(|| Candidate {
            function,
            types,
            positions: (0..count).collect(),
        });
    }
    let named = notation
        .names
        .iter()
        .map(|name| function.parameter_names.iter().position(|own| own == name));
    let positions: Vec<usize> =
        (0..count - notation.names.len()).map(Some).chain(named).collect::<Option<_>>()?;
    let is_given_right =
        |position| match positions.iter().filter(|&&given| given == position).count() {
            0 => position >= declared - function.defaults.len(),
            times => times == 1,
        };
    (count <= declared && (0..declared).all(is_given_right)).then(|| Candidate {
        types: positions.iter().map(|&at| function.parameters[at]).collect(),
        function,
        positions,
    })
}

impl Binder<'_> {
    pub fn builtin(&mut self, name: &'static str, args: Vec<Expr>) -> Result<Expr> {
        self.function(&ast::QualifiedName::builtin(name, 0), args, Notation::default())
    }

    pub fn plain_call(&mut self, name: &ast::QualifiedName, args: Vec<Expr>) -> Result<Expr> {
        self.function(name, args, Notation::default())
    }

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

    fn function(
        &mut self,
        name: &ast::QualifiedName,
        mut args: Vec<Expr>,
        notation: Notation<'_>,
    ) -> Result<Expr> {
        if args.len() > MAX_ARGUMENTS {
            bail!(
                TOO_MANY_ARGUMENTS,
                "cannot pass more than {MAX_ARGUMENTS} arguments to a function"
            );
        }
        if let Some((_, twice)) = notation
            .names
            .iter()
            .enumerate()
            .find(|(index, name)| notation.names[..*index].contains(name))
        {
            bail!(SYNTAX_ERROR, "argument name \"{twice}\" used more than once");
        }
        let path = self.session.search_path();
        path.check_database(name)?;
        let actual: Vec<Type> = args.iter().map(|arg| arg.ty).collect();
        // Of those that would take the same types, an earlier schema's hides a later one's, and a
        // plain one a variadic.
        let rank = |(function, place): (Callee, usize)| {
            Some(((place, function.is_variadic), candidate(function, args.len(), notation)?))
        };
        let ranked: Vec<_> = path
            .find_functions(name.schema.as_deref(), &name.name)?
            .into_iter()
            .filter_map(rank)
            .collect();
        let is_hidden: Vec<bool> = ranked
            .iter()
            .map(|(rank, own)| {
                ranked.iter().any(|(better, other)| better < rank && other.types == own.types)
            })
            .collect();
        let choice = choose(
            ranked
                .into_iter()
                .zip(is_hidden)
                .filter(|(_, is_hidden)| !is_hidden)
                .map(|((_, candidate), _)| candidate)
                .collect(),
            &actual,
        );
        let is_procedure = matches!(&choice, Choice::One(chosen) if chosen.function.routine().and_then(|oid| path.catalog.find_routine(oid)).is_some_and(|routine| routine.is_procedure()));
        match (
            &actual[..],
            path.find_type(name)?.filter(|to| !to.is_record() && !notation.is_procedure),
        ) {
            // `text(x)` is a cast, unless a function fits as it is.
            ([from], Some(to))
                if (*from == Type::UNKNOWN
                    || !matches!(&choice, Choice::One(chosen) if chosen.types == actual))
                    && can_coerce(*from, to, Coercion::Explicit)
                    && !from.is_record() =>
            {
                return self
                    .cast(args.swap_remove(0), to, NO_TYPMOD, Coercion::Explicit)
                    .map(Expr::made_explicit);
            }
            ([_, _] | [_, _, _], Some(range))
                if range.is(Defined::Range) && matches!(choice, Choice::None) =>
            {
                let types =
                    range.subtype().into_iter().flat_map(|bound| [bound, bound, Type::TEXT]);
                let args = args
                    .into_iter()
                    .zip(types)
                    .map(|(arg, ty)| self.coerce(arg, ty))
                    .collect::<Result<_>>()?;
                return self
                    .builtin("range_constructor", args)
                    .map(|call| Expr { ty: range, ..call });
            }
            _ => {}
        }
        let choice = match choice {
            Choice::One(chosen) if is_procedure == notation.is_procedure => {
                return self.arrange(chosen, args, notation);
            }
            other => other,
        };
        let signature = format!(
            "{name}({})",
            actual.iter().map(|&ty| self.type_text(ty)).collect::<Vec<_>>().join(", ")
        );
        let kind = if notation.is_procedure { "procedure" } else { "function" };
        match choice {
            Choice::One(_) => {
                bail!(
                    WRONG_OBJECT_TYPE,
                    "{signature} is {}a procedure",
                    if is_procedure { "" } else { "not " }
                )
            }
            Choice::Several => Err(error!(AMBIGUOUS_FUNCTION, "{kind} {signature} is not unique")
                .hint(format!(
                    "Could not choose a best candidate {kind}. You might need to add explicit \
                     type casts."
                ))),
            Choice::None => Err(error!(UNDEFINED_FUNCTION, "{kind} {signature} does not exist")
                .hint(format!(
                    "No {kind} matches the given name and argument types. You might need to add \
                     explicit type casts."
                ))),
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
        let (declared, given_count) = (function.parameters.len(), given.len());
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
        let bindings = Bindings::infer(&types, &given.iter().map(|arg| arg.ty).collect::<Vec<_>>());
        let bindings = bindings.ok_or_else(|| {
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
        let (mut op, result) = (Op::Call as fn(Callee) -> Op, bindings.resolve(function.result)?);
        match function.parameters.last().filter(|_| function.is_variadic && given_count >= declared)
        {
            Some(&Type::ANY) if notation.is_variadic => {
                if args[declared - 1].ty.element().is_none() {
                    bail!(DATATYPE_MISMATCH, "VARIADIC argument must be an array");
                }
                op = Op::SpreadCall;
            }
            Some(&last) if last != Type::ANY && !notation.is_variadic => {
                let rest = args.split_off(declared - 1);
                args.push(Expr::new(
                    Op::Array { is_nested: false },
                    rest.clone(),
                    array_of(rest[0].ty)?,
                ));
            }
            _ => {}
        }
        Ok(Expr::new(op(function), args, result))
    }

    pub(super) fn call(&mut self, call: &ast::FunctionCall) -> Result<Expr> {
        let ast::FunctionCall {
            name,
            arguments,
            argument_names,
            star,
            distinct,
            variadic,
            order_by,
            within_group,
            filter,
            over,
            is_standard_form,
        } = call;
        let before: Vec<u32> = self.levels.iter().map(|level| level.reference_count).collect();
        let (set_count, window_count) =
            (self.level().set_call_count, self.level().window_call_count);
        let mut args = self.list(arguments)?;
        let mut order = order_by
            .iter()
            .map(|item| self.expr(&item.expr).and_then(|key| self.sort_key(key, item)))
            .collect::<Result<Vec<_>>>()?;

        args.extend(order.iter().filter(|_| *within_group).map(|(key, _)| key.clone()));
        let mut bound = self.function(
            name,
            args,
            Notation { names: argument_names, is_variadic: *variadic, is_procedure: false },
        )?;
        let callee = bound.callee().filter(|_| matches!(bound.op, Op::Call(_))).cloned();
        let kind = callee.as_ref().map(|callee| &callee.kind);

        let extras = [
            (*star, "*"),
            (*distinct, "DISTINCT"),
            (*within_group, "WITHIN GROUP"),
            (!order.is_empty(), "ORDER BY"),
            (filter.is_some(), "FILTER"),
        ];
        let extra = extras.into_iter().find(|(is_given, _)| *is_given).map(|(_, words)| words);
        match (kind, extra, over) {
            (Some(FunctionKind::Aggregate(AggregateKind::Plain)), ..) if *within_group => {
                bail!(
                    WRONG_OBJECT_TYPE,
                    "{name} is not an ordered-set aggregate, so it cannot have WITHIN GROUP"
                )
            }
            (
                Some(FunctionKind::Aggregate(
                    AggregateKind::Ordered(_) | AggregateKind::Hypothetical,
                )),
                ..,
            ) if !within_group => {
                bail!(
                    WRONG_OBJECT_TYPE,
                    "WITHIN GROUP is required for ordered-set aggregate {name}"
                )
            }
            (Some(FunctionKind::Aggregate(AggregateKind::Ordered(count))), ..)
                if *count != arguments.len() =>
            {
                bail!(
                    UNDEFINED_FUNCTION,
                    "ordered-set aggregate {name} requires {count} direct arguments"
                )
            }
            (Some(FunctionKind::Aggregate(AggregateKind::Hypothetical)), ..) => {
                if arguments.len() != order.len() {
                    bail!(
                        UNDEFINED_FUNCTION,
                        "{name} needs as many direct arguments as ordering columns"
                    );
                }
                for (direct, sorted) in (0..order.len()).zip(order.len()..) {
                    let (mut pair, _) = self.unify(
                        vec![bound.args[sorted].take(), bound.args[direct].take()],
                        "WITHIN GROUP",
                    )?;
                    (bound.args[sorted], bound.args[direct]) = (pair[0].take(), pair[1].take());
                }
            }
            (Some(FunctionKind::Aggregate(_)), _, _) if bound.args.is_empty() && !star => {
                bail!(
                    WRONG_OBJECT_TYPE,
                    "{name}(*) must be used to call a parameterless aggregate function"
                )
            }
            (Some(FunctionKind::Window), _, None) => {
                bail!(WRONG_OBJECT_TYPE, "window function {name} requires an OVER clause")
            }
            (Some(FunctionKind::Window), Some(extra), _) if extra != "*" => {
                bail!(
                    FEATURE_NOT_SUPPORTED,
                    "{extra} is not implemented for non-aggregate window functions"
                )
            }
            (Some(FunctionKind::Aggregate(_) | FunctionKind::Window), _, _) => {}
            (_, Some(extra), _) => {
                bail!(
                    WRONG_OBJECT_TYPE,
                    "{extra} specified, but {name} is not an aggregate function"
                )
            }
            (_, _, Some(_)) => bail!(
                WRONG_OBJECT_TYPE,
                "OVER specified, but {name} is not a window function nor an aggregate function"
            ),
            (Some(FunctionKind::Set), _, _) => return self.set_call(bound),
            _ => {
                return Ok(if *is_standard_form {
                    bound.spelled(Spelling::Standard)
                } else {
                    bound
                });
            }
        }

        if *within_group {
            order
                .iter_mut()
                .zip(&bound.args[arguments.len()..])
                .for_each(|(key, cast)| key.0 = cast.clone());
        }
        if *distinct {
            bound
                .args
                .iter()
                .try_for_each(|arg| self.ordered(arg.clone(), "equality").map(drop))?;
            if !order
                .iter()
                .all(|(key, _)| bound.args.iter().any(|arg| arg.unlabelled() == key.unlabelled()))
            {
                bail!(
                    INVALID_COLUMN_REFERENCE,
                    "in an aggregate with DISTINCT, ORDER BY expressions must appear in argument \
                     list"
                );
            }
            order.extend(bound.args.iter().map(|arg| (arg.clone(), SortOrder::default())));
        }
        let filter = filter
            .as_ref()
            .map(|filter| self.condition(filter, Clause::plain("FILTER")))
            .transpose()?;
        let (kind, code) = match over {
            Some(_) => ("window", crate::error::SqlState::WINDOWING_ERROR),
            None => ("aggregate", crate::error::SqlState::GROUPING_ERROR),
        };
        if self.level().set_call_count > set_count {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "{kind} function calls cannot contain set-returning function calls"
            );
        }
        if self.level().window_call_count > window_count {
            return Err(crate::error::Error::new(
                code,
                format!("{kind} function calls cannot contain window function calls"),
            ));
        }
        let call = AggregateCall { call: bound, distinct: *distinct, order, filter };
        match over {
            Some(_) if !call.order.is_empty() => {
                bail!(
                    FEATURE_NOT_SUPPORTED,
                    "DISTINCT and ORDER BY are not implemented for window functions"
                )
            }
            Some(over) => self.window_call(call, over),
            None => self.aggregate_call(call, &before),
        }
    }

    /// An aggregate belongs to the innermost query whose columns it uses. `before` has each level's
    /// count of references from before its arguments were bound.
    fn aggregate_call(&mut self, call: AggregateCall, before: &[u32]) -> Result<Expr> {
        let depth = (0..before.len())
            .rev()
            .find(|&depth| self.levels[depth].reference_count != before[depth])
            .unwrap_or(before.len() - 1);
        let clause = self.levels[depth].clause;
        if !clause.allows_aggregates {
            bail!(GROUPING_ERROR, "aggregate functions are not allowed in {}", clause.name);
        }
        let sorted = call.order.iter().map(|(key, _)| key);
        let used: Vec<_> = call
            .call
            .args
            .iter()
            .chain(&call.filter)
            .chain(sorted)
            .flat_map(Expr::columns)
            .collect();
        if self.levels[depth..]
            .iter()
            .flat_map(|level| &level.derived)
            .any(|(id, _)| used.contains(id))
        {
            bail!(GROUPING_ERROR, "aggregate function calls cannot be nested");
        }
        let ty = call.call.ty;
        Ok(self.derive(depth, Derived::Aggregate(call), ty))
    }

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

    pub(super) fn sort_key(
        &mut self,
        key: Expr,
        item: &ast::OrderItem,
    ) -> Result<(Expr, SortOrder)> {
        let descending = match &item.direction {
            ast::Direction::Ascending => false,
            ast::Direction::Descending => true,
            ast::Direction::Using(operator) => match self.operator_name(operator)? {
                name @ ("<" | ">" | "~<~" | "~>~") => name.contains('>'),
                name => {
                    bail!(WRONG_OBJECT_TYPE, "operator {name} is not a valid ordering operator")
                }
            },
        };
        Ok((self.ordered(key, "ordering")?, SortOrder::new(descending, item.nulls_first)))
    }
}

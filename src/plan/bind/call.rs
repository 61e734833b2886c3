//! Calls of functions and aggregates.

use super::coerce::can_coerce;
use super::overload::{Bindings, Candidate, Choice, array_of, choose};
use super::{Binder, Clause};
use crate::catalog::{AggregateCall, Callee, Expr, Name, Op};
use crate::error::{Result, bail, error};
use crate::functions::{self, AggregateKind, Body, Coercion, Function};
use crate::sql::ast;
use crate::types::key::SortOrder;
use crate::types::{NO_MODIFIER, Type};

const MAX_ARGUMENTS: usize = 100;

/// How the arguments of a call were written.
#[derive(Default, Clone, Copy)]
struct Notation<'a> {
    /// Those of the last arguments.
    names: &'a [Name],
    is_variadic: bool,
}

/// How `function` would take `count` arguments, if it can.
fn candidate(function: &'static Function, count: usize, notation: Notation<'_>) -> Option<Candidate> {
    let declared = function.parameters.len();
    if function.is_variadic && !notation.is_variadic && count >= declared && notation.names.is_empty() {
        let last = function.parameters[declared - 1];
        let types = function.parameters[..declared - 1]
            .iter()
            .copied()
            .chain(std::iter::repeat(last.element().unwrap_or(last)));
        return Some(Candidate { function, types: types.take(count).collect(), positions: (0..count).collect() });
    }
    let named = notation.names.iter().map(|name| function.parameter_names.iter().position(|own| own == name));
    let positions: Vec<usize> = (0..count - notation.names.len()).map(Some).chain(named).collect::<Option<_>>()?;
    let is_given_right = |position| match positions.iter().filter(|&&given| given == position).count() {
        0 => position >= declared - function.defaults.len(),
        times => times == 1,
    };
    (count <= declared && (0..declared).all(is_given_right)).then(|| Candidate {
        function,
        types: positions.iter().map(|&at| function.parameters[at]).collect(),
        positions,
    })
}

impl Binder<'_> {
    pub fn builtin(&mut self, name: &'static str, args: Vec<Expr>) -> Result<Expr> {
        self.function(&ast::QualifiedName::builtin(name, 0), args, Notation::default())
    }

    fn function(&mut self, name: &ast::QualifiedName, mut args: Vec<Expr>, notation: Notation<'_>) -> Result<Expr> {
        if args.len() > MAX_ARGUMENTS {
            bail!(TOO_MANY_ARGUMENTS, "cannot pass more than {MAX_ARGUMENTS} arguments to a function");
        }
        let path = self.session.search_path();
        path.check_database(name)?;
        let is_builtin = name
            .schema
            .as_ref()
            .map(|schema| path.schema(schema))
            .transpose()?
            .is_none_or(|schema| schema == crate::catalog::PG_CATALOG);
        let actual: Vec<Type> = args.iter().map(|arg| arg.ty).collect();
        let overloads = if is_builtin { functions::named(&name.name) } else { &[] };
        let choice = choose(
            overloads.iter().filter_map(|function| candidate(function, args.len(), notation)).collect(),
            &actual,
        );
        // `text(x)` is a cast, unless a function fits as it is.
        if let ([from], Some(to)) = (&actual[..], path.find_type(name)?.filter(|to| !to.is_record()))
            && (*from == Type::UNKNOWN || !matches!(&choice, Choice::One(chosen) if chosen.types == actual))
            && can_coerce(*from, to, Coercion::Explicit)
        {
            return self.cast(args.swap_remove(0), to, NO_MODIFIER, Coercion::Explicit);
        }
        let signature = || {
            format!("function {name}({})", actual.iter().map(|&ty| self.type_text(ty)).collect::<Vec<_>>().join(", "))
        };
        match choice {
            Choice::One(chosen) => self.arrange(chosen, args, notation),
            Choice::Several => Err(error!(AMBIGUOUS_FUNCTION, "{} is not unique", signature())
                .hint("Could not choose a best candidate function. You might need to add explicit type casts.")),
            Choice::None => Err(error!(UNDEFINED_FUNCTION, "{} does not exist", signature()).hint(
                "No function matches the given name and argument types. You might need to add explicit type casts.",
            )),
        }
    }

    /// Casts the arguments and puts them in the order of the parameters, with the defaults.
    fn arrange(&mut self, chosen: Candidate, given: Vec<Expr>, notation: Notation<'_>) -> Result<Expr> {
        let Candidate { function, types, positions } = chosen;
        let bindings = Bindings::infer(&types, &given.iter().map(|arg| arg.ty).collect::<Vec<_>>()).unwrap_or_default();
        let (declared, first_default) =
            (function.parameters.len(), function.parameters.len() - function.defaults.len());
        let mut slots: Vec<Option<Expr>> = vec![None; declared.max(given.len())];
        for ((arg, ty), position) in given.into_iter().zip(types).zip(positions) {
            slots[position] = Some(match ty {
                Type::ANY if matches!(arg.op, Op::Constant(_)) => Expr { modifier: NO_MODIFIER, ..arg },
                Type::ANY => arg,
                _ => self.coerce(arg, bindings.resolve(ty)?)?,
            });
        }
        let default = |position: usize| {
            let ty = function.parameters[position];
            Ok(Expr::constant(ty.parse(&function.defaults[position - first_default], self.session)?, ty))
        };
        let mut args: Vec<Expr> = slots
            .into_iter()
            .enumerate()
            .map(|(position, slot)| slot.map_or_else(|| default(position), Ok))
            .collect::<Result<_>>()?;
        let call = |args| Ok(Expr::new(Op::Call(Callee(function)), args, bindings.resolve(function.result)?));
        match function.parameters.last().filter(|_| function.is_variadic) {
            Some(&Type::ANY) if notation.is_variadic => {
                if args[declared - 1].ty.element().is_none() {
                    bail!(DATATYPE_MISMATCH, "VARIADIC argument must be an array");
                }
                call(args).map(|call| Expr { op: Op::SpreadCall(Callee(function)), ..call })
            }
            Some(&last) if last != Type::ANY && !notation.is_variadic && args[declared - 1].ty != last => {
                let rest = args.split_off(declared - 1);
                args.push(Expr::new(Op::Array { is_nested: false }, rest.clone(), array_of(rest[0].ty)?));
                call(args)
            }
            _ => call(args),
        }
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
        } = call;
        let before: Vec<u32> = self.levels.iter().map(|level| level.reference_count).collect();
        let (set_count, window_count) = (self.level().sets.len(), self.window_call_count());
        let mut args = self.list(arguments)?;
        let mut order = order_by
            .iter()
            .map(|item| self.expr(&item.expr).and_then(|key| self.sort_key(key, item)))
            .collect::<Result<Vec<_>>>()?;

        args.extend(order.iter().filter(|_| *within_group).map(|(key, _)| key.clone()));
        let mut bound = self.function(name, args, Notation { names: argument_names, is_variadic: *variadic })?;
        let body = if let Op::Call(callee) = &bound.op { Some(&callee.0.body) } else { None };

        let extras = [
            (*star, "*"),
            (*distinct, "DISTINCT"),
            (*within_group, "WITHIN GROUP"),
            (!order.is_empty(), "ORDER BY"),
            (filter.is_some(), "FILTER"),
        ];
        let extra = extras.into_iter().find(|(is_given, _)| *is_given).map(|(_, words)| words);
        match (body, extra, over) {
            (Some(Body::Aggregate { kind: AggregateKind::Plain, .. }), ..) if *within_group => {
                bail!(WRONG_OBJECT_TYPE, "{name} is not an ordered-set aggregate, so it cannot have WITHIN GROUP")
            }
            (Some(Body::Aggregate { kind: AggregateKind::Ordered(_) | AggregateKind::Hypothetical, .. }), ..)
                if !within_group =>
            {
                bail!(WRONG_OBJECT_TYPE, "WITHIN GROUP is required for ordered-set aggregate {name}")
            }
            (Some(Body::Aggregate { kind: AggregateKind::Ordered(count), .. }), ..) if *count != arguments.len() => {
                bail!(UNDEFINED_FUNCTION, "ordered-set aggregate {name} requires {count} direct arguments")
            }
            (Some(Body::Aggregate { kind: AggregateKind::Hypothetical, .. }), ..) => {
                if arguments.len() != order.len() {
                    bail!(UNDEFINED_FUNCTION, "{name} needs as many direct arguments as ordering columns");
                }
                for (direct, sorted) in (0..order.len()).zip(order.len()..) {
                    let (mut pair, _) =
                        self.unify(vec![bound.args[sorted].take(), bound.args[direct].take()], "WITHIN GROUP")?;
                    (bound.args[sorted], bound.args[direct]) = (pair[0].take(), pair[1].take());
                }
            }
            (Some(Body::Aggregate { .. }), _, _) if bound.args.is_empty() && !star => {
                bail!(WRONG_OBJECT_TYPE, "{name}(*) must be used to call a parameterless aggregate function")
            }
            (Some(Body::Window(_)), _, None) => {
                bail!(WRONG_OBJECT_TYPE, "window function {name} requires an OVER clause")
            }
            (Some(Body::Window(_)), Some(extra), _) if extra != "*" => {
                bail!(FEATURE_NOT_SUPPORTED, "{extra} is not implemented for non-aggregate window functions")
            }
            (Some(Body::Aggregate { .. } | Body::Window(_)), _, _) => {}
            (_, Some(extra), _) => {
                bail!(WRONG_OBJECT_TYPE, "{extra} specified, but {name} is not an aggregate function")
            }
            (_, _, Some(_)) => bail!(
                WRONG_OBJECT_TYPE,
                "OVER specified, but {name} is not a window function nor an aggregate function"
            ),
            (Some(Body::Set(_)), _, _) => return self.set_call(bound),
            _ => return Ok(bound),
        }

        if *within_group {
            order.iter_mut().zip(&bound.args[arguments.len()..]).for_each(|(key, cast)| key.0 = cast.clone());
        }
        if *distinct {
            bound.args.iter().try_for_each(|arg| self.ordered(arg.clone(), "equality").map(drop))?;
            if !order.iter().all(|(key, _)| bound.args.iter().any(|arg| arg.unlabelled() == key.unlabelled())) {
                bail!(
                    INVALID_COLUMN_REFERENCE,
                    "in an aggregate with DISTINCT, ORDER BY expressions must appear in argument list"
                );
            }
            order.extend(bound.args.iter().map(|arg| (arg.clone(), SortOrder::default())));
        }
        let filter = filter.as_ref().map(|filter| self.condition(filter, Clause::plain("FILTER"))).transpose()?;
        let (kind, code) = match over {
            Some(_) => ("window", crate::error::SqlState::WINDOWING_ERROR),
            None => ("aggregate", crate::error::SqlState::GROUPING_ERROR),
        };
        if self.level().sets.len() > set_count {
            bail!(FEATURE_NOT_SUPPORTED, "{kind} function calls cannot contain set-returning function calls");
        }
        if self.window_call_count() > window_count {
            return Err(crate::error::Error::new(
                code,
                format!("{kind} function calls cannot contain window function calls"),
            ));
        }
        let call = AggregateCall { call: bound, distinct: *distinct, order, filter };
        match over {
            Some(_) if !call.order.is_empty() => {
                bail!(FEATURE_NOT_SUPPORTED, "DISTINCT and ORDER BY are not implemented for window functions")
            }
            Some(over) => self.window_call(call, over),
            None => self.aggregate_call(call, &before),
        }
    }

    /// An aggregate belongs to the innermost query whose columns it uses. `before` has each level's count of references
    /// from before its arguments were bound.
    fn aggregate_call(&mut self, call: AggregateCall, before: &[u32]) -> Result<Expr> {
        let depth = (0..before.len())
            .rev()
            .find(|&depth| self.levels[depth].reference_count != before[depth])
            .unwrap_or(before.len() - 1);
        let (fresh, ty) = (self.new_column(), call.call.ty);
        let level = &mut self.levels[depth];
        if !level.clause.allows_aggregates {
            bail!(GROUPING_ERROR, "aggregate functions are not allowed in {}", level.clause.name);
        }
        let used: Vec<_> = call.call.args.iter().chain(&call.filter).flat_map(Expr::columns).collect();
        if level.aggregates.iter().any(|(id, _)| used.contains(id)) {
            bail!(GROUPING_ERROR, "aggregate function calls cannot be nested");
        }
        let known =
            level.aggregates.iter().find(|(_, known)| *known == call && !call.call.is_volatile()).map(|(id, _)| *id);
        level.aggregates.extend(known.is_none().then_some((fresh, call)));
        Ok(Expr::column(known.unwrap_or(fresh), ty, NO_MODIFIER))
    }

    fn set_call(&mut self, call: Expr) -> Result<Expr> {
        let clause = self.level().clause;
        if !clause.allows_sets {
            bail!(FEATURE_NOT_SUPPORTED, "set-returning functions are not allowed in {}", clause.name);
        }
        let (known, ty) = (self.level().sets.iter().find(|(_, known)| *known == call).map(|(id, _)| *id), call.ty);
        let id = known.unwrap_or_else(|| self.new_column());
        self.remember_fields(id, &call);
        self.level().sets.extend(known.is_none().then_some((id, call)));
        Ok(Expr::column(id, ty, NO_MODIFIER))
    }

    pub(super) fn sort_key(&mut self, key: Expr, item: &ast::OrderItem) -> Result<(Expr, SortOrder)> {
        let descending = match &item.direction {
            ast::Direction::Ascending => false,
            ast::Direction::Descending => true,
            ast::Direction::Using(operator) => match self.operator_name(operator)? {
                name @ ("<" | ">" | "~<~" | "~>~") => name.contains('>'),
                name => bail!(WRONG_OBJECT_TYPE, "operator {name} is not a valid ordering operator"),
            },
        };
        Ok((self.ordered(key, "ordering")?, SortOrder::new(descending, item.nulls_first)))
    }
}

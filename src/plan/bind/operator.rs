//! Operators, comparisons of rows, IN, ANY and ALL.

use super::Binder;
use super::coerce::{can_coerce, common_type};
use super::overload::{Bindings, Candidate, Choice, array_of, choose};
use crate::catalog::resolved::SubLinkKind;
use crate::catalog::{Callee, EXTENSION_TYPES, Expr, Object, Op, PG_CATALOG, Spelling};
use crate::error::{Result, bail, error};
use crate::functions::{self, Coercion};
use crate::sql::ast::{self, ExprKind};
use crate::types::Type;

impl Binder<'_> {
    /// The operator, and the types of its operands and its result.
    fn resolve_operator(
        &mut self,
        name: &str,
        actual: &[Type],
    ) -> Result<(Callee, Vec<Type>, Type)> {
        let catalog = self.session.search_path().catalog;
        let overloads = || {
            functions::named(name).iter().filter(|function| {
                function.parameters.len() == actual.len() && function.home(catalog).is_some()
            })
        };
        let known = actual.iter().map(|ty| ty.base()).find(|&ty| ty != Type::UNKNOWN);
        let is_exact = |(&declared, &actual): (&Type, &Type)| {
            Some(declared) == if actual == Type::UNKNOWN { known } else { Some(actual.base()) }
        };
        if let Some(exact) =
            overloads().find(|function| function.parameters.iter().zip(actual).all(is_exact))
        {
            return Ok((Callee::Builtin(exact), exact.parameters.clone(), exact.result));
        }
        let candidates = overloads().map(|function| Candidate {
            function: Callee::Builtin(function),
            types: function.parameters.clone(),
            positions: Vec::new(),
        });
        let fault = match choose(candidates.collect(), actual) {
            Choice::One(Candidate { function, types, .. }) => {
                let bindings = Bindings::infer(&types, actual).unwrap_or_default();
                return Ok((
                    function.clone(),
                    types.iter().map(|&ty| bindings.resolve(ty)).collect::<Result<_>>()?,
                    bindings.resolve(function.result)?,
                ));
            }
            Choice::None => error!(UNDEFINED_FUNCTION, "operator does not exist: ").hint(
                "No operator matches the given name and argument types. You might need to add \
                 explicit type casts.",
            ),
            Choice::Several => error!(AMBIGUOUS_FUNCTION, "operator is not unique: ").hint(
                "Could not choose a best candidate operator. You might need to add explicit type \
                 casts.",
            ),
        };
        let mut words: Vec<String> = actual.iter().map(|&ty| self.type_text(ty)).collect();
        words.insert(actual.len() - 1, name.to_owned());
        let mut fault = fault;
        fault.message += &words.join(" ");
        Err(fault)
    }

    pub fn operator_name<'o>(&self, operator: &'o ast::Operator) -> Result<&'o str> {
        let path = self.session.search_path();
        let homes = || {
            EXTENSION_TYPES
                .iter()
                .filter_map(|own| path.catalog.object(own.0))
                .map(Object::schema)
                .chain([PG_CATALOG])
        };
        match &operator.schema {
            Some(schema)
                if !path.schema(schema).map(|schema| homes().any(|home| home == schema))? =>
            {
                bail!(UNDEFINED_FUNCTION, "operator does not exist: {schema}.{}", operator.name)
            }
            _ => Ok(&operator.name),
        }
    }

    pub fn operator(&mut self, name: &str, operands: Vec<Expr>) -> Result<Expr> {
        let (callee, types, result) = self.resolve_operator(
            name,
            &operands.iter().map(|operand| operand.ty).collect::<Vec<_>>(),
        )?;
        let args = operands
            .into_iter()
            .zip(types)
            .map(|(operand, ty)| self.coerce(operand, ty))
            .collect::<Result<_>>()?;
        Ok(Expr::new(Op::Call(callee), args, result))
    }

    /// Binds `a = b` and gives it another meaning.
    pub(super) fn equality(
        &mut self,
        left: Expr,
        right: Expr,
        op: fn(Callee) -> Op,
    ) -> Result<Expr> {
        let test = self.operator("=", vec![left, right])?;
        let Op::Call(callee) = test.op else { unreachable!("an operator is a call") };
        Ok(Expr { op: op(callee), ..test })
    }

    /// The fields of a row constructor, or else the one value.
    fn fields_or_value(&mut self, expr: &ast::Expr) -> Result<Vec<Expr>> {
        if let ExprKind::Row { fields, .. } = &expr.kind {
            self.expanded_list(fields)
        } else {
            Ok(vec![self.expr(expr)?])
        }
    }

    pub(super) fn binary(
        &mut self,
        name: &str,
        left: &ast::Expr,
        right: &ast::Expr,
    ) -> Result<Expr> {
        match (&left.kind, &right.kind) {
            (ExprKind::Row { .. }, ExprKind::Row { .. }) => {
                let (left, right) = (self.fields_or_value(left)?, self.fields_or_value(right)?);
                self.compare_rows(name, left, right)
            }
            (ExprKind::Row { .. }, ExprKind::Subquery(query)) => {
                self.tested_subquery(left, name, SubLinkKind::RowCompare, query)
            }
            _ => {
                let operands = vec![self.expr(left)?, self.expr(right)?];
                self.operator(name, operands)
            }
        }
    }

    fn compare_rows(&mut self, name: &str, left: Vec<Expr>, right: Vec<Expr>) -> Result<Expr> {
        if left.len() != right.len() {
            bail!(SYNTAX_ERROR, "unequal number of entries in row expressions");
        }
        let pairs: Vec<Vec<Expr>> =
            left.into_iter().zip(right).map(|(left, right)| vec![left, right]).collect();
        self.count_nodes(3 * pairs.iter().flatten().map(Expr::size).sum::<usize>())?;
        let mut tests = |name: &str| -> Result<Vec<Expr>> {
            pairs
                .iter()
                .map(|pair| {
                    self.operator(name, pair.clone())
                        .and_then(|test| self.require(test, Type::BOOL, "a row comparison"))
                })
                .collect()
        };
        match (name, pairs.len()) {
            (_, 0) => bail!(FEATURE_NOT_SUPPORTED, "cannot compare rows of zero length"),
            ("=", _) | (_, 1) => Ok(Expr::junction(Op::And, tests(name)?)),
            ("<>", _) => Ok(Expr::junction(Op::Or, tests(name)?)),
            ("<" | "<=" | ">" | ">=", _) => {
                // The first pair that is not equal decides. A pair with a null makes the result
                // null.
                let (mut decisions, mut branches) = (tests(name)?, Vec::new());
                let last = decisions.pop();
                for (is_equal, decision) in tests("=")?.into_iter().zip(decisions) {
                    branches
                        .extend([Expr::boolean(Op::Is(true), vec![is_equal]).negated(), decision]);
                }
                let exact = Expr::boolean(Op::Case, branches.into_iter().chain(last).collect());
                // Implied by the exact test, and of a form that an index can use.
                let implied = tests(&format!("{}=", &name[..1]))?.swap_remove(0);
                Ok(Expr::boolean(Op::And, vec![implied, exact]).spelled(Spelling::Standard))
            }
            _ => tests(name).and(Err(error!(
                FEATURE_NOT_SUPPORTED,
                "could not determine interpretation of row comparison operator {name}"
            ))),
        }
    }

    pub(super) fn is_distinct(&mut self, left: &ast::Expr, right: &ast::Expr) -> Result<Expr> {
        let (left, right) = match (&left.kind, &right.kind) {
            (_, ExprKind::Literal(ast::Literal::Null)) => {
                return Ok(Expr::boolean(Op::IsNull, vec![self.expr(left)?])
                    .negated()
                    .spelled(Spelling::Standard));
            }
            (ExprKind::Row { .. }, ExprKind::Row { .. }) => {
                (self.fields_or_value(left)?, self.fields_or_value(right)?)
            }
            _ => (vec![self.expr(left)?], vec![self.expr(right)?]),
        };
        if left.len() != right.len() {
            bail!(SYNTAX_ERROR, "unequal number of entries in row expressions");
        }
        Ok(Expr::junction(
            Op::Or,
            left.into_iter()
                .zip(right)
                .map(|(left, right)| self.equality(left, right, Op::IsDistinct))
                .collect::<Result<_>>()?,
        ))
    }

    pub(super) fn between(
        &mut self,
        operand: &ast::Expr,
        low: &ast::Expr,
        high: &ast::Expr,
        negated: bool,
    ) -> Result<Expr> {
        let (op, above, below) = if negated { (Op::Or, "<", ">") } else { (Op::And, ">=", "<=") };
        Ok(Expr::boolean(
            op,
            vec![self.binary(above, operand, low)?, self.binary(below, operand, high)?],
        ))
    }

    pub(super) fn in_list(
        &mut self,
        operand: &ast::Expr,
        list: &[ast::Expr],
        negated: bool,
    ) -> Result<Expr> {
        let (name, op) = if negated { ("<>", Op::And) } else { ("=", Op::Or) };
        if matches!(operand.kind, ExprKind::Row { .. }) {
            return Ok(Expr::junction(
                op,
                list.iter().map(|item| self.binary(name, operand, item)).collect::<Result<_>>()?,
            ));
        }
        let (left, items) = (self.expr(operand)?, self.list(list)?);
        let types = || items.iter().chain([&left]).map(|item| item.ty);
        let common = common_type(types()).ok().filter(|&common| {
            items.len() > 1
                && !common.is_record()
                && types().all(|ty| can_coerce(ty, common, Coercion::Implicit))
        });
        match common.and_then(|common| Some((common, common.array()?))) {
            Some((common, array)) => {
                let items = items
                    .into_iter()
                    .map(|item| self.coerce(item, common))
                    .collect::<Result<_>>()?;
                self.quantified(
                    left,
                    name,
                    negated,
                    Expr::new(Op::Array { is_nested: false }, items, array),
                )
            }
            None if self.count_nodes(left.size() * items.len()).is_err() => {
                Err(super::too_complex())
            }
            None => Ok(Expr::junction(
                op,
                items
                    .into_iter()
                    .map(|item| self.operator(name, vec![left.clone(), item]))
                    .collect::<Result<_>>()?,
            )),
        }
    }

    pub fn quantified(
        &mut self,
        left: Expr,
        name: &str,
        is_all: bool,
        array: Expr,
    ) -> Result<Expr> {
        let item = if array.ty == Type::UNKNOWN { Some(array.ty) } else { array.ty.element() };
        let item = item.ok_or_else(|| {
            error!(WRONG_OBJECT_TYPE, "op ANY/ALL (array) requires array on right side")
        })?;
        let (operator, types, result) = self.resolve_operator(name, &[left.ty, item])?;
        if result != Type::BOOL {
            bail!(WRONG_OBJECT_TYPE, "op ANY/ALL (array) requires operator to yield boolean");
        }
        Ok(Expr::boolean(
            Op::ScalarArrayOp { operator, is_all },
            vec![self.coerce(left, types[0])?, self.coerce(array, array_of(types[1])?)?],
        ))
    }

    /// Compares a value or a row with the rows of a subquery.
    pub(super) fn tested_subquery(
        &mut self,
        left: &ast::Expr,
        name: &str,
        kind: SubLinkKind,
        query: &ast::Query,
    ) -> Result<Expr> {
        let (left, query) = (self.fields_or_value(left)?, self.subquery(query)?);
        if left.len() != query.targets.len() {
            let amount = if left.len() < query.targets.len() { "many" } else { "few" };
            bail!(SYNTAX_ERROR, "subquery has too {amount} columns");
        }
        let results: Vec<Expr> =
            self.copies(&query.targets).into_iter().map(|result| result.expr).collect();
        let columns = results.iter().filter_map(Expr::as_column).collect();
        let test = self.compare_rows(name, left, results)?;
        Ok(Expr::boolean(self.sublink(kind, query, columns), vec![test]))
    }
}

//! Operators, comparisons of rows, IN, ANY and ALL.

use super::Binder;
use super::coerce::{can_coerce, common_type};
use super::expr::negate_if;
use super::overload::{Bindings, Candidate, Choice, array_of, choose};
use crate::catalog::resolved::SubLinkKind;
use crate::catalog::{Callee, EXTENSION_TYPES, Expr, Object, Op, PG_CATALOG, Spelling};
use crate::error::{Result, bail, error};
use crate::functions::{self, Coercion};
use crate::sql::ast::{self, ExprKind};
use crate::types::Type;

/// The operator that was chosen, with the types that it has in this use.
struct ResolvedOperator {
    callee: Callee,
    operands: Vec<Type>,
    result: Type,
}

impl Binder<'_> {
    fn resolve_operator(&mut self, name: &str, actual: &[Type]) -> Result<ResolvedOperator> {
        let catalog = self.session.search_path().catalog;
        let overloads = || {
            functions::named(name).iter().filter(|function| {
                function.parameters.len() == actual.len() && function.home(catalog).is_some()
            })
        };

        // At first, an operand of unknown type is taken to have that of the other.
        let known = actual.iter().map(|ty| ty.base()).find(|&ty| ty != Type::UNKNOWN);
        let is_exact = |(&declared, &actual): (&Type, &Type)| {
            Some(declared) == if actual == Type::UNKNOWN { known } else { Some(actual.base()) }
        };
        if let Some(exact) =
            overloads().find(|function| function.parameters.iter().zip(actual).all(is_exact))
        {
            let callee = Callee::Builtin(exact);
            let operands = exact.parameters.clone();
            return Ok(ResolvedOperator { callee, operands, result: exact.result });
        }

        let candidates = overloads().map(|function| Candidate {
            function: Callee::Builtin(function),
            types: function.parameters.clone(),
            positions: Vec::new(),
        });
        match choose(candidates.collect(), actual) {
            Choice::One(Candidate { function: callee, types, .. }) => {
                let bindings = Bindings::infer(&types, actual).unwrap_or_default();
                let operands =
                    types.iter().map(|&ty| bindings.resolve(ty)).collect::<Result<_>>()?;
                let result = bindings.resolve(callee.result)?;
                Ok(ResolvedOperator { callee, operands, result })
            }
            Choice::None => {
                let usage = self.operator_text(name, actual);
                Err(error!(UNDEFINED_FUNCTION, "operator does not exist: {usage}").hint(
                    "No operator matches the given name and argument types. \
                     You might need to add explicit type casts.",
                ))
            }
            Choice::Several => {
                let usage = self.operator_text(name, actual);
                Err(error!(AMBIGUOUS_FUNCTION, "operator is not unique: {usage}").hint(
                    "Could not choose a best candidate operator. \
                     You might need to add explicit type casts.",
                ))
            }
        }
    }

    /// Such as `integer + text`.
    fn operator_text(&self, name: &str, operands: &[Type]) -> String {
        let mut words: Vec<String> = operands.iter().map(|&ty| self.type_text(ty)).collect();
        words.insert(operands.len() - 1, name.to_owned());
        words.join(" ")
    }

    /// The bare name of an operator. All operators are built in, so a schema before it must be
    /// `pg_catalog` or that of an extension.
    pub fn operator_name<'o>(&self, operator: &'o ast::Operator) -> Result<&'o str> {
        if let Some(name) = &operator.schema {
            let path = self.session.search_path();
            let schema = path.schema(name)?;
            let extensions = EXTENSION_TYPES.iter().filter_map(|ty| path.catalog.object(ty.0));
            if !extensions.map(Object::schema).chain([PG_CATALOG]).any(|home| home == schema) {
                bail!(UNDEFINED_FUNCTION, "operator does not exist: {name}.{}", operator.name);
            }
        }
        Ok(&operator.name)
    }

    /// Applies the operator with this name to one or two operands.
    pub fn operator(&mut self, name: &str, operands: Vec<Expr>) -> Result<Expr> {
        let actual: Vec<Type> = operands.iter().map(|operand| operand.ty).collect();
        let ResolvedOperator { callee, operands: types, result } =
            self.resolve_operator(name, &actual)?;
        let pairs = operands.into_iter().zip(types);
        let args = pairs.map(|(operand, ty)| self.coerce(operand, ty)).collect::<Result<_>>()?;
        Ok(Expr::new(Op::Call(callee), args, result))
    }

    /// Binds `a = b` and gives it another meaning.
    fn equality(&mut self, left: Expr, right: Expr, op: fn(Callee) -> Op) -> Result<Expr> {
        let test = self.operator("=", vec![left, right])?;
        let Op::Call(callee) = test.op else { unreachable!("an operator is a call") };
        Ok(Expr { op: op(callee), ..test })
    }

    /// The fields of a row constructor, or else the one value.
    pub(super) fn fields_or_value(&mut self, expr: &ast::Expr) -> Result<Vec<Expr>> {
        if let ExprKind::Row { fields, .. } = &expr.kind {
            self.expanded_list(fields)
        } else {
            Ok(vec![self.expr(expr)?])
        }
    }

    /// Binds `left name right`, where the sides may be row constructors.
    pub(super) fn binary(
        &mut self,
        name: &str,
        left: &ast::Expr,
        right: &ast::Expr,
    ) -> Result<Expr> {
        match (&left.kind, &right.kind) {
            (ExprKind::Row { .. }, ExprKind::Row { .. }) => {
                let left = self.fields_or_value(left)?;
                let right = self.fields_or_value(right)?;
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

    /// Compares two rows, field by field.
    pub(super) fn compare_rows(
        &mut self,
        name: &str,
        left: Vec<Expr>,
        right: Vec<Expr>,
    ) -> Result<Expr> {
        if left.len() != right.len() {
            bail!(SYNTAX_ERROR, "unequal number of entries in row expressions");
        }
        let pairs: Vec<Vec<Expr>> =
            left.into_iter().zip(right).map(|(left, right)| vec![left, right]).collect();
        // Each pair is copied into as many as three tests.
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
                let mut decisions = tests(name)?;
                let last = decisions.pop();
                let mut branches = Vec::new();
                for (is_equal, decision) in tests("=")?.into_iter().zip(decisions) {
                    branches.push(Expr::boolean(Op::Is(true), vec![is_equal]).negated());
                    branches.push(decision);
                }
                branches.extend(last);
                let exact = Expr::boolean(Op::Case, branches);

                // Implied by the exact test, and of a form that an index can use.
                let implied = tests(&format!("{}=", &name[..1]))?.swap_remove(0);
                Ok(Expr::boolean(Op::And, vec![implied, exact]).spelled(Spelling::Standard))
            }
            _ => {
                // That there is no such operator is the better error.
                tests(name)?;
                bail!(
                    FEATURE_NOT_SUPPORTED,
                    "could not determine interpretation of row comparison operator {name}"
                )
            }
        }
    }

    pub(super) fn null_if(&mut self, left: &ast::Expr, right: &ast::Expr) -> Result<Expr> {
        let left = self.expr(left)?;
        let right = self.expr(right)?;
        let test = self.equality(left, right, Op::NullIf)?;
        Ok(Expr { ty: test.args[0].ty, ..test })
    }

    /// `IS [NOT] DISTINCT FROM`.
    pub(super) fn is_distinct(
        &mut self,
        left: &ast::Expr,
        right: &ast::Expr,
        negated: bool,
    ) -> Result<Expr> {
        // Against a plain NULL it is a null test, which needs no equality and does not look into a
        // record.
        let is_null = |side: &ast::Expr| matches!(side.kind, ExprKind::Literal(ast::Literal::Null));
        if is_null(left) || is_null(right) {
            let operand = if is_null(right) { left } else { right };
            let test = Expr::boolean(Op::IsNull, vec![self.expr(operand)?]);
            return Ok(negate_if(!negated, test).spelled(Spelling::Standard));
        }

        let (left, right) = match (&left.kind, &right.kind) {
            (ExprKind::Row { .. }, ExprKind::Row { .. }) => {
                (self.fields_or_value(left)?, self.fields_or_value(right)?)
            }
            _ => (vec![self.expr(left)?], vec![self.expr(right)?]),
        };
        if left.len() != right.len() {
            bail!(SYNTAX_ERROR, "unequal number of entries in row expressions");
        }
        let pairs = left.into_iter().zip(right);
        let tests = pairs.map(|(left, right)| self.equality(left, right, Op::IsDistinct));
        Ok(negate_if(negated, Expr::junction(Op::Or, tests.collect::<Result<_>>()?)))
    }

    /// `[NOT] BETWEEN [SYMMETRIC]`, which is written out as comparisons.
    pub(super) fn between(
        &mut self,
        operand: &ast::Expr,
        low: &ast::Expr,
        high: &ast::Expr,
        negated: bool,
        is_symmetric: bool,
    ) -> Result<Expr> {
        if is_symmetric {
            let forward = self.between(operand, low, high, negated, false)?;
            let backward = self.between(operand, high, low, negated, false)?;
            let op = if negated { Op::And } else { Op::Or };
            return Ok(Expr::boolean(op, vec![forward, backward]));
        }
        let (op, to_low, to_high) =
            if negated { (Op::Or, "<", ">") } else { (Op::And, ">=", "<=") };
        let tests = vec![self.binary(to_low, operand, low)?, self.binary(to_high, operand, high)?];
        Ok(Expr::boolean(op, tests))
    }

    /// `[NOT] IN (list)`. It is a test of an array if the items have a common type, and otherwise
    /// one comparison for each.
    pub(super) fn in_list(
        &mut self,
        operand: &ast::Expr,
        list: &[ast::Expr],
        negated: bool,
    ) -> Result<Expr> {
        let (name, op) = if negated { ("<>", Op::And) } else { ("=", Op::Or) };
        if matches!(operand.kind, ExprKind::Row { .. }) {
            let tests = list.iter().map(|item| self.binary(name, operand, item));
            return Ok(Expr::junction(op, tests.collect::<Result<_>>()?));
        }

        let left = self.expr(operand)?;
        let items = self.list(list)?;
        let types = || items.iter().chain([&left]).map(|item| item.ty);
        if items.len() > 1
            && let Ok(common) = common_type(types())
            && !common.is_record()
            && types().all(|ty| can_coerce(ty, common, Coercion::Implicit))
            && let Some(array_type) = common.array()
        {
            let items = items.into_iter().map(|item| self.coerce(item, common));
            let items = items.collect::<Result<_>>()?;
            let array = Expr::new(Op::Array { is_nested: false }, items, array_type);
            return self.quantified(left, name, negated, array);
        }

        self.count_nodes(left.size() * items.len())?;
        let tests = items.into_iter().map(|item| self.operator(name, vec![left.clone(), item]));
        Ok(Expr::junction(op, tests.collect::<Result<_>>()?))
    }

    /// `left name ANY (array)`, or ALL.
    pub fn quantified(
        &mut self,
        left: Expr,
        name: &str,
        is_all: bool,
        array: Expr,
    ) -> Result<Expr> {
        let item = if array.ty == Type::UNKNOWN { Some(array.ty) } else { array.ty.element() };
        let Some(item) = item else {
            bail!(WRONG_OBJECT_TYPE, "op ANY/ALL (array) requires array on right side");
        };
        let ResolvedOperator { callee, operands, result } =
            self.resolve_operator(name, &[left.ty, item])?;
        if result != Type::BOOL {
            bail!(WRONG_OBJECT_TYPE, "op ANY/ALL (array) requires operator to yield boolean");
        }
        let left = self.coerce(left, operands[0])?;
        let array = self.coerce(array, array_of(operands[1])?)?;
        Ok(Expr::boolean(Op::ScalarArrayOp { operator: callee, is_all }, vec![left, array]))
    }
}

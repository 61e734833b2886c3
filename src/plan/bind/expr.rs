//! Value expressions: the dispatch on each form, and the forms that have no file of their own.

use super::coerce::common_typmod;
use super::overload::array_of;
use super::{Binder, Clause, column_name};
use crate::catalog::resolved::{Output, SubLinkKind};
use crate::catalog::{Expr, Name, Op, Spelling};
use crate::error::{Result, bail, error};
use crate::functions::Coercion;
use crate::runtime::check_stack_depth;
use crate::sql::ast::{self, ExprKind, Indirection, IsTest, Literal, ValueFunction};
use crate::types::{NO_TYPMOD, Type, Value};

const MAX_PARAMETERS: u32 = 65_535;

pub fn negate_if(negated: bool, test: Expr) -> Expr {
    if negated { test.negated() } else { test }
}

impl Binder<'_> {
    /// Binds under the rules of another clause.
    pub(super) fn within<T>(
        &mut self,
        clause: Clause,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let outer = std::mem::replace(&mut self.level().clause, clause);
        let bound = bind(self);
        self.level().clause = outer;
        bound
    }

    pub(super) fn expr_in(&mut self, expr: &ast::Expr, clause: Clause) -> Result<Expr> {
        self.within(clause, |binder| binder.expr(expr))
    }

    /// Binds an expression that must be a boolean.
    pub(super) fn condition(&mut self, expr: &ast::Expr, clause: Clause) -> Result<Expr> {
        self.within(clause, |binder| binder.boolean(expr, clause.name))
    }

    fn boolean(&mut self, expr: &ast::Expr, construct: &str) -> Result<Expr> {
        let bound = self.expr(expr)?;
        self.require(bound, Type::BOOL, construct).map_err(|error| error.at(expr.offset))
    }

    pub(super) fn list(&mut self, exprs: &[ast::Expr]) -> Result<Vec<Expr>> {
        exprs.iter().map(|expr| self.expr(expr)).collect()
    }

    /// The columns that `t.*` or `(value).*` stands for, or else the expression with its name.
    pub(super) fn expanded(&mut self, expr: &ast::Expr) -> Result<Vec<Output>> {
        let columns = match &expr.kind {
            ExprKind::Star(qualifier) => self.star(qualifier),
            ExprKind::Column(parts) => self.column(parts).map(|column| vec![column]),
            ExprKind::Indirection(base, steps)
                if matches!(steps.last(), Some(Indirection::Star)) =>
            {
                let base = self.expr(base)?;
                let record = self.indirect(base, &steps[..steps.len() - 1])?;
                self.fields_of(&record)
            }
            _ => Ok(vec![Output {
                expr: self.expr(expr)?,
                name: column_name(expr).unwrap_or(Name::new_static("?column?")),
            }]),
        };
        columns.map_err(|error| error.at(expr.offset))
    }

    /// An expression for each field of a record.
    pub(super) fn fields_of(&mut self, record: &Expr) -> Result<Vec<Output>> {
        if let Some(columns) = self.columns_of_row(record) {
            return Ok(columns.to_vec());
        }
        let fields = self.row_fields(record)?;
        self.count_nodes(record.size() * fields.len())?;
        Ok(fields
            .iter()
            .enumerate()
            .map(|(index, field)| Output {
                name: field.name.clone(),
                expr: self.field_of(record.clone(), index, field),
            })
            .collect())
    }

    /// Binds a list, with each `*` expanded.
    pub(super) fn expanded_list(&mut self, exprs: &[ast::Expr]) -> Result<Vec<Expr>> {
        let mut all = Vec::with_capacity(exprs.len());
        for expr in exprs {
            all.extend(self.expanded(expr)?.into_iter().map(|column| column.expr));
        }
        Ok(all)
    }

    /// Binds an expression. An error that has no position yet gets this one's.
    pub(super) fn expr(&mut self, expr: &ast::Expr) -> Result<Expr> {
        check_stack_depth()?;
        self.count_nodes(1)?;
        self.node(expr).map_err(|error| error.at(expr.offset))
    }

    fn node(&mut self, expr: &ast::Expr) -> Result<Expr> {
        match &expr.kind {
            ExprKind::Literal(literal) => self.literal(literal, expr.offset),
            ExprKind::Parameter(number) => self.parameter(*number),
            ExprKind::Column(parts) => Ok(self.column(parts)?.expr),
            ExprKind::Star(qualifier) => self.whole_row(qualifier),
            ExprKind::CurrentOf(_) => {
                bail!(SYNTAX_ERROR, "CURRENT OF is not allowed in this context")
            }
            ExprKind::Assigned { variable, steps, value } => self.assigned(variable, steps, value),
            ExprKind::Default => bail!(SYNTAX_ERROR, "DEFAULT is not allowed in this context"),
            ExprKind::Indirection(base, steps) => {
                let base = self.expr(base)?;
                self.indirect(base, steps)
            }
            ExprKind::Operator { operator, left: Some(left), right } => {
                self.binary(self.operator_name(operator)?, left, right)
            }
            ExprKind::Operator { operator, left: None, right } => {
                let right = self.expr(right)?;
                self.operator(self.operator_name(operator)?, vec![right])
            }
            ExprKind::And(operands) => self.junction(Op::And, operands, "AND"),
            ExprKind::Or(operands) => self.junction(Op::Or, operands, "OR"),
            ExprKind::Not(operand) => self.boolean(operand, "NOT").map(Expr::negated),
            ExprKind::Is { operand, test, negated } => self.is_test(operand, *test, *negated),
            ExprKind::IsDistinct { left, right, negated } => {
                self.is_distinct(left, right, *negated)
            }
            ExprKind::Between { operand, low, high, negated, symmetric } => {
                self.between(operand, low, high, *negated, *symmetric)
            }
            ExprKind::InList { operand, list, negated } => self.in_list(operand, list, *negated),
            ExprKind::QuantifiedArray { left, operator, quantifier, array } => {
                let left = self.expr(left)?;
                let array = self.expr(array)?;
                let is_all = *quantifier == ast::Quantifier::All;
                self.quantified(left, self.operator_name(operator)?, is_all, array)
            }
            ExprKind::QuantifiedSubquery { left, operator, quantifier, query } => {
                let is_all = *quantifier == ast::Quantifier::All;
                let kind = if is_all { SubLinkKind::All } else { SubLinkKind::Any };
                self.tested_subquery(left, self.operator_name(operator)?, kind, query)
            }
            ExprKind::Exists(query) => self.value_subquery(query, SubLinkKind::Exists),
            ExprKind::Subquery(query) => self.value_subquery(query, SubLinkKind::Scalar),
            ExprKind::ArraySubquery(query) => self.value_subquery(query, SubLinkKind::Array),
            ExprKind::Array(items) => self.array(items, None),
            ExprKind::Row { fields, explicit: _ } => self.expanded_list(fields).map(Expr::row),
            ExprKind::Cast { operand, to } => self.explicit_cast(operand, to),
            ExprKind::Collate { operand, collation } => {
                let operand = self.expr(operand)?;
                self.check_collation(operand.ty, collation)?;
                Ok(operand)
            }
            ExprKind::Case { operand, branches, otherwise } => self
                .without_sets("CASE", |binder| {
                    binder.case(operand.as_deref(), branches, otherwise.as_deref())
                }),
            ExprKind::Function(call) => self.call(call),
            ExprKind::Coalesce(operands) => self.without_sets("COALESCE", |binder| {
                binder.unified(Op::Coalesce, operands, "COALESCE")
            }),
            ExprKind::Greatest(operands) => {
                self.unified(Op::MinMax { is_greatest: true }, operands, "GREATEST")
            }
            ExprKind::Least(operands) => {
                self.unified(Op::MinMax { is_greatest: false }, operands, "LEAST")
            }
            ExprKind::NullIf(left, right) => self.null_if(left, right),
            ExprKind::Grouping(operands) => self.grouping(operands),
            ExprKind::ValueFunction { function, precision } => {
                self.value_function(*function, *precision)
            }
        }
    }

    fn junction(&mut self, op: Op, operands: &[ast::Expr], construct: &str) -> Result<Expr> {
        let operands = operands.iter().map(|operand| self.boolean(operand, construct));
        Ok(Expr::boolean(op, operands.collect::<Result<_>>()?))
    }

    fn literal(&mut self, literal: &Literal, offset: u32) -> Result<Expr> {
        Ok(match literal {
            Literal::Null => Expr::null(Type::UNKNOWN),
            Literal::Boolean(value) => Expr::constant(*value, Type::BOOL),
            Literal::Integer(value) if i32::try_from(*value).is_ok() => {
                Expr::constant(*value, Type::INT4)
            }
            Literal::Integer(value) => Expr::constant(*value, Type::INT8),
            Literal::Numeric(text) => Expr::constant(Value::Numeric(text.parse()?), Type::NUMERIC),
            // Until it has a type, its modifier holds its offset: see `coerce`.
            Literal::String(text) => {
                Expr { typmod: offset as i32, ..Expr::constant(text.as_str(), Type::UNKNOWN) }
            }
            Literal::BitString(text) => {
                Expr::constant(Type::BIT.parse(text, self.session)?, Type::BIT)
            }
        })
    }

    fn parameter(&mut self, number: u32) -> Result<Expr> {
        if self.variables.is_some()
            && let Some(variable) = self.variable(&[format!("${number}").into()])?
        {
            return Ok(variable);
        }
        if self.infers_parameters
            && number <= MAX_PARAMETERS
            && self.parameters.len() < number as usize
        {
            self.parameters.resize(number as usize, Type::UNKNOWN);
        }
        match number.checked_sub(1).and_then(|index| self.parameters.get(index as usize)) {
            Some(&ty) => Ok(self.constrained(Expr::new(Op::Parameter(number - 1), Vec::new(), ty))),
            None => bail!(UNDEFINED_PARAMETER, "there is no parameter ${number}"),
        }
    }

    fn is_test(&mut self, operand: &ast::Expr, test: IsTest, negated: bool) -> Result<Expr> {
        let (op, operand) = match test {
            IsTest::Null => match self.expr(operand)? {
                record if record.ty.is_record() => {
                    return Ok(Expr::boolean(Op::FieldsAreNull { negated }, vec![record]));
                }
                value => (Op::IsNull, value),
            },
            IsTest::Unknown => (Op::IsNull, self.boolean(operand, "IS UNKNOWN")?),
            IsTest::True => (Op::Is(true), self.boolean(operand, "IS TRUE")?),
            IsTest::False => (Op::Is(false), self.boolean(operand, "IS FALSE")?),
        };
        Ok(negate_if(negated, Expr::boolean(op, vec![operand])).spelled(Spelling::Standard))
    }

    fn explicit_cast(&mut self, operand: &ast::Expr, to: &ast::TypeName) -> Result<Expr> {
        let (ty, typmod) = self.resolve_type(to)?;
        let value = match &operand.kind {
            ExprKind::Array(items) => self.array(items, ty.element())?,
            _ => self.expr(operand)?,
        };
        if ty.is_polymorphic() || ty == Type::ANY {
            bail!(FEATURE_NOT_SUPPORTED, "cannot cast to the pseudo-type {}", self.type_text(ty));
        }
        self.cast(value, ty, typmod, Coercion::Explicit).map(Expr::made_explicit)
    }

    /// Checks that a collation exists, and that values of this type can have one.
    pub fn check_collation(&self, ty: Type, collation: &ast::QualifiedName) -> Result<()> {
        if !ty.is_collatable() && ty != Type::UNKNOWN {
            bail!(DATATYPE_MISMATCH, "collations are not supported by type {}", self.type_text(ty));
        }
        crate::sql::check_collation_name(collation)
    }

    /// Refuses set-returning calls in a construct that evaluates only some of its parts.
    fn without_sets(
        &mut self,
        name: &'static str,
        bind: impl FnOnce(&mut Self) -> Result<Expr>,
    ) -> Result<Expr> {
        let count = self.level().set_call_count;
        let bound = bind(self)?;
        if self.level().set_call_count > count {
            bail!(FEATURE_NOT_SUPPORTED, "set-returning functions are not allowed in {name}");
        }
        Ok(bound)
    }

    /// COALESCE, GREATEST or LEAST, whose operands are brought to one type.
    fn unified(&mut self, op: Op, operands: &[ast::Expr], construct: &str) -> Result<Expr> {
        let operands = self.list(operands)?;
        let (args, ty) = self.unify(operands, construct)?;
        if op != Op::Coalesce && !ty.is_ordered() {
            bail!(
                UNDEFINED_FUNCTION,
                "could not identify a comparison function for type {}",
                self.type_text(ty)
            );
        }
        let typmod = common_typmod(&args);
        Ok(Expr::new(op, args, ty).with_typmod(typmod))
    }

    fn case(
        &mut self,
        operand: Option<&ast::Expr>,
        branches: &[(ast::Expr, ast::Expr)],
        otherwise: Option<&ast::Expr>,
    ) -> Result<Expr> {
        let operand = match operand {
            Some(operand) => {
                let operand = self.expr(operand)?;
                Some(self.resolve_unknown(operand)?)
            }
            None => None,
        };

        let mut conditions = Vec::new();
        // The ELSE comes first, where it counts most in the choice of type.
        let mut results = vec![Expr::null(Type::UNKNOWN)];
        for (condition, result) in branches {
            conditions.push(match &operand {
                Some(operand) => {
                    let value = self.expr(condition)?;
                    self.operator("=", vec![Expr::new(Op::Operand, Vec::new(), operand.ty), value])?
                }
                None => self.boolean(condition, "CASE/WHEN")?,
            });
            results.push(self.expr(result)?);
        }
        if let Some(otherwise) = otherwise {
            results[0] = self.expr(otherwise)?;
        }
        let (mut results, ty) = self.unify(results, "CASE")?;
        let typmod = common_typmod(&results);
        let otherwise = results.remove(0);

        let pairs = conditions.into_iter().zip(results);
        let args = pairs.flat_map(|(condition, result)| [condition, result]).chain([otherwise]);
        let case = Expr::new(Op::Case, args.collect(), ty).with_typmod(typmod);
        Ok(match operand {
            // The operand is computed once, however many branches test it.
            Some(operand) => Expr::new(Op::With, vec![operand, case], ty).with_typmod(typmod),
            None => case,
        })
    }

    /// `wanted` is the element type of a cast around the constructor.
    fn array(&mut self, items: &[ast::Expr], wanted: Option<Type>) -> Result<Expr> {
        let bind = |item: &ast::Expr| {
            if let ExprKind::Array(inner) = &item.kind {
                self.array(inner, wanted)
            } else {
                self.expr(item)
            }
        };
        let items: Vec<Expr> = items.iter().map(bind).collect::<Result<_>>()?;
        let is_nested = items.iter().any(|item| item.ty.arrayed().is_some())
            && wanted.is_none_or(|element| element.element().is_none());
        let (items, item_type) = match wanted {
            None if items.is_empty() => {
                return Err(error!(INDETERMINATE_DATATYPE, "cannot determine type of empty array")
                    .hint("Explicitly cast to the desired type, for example ARRAY[]::integer[]."));
            }
            None => self.unify(items, "ARRAY")?,
            Some(element) => {
                let ty = if is_nested { array_of(element)? } else { element };
                let cast = |item| self.cast(item, ty, NO_TYPMOD, Coercion::Explicit);
                (items.into_iter().map(cast).collect::<Result<_>>()?, ty)
            }
        };
        let ty = if is_nested { item_type } else { array_of(item_type)? };
        Ok(Expr::new(Op::Array { is_nested }, items, ty))
    }

    /// `CURRENT_DATE` and the like, each of which is a call and a cast.
    fn value_function(&mut self, function: ValueFunction, precision: Option<i32>) -> Result<Expr> {
        let (name, ty) = match function {
            ValueFunction::CurrentDate => ("now", Type::DATE),
            ValueFunction::CurrentTime => ("now", Type::TIMETZ),
            ValueFunction::CurrentTimestamp => ("now", Type::TIMESTAMPTZ),
            ValueFunction::LocalTime => ("now", Type::TIME),
            ValueFunction::LocalTimestamp => ("now", Type::TIMESTAMP),
            ValueFunction::CurrentRole | ValueFunction::CurrentUser | ValueFunction::User => {
                ("current_user", Type::NAME)
            }
            ValueFunction::SessionUser => ("session_user", Type::NAME),
            ValueFunction::CurrentCatalog => ("current_database", Type::NAME),
            ValueFunction::CurrentSchema => ("current_schema", Type::NAME),
        };
        let value = self.builtin(name, Vec::new())?;
        let typmod = ty.make_typmod(precision.as_slice(), self.session)?;
        self.cast(value, ty, typmod, Coercion::Explicit)
            .map(|value| value.spelled(Spelling::Keyword(function)))
    }
}

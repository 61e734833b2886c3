//! Evaluating expressions, by walking their trees.
//!
//! The work is in tiers, since this runs for every row. [`Run::peek`] borrows a column, a constant
//! or a parameter without copying it. `compute` has the common operations, and a small stack frame.
//! `compute_rare` has the rest.

use std::borrow::Cow;
use std::sync::Arc;

use smallvec::SmallVec;

use super::Context;
use super::operator::{Run, subquery};
use crate::catalog::{Callee, Comparison, Expr, Function, FunctionKind, Op, Volatility};
use crate::error::{Result, bail};
use crate::executor::check_domains;
use crate::functions;
use crate::functions::array::Bounds;
use crate::functions::{Call, SequenceHost, SequenceRequest, array, json};
use crate::runtime::check_stack_depth;
use crate::types::nesting::check_fields;
use crate::types::{Array, Env, Field, Record, Type, Value};

/// A row or a list of arguments. Few are long enough to need an allocation.
pub type Values = SmallVec<[Value; 4]>;

/// Evaluates an expression of a table's definition, whose columns are those of `row`.
pub fn evaluate_row(expr: &Expr, row: &[Value], cx: &mut Context) -> Result<Value> {
    match &expr.op {
        Op::Column(id) => Ok(row[id.index()].clone()),
        _ => Run::new(row.to_vec(), Vec::new(), None).eval(expr, cx),
    }
}

fn apply(function: &Function, expr: &Expr, args: &[Value], cx: &mut Context) -> Result<Value> {
    functions::call(function, &mut Call { host: cx, expr }, args)
}

impl<'p> Run<'p> {
    /// The value, if it is there without computing.
    #[inline(always)]
    pub fn peek<'a>(&'a self, expr: &'a Expr) -> Option<&'a Value> {
        match &expr.unlabelled().op {
            Op::Column(id) => Some(&self.registers[id.index()]),
            Op::Constant(constant) => Some(&constant.0),
            Op::Parameter(index) => Some(&self.parameters[*index as usize]),
            _ => None,
        }
    }

    #[inline]
    pub fn eval(&mut self, expr: &'p Expr, cx: &mut Context) -> Result<Value> {
        match self.peek(expr) {
            Some(value) => Ok(value.clone()),
            None => self.compute(expr.unlabelled(), cx),
        }
    }

    pub fn eval_all(
        &mut self,
        exprs: impl IntoIterator<Item = &'p Expr>,
        cx: &mut Context,
    ) -> Result<Values> {
        let mut values = Values::new();
        for expr in exprs {
            values.push(self.eval(expr, cx)?);
        }
        Ok(values)
    }

    /// Whether all the conditions are true, and so neither false nor null.
    #[inline]
    pub fn test(
        &mut self,
        conditions: impl IntoIterator<Item = &'p Expr>,
        cx: &mut Context,
    ) -> Result<bool> {
        for condition in conditions {
            let holds = match self.compare(condition) {
                Some(outcome) => outcome == Some(true),
                None => self.eval(condition, cx)?.is_true(),
            };
            if !holds {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The result, if this is a comparison of values that are there.
    #[inline(always)]
    fn compare(&self, expr: &Expr) -> Option<Option<bool>> {
        let (Op::Call(callee), [left, right]) = (&expr.op, &expr.args[..]) else { return None };
        let (comparison, left, right) = (callee.comparison()?, self.peek(left)?, self.peek(right)?);
        Some((!left.is_null() && !right.is_null()).then(|| comparison.holds(left.cmp(right))))
    }

    /// Applies a strict operator, to borrowed operands wherever they need no computing.
    #[inline(always)]
    fn binary(
        &mut self,
        [left, right]: &'p [Expr; 2],
        cx: &mut Context,
        body: impl FnOnce(&Value, &Value) -> Result<Value>,
    ) -> Result<Value> {
        let mut computed = |side: &'p Expr| {
            if self.peek(side).is_some() {
                Ok(Value::Null)
            } else {
                self.compute(side.unlabelled(), cx)
            }
        };
        let first = computed(left)?;
        let second = computed(right)?;
        let left = self.peek(left).unwrap_or(&first);
        let right = self.peek(right).unwrap_or(&second);
        if left.is_null() || right.is_null() { Ok(Value::Null) } else { body(left, right) }
    }

    /// A list that is made of parameters is made once, and not for each row.
    fn list(&mut self, expr: &'p Expr, cx: &mut Context) -> Result<Value> {
        let address = std::ptr::from_ref(expr).addr();
        match self.fixed_lists.get(&address) {
            Some(Some(list)) => return Ok(list.clone()),
            Some(None) => return self.eval(expr, cx),
            None => {}
        }
        let varies = expr.any(&mut |part| {
            matches!(part.op, Op::Column(_) | Op::TableRow { .. } | Op::Operand | Op::Subquery(_))
                || part.own_volatility() == Volatility::Volatile
        });
        let list = self.eval(expr, cx)?;
        self.fixed_lists.insert(address, (!varies).then(|| list.clone()));
        Ok(list)
    }

    /// `x = ANY (array)` or `x <> ALL (array)`. A long array that comes again is hashed.
    fn membership(&mut self, expr: &'p Expr, is_negated: bool, cx: &mut Context) -> Result<Value> {
        const SHORT_LIST: usize = 12;
        let outcome = |is_found: bool, has_null: bool| {
            (is_found || !has_null).then_some(is_found != is_negated).into()
        };
        let search = |left: &Value, items: &[Value]| match left {
            Value::Null if !items.is_empty() => Value::Null,
            _ => outcome(items.contains(left), items.iter().any(Value::is_null)),
        };
        if let (Some(left), Some(Value::Array(array))) =
            (self.peek(&expr.args[0]), self.peek(&expr.args[1]))
            && array.items.len() <= SHORT_LIST
        {
            return Ok(search(left, &array.items));
        }

        let left = self.eval(&expr.args[0], cx)?;
        let Value::Array(array) = self.list(&expr.args[1], cx)? else { return Ok(Value::Null) };
        let (known, set) = self.lists.entry(std::ptr::from_ref(expr).addr()).or_default();
        let is_repeated = known.as_ref().is_some_and(|known| Arc::ptr_eq(known, &array));
        if !is_repeated && known.replace(array.clone()).is_some() {
            set.clear();
        }
        if !is_repeated || left.is_null() || array.items.len() <= SHORT_LIST {
            return Ok(search(&left, &array.items));
        }
        if set.is_empty() {
            set.extend(array.items.iter().cloned());
        }
        Ok(outcome(set.contains(&left), set.contains(&Value::Null)))
    }

    fn compute(&mut self, expr: &'p Expr, cx: &mut Context) -> Result<Value> {
        let args = &expr.args[..];
        if let Op::Call(callee) = &expr.op {
            return match (&callee.kind, args.try_into()) {
                (FunctionKind::Binary(body), Ok(sides)) => self.binary(sides, cx, body),
                (FunctionKind::Comparison(comparison), Ok(sides)) => {
                    self.binary(sides, cx, |left, right| {
                        Ok(comparison.holds(left.cmp(right)).into())
                    })
                }
                _ => self.call(callee, expr, cx),
            };
        }
        Ok(match &expr.op {
            Op::And | Op::Or => {
                let deciding = expr.op == Op::Or;
                let mut result = Value::Bool(!deciding);
                for arg in args {
                    match self.eval(arg, cx)? {
                        Value::Null => result = Value::Null,
                        value if value.bool() == deciding => return Ok(value),
                        _ => {}
                    }
                }
                result
            }
            Op::Not => self.eval(&args[0], cx)?.non_null().map(|value| !value.bool()).into(),
            Op::IsNull => self.eval(&args[0], cx)?.is_null().into(),
            Op::ScalarArrayOp { operator, is_all }
                if operator.comparison()
                    == Some(if *is_all { Comparison::NotEqual } else { Comparison::Equal }) =>
            {
                self.membership(expr, *is_all, cx)?
            }
            Op::Operand => self.operands.last().cloned().into(),
            Op::Case => {
                for branch in args.chunks_exact(2) {
                    if self.eval(&branch[0], cx)?.is_true() {
                        return self.eval(&branch[1], cx);
                    }
                }
                self.eval(&args[args.len() - 1], cx)?
            }
            Op::Coalesce => {
                for arg in args {
                    let value = self.eval(arg, cx)?;
                    if !value.is_null() {
                        return Ok(value);
                    }
                }
                Value::Null
            }
            _ => return self.compute_rare(expr, cx),
        })
    }

    #[inline(never)]
    fn call(&mut self, function: &Function, expr: &'p Expr, cx: &mut Context) -> Result<Value> {
        match &expr.args[..] {
            [only] => apply(function, expr, &[self.eval(only, cx)?], cx),
            [left, right] => {
                apply(function, expr, &[self.eval(left, cx)?, self.eval(right, cx)?], cx)
            }
            args => apply(function, expr, &self.eval_all(args, cx)?, cx),
        }
    }

    /// Evaluates an expression in which [`Op::Operand`] stands for `operand`.
    fn with_operand(&mut self, operand: Value, expr: &'p Expr, cx: &mut Context) -> Result<Value> {
        self.operands.push(operand);
        let value = self.eval(expr, cx);
        self.operands.pop();
        value
    }

    /// Kept apart so that the common cases have a small stack frame.
    #[inline(never)]
    fn compute_rare(&mut self, expr: &'p Expr, cx: &mut Context) -> Result<Value> {
        check_stack_depth()?;
        match &expr.op {
            Op::Subquery(subplan) => subquery::evaluate(expr, subplan, self, cx),
            Op::NextIdentity(sequence) => {
                cx.sequence(SequenceRequest::NextIdentity(*sequence)).map(Value::from)
            }
            Op::With => {
                let operand = self.eval(&expr.args[0], cx)?;
                self.with_operand(operand, &expr.args[1], cx)
            }
            Op::TableRow { table, image } => {
                let table = cx.catalog.relation(*table)?;
                let value = |(position, _)| {
                    self.registers.get(image.id_of(position).index()).cloned().into()
                };
                let values: Vec<Value> = table.live_columns().map(value).collect();
                check_fields(&values)?;
                Ok(Record { fields: table.fields(), values }.into())
            }
            Op::ConvertRow => match self.eval(&expr.args[0], cx)? {
                Value::Null => Ok(Value::Null),
                record => self.with_operand(record, &expr.args[1], cx),
            },
            Op::EachItem => {
                let Value::Array(array) = self.eval(&expr.args[0], cx)? else {
                    return Ok(Value::Null);
                };
                let of_item = &expr.args[1];
                array.map(of_item.ty, |item| self.with_operand(item.clone(), of_item, cx))
            }
            _ => {
                let values = self.eval_all(&expr.args, cx)?;
                apply_to_values(expr, values, cx)
            }
        }
    }
}

/// The operations that need all their arguments evaluated, and nothing else of the row.
#[inline]
fn apply_to_values(expr: &Expr, values: Values, cx: &mut Context) -> Result<Value> {
    let element = || expr.ty.element().unwrap_or(Type::UNKNOWN);
    Ok(match (&expr.op, &values[..]) {
        (Op::Is(wanted), [value]) => (*value == Value::Bool(*wanted)).into(),
        (Op::FieldsAreNull { negated }, [Value::Null]) => (!negated).into(),
        (Op::FieldsAreNull { negated }, [record]) => {
            record.record().values.iter().all(|field| field.is_null() != *negated).into()
        }
        (Op::IsDistinct(_), [left, right]) if left.is_null() || right.is_null() => {
            (left.is_null() != right.is_null()).into()
        }
        (Op::IsDistinct(equal), pair) => (!apply(equal, expr, pair, cx)?.is_true()).into(),
        (Op::NullIf(equal), pair) => {
            if apply(equal, expr, pair, cx)?.is_true() {
                Value::Null
            } else {
                pair[0].clone()
            }
        }
        (Op::ScalarArrayOp { operator, is_all }, [left, Value::Array(array)]) => {
            quantified(operator, *is_all, left, array, expr, cx)?
        }
        (Op::MinMax { is_greatest }, all) => all
            .iter()
            .filter_map(Value::non_null)
            .reduce(|a, b| if (b > a) == *is_greatest && a != b { b } else { a })
            .cloned()
            .into(),
        (Op::Array { is_nested: false }, _) => Array::list(element(), values.into_vec()).into(),
        (Op::Array { is_nested: true }, parts) => Array::stack(element(), parts)?.into(),
        (Op::Row(fields), _) => {
            check_fields(&values)?;
            Record { fields: fields.clone(), values: values.into_vec() }.into()
        }
        (Op::ParentRow, [Value::Record(child)]) => {
            parent_row(child, cx.row_type(expr.ty).unwrap_or_default())
        }
        (Op::Field(field), [Value::Record(record)]) => {
            record.values.get(field.index).cloned().into()
        }
        (Op::SetField(fields, field), [record, new]) => {
            set_field(record, fields, field.index, new)?
        }
        (Op::SpreadCall(callee), [fixed @ .., Value::Array(rest)]) => {
            apply(callee, expr, &[fixed, &rest.items].concat(), cx)?
        }
        (Op::Subscript { slice_bounds }, [Value::Array(array), subscripts @ ..])
            if !subscripts.contains(&Value::Null) =>
        {
            match slice_bounds {
                Some(given) => array::slice(array, &bounds(given, subscripts))?.into(),
                None => array::item(array, &subscripts.iter().map(Value::int).collect::<Vec<_>>()),
            }
        }
        (Op::Subscript { .. }, [value @ Value::Json(_), steps @ ..]) => {
            json::follow_subscripts(value, steps)?.into()
        }
        (Op::SetSubscript { .. }, [old, steps @ .., new]) if expr.ty == Type::JSONB => {
            json::assign_subscripts(old, steps, new)?
        }
        (Op::SetSubscript { slice_bounds }, [old, subscripts @ .., new]) => {
            set_subscript(element(), old, slice_bounds.as_deref(), subscripts, new)?
        }
        (Op::CoerceViaIo, [value]) if !value.is_null() => {
            expr.ty.parse(&expr.args[0].ty.to_text(value, cx)?, cx)?
        }
        (Op::CoerceToDomain, [value]) => {
            check_domains(cx, expr.ty, value.clone(), expr.args[0].ty == expr.ty)?
        }
        (Op::CoerceTypmod { is_explicit }, [value]) => {
            expr.ty.fit(value.clone(), expr.typmod, *is_explicit)?
        }
        // All that is left has a null where it needs a value.
        _ => Value::Null,
    })
}

fn set_field(record: &Value, fields: &Arc<[Field]>, index: usize, new: &Value) -> Result<Value> {
    check_fields(std::slice::from_ref(new))?;
    let mut values =
        record.non_null().map(|record| record.record().values.clone()).unwrap_or_default();
    values.resize(fields.len(), Value::Null);
    values[index] = new.clone();
    Ok(Record { fields: fields.clone(), values }.into())
}

/// Converts a child table's row to its parent's type, whose fields it has by name.
fn parent_row(child: &Record, fields: Arc<[Field]>) -> Value {
    let value = |field: &Field| {
        let place =
            child.fields.iter().position(|other| other.name == field.name && other.ty == field.ty);
        place.map_or(Value::Null, |place| child.values[place].clone())
    };
    Record { values: fields.iter().map(value).collect(), fields }.into()
}

/// Folds one more result into ANY or ALL. True when that settles it.
pub fn quantify(result: &mut Value, next: Value, is_all: bool) -> bool {
    if next != Value::Bool(is_all) {
        *result = next;
    }
    *result == Value::Bool(!is_all)
}

/// `left op ANY (array)` or `left op ALL (array)`, for any operator.
fn quantified(
    operator: &Callee,
    is_all: bool,
    left: &Value,
    array: &Array,
    expr: &Expr,
    cx: &mut Context,
) -> Result<Value> {
    let mut result = Value::Bool(is_all);
    for item in &array.items {
        let next = match operator.comparison() {
            Some(comparison) => left
                .non_null()
                .zip(item.non_null())
                .map(|(left, item)| comparison.holds(left.cmp(item)))
                .into(),
            None => apply(operator, expr, &[left.clone(), item.clone()], cx)?,
        };
        if quantify(&mut result, next, is_all) {
            break;
        }
    }
    Ok(result)
}

/// Pairs up a slice's subscripts. `given` tells for each lower and upper bound if it was written.
fn bounds(given: &[bool], subscripts: &[Value]) -> Vec<Bounds> {
    let mut subscripts = subscripts.iter().map(Value::int);
    let mut bound = |is_given: bool| if is_given { subscripts.next() } else { None };
    given.chunks(2).map(|pair| (bound(pair[0]), bound(pair[1]))).collect()
}

fn set_subscript(
    element: Type,
    old: &Value,
    slice_bounds: Option<&[bool]>,
    subscripts: &[Value],
    new: &Value,
) -> Result<Value> {
    if subscripts.contains(&Value::Null) {
        bail!(NULL_VALUE_NOT_ALLOWED, "array subscript in assignment must not be null");
    }
    let array = old.non_null().map_or_else(
        || Cow::Owned(Array::list(element, Vec::new())),
        |old| Cow::Borrowed(old.array()),
    );
    match slice_bounds {
        Some(_) if new.is_null() => Ok(old.clone()),
        Some(given) => {
            array::assign(&array, &bounds(given, subscripts), &new.array().items).map(Value::from)
        }
        None if subscripts.len() < array.dimensions.len() => {
            bail!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts")
        }
        None => {
            let bounds: Vec<_> =
                subscripts.iter().map(|at| (Some(at.int()), Some(at.int()))).collect();
            array::assign(&array, &bounds, std::slice::from_ref(new)).map(Value::from)
        }
    }
}

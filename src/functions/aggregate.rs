//! The general-purpose aggregates.
//!
//! Most are one of two accumulators, which other families use too: [`reduce`] keeps a running
//! total, and [`gather`] keeps all inputs until the end.

use super::date_arithmetic::scaled;
use super::{Accumulator, Call, Table, float};
use crate::catalog::FunctionProperties;
use crate::error::{Result, bail};
use crate::runtime::check_size;
use crate::types::scalar::checked_integer;
use crate::types::{Array, Category, Numeric, Type, Value, builtin_types};

/// Combines the inputs two at a time, starting from the first.
#[derive(Clone)]
pub struct Reduce<F> {
    total: Option<Value>,
    combine: F,
}

/// An aggregate whose state is its result so far, as with `max`. It is null for no rows.
pub fn reduce<F: Fn(&Value, &Value) -> Result<Value>>(combine: F) -> Reduce<F> {
    Reduce { total: None, combine }
}

impl<F: Fn(&Value, &Value) -> Result<Value> + Send> Accumulator for Reduce<F> {
    fn partial(&self) -> Option<Vec<Value>> {
        Some(self.total.iter().cloned().collect())
    }

    fn add(&mut self, _: &mut Call<'_>, args: &[Value]) -> Result<()> {
        self.total = Some(match &self.total {
            Some(total) => (self.combine)(total, &args[0])?,
            None => args[0].clone(),
        });
        Ok(())
    }

    fn finish(&self, _: &mut Call<'_>, _: &[Value]) -> Result<Value> {
        Ok(self.total.clone().into())
    }
}

#[derive(Clone)]
struct Count(i64);

impl Accumulator for Count {
    fn partial(&self) -> Option<Vec<Value>> {
        Some(vec![self.0.into()])
    }

    fn merge(&mut self, _: &mut Call<'_>, partial: &[Value]) -> Result<()> {
        self.0 += partial[0].int();
        Ok(())
    }

    fn add(&mut self, _: &mut Call<'_>, _: &[Value]) -> Result<()> {
        self.0 += 1;
        Ok(())
    }

    fn finish(&self, _: &mut Call<'_>, _: &[Value]) -> Result<Value> {
        Ok(self.0.into())
    }
}

/// `sum` and `avg`.
#[derive(Clone, Default)]
struct Sum {
    count: i64,
    /// The sum of integer inputs, wide enough that only the end result needs a check.
    integers: i128,
    /// The sum of inputs of any other type.
    others: Value,
    is_mean: bool,
}

impl Accumulator for Sum {
    fn partial(&self) -> Option<Vec<Value>> {
        Some(vec![
            self.count.into(),
            ((self.integers >> 64) as i64).into(),
            (self.integers as i64).into(),
            self.others.clone(),
        ])
    }

    fn merge(&mut self, call: &mut Call<'_>, partial: &[Value]) -> Result<()> {
        let count = self.count + partial[0].int();
        self.integers += i128::from(partial[1].int()) << 64 | i128::from(partial[2].int() as u64);
        if !partial[3].is_null() {
            self.add(call, &partial[3..])?;
        }
        self.count = count;
        Ok(())
    }

    fn add(&mut self, call: &mut Call<'_>, args: &[Value]) -> Result<()> {
        self.count += 1;
        match (&mut self.others, &args[0]) {
            (_, Value::Int(term)) => self.integers += i128::from(*term),
            (Value::Numeric(sum), term) => sum.add(term.numeric())?,
            (Value::Interval(sum), term) => {
                self.others = sum.plus_multiple(term.interval(), 1)?.into()
            }
            (Value::Float(sum), term) => {
                let inputs = [(*sum).into(), term.clone()];
                self.others = float::checked(*sum + term.float(), call.expr.ty, &inputs, true)?;
            }
            (_, first) => self.others = first.clone(),
        }
        Ok(())
    }

    fn finish(&self, call: &mut Call<'_>, _: &[Value]) -> Result<Value> {
        let sum = match &self.others {
            _ if self.count == 0 => Value::Null,
            Value::Null if call.expr.ty == Type::INT8 => {
                checked_integer(self.integers.try_into().ok(), Type::INT8)?
            }
            Value::Null => Numeric::new(self.integers.into(), 0)?.into(),
            sum => sum.clone(),
        };
        Ok(match sum {
            Value::Numeric(sum) if self.is_mean => sum.divided_by(&self.count.into())?.into(),
            Value::Float(sum) if self.is_mean => (sum / self.count as f64).into(),
            Value::Interval(sum) if self.is_mean => {
                scaled(sum, |field| field / self.count as f64)?.into()
            }
            sum => sum,
        })
    }
}

type Finish = fn(&mut Call<'_>, &[Value], &[Value]) -> Result<Value>;

/// Keeps all arguments of all rows, one after another, for a function that also gets the direct
/// arguments.
#[derive(Clone)]
pub struct Gather {
    values: Vec<Value>,
    size_bytes: usize,
    finish: Finish,
}

/// An aggregate that `finish` computes from all rows at once. It is null for no rows.
pub fn gather(finish: Finish) -> Gather {
    Gather { values: Vec::new(), size_bytes: 0, finish }
}

impl Accumulator for Gather {
    fn keeps_inputs(&self) -> bool {
        true
    }

    fn add(&mut self, _: &mut Call<'_>, args: &[Value]) -> Result<()> {
        self.values.extend_from_slice(args);
        self.size_bytes += args.iter().map(Value::size_bytes).sum::<usize>();
        if self.size_bytes >= 1 << 30 { check_size(self.size_bytes) } else { Ok(()) }
    }

    fn finish(&self, call: &mut Call<'_>, direct: &[Value]) -> Result<Value> {
        if self.values.is_empty() {
            Ok(Value::Null)
        } else {
            (self.finish)(call, &self.values, direct)
        }
    }
}

/// The values of `string_agg`, each but the first preceded by its own separator.
fn separated(pairs: &[Value]) -> impl Iterator<Item = &Value> {
    pairs
        .chunks(2)
        .filter(|pair| !pair[0].is_null())
        .flat_map(|pair| [&pair[1], &pair[0]])
        .skip(1)
        .filter_map(Value::non_null)
}

pub fn register(table: &mut Table) {
    table.aggregate("count() int8", Count(0));
    table.aggregate("count(any) int8", Count(0));
    table.declare("count", FunctionProperties::COUNTS | FunctionProperties::ENCODING_PROOF);

    register_sums(table);
    register_min_and_max(table);
    register_logic(table);
    register_collections(table);
}

fn register_sums(table: &mut Table) {
    // The types of the input, of its sum and of its mean.
    let sums = [
        ("int2", "int8", "numeric"),
        ("int4", "int8", "numeric"),
        ("int8", "numeric", "numeric"),
        ("numeric", "numeric", "numeric"),
        ("float4", "float4", "float8"),
        ("float8", "float8", "float8"),
        ("interval", "interval", "interval"),
    ];
    for (input, sum, mean) in sums {
        table.aggregate(format!("sum({input}) {sum}"), Sum::default());
        table.aggregate(format!("avg({input}) {mean}"), Sum { is_mean: true, ..Sum::default() });
    }
}

fn register_min_and_max(table: &mut Table) {
    let scalars = builtin_types().iter().filter(|info| {
        matches!(info.category, Category::Numeric | Category::DateTime | Category::Timespan)
            && !info.name.starts_with("reg")
    });
    let others = ["text", "bpchar", "inet", "tid", "pg_lsn", "anyarray", "anyenum"];
    for name in scalars.map(|info| info.name).chain(others) {
        table.aggregate(
            format!("min({name}) {name}"),
            reduce(|least, next| Ok(next.min(least).clone())),
        );
        table.aggregate(
            format!("max({name}) {name}"),
            reduce(|greatest, next| Ok(greatest.max(next).clone())),
        );
    }

    table.declare("min", FunctionProperties::MIN | FunctionProperties::ORDERS_ARGUMENTS);
    table.declare("max", FunctionProperties::MAX | FunctionProperties::ORDERS_ARGUMENTS);
}

fn register_logic(table: &mut Table) {
    table.aggregate("bool_and every(bool) bool", reduce(|a, b| Ok((a.bool() && b.bool()).into())));
    table.aggregate("bool_or(bool) bool", reduce(|a, b| Ok((a.bool() || b.bool()).into())));
    for name in ["int2", "int4", "int8"] {
        table.aggregate(
            format!("bit_and({name}) {name}"),
            reduce(|a, b| Ok((a.int() & b.int()).into())),
        );
        table.aggregate(
            format!("bit_or({name}) {name}"),
            reduce(|a, b| Ok((a.int() | b.int()).into())),
        );
        table.aggregate(
            format!("bit_xor({name}) {name}"),
            reduce(|a, b| Ok((a.int() ^ b.int()).into())),
        );
    }
}

fn register_collections(table: &mut Table) {
    table.aggregate("string_agg(text, text) text", gather(join_texts)).called_on_null();
    table.aggregate("string_agg(bytea, bytea) bytea", gather(join_bytes)).called_on_null();
    table.aggregate("array_agg(anynonarray) anyarray", gather(list_items)).called_on_null();
    table.aggregate("array_agg(anyarray) anyarray", gather(stack_arrays)).called_on_null();

    table.declare("string_agg array_agg", FunctionProperties::ENCODING_PROOF);
}

fn join_texts(_: &mut Call<'_>, pairs: &[Value], _: &[Value]) -> Result<Value> {
    if separated(pairs).next().is_none() {
        return Ok(Value::Null);
    }
    Ok(separated(pairs).map(Value::text).collect::<String>().into())
}

fn join_bytes(_: &mut Call<'_>, pairs: &[Value], _: &[Value]) -> Result<Value> {
    if separated(pairs).next().is_none() {
        return Ok(Value::Null);
    }
    Ok(separated(pairs).flat_map(Value::bytes).copied().collect::<Vec<u8>>().into())
}

fn list_items(call: &mut Call<'_>, items: &[Value], _: &[Value]) -> Result<Value> {
    Ok(Array::list(call.type_of(0), items.to_vec()).into())
}

fn stack_arrays(_: &mut Call<'_>, arrays: &[Value], _: &[Value]) -> Result<Value> {
    if arrays.contains(&Value::Null) {
        bail!(NULL_VALUE_NOT_ALLOWED, "cannot accumulate null arrays");
    }
    if arrays[0].array().items.is_empty() {
        bail!(ARRAY_SUBSCRIPT_ERROR, "cannot accumulate empty arrays");
    }
    Array::stack(arrays[0].array().element, arrays).map(Value::from)
}

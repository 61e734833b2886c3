//! Statistical and ordered-set aggregates, and `width_bucket`.

use super::aggregate::gather;
use super::date_arithmetic::scaled;
use super::numeric_powers::square_root_to;
use super::{Accumulator, Call, Table};
use crate::catalog::{AggregateKind, FunctionProperties};
use crate::error::{Result, bail};
use crate::types::numeric::Rounding;
use crate::types::scalar::checked_integer;
use crate::types::{Numeric, Type, Value};

/// Exact sums, for the variance of integers and of `numeric`.
#[derive(Clone)]
struct ExactSpread {
    count: i64,
    sum: Numeric,
    squares: Numeric,
    is_sample: bool,
    is_deviation: bool,
}

impl Accumulator for ExactSpread {
    fn add(&mut self, _: &mut Call<'_>, args: &[Value]) -> Result<()> {
        let term =
            if let Value::Int(term) = args[0] { term.into() } else { args[0].numeric().clone() };
        let sum = self.sum.plus(&term)?;
        self.squares = self.squares.plus(&term.times(&term)?)?;
        self.sum = sum;
        self.count += 1;
        Ok(())
    }

    fn finish(&self, _: &mut Call<'_>, _: &[Value]) -> Result<Value> {
        let count = Numeric::from(self.count);
        let freedom = self.count - i64::from(self.is_sample);
        let spread = count.times(&self.squares)?.minus(&self.sum.times(&self.sum)?)?;
        if freedom <= 0 {
            return Ok(Value::Null);
        }
        if !spread.is_finite() {
            return Ok(Numeric::NaN.into());
        }
        if spread.sign() <= 0 {
            return Ok(Numeric::ZERO.into());
        }
        let variance = spread.divided_by(&count.times(&freedom.into())?)?;
        if self.is_deviation {
            square_root_to(&variance, variance.scale()).map(Value::from)
        } else {
            Ok(variance.into())
        }
    }
}

/// Sums, and sums of products of deviations, updated as Youngs and Cramer do so that nothing
/// cancels. The last argument is `x` and the first is `y`.
#[derive(Clone, Copy, Default)]
struct Moments {
    n: f64,
    x: f64,
    y: f64,
    xx: f64,
    yy: f64,
    xy: f64,
}

type Formula = fn(Moments) -> Option<f64>;

/// A statistic of floats, which a formula takes from their moments.
#[derive(Clone)]
struct Regression {
    moments: Moments,
    formula: Formula,
}

impl Regression {
    fn new(formula: Formula) -> Self {
        Self { moments: Moments::default(), formula }
    }
}

impl Accumulator for Regression {
    fn add(&mut self, _: &mut Call<'_>, args: &[Value]) -> Result<()> {
        let (y, x) = (args[0].float(), args[args.len() - 1].float());
        let old = self.moments;
        let (n, sum_x, sum_y) = (old.n + 1.0, old.x + x, old.y + y);
        let (dx, dy) = (x * n - sum_x, y * n - sum_y);
        let weight = if old.n > 0.0 { 1.0 / (n * old.n) } else { 0.0 };
        self.moments = Moments {
            n,
            x: sum_x,
            y: sum_y,
            xx: old.xx + dx * dx * weight,
            yy: old.yy + dy * dy * weight,
            xy: old.xy + dx * dy * weight,
        };
        if (self.moments.xx.is_infinite() || self.moments.yy.is_infinite())
            && [x, y, old.x, old.y].iter().all(|input| input.is_finite())
        {
            bail!(NUMERIC_VALUE_OUT_OF_RANGE, "value out of range: overflow");
        }
        Ok(())
    }

    fn finish(&self, call: &mut Call<'_>, _: &[Value]) -> Result<Value> {
        Ok(if call.expr.ty == Type::INT8 {
            (self.moments.n as i64).into()
        } else if self.moments.n > 0.0 {
            (self.formula)(self.moments).into()
        } else {
            Value::Null
        })
    }
}

/// Counts the rows around a hypothetical one.
#[derive(Clone, Copy)]
struct HypotheticalRank {
    before: i64,
    keys_before: i64,
    tied: i64,
    all: i64,
    result: fn(&HypotheticalRank) -> Value,
}

impl Accumulator for HypotheticalRank {
    fn add(&mut self, _: &mut Call<'_>, args: &[Value]) -> Result<()> {
        self.before += i64::from(args[0].int() < 0);
        self.keys_before += i64::from(args[0].int() < 0 && args[1].bool());
        self.tied += i64::from(args[0].int() == 0);
        self.all += 1;
        Ok(())
    }

    fn finish(&self, _: &mut Call<'_>, _: &[Value]) -> Result<Value> {
        Ok((self.result)(self))
    }
}

/// Applies `pick` to one fraction, or to each in an array of them.
fn percentiles(
    call: &Call<'_>,
    fractions: &Value,
    pick: impl Fn(f64) -> Result<Value>,
) -> Result<Value> {
    let one = |fraction: &Value| match fraction.non_null().map(Value::float) {
        Some(fraction @ 0.0..=1.0) => pick(fraction),
        Some(fraction) => {
            bail!(NUMERIC_VALUE_OUT_OF_RANGE, "percentile value {fraction} is not between 0 and 1")
        }
        None => Ok(Value::Null),
    };
    if let Value::Array(array) = fractions {
        array.map(call.type_of(1), one)
    } else {
        one(fractions)
    }
}

/// `percentile_cont`, which interpolates between two neighbours.
fn continuous(call: &mut Call<'_>, sorted: &[Value], direct: &[Value]) -> Result<Value> {
    percentiles(call, &direct[0], |fraction| {
        let place = fraction * (sorted.len() - 1) as f64;
        Ok(match (&sorted[place as usize], &sorted[place.ceil() as usize]) {
            (low, _) if place.fract() == 0.0 => low.clone(),
            (Value::Interval(low), high) => {
                let gap = high.interval().plus_multiple(*low, -1)?;
                low.plus_multiple(scaled(gap, |field| field * place.fract())?, 1)?.into()
            }
            (low, high) => (low.float() + place.fract() * (high.float() - low.float())).into(),
        })
    })
}

/// `percentile_disc`, which picks one of the inputs.
fn discrete(call: &mut Call<'_>, sorted: &[Value], direct: &[Value]) -> Result<Value> {
    percentiles(call, &direct[0], |fraction| {
        Ok(sorted[((fraction * sorted.len() as f64).ceil() as usize).max(1) - 1].clone())
    })
}

/// `inside` finds the bucket of a value between the bounds, counting from zero.
fn width_bucket(
    args: &[Value],
    is_finite: fn(&Value) -> bool,
    inside: impl Fn() -> Result<Option<i64>>,
) -> Result<Value> {
    let [value, first, last, count] = args else {
        unreachable!("the signature has four parameters")
    };
    let is_nan = matches!(value, Value::Numeric(Numeric::NaN))
        || matches!(value, Value::Float(value) if value.is_nan());
    if count.int() <= 0 || is_nan || !is_finite(first) || !is_finite(last) || first == last {
        bail!(
            INVALID_ARGUMENT_FOR_WIDTH_BUCKET_FUNCTION,
            "the count must be above zero, the bounds finite and different, and the operand not \
             NaN"
        );
    }
    let direction = last.cmp(first);
    let bucket = if first.cmp(value) == direction {
        Some(-1)
    } else if last.cmp(value) != direction {
        Some(count.int())
    } else {
        inside()?
    };
    checked_integer(bucket.map(|bucket| bucket + 1), Type::INT4)
}

pub fn register(table: &mut Table) {
    register_variances(table);
    register_regressions(table);
    register_ordered_sets(table);
    register_hypothetical_sets(table);
    register_buckets(table);
}

fn register_variances(table: &mut Table) {
    let spreads: [(&str, bool, bool, Formula); 4] = [
        ("var_pop", false, false, |m| Some(m.xx / m.n)),
        ("var_samp variance", true, false, |m| (m.n > 1.0).then(|| m.xx / (m.n - 1.0))),
        ("stddev_pop", false, true, |m| Some((m.xx / m.n).sqrt())),
        ("stddev_samp stddev", true, true, |m| (m.n > 1.0).then(|| (m.xx / (m.n - 1.0)).sqrt())),
    ];
    for (names, is_sample, is_deviation, formula) in spreads {
        for ty in ["int2", "int4", "int8", "numeric"] {
            table.aggregate(
                format!("{names}({ty}) numeric"),
                ExactSpread {
                    count: 0,
                    sum: Numeric::ZERO,
                    squares: Numeric::ZERO,
                    is_sample,
                    is_deviation,
                },
            );
        }
        table.aggregate(format!("{names}(float8) float8"), Regression::new(formula));
    }
}

fn register_regressions(table: &mut Table) {
    let regressions: [(&str, Formula); 12] = [
        ("regr_count", |m| Some(m.n)),
        ("regr_sxx", |m| Some(m.xx)),
        ("regr_syy", |m| Some(m.yy)),
        ("regr_sxy", |m| Some(m.xy)),
        ("regr_avgx", |m| Some(m.x / m.n)),
        ("regr_avgy", |m| Some(m.y / m.n)),
        ("covar_pop", |m| Some(m.xy / m.n)),
        ("covar_samp", |m| (m.n > 1.0).then(|| m.xy / (m.n - 1.0))),
        ("corr", |m| (m.xx != 0.0 && m.yy != 0.0).then(|| m.xy / (m.xx * m.yy).sqrt())),
        ("regr_slope", |m| (m.xx != 0.0).then(|| m.xy / m.xx)),
        ("regr_r2", |m| {
            (m.xx != 0.0).then(|| if m.yy == 0.0 { 1.0 } else { m.xy * m.xy / (m.xx * m.yy) })
        }),
        ("regr_intercept", |m| (m.xx != 0.0).then(|| (m.y - m.x * m.xy / m.xx) / m.n)),
    ];
    for (name, formula) in regressions {
        let result = if name == "regr_count" { "int8" } else { "float8" };
        table.aggregate(format!("{name}(float8, float8) {result}"), Regression::new(formula));
    }
}

fn register_ordered_sets(table: &mut Table) {
    for types in [
        "(float8, float8) float8",
        "(float8, interval) interval",
        "(float8[], float8) float8[]",
        "(float8[], interval) interval[]",
    ] {
        table.ordered_aggregate(
            format!("percentile_cont{types}"),
            AggregateKind::Ordered(1),
            gather(continuous),
        );
    }
    for types in ["(float8, anyelement) anyelement", "(float8[], anyelement) anyarray"] {
        table.ordered_aggregate(
            format!("percentile_disc{types}"),
            AggregateKind::Ordered(1),
            gather(discrete),
        );
    }
    table.ordered_aggregate("mode(anyelement) anyelement", AggregateKind::Ordered(0), gather(mode));
}

/// The most frequent value, or of several the first.
fn mode(_: &mut Call<'_>, sorted: &[Value], _: &[Value]) -> Result<Value> {
    let longest = sorted.chunk_by(|a, b| a == b).rev().max_by_key(|run| run.len());
    Ok(longest.map(|run| run[0].clone()).into())
}

fn register_hypothetical_sets(table: &mut Table) {
    let mut hypothetical = |name: &str, ty: &str, result| {
        let initial = HypotheticalRank { before: 0, keys_before: 0, tied: 0, all: 0, result };
        table
            .ordered_aggregate(
                format!("{name}(variadic any) {ty}"),
                AggregateKind::Hypothetical,
                initial,
            )
            .called_on_null();
    };
    hypothetical("rank", "int8", |rows| (rows.before + 1).into());
    hypothetical("dense_rank", "int8", |rows| (rows.keys_before + 1).into());
    hypothetical("percent_rank", "float8", |rows| {
        (rows.before as f64 / rows.all.max(1) as f64).into()
    });
    hypothetical("cume_dist", "float8", |rows| {
        ((rows.before + rows.tied + 1) as f64 / (rows.all + 1) as f64).into()
    });
}

fn register_buckets(table: &mut Table) {
    table.function("width_bucket(float8, float8, float8, int4) int4", float_bucket);
    table.function("width_bucket(numeric, numeric, numeric, int4) int4", numeric_bucket);
    table.function("width_bucket(anycompatible, anycompatiblearray) int4", threshold_bucket);

    table.declare("width_bucket", FunctionProperties::ORDERS_ARGUMENTS);
}

fn float_bucket(args: &[Value]) -> Result<Value> {
    let [value, first, last] = [0, 1, 2].map(|index| args[index].float());
    let inside = || Ok(Some((args[3].int() as f64 * (value - first) / (last - first)) as i64));
    width_bucket(args, |bound| bound.float().is_finite(), inside)
}

fn numeric_bucket(args: &[Value]) -> Result<Value> {
    let distance = |index: usize| args[index].numeric().minus(args[1].numeric());
    let inside = || {
        let scaled = distance(0)?.times(&args[3].int().into())?;
        scaled.quotient(&distance(2)?, 0, Rounding::Down)?.to_integer("integer")
    };
    width_bucket(args, |bound| bound.numeric().is_finite(), inside)
}

/// How many of the sorted thresholds the value has reached.
fn threshold_bucket(args: &[Value]) -> Result<Value> {
    let thresholds = args[1].array();
    if thresholds.dimensions.len() > 1 {
        bail!(ARRAY_SUBSCRIPT_ERROR, "thresholds must be one-dimensional array");
    }
    if thresholds.items.contains(&Value::Null) {
        bail!(NULL_VALUE_NOT_ALLOWED, "thresholds array must not contain NULLs");
    }
    Ok(thresholds.items.partition_point(|threshold| *threshold <= args[0]).into())
}

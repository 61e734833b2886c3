//! Evaluating SQL/JSON paths.
//!
//! Each part of a path gives a sequence of items, and each step is applied to all that the step
//! before it found. In lax mode a step also reaches into an array, or takes a lone value for an
//! array of one, and a step that does not fit finds nothing. In strict mode that is an error.
//! Predicates have three values, and a fault of the data makes one unknown.

use std::cmp::Ordering;

use super::moment::Moment;
use crate::catalog::Comparison;
use crate::error::{Error, Result, bail, error};
use crate::functions::{Call, regex};
use crate::runtime::{check_size, check_stack_depth};
use crate::types::json::Json;
use crate::types::json::path::{Item, Step};
use crate::types::numeric::Rounding;
use crate::types::scalar::{float_text, parse_float};
use crate::types::{Numeric, Type};

/// An item of a sequence.
#[derive(Clone)]
pub enum Found {
    Json(Json),
    Moment(Moment),
}

impl Found {
    /// To a step that looks for structure, a date or a time is as good as null.
    fn json(&self) -> &Json {
        if let Self::Json(json) = self { json } else { &Json::Null }
    }

    pub fn into_json(self) -> Json {
        match self {
            Self::Json(json) => json,
            Self::Moment(moment) => Json::String(moment.text().into()),
        }
    }
}

/// Faults of the data, which make a predicate unknown and which `silent` hides.
pub fn is_suppressible(error: &Error) -> bool {
    error.code.as_str().starts_with("22")
}

/// A step does not fit the item that it is applied to.
fn misfit(forgives: bool, error: Error) -> Result<()> {
    if forgives { Ok(()) } else { Err(error) }
}

fn number(number: Numeric) -> Found {
    Found::Json(Json::Number(number))
}

/// The state of one evaluation of a path.
pub struct Search<'a, 'c> {
    call: &'a mut Call<'c>,
    root: &'a Json,
    variables: Option<&'a Json>,
    is_strict: bool,
    /// Whether times with and without a zone may be compared, as in the `_tz` functions.
    uses_zone: bool,
    /// What `@` stands for.
    current: Found,
    /// What `last` stands for.
    last: i64,
    /// Numbers the objects that `keyvalue()` has opened.
    object_count: i64,
}

impl<'a, 'c> Search<'a, 'c> {
    pub fn new(
        call: &'a mut Call<'c>,
        root: &'a Json,
        variables: Option<&'a Json>,
        is_strict: bool,
        uses_zone: bool,
    ) -> Self {
        let current = Found::Json(Json::Null);
        Self { call, root, variables, is_strict, uses_zone, current, last: 0, object_count: 0 }
    }

    /// Adds the sequence that `item` gives to `out`. After an error, `out` has what came before it.
    pub fn find(&mut self, item: &Item, out: &mut Vec<Found>) -> Result<()> {
        check_stack_depth()?;
        let found = match item {
            Item::Literal(value) => Found::Json(value.clone()),
            Item::Root => Found::Json(self.root.clone()),
            Item::Current => self.current.clone(),
            Item::Last => number(self.last.into()),
            Item::Variable(name) => match self.variables.map(|variables| variables.get(name)) {
                Some(None) => {
                    bail!(UNDEFINED_OBJECT, "could not find jsonpath variable \"{name}\"")
                }
                value => Found::Json(value.flatten().cloned().unwrap_or(Json::Null)),
            },
            Item::Chain(base, steps) => {
                let forgives = !self.is_strict;
                let mut starts = Vec::new();
                self.find(base, &mut starts)?;
                return starts
                    .iter()
                    .try_for_each(|start| self.follow(start, steps, forgives, forgives, out));
            }
            Item::Sign { is_minus, operand } => {
                for found in self.operands(operand)? {
                    let Found::Json(Json::Number(value)) = found else {
                        bail!(
                            SQL_JSON_NUMBER_NOT_FOUND,
                            "operand of unary jsonpath operator is not a numeric value"
                        )
                    };
                    out.push(number(if *is_minus { value.negated() } else { value }));
                }
                return Ok(());
            }
            Item::Binary(operator, sides) if !item.is_predicate() => {
                number(self.calculate(operator, &sides[0], &sides[1])?)
            }
            _ => Found::Json(self.test(item)?.map_or(Json::Null, Json::Bool)),
        };
        out.push(found);
        Ok(())
    }

    fn calculate(&mut self, operator: &str, left: &Item, right: &Item) -> Result<Numeric> {
        let (left, right) = (self.operands(left)?, self.operands(right)?);
        let ([Found::Json(Json::Number(left))], [Found::Json(Json::Number(right))]) =
            (&left[..], &right[..])
        else {
            bail!(
                SINGLETON_SQL_JSON_ITEM_REQUIRED,
                "an operand of jsonpath operator {operator} is not a single numeric value"
            )
        };
        match operator {
            "+" => left.plus(right),
            "-" => left.minus(right),
            "*" => left.times(right),
            "/" => left.divided_by(right),
            _ => left.remainder(right),
        }
    }

    /// In lax mode, arrays among the results stand for their items.
    fn operands(&mut self, item: &Item) -> Result<Vec<Found>> {
        let mut found = Vec::new();
        self.find(item, &mut found)?;
        let unwrap = |found| match found {
            Found::Json(Json::Array(items)) if !self.is_strict => {
                items.iter().cloned().map(Found::Json).collect()
            }
            other => vec![other],
        };
        Ok(found.into_iter().flat_map(unwrap).collect())
    }

    /// Takes all of `steps`, starting from `at`.
    ///
    /// `unwraps` applies a step to the items of an array. `forgives` makes a step that does not fit
    /// find nothing.
    fn follow(
        &mut self,
        at: &Found,
        steps: &[Step],
        unwraps: bool,
        forgives: bool,
        out: &mut Vec<Found>,
    ) -> Result<()> {
        check_stack_depth()?;
        self.call.host.txn().interrupt().check()?;
        let Some((step, rest)) = steps.split_first() else {
            out.push(at.clone());
            return check_size(out.len() * size_of::<Found>());
        };
        let takes_arrays = matches!(
            step,
            Step::AnyIndex
                | Step::Indexes(_)
                | Step::Descendants(..)
                | Step::Method("type" | "size")
        );
        if let Found::Json(Json::Array(items)) = at
            && unwraps
            && !takes_arrays
        {
            return items.iter().try_for_each(|item| {
                self.follow(&Found::Json(item.clone()), steps, false, forgives, out)
            });
        }
        let mut next = Vec::new();
        let outcome = self.step(at, step, forgives, &mut next);
        let forgives = forgives || matches!(step, Step::Descendants(..));
        next.iter()
            .try_for_each(|found| self.follow(found, rest, !self.is_strict, forgives, out))
            .and(outcome)
    }

    /// Takes one step.
    fn step(
        &mut self,
        at: &Found,
        step: &Step,
        forgives: bool,
        out: &mut Vec<Found>,
    ) -> Result<()> {
        let json = at.json();
        let as_array = match json {
            Json::Array(items) if matches!(step, Step::AnyIndex | Step::Indexes(_)) => {
                Some(&items[..])
            }
            _ if self.is_strict => None,
            _ => Some(std::slice::from_ref(json)),
        };
        match (step, json, as_array) {
            (Step::Key(key), ..) => match json.get(key) {
                Some(value) => out.push(Found::Json(value.clone())),
                None => misfit(
                    forgives,
                    error!(SQL_JSON_MEMBER_NOT_FOUND, "JSON object does not contain key \"{key}\""),
                )?,
            },
            (Step::AnyKey, Json::Object(_), _) => {
                out.extend(json.children().cloned().map(Found::Json))
            }
            (Step::AnyKey, ..) => misfit(
                forgives,
                error!(
                    SQL_JSON_OBJECT_NOT_FOUND,
                    "jsonpath wildcard member accessor can only be applied to an object"
                ),
            )?,
            (Step::AnyIndex, _, Some(items)) => out.extend(items.iter().cloned().map(Found::Json)),
            (Step::Indexes(ranges), _, Some(items)) => self.select(items, ranges, forgives, out)?,
            (Step::AnyIndex | Step::Indexes(_), ..) => misfit(
                forgives,
                error!(
                    SQL_JSON_ARRAY_NOT_FOUND,
                    "jsonpath array accessor can only be applied to an array"
                ),
            )?,
            (&Step::Descendants(first, last), ..) => descend(json, 0, first, last, out),
            (Step::Filter(condition), ..) => {
                let outer = std::mem::replace(&mut self.current, at.clone());
                let holds = self.test(condition);
                self.current = outer;
                if holds? == Some(true) {
                    out.push(at.clone());
                }
            }
            (Step::Method(name), ..) => self.method(at, name, forgives, out)?,
            (Step::DateTime(template), Json::String(text), _) => {
                out.push(Found::Moment(Moment::parse(text, template.as_deref())?))
            }
            (Step::DateTime(_), ..) => bail!(
                INVALID_ARGUMENT_FOR_SQL_JSON_DATETIME_FUNCTION,
                "jsonpath item method .datetime() can only be applied to a string"
            ),
        }
        Ok(())
    }

    /// Adds the items that a list of subscripts and ranges names.
    fn select(
        &mut self,
        items: &[Json],
        ranges: &[(Item, Option<Item>)],
        forgives: bool,
        out: &mut Vec<Found>,
    ) -> Result<()> {
        for (from, to) in ranges {
            let last = items.len() as i64 - 1;
            let from = self.subscript(from, last)?;
            let to = to.as_ref().map_or(Ok(from), |to| self.subscript(to, last))?;
            if from < 0 || from > to || to > last {
                misfit(
                    forgives,
                    error!(INVALID_SQL_JSON_SUBSCRIPT, "jsonpath array subscript is out of bounds"),
                )?;
            }
            out.extend(
                (from.max(0)..=to.min(last))
                    .map(|index| Found::Json(items[index as usize].clone())),
            );
        }
        Ok(())
    }

    /// Calls an item method other than `datetime()`.
    fn method(
        &mut self,
        at: &Found,
        name: &str,
        forgives: bool,
        out: &mut Vec<Found>,
    ) -> Result<()> {
        match (name, at.json()) {
            ("size", Json::Array(items)) => out.push(number((items.len() as i64).into())),
            ("size", _) if !self.is_strict => out.push(number(1.into())),
            ("size", _) => misfit(
                forgives,
                error!(
                    SQL_JSON_ARRAY_NOT_FOUND,
                    "jsonpath item method .size() can only be applied to an array"
                ),
            )?,
            ("type", json) => {
                let name = match at {
                    Found::Moment(moment) => moment.ty.info().sql_name,
                    Found::Json(_) => json.type_name(),
                };
                out.push(Found::Json(Json::String(name.into())));
            }
            ("keyvalue", Json::Object(pairs)) => {
                let id = Json::Number(self.object_count.into());
                self.object_count += 1;
                out.extend(pairs.iter().map(|(key, value)| {
                    Found::Json(Json::object([
                        ("id".into(), id.clone()),
                        ("key".into(), Json::String(key.clone())),
                        ("value".into(), value.clone()),
                    ]))
                }));
            }
            ("keyvalue", _) => bail!(
                SQL_JSON_OBJECT_NOT_FOUND,
                "jsonpath item method .keyvalue() can only be applied to an object"
            ),
            (_, json) => match numeric_method(name, json) {
                Some(result) => out.push(number(result)),
                None => bail!(
                    NON_NUMERIC_SQL_JSON_ITEM,
                    "jsonpath item method .{name}() can only be applied to a numeric value"
                ),
            },
        }
        Ok(())
    }

    /// Evaluates a subscript of an array whose last index is `last`.
    fn subscript(&mut self, item: &Item, last: i64) -> Result<i64> {
        let outer = std::mem::replace(&mut self.last, last);
        let mut found = Vec::new();
        let outcome = self.find(item, &mut found);
        self.last = outer;
        outcome?;

        let whole = match &found[..] {
            [Found::Json(Json::Number(value))] => {
                value.rounded(0, Rounding::TowardZero)?.to_integer("integer")?
            }
            _ => None,
        };
        whole.filter(|&whole| i32::try_from(whole).is_ok()).ok_or_else(|| {
            error!(
                INVALID_SQL_JSON_SUBSCRIPT,
                "jsonpath array subscript is not a single numeric value in integer range"
            )
        })
    }

    /// Evaluates a predicate. `None` is unknown.
    fn test(&mut self, item: &Item) -> Result<Option<bool>> {
        check_stack_depth()?;
        let outcome = match item {
            Item::Not(operand) => Ok(self.test(operand)?.map(|holds| !holds)),
            Item::IsUnknown(operand) => Ok(Some(self.test(operand)?.is_none())),
            Item::Exists(operand) => self.exists(operand).map(Some),
            Item::Binary(operator @ ("&&" | "||"), sides) => {
                let (deciding, left) = (Some(*operator == "||"), self.test(&sides[0])?);
                let right = if left == deciding { left } else { self.test(&sides[1])? };
                Ok(if right == deciding { right } else { left.and(right) })
            }
            Item::Binary(operator, sides) => {
                self.any_pair(&sides[0], &sides[1], |search, left, right| {
                    search.compare(operator, left, right)
                })
            }
            Item::LikeRegex { operand, pattern, flags } => {
                let lines = match (flags.contains('s'), flags.contains('m')) {
                    (false, false) => "p",
                    (true, false) => "s",
                    (false, true) => "n",
                    (true, true) => "w",
                };
                let flags = flags.replace(['s', 'm', 'x'], "") + lines;
                self.any_pair(operand, &Item::Literal(Json::Null), |_, text, _| match text {
                    Found::Json(Json::String(text)) => {
                        regex::is_match(text, pattern, &flags).map(Some)
                    }
                    _ => Ok(None),
                })
            }
            _ => unreachable!("the parser checked that it is a predicate"),
        };
        outcome.or_else(|error| if is_suppressible(&error) { Ok(None) } else { Err(error) })
    }

    /// Whether the sequence has an item. In lax mode, one that precedes a fault of the data counts.
    pub fn exists(&mut self, item: &Item) -> Result<bool> {
        let mut found = Vec::new();
        match self.find(item, &mut found) {
            Err(error) if self.is_strict || found.is_empty() || !is_suppressible(&error) => {
                Err(error)
            }
            _ => Ok(!found.is_empty()),
        }
    }

    /// In lax mode a pair that passes settles the test, and in strict mode one that is unknown
    /// does.
    fn any_pair(
        &mut self,
        left: &Item,
        right: &Item,
        test: impl Fn(&Self, &Found, &Found) -> Result<Option<bool>>,
    ) -> Result<Option<bool>> {
        let lefts = self.operands(left)?;
        let rights = self.operands(right)?;
        let mut result = Some(false);
        for (left, right) in
            lefts.iter().flat_map(|left| rights.iter().map(move |right| (left, right)))
        {
            self.call.host.txn().interrupt().check()?;
            match test(self, left, right)? {
                Some(false) => {}
                outcome if outcome.is_none() == self.is_strict => return Ok(outcome),
                outcome => result = outcome,
            }
        }
        Ok(result)
    }

    fn compare(&self, operator: &str, left: &Found, right: &Found) -> Result<Option<bool>> {
        use Found::Json as Plain;
        use Json::*;
        let order = match (left, right) {
            (Plain(String(text)), Plain(String(prefix))) if operator == "starts with" => {
                return Ok(Some(text.starts_with(prefix.as_str())));
            }
            _ if operator == "starts with" => None,
            (Plain(Null), Plain(Null)) => Some(Ordering::Equal),
            (Plain(Null), _) | (_, Plain(Null)) => return Ok(Some(operator == "!=")),
            (Plain(Bool(a)), Plain(Bool(b))) => Some(a.cmp(b)),
            (Plain(Number(a)), Plain(Number(b))) => Some(a.cmp(b)),
            (Plain(String(a)), Plain(String(b))) => Some(a.cmp(b)),
            (Found::Moment(a), Found::Moment(b)) => {
                a.compare(b, self.uses_zone.then_some(&*self.call.host))?
            }
            _ => None,
        };
        let name = match operator {
            "==" => "=",
            "!=" => "<>",
            same => same,
        };
        Ok(Comparison::ALL
            .iter()
            .find(|(symbol, _)| *symbol == name)
            .zip(order)
            .map(|((_, comparison), order)| comparison.holds(order)))
    }
}

/// `.**{first to last}`. A `first` of `u32::MAX` is the keyword `last`, which asks for the leaves.
fn descend(json: &Json, level: u32, first: u32, last: u32, out: &mut Vec<Found>) {
    let is_wanted = level >= first || first == u32::MAX && level > 0 && json.is_scalar();
    if is_wanted {
        out.push(Found::Json(json.clone()));
    }
    if level < last {
        for child in json.children() {
            descend(child, level + 1, first, last, out);
        }
    }
}

fn numeric_method(name: &str, json: &Json) -> Option<Numeric> {
    let float = |text: &str| parse_float(text, Type::FLOAT8).ok().filter(|value| value.is_finite());
    match (name, json) {
        ("abs", Json::Number(value)) => Some(value.abs()),
        ("floor", Json::Number(value)) => value.rounded(0, Rounding::Down).ok(),
        ("ceiling", Json::Number(value)) => value.rounded(0, Rounding::Up).ok(),
        ("double", Json::Number(value)) => float(&value.to_string()).map(|_| value.clone()),
        ("double", Json::String(text)) => float_text(float(text)?, Type::FLOAT8, 0).parse().ok(),
        _ => None,
    }
}

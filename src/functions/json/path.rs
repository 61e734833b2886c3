//! Evaluating SQL/JSON paths.

use std::cell::RefCell;
use std::cmp::Ordering;
use std::rc::Rc;

use super::moment::Moment;
use crate::catalog::Comparison;
use crate::error::{Error, Result, bail, error};
use crate::functions::{Call, Table, regex, rows};
use crate::runtime::{check_size, check_stack_depth};
use crate::types::json::path::{Item, Path, Step};
use crate::types::json::{Json, path};
use crate::types::nesting::check_json;
use crate::types::numeric::Rounding;
use crate::types::scalar::{float_text, parse_float};
use crate::types::{Numeric, Type, Value};

#[derive(Clone)]
enum Found {
    Json(Json),
    Moment(Moment),
}

impl Found {
    fn into_json(self) -> Json {
        match self {
            Self::Json(json) => json,
            Self::Moment(moment) => Json::String(moment.text().into()),
        }
    }
}

/// Faults of the data, which make a predicate unknown and which `silent` hides.
fn is_suppressible(error: &Error) -> bool {
    error.code.as_str().starts_with("22")
}

fn number(number: Numeric) -> Found {
    Found::Json(Json::Number(number))
}

struct Search<'a, 'c> {
    call: &'a mut Call<'c>,
    root: &'a Json,
    variables: Option<&'a Json>,
    is_strict: bool,
    uses_zone: bool,
    current: Found,
    last: i64,
    /// Numbers the objects that `keyvalue()` has opened.
    object_count: i64,
}

impl Search<'_, '_> {
    fn find(&mut self, item: &Item, out: &mut Vec<Found>) -> Result<()> {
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
                let (mut starts, forgives) = (Vec::new(), !self.is_strict);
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
                let (left, right) = (self.operands(&sides[0])?, self.operands(&sides[1])?);
                let ([Found::Json(Json::Number(left))], [Found::Json(Json::Number(right))]) =
                    (&left[..], &right[..])
                else {
                    bail!(
                        SINGLETON_SQL_JSON_ITEM_REQUIRED,
                        "an operand of jsonpath operator {operator} is not a single numeric value"
                    )
                };
                number(match *operator {
                    "+" => left.plus(right),
                    "-" => left.minus(right),
                    "*" => left.times(right),
                    "/" => left.divided_by(right),
                    _ => left.remainder(right),
                }?)
            }
            _ => Found::Json(self.test(item)?.map_or(Json::Null, Json::Bool)),
        };
        out.push(found);
        Ok(())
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

    fn step(
        &mut self,
        at: &Found,
        step: &Step,
        forgives: bool,
        out: &mut Vec<Found>,
    ) -> Result<()> {
        let json = if let Found::Json(json) = at { json } else { &Json::Null };
        let as_array = match json {
            Json::Array(items) if matches!(step, Step::AnyIndex | Step::Indexes(_)) => {
                Some(&items[..])
            }
            _ => Some(std::slice::from_ref(json)).filter(|_| !self.is_strict),
        };
        let misfit = |error: Error| if forgives { Ok(()) } else { Err(error) };
        match (step, json, as_array) {
            (Step::Key(key), ..) => match json.get(key) {
                Some(value) => out.push(Found::Json(value.clone())),
                None => misfit(error!(
                    SQL_JSON_MEMBER_NOT_FOUND,
                    "JSON object does not contain key \"{key}\""
                ))?,
            },
            (Step::AnyKey, Json::Object(_), _) => {
                out.extend(json.children().cloned().map(Found::Json))
            }
            (Step::AnyKey, ..) => misfit(error!(
                SQL_JSON_OBJECT_NOT_FOUND,
                "jsonpath wildcard member accessor can only be applied to an object"
            ))?,
            (Step::AnyIndex, _, Some(items)) => out.extend(items.iter().cloned().map(Found::Json)),
            (Step::Indexes(ranges), _, Some(items)) => {
                for (from, to) in ranges {
                    let last = items.len() as i64 - 1;
                    let from = self.subscript(from, last)?;
                    let to = to.as_ref().map_or(Ok(from), |to| self.subscript(to, last))?;
                    if from < 0 || from > to || to > last {
                        misfit(error!(
                            INVALID_SQL_JSON_SUBSCRIPT,
                            "jsonpath array subscript is out of bounds"
                        ))?;
                    }
                    out.extend(
                        (from.max(0)..=to.min(last))
                            .map(|index| Found::Json(items[index as usize].clone())),
                    );
                }
            }
            (Step::AnyIndex | Step::Indexes(_), ..) => misfit(error!(
                SQL_JSON_ARRAY_NOT_FOUND,
                "jsonpath array accessor can only be applied to an array"
            ))?,
            (&Step::Descendants(first, last), ..) => descend(json, 0, first, last, out),
            (Step::Filter(condition), ..) => {
                let outer = std::mem::replace(&mut self.current, at.clone());
                let holds = self.test(condition);
                self.current = outer;
                out.extend((holds? == Some(true)).then(|| at.clone()));
            }
            (Step::Method("size"), Json::Array(items), _) => {
                out.push(number((items.len() as i64).into()))
            }
            (Step::Method("size"), _, Some(_)) => out.push(number(1.into())),
            (Step::Method("size"), ..) => misfit(error!(
                SQL_JSON_ARRAY_NOT_FOUND,
                "jsonpath item method .size() can only be applied to an array"
            ))?,
            (Step::Method("type"), ..) => {
                let name = if let Found::Moment(moment) = at {
                    moment.ty.info().sql_name
                } else {
                    json.type_name()
                };
                out.push(Found::Json(Json::String(name.into())));
            }
            (Step::Method("keyvalue"), Json::Object(pairs), _) => {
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
            (Step::Method("keyvalue"), ..) => {
                bail!(
                    SQL_JSON_OBJECT_NOT_FOUND,
                    "jsonpath item method .keyvalue() can only be applied to an object"
                )
            }
            (Step::Method(name), ..) => {
                out.push(number(numeric_method(name, json).ok_or_else(|| {
                    error!(
                        NON_NUMERIC_SQL_JSON_ITEM,
                        "jsonpath item method .{name}() can only be applied to a numeric value"
                    )
                })?))
            }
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

    fn subscript(&mut self, item: &Item, last: i64) -> Result<i64> {
        let (outer, mut found) = (std::mem::replace(&mut self.last, last), Vec::new());
        let outcome = self.find(item, &mut found);
        self.last = outer;
        let whole = match outcome.map(|()| &found[..])? {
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

    /// `None` is unknown.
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
                let lines = ["p", "s", "n", "w"]
                    [usize::from(flags.contains('s')) + 2 * usize::from(flags.contains('m'))];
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

    fn exists(&mut self, item: &Item) -> Result<bool> {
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
        let (lefts, rights, mut result) =
            (self.operands(left)?, self.operands(right)?, Some(false));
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
                a.compare(b, Some(&*self.call.host).filter(|_| self.uses_zone))?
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
            .find(|(own, _)| *own == name)
            .zip(order)
            .map(|((_, comparison), order)| comparison.holds(order)))
    }
}

fn descend(json: &Json, level: u32, first: u32, last: u32, out: &mut Vec<Found>) {
    let is_wanted = level >= first || first == u32::MAX && level > 0 && json.is_scalar();
    out.extend(is_wanted.then(|| Found::Json(json.clone())));
    json.children()
        .filter(|_| level < last)
        .for_each(|child| descend(child, level + 1, first, last, out));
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

/// The same path is mostly given again for each row.
fn parsed(text: &str) -> Result<Rc<Path>> {
    thread_local!(static LAST: RefCell<Option<(String, Rc<Path>)>> = RefCell::default());
    LAST.with_borrow_mut(|last| match last {
        Some((known, path)) if known == text => Ok(path.clone()),
        _ => Ok(last.insert((text.to_owned(), Rc::new(path::parse(text)?))).1.clone()),
    })
}

/// The arguments are the target, the path and, unless it is an operator's call, the variables and
/// `silent`.
fn search(
    call: &mut Call<'_>,
    args: &[Value],
    uses_zone: bool,
    run: impl FnOnce(&mut Search<'_, '_>, &Item) -> Result<()>,
) -> Result<()> {
    let (path, root, variables) =
        (parsed(args[1].text())?, args[0].json(), args.get(2).map(Value::json));
    if variables.is_some_and(|variables| !matches!(variables, Json::Object(_))) {
        bail!(INVALID_PARAMETER_VALUE, "\"vars\" argument is not an object");
    }
    let current = Found::Json(Json::Null);
    let mut search = Search {
        call,
        root,
        variables,
        is_strict: path.is_strict,
        uses_zone,
        current,
        last: 0,
        object_count: 0,
    };
    run(&mut search, &path.item).or_else(|error| {
        if is_suppressible(&error) && args.get(3).is_none_or(Value::is_true) {
            Ok(())
        } else {
            Err(error)
        }
    })
}

fn query(call: &mut Call<'_>, args: &[Value], uses_zone: bool) -> Result<Vec<Json>> {
    let mut found = Vec::new();
    search(call, args, uses_zone, |search, item| search.find(item, &mut found))?;
    Ok(found.into_iter().map(Found::into_json).collect())
}

pub fn register(table: &mut Table) {
    let exists = |uses_zone| {
        move |call: &mut Call<'_>, args: &[Value]| {
            let mut result = None;
            search(call, args, uses_zone, |search, item| {
                search.exists(item).map(|exists| result = Some(exists))
            })
            .map(|()| result.into())
        }
    };
    let matches = |uses_zone| {
        move |call: &mut Call<'_>, args: &[Value]| match query(call, args, uses_zone)?[..] {
            [Json::Bool(holds)] => Ok(holds.into()),
            [Json::Null] => Ok(Value::Null),
            _ if args.get(3).is_none_or(Value::is_true) => Ok(Value::Null),
            _ => bail!(SINGLETON_SQL_JSON_ITEM_REQUIRED, "single boolean result is expected"),
        }
    };
    table.stable("@?(jsonb, jsonpath) bool", exists(false)).immutable();
    table.stable("@@(jsonb, jsonpath) bool", matches(false)).immutable();
    for (suffix, uses_zone) in [("", false), ("_tz", true)] {
        let signature = |name: &str, result: &str| {
            format!(
                "jsonb_path_{name}{suffix}(target jsonb, path jsonpath, vars jsonb = '{{}}', \
                 silent bool = false) {result}"
            )
        };
        table.stable(signature("exists", "bool"), exists(uses_zone)).immutable_if(!uses_zone);
        table.stable(signature("match", "bool"), matches(uses_zone)).immutable_if(!uses_zone);
        table.set(signature("query", "jsonb"), move |call, args| {
            rows(query(call, args, uses_zone)?.into_iter().map(Value::from))
        });
        table
            .stable(signature("query_array", "jsonb"), move |call, args| {
                let found = Json::Array(query(call, args, uses_zone)?.into());
                check_json(&found).map(|()| found.into())
            })
            .immutable_if(!uses_zone);
        table
            .stable(signature("query_first", "jsonb"), move |call, args| {
                Ok(query(call, args, uses_zone)?.into_iter().next().into())
            })
            .immutable_if(!uses_zone);
    }
}

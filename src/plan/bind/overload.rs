//! Choosing among the overloads of a function or an operator.

use super::coerce::{can_coerce, common_type};
use crate::catalog::Callee;
use crate::error::{Result, bail, error};
use crate::functions::Coercion;
use crate::types::{Category, Defined, Type};

/// An overload, with the parameter that each argument would go to.
pub struct Candidate {
    pub function: Callee,
    pub types: Vec<Type>,
    pub positions: Vec<usize>,
}

pub enum Choice {
    One(Candidate),
    None,
    Several,
}

/// What the polymorphic parameters of one call stand for: those of the family of `anyelement`, and
/// of `anycompatible`.
#[derive(Default)]
pub struct Bindings {
    elements: [Option<Type>; 2],
    ranges: [Option<Type>; 2],
}

fn family(declared: Type) -> usize {
    usize::from(declared.info().name.starts_with("anycompatible"))
}

impl Bindings {
    /// `None` if the arguments contradict each other.
    pub fn infer(declared: &[Type], actual: &[Type]) -> Option<Self> {
        let (mut bindings, mut compatibles) = (Self::default(), Vec::new());
        let polymorphic =
            || declared.iter().zip(actual).filter(|(declared, _)| declared.is_polymorphic());
        for (&declared, &actual) in polymorphic() {
            let element = match declared {
                _ if actual == Type::UNKNOWN || actual.is_polymorphic() => Type::UNKNOWN,
                Type::ANYARRAY | Type::ANYCOMPATIBLEARRAY => actual.element()?,
                Type::ANYRANGE | Type::ANYCOMPATIBLERANGE => {
                    Some(*bindings.ranges[family(declared)].get_or_insert(actual.base()))
                        .filter(|&range| range == actual.base())?
                        .subtype()?
                }
                Type::ANYENUM => actual.base(),
                _ => actual,
            };
            if family(declared) == 1 {
                compatibles.push(element);
            } else if element != Type::UNKNOWN
                && *bindings.elements[0].get_or_insert(element) != element
            {
                return None;
            }
        }
        if !compatibles.is_empty() {
            let common = common_type(compatibles.iter().copied()).ok()?;
            let fits_range = bindings.ranges[1].is_none_or(|range| range.subtype() == Some(common));
            bindings.elements[1] = Some(Some(common).filter(|&common| {
                fits_range
                    && compatibles.iter().all(|&ty| can_coerce(ty, common, Coercion::Implicit))
            })?);
        }
        let suits = |(&declared, _): (&Type, &Type)| match (
            declared,
            bindings.elements[family(declared)],
        ) {
            (Type::ANYENUM, element) => element.is_some_and(|element| element.is(Defined::Enum)),
            (Type::ANYNONARRAY | Type::ANYCOMPATIBLENONARRAY, Some(element)) => {
                element.element().is_none()
            }
            (Type::ANYCOMPATIBLEARRAY, Some(element)) => element.array().is_some(),
            _ => true,
        };
        polymorphic().all(suits).then_some(bindings)
    }

    /// Some actual type that a parameter would take.
    pub fn sample(declared: Type) -> Type {
        match declared {
            Type::ANYARRAY | Type::ANYCOMPATIBLEARRAY => Type::INT4.array().unwrap_or(Type::INT4),
            Type::ANYRANGE | Type::ANYCOMPATIBLERANGE => Type::INT4RANGE,
            _ if declared.is_polymorphic() => Type::INT4,
            _ => declared,
        }
    }

    /// Those of a call that has been bound.
    pub fn of_call(call: &crate::catalog::Expr) -> Self {
        let actual: Vec<Type> = call.args.iter().map(|arg| arg.ty).collect();
        call.callee()
            .and_then(|callee| Self::infer(&callee.parameters, &actual))
            .unwrap_or_default()
    }

    pub fn resolve(&self, declared: Type) -> Result<Type> {
        let known = match declared {
            _ if !declared.is_polymorphic() => return Ok(declared),
            Type::ANYRANGE | Type::ANYCOMPATIBLERANGE => self.ranges[family(declared)],
            _ => self.elements[family(declared)],
        };
        let Some(known) = known else {
            bail!(
                DATATYPE_MISMATCH,
                "could not determine polymorphic type because input has type unknown"
            )
        };
        if matches!(declared, Type::ANYARRAY | Type::ANYCOMPATIBLEARRAY) {
            array_of(known)
        } else {
            Ok(known)
        }
    }

    /// Whether inputs of these types would settle what `result` stands for.
    pub fn can_resolve(inputs: &[Type], result: Type) -> bool {
        let is_range = |ty| matches!(ty, Type::ANYRANGE | Type::ANYCOMPATIBLERANGE);
        !result.is_polymorphic()
            || inputs.iter().any(|&input| {
                input.is_polymorphic()
                    && family(input) == family(result)
                    && (is_range(input) || !is_range(result))
            })
    }
}

pub fn array_of(element: Type) -> Result<Type> {
    element.array().ok_or_else(|| {
        error!(
            UNDEFINED_OBJECT,
            "could not find array type for data type {}",
            element.info().sql_name
        )
    })
}

fn accepts(declared: &[Type], actual: &[Type]) -> bool {
    let fits = |(&declared, &actual): (&Type, &Type)| {
        declared == Type::ANY
            || declared.is_polymorphic()
            || can_coerce(actual, declared, Coercion::Implicit)
    };
    declared.iter().zip(actual).all(fits) && Bindings::infer(declared, actual).is_some()
}

/// Keeps the candidates with the most known arguments that pass the test.
fn keep_best(candidates: &mut Vec<Candidate>, actual: &[Type], test: impl Fn(Type, Type) -> bool) {
    let score = |candidate: &Candidate| {
        candidate
            .types
            .iter()
            .zip(actual)
            .filter(|&(&declared, &actual)| actual != Type::UNKNOWN && test(declared, actual))
            .count()
    };
    let best = candidates.iter().map(score).max();
    candidates.retain(|candidate| Some(score(candidate)) == best);
}

fn keep_if_any(candidates: &mut Vec<Candidate>, test: impl Fn(&Candidate) -> bool) {
    if candidates.iter().any(&test) {
        candidates.retain(test);
    }
}

/// The category that an unknown argument is taken to be of, and whether a candidate has its
/// preferred type there.
fn likely_category(candidates: &[Candidate], position: usize) -> Option<(Category, bool)> {
    let types = || candidates.iter().map(|candidate| candidate.types[position]);
    let first = types().next()?.category();
    let category = if types().any(|ty| ty.category() == Category::String) {
        Category::String
    } else {
        Some(first).filter(|_| types().all(|ty| ty.category() == first))?
    };
    Some((category, types().any(|ty| ty.category() == category && ty.info().is_preferred)))
}

pub fn choose(mut candidates: Vec<Candidate>, actual: &[Type]) -> Choice {
    keep_if_any(&mut candidates, |candidate| candidate.types == actual);
    candidates.retain(|candidate| accepts(&candidate.types, actual));
    let actual = &actual.iter().map(|ty| ty.base()).collect::<Vec<_>>()[..];
    keep_best(&mut candidates, actual, |declared, actual| declared == actual);
    keep_best(&mut candidates, actual, |declared, actual| {
        declared == actual
            || declared.info().is_preferred && declared.category() == actual.category()
    });

    let unknowns = (0..actual.len()).filter(|&position| actual[position] == Type::UNKNOWN);
    if let Some(guesses) = unknowns
        .map(|position| Some((position, likely_category(&candidates, position)?)))
        .collect::<Option<Vec<_>>>()
    {
        let suits = |ty: Type, (category, has_preferred): (Category, bool)| {
            ty.category() == category && (!has_preferred || ty.info().is_preferred)
        };
        keep_if_any(&mut candidates, |candidate| {
            guesses.iter().all(|&(position, guess)| suits(candidate.types[position], guess))
        });
    }
    let mut known = actual.iter().filter(|&&ty| ty != Type::UNKNOWN);
    if let Some(&only) = known.next().filter(|&first| known.all(|other| other == first)) {
        keep_if_any(&mut candidates, |candidate| {
            accepts(&candidate.types, &vec![only; actual.len()])
        });
    }
    match (candidates.pop(), candidates.is_empty()) {
        (None, _) => Choice::None,
        (Some(only), true) => Choice::One(only),
        (Some(_), false) => Choice::Several,
    }
}

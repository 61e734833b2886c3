//! Choosing among the overloads of a function or an operator.

use super::coerce::{can_coerce, common_type};
use crate::error::{Result, bail, error};
use crate::functions::{Coercion, Function};
use crate::types::{Category, Type};

/// An overload, with the parameter that each argument would go to.
pub struct Candidate {
    pub function: &'static Function,
    pub types: Vec<Type>,
    pub positions: Vec<usize>,
}

pub enum Choice {
    One(Candidate),
    None,
    Several,
}

pub fn is_polymorphic(ty: Type) -> bool {
    ty.category() == Category::Pseudo && ty != Type::ANY && ty.info().name.starts_with("any")
}

/// What the polymorphic parameters of one call stand for.
#[derive(Default)]
pub struct Bindings {
    element: Option<Type>,
    compatible: Option<Type>,
}

impl Bindings {
    /// `None` if the arguments contradict each other.
    pub fn infer(declared: &[Type], actual: &[Type]) -> Option<Self> {
        let (mut bindings, mut compatibles) = (Self::default(), Vec::new());
        for (&declared, &actual) in declared.iter().zip(actual) {
            let element = match declared {
                Type::ANYCOMPATIBLE | Type::ANYCOMPATIBLEARRAY => {
                    compatibles.push(if declared == Type::ANYCOMPATIBLE || actual == Type::UNKNOWN {
                        actual
                    } else {
                        actual.element()?
                    });
                    continue;
                }
                _ if actual == Type::UNKNOWN => continue,
                Type::ANYELEMENT => actual,
                Type::ANYNONARRAY => Some(actual).filter(|actual| actual.element().is_none())?,
                Type::ANYARRAY => actual.element()?,
                _ => continue,
            };
            if *bindings.element.get_or_insert(element) != element {
                return None;
            }
        }
        if !compatibles.is_empty() {
            let common = common_type(compatibles.iter().copied()).ok()?;
            let has_array = !declared.contains(&Type::ANYCOMPATIBLEARRAY) || common.array().is_some();
            bindings.compatible = Some(Some(common).filter(|&common| {
                has_array && compatibles.iter().all(|&ty| can_coerce(ty, common, Coercion::Implicit))
            })?);
        }
        Some(bindings)
    }

    pub fn resolve(&self, declared: Type) -> Result<Type> {
        let element = match declared {
            Type::ANYCOMPATIBLE | Type::ANYCOMPATIBLEARRAY => self.compatible,
            _ if is_polymorphic(declared) => self.element,
            _ => return Ok(declared),
        };
        let Some(element) = element else {
            bail!(DATATYPE_MISMATCH, "could not determine polymorphic type because input has type unknown")
        };
        match declared {
            Type::ANYARRAY | Type::ANYCOMPATIBLEARRAY => array_of(element),
            _ => Ok(element),
        }
    }
}

pub fn array_of(element: Type) -> Result<Type> {
    element
        .array()
        .ok_or_else(|| error!(UNDEFINED_OBJECT, "could not find array type for data type {}", element.info().sql_name))
}

fn accepts(declared: &[Type], actual: &[Type]) -> bool {
    let fits = |(&declared, &actual): (&Type, &Type)| {
        declared == Type::ANY || is_polymorphic(declared) || can_coerce(actual, declared, Coercion::Implicit)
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

/// The category that an unknown argument is taken to be of, and whether a candidate has its preferred type there.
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
    if let Some(exact) = candidates.iter().position(|candidate| candidate.types == actual) {
        return Choice::One(candidates.swap_remove(exact));
    }
    candidates.retain(|candidate| accepts(&candidate.types, actual));
    keep_best(&mut candidates, actual, |declared, actual| declared == actual);
    keep_best(&mut candidates, actual, |declared, actual| {
        declared == actual || declared.info().is_preferred && declared.category() == actual.category()
    });

    let unknowns = (0..actual.len()).filter(|&position| actual[position] == Type::UNKNOWN);
    if let Some(guesses) =
        unknowns.map(|position| Some((position, likely_category(&candidates, position)?))).collect::<Option<Vec<_>>>()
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
        keep_if_any(&mut candidates, |candidate| accepts(&candidate.types, &vec![only; actual.len()]));
    }
    match (candidates.pop(), candidates.is_empty()) {
        (None, _) => Choice::None,
        (Some(only), true) => Choice::One(only),
        (Some(_), false) => Choice::Several,
    }
}

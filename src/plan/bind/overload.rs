//! Choosing among the overloads of a function or an operator, by the steps in sections 10.2 and
//! 10.3 of PostgreSQL's manual, and what their polymorphic types then stand for.

use super::coerce::{can_coerce, common_type};
use crate::catalog::{Callee, Expr};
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

/// What the polymorphic parameters of one call stand for.
#[derive(Default)]
pub struct Bindings {
    /// `anyelement` and its relatives, whose arguments must all have one element type.
    simple: Family,
    /// `anycompatible` and its relatives, whose arguments are brought to a common type.
    compatible: Family,
}

#[derive(Default)]
struct Family {
    element: Option<Type>,
    range: Option<Type>,
}

fn is_compatible_family(declared: Type) -> bool {
    declared.info().name.starts_with("anycompatible")
}

impl Family {
    /// The element type that an argument tells, which may be `unknown`. `None` if the argument does
    /// not suit its parameter.
    fn element_of(&mut self, declared: Type, actual: Type) -> Option<Type> {
        match declared {
            _ if actual == Type::UNKNOWN || actual.is_polymorphic() => Some(Type::UNKNOWN),
            Type::ANYARRAY | Type::ANYCOMPATIBLEARRAY => actual.element(),
            Type::ANYRANGE | Type::ANYCOMPATIBLERANGE => {
                let range = *self.range.get_or_insert(actual.base());
                if range == actual.base() { range.subtype() } else { None }
            }
            Type::ANYENUM => Some(actual.base()),
            _ => Some(actual),
        }
    }

    /// Whether its element type is one that the parameter allows.
    fn suits(&self, declared: Type) -> bool {
        match (declared, self.element) {
            (Type::ANYENUM, element) => element.is_some_and(|element| element.is(Defined::Enum)),
            (Type::ANYNONARRAY | Type::ANYCOMPATIBLENONARRAY, Some(element)) => {
                element.element().is_none()
            }
            (Type::ANYCOMPATIBLEARRAY, Some(element)) => element.array().is_some(),
            _ => true,
        }
    }
}

impl Bindings {
    /// Learns from the types of a call's arguments. `None` if they contradict each other.
    pub fn infer(declared: &[Type], actual: &[Type]) -> Option<Self> {
        let polymorphic =
            || declared.iter().zip(actual).filter(|(declared, _)| declared.is_polymorphic());
        let mut bindings = Self::default();
        let mut compatibles = Vec::new();
        for (&declared, &actual) in polymorphic() {
            if is_compatible_family(declared) {
                compatibles.push(bindings.compatible.element_of(declared, actual)?);
                continue;
            }
            let element = bindings.simple.element_of(declared, actual)?;
            if element != Type::UNKNOWN
                && *bindings.simple.element.get_or_insert(element) != element
            {
                return None;
            }
        }

        if !compatibles.is_empty() {
            let common = common_type(compatibles.iter().copied()).ok()?;
            let fits =
                bindings.compatible.range.is_none_or(|range| range.subtype() == Some(common))
                    && compatibles.iter().all(|&ty| can_coerce(ty, common, Coercion::Implicit));
            if !fits {
                return None;
            }
            bindings.compatible.element = Some(common);
        }
        let suits = polymorphic().all(|(&declared, _)| bindings.family(declared).suits(declared));
        suits.then_some(bindings)
    }

    fn family(&self, declared: Type) -> &Family {
        if is_compatible_family(declared) { &self.compatible } else { &self.simple }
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

    /// The bindings of a call that has been bound.
    pub fn of_call(call: &Expr) -> Self {
        let actual: Vec<Type> = call.args.iter().map(|arg| arg.ty).collect();
        call.callee()
            .and_then(|callee| Self::infer(&callee.parameters, &actual))
            .unwrap_or_default()
    }

    /// The type that a declared one stands for in this call.
    pub fn resolve(&self, declared: Type) -> Result<Type> {
        let known = match declared {
            _ if !declared.is_polymorphic() => return Ok(declared),
            Type::ANYRANGE | Type::ANYCOMPATIBLERANGE => self.family(declared).range,
            _ => self.family(declared).element,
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
                    && is_compatible_family(input) == is_compatible_family(result)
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

/// Whether the arguments can be cast implicitly to the parameters.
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

/// Keeps the candidates that pass the test, unless none does.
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
    } else if types().all(|ty| ty.category() == first) {
        first
    } else {
        return None;
    };
    Some((category, types().any(|ty| ty.category() == category && ty.info().is_preferred)))
}

/// Keeps the candidates that take the likely category at each unknown argument, if each has one.
fn keep_likely_categories(candidates: &mut Vec<Candidate>, actual: &[Type]) {
    let mut guesses = Vec::new();
    for position in (0..actual.len()).filter(|&position| actual[position] == Type::UNKNOWN) {
        let Some(guess) = likely_category(candidates, position) else { return };
        guesses.push((position, guess));
    }
    keep_if_any(candidates, |candidate| {
        guesses.iter().all(|&(position, (category, has_preferred))| {
            let ty = candidate.types[position];
            ty.category() == category && (!has_preferred || ty.info().is_preferred)
        })
    });
}

/// The overload that suits arguments of these types best. Each step narrows what the last has left.
pub fn choose(mut candidates: Vec<Candidate>, actual: &[Type]) -> Choice {
    keep_if_any(&mut candidates, |candidate| candidate.types == actual);
    candidates.retain(|candidate| accepts(&candidate.types, actual));

    // From here on, a domain counts as its base type. The most exact matches win, and then the most
    // casts to a preferred type.
    let actual = &actual.iter().map(|ty| ty.base()).collect::<Vec<_>>()[..];
    keep_best(&mut candidates, actual, |declared, actual| declared == actual);
    keep_best(&mut candidates, actual, |declared, actual| {
        declared == actual
            || declared.info().is_preferred && declared.category() == actual.category()
    });
    keep_likely_categories(&mut candidates, actual);

    // If all known arguments have one type, the unknown ones are taken to have it too.
    let mut known = actual.iter().filter(|&&ty| ty != Type::UNKNOWN);
    if let Some(&only) = known.next()
        && known.all(|&other| other == only)
    {
        let assumed = vec![only; actual.len()];
        keep_if_any(&mut candidates, |candidate| accepts(&candidate.types, &assumed));
    }

    match candidates.pop() {
        None => Choice::None,
        Some(only) if candidates.is_empty() => Choice::One(only),
        Some(_) => Choice::Several,
    }
}

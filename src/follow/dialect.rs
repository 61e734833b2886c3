//! What can make a query mean something else to the primary than here: its locale, its encoding,
//! and its users' objects.

use foldhash::{HashMap, HashSet};
use serde::Deserialize;

use super::traits::{CallShape, Traits};

/// How the primary differs from Hyrax. Types are named as by `TypeInfo::name`, so all enums count
/// as one type, and so do all records and all arrays.
#[derive(Clone, Default, PartialEq, Deserialize)]
pub struct Dialect {
    /// Whether the database sorts text otherwise than by code point.
    pub has_other_order: bool,
    /// Whether it, or a column, has other rules for case and for classes of characters.
    pub has_other_ctype: bool,
    pub has_other_encoding: bool,
    /// Users' functions and operators that share a name with a built-in one, by that name.
    pub overloads: HashMap<String, Vec<Overload>>,
    /// The types from which users have defined casts.
    pub cast_sources: HashSet<String>,
    /// The names of types that could also mean another type, or a function.
    pub ambiguous_names: HashSet<String>,
}

/// A user's function or operator on the primary that has the name of a built-in one.
#[derive(Clone, PartialEq, Deserialize)]
pub struct Overload {
    /// Whether it belongs to an extension that Hyrax has too.
    pub is_of_extension: bool,
    /// `None` where any type may do.
    pub parameters: Vec<Option<Parameter>>,
}

#[derive(Clone, PartialEq, Deserialize)]
pub struct Parameter {
    pub type_name: String,
    /// The types that have an implicit cast to it.
    pub accepts: Vec<String>,
}

impl Overload {
    /// Whether the primary might choose it over the function that was chosen here.
    fn may_win(&self, call: &CallShape) -> bool {
        if self.is_of_extension && call.is_of_extension {
            return false;
        }
        self.parameters.iter().zip(&call.argument_types).all(|pair| match pair {
            (Some(parameter), Some(argument)) => {
                // A function that needs a cast loses to one that needs none.
                parameter.type_name == *argument
                    || !call.is_exact && parameter.accepts.iter().any(|name| name == argument)
            }
            _ => true,
        })
    }
}

impl Dialect {
    /// Whether a query with these traits might get another answer from the primary.
    pub fn may_change(&self, traits: &Traits) -> bool {
        let is_overloaded = |call: &CallShape| {
            self.overloads
                .get(call.name.as_str())
                .is_some_and(|all| all.iter().any(|overload| overload.may_win(call)))
        };
        self.has_other_order && traits.orders_text
            || (self.has_other_ctype || traits.has_own_collation) && traits.uses_ctype
            || self.has_other_encoding && traits.uses_encoding
            || traits.calls.iter().any(is_overloaded)
            || traits.types.iter().any(|name| self.cast_sources.contains(*name))
            || traits.type_names.iter().any(|name| self.ambiguous_names.contains(name.as_str()))
    }
}

//! The expressions of version 1.

use serde::Deserialize;

use super::parts::*;
use crate::catalog::format::convert::{Load, frozen};
use crate::error::Result;
use crate::functions::{self, Signature};
use crate::types::codec::damaged;
use crate::{catalog, types};

frozen! {
    read only;

    struct Expr: catalog::Expr { op: Op, args: Vec<Expr>, ty: Type, modifier: i32, spelling: Spelling }

    enum Op: catalog::Op {
        Constant(value: Value),
        Parameter(index: u32),
        Column(id: u32),
        Call(callee: Callee),
        SpreadCall(callee: Callee),
        And,
        Or,
        Not,
        IsNull,
        FieldsAreNull { negated: bool },
        Is(wanted: bool),
        IsDistinct(equal: Callee),
        NullIf(equal: Callee),
        Quantified { operator: Callee, is_all: bool },
        Case,
        With,
        EachItem,
        Operand,
        Coalesce,
        Extreme { is_greatest: bool },
        Array { is_nested: bool },
        Row(fields: Vec<Field>),
        Field(index: usize),
        SetField(fields: Vec<Field>, index: usize),
        Subscript { slice_bounds: Option<Vec<bool>> },
        SetSubscript { slice_bounds: Option<Vec<bool>> },
        Relabel,
        Reparse,
        Constrain,
        Fit { is_explicit: bool },
    }

    enum Spelling: catalog::Spelling {
        Plain,
        ImplicitCast,
        ExplicitCast,
        Keyword(function: ValueFunction),
        Standard,
        Omitted,
    }
}

/// A built-in is found again by its signature.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Callee {
    name: String,
    parameters: Vec<Type>,
    result: Type,
    routine: Option<(u32, Shape, Volatility, Vec<Field>)>,
}

impl Load<catalog::Callee> for Callee {
    fn load(self) -> Result<catalog::Callee> {
        let parameters: Vec<types::Type> = self.parameters.load()?;
        let result: types::Type = self.result.load()?;
        if let Some((oid, shape, volatility, columns)) = self.routine {
            return Ok(catalog::Callee::stand_in(Signature {
                oid: oid.load()?,
                name: self.name.load()?,
                parameters,
                result,
                shape: shape.load()?,
                volatility: volatility.load()?,
                columns: columns.load()?,
            }));
        }
        let overloads = functions::named(&self.name);
        match overloads.iter().find(|function| function.parameters == parameters && function.result == result) {
            Some(function) => Ok(catalog::Callee::Builtin(function)),
            None => Err(damaged("a catalog row").detail(format!("It calls the unknown built-in {}.", self.name))),
        }
    }
}

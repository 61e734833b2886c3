//! The expressions of version 1.

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::parts::*;
use crate::catalog::format::convert::{Load, frozen};
use crate::catalog::{Signature, builtins};
use crate::error::Result;
use crate::types::codec::damaged;
use crate::{catalog, types};

frozen! {
    read only;

    struct Expr: catalog::Expr {
        op: Op,
        args: Vec<Expr>,
        ty: Type,
        #[serde(rename = "modifier")]
        typmod: i32,
        spelling: Spelling,
    }

    enum SubqueryKind: catalog::resolved::SubLinkKind {
        Scalar,
        Exists,
        Array,
        NestedArray,
        Any,
        All,
    }
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum Op {
    Constant(Value),
    Parameter(u32),
    Column(u32),
    Call(Callee),
    SpreadCall(Callee),
    And,
    Or,
    Not,
    IsNull,
    FieldsAreNull { negated: bool },
    Is(bool),
    IsDistinct(Callee),
    NullIf(Callee),
    Quantified { operator: Callee, is_all: bool },
    Case,
    With,
    EachItem,
    Operand,
    Coalesce,
    Extreme { is_greatest: bool },
    Array { is_nested: bool },
    Row(Vec<Field>),
    Field(usize),
    Subscript { slice_bounds: Option<Vec<bool>> },
    Relabel,
    Reparse,
    Constrain,
    Fit { is_explicit: bool },
    Subquery(Box<Subquery>),
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Subquery {
    pub kind: SubqueryKind,
    plan: IgnoredAny,
    pub columns: Vec<u32>,
}

impl Load<catalog::Op> for Op {
    fn load(self) -> Result<catalog::Op> {
        use catalog::Op as New;
        Ok(match self {
            Self::Constant(value) => New::Constant(value.load()?),
            Self::Parameter(index) => New::Parameter(index),
            Self::Column(id) => New::Column(id.load()?),
            Self::Call(callee) => New::Call(callee.load()?),
            Self::SpreadCall(callee) => New::SpreadCall(callee.load()?),
            Self::And => New::And,
            Self::Or => New::Or,
            Self::Not => New::Not,
            Self::IsNull => New::IsNull,
            Self::FieldsAreNull { negated } => New::FieldsAreNull { negated },
            Self::Is(wanted) => New::Is(wanted),
            Self::IsDistinct(equal) => New::IsDistinct(equal.load()?),
            Self::NullIf(equal) => New::NullIf(equal.load()?),
            Self::Quantified { operator, is_all } => {
                New::ScalarArrayOp { operator: operator.load()?, is_all }
            }
            Self::Case => New::Case,
            Self::With => New::With,
            Self::EachItem => New::EachItem,
            Self::Operand => New::Operand,
            Self::Coalesce => New::Coalesce,
            Self::Extreme { is_greatest } => New::MinMax { is_greatest },
            Self::Array { is_nested } => New::Array { is_nested },
            Self::Row(fields) => New::Row(fields.load()?),
            Self::Field(index) => New::Field(Box::new(catalog::Selection::anonymous(index))),
            Self::Subscript { slice_bounds } => New::Subscript { slice_bounds },
            Self::Relabel => New::Relabel,
            Self::Reparse => New::CoerceViaIo,
            Self::Constrain => New::CoerceToDomain,
            Self::Fit { is_explicit } => New::CoerceTypmod { is_explicit },
            Self::Subquery(_) => {
                return Err(damaged("a catalog row").detail("It has a subquery outside a query."));
            }
        })
    }
}

#[derive(Clone, PartialEq, Deserialize)]
pub enum Spelling {
    Plain,
    ImplicitCast,
    ExplicitCast,
    Keyword(ValueFunction),
    Standard,
    Omitted,
    /// The place in the outline of a subquery's block, or of the name of a field.
    Outlined(u32),
}

impl Load<catalog::Spelling> for Spelling {
    fn load(self) -> Result<catalog::Spelling> {
        use catalog::Spelling as New;
        Ok(match self {
            Self::Plain | Self::Outlined(_) => New::Plain,
            Self::ImplicitCast => New::ImplicitCast,
            Self::ExplicitCast => New::ExplicitCast,
            Self::Keyword(function) => New::Keyword(function.load()?),
            Self::Standard => New::Standard,
            Self::Omitted => New::Omitted,
        })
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
        let overloads = builtins().named(&self.name);
        match overloads
            .iter()
            .find(|function| function.parameters == parameters && function.result == result)
        {
            Some(function) => Ok(catalog::Callee::Builtin(function)),
            None => Err(damaged("a catalog row")
                .detail(format!("It calls the unknown built-in {}.", self.name))),
        }
    }
}

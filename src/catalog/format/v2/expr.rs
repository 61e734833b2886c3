//! Version 2: expressions.

use serde::{Deserialize, Serialize};

use super::query::SubLink;
use crate::catalog::format::convert::{Load, Store, frozen};
use crate::catalog::format::v1::parts::*;
use crate::catalog::{self, builtins};
use crate::error::Result;
use crate::types::Oid;
use crate::types::codec::damaged;

frozen! {
    struct Expr: catalog::Expr {
        op: Op,
        args: Vec<Expr>,
        ty: Type,
        #[serde(rename = "modifier")]
        typmod: i32,
        spelling: Spelling,
    }

    #[expect(clippy::enum_variant_names, reason = "ScalarArrayOp is the field's name for it")]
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
        #[serde(rename = "Quantified")]
        ScalarArrayOp { operator: Callee, is_all: bool },
        Case,
        With,
        EachItem,
        Operand,
        Coalesce,
        #[serde(rename = "Extreme")]
        MinMax { is_greatest: bool },
        Array { is_nested: bool },
        Row(fields: Vec<Field>),
        Field(field: Box<Selection>),
        SetField(fields: Vec<Field>, field: Box<Selection>),
        Subscript { slice_bounds: Option<Vec<bool>> },
        SetSubscript { slice_bounds: Option<Vec<bool>> },
        Relabel,
        #[serde(rename = "Reparse")]
        CoerceViaIo,
        #[serde(rename = "Constrain")]
        CoerceToDomain,
        #[serde(rename = "Fit")]
        CoerceTypmod { is_explicit: bool },
        TableRow { table: u32, image: RowImage },
        ConvertRow,
        ParentRow,
        SubLink(sublink: Box<SubLink>),
    }, except [NextIdentity, Subquery]

    enum RowImage: catalog::RowImage { Only, Old, New }
    struct Selection: catalog::Selection { index: usize, name: String, position: Option<usize> }

    enum Spelling: catalog::Spelling {
        Plain,
        ImplicitCast,
        ExplicitCast,
        Keyword(function: ValueFunction),
        Standard,
        Omitted,
    }

    struct Signature: catalog::Signature {
        oid: u32,
        name: String,
        parameters: Vec<Type>,
        result: Type,
        shape: Shape,
        volatility: Volatility,
        columns: Vec<Field>,
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Callee {
    /// By its OID.
    Builtin(u32),
    Defined(Signature),
}

impl Load<catalog::Callee> for Callee {
    fn load(self) -> Result<catalog::Callee> {
        match self {
            Self::Builtin(oid) => match builtins().with_oid(Oid(oid)) {
                Some(function) => Ok(catalog::Callee::Builtin(function)),
                None => Err(damaged("a catalog row")
                    .detail(format!("It calls the unknown built-in with OID {oid}."))),
            },
            Self::Defined(signature) => signature.load().map(catalog::Callee::stand_in),
        }
    }
}

impl Store<Callee> for catalog::Callee {
    fn store(&self) -> Result<Callee> {
        match self {
            Self::Builtin(function) => Ok(Callee::Builtin(function.oid.0)),
            Self::Defined(_) => self.signature().store().map(Callee::Defined),
        }
    }
}

//! What a type is, told without the catalog.
//!
//! Each object that a user defines takes a block of OIDs. The place of a type's OID in its block
//! gives its kind, and that of its array type is the next:
//!
//! ```text
//! place    1         2, 3        4, 5    6, 7      8, 9
//!          object    row type    enum    domain    range
//! ```
//!
//! A domain or a range also carries the type that it is made from, so a domain over a range over
//! `text` is the three OIDs of those. That lets the binder and the formats see through a type with
//! arithmetic alone.

use super::{Category, Oid, TypeInfo, builtin, range};

/// A data type: its OID, that of the type that it is made from, and that of the type that this in
/// turn is made from. Zero is none.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Type(pub u32, u32, u32);

/// The kinds of user-defined type, each as its place in a block of OIDs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Defined {
    Row = 2,
    Enum = 4,
    Domain = 6,
    Range = 8,
}

/// How many OIDs each user-defined object takes.
pub const OID_BLOCK: u32 = 16;

impl Type {
    /// The type with this OID. That is right for any type but a domain, a defined range and their
    /// arrays, which only the catalog can give.
    pub const fn of(oid: u32) -> Self {
        Self(oid, 0, 0)
    }

    /// The type that an object of the catalog defines.
    pub fn defined(kind: Defined, object: Oid) -> Self {
        Self::of(object.0 - 1 + kind as u32)
    }

    /// This domain or range over `inner`. `None` if `inner` is made of too many layers.
    pub fn made_from(self, inner: Type) -> Option<Self> {
        (inner.2 == 0).then_some(Self(self.0, inner.0, inner.1))
    }

    pub fn to_parts(self) -> [u32; 3] {
        [self.0, self.1, self.2]
    }

    pub fn from_parts([oid, inner, innermost]: [u32; 3]) -> Self {
        Self(oid, inner, innermost)
    }

    #[inline]
    pub fn is_user_defined(self) -> bool {
        self.0 >= Oid::FIRST_USER.0
    }

    #[inline]
    pub fn is(self, kind: Defined) -> bool {
        self.is_user_defined() && self.0 % OID_BLOCK == kind as u32
    }

    /// The object of the catalog that defines it or its element.
    pub fn object(self) -> Option<Oid> {
        self.is_user_defined().then(|| Oid(self.0 - self.0 % OID_BLOCK + 1))
    }

    /// What a domain's values are at bottom. Any other type is its own base.
    #[inline]
    pub fn base(self) -> Self {
        if self.is(Defined::Domain) { Self(self.1, self.2, 0) } else { self }
    }

    /// The type of a range's bounds.
    pub fn subtype(self) -> Option<Self> {
        match self.base() {
            base if base.is(Defined::Range) => Some(Self(base.1, base.2, 0)),
            base => {
                range::RANGES.iter().find(|(range, _)| *range == base).map(|(_, subtype)| *subtype)
            }
        }
    }

    /// The type of the items of an array, or of a domain over one.
    pub fn element(self) -> Option<Self> {
        match self.base() {
            base if base.is_user_defined() => {
                (base.0 % 2 == 1).then_some(Self(base.0 - 1, base.1, base.2))
            }
            Self::INT2VECTOR => Some(Self::INT2),
            Self::OIDVECTOR => Some(Self::OID),
            base => builtin::lookup(base).filter(|info| info.ty != base).map(|info| info.ty),
        }
    }

    /// The type whose array type this is. Unlike [`Self::element`], it is `None` for a domain and
    /// for `int2vector` and `oidvector`.
    pub fn arrayed(self) -> Option<Self> {
        self.element().filter(|element| element.array() == Some(self))
    }

    /// The array type of this type. An array has none.
    pub fn array(self) -> Option<Self> {
        if self.is_user_defined() {
            return self.0.is_multiple_of(2).then_some(Self(self.0 + 1, self.1, self.2));
        }
        builtin::lookup(self).filter(|info| info.ty == self)?.array
    }

    pub fn is_builtin(self) -> bool {
        builtin::lookup(self).is_some()
    }

    pub fn is_record(self) -> bool {
        self.info().ty == Self::RECORD
    }

    /// The type's entry in the table of built-ins. A domain has that of its base, and any other
    /// defined type or an array that of its pseudo-type.
    #[inline]
    pub fn info(self) -> &'static TypeInfo {
        let base = self.base();
        match builtin::lookup(base) {
            Some(info) if info.ty == base => info,
            _ => base.generic_info(),
        }
    }

    #[inline(never)]
    fn generic_info(self) -> &'static TypeInfo {
        match self {
            _ if self.element().is_some() => Self::ANYARRAY.info(),
            _ if self.is(Defined::Enum) => Self::ANYENUM.info(),
            _ if self.is(Defined::Range) => Self::ANYRANGE.info(),
            _ => Self::RECORD.info(),
        }
    }

    pub fn category(self) -> Category {
        match self.base() {
            base if base.element().is_some() && base != Self::RECORD_ARRAY => Category::Array,
            base if base.is(Defined::Enum) => Category::Enum,
            base if base.is(Defined::Range) => Category::Range,
            base if base.is_user_defined() => Category::Composite,
            base => base.info().category,
        }
    }

    /// Whether it is `anyelement` or a relative, which a call replaces by a real type.
    pub fn is_polymorphic(self) -> bool {
        self.category() == Category::Pseudo
            && !matches!(self, Self::ANY | Self::RECORD_ARRAY)
            && self.info().name.starts_with("any")
    }
}

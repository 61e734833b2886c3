//! Conversions between stored types and the types in memory, and the macro that declares a stored
//! type with both.

use std::sync::Arc;

use crate::catalog::{ColumnId, Constant, Name, Privileges};
use crate::error::Result;
use crate::storage::Lsn;
use crate::types::codec::damaged;
use crate::types::row::{self, RowReader};
use crate::types::{Oid, Type, Value};

/// Of a stored type: makes the value in memory.
pub trait Load<M> {
    fn load(self) -> Result<M>;
}

/// Of a type in memory: makes the value to be stored.
pub trait Store<S> {
    fn store(&self) -> Result<S>;
}

/// Declares a stored struct or enum for each type in memory that is named after its colon. The two
/// have the same fields or variants, and each field is converted by its types.
///
/// A list that starts with `read only;` is of types that are no longer written. The fields of a
/// tuple variant need names, which are not stored. `except` lists the variants in memory that are
/// never stored.
macro_rules! frozen {
    (
        read only;
        $($(#[$meta:meta])* $kind:ident $name:ident: $memory:path { $($body:tt)* })*
    ) => {
        $(frozen!(@load $(#[$meta])* $kind $name: $memory { $($body)* });)*
    };
    ($(
        $(#[$meta:meta])* $kind:ident $name:ident: $memory:path { $($body:tt)* }
        $(, except [$($unstored:ident),*])?
    )*) => {
        $(
            frozen!(
                @load $(#[$meta])* #[derive(serde::Serialize)] $kind $name: $memory { $($body)* }
            );
            frozen!(@store $kind $name: $memory { $($body)* } [$($($unstored),*)?]);
        )*
    };
    (@load $(#[$meta:meta])* struct $name:ident: $memory:path {
        $($(#[$field_meta:meta])* $field:ident: $ty:ty),* $(,)?
    }) => {
        #[derive(Clone, PartialEq, serde::Deserialize)]
        $(#[$meta])*
        #[serde(deny_unknown_fields)]
        pub struct $name {
            $($(#[$field_meta])* pub $field: $ty),*
        }

        impl Load<$memory> for $name {
            fn load(self) -> Result<$memory> {
                type Memory = $memory;
                Ok(Memory { $($field: self.$field.load()?),* })
            }
        }
    };
    (@store struct $name:ident: $memory:path {
        $($(#[$field_meta:meta])* $field:ident: $ty:ty),* $(,)?
    } []) => {
        impl Store<$name> for $memory {
            fn store(&self) -> Result<$name> {
                Ok($name { $($field: self.$field.store()?),* })
            }
        }
    };
    (@load $(#[$meta:meta])* enum $name:ident: $memory:path {
        $(
            $(#[$variant_meta:meta])*
            $variant:ident $(($($item:ident: $item_ty:ty),*))? $({ $($field:ident: $ty:ty),* })?
        ),* $(,)?
    }) => {
        #[derive(Clone, PartialEq, serde::Deserialize)]
        $(#[$meta])*
        #[serde(deny_unknown_fields)]
        pub enum $name {
            $($(#[$variant_meta])* $variant $(($($item_ty),*))? $({ $($field: $ty),* })?),*
        }

        impl Load<$memory> for $name {
            fn load(self) -> Result<$memory> {
                type Memory = $memory;
                Ok(match self {
                    $(Self::$variant $(($($item),*))? $({ $($field),* })? => {
                        Memory::$variant
                            $(($($item.load()?),*))?
                            $({ $($field: $field.load()?),* })?
                    })*
                })
            }
        }
    };
    (@store enum $name:ident: $memory:path {
        $(
            $(#[$variant_meta:meta])*
            $variant:ident $(($($item:ident: $item_ty:ty),*))? $({ $($field:ident: $ty:ty),* })?
        ),* $(,)?
    } [$($unstored:ident),*]) => {
        impl Store<$name> for $memory {
            fn store(&self) -> Result<$name> {
                #[cfg(test)]
                use $crate::catalog::format::census;
                #[cfg(test)]
                census::declare(stringify!($name), &[$(stringify!($variant)),*]);
                Ok(match self {
                    $(Self::$variant $(($($item),*))? $({ $($field),* })? => {
                        #[cfg(test)]
                        census::saw(stringify!($name), stringify!($variant));
                        $name::$variant
                            $(($($item.store()?),*))?
                            $({ $($field: $field.store()?),* })?
                    })*
                    $(Self::$unstored { .. } => {
                        let message = concat!(stringify!($unstored), " cannot be stored");
                        return Err($crate::error::Error::internal(message));
                    })*
                })
            }
        }
    };
}
pub(super) use frozen;

/// Each line has a stored type, the type in memory, and the two conversions.
macro_rules! plain {
    ($($stored:ty, $memory:ty, $load:expr, $store:expr;)*) => {$(
        impl Load<$memory> for $stored {
            fn load(self) -> Result<$memory> {
                Ok($load(self))
            }
        }

        impl Store<$stored> for $memory {
            fn store(&self) -> Result<$stored> {
                Ok($store(self))
            }
        }
    )*};
    ($($same:ty),*) => {
        plain!($($same, $same, std::convert::identity, Clone::clone;)*);
    };
}

plain!(bool, u8, u32, i32, i64, usize, f64, String);
plain! {
    String, Name, Name::from, Name::to_string;
    u32, Oid, Oid, |oid: &Oid| oid.0;
    u32, ColumnId, ColumnId, |id: &ColumnId| id.0;
    u64, Lsn, Lsn, |lsn: &Lsn| lsn.0;
    [u32; 3], Type, Type::from_parts, |ty: &Type| ty.to_parts();
}

/// A value is stored as it would be in a row.
impl Load<Value> for Vec<u8> {
    fn load(self) -> Result<Value> {
        RowReader::new(&self).read()
    }
}

impl Store<Vec<u8>> for Value {
    fn store(&self) -> Result<Vec<u8>> {
        Ok(row::encode([self]))
    }
}

impl Load<Constant> for Vec<u8> {
    fn load(self) -> Result<Constant> {
        self.load().map(Constant)
    }
}

impl Store<Vec<u8>> for Constant {
    fn store(&self) -> Result<Vec<u8>> {
        self.0.store()
    }
}

/// A set of privileges is stored as these words, with ` | ` between them.
const PRIVILEGES: [(&str, Privileges); 12] = [
    ("INSERT", Privileges::INSERT),
    ("SELECT", Privileges::SELECT),
    ("UPDATE", Privileges::UPDATE),
    ("DELETE", Privileges::DELETE),
    ("TRUNCATE", Privileges::TRUNCATE),
    ("REFERENCES", Privileges::REFERENCES),
    ("TRIGGER", Privileges::TRIGGER),
    ("EXECUTE", Privileges::EXECUTE),
    ("USAGE", Privileges::USAGE),
    ("CREATE", Privileges::CREATE),
    ("TEMPORARY", Privileges::TEMPORARY),
    ("CONNECT", Privileges::CONNECT),
];
const _: () = assert!(Privileges::all().bits().count_ones() as usize == PRIVILEGES.len());

impl Load<Privileges> for String {
    fn load(self) -> Result<Privileges> {
        let mut all = Privileges::empty();
        for word in self.split_terminator(" | ") {
            let found = PRIVILEGES.iter().find(|(name, _)| *name == word);
            all |= found
                .ok_or_else(|| damaged("a catalog row").detail(format!("{word} is no privilege.")))?
                .1;
        }
        Ok(all)
    }
}

impl Store<String> for Privileges {
    fn store(&self) -> Result<String> {
        let held = PRIVILEGES.iter().filter(|(_, privilege)| self.contains(*privilege));
        Ok(held.map(|(name, _)| *name).collect::<Vec<_>>().join(" | "))
    }
}

impl<S: Load<M>, M> Load<Option<M>> for Option<S> {
    fn load(self) -> Result<Option<M>> {
        self.map(S::load).transpose()
    }
}

impl<S, M: Store<S>> Store<Option<S>> for Option<M> {
    fn store(&self) -> Result<Option<S>> {
        self.as_ref().map(M::store).transpose()
    }
}

/// Lists are all stored as `Vec`, and pointers as `Box`.
macro_rules! containers {
    (lists: $($list:ty),*; pointers: $($pointer:ty),*) => {
        $(impl<S: Load<M>, M> Load<$list> for Vec<S> {
            fn load(self) -> Result<$list> {
                self.into_iter().map(S::load).collect()
            }
        }

        impl<S, M: Store<S>> Store<Vec<S>> for $list {
            fn store(&self) -> Result<Vec<S>> {
                self.iter().map(M::store).collect()
            }
        })*

        $(impl<S: Load<M>, M> Load<$pointer> for Box<S> {
            fn load(self) -> Result<$pointer> {
                S::load(*self).map(Into::into)
            }
        }

        impl<S, M: Store<S>> Store<Box<S>> for $pointer {
            fn store(&self) -> Result<Box<S>> {
                M::store(self).map(Box::new)
            }
        })*
    };
}

containers!(lists: Vec<M>, Arc<[M]>; pointers: Box<M>, Arc<M>);

/// A tuple is converted item by item.
macro_rules! tuple {
    ($($place:tt: $stored:ident $memory:ident),*) => {
        impl<$($stored: Load<$memory>, $memory),*> Load<($($memory),*)> for ($($stored),*) {
            fn load(self) -> Result<($($memory),*)> {
                Ok(($(self.$place.load()?),*))
            }
        }

        impl<$($stored, $memory: Store<$stored>),*> Store<($($stored),*)> for ($($memory),*) {
            fn store(&self) -> Result<($($stored),*)> {
                Ok(($(self.$place.store()?),*))
            }
        }
    };
}

tuple!(0: S0 M0, 1: S1 M1);
tuple!(0: S0 M0, 1: S1 M1, 2: S2 M2);

//! Collecting the rows of a system relation by the names of its columns.
//!
//! A misspelt name must not leave a column silently null, so names are checked twice:
//! - In `row!` and `more!`, a name that no system relation has does not compile.
//! - However it is given, a name that no relation of the source's family has makes the scan fail
//!   with an internal error. `tests/system_views.rs` scans every relation to find those.

use std::sync::Arc;

use foldhash::HashMap;

use super::definitions;
use crate::catalog::{Catalog, Grant, Name, Relation};
use crate::error::{Error, Result};
use crate::instance::SystemRows;
use crate::types::{Array, Type, Value};

/// Adds a row, as in `row!(builder, oid = schema.oid, nspname = &schema.name)`. A column that is
/// not given is null, or zero if it is NOT NULL.
macro_rules! row {
    ($builder:expr, $($cells:tt)*) => {{
        $builder.start_row();
        $crate::system_views::row_builder::more!($builder, $($cells)*)
    }};
}
pub(super) use row;

/// Gives more columns of the last row, or replaces values that it has.
macro_rules! more {
    ($builder:expr, $($column:ident = $value:expr),+ $(,)?) => {{
        const _: () = {$(
            assert!(
                $crate::system_views::definitions::is_column_name(stringify!($column)),
                concat!("no system relation has a column ", stringify!($column)),
            );
        )+};
        $(
            let value = $crate::types::Value::from($value);
            $builder.set(stringify!($column), value);
        )+
    }};
}
pub(super) use more;

/// The rows of one relation, while its source adds them.
pub struct RowBuilder {
    relation: Arc<Relation>,
    database: Name,
    /// Every column of the family, with its position if this relation has it.
    positions: HashMap<Name, Option<usize>>,
    /// A row before any value is given.
    blank: Box<[Value]>,
    rows: Vec<Box<[Value]>>,
    /// The first name that was given and is not in `positions`.
    unknown_column: Option<String>,
}

impl RowBuilder {
    /// `family` names the relations whose columns may be given besides those of `relation`.
    pub fn new(relation: Arc<Relation>, family: &[&str], database: Name) -> Self {
        let blank = relation
            .columns
            .iter()
            .map(|column| if column.is_not_null { zero(column.field.ty) } else { Value::Null })
            .collect();

        let mut positions = HashMap::default();
        if family.len() > 1 {
            positions.extend(definitions::column_names(family).map(|name| (name.into(), None)));
        }
        for (position, column) in relation.live_columns() {
            positions.insert(column.field.name.clone(), Some(position));
        }
        Self { relation, database, positions, blank, rows: Vec::new(), unknown_column: None }
    }

    /// Which relation of the family is being filled.
    pub fn name(&self) -> &str {
        &self.relation.name
    }

    pub fn start_row(&mut self) {
        self.rows.push(self.blank.clone());
    }

    /// Gives a column of the last row. One that only others of the family have is passed over. One
    /// that none of them has makes [`Self::finish`] fail.
    pub fn set(&mut self, column: &str, value: Value) {
        match self.positions.get(column) {
            Some(&Some(position)) => {
                self.rows.last_mut().expect("a row has been started")[position] = value;
            }
            Some(None) => {}
            None => _ = self.unknown_column.get_or_insert_with(|| column.to_owned()),
        }
    }

    /// Gives the three columns by which `information_schema` names an object: with the prefix
    /// `table`, they are `table_catalog`, `table_schema` and `table_name`.
    pub fn identify(&mut self, prefix: &str, schema: &str, name: &str) {
        self.set(&format!("{prefix}_catalog"), self.database.clone().into());
        self.set(&format!("{prefix}_schema"), schema.into());
        self.set(&format!("{prefix}_name"), name.into());
    }

    pub fn finish(self) -> Result<Arc<SystemRows>> {
        if let Some(column) = &self.unknown_column {
            return Err(Error::internal(format!("{} has no column {column}", self.name())));
        }
        Ok(Arc::new(SystemRows::new(self.rows, self.blank.len())))
    }
}

/// The value of a NOT NULL column that is not given.
fn zero(ty: Type) -> Value {
    match ty {
        Type::BOOL => false.into(),
        Type::FLOAT4 => 0.0.into(),
        Type::TEXT | Type::NAME | Type::PG_NODE_TREE => "".into(),
        _ => 0.into(),
    }
}

pub fn array<T: Into<Value>>(element: Type, items: impl IntoIterator<Item = T>) -> Value {
    Array::list(element, items.into_iter().map(Into::into).collect()).into()
}

/// An array, or null if there are no items.
pub fn array_or_null<T: Into<Value>>(element: Type, items: impl IntoIterator<Item = T>) -> Value {
    let list = array(element, items);
    if list.array().items.is_empty() { Value::Null } else { list }
}

/// An `int2vector` or an `oidvector`.
pub fn vector<T: Into<Value>>(element: Type, items: impl IntoIterator<Item = T>) -> Value {
    crate::types::system::vector(element, items.into_iter().map(Into::into).collect())
}

/// An access control list. It is null for an object that still has the default privileges.
pub fn acl(catalog: &Catalog, grants: Option<&[Grant]>) -> Value {
    grants.map(|grants| array(Type::ACLITEM, grants.iter().map(|grant| grant.text(catalog)))).into()
}

/// Options or settings as an array of `name=value`, or null if there are none.
pub fn assignments<'a>(pairs: impl Iterator<Item = (&'a str, &'a str)>) -> Value {
    array_or_null(Type::TEXT, pairs.map(|(name, value)| format!("{name}={value}")))
}

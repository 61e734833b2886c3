//! Collecting the rows of a system relation by the names of its columns, and searching them.

use std::sync::Arc;

use foldhash::HashMap;

use crate::catalog::{Catalog, Grant, Name, Relation};
use crate::instance::SystemRows;
use crate::types::{Array, Type, Value};

/// Adds a row. A column that is not given is null, or zero if it cannot be.
macro_rules! row {
    ($builder:expr, $($column:ident: $value:expr),* $(,)?) => {{
        let cells = [$((stringify!($column), $crate::types::Value::from($value))),*];
        $builder.add(cells)
    }};
}
pub(super) use row;

/// Gives more columns of the last row.
macro_rules! more {
    ($builder:expr, $($column:ident: $value:expr),* $(,)?) => {{
        $(let value = $crate::types::Value::from($value); $builder.set(stringify!($column), value);)*
    }};
}
pub(super) use more;

pub struct RowBuilder {
    pub relation: Arc<Relation>,
    database: Name,
    positions: HashMap<Name, usize>,
    blank: Box<[Value]>,
    rows: Vec<Box<[Value]>>,
}

impl RowBuilder {
    pub fn new(relation: Arc<Relation>, database: Name) -> Self {
        let zero = |ty: Type| match ty {
            Type::BOOL => Value::from(false),
            Type::FLOAT4 => 0.0.into(),
            Type::TEXT | Type::NAME | Type::PG_NODE_TREE => "".into(),
            _ => 0.into(),
        };
        let blank = relation
            .columns
            .iter()
            .map(|column| column.is_not_null.then(|| zero(column.field.ty)).into())
            .collect();
        let positions = relation
            .live_columns()
            .map(|(position, column)| (column.field.name.clone(), position))
            .collect();
        Self { relation, database, positions, blank, rows: Vec::new() }
    }

    pub fn name(&self) -> &str {
        &self.relation.name
    }

    pub fn add(&mut self, cells: impl IntoIterator<Item = (&'static str, Value)>) {
        self.rows.push(self.blank.clone());
        cells.into_iter().for_each(|(column, value)| self.set(column, value));
    }

    /// A column that this relation lacks is passed over, so that one function can fill a family of
    /// them.
    pub fn set(&mut self, column: &str, value: impl Into<Value>) {
        if let (Some(&position), Some(row)) = (self.positions.get(column), self.rows.last_mut()) {
            row[position] = value.into();
        }
    }

    /// Gives the three columns by which `information_schema` names an object.
    pub fn identify(&mut self, prefix: &str, schema: &str, name: &str) {
        for (suffix, text) in
            [("catalog", self.database.clone()), ("schema", schema.into()), ("name", name.into())]
        {
            self.set(&format!("{prefix}_{suffix}"), text);
        }
    }

    pub fn finish(self) -> Arc<SystemRows> {
        Arc::new(SystemRows::new(self.rows, self.blank.len()))
    }
}

pub fn array<T: Into<Value>>(element: Type, items: impl IntoIterator<Item = T>) -> Value {
    Array::list(element, items.into_iter().map(Into::into).collect()).into()
}

/// Null if there are no items.
pub fn some_array<T: Into<Value>>(element: Type, items: impl IntoIterator<Item = T>) -> Value {
    Some(array(element, items)).filter(|list| !list.array().items.is_empty()).into()
}

pub fn vector<T: Into<Value>>(element: Type, items: impl IntoIterator<Item = T>) -> Value {
    crate::types::system::vector(element, items.into_iter().map(Into::into).collect())
}

pub fn acl(catalog: &Catalog, grants: Option<&[Grant]>) -> Value {
    grants.map(|grants| array(Type::ACLITEM, grants.iter().map(|grant| grant.text(catalog)))).into()
}

/// As `name=value`.
pub fn assignments<'a>(pairs: impl Iterator<Item = (&'a str, &'a str)>) -> Value {
    some_array(Type::TEXT, pairs.map(|(name, value)| format!("{name}={value}")))
}

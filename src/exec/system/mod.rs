//! The relations of `pg_catalog`. Their rows are computed when they are scanned, and the ordinary planner does the rest.

mod activity;
mod schema;

use super::Context;
use crate::catalog::{PG_CATALOG, Relation, RelationKind};
use crate::error::{Error, Result};
use crate::types::{Field, Oid, Type, Value};

type Rows = Vec<Vec<Value>>;

struct SystemRelation {
    /// PostgreSQL's own for its tables. Those of its views vary, and so are free to choose.
    oid: u32,
    name: &'static str,
    /// `name type`, separated by commas.
    columns: &'static str,
    rows: fn(&mut Context) -> Result<Rows>,
}

const FIRST_VIEW_OID: u32 = 12_000;

fn all() -> impl Iterator<Item = &'static SystemRelation> {
    schema::RELATIONS.iter().chain(activity::RELATIONS)
}

pub fn relations() -> impl Iterator<Item = Relation> {
    all().map(|relation| {
        let columns = relation.columns.split(',').filter_map(|column| column.trim().split_once(' '));
        let fields = columns.map(|(name, ty)| Field::new(name, Type::builtin(ty).expect("a built-in type")));
        Relation::new(
            Oid(relation.oid),
            PG_CATALOG,
            relation.name.into(),
            RelationKind::System { is_view: relation.oid >= FIRST_VIEW_OID },
            fields,
        )
    })
}

/// The rows of a system relation, or the one row of a sequence.
pub fn rows(relation: &Relation, cx: &mut Context) -> Result<Rows> {
    if let Some(sequence) = relation.sequence() {
        let state = cx.instance.counters.state(&mut cx.txn, cx.catalog.tree(relation), sequence)?;
        return Ok(vec![row![state.last, 0, state.is_called]]);
    }
    all()
        .find(|known| known.oid == relation.oid.0)
        .map_or_else(|| Err(Error::internal("a scan of a relation with no rows")), |known| (known.rows)(cx))
}

macro_rules! row {
    ($($value:expr),* $(,)?) => {
        vec![$($crate::types::Value::from($value)),*]
    };
}
use row;

/// A value of type `"char"`.
fn letter(letter: u8) -> Value {
    Value::Int(letter.into())
}

const NULL: Value = Value::Null;

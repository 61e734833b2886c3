//! From syntax to a plan: [`bind`] resolves names and types, [`rewrite`] makes a logical plan of
//! that, and [`optimize`] chooses how to do the work.

pub mod bind;
pub mod optimize;
pub mod rewrite;
mod tree;

use std::sync::Arc;

pub use optimize::Sample;
pub use tree::*;

use crate::catalog::{Expr, Index, NameResolver, Relation};
use crate::error::Result;
use crate::settings::Settings;
use crate::sql::ast::QualifiedName;
use crate::storage::TreeId;
use crate::txn::{Horizon, LockMode};
use crate::types::{Oid, Value};

/// What planning needs of the session.
pub trait Planning: NameResolver {
    fn settings(&self) -> &Settings;
    /// Fails if the statement has been cancelled.
    fn check_interrupt(&self) -> Result<()>;
    /// About how many rows a table's tree has.
    fn size_of(&self, tree: TreeId) -> u64;
    /// Finds a relation and locks it, so that its definition holds still.
    fn open_relation(&mut self, name: &QualifiedName, mode: LockMode) -> Result<Arc<Relation>>;
    fn open_oid(&mut self, oid: Oid, mode: LockMode) -> Result<Arc<Relation>>;
    /// Locks a child for reading. `None` if it has gone, or is another session's temporary table.
    fn open_member(&mut self, oid: Oid) -> Result<Option<Arc<Relation>>>;
    /// Computes an expression of constants.
    fn evaluate(&mut self, expr: &Expr) -> Result<Value>;
    /// How many of the values, each as column zero, make the condition true.
    fn count_passing(&mut self, condition: &Expr, values: &[Value]) -> usize;
    fn sample(&mut self, table: &Relation) -> Result<Arc<Sample>>;
    /// What the statement is sure to see. In a STABLE function that is only what the calling
    /// statement sees.
    fn horizon(&self) -> Horizon;
    /// What a statement must see to use the index.
    fn index_horizon(&self, relation: &Relation, index: &Index) -> Horizon;
}

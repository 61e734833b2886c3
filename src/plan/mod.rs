//! From a statement's syntax to the plan that runs it, in three stages.
//!
//! | Stage | Makes | Decides |
//! |---|---|---|
//! | [`bind`] | a resolved query | what each name means, and each expression's type |
//! | [`rewrite`] | a logical plan | what views, policies and defaults add; what the user may do |
//! | [`optimize`] | a physical plan | which indexes are read, and the order and method of joins |
//!
//! Only the first stage sees syntax. A view stores what that stage makes, so it takes the same path
//! from there as a statement that was just typed. Both kinds of plan are a [`Plan`], whose types
//! and columns `tree` explains.
//!
//! # One query through the stages
//!
//! ```text
//! CREATE TABLE item (id int PRIMARY KEY, price int);
//! CREATE VIEW cheap AS SELECT id, price FROM item WHERE price < 10;
//!
//! SELECT price FROM cheap WHERE id = '6' + 1;
//! ```
//!
//! The binder finds the view and its columns. It chooses the `+` and the `=` of integers, and so
//! reads `'6'` as one. It does not look into the view.
//!
//! ```text
//! SELECT #1 FROM cheap (#0, #1) WHERE #0 = 6 + 1
//! ```
//!
//! The rewriter puts the view's own query in its place, and makes an operator of each clause:
//!
//! ```text
//! Filter id = 6 + 1
//!   Filter price < 10
//!     Scan item (id, price, and the system columns)
//! ```
//!
//! The optimizer drops the columns that nothing reads, computes the sum, and brings both conditions
//! down to the scan, where one of them fits an index:
//!
//! ```text
//! Filter price < 10 AND id = 7
//!   Scan item (id, price), through item_pkey for id = 7
//! ```
//!
//! # What planning may use
//!
//! All that it needs of the session comes through [`Planning`]. A relation is locked before its
//! definition is relied on, and a plan comes with the list of those locks, so that a later run of a
//! cached plan can take them again.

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
    /// As [`Self::open_relation`], for a relation that a definition names by its OID.
    fn open_oid(&mut self, oid: Oid, mode: LockMode) -> Result<Arc<Relation>>;
    /// Locks a child for reading. `None` if it has gone, or is another session's temporary table.
    fn open_member(&mut self, oid: Oid) -> Result<Option<Arc<Relation>>>;
    /// Computes an expression of constants.
    fn evaluate(&mut self, expr: &Expr) -> Result<Value>;
    /// How many of the values, each as column zero, make the condition true.
    fn count_passing(&mut self, condition: &Expr, values: &[Value]) -> usize;
    /// A sample of a stored table, which may have been taken for an earlier statement.
    fn sample(&mut self, table: &Relation) -> Result<Arc<Sample>>;
    /// What the statement is sure to see. In a STABLE function that is only what the calling
    /// statement sees.
    fn horizon(&self) -> Horizon;
    /// What a statement must see to use the index.
    fn index_horizon(&self, relation: &Relation, index: &Index) -> Horizon;
}

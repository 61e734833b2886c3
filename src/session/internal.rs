//! Sessions that the server opens for its own work.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::{Session, backend};
use crate::error::Result;
use crate::executor::Context;
use crate::instance::Instance;

/// A session of the first superuser that has no client, and that no rule of access bars.
///
/// It alone gives its owner the backend's [`Context`], so that one transaction can mix SQL with
/// direct writes, as `follow` does when it applies a primary's changes. A client's [`Session`]
/// cannot be turned into one.
pub struct InternalSession(Session);

impl InternalSession {
    pub fn open(instance: Arc<Instance>, database: &str) -> Result<Self> {
        Ok(Self(Session::new(backend::superuser_context(instance, database)?)))
    }

    pub fn context(&mut self) -> &mut Context {
        &mut self.0.cx
    }
}

impl Deref for InternalSession {
    type Target = Session;

    fn deref(&self) -> &Session {
        &self.0
    }
}

impl DerefMut for InternalSession {
    fn deref_mut(&mut self) -> &mut Session {
        &mut self.0
    }
}

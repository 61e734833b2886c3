//! How the primary last treated each role, which decides what the role may do here while the
//! primary is away.

use std::sync::Arc;

use super::{Follower, ledger};
use crate::txn::Transaction;
use crate::types::Oid;

#[derive(Clone, Copy, PartialEq)]
pub struct Login {
    /// Whether it let the role in without a password.
    pub is_trusted: bool,
    pub is_superuser: bool,
}

impl Follower {
    /// How the primary last treated the role whose local namesake is `role`.
    pub fn login_of(&self, role: Oid) -> Option<Login> {
        self.state.lock().logins.get(&role.0).copied()
    }

    /// Remembers that, and stores it if it is news.
    pub async fn note_login(&self, role: Oid, login: Login) {
        if self.state.lock().logins.insert(role.0, login) == Some(login) {
            return;
        }
        let mut txn = Transaction::new(self.engine.clone(), 0, Arc::default());
        ledger::put_login(&mut txn, role, login);
        // A full disk must not keep readers out.
        if let Err(error) = txn.commit().await {
            tracing::warn!(
                problem = error.message,
                "could not store how the primary treats a role"
            );
        }
    }
}

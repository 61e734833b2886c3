//! What SQL can see and change of its session: settings above all.

use std::net::SocketAddr;

use super::Context;
use crate::error::{Result, bail};
use crate::functions::SessionHost;
use crate::settings::{TransactionDefaults, canonical_name};
use crate::txn::{Characteristics, Isolation};
use crate::types::{Oid, Value};

impl SessionHost for Context {
    fn pid(&self) -> i32 {
        self.backend.pid
    }

    fn client(&self) -> Option<SocketAddr> {
        self.backend.client
    }

    fn show_setting(&self, name: &str) -> Result<String> {
        if let Some(value) = self.settings.keepalive.shown(canonical_name(name)) {
            // A Unix socket has none.
            return Ok(if self.backend.client.is_some() { value } else { 0 }.to_string());
        }
        let Characteristics { isolation, is_read_only, is_deferrable } = self.txn.characteristics;
        let switch = |is_on| if is_on { "on" } else { "off" };
        Ok(match canonical_name(name) {
            "transaction_isolation" => match isolation {
                Isolation::ReadUncommitted => "read uncommitted",
                Isolation::ReadCommitted => "read committed",
                Isolation::RepeatableRead => "repeatable read",
                Isolation::Serializable => "serializable",
            },
            "transaction_read_only" => switch(is_read_only),
            "transaction_deferrable" => switch(is_deferrable),
            name if !self.may_see_setting(name) => {
                bail!(
                    INSUFFICIENT_PRIVILEGE,
                    "must be superuser or have privileges of pg_read_all_settings to examine \
                     \"{name}\""
                )
            }
            _ => self.settings.get(name)?,
        }
        .to_owned())
    }

    fn set_setting(&mut self, name: &str, value: Option<&str>, is_local: bool) -> Result<()> {
        let name = canonical_name(name);
        if matches!(name, "role" | "session_authorization") {
            return self.change_identity(name, value, is_local);
        }
        self.check_may_set(name)?;
        if !matches!(
            name,
            "transaction_isolation" | "transaction_read_only" | "transaction_deferrable"
        ) {
            return self.settings.set(name, value, is_local);
        }

        // These belong to the transaction. A copy of the settings checks the value and spells it
        // out.
        let mut checked = self.settings.clone();
        checked.set(name, value, true)?;
        self.set_characteristic(name, checked.get(name)?)
    }

    fn export_snapshot(&mut self) -> Result<String> {
        if self.transaction.savepoint_depth > 0 {
            bail!(ACTIVE_SQL_TRANSACTION, "cannot export a snapshot from a subtransaction");
        }
        let (view, database) = (self.txn.next_view()?, self.database().0);
        Ok(self.txn.export_snapshot(&view, database))
    }

    fn notify(&mut self, channel: &str, payload: &str) -> Result<()> {
        self.queue_notification(channel, payload)
    }

    fn channels(&self) -> Vec<String> {
        self.backend.mailbox.lock().channels.iter().map(ToString::to_string).collect()
    }

    fn cursor_row(&self, cursor: &str, table: Oid) -> Result<[Value; 2]> {
        crate::executor::cursor::row_of_cursor(self, cursor, table)
    }
}

impl Context {
    pub fn default_characteristics(&self) -> Characteristics {
        let TransactionDefaults { isolation, is_read_only, is_deferrable } =
            self.settings.transaction_defaults;
        Characteristics { isolation: Isolation::named(isolation), is_read_only, is_deferrable }
    }

    /// Changes the current transaction, by the rules of SET TRANSACTION.
    fn set_characteristic(&mut self, name: &str, text: &str) -> Result<()> {
        let old = self.txn.characteristics;
        let is_on = text == "on";
        let (new, subject) = match name {
            "transaction_isolation" => (
                Characteristics { isolation: Isolation::named(text), ..old },
                "SET TRANSACTION ISOLATION LEVEL must be called",
            ),
            "transaction_read_only" => (
                Characteristics { is_read_only: is_on, ..old },
                "transaction read-write mode must be set",
            ),
            _ => (
                Characteristics { is_deferrable: is_on, ..old },
                "SET TRANSACTION [NOT] DEFERRABLE must be called",
            ),
        };

        let is_restricted = new.isolation != old.isolation
            || old.is_read_only && !new.is_read_only
            || name == "transaction_deferrable";
        if is_restricted && (self.txn.has_read() || self.transaction.savepoint_depth > 0) {
            bail!(
                ACTIVE_SQL_TRANSACTION,
                "{subject} before any query{}",
                if self.txn.has_read() { "" } else { " and outside any savepoint" }
            );
        }
        self.txn.characteristics = new;
        Ok(())
    }
}

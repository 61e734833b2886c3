//! SET, for a setting or for the characteristics of transactions.

use crate::error::Result;
use crate::executor::Context;
use crate::functions::SessionHost;
use crate::settings::join_items;
use crate::sql::ast::{Set, SetValue, TransactionModes};

pub fn run(cx: &mut Context, set: &Set) -> Result<()> {
    match set {
        Set::Variable { name, value, local } => {
            cx.set_setting(name, setting_text(cx, name, value)?.as_deref(), *local)
        }
        Set::Transaction(modes) => set_modes(cx, "", *modes),
        Set::SessionCharacteristics(modes) => set_modes(cx, "default_", *modes),
        Set::TransactionSnapshot(name) => cx.txn.import_snapshot(name, cx.catalog.database.0),
    }
}

pub fn set_modes(cx: &mut Context, prefix: &str, modes: TransactionModes) -> Result<()> {
    let switch = |is_on: Option<bool>| is_on.map(|is_on| if is_on { "on" } else { "off" });
    for (name, value) in [
        ("isolation", modes.isolation),
        ("read_only", switch(modes.read_only)),
        ("deferrable", switch(modes.deferrable)),
    ] {
        value
            .map(|value| cx.set_setting(&format!("{prefix}transaction_{name}"), Some(value), false))
            .transpose()?;
    }
    Ok(())
}

/// `None` is the default.
pub fn setting_text(cx: &Context, name: &str, value: &SetValue) -> Result<Option<String>> {
    match value {
        SetValue::Default => Ok(None),
        SetValue::Current => cx.show_setting(name).map(Some),
        SetValue::List(items) => join_items(name, items).map(Some),
    }
}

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

/// Sets the characteristics of this transaction, or with the prefix `default_` those of later ones.
pub fn set_modes(cx: &mut Context, prefix: &str, modes: TransactionModes) -> Result<()> {
    let switch = |is_on: Option<bool>| is_on.map(|is_on| if is_on { "on" } else { "off" });
    let settings = [
        ("isolation", modes.isolation),
        ("read_only", switch(modes.read_only)),
        ("deferrable", switch(modes.deferrable)),
    ];
    for (name, value) in settings {
        if value.is_some() {
            cx.set_setting(&format!("{prefix}transaction_{name}"), value, false)?;
        }
    }
    Ok(())
}

/// The text that a value of SET stands for. `None` is the default.
fn setting_text(cx: &Context, name: &str, value: &SetValue) -> Result<Option<String>> {
    match value {
        SetValue::Default => Ok(None),
        SetValue::Current => cx.show_setting(name).map(Some),
        SetValue::List(items) => join_items(name, items).map(Some),
    }
}

/// The text of a value that is stored to be set later. It is refused if the user could not set it
/// now. `None` is the default.
pub fn checked_setting_text(cx: &Context, name: &str, value: &SetValue) -> Result<Option<String>> {
    let text = setting_text(cx, name, value)?;
    cx.check_may_set(name)?;
    cx.settings.clone().set(name, text.as_deref(), true)?;
    Ok(text)
}

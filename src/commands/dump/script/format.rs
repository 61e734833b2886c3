//! Steps as JSON, which is how the server hands them to a client and how dumps of formats 1 and 2
//! store them.
//!
//! These types are frozen. A step that they cannot express takes a new set of them, and a new
//! version of the dump.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::loads;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Step {
    key: String,
    whole: String,
    action: Action,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
enum Action {
    Define { create: String, drop: String, is_guard: bool },
    Load(Load),
    Position { sequence: String, is_rising: bool, state: Option<(i64, bool)> },
    Refresh(String),
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Load {
    table: String,
    file: u32,
    width: usize,
    columns: Vec<LoadedColumn>,
    key: Vec<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct LoadedColumn {
    position: usize,
    name: String,
    is_updatable: bool,
    missing: Option<String>,
    facts: Option<BTreeSet<String>>,
}

impl From<super::Step> for Step {
    fn from(super::Step { key, whole, action }: super::Step) -> Self {
        let action = match action {
            super::Action::Define { create, drop, is_guard } => {
                Action::Define { create, drop, is_guard }
            }
            super::Action::Load(loads::Load { table, file, width, columns, key }) => {
                Action::Load(Load {
                    table,
                    file,
                    width,
                    columns: columns.into_iter().map(Into::into).collect(),
                    key,
                })
            }
            super::Action::Position { sequence, is_rising, state } => {
                Action::Position { sequence, is_rising, state }
            }
            super::Action::Refresh(view) => Action::Refresh(view),
        };
        Self { key, whole, action }
    }
}

impl From<Step> for super::Step {
    fn from(Step { key, whole, action }: Step) -> Self {
        let action = match action {
            Action::Define { create, drop, is_guard } => {
                super::Action::Define { create, drop, is_guard }
            }
            Action::Load(Load { table, file, width, columns, key }) => {
                let columns = columns.into_iter().map(Into::into).collect();
                super::Action::Load(loads::Load { table, file, width, columns, key })
            }
            Action::Position { sequence, is_rising, state } => {
                super::Action::Position { sequence, is_rising, state }
            }
            Action::Refresh(view) => super::Action::Refresh(view),
        };
        Self { key, whole, action }
    }
}

impl From<loads::LoadedColumn> for LoadedColumn {
    fn from(
        loads::LoadedColumn { position, name, is_updatable, missing, facts }: loads::LoadedColumn,
    ) -> Self {
        Self { position, name, is_updatable, missing, facts }
    }
}

impl From<LoadedColumn> for loads::LoadedColumn {
    fn from(LoadedColumn { position, name, is_updatable, missing, facts }: LoadedColumn) -> Self {
        Self { position, name, is_updatable, missing, facts }
    }
}

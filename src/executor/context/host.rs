//! [`Context`] as values and functions see it. Each of the host's subjects has a file of its own.

use std::sync::Arc;

use super::Context;
use crate::catalog::{NameResolver, SearchPath, TypeKind};
use crate::error::{Error, Result};
use crate::executor::naming;
use crate::functions::{AdminHost, Host, RoutineHost, SequenceHost, SessionHost};
use crate::settings::Settings;
use crate::txn::Transaction;
use crate::types::{Env, Field, Label, Oid, Styles, Type};

impl Env for Context {
    fn styles(&self) -> &Styles {
        &self.settings.styles
    }

    fn now(&self) -> i64 {
        self.transaction.started_at
    }

    fn row_type(&self, ty: Type) -> Option<Arc<[Field]>> {
        self.catalog.relation_of_type(ty).map(|relation| relation.fields())
    }

    fn labels(&self, ty: Type) -> &[Label] {
        match self.catalog.defined_type(ty.base()).map(|defined| &defined.kind) {
            Some(TypeKind::Enum(labels)) => labels,
            _ => &[],
        }
    }

    fn object_oid(&self, kind: Type, name: &str) -> Result<Oid> {
        naming::object_oid(self, kind, name)
    }

    fn object_name(&self, kind: Type, oid: Oid) -> Option<String> {
        naming::object_name(self, kind, oid)
    }
}

impl NameResolver for Context {
    fn search_path(&self) -> SearchPath<'_> {
        SearchPath {
            catalog: &self.catalog,
            names: &self.settings.search_path,
            database_name: &self.backend.database.name,
            temporary: &self.session.temporary_schema,
            user: self.user(),
        }
    }

    fn is_dumping(&self) -> bool {
        self.session.is_dumping
    }
}

impl Host for Context {
    fn settings(&self) -> &Settings {
        &self.settings
    }

    fn txn(&mut self) -> &mut Transaction {
        &mut self.txn
    }

    fn statement_start(&self) -> i64 {
        self.statement.started_at
    }

    fn notice(&mut self, notice: Error) {
        self.report(notice);
    }

    fn sequences(&mut self) -> &mut dyn SequenceHost {
        self
    }

    fn session(&mut self) -> &mut dyn SessionHost {
        self
    }

    fn routines(&mut self) -> &mut dyn RoutineHost {
        self
    }

    fn admin(&mut self) -> &mut dyn AdminHost {
        self
    }
}

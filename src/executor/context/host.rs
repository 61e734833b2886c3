//! [`Context`] as the layers below see it: the host of types, functions and the planner.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::catalog::{
    Expr, Index, Privileges, Relation, RowId, SIGNAL_BACKEND, SearchPath, SequenceState, TypeKind,
};
use crate::error::{Error, Result, bail, error};
use crate::executor::eval::evaluate_row;
use crate::executor::{Context, read_row};
use crate::functions::{DumpRequest, Fold, Host, SequenceRequest};
use crate::plan::{Planning, Sample};
use crate::runtime::leave_worker;
use crate::settings::{Settings, TransactionDefaults, canonical_name};
use crate::sql::ast::QualifiedName;
use crate::storage::{Key, KeyRange};
use crate::txn::{
    Acquired, Characteristics, Horizon, Isolation, LockMode, LockTag, Lockable, Transaction,
};
use crate::types::{Env, Field, Label, Oid, Styles, Type, Value};

const SAMPLE_ROWS: u64 = 300;

impl Context {
    pub fn relation_tag(&self, oid: Oid) -> LockTag {
        LockTag { database: self.database().0, object: Lockable::Relation(oid.0) }
    }

    /// Finds and locks a relation. While the lock was awaited the name may have come to mean
    /// another, or none.
    pub fn find_locked(
        &mut self,
        name: &QualifiedName,
        mode: LockMode,
        may_wait: bool,
    ) -> Result<Option<Arc<Relation>>> {
        self.catalog.refresh(&self.txn)?;
        loop {
            let Some(relation) = self.search_path().find_relation(name)?.cloned() else {
                return Ok(None);
            };
            let count = self.txn.lock_count();
            if self.txn.lock(self.relation_tag(relation.oid), mode, may_wait)? == Acquired::Refused
            {
                bail!(LOCK_NOT_AVAILABLE, "could not obtain lock on relation \"{name}\"");
            }
            self.catalog.refresh(&self.txn)?;
            match self.search_path().find_relation(name)?.cloned() {
                Some(current) if current.oid == relation.oid => {
                    return self.note_use(&current).map(|()| Some(current));
                }
                _ => self.txn.release_locks_from(count),
            }
        }
    }

    fn require_usable(&self, relation: &Relation, mode: LockMode) -> Result<()> {
        self.catalog.require_readable(relation.oid)?;
        if mode == LockMode::RowExclusive {
            self.catalog.require_writable(relation.oid)
        } else {
            Ok(())
        }
    }

    fn note_use(&mut self, relation: &Relation) -> Result<()> {
        if relation.is_temporary()
            && self.catalog.schema_name(relation.schema) != self.session.temporary_schema
        {
            bail!(FEATURE_NOT_SUPPORTED, "cannot access temporary tables of other sessions");
        }
        self.transaction.has_used_temporary |= relation.is_temporary();
        Ok(())
    }

    pub fn default_characteristics(&self) -> Characteristics {
        let TransactionDefaults { isolation, is_read_only, is_deferrable } =
            self.settings.transaction_defaults;
        Characteristics { isolation: Isolation::named(isolation), is_read_only, is_deferrable }
    }

    /// Changes the current transaction, by the rules of SET TRANSACTION.
    fn set_characteristic(&mut self, name: &str, text: &str) -> Result<()> {
        let (old, is_on) = (self.txn.characteristics, text == "on");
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

    fn take_sample(&self, table: &Relation, size: u64) -> Result<Sample> {
        let (view, tree) = (self.txn.latest(), self.catalog.tree(table));
        let edge = |backward| -> Result<u64> {
            Ok(self
                .txn
                .scan(&view, tree, KeyRange::default(), backward)?
                .advance()?
                .map_or(0, |row| RowId::from_key(row.key).0))
        };
        let (first, last) = (edge(false)?, edge(true)?);
        let (mut columns, mut next) = (vec![Vec::new(); table.columns.len()], first);
        let (mut changes, mut pairs) = (vec![1.0; table.columns.len()], 1.0);
        let stride = (last - first) / SAMPLE_ROWS + 1;
        for step in 0..SAMPLE_ROWS {
            // A fixed scatter within each stride, so that periodic data does not fool the sample.
            let start = next.max(first + step * stride + step.wrapping_mul(0x9E37_79B9) % stride);
            let mut rows = self.txn.scan(
                &view,
                tree,
                KeyRange { start: Key::from_slice(&RowId(start).key()), end: None },
                false,
            )?;
            let Some(row) = rows.advance()? else { break };
            next = RowId::from_key(row.key).0 + 1;
            let values = read_row(table, row.value)?;
            if let Some(following) = rows.advance()?.filter(|_| stride > 1) {
                changes
                    .iter_mut()
                    .zip(values.iter().zip(read_row(table, following.value)?))
                    .for_each(|(count, (a, b))| *count += f64::from(u8::from(*a != b)));
                pairs += 1.0;
            }
            columns.iter_mut().zip(values).for_each(|(column, value)| {
                column.extend(Some(value).filter(|value| value.size_bytes() < 1024))
            });
        }
        Ok(Sample::new(
            size,
            columns,
            &changes.iter().map(|count| count / pairs).collect::<Vec<_>>(),
        ))
    }
}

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
        if let Some(TypeKind::Enum(labels)) =
            self.catalog.defined_type(ty.base()).map(|defined| &defined.kind)
        {
            labels
        } else {
            &[]
        }
    }

    fn object_oid(&self, kind: Type, name: &str) -> Result<Oid> {
        crate::executor::naming::object_oid(self, kind, name)
    }

    fn object_name(&self, kind: Type, oid: Oid) -> Option<String> {
        crate::executor::naming::object_name(self, kind, oid)
    }
}

impl Host for Context {
    fn settings(&self) -> &Settings {
        &self.settings
    }

    fn txn(&mut self) -> &mut Transaction {
        &mut self.txn
    }

    fn search_path(&self) -> SearchPath<'_> {
        SearchPath {
            catalog: &self.catalog,
            names: &self.settings.search_path,
            database_name: &self.backend.database.name,
            temporary: &self.session.temporary_schema,
            user: self.user(),
        }
    }

    fn pid(&self) -> i32 {
        self.backend.pid
    }

    fn statement_start(&self) -> i64 {
        self.statement.started_at
    }

    fn server_start(&self) -> i64 {
        self.instance.started_at
    }

    fn notice(&mut self, notice: Error) {
        self.report(notice);
    }

    fn show_setting(&self, name: &str) -> Result<String> {
        if let Some(value) = self.settings.keepalive.shown(canonical_name(name)) {
            // A Unix socket has none.
            return Ok(if self.backend.client.is_some() { value } else { 0 }.to_string());
        }
        let Characteristics { isolation, is_read_only, is_deferrable } = self.txn.characteristics;
        let switch = |is_on| if is_on { "on" } else { "off" };
        Ok(match canonical_name(name) {
            "transaction_isolation" => {
                ["read uncommitted", "read committed", "repeatable read", "serializable"]
                    [isolation as usize]
            }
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
        let mut checked = self.settings.clone();
        checked.set(name, value, true)?;
        self.set_characteristic(name, checked.get(name)?)
    }

    fn sequence(&mut self, request: SequenceRequest) -> Result<i64> {
        let oid = match request {
            SequenceRequest::Next(oid)
            | SequenceRequest::NextIdentity(oid)
            | SequenceRequest::Current(oid)
            | SequenceRequest::Set { sequence: oid, .. } => oid,
            SequenceRequest::Last => {
                let last = self
                    .session
                    .sequences
                    .last_used
                    .filter(|&oid| self.catalog.find_relation(oid).is_some());
                last.ok_or_else(|| {
                    error!(
                        OBJECT_NOT_IN_PREREQUISITE_STATE,
                        "lastval is not yet defined in this session"
                    )
                })?
            }
        };
        let relation = self.open_oid(oid, LockMode::RowExclusive)?;
        let (name, id) = (&relation.name, self.catalog.tree(&relation));
        let sequence = relation
            .sequence()
            .ok_or_else(|| error!(WRONG_OBJECT_TYPE, "\"{name}\" is not a sequence"))?;
        match request {
            SequenceRequest::Next(_) => {
                self.require(oid, Privileges::USAGE | Privileges::UPDATE)?
            }
            SequenceRequest::NextIdentity(_) => {}
            SequenceRequest::Set { .. } => self.require(oid, Privileges::UPDATE)?,
            SequenceRequest::Current(_) | SequenceRequest::Last => {
                self.require(oid, Privileges::USAGE | Privileges::SELECT)?
            }
        }
        let require_writable = |command| {
            if relation.is_temporary() { Ok(()) } else { self.txn.require_writable(command) }
        };
        let value = match request {
            SequenceRequest::Next(_) | SequenceRequest::NextIdentity(_) => {
                require_writable("nextval()")?;
                let value = self.instance.counters.next(&mut self.txn, id, name, sequence)?;
                self.session.sequences.last_used = Some(oid);
                value
            }
            SequenceRequest::Set { value, is_called, .. } => {
                require_writable("setval()")?;
                if !(sequence.least..=sequence.most).contains(&value) {
                    bail!(
                        NUMERIC_VALUE_OUT_OF_RANGE,
                        "setval: value {value} is out of bounds for sequence \"{name}\" ({}..{})",
                        sequence.least,
                        sequence.most
                    );
                }
                self.instance.counters.set(
                    &mut self.txn,
                    id,
                    SequenceState { last: value, is_called },
                )?;
                if !is_called {
                    return Ok(value);
                }
                value
            }
            SequenceRequest::Current(_) | SequenceRequest::Last => {
                *self.session.sequences.current.get(&oid).ok_or_else(|| {
                    error!(
                        OBJECT_NOT_IN_PREREQUISITE_STATE,
                        "currval of sequence \"{name}\" is not yet defined in this session"
                    )
                })?
            }
        };
        self.session.sequences.current.insert(oid, value);
        Ok(value)
    }

    fn export_snapshot(&mut self) -> Result<String> {
        if self.transaction.savepoint_depth > 0 {
            bail!(ACTIVE_SQL_TRANSACTION, "cannot export a snapshot from a subtransaction");
        }
        let (view, database) = (self.txn.next_view()?, self.database().0);
        Ok(self.txn.export_snapshot(&view, database))
    }

    fn signal(&mut self, pid: i32, terminate: bool) -> Result<bool> {
        let Some(backend) = self.instance.backends.read().get(&pid).cloned() else {
            return Ok(false);
        };
        if self.catalog.is_superuser(backend.user.oid) {
            self.require_superuser("signal a superuser's session")?;
        }
        if ![backend.user.oid, SIGNAL_BACKEND]
            .iter()
            .any(|&role| self.catalog.acts_as(self.user(), role))
        {
            bail!(
                INSUFFICIENT_PRIVILEGE,
                "must be a member of the role whose session is being signaled or member of \
                 pg_signal_backend"
            );
        }
        if terminate {
            backend.interrupt.terminate()
        } else {
            backend.interrupt.cancel()
        }
        Ok(true)
    }

    fn client(&self) -> Option<SocketAddr> {
        self.backend.client
    }

    fn last_value(&mut self, sequence: Oid) -> Result<Option<i64>> {
        let relation = self.catalog.relation(sequence)?.clone();
        let own = relation
            .sequence()
            .ok_or_else(|| error!(WRONG_OBJECT_TYPE, "\"{}\" is not a sequence", relation.name))?;
        self.require(sequence, Privileges::USAGE | Privileges::SELECT)?;
        self.instance
            .counters
            .state(&mut self.txn, self.catalog.tree(&relation), own)
            .map(|state| state.is_called.then_some(state.last))
    }

    fn notify(&mut self, channel: &str, payload: &str) -> Result<()> {
        self.queue_notification(channel, payload)
    }

    fn call_routine(&mut self, routine: Oid, call: &Expr, args: &[Value]) -> Result<Vec<Value>> {
        if self.catalog.routine(routine)?.access.grants.is_some() {
            self.require(routine, Privileges::EXECUTE)?;
        }
        self.handlers.routines.call(self, routine, call, args)
    }

    fn call_step(&mut self, routine: Oid, call: &Expr, args: &[Value]) -> Result<Vec<Value>> {
        self.handlers.routines.call(self, routine, call, args)
    }

    fn start_fold(&mut self, aggregate: Oid, call: &Expr) -> Result<Fold> {
        crate::executor::user_aggregate::start_fold(self, aggregate, call)
    }

    fn constrain(&mut self, ty: Type, value: Value) -> Result<Value> {
        crate::executor::check_domains(self, ty, value, true)
    }

    fn cursor_row(&self, cursor: &str, table: Oid) -> Result<[Value; 2]> {
        crate::executor::cursor::row_of_cursor(self, cursor, table)
    }

    fn system_rows(&mut self, view: &str) -> Result<Vec<Vec<Value>>> {
        let view = self
            .catalog
            .relations()
            .find(|own| own.oid < Oid::FIRST_USER && own.name == view)
            .expect("it is built in")
            .clone();
        Ok(self
            .handlers
            .system_views
            .rows(self, &view)?
            .all
            .iter()
            .map(|row| row.to_vec())
            .collect())
    }

    fn dump(&mut self, request: DumpRequest<'_>) -> Result<Vec<Value>> {
        self.handlers.dumps.serve(self, request)
    }

    fn stop_following(&mut self, is_forced: bool) -> Result<()> {
        Context::stop_following(self, is_forced)
    }

    fn is_dumping(&self) -> bool {
        self.session.is_dumping
    }

    fn trigger_depth(&self) -> usize {
        self.statement.trigger_depth
    }

    fn channels(&self) -> Vec<String> {
        self.backend.mailbox.lock().channels.iter().map(ToString::to_string).collect()
    }
}

impl Planning for Context {
    fn horizon(&self) -> Horizon {
        self.txn.horizon(self.statement.view.as_ref())
    }

    fn index_horizon(&self, relation: &Relation, index: &Index) -> Horizon {
        Horizon {
            lsn: self.catalog.index_horizon(relation, index),
            command: self.txn.building_command(self.catalog.tree(relation)),
        }
    }

    fn open_relation(&mut self, name: &QualifiedName, mode: LockMode) -> Result<Arc<Relation>> {
        let relation = self
            .find_locked(name, mode, true)?
            .ok_or_else(|| SearchPath::missing_relation(name))?;
        self.require_usable(&relation, mode).map(|()| relation)
    }

    fn open_oid(&mut self, oid: Oid, mode: LockMode) -> Result<Arc<Relation>> {
        self.txn.lock(self.relation_tag(oid), mode, true)?;
        self.catalog.refresh(&self.txn)?;
        let relation = self.catalog.relation(oid)?.clone();
        self.require_usable(&relation, mode)?;
        self.note_use(&relation).map(|()| relation)
    }

    fn open_member(&mut self, oid: Oid) -> Result<Option<Arc<Relation>>> {
        self.txn.lock(self.relation_tag(oid), LockMode::AccessShare, true)?;
        self.catalog.refresh(&self.txn)?;
        self.catalog.require_readable(oid)?;
        Ok(self.catalog.find_relation(oid).cloned().filter(|member| self.note_use(member).is_ok()))
    }

    fn evaluate(&mut self, expr: &Expr) -> Result<Value> {
        if crate::executor::statement::is_cheap(expr) {
            evaluate_row(expr, &[], self)
        } else {
            leave_worker(|| evaluate_row(expr, &[], self))
        }
    }

    fn count_passing(&mut self, condition: &Expr, values: &[Value]) -> usize {
        let mut run = crate::executor::operator::Run::new(vec![Value::Null], Vec::new(), None);
        values
            .iter()
            .filter(|value| {
                run.registers[0].clone_from(value);
                run.test([condition], self) == Ok(true)
            })
            .count()
    }

    /// A sample serves until its table has doubled or halved.
    fn sample(&mut self, table: &Relation) -> Result<Arc<Sample>> {
        const MAX_SAMPLES: usize = 2000;
        let tree = self.catalog.tree(table);
        let size = self.txn.size_of(tree);
        if let Some(sample) = self
            .instance
            .samples
            .lock()
            .get(&tree)
            .filter(|sample| (size / 2..=size * 2).contains(&sample.table_rows))
        {
            return Ok(sample.clone());
        }
        let sample = Arc::new(leave_worker(|| self.take_sample(table, size))?);
        let mut samples = self.instance.samples.lock();
        if samples.len() >= MAX_SAMPLES {
            samples.clear();
        }
        samples.insert(tree, sample.clone());
        Ok(sample)
    }
}

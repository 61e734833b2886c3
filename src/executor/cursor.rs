//! The session's cursors, and moving to and fro in a result.

use std::sync::Arc;

use foldhash::HashMap;

use super::{Context, Running};
use crate::catalog::Name;
use crate::error::{Result, bail, error};
use crate::executor::Planned;
use crate::runtime::{check_size, leave_worker};
use crate::sql::ast::{DeclareCursor, FetchDirection};
use crate::types::{Field, Oid, Value};

/// A cursor that was not declared SCROLL can still go back until it has given this many rows.
const UNASKED_HISTORY_ROWS: usize = 10_000;

/// A position in a result, whose rows are computed as they are reached and kept for going back.
pub struct Scroll {
    /// `None` once all rows have been read.
    running: Option<Running>,
    /// The rows so far, or with `forgotten` above zero only the last.
    rows: Vec<Vec<Value>>,
    forgotten: usize,
    /// How many rows may be kept. Past that it drops to 1, which means forward only.
    history_limit: usize,
    /// Rows count from 1. Zero is before the first, and one more than there are is after the last.
    position: usize,
}

impl Scroll {
    pub fn new(running: Running, history_limit: usize) -> Self {
        Self { running: Some(running), history_limit, ..Self::stored(Vec::new()) }
    }

    pub fn stored(rows: Vec<Vec<Value>>) -> Self {
        Self { running: None, rows, forgotten: 0, history_limit: usize::MAX, position: 0 }
    }

    /// Runs the statement to its end and keeps all its rows. To be called before the first step.
    pub fn read_all(&mut self, cx: &mut Context) -> Result<()> {
        let mut size_bytes = 0;
        self.history_limit = usize::MAX;
        let Some(mut running) = self.running.take() else { return Ok(()) };
        running.pull(cx, |_, row| {
            size_bytes += row.values().map(Value::size_bytes).sum::<usize>();
            self.rows.push(row.values().chain(row.positions()).cloned().collect());
            check_size(size_bytes)?;
            Ok(true)
        })
    }

    /// How many rows have been computed so far.
    pub fn known_count(&self) -> usize {
        self.forgotten + self.rows.len()
    }

    fn read(&mut self, cx: &mut Context) -> Result<()> {
        let Some(running) = &mut self.running else { return Ok(()) };
        running.pull(cx, |_, row| {
            if self.rows.len() >= self.history_limit {
                self.forgotten += self.rows.len();
                self.rows = Vec::new();
                self.history_limit = 1;
            }
            self.rows.push(row.values().chain(row.positions()).cloned().collect());
            Ok(false)
        })?;
        if running.is_done {
            self.running = None;
        }
        Ok(())
    }

    fn current(&self) -> Option<Vec<Value>> {
        self.rows.get(self.position.checked_sub(self.forgotten + 1)?).cloned()
    }

    /// Moves by one row and returns it. `None` past either end.
    pub fn step(&mut self, cx: &mut Context, is_forward: bool) -> Result<Option<Vec<Value>>> {
        if !is_forward && self.history_limit == 1 {
            return Err(error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "cursor can only scan forward")
                .hint("Declare it with SCROLL option to enable backward scan."));
        }
        if is_forward && self.position == self.known_count() {
            self.read(cx)?;
        }
        self.position = if is_forward {
            self.position.min(self.known_count()) + 1
        } else {
            self.position.saturating_sub(1)
        };
        Ok(self.current())
    }

    /// Moves by up to `count` rows, and hands over each.
    fn walk(
        &mut self,
        cx: &mut Context,
        count: i64,
        mut take: impl FnMut(Vec<Value>),
    ) -> Result<()> {
        for _ in 0..count.unsigned_abs() {
            let Some(row) = self.step(cx, count > 0)? else { break };
            take(row);
        }
        Ok(())
    }

    fn fetch(
        &mut self,
        cx: &mut Context,
        direction: FetchDirection,
        mut take: impl FnMut(Vec<Value>),
    ) -> Result<()> {
        let distance = match direction {
            FetchDirection::Forward(0) | FetchDirection::Backward(0) => 0,
            FetchDirection::Forward(count) => return self.walk(cx, count, take),
            FetchDirection::Backward(count) => return self.walk(cx, -count, take),
            FetchDirection::Relative(distance) => distance,
            FetchDirection::Absolute(position @ 0..) => position - self.position as i64,
            FetchDirection::Absolute(from_end) => {
                self.walk(cx, i64::MAX, drop)?;
                from_end
            }
        };
        self.walk(cx, distance, drop)?;
        if let Some(row) = self.current() {
            take(row);
        }
        Ok(())
    }
}

pub struct Cursor {
    /// After its fields, each row has a member's OID and a row id for each of `tables`.
    scroll: Scroll,
    pub fields: Vec<Field>,
    tables: Vec<Oid>,
    pub text: Arc<str>,
    pub is_binary: bool,
    pub is_scrollable: bool,
    pub is_held: bool,
    /// Whether it has outlived the transaction that opened it.
    is_kept: bool,
    number: u64,
    pub created_at: i64,
}

impl Cursor {
    /// `scrolls` is what SCROLL or NO SCROLL said, if either was written.
    pub fn new(cx: &Context, mut running: Running, scrolls: Option<bool>) -> Self {
        running.suspend(cx);
        let history_limit = match scrolls {
            Some(true) => usize::MAX,
            Some(false) => 1,
            None => UNASKED_HISTORY_ROWS,
        };
        let query = &running.compiled().query;
        Self {
            fields: query.columns.iter().map(|column| column.field.clone()).collect(),
            tables: query.positions.iter().map(|(table, _)| *table).collect(),
            scroll: Scroll::new(running, history_limit),
            text: cx.txn.statement.clone(),
            is_binary: false,
            is_scrollable: scrolls != Some(false),
            is_held: false,
            is_kept: false,
            number: cx.session.cursors.opened_count(),
            created_at: cx.statement.started_at,
        }
    }
}

/// The open cursors of a session.
#[derive(Default)]
pub struct Cursors {
    open: HashMap<Name, Cursor>,
    opened_count: u64,
}

impl Cursors {
    /// How many the session has ever opened, which is the number of the next.
    pub fn opened_count(&self) -> u64 {
        self.opened_count
    }

    pub fn add(&mut self, name: &Name, cursor: Cursor) -> Result<()> {
        if self.open.contains_key(name) {
            bail!(DUPLICATE_CURSOR, "cursor \"{name}\" already exists");
        }
        self.opened_count += 1;
        self.open.insert(name.clone(), cursor);
        Ok(())
    }

    pub fn get(&self, name: &str) -> Result<&Cursor> {
        self.open
            .get(name)
            .ok_or_else(|| error!(INVALID_CURSOR_NAME, "cursor \"{name}\" does not exist"))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Name, &Cursor)> {
        self.open.iter()
    }

    /// CLOSE. With no name, all of them.
    pub fn close(&mut self, name: Option<&str>) -> Result<()> {
        if let Some(name) = name {
            self.get(name)?;
        }
        self.open.retain(|open, _| name.is_some_and(|name| name != open));
        Ok(())
    }

    /// Closes those that were opened after [`Self::opened_count`] had this value.
    pub fn close_since(&mut self, opened_count: u64) {
        self.open.retain(|_, cursor| cursor.number < opened_count);
    }

    /// Before a commit: closes those that are not WITH HOLD.
    pub fn close_unheld(&mut self) {
        self.open.retain(|_, cursor| cursor.is_held);
    }

    /// After a commit: lets those that are left outlive their transaction.
    pub fn keep_all(&mut self) {
        for cursor in self.open.values_mut() {
            cursor.is_kept = true;
        }
    }

    /// Closes those that no commit has kept.
    pub fn close_uncommitted(&mut self) {
        self.open.retain(|_, cursor| cursor.is_kept);
    }
}

/// DECLARE.
pub fn declare(
    cx: &mut Context,
    declaration: &DeclareCursor,
    text: &Arc<str>,
    (plan, parameters): Planned,
) -> Result<()> {
    let DeclareCursor { name, binary, scroll, hold, query: _ } = declaration;
    if plan.modifies {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "DECLARE CURSOR must not contain data-modifying statements in WITH"
        );
    }
    if plan.writing_command.is_some() && (*hold || *scroll == Some(true)) {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "a cursor with FOR UPDATE can be neither SCROLL nor WITH HOLD"
        );
    }

    let running = Running::start(cx, plan, parameters)?;
    let mut cursor = Cursor {
        text: text.clone(),
        is_binary: *binary,
        is_held: *hold,
        ..Cursor::new(cx, running, *scroll)
    };
    if *hold {
        cursor.scroll.read_all(cx)?;
        cursor.scroll.history_limit = if cursor.is_scrollable { usize::MAX } else { 1 };
    }
    cx.session.cursors.add(name, cursor)
}

/// FETCH or MOVE. Returns how many rows it handed over. A cursor that fails is closed, since its
/// plan cannot go on.
pub fn fetch(
    cx: &mut Context,
    name: &str,
    direction: FetchDirection,
    mut take: impl FnMut(Vec<Value>),
) -> Result<u64> {
    cx.session.cursors.get(name)?;
    let (name, mut cursor) = cx.session.cursors.open.remove_entry(name).expect("just found");
    let mut count = 0;
    let take = |mut row: Vec<Value>| {
        row.truncate(cursor.fields.len());
        take(row);
        count += 1;
    };
    leave_worker(|| cursor.scroll.fetch(cx, direction, take))?;
    cx.session.cursors.open.insert(name, cursor);
    Ok(count)
}

/// For WHERE CURRENT OF: the table's OID and the row id of the row that a cursor stands on.
pub fn row_of_cursor(cx: &Context, name: &str, table: Oid) -> Result<[Value; 2]> {
    let cursor = cx.session.cursors.get(name)?;
    let mut places =
        cursor.tables.iter().enumerate().filter(|(_, scanned)| {
            !cursor.is_kept && cx.catalog.family(**scanned).contains(&table)
        });
    let (Some((index, _)), None) = (places.next(), places.next()) else {
        bail!(
            INVALID_CURSOR_STATE,
            "cursor \"{name}\" is not a simply updatable scan of table \"{}\"",
            cx.catalog.relation(table)?.name
        )
    };
    let row = cursor.scroll.current().ok_or_else(|| {
        error!(INVALID_CURSOR_STATE, "cursor \"{name}\" is not positioned on a row")
    })?;
    Ok([0, 1].map(|part| row[cursor.fields.len() + 2 * index + part].clone()))
}

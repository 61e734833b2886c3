//! DECLARE, FETCH and MOVE.

use std::sync::Arc;

use super::portal::Progress;
use super::{Prepared, Session};
use crate::error::{Result, bail, error};
use crate::exec::{Compiled, Context, Running};
use crate::sql::ast::{DeclareCursor, Fetch, FetchDirection};
use crate::types::Value;

/// A cursor that was not declared SCROLL can still go back until it has given this many rows.
const UNASKED_HISTORY_ROWS: usize = 10_000;

pub struct Scroll {
    /// `None` once all rows have been read.
    running: Option<Running>,
    /// The rows so far, or with `forgotten` above zero only the last.
    rows: Vec<Vec<Value>>,
    forgotten: usize,
    history_limit: usize,
    /// Rows count from 1. Zero is before the first, and one more than there are is after the last.
    position: usize,
}

impl Scroll {
    fn read(&mut self, cx: &mut Context) -> Result<()> {
        let Some(running) = &mut self.running else { return Ok(()) };
        running.pull(cx, |_, row| {
            if self.rows.len() >= self.history_limit {
                (self.forgotten, self.history_limit) = (self.forgotten + std::mem::take(&mut self.rows).len(), 1);
            }
            self.rows.push(row.values().cloned().collect());
            Ok(false)
        })?;
        self.running.take_if(|running| running.is_done);
        Ok(())
    }

    fn current(&self) -> Option<Vec<Value>> {
        self.rows.get(self.position.checked_sub(self.forgotten + 1)?).cloned()
    }

    pub fn step(&mut self, cx: &mut Context, is_forward: bool) -> Result<Option<Vec<Value>>> {
        if !is_forward && self.history_limit == 1 {
            return Err(error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "cursor can only scan forward")
                .hint("Declare it with SCROLL option to enable backward scan."));
        }
        if is_forward && self.position == self.forgotten + self.rows.len() {
            self.read(cx)?;
        }
        self.position = if is_forward {
            self.position.min(self.forgotten + self.rows.len()) + 1
        } else {
            self.position.saturating_sub(1)
        };
        Ok(self.current())
    }

    /// Moves by up to `count` rows, and hands over each.
    fn walk(&mut self, cx: &mut Context, count: i64, mut take: impl FnMut(Vec<Value>)) -> Result<()> {
        for _ in 0..count.unsigned_abs() {
            let Some(row) = self.step(cx, count > 0)? else { break };
            take(row);
        }
        Ok(())
    }

    fn fetch(&mut self, cx: &mut Context, direction: FetchDirection, mut take: impl FnMut(Vec<Value>)) -> Result<()> {
        let distance = match direction {
            FetchDirection::Forward(0) | FetchDirection::Backward(0) => 0,
            FetchDirection::Forward(count) => return self.walk(cx, count, take),
            FetchDirection::Backward(count) => return self.walk(cx, -count, take),
            FetchDirection::Relative(distance) => distance,
            FetchDirection::Absolute(position @ 0..) => position - self.position as i64,
            FetchDirection::Absolute(from_end) => self.walk(cx, i64::MAX, drop).map(|()| from_end)?,
        };
        self.walk(cx, distance, drop).map(|()| self.current().into_iter().for_each(&mut take))
    }
}

impl Session {
    pub(super) fn declare(
        &mut self,
        prepared: &Arc<Prepared>,
        cursor: &DeclareCursor,
        plan: Arc<Compiled>,
        parameters: Vec<Value>,
    ) -> Result<()> {
        let DeclareCursor { name, binary, scroll, hold, query: _ } = cursor;
        if !hold {
            self.require_block("DECLARE CURSOR")?;
        }
        if plan.modifies {
            bail!(FEATURE_NOT_SUPPORTED, "DECLARE CURSOR must not contain data-modifying statements in WITH");
        }
        let mut running = Running::start(&mut self.cx, plan, parameters)?;
        running.suspend(&self.cx);
        let history_limit = match scroll {
            _ if *hold => usize::MAX,
            None => UNASKED_HISTORY_ROWS,
            Some(scrolls) => {
                if *scrolls {
                    usize::MAX
                } else {
                    1
                }
            }
        };
        let mut scroll = Scroll { running: Some(running), rows: Vec::new(), forgotten: 0, history_limit, position: 0 };
        while *hold && scroll.running.is_some() {
            scroll.read(&mut self.cx)?;
        }
        let mut portal = self.open(prepared.clone(), vec![*binary])?;
        (portal.progress, portal.is_held) = (Progress::Cursor(Box::new(scroll)), *hold);
        self.add_portal(name, portal)
    }

    /// The rows, how many there were, and the cursor's formats.
    pub(super) fn fetch_cursor(
        &mut self,
        Fetch { cursor, direction, is_move }: &Fetch,
    ) -> Result<(Vec<Vec<Value>>, usize, Vec<bool>)> {
        let portal = self
            .portals
            .get_mut(cursor.as_str())
            .ok_or_else(|| error!(INVALID_CURSOR_NAME, "cursor \"{cursor}\" does not exist"))?;
        let Progress::Cursor(scroll) = &mut portal.progress else {
            bail!(FEATURE_NOT_SUPPORTED, "FETCH from a portal that DECLARE did not make is not supported")
        };
        let (mut rows, mut count) = (Vec::new(), 0);
        let take = |row| {
            rows.extend((!is_move).then_some(row));
            count += 1;
        };
        let (outcome, formats) =
            (crate::storage::leave_worker(|| scroll.fetch(&mut self.cx, *direction, take)), portal.formats.clone());
        // A plan that has failed cannot go on, even after ROLLBACK TO.
        outcome.inspect_err(|_| self.close_portal(cursor)).map(|()| (rows, count, formats))
    }
}

//! LOOP, WHILE, FOR and FOREACH.

use super::frame::{Frame, Rows};
use super::steps::Flow;
use crate::catalog::Name;
use crate::error::{Result, bail};
use crate::executor::Context;
use crate::sql::ast::procedural::{Fragment, LoopHead, Source, Step, Target};
use crate::types::{Array, Type, Value};

/// What every kind of loop has.
#[derive(Clone, Copy)]
pub struct Body<'p> {
    pub label: &'p Option<Name>,
    pub steps: &'p [Step],
}

impl Frame<'_> {
    /// Runs a loop's body for as long as `advance` says. A FOR loop `sets_found`.
    pub fn iterate(
        &mut self,
        cx: &mut Context,
        body: Body<'_>,
        sets_found: bool,
        mut advance: impl FnMut(&mut Self, &mut Context) -> Result<bool>,
    ) -> Result<Flow> {
        let mut has_run = false;
        let flow = loop {
            if !advance(self, cx)? {
                break Flow::Next;
            }
            has_run = true;
            match self.steps(cx, body.steps)? {
                Flow::Jump { is_exit, label } if label.is_none() || label == *body.label => {
                    if is_exit {
                        break Flow::Next;
                    }
                }
                Flow::Next => {}
                flow => break flow,
            }
        };
        if sets_found {
            self.set_found(has_run);
        }
        Ok(flow)
    }

    /// Not inlined, so that the steps which nest have a small stack frame.
    #[inline(never)]
    pub fn run_loop(&mut self, cx: &mut Context, head: &LoopHead, body: Body<'_>) -> Result<Flow> {
        match head {
            LoopHead::Always => self.iterate(cx, body, false, |_, _| Ok(true)),
            LoopHead::While(condition) => {
                self.iterate(cx, body, false, |frame, cx| frame.holds(cx, condition))
            }
            LoopHead::Count { variable, bounds, step, is_reverse } => {
                let mut next = self.loop_bound(cx, &bounds[0])?;
                let last = self.loop_bound(cx, &bounds[1])?;
                let step = match step {
                    Some(step) => self.loop_bound(cx, step)?,
                    None => 1,
                };
                if step <= 0 {
                    bail!(
                        INVALID_PARAMETER_VALUE,
                        "BY value of FOR loop must be greater than zero"
                    );
                }
                self.iterate(cx, body, true, |frame, _| {
                    let is_within = if *is_reverse { next >= last } else { next <= last };
                    frame.values[*variable] = next.into();
                    next += if *is_reverse { -step } else { step };
                    Ok(is_within)
                })
            }
            LoopHead::Rows { into, source } => self.query_loop(cx, into, source, body),
            LoopHead::Cursor { row, cursor, query } => {
                self.cursor_loop(cx, *row, *cursor, query, body)
            }
            LoopHead::Items { into, slice, array } => self.item_loop(cx, into, *slice, array, body),
        }
    }

    fn loop_bound(&mut self, cx: &mut Context, fragment: &Fragment) -> Result<i64> {
        match self.evaluate_as(cx, fragment, Type::INT4)? {
            Value::Int(number) => Ok(number),
            _ => {
                bail!(NULL_VALUE_NOT_ALLOWED, "a bound or the BY value of FOR loop cannot be null")
            }
        }
    }

    /// Runs `FOR ... IN query`.
    fn query_loop(
        &mut self,
        cx: &mut Context,
        into: &[Target],
        source: &Source,
        body: Body<'_>,
    ) -> Result<Flow> {
        let Rows { fields: Some(fields), mut scroll, .. } = self.start(cx, source)? else {
            bail!(INVALID_CURSOR_DEFINITION, "cannot loop over a statement that returns no rows")
        };
        // The query could not go on after a COMMIT in the body.
        if cx.statement.may_commit {
            scroll.read_all(cx)?;
        }

        let mut is_first = true;
        self.iterate(cx, body, true, |frame, cx| {
            let row = scroll.step(cx, true)?;
            let has_row = row.is_some();
            // With no rows at all the targets become null. Otherwise they keep the last.
            if has_row || is_first {
                frame.assign_row(cx, into, &fields, row)?;
            }
            is_first = false;
            Ok(has_row)
        })
    }

    /// Runs FOREACH. `slice` is how many dimensions each round's value has.
    fn item_loop(
        &mut self,
        cx: &mut Context,
        into: &[Target],
        slice: usize,
        array: &Fragment,
        body: Body<'_>,
    ) -> Result<Flow> {
        let (array, ty, element) =
            match self.evaluate(cx, array).map(|(array, ty)| (array, ty, ty.element()))? {
                (Value::Null, ..) => {
                    bail!(NULL_VALUE_NOT_ALLOWED, "FOREACH expression must not be null")
                }
                (Value::Array(array), ty, Some(element)) => (array, ty.base(), element),
                (_, ty, _) => bail!(
                    DATATYPE_MISMATCH,
                    "FOREACH expression must yield an array, not type {}",
                    ty.name(cx)
                ),
            };
        let Some(outer_count) = array.dimensions.len().checked_sub(slice) else {
            bail!(
                ARRAY_SUBSCRIPT_ERROR,
                "slice dimension ({slice}) is out of the valid range 0..{}",
                array.dimensions.len()
            )
        };
        if (slice > 0) != matches!(into, [only] if self.types[only.slot].element().is_some()) {
            bail!(
                DATATYPE_MISMATCH,
                "FOREACH loop variable must be of an array type exactly if there is a SLICE"
            );
        }

        let dimensions = &array.dimensions[outer_count..];
        let mut parts = array
            .items
            .chunks(dimensions.iter().map(|dimension| dimension.length as usize).product());
        self.iterate(cx, body, true, |frame, cx| {
            let Some(items) = parts.next() else { return Ok(false) };
            if slice > 0 {
                let part = Array::new(element, dimensions.into(), items.to_vec());
                frame.assign_target(cx, &into[0], (part.into(), ty))?;
            } else if let [Value::Record(record)] = items
                && into.len() > 1
            {
                frame.assign_row(cx, into, &record.fields, Some(record.values.clone()))?;
            } else {
                frame.assign_target(cx, &into[0], (items[0].clone(), element))?;
            }
            Ok(true)
        })
    }
}

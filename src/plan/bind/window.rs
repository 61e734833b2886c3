//! Window definitions and the calls that use them.

use super::scope::NamedWindow;
use super::{Binder, Clause};
use crate::catalog::resolved::{Derived, Window};
use crate::catalog::{
    AggregateCall, Expr, Frame, FrameBound, FrameExclusion, FrameUnits, Name, Op,
};
use crate::error::{Result, SqlState, bail, error};
use crate::sql::ast;
use crate::types::Type;
use crate::types::key::SortOrder;

impl Binder<'_> {
    pub(super) fn window_call(&mut self, call: AggregateCall, over: &ast::Over) -> Result<Expr> {
        let clause = self.level().clause;
        if !clause.allows_windows {
            bail!(WINDOWING_ERROR, "window functions are not allowed in {}", clause.name);
        }
        let (window, name) = match over {
            ast::Over::Named(name) => {
                (self.named_window(&name.name)?.bound.clone(), Some(name.name.clone()))
            }
            ast::Over::Inline(window) => {
                let window = self.complete_window(window)?;
                (self.window(&window)?, None)
            }
        };
        self.level().window_call_count += 1;
        let ty = call.call.ty;
        let derived = Derived::Window { call, window: Box::new(window), name };
        Ok(self.derive(self.levels.len() - 1, derived, ty))
    }

    /// Binds one window of the WINDOW clause.
    pub(super) fn define_window(
        &mut self,
        name: &Name,
        window: &ast::Window,
    ) -> Result<(Name, Window)> {
        if self.named_window(name).is_ok() {
            bail!(WINDOWING_ERROR, "window \"{name}\" is already defined");
        }
        let window = self.complete_window(window)?;
        let bound = self.window(&window)?;
        self.level().named_windows.push(NamedWindow {
            name: name.clone(),
            written: window,
            bound: bound.clone(),
        });
        Ok((name.clone(), bound))
    }

    fn named_window(&mut self, name: &str) -> Result<&NamedWindow> {
        let found = self.level().named_windows.iter().find(|known| known.name == name);
        found.ok_or_else(|| error!(UNDEFINED_OBJECT, "window \"{name}\" does not exist"))
    }

    /// Fills in what a window takes from the one that it extends.
    fn complete_window(&mut self, window: &ast::Window) -> Result<ast::Window> {
        let Some(name) = &window.base else { return Ok(window.clone()) };
        let base = self.named_window(name)?.written.clone();
        if !window.partition_by.is_empty()
            || !window.order_by.is_empty() && !base.order_by.is_empty()
        {
            bail!(
                WINDOWING_ERROR,
                "cannot override {} BY clause of window \"{name}\"",
                if window.partition_by.is_empty() { "ORDER" } else { "PARTITION" }
            );
        }
        if base.frame.is_some() {
            bail!(WINDOWING_ERROR, "cannot copy window \"{name}\" because it has a frame clause");
        }
        Ok(ast::Window {
            order_by: [&base.order_by[..], &window.order_by].concat(),
            frame: window.frame.clone(),
            ..base
        })
    }

    fn window(&mut self, window: &ast::Window) -> Result<Window> {
        let clause = Clause { allows_aggregates: true, ..Clause::plain("window definitions") };
        let partition = window
            .partition_by
            .iter()
            .map(|key| self.expr_in(key, clause).and_then(|key| self.ordered(key, "equality")))
            .collect::<Result<_>>()?;
        let order: Vec<_> = window
            .order_by
            .iter()
            .map(|item| self.expr_in(&item.expr, clause).and_then(|key| self.sort_key(key, item)))
            .collect::<Result<_>>()?;

        let frame = match &window.frame {
            None => Frame {
                units: FrameUnits::Range,
                start: FrameBound::Unbounded,
                end: FrameBound::CurrentRow,
                exclusion: FrameExclusion::NoOthers,
            },
            Some(ast::Frame { units: FrameUnits::Groups, .. }) if order.is_empty() => {
                bail!(WINDOWING_ERROR, "GROUPS mode requires an ORDER BY clause")
            }
            Some(ast::Frame { units, start, end, exclusion }) => Frame {
                units: *units,
                start: self.frame_bound(start, *units, &order)?,
                end: self.frame_bound(end, *units, &order)?,
                exclusion: *exclusion,
            },
        };
        Ok(Window { partition, order, frame })
    }

    fn frame_bound(
        &mut self,
        bound: &ast::FrameBound,
        units: FrameUnits,
        order: &[(Expr, SortOrder)],
    ) -> Result<FrameBound> {
        let (distance, precedes) = match bound {
            ast::FrameBound::UnboundedPreceding | ast::FrameBound::UnboundedFollowing => {
                return Ok(FrameBound::Unbounded);
            }
            ast::FrameBound::CurrentRow => return Ok(FrameBound::CurrentRow),
            ast::FrameBound::Preceding(distance) => (distance, true),
            ast::FrameBound::Following(distance) => (distance, false),
        };
        let distance = self.constant_expr(distance, "a frame's bound")?;
        if units == FrameUnits::Range {
            return self.range_offset(distance, precedes, order);
        }
        let distance = self.require(distance, Type::INT8, "ROWS")?;
        Ok(FrameBound::Offset { distance, precedes, in_range: None })
    }

    /// A RANGE can have an offset if some `in_range` function takes that and the sort key.
    fn range_offset(
        &mut self,
        distance: Expr,
        precedes: bool,
        order: &[(Expr, SortOrder)],
    ) -> Result<FrameBound> {
        let [(key, _)] = order else {
            bail!(
                WINDOWING_ERROR,
                "RANGE with offset PRECEDING/FOLLOWING requires exactly one ORDER BY column"
            )
        };
        let distance_type = distance.ty;
        let flag = Expr::constant(true, Type::BOOL);
        let arguments = vec![key.clone(), key.clone(), distance, flag.clone(), flag];
        let is_missing =
            |code| matches!(code, SqlState::UNDEFINED_FUNCTION | SqlState::AMBIGUOUS_FUNCTION);
        match self.builtin("in_range", arguments) {
            Ok(Expr { op: Op::Call(callee), mut args, .. }) if args[0].ty == key.ty => {
                let distance = args.swap_remove(2);
                Ok(FrameBound::Offset { distance, precedes, in_range: Some(Box::new(callee)) })
            }
            Err(error) if !is_missing(error.code) => Err(error),
            _ => bail!(
                FEATURE_NOT_SUPPORTED,
                "RANGE with offset PRECEDING/FOLLOWING is not supported for column type {} and \
                 offset type {}",
                self.type_text(key.ty),
                self.type_text(distance_type)
            ),
        }
    }
}

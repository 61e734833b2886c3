//! Window definitions and the calls that use them.

use super::{Binder, Clause};
use crate::catalog::{
    AggregateCall, Derived, Expr, Frame, FrameBound, FrameExclusion, FrameUnits, Node, Op, Plan, Window,
};
use crate::error::{Result, SqlState, bail, error};
use crate::sql::ast;
use crate::types::key::SortOrder;
use crate::types::{NO_MODIFIER, Type};

impl Binder<'_> {
    pub(super) fn window_call_count(&mut self) -> usize {
        self.level().windows.iter().map(|window| window.calls.len()).sum()
    }

    pub(super) fn window_call(&mut self, call: AggregateCall, over: &ast::Over) -> Result<Expr> {
        let clause = self.level().clause;
        if !clause.allows_windows {
            bail!(WINDOWING_ERROR, "window functions are not allowed in {}", clause.name);
        }
        let definition = match over {
            ast::Over::Named(name) => self.named_window(&name.name)?,
            ast::Over::Inline(window) => self.complete_window(window)?,
        };
        let (window, fresh, ty) = (self.window(&definition)?, self.new_column(), call.call.ty);
        let name = if let ast::Over::Named(name) = over { Some(name.name.clone()) } else { None };
        self.record_derived(fresh, || Derived::Window(call.clone(), name, Box::new(window.clone())));
        let windows = &mut self.level().windows;
        let is_same = |known: &Window| {
            (&known.partition, &known.order, &known.frame) == (&window.partition, &window.order, &window.frame)
        };
        let position = windows.iter().position(is_same).unwrap_or_else(|| {
            windows.push(window);
            windows.len() - 1
        });
        let calls = &mut windows[position].calls;
        let known = calls.iter().find(|(_, known)| *known == call).map(|(id, _)| *id);
        calls.extend(known.is_none().then_some((fresh, call)));
        Ok(Expr::column(known.unwrap_or(fresh), ty, NO_MODIFIER))
    }

    pub(super) fn define_window(&mut self, name: &ast::Ident, window: &ast::Window) -> Result<()> {
        if self.named_window(name).is_ok() {
            bail!(WINDOWING_ERROR, "window \"{name}\" is already defined");
        }
        let window = self.complete_window(window)?;
        let bound = self.window(&window)?;
        self.record(|block| block.windows.push((name.clone(), bound)));
        self.level().named_windows.push((name.clone(), window));
        Ok(())
    }

    fn named_window(&mut self, name: &str) -> Result<ast::Window> {
        let found = self.level().named_windows.iter().find(|(known, _)| known == name);
        found
            .map(|(_, window)| window.clone())
            .ok_or_else(|| error!(UNDEFINED_OBJECT, "window \"{name}\" does not exist"))
    }

    /// Fills in what a window takes from the one that it extends.
    fn complete_window(&mut self, window: &ast::Window) -> Result<ast::Window> {
        let Some(name) = &window.base else { return Ok(window.clone()) };
        let base = self.named_window(name)?;
        if !window.partition_by.is_empty() || !window.order_by.is_empty() && !base.order_by.is_empty() {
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
        Ok(Window { partition, order, frame, calls: Vec::new() })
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
        if units != FrameUnits::Range {
            return Ok(FrameBound::Offset {
                distance: self.require(distance, Type::INT8, "ROWS")?,
                precedes,
                in_range: None,
            });
        }
        let [(key, _)] = order else {
            bail!(WINDOWING_ERROR, "RANGE with offset PRECEDING/FOLLOWING requires exactly one ORDER BY column")
        };
        let (types, flag) = ((key.ty, distance.ty), Expr::constant(true, Type::BOOL));
        match self.builtin("in_range", vec![key.clone(), key.clone(), distance, flag.clone(), flag]) {
            Ok(Expr { op: Op::Call(callee), mut args, .. }) if args[0].ty == key.ty => {
                Ok(FrameBound::Offset { distance: args.swap_remove(2), precedes, in_range: Some(callee) })
            }
            Err(error) if !matches!(error.code, SqlState::UNDEFINED_FUNCTION | SqlState::AMBIGUOUS_FUNCTION) => {
                Err(error)
            }
            _ => bail!(
                FEATURE_NOT_SUPPORTED,
                "RANGE with offset PRECEDING/FOLLOWING is not supported for column type {} and offset type {}",
                self.type_text(types.0),
                self.type_text(types.1)
            ),
        }
    }
}

/// The window with the most keys goes first, since its order may serve the others too.
pub fn apply_windows(mut plan: Plan, mut windows: Vec<Window>) -> Plan {
    windows.sort_by_key(|window| std::cmp::Reverse(window.partition.len() + window.order.len()));
    let mut sorted_by = Vec::new();
    for window in windows {
        let keys: Vec<_> = window
            .partition
            .iter()
            .map(|key| (key.clone(), SortOrder::default()))
            .chain(window.order.clone())
            .collect();
        if !sorted_by.starts_with(&keys) {
            plan = Node::Sort(keys.clone()).over([plan]);
            sorted_by = keys;
        }
        plan = Node::Window(Box::new(window)).over([plan]);
    }
    plan
}

//! Aggregates, window functions and the other calls that a query derives columns from.

use super::Deparser;
use crate::catalog::resolved::{Derived, Window};
use crate::catalog::{
    AggregateCall, AggregateKind, ColumnId, Frame, FrameBound, FrameExclusion, FrameUnits,
    FunctionKind,
};
use crate::sql::quote_identifier;

impl Deparser<'_> {
    /// Writes a column that no item has: the call that derives it, or the name that it was given.
    pub(super) fn column(&mut self, id: ColumnId) {
        let derived = self
            .scope
            .derived
            .iter()
            .find(|(known, _)| *known == id)
            .map(|(_, derived)| derived.clone());
        match &derived {
            Some(Derived::Aggregate(call)) => {
                self.has_printed_unique |= call.call.is_volatile();
                self.aggregate(call);
            }
            Some(Derived::Window { call, window, name }) => {
                self.aggregate(call);
                self.put(" OVER ");
                match name {
                    Some(name) => self.put(quote_identifier(name)),
                    None => self.window(window),
                }
            }
            Some(Derived::Set(call)) => self.expr(call),
            Some(Derived::Grouping(operands)) => {
                self.put("GROUPING");
                self.bracketed(true, |this| this.list(operands));
            }
            None => {
                self.put(self.names.get(&id).cloned().unwrap_or_else(|| format!("column{}", id.0)))
            }
        }
    }

    fn aggregate(&mut self, aggregate: &AggregateCall) {
        let AggregateCall { call, distinct, order, filter } = aggregate;
        let callee = aggregate.callee();
        // DISTINCT has added the arguments to the order.
        let order = &order[..order.len() - if *distinct { call.args.len() } else { 0 }];
        self.put(format!(
            "{}({}",
            self.function_name(callee),
            if *distinct { "DISTINCT " } else { "" }
        ));
        if aggregate.kind() != AggregateKind::Plain {
            self.list(&call.args[..aggregate.direct_count()]);
            self.put(") WITHIN GROUP (ORDER BY ");
        } else {
            self.put_if(
                call.args.is_empty() && matches!(callee.kind, FunctionKind::Aggregate(_)),
                "*",
            );
            self.arguments(callee, call);
            self.put_if(!order.is_empty(), " ORDER BY ");
        }
        self.order(order, &[]);
        if let Some(filter) = filter {
            self.put(") FILTER (WHERE ");
            self.expr(filter);
        }
        self.put(")");
    }

    pub(super) fn window(&mut self, Window { partition, order, frame }: &Window) {
        self.put("(");
        if !partition.is_empty() {
            self.window_clause("PARTITION BY ");
            self.separated(partition, ", ", |this, key| this.key(key, &[]));
        }
        if !order.is_empty() {
            self.window_clause("ORDER BY ");
            self.order(order, &[]);
        }
        let default = Frame {
            units: FrameUnits::Range,
            start: FrameBound::Unbounded,
            end: FrameBound::CurrentRow,
            exclusion: FrameExclusion::NoOthers,
        };
        if *frame != default {
            self.frame(frame);
        }
        self.put(")");
    }

    /// Starts a clause of a window, after a space unless it is the first.
    fn window_clause(&mut self, words: &str) {
        self.put_if(!self.out.ends_with('('), " ");
        self.put(words);
    }

    fn frame(&mut self, frame: &Frame) {
        self.window_clause(match frame.units {
            FrameUnits::Rows => "ROWS BETWEEN ",
            FrameUnits::Range => "RANGE BETWEEN ",
            FrameUnits::Groups => "GROUPS BETWEEN ",
        });
        self.frame_bound(&frame.start, "UNBOUNDED PRECEDING");
        self.put(" AND ");
        self.frame_bound(&frame.end, "UNBOUNDED FOLLOWING");
        self.put(match frame.exclusion {
            FrameExclusion::NoOthers => "",
            FrameExclusion::CurrentRow => " EXCLUDE CURRENT ROW",
            FrameExclusion::Group => " EXCLUDE GROUP",
            FrameExclusion::Ties => " EXCLUDE TIES",
        });
    }

    fn frame_bound(&mut self, bound: &FrameBound, unbounded: &str) {
        match bound {
            FrameBound::Unbounded => self.put(unbounded),
            FrameBound::CurrentRow => self.put("CURRENT ROW"),
            FrameBound::Offset { distance, precedes, .. } => {
                self.expr(distance.as_written());
                self.put(if *precedes { " PRECEDING" } else { " FOLLOWING" });
            }
        }
    }
}

//! Aggregates, window functions and the other calls that a query derives columns from.

use super::Deparser;
use crate::catalog::resolved::{Derived, Window};
use crate::catalog::{
    AggregateCall, AggregateKind, ColumnId, Frame, FrameBound, FrameExclusion, FrameUnits,
    FunctionKind,
};
use crate::sql::quote_identifier;

impl Deparser<'_> {
    /// One that no item has.
    pub(super) fn column(&mut self, id: ColumnId) {
        let derived = self
            .scope
            .derived
            .iter()
            .find(|(own, _)| *own == id)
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
                self.bracketed(true, |own| own.list(operands));
            }
            None => {
                self.put(self.names.get(&id).cloned().unwrap_or_else(|| format!("column{}", id.0)))
            }
        }
    }

    fn aggregate(&mut self, aggregate: &AggregateCall) {
        let (AggregateCall { call, distinct, order, filter }, callee) =
            (aggregate, aggregate.callee());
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
            self.put(
                if call.args.is_empty() && matches!(callee.kind, FunctionKind::Aggregate(_)) {
                    "*"
                } else {
                    ""
                },
            );
            self.arguments(callee, call);
            self.put(if order.is_empty() { "" } else { " ORDER BY " });
        }
        self.order(order, &[]);
        if let Some(filter) = filter {
            self.put(") FILTER (WHERE ");
            self.expr(filter);
        }
        self.put(")");
    }

    pub(super) fn window(&mut self, Window { partition, order, frame }: &Window) {
        let space = |own: &mut Self, words: &str| {
            own.put(if own.out.ends_with('(') { words.to_owned() } else { format!(" {words}") })
        };
        self.put(if partition.is_empty() { "(" } else { "(PARTITION BY " });
        self.separated(partition, ", ", |own, key| own.key(key, &[]));
        if !order.is_empty() {
            space(self, "ORDER BY ");
            self.order(order, &[]);
        }
        if !matches!(
            frame,
            Frame {
                units: FrameUnits::Range,
                start: FrameBound::Unbounded,
                end: FrameBound::CurrentRow,
                exclusion: FrameExclusion::NoOthers
            }
        ) {
            space(self, &format!("{:?} BETWEEN ", frame.units).to_uppercase());
            self.separated(
                [(&frame.start, "PRECEDING"), (&frame.end, "FOLLOWING")],
                " AND ",
                |own, (bound, outward)| match bound {
                    FrameBound::Unbounded => own.put(format!("UNBOUNDED {outward}")),
                    FrameBound::CurrentRow => own.put("CURRENT ROW"),
                    FrameBound::Offset { distance, precedes, .. } => {
                        own.expr(distance.as_written());
                        own.put(if *precedes { " PRECEDING" } else { " FOLLOWING" });
                    }
                },
            );
            self.put(
                ["", " EXCLUDE CURRENT ROW", " EXCLUDE GROUP", " EXCLUDE TIES"]
                    [frame.exclusion as usize],
            );
        }
        self.put(")");
    }
}

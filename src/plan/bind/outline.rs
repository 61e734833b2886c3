//! Recording the outline of a view while it is bound. For any other statement all of this does nothing.

use super::Binder;
use super::indirection::field_of;
use super::scope::{SYSTEM_COLUMNS, Source, SourceColumn};
use crate::catalog::{Block, ColumnId, Common, Derived, Expr, Form, Item, ItemKind, Name, Outline, Spelling};
use crate::error::Result;
use crate::sql::ast;
use crate::types::{Field, Type, Value};

#[derive(Default)]
pub struct Recording {
    pub outline: Outline,
    /// The queries that are being bound, innermost last.
    open: Vec<Block>,
}

pub fn targets_of(columns: &[SourceColumn]) -> Vec<(Name, Expr)> {
    columns.iter().map(|column| (column.name.clone(), column.expr.clone())).collect()
}

impl Binder<'_> {
    pub(super) fn outlining<T>(&mut self, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.recording.iter_mut().for_each(|recording| recording.open.push(Block::default()));
        let bound = bind(self)?;
        self.recording.iter_mut().for_each(|Recording { outline, open }| outline.blocks.extend(open.pop()));
        Ok(bound)
    }

    /// Changes the outline of the current query.
    pub(super) fn record(&mut self, change: impl FnOnce(&mut Block)) {
        self.recording.as_mut().and_then(|recording| recording.open.last_mut()).map(change);
    }

    /// The place of the query that was bound last.
    pub(super) fn last_block(&self) -> usize {
        self.recording.as_ref().map_or(0, |recording| recording.outline.blocks.len().saturating_sub(1))
    }

    pub(super) fn amend(&mut self, block: usize, change: impl FnOnce(&mut Block)) {
        self.recording.as_mut().and_then(|recording| recording.outline.blocks.get_mut(block)).map(change);
    }

    /// For the expression of the subquery that was bound last.
    pub(super) fn outlined(&self) -> Spelling {
        self.recording.as_ref().map_or(Spelling::Plain, |_| Spelling::Outlined(self.last_block() as u32))
    }

    /// A field that the query selects. An anonymous record's type does not tell its name.
    pub(super) fn named_field(&mut self, record: Expr, index: usize, field: &Field) -> Expr {
        let names =
            self.recording.as_mut().filter(|_| record.ty == Type::RECORD).map(|own| &mut own.outline.field_names);
        let spelling = names.map_or(Spelling::Plain, |names| {
            names.push(field.name.clone());
            Spelling::Outlined(names.len() as u32 - 1)
        });
        field_of(record, index, field).spelled(spelling)
    }

    pub(super) fn record_derived(&mut self, id: ColumnId, derived: impl FnOnce() -> Derived) {
        if let Some(recording) = &mut self.recording {
            recording.outline.derived.push((id, derived()));
        }
    }

    /// A join takes the two items before it as its sides.
    pub(super) fn record_item(&mut self, mut kind: ItemKind, source: &Source, alias: Option<&ast::Alias>) {
        self.record(|block| {
            if let ItemKind::Join { sides, .. } = &mut kind {
                *sides = block.from.split_off(block.from.len() - 2);
            }
            let columns = source
                .columns
                .iter()
                .map(|column| (column.name.clone(), column.expr.clone(), column.origin.map(|(_, position)| position)))
                .collect();
            let system = SYSTEM_COLUMNS
                .into_iter()
                .zip(source.system.into_iter().flatten())
                .map(|((name, ty), id)| (name.into(), Expr::column(id, ty, -1)));
            let hidden = system.chain((!source.is_scalar).then(|| ("*".into(), source.whole_row()))).collect();
            let name = alias
                .map(|alias| &alias.name)
                .or(source.name.as_ref().filter(|_| matches!(kind, ItemKind::Functions { .. })));
            block.from.push(Item {
                kind,
                alias: name.cloned(),
                renamed_count: alias.map_or(0, |alias| alias.columns.len()),
                columns,
                hidden,
            });
        });
    }

    /// Its query was bound last.
    pub(super) fn record_common(&mut self, cte: &ast::Cte, is_recursive: bool) -> Result<()> {
        let (block, cycle) = (self.last_block(), cte.cycle.clone().filter(|_| self.recording.is_some()));
        let cycle = cycle
            .map(|own| {
                self.nested(|binder| binder.list(&own.values).and_then(|values| binder.unify(values, "CYCLE")))
                    .map(|(values, _)| (own.columns, own.mark, values, own.path))
            })
            .transpose()?;
        self.record(|outer| {
            let search = cte.search.clone().map(|own| (own.is_breadth_first, own.columns, own.sequence));
            outer.with.push(Common {
                name: cte.name.clone(),
                columns: cte.columns.clone(),
                materialized: cte.materialized,
                block,
                search,
                cycle,
            });
            outer.is_recursive = is_recursive;
        });
        Ok(())
    }

    /// The literals of each side take the types of the result.
    pub(super) fn record_set_operation(
        &mut self,
        operator: ast::SetOperator,
        all: bool,
        sides: [usize; 2],
        result: &[SourceColumn],
    ) {
        let Some(recording) = &mut self.recording else { return };
        for side in sides {
            for ((_, target), column) in recording.outline.blocks[side]
                .targets
                .iter_mut()
                .zip(result)
                .filter(|((_, target), _)| target.ty == Type::UNKNOWN)
            {
                let value = target
                    .as_constant()
                    .and_then(Value::non_null)
                    .and_then(|text| column.expr.ty.parse(text.text(), self.session).ok());
                *target = Expr::constant(value, column.expr.ty);
            }
        }
        self.record(|block| {
            (block.form, block.targets) = (Form::SetOperation { operator, all, sides }, targets_of(result))
        });
    }
}

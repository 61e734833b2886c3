//! From an outline to a resolved query.
//!
//! Every column gets a new id, because an outline's were not unique: a subquery in FROM had those
//! of its own results.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::expr::{Expr, Op, Spelling, Subquery};
use super::outline::{self as old, Block, Form, Item, Outline};
use super::plan::PlanFacts;
use crate::catalog::format::convert::Load;
use crate::catalog::format::v1::parts::{Field, SortOrder};
use crate::catalog::resolved::*;
use crate::catalog::{self, AggregateCall, ColumnId, Frame, FrameBound, Name, Selection};
use crate::error::{Error, Result};
use crate::types::codec::damaged;
use crate::types::{NO_TYPMOD, Type, key};

fn malformed() -> Error {
    damaged("a catalog row").detail("Its query names a part that it does not have.")
}

impl Load<Arc<Definition>> for old::Query {
    fn load(self) -> Result<Arc<Definition>> {
        let mut converter = Converter {
            outline: &self.outline,
            plan: PlanFacts::of(&self.plan),
            ids: BTreeMap::new(),
            depths: Vec::new(),
            derived: Vec::new(),
            whole_rows: Vec::new(),
            ctes: Vec::new(),
            sublinks: BTreeMap::new(),
        };
        let mut query = converter.query(self.outline.blocks.last().ok_or_else(malformed)?)?;
        converter.plan.correct_selections(&mut query);
        let id_count = converter.depths.len() as u32;
        let relied_keys = self.outline.relied_keys.clone().load()?;
        Ok(Arc::new(Definition { query, id_count, relied_keys }))
    }
}

/// Converts the blocks of one outline.
struct Converter<'a> {
    outline: &'a Outline,
    plan: PlanFacts,
    /// What each old id means here. A subquery's item takes over the ids of its results.
    ids: BTreeMap<u32, ColumnId>,
    /// For each new id, how many queries were open when it was made.
    depths: Vec<usize>,
    /// One list for each open query.
    derived: Vec<Vec<(ColumnId, Derived)>>,
    /// The items in scope, each as the outline spells its whole row.
    whole_rows: Vec<(Expr, ColumnId)>,
    ctes: Vec<(String, ColumnId)>,
    /// By their blocks.
    sublinks: BTreeMap<u32, catalog::Expr>,
}

impl<'a> Converter<'a> {
    fn new_id(&mut self) -> ColumnId {
        self.depths.push(self.derived.len());
        ColumnId(self.depths.len() as u32 - 1)
    }

    /// Gives the column a new id, by which it goes from now on.
    fn declare(&mut self, column: &Expr) -> Result<catalog::Expr> {
        let Op::Column(old) = column.op else { return Err(malformed()) };
        let id = self.new_id();
        self.ids.insert(old, id);
        Ok(catalog::Expr::column(id, column.ty.load()?, column.typmod))
    }

    fn block(&self, place: usize) -> Result<&'a Block> {
        self.outline.blocks.get(place).ok_or_else(malformed)
    }

    fn query(&mut self, block: &Block) -> Result<Query> {
        let (row_count, cte_count) = (self.whole_rows.len(), self.ctes.len());
        self.derived.push(Vec::new());
        let ctes: Vec<Cte> = block
            .with
            .iter()
            .map(|cte| self.cte(cte, block.is_recursive))
            .collect::<Result<_>>()?;
        let body = match &block.form {
            Form::Select => Body::Select(Box::new(self.select(block)?)),
            Form::Values(rows) => {
                Body::Values(rows.iter().map(|row| self.exprs(row)).collect::<Result<_>>()?)
            }
            Form::SetOperation { operator, all, sides: [left, right] } => Body::SetOperation {
                operator: operator.clone().load()?,
                all: *all,
                left: Box::new(self.query(self.block(*left)?)?),
                right: Box::new(self.query(self.block(*right)?)?),
            },
        };
        let mut targets = Vec::new();
        for (name, target) in &block.targets {
            let mut expr =
                if block.form == Form::Select { self.expr(target) } else { self.declare(target) }?;
            if expr.ty == Type::UNKNOWN {
                expr.ty = Type::TEXT;
                expr.typmod = NO_TYPMOD;
            }
            targets.push(Output { name: name.into(), expr });
        }
        let query = Query {
            with: (!ctes.is_empty()).then_some(With { is_recursive: block.is_recursive, ctes }),
            order: self.sort_keys(&block.order)?,
            limit: self.optional(&block.limit)?,
            offset: self.optional(&block.offset)?,
            with_ties: block.with_ties,
            locking: self.locking(block, &body)?,
            derived: self.derived.pop().unwrap_or_default(),
            body,
            targets,
        };
        self.whole_rows.truncate(row_count);
        self.ctes.truncate(cte_count);
        Ok(query)
    }

    fn cte(&mut self, cte: &old::Common, is_recursive: bool) -> Result<Cte> {
        let id = self.new_id();
        if is_recursive {
            self.ctes.push((cte.name.clone(), id));
        }
        let query = self.query(self.block(cte.block)?)?;
        self.ctes.push((cte.name.clone(), id));
        let mut new = Cte {
            id,
            name: cte.name.as_str().into(),
            aliases: cte.columns.clone().load()?,
            materialized: cte.materialized,
            query,
            search: None,
            cycle: None,
        };
        if let Some((is_breadth_first, columns, sequence)) = cte.search.clone() {
            new.search = Some(Search {
                is_breadth_first,
                columns: columns.load()?,
                sequence: sequence.into(),
            });
        }
        if let Some((columns, mark, [closing, otherwise], path)) = cte.cycle.clone() {
            let (closing, otherwise) = (self.expr(&closing)?, self.expr(&otherwise)?);
            new.cycle = Some(Cycle {
                columns: columns.load()?,
                mark: mark.into(),
                closing,
                otherwise,
                path: path.into(),
            });
        }
        Ok(new)
    }

    fn select(&mut self, block: &Block) -> Result<Select> {
        let from = block.from.iter().map(|item| self.item(item)).collect::<Result<_>>()?;
        let mut windows = Vec::new();
        for (name, window) in &block.windows {
            windows.push((name.into(), self.window(window)?));
        }
        Ok(Select {
            from,
            windows,
            distinct: match block.distinct.as_deref() {
                None => Distinct::No,
                Some([]) => Distinct::All,
                Some(keys) => Distinct::On(self.exprs(keys)?),
            },
            filter: self.optional(&block.filter)?,
            groups: block.groups.iter().map(|group| self.group(group)).collect::<Result<_>>()?,
            has_distinct_groups: block.has_distinct_groups,
            having: self.optional(&block.having)?,
        })
    }

    fn group(&mut self, group: &old::Group) -> Result<Group> {
        let (keyword, parts) = match group {
            old::Group::Keys(keys) => return self.exprs(keys).map(Group::Keys),
            old::Group::List(keyword, parts) => (keyword.as_str(), parts),
        };
        let parts: Vec<Group> = parts.iter().map(|part| self.group(part)).collect::<Result<_>>()?;
        let unit =
            |part: Group| if let Group::Keys(keys) = part { Ok(keys) } else { Err(malformed()) };
        Ok(match keyword {
            "ROLLUP" => Group::Rollup(parts.into_iter().map(unit).collect::<Result<_>>()?),
            "CUBE" => Group::Cube(parts.into_iter().map(unit).collect::<Result<_>>()?),
            _ => Group::Sets(parts),
        })
    }

    /// An outline has the names after FOR UPDATE OF, where a resolved query has the ids of items.
    fn locking(&self, block: &Block, body: &Body) -> Result<Vec<Locking>> {
        let mut items: Vec<&FromItem> = Vec::new();
        let mut pending: Vec<&FromItem> =
            if let Body::Select(select) = body { select.from.iter().collect() } else { Vec::new() };
        while let Some(item) = pending.pop() {
            match &item.kind {
                ItemKind::Join(join) if item.alias.is_none() => {
                    pending.extend([&join.left, &join.right])
                }
                _ => items.push(item),
            }
        }
        let has_name = |item: &FromItem, name: &String| match (&item.alias, &item.kind) {
            (Some(alias), _) => alias == name,
            (None, ItemKind::Table { oid, .. }) => self.plan.scans.contains(&(oid.0, name.clone())),
            (None, ItemKind::Cte(id)) => self.ctes.contains(&(name.clone(), *id)),
            (None, _) => false,
        };
        let mut clauses = Vec::new();
        for (strength, names, wait) in block.locking.clone() {
            let named = items.iter().filter(|item| names.iter().any(|name| has_name(item, name)));
            let items: Vec<ColumnId> = named.map(|item| item.id).collect();
            // The plan lacks the scans of a common table that nothing reads, which locks nothing.
            if names.is_empty() || !items.is_empty() {
                clauses.push(Locking { strength: strength.load()?, items, wait: wait.load()? });
            }
        }
        Ok(clauses)
    }

    fn item(&mut self, item: &Item) -> Result<FromItem> {
        let kind = self.item_kind(item)?;
        let is_table = matches!(kind, ItemKind::Table { .. });
        let is_join = matches!(kind, ItemKind::Join(_));
        let mut columns = Vec::new();
        for (name, column, position) in &item.columns {
            let expr = if is_join { self.expr(column) } else { self.declare(column) }?;
            columns.push(ItemColumn {
                name: name.into(),
                expr,
                position: if is_table { *position } else { None },
            });
        }
        let id = self.new_id();
        if let Some((_, row)) = item.hidden.iter().find(|(name, _)| name == "*")
            && (!is_join || item.alias.is_some())
        {
            self.whole_rows.push((row.clone(), id));
        }
        Ok(FromItem {
            id,
            kind,
            alias: item.alias.clone().load()?,
            alias_count: item.renamed_count,
            columns,
        })
    }

    fn item_kind(&mut self, item: &Item) -> Result<ItemKind> {
        Ok(match &item.kind {
            old::ItemKind::Table { oid, is_only } => {
                let mut system = Vec::new();
                for (_, column) in item.hidden.iter().filter(|(name, _)| name != "*") {
                    system.extend(self.declare(column)?.as_column());
                }
                ItemKind::Table { oid: oid.load()?, is_only: *is_only, system }
            }
            old::ItemKind::Common(name) => ItemKind::Cte(
                self.ctes.iter().rfind(|(cte, _)| cte == name).ok_or_else(malformed)?.1,
            ),
            old::ItemKind::Subquery { is_lateral, block } => ItemKind::Subquery {
                is_lateral: *is_lateral,
                query: Box::new(self.query(self.block(*block)?)?),
            },
            old::ItemKind::Functions { calls, has_ordinality } => {
                let mut columns =
                    &item.columns[..item.columns.len() - usize::from(*has_ordinality)];
                let mut functions = Vec::new();
                for (call, defined) in calls {
                    functions.push(self.table_function(call, defined, &mut columns)?);
                }
                ItemKind::Functions { calls: functions, has_ordinality: *has_ordinality }
            }
            old::ItemKind::Join { kind, sides, on, using } => ItemKind::Join(Box::new(Join {
                kind: kind.clone().load()?,
                left: self.item(&sides[0])?,
                right: self.item(&sides[1])?,
                on: self.exprs(on)?,
                using: using.iter().map(|(name, _)| name.into()).collect(),
            })),
        })
    }

    /// Takes the function's columns from the front of `columns`.
    fn table_function(
        &mut self,
        call: &Expr,
        defined: &[Field],
        columns: &mut &[(String, Expr, Option<usize>)],
    ) -> Result<TableFunction> {
        let call = self.expr(call)?;
        let planned = match columns.first() {
            Some((_, Expr { op: Op::Column(first), .. }, _)) => {
                self.plan.widths.get(first).copied()
            }
            _ => None,
        };
        let width = planned.unwrap_or(if call.ty.is_record() { columns.len() } else { 1 });
        let mut fields = Vec::new();
        for (name, column, _) in columns.split_off(..width).ok_or_else(malformed)? {
            fields.push(crate::types::Field {
                name: name.into(),
                ty: column.ty.load()?,
                typmod: column.typmod,
            });
        }
        let result = match call.ty.base() {
            ty if !ty.is_record() => FunctionResult::Scalar,
            ty if ty.is_user_defined() => FunctionResult::Composite,
            _ if defined.is_empty() => FunctionResult::Record(fields),
            _ => FunctionResult::Defined(defined.to_vec().load()?),
        };
        Ok(TableFunction { call, result, width })
    }

    fn exprs(&mut self, exprs: &[Expr]) -> Result<Vec<catalog::Expr>> {
        exprs.iter().map(|expr| self.expr(expr)).collect()
    }

    fn optional(&mut self, expr: &Option<Expr>) -> Result<Option<catalog::Expr>> {
        expr.as_ref().map(|expr| self.expr(expr)).transpose()
    }

    fn sort_keys(
        &mut self,
        keys: &[(Expr, SortOrder)],
    ) -> Result<Vec<(catalog::Expr, key::SortOrder)>> {
        keys.iter().map(|(key, order)| Ok((self.expr(key)?, order.clone().load()?))).collect()
    }

    fn expr(&mut self, expr: &Expr) -> Result<catalog::Expr> {
        let is_whole_row =
            |row: &Expr| (&row.op, &row.args, row.ty) == (&expr.op, &expr.args, expr.ty);
        let op = match (&expr.op, &expr.spelling) {
            // The whole row of an item that an outer join may leave null.
            (Op::Case, Spelling::Standard) => return self.expr(&expr.args[1]),
            (Op::Row(_), _)
                if let Some((_, id)) =
                    self.whole_rows.iter().rfind(|(row, _)| is_whole_row(row)) =>
            {
                return Ok(catalog::Expr::column(*id, expr.ty.load()?, NO_TYPMOD));
            }
            (Op::Subquery(subquery), Spelling::Outlined(block)) => {
                return self.sublink(expr, subquery, *block);
            }
            (Op::Column(id), _) => catalog::Op::Column(self.column(*id)?),
            (Op::Field(index), Spelling::Outlined(place)) => {
                let name = self.outline.field_names.get(*place as usize).ok_or_else(malformed)?;
                catalog::Op::Field(Box::new(Selection {
                    index: *index,
                    name: name.into(),
                    position: None,
                }))
            }
            (op, _) => op.clone().load()?,
        };
        let (args, spelling) = (self.exprs(&expr.args)?, expr.spelling.clone().load()?);
        Ok(catalog::Expr { op, args, ty: expr.ty.load()?, typmod: expr.typmod, spelling })
    }

    /// The new id of a column. One that is derived is converted when it is first read.
    fn column(&mut self, old: u32) -> Result<ColumnId> {
        if let Some(&id) = self.ids.get(&old) {
            return Ok(id);
        }
        let mut depth = self.derived.len();
        let (_, outlined) =
            self.outline.derived.iter().find(|(id, _)| *id == old).ok_or_else(malformed)?;
        let derived = match outlined {
            old::Derived::Aggregate(call) => {
                // It belongs to the innermost query whose columns it uses.
                let call = self.call(call)?;
                let parts = [&call.call]
                    .into_iter()
                    .chain(&call.filter)
                    .chain(call.order.iter().map(|(key, _)| key));
                let depths =
                    parts.flat_map(catalog::Expr::columns).map(|id| self.depths[id.index()]);
                depth = depths.filter(|&used| used <= depth).max().unwrap_or(depth);
                Derived::Aggregate(call)
            }
            old::Derived::Window(call, name, window) => Derived::Window {
                call: self.call(call)?,
                window: Box::new(self.window(window)?),
                name: name.clone().load()?,
            },
            old::Derived::Set(call) => Derived::Set(self.expr(call)?),
            old::Derived::Grouping(operands) => Derived::Grouping(self.exprs(operands)?),
        };
        let id = self.new_id();
        self.depths[id.index()] = depth;
        self.ids.insert(old, id);
        self.derived[depth - 1].push((id, derived));
        Ok(id)
    }

    fn call(&mut self, call: &old::AggregateCall) -> Result<AggregateCall> {
        Ok(AggregateCall {
            call: self.expr(&call.call)?,
            distinct: call.distinct,
            order: self.sort_keys(&call.order)?,
            filter: self.optional(&call.filter)?,
        })
    }

    fn window(&mut self, window: &old::Window) -> Result<Window> {
        let frame = Frame {
            units: window.frame.units.clone().load()?,
            start: self.frame_bound(&window.frame.start)?,
            end: self.frame_bound(&window.frame.end)?,
            exclusion: window.frame.exclusion.clone().load()?,
        };
        Ok(Window {
            partition: self.exprs(&window.partition)?,
            order: self.sort_keys(&window.order)?,
            frame,
        })
    }

    fn frame_bound(&mut self, bound: &old::FrameBound) -> Result<FrameBound> {
        Ok(match bound {
            old::FrameBound::Unbounded => FrameBound::Unbounded,
            old::FrameBound::CurrentRow => FrameBound::CurrentRow,
            old::FrameBound::Offset { distance, precedes, in_range } => FrameBound::Offset {
                distance: self.expr(distance)?,
                precedes: *precedes,
                in_range: in_range.clone().load()?,
            },
        })
    }

    fn sublink(&mut self, expr: &Expr, subquery: &Subquery, place: u32) -> Result<catalog::Expr> {
        if let Some(known) = self.sublinks.get(&place) {
            return Ok(known.clone());
        }
        let block = self.block(place as usize)?;
        let query = match &block.targets[..] {
            [(name, Expr { op: Op::Row(_), args, .. })]
                if name == "row"
                    && (block.form != Form::Select || block.distinct == Some(Vec::new())) =>
            {
                self.row_query(block, args)?
            }
            _ => self.query(block)?,
        };
        let mut columns = Vec::new();
        // Only a test, which is the one argument, reads the results by their ids.
        if !expr.args.is_empty() {
            for &old in &subquery.columns {
                let id = self.new_id();
                self.ids.insert(old, id);
                columns.push(id);
            }
        }
        let sublink =
            SubLink { id: self.new_id(), kind: subquery.kind.clone().load()?, query, columns };
        let new = catalog::Expr::new(
            catalog::Op::SubLink(Box::new(sublink)),
            self.exprs(&expr.args)?,
            expr.ty.load()?,
        );
        Ok(self.sublinks.entry(place).or_insert(new.with_typmod(expr.typmod)).clone())
    }

    /// For `(a, b) = (SELECT ...)` the outline had its results made one row in place, which only a
    /// plain select list allows. Here that becomes a query around the original one.
    fn row_query(&mut self, block: &Block, results: &[Expr]) -> Result<Query> {
        let targets = results
            .iter()
            .enumerate()
            .map(|(index, result)| (format!("column{}", index + 1), result.clone()));
        self.derived.push(Vec::new());
        let query = self.query(&Block { targets: targets.collect(), ..block.clone() })?;
        let mut columns = Vec::new();
        for Output { name, expr } in &query.targets {
            let expr = catalog::Expr::column(self.new_id(), expr.ty, expr.typmod);
            columns.push(ItemColumn { name: name.clone(), expr, position: None });
        }
        let row = catalog::Expr::row(columns.iter().map(|column| column.expr.clone()).collect());
        let kind = ItemKind::Subquery { is_lateral: false, query: Box::new(query) };
        let item = FromItem {
            id: self.new_id(),
            kind,
            alias: Some(Name::new_static("fields")),
            alias_count: 0,
            columns,
        };
        self.derived.pop();
        let body = Body::Select(Box::new(Select { from: vec![item], ..Select::default() }));
        Ok(Query {
            targets: vec![Output { name: Name::new_static("row"), expr: row }],
            ..body.into()
        })
    }
}

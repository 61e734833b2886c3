//! Expressions, and where they need brackets.

use super::Deparser;
use crate::catalog::resolved::SubLinkKind;
use crate::catalog::{Expr, Op, RowImage, Selection, Spelling};
use crate::sql::{quote_identifier, quote_literal};
use crate::types::{Field, Oid, Type, Value};

/// How tightly the symbol of an operator binds: 1 for a sum, and 2 for a product.
fn arithmetic_rank(expr: &Expr) -> Option<u8> {
    match expr.callee().filter(|_| expr.args.len() == 2)?.name.as_str() {
        "+" | "-" => Some(1),
        "*" | "/" | "%" => Some(2),
        _ => None,
    }
}

/// Whether they have the names that ROW gives.
fn is_anonymous(fields: &[Field]) -> bool {
    fields.iter().enumerate().all(|(index, field)| field.name == Selection::anonymous(index).name)
}

/// What follows the operand of a test such as IS NULL. `None` for any other operation.
fn postfix_predicate(test: &Expr, is_negated: bool) -> Option<String> {
    let not = if is_negated { " NOT" } else { "" };
    Some(match test.op {
        // IS NULL would test the fields of a record.
        Op::IsNull if test.args[0].ty.is_record() => {
            format!(" IS{} DISTINCT FROM NULL", if is_negated { "" } else { " NOT" })
        }
        Op::IsNull | Op::FieldsAreNull { negated: false } => format!(" IS{not} NULL"),
        Op::FieldsAreNull { negated: true } => " IS NOT NULL".to_owned(),
        Op::Is(true) => format!(" IS{not} TRUE"),
        Op::Is(false) => format!(" IS{not} FALSE"),
        _ => return None,
    })
}

impl Expr {
    /// Whether it is a cast, written or not, of another expression.
    pub fn is_cast(&self) -> bool {
        matches!(self.spelling, Spelling::ImplicitCast | Spelling::ExplicitCast)
            && !self.args.is_empty()
    }

    /// The same, but printed with its cast even if the binder added that.
    pub fn made_explicit(self) -> Self {
        if self.is_cast() { self.spelled(Spelling::ExplicitCast) } else { self }
    }

    /// The expression without the casts that the binder put around it.
    pub fn as_written(&self) -> &Self {
        if self.is_cast() && matches!(self.spelling, Spelling::ImplicitCast) {
            self.args[0].as_written()
        } else {
            self
        }
    }

    /// Whether it can stand as an index key without brackets.
    pub fn looks_like_call(&self) -> bool {
        match &self.op {
            _ if matches!(self.spelling, Spelling::Keyword(_)) => true,
            Op::Call(callee) => !self.is_cast() && !callee.is_operator(),
            op => {
                matches!(op, Op::SpreadCall(_) | Op::NullIf(_) | Op::Coalesce | Op::MinMax { .. })
            }
        }
    }

    /// Whether it is printed with AND, OR or NOT.
    fn is_logic(&self) -> bool {
        matches!(self.op, Op::And | Op::Or | Op::Not)
            && !matches!(self.spelling, Spelling::Standard)
    }

    /// If it orders two rows: the comparison of each pair of fields.
    pub(super) fn ordered_pairs(&self) -> Option<Vec<&Self>> {
        let (Op::And, Spelling::Standard, [_, exact]) = (&self.op, self.spelling, &self.args[..])
        else {
            return None;
        };
        Some(exact.args.chunks(2).filter_map(<[Self]>::last).collect())
    }

    /// Whether the pretty form needs no brackets around it as a part of `parent`.
    fn is_plain_in(&self, parent: &Self) -> bool {
        match &self.op {
            _ if self.looks_like_call() => true,
            Op::Call(_) | Op::CoerceTypmod { .. } if self.is_cast() => true,
            _ if self.is_cast() => self.args[0].is_plain_in(self),
            Op::ScalarArrayOp { .. } => false,
            _ if self.is_logic() => {
                parent.is_logic()
                    && (parent.op == Op::Or || parent.op == Op::And && self.op != Op::Or)
            }
            Op::Call(_) if !parent.is_logic() => {
                arithmetic_rank(self).zip(arithmetic_rank(parent)).is_some_and(|(inner, outer)| {
                    inner > outer || inner == outer && std::ptr::eq(self, &parent.args[0])
                })
            }
            Op::Not
            | Op::IsNull
            | Op::FieldsAreNull { .. }
            | Op::Is(_)
            | Op::IsDistinct(_)
            | Op::SubLink(_)
            | Op::Subquery(_) => parent.is_logic(),
            _ => true,
        }
    }
}

impl Deparser<'_> {
    /// Writes an operand of `parent`.
    pub(super) fn part(&mut self, part: &Expr, parent: &Expr) {
        self.bracketed(self.is_pretty && !part.is_plain_in(parent), |this| this.expr(part));
    }

    pub(super) fn list(&mut self, exprs: &[Expr]) {
        self.separated(
            exprs.iter().filter(|expr| !matches!(expr.spelling, Spelling::Omitted)),
            ", ",
            Self::expr,
        );
    }

    fn named_list(&mut self, name: &str, exprs: &[Expr]) {
        self.put(name);
        self.bracketed(true, |this| this.list(exprs));
    }

    /// Writes an item of a list in which `t.*` would stand for all columns of `t`.
    pub(super) fn list_item(&mut self, item: &Expr) {
        self.expr(item);
        if self.scope.is_whole_row(item) || matches!(item.op, Op::TableRow { .. }) {
            self.label(item.ty, item.typmod);
        }
    }

    pub(super) fn row(&mut self, fields: &[Expr]) {
        self.put("ROW");
        self.bracketed(true, |this| this.separated(fields, ", ", Self::list_item));
    }

    fn parameter(&mut self, index: usize) {
        let text = match self
            .parameters
            .get(index)
            .filter(|name| !name.is_empty())
            .map(|name| quote_identifier(name))
        {
            None => format!("${}", index + 1),
            Some(name) if self.scope.has_items() => {
                format!("{}.{name}", quote_identifier(&self.routine))
            }
            Some(name) => name.into_owned(),
        };
        self.put(text);
    }

    /// Writes `::type`.
    pub(super) fn label(&mut self, ty: Type, typmod: i32) {
        self.put(format!("::{}", ty.declared_name(typmod, self.session)));
    }

    /// A value as a literal, without its type.
    pub fn literal(&self, value: &Value, ty: Type) -> String {
        let Some(text) =
            value.non_null().map(|value| ty.to_text(value, self.session).unwrap_or_default())
        else {
            return "NULL".to_owned();
        };
        let is_unsigned = text.starts_with(|first: char| first.is_ascii_digit());
        match ty {
            Type::BOOL => value.bool().to_string(),
            Type::INT4 if is_unsigned => text,
            Type::NUMERIC if is_unsigned && text.contains('.') => text,
            _ => format!("'{}'", text.replace('\'', "''")),
        }
    }

    fn cast(&mut self, cast: &Expr) {
        // A conversion and the modifier that follows it are one cast.
        let is_one = matches!(cast.op, Op::CoerceTypmod { .. } | Op::CoerceToDomain)
            && cast.args[0].is_cast()
            && matches!(cast.args[0].spelling, Spelling::ImplicitCast);
        let operand = if is_one { cast.args[0].as_written() } else { &cast.args[0] };
        match &operand.op {
            Op::Constant(constant) if operand.ty == cast.ty && operand.typmod < 0 => {
                self.put(self.literal(&constant.0, operand.ty))
            }
            _ => self.bracketed(!self.is_pretty, |this| this.part(operand, cast)),
        }
        self.label(cast.ty, cast.typmod);
    }

    pub(super) fn expr(&mut self, expr: &Expr) {
        let args = &expr.args[..];
        if let Some(name) = self.scope.reference(expr) {
            return self.put(name);
        }
        if self.is_stable && self.stable_form(expr) {
            return;
        }
        if let Spelling::Keyword(keyword) = expr.spelling {
            self.put(keyword.name().to_uppercase());
            if expr.typmod >= 0 {
                self.put(format!("({})", expr.typmod));
            }
            return;
        }
        match &expr.op {
            _ if expr.is_cast() => self.cast(expr),
            Op::Constant(constant) => self.constant(&constant.0, expr),
            Op::Parameter(index) => self.parameter(*index as usize),
            Op::Column(id) => self.column(*id),
            Op::Operand => {
                if let Some(operand) = self.operands.last().cloned() {
                    self.expr(&operand);
                }
            }
            Op::Call(callee) | Op::SpreadCall(callee) if !callee.is_operator() => {
                self.call(callee, expr)
            }
            Op::And if let Some(pairs) = expr.ordered_pairs() => self.row_comparison(&pairs),
            Op::With => self.case(&args[1].args, Some(&args[0])),
            Op::Case => self.case(args, None),
            Op::Coalesce => self.named_list("COALESCE", args),
            Op::NullIf(_) => self.named_list("NULLIF", args),
            Op::MinMax { is_greatest } => {
                self.named_list(if *is_greatest { "GREATEST" } else { "LEAST" }, args)
            }
            Op::Row(fields) if expr.ty == Type::RECORD && !is_anonymous(fields) => {
                self.named_row(fields, args)
            }
            Op::Row(_) => {
                self.row(args);
                if expr.ty != Type::RECORD {
                    self.label(expr.ty, expr.typmod)
                }
            }
            Op::Array { .. } => self.array(expr),
            Op::Field(field) => {
                self.bracketed(
                    !matches!(args[0].op, Op::Field(_) | Op::Subscript { .. }),
                    |this| this.expr(&args[0]),
                );
                self.put(format!(".{}", quote_identifier(&field.name)));
            }
            Op::Subscript { slice_bounds } => self.subscripted(args, slice_bounds.as_deref()),
            Op::SubLink(sublink) => self.sublink(sublink, args.first()),
            Op::NextIdentity(sequence) => {
                self.put(format!("nextval({})", quote_literal(&self.object_name(*sequence))))
            }
            Op::Subquery(_) => self.put("(SubPlan)"),
            Op::TableRow { table, image } => self.table_row(*table, *image),
            Op::ConvertRow
            | Op::ParentRow
            | Op::Relabel
            | Op::CoerceViaIo
            | Op::CoerceTypmod { .. }
            | Op::CoerceToDomain
            | Op::EachItem => self.cast(expr),
            Op::SetField(..) | Op::SetSubscript { .. } => self.expr(&args[args.len() - 1]),
            _ => self.bracketed(!self.is_pretty, |this| this.operation(expr)),
        }
    }

    /// Writes a literal, with its type unless it would be read as that type anyway.
    fn constant(&mut self, value: &Value, expr: &Expr) {
        let text = self.literal(value, expr.ty);
        self.put(&text);
        if expr.ty != Type::UNKNOWN && (text.starts_with(['\'', 'N']) || expr.typmod >= 0) {
            self.label(expr.ty, expr.typmod);
        }
    }

    /// Writes `(ROW(a, b) < ROW(c, d))`, from the comparison of each pair of fields.
    fn row_comparison(&mut self, pairs: &[&Expr]) {
        let name = pairs[0].callee().map(|callee| self.operator_name(callee)).unwrap_or_default();
        self.put("(");
        self.separated([0, 1], &format!(" {name} "), |this, side| {
            this.row(&pairs.iter().map(|pair| pair.args[side].clone()).collect::<Vec<_>>())
        });
        self.put(")");
    }

    fn array(&mut self, expr: &Expr) {
        self.put("ARRAY[");
        self.list(&expr.args);
        self.put("]");
        if expr.args.is_empty() {
            self.label(expr.ty, expr.typmod)
        }
    }

    fn subscripted(&mut self, args: &[Expr], slice_bounds: Option<&[bool]>) {
        let is_plain = match args[0].op {
            Op::Column(id) => {
                self.scope.reference(&args[0]).is_some() || self.names.contains_key(&id)
            }
            ref op => matches!(op, Op::Field(_)),
        };
        self.bracketed(!is_plain, |this| this.expr(&args[0]));
        self.subscripts(&args[1..], slice_bounds);
    }

    fn table_row(&mut self, table: Oid, image: RowImage) {
        let table = self.session.search_path().catalog.object(table);
        let name = match image {
            RowImage::Only => table.map_or("", |table| table.name()),
            RowImage::Old => "old",
            RowImage::New => "new",
        };
        self.put(format!("{}.*", quote_identifier(name)));
    }

    /// Writes an operator with its operands, and no brackets around them all.
    fn operation(&mut self, expr: &Expr) {
        // IS NOT NULL and the like are stored as a NOT around the test.
        let is_negated = expr.op == Op::Not && !expr.is_logic();
        let test = if is_negated { &expr.args[0] } else { expr };
        if let Some(predicate) = postfix_predicate(test, is_negated) {
            self.part(&test.args[0], test);
            return self.put(predicate);
        }
        match &test.op {
            Op::And => self.infix(test, " AND "),
            Op::Or => self.infix(test, " OR "),
            Op::Not => {
                self.put("NOT ");
                self.part(&test.args[0], test);
            }
            Op::IsDistinct(_) => self.infix(test, " IS DISTINCT FROM "),
            Op::ScalarArrayOp { operator, is_all } => {
                let quantifier = if *is_all { "ALL" } else { "ANY" };
                self.infix(test, &format!(" {} {quantifier} (", self.operator_name(operator)));
                // Without a cast, the subquery would be that of ANY itself, and not one that gives
                // an array.
                let array = &test.args[1];
                if matches!(&array.op, Op::SubLink(sublink) if sublink.kind == SubLinkKind::Scalar)
                {
                    self.label(array.ty, array.typmod);
                }
                self.put(")");
            }
            _ => {
                let name =
                    test.callee().map(|callee| self.operator_name(callee)).unwrap_or_default();
                if test.args.len() == 1 {
                    self.put(format!("{name} "));
                }
                self.infix(test, &format!(" {name} "));
            }
        }
    }

    fn infix(&mut self, operation: &Expr, operator: &str) {
        self.separated(&operation.args, operator, |this, part| this.part(part, operation));
    }

    /// Writes CASE. With an `operand`, each condition is a comparison with that.
    fn case(&mut self, parts: &[Expr], operand: Option<&Expr>) {
        self.line("CASE", 0, 4, 0);
        if let Some(operand) = operand {
            self.put(" ");
            self.expr(operand);
        }
        for branch in parts.chunks(2) {
            self.break_line(0);
            self.put(if branch.len() == 2 { "WHEN " } else { "ELSE " });
            if let [condition, _] = branch {
                self.expr(operand.and(condition.args.get(1)).unwrap_or(condition).as_written());
                self.put(" THEN ");
            }
            self.expr(&branch[branch.len() - 1]);
        }
        self.break_line(-4);
        self.put("END");
    }

    pub(super) fn subscripts(&mut self, subscripts: &[Expr], slice_bounds: Option<&[bool]>) {
        let plain = vec![true; subscripts.len()];
        let mut subscripts = subscripts.iter();
        for bounds in
            slice_bounds.unwrap_or(&plain).chunks(if slice_bounds.is_some() { 2 } else { 1 })
        {
            self.put("[");
            self.separated(bounds, ":", |this, is_given| {
                if *is_given && let Some(bound) = subscripts.next() {
                    this.expr(bound.as_written());
                }
            });
            self.put("]");
        }
    }
}

//! Expressions.

use super::Deparser;
use crate::catalog::resolved::SubLinkKind;
use crate::catalog::{Callee, Expr, FunctionProperties, Op, RowImage, Selection, Spelling};
use crate::sql::{quote_identifier, quote_literal};
use crate::types::{Defined, Field, Type, Value};

/// 1 for a sum, and 2 for a product.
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

impl Expr {
    pub fn is_cast(&self) -> bool {
        matches!(self.spelling, Spelling::ImplicitCast | Spelling::ExplicitCast)
            && !self.args.is_empty()
    }

    pub fn made_explicit(self) -> Self {
        if self.is_cast() { self.spelled(Spelling::ExplicitCast) } else { self }
    }

    /// Without the casts that the binder put around it.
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
                arithmetic_rank(self).zip(arithmetic_rank(parent)).is_some_and(|(own, outer)| {
                    own > outer || own == outer && std::ptr::eq(self, &parent.args[0])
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
    pub(super) fn part(&mut self, part: &Expr, parent: &Expr) {
        self.bracketed(self.is_pretty && !part.is_plain_in(parent), |own| own.expr(part));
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
        self.bracketed(true, |own| own.list(exprs));
    }

    /// In a list where `t.*` would stand for all columns of `t`.
    pub(super) fn list_item(&mut self, item: &Expr) {
        self.expr(item);
        if self.scope.is_whole_row(item) || matches!(item.op, Op::TableRow { .. }) {
            self.label(item.ty, item.typmod);
        }
    }

    pub(super) fn row(&mut self, fields: &[Expr]) {
        self.put("ROW");
        self.bracketed(true, |own| own.separated(fields, ", ", Self::list_item));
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

    pub(super) fn label(&mut self, ty: Type, typmod: i32) {
        self.put(format!("::{}", ty.declared_name(typmod, self.session)));
    }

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
            _ => self.bracketed(!self.is_pretty, |own| own.part(operand, cast)),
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
            return self.put(if expr.typmod >= 0 {
                format!("({})", expr.typmod)
            } else {
                String::new()
            });
        }
        match &expr.op {
            _ if expr.is_cast() => self.cast(expr),
            Op::Constant(constant) => {
                let text = self.literal(&constant.0, expr.ty);
                self.put(&text);
                if expr.ty != Type::UNKNOWN && (text.starts_with(['\'', 'N']) || expr.typmod >= 0) {
                    self.label(expr.ty, expr.typmod);
                }
            }
            Op::Parameter(index) => self.parameter(*index as usize),
            Op::Column(id) => self.column(*id),
            Op::Operand => {
                self.operands.last().cloned().iter().for_each(|operand| self.expr(operand))
            }
            Op::Call(callee) | Op::SpreadCall(callee) if !callee.is_operator() => {
                self.call(callee, expr)
            }
            Op::And if let Some(pairs) = expr.ordered_pairs() => self.bracketed(true, |own| {
                let name =
                    pairs[0].callee().map(|callee| own.operator_name(callee)).unwrap_or_default();
                own.separated([0, 1], &format!(" {name} "), |own, side| {
                    own.row(&pairs.iter().map(|pair| pair.args[side].clone()).collect::<Vec<_>>())
                })
            }),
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
            Op::Array { .. } => {
                self.put("ARRAY[");
                self.list(args);
                self.put("]");
                if args.is_empty() {
                    self.label(expr.ty, expr.typmod)
                }
            }
            Op::Field(field) => {
                self.bracketed(!matches!(args[0].op, Op::Field(_) | Op::Subscript { .. }), |own| {
                    own.expr(&args[0])
                });
                self.put(format!(".{}", quote_identifier(&field.name)));
            }
            Op::Subscript { slice_bounds } => {
                let is_plain = match args[0].op {
                    Op::Column(id) => {
                        self.scope.reference(&args[0]).is_some() || self.names.contains_key(&id)
                    }
                    ref op => matches!(op, Op::Field(_)),
                };
                self.bracketed(!is_plain, |own| own.expr(&args[0]));
                self.subscripts(&args[1..], slice_bounds.as_deref());
            }
            Op::SubLink(sublink) => self.sublink(sublink, args.first()),
            Op::NextIdentity(sequence) => {
                self.put(format!("nextval({})", quote_literal(&self.object_name(*sequence))))
            }
            Op::Subquery(_) => self.put("(SubPlan)"),
            Op::TableRow { table, image } => {
                let table = self.session.search_path().catalog.object(*table);
                let name = match image {
                    RowImage::Only => table.map_or("", |table| table.name()),
                    RowImage::Old => "old",
                    RowImage::New => "new",
                };
                self.put(format!("{}.*", quote_identifier(name)));
            }
            Op::ConvertRow | Op::ParentRow => self.cast(expr),
            Op::Relabel
            | Op::CoerceViaIo
            | Op::CoerceTypmod { .. }
            | Op::CoerceToDomain
            | Op::EachItem => self.cast(expr),
            Op::SetField(..) | Op::SetSubscript { .. } => self.expr(&args[args.len() - 1]),
            _ => self.bracketed(!self.is_pretty, |own| own.operation(expr)),
        }
    }

    fn operation(&mut self, expr: &Expr) {
        let is_negated = expr.op == Op::Not && !expr.is_logic();
        let (test, not) = if is_negated { (&expr.args[0], " NOT") } else { (expr, "") };
        let (before, between, after) = match &test.op {
            Op::And => (String::new(), " AND ".to_owned(), String::new()),
            Op::Or => (String::new(), " OR ".to_owned(), String::new()),
            Op::Not => ("NOT ".to_owned(), String::new(), String::new()),
            // IS NULL would test the fields of a record.
            Op::IsNull if test.args[0].ty.is_record() => (
                String::new(),
                String::new(),
                format!(" IS{} DISTINCT FROM NULL", if is_negated { "" } else { " NOT" }),
            ),
            Op::IsNull | Op::FieldsAreNull { negated: false } => {
                (String::new(), String::new(), format!(" IS{not} NULL"))
            }
            Op::FieldsAreNull { negated: true } => {
                (String::new(), String::new(), " IS NOT NULL".to_owned())
            }
            Op::Is(wanted) => (
                String::new(),
                String::new(),
                format!(" IS{not} {}", if *wanted { "TRUE" } else { "FALSE" }),
            ),
            Op::IsDistinct(_) => (String::new(), " IS DISTINCT FROM ".to_owned(), String::new()),
            Op::ScalarArrayOp { operator, is_all } => (
                String::new(),
                format!(
                    " {} {} (",
                    self.operator_name(operator),
                    if *is_all { "ALL" } else { "ANY" }
                ),
                ")".to_owned(),
            ),
            _ => {
                let name =
                    test.callee().map(|callee| self.operator_name(callee)).unwrap_or_default();
                (
                    if test.args.len() == 1 { format!("{name} ") } else { String::new() },
                    format!(" {name} "),
                    String::new(),
                )
            }
        };
        self.put(before);
        self.separated(&test.args, &between, |own, part| own.part(part, test));
        // Without a cast, the subquery would be that of ANY itself, and not one that gives an
        // array.
        if let (Op::ScalarArrayOp { .. }, [_, array]) = (&test.op, &test.args[..])
            && matches!(&array.op, Op::SubLink(sublink) if sublink.kind == SubLinkKind::Scalar)
        {
            self.label(array.ty, array.typmod);
        }
        self.put(after);
    }

    /// The schema of a function that its bare name would not find.
    fn qualifier(&self, callee: &Callee) -> Option<String> {
        let path = self.session.search_path();
        let object = path.catalog.object(callee.object?)?;
        let is_found = if callee.routine().is_some() {
            // A temporary one is never found by its bare name.
            path.is_visible(object)
                && !path.catalog.schema(object.schema()).is_some_and(|own| own.is_temporary())
        } else {
            path.searched().any(|schema| schema == object.schema())
        };
        (!is_found).then(|| quote_identifier(path.catalog.schema_name(object.schema())).into())
    }

    pub(super) fn operator_name(&self, callee: &Callee) -> String {
        self.qualifier(callee).map_or_else(
            || callee.name.to_string(),
            |schema| format!("OPERATOR({schema}.{})", callee.name),
        )
    }

    pub fn function_name(&self, callee: &Callee) -> String {
        let current =
            callee.routine().and_then(|oid| self.session.search_path().catalog.object(oid));
        let name = quote_identifier(current.map_or(&callee.name, |routine| routine.name()));
        self.qualifier(callee).map_or_else(|| name.to_string(), |schema| format!("{schema}.{name}"))
    }

    /// Those after one that is left out go by their names.
    pub(super) fn arguments(&mut self, callee: &Callee, call: &Expr) {
        // A stored call does not know the names and modes of its routine's parameters.
        let routine =
            callee.routine().and_then(|oid| self.session.search_path().catalog.find_routine(oid));
        let callee = routine.map_or_else(|| callee.clone(), |routine| Callee::of(routine));
        let is_gathered = callee.is_variadic && callee.parameters.last() != Some(&Type::ANY);
        let is_given = |arg: &Expr| !matches!(arg.spelling, Spelling::Omitted);
        self.separated(
            call.args.iter().enumerate().filter(|(_, arg)| is_given(arg)),
            ", ",
            |own, (place, arg)| {
                if place + 1 == callee.parameters.len()
                    && (is_gathered || matches!(call.op, Op::SpreadCall(_)))
                {
                    own.put("VARIADIC ");
                }
                if !call.args[..place].iter().all(is_given) {
                    own.put(format!("{} => ", quote_identifier(&callee.parameter_names[place])));
                }
                own.expr(arg);
            },
        );
    }

    fn extract(&mut self, field: &str, source: &Expr) {
        let is_name = (1..=63).contains(&field.len());
        let field =
            if is_name { quote_identifier(field).into_owned() } else { quote_literal(field) };
        self.put(format!("EXTRACT({field} FROM "));
        self.expr(source);
        self.put(")");
    }

    fn call(&mut self, callee: &Callee, call: &Expr) {
        let args: Vec<&Expr> =
            call.args.iter().filter(|arg| !matches!(arg.spelling, Spelling::Omitted)).collect();
        let name =
            if matches!(call.spelling, Spelling::Standard) { callee.name.as_str() } else { "" };
        // Each number stands for that argument.
        let form = match (name, args.len()) {
            ("extract", _) if let Some(Value::Text(field)) = args[0].as_constant() => {
                return self.extract(field, args[1]);
            }
            ("timezone", _) => "(1 AT TIME ZONE 0)".to_owned(),
            ("position", _) => "POSITION((1) IN (0))".to_owned(),
            ("overlaps", _) => "((0, 1) OVERLAPS (2, 3))".to_owned(),
            ("substring", count) if args[1].ty == Type::INT4 => {
                format!("SUBSTRING(0 FROM 1{})", if count == 3 { " FOR 2" } else { "" })
            }
            ("overlay", count) => {
                format!("OVERLAY(0 PLACING 1 FROM 2{})", if count == 4 { " FOR 3" } else { "" })
            }
            ("btrim" | "ltrim" | "rtrim", count) => {
                let side = ["BOTH", "LEADING", "TRAILING"]["blr".find(&name[..1]).unwrap_or(0)];
                format!("TRIM({side}{} FROM 0)", if count == 2 { " 1" } else { "" })
            }
            _ => {
                // The constructor of a range that a user has defined goes by the name of its type.
                let is_constructor =
                    callee.has(FunctionProperties::RANGE_CONSTRUCTOR) && call.ty.is(Defined::Range);
                self.put(if is_constructor {
                    call.ty.name(self.session)
                } else {
                    self.function_name(callee)
                });
                return self.bracketed(true, |own| own.arguments(callee, call));
            }
        };
        for character in form.chars() {
            match character.to_digit(10).and_then(|number| args.get(number as usize)) {
                Some(arg) if name == "timezone" => self.part(arg, call),
                Some(arg) => self.expr(arg),
                None => self.out.push(character),
            }
        }
    }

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
        let (plain, mut subscripts) = (vec![true; subscripts.len()], subscripts.iter());
        for bounds in
            slice_bounds.unwrap_or(&plain).chunks(if slice_bounds.is_some() { 2 } else { 1 })
        {
            self.put("[");
            self.separated(bounds, ":", |own, is_given| {
                subscripts
                    .by_ref()
                    .take(usize::from(*is_given))
                    .for_each(|bound| own.expr(bound.as_written()))
            });
            self.put("]");
        }
    }
}

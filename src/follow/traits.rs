//! What in a query decides whether the copy gives the same answer as the primary would. A doubt
//! counts against the copy.

use std::collections::BTreeSet;

use crate::catalog::{
    AggregateCall, Callee, Catalog, Comparison, Expr, FunctionProperties, Generation, Name, Op,
    Relation, Spelling, TABLE_OID, Volatility,
};
use crate::plan::{Node, Plan};
use crate::sql::{TokenKind, tokens};
use crate::types::{Category, Type, Value};

/// What the answer to a query relies on, beside the rows of its tables.
#[derive(Default, Clone)]
pub struct Traits {
    /// Whether only the primary can answer, as when it reads what a server has for itself.
    pub is_personal: bool,
    /// Whether it uses what only Hyrax has.
    pub is_own: bool,
    /// Whether it depends on `lc_time`, `lc_numeric` or `lc_monetary`.
    pub uses_locale_formats: bool,
    pub orders_text: bool,
    /// Whether it changes or ignores case, or may test classes of characters.
    pub uses_ctype: bool,
    /// Whether it has COLLATE, or a `name`, whose collation is `C`.
    pub has_own_collation: bool,
    pub uses_encoding: bool,
    pub calls: BTreeSet<CallShape>,
    pub types: BTreeSet<&'static str>,
    /// The words that stand where a type can be named.
    pub type_names: BTreeSet<Name>,
}

/// What the choice among the overloads of a function or an operator depends on.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct CallShape {
    pub name: Name,
    pub is_of_extension: bool,
    names_user: bool,
    /// As they were written. `None` for a literal or a parameter, which may have had no type.
    pub argument_types: Vec<Option<&'static str>>,
    /// Whether some have a type, and each of those is the very type that the function takes.
    pub is_exact: bool,
}

impl CallShape {
    fn of(callee: &Callee, call: &Expr) -> Self {
        let (mut argument_types, mut is_exact) = (Vec::new(), true);
        for (position, argument) in call.args.iter().enumerate() {
            let mut written = argument;
            while let (Spelling::ImplicitCast, Some(inner)) =
                (&written.spelling, written.args.first())
            {
                written = inner;
            }
            if matches!(written.op, Op::Constant(_) | Op::Parameter(_)) {
                argument_types.push(None);
                continue;
            }
            let is_item = position == 1 && matches!(call.op, Op::ScalarArrayOp { .. });
            let ty = if is_item { written.ty.element().unwrap_or(written.ty) } else { written.ty };
            is_exact &= callee.parameters.get(position) == Some(&ty);
            argument_types.push(Some(ty.info().name));
        }
        is_exact &= argument_types.iter().any(Option::is_some);
        Self {
            name: callee.name.clone(),
            is_of_extension: callee.object.is_some(),
            names_user: callee.has(FunctionProperties::NAMES_USER),
            argument_types,
            is_exact,
        }
    }
}

fn item_type(ty: Type) -> Type {
    ty.element().unwrap_or(ty).base()
}

/// Whether its values can have text in them.
fn holds_text(ty: Type) -> bool {
    let item = item_type(ty);
    ty.is_collatable()
        || item.is_record()
        || matches!(item, Type::JSON | Type::JSONB | Type::JSONPATH | Type::HSTORE | Type::CHAR)
}

fn constant_text(expr: &Expr) -> Option<&str> {
    if let Some(Value::Text(text)) = expr.as_constant() { Some(text) } else { None }
}

fn orders_arguments(callee: &Callee) -> bool {
    match callee.comparison() {
        Some(comparison) => !matches!(comparison, Comparison::Equal | Comparison::NotEqual),
        None => callee.has(FunctionProperties::ORDERS_ARGUMENTS),
    }
}

/// Hyrax's classes such as `[:alpha:]` have only ASCII, and of several alternatives it takes the
/// first, not the longest.
fn may_match_otherwise(callee: &Callee, args: &[Expr]) -> bool {
    if !callee.has(FunctionProperties::TAKES_REGEX) {
        return false;
    }
    let mut pattern = &args[1];
    if pattern.callee().is_some_and(|inner| inner.has(FunctionProperties::TRANSLATES_SIMILAR)) {
        pattern = &pattern.args[0];
    }
    let extracts_match = callee.has(FunctionProperties::EXTRACTS_MATCH);
    constant_text(pattern)
        .is_none_or(|text| text.contains("[:") || text.contains('|') && extracts_match)
}

fn uses_ctype(callee: &Callee, args: &[Expr]) -> bool {
    callee.has(FunctionProperties::FOLDS_CASE | FunctionProperties::TAKES_REGEX)
        || args.iter().any(|arg| arg.ty == Type::JSONPATH)
}

fn uses_locale_formats(callee: &Callee, args: &[Expr]) -> bool {
    let (true, [value, template]) = (callee.has(FunctionProperties::TAKES_TEMPLATE), args) else {
        return false;
    };
    let Some(template) = constant_text(template).map(str::to_ascii_uppercase) else { return true };
    if callee.result == Type::NUMERIC || value.ty.category() == Category::Numeric {
        template.contains(['L', 'D', 'G', 'S'])
    } else {
        template.contains("TM")
    }
}

fn uses_encoding(expr: &Expr) -> bool {
    if !holds_text(expr.ty) && !expr.args.iter().any(|arg| holds_text(arg.ty)) {
        return false;
    }
    match &expr.op {
        // The primary refuses a character that its encoding lacks.
        Op::Constant(constant) => {
            !constant.0.is_null() && !constant_text(expr).is_some_and(str::is_ascii)
        }
        Op::Column(_)
        | Op::Relabel
        | Op::IsNull
        | Op::Case
        | Op::Coalesce
        | Op::Array { .. }
        | Op::Subquery(_) => false,
        _ => expr.callee().is_none_or(|callee| !callee.has(FunctionProperties::ENCODING_PROOF)),
    }
}

impl Traits {
    /// The traits of a plan that has not been optimized.
    pub fn of(plan: &Plan, catalog: &Catalog) -> Self {
        let mut traits = Self::default();
        plan.visit_exprs(&mut |expr| traits.note_expr(expr));
        plan.visit_nodes(&mut |node| traits.note_node(node, catalog));
        traits
    }

    /// Adds whether the optimized plan reads system columns, which it shows only after pruning.
    pub fn with_columns_of(mut self, plan: &Plan) -> Self {
        plan.visit_nodes(&mut |node| {
            if let Node::Scan(scan) = node {
                self.is_personal |= scan.columns.iter().any(|(position, _)| *position >= TABLE_OID);
            }
        });
        self
    }

    /// Adds what binding leaves no trace of.
    pub fn note_text(&mut self, text: &str) {
        self.uses_encoding |= !text.is_ascii();
        let mut last_name = None;
        let mut expects_type = false;
        for token in
            tokens(text).map_while(Result::ok).take_while(|token| token.kind != TokenKind::End)
        {
            let is = |kind: TokenKind, text: &str| token.kind == kind && token.text == text;
            if let Some(name) = last_name.take()
                && (token.kind == TokenKind::String || is(TokenKind::Symbol, "("))
            {
                self.type_names.insert(name);
            }
            if matches!(token.kind, TokenKind::Word | TokenKind::QuotedName) {
                last_name = Some(token.text.clone());
                if expects_type {
                    self.type_names.insert(token.text.clone());
                }
            }
            expects_type = is(TokenKind::Symbol, "::") || is(TokenKind::Word, "as");
            self.has_own_collation |= is(TokenKind::Word, "collate");
        }
    }

    /// Whether nothing that users define on the primary can change its meaning, as with `SELECT 1`.
    pub fn is_trivial(&self) -> bool {
        self.calls.is_empty()
            && self.type_names.is_empty()
            && !self.uses_encoding
            && !self.orders_text
    }

    pub fn names_user(&self) -> bool {
        self.calls.iter().any(|call| call.names_user)
    }

    fn note_expr(&mut self, expr: &Expr) {
        let item = item_type(expr.ty);
        let item_name = item.info().name;
        self.types.extend([expr.ty.info().name, item_name]);
        self.is_personal |=
            matches!(item_name, "oid" | "tid" | "xid" | "aclitem") || item_name.starts_with("reg");
        // The copy of a domain has none of its rules.
        self.is_personal |= matches!(expr.op, Op::CoerceToDomain);
        self.orders_text |= matches!(expr.op, Op::MinMax { .. }) && holds_text(expr.ty);
        self.uses_ctype |= item == Type::CITEXT;
        self.has_own_collation |= item == Type::NAME;
        self.uses_encoding |= uses_encoding(expr);
        if let Some(callee) = expr.callee() {
            self.note_call(callee, expr);
        }
    }

    fn note_call(&mut self, callee: &Callee, call: &Expr) {
        let args = &call.args[..];
        let is_harmless = callee.volatility < Volatility::Volatile
            || callee.has(FunctionProperties::NO_SIDE_EFFECTS);
        self.is_own |= callee.has(FunctionProperties::HYRAX_ONLY);
        self.is_personal |= !is_harmless || callee.has(FunctionProperties::SERVER_SPECIFIC);
        // It would check the domains among the fields.
        self.is_personal |=
            callee.has(FunctionProperties::POPULATES_RECORD) && call.ty.is_user_defined();
        self.is_personal |= may_match_otherwise(callee, args);
        self.orders_text |= orders_arguments(callee) && args.iter().any(|arg| holds_text(arg.ty));
        self.uses_ctype |= uses_ctype(callee, args);
        self.uses_locale_formats |= uses_locale_formats(callee, args);
        self.calls.insert(CallShape::of(callee, call));
    }

    fn note_node(&mut self, node: &Node, catalog: &Catalog) {
        for (_, AggregateCall { call, distinct, order, .. }) in node.aggregate_calls() {
            self.note_expr(call);
            // DISTINCT sorts, which shows unless the values are only counted.
            let is_counted =
                call.callee().is_some_and(|callee| callee.has(FunctionProperties::COUNTS));
            self.orders_text |=
                *distinct && !is_counted && call.args.iter().any(|arg| holds_text(arg.ty));
            self.orders_text |= order.iter().any(|(key, _)| holds_text(key.ty));
        }
        match node {
            Node::Sort(keys) => self.orders_text |= keys.iter().any(|(key, _)| holds_text(key.ty)),
            Node::Window(window) => {
                self.orders_text |= window.order.iter().any(|(key, _)| holds_text(key.ty))
            }
            Node::Functions { calls, .. } => {
                let mut fields = calls.iter().flat_map(|call| call.spread.iter().flatten());
                self.is_personal |= fields.any(|field| field.ty.is_user_defined());
            }
            Node::Scan(scan) => {
                if let Some(relation) = catalog.find_relation(scan.relation) {
                    self.note_relation(relation);
                }
            }
            _ => {}
        }
    }

    fn note_relation(&mut self, relation: &Relation) {
        if !relation.is_stored() {
            self.is_personal = true;
            self.is_own |= relation.name.starts_with("hyrax_");
            return;
        }
        for (_, column) in relation.live_columns() {
            let item = item_type(column.field.ty);
            // Their keys are in the order of their bytes.
            self.uses_encoding |= matches!(item, Type::JSONB | Type::HSTORE);
            // The copy computes these itself.
            if let (Generation::Stored, Some(generator)) = (column.generation, &column.default) {
                let mut generated = Self::default();
                generator.visit(&mut |expr| {
                    if !matches!(expr.op, Op::CoerceToDomain) {
                        generated.note_expr(expr);
                    }
                });
                self.is_personal |= generated.is_personal;
                self.orders_text |= generated.orders_text;
                self.uses_ctype |= generated.uses_ctype;
                self.uses_encoding |= generated.uses_encoding;
                self.has_own_collation |= generated.uses_ctype && generated.has_own_collation;
            }
        }
    }
}

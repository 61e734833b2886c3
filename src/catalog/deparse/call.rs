//! Calls of functions: their names, their arguments, and the special syntax that some have.

use super::Deparser;
use crate::catalog::{Callee, Expr, FunctionProperties, Object, Op, Spelling};
use crate::sql::{quote_identifier, quote_literal};
use crate::types::{Defined, Type, Value};

/// The syntax of the standard that the parser turns into a call of `name`. Each digit stands for
/// that argument.
fn standard_form(name: &str, args: &[&Expr]) -> Option<&'static str> {
    Some(match (name, args.len()) {
        ("timezone", _) => "(1 AT TIME ZONE 0)",
        ("position", _) => "POSITION((1) IN (0))",
        ("overlaps", _) => "((0, 1) OVERLAPS (2, 3))",
        ("substring", 3) if args[1].ty == Type::INT4 => "SUBSTRING(0 FROM 1 FOR 2)",
        ("substring", _) if args[1].ty == Type::INT4 => "SUBSTRING(0 FROM 1)",
        ("overlay", 4) => "OVERLAY(0 PLACING 1 FROM 2 FOR 3)",
        ("overlay", _) => "OVERLAY(0 PLACING 1 FROM 2)",
        ("btrim", 2) => "TRIM(BOTH 1 FROM 0)",
        ("btrim", _) => "TRIM(BOTH FROM 0)",
        ("ltrim", 2) => "TRIM(LEADING 1 FROM 0)",
        ("ltrim", _) => "TRIM(LEADING FROM 0)",
        ("rtrim", 2) => "TRIM(TRAILING 1 FROM 0)",
        ("rtrim", _) => "TRIM(TRAILING FROM 0)",
        _ => return None,
    })
}

impl Deparser<'_> {
    pub(super) fn call(&mut self, callee: &Callee, call: &Expr) {
        if matches!(call.spelling, Spelling::Standard) && self.standard_call(&callee.name, call) {
            return;
        }
        // The constructor of a range that a user has defined goes by the name of its type.
        if callee.has(FunctionProperties::RANGE_CONSTRUCTOR) && call.ty.is(Defined::Range) {
            self.put(call.ty.name(self.session));
        } else {
            self.put(self.function_name(callee));
        }
        self.bracketed(true, |this| this.arguments(callee, call));
    }

    /// Writes a call in the special syntax that it was given in. False if there is no such form.
    fn standard_call(&mut self, name: &str, call: &Expr) -> bool {
        let args: Vec<&Expr> =
            call.args.iter().filter(|arg| !matches!(arg.spelling, Spelling::Omitted)).collect();
        if name == "extract"
            && let Some(Value::Text(field)) = args[0].as_constant()
        {
            self.extract(field, args[1]);
            return true;
        }
        let Some(form) = standard_form(name, &args) else { return false };
        for character in form.chars() {
            match character.to_digit(10).and_then(|number| args.get(number as usize)) {
                // AT TIME ZONE is an operator, whose operands may need brackets.
                Some(arg) if name == "timezone" => self.part(arg, call),
                Some(arg) => self.expr(arg),
                None => self.out.push(character),
            }
        }
        true
    }

    /// The schema of a function that its bare name would not find.
    fn qualifier(&self, callee: &Callee) -> Option<String> {
        let path = self.session.search_path();
        let object = path.catalog.object(callee.object?)?;
        // A built-in of `information_schema` belongs to that schema, and not to an object in it.
        let home = if let Object::Schema(schema) = object { schema.oid } else { object.schema() };
        let is_found = if callee.routine().is_some() {
            // A temporary one is never found by its bare name.
            path.is_visible(object)
                && !path.catalog.schema(home).is_some_and(|schema| schema.is_temporary())
        } else {
            path.searched().any(|schema| schema == home)
        };
        (!is_found).then(|| quote_identifier(path.catalog.schema_name(home)).into())
    }

    pub(super) fn operator_name(&self, callee: &Callee) -> String {
        self.qualifier(callee).map_or_else(
            || callee.name.to_string(),
            |schema| format!("OPERATOR({schema}.{})", callee.name),
        )
    }

    /// The name that a function has now, with its schema if the bare name would not find it.
    pub fn function_name(&self, callee: &Callee) -> String {
        let current =
            callee.routine().and_then(|oid| self.session.search_path().catalog.object(oid));
        let name = quote_identifier(current.map_or(&callee.name, |routine| routine.name()));
        self.qualifier(callee).map_or_else(|| name.to_string(), |schema| format!("{schema}.{name}"))
    }

    /// Writes the arguments that were given. Those after one that was left out go by their names.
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
            |this, (place, arg)| {
                if place + 1 == callee.parameters.len()
                    && (is_gathered || matches!(call.op, Op::SpreadCall(_)))
                {
                    this.put("VARIADIC ");
                }
                if !call.args[..place].iter().all(is_given) {
                    this.put(format!("{} => ", quote_identifier(&callee.parameter_names[place])));
                }
                this.expr(arg);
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
}

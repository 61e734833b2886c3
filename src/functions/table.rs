//! How entries get into the table.

use foldhash::HashMap;

use super::{Accumulator, Body, Call, Coercion, Rows};
use crate::catalog::{AggregateKind, DefaultValue, Function, FunctionProperties, Name, Volatility};
use crate::error::Result;
use crate::types::{Field, Oid, Type, Value};

#[derive(Default)]
pub struct Table {
    pub(super) by_name: HashMap<Name, Vec<Function>>,
    /// Each at the [`Function::body_index`] of its entry.
    pub(super) bodies: Vec<Body>,
    /// The name of each cast's function, and its position among the overloads.
    pub(super) casts: HashMap<(Type, Type), (&'static str, usize, Coercion)>,
    /// The index in `bodies` at which the family that is registering began.
    pub(super) family_start: usize,
    /// The extension that new entries belong to.
    pub(super) extension: Option<Oid>,
}

fn type_named(name: &str) -> Type {
    let ty = name
        .strip_suffix("[]")
        .map_or_else(|| Type::builtin(name), |element| Type::builtin(element)?.array());
    ty.unwrap_or_else(|| panic!("a signature names the unknown type {name:?}"))
}

/// What follows from the conventions for names: `pg_` for what tells of the server, and `hyrax_` for
/// what PostgreSQL lacks. A new function of either kind is then safe with nothing declared.
fn implied_properties(name: &str) -> FunctionProperties {
    if name.starts_with("pg_") {
        FunctionProperties::SERVER_SPECIFIC
    } else if name.starts_with("hyrax_") {
        FunctionProperties::HYRAX_ONLY
    } else {
        FunctionProperties::empty()
    }
}

pub trait Pure: Fn(&[Value]) -> Result<Value> + Send + Sync + 'static {}
impl<F: Fn(&[Value]) -> Result<Value> + Send + Sync + 'static> Pure for F {}

pub trait Hosted<T>: Fn(&mut Call<'_>, &[Value]) -> Result<T> + Send + Sync + 'static {}
impl<T, F: Fn(&mut Call<'_>, &[Value]) -> Result<T> + Send + Sync + 'static> Hosted<T> for F {}

pub fn pure(body: impl Pure) -> Body {
    Body::Scalar(Box::new(move |_, args| body(args)))
}

/// The entries that one signature made.
pub struct Added<'a>(&'a mut Table, Vec<Name>);

impl Added<'_> {
    fn change(self, change: impl Fn(&mut Function)) -> Self {
        self.1.iter().for_each(|name| {
            self.0
                .by_name
                .get_mut(name)
                .and_then(|overloads| overloads.last_mut())
                .into_iter()
                .for_each(&change)
        });
        self
    }

    /// The body is called with nulls too.
    pub fn called_on_null(self) -> Self {
        self.change(|function| function.is_strict = false)
    }

    pub fn with(self, properties: FunctionProperties) -> Self {
        self.change(|function| function.properties |= properties)
    }

    pub fn without(self, properties: FunctionProperties) -> Self {
        self.change(|function| function.properties -= properties)
    }

    pub fn volatile(self) -> Self {
        self.change(|function| function.volatility = Volatility::Volatile)
    }

    /// For a body that takes a [`Call`] only to learn its types.
    pub fn immutable(self) -> Self {
        self.change(|function| function.volatility = Volatility::Immutable)
    }

    pub fn immutable_if(self, is_immutable: bool) -> Self {
        if is_immutable { self.immutable() } else { self }
    }
}

impl Table {
    /// `names(parameter, ...) result`, where
    /// - `names` are separated by spaces, and an operator is a name like any other;
    /// - a parameter is `[variadic] [name] type [= default]`;
    /// - a result is a type, or `{name type, ...}` for a record.
    pub fn add(
        &mut self,
        signature: &str,
        volatility: Volatility,
        mut body: impl FnMut() -> Body,
    ) -> Added<'_> {
        let (names, rest) = signature.split_once('(').expect("a signature has parameters");
        let (parameters, result) = rest.rsplit_once(") ").expect("a signature has a result");
        let names: Vec<Name> = names.split(' ').map(Name::new).collect();
        for name in &names {
            let fields = result
                .strip_prefix('{')
                .into_iter()
                .flat_map(|fields| fields.trim_end_matches('}').split(", "));
            let columns: Vec<Field> = fields
                .filter_map(|field| field.split_once(' '))
                .map(|(name, ty)| Field::new(name, type_named(ty)))
                .collect();
            let result = match &columns[..] {
                [] => type_named(result),
                [only] => only.ty,
                _ => Type::RECORD,
            };
            let mut function = Function {
                object: self.extension,
                is_variadic: parameters.contains("variadic "),
                columns,
                volatility,
                ..self.new_entry(name.clone(), result, body())
            };
            for parameter in parameters.split(", ").filter(|parameter| !parameter.is_empty()) {
                let (declaration, default) = parameter
                    .split_once(" = ")
                    .map_or((parameter, None), |(head, default)| (head, Some(default)));
                let declaration = declaration.trim_start_matches("variadic ");
                let (name, ty) = declaration.split_once(' ').unwrap_or(("", declaration));
                function.parameters.push(type_named(ty));
                function.parameter_names.push(name.into());
                function.defaults.extend(
                    default
                        .map(|default| DefaultValue::Text(default.trim_matches('\'').to_owned())),
                );
            }
            self.insert(function);
        }
        Added(self, names)
    }

    /// Keeps the body, and gives an entry that leads to it.
    pub(super) fn new_entry(&mut self, name: Name, result: Type, body: Body) -> Function {
        let properties = implied_properties(&name);
        let entry = Function { properties, ..Function::new(name, result, body.kind()) };
        self.bodies.push(body);
        Function { body_index: Some(self.bodies.len() - 1), ..entry }
    }

    /// Gives properties to all overloads of these names that the current family has registered.
    pub fn declare(&mut self, names: &str, properties: FunctionProperties) {
        for name in names.split(' ') {
            let mut is_found = false;
            for function in self.by_name.get_mut(name).into_iter().flatten() {
                if function.body_index >= Some(self.family_start) {
                    function.properties |= properties;
                    is_found = true;
                }
            }
            assert!(is_found, "this family has registered no {name}");
        }
    }

    pub(super) fn insert(&mut self, function: Function) {
        self.by_name.entry(function.name.clone()).or_default().push(function);
    }

    pub(super) fn find_mut(&mut self, name: &str, parameters: &[Type]) -> Option<&mut Function> {
        self.by_name
            .get_mut(name)?
            .iter_mut()
            .find(|function| function.object.is_none() && function.parameters == parameters)
    }

    pub fn function(&mut self, signature: impl AsRef<str>, body: impl Pure + Clone) -> Added<'_> {
        self.add(signature.as_ref(), Volatility::Immutable, || pure(body.clone()))
    }

    /// As [`Self::function`], for the operators that queries spend their time in.
    pub fn binary(
        &mut self,
        signature: impl AsRef<str>,
        body: impl Fn(&Value, &Value) -> Result<Value> + Send + Sync + Clone + 'static,
    ) {
        self.add(signature.as_ref(), Volatility::Immutable, || {
            Body::Binary(Box::leak(Box::new(body.clone())))
        });
    }

    /// A function that looks at the session, and so is only stable.
    pub fn stable(
        &mut self,
        signature: impl AsRef<str>,
        body: impl Hosted<Value> + Clone,
    ) -> Added<'_> {
        self.add(signature.as_ref(), Volatility::Stable, || Body::Scalar(Box::new(body.clone())))
    }

    pub fn identity(&mut self, signature: impl AsRef<str>) {
        self.add(signature.as_ref(), Volatility::Immutable, || Body::Identity);
    }

    pub fn set(
        &mut self,
        signature: impl AsRef<str>,
        body: impl Hosted<Rows> + Clone,
    ) -> Added<'_> {
        self.add(signature.as_ref(), Volatility::Stable, || Body::Set(Box::new(body.clone())))
    }

    /// Each group starts with a copy of `initial`.
    pub fn aggregate(
        &mut self,
        signature: impl AsRef<str>,
        initial: impl Accumulator + Clone + Sync + 'static,
    ) -> Added<'_> {
        self.ordered_aggregate(signature, AggregateKind::Plain, initial)
    }

    pub fn ordered_aggregate(
        &mut self,
        signature: impl AsRef<str>,
        kind: AggregateKind,
        initial: impl Accumulator + Clone + Sync + 'static,
    ) -> Added<'_> {
        self.add(signature.as_ref(), Volatility::Immutable, || {
            let initial = initial.clone();
            Body::Aggregate { start: Box::new(move || Box::new(initial.clone())), kind }
        })
    }

    /// A cast is also a function with the name of its target.
    pub fn add_cast(
        &mut self,
        from: Type,
        to: Type,
        context: Coercion,
        volatility: Volatility,
        body: Body,
    ) -> Added<'_> {
        let (name, mut body) = (to.info().name, Some(body));
        self.add(&format!("{name}({}) {name}", from.info().name), volatility, || {
            body.take().expect("one name")
        });
        self.casts.insert((from, to), (name, self.by_name[name].len() - 1, context));
        let added = Added(self, vec![name.into()]);
        // What is made of a value of fixed length is short too.
        if matches!(to, Type::NUMERIC | Type::TEXT) && from.info().length > 0 {
            added.with(FunctionProperties::LINEAR)
        } else {
            added
        }
    }

    pub fn cast(
        &mut self,
        from: Type,
        to: Type,
        context: Coercion,
        convert: impl Fn(&Value) -> Result<Value> + Send + Sync + 'static,
    ) {
        self.add_cast(
            from,
            to,
            context,
            Volatility::Immutable,
            pure(move |args| convert(&args[0])),
        );
    }

    pub fn stable_cast(
        &mut self,
        from: Type,
        to: Type,
        context: Coercion,
        body: impl Hosted<Value>,
    ) -> Added<'_> {
        self.add_cast(from, to, context, Volatility::Stable, Body::Scalar(Box::new(body)))
    }

    /// A cast between types that hold their values alike.
    pub fn relabel(&mut self, from: Type, to: Type, context: Coercion) {
        self.add_cast(from, to, context, Volatility::Immutable, Body::Identity);
    }
}

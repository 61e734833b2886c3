//! The table of built-ins, and the methods by which entries get into it.
//!
//! A method that takes a closure is compiled once for each of the several hundred closures. So it
//! only turns the closure into a [`Body`], and leaves all else to functions that are not generic.
//! Those are `#[inline(never)]`: they run once, at the start, and copies of them would only
//! lengthen the build.

use foldhash::HashMap;

use super::{Accumulator, Body, Call, Coercion, Rows, WindowFunction, signature};
use crate::catalog::{
    AggregateKind, Comparison, DefaultValue, Function, FunctionProperties, Name, Volatility,
};
use crate::error::Result;
use crate::types::{Oid, Type, Value};

/// All built-in functions, operators and casts.
#[derive(Default)]
pub struct Table {
    /// The overloads of each name, in the order of their registration.
    pub(super) by_name: HashMap<Name, Vec<Function>>,
    /// Each at the [`Function::body_index`] of its entry.
    pub(super) bodies: Vec<Body>,
    /// The casts, by their source and target types.
    pub(super) casts: HashMap<(Type, Type), Cast>,
    /// The index in `bodies` at which the family that is registering began.
    pub(super) family_start: usize,
    /// The extension or the schema that new entries belong to. `None` for `pg_catalog`.
    owner: Option<Oid>,
    /// The names in the latest signature. Its entries are their last overloads.
    latest_names: Vec<Name>,
}

/// Leads to the function that carries out a cast.
#[derive(Clone, Copy)]
pub struct Cast {
    pub name: &'static str,
    /// The function's position among the overloads of its name.
    pub overload: usize,
    pub context: Coercion,
}

/// A body that needs nothing but its arguments.
pub trait Pure: Fn(&[Value]) -> Result<Value> + Send + Sync + 'static {}
impl<F: Fn(&[Value]) -> Result<Value> + Send + Sync + 'static> Pure for F {}

/// A body that also needs the session, or the actual types of its call.
pub trait Hosted<T>: Fn(&mut Call<'_>, &[Value]) -> Result<T> + Send + Sync + 'static {}
impl<T, F: Fn(&mut Call<'_>, &[Value]) -> Result<T> + Send + Sync + 'static> Hosted<T> for F {}

/// The table lives as long as the process does, so its bodies are never freed.
pub(super) fn leak<T>(body: T) -> &'static T {
    Box::leak(Box::new(body))
}

/// The ways to register. [`signature`] tells how a signature is written.
impl Table {
    /// Registers an immutable function.
    pub fn function(&mut self, signature: impl AsRef<str>, body: impl Pure) -> Added<'_> {
        let body = Body::Scalar(leak(move |_: &mut Call<'_>, args: &[Value]| body(args)));
        self.add(signature.as_ref(), Volatility::Immutable, body)
    }

    /// Registers one of the operators that queries spend their time in. The executor can call it
    /// on two values where they lie, with no list of arguments.
    pub fn binary(
        &mut self,
        signature: impl AsRef<str>,
        body: impl Fn(&Value, &Value) -> Result<Value> + Send + Sync + 'static,
    ) {
        self.add(signature.as_ref(), Volatility::Immutable, Body::Binary(leak(body)));
    }

    /// Registers a function that looks at the session, and so is only stable.
    pub fn stable(&mut self, signature: impl AsRef<str>, body: impl Hosted<Value>) -> Added<'_> {
        self.add(signature.as_ref(), Volatility::Stable, Body::Scalar(leak(body)))
    }

    /// Registers a stable function that returns a set.
    pub fn set(&mut self, signature: impl AsRef<str>, body: impl Hosted<Rows>) -> Added<'_> {
        self.add(signature.as_ref(), Volatility::Stable, Body::Set(leak(body)))
    }

    /// Registers a function that returns its argument.
    pub fn identity(&mut self, signature: impl AsRef<str>) {
        self.add(signature.as_ref(), Volatility::Immutable, Body::Identity);
    }

    /// Registers an operator that compares by the order of [`Value`].
    pub fn comparison(&mut self, signature: impl AsRef<str>, comparison: Comparison) {
        self.add(signature.as_ref(), Volatility::Immutable, Body::Comparison(comparison));
    }

    /// Registers a window function, which the executor computes.
    pub fn window(&mut self, signature: &str, function: WindowFunction) {
        self.add(signature, Volatility::Immutable, Body::Window(function));
    }

    /// Registers an aggregate. Each group starts with a copy of `initial`.
    pub fn aggregate(
        &mut self,
        signature: impl AsRef<str>,
        initial: impl Accumulator + Clone + Sync + 'static,
    ) -> Added<'_> {
        self.ordered_aggregate(signature, AggregateKind::Plain, initial)
    }

    /// Registers an aggregate of any kind, such as one that is called with WITHIN GROUP.
    pub fn ordered_aggregate(
        &mut self,
        signature: impl AsRef<str>,
        kind: AggregateKind,
        initial: impl Accumulator + Clone + Sync + 'static,
    ) -> Added<'_> {
        let start = leak(move || -> Box<dyn Accumulator> { Box::new(initial.clone()) });
        self.add(signature.as_ref(), Volatility::Immutable, Body::Aggregate { start, kind })
    }

    /// Registers an immutable cast.
    pub fn cast(
        &mut self,
        from: Type,
        to: Type,
        context: Coercion,
        convert: impl Fn(&Value) -> Result<Value> + Send + Sync + 'static,
    ) {
        let body = Body::Scalar(leak(move |_: &mut Call<'_>, args: &[Value]| convert(&args[0])));
        self.add_cast(from, to, context, Volatility::Immutable, body);
    }

    /// Registers a cast that looks at the session.
    pub fn stable_cast(
        &mut self,
        from: Type,
        to: Type,
        context: Coercion,
        body: impl Hosted<Value>,
    ) -> Added<'_> {
        self.add_cast(from, to, context, Volatility::Stable, Body::Scalar(leak(body)))
    }

    /// Registers a cast between types that hold their values alike.
    pub fn relabel(&mut self, from: Type, to: Type, context: Coercion) {
        self.add_cast(from, to, context, Volatility::Immutable, Body::Identity);
    }

    /// Runs `register` with its entries belonging to an extension or a schema, not to `pg_catalog`.
    pub fn register_in(&mut self, owner: Oid, register: fn(&mut Self)) {
        self.owner = Some(owner);
        register(self);
        self.owner = None;
    }

    /// Gives properties to all overloads of these names that the current family has registered.
    #[inline(never)]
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
}

/// What the ways to register have in common.
impl Table {
    /// Makes an entry for each name in the signature.
    #[inline(never)]
    fn add(&mut self, signature: &str, volatility: Volatility, body: Body) -> Added<'_> {
        let parsed = signature::parse(signature);
        for name in &parsed.names {
            let entry = self.new_entry(name.clone(), parsed.result, body);
            self.insert(Function {
                object: self.owner,
                parameters: parsed.parameters.clone(),
                parameter_names: parsed.parameter_names.clone(),
                defaults: parsed.defaults.iter().cloned().map(DefaultValue::Text).collect(),
                is_variadic: parsed.is_variadic,
                columns: parsed.columns.clone(),
                volatility,
                ..entry
            });
        }
        self.latest_names = parsed.names;
        Added(self)
    }

    /// A cast is also a function with the name of its target.
    #[inline(never)]
    fn add_cast(
        &mut self,
        from: Type,
        to: Type,
        context: Coercion,
        volatility: Volatility,
        body: Body,
    ) -> Added<'_> {
        let name = to.info().name;
        self.add(&format!("{name}({}) {name}", from.info().name), volatility, body);
        let overload = self.by_name[name].len() - 1;
        self.casts.insert((from, to), Cast { name, overload, context });

        // What is made of a value of fixed length is short too.
        if matches!(to, Type::NUMERIC | Type::TEXT) && from.info().length > 0 {
            Added(self).with(FunctionProperties::LINEAR)
        } else {
            Added(self)
        }
    }

    /// Keeps the body, and gives an entry that leads to it.
    pub(super) fn new_entry(&mut self, name: Name, result: Type, body: Body) -> Function {
        let properties = implied_properties(&name);
        let body_index = Some(self.bodies.len());
        self.bodies.push(body);
        Function { properties, body_index, ..Function::new(name, result, body.kind()) }
    }

    /// Makes the entry the last overload of its name.
    pub(super) fn insert(&mut self, function: Function) {
        self.by_name.entry(function.name.clone()).or_default().push(function);
    }

    /// The overload with exactly these parameters that belongs to no extension.
    pub(super) fn find_mut(&mut self, name: &str, parameters: &[Type]) -> Option<&mut Function> {
        self.by_name
            .get_mut(name)?
            .iter_mut()
            .find(|function| function.object.is_none() && function.parameters == parameters)
    }
}

/// What follows from the conventions for names: `pg_` for what tells of the server, and `hyrax_`
/// for what PostgreSQL lacks. A new function of either kind is then safe with nothing declared.
fn implied_properties(name: &str) -> FunctionProperties {
    if name.starts_with("pg_") {
        FunctionProperties::SERVER_SPECIFIC
    } else if name.starts_with("hyrax_") {
        FunctionProperties::HYRAX_ONLY
    } else {
        FunctionProperties::empty()
    }
}

/// The entries that one signature has just made. Its methods say how they differ from the usual.
pub struct Added<'a>(&'a mut Table);

impl Added<'_> {
    /// The body is called with nulls too, so the function is not strict.
    pub fn called_on_null(self) -> Self {
        self.change(&|function| function.is_strict = false)
    }

    pub fn with(self, properties: FunctionProperties) -> Self {
        self.change(&|function| function.properties |= properties)
    }

    /// Takes away properties that the function's name implies.
    pub fn without(self, properties: FunctionProperties) -> Self {
        self.change(&|function| function.properties -= properties)
    }

    pub fn volatile(self) -> Self {
        self.change(&|function| function.volatility = Volatility::Volatile)
    }

    /// For a body that takes a [`Call`] only to learn its types.
    pub fn immutable(self) -> Self {
        self.change(&|function| function.volatility = Volatility::Immutable)
    }

    pub fn immutable_if(self, is_immutable: bool) -> Self {
        if is_immutable { self.immutable() } else { self }
    }

    #[inline(never)]
    fn change(self, change: &dyn Fn(&mut Function)) -> Self {
        for name in &self.0.latest_names {
            let overloads = self.0.by_name.get_mut(name).expect("the name was just registered");
            change(overloads.last_mut().expect("a name has an overload"));
        }
        self
    }
}

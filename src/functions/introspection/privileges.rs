//! `has_*_privilege`, and the functions of `aclitem`.
//!
//! A kind of object is a letter, as [`Privileges::of_kind`] takes it. Here `c` stands for any
//! column of a table.

use super::{catalog, records};
use crate::catalog::{EVERYONE, FunctionProperties, Grant, Object, Privileges, TABLE_OID};
use crate::error::{Error, Result, bail, error};
use crate::functions::{Call, Rows, Table};
use crate::types::{Array, Oid, Type, Value};

pub fn register(table: &mut Table) {
    register_inquiries(table);
    register_acl_items(table);
}

fn register_inquiries(table: &mut Table) {
    let kinds = [
        ("table", 'r'),
        ("sequence", 's'),
        ("function", 'f'),
        ("type", 'T'),
        ("schema", 'n'),
        ("database", 'd'),
        ("language", 'l'),
        ("tablespace", 't'),
        ("server", 'l'),
        ("foreign_data_wrapper", 'l'),
        ("any_column", 'c'),
    ];
    for user in ["", "name, ", "oid, "] {
        for object in ["text", "oid"] {
            for (noun, kind) in kinds {
                let signature = format!("has_{noun}_privilege({user}{object}, text) bool");
                table
                    .stable(signature, move |call, args| on_object(call, args, kind))
                    .with(FunctionProperties::SERVER_SPECIFIC);
            }
            for column in ["text", "int2"] {
                let signature =
                    format!("has_column_privilege({user}{object}, {column}, text) bool");
                table.stable(signature, on_column).with(FunctionProperties::SERVER_SPECIFIC);
            }
        }
        for role in ["name", "oid"] {
            table.stable(format!("pg_has_role({user}{role}, text) bool"), on_role);
        }
    }
    for object in ["text", "oid"] {
        table
            .stable(format!("row_security_active({object}) bool"), is_row_security_active)
            .with(FunctionProperties::SERVER_SPECIFIC);
    }
}

fn is_row_security_active(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let table = catalog(call).find_relation(object_oid(call, &args[0], 'r')?);
    let user = call.host.search_path().user;
    Ok(table.is_some_and(|table| catalog(call).restricts_rows(user, table)).into())
}

fn register_acl_items(table: &mut Table) {
    table.stable("acldefault(char, oid) aclitem[]", |call, args| {
        let grants = Grant::defaults(char::from(args[0].int() as u8), args[1].oid());
        let items = grants.iter().map(|grant| grant.text(catalog(call)).into()).collect();
        Ok(Array::list(Type::ACLITEM, items).into())
    });
    let signature = "aclexplode(acl aclitem[]) \
                     {grantor oid, grantee oid, privilege_type text, is_grantable bool}";
    table.set(signature, explode);
    table.stable("@> aclcontains(aclitem[], aclitem) bool", acl_contains);
    table.stable("makeaclitem(oid, oid, text, bool) aclitem", make_acl_item);
}

/// A row for each privilege of each grant.
fn explode(call: &mut Call<'_>, args: &[Value]) -> Result<Rows> {
    let mut rows = Vec::new();
    for Grant { grantor, grantee, held, passable } in grants(call, &args[0])? {
        for (word, privilege) in held.iter_names() {
            let is_grantable = passable.contains(privilege);
            rows.push(vec![grantor.into(), grantee.into(), word.into(), is_grantable.into()]);
        }
    }
    records(call, rows.into_iter())
}

fn acl_contains(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let wanted = Grant::parse(args[1].text(), catalog(call))?;
    let covers = |grant: &Grant| {
        (grant.grantee, grant.grantor) == (wanted.grantee, wanted.grantor)
            && grant.held.contains(wanted.held)
            && grant.passable.contains(wanted.passable)
    };
    Ok(grants(call, &args[0])?.iter().any(covers).into())
}

fn make_acl_item(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let held = Inquiry::parse(args[2].text(), Privileges::all())?.held;
    let passable = if args[3].bool() { held } else { Privileges::empty() };
    let grant = Grant { grantee: args[0].oid(), grantor: args[1].oid(), held, passable };
    Ok(grant.text(catalog(call)).into())
}

fn grants(call: &Call<'_>, list: &Value) -> Result<Vec<Grant>> {
    list.array()
        .items
        .iter()
        .filter_map(Value::non_null)
        .map(|item| Grant::parse(item.text(), catalog(call)))
        .collect()
}

fn role_oid(call: &Call<'_>, role: &Value) -> Result<Oid> {
    match role {
        Value::Text(name) if name == "public" => Ok(EVERYONE),
        Value::Text(name) => catalog(call).role_named(name).map(|role| role.oid),
        oid => Ok(oid.oid()),
    }
}

/// The user, who may be left out, and the `N` arguments that follow.
fn split<'a, const N: usize>(call: &Call<'_>, args: &'a [Value]) -> Result<(Oid, &'a [Value; N])> {
    let (user, rest) = args.split_last_chunk().expect("the signature has them");
    Ok((user.first().map_or(Ok(call.host.search_path().user), |user| role_oid(call, user))?, rest))
}

/// The OID of an object that is given by its name or its OID.
fn object_oid(call: &Call<'_>, object: &Value, kind: char) -> Result<Oid> {
    let Value::Text(name) = object else { return Ok(object.oid()) };
    match kind {
        'n' => call.host.search_path().schema(name),
        'd' => catalog(call).database_named(name).map(|database| database.oid),
        'f' => call.host.object_oid(Type::REGPROCEDURE, name),
        'T' => call.host.object_oid(Type::REGTYPE, name),
        'l' | 't' if ["sql", "plpgsql", "pg_default"].contains(&name.as_str()) => Ok(Oid(0)),
        'l' | 't' => bail!(UNDEFINED_OBJECT, "object \"{name}\" does not exist"),
        _ => call.host.object_oid(Type::REGCLASS, name),
    }
}

fn unrecognized(word: &str) -> Error {
    error!(INVALID_PARAMETER_VALUE, "unrecognized privilege type: \"{word}\"")
}

/// The privileges that a call asks about. Having any one of them is enough.
struct Inquiry {
    held: Privileges,
    /// Those asked for WITH GRANT OPTION.
    passable: Privileges,
}

impl Inquiry {
    /// Reads a list such as `SELECT, UPDATE WITH GRANT OPTION`.
    fn parse(list: &str, possible: Privileges) -> Result<Self> {
        let mut inquiry = Self { held: Privileges::empty(), passable: Privileges::empty() };
        for word in list.split(',').map(str::trim) {
            let upper = word.to_ascii_uppercase();
            let (name, set) = match upper.strip_suffix(" WITH GRANT OPTION") {
                Some(name) => (name, &mut inquiry.passable),
                None => (upper.as_str(), &mut inquiry.held),
            };
            match Privileges::named(name) {
                Some(privilege) if possible.contains(privilege) => *set |= privilege,
                // RULE is no privilege any more, but may still be asked about.
                _ if name == "RULE" => {}
                _ => return Err(unrecognized(word)),
            }
        }
        Ok(inquiry)
    }

    fn is_met_by(&self, (held, passable): (Privileges, Privileges)) -> bool {
        held.intersects(self.held) || passable.intersects(self.passable)
    }
}

fn on_object(call: &mut Call<'_>, args: &[Value], kind: char) -> Result<Value> {
    let (user, [object, list]) = split(call, args)?;
    let catalog = catalog(call);
    let oid = object_oid(call, object, kind)?;
    let (all, public) = Privileges::of_kind(kind);
    let wanted =
        Inquiry::parse(list.text(), if kind == 'c' { Privileges::OF_COLUMN } else { all })?;

    let is_kind = |object: &&Object| match kind {
        'r' | 's' | 'c' => object.relation().is_some(),
        _ => object.privilege_kind() == kind || kind == 'T' && object.ty().is_some(),
    };
    let found = if kind == 'T' { catalog.holder_of(oid) } else { catalog.object(oid) };
    let Some(object) = found.filter(is_kind) else {
        // Built-in functions, types, languages and tablespaces have no object in the catalog.
        if "fTlt".contains(kind) && oid < Oid::FIRST_USER {
            return Ok((catalog.is_superuser(user) || public.intersects(wanted.held)).into());
        }
        return Ok(Value::Null);
    };
    if kind == 's' && object.privilege_kind() != 's' {
        bail!(WRONG_OBJECT_TYPE, "\"{}\" is not a sequence", object.name());
    }

    let is_met = |column| wanted.is_met_by(catalog.privileges(user, object, column));
    let is_met_on_column = kind == 'c'
        && object
            .relation()
            .is_some_and(|table| table.live_columns().any(|(position, _)| is_met(Some(position))));
    Ok((is_met_on_column || is_met(None)).into())
}

fn on_column(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let (user, [table, column, list]) = split(call, args)?;
    let object = catalog(call).object(object_oid(call, table, 'r')?);
    let wanted = Inquiry::parse(list.text(), Privileges::OF_COLUMN)?;
    let Some((object, table)) = object.and_then(|object| Some((object, object.relation()?))) else {
        return Ok(Value::Null);
    };
    // All system columns have the same privileges, so one stands for them.
    let position = match column {
        Value::Text(name)
            if ["tableoid", "ctid", "xmin", "xmax", "cmin", "cmax"].contains(&name.as_str()) =>
        {
            Some(TABLE_OID)
        }
        Value::Text(name) => Some(table.column_named(name)?),
        number if (-6..0).contains(&number.int()) => Some(TABLE_OID),
        number => table
            .live_columns()
            .map(|(position, _)| position)
            .find(|&position| position as i64 + 1 == number.int()),
    };
    let Some(position) = position else { return Ok(Value::Null) };
    Ok(wanted.is_met_by(catalog(call).privileges(user, object, Some(position))).into())
}

fn on_role(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let (user, [role, list]) = split(call, args)?;
    let (role, catalog) = (role_oid(call, role)?, catalog(call));
    let mut holds_any = false;
    for word in list.text().split(',') {
        let upper = word.trim().to_ascii_uppercase();
        holds_any |= match upper.split_once(" WITH ") {
            None if upper == "MEMBER" => catalog.is_member(user, role),
            None if upper == "USAGE" => catalog.acts_as(user, role),
            Some(("MEMBER" | "USAGE", "GRANT OPTION" | "ADMIN OPTION")) => {
                catalog.is_admin(user, role)
            }
            _ => return Err(unrecognized(word)),
        };
    }
    Ok(holds_any.into())
}

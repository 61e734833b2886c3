//! `has_*_privilege`, and the functions of `aclitem`.

use super::{catalog, records};
use crate::catalog::{EVERYONE, FunctionProperties, Grant, Object, Privileges, TABLE_OID};
use crate::error::{Error, Result, bail, error};
use crate::functions::Call;
use crate::functions::table::Table;
use crate::types::{Array, Oid, Type, Value};

pub fn register(table: &mut Table) {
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
                table
                    .stable(
                        format!("has_{noun}_privilege({user}{object}, text) bool"),
                        move |call, args| on_object(call, args, kind),
                    )
                    .with(FunctionProperties::SERVER_SPECIFIC);
            }
            for column in ["text", "int2"] {
                table
                    .stable(
                        format!("has_column_privilege({user}{object}, {column}, text) bool"),
                        on_column,
                    )
                    .with(FunctionProperties::SERVER_SPECIFIC);
            }
        }
        for role in ["name", "oid"] {
            table.stable(format!("pg_has_role({user}{role}, text) bool"), on_role);
        }
    }
    for object in ["text", "oid"] {
        table
            .stable(format!("row_security_active({object}) bool"), |call, args| {
                let table = catalog(call).find_relation(object_oid(call, &args[0], 'r')?);
                Ok(table
                    .is_some_and(|table| {
                        catalog(call).restricts_rows(call.host.search_path().user, table)
                    })
                    .into())
            })
            .with(FunctionProperties::SERVER_SPECIFIC);
    }
    table.stable("acldefault(char, oid) aclitem[]", |call, args| {
        let grants = Grant::defaults(char::from(args[0].int() as u8), args[1].oid());
        Ok(Array::list(
            Type::ACLITEM,
            grants.iter().map(|grant| grant.text(catalog(call)).into()).collect(),
        )
        .into())
    });
    table.set(
        "aclexplode(acl aclitem[]) {grantor oid, grantee oid, privilege_type text, is_grantable \
         bool}",
        |call, args| {
            let each = |grant: Grant| {
                grant.held.iter_names().map(move |(word, own)| {
                    vec![
                        grant.grantor.into(),
                        grant.grantee.into(),
                        word.into(),
                        grant.passable.contains(own).into(),
                    ]
                })
            };
            records(call, grants(call, &args[0])?.into_iter().flat_map(each))
        },
    );
    table.stable("@> aclcontains(aclitem[], aclitem) bool", |call, args| {
        let wanted = Grant::parse(args[1].text(), catalog(call))?;
        Ok(grants(call, &args[0])?
            .iter()
            .any(|own| {
                (own.grantee, own.grantor) == (wanted.grantee, wanted.grantor)
                    && own.held.contains(wanted.held)
                    && own.passable.contains(wanted.passable)
            })
            .into())
    });
    table.stable("makeaclitem(oid, oid, text, bool) aclitem", |call, args| {
        let held = wishes(args[2].text(), Privileges::all())?.0;
        Ok(Grant {
            grantee: args[0].oid(),
            grantor: args[1].oid(),
            held,
            passable: if args[3].bool() { held } else { Privileges::empty() },
        }
        .text(catalog(call))
        .into())
    });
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

/// The privileges of a list, and those that it asks for WITH GRANT OPTION.
fn wishes(list: &str, possible: Privileges) -> Result<(Privileges, Privileges)> {
    let (mut held, mut passable) = (Privileges::empty(), Privileges::empty());
    for word in list.split(',').map(str::trim) {
        let upper = word.to_ascii_uppercase();
        let (name, slot) = upper
            .strip_suffix(" WITH GRANT OPTION")
            .map_or((upper.as_str(), &mut held), |name| (name, &mut passable));
        // RULE is no privilege any more, but may still be asked about.
        *slot |= Privileges::named(name)
            .filter(|own| possible.contains(*own))
            .or((name == "RULE").then_some(Privileges::empty()))
            .ok_or_else(|| unrecognized(word))?;
    }
    Ok((held, passable))
}

fn meets(has: (Privileges, Privileges), wanted: (Privileges, Privileges)) -> bool {
    has.0.intersects(wanted.0) || has.1.intersects(wanted.1)
}

fn on_object(call: &mut Call<'_>, args: &[Value], kind: char) -> Result<Value> {
    let (user, [object, list]) = split(call, args)?;
    let (oid, (all, public), catalog) =
        (object_oid(call, object, kind)?, Privileges::of_kind(kind), catalog(call));
    let wanted = wishes(list.text(), if kind == 'c' { Privileges::OF_COLUMN } else { all })?;
    let is_kind = |object: &&Object| {
        if "rsc".contains(kind) {
            object.relation().is_some()
        } else {
            object.privilege_kind() == kind || kind == 'T' && object.ty().is_some()
        }
    };
    Ok(
        match if kind == 'T' { catalog.holder_of(oid) } else { catalog.object(oid) }.filter(is_kind)
        {
            Some(object) if kind == 's' && object.privilege_kind() != 's' => {
                bail!(WRONG_OBJECT_TYPE, "\"{}\" is not a sequence", object.name())
            }
            Some(object) => {
                let columns = object
                    .relation()
                    .into_iter()
                    .filter(|_| kind == 'c')
                    .flat_map(|table| table.live_columns())
                    .map(|(position, _)| Some(position));
                [None]
                    .into_iter()
                    .chain(columns)
                    .any(|column| meets(catalog.privileges(user, object, column), wanted))
                    .into()
            }
            None => ("fTlt".contains(kind) && oid < Oid::FIRST_USER)
                .then(|| catalog.is_superuser(user) || public.intersects(wanted.0))
                .into(),
        },
    )
}

fn on_column(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let (user, [table, column, list]) = split(call, args)?;
    let (object, wanted) = (
        catalog(call).object(object_oid(call, table, 'r')?),
        wishes(list.text(), Privileges::OF_COLUMN)?,
    );
    let Some((object, table)) = object.and_then(|object| Some((object, object.relation()?))) else {
        return Ok(Value::Null);
    };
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
    Ok(position
        .map(|position| meets(catalog(call).privileges(user, object, Some(position)), wanted))
        .into())
}

fn on_role(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let (user, [role, list]) = split(call, args)?;
    let (role, catalog) = (role_oid(call, role)?, catalog(call));
    let holds = |word: &str| match word
        .trim()
        .to_ascii_uppercase()
        .split_once(" WITH ")
        .map_or((word.trim().to_ascii_uppercase(), None), |(own, option)| {
            (own.to_owned(), Some(option.to_owned()))
        }) {
        (own, None) if own == "MEMBER" => Ok(catalog.is_member(user, role)),
        (own, None) if own == "USAGE" => Ok(catalog.acts_as(user, role)),
        (own, Some(option))
            if matches!(
                (&*own, &*option),
                ("MEMBER" | "USAGE", "GRANT OPTION" | "ADMIN OPTION")
            ) =>
        {
            Ok(catalog.is_admin(user, role))
        }
        _ => Err(unrecognized(word)),
    };
    Ok(list.text().split(',').map(holds).collect::<Result<Vec<bool>>>()?.contains(&true).into())
}

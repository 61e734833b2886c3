//! Character strings and byte strings.

use md5::{Digest, Md5};

use super::Coercion::{Assignment, Implicit};
use super::{Call, Table};
use crate::catalog::FunctionProperties;
use crate::error::{Result, bail, error};
use crate::runtime::check_size;
use crate::sql::{quote_identifier, quote_literal};
use crate::types::text::{encode_hex, of_type, split_at_character};
use crate::types::{Type, Value};

pub fn register(table: &mut Table) {
    register_casts(table);
    register_joining(table);
    register_parts(table);
    table.function("length char_length character_length(text) int4", |args| {
        Ok(args[0].text().chars().count().into())
    });
    table.function("length char_length character_length(bpchar) int4", |args| {
        Ok(args[0].text().trim_end_matches(' ').chars().count().into())
    });
    table.function("length octet_length(bytea) int4", |args| Ok(args[0].bytes().len().into()));
    table.function("octet_length(text) int4", |args| Ok(args[0].text().len().into()));
    table.function("octet_length(bpchar) int4", |args| Ok(args[0].text().len().into()));
    table.function("bit_length(text) int4", |args| Ok((8 * args[0].text().len()).into()));
    table.function("lower(text) text", |args| {
        Ok(args[0].text().chars().map(lower).collect::<String>().into())
    });
    table.function("upper(text) text", |args| {
        Ok(args[0].text().chars().map(upper).collect::<String>().into())
    });
    table.function("initcap(text) text", |args| {
        let previous = std::iter::once(' ').chain(args[0].text().chars());
        Ok(args[0]
            .text()
            .chars()
            .zip(previous)
            .map(|(own, previous)| if previous.is_alphanumeric() { lower(own) } else { upper(own) })
            .collect::<String>()
            .into())
    });
    table.function("reverse(text) text", |args| {
        Ok(args[0].text().chars().rev().collect::<String>().into())
    });
    table.function("ascii(text) int4", |args| {
        Ok(args[0].text().chars().next().map_or(0, u32::from).into())
    });
    table.function("chr(int4) text", |args| match args[0].int() {
        ..0 => bail!(INVALID_PARAMETER_VALUE, "character number must be positive"),
        0 => bail!(PROGRAM_LIMIT_EXCEEDED, "null character not permitted"),
        code => char::from_u32(code as u32).map(|c| c.to_string().into()).ok_or_else(|| {
            error!(PROGRAM_LIMIT_EXCEEDED, "requested character not valid for encoding: {code}")
        }),
    });
    table.function("replace(text, text, text) text", |args| {
        let (text, from, to) = (args[0].text(), args[1].text(), args[2].text());
        if from.is_empty() {
            return Ok(args[0].clone());
        }
        check_size(text.matches(from).count() * to.len()).map(|()| text.replace(from, to).into())
    });
    table.function("translate(text, text, text) text", |args| {
        let swap = |character| {
            args[1]
                .text()
                .chars()
                .position(|from| from == character)
                .map_or(Some(character), |at| args[2].text().chars().nth(at))
        };
        Ok(args[0].text().chars().filter_map(swap).collect::<String>().into())
    });
    table.function("^@ starts_with(text, text) bool", |args| {
        Ok(args[0].text().starts_with(args[1].text()).into())
    });
    table.function("quote_ident(text) text", |args| Ok((*quote_identifier(args[0].text())).into()));
    for ty in ["text", "anyelement"] {
        table.stable(format!("quote_literal({ty}) text"), |call, args| {
            Ok(quote_literal(&text_of(call, args, 0)?).into())
        });
        table
            .stable(format!("quote_nullable({ty}) text"), |call, args| {
                Ok(if args[0].is_null() {
                    "NULL".into()
                } else {
                    quote_literal(&text_of(call, args, 0)?).into()
                })
            })
            .called_on_null();
    }
    table.function("md5(text) text", |args| Ok(encode_hex(&Md5::digest(args[0].text())).into()));
    table.function("md5(bytea) text", |args| Ok(encode_hex(&Md5::digest(args[0].bytes())).into()));
    table
        .function("gen_random_uuid() uuid", |_| Ok(super::uuid::random()))
        .with(FunctionProperties::NO_SIDE_EFFECTS)
        .volatile();

    table.declare("lower upper initcap", FunctionProperties::FOLDS_CASE);
}

/// One character to one, as `towlower` maps.
pub fn lower(character: char) -> char {
    character.to_lowercase().next().unwrap_or(character)
}

fn upper(character: char) -> char {
    let mut mapped = character.to_uppercase();
    mapped.next().filter(|_| mapped.next().is_none()).unwrap_or(character)
}

pub fn text_of(call: &Call<'_>, args: &[Value], index: usize) -> Result<String> {
    call.type_of(index).to_text(&args[index], call.host)
}

fn register_casts(table: &mut Table) {
    use Type as T;
    for (from, to) in [
        (T::TEXT, T::VARCHAR),
        (T::VARCHAR, T::TEXT),
        (T::NAME, T::TEXT),
        (T::PG_NODE_TREE, T::TEXT),
    ] {
        table.relabel(from, to, Implicit);
    }
    table.relabel(T::NAME, T::VARCHAR, Assignment);
    for (from, to, context) in [
        (T::TEXT, T::BPCHAR, Implicit),
        (T::VARCHAR, T::BPCHAR, Implicit),
        (T::NAME, T::BPCHAR, Assignment),
        (T::TEXT, T::NAME, Implicit),
        (T::VARCHAR, T::NAME, Implicit),
    ] {
        table.cast(from, to, context, move |value| Ok(of_type(value.text(), to)));
    }
    for to in [T::TEXT, T::VARCHAR, T::NAME] {
        table.cast(T::BPCHAR, to, Implicit, move |value| {
            Ok(of_type(value.text().trim_end_matches(' '), to))
        });
    }
    table.stable_cast(T::CHAR, T::TEXT, Implicit, |call, args| {
        text_of(call, args, 0).map(Value::from)
    });
    for from in [T::TEXT, T::VARCHAR, T::BPCHAR] {
        table.stable_cast(from, T::CHAR, Assignment, |call, args| {
            T::CHAR.parse(args[0].text(), call.host)
        });
    }
    for from in [T::TEXT, T::VARCHAR] {
        table.stable_cast(from, T::REGCLASS, Implicit, |call, args| {
            call.host.object_oid(T::REGCLASS, args[0].text()).map(Value::from)
        });
    }
}

pub fn join(parts: &[impl AsRef<str>], separator: &str) -> Result<Value> {
    check_size(parts.iter().map(|part| part.as_ref().len() + separator.len()).sum())?;
    Ok(parts.iter().map(AsRef::as_ref).collect::<Vec<_>>().join(separator).into())
}

fn register_joining(table: &mut Table) {
    fn present_texts(call: &Call<'_>, args: &[Value], from: usize) -> Result<Vec<String>> {
        (from..args.len())
            .filter(|&index| !args[index].is_null())
            .map(|index| text_of(call, args, index))
            .collect()
    }
    table.function("|| textcat(text, text) text", |args| {
        join(&[args[0].text(), args[1].text()], "")
    });
    table.function("||(bytea, bytea) bytea", |args| {
        check_size(args[0].bytes().len() + args[1].bytes().len())
            .map(|()| [args[0].bytes(), args[1].bytes()].concat().into())
    });
    for signature in ["||(text, anynonarray) text", "||(anynonarray, text) text"] {
        table.stable(signature, |call, args| {
            let cast = |index: usize| {
                if let Value::Bool(value) = args[index] {
                    Ok(value.to_string())
                } else {
                    text_of(call, args, index)
                }
            };
            join(&[cast(0)?, cast(1)?], "")
        });
    }
    table
        .stable("concat(variadic any) text", |call, args| join(&present_texts(call, args, 0)?, ""))
        .called_on_null();
    table
        .stable("concat_ws(text, variadic any) text", |call, args| {
            args[0].non_null().map_or(Ok(Value::Null), |separator| {
                join(&present_texts(call, args, 1)?, separator.text())
            })
        })
        .called_on_null();
    table.function("repeat(text, int4) text", |args| {
        let count = args[1].int().max(0) as usize;
        check_size(args[0].text().len() * count).map(|()| args[0].text().repeat(count).into())
    });
    for (name, is_left) in [("lpad", true), ("rpad", false)] {
        table.function(format!("{name}(text, int4, text = ' ') text"), move |args| {
            let length = args[1].int().max(0) as usize;
            check_size(4 * length)?;
            let text = split_at_character(args[0].text(), length).0;
            let fill: String =
                args[2].text().chars().cycle().take(length - text.chars().count()).collect();
            Ok(if is_left { fill + text } else { text.to_owned() + &fill }.into())
        });
    }

    table.declare("||", FunctionProperties::CONCATENATES | FunctionProperties::ENCODING_PROOF);
}

/// How many units to skip and to take for `substring(x FROM start FOR count)`.
pub fn window(start: i64, count: Option<i64>) -> Result<(usize, usize)> {
    match count {
        Some(..0) => bail!(SUBSTRING_ERROR, "negative substring length not allowed"),
        _ => Ok((
            (start - 1).max(0) as usize,
            count.map_or(usize::MAX, |count| (start + count - start.max(1)).max(0) as usize),
        )),
    }
}

pub fn substring(text: &str, start: i64, count: Option<i64>) -> Result<&str> {
    let (skip, take) = window(start, count)?;
    Ok(split_at_character(split_at_character(text, skip).1, take).0)
}

pub fn overlay(args: &[Value]) -> Result<Value> {
    let (text, start) = (args[0].text(), args[2].int());
    let count = args.get(3).map_or_else(|| args[1].text().chars().count() as i64, Value::int);
    join(
        &[
            substring(text, 1, Some(start - 1))?,
            args[1].text(),
            substring(text, start + count, None)?,
        ],
        "",
    )
}

fn register_parts(table: &mut Table) {
    for parameters in ["int4", "int4, int4"] {
        table.function(format!("substr substring(text, {parameters}) text"), |args| {
            substring(args[0].text(), args[1].int(), args.get(2).map(Value::int)).map(Value::from)
        });
        table.function(format!("overlay(text, text, {parameters}) text"), overlay);
    }
    // A negative count is measured from the other end.
    let boundary = |text: &str, count: i64| {
        (if count < 0 { text.chars().count() as i64 + count } else { count }).max(0) as usize
    };
    table.function("left(text, int4) text", move |args| {
        Ok(split_at_character(args[0].text(), boundary(args[0].text(), args[1].int())).0.into())
    });
    table.function("right(text, int4) text", move |args| {
        Ok(if args[1].int() == 0 {
            ""
        } else {
            split_at_character(args[0].text(), boundary(args[0].text(), -args[1].int())).1
        }
        .into())
    });
    table.function("position strpos(text, text) int4", |args| {
        Ok(args[0]
            .text()
            .find(args[1].text())
            .map_or(0, |at| args[0].text()[..at].chars().count() + 1)
            .into())
    });
    for (name, trims_start, trims_end) in
        [("btrim", true, true), ("ltrim", true, false), ("rtrim", false, true)]
    {
        table.function(format!("{name}(text, text = ' ') text"), move |args| {
            let is_trimmed = |character: char| args[1].text().contains(character);
            Ok(args[0]
                .text()
                .trim_start_matches(|c| trims_start && is_trimmed(c))
                .trim_end_matches(|c| trims_end && is_trimmed(c))
                .into())
        });
    }
    table.function("split_part(text, text, int4) text", |args| {
        let parts: Vec<&str> = if args[1].text().is_empty() {
            vec![args[0].text()]
        } else {
            args[0].text().split(args[1].text()).collect()
        };
        let index = match args[2].int() {
            0 => bail!(INVALID_PARAMETER_VALUE, "field position must not be zero"),
            position @ 1.. => position - 1,
            position => parts.len() as i64 + position,
        };
        Ok(parts.get(index as usize).copied().unwrap_or("").into())
    });
}

//! The formats of `hstore`, which is held as a `jsonb` object of strings and nulls.

use std::iter::Peekable;
use std::str::Chars;

use smol_str::SmolStr;

use super::json::Json;
use super::{Env, Io, Type, Value, is_space, send_sized, take, take_sized};
use crate::error::{Result, bail, error};

pub const IO: Io = Io { parse: |text, _, _| parse(text), print, receive, send };

fn print(value: &Value, _: Type, _: &dyn Env, out: &mut String) -> Result<()> {
    for (index, (key, item)) in pairs(value).enumerate() {
        if index > 0 {
            out.push_str(", ");
        }
        quote(&key, out);
        out.push_str("=>");
        if item.is_null() { out.push_str("NULL") } else { quote(item.text(), out) }
    }
    Ok(())
}

/// The binary format is the count of pairs, and then each key and value behind its length.
fn receive(mut bytes: &[u8], _: Type, env: &dyn Env) -> Result<Value> {
    let count = i32::from_be_bytes(take(&mut bytes)?);
    let mut text =
        || take_sized(&mut bytes)?.map_or(Ok(Value::Null), |bytes| Type::TEXT.receive(bytes, env));
    let mut pairs = Vec::new();
    for _ in 0..count {
        pairs.push((key(&text()?)?, text()?));
    }
    build(pairs)
}

fn send(value: &Value, _: Type, env: &dyn Env, out: &mut Vec<u8>) -> Result<()> {
    out.extend((pairs(value).count() as i32).to_be_bytes());
    for (key, item) in pairs(value) {
        send_sized(Type::TEXT, &key.into(), env, out)?;
        send_sized(Type::TEXT, &item, env, out)?;
    }
    Ok(())
}

/// Takes a text as a key, which may not be null.
pub fn key(value: &Value) -> Result<SmolStr> {
    let key = value.non_null().map(|key| key.text().into());
    key.ok_or_else(|| error!(NULL_VALUE_NOT_ALLOWED, "null value not allowed for hstore key"))
}

/// Makes an `hstore` of keys and their texts or nulls. Of equal keys, the first counts.
pub fn build(pairs: impl IntoIterator<Item = (SmolStr, Value)>) -> Result<Value> {
    let stored =
        |item: Value| item.non_null().map_or(Json::Null, |text| Json::String(text.text().into()));
    let pairs: Vec<_> = pairs.into_iter().map(|(key, item)| (key, stored(item))).collect();
    Ok(Json::object(pairs.into_iter().rev()).into())
}

fn item(stored: &Json) -> Value {
    if let Json::String(text) = stored { text.into() } else { Value::Null }
}

/// The keys and their values, the shorter key first.
pub fn pairs(value: &Value) -> impl Iterator<Item = (SmolStr, Value)> {
    let pairs = if let Json::Object(pairs) = value.json() { &pairs[..] } else { &[] };
    pairs.iter().map(|(key, stored)| (key.clone(), item(stored)))
}

/// The value of a key. `None` if the key is absent, or is itself null.
pub fn get(value: &Value, key: &Value) -> Option<Value> {
    value.json().get(key.non_null()?.text()).map(item)
}

fn quote(text: &str, out: &mut String) {
    out.extend(["\"", &text.replace('\\', "\\\\").replace('"', "\\\""), "\""]);
}

fn parse(text: &str) -> Result<Value> {
    let mut input = text.chars().peekable();
    let mut pairs = Vec::new();
    while skip_space(&mut input).is_some() {
        let (key, _) = word(&mut input, '=')?;
        expect(&mut input, "=>")?;
        let (item, is_quoted) = word(&mut input, ',')?;
        let is_null = !is_quoted && item.eq_ignore_ascii_case("null");
        pairs.push((key.into(), if is_null { Value::Null } else { item.into() }));
        if skip_space(&mut input).is_some() {
            expect(&mut input, ",")?;
        }
    }
    build(pairs)
}

fn skip_space(input: &mut Peekable<Chars<'_>>) -> Option<char> {
    while input.next_if(|&next| is_space(next)).is_some() {}
    input.peek().copied()
}

fn expect(input: &mut Peekable<Chars<'_>>, token: &str) -> Result<()> {
    skip_space(input);
    if !token.chars().all(|wanted| input.next() == Some(wanted)) {
        bail!(SYNTAX_ERROR, "syntax error in hstore: expected \"{token}\"");
    }
    Ok(())
}

/// A key or a value, and whether it was quoted.
fn word(input: &mut Peekable<Chars<'_>>, end: char) -> Result<(String, bool)> {
    let incomplete = || error!(SYNTAX_ERROR, "syntax error in hstore: expected a key or a value");
    skip_space(input);
    let is_quoted = input.next_if_eq(&'"').is_some();
    let mut word = String::new();
    let is_part =
        |&next: &char| if is_quoted { next != '"' } else { next != end && !is_space(next) };
    while let Some(next) = input.next_if(is_part) {
        word.push(if next == '\\' { input.next().ok_or_else(incomplete)? } else { next });
    }
    let is_whole = if is_quoted { input.next().is_some() } else { !word.is_empty() };
    is_whole.then_some((word, is_quoted)).ok_or_else(incomplete)
}

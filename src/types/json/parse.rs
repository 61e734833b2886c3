//! Reading JSON text: into a tree, or only far enough to check it and find its parts.

use std::str::Chars;

use smol_str::SmolStr;

use super::Json;
use crate::error::{Error, Result, bail, error};
use crate::types::nesting::MAX_DEPTH;

/// One level of a value, with its parts as they were written.
pub enum Parts<T> {
    Scalar,
    Array(Vec<T>),
    Object(Vec<(SmolStr, T)>),
}

struct Reader<'a> {
    rest: &'a str,
    depth: usize,
}

fn invalid() -> Error {
    error!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type json")
}

fn whole<'a, T>(text: &'a str, read: impl FnOnce(&mut Reader<'a>) -> Result<T>) -> Result<T> {
    let mut reader = Reader { rest: text, depth: 0 };
    let value = read(&mut reader)?;
    if reader.skip_spaces().is_empty() { Ok(value) } else { Err(invalid()) }
}

/// Reads a text as `jsonb`.
pub fn parse(text: &str) -> Result<Json> {
    whole(text, Reader::tree)
}

/// Checks a text as `json`, which allows escapes and numbers that `jsonb` cannot hold.
pub fn validate(text: &str) -> Result<()> {
    whole(text, Reader::raw).map(drop)
}

/// Takes the top level of a valid text apart.
pub fn split(text: &str) -> Result<Parts<&str>> {
    Reader { rest: text, depth: 0 }.parts(true, Reader::raw)
}

impl<'a> Reader<'a> {
    fn skip_spaces(&mut self) -> &'a str {
        self.rest = self.rest.trim_start_matches([' ', '\t', '\n', '\r']);
        self.rest
    }

    fn eat(&mut self, symbol: &str) -> bool {
        let Some(rest) = self.skip_spaces().strip_prefix(symbol) else { return false };
        self.rest = rest;
        true
    }

    /// Reads an array or an object, with `part` for each of its values. It takes nothing if a
    /// scalar comes next.
    fn parts<T>(
        &mut self,
        decodes_keys: bool,
        part: fn(&mut Self) -> Result<T>,
    ) -> Result<Parts<T>> {
        let (mut parts, end) = if self.eat("[") {
            (Parts::Array(Vec::new()), "]")
        } else if self.eat("{") {
            (Parts::Object(Vec::new()), "}")
        } else {
            return Ok(Parts::Scalar);
        };
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            bail!(STATEMENT_TOO_COMPLEX, "stack depth limit exceeded");
        }
        let mut is_first = true;
        while !self.eat(end) {
            if !is_first && !self.eat(",") {
                return Err(invalid());
            }
            is_first = false;
            match &mut parts {
                Parts::Object(pairs) => {
                    let key = self.string(decodes_keys)?;
                    if !self.eat(":") {
                        return Err(invalid());
                    }
                    pairs.push((key, part(self)?));
                }
                Parts::Array(items) => items.push(part(self)?),
                Parts::Scalar => {}
            }
        }
        self.depth -= 1;
        Ok(parts)
    }

    fn tree(&mut self) -> Result<Json> {
        match self.parts(true, Self::tree)? {
            Parts::Scalar => self.scalar(true),
            Parts::Array(items) => Ok(Json::Array(items.into())),
            Parts::Object(pairs) => Ok(Json::object(pairs)),
        }
    }

    /// Checks one value, and returns it as it was written.
    fn raw(&mut self) -> Result<&'a str> {
        let start = self.skip_spaces();
        if let Parts::Scalar = self.parts(false, |reader| reader.raw().map(drop))? {
            self.scalar(false)?;
        }
        Ok(&start[..start.len() - self.rest.len()])
    }

    /// Unless it `decodes`, the value is only checked, and what is returned means nothing.
    fn scalar(&mut self, decodes: bool) -> Result<Json> {
        if self.rest.starts_with('"') {
            return self.string(decodes).map(Json::String);
        }
        let length = self
            .rest
            .bytes()
            .take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte))
            .count();
        let (word, rest) = self.rest.split_at(length);
        self.rest = rest;
        match word {
            "null" => Ok(Json::Null),
            "true" | "false" => Ok(Json::Bool(word == "true")),
            _ if !is_number(word) => Err(invalid()),
            _ if decodes => word.parse().map(Json::Number),
            _ => Ok(Json::Null),
        }
    }

    /// Unless it `decodes`, the string is only checked, and what is returned is empty.
    fn string(&mut self, decodes: bool) -> Result<SmolStr> {
        let mut characters = self.skip_spaces().strip_prefix('"').ok_or_else(invalid)?.chars();
        let mut text = String::new();
        // A run of `\u` escapes is decoded together, since two may make one character.
        let mut units = Vec::new();
        loop {
            let character = match characters.next() {
                None | Some(..' ') => return Err(invalid()),
                Some('"') => None,
                Some('\\') => match characters.next().ok_or_else(invalid)? {
                    'u' => {
                        let unit = utf16_unit(&mut characters).ok_or_else(invalid)?;
                        if decodes {
                            units.push(unit);
                        }
                        continue;
                    }
                    letter => Some(unescape(letter).ok_or_else(invalid)?),
                },
                plain => plain,
            };
            if !units.is_empty() {
                append_utf16(&units, &mut text)?;
                units.clear();
            }
            let Some(character) = character else { break };
            if decodes {
                text.push(character);
            }
        }
        self.rest = characters.as_str();
        Ok(text.into())
    }
}

/// JSON is stricter than `numeric`: no plus sign, no leading zero, and no bare point.
fn is_number(word: &str) -> bool {
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let unsigned = word.strip_prefix('-').unwrap_or(word);
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, "0"));
    is_digits(whole)
        && (whole == "0" || !whole.starts_with('0'))
        && is_digits(fraction)
        && is_digits(exponent.strip_prefix(['+', '-']).unwrap_or(exponent))
}

/// What a letter stands for after a backslash.
fn unescape(letter: char) -> Option<char> {
    match letter {
        '"' | '\\' | '/' => Some(letter),
        'b' => Some('\x08'),
        'f' => Some('\x0c'),
        'n' => Some('\n'),
        'r' => Some('\r'),
        't' => Some('\t'),
        _ => None,
    }
}

/// Takes the four digits of a `\u` escape.
fn utf16_unit(characters: &mut Chars<'_>) -> Option<u16> {
    (0..4).try_fold(0, |unit, _| Some(unit * 16 + characters.next()?.to_digit(16)? as u16))
}

fn append_utf16(units: &[u16], text: &mut String) -> Result<()> {
    for character in char::decode_utf16(units.iter().copied()) {
        match character.map_err(|_| invalid())? {
            '\0' => bail!(UNTRANSLATABLE_CHARACTER, "unsupported Unicode escape sequence"),
            character => text.push(character),
        }
    }
    Ok(())
}

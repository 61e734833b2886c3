//! Reading JSON text: into a tree, or only far enough to check it and find its parts.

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
    read(&mut reader)
        .and_then(|value| if reader.skip_spaces().is_empty() { Ok(value) } else { Err(invalid()) })
}

pub fn parse(text: &str) -> Result<Json> {
    whole(text, Reader::tree)
}

pub fn validate(text: &str) -> Result<()> {
    whole(text, Reader::raw).map(drop)
}

pub fn split(text: &str) -> Result<Parts<&str>> {
    Reader { rest: text, depth: 0 }.parts(true, Reader::raw)
}

impl<'a> Reader<'a> {
    fn skip_spaces(&mut self) -> &'a str {
        self.rest = self.rest.trim_start_matches([' ', '\t', '\n', '\r']);
        self.rest
    }

    fn eat(&mut self, symbol: &str) -> bool {
        self.skip_spaces().strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    /// Takes nothing if a scalar comes next.
    fn parts<T>(
        &mut self,
        decodes_keys: bool,
        part: fn(&mut Self) -> Result<T>,
    ) -> Result<Parts<T>> {
        let (mut parts, end) = match () {
            () if self.eat("[") => (Parts::Array(Vec::new()), "]"),
            () if self.eat("{") => (Parts::Object(Vec::new()), "}"),
            () => return Ok(Parts::Scalar),
        };
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            bail!(STATEMENT_TOO_COMPLEX, "stack depth limit exceeded");
        }
        let mut is_first = true;
        while !self.eat(end) {
            match &mut parts {
                _ if !std::mem::take(&mut is_first) && !self.eat(",") => return Err(invalid()),
                Parts::Object(pairs) => {
                    let key = self.string(decodes_keys)?;
                    pairs.push((
                        key,
                        if self.eat(":") { part(self)? } else { return Err(invalid()) },
                    ));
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
        let word;
        (word, self.rest) = self.rest.split_at(length);
        let is_digits =
            |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        let size = word.strip_prefix('-').unwrap_or(word);
        let (mantissa, exponent) = size.split_once(['e', 'E']).unwrap_or((size, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, "0"));
        let is_number = is_digits(whole)
            && (whole == "0" || !whole.starts_with('0'))
            && is_digits(fraction)
            && is_digits(exponent.strip_prefix(['+', '-']).unwrap_or(exponent));
        match word {
            "null" => Ok(Json::Null),
            "true" | "false" => Ok(Json::Bool(word == "true")),
            _ if !is_number => Err(invalid()),
            _ => {
                if decodes {
                    word.parse().map(Json::Number)
                } else {
                    Ok(Json::Null)
                }
            }
        }
    }

    fn string(&mut self, decodes: bool) -> Result<SmolStr> {
        let mut characters = self.skip_spaces().strip_prefix('"').ok_or_else(invalid)?.chars();
        let (mut text, mut units) = (String::new(), Vec::new());
        loop {
            let character = match characters
                .next()
                .filter(|&character| character >= ' ')
                .ok_or_else(invalid)?
            {
                '"' => None,
                '\\' => match characters.next().ok_or_else(invalid)? {
                    'u' => {
                        units.push(
                            (0..4)
                                .try_fold(0, |unit, _| {
                                    Some(unit * 16 + characters.next()?.to_digit(16)? as u16)
                                })
                                .ok_or_else(invalid)?,
                        );
                        continue;
                    }
                    letter => Some(
                        "\"\\/bfnrt"
                            .find(letter)
                            .map(|index| b"\"\\/\x08\x0c\n\r\t"[index] as char)
                            .ok_or_else(invalid)?,
                    ),
                },
                plain => Some(plain),
            };
            for escaped in char::decode_utf16(units.drain(..)).filter(|_| decodes) {
                text.push(
                    Some(escaped.map_err(|_| invalid())?)
                        .filter(|&escaped| escaped != '\0')
                        .ok_or_else(|| {
                            error!(UNTRANSLATABLE_CHARACTER, "unsupported Unicode escape sequence")
                        })?,
                );
            }
            let Some(character) = character else { break };
            text.extend(decodes.then_some(character));
        }
        self.rest = characters.as_str();
        Ok(text.into())
    }
}

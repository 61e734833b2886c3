//! The grammar of SQL/JSON paths.

use smol_str::SmolStr;

use super::{COMPARISON, Item, Path, SIGN, Step, priority};
use crate::error::{Error, Result, bail, error};
use crate::types::json::Json;
use crate::types::{Type, invalid_text};

const MAX_DEPTH: usize = 500;
const OPERATORS: [&str; 14] =
    ["||", "&&", "==", "!=", "<>", "<=", ">=", "<", ">", "+", "-", "*", "/", "%"];
const METHODS: [&str; 7] = ["type", "size", "double", "ceiling", "floor", "abs", "keyvalue"];

pub fn parse(text: &str) -> Result<Path> {
    let mut reader = Reader { rest: text, depth: 0, filters: 0, subscripts: 0 };
    let is_strict = !reader.eat_word("lax") && reader.eat_word("strict");
    if reader.ahead().is_empty() {
        return Err(invalid_text(Type::JSONPATH, text));
    }
    let item = reader.item(0)?;
    if reader.ahead().is_empty() { Ok(Path { is_strict, item }) } else { Err(reader.unexpected()) }
}

struct Reader<'a> {
    rest: &'a str,
    depth: usize,
    /// How many of each enclose the current place.
    filters: usize,
    subscripts: usize,
}

fn is_word_character(character: char) -> bool {
    !character.is_ascii_whitespace() && !"?%$.[]{}()|&!=<>@#,*:-+/\"".contains(character)
}

impl<'a> Reader<'a> {
    fn ahead(&mut self) -> &'a str {
        self.rest = self.rest.trim_ascii_start();
        while let Some((_, after)) =
            self.rest.strip_prefix("/*").and_then(|comment| comment.split_once("*/"))
        {
            self.rest = after.trim_ascii_start();
        }
        self.rest
    }

    fn unexpected(&mut self) -> Error {
        match self.ahead().chars().next() {
            Some(next) => {
                error!(SYNTAX_ERROR, "syntax error at or near \"{next}\" of jsonpath input")
            }
            None => error!(SYNTAX_ERROR, "syntax error at end of jsonpath input"),
        }
    }

    fn eat(&mut self, symbol: &str) -> bool {
        self.ahead().strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    fn eat_word(&mut self, word: &str) -> bool {
        let (head, rest) = self.ahead().split_at_checked(word.len()).unwrap_or_default();
        let is_found = head.eq_ignore_ascii_case(word) && !rest.starts_with(is_word_character);
        self.rest = if is_found { rest } else { self.rest };
        is_found
    }

    fn expect(&mut self, token: &str) -> Result<()> {
        let is_found = if token.starts_with(char::is_alphabetic) {
            self.eat_word(token)
        } else {
            self.eat(token)
        };
        if is_found { Ok(()) } else { Err(self.unexpected()) }
    }

    fn deepen(&mut self) -> Result<()> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            bail!(STATEMENT_TOO_COMPLEX, "stack depth limit exceeded");
        }
        Ok(())
    }

    fn checked(&mut self, item: Item, is_predicate: bool) -> Result<Item> {
        if item.is_predicate() == is_predicate { Ok(item) } else { Err(self.unexpected()) }
    }

    fn value(&mut self) -> Result<Item> {
        self.item(0).and_then(|item| self.checked(item, false))
    }

    /// Takes operators of at least the priority `floor`.
    fn item(&mut self, floor: u8) -> Result<Item> {
        let depth = self.depth;
        self.deepen()?;
        let mut left = self.prefixed()?;
        loop {
            let rest = self.ahead();
            let operator = OPERATORS.into_iter().find(|operator| rest.starts_with(operator));
            left = if let Some(operator) = operator.filter(|operator| priority(operator) >= floor) {
                self.eat(operator);
                let (right, is_logic) =
                    (self.item(priority(operator) + 1)?, priority(operator) < COMPARISON);
                let sides = [self.checked(left, is_logic)?, self.checked(right, is_logic)?];
                Item::Binary(if operator == "<>" { "!=" } else { operator }, sides.into())
            } else if floor <= COMPARISON && self.eat_word("starts") {
                self.expect("with")?;
                match self.primary()? {
                    prefix @ (Item::Variable(_) | Item::Literal(Json::String(_))) => {
                        Item::Binary("starts with", [self.checked(left, false)?, prefix].into())
                    }
                    _ => return Err(self.unexpected()),
                }
            } else if floor <= COMPARISON && self.eat_word("like_regex") {
                Item::LikeRegex {
                    operand: self.checked(left, false)?.into(),
                    pattern: self.string()?,
                    flags: self.flags()?,
                }
            } else {
                self.depth = depth;
                return Ok(left);
            };
            self.deepen()?;
        }
    }

    fn flags(&mut self) -> Result<String> {
        let given = if self.eat_word("flag") { self.string()? } else { SmolStr::default() };
        if !given.chars().all(|flag| "ismxq".contains(flag)) {
            bail!(SYNTAX_ERROR, "invalid input syntax for type jsonpath");
        }
        if given.contains('x') && !given.contains('q') {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "XQuery \"x\" flag (expanded regular expressions) is not implemented"
            );
        }
        Ok("ismxq".chars().filter(|&flag| given.contains(flag)).collect())
    }

    fn prefixed(&mut self) -> Result<Item> {
        let is_minus = self.eat("-");
        if is_minus || self.eat("+") {
            return Ok(match self.item(SIGN)? {
                Item::Literal(Json::Number(number)) if is_minus => {
                    Item::Literal(Json::Number(number.negated()))
                }
                number @ Item::Literal(Json::Number(_)) => number,
                operand => Item::Sign { is_minus, operand: self.checked(operand, false)?.into() },
            });
        }
        if self.eat("!") {
            return self
                .item(SIGN)
                .and_then(|operand| self.checked(operand, true))
                .map(|test| Item::Not(test.into()));
        }
        if self.eat_word("exists") {
            let operand = self.expect("(").and_then(|()| self.value())?;
            return self.expect(")").map(|()| Item::Exists(operand.into()));
        }
        let (base, mut steps) = match self.primary()? {
            test if test.is_predicate() && self.eat_word("is") => {
                return self.expect("unknown").map(|()| Item::IsUnknown(test.into()));
            }
            Item::Chain(base, steps) => (*base, steps),
            base => (base, Vec::new()),
        };
        while let Some(step) = self.step()? {
            steps.push(step);
        }
        Ok(if steps.is_empty() { base } else { Item::Chain(base.into(), steps) })
    }

    fn primary(&mut self) -> Result<Item> {
        Ok(match self.ahead().as_bytes() {
            [b'"', ..] => Item::Literal(Json::String(self.string()?)),
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => self.number()?,
            _ if self.eat("(") => {
                self.item(0).and_then(|inner| self.expect(")").map(|()| inner))?
            }
            [b'$', b'"', ..] if self.eat("$") => Item::Variable(self.string()?),
            _ if self.eat("$") => Some(self.text(false)?)
                .filter(|name| !name.is_empty())
                .map_or(Item::Root, Item::Variable),
            [b'@', ..] if self.filters == 0 => {
                bail!(SYNTAX_ERROR, "@ is not allowed in root expressions")
            }
            _ if self.eat("@") => Item::Current,
            _ if self.eat_word("last") => match self.subscripts {
                0 => bail!(SYNTAX_ERROR, "LAST is allowed only in array subscripts"),
                _ => Item::Last,
            },
            _ if self.eat("null") => Item::Literal(Json::Null),
            _ if self.eat("true") => Item::Literal(Json::Bool(true)),
            _ if self.eat("false") => Item::Literal(Json::Bool(false)),
            _ => return Err(self.unexpected()),
        })
    }

    fn number(&mut self) -> Result<Item> {
        let digits = |text: &'a str| text.trim_start_matches(|next: char| next.is_ascii_digit());
        let mut rest = self.rest.strip_prefix('0').unwrap_or_else(|| digits(self.rest));
        rest = rest.strip_prefix('.').map_or(rest, digits);
        let exponent =
            rest.strip_prefix(['e', 'E']).map(|sign| sign.strip_prefix(['+', '-']).unwrap_or(sign));
        rest = exponent
            .filter(|exponent| digits(exponent).len() < exponent.len())
            .map_or(rest, digits);
        if rest.starts_with(is_word_character) {
            bail!(SYNTAX_ERROR, "trailing junk after numeric literal of jsonpath input");
        }
        let number = std::mem::replace(&mut self.rest, rest);
        Ok(Item::Literal(Json::Number(number[..number.len() - rest.len()].parse()?)))
    }

    fn string(&mut self) -> Result<SmolStr> {
        self.expect("\"")?;
        let text = self.text(true)?;
        self.expect("\"").map(|()| text)
    }

    /// A name, or what stands between quotes, with its escapes resolved.
    fn text(&mut self, is_quoted: bool) -> Result<SmolStr> {
        let invalid = || error!(SYNTAX_ERROR, "invalid escape sequence in jsonpath input");
        let mut units: Vec<u16> = Vec::new();
        let is_part = |next: &char| if is_quoted { *next != '"' } else { is_word_character(*next) };
        while let Some(mut character) = self.rest.chars().next().filter(is_part) {
            self.rest = &self.rest[character.len_utf8()..];
            if character == '\\' {
                character = self.rest.chars().next().ok_or_else(invalid)?;
                self.rest = &self.rest[character.len_utf8()..];
                if let 'u' | 'x' = character {
                    let braced = self
                        .rest
                        .strip_prefix('{')
                        .filter(|_| character == 'u')
                        .and_then(|rest| rest.split_once('}'));
                    let (digits, rest) = braced
                        .or(self.rest.split_at_checked(if character == 'u' { 4 } else { 2 }))
                        .ok_or_else(invalid)?;
                    let code = u32::from_str_radix(digits, 16)
                        .ok()
                        .filter(|_| !digits.starts_with('+'))
                        .ok_or_else(invalid)?;
                    self.rest = rest;
                    match (code, char::from_u32(code)) {
                        (0, _) => {
                            bail!(UNTRANSLATABLE_CHARACTER, "unsupported Unicode escape sequence")
                        }
                        (_, Some(whole)) => {
                            units.extend_from_slice(whole.encode_utf16(&mut [0; 2]))
                        }
                        (half, None) => units.push(half.try_into().map_err(|_| invalid())?),
                    }
                    continue;
                }
                character =
                    "btnvfr".find(character).map_or(character, |index| (index as u8 + 8) as char);
            }
            units.extend_from_slice(character.encode_utf16(&mut [0; 2]));
        }
        String::from_utf16(&units).map(Into::into).map_err(|_| {
            error!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type jsonpath")
        })
    }

    fn level(&mut self) -> Result<u32> {
        if self.eat_word("last") {
            return Ok(u32::MAX);
        }
        self.text(false)?.parse().map_err(|_| self.unexpected())
    }

    fn step(&mut self) -> Result<Option<Step>> {
        Ok(Some(if self.eat("?") {
            self.filters += 1;
            let condition = self.expect("(").and_then(|()| self.item(0))?;
            self.filters -= 1;
            self.expect(")").and_then(|()| self.checked(condition, true)).map(Step::Filter)?
        } else if self.eat("[") {
            let mut ranges = Vec::new();
            self.subscripts += 1;
            while ranges.is_empty() && !self.eat("*") || !ranges.is_empty() && self.eat(",") {
                ranges.push((
                    self.value()?,
                    if self.eat_word("to") { Some(self.value()?) } else { None },
                ));
            }
            self.subscripts -= 1;
            self.expect("]")
                .map(|()| if ranges.is_empty() { Step::AnyIndex } else { Step::Indexes(ranges) })?
        } else if self.eat(".") {
            self.member()?
        } else {
            return Ok(None);
        }))
    }

    /// What follows a dot.
    fn member(&mut self) -> Result<Step> {
        if self.eat("**") {
            if !self.eat("{") {
                return Ok(Step::Descendants(0, u32::MAX));
            }
            let first = self.level()?;
            let last = if self.eat_word("to") { self.level()? } else { first };
            return self.expect("}").map(|()| Step::Descendants(first, last));
        }
        if self.eat("*") {
            return Ok(Step::AnyKey);
        }
        if self.rest.starts_with('"') {
            return self.string().map(Step::Key);
        }
        let name = self.text(false)?;
        let step = match METHODS.into_iter().find(|method| method.eq_ignore_ascii_case(&name)) {
            _ if name.is_empty() || name.starts_with(|first: char| first.is_ascii_digit()) => {
                return Err(self.unexpected());
            }
            _ if !self.eat("(") => return Ok(Step::Key(name)),
            Some(method) => Step::Method(method),
            None if name.eq_ignore_ascii_case("datetime") => {
                Step::DateTime(if self.ahead().starts_with('"') {
                    Some(self.string()?)
                } else {
                    None
                })
            }
            None => return Err(self.unexpected()),
        };
        self.expect(")").map(|()| step)
    }
}

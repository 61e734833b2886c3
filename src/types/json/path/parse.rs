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

fn invalid_escape() -> Error {
    error!(SYNTAX_ERROR, "invalid escape sequence in jsonpath input")
}

fn is_word_character(character: char) -> bool {
    !character.is_ascii_whitespace() && !"?%$.[]{}()|&!=<>@#,*:-+/\"".contains(character)
}

impl<'a> Reader<'a> {
    /// Skips spaces and comments, and returns the rest.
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
        let Some(rest) = self.ahead().strip_prefix(symbol) else { return false };
        self.rest = rest;
        true
    }

    fn eat_word(&mut self, word: &str) -> bool {
        let (head, rest) = self.ahead().split_at_checked(word.len()).unwrap_or_default();
        let is_found = head.eq_ignore_ascii_case(word) && !rest.starts_with(is_word_character);
        if is_found {
            self.rest = rest;
        }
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

    /// Counts a level of the tree, since printing and dropping it recurse.
    fn deepen(&mut self) -> Result<()> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            bail!(STATEMENT_TOO_COMPLEX, "stack depth limit exceeded");
        }
        Ok(())
    }

    /// The grammar keeps predicates and values apart. This fails for the wrong one of the two.
    fn checked(&mut self, item: Item, is_predicate: bool) -> Result<Item> {
        if item.is_predicate() == is_predicate { Ok(item) } else { Err(self.unexpected()) }
    }

    fn value(&mut self) -> Result<Item> {
        let item = self.item(0)?;
        self.checked(item, false)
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
                let right = self.item(priority(operator) + 1)?;
                let is_logic = priority(operator) < COMPARISON;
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

    /// An operand of a binary operator: a prefix operator and its operand, or a primary and its
    /// steps.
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
            let operand = self.item(SIGN)?;
            return Ok(Item::Not(self.checked(operand, true)?.into()));
        }
        if self.eat_word("exists") {
            self.expect("(")?;
            let operand = self.value()?;
            self.expect(")")?;
            return Ok(Item::Exists(operand.into()));
        }
        let (base, mut steps) = match self.primary()? {
            test if test.is_predicate() && self.eat_word("is") => {
                self.expect("unknown")?;
                return Ok(Item::IsUnknown(test.into()));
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
                let inner = self.item(0)?;
                self.expect(")")?;
                inner
            }
            [b'$', b'"', ..] if self.eat("$") => Item::Variable(self.string()?),
            _ if self.eat("$") => {
                let name = self.text(false)?;
                if name.is_empty() { Item::Root } else { Item::Variable(name) }
            }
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
        self.expect("\"")?;
        Ok(text)
    }

    /// A name, or what stands between quotes, with its escapes resolved.
    fn text(&mut self, is_quoted: bool) -> Result<SmolStr> {
        // Two escapes may make one character, so the text is gathered as UTF-16.
        let mut units: Vec<u16> = Vec::new();
        let is_part = |next: &char| if is_quoted { *next != '"' } else { is_word_character(*next) };
        while let Some(character) = self.rest.chars().next().filter(is_part) {
            self.rest = &self.rest[character.len_utf8()..];
            let code = if character == '\\' { self.escape()? } else { character.into() };
            match char::from_u32(code) {
                Some(whole) => units.extend_from_slice(whole.encode_utf16(&mut [0; 2])),
                None => units.push(code.try_into().map_err(|_| invalid_escape())?),
            }
        }
        String::from_utf16(&units).map(Into::into).map_err(|_| {
            error!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type jsonpath")
        })
    }

    /// Takes what follows a backslash. The code may be half of a surrogate pair.
    fn escape(&mut self) -> Result<u32> {
        let letter = self.rest.chars().next().ok_or_else(invalid_escape)?;
        self.rest = &self.rest[letter.len_utf8()..];
        let digits_and_rest = match letter {
            'u' => {
                let braced = self.rest.strip_prefix('{').and_then(|rest| rest.split_once('}'));
                braced.or(self.rest.split_at_checked(4))
            }
            'x' => self.rest.split_at_checked(2),
            // These letters stand for the codes from 8 on.
            _ => return Ok("btnvfr".find(letter).map_or(letter.into(), |index| index as u32 + 8)),
        };
        let (digits, rest) = digits_and_rest.ok_or_else(invalid_escape)?;
        self.rest = rest;
        match u32::from_str_radix(digits, 16) {
            _ if digits.starts_with('+') => Err(invalid_escape()),
            Ok(0) => bail!(UNTRANSLATABLE_CHARACTER, "unsupported Unicode escape sequence"),
            code => code.map_err(|_| invalid_escape()),
        }
    }

    fn level(&mut self) -> Result<u32> {
        if self.eat_word("last") {
            return Ok(u32::MAX);
        }
        self.text(false)?.parse().map_err(|_| self.unexpected())
    }

    fn step(&mut self) -> Result<Option<Step>> {
        if self.eat("?") {
            self.filter().map(Some)
        } else if self.eat("[") {
            self.indexes().map(Some)
        } else if self.eat(".") {
            self.member().map(Some)
        } else {
            Ok(None)
        }
    }

    /// What follows a question mark.
    fn filter(&mut self) -> Result<Step> {
        self.expect("(")?;
        self.filters += 1;
        let condition = self.item(0)?;
        self.filters -= 1;
        self.expect(")")?;
        self.checked(condition, true).map(Step::Filter)
    }

    /// What follows an opening bracket.
    fn indexes(&mut self) -> Result<Step> {
        if self.eat("*") {
            self.expect("]")?;
            return Ok(Step::AnyIndex);
        }
        let mut ranges = Vec::new();
        self.subscripts += 1;
        while ranges.is_empty() || self.eat(",") {
            let from = self.value()?;
            let to = if self.eat_word("to") { Some(self.value()?) } else { None };
            ranges.push((from, to));
        }
        self.subscripts -= 1;
        self.expect("]")?;
        Ok(Step::Indexes(ranges))
    }

    /// What follows a dot.
    fn member(&mut self) -> Result<Step> {
        if self.eat("**") {
            if !self.eat("{") {
                return Ok(Step::Descendants(0, u32::MAX));
            }
            let first = self.level()?;
            let last = if self.eat_word("to") { self.level()? } else { first };
            self.expect("}")?;
            return Ok(Step::Descendants(first, last));
        }
        if self.eat("*") {
            return Ok(Step::AnyKey);
        }
        if self.rest.starts_with('"') {
            return self.string().map(Step::Key);
        }
        let name = self.text(false)?;
        if name.is_empty() || name.starts_with(|first: char| first.is_ascii_digit()) {
            return Err(self.unexpected());
        }
        if !self.eat("(") {
            return Ok(Step::Key(name));
        }

        let step = match METHODS.into_iter().find(|method| method.eq_ignore_ascii_case(&name)) {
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
        self.expect(")")?;
        Ok(step)
    }
}

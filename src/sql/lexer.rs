//! Text to tokens, by the lexical rules of PostgreSQL 15.

use smol_str::{SmolStr, StrExt};

use crate::error::{Error, Result, error};
use crate::types::{MAX_NAME_BYTES, truncate_name};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// An unquoted name or keyword, in lower case.
    Word,
    /// Punctuation or an operator.
    Symbol,
    QuotedName,
    String,
    BitString,
    Number,
    Parameter,
    End,
}

#[derive(Debug, Clone)]
pub struct Token {
    pub kind: Kind,
    /// With quotes and escapes resolved.
    pub text: SmolStr,
    pub start: u32,
    pub end: u32,
}

pub fn is_operator_byte(byte: u8) -> bool {
    matches!(byte, b'+' | b'-' | b'*' | b'/' | b'<' | b'>' | b'=') || is_exotic_operator_byte(byte)
}

fn is_exotic_operator_byte(byte: u8) -> bool {
    matches!(byte, b'~' | b'!' | b'@' | b'#' | b'%' | b'^' | b'&' | b'|' | b'`' | b'?')
}

fn starts_word(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || byte >= 0x80
}

/// About what a token and its share of the syntax tree take.
const BYTES_PER_TOKEN: usize = 128;

pub fn without_bom(text: &str) -> &str {
    text.strip_prefix('\u{FEFF}').unwrap_or(text)
}

/// The last token is always [`Kind::End`].
pub fn tokenize(text: &str) -> Result<Vec<Token>> {
    let mut all = Vec::with_capacity(32);
    for token in tokens(text) {
        if all.push_mut(token?).kind == Kind::End {
            break;
        }
        if all.len() % 4096 == 0 {
            crate::runtime::check_size(all.len() * BYTES_PER_TOKEN)
                .map_err(|error| error.during("the statement is too long"))?;
        }
    }
    Ok(all)
}

/// Gives [`Kind::End`] for ever.
pub fn tokens(text: &str) -> impl Iterator<Item = Result<Token>> {
    let mut lexer = Lexer { text, at: text.len() - without_bom(text).len(), start: 0 };
    std::iter::repeat_with(move || {
        lexer.skip_blanks()?;
        lexer.start = lexer.at;
        let (kind, text) = lexer.token()?;
        Ok(Token { kind, text, start: lexer.start as u32, end: lexer.at as u32 })
    })
}

struct Lexer<'a> {
    text: &'a str,
    at: usize,
    /// Where the current token began.
    start: usize,
}

impl<'a> Lexer<'a> {
    /// Zero past the end, a byte that query text never holds.
    fn peek(&self, ahead: usize) -> u8 {
        self.text.as_bytes().get(self.at + ahead).copied().unwrap_or(0)
    }

    fn take_while(&mut self, accept: impl Fn(u8) -> bool) -> &'a str {
        let from = self.at;
        while self.at < self.text.len() && accept(self.peek(0)) {
            self.at += 1;
        }
        &self.text[from..self.at]
    }

    fn fault(&self, what: &str) -> Error {
        let near = &self.text[self.start..self.text.ceil_char_boundary(self.at)];
        error!(SYNTAX_ERROR, "{what} at or near \"{near}\"").at(self.start as u32)
    }

    fn skip_blanks(&mut self) -> Result<()> {
        loop {
            self.skip_spaces_and_line_comments();
            if (self.peek(0), self.peek(1)) != (b'/', b'*') {
                return Ok(());
            }
            self.start = self.at;
            self.at += 2;
            let mut depth = 1usize;
            while depth > 0 {
                match (self.peek(0), self.peek(1)) {
                    (b'/', b'*') => (depth, self.at) = (depth + 1, self.at + 2),
                    (b'*', b'/') => (depth, self.at) = (depth - 1, self.at + 2),
                    _ if self.at >= self.text.len() => {
                        return Err(self.fault("unterminated /* comment"));
                    }
                    _ => self.at += 1,
                }
            }
        }
    }

    fn skip_spaces_and_line_comments(&mut self) {
        loop {
            self.take_while(|byte| byte.is_ascii_whitespace());
            if (self.peek(0), self.peek(1)) != (b'-', b'-') {
                return;
            }
            self.take_while(|byte| byte != b'\n' && byte != b'\r');
        }
    }

    fn token(&mut self) -> Result<(Kind, SmolStr)> {
        Ok(match (self.peek(0).to_ascii_lowercase(), self.peek(1)) {
            _ if self.at >= self.text.len() => (Kind::End, SmolStr::default()),
            (b'\'', _) => (Kind::String, self.string(0, false)?.into()),
            (b'e', b'\'') => (Kind::String, self.string(1, true)?.into()),
            (b'n', b'\'') => {
                self.at += 1;
                (Kind::Word, "nchar".into())
            }
            (base @ (b'b' | b'x'), b'\'') => {
                (Kind::BitString, format!("{}{}", base as char, self.string(1, false)?).into())
            }
            (b'u', b'&') if self.peek(2) == b'\'' => {
                let raw = self.string(2, false)?;
                (Kind::String, self.unicode_escapes(&raw)?.into())
            }
            (b'u', b'&') if self.peek(2) == b'"' => {
                self.at += 2;
                let raw = self.quoted_name()?;
                (Kind::QuotedName, truncate_name(&self.unicode_escapes(&raw)?).into())
            }
            (b'"', _) => (Kind::QuotedName, truncate_name(&self.quoted_name()?).into()),
            (b'0'..=b'9', _) | (b'.', b'0'..=b'9') => (Kind::Number, self.number()?.into()),
            (b'$', b'0'..=b'9') => {
                self.at += 1;
                let digits = self.take_while(|byte| byte.is_ascii_digit());
                self.refuse_junk("trailing junk after parameter")?;
                (Kind::Parameter, digits.into())
            }
            (b'$', _) => (Kind::String, self.dollar_string()?.into()),
            (first, _) if starts_word(first) => {
                let word = self
                    .take_while(|byte| starts_word(byte) || byte.is_ascii_digit() || byte == b'$');
                (Kind::Word, truncate_name(word).to_ascii_lowercase_smolstr())
            }
            (first, _) if is_operator_byte(first) => (Kind::Symbol, self.operator().into()),
            (first, second) => {
                self.at += if matches!((first, second), (b':', b':' | b'=') | (b'.', b'.')) {
                    2
                } else {
                    1
                };
                (Kind::Symbol, self.text[self.start..self.at].into())
            }
        })
    }

    fn operator(&mut self) -> &'a str {
        self.at += 1;
        while is_operator_byte(self.peek(0))
            && !matches!((self.peek(0), self.peek(1)), (b'-', b'-') | (b'/', b'*'))
        {
            self.at += 1;
            if self.at - self.start > MAX_NAME_BYTES {
                break;
            }
        }
        let mut name = &self.text[self.start..self.at];
        // So that `a<-1` is a comparison.
        if !name.bytes().any(is_exotic_operator_byte) {
            name = &name[..name.trim_end_matches(['+', '-']).len().max(1)];
        }
        self.at = self.start + name.len();
        if name == "!=" { "<>" } else { name }
    }

    fn number(&mut self) -> Result<&'a str> {
        let digits = |byte: u8| byte.is_ascii_digit();
        self.take_while(digits);
        if self.peek(0) == b'.' && self.peek(1) != b'.' {
            self.at += 1;
            self.take_while(digits);
        }
        let sign_length = usize::from(matches!(self.peek(1), b'+' | b'-'));
        if matches!(self.peek(0), b'e' | b'E') && digits(self.peek(1 + sign_length)) {
            self.at += 1 + sign_length;
            self.take_while(digits);
        }
        self.refuse_junk("trailing junk after numeric literal")?;
        Ok(&self.text[self.start..self.at])
    }

    fn refuse_junk(&mut self, what: &str) -> Result<()> {
        if starts_word(self.peek(0)) {
            self.take_while(|byte| starts_word(byte) || byte.is_ascii_digit());
            return Err(self.fault(what));
        }
        Ok(())
    }

    fn quoted_name(&mut self) -> Result<String> {
        let mut name = String::new();
        while self.peek(0) == b'"' {
            self.at += 1;
            name.push_str(self.take_while(|byte| byte != b'"'));
            if self.peek(0) != b'"' {
                return Err(self.fault("unterminated quoted identifier"));
            }
            self.at += 1;
            name.push_str(if self.peek(0) == b'"' { "\"" } else { "" });
        }
        if name.is_empty() { Err(self.fault("zero-length delimited identifier")) } else { Ok(name) }
    }

    fn dollar_string(&mut self) -> Result<&'a str> {
        self.at += 1;
        self.take_while(|byte| starts_word(byte) || byte.is_ascii_digit());
        if self.peek(0) != b'$' {
            self.at = self.start + 1;
            return Err(self.fault("syntax error"));
        }
        let (tag, rest) = self.text[self.start..].split_at(self.at + 1 - self.start);
        let Some(length) = rest.find(tag) else {
            self.at = self.text.len();
            return Err(self.fault("unterminated dollar-quoted string"));
        };
        self.at += 1 + length + tag.len();
        Ok(&rest[..length])
    }

    fn string(&mut self, prefix_length: usize, has_escapes: bool) -> Result<String> {
        self.at += prefix_length + 1;
        let mut bytes = Vec::new();
        loop {
            bytes.extend(
                self.take_while(|byte| byte != b'\'' && !(has_escapes && byte == b'\\')).as_bytes(),
            );
            match (self.peek(0), self.peek(1)) {
                (b'\'', b'\'') => {
                    bytes.push(b'\'');
                    self.at += 2;
                }
                (b'\'', _) if self.close_or_continue() => {}
                (b'\'', _) => return crate::error::checked_text(&bytes).map(str::to_owned),
                (b'\\', 1..) => self.escape(&mut bytes)?,
                _ => return Err(self.fault("unterminated quoted string")),
            }
        }
    }

    /// Steps over a closing quote. True if, after a line break, another quote continues the string.
    fn close_or_continue(&mut self) -> bool {
        let end = self.at + 1;
        self.at = end;
        self.skip_spaces_and_line_comments();
        let continues = self.peek(0) == b'\'' && self.text[end..self.at].contains(['\n', '\r']);
        self.at = if continues { self.at + 1 } else { end };
        continues
    }

    fn digits(&mut self, radix: u32, most: usize) -> (u32, usize) {
        let (mut value, mut count) = (0u32, 0);
        while let Some(digit) = (self.peek(0) as char).to_digit(radix).filter(|_| count < most) {
            (value, count) = (value * radix + digit, count + 1);
            self.at += 1;
        }
        (value, count)
    }

    fn escape(&mut self, bytes: &mut Vec<u8>) -> Result<()> {
        self.at += 1;
        match self.peek(0) {
            b'0'..=b'7' => bytes.push(self.digits(8, 3).0 as u8),
            b'x' if self.peek(1).is_ascii_hexdigit() => {
                self.at += 1;
                bytes.push(self.digits(16, 2).0 as u8);
            }
            b'u' | b'U' => {
                let mut codes = vec![self.escaped_code()?];
                if (0xD800..0xDC00).contains(&codes[0])
                    && self.peek(0) == b'\\'
                    && matches!(self.peek(1), b'u' | b'U')
                {
                    self.at += 1;
                    codes.push(self.escaped_code()?);
                }
                bytes.extend(self.join_surrogates(codes)?.as_bytes());
            }
            0x80.. => {}
            other => {
                self.at += 1;
                bytes.push(match other {
                    b'b' => 8,
                    b'f' => 12,
                    b'n' => b'\n',
                    b'r' => b'\r',
                    b't' => b'\t',
                    _ => other,
                });
            }
        }
        Ok(())
    }

    fn escaped_code(&mut self) -> Result<u32> {
        let length = if self.peek(0) == b'u' { 4 } else { 8 };
        self.at += 1;
        match self.digits(16, length) {
            (code, count) if count == length => Ok(code),
            _ => Err(error!(INVALID_ESCAPE_SEQUENCE, "invalid Unicode escape")
                .hint("Unicode escapes must be \\uXXXX or \\UXXXXXXXX.")
                .at(self.start as u32)),
        }
    }

    fn join_surrogates(&self, codes: Vec<u32>) -> Result<String> {
        let mut codes = codes.into_iter();
        let mut text = String::new();
        while let Some(mut code) = codes.next() {
            if (0xD800..0xE000).contains(&code) {
                let low =
                    codes.next().filter(|low| code < 0xDC00 && (0xDC00..0xE000).contains(low));
                let low = low.ok_or_else(|| self.fault("invalid Unicode surrogate pair"))?;
                code = 0x10000 + ((code & 0x3FF) << 10) + (low & 0x3FF);
            }
            let character = char::from_u32(code).filter(|&character| character != '\0');
            text.push(character.ok_or_else(|| self.fault("invalid Unicode escape value"))?);
        }
        Ok(text)
    }

    /// Resolves the escapes of `U&'...'`, taking a following UESCAPE clause into account.
    fn unicode_escapes(&mut self, raw: &str) -> Result<String> {
        let escape = self.escape_clause()?;
        let mut codes = Vec::new();
        let mut characters = raw.chars().peekable();
        while let Some(character) = characters.next() {
            if character != escape || characters.next_if_eq(&escape).is_some() {
                codes.push(character as u32);
                continue;
            }
            let length = if characters.next_if_eq(&'+').is_some() { 6 } else { 4 };
            let code = (0..length)
                .try_fold(0, |code, _| Some(code * 16 + characters.next()?.to_digit(16)?));
            codes.push(code.ok_or_else(|| {
                error!(SYNTAX_ERROR, "invalid Unicode escape").at(self.start as u32)
            })?);
        }
        self.join_surrogates(codes)
    }

    fn escape_clause(&mut self) -> Result<char> {
        let end = self.at;
        self.skip_spaces_and_line_comments();
        if !self.take_while(starts_word).eq_ignore_ascii_case("uescape") {
            self.at = end;
            return Ok('\\');
        }
        self.skip_spaces_and_line_comments();
        if self.peek(0) != b'\'' {
            return Err(self.fault("UESCAPE must be followed by a simple string literal"));
        }
        match *self.string(0, false)?.as_bytes() {
            [byte]
                if !byte.is_ascii_hexdigit()
                    && !byte.is_ascii_whitespace()
                    && !b"+'\"".contains(&byte) =>
            {
                Ok(byte as char)
            }
            _ => Err(self.fault("invalid Unicode escape character")),
        }
    }
}

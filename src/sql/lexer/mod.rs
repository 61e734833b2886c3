//! Text to tokens, by the lexical rules of PostgreSQL 15.
//!
//! A keyword is a [`Kind::Word`] like any other name, since most keywords may also be names and
//! only the grammar can tell. `strings` reads whatever stands between quotes.

mod strings;

use smol_str::{SmolStr, StrExt};

use crate::error::{Error, Result, error};
use crate::runtime::check_size;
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
    /// The bytes of the text that it takes.
    pub start: u32,
    pub end: u32,
}

pub fn is_operator_byte(byte: u8) -> bool {
    matches!(byte, b'+' | b'-' | b'*' | b'/' | b'<' | b'>' | b'=') || is_exotic_operator_byte(byte)
}

/// Whether a byte is one that no operator of the standard has.
fn is_exotic_operator_byte(byte: u8) -> bool {
    matches!(byte, b'~' | b'!' | b'@' | b'#' | b'%' | b'^' | b'&' | b'|' | b'`' | b'?')
}

fn starts_word(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || byte >= 0x80
}

/// About what a token and its share of the syntax tree take.
const BYTES_PER_TOKEN: usize = 128;

/// Drops the byte order mark that some editors begin a file with.
pub fn without_bom(text: &str) -> &str {
    text.strip_prefix('\u{FEFF}').unwrap_or(text)
}

/// Reads all tokens of a text. The last is always [`Kind::End`].
pub fn tokenize(text: &str) -> Result<Vec<Token>> {
    let mut all = Vec::with_capacity(32);
    for token in tokens(text) {
        if all.push_mut(token?).kind == Kind::End {
            break;
        }
        if all.len() % 4096 == 0 {
            check_size(all.len() * BYTES_PER_TOKEN)
                .map_err(|error| error.during("the statement is too long"))?;
        }
    }
    Ok(all)
}

/// Reads tokens one at a time. After the last it gives [`Kind::End`] for ever.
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
    /// The byte so far ahead. It is zero past the end, a byte that query text never holds.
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

    fn syntax_error(&self, what: &str) -> Error {
        let near = &self.text[self.start..self.text.ceil_char_boundary(self.at)];
        error!(SYNTAX_ERROR, "{what} at or near \"{near}\"").at(self.start as u32)
    }

    /// Skips spaces and comments. Block comments nest.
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
                    (b'/', b'*') => {
                        depth += 1;
                        self.at += 2;
                    }
                    (b'*', b'/') => {
                        depth -= 1;
                        self.at += 2;
                    }
                    _ if self.at >= self.text.len() => {
                        return Err(self.syntax_error("unterminated /* comment"));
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
            // `N'a'` is the typed literal `nchar 'a'`.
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
                let is_pair = matches!((first, second), (b':', b':' | b'=') | (b'.', b'.'));
                self.at += if is_pair { 2 } else { 1 };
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

    /// Refuses a letter right after a number, so that `1x` is not `1 AS x`.
    fn refuse_junk(&mut self, what: &str) -> Result<()> {
        if starts_word(self.peek(0)) {
            self.take_while(|byte| starts_word(byte) || byte.is_ascii_digit());
            return Err(self.syntax_error(what));
        }
        Ok(())
    }
}

//! What stands between quotes: strings in all their forms, and quoted names.

use super::{Lexer, starts_word};
use crate::error::{Result, checked_text, error};

impl<'a> Lexer<'a> {
    pub(super) fn quoted_name(&mut self) -> Result<String> {
        let mut name = String::new();
        while self.peek(0) == b'"' {
            self.at += 1;
            name.push_str(self.take_while(|byte| byte != b'"'));
            if self.peek(0) != b'"' {
                return Err(self.syntax_error("unterminated quoted identifier"));
            }
            self.at += 1;
            if self.peek(0) == b'"' {
                name.push('"');
            }
        }
        if name.is_empty() {
            Err(self.syntax_error("zero-length delimited identifier"))
        } else {
            Ok(name)
        }
    }

    pub(super) fn dollar_string(&mut self) -> Result<&'a str> {
        self.at += 1;
        self.take_while(|byte| starts_word(byte) || byte.is_ascii_digit());
        if self.peek(0) != b'$' {
            self.at = self.start + 1;
            return Err(self.syntax_error("syntax error"));
        }
        let (tag, rest) = self.text[self.start..].split_at(self.at + 1 - self.start);
        let Some(length) = rest.find(tag) else {
            self.at = self.text.len();
            return Err(self.syntax_error("unterminated dollar-quoted string"));
        };
        self.at += 1 + length + tag.len();
        Ok(&rest[..length])
    }

    /// Reads a string whose quote stands after `prefix_length` letters. Escapes may spell any
    /// bytes, so the result is checked to be text.
    pub(super) fn string(&mut self, prefix_length: usize, has_escapes: bool) -> Result<String> {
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
                (b'\'', _) => return checked_text(&bytes).map(str::to_owned),
                (b'\\', 1..) => self.escape(&mut bytes)?,
                _ => return Err(self.syntax_error("unterminated quoted string")),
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

    /// Takes up to `max_count` digits. Returns their value, and how many there were.
    fn digits(&mut self, radix: u32, max_count: usize) -> (u32, usize) {
        let mut value = 0u32;
        let mut count = 0;
        while count < max_count
            && let Some(digit) = (self.peek(0) as char).to_digit(radix)
        {
            value = value * radix + digit;
            count += 1;
            self.at += 1;
        }
        (value, count)
    }

    /// Reads one backslash escape of `E'...'`.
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
            // The caller takes the whole of a character of several bytes.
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
                let low = low.ok_or_else(|| self.syntax_error("invalid Unicode surrogate pair"))?;
                code = 0x10000 + ((code & 0x3FF) << 10) + (low & 0x3FF);
            }
            let character = char::from_u32(code).filter(|&character| character != '\0');
            text.push(character.ok_or_else(|| self.syntax_error("invalid Unicode escape value"))?);
        }
        Ok(text)
    }

    /// Resolves the escapes of `U&'...'`, taking a following UESCAPE clause into account.
    pub(super) fn unicode_escapes(&mut self, raw: &str) -> Result<String> {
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

    /// Takes `UESCAPE '!'` if it follows, and returns the escape character.
    fn escape_clause(&mut self) -> Result<char> {
        let end = self.at;
        self.skip_spaces_and_line_comments();
        if !self.take_while(starts_word).eq_ignore_ascii_case("uescape") {
            self.at = end;
            return Ok('\\');
        }
        self.skip_spaces_and_line_comments();
        if self.peek(0) != b'\'' {
            return Err(self.syntax_error("UESCAPE must be followed by a simple string literal"));
        }
        match *self.string(0, false)?.as_bytes() {
            [byte]
                if !byte.is_ascii_hexdigit()
                    && !byte.is_ascii_whitespace()
                    && !b"+'\"".contains(&byte) =>
            {
                Ok(byte as char)
            }
            _ => Err(self.syntax_error("invalid Unicode escape character")),
        }
    }
}

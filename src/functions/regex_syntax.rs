//! Translates patterns: those of SIMILAR TO into PostgreSQL's regular expressions, and those into
//! the syntax of `fancy-regex`.

use super::pattern::escape_character;
use crate::error::{Error, Result, bail, error};
use crate::types::Value;

/// The escapes that `fancy-regex` lacks or takes for something else, each with its translation.
const ESCAPES: [(&str, &str); 9] = [
    ("\\m", r"\b(?=\w)"),
    ("[[:<:]]", r"\b(?=\w)"),
    ("\\M", r"\b(?<=\w)"),
    ("[[:>:]]", r"\b(?<=\w)"),
    ("\\y", r"\b"),
    ("\\Y", r"\B"),
    ("\\Z", r"\z"),
    ("\\b", r"\x08"),
    ("\\B", r"\\"),
];

pub fn invalid(cause: impl std::fmt::Display) -> Error {
    error!(INVALID_REGULAR_EXPRESSION, "invalid regular expression: {cause}")
}

/// What the flags of a pattern ask for.
#[derive(Default)]
struct Options {
    folds_case: bool,
    dot_takes_newline: bool,
    anchors_at_lines: bool,
    /// White space and comments in the pattern mean nothing.
    is_expanded: bool,
    is_literal: bool,
}

impl Options {
    /// A later flag overrules an earlier one.
    fn parse(flags: impl Iterator<Item = char>) -> Result<Self> {
        let mut options = Self { dot_takes_newline: true, ..Self::default() };
        for flag in flags {
            match flag {
                'i' | 'c' => options.folds_case = flag == 'i',
                'x' | 't' => options.is_expanded = flag == 'x',
                'm' | 'n' | 'p' | 's' | 'w' => {
                    options.dot_takes_newline = matches!(flag, 's' | 'w');
                    options.anchors_at_lines = matches!(flag, 'm' | 'n' | 'w');
                }
                'q' => options.is_literal = true,
                'g' => {}
                'b' | 'e' => {
                    let feature = format!("the regular expression option \"{flag}\"");
                    return Err(Error::unsupported(feature));
                }
                _ => {
                    bail!(INVALID_PARAMETER_VALUE, "invalid regular expression option: \"{flag}\"")
                }
            }
        }
        Ok(options)
    }

    /// The same options as the start of a translated pattern.
    fn prefix(&self) -> String {
        let modes = [
            (self.folds_case, "(?i)"),
            (self.dot_takes_newline, "(?s)"),
            (self.anchors_at_lines, "(?m)"),
            (self.is_expanded && !self.is_literal, "(?x)"),
        ];
        modes.into_iter().filter(|(is_on, _)| *is_on).map(|(_, mode)| mode).collect()
    }
}

/// The flags that a pattern itself begins with, and the rest of it.
fn split_flags(pattern: &str) -> (&str, &str) {
    let pattern = pattern.strip_prefix("***:").unwrap_or(pattern);
    if let Some(literal) = pattern.strip_prefix("***=") {
        return ("q", literal);
    }
    match pattern.strip_prefix("(?").and_then(|rest| rest.split_once(')')) {
        Some((flags, rest)) if flags.bytes().all(|byte| byte.is_ascii_lowercase()) => (flags, rest),
        _ => ("", pattern),
    }
}

/// One of PostgreSQL's regular expressions with its flags, in the syntax of `fancy-regex`.
pub fn translate(pattern: &str, flags: &str) -> Result<String> {
    let (more_flags, mut rest) = split_flags(pattern);
    let options = Options::parse(flags.chars().chain(more_flags.chars()))?;
    let mut out = options.prefix();
    if options.is_literal {
        return Ok(out + &fancy_regex::escape(rest));
    }

    let mut is_in_bracket = false;
    while let Some(character) = rest.chars().next() {
        let mut length = character.len_utf8();
        match (character, ESCAPES.iter().find(|(word, _)| rest.starts_with(word))) {
            (_, Some((word, meaning))) => {
                out.push_str(meaning);
                length = word.len();
            }
            ('\\', _) => {
                let escaped = rest[1..]
                    .chars()
                    .next()
                    .ok_or_else(|| invalid("invalid escape \\ sequence"))?;
                length += escaped.len_utf8();
                out += &if escaped.is_ascii_alphanumeric() {
                    format!("\\{escaped}")
                } else {
                    format!("\\x{{{:x}}}", escaped as u32)
                };
            }
            ('[', _) if is_in_bracket && rest.starts_with("[:") => {
                length = rest.find(":]").ok_or_else(|| invalid("brackets [] not balanced"))? + 2;
                out.push_str(&rest[..length]);
            }
            ('[', _) if !is_in_bracket => {
                length = if rest.starts_with("[^") { 2 } else { 1 };
                out.push_str(&rest[..length]);
                if length == 2 && !options.dot_takes_newline {
                    out.push_str("\\n");
                }
                if rest[length..].starts_with(']') {
                    out.push_str("\\]");
                    length += 1;
                }
                is_in_bracket = true;
            }
            ('[' | '&' | '~', _) if is_in_bracket => out.extend(['\\', character]),
            ('{', _) if !rest[1..].starts_with(|next: char| next.is_ascii_digit()) => {
                out.push_str("\\{")
            }
            _ => {
                is_in_bracket &= character != ']';
                out.push(character);
            }
        }
        rest = &rest[length..];
    }
    Ok(out)
}

/// The regular expression for a pattern of SIMILAR TO. An escaped double quote begins or ends the
/// part to capture.
pub fn similar(pattern: &str, escape: &str) -> Result<Value> {
    let escape = escape_character(escape.chars())?;
    let mut characters = pattern.chars();
    let mut out = "^(?:".to_owned();
    let mut quote_count = 0;
    let mut is_in_bracket = false;
    while let Some(character) = characters.next() {
        match character {
            _ if Some(character) == escape => match characters.next() {
                Some('"') if !is_in_bracket => {
                    let separator = [")(", ")(?:"].get(quote_count);
                    out.push_str(separator.ok_or_else(|| {
                        error!(
                            INVALID_USE_OF_ESCAPE_CHARACTER,
                            "SQL regular expression may not contain more than two \
                             escape-double-quote separators"
                        )
                    })?);
                    quote_count += 1;
                }
                Some(escaped) => out.extend(['\\', escaped]),
                None => {}
            },
            // What comes before the captured part takes as little as it can.
            '%' if !is_in_bracket => out.push_str(if quote_count == 0 { ".*?" } else { ".*" }),
            '*' | '+' if !is_in_bracket && quote_count == 0 => out.extend([character, '?']),
            '_' if !is_in_bracket => out.push('.'),
            '(' if !is_in_bracket => out.push_str("(?:"),
            '\\' | '.' | '^' | '$' if !is_in_bracket || character == '\\' => {
                out.extend(['\\', character])
            }
            _ => {
                is_in_bracket = character == '[' || is_in_bracket && character != ']';
                out.push(character);
            }
        }
    }
    Ok((out + ")$").into())
}

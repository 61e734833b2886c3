//! A statement with parameters in the place of those literals that are plainly just values.

use super::lexer::{Kind, Token, tokens};
use crate::types::{Type, put};

pub struct Template {
    /// Ends in a comment that tells the types, so that equal texts can share a plan.
    pub text: String,
    /// A string's type is unknown.
    pub literals: Vec<(Type, smol_str::SmolStr)>,
}

fn type_of(kind: Kind, text: &str) -> (Type, char) {
    match text.parse::<i64>() {
        _ if kind == Kind::String => (Type::UNKNOWN, 's'),
        Ok(number) if i32::try_from(number).is_ok() => (Type::INT4, 'i'),
        Ok(_) => (Type::INT8, 'l'),
        Err(_) => (Type::NUMERIC, 'n'),
    }
}

impl Template {
    /// `None` unless the text is one query, one write, or the start or end of a transaction.
    pub fn of(text: &str) -> Option<Self> {
        let mut tokens = tokens(text).map_while(Result::ok);
        let mut last = tokens.next()?;
        let is_insert = last.text == "insert";
        if !matches!(
            last.text.as_str(),
            "select" | "insert" | "update" | "delete" | "begin" | "start" | "commit" | "end" | "rollback"
        ) {
            return None;
        }
        let mut template = Self { text: String::with_capacity(text.len() + 32), literals: Vec::new() };
        let (mut kinds, mut copied, mut depth, mut is_in_values) =
            (smallvec::SmallVec::<[char; 16]>::new(), 0, 0, false);
        let (mut takes_value, mut sign, mut pending) = (false, None, None::<Token>);
        while last.kind != Kind::End {
            let token = tokens.next().filter(|token| token.kind != Kind::Parameter)?;
            let word = if matches!(token.kind, Kind::Symbol | Kind::Word) { token.text.as_str() } else { "" };
            if last.kind == Kind::Symbol && last.text == ";" && token.kind != Kind::End {
                return None;
            }
            // These bind tighter than a sign does.
            if let Some(literal) = pending.take().filter(|_| !matches!(word, "::" | "[" | "." | "collate")) {
                let (ty, letter) = type_of(literal.kind, &literal.text);
                template.literals.push((ty, literal.text));
                template.text += &text[std::mem::replace(&mut copied, literal.end as usize)..literal.start as usize];
                put!(&mut template.text, " ${} ", template.literals.len());
                kinds.push(letter);
            }
            pending = match (token.kind, sign.take()) {
                (Kind::Number, Some(start)) => {
                    Some(Token { text: smol_str::format_smolstr!("-{}", token.text), start, ..token })
                }
                (Kind::Number | Kind::String, None) if takes_value => Some(token.clone()),
                _ => None,
            };
            sign = (takes_value && word == "-").then_some(token.start);
            depth += i32::from(word == "(") - i32::from(word == ")");
            is_in_values = is_in_values && (depth > 0 || matches!(word, ")" | ",")) || is_insert && word == "values";
            takes_value = matches!(word, "=" | "<" | ">" | "<=" | ">=" | "<>" | "+" | "between" | "and")
                || is_in_values && depth == 1 && matches!(word, "(" | ",");
            last = token;
        }
        template.text.extend([&text[copied..], "\n--"]);
        template.text.extend(kinds);
        Some(template)
    }
}

/// What a string means can depend on the settings and the clock, as `date '1/2/3'` and `'now'` do.
pub fn has_string(text: &str) -> bool {
    tokens(text)
        .map_while(Result::ok)
        .take_while(|token| token.kind != Kind::End)
        .any(|token| token.kind == Kind::String)
}

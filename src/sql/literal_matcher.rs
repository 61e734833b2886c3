//! A statement with parameters in the place of those literals that are plainly just values.

use std::ops::Range;

use smallvec::SmallVec;

use super::lexer::{Kind, Token, tokens};
use crate::types::{Type, put};

pub struct Template {
    /// Ends in a comment that tells the types, so that equal texts can share a plan.
    pub text: String,
    /// A string's type is unknown.
    pub literals: Vec<(Type, smol_str::SmolStr)>,
    spans: Vec<Range<usize>>,
}

/// The text around the literals of a statement in which all are `integer`s. Matching it takes no
/// lexer.
pub struct LiteralMatcher(Vec<Box<str>>);

impl LiteralMatcher {
    /// The literals, if the text has the same template.
    pub fn literals<'t>(&self, text: &'t str) -> Option<SmallVec<[&'t str; 8]>> {
        let (mut rest, mut literals) = (text.strip_prefix(&*self.0[0])?, SmallVec::new());
        for piece in &self.0[1..] {
            let sign = usize::from(rest.starts_with('-'));
            let (literal, after) = rest
                .split_at(sign + rest.bytes().skip(sign).take_while(u8::is_ascii_digit).count());
            literals.push(literal.parse::<i32>().is_ok().then_some(literal)?);
            rest = after.strip_prefix(&**piece)?;
        }
        rest.is_empty().then_some(literals)
    }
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
            "select"
                | "insert"
                | "update"
                | "delete"
                | "begin"
                | "start"
                | "commit"
                | "end"
                | "rollback"
        ) {
            return None;
        }
        let mut template = Self {
            text: String::with_capacity(text.len() + 32),
            literals: Vec::new(),
            spans: Vec::new(),
        };
        let (mut kinds, mut copied, mut depth, mut is_in_values) =
            (SmallVec::<[char; 16]>::new(), 0, 0, false);
        let (mut takes_value, mut sign, mut pending) = (false, None, None::<Token>);
        while last.kind != Kind::End {
            let token = tokens.next().filter(|token| token.kind != Kind::Parameter)?;
            let word = if matches!(token.kind, Kind::Symbol | Kind::Word) {
                token.text.as_str()
            } else {
                ""
            };
            if last.kind == Kind::Symbol && last.text == ";" && token.kind != Kind::End {
                return None;
            }
            // These bind tighter than a sign does.
            if let Some(literal) =
                pending.take().filter(|_| !matches!(word, "::" | "[" | "." | "collate"))
            {
                let (ty, letter) = type_of(literal.kind, &literal.text);
                template.literals.push((ty, literal.text));
                template.spans.push(literal.start as usize..literal.end as usize);
                template.text += &text
                    [std::mem::replace(&mut copied, literal.end as usize)..literal.start as usize];
                put!(&mut template.text, " ${} ", template.literals.len());
                kinds.push(letter);
            }
            pending = match (token.kind, sign.take()) {
                (Kind::Number, Some(start)) => Some(Token {
                    text: smol_str::format_smolstr!("-{}", token.text),
                    start,
                    ..token
                }),
                (Kind::Number | Kind::String, None) if takes_value => Some(token.clone()),
                _ => None,
            };
            sign = (takes_value && word == "-").then_some(token.start);
            depth += i32::from(word == "(") - i32::from(word == ")");
            is_in_values = is_in_values && (depth > 0 || matches!(word, ")" | ","))
                || is_insert && word == "values";
            takes_value =
                matches!(word, "=" | "<" | ">" | "<=" | ">=" | "<>" | "+" | "between" | "and")
                    || is_in_values && depth == 1 && matches!(word, "(" | ",");
            last = token;
        }
        template.text.extend([&text[copied..], "\n--"]);
        template.text.extend(kinds);
        Some(template)
    }

    /// `text` is the one that it was made of.
    pub fn matcher(&self, text: &str) -> Option<LiteralMatcher> {
        let starts = [0].into_iter().chain(self.spans.iter().map(|span| span.end));
        let ends = self.spans.iter().map(|span| span.start).chain([text.len()]);
        let pieces: Vec<Box<str>> =
            starts.zip(ends).map(|(start, end)| text[start..end].into()).collect();
        // Neither a digit nor a sign may become a part of the token before.
        let ends_token =
            |piece: &str| piece.ends_with([' ', '(', ',', '=']) && !piece.ends_with("!=");
        let is_plain = self
            .literals
            .iter()
            .zip(&pieces)
            .all(|((ty, _), before)| *ty == Type::INT4 && ends_token(before));
        is_plain.then_some(LiteralMatcher(pieces))
    }
}

/// What a string means can depend on the settings and the clock, as `date '1/2/3'` and `'now'` do.
pub fn has_string(text: &str) -> bool {
    tokens(text)
        .map_while(Result::ok)
        .take_while(|token| token.kind != Kind::End)
        .any(|token| token.kind == Kind::String)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stencil_matches_only_texts_of_its_template() {
        let literals = [
            "1",
            "-1",
            "007",
            "2147483648",
            "-2147483648",
            "1.5",
            "1e3",
            "-",
            "",
            "- 1",
            "--1",
            "'1'",
            "1x",
        ];
        let befores =
            ["= ", "=", "!=", "<>", "<=", "+", "+ ", "between", "between ", "= -", "in ("];
        let mut match_count = 0;
        for (before, after) in
            befores.iter().flat_map(|before| ["", ";", "::text", ")"].map(|after| (before, after)))
        {
            let texts = literals.map(|literal| format!("SELECT a {before}{literal}{after}"));
            for (known, text) in
                texts.iter().flat_map(|known| texts.iter().map(move |text| (known, text)))
            {
                let Some(template) = Template::of(known) else { continue };
                let Some(found) =
                    template.matcher(known).and_then(|matcher| matcher.literals(text))
                else {
                    continue;
                };
                let own = Template::of(text).unwrap();
                assert_eq!(own.text, template.text, "{known} and {text}");
                assert!(
                    known == text
                        || own.literals.iter().map(|(_, literal)| literal.as_str()).eq(found)
                );
                match_count += usize::from(known != text);
            }
        }
        assert!(match_count > 100);
    }
}

//! Lets queries that differ only in their literals share a plan, without being parsed.
//!
//! ```text
//! text        SELECT a FROM t WHERE k = 7 AND s = 'x' LIMIT 5
//! template    SELECT a FROM t WHERE k =  $1  AND s =  $2  LIMIT 5
//!             --is
//! ```
//!
//! A literal becomes a parameter only where it is plainly just a value: after a comparison, `+`,
//! BETWEEN or AND, or in the VALUES of an INSERT. Elsewhere it may be syntax, as in `ORDER BY 1` or
//! `varchar(5)`, or may matter to the plan, as a LIMIT does.
//!
//! Making a [`Template`] takes the lexer. A [`LiteralMatcher`] spares a later text even that.

use std::ops::Range;

use smallvec::SmallVec;

use super::lexer::{Kind, Token, tokens};
use crate::types::{Type, put};

/// A statement with parameters in the place of some literals.
pub struct Template {
    /// Ends in a comment that tells the types, so that equal texts can share a plan.
    pub text: String,
    /// The type and the text of each. A string's type is unknown.
    pub literals: Vec<(Type, smol_str::SmolStr)>,
    /// Where each literal stood in the original text.
    spans: Vec<Range<usize>>,
}

/// The text around the literals of a statement in which all are `integer`s. Matching it takes no
/// lexer.
pub struct LiteralMatcher(Vec<Box<str>>);

impl LiteralMatcher {
    /// The literals, if the text has the same template.
    pub fn literals<'t>(&self, text: &'t str) -> Option<SmallVec<[&'t str; 8]>> {
        let mut rest = text.strip_prefix(&*self.0[0])?;
        let mut literals = SmallVec::new();
        for piece in &self.0[1..] {
            let sign = usize::from(rest.starts_with('-'));
            let digits = rest.bytes().skip(sign).take_while(u8::is_ascii_digit).count();
            let (literal, after) = rest.split_at(sign + digits);
            literal.parse::<i32>().ok()?;
            literals.push(literal);
            rest = after.strip_prefix(&**piece)?;
        }
        rest.is_empty().then_some(literals)
    }
}

/// The type of a literal, and the letter for it in a template's comment.
fn type_of(kind: Kind, text: &str) -> (Type, char) {
    match text.parse::<i64>() {
        _ if kind == Kind::String => (Type::UNKNOWN, 's'),
        Ok(number) if i32::try_from(number).is_ok() => (Type::INT4, 'i'),
        Ok(_) => (Type::INT8, 'l'),
        Err(_) => (Type::NUMERIC, 'n'),
    }
}

/// Follows the tokens of a statement far enough to know where a literal is just a value.
#[derive(Default)]
struct Place {
    is_insert: bool,
    /// How many parentheses are open.
    depth: i32,
    is_in_values: bool,
    /// Whether a literal that comes next is just a value.
    takes_value: bool,
}

impl Place {
    /// `word` is empty for a token that is neither a keyword nor a symbol.
    fn advance(&mut self, word: &str) {
        self.depth += i32::from(word == "(") - i32::from(word == ")");
        if self.is_insert && word == "values" {
            self.is_in_values = true;
        } else if self.depth <= 0 && !matches!(word, ")" | ",") {
            self.is_in_values = false;
        }
        self.takes_value = match word {
            "=" | "<" | ">" | "<=" | ">=" | "<>" | "+" | "between" | "and" => true,
            "(" | "," => self.is_in_values && self.depth == 1,
            _ => false,
        };
    }
}

impl Template {
    /// `None` unless the text is one query, one write, or the start or end of a transaction.
    pub fn of(text: &str) -> Option<Self> {
        let mut tokens = tokens(text).map_while(Result::ok);
        let mut last = tokens.next()?;
        let verb = last.text.as_str();
        if !matches!(verb, "select" | "insert" | "update" | "delete")
            && !matches!(verb, "begin" | "start" | "commit" | "end" | "rollback")
        {
            return None;
        }

        let mut template = Self {
            text: String::with_capacity(text.len() + 32),
            literals: Vec::new(),
            spans: Vec::new(),
        };
        let mut type_letters = SmallVec::<[char; 16]>::new();
        let mut place = Place { is_insert: verb == "insert", ..Place::default() };
        // Where a minus stands that the next token would take as its sign.
        let mut minus_start = None;
        // A literal that waits for the token after it.
        let mut pending = None;
        while last.kind != Kind::End {
            let token = tokens.next()?;
            let follows_semicolon = last.kind == Kind::Symbol && last.text == ";";
            if token.kind == Kind::Parameter || follows_semicolon && token.kind != Kind::End {
                return None;
            }
            let word = match token.kind {
                Kind::Symbol | Kind::Word => token.text.as_str(),
                _ => "",
            };
            // These bind tighter than a sign does.
            if let Some(literal) = pending.take()
                && !matches!(word, "::" | "[" | "." | "collate")
            {
                type_letters.push(template.replace(literal, text));
            }
            pending = match (token.kind, minus_start) {
                (Kind::Number, Some(start)) => {
                    let text = smol_str::format_smolstr!("-{}", token.text);
                    Some(Token { text, start, ..token })
                }
                (Kind::Number | Kind::String, None) if place.takes_value => Some(token.clone()),
                _ => None,
            };
            minus_start = (place.takes_value && word == "-").then_some(token.start);
            place.advance(word);
            last = token;
        }

        template.text.extend([&text[template.copied_bytes()..], "\n--"]);
        template.text.extend(type_letters);
        Some(template)
    }

    /// How much of the original text the template covers so far.
    fn copied_bytes(&self) -> usize {
        self.spans.last().map_or(0, |span| span.end)
    }

    /// Copies `text` up to a literal, and adds a parameter for it. Returns the letter of its type.
    fn replace(&mut self, literal: Token, text: &str) -> char {
        let (ty, letter) = type_of(literal.kind, &literal.text);
        let span = literal.start as usize..literal.end as usize;
        self.text += &text[self.copied_bytes()..span.start];
        self.literals.push((ty, literal.text));
        self.spans.push(span);
        put!(&mut self.text, " ${} ", self.literals.len());
        letter
    }

    /// Makes a matcher for texts like `text`, which this template was made of. `None` unless all
    /// the literals are integers that stand apart.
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

/// Whether a text has a string literal. What one means can depend on the settings and the clock, as
/// `date '1/2/3'` and `'now'` do.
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
    fn a_matcher_matches_only_texts_of_its_template() {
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
                let actual = Template::of(text).unwrap();
                assert_eq!(actual.text, template.text, "{known} and {text}");
                assert!(
                    known == text
                        || actual.literals.iter().map(|(_, literal)| literal.as_str()).eq(found)
                );
                match_count += usize::from(known != text);
            }
        }
        assert!(match_count > 100);
    }
}

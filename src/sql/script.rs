//! SQL text as a whole: cutting it into statements, and making it fit for a log.

use super::lexer::{Kind, tokenize, tokens};

/// Where each statement that a semicolon ends is over, and whether more than blanks and comments
/// follows the last. `None` inside a string or a comment.
pub fn statement_ends(text: &str) -> Option<(Vec<usize>, bool)> {
    let tokens = match tokenize(text) {
        Ok(tokens) => tokens,
        Err(error) if error.message.starts_with("unterminated") => return None,
        // Running it will report the fault.
        Err(_) => return Some((vec![text.len()], false)),
    };
    let mut ends = Vec::new();
    let mut brackets = 0_usize;
    // Open BEGIN ATOMIC blocks, and the CASEs in them, which END closes too.
    let mut blocks = 0_usize;
    let mut is_open = false;
    for pair in tokens.windows(2) {
        is_open = true;
        match (pair[0].kind, pair[0].text.as_str()) {
            (Kind::Symbol, "(") => brackets += 1,
            (Kind::Symbol, ")") => brackets = brackets.saturating_sub(1),
            (Kind::Word, "begin") if pair[1].text == "atomic" => blocks += 1,
            (Kind::Word, "case") if blocks > 0 => blocks += 1,
            (Kind::Word, "end") => blocks = blocks.saturating_sub(1),
            (Kind::Symbol, ";") if brackets + blocks == 0 => {
                ends.push(pair[0].end as usize);
                is_open = false;
            }
            _ => {}
        }
    }
    Some((ends, is_open))
}

/// Shows a text with no comments and with every string emptied, since any may hold a password.
/// A precision, as in `{:.100}`, is the most bytes that are shown.
pub struct Redacted<'a>(pub &'a str);

impl std::fmt::Display for Redacted<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut room = f.precision().unwrap_or(usize::MAX);
        let mut end = 0;
        for token in tokens(self.0).map_while(Result::ok) {
            if token.kind == Kind::End {
                break;
            }
            let gap = if token.start > end && end > 0 { " " } else { "" };
            let shown = if token.kind == Kind::String {
                "'...'"
            } else {
                &self.0[token.start as usize..token.end as usize]
            };
            let Some(left) = room.checked_sub(gap.len() + shown.len()) else {
                return f.write_str(" ...");
            };
            write!(f, "{gap}{shown}")?;
            room = left;
            end = token.end;
        }
        Ok(())
    }
}

//! Regular expressions and SIMILAR TO. Patterns are translated for `fancy-regex`.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use fancy_regex::Regex;
use foldhash::HashMap;

use super::pattern::escape_character;
use super::{Table, rows};
use crate::catalog::FunctionProperties;
use crate::error::{Error, Result, bail, error};
use crate::runtime::check_size;
use crate::types::text::split_at_character;
use crate::types::{Array, Type, Value};

const CACHED_PATTERNS: usize = 64;

fn invalid(cause: impl std::fmt::Display) -> Error {
    error!(INVALID_REGULAR_EXPRESSION, "invalid regular expression: {cause}")
}

fn translate(pattern: &str, flags: &str) -> Result<String> {
    let pattern = pattern.strip_prefix("***:").unwrap_or(pattern);
    let embedded = pattern
        .strip_prefix("(?")
        .and_then(|rest| rest.split_once(')'))
        .filter(|(letters, _)| letters.bytes().all(|byte| byte.is_ascii_lowercase()));
    let (more_flags, mut rest) = embedded
        .or(pattern.strip_prefix("***=").map(|literal| ("q", literal)))
        .unwrap_or(("", pattern));
    let (
        mut folds_case,
        mut dot_takes_newline,
        mut anchors_at_lines,
        mut is_expanded,
        mut is_literal,
    ) = (false, true, false, false, false);
    for flag in flags.chars().chain(more_flags.chars()) {
        match flag {
            'i' | 'c' => folds_case = flag == 'i',
            'x' | 't' => is_expanded = flag == 'x',
            'm' | 'n' | 'p' | 's' | 'w' => {
                (dot_takes_newline, anchors_at_lines) =
                    (matches!(flag, 's' | 'w'), matches!(flag, 'm' | 'n' | 'w'))
            }
            'q' => is_literal = true,
            'g' => {}
            'b' | 'e' => {
                return Err(Error::unsupported(format!(
                    "the regular expression option \"{flag}\""
                )));
            }
            _ => bail!(INVALID_PARAMETER_VALUE, "invalid regular expression option: \"{flag}\""),
        }
    }
    let modes = [
        (folds_case, "(?i)"),
        (dot_takes_newline, "(?s)"),
        (anchors_at_lines, "(?m)"),
        (is_expanded && !is_literal, "(?x)"),
    ];
    let mut out: String =
        modes.into_iter().filter(|(is_on, _)| *is_on).map(|(_, mode)| mode).collect();
    if is_literal {
        return Ok(out + &fancy_regex::escape(rest));
    }
    const WORDS: [(&str, &str); 9] = [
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
    let mut is_in_bracket = false;
    while let Some(character) = rest.chars().next() {
        let mut length = character.len_utf8();
        match (character, WORDS.iter().find(|(word, _)| rest.starts_with(word))) {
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
                out.extend([
                    &rest[..length],
                    if length == 2 && !dot_takes_newline { "\\n" } else { "" },
                ]);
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

fn compile(pattern: &str, flags: &str) -> Result<Rc<Regex>> {
    thread_local!(static CACHE: RefCell<HashMap<(String, String), Rc<Regex>>> = RefCell::default());
    CACHE.with_borrow_mut(|cache| {
        let key = (pattern.to_owned(), flags.to_owned());
        if let Some(known) = cache.get(&key) {
            return Ok(known.clone());
        }
        if cache.len() >= CACHED_PATTERNS {
            cache.clear();
        }
        let regex = Rc::new(Regex::new(&translate(pattern, flags)?).map_err(invalid)?);
        Ok(cache.entry(key).or_insert(regex).clone())
    })
}

/// Where the whole pattern matched, and then each group.
type Match = Vec<Option<Range<usize>>>;

/// Up to `most` matches, from the character `start` on, which counts from 1.
fn find(text: &Value, pattern: &Value, flags: &str, start: i64, most: usize) -> Result<Vec<Match>> {
    let (regex, text) = (compile(pattern.text(), flags)?, text.text());
    let (mut at, mut found) = (split_at_character(text, start as usize - 1).0.len(), Vec::new());
    while at <= text.len() && found.len() < most {
        let Some(captures) = regex.captures_from_pos(text, at).map_err(invalid)? else { break };
        let groups: Match = captures.iter().map(|group| group.map(|group| group.range())).collect();
        let whole = whole(&groups);
        at = if whole.is_empty() {
            whole.end + text[whole.end..].chars().next().map_or(1, char::len_utf8)
        } else {
            whole.end
        };
        found.push(groups);
        check_size(found.len() * 64)?;
    }
    Ok(found)
}

fn whole(groups: &Match) -> Range<usize> {
    groups[0].clone().unwrap_or_default()
}

fn part(text: &Value, range: Option<&Option<Range<usize>>>) -> Value {
    range.cloned().flatten().map(|range| &text.text()[range]).into()
}

fn groups_of(text: &Value, groups: &Match) -> Value {
    Array::list(
        Type::TEXT,
        groups
            .iter()
            .skip(usize::from(groups.len() > 1))
            .map(|group| part(text, Some(group)))
            .collect(),
    )
    .into()
}

fn local_flags(flags: &Value) -> Result<&str> {
    if flags.text().contains('g') {
        bail!(INVALID_PARAMETER_VALUE, "this function does not support the \"global\" option");
    }
    Ok(flags.text())
}

fn at_least(value: &Value, least: i64, name: &str) -> Result<i64> {
    Some(value.int()).filter(|&value| value >= least).ok_or_else(|| {
        error!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"{name}\": {}", value.int())
    })
}

/// The range of one group of one match. `args` are the text, the pattern, the start and the number
/// of the match.
fn locate(args: &[Value], flags: &Value, group: &Value) -> Result<Option<Range<usize>>> {
    let (number, group) =
        (at_least(&args[3], 1, "n")? as usize, at_least(group, 0, "subexpr")? as usize);
    let found =
        find(&args[0], &args[1], local_flags(flags)?, at_least(&args[2], 1, "start")?, number)?;
    Ok(found.get(number - 1).and_then(|groups| {
        groups.get(if groups.len() == 1 && group == 1 { 0 } else { group })?.clone()
    }))
}

/// `number` picks one match, and zero all.
fn replace(args: &[Value], flags: &str, start: i64, number: usize) -> Result<Value> {
    let (text, mut out, mut copied) = (args[0].text(), String::new(), 0);
    for groups in
        find(&args[0], &args[1], flags, start, if number == 0 { usize::MAX } else { number })?
            .iter()
            .skip(number.saturating_sub(1))
    {
        out.push_str(&text[copied..whole(groups).start]);
        let mut template = args[2].text().chars().peekable();
        while let Some(character) = template.next() {
            match template
                .next_if(|next| character == '\\' && matches!(next, '1'..='9' | '&' | '\\'))
            {
                None | Some('\\') => out.push(character),
                Some(group) => out.extend(
                    groups
                        .get(group.to_digit(10).unwrap_or(0) as usize)
                        .cloned()
                        .flatten()
                        .map(|range| &text[range]),
                ),
            }
            check_size(out.len())?;
        }
        copied = whole(groups).end;
    }
    Ok((out + &text[copied..]).into())
}

fn split(args: &[Value]) -> Result<Vec<Value>> {
    let (text, mut parts, mut start) = (args[0].text(), Vec::new(), 0);
    for separator in
        find(&args[0], &args[1], local_flags(&args[2])?, 1, usize::MAX)?.iter().map(whole)
    {
        // An empty match counts only between two characters that no other match has taken.
        if separator.start < text.len() && separator.end > start {
            parts.push(text[std::mem::replace(&mut start, separator.end)..separator.start].into());
        }
    }
    parts.push(text[start..].into());
    Ok(parts)
}

/// The regular expression for a pattern of SIMILAR TO. An escaped double quote begins or ends the
/// part to capture.
fn similar(pattern: &str, escape: &str) -> Result<Value> {
    let (escape, mut characters) = (escape_character(escape.chars())?, pattern.chars());
    let (mut out, mut quote_count, mut is_in_bracket) = ("^(?:".to_owned(), 0, false);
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
                escaped => out.extend(escaped.into_iter().flat_map(|escaped| ['\\', escaped])),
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

fn first_group(text: &Value, pattern: &Value) -> Result<Value> {
    Ok(find(text, pattern, "", 1, 1)?
        .first()
        .map(|groups| part(text, groups.get(1).or(groups.first())))
        .into())
}

pub fn register(table: &mut Table) {
    let is_match = |args: &[Value], flags: &str| {
        compile(args[1].text(), flags)?.is_match(args[0].text()).map_err(invalid)
    };
    for ty in ["text", "bpchar", "name"] {
        for (name, flags, is_negated) in
            [("~", "", false), ("!~", "", true), ("~*", "i", false), ("!~*", "i", true)]
        {
            table.function(format!("{name}({ty}, text) bool"), move |args| {
                Ok((is_match(args, flags)? != is_negated).into())
            });
        }
    }
    table.function("regexp_like(text, text, text = '') bool", move |args| {
        is_match(args, local_flags(&args[2])?).map(Value::from)
    });
    table.function("similar_to_escape(text, text = '\\') text", |args| {
        similar(args[0].text(), args[1].text())
    });
    table.function("substring(text, text) text", |args| first_group(&args[0], &args[1]));
    table.function("substring(text, text, text) text", |args| {
        first_group(&args[0], &similar(args[1].text(), args[2].text())?)
    });
    table.function("regexp_match(text, text, text = '') text[]", |args| {
        Ok(find(&args[0], &args[1], local_flags(&args[2])?, 1, 1)?
            .first()
            .map(|groups| groups_of(&args[0], groups))
            .into())
    });
    table.set("regexp_matches(text, text, text = '') text[]", |_, args| {
        let found = find(
            &args[0],
            &args[1],
            args[2].text(),
            1,
            if args[2].text().contains('g') { usize::MAX } else { 1 },
        )?;
        rows(found.iter().map(|groups| groups_of(&args[0], groups)).collect::<Vec<_>>())
    });
    table.function("regexp_count(text, text, int4 = 1, text = '') int4", |args| {
        Ok(find(
            &args[0],
            &args[1],
            local_flags(&args[3])?,
            at_least(&args[2], 1, "start")?,
            usize::MAX,
        )?
        .len()
        .into())
    });
    table.function(
        "regexp_substr(text, text, int4 = 1, int4 = 1, text = '', int4 = 0) text",
        |args| Ok(part(&args[0], Some(&locate(args, &args[4], &args[5])?))),
    );
    table.function(
        "regexp_instr(text, text, int4 = 1, int4 = 1, int4 = 0, text = '', int4 = 0) int4",
        |args| {
            let wants_end =
                at_least(&args[4], if args[4].int() > 1 { i64::MAX } else { 0 }, "endoption")? == 1;
            Ok(locate(args, &args[5], &args[6])?
                .map_or(0, |range| {
                    args[0].text()[..if wants_end { range.end } else { range.start }]
                        .chars()
                        .count()
                        + 1
                })
                .into())
        },
    );
    table.function("regexp_replace(text, text, text, text = '') text", |args| {
        replace(args, args[3].text(), 1, usize::from(!args[3].text().contains('g')))
    });
    table.function("regexp_replace(text, text, text, int4, int4 = 1, text = '') text", |args| {
        replace(
            args,
            args[5].text(),
            at_least(&args[3], 1, "start")?,
            at_least(&args[4], 0, "n")? as usize,
        )
    });
    table.function("regexp_split_to_array(text, text, text = '') text[]", |args| {
        Ok(Array::list(Type::TEXT, split(args)?).into())
    });
    table.set("regexp_split_to_table(text, text, text = '') text", |_, args| rows(split(args)?));

    table.declare("~ !~ ~* !~* regexp_like", FunctionProperties::TAKES_REGEX);
    table.declare(
        "substring regexp_match regexp_matches regexp_count regexp_substr regexp_instr",
        FunctionProperties::TAKES_REGEX | FunctionProperties::EXTRACTS_MATCH,
    );
    table.declare(
        "regexp_replace regexp_split_to_array regexp_split_to_table",
        FunctionProperties::TAKES_REGEX | FunctionProperties::EXTRACTS_MATCH,
    );
    table.declare("similar_to_escape", FunctionProperties::TRANSLATES_SIMILAR);
}

pub fn is_match(text: &str, pattern: &str, flags: &str) -> Result<bool> {
    compile(pattern, flags)?.is_match(text).map_err(invalid)
}

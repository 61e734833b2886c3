//! The functions and operators of regular expressions, and SIMILAR TO.
//!
//! `fancy-regex` does the matching, on patterns that [`super::regex_syntax`] has translated for it.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use fancy_regex::Regex;
use foldhash::HashMap;

use super::regex_syntax::{invalid, similar, translate};
use super::{Rows, Table, rows};
use crate::catalog::FunctionProperties;
use crate::error::{Result, bail};
use crate::runtime::check_size;
use crate::types::text::split_at_character;
use crate::types::{Array, Type, Value};

const CACHED_PATTERNS: usize = 64;

/// Each thread keeps the patterns that it has compiled, since a query gives one again for each row.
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

/// Up to `limit` matches, from the character `start` on, which counts from 1.
fn find(
    text: &Value,
    pattern: &Value,
    flags: &str,
    start: i64,
    limit: usize,
) -> Result<Vec<Match>> {
    let (regex, text) = (compile(pattern.text(), flags)?, text.text());
    let mut at = split_at_character(text, start as usize - 1).0.len();
    let mut found = Vec::new();
    while at <= text.len() && found.len() < limit {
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

/// The texts of the groups, or of the whole match if the pattern has no group.
fn groups_of(text: &Value, groups: &Match) -> Value {
    let listed = groups.iter().skip(usize::from(groups.len() > 1));
    Array::list(Type::TEXT, listed.map(|group| part(text, Some(group))).collect()).into()
}

/// The flags of a function that looks for one match, or decides for itself how many.
fn local_flags(flags: &Value) -> Result<&str> {
    if flags.text().contains('g') {
        bail!(INVALID_PARAMETER_VALUE, "this function does not support the \"global\" option");
    }
    Ok(flags.text())
}

fn at_least(value: &Value, least: i64, name: &str) -> Result<i64> {
    if value.int() < least {
        bail!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"{name}\": {}", value.int());
    }
    Ok(value.int())
}

/// The range of one group of one match. `args` are the text, the pattern, the start and the number
/// of the match.
fn locate(args: &[Value], flags: &Value, group: &Value) -> Result<Option<Range<usize>>> {
    let number = at_least(&args[3], 1, "n")? as usize;
    let group = at_least(group, 0, "subexpr")? as usize;
    let found =
        find(&args[0], &args[1], local_flags(flags)?, at_least(&args[2], 1, "start")?, number)?;
    Ok(found.get(number - 1).and_then(|groups| {
        groups.get(if groups.len() == 1 && group == 1 { 0 } else { group })?.clone()
    }))
}

/// `number` picks one match, and zero all.
fn replace(args: &[Value], flags: &str, start: i64, number: usize) -> Result<Value> {
    let text = args[0].text();
    let limit = if number == 0 { usize::MAX } else { number };
    let found = find(&args[0], &args[1], flags, start, limit)?;

    let mut out = String::new();
    let mut copied = 0;
    for groups in found.iter().skip(number.saturating_sub(1)) {
        out.push_str(&text[copied..whole(groups).start]);
        expand(args[2].text(), text, groups, &mut out)?;
        copied = whole(groups).end;
    }
    Ok((out + &text[copied..]).into())
}

/// Writes a replacement, in which `\1` to `\9` stand for groups and `\&` for the whole match.
fn expand(replacement: &str, text: &str, groups: &Match, out: &mut String) -> Result<()> {
    let mut characters = replacement.chars().peekable();
    while let Some(character) = characters.next() {
        let is_escape = character == '\\';
        match characters.next_if(|next| is_escape && matches!(next, '1'..='9' | '&' | '\\')) {
            None | Some('\\') => out.push(character),
            Some(group) => {
                if let Some(Some(range)) = groups.get(group.to_digit(10).unwrap_or(0) as usize) {
                    out.push_str(&text[range.clone()]);
                }
            }
        }
        check_size(out.len())?;
    }
    Ok(())
}

fn split(args: &[Value]) -> Result<Vec<Value>> {
    let text = args[0].text();
    let separators = find(&args[0], &args[1], local_flags(&args[2])?, 1, usize::MAX)?;
    let mut parts = Vec::new();
    let mut start = 0;
    for separator in separators.iter().map(whole) {
        // An empty match counts only between two characters that no other match has taken.
        if separator.start < text.len() && separator.end > start {
            parts.push(text[start..separator.start].into());
            start = separator.end;
        }
    }
    parts.push(text[start..].into());
    Ok(parts)
}

/// What the first group matched, or the whole pattern if it has no group.
fn first_group(text: &Value, pattern: &Value) -> Result<Value> {
    let found = find(text, pattern, "", 1, 1)?;
    Ok(found.first().map(|groups| part(text, groups.get(1).or(groups.first()))).into())
}

pub fn register(table: &mut Table) {
    register_tests(table);
    register_extraction(table);
    register_changes(table);
}

fn register_tests(table: &mut Table) {
    for ty in ["text", "bpchar", "name"] {
        for (name, flags, is_negated) in
            [("~", "", false), ("!~", "", true), ("~*", "i", false), ("!~*", "i", true)]
        {
            table.function(format!("{name}({ty}, text) bool"), move |args| {
                Ok((is_match(args[0].text(), args[1].text(), flags)? != is_negated).into())
            });
        }
    }
    table.function("regexp_like(text, text, text = '') bool", |args| {
        is_match(args[0].text(), args[1].text(), local_flags(&args[2])?).map(Value::from)
    });
    table.function("similar_to_escape(text, text = '\\') text", |args| {
        similar(args[0].text(), args[1].text())
    });

    table.declare("~ !~ ~* !~* regexp_like", FunctionProperties::TAKES_REGEX);
    table.declare("similar_to_escape", FunctionProperties::TRANSLATES_SIMILAR);
}

fn register_extraction(table: &mut Table) {
    table.function("substring(text, text) text", |args| first_group(&args[0], &args[1]));
    table.function("substring(text, text, text) text", |args| {
        first_group(&args[0], &similar(args[1].text(), args[2].text())?)
    });
    table.function("regexp_match(text, text, text = '') text[]", |args| {
        let found = find(&args[0], &args[1], local_flags(&args[2])?, 1, 1)?;
        Ok(found.first().map(|groups| groups_of(&args[0], groups)).into())
    });
    table.set("regexp_matches(text, text, text = '') text[]", |_, args| matches(args));
    table.function("regexp_count(text, text, int4 = 1, text = '') int4", count);
    table.function(
        "regexp_substr(text, text, int4 = 1, int4 = 1, text = '', int4 = 0) text",
        |args| Ok(part(&args[0], Some(&locate(args, &args[4], &args[5])?))),
    );
    table.function(
        "regexp_instr(text, text, int4 = 1, int4 = 1, int4 = 0, text = '', int4 = 0) int4",
        position,
    );

    table.declare(
        "substring regexp_match regexp_matches regexp_count regexp_substr regexp_instr",
        FunctionProperties::TAKES_REGEX | FunctionProperties::EXTRACTS_MATCH,
    );
}

fn matches(args: &[Value]) -> Result<Rows> {
    let flags = args[2].text();
    let limit = if flags.contains('g') { usize::MAX } else { 1 };
    let found = find(&args[0], &args[1], flags, 1, limit)?;
    rows(found.iter().map(|groups| groups_of(&args[0], groups)).collect::<Vec<_>>())
}

fn count(args: &[Value]) -> Result<Value> {
    let flags = local_flags(&args[3])?;
    let start = at_least(&args[2], 1, "start")?;
    Ok(find(&args[0], &args[1], flags, start, usize::MAX)?.len().into())
}

/// The character at which a match starts, or the one after its end. 0 if there is no match.
fn position(args: &[Value]) -> Result<Value> {
    let wants_end = match args[4].int() {
        0 => false,
        1 => true,
        other => {
            bail!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"endoption\": {other}")
        }
    };
    let Some(range) = locate(args, &args[5], &args[6])? else { return Ok(Value::Int(0)) };
    let at = if wants_end { range.end } else { range.start };
    Ok((args[0].text()[..at].chars().count() + 1).into())
}

/// Replacing and splitting.
fn register_changes(table: &mut Table) {
    table.function("regexp_replace(text, text, text, text = '') text", |args| {
        replace(args, args[3].text(), 1, usize::from(!args[3].text().contains('g')))
    });
    table.function("regexp_replace(text, text, text, int4, int4 = 1, text = '') text", |args| {
        let start = at_least(&args[3], 1, "start")?;
        let number = at_least(&args[4], 0, "n")? as usize;
        replace(args, args[5].text(), start, number)
    });
    table.function("regexp_split_to_array(text, text, text = '') text[]", |args| {
        Ok(Array::list(Type::TEXT, split(args)?).into())
    });
    table.set("regexp_split_to_table(text, text, text = '') text", |_, args| rows(split(args)?));

    table.declare(
        "regexp_replace regexp_split_to_array regexp_split_to_table",
        FunctionProperties::TAKES_REGEX | FunctionProperties::EXTRACTS_MATCH,
    );
}

/// Whether the pattern matches anywhere in the text. `flags` are PostgreSQL's letters.
pub fn is_match(text: &str, pattern: &str, flags: &str) -> Result<bool> {
    compile(pattern, flags)?.is_match(text).map_err(invalid)
}

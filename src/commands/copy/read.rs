//! Splits COPY data into rows and fields.

use std::ops::Range;

use super::options::{BINARY_SIGNATURE, Format, Options};
use crate::error::{Error, Result, bail};
use crate::runtime::check_size;
use crate::types::encoding::refuse_utf16;
use crate::types::{take, take_sized};

pub struct Reader {
    pub options: Options,
    pub line_number: u64,
    input: Vec<u8>,
    /// Where the next row starts.
    start: usize,
    /// How far the search for its end has come, and whether that is inside quotes.
    scanned: (usize, bool),
    /// The last line ended in a carriage return, so a line feed may follow.
    follows_return: bool,
    has_checked_start: bool,
    has_started: bool,
    has_ended: bool,
    /// The current row, without quotes and escapes.
    plain: Vec<u8>,
    /// Where the row is in `input`, if it has none of those and so was not copied.
    verbatim: Option<Range<usize>>,
    fields: Vec<Option<Range<usize>>>,
}

impl Reader {
    pub fn new(options: Options) -> Self {
        Self {
            options,
            line_number: 0,
            input: Vec::new(),
            start: 0,
            scanned: (0, false),
            follows_return: false,
            has_checked_start: false,
            has_started: false,
            has_ended: false,
            plain: Vec::new(),
            verbatim: None,
            fields: Vec::new(),
        }
    }

    pub fn push(&mut self, bytes: &[u8]) -> Result<()> {
        self.input.drain(..std::mem::take(&mut self.start));
        self.input.extend_from_slice(if self.has_ended { &[] } else { bytes });
        check_size(self.input.len())
    }

    #[inline]
    pub fn row(&self) -> &[u8] {
        self.verbatim.clone().map_or(&self.plain, |line| &self.input[line])
    }

    /// Where each is in [`Self::row`].
    pub fn fields(&self) -> &[Option<Range<usize>>] {
        &self.fields
    }

    /// Names another delimiter as the cause of an error, if that would give the current row the
    /// right count of fields.
    pub fn blame_delimiter(&self, error: Error) -> Error {
        let wanted = self.options.names.len();
        let fits = |other: &u8| {
            self.fields.len() < wanted
                && memchr::memchr_iter(*other, self.row()).count() + 1 >= wanted
        };
        match b";,\t|"
            .iter()
            .copied()
            .filter(|&other| {
                other != self.options.delimiter && self.options.format != Format::Binary
            })
            .find(fits)
        {
            Some(other) => error
                .detail(format!(
                    "The fields seem to be separated by {:?}, but the delimiter is {:?}.",
                    other as char, self.options.delimiter as char
                ))
                .hint("Give the option DELIMITER."),
            None => error,
        }
    }

    /// False if no whole row is there. `is_last` says that no more data will come.
    pub fn next_row(&mut self, is_last: bool) -> Result<bool> {
        self.plain.clear();
        self.fields.clear();
        self.verbatim = None;
        if self.options.format == Format::Binary {
            let has_row = !self.has_ended && self.binary_row()?.is_some();
            if !has_row && is_last && (!self.has_started || self.start < self.input.len()) {
                bail!(BAD_COPY_FILE_FORMAT, "unexpected EOF in COPY data");
            }
            return Ok(has_row);
        }
        if !self.has_checked_start {
            if self.input.len() < 4 && !is_last {
                return Ok(false);
            }
            refuse_utf16(&self.input)?;
            (self.has_checked_start, self.start) =
                (true, if self.input.starts_with("\u{FEFF}".as_bytes()) { 3 } else { 0 });
        }
        let Some((line, is_verbatim)) =
            (!self.has_ended).then(|| self.next_line(is_last)).flatten()
        else {
            return Ok(false);
        };
        self.line_number += 1;
        self.has_ended = self.input[line.clone()] == *b"\\.";
        let is_header = !std::mem::replace(&mut self.has_started, true) && self.options.has_header;
        if self.has_ended || is_header && !self.options.must_match_header {
            return self.next_row(is_last);
        }
        if is_verbatim {
            self.split_verbatim(line)
        } else {
            self.split(line)?
        }
        if is_header && !self.names_the_columns() {
            bail!(BAD_COPY_FILE_FORMAT, "the header line does not match the names of the columns");
        }
        if is_header { self.next_row(is_last) } else { Ok(true) }
    }

    fn names_the_columns(&self) -> bool {
        let Options { names, encoding, .. } = &self.options;
        let given =
            self.fields.iter().map(|field| encoding.decode(&self.row()[field.clone()?]).ok());
        given.eq(names.iter().map(|name| Some(name.as_str().into())))
    }

    /// With whether it surely has no quote or escape.
    fn next_line(&mut self, is_last: bool) -> Option<(Range<usize>, bool)> {
        if self.start < self.input.len()
            && std::mem::take(&mut self.follows_return)
            && self.input[self.start] == b'\n'
        {
            self.start += 1;
        }
        let (Options { format, quote, escape, .. }, rest) =
            (&self.options, &self.input[self.start..]);
        let ((mut at, mut is_quoted), mut is_verbatim) = (self.scanned, self.scanned.0 == 0);
        loop {
            let unscanned = rest.get(at..).unwrap_or_default();
            at += match *format {
                Format::Csv if is_quoted => memchr::memchr2(*quote, *escape, unscanned),
                Format::Csv => memchr::memchr3(b'\n', b'\r', *quote, unscanned),
                _ => memchr::memchr3(b'\n', b'\r', b'\\', unscanned),
            }
            .unwrap_or(unscanned.len());
            let Some(&byte) = rest.get(at) else { break };
            let hides_next = if *format == Format::Csv {
                is_quoted && byte == *escape && escape != quote
            } else {
                byte == b'\\'
            };
            if !is_quoted && matches!(byte, b'\n' | b'\r') {
                let line = self.start..self.start + at;
                (self.start, self.scanned, self.follows_return) =
                    (line.end + 1, (0, false), byte == b'\r');
                return Some((line, is_verbatim));
            }
            is_verbatim = false;
            is_quoted ^= *format == Format::Csv && byte == *quote;
            at += 1 + usize::from(hides_next);
        }
        self.scanned = (at, is_quoted);
        (is_last && !rest.is_empty()).then(|| {
            (std::mem::replace(&mut self.start, self.input.len())..self.input.len(), is_verbatim)
        })
    }

    fn split_verbatim(&mut self, line: Range<usize>) {
        let (options, row, mut start) = (&self.options, &self.input[line.clone()], 0);
        while start <= row.len() && self.fields.len() <= options.names.len() + 1 {
            let end = start + field_length(&row[start..], options.delimiter);
            let is_null = row[start..end] == *options.null.as_bytes()
                && options.force_not_null.get(self.fields.len()) != Some(&true);
            self.fields.push((!is_null).then_some(start..end));
            start = end + 1;
        }
        self.verbatim = Some(line);
    }

    fn split(&mut self, line: Range<usize>) -> Result<()> {
        let (options, mut rest) = (&self.options, &self.input[line]);
        loop {
            let (start, column) = (self.plain.len(), self.fields.len());
            let length = if options.format == Format::Csv {
                unquote(rest, options, &mut self.plain)?
            } else {
                unescape(rest, options.delimiter, &mut self.plain)
            };
            let is_forced = |flags: &[bool]| flags.get(column) == Some(&true);
            let null = options.null.as_bytes();
            let is_null = if rest[..length] == *null {
                !is_forced(&options.force_not_null)
            } else {
                is_forced(&options.force_null) && self.plain[start..] == *null
            };
            self.fields.push((!is_null).then_some(start..self.plain.len()));
            let Some(after) = rest.get(length + 1..).filter(|_| column <= options.names.len())
            else {
                return Ok(());
            };
            rest = after;
        }
    }

    /// `None` if the data so far is too short.
    fn binary_row(&mut self) -> Result<Option<()>> {
        let mut rest = &self.input[self.start..];
        if !self.has_started {
            let (Ok(signature), Ok(flags)) = (take(&mut rest), take(&mut rest)) else {
                return Ok(None);
            };
            if signature != *BINARY_SIGNATURE || u32::from_be_bytes(flags) >> 16 != 0 {
                bail!(BAD_COPY_FILE_FORMAT, "COPY file signature not recognized");
            }
            let Ok(_extension) = take_sized(&mut rest) else { return Ok(None) };
            (self.has_started, self.start) = (true, self.input.len() - rest.len());
        }
        let Ok(count) = take(&mut rest).map(i16::from_be_bytes) else { return Ok(None) };
        if count != -1 && count as usize != self.options.names.len() {
            bail!(
                BAD_COPY_FILE_FORMAT,
                "row field count is {count}, expected {}",
                self.options.names.len()
            );
        }
        let Ok(fields) = (0..count).map(|_| take_sized(&mut rest)).collect::<Result<Vec<_>>>()
        else {
            return Ok(None);
        };
        for field in fields {
            let start = self.plain.len();
            self.plain.extend_from_slice(field.unwrap_or_default());
            self.fields.push(field.map(|_| start..self.plain.len()));
        }
        (self.start, self.has_ended, self.line_number) =
            (self.input.len() - rest.len(), count == -1, self.line_number + 1);
        Ok((count != -1).then_some(()))
    }
}

#[inline]
fn field_length(rest: &[u8], delimiter: u8) -> usize {
    // Most fields end before a call of `memchr` has paid off.
    let (near, far) = rest.split_at(rest.len().min(12));
    let beyond = || {
        near.len()
            + if far.is_empty() { 0 } else { memchr::memchr(delimiter, far).unwrap_or(far.len()) }
    };
    near.iter().position(|&byte| byte == delimiter).unwrap_or_else(beyond)
}

/// Copies one field of the text format, and returns its length as written.
fn unescape(line: &[u8], delimiter: u8, out: &mut Vec<u8>) -> usize {
    let mut at = 0;
    loop {
        let plain = memchr::memchr2(delimiter, b'\\', &line[at..]).unwrap_or(line.len() - at);
        out.extend_from_slice(&line[at..at + plain]);
        at += plain;
        let [b'\\', escaped @ ..] = &line[at..] else { return at };
        let number = |digits: &[u8], radix: u32, most: usize| {
            digits
                .iter()
                .take(most)
                .map_while(|&digit| (digit as char).to_digit(radix))
                .fold((0, 0), |(value, count), digit| (value * radix + digit, count + 1))
        };
        let (byte, length) = match escaped {
            [] => return at + 1,
            [b'0'..=b'7', ..] => number(escaped, 8, 3),
            [b'x', digit, ..] if digit.is_ascii_hexdigit() => {
                (number(&escaped[1..], 16, 2).0, number(&escaped[1..], 16, 2).1 + 1)
            }
            [other, ..] => (
                b"btnvfr"
                    .iter()
                    .position(|letter| letter == other)
                    .map_or((*other).into(), |index| index as u32 + 8),
                1,
            ),
        };
        out.push(byte as u8);
        at += 1 + length;
    }
}

/// Copies one field of CSV, and returns its length as written.
fn unquote(line: &[u8], options: &Options, out: &mut Vec<u8>) -> Result<usize> {
    let (mut at, mut is_quoted) = (0, false);
    loop {
        match line[at..] {
            [] if is_quoted => bail!(BAD_COPY_FILE_FORMAT, "unterminated CSV quoted field"),
            [] => return Ok(at),
            [byte, ..] if !is_quoted && byte == options.delimiter => return Ok(at),
            [byte, next, ..]
                if is_quoted
                    && byte == options.escape
                    && (next == options.quote || next == options.escape) =>
            {
                out.push(next);
                at += 1;
            }
            [byte, ..] if byte == options.quote => is_quoted = !is_quoted,
            [byte, ..] => out.push(byte),
        }
        at += 1;
    }
}

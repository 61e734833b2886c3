//! Splits COPY data into rows and fields.
//!
//! A line of text or CSV takes two passes: one finds its end, and the other its fields. The first
//! also notes whether the line has any quote or escape. Most have none, and their fields are then
//! ranges of the input, with nothing copied.

use std::ops::Range;

use super::options::{BINARY_SIGNATURE, Format, Options};
use crate::error::{Error, Result, bail};
use crate::runtime::check_size;
use crate::types::encoding::refuse_utf16;
use crate::types::{take, take_sized};

const BYTE_ORDER_MARK: &[u8] = "\u{FEFF}".as_bytes();
/// A line that ends the data.
const END_MARKER: &[u8] = b"\\.";

pub struct Reader {
    pub options: Options,
    pub line_number: u64,
    input: Vec<u8>,
    /// Where the next row starts.
    start: usize,
    /// How far the search for its end has come.
    scanned: Progress,
    /// The last line ended in a carriage return, so a line feed may follow.
    follows_return: bool,
    /// The first bytes have been searched for a byte-order mark.
    has_checked_start: bool,
    /// The first line, or the header of the binary format, has been read.
    has_started: bool,
    has_ended: bool,
    /// The current row, without quotes and escapes.
    plain: Vec<u8>,
    /// Where the row is in `input`, if it has none of those and so was not copied.
    verbatim: Option<Range<usize>>,
    /// `None` is null.
    fields: Vec<Option<Range<usize>>>,
}

#[derive(Clone, Copy, Default)]
struct Progress {
    length: usize,
    is_quoted: bool,
}

struct Line {
    range: Range<usize>,
    /// Whether it surely has no quote or escape.
    is_verbatim: bool,
}

impl Reader {
    pub fn new(options: Options) -> Self {
        Self {
            options,
            line_number: 0,
            input: Vec::new(),
            start: 0,
            scanned: Progress::default(),
            follows_return: false,
            has_checked_start: false,
            has_started: false,
            has_ended: false,
            plain: Vec::new(),
            verbatim: None,
            fields: Vec::new(),
        }
    }

    /// Appends data, and frees the rows that have been read. What comes after the end is ignored.
    pub fn push(&mut self, bytes: &[u8]) -> Result<()> {
        self.input.drain(..std::mem::take(&mut self.start));
        if !self.has_ended {
            self.input.extend_from_slice(bytes);
        }
        check_size(self.input.len())
    }

    /// The bytes of the current row.
    #[inline]
    pub fn row(&self) -> &[u8] {
        self.verbatim.clone().map_or(&self.plain, |line| &self.input[line])
    }

    /// Where each field is in [`Self::row`].
    pub fn fields(&self) -> &[Option<Range<usize>>] {
        &self.fields
    }

    /// Names another delimiter as the cause of an error, if that would give the current row the
    /// right count of fields.
    pub fn blame_delimiter(&self, error: Error) -> Error {
        let wanted = self.options.names.len();
        if self.options.format == Format::Binary || self.fields.len() >= wanted {
            return error;
        }
        let delimiter = self.options.delimiter;
        let fits = |other: u8| memchr::memchr_iter(other, self.row()).count() + 1 >= wanted;
        let Some(&other) = b";,\t|".iter().find(|&&other| other != delimiter && fits(other)) else {
            return error;
        };
        let detail = format!(
            "The fields seem to be separated by {:?}, but the delimiter is {:?}.",
            other as char, delimiter as char
        );
        error.detail(detail).hint("Give the option DELIMITER.")
    }

    /// Moves to the next row. False if no whole row is there. `is_last` says that no more data will
    /// come.
    pub fn next_row(&mut self, is_last: bool) -> Result<bool> {
        self.plain.clear();
        self.fields.clear();
        self.verbatim = None;
        if self.options.format == Format::Binary {
            let has_row = !self.has_ended && self.next_binary_row()?;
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
            self.has_checked_start = true;
            if self.input.starts_with(BYTE_ORDER_MARK) {
                self.start = BYTE_ORDER_MARK.len();
            }
        }
        if self.has_ended {
            return Ok(false);
        }
        let Some(line) = self.next_line(is_last) else { return Ok(false) };

        self.line_number += 1;
        self.has_ended = self.input[line.range.clone()] == *END_MARKER;
        let is_header = !self.has_started && self.options.has_header;
        self.has_started = true;
        if self.has_ended || is_header && !self.options.must_match_header {
            return self.next_row(is_last);
        }

        if line.is_verbatim {
            self.split_verbatim(line.range);
        } else {
            self.split(line.range)?;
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

    /// Finds the end of the next line. If that has yet to come, the next call goes on from here.
    fn next_line(&mut self, is_last: bool) -> Option<Line> {
        if self.start < self.input.len()
            && std::mem::take(&mut self.follows_return)
            && self.input[self.start] == b'\n'
        {
            self.start += 1;
        }

        let Options { format, quote, escape, .. } = &self.options;
        let rest = &self.input[self.start..];
        let Progress { length: mut at, mut is_quoted } = self.scanned;
        // What an earlier call has seen is not remembered.
        let mut is_verbatim = at == 0;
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
                let range = self.start..self.start + at;
                self.start = range.end + 1;
                self.scanned = Progress::default();
                self.follows_return = byte == b'\r';
                return Some(Line { range, is_verbatim });
            }
            is_verbatim = false;
            is_quoted ^= *format == Format::Csv && byte == *quote;
            at += 1 + usize::from(hides_next);
        }

        self.scanned = Progress { length: at, is_quoted };
        if !is_last || rest.is_empty() {
            return None;
        }
        // The last line needs no line break.
        let range = self.start..self.input.len();
        self.start = range.end;
        Some(Line { range, is_verbatim })
    }

    /// Finds the fields of a line without quotes or escapes. Like [`Self::split`], it stops once
    /// there are too many.
    fn split_verbatim(&mut self, line: Range<usize>) {
        let options = &self.options;
        let row = &self.input[line.clone()];
        let mut start = 0;
        while start <= row.len() && self.fields.len() <= options.names.len() + 1 {
            let end = start + field_length(&row[start..], options.delimiter);
            let is_null = row[start..end] == *options.null.as_bytes()
                && options.force_not_null.get(self.fields.len()) != Some(&true);
            self.fields.push((!is_null).then_some(start..end));
            start = end + 1;
        }
        self.verbatim = Some(line);
    }

    /// Copies the fields of a line to `plain`, without their quotes and escapes.
    fn split(&mut self, line: Range<usize>) -> Result<()> {
        let options = &self.options;
        let mut rest = &self.input[line];
        loop {
            let start = self.plain.len();
            let column = self.fields.len();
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
            if length >= rest.len() || column > options.names.len() {
                return Ok(());
            }
            rest = &rest[length + 1..];
        }
    }

    /// A row is a count of fields, and each with its length before it. The count -1 ends the data.
    fn next_binary_row(&mut self) -> Result<bool> {
        if !self.has_started && !self.read_binary_header()? {
            return Ok(false);
        }
        let mut rest = &self.input[self.start..];
        let Ok(count) = take(&mut rest).map(i16::from_be_bytes) else { return Ok(false) };
        let expected = self.options.names.len();
        if count != -1 && count as usize != expected {
            bail!(BAD_COPY_FILE_FORMAT, "row field count is {count}, expected {expected}");
        }
        let Ok(fields) = (0..count).map(|_| take_sized(&mut rest)).collect::<Result<Vec<_>>>()
        else {
            return Ok(false);
        };

        for field in fields {
            let start = self.plain.len();
            self.plain.extend_from_slice(field.unwrap_or_default());
            self.fields.push(field.map(|_| start..self.plain.len()));
        }
        self.start = self.input.len() - rest.len();
        self.has_ended = count == -1;
        self.line_number += 1;
        Ok(!self.has_ended)
    }

    /// False if the data so far is too short.
    fn read_binary_header(&mut self) -> Result<bool> {
        let mut rest = &self.input[self.start..];
        let (Ok(signature), Ok(flags)) = (take(&mut rest), take(&mut rest)) else {
            return Ok(false);
        };
        // The upper flags are those that a reader must understand.
        if signature != *BINARY_SIGNATURE || u32::from_be_bytes(flags) >> 16 != 0 {
            bail!(BAD_COPY_FILE_FORMAT, "COPY file signature not recognized");
        }
        let Ok(_extension) = take_sized(&mut rest) else { return Ok(false) };
        self.has_started = true;
        self.start = self.input.len() - rest.len();
        Ok(true)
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
        let (byte, length) = match escaped {
            [] => return at + 1,
            [b'0'..=b'7', ..] => leading_number(escaped, 8, 3),
            [b'x', digit, ..] if digit.is_ascii_hexdigit() => {
                let (byte, digits) = leading_number(&escaped[1..], 16, 2);
                (byte, 1 + digits)
            }
            [b'b', ..] => (0x08, 1),
            [b't', ..] => (b'\t', 1),
            [b'n', ..] => (b'\n', 1),
            [b'v', ..] => (0x0B, 1),
            [b'f', ..] => (0x0C, 1),
            [b'r', ..] => (b'\r', 1),
            [other, ..] => (*other, 1),
        };
        out.push(byte);
        at += 1 + length;
    }
}

/// The lowest byte of the number that the text begins with, and the count of its digits.
fn leading_number(text: &[u8], radix: u32, max_digits: usize) -> (u8, usize) {
    let mut value = 0;
    let mut count = 0;
    for digit in text.iter().take(max_digits).map_while(|&byte| (byte as char).to_digit(radix)) {
        value = value * radix + digit;
        count += 1;
    }
    (value as u8, count)
}

/// Copies one field of CSV, and returns its length as written.
fn unquote(line: &[u8], options: &Options, out: &mut Vec<u8>) -> Result<usize> {
    let mut at = 0;
    let mut is_quoted = false;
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

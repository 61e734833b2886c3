//! Writes rows as COPY data.

use super::options::{BINARY_SIGNATURE, Format, Options};
use crate::error::Result;
use crate::executor::{Context, Running};
use crate::types::send_sized;

/// A COPY TO whose query is running.
pub struct CopyOut {
    pub running: Running,
    options: Options,
    has_started: bool,
    has_written_line: bool,
}

impl CopyOut {
    pub(super) fn new(running: Running, options: Options) -> Self {
        Self { running, options, has_started: false, has_written_line: false }
    }

    /// Whether it is binary, and how many columns it has.
    pub fn shape(&self) -> (bool, usize) {
        (self.options.format == Format::Binary, self.options.names.len())
    }

    /// Hands `send` one row at a time, until it says false or there are no more.
    pub fn pull(&mut self, cx: &mut Context, mut send: impl FnMut(&[u8]) -> bool) -> Result<()> {
        let is_start = !std::mem::replace(&mut self.has_started, true);
        if self.options.format == Format::Binary {
            self.pull_binary(cx, is_start, &mut send)
        } else {
            self.pull_lines(cx, is_start, &mut send)
        }
    }

    fn pull_lines(
        &mut self,
        cx: &mut Context,
        is_start: bool,
        send: &mut impl FnMut(&[u8]) -> bool,
    ) -> Result<()> {
        let options = &self.options;
        if is_start && options.has_header {
            let names = options.names.iter().map(|name| Ok(Some(name.to_string())));
            send(&options.line(names, false, true)?);
            self.has_written_line = true;
        }

        let compiled = self.running.compiled().clone();
        self.running.pull(cx, |cx, row| {
            let fields = compiled.query.columns.iter().zip(row.values()).map(|(column, value)| {
                value.non_null().map(|value| column.field.ty.to_text(value, cx)).transpose()
            });
            let is_first = !std::mem::replace(&mut self.has_written_line, true);
            Ok(send(&options.line(fields, true, is_first)?))
        })?;
        Ok(())
    }

    /// The header goes out with the first row, or with the trailer if there is none.
    fn pull_binary(
        &mut self,
        cx: &mut Context,
        is_start: bool,
        send: &mut impl FnMut(&[u8]) -> bool,
    ) -> Result<()> {
        let mut bytes = Vec::new();
        if is_start {
            bytes.extend(BINARY_SIGNATURE);
            // No flags, and no extension.
            bytes.extend([0; 8]);
        }

        let compiled = self.running.compiled().clone();
        self.running.pull(cx, |cx, row| {
            let fields = compiled.query.columns.iter().zip(row.values());
            bytes.extend((fields.len() as i16).to_be_bytes());
            for (column, value) in fields {
                send_sized(column.field.ty, value, cx, &mut bytes)?;
            }
            Ok(send(&std::mem::take(&mut bytes)))
        })?;
        if self.running.is_done {
            bytes.extend((-1_i16).to_be_bytes());
            send(&bytes);
        }
        Ok(())
    }
}

impl Options {
    /// Formats a line of text or CSV. `is_data` is false for the header, and `is_first` is true for
    /// the line that begins the output.
    fn line(
        &self,
        fields: impl Iterator<Item = Result<Option<String>>>,
        is_data: bool,
        is_first: bool,
    ) -> Result<Vec<u8>> {
        let mut line = String::new();
        for (index, field) in fields.enumerate() {
            if index > 0 {
                line.push(char::from(self.delimiter));
            }
            let Some(text) = field? else {
                line.push_str(&self.null);
                continue;
            };
            // A reader skips a byte-order mark, so data must not begin like one.
            let looks_like_mark = is_first
                && index == 0
                && begins_like_byte_order_mark(&self.encoding.encode(&text)?);
            if self.format == Format::Text {
                if looks_like_mark {
                    line.push('\\');
                }
                self.push_escaped(&text, &mut line);
            } else if looks_like_mark
                || is_data && self.force_quote[index]
                || self.needs_quotes(&text)
            {
                self.push_quoted(&text, &mut line);
            } else {
                line.push_str(&text);
            }
        }
        line.push('\n');
        self.encoding.encode(&line).map(Into::into)
    }

    fn push_escaped(&self, text: &str, line: &mut String) {
        for character in text.chars() {
            match character {
                '\x08'..='\r' => line.extend(['\\', b"btnvfr"[character as usize - 8] as char]),
                _ if character == '\\' || character == char::from(self.delimiter) => {
                    line.extend(['\\', character])
                }
                _ => line.push(character),
            }
        }
    }

    fn needs_quotes(&self, text: &str) -> bool {
        text == self.null
            || text == "\\." && self.names.len() == 1
            || text.contains([char::from(self.delimiter), char::from(self.quote), '\n', '\r'])
    }

    fn push_quoted(&self, text: &str, line: &mut String) {
        let [quote, escape] = [self.quote, self.escape].map(char::from);
        line.push(quote);
        for character in text.chars() {
            if character == quote || character == escape {
                line.push(escape);
            }
            line.push(character);
        }
        line.push(quote);
    }
}

/// That of UTF-8, or of UTF-16. In other encodings the same bytes are ordinary letters.
fn begins_like_byte_order_mark(bytes: &[u8]) -> bool {
    matches!(bytes, [0xEF, 0xBB, 0xBF, ..] | [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..])
}

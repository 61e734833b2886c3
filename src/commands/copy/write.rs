//! Writes rows as COPY data.

use super::options::{BINARY_SIGNATURE, Format, Options};
use crate::error::Result;
use crate::executor::{Context, Running};
use crate::types::send_sized;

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
        let (options, compiled) = (&self.options, self.running.compiled().clone());
        let (mut bytes, is_binary) = (Vec::new(), options.format == Format::Binary);
        if !std::mem::replace(&mut self.has_started, true) {
            if is_binary {
                bytes = [&BINARY_SIGNATURE[..], &[0; 8]].concat();
            } else if options.has_header {
                let names = options.names.iter().map(|name| Ok(Some(name.to_string())));
                send(&options.line(names, false, true)?);
                self.has_written_line = true;
            }
        }
        self.running.pull(cx, |cx, row| {
            let mut typed =
                compiled.query.columns.iter().map(|column| column.field.ty).zip(row.values());
            if !is_binary {
                let fields = typed.map(|(ty, value)| {
                    value.non_null().map(|value| ty.to_text(value, cx)).transpose()
                });
                let is_first = !std::mem::replace(&mut self.has_written_line, true);
                return Ok(send(&options.line(fields, true, is_first)?));
            }
            bytes.extend((typed.len() as i16).to_be_bytes());
            typed.try_for_each(|(ty, value)| send_sized(ty, value, cx, &mut bytes))?;
            Ok(send(&std::mem::take(&mut bytes)))
        })?;
        if is_binary && self.running.is_done {
            send(&[bytes, (-1i16).to_be_bytes().into()].concat());
        }
        Ok(())
    }
}

impl Options {
    fn line(
        &self,
        fields: impl Iterator<Item = Result<Option<String>>>,
        is_data: bool,
        is_first: bool,
    ) -> Result<Vec<u8>> {
        let mut line = String::new();
        for (index, field) in fields.enumerate() {
            line.extend((index > 0).then_some(char::from(self.delimiter)));
            let Some(text) = field? else {
                line.push_str(&self.null);
                continue;
            };
            // A reader skips a byte-order mark, so data must not begin like one.
            let hides_mark = is_first
                && index == 0
                && begins_like_byte_order_mark(&self.encoding.encode(&text)?);
            if self.format == Format::Text {
                line.extend(hides_mark.then_some('\\'));
                self.push_escaped(&text, &mut line);
            } else if hides_mark || is_data && self.force_quote[index] || self.needs_quotes(&text) {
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
            line.extend((character == quote || character == escape).then_some(escape));
            line.push(character);
        }
        line.push(quote);
    }
}

/// That of UTF-8, or of UTF-16. In other encodings the same bytes are ordinary letters.
fn begins_like_byte_order_mark(bytes: &[u8]) -> bool {
    matches!(bytes, [0xEF, 0xBB, 0xBF, ..] | [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..])
}

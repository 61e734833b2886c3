//! Writes rows as COPY data.

use super::options::{BINARY_SIGNATURE, Format, Options};
use crate::error::Result;
use crate::exec::{Context, Running};
use crate::types::send_sized;

pub struct CopyOut {
    pub running: Running,
    options: Options,
    has_started: bool,
}

impl CopyOut {
    pub(super) fn new(running: Running, options: Options) -> Self {
        Self { running, options, has_started: false }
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
                send(&options.line(options.names.iter().map(|name| Ok(Some(name.to_string()))), false)?);
            }
        }
        self.running.pull(cx, |cx, row| {
            let mut typed = compiled.query.columns.iter().map(|column| column.field.ty).zip(row.values());
            if !is_binary {
                return Ok(send(&options.line(
                    typed.map(|(ty, value)| value.non_null().map(|value| ty.to_text(value, cx)).transpose()),
                    true,
                )?));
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
    fn line(&self, fields: impl Iterator<Item = Result<Option<String>>>, is_data: bool) -> Result<Vec<u8>> {
        let [delimiter, quote, escape] = [self.delimiter, self.quote, self.escape].map(char::from);
        let mut line = String::new();
        for (index, field) in fields.enumerate() {
            line.extend((index > 0).then_some(delimiter));
            match field? {
                None => line.push_str(&self.null),
                Some(text) if self.format == Format::Text => line.extend(
                    text.chars()
                        .flat_map(|character| match character {
                            '\x08'..='\r' => [Some('\\'), Some(b"btnvfr"[character as usize - 8] as char)],
                            _ => [(character == '\\' || character == delimiter).then_some('\\'), Some(character)],
                        })
                        .flatten(),
                ),
                Some(text)
                    if is_data && self.force_quote[index]
                        || text == self.null
                        || text == "\\." && self.names.len() == 1
                        || text.contains([delimiter, quote, '\n', '\r']) =>
                {
                    let escaped = text.chars().flat_map(|character| {
                        (character == quote || character == escape).then_some(escape).into_iter().chain([character])
                    });
                    line.extend([quote].into_iter().chain(escaped).chain([quote]));
                }
                Some(text) => line.push_str(&text),
            }
        }
        line.push('\n');
        self.encoding.encode(&line).map(Into::into)
    }
}

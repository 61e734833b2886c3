//! Turns the fields of COPY data into values, some rows at a time. It needs little of the session,
//! so for a large load it runs on a spare core while the session inserts.

use std::borrow::Cow;

use super::options::Format;
use super::read::Reader;
use crate::error::{Error, Result, bail};
use crate::executor::Context;
use crate::types::{Field, Type, Value};

const CHUNK_BYTES: usize = 64 << 10;

/// An error, and where in the data it is.
pub struct Fault {
    pub error: Error,
    pub line: u64,
    /// The index of the field that it is about.
    pub field: Option<usize>,
}

/// Rows from successive lines.
#[derive(Default)]
pub struct Chunk {
    pub first_line: u64,
    pub row_count: usize,
    /// The values of each row, one row after another.
    pub values: Vec<Value>,
    /// The error in the line after them.
    pub fault: Option<Fault>,
}

pub struct Parser {
    pub reader: Reader,
    pub fields: Vec<Field>,
}

impl Parser {
    /// Whether it can run on another thread. That might not find the objects that a value names.
    pub fn is_portable(&self) -> bool {
        let names_objects = |ty: Type| ty == Type::ACLITEM || ty.info().name.starts_with("reg");
        self.fields.iter().all(|Field { ty, .. }| {
            !ty.is_user_defined() && !names_objects(ty.element().unwrap_or(*ty))
        })
    }

    /// `None` if no whole row is there. `is_last` says that no more data will come.
    pub fn next_chunk(&mut self, cx: &Context, is_last: bool) -> Option<Chunk> {
        let mut chunk = Chunk::default();
        let mut size_bytes = 0;
        while size_bytes < CHUNK_BYTES {
            let start = chunk.values.len();
            let mut field = None;
            let outcome = match self.reader.next_row(is_last) {
                Ok(true) => self.parse_row(cx, &mut chunk.values, &mut field),
                Ok(false) => break,
                Err(error) => Err(error),
            };
            let line = self.reader.line_number;
            if let Err(error) = outcome {
                let error = self.reader.blame_delimiter(error);
                chunk.fault = Some(Fault { error, line, field });
                return Some(chunk);
            }
            chunk.first_line = line - chunk.row_count as u64;
            chunk.row_count += 1;
            size_bytes += 1 + chunk.values[start..].iter().map(Value::size_bytes).sum::<usize>();
        }
        (chunk.row_count > 0).then_some(chunk)
    }

    /// `current` tells which field was being read when an error came.
    fn parse_row(
        &self,
        cx: &Context,
        values: &mut Vec<Value>,
        current: &mut Option<usize>,
    ) -> Result<()> {
        let bytes = self.reader.row();
        let ranges = self.reader.fields();
        let options = &self.reader.options;
        if ranges.len() > self.fields.len().max(1) {
            bail!(BAD_COPY_FILE_FORMAT, "extra data after last expected column");
        }

        // Text that needs no conversion is checked once, and not field by field.
        let whole = if options.format != Format::Binary
            && let Ok(Cow::Borrowed(text)) = options.encoding.decode(bytes)
        {
            Some(text)
        } else {
            None
        };
        for (place, (Field { ty, typmod, .. }, range)) in self.fields.iter().zip(ranges).enumerate()
        {
            *current = Some(place);
            values.push(match range.clone() {
                None => Value::Null,
                Some(range)
                    if let Some(text) = whole.and_then(|whole| whole.get(range.clone())) =>
                {
                    ty.parse_with(text, *typmod, cx)?
                }
                Some(range) if options.format == Format::Binary => {
                    ty.fit(ty.receive(&bytes[range], cx)?, *typmod, false)?
                }
                Some(range) => {
                    ty.parse_with(&options.encoding.decode(&bytes[range])?, *typmod, cx)?
                }
            });
        }
        *current = None;

        if let Some(field) = self.fields.get(ranges.len()) {
            bail!(BAD_COPY_FILE_FORMAT, "missing data for column \"{}\"", field.name);
        }
        Ok(())
    }
}

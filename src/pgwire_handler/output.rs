//! The server's messages. Those with text are framed here, because it has to be in the client's
//! encoding.

use bytes::BytesMut;
use pgwire::messages::Message;
use pgwire::messages::response::{ReadyForQuery, TransactionStatus};

use crate::error::{Error, Result, Severity};
use crate::instance::Notification;
use crate::runtime::check_size;
use crate::session::{BlockState, Column, RowSink};
use crate::settings::{DEFINITIONS, Settings};
use crate::types::encoding::Encoding;
use crate::types::{Env, Value, send_sized};

const FLUSH_BYTES: usize = 64 << 10;

/// The messages that are yet to be sent.
pub struct Output {
    pub bytes: BytesMut,
    pub encoding: Encoding,
    /// The body of the message that is being made.
    body: Vec<u8>,
    /// The text of the value that is being written, kept for its allocation.
    text: String,
}

/// Whether a column or a parameter is in binary.
pub fn is_binary(formats: &[bool], index: usize) -> bool {
    formats.get(if formats.len() == 1 { 0 } else { index }) == Some(&true)
}

impl Output {
    pub fn new() -> Self {
        Self {
            bytes: BytesMut::new(),
            encoding: Encoding::UTF8,
            body: Vec::new(),
            text: String::new(),
        }
    }

    /// Whether so much has collected that it should be sent now.
    pub fn is_full(&self) -> bool {
        self.bytes.len() >= FLUSH_BYTES
    }

    /// Adds a message that has no user's text.
    pub fn message(&mut self, message: impl Message) {
        message.encode(&mut self.bytes).expect("only messages of bounded size are sent this way");
    }

    /// Adds a message whose body is ready.
    pub fn frame(&mut self, kind: u8, body: &[u8]) {
        self.bytes.extend_from_slice(&[kind]);
        self.bytes.extend_from_slice(&(body.len() as u32 + 4).to_be_bytes());
        self.bytes.extend_from_slice(body);
    }

    /// Adds the message that has been made in `self.body`.
    fn finish(&mut self, kind: u8) {
        let mut body = std::mem::take(&mut self.body);
        self.frame(kind, &body);
        body.clear();
        body.shrink_to(FLUSH_BYTES);
        self.body = body;
    }

    /// Adds a field to the body. If the client's encoding lacks a character of the text, all but
    /// ASCII becomes question marks.
    fn string(&mut self, text: &str) {
        match self.encoding.encode(text) {
            Ok(bytes) => self.body.extend(bytes.iter().filter(|&&byte| byte != 0)),
            Err(_) => self.body.extend(text.chars().map(|character| {
                if character.is_ascii() && character != '\0' { character as u8 } else { b'?' }
            })),
        }
        self.body.push(0);
    }

    pub fn ready(&mut self, state: BlockState) {
        self.message(ReadyForQuery::new(match state {
            BlockState::InTransaction => TransactionStatus::Transaction,
            BlockState::Failed => TransactionStatus::Error,
            BlockState::Default | BlockState::Started | BlockState::InTransactionImplicit => {
                TransactionStatus::Idle
            }
        }));
    }

    /// Adds an error or a notice. Its position is counted in `query`.
    pub fn report(&mut self, error: &Error, query: &str) {
        let position = error.position_in(query).map(|position| position.to_string());
        let fields = [
            (b'S', Some(error.severity.name())),
            (b'V', Some(error.severity.name())),
            (b'C', Some(error.code.as_str())),
            (b'M', Some(&error.message)),
            (b'D', error.detail.as_deref()),
            (b'H', error.hint.as_deref()),
            (b'P', position.as_deref()),
            (b'W', error.context.as_deref()),
            (b's', error.schema.as_deref()),
            (b't', error.table.as_deref()),
            (b'c', error.column.as_deref()),
            (b'd', error.data_type.as_deref()),
            (b'n', error.constraint.as_deref()),
        ];
        // The error may have cut a row short.
        self.body.clear();
        for (code, text) in fields {
            if let Some(text) = text {
                self.body.push(code);
                self.string(text);
            }
        }
        self.body.push(0);
        self.finish(if error.severity >= Severity::Error { b'E' } else { b'N' });
    }

    /// Adds a ParameterStatus for each reported setting that differs from what the client has
    /// `known`.
    pub fn parameters(&mut self, settings: &Settings, known: Option<&Settings>) {
        for definition in DEFINITIONS.iter().filter(|definition| definition.is_reported) {
            let name = definition.name;
            if let Some(value) = settings.find(name)
                && known.and_then(|known| known.find(name)) != Some(value)
            {
                self.string(name);
                self.string(value);
                self.finish(b'S');
            }
        }
    }

    pub fn notification(&mut self, Notification { sender, channel, payload }: &Notification) {
        self.body.extend(sender.to_be_bytes());
        self.string(channel);
        self.string(payload);
        self.finish(b'A');
    }

    pub fn row_description(&mut self, columns: &[Column], formats: &[bool]) {
        self.body.extend((columns.len() as u16).to_be_bytes());
        for (index, Column { field, origin }) in columns.iter().enumerate() {
            let (table, number) =
                origin.map_or((0, 0), |(table, position)| (table.0, position as u16 + 1));
            self.string(&field.name);
            self.body.extend(table.to_be_bytes());
            self.body.extend(number.to_be_bytes());
            self.body.extend(field.ty.0.to_be_bytes());
            self.body.extend(field.ty.info().length.to_be_bytes());
            self.body.extend(field.typmod.to_be_bytes());
            self.body.extend(u16::from(is_binary(formats, index)).to_be_bytes());
        }
        self.finish(b'T');
    }
}

/// Writes DataRow messages, and asks for a pause when the output is full.
pub struct RowWriter<'a> {
    pub output: &'a mut Output,
    pub columns: &'a [Column],
    pub formats: &'a [bool],
}

impl RowSink for RowWriter<'_> {
    fn row<'a>(
        &mut self,
        env: &impl Env,
        values: impl ExactSizeIterator<Item = &'a Value>,
    ) -> Result<bool> {
        let Output { body, text, .. } = self.output;
        body.extend((values.len() as u16).to_be_bytes());
        for (index, (value, column)) in values.zip(self.columns).enumerate() {
            if value.is_null() || is_binary(self.formats, index) {
                send_sized(column.field.ty, value, env, body)?;
            } else {
                text.clear();
                column.field.ty.print(value, env, text)?;
                let bytes = env.styles().encoding.encode(text)?;
                body.extend((bytes.len() as u32).to_be_bytes());
                body.extend_from_slice(&bytes);
            }
            check_size(body.len())?;
        }
        text.shrink_to(FLUSH_BYTES);
        self.output.finish(b'D');
        Ok(!self.output.is_full())
    }
}

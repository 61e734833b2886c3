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

pub struct Output {
    pub bytes: BytesMut,
    pub encoding: Encoding,
    /// The body of the message that is being made.
    body: Vec<u8>,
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

    pub fn is_full(&self) -> bool {
        self.bytes.len() >= FLUSH_BYTES
    }

    pub fn message(&mut self, message: impl Message) {
        message.encode(&mut self.bytes).expect("only messages of bounded size are sent this way");
    }

    pub fn frame(&mut self, kind: u8, body: &[u8]) {
        self.bytes.extend_from_slice(&[kind]);
        self.bytes.extend_from_slice(&(body.len() as u32 + 4).to_be_bytes());
        self.bytes.extend_from_slice(body);
    }

    fn finish(&mut self, kind: u8) {
        let mut body = std::mem::take(&mut self.body);
        self.frame(kind, &body);
        body.clear();
        body.shrink_to(FLUSH_BYTES);
        self.body = body;
    }

    /// A character that the client's encoding lacks becomes a question mark.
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

    /// An error or a notice.
    pub fn report(&mut self, error: &Error, query: &str) {
        let (severity, position) = (
            Some(error.severity.name()),
            error.position_in(query).map(|position| position.to_string()),
        );
        let optional = [
            (b'D', &error.detail),
            (b'H', &error.hint),
            (b'P', &position),
            (b'W', &error.context),
            (b's', &error.schema),
            (b't', &error.table),
            (b'c', &error.column),
            (b'd', &error.data_type),
            (b'n', &error.constraint),
        ];
        let fields = [
            (b'S', severity),
            (b'V', severity),
            (b'C', Some(error.code.as_str())),
            (b'M', Some(&error.message)),
        ];
        self.body.clear();
        for (code, text) in
            fields.into_iter().chain(optional.map(|(code, text)| (code, text.as_deref())))
        {
            self.body.extend(text.map(|_| code));
            text.into_iter().for_each(|text| self.string(text));
        }
        self.body.push(0);
        self.finish(if error.severity >= Severity::Error { b'E' } else { b'N' });
    }

    pub fn parameters(&mut self, settings: &Settings, known: Option<&Settings>) {
        for name in DEFINITIONS
            .iter()
            .filter(|definition| definition.is_reported)
            .map(|definition| definition.name)
        {
            if let Some(value) = settings
                .find(name)
                .filter(|&value| known.and_then(|known| known.find(name)) != Some(value))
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
            self.body.extend(
                table
                    .to_be_bytes()
                    .into_iter()
                    .chain(number.to_be_bytes())
                    .chain(field.ty.0.to_be_bytes()),
            );
            self.body.extend(
                field
                    .ty
                    .info()
                    .length
                    .to_be_bytes()
                    .into_iter()
                    .chain(field.typmod.to_be_bytes())
                    .chain([0, is_binary(formats, index).into()]),
            );
        }
        self.finish(b'T');
    }
}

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

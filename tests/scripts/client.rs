//! A blocking client for simple queries. Unlike a driver, it shows the transaction status, and
//! takes COPY wherever it comes.

use std::io::{BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use bytes::BytesMut;
use hyrax::Server;
use postgres_protocol::message::frontend;

/// Only a server that hangs takes this long.
const TIMEOUT: Duration = Duration::from_secs(300);

pub type Row = Vec<Option<String>>;

/// What a server has said to one message, which may hold several statements.
#[derive(Debug, Default)]
pub struct Answer {
    /// How many columns the last result has.
    pub width: usize,
    pub rows: Vec<Row>,
    /// The last command tag, such as `INSERT 0 2`.
    pub tag: String,
}

#[derive(Debug, Clone, Default, thiserror::Error)]
#[error("{sqlstate} ({message})")]
pub struct SqlError {
    pub sqlstate: String,
    pub message: String,
}

impl SqlError {
    pub fn is_internal(&self) -> bool {
        self.sqlstate == "XX000"
    }
}

pub struct Client {
    stream: BufReader<TcpStream>,
    pub is_in_transaction: bool,
}

impl Client {
    /// Connects as the superuser to the database `postgres`.
    pub fn connect(server: &Server) -> Self {
        let url = server.url();
        let stream = TcpStream::connect(url.split(['@', '/']).nth(3).unwrap()).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        let mut client = Self { stream: BufReader::new(stream), is_in_transaction: false };

        let mut message = BytesMut::new();
        frontend::startup_message([("user", "postgres"), ("database", "postgres")], &mut message)
            .unwrap();
        client.send(&message);
        client.receive("").unwrap();
        client
    }

    /// Also creates every extension, so that the catalogs list all built-ins.
    pub fn connect_with_extensions(server: &Server) -> Self {
        let mut client = Self::connect(server);
        let names = client.column("SELECT quote_ident(name) FROM pg_available_extensions");
        for name in names.unwrap() {
            client.query(&format!("CREATE EXTENSION IF NOT EXISTS {name}")).unwrap();
        }
        client
    }

    pub fn query(&mut self, sql: &str) -> Result<Answer, SqlError> {
        self.query_with_input(sql, "")
    }

    /// `input` is the data for `COPY ... FROM STDIN`.
    pub fn query_with_input(&mut self, sql: &str, input: &str) -> Result<Answer, SqlError> {
        let mut message = BytesMut::new();
        frontend::query(sql, &mut message).unwrap();
        self.send(&message);
        self.receive(input)
    }

    /// The first column of a query that has no nulls there.
    pub fn column(&mut self, sql: &str) -> Result<Vec<String>, SqlError> {
        Ok(self.query(sql)?.rows.into_iter().map(|mut row| row.swap_remove(0).unwrap()).collect())
    }

    fn send(&mut self, message: &[u8]) {
        self.stream.get_mut().write_all(message).unwrap();
    }

    /// Reads up to ReadyForQuery.
    fn receive(&mut self, input: &str) -> Result<Answer, SqlError> {
        let mut answer = Answer::default();
        let mut error = None;
        loop {
            let (kind, body) = self
                .read_message()
                .unwrap_or_else(|cause| panic!("the connection is lost: {cause}, {error:?}"));
            match kind {
                b'T' => answer.width = u16::from_be_bytes([body[0], body[1]]).into(),
                b'D' => answer.rows.push(parse_row(&body)),
                b'C' => answer.tag = text(&body[..body.len() - 1]),
                b'E' => error = Some(parse_error(&body)),
                b'G' => self.send_copy_input(input),
                // Each line of COPY TO STDOUT counts as a row of one column.
                b'H' => answer.width = 1,
                b'd' => {
                    let line = body.strip_suffix(b"\n").unwrap_or(&body);
                    answer.rows.push(vec![Some(text(line))]);
                }
                b'Z' => {
                    self.is_in_transaction = body != b"I";
                    return error.map_or(Ok(answer), Err);
                }
                _ => {}
            }
        }
    }

    fn read_message(&mut self) -> std::io::Result<(u8, Vec<u8>)> {
        let mut head = [0; 5];
        self.stream.read_exact(&mut head)?;
        let [kind, length @ ..] = head;
        let mut body = vec![0; u32::from_be_bytes(length) as usize - length.len()];
        self.stream.read_exact(&mut body)?;
        Ok((kind, body))
    }

    fn send_copy_input(&mut self, input: &str) {
        let mut message = BytesMut::new();
        frontend::CopyData::new(input.as_bytes()).unwrap().write(&mut message);
        frontend::copy_done(&mut message);
        self.send(&message);
    }
}

impl Drop for Client {
    /// Waits for the server to hang up, so that no later statement finds this session.
    fn drop(&mut self) {
        let mut message = BytesMut::new();
        frontend::terminate(&mut message);
        if self.stream.get_mut().write_all(&message).is_ok() {
            _ = self.stream.read_to_end(&mut Vec::new());
        }
    }
}

/// The SQL literal of a text, whatever `standard_conforming_strings` is.
pub fn literal(text: &str) -> String {
    format!("$text${text}$text$")
}

/// Bytes that are not UTF-8, as under another client encoding, are written as `\xe9`.
fn text(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text += chunk.valid();
        text += &chunk.invalid().escape_ascii().to_string();
    }
    text
}

fn parse_row(body: &[u8]) -> Row {
    let mut row = Vec::new();
    let mut rest = &body[2..];
    while let Some((length, after)) = rest.split_first_chunk() {
        let length = usize::try_from(i32::from_be_bytes(*length)).ok();
        row.push(length.map(|length| text(&after[..length])));
        rest = &after[length.unwrap_or(0)..];
    }
    row
}

fn parse_error(body: &[u8]) -> SqlError {
    let mut error = SqlError::default();
    for field in body.split(|&byte| byte == 0) {
        match field {
            [b'C', code @ ..] => error.sqlstate = text(code),
            [b'M', message @ ..] => error.message = text(message),
            _ => {}
        }
    }
    error
}

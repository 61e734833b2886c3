//! libpq's password file: lines of `host:port:database:user:password`, of which the first that
//! matches counts.

use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::Address;
use crate::error::{Result, bail, checked_text};
use crate::types::encoding::refuse_utf16;

/// The usual folders of Unix sockets, for which `localhost` stands too.
const DEFAULT_SOCKET_FOLDERS: [&str; 3] = ["/tmp", "/var/run/postgresql", "/run/postgresql"];

#[derive(Default)]
struct Field {
    bytes: Vec<u8>,
    /// Whether it had a backslash. An escaped `*` is no wildcard.
    has_escape: bool,
}

impl Field {
    fn matches(&self, wanted: &str) -> bool {
        self.bytes == wanted.as_bytes() || self.bytes == b"*" && !self.has_escape
    }
}

/// Splits a line at its colons. A backslash escapes the next byte.
fn split(line: &[u8]) -> Vec<Field> {
    let mut fields = Vec::new();
    let mut field = Field::default();
    let mut bytes = line.iter().copied();
    while let Some(byte) = bytes.next() {
        match byte {
            b':' => fields.push(std::mem::take(&mut field)),
            b'\\' => {
                field.bytes.push(bytes.next().unwrap_or(b'\\'));
                field.has_escape = true;
            }
            _ => field.bytes.push(byte),
        }
    }
    fields.push(field);
    fields
}

/// The password for an address. It is `None` if there is no such file, or no line of it matches.
pub fn find(path: &Path, address: &Address) -> Result<Option<String>> {
    let metadata = match path.metadata() {
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
        other => other?,
    };
    if !metadata.is_file() {
        bail!(CONFIG_FILE_ERROR, "it is not a plain file");
    }
    if metadata.permissions().mode() & 0o077 != 0 {
        bail!(
            CONFIG_FILE_ERROR,
            "others have access to it, and its permissions should be 0600 or less"
        );
    }

    let content = std::fs::read(path)?;
    refuse_utf16(&content)?;
    let content = content.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&content);

    let is_local = DEFAULT_SOCKET_FOLDERS.contains(&address.host.as_str());
    for line in
        content.split(|byte| matches!(byte, b'\n' | b'\r')).filter(|line| !line.starts_with(b"#"))
    {
        if let [host, port, database, user, password, ..] = &split(line)[..]
            && (host.matches(&address.host) || is_local && host.matches("localhost"))
            && port.matches(&address.port.to_string())
            && database.matches(&address.database)
            && user.matches(&address.user)
        {
            let Ok(password) = checked_text(&password.bytes) else {
                bail!(CONFIG_FILE_ERROR, "the password in it is not UTF-8")
            };
            return Ok((!password.is_empty()).then(|| password.to_owned()));
        }
    }
    Ok(None)
}

//! The options of a connection by their names, from where libpq takes them: a URL or `name=value`
//! pairs, then a service file, then the environment.
//!
//! No message repeats a value, since a mistyped password can end up in any.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;

use crate::error::{Error, Result, bail, checked_text, error};
use crate::sql::without_bom;
use crate::types::encoding::refuse_utf16;

/// Each of libpq's options, and the variable that stands in for it.
const OPTIONS: &[(&str, Option<&str>)] = &[
    ("application_name", Some("PGAPPNAME")),
    ("channel_binding", Some("PGCHANNELBINDING")),
    ("client_encoding", Some("PGCLIENTENCODING")),
    ("connect_timeout", Some("PGCONNECT_TIMEOUT")),
    ("dbname", Some("PGDATABASE")),
    ("fallback_application_name", None),
    ("gssdelegation", Some("PGGSSDELEGATION")),
    ("gssencmode", Some("PGGSSENCMODE")),
    ("gsslib", Some("PGGSSLIB")),
    ("host", Some("PGHOST")),
    ("hostaddr", Some("PGHOSTADDR")),
    ("keepalives", None),
    ("keepalives_count", None),
    ("keepalives_idle", None),
    ("keepalives_interval", None),
    ("krbsrvname", Some("PGKRBSRVNAME")),
    ("load_balance_hosts", Some("PGLOADBALANCEHOSTS")),
    ("min_protocol_version", Some("PGMINPROTOCOLVERSION")),
    ("options", Some("PGOPTIONS")),
    ("passfile", Some("PGPASSFILE")),
    ("password", Some("PGPASSWORD")),
    ("port", Some("PGPORT")),
    ("require_auth", Some("PGREQUIREAUTH")),
    ("requirepeer", Some("PGREQUIREPEER")),
    ("requiressl", Some("PGREQUIRESSL")),
    ("service", Some("PGSERVICE")),
    ("ssl_max_protocol_version", Some("PGSSLMAXPROTOCOLVERSION")),
    ("ssl_min_protocol_version", Some("PGSSLMINPROTOCOLVERSION")),
    ("sslcert", Some("PGSSLCERT")),
    ("sslcertmode", Some("PGSSLCERTMODE")),
    ("sslcompression", Some("PGSSLCOMPRESSION")),
    ("sslcrl", Some("PGSSLCRL")),
    ("sslcrldir", Some("PGSSLCRLDIR")),
    ("sslkey", Some("PGSSLKEY")),
    ("sslmode", Some("PGSSLMODE")),
    ("sslnegotiation", Some("PGSSLNEGOTIATION")),
    ("sslpassword", None),
    ("sslrootcert", Some("PGSSLROOTCERT")),
    ("sslsni", Some("PGSSLSNI")),
    ("target_session_attrs", Some("PGTARGETSESSIONATTRS")),
    ("tcp_user_timeout", None),
    ("user", Some("PGUSER")),
];

/// The options that are given, and not yet taken. Each part of the client takes those that it acts
/// on, and any that is left over is an error.
#[derive(Default)]
pub struct ConnInfo(BTreeMap<&'static str, String>);

fn malformed(what: &str) -> Error {
    error!(INVALID_PARAMETER_VALUE, "invalid URL: {what}")
        .hint("One looks like postgresql://user@host:port/database.")
}

fn percent_decoded(text: &str) -> Result<String> {
    let bytes: Vec<u8> = percent_decode_str(text).collect();
    let text =
        checked_text(&bytes).map_err(|_| malformed("a percent-encoded part is not UTF-8 text"))?;
    Ok(text.to_owned())
}

/// Reads the value that starts a text, and returns it with what follows. It ends at a space unless
/// it is in single quotes. A backslash escapes the next character.
fn split_value(text: &str) -> Result<(String, &str)> {
    let is_quoted = text.starts_with('\'');
    let mut characters = text[usize::from(is_quoted)..].chars();
    let mut value = String::new();
    loop {
        match characters.next() {
            Some('\\') => value.extend(characters.next()),
            Some('\'') if is_quoted => break,
            Some(space) if space.is_ascii_whitespace() && !is_quoted => break,
            Some(character) => value.push(character),
            None if is_quoted => return Err(malformed("a quoted value does not end")),
            None => break,
        }
    }
    Ok((value, characters.as_str()))
}

/// A file in the user's home folder.
pub fn home_file(name: &str) -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(name))
}

impl ConnInfo {
    /// Reads the options in `text`, and fills in the rest from the service and the environment.
    pub fn gather(text: &str) -> Result<Self> {
        let mut info = Self::default();
        let text = text.trim();
        match text.split_once("://") {
            Some((scheme, rest))
                if ["postgresql", "postgres"].contains(&scheme.to_ascii_lowercase().as_str()) =>
            {
                info.read_url(rest)?
            }
            _ => info.read_pairs(text)?,
        }
        let environment = Self::from_environment()?;
        if let Some(service) = info.0.get("service").or(environment.0.get("service")) {
            let defined = Self::from_service(service)?;
            info.fill_from(defined);
        }
        info.fill_from(environment);
        info.0.remove("service");
        Ok(info)
    }

    pub fn take(&mut self, name: &str) -> Option<String> {
        self.0.remove(name)
    }

    /// What the option's word stands for, among `choices`.
    pub fn take_choice<T: Copy>(&mut self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let Some(given) = self.take(name) else { return Ok(None) };
        match choices.iter().find(|(word, _)| *word == given) {
            Some((_, meaning)) => Ok(Some(*meaning)),
            None => {
                let words: Vec<&str> = choices.iter().map(|(word, _)| *word).collect();
                Err(invalid(name).hint(format!("It takes one of: {}.", words.join(", "))))
            }
        }
    }

    pub fn take_number<T: std::str::FromStr>(&mut self, name: &str) -> Result<Option<T>> {
        let Some(given) = self.take(name) else { return Ok(None) };
        given.trim().parse().map(Some).map_err(|_| invalid(name))
    }

    /// Fails if an option was not taken, so that none is ever ignored by oversight.
    pub fn finish(self) -> Result<()> {
        match self.0.keys().next() {
            Some(name) => {
                Err(Error::unsupported(format!("the connection option {}", described(name))))
            }
            None => Ok(()),
        }
    }

    /// Sets an option, and translates the old spellings of `sslmode`. An empty value counts as
    /// none.
    fn set(&mut self, name: &str, value: String) -> Result<()> {
        let (name, value) = match (name, value.as_str()) {
            ("ssl", "true") | ("requiressl", "1") => ("sslmode", "require".to_owned()),
            ("requiressl", "0") | (_, "") => return Ok(()),
            ("requiressl", _) => return Err(invalid(name)),
            _ => (name, value),
        };
        let Some((name, _)) = OPTIONS.iter().find(|(known, _)| *known == name) else {
            return Err(Error::unsupported(format!(
                "the connection option \"{}\"",
                name.escape_debug()
            )));
        };
        self.0.insert(name, value);
        Ok(())
    }

    /// Takes from `weaker` the options that are not yet given.
    fn fill_from(&mut self, weaker: Self) {
        for (name, value) in weaker.0 {
            self.0.entry(name).or_insert(value);
        }
    }

    /// Reads `[user[:password]@][host][:port][/database][?name=value&...]`.
    fn read_url(&mut self, rest: &str) -> Result<()> {
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, database) = place.split_once('/').unwrap_or((place, ""));
        let (login, server) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        if server.contains(',') {
            return Err(Error::unsupported("a list of hosts"));
        }
        let (host, port) = match server.strip_prefix('[') {
            Some(bracketed) => {
                let (host, after) = bracketed
                    .split_once(']')
                    .ok_or_else(|| malformed("an IPv6 address lacks its ]"))?;
                (host, after.strip_prefix(':').unwrap_or(after))
            }
            None => server.split_once(':').unwrap_or((server, "")),
        };
        if !port.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(malformed(
                "the port is not a number, or a password has a / or ? that is not percent-encoded",
            ));
        }

        let parts = [
            ("user", user),
            ("password", password),
            ("host", host),
            ("port", port),
            ("dbname", database),
        ];
        for (name, value) in parts {
            self.set(name, percent_decoded(value)?)?;
        }
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) =
                pair.split_once('=').ok_or_else(|| malformed("a parameter has no value"))?;
            self.set(&percent_decoded(name)?, percent_decoded(value)?)?;
        }
        Ok(())
    }

    /// Reads `name=value name='a value'`.
    fn read_pairs(&mut self, mut rest: &str) -> Result<()> {
        let is_word =
            |name: &str| name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
        while !rest.is_empty() {
            let pair =
                rest.split_once('=').map(|(name, after)| (name.trim_end(), after.trim_start()));
            let Some((name, after)) = pair.filter(|(name, _)| is_word(name)) else {
                return Err(malformed(
                    "it does not begin with postgresql://, and is no list of name=value",
                ));
            };
            let (value, after_value) = split_value(after)?;
            self.set(name, value)?;
            rest = after_value.trim_start();
        }
        Ok(())
    }

    fn from_environment() -> Result<Self> {
        let mut info = Self::default();
        for (name, variable) in OPTIONS {
            if let Some(value) = variable.and_then(std::env::var_os) {
                info.set(name, value.into_string().map_err(|_| invalid(name))?)?;
            }
        }
        Ok(info)
    }

    /// The options of a service, from the user's service file or else the system's.
    fn from_service(service: &str) -> Result<Self> {
        let personal = std::env::var_os("PGSERVICEFILE")
            .map(PathBuf::from)
            .or_else(|| home_file(".pg_service.conf"));
        let shared = std::env::var_os("PGSYSCONFDIR")
            .map(|folder| Path::new(&folder).join("pg_service.conf"));
        for path in [personal, shared].into_iter().flatten().filter(|path| path.exists()) {
            let found = Self::from_service_file(&path, service).map_err(|error| {
                error.during(format_args!("in the service file \"{}\"", path.display()))
            })?;
            if let Some(info) = found {
                return Ok(info);
            }
        }
        bail!(INVALID_PARAMETER_VALUE, "definition of service \"{service}\" not found")
    }

    /// The options under the heading `[service]`, or `None` if the file has no such heading.
    fn from_service_file(path: &Path, service: &str) -> Result<Option<Self>> {
        let bytes = std::fs::read(path)?;
        refuse_utf16(&bytes)?;
        let lines = without_bom(checked_text(&bytes)?).split(['\n', '\r']).map(str::trim);
        let mut lines = lines.filter(|line| !line.is_empty() && !line.starts_with('#'));
        let heading = format!("[{service}]");
        if !lines.any(|line| line.starts_with(&heading)) {
            return Ok(None);
        }
        let mut info = Self::default();
        for line in lines.take_while(|line| !line.starts_with('[')) {
            let Some((name, value)) = line.split_once('=') else {
                bail!(CONFIG_FILE_ERROR, "a line of [{service}] is not name=value")
            };
            // Of two values the first counts.
            let mut later = Self::default();
            later.set(name.trim_end(), value.trim_start().to_owned())?;
            info.fill_from(later);
        }
        if info.0.contains_key("service") {
            return Err(Error::unsupported("a service that names another"));
        }
        Ok(Some(info))
    }
}

/// An option's name for a message. Its variable is named too, since the user may not know that it
/// is set.
fn described(name: &str) -> String {
    match OPTIONS.iter().find(|(known, _)| *known == name) {
        Some((_, Some(variable))) => format!("\"{name}\" (or {variable})"),
        _ => format!("\"{name}\""),
    }
}

pub fn invalid(name: &str) -> Error {
    error!(INVALID_PARAMETER_VALUE, "invalid value for the connection option {}", described(name))
}

pub fn unsupported(name: &str, value: &str) -> Error {
    Error::unsupported(format!(
        "the value \"{value}\" of the connection option {}",
        described(name)
    ))
}

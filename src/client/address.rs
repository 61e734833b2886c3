//! A connection URL, as libpq reads one.

use std::path::PathBuf;

use percent_encoding::percent_decode_str;

use crate::error::{Error, Result, bail, error};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SslMode {
    Disable,
    Prefer,
    Require,
    VerifyAuthority,
    VerifyFull,
}

#[derive(Clone)]
pub struct Address {
    /// Or the folder of a Unix socket.
    pub host: String,
    pub port: u16,
    pub user: String,
    pub password: Option<String>,
    pub database: String,
    /// For the start-up message.
    pub parameters: Vec<(String, String)>,
    pub(super) ssl_mode: SslMode,
    pub(super) root_certificate: Option<PathBuf>,
}

impl std::str::FromStr for Address {
    type Err = Error;

    /// No message repeats the URL, which may hold a password.
    fn from_str(text: &str) -> Result<Self> {
        let invalid = |what: &dyn std::fmt::Display| {
            error!(INVALID_PARAMETER_VALUE, "invalid URL: {what}")
                .hint("One looks like postgresql://user@host:port/database.")
        };
        let url = url::Url::parse(&text.replacen("@/", "@localhost/", 1)).map_err(|cause| invalid(&cause))?;
        if !matches!(url.scheme(), "postgresql" | "postgres") {
            return Err(invalid(&"it does not begin with postgresql://"));
        }
        let decoded = |text: &str| {
            Some(percent_decode_str(text).decode_utf8_lossy().into_owned()).filter(|text| !text.is_empty())
        };
        let mut address = Self {
            host: url
                .host_str()
                .and_then(|host| decoded(host.trim_matches(['[', ']'])))
                .unwrap_or("localhost".to_owned()),
            port: url.port().unwrap_or(5432),
            user: decoded(url.username()).or(std::env::var("PGUSER").ok()).unwrap_or("postgres".to_owned()),
            password: url.password().and_then(decoded).or(std::env::var("PGPASSWORD").ok()),
            database: decoded(url.path().trim_start_matches('/')).unwrap_or_default(),
            parameters: Vec::new(),
            ssl_mode: SslMode::Prefer,
            root_certificate: None,
        };
        for (name, value) in url.query().unwrap_or_default().split('&').filter_map(|pair| pair.split_once('=')) {
            let value = decoded(value).unwrap_or_default();
            match name {
                "host" => address.host = value,
                "port" => address.port = value.parse().map_err(|cause| invalid(&cause))?,
                "user" => address.user = value,
                "password" => address.password = Some(value),
                "dbname" => address.database = value,
                "options" | "application_name" => address.parameters.push((name.to_owned(), value)),
                "sslrootcert" => address.root_certificate = Some(value.into()),
                "sslmode" => {
                    address.ssl_mode = match value.as_str() {
                        "disable" => SslMode::Disable,
                        "allow" | "prefer" => SslMode::Prefer,
                        "require" => SslMode::Require,
                        "verify-ca" => SslMode::VerifyAuthority,
                        "verify-full" => SslMode::VerifyFull,
                        _ => return Err(invalid(&"sslmode has an unknown value")),
                    }
                }
                _ => return Err(Error::unsupported(format!("the URL parameter \"{name}\""))),
            }
        }
        if address.ssl_mode > SslMode::Require && address.root_certificate.is_none() {
            bail!(INVALID_PARAMETER_VALUE, "verifying the server takes the URL parameter \"sslrootcert\"");
        }
        if address.database.is_empty() {
            address.database = address.user.clone();
        }
        Ok(address)
    }
}

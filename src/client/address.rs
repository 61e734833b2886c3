//! Where and how to connect. `docs/clients.md` lists the options, which are libpq's.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use super::authentication::Requirements;
use super::conninfo::{ConnInfo, home_file, invalid, unsupported};
use super::password_file;
use super::tls::TlsOptions;
use crate::error::{Error, Result};

const DEFAULT_PORT: u16 = 5432;
const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// These cannot change what this client does: it always speaks UTF-8, has one host, and has neither
/// GSSAPI nor compression nor encrypted keys.
const WITHOUT_EFFECT: [&str; 7] = [
    "client_encoding",
    "load_balance_hosts",
    "gssdelegation",
    "gsslib",
    "krbsrvname",
    "sslcompression",
    "sslpassword",
];

/// All that it takes to connect to one database. It is parsed from a URL or from `name=value`
/// pairs.
#[derive(Clone)]
pub struct Address {
    /// A host's name or address, or the folder of a Unix socket.
    pub host: String,
    pub port: u16,
    pub user: String,
    /// One from the password file is here too, so that clearing this leaves no way to the user's
    /// passwords.
    pub password: Option<String>,
    pub database: String,
    /// More parameters for the start-up message.
    pub parameters: Vec<(String, String)>,
    /// If it is given, `host` is not looked up, and serves only as a name.
    pub(super) host_address: Option<IpAddr>,
    /// The detail of a failed login: that the password is from the password file, or why that file
    /// was not used.
    pub(super) password_file_note: Option<String>,
    pub(super) connect_timeout: Option<Duration>,
    pub(super) tcp: TcpOptions,
    pub(super) tls: TlsOptions,
    pub(super) requirements: Requirements,
}

/// The options of the socket. `None` leaves the system's default.
#[derive(Clone)]
pub(super) struct TcpOptions {
    pub has_keepalives: bool,
    pub keepalive_idle: Option<Duration>,
    pub keepalive_interval: Option<Duration>,
    pub keepalive_count: Option<u32>,
    pub user_timeout: Option<Duration>,
}

impl TcpOptions {
    fn take(info: &mut ConnInfo) -> Result<Self> {
        let has_keepalives = info.take_number::<i32>("keepalives")? != Some(0);
        let mut positive =
            |name| Ok::<_, Error>(info.take_number::<u32>(name)?.filter(|&number| number > 0));
        let seconds = |count: u32| Duration::from_secs(count.into());
        Ok(Self {
            has_keepalives,
            keepalive_idle: positive("keepalives_idle")?.map(seconds),
            keepalive_interval: positive("keepalives_interval")?.map(seconds),
            keepalive_count: positive("keepalives_count")?,
            user_timeout: positive("tcp_user_timeout")?
                .map(|count| Duration::from_millis(count.into())),
        })
    }
}

impl Address {
    /// The address of the superuser of a server that this process has started. The environment has
    /// no say in it.
    pub fn of_own_server(listener: SocketAddr, password: String) -> Self {
        Self {
            host: listener.ip().to_string(),
            port: listener.port(),
            user: "postgres".to_owned(),
            password: Some(password),
            database: "postgres".to_owned(),
            parameters: Vec::new(),
            host_address: None,
            password_file_note: None,
            connect_timeout: None,
            tcp: TcpOptions::take(&mut ConnInfo::default()).expect("no option is given"),
            tls: TlsOptions::disabled(),
            requirements: Requirements::default(),
        }
    }

    /// The same server for another user, who gets neither this one's password nor its certificate
    /// nor its settings.
    pub fn for_user(&self, user: &str) -> Self {
        Self {
            user: user.to_owned(),
            password: None,
            password_file_note: None,
            parameters: Vec::new(),
            tls: self.tls.without_identity(),
            ..self.clone()
        }
    }

    pub(super) fn is_unix_socket(&self) -> bool {
        self.host_address.is_none() && self.host.starts_with('/')
    }

    fn read_password_file(&mut self, given: Option<String>) {
        let Some(path) = given.map(PathBuf::from).or_else(|| home_file(".pgpass")) else { return };
        match password_file::find(&path, self) {
            Ok(None) => {}
            Ok(Some(password)) => {
                self.password = Some(password);
                self.password_file_note =
                    Some(format!("The password is from the file \"{}\".", path.display()));
            }
            Err(error) => {
                let fault = error
                    .during(format_args!("The password file \"{}\" was not used", path.display()));
                self.password_file_note = Some(format!("{fault}."));
            }
        }
    }
}

/// Takes the options that are passed on to the server.
fn take_parameters(info: &mut ConnInfo) -> Vec<(String, String)> {
    let fallback_name = info.take("fallback_application_name");
    let parameters = [
        ("options", info.take("options")),
        ("application_name", info.take("application_name").or(fallback_name)),
    ];
    parameters.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))).collect()
}

/// Takes the options of which only some values can be met.
fn take_limited(info: &mut ConnInfo) -> Result<()> {
    let limited: [(&str, &[&str]); 3] = [
        ("gssencmode", &["disable", "prefer"]),
        ("target_session_attrs", &["any", "prefer-standby"]),
        ("min_protocol_version", &["3.0"]),
    ];
    for (name, met) in limited {
        if let Some(value) = info.take(name).filter(|value| !met.contains(&value.as_str())) {
            return Err(unsupported(name, &value));
        }
    }
    Ok(())
}

impl std::str::FromStr for Address {
    type Err = Error;

    /// Also reads the environment, the service file and the password file.
    fn from_str(text: &str) -> Result<Self> {
        let mut info = ConnInfo::gather(text)?;
        let host_address: Option<IpAddr> = info.take_number("hostaddr")?;
        let host = info
            .take("host")
            .or(host_address.map(|ip| ip.to_string()))
            .unwrap_or("localhost".to_owned());
        if host.contains(',') {
            return Err(Error::unsupported("a list of hosts"));
        }
        let user = info.take("user").unwrap_or("postgres".to_owned());

        let mut address = Self {
            host,
            port: info.take_number("port")?.unwrap_or(DEFAULT_PORT),
            password: info.take("password"),
            database: info.take("dbname").unwrap_or_else(|| user.clone()),
            user,
            parameters: take_parameters(&mut info),
            host_address,
            password_file_note: None,
            connect_timeout: match info.take_number::<i32>("connect_timeout")? {
                None => Some(DEFAULT_CONNECT_TIMEOUT),
                Some(..=0) => None,
                Some(seconds) => Some(Duration::from_secs(seconds as u64)),
            },
            tcp: TcpOptions::take(&mut info)?,
            tls: TlsOptions::take(&mut info)?,
            requirements: Requirements::take(&mut info)?,
        };
        if address.port == 0 {
            return Err(invalid("port"));
        }
        let password_file = info.take("passfile");
        if address.password.is_none() {
            address.read_password_file(password_file);
        }

        for name in WITHOUT_EFFECT {
            info.take(name);
        }
        // It is about the owner of a Unix socket only.
        if !address.is_unix_socket() {
            info.take("requirepeer");
        }
        take_limited(&mut info)?;
        info.finish()?;
        Ok(address)
    }
}

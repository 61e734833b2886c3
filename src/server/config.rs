//! What a program says about the server that it starts, and how that becomes settings.

use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::sync::Arc;

use crate::auth::read_file;
use crate::client::Address;
use crate::error::{Result, bail, checked_text};
use crate::settings::{Scope, Settings};
use crate::sql::without_bom;
use crate::storage::{Disk, OsDisk};
use crate::types::encoding::refuse_utf16;

/// How to start a [`Server`](super::Server). The default is in memory, on a free port of
/// 127.0.0.1.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The data folder, which is made if it is missing. `None` keeps everything in memory.
    pub data: Option<PathBuf>,
    /// The address to listen on.
    pub listen: IpAddr,
    /// Zero picks a free port.
    pub port: u16,
    /// The first superuser's password. Giving one turns authentication on.
    pub password: Option<String>,
    /// The names and values of settings. Of two with the same name, the later wins.
    pub settings: Vec<(String, String)>,
}

impl std::fmt::Debug for Config {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Config")
            .field("data", &self.data)
            .field("listen", &self.listen)
            .field("port", &self.port)
            .finish_non_exhaustive()
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            data: None,
            listen: Ipv4Addr::LOCALHOST.into(),
            port: 0,
            password: None,
            settings: Vec::new(),
        }
    }
}

impl Config {
    /// The server's settings. The other fields override what `settings` says of the same things.
    pub(crate) fn to_settings(&self) -> Result<Settings> {
        let mut settings = Settings::default();
        let mut set = |name: &str, value: &str| settings.set_default(name, value, Scope::Server);
        for (name, value) in &self.settings {
            set(name, value)?;
        }
        let folder = self.data.as_ref().map(|data| data.display().to_string());
        set("listen_addresses", &self.listen.to_string())?;
        set("memory", &folder.is_none().to_string())?;
        set("data_directory", &folder.unwrap_or_default())?;

        // No setting shows a password, so the primary's URL is written again without one.
        if let Some(url) = self.primary() {
            let Address { user, host, port, database, .. } = url.parse()?;
            set("follow", &format!("postgresql://{user}@{host}:{port}/{database}"))?;
        }
        Ok(settings)
    }

    /// The URL that is followed.
    pub(super) fn primary(&self) -> Option<&str> {
        self.settings
            .iter()
            .rfind(|(name, _)| name == "follow")
            .map(|(_, url)| url.as_str())
            .filter(|url| !url.is_empty())
    }

    /// Opens the data folder for this process alone. A server in memory has none.
    pub(crate) fn lock_folder(&self) -> Result<Option<Arc<dyn Disk>>> {
        match &self.data {
            Some(path) => Ok(Some(Arc::new(OsDisk::lock(path)?))),
            None => Ok(None),
        }
    }

    /// The first superuser's password, from this configuration or the first line of
    /// `password_file`.
    pub(super) fn password(&self, settings: &Settings) -> Result<Option<String>> {
        let password = match (&self.password, settings.text("password_file")) {
            (given, "") => given.clone(),
            (None, path) => {
                let bytes = read_file("password_file", path)?;
                let text = refuse_utf16(&bytes)
                    .and_then(|()| checked_text(&bytes))
                    .map_err(|error| error.during("password_file"))?;
                Some(without_bom(text).lines().next().unwrap_or_default().to_owned())
            }
            (Some(_), _) => bail!(CONFIG_FILE_ERROR, "both a password and password_file are given"),
        };
        if password.as_deref() == Some("") {
            bail!(CONFIG_FILE_ERROR, "the password is empty");
        }
        Ok(password)
    }
}

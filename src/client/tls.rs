//! A client's options for TLS, and the files that they name.

use std::ops::RangeInclusive;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::ClientConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::version::{TLS12, TLS13};

use super::certificate::Verifier;
use super::conninfo::{ConnInfo, home_file, unsupported};
use crate::auth::tls_provider;
use crate::error::{Error, Result, bail, error};

/// Where systems keep the authorities that `sslrootcert=system` stands for.
const SYSTEM_ROOTS: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];

/// The values of `sslmode`, from the weakest to the strongest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

const SSL_MODES: [(&str, SslMode); 6] = [
    ("disable", SslMode::Disable),
    ("allow", SslMode::Allow),
    ("prefer", SslMode::Prefer),
    ("require", SslMode::Require),
    ("verify-ca", SslMode::VerifyCa),
    ("verify-full", SslMode::VerifyFull),
];

/// The names of the versions of TLS, each with its minor number.
const TLS_VERSIONS: [(&str, u8); 4] =
    [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];

#[derive(Clone)]
pub struct TlsOptions {
    pub mode: SslMode,
    /// The handshake starts at once, without the protocol's request for it.
    pub is_direct: bool,
    /// If there are any, the server's certificate is checked against them in every mode.
    roots: Option<PathBuf>,
    /// The client's certificate and its key.
    identity: Option<(PathBuf, PathBuf)>,
    sends_server_name: bool,
    minor_versions: RangeInclusive<u8>,
}

/// A file in `~/.postgresql`, if it is there.
fn default_file(name: &str) -> Option<PathBuf> {
    home_file(".postgresql").map(|folder| folder.join(name)).filter(|path| path.exists())
}

fn system_roots() -> Option<PathBuf> {
    let chosen = std::env::var_os("SSL_CERT_FILE").map(PathBuf::from);
    chosen.or_else(|| SYSTEM_ROOTS.iter().map(PathBuf::from).find(|path| path.exists()))
}

fn unusable(what: &str, path: &Path, cause: impl std::fmt::Display) -> Error {
    error!(CONFIG_FILE_ERROR, "could not use the {what} file \"{}\": {cause}", path.display())
}

fn read_certificates(what: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let certificates: Vec<_> = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .map_err(|cause| unusable(what, path, cause))?;
    if certificates.is_empty() {
        return Err(unusable(what, path, "it holds no certificate in PEM format"));
    }
    Ok(certificates)
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    let metadata = path.metadata().map_err(|cause| unusable("private key", path, cause))?;
    // A key of root's may be shared with a group.
    let barred = if metadata.uid() == 0 { 0o037 } else { 0o077 };
    if metadata.mode() & barred != 0 {
        return Err(unusable("private key", path, "others have access to it")
            .hint("Set its permissions to 0600."));
    }
    PrivateKeyDer::from_pem_file(path).map_err(|cause| {
        unusable("private key", path, cause).hint("It must be in PEM format, and not encrypted.")
    })
}

impl TlsOptions {
    pub fn disabled() -> Self {
        Self {
            mode: SslMode::Disable,
            is_direct: false,
            roots: None,
            identity: None,
            sends_server_name: true,
            minor_versions: 2..=3,
        }
    }

    pub fn take(info: &mut ConnInfo) -> Result<Self> {
        let (mode, roots) = Self::take_mode_and_roots(info)?;
        let negotiations = [("postgres", false), ("direct", true)];
        let is_direct = info.take_choice("sslnegotiation", &negotiations)?.unwrap_or(false);
        if is_direct && mode < SslMode::Require {
            bail!(
                INVALID_PARAMETER_VALUE,
                "sslnegotiation=direct takes sslmode=require or stronger"
            );
        }
        let minor_versions = Self::take_versions(info)?;
        let identity = Self::take_identity(info)?;
        let sends_server_name =
            info.take_choice("sslsni", &[("0", false), ("1", true)])?.unwrap_or(true);
        Ok(Self { mode, is_direct, roots, identity, sends_server_name, minor_versions })
    }

    /// Takes `sslmode` and `sslrootcert`, each of which limits the other.
    fn take_mode_and_roots(info: &mut ConnInfo) -> Result<(SslMode, Option<PathBuf>)> {
        let given_roots = info.take("sslrootcert");
        let trusts_system = given_roots.as_deref() == Some("system");
        let default_mode = if trusts_system { SslMode::VerifyFull } else { SslMode::Prefer };
        let mode = info.take_choice("sslmode", &SSL_MODES)?.unwrap_or(default_mode);
        // Anyone can get a certificate from those authorities, so only its name proves anything.
        if trusts_system && mode != SslMode::VerifyFull {
            bail!(INVALID_PARAMETER_VALUE, "sslrootcert=system takes sslmode=verify-full");
        }

        let roots = match given_roots {
            Some(_) if trusts_system => system_roots(),
            Some(path) => Some(path.into()),
            None => default_file("root.crt"),
        };
        if mode > SslMode::Require && roots.is_none() {
            let error =
                error!(INVALID_PARAMETER_VALUE, "verifying the server takes a root certificate");
            return Err(error.hint(
                "Name its file in sslrootcert or PGSSLROOTCERT, \
                 or put it at ~/.postgresql/root.crt.",
            ));
        }
        if mode > SslMode::Disable && roots.is_some() && default_file("root.crl").is_some() {
            return Err(Error::unsupported(
                "the certificate revocation list in ~/.postgresql/root.crl",
            ));
        }
        Ok((mode, roots))
    }

    /// The minor numbers of the versions that may be used. `rustls` has none before TLS 1.2.
    fn take_versions(info: &mut ConnInfo) -> Result<RangeInclusive<u8>> {
        let min = info.take_choice("ssl_min_protocol_version", &TLS_VERSIONS)?.unwrap_or(2).max(2);
        let max = info.take_choice("ssl_max_protocol_version", &TLS_VERSIONS)?.unwrap_or(3);
        if max < min {
            bail!(
                INVALID_PARAMETER_VALUE,
                "ssl_max_protocol_version is below the minimum, which is at least TLSv1.2"
            );
        }
        Ok(min..=max)
    }

    fn take_identity(info: &mut ConnInfo) -> Result<Option<(PathBuf, PathBuf)>> {
        let certificate =
            info.take("sslcert").map(PathBuf::from).or_else(|| default_file("postgresql.crt"));
        let key = info
            .take("sslkey")
            .map(PathBuf::from)
            .or_else(|| home_file(".postgresql/postgresql.key"));
        match info.take("sslcertmode").as_deref() {
            Some("disable") => Ok(None),
            None | Some("allow") => {
                Ok(certificate.map(|certificate| (certificate, key.unwrap_or_default())))
            }
            Some(other) => Err(unsupported("sslcertmode", other)),
        }
    }

    pub fn without_identity(&self) -> Self {
        Self { identity: None, ..self.clone() }
    }

    pub fn has_roots(&self) -> bool {
        self.roots.is_some()
    }

    /// The configuration for one connection. It reads the files anew, since certificates are
    /// renewed while a follower runs.
    pub fn config(&self) -> Result<Arc<ClientConfig>> {
        let provider = tls_provider();
        let verifier = Verifier {
            roots: match &self.roots {
                Some(path) => Some(read_certificates("root certificate", path)?),
                None => None,
            },
            checks_name: self.mode == SslMode::VerifyFull,
            algorithms: provider.signature_verification_algorithms,
        };
        let known = [(2, &TLS12), (3, &TLS13)].into_iter();
        let versions: Vec<_> = known
            .filter(|(minor, _)| self.minor_versions.contains(minor))
            .map(|(_, version)| version)
            .collect();
        let builder = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions)
            .map_err(Error::internal)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));

        let mut config = match &self.identity {
            Some((certificate, key)) => builder
                .with_client_auth_cert(
                    read_certificates("certificate", certificate)?,
                    read_key(key)?,
                )
                .map_err(|cause| unusable("certificate", certificate, cause))?,
            None => builder.with_no_client_auth(),
        };
        config.enable_sni = self.sends_server_name;
        if self.is_direct {
            config.alpn_protocols = vec![b"postgresql".into()];
        }
        Ok(Arc::new(config))
    }
}

//! TLS for a client: its options, and the check of the server's certificate.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::version::{TLS12, TLS13};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};
use sha2::{Digest, Sha256, Sha384, Sha512};
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

use super::conninfo::{ConnInfo, home_file, unsupported};
use crate::auth::tls_provider;
use crate::error::{Error, Result, bail, error};

/// Where systems keep the authorities that `sslrootcert=system` stands for.
const SYSTEM_ROOTS: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];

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

/// Each with its minor version.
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
    minor_versions: std::ops::RangeInclusive<u8>,
}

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
    let all: Result<Vec<_>, _> = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    match all.map_err(|cause| unusable(what, path, cause))? {
        none if none.is_empty() => {
            Err(unusable(what, path, "it holds no certificate in PEM format"))
        }
        all => Ok(all),
    }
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
                "Name its file in sslrootcert or PGSSLROOTCERT, or put it at \
                 ~/.postgresql/root.crt.",
            ));
        }
        if mode > SslMode::Disable && roots.is_some() && default_file("root.crl").is_some() {
            return Err(Error::unsupported(
                "the certificate revocation list in ~/.postgresql/root.crl",
            ));
        }
        let is_direct = info
            .take_choice("sslnegotiation", &[("postgres", false), ("direct", true)])?
            == Some(true);
        if is_direct && mode < SslMode::Require {
            bail!(
                INVALID_PARAMETER_VALUE,
                "sslnegotiation=direct takes sslmode=require or stronger"
            );
        }
        let least =
            info.take_choice("ssl_min_protocol_version", &TLS_VERSIONS)?.unwrap_or(2).max(2);
        let most = info.take_choice("ssl_max_protocol_version", &TLS_VERSIONS)?.unwrap_or(3);
        if most < least {
            bail!(
                INVALID_PARAMETER_VALUE,
                "ssl_max_protocol_version is below the minimum, which is at least TLSv1.2"
            );
        }
        Ok(Self {
            mode,
            is_direct,
            roots,
            identity: Self::take_identity(info)?,
            sends_server_name: info
                .take_choice("sslsni", &[("0", false), ("1", true)])?
                .unwrap_or(true),
            minor_versions: least..=most,
        })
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

    /// Reads the files anew, since certificates are renewed while a follower runs.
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
            .map(|own| own.1)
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

/// The `tls-server-end-point` of RFC 5929, to which SCRAM is bound. `None` if the signature names
/// no known hash.
pub fn end_point_hash(certificate: &[u8]) -> Option<Vec<u8>> {
    let algorithm = Certificate::from_der(certificate).ok()?.signature_algorithm().oid.to_string();
    // RSA and ECDSA with each hash. SHA-256 stands in for SHA-1.
    match algorithm.as_str() {
        "1.2.840.113549.1.1.5"
        | "1.2.840.113549.1.1.11"
        | "1.2.840.10045.4.1"
        | "1.2.840.10045.4.3.2" => Some(Sha256::digest(certificate).to_vec()),
        "1.2.840.113549.1.1.12" | "1.2.840.10045.4.3.3" => {
            Some(Sha384::digest(certificate).to_vec())
        }
        "1.2.840.113549.1.1.13" | "1.2.840.10045.4.3.4" => {
            Some(Sha512::digest(certificate).to_vec())
        }
        _ => None,
    }
}

/// Checks as much of the server's certificate as `sslmode` asks for.
#[derive(Debug)]
struct Verifier {
    roots: Option<Vec<CertificateDer<'static>>>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

fn check_validity(certificate: &[u8], now: UnixTime) -> Result<(), CertificateError> {
    let certificate =
        Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding)?;
    let validity = certificate.tbs_certificate().validity();
    if now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
        return Err(CertificateError::NotValidYet);
    }
    if now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
        return Err(CertificateError::Expired);
    }
    Ok(())
}

/// The common name, which counts if there is no alternative name of the kind that is wanted.
fn common_name(certificate: &[u8], wanted: &ServerName<'_>) -> Option<String> {
    let certificate = Certificate::from_der(certificate).ok()?;
    let alternatives = certificate.tbs_certificate().get_extension::<SubjectAltName>().ok()?;
    let is_of_kind = |name: &GeneralName| match wanted {
        ServerName::IpAddress(_) => matches!(name, GeneralName::IpAddress(_)),
        _ => matches!(name, GeneralName::DnsName(_)),
    };
    if alternatives.is_some_and(|(_, names)| names.0.iter().any(is_of_kind)) {
        return None;
    }
    Some(certificate.tbs_certificate().subject().common_name().ok()??.value().into_owned())
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match &self.roots {
            // A self-signed certificate is its own authority.
            Some(roots) if roots.contains(own) => check_validity(own, now)?,
            Some(roots) => {
                let mut store = RootCertStore::empty();
                store.add_parsable_certificates(roots.iter().cloned());
                let parsed = ParsedCertificate::try_from(own)?;
                rustls::client::verify_server_cert_signed_by_trust_anchor(
                    &parsed,
                    &store,
                    chain,
                    now,
                    self.algorithms.all,
                )?;
            }
            None => {}
        }
        if self.checks_name
            && !common_name(own, name)
                .is_some_and(|common| common.eq_ignore_ascii_case(&name.to_str()))
        {
            rustls::client::verify_server_name(&ParsedCertificate::try_from(own)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, own, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, own, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

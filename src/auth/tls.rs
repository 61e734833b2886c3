//! The server's certificate.

use std::sync::Arc;

use pgwire::api::auth::sasl::scram::ScramServerAuth;
use rustls::crypto::ring;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection};
use tokio_rustls::TlsAcceptor;

use super::{Peer, read_file};
use crate::error::{Result, bail, error};
use crate::settings::Settings;

#[expect(
    deprecated,
    reason = "`ring` has no post-quantum key exchange, but builds quickly with just a C compiler"
)]
/// The cryptography for both the server and the client.
pub fn tls_provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(ring::default_provider())
}

pub struct Tls {
    pub acceptor: TlsAcceptor,
    /// Binds an exchange to the certificate.
    pub scram: ScramServerAuth,
    pub(super) is_required: bool,
}

impl Tls {
    /// `None` if the settings ask for no TLS.
    pub fn load(settings: &Settings) -> Result<Option<Self>> {
        let certificate = settings.text("ssl_cert_file");
        let key = settings.text("ssl_key_file");
        let is_required = settings.text("ssl_required") == "on";
        if certificate.is_empty() && key.is_empty() && !is_required && settings.text("ssl") == "off"
        {
            return Ok(None);
        }
        if certificate.is_empty() || key.is_empty() {
            bail!(CONFIG_FILE_ERROR, "TLS takes both ssl_cert_file and ssl_key_file");
        }

        let chain = read_file("ssl_cert_file", certificate)?;
        let secret = read_file("ssl_key_file", key)?;
        let load = || -> Result<Self, Box<dyn std::error::Error>> {
            let mut scram = ScramServerAuth::new();
            scram.configure_certificate(&chain)?;
            let builder = ServerConfig::builder_with_provider(tls_provider())
                .with_safe_default_protocol_versions()?
                .with_no_client_auth();
            let mut config = builder.with_single_cert(
                CertificateDer::pem_slice_iter(&chain).collect::<Result<_, _>>()?,
                PrivateKeyDer::from_pem_slice(&secret)?,
            )?;
            config.alpn_protocols = vec![b"postgresql".into(), b"http/1.1".into()];
            Ok(Self { acceptor: Arc::new(config).into(), scram, is_required })
        };
        load().map(Some).map_err(|cause| {
            error!(
                CONFIG_FILE_ERROR,
                "could not use \"{certificate}\" and \"{key}\" for TLS: {cause}"
            )
        })
    }
}

impl Peer {
    /// Notes the version and the cipher of a finished handshake.
    pub fn secured(&mut self, connection: &ServerConnection) {
        let version =
            connection.protocol_version().map(|version| format!("{version:?}").replace('_', "."));
        self.tls = version.zip(
            connection
                .negotiated_cipher_suite()
                .map(|suite| format!("{:?}", suite.suite()).replace("TLS13", "TLS")),
        );
    }
}

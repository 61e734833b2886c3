//! Connecting: TLS, the start-up message and authentication.

use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

use super::address::SslMode;
use super::{Address, Client, Stream, report, unexpected};
use crate::auth::tls_provider;
use crate::error::{Error, Result, error};
use crate::types::take;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];

/// Checks as much of the server's certificate as `sslmode` asks for.
#[derive(Debug)]
struct Verifier {
    roots: Option<Vec<CertificateDer<'static>>>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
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
        // A self-signed certificate is its own authority.
        if let Some(roots) = self.roots.as_ref().filter(|roots| !roots.contains(own)) {
            let mut store = RootCertStore::empty();
            store.add_parsable_certificates(roots.iter().cloned());
            rustls::client::verify_server_cert_signed_by_trust_anchor(
                &ParsedCertificate::try_from(own)?,
                &store,
                chain,
                now,
                self.algorithms.all,
            )?;
        }
        if self.checks_name {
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

async fn open(address: &Address) -> Result<Box<dyn Stream>, Box<dyn std::error::Error + Send + Sync>> {
    if address.host.starts_with('/') {
        return Ok(Box::new(UnixStream::connect(format!("{}/.s.PGSQL.{}", address.host, address.port)).await?));
    }
    let mut stream = TcpStream::connect((address.host.as_str(), address.port)).await?;
    stream.set_nodelay(true)?;
    if address.ssl_mode > SslMode::Disable {
        stream.write_all(&SSL_REQUEST).await?;
    }
    if address.ssl_mode == SslMode::Disable || stream.read_u8().await? != b'S' {
        return if address.ssl_mode < SslMode::Require {
            Ok(Box::new(stream))
        } else {
            Err("it does not offer TLS".into())
        };
    }
    let provider = tls_provider();
    let roots =
        address.root_certificate.as_ref().map(|path| CertificateDer::pem_file_iter(path)?.collect()).transpose()?;
    let verifier = Verifier {
        roots,
        checks_name: address.ssl_mode == SslMode::VerifyFull,
        algorithms: provider.signature_verification_algorithms,
    };
    let config = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let config = config.dangerous().with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth();
    Ok(Box::new(
        tokio_rustls::TlsConnector::from(Arc::new(config)).connect(address.host.clone().try_into()?, stream).await?,
    ))
}

fn unreachable(address: &Address, cause: impl std::fmt::Display) -> Error {
    error!(
        SQLCLIENT_UNABLE_TO_ESTABLISH_SQLCONNECTION,
        "could not connect to {} port {}: {cause}", address.host, address.port
    )
}

async fn in_time<T>(address: &Address, work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(CONNECT_TIMEOUT, work).await.map_err(|_| unreachable(address, "it did not answer in time"))?
}

impl Client {
    pub async fn connect(address: &Address, settings: &[(&str, &str)]) -> Result<Self> {
        in_time(address, async {
            let mut client = Self::start(address, settings).await?;
            client.authenticate(address).await?;
            while client.next().await?.is_some() {}
            Ok(client)
        })
        .await
    }

    /// Gets as far as the start-up message. Authentication is left to the caller.
    pub async fn start(address: &Address, settings: &[(&str, &str)]) -> Result<Self> {
        let stream =
            in_time(address, async { open(address).await.map_err(|cause| unreachable(address, cause)) }).await?;
        let mut client = Self { stream, input: BytesMut::new(), output: BytesMut::new(), key: Default::default() };
        let named = [("user", address.user.as_str()), ("database", &address.database)];
        let given = address.parameters.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        postgres_protocol::message::frontend::startup_message(
            named.into_iter().chain(given).chain(settings.iter().copied()),
            &mut client.output,
        )?;
        Ok(client)
    }

    /// Asks the server to cancel what this connection is running.
    pub async fn cancel(&self, address: &Address) -> Result<()> {
        let request = [&[0, 0, 0, 16, 4, 210, 22, 46], &self.key[..]].concat();
        in_time(address, async {
            let mut stream = open(address).await.map_err(|cause| unreachable(address, cause))?;
            stream.write_all(&request).await.and(stream.flush().await)?;
            // The server closes the connection once it has acted.
            _ = stream.read_u8().await;
            Ok(())
        })
        .await
    }

    async fn authenticate(&mut self, address: &Address) -> Result<()> {
        let password = || {
            address.password.as_deref().map(str::as_bytes).ok_or_else(|| {
                error!(INVALID_PASSWORD, "the server asks for a password").hint("Give it in the URL or in PGPASSWORD.")
            })
        };
        let mut scram: Option<ScramSha256> = None;
        loop {
            self.flush().await?;
            let (kind, body) = self.receive().await?;
            let mut body = match kind {
                b'R' => &body[..],
                b'E' => return Err(report(&body)),
                _ => return Err(unexpected(kind)),
            };
            match (u32::from_be_bytes(take(&mut body)?), &mut scram) {
                (0, None) => return Ok(()),
                (3, _) => self.send(b'p', &[password()?, &[0]]),
                (5, _) => self
                    .send(b'p', &[md5_hash(address.user.as_bytes(), password()?, take(&mut body)?).as_bytes(), &[0]]),
                (10, _) => {
                    let first = scram.insert(ScramSha256::new(password()?, ChannelBinding::unsupported())).message();
                    self.send(b'p', &[SCRAM_SHA_256.as_bytes(), &[0], &(first.len() as u32).to_be_bytes(), first]);
                }
                (11, Some(scram)) => scram.update(body).map(|()| self.send(b'p', &[scram.message()]))?,
                (12, Some(exchange)) => exchange.finish(body).map(|()| scram = None)?,
                (method, _) => return Err(Error::unsupported(format!("the server's authentication request {method}"))),
            }
        }
    }
}

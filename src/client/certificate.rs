//! Checking a server's certificate as libpq does.
//!
//! The verifier of `rustls` always checks both the issuer and the name, whereas most values of
//! `sslmode` ask for less. It also refuses two things that libpq takes: a self-signed certificate
//! as its own root, and a host that only the common name gives.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, RootCertStore, SignatureScheme};
use sha2::{Digest, Sha256, Sha384, Sha512};
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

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
pub struct Verifier {
    /// With none, any issuer passes.
    pub roots: Option<Vec<CertificateDer<'static>>>,
    pub checks_name: bool,
    pub algorithms: WebPkiSupportedAlgorithms,
}

/// Checks that a certificate has begun and not expired.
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
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match &self.roots {
            // A self-signed certificate is its own authority.
            Some(roots) if roots.contains(certificate) => check_validity(certificate, now)?,
            Some(roots) => {
                let mut store = RootCertStore::empty();
                store.add_parsable_certificates(roots.iter().cloned());
                let parsed = ParsedCertificate::try_from(certificate)?;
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
            && !common_name(certificate, name)
                .is_some_and(|common| common.eq_ignore_ascii_case(&name.to_str()))
        {
            rustls::client::verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

//! Whether the database's certificate is to be trusted.
//!
//! webpki judges every ordinary certificate. The recipes in PostgreSQL's manual make three kinds
//! that it refuses and libpq takes: one that is its own authority, one of X.509 version 1, and one
//! that names its host only in its subject. They are taken from a given CA, never from the system's.

use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use tokio_rustls::rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key,
};
use tokio_rustls::rustls::pki_types::{
    CertificateDer, ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime,
};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};
use x509_parser::prelude::{FromDer, X509Certificate, X509Version};

/// Whose certificates are accepted.
#[derive(Debug)]
pub(super) enum Trust {
    Anyone,
    System(RootCertStore),
    Given { roots: RootCertStore, certificates: Vec<CertificateDer<'static>> },
}

#[derive(Debug)]
pub(super) struct Verifier {
    pub trust: Trust,
    pub checks_host: bool,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let (roots, given) = match &self.trust {
            Trust::Anyone => return Ok(ServerCertVerified::assertion()),
            Trust::System(roots) => (roots, &[][..]),
            Trust::Given { roots, certificates } => (roots, &certificates[..]),
        };
        let certificate = parse(shown)?;
        // An authority's limits on names are enforced only by webpki, and not on a subject.
        let is_lenient = !given.is_empty() && given.iter().chain(intermediates).all(has_no_limits);
        if given.contains(shown) || is_lenient && self.is_version_1_from(given, &certificate) {
            check_dates(&certificate, now)?;
        } else {
            let (shown, all) = (ParsedCertificate::try_from(shown)?, self.algorithms.all);
            verify_server_cert_signed_by_trust_anchor(&shown, roots, intermediates, now, all)?;
        }
        if self.checks_host {
            match certificate.subject_alternative_name() {
                Ok(None) if is_lenient => check_subject(&certificate, host)?,
                _ => verify_server_name(&ParsedCertificate::try_from(shown)?, host)?,
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let scheme = self.algorithms.mapping.iter().find(|(scheme, _)| *scheme == signed.scheme);
        let algorithms = scheme.map_or(&[][..], |(_, algorithms)| algorithms);
        if has_signed(&parse(shown)?, algorithms, message, signed.signature()) {
            return Ok(HandshakeSignatureValid::assertion());
        }
        Err(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let certificate = parse(shown)?;
        let key = certificate.public_key().raw.into();
        verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

impl Verifier {
    /// Such a certificate has no extensions, so a direct signature is all that there is to check.
    fn is_version_1_from(&self, given: &[CertificateDer], certificate: &X509Certificate) -> bool {
        let (body, signature) =
            (certificate.tbs_certificate.as_ref(), &certificate.signature_value);
        let has_issued = |authority: X509Certificate| {
            authority.subject().as_raw() == certificate.issuer().as_raw()
                && has_signed(&authority, self.algorithms.all, body, &signature.data)
        };
        certificate.version() == X509Version::V1
            && certificate.extensions().is_empty()
            && given.iter().filter_map(|each| parse(each).ok()).any(has_issued)
    }
}

fn parse<'a>(certificate: &'a CertificateDer) -> Result<X509Certificate<'a>, CertificateError> {
    let parsed = X509Certificate::from_der(certificate);
    parsed.map(|(_, certificate)| certificate).map_err(|_| CertificateError::BadEncoding)
}

fn has_no_limits(authority: &CertificateDer) -> bool {
    parse(authority).is_ok_and(|authority| matches!(authority.name_constraints(), Ok(None)))
}

fn has_signed(
    signer: &X509Certificate,
    algorithms: &[&dyn SignatureVerificationAlgorithm],
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key = SubjectPublicKeyInfoDer::from(signer.public_key().raw);
    webpki::RawPublicKeyEntity::try_from(&key).is_ok_and(|key| {
        algorithms.iter().any(|&each| key.verify_signature(each, message, signature).is_ok())
    })
}

fn check_dates(certificate: &X509Certificate, now: UnixTime) -> Result<(), CertificateError> {
    let (validity, now) = (certificate.validity(), now.as_secs().cast_signed());
    if now < validity.not_before.timestamp() {
        return Err(CertificateError::NotValidYet);
    }
    if now > validity.not_after.timestamp() {
        return Err(CertificateError::Expired);
    }
    Ok(())
}

fn check_subject(certificate: &X509Certificate, host: &ServerName) -> Result<(), CertificateError> {
    let name = certificate.subject().iter_common_name().next().and_then(|name| name.as_str().ok());
    if name.is_some_and(|name| name.eq_ignore_ascii_case(&host.to_str())) {
        return Ok(());
    }
    let presented = name.into_iter().map(String::from).collect();
    Err(CertificateError::NotValidForNameContext { expected: host.to_owned(), presented })
}

//! The station's side of TLS with the database: libpq's settings, and what each failure means.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::{fmt, io};

use sqlx::postgres::PgSslMode;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{self, CertificateError, ClientConfig, RootCertStore};

use super::verifier::{Trust, Verifier};
use crate::encoding;

const USABLE_KEYS: &str = "RSA of 2048 bits or more, P-256, P-384 or Ed25519";

/// Where some PEM is.
#[derive(Clone)]
pub(super) enum Pem {
    File(PathBuf),
    /// An environment variable may hold the text itself.
    Variable(&'static str, String),
}

impl Pem {
    pub fn from_variable(name: &'static str) -> Option<Self> {
        let value = std::env::var(name).ok().filter(|value| !value.is_empty())?;
        let is_text = value.trim_start().starts_with("-----BEGIN");
        Some(if is_text { Self::Variable(name, value) } else { Self::File(value.into()) })
    }

    fn read(&self) -> Result<String, String> {
        match self {
            Self::File(path) => encoding::read(path).map_err(|cause| format!("{self}: {cause}")),
            Self::Variable(_, text) => Ok(text.clone()),
        }
    }

    fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, String> {
        let found: Result<Vec<_>, _> =
            CertificateDer::pem_slice_iter(self.read()?.as_bytes()).collect();
        let none = || format!("{self} holds no certificate in PEM, or a damaged one");
        found.ok().filter(|found| !found.is_empty()).ok_or_else(none)
    }

    fn key(&self) -> Result<PrivateKeyDer<'static>, String> {
        PrivateKeyDer::from_pem_slice(self.read()?.as_bytes()).map_err(|_| {
            format!(
                "{self} holds no private key in PEM; `openssl pkey -in OLD -out NEW` converts \
                 one, and removes any passphrase"
            )
        })
    }
}

impl fmt::Display for Pem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Variable(name, _) => name.fmt(f),
        }
    }
}

/// libpq's `sslmode`, `sslrootcert`, `sslcert` and `sslkey`.
#[derive(Clone)]
pub(super) struct Tls {
    pub mode: PgSslMode,
    pub authority: Option<Pem>,
    pub certificate: Option<Pem>,
    pub key: Option<Pem>,
}

impl Tls {
    pub fn is_tried(&self) -> bool {
        !matches!(self.mode, PgSslMode::Disable | PgSslMode::Allow)
    }

    pub fn is_required(&self) -> bool {
        matches!(self.mode, PgSslMode::Require | PgSslMode::VerifyCa | PgSslMode::VerifyFull)
    }

    /// Reads the files each time, so that they can be replaced without a restart.
    pub fn load(&self) -> Result<ClientConfig, String> {
        #[allow(
            deprecated,
            reason = "tonic uses ring too, and a second library would add to a Pi's build"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let verifier = Verifier {
            trust: self.trust()?,
            checks_host: matches!(self.mode, PgSslMode::VerifyFull),
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .expect("ring has the default versions")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let (certificate, key) = match (&self.certificate, &self.key) {
            (Some(certificate), Some(key)) => (certificate, key),
            (None, None) => return Ok(builder.with_no_client_auth()),
            _ => return Err("give `sslcert` and `sslkey` together".into()),
        };
        let signer = provider
            .key_provider
            .load_private_key(key.key()?)
            .map_err(|_| format!("{key} cannot be used; a key must be {USABLE_KEYS}"))?;
        // Not `with_client_auth_cert`, which refuses version 1. The database is the judge of that.
        let identity = rustls::sign::CertifiedKey::new(certificate.certificates()?, signer);
        let mismatch = rustls::Error::from(rustls::InconsistentKeys::KeyMismatch);
        if identity.keys_match() == Err(mismatch) {
            return Err(format!("{key} is not the key of {certificate}"));
        }
        let identity = rustls::sign::SingleCertAndKey::from(identity);
        Ok(builder.with_client_cert_resolver(Arc::new(identity)))
    }

    fn trust(&self) -> Result<Trust, String> {
        let mut roots = RootCertStore::empty();
        if let Some(authority) = &self.authority {
            let certificates = authority.certificates()?;
            let unusable = |error| format!("{authority} holds an unusable certificate: {error}");
            certificates.iter().try_for_each(|each| roots.add(each.clone())).map_err(unusable)?;
            return Ok(Trust::Given { roots, certificates });
        }
        if !matches!(self.mode, PgSslMode::VerifyCa | PgSslMode::VerifyFull) {
            return Ok(Trust::Anyone);
        }
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Ok(Trust::System(roots))
    }

    /// The cause of a failure on the connection, with the remedy if it lies with TLS.
    pub fn explain(&self, error: &io::Error, host: &str) -> String {
        match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(flaw)) => self.explain_certificate(flaw, host),
            Some(rustls::Error::AlertReceived(alert)) => match &self.certificate {
                Some(own) => format!(
                    "it broke off TLS ({alert:?}); check that {own} is in date, matches `sslkey`, \
                     and is from an authority in the database's `ssl_ca_file`"
                ),
                None => format!(
                    "it broke off TLS ({alert:?}); it may want `sslcert` and `sslkey`. It must \
                     offer TLS 1.2 or later, and its key must be {USABLE_KEYS}"
                ),
            },
            _ => error.to_string(),
        }
    }

    fn explain_certificate(&self, flaw: &CertificateError, host: &str) -> String {
        let kind = if host.parse::<IpAddr>().is_ok() { "IP" } else { "DNS" };
        let renew = format!(
            "make the database a new one with `openssl req -x509 -key server.key -CA root.crt \
             -CAkey root.key -days 365 -subj /CN={host} -addext subjectAltName={kind}:{host} \
             -addext basicConstraints=CA:FALSE -out server.crt`"
        );
        let (trusted, add) = match &self.authority {
            Some(authority) => (authority.to_string(), format!("to {authority}")),
            None => ("the system's list".into(), "as `ca`".into()),
        };
        let of_webpki = match flaw {
            CertificateError::Other(other) => other.0.downcast_ref(),
            _ => None,
        };
        let cause = match (flaw, of_webpki) {
            (CertificateError::UnknownIssuer | CertificateError::BadSignature, _) => {
                format!("is not from an authority in {trusted}; add its issuer's certificate {add}")
            }
            (
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
                _,
            ) => format!("is not for {host} ({flaw}); put its host in the URL, or {renew}"),
            (CertificateError::Expired | CertificateError::ExpiredContext { .. }, _) => {
                format!("has expired; check this station's clock, or {renew}")
            }
            (CertificateError::NotValidYet | CertificateError::NotValidYetContext { .. }, _) => {
                "is not valid yet; check this station's clock".into()
            }
            (_, Some(webpki::Error::CaUsedAsEndEntity)) => {
                format!("is an authority's own, and is not in {trusted}; add it {add}, or {renew}")
            }
            (_, Some(webpki::Error::UnsupportedCertVersion)) => format!(
                "is of X.509 version 1, which is taken only straight from a given authority \
                 that has no name constraints; add its issuer's certificate {add}, or {renew}"
            ),
            _ => format!("cannot be used ({flaw}); {renew}. Its key must be {USABLE_KEYS}"),
        };
        format!("its certificate {cause}")
    }
}

//! The server's side of TLS.

use std::path::Path;

use tonic::transport::{Certificate, Identity, Server, ServerTlsConfig};
use x509_parser::prelude::{Pem, X509Version};

use crate::access::AccessError;
use crate::config::Tls;
use crate::{encoding, limits};

const RENEW: &str = "make a good one with `openssl req -x509 -key server.key -days 365 \
    -subj /CN=HOST -addext subjectAltName=DNS:HOST -addext basicConstraints=CA:FALSE \
    -out server.pem`, adding `-CA ca.pem -CAkey ca.key` if an authority is to sign it, or use \
    `crtbench-server pki init`";

/// Reads the files, and checks that they fit together.
pub(super) fn secure(server: Server, tls: &Tls) -> Result<Server, AccessError> {
    let certificate = pem(&tls.certificate, "CERTIFICATE")?;
    inspect(&tls.certificate, &certificate)?;
    let key = pem(&tls.key, "PRIVATE KEY")?;
    if key.contains("ENCRYPTED PRIVATE KEY-----") || key.contains("Proc-Type: 4,ENCRYPTED") {
        let cause = "it has a passphrase; remove that with `openssl pkey -in OLD -out NEW`";
        return Err(AccessError::new(&tls.key, cause));
    }
    let identity = Identity::from_pem(certificate, key);
    let mut config = ServerTlsConfig::new().identity(identity).timeout(limits::KEEPALIVE);
    if let Some(path) = &tls.client_ca {
        // Optional, because a caller may show a token instead.
        let authority = Certificate::from_pem(pem(path, "CERTIFICATE")?);
        config = config.client_ca_root(authority).client_auth_optional(true);
    }
    server.tls_config(config).map_err(|error| {
        let cause = std::error::Error::source(&error).unwrap_or(&error);
        let cause = format!("it cannot be served with the key {}: {cause}. The key must be the certificate's own, and RSA of 2048 bits or more, P-256, P-384 or Ed25519", tls.key.display());
        AccessError::new(&tls.certificate, cause)
    })
}

/// Refuses a certificate that cannot be served. One that some clients accept gets only a warning.
fn inspect(path: &Path, text: &str) -> Result<(), AccessError> {
    let mut blocks = Pem::iter_from_buffer(text.as_bytes()).map_while(Result::ok);
    let block = blocks.find(|block| block.label == "CERTIFICATE");
    // rustls has the last word on one that cannot be read here.
    let Some(Ok(certificate)) = block.as_ref().map(Pem::parse_x509) else { return Ok(()) };
    if certificate.version() != X509Version::V3 {
        return Err(AccessError::new(path, format!("it is not of X.509 version 3; {RENEW}")));
    }
    let flaw = if certificate.is_ca() {
        "it is an authority's own"
    } else if matches!(certificate.subject_alternative_name(), Ok(None)) {
        "it names no host in a subjectAltName"
    } else {
        return Ok(());
    };
    tracing::warn!("{}: {flaw}, so the crtbench command will refuse it; {RENEW}", path.display());
    Ok(())
}

fn pem(path: &Path, label: &str) -> Result<String, AccessError> {
    let text = encoding::read(path).map_err(|cause| AccessError::new(path, cause))?;
    if !text.contains(&format!("{label}-----")) {
        return Err(AccessError::new(path, format!("it holds no {} in PEM", label.to_lowercase())));
    }
    Ok(text)
}

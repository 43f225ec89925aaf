//! The server's side of TLS.

use std::path::Path;

use tonic::transport::{Certificate, Identity, Server, ServerTlsConfig};

use crate::access::AccessError;
use crate::config::Tls;
use crate::{encoding, limits};

/// Reads the files, and checks that they fit together.
pub(super) fn secure(server: Server, tls: &Tls) -> Result<Server, AccessError> {
    let certificate = pem(&tls.certificate, "CERTIFICATE")?;
    let identity = Identity::from_pem(certificate, pem(&tls.key, "PRIVATE KEY")?);
    let mut config = ServerTlsConfig::new().identity(identity).timeout(limits::KEEPALIVE);
    if let Some(path) = &tls.client_ca {
        // Optional, because a caller may show a token instead.
        let authority = Certificate::from_pem(pem(path, "CERTIFICATE")?);
        config = config.client_ca_root(authority).client_auth_optional(true);
    }
    server.tls_config(config).map_err(|error| {
        let cause = std::error::Error::source(&error).unwrap_or(&error);
        let cause = format!("it cannot be served with the key {}: {cause}", tls.key.display());
        AccessError::new(&tls.certificate, cause)
    })
}

fn pem(path: &Path, label: &str) -> Result<String, AccessError> {
    let text = encoding::read(path).map_err(|cause| AccessError::new(path, cause))?;
    if !text.contains(&format!("{label}-----")) {
        return Err(AccessError::new(path, format!("it holds no {} in PEM", label.to_lowercase())));
    }
    Ok(text)
}

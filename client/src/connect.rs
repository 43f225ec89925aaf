//! Making a connection.

use std::net::IpAddr;
use std::time::Duration;

use crtbench_proto::v1::access_service_client::AccessServiceClient;
use tokio::time::timeout;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use crate::certificates::explain;
use crate::error::root_cause;
use crate::link::{Link, rpc};
use crate::transport::{FROM_PROXY, Transport};
use crate::{Bench, Error, Result, v1};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Without pings, a server that has lost its power would never be noticed.
const KEEPALIVE: Duration = Duration::from_secs(10);

/// The settings of a connection that is yet to be made.
#[derive(Clone)]
#[must_use]
pub struct Connector {
    url: String,
    timeout: Duration,
    authority: Option<Certificate>,
    identity: Option<Identity>,
    token: Option<String>,
}

impl Connector {
    /// For a URL such as `http://127.0.0.1:50051`. With no scheme, TLS is used if a CA is given.
    pub fn new(url: impl Into<String>) -> Self {
        let url = url.into();
        Self { url, timeout: DEFAULT_TIMEOUT, authority: None, identity: None, token: None }
    }

    /// The time allowed for a call, retries included; 10 s by default. Start has 150 s more.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Uses TLS, and trusts only a server that this authority, in PEM, has certified.
    pub fn ca_certificate(self, pem: impl AsRef<[u8]>) -> Self {
        Self { authority: Some(Certificate::from_pem(ascii(pem))), ..self }
    }

    /// Identifies the caller by a client certificate and its key, both in PEM.
    pub fn identity(self, certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        Self { identity: Some(Identity::from_pem(ascii(certificate), ascii(key))), ..self }
    }

    /// Identifies the caller by a token. It is never sent beyond loopback without TLS.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// Connects, and checks that the server knows the caller. If the connection is lost later,
    /// the next call makes it again.
    pub async fn connect(self) -> Result<Bench> {
        let url = match (self.url.contains("://"), &self.authority) {
            (true, _) => self.url.clone(),
            (false, None) => format!("http://{}", self.url),
            (false, Some(_)) => format!("https://{}", self.url),
        };
        let failed = |cause| Error::Connect { server: url.clone(), cause: explain(cause) };
        let endpoint = self.endpoint(&url).map_err(failed)?;
        let authorization = self.authorization(&endpoint).map_err(failed)?;
        // tonic's own limits are on the connection and the handshake, and not on looking the name up.
        let channel = timeout(3 * CONNECT_TIMEOUT, endpoint.connect()).await;
        let channel =
            channel.map_err(|_| failed("the look-up of its name got no answer".into()))?;
        let channel = channel.map_err(|error| failed(root_cause(&error)))?;
        let link = Link { channel: Transport(channel), timeout: self.timeout, authorization };

        // In TLS 1.3 a refused certificate shows only at the first call.
        match link.open(rpc!(AccessServiceClient::get_caller), v1::GetCallerRequest {}).await {
            Ok(_) => Ok(Bench { link }),
            Err(Error::NoAnswer { cause, .. }) if cause.contains("deadline") => Err(failed(cause)),
            Err(Error::NoAnswer { cause, .. }) if cause.starts_with(FROM_PROXY) => {
                Err(failed(cause))
            }
            Err(Error::NoAnswer { cause, .. }) => {
                Err(failed(match (&self.authority, &self.identity) {
                    (None, _) => {
                        format!("it hung up; if it uses TLS, give its CA certificate ({cause})")
                    }
                    (_, Some(_)) if !cause.contains("alert") => {
                        format!("it hung up, and may not accept the client certificate ({cause})")
                    }
                    _ => cause,
                }))
            }
            Err(refusal) => Err(refusal),
        }
    }

    fn endpoint(&self, url: &str) -> Result<Endpoint, String> {
        let endpoint = Endpoint::from_shared(url.to_owned())
            .map_err(|error| root_cause(&error))?
            .connect_timeout(CONNECT_TIMEOUT)
            // Each stream has its own bound. With one on them all, unread streams would hold up every reply.
            .initial_connection_window_size(i32::MAX.cast_unsigned())
            .http2_keep_alive_interval(KEEPALIVE)
            .keep_alive_timeout(KEEPALIVE);
        let authority = match (endpoint.uri().scheme_str(), &self.authority, &self.identity) {
            (Some("https"), Some(authority), _) => authority.clone(),
            (Some("https"), None, _) | (_, None, Some(_)) => {
                return Err("TLS needs the certificate of the server's CA".into());
            }
            (_, Some(_), _) => return Err("a CA certificate is given, so use https://".into()),
            (_, None, None) => return Ok(endpoint),
        };
        if !String::from_utf8_lossy(authority.get_ref()).contains("BEGIN CERTIFICATE") {
            return Err("the CA's file holds no certificate in PEM".into());
        }
        let mut tls = ClientTlsConfig::new()
            .ca_certificate(authority)
            .domain_name(host(&endpoint))
            .timeout(CONNECT_TIMEOUT);
        if let Some(identity) = &self.identity {
            tls = tls.identity(identity.clone());
        }
        let unusable =
            |error| format!("a certificate or the key is unusable: {}", root_cause(&error));
        endpoint.tls_config(tls).map_err(unusable)
    }

    fn authorization(&self, endpoint: &Endpoint) -> Result<Option<AsciiMetadataValue>, String> {
        let Some(token) = &self.token else { return Ok(None) };
        let host = host(endpoint);
        let is_local = host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        if self.authority.is_none() && !is_local {
            return Err("the token would cross the network in the clear; use TLS".into());
        }
        let header = format!("Bearer {}", token.trim()).parse::<AsciiMetadataValue>();
        let mut header = header.map_err(|_| "the token has characters that no token has")?;
        header.set_sensitive(true);
        Ok(Some(header))
    }
}

/// PEM is ASCII, so this undoes the UTF-16 or the byte-order mark that Windows saves it with.
fn ascii(pem: impl AsRef<[u8]>) -> Vec<u8> {
    pem.as_ref().iter().copied().filter(|byte| (1..128).contains(byte)).collect()
}

fn host(endpoint: &Endpoint) -> &str {
    endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']'])
}

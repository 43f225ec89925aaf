//! Making a connection.

use std::time::Duration;

use tonic::transport::Endpoint;

use crate::error::root_cause;
use crate::link::Link;
use crate::{Bench, Error, Result};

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
}

impl Connector {
    /// For a URL such as `http://127.0.0.1:50051`. The scheme may be left out.
    pub fn new(url: impl Into<String>) -> Self {
        Self { url: url.into(), timeout: DEFAULT_TIMEOUT }
    }

    /// The time allowed for a call, retries included; 10 s by default. Start has 50 s more.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Connects. If the connection is lost later, the next call makes it again.
    pub async fn connect(self) -> Result<Bench> {
        let url = if self.url.contains("://") { self.url } else { format!("http://{}", self.url) };
        let failed = |error| Error::Connect { server: url.clone(), cause: root_cause(&error) };
        let endpoint = Endpoint::from_shared(url.clone())
            .map_err(failed)?
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(KEEPALIVE)
            .keep_alive_timeout(KEEPALIVE);
        let channel = endpoint.connect().await.map_err(failed)?;
        Ok(Bench { link: Link { channel, timeout: self.timeout } })
    }
}

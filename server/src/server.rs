//! A running server: a station with gRPC in front of it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use crate::access::AccessError;
use crate::config::Config;
use crate::grpc::{Front, Listener};
use crate::station::{self, Station};

/// How long clients have to collect their last replies. A stalled one never would.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(1);

/// Why a server cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// Anyone on the network could raise the high voltage.
    #[error(
        "refusing to listen on {0}, where anyone on the network could drive the bench; use TLS and \
         credentials (`crtbench-server pki init` makes them), listen on loopback, or accept the risk with --insecure"
    )]
    Exposed(SocketAddr),
    /// The address is taken, or is not this machine's.
    #[error("cannot listen on {0}: {1}; choose another address with --listen")]
    Listen(SocketAddr, io::Error),
    /// A certificate, a key or the credentials cannot be used.
    #[error(transparent)]
    Access(#[from] AccessError),
    /// A bus or the log cannot be used.
    #[error(transparent)]
    Station(#[from] station::OpenError),
}

/// A server whose station is open and whose address is bound.
pub struct Server {
    address: SocketAddr,
    station: Arc<Station>,
    waiting: Option<(Front, Listener)>,
    serving: Option<AbortOnDropHandle<()>>,
}

impl Server {
    /// Opens the station and serves it. It writes to no chip, except to finish a Stop that the
    /// last server left owed.
    pub async fn start(config: &Config) -> Result<Self, StartError> {
        let mut server = Self::open(config).await?;
        server.serve();
        Ok(server)
    }

    /// As `start`, but callers are kept waiting until `serve`.
    pub async fn open(config: &Config) -> Result<Self, StartError> {
        if config.is_exposed() && !config.insecure {
            return Err(StartError::Exposed(config.listen));
        }
        let front = Front::new(config)?;
        let station = Arc::new(Station::open(config).await?);
        let bound = TcpListener::bind(config.listen).await.and_then(|listener| {
            let address = listener.local_addr()?;
            let given = config.line.as_ref().and_then(|line| line.address.clone());
            station.join_line(given.unwrap_or_else(|| config.url(address)))?;
            Ok((address, Listener(listener)))
        });
        match bound {
            Ok((address, listener)) => {
                Ok(Self { address, station, waiting: Some((front, listener)), serving: None })
            }
            Err(error) => {
                station.close().await;
                Err(StartError::Listen(config.listen, error))
            }
        }
    }

    /// Begins to answer callers.
    pub fn serve(&mut self) {
        if let Some((front, listener)) = self.waiting.take() {
            let task = tokio::spawn(front.serve(self.station.clone(), listener));
            self.serving = Some(AbortOnDropHandle::new(task));
        }
    }

    /// Where it listens, with the port that it was given if it asked for 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The bench behind it.
    pub fn station(&self) -> &Station {
        &self.station
    }

    /// Ends every stream, runs the configured shutdown action and closes the log.
    pub async fn shut_down(self) {
        self.station.close().await;
        if let Some(serving) = self.serving {
            let _ = tokio::time::timeout(SHUTDOWN_GRACE, serving).await;
        }
    }
}

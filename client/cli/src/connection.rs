//! Which server to call, and as whom.

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, anyhow};
use crtbench_client::{Bench, Connector, Error};

use crate::parse;

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Connection {
    /// The server
    #[arg(
        long,
        global = true,
        value_name = "URL",
        env = "CRTBENCH_SERVER",
        default_value = "127.0.0.1:50051"
    )]
    pub server: String,
    /// Use TLS, and trust this authority
    #[arg(long, global = true, value_name = "FILE", env = "CRTBENCH_CA")]
    ca: Option<PathBuf>,
    /// A client certificate. A token goes in CRTBENCH_TOKEN instead, where `ps` cannot show it
    #[arg(long, global = true, value_name = "FILE", env = "CRTBENCH_CERT")]
    cert: Option<PathBuf>,
    /// The certificate's key, if it is in a file of its own
    #[arg(long, global = true, value_name = "FILE", env = "CRTBENCH_KEY")]
    key: Option<PathBuf>,
    /// The time allowed for each call; start has 150 s more
    #[arg(long, global = true, value_name = "TIME", default_value = "10s", value_parser = parse::duration)]
    timeout: Duration,
}

impl Connection {
    pub async fn open(self) -> anyhow::Result<Bench> {
        let mut connector = Connector::new(self.server).timeout(self.timeout);
        if let Some(path) = &self.ca {
            connector = connector.ca_certificate(read(path)?);
        }
        match (&self.cert, &self.key) {
            (Some(cert), key) => {
                connector = connector.identity(read(cert)?, read(key.as_ref().unwrap_or(cert))?);
            }
            (None, Some(_)) => anyhow::bail!("--key needs --cert"),
            (None, None) => {}
        }
        if let Some(token) = env::var("CRTBENCH_TOKEN").ok().filter(|token| !token.is_empty()) {
            connector = connector.token(token);
        }
        connector.connect().await.map_err(|error| match &error {
            Error::Connect { cause, .. } if self.ca.is_none() && cause.contains("TLS") => {
                anyhow!("{error}; name the CA's file with --ca")
            }
            Error::Connect { cause, .. }
                if !cause.contains("certificate") && !cause.contains("TLS") =>
            {
                anyhow!("{error}; check that crtbench-server is running, or name it with --server")
            }
            _ => error.into(),
        })
    }
}

fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

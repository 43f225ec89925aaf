//! The commands, with their arguments.

pub mod align;
pub mod audit;
pub mod change;
pub mod eeprom;
pub mod instrument;
pub mod lease;
pub mod line;
pub mod map;
pub mod model;
pub mod procedure;
pub mod profile;
pub mod read;
pub mod recipe;
pub mod results;
pub mod run;
pub mod sim;
pub mod unit;
pub mod watch;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::Context;
use crtbench_client::{Bench, Device, v1};

/// What any command that changes something may carry.
#[derive(clap::Args)]
pub struct WriteOptions {
    /// Why, for the audit log
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
    /// Make the command safe to repeat: a repeat gives the first result and sends nothing
    #[arg(long, value_name = "ID")]
    request_id: Option<String>,
    /// The lease to write under; for a unit, one for each of its leased devices
    #[arg(long, value_name = "ID", env = "CRTBENCH_LEASE", value_delimiter = ',')]
    lease: Vec<u64>,
}

impl WriteOptions {
    fn reason(&self) -> String {
        self.reason.clone().unwrap_or_default()
    }

    fn message(&self) -> v1::WriteOptions {
        let request_id = self.request_id.clone().unwrap_or_default();
        v1::WriteOptions {
            request_id,
            reason: self.reason(),
            lease_id: self.lease.first().copied().unwrap_or_default(),
        }
    }

    fn apply<C>(&self, device: &Device<C>) -> Device<C> {
        let v1::WriteOptions { request_id, reason, lease_id } = self.message();
        device.with_reason(reason).with_request_id(request_id).with_lease(lease_id)
    }
}

/// The device that a command changes.
#[derive(clap::Args)]
pub struct Target {
    /// The device's name
    device: String,
    #[command(flatten)]
    options: WriteOptions,
}

impl Target {
    fn on(&self, bench: &Bench) -> Device {
        self.options.apply(&bench.device(&self.device))
    }
}

/// A file for the server to read, or standard input for `-`.
fn upload(path: &Path) -> anyhow::Result<Vec<u8>> {
    // Enough for the server to see that it is over the limit, and to say what that is.
    upload_up_to(path, 128 * 1024)
}

pub fn upload_up_to(path: &Path, most: u64) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = if path == Path::new("-") {
        io::stdin().take(most).read_to_end(&mut bytes)
    } else {
        File::open(path).and_then(|file| file.take(most).read_to_end(&mut bytes))
    };
    read.with_context(|| format!("cannot read {}", path.display()))?;
    Ok(bytes)
}

/// Where to make a temporary file that can be renamed to `path`.
pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."))
}

//! Finds out whether a station is ready. It sends nothing on a bus, and itself creates no file.

use std::path::Path;

use rustix::fs::{Access, access};

use crate::config::{BusConfig, BusKind};
use crate::grpc::Front;
use crate::{Config, StartError, audit, instrument, station};

/// One thing that was looked at.
pub struct Finding {
    /// Such as `bus main`.
    pub subject: String,
    /// What was found, or else what is wrong and what to do.
    pub result: Result<String, String>,
}

/// Looks at everything, so that one run shows every fault.
pub async fn check(config: &Config) -> Vec<Finding> {
    let finding = |subject: &str, result| Finding { subject: subject.to_owned(), result };
    let buses =
        config.buses.iter().map(|each| finding(&format!("bus {}", each.name), bus(config, each)));
    let line = match &config.line {
        Some(line) => {
            let reached = line
                .probe()
                .await
                .map(|()| format!("{line} answers, and this station may write to it"));
            Some(finding("line", reached.map_err(|error| error.to_string())))
        }
        None => None,
    };
    let instruments = instrument::check(config).await;
    [finding("access", front(config)), finding("audit log", database(&config.database))]
        .into_iter()
        .chain(buses)
        .chain(instruments.into_iter().map(|(subject, result)| Finding { subject, result }))
        .chain(line)
        .collect()
}

fn front(config: &Config) -> Result<String, String> {
    if config.is_exposed() && !config.insecure {
        return Err(StartError::Exposed(config.listen).to_string());
    }
    Front::new(config).map_err(|error| error.to_string())?;
    let with = |is_there: bool| if is_there { "with" } else { "without" };
    let (tls, credentials) = (with(config.tls.is_some()), with(config.credentials.is_some()));
    Ok(format!("{}, {tls} TLS and {credentials} credentials", config.listen))
}

fn database(path: &Path) -> Result<String, String> {
    let state = writable(path)?;
    audit::check_header(path).map_err(|cause| format!("{}: {cause}", path.display()))?;
    Ok(format!("{} can be {state}", path.display()))
}

fn bus(config: &Config, bus: &BusConfig) -> Result<String, String> {
    if let BusKind::Sim { wire_log: Some(path) } = &bus.kind {
        writable(path)?;
    }
    station::check_bus(config, bus)
}

/// Whether the file would be written or created.
fn writable(path: &Path) -> Result<&'static str, String> {
    if path.is_dir() {
        return Err(format!("{} is a folder; name a file in it", path.display()));
    }
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    let denied =
        |place: &Path, error| format!("this user cannot write to {}: {error}", place.display());
    let needed = Access::READ_OK | Access::WRITE_OK;
    // The dot makes it fail on anything but a folder that can be entered.
    access(folder.join("."), needed).map_err(|error| denied(folder, error))?;
    if !path.exists() {
        return Ok("created");
    }
    access(path, needed).map_err(|error| denied(path, error))?;
    Ok("written")
}

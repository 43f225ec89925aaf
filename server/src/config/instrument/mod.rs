//! The station's meters and pattern generators, as configured.

mod check;
mod file;

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

pub(super) use check::{generator, meter};
pub(super) use file::Entry;

#[derive(Clone, Debug)]
pub(crate) struct MeterConfig {
    pub name: String,
    pub kind: MeterKind,
    /// For one reading, with the time that it takes to connect.
    pub timeout: Duration,
}

#[derive(Clone, Debug)]
pub(crate) enum MeterKind {
    Analyser(AnalyserConfig),
    Spotread { command: ShellCommand, flags: Vec<String> },
    Scpi(ScpiConfig),
    Command(ShellCommand),
    Manual { unit: Option<String> },
    Sim,
}

/// A Konica Minolta colour analyser.
#[derive(Clone, Debug)]
pub(crate) struct AnalyserConfig {
    pub model: AnalyserModel,
    pub port: Port,
    pub sync: SyncMode,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum AnalyserModel {
    Ca410 {
        channel: u32,
        is_fast: Option<bool>,
    },
    /// It cannot be asked for its unit of luminance.
    Ca310 {
        gives_foot_lamberts: bool,
    },
}

/// How an analyser times its measurement against the tube's flicker.
#[derive(Clone, Copy, Debug)]
pub(crate) enum SyncMode {
    Ntsc,
    Pal,
    External,
    Universal,
    Internal { hertz: f64 },
}

#[derive(Clone, Debug)]
pub(crate) struct ScpiConfig {
    pub port: Port,
    pub setup: Vec<String>,
    pub query: String,
    pub quantity: String,
    pub unit: Option<String>,
}

#[derive(Clone, Debug)]
pub(crate) enum Port {
    Tty {
        path: PathBuf,
        baud: u32,
    },
    /// `HOST:PORT`.
    Tcp(String),
}

/// A line for `sh -c`, and the folder to run it in.
#[derive(Clone, Debug)]
pub(crate) struct ShellCommand {
    pub line: String,
    pub folder: PathBuf,
}

#[derive(Clone, Debug)]
pub(crate) struct GeneratorConfig {
    pub name: String,
    pub kind: GeneratorKind,
    /// For the confirmation.
    pub timeout: Duration,
    /// After the confirmation.
    pub settle: Duration,
}

#[derive(Clone, Debug)]
pub(crate) enum GeneratorKind {
    Command(ShellCommand),
    Page,
    Manual,
    Sim,
}

impl MeterConfig {
    pub fn into_simulated(self) -> Self {
        Self { kind: MeterKind::Sim, ..self }
    }

    pub fn port(&self) -> Option<&Port> {
        match &self.kind {
            MeterKind::Analyser(AnalyserConfig { port, .. })
            | MeterKind::Scpi(ScpiConfig { port, .. }) => Some(port),
            MeterKind::Spotread { .. }
            | MeterKind::Command(_)
            | MeterKind::Manual { .. }
            | MeterKind::Sim => None,
        }
    }
}

impl MeterKind {
    /// As the file spells it.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Analyser(analyser) => match analyser.model {
                AnalyserModel::Ca410 { .. } => "ca410",
                AnalyserModel::Ca310 { .. } => "ca310",
            },
            Self::Spotread { .. } => "spotread",
            Self::Scpi(_) => "scpi",
            Self::Command(_) => "command",
            Self::Manual { .. } => "manual",
            Self::Sim => "sim",
        }
    }
}

impl GeneratorConfig {
    pub fn into_simulated(self) -> Self {
        Self { kind: GeneratorKind::Sim, settle: Duration::ZERO, ..self }
    }
}

impl GeneratorKind {
    /// As the file spells it.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Command(_) => "command",
            Self::Page => "page",
            Self::Manual => "manual",
            Self::Sim => "sim",
        }
    }
}

impl fmt::Display for Port {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tty { path, .. } => path.display().fmt(out),
            Self::Tcp(address) => write!(out, "tcp://{address}"),
        }
    }
}

#[cfg(test)]
mod tests;

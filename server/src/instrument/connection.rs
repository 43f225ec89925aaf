//! A connection to a meter that stays open between readings.

use std::path::PathBuf;
use std::time::Duration;

use super::Sample;
use super::analyser::Analyser;
use super::error::Fault;
use super::scpi::Scpi;
use super::spotread::Spotread;
use crate::config::{MeterConfig, MeterKind};

pub(super) enum Connection {
    Analyser(Analyser),
    Scpi(Scpi),
    Spotread(Box<Spotread>),
}

impl Connection {
    /// A meter on a port is in step once it has answered a greeting and then kept this `silence`.
    pub async fn open(
        config: &MeterConfig,
        silence: Duration,
        ttys: &[PathBuf],
    ) -> Result<Self, Fault> {
        let name = &config.name;
        Ok(match &config.kind {
            MeterKind::Analyser(analyser) => {
                Self::Analyser(Analyser::open(name, analyser, silence).await?)
            }
            MeterKind::Scpi(scpi) => Self::Scpi(Scpi::open(scpi, silence).await?),
            MeterKind::Spotread { command, flags } => {
                Self::Spotread(Box::new(Spotread::start(name, command, flags, ttys).await?))
            }
            MeterKind::Command(_) | MeterKind::Manual { .. } | MeterKind::Sim => {
                return Err(Fault::Broken("a meter of this kind has no connection".into()));
            }
        })
    }

    /// Nothing, if the meter has gone or has spoken unasked since it was last used.
    pub fn if_sound(mut self) -> Option<Self> {
        let is_sound = match &mut self {
            Self::Analyser(analyser) => analyser.link.is_quiet(),
            Self::Scpi(scpi) => scpi.link.is_quiet(),
            Self::Spotread(spotread) => spotread.is_quiet(),
        };
        is_sound.then_some(self)
    }

    pub async fn read(&mut self, wanted: &[String]) -> Result<Sample, Fault> {
        match self {
            Self::Analyser(analyser) => analyser.read(wanted).await,
            Self::Scpi(scpi) => scpi.read().await,
            Self::Spotread(spotread) => spotread.read(wanted).await,
        }
    }

    pub async fn zero(&mut self) -> Result<(), Fault> {
        match self {
            Self::Analyser(analyser) => analyser.zero().await,
            Self::Scpi(_) => Err(Fault::Refused("it has no zeroing".into())),
            Self::Spotread(spotread) => spotread.calibrate().await,
        }
    }

    /// What the meter is, and anything that must be done before it can be read.
    pub async fn describe(&mut self) -> Result<String, Fault> {
        match self {
            Self::Analyser(analyser) => analyser.describe().await,
            Self::Scpi(scpi) => Ok(scpi.identity.clone()),
            Self::Spotread(spotread) => Ok(spotread.describe()),
        }
    }

    pub async fn close(self) {
        match self {
            Self::Analyser(analyser) => analyser.leave_remote_mode().await,
            Self::Scpi(_) | Self::Spotread(_) => {}
        }
    }
}

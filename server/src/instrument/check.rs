//! Tries each instrument for `--check`, with no person's help and with no set switched on.

use futures_util::future::join_all;

use super::generator::{self, Generator};
use super::meter::Meter;
use super::{InstrumentError, Instruments, Sample, Subject};
use crate::config::{Config, GeneratorKind, MeterKind};
use crate::text;

/// A dim field, which does no harm if it is left on a tube.
const PATTERN: &str = "grey20";
const ASKS_A_PERSON: &str = "not tried, because it would ask a person";

/// Each instrument, such as `meter colour`, with what was found or else what is wrong.
pub(crate) async fn check(config: &Config) -> Vec<(String, Result<String, String>)> {
    let instruments = Instruments::new(config, &[]);
    let meters = instruments.meters.iter().map(async |meter| {
        let found = try_meter(&meter.instrument).await;
        (format!("meter {}", meter.name), found.map_err(|error| error.cause))
    });
    let mut findings = join_all(meters).await;
    instruments.close().await;
    for generator in &instruments.generators {
        let found = try_generator(&generator.instrument).await;
        let found = found.map_err(|error| format!("asked for {PATTERN}, but {}", error.cause));
        findings.push((format!("generator {}", generator.name), found));
    }
    findings
}

async fn try_meter(meter: &Meter) -> Result<String, InstrumentError> {
    match meter.config.kind {
        MeterKind::Analyser(_) | MeterKind::Spotread { .. } => {
            let found = meter.exchange(async |connection| connection.describe().await).await?;
            Ok(format!("{found} answers. No reading was tried, since the screen may be dark"))
        }
        MeterKind::Scpi(_) | MeterKind::Command(_) => {
            let Sample { identity, values, .. } = meter.read(&Subject::default()).await?;
            let values = values.iter().map(|(name, value)| format!("{name} = {value}"));
            Ok(format!("{identity} gives {}", text::reveal(&text::list(values))))
        }
        MeterKind::Manual { .. } => Ok(ASKS_A_PERSON.into()),
        MeterKind::Sim => Ok("simulated".into()),
    }
}

async fn try_generator(generator: &Generator) -> Result<String, InstrumentError> {
    let name = &generator.config.name;
    match generator.config.kind {
        GeneratorKind::Command(_) => {
            let subject = Subject { pattern: PATTERN.into(), ..Subject::default() };
            generator.show(subject.prompt(name), &subject.settings).await?;
            Ok(format!("its command showed {PATTERN}"))
        }
        GeneratorKind::Page => {
            Ok(format!("not tried. Once the server runs, open {}", generator::page(name)))
        }
        GeneratorKind::Manual => Ok(ASKS_A_PERSON.into()),
        GeneratorKind::Sim => Ok("simulated".into()),
    }
}

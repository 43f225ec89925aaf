//! A voltmeter or a counter that speaks SCPI.

use std::time::Duration;

use super::Sample;
use super::error::{Fault, quote};
use super::link::Link;
use super::tty::Framing;
use crate::config::ScpiConfig;

/// SCPI's codes for "not a number", and for infinity of either sign.
const NOT_A_NUMBER: f64 = 9.91e37;
const OVERLOAD: f64 = 9.9e37;

pub(super) struct Scpi {
    pub link: Link,
    pub identity: String,
    config: ScpiConfig,
}

impl Scpi {
    pub async fn open(config: &ScpiConfig, silence: Duration) -> Result<Self, Fault> {
        let mut link = Link::open(&config.port, Framing::EightNoneOne, '\n').await?;
        // Replies come in order, so any reading that is still owed comes before this one's.
        link.send("*IDN?").await?;
        let identity = loop {
            let line = link.line().await?;
            if line.split_once(',').is_some_and(|(maker, _)| number(maker).is_none()) {
                break quote(&line);
            }
        };
        link.drain(silence).await?;
        let mut scpi = Self { link, identity, config: config.clone() };
        if !config.setup.is_empty() {
            scpi.link.send("*CLS").await?;
        }
        for command in &config.setup {
            scpi.link.send(command).await?;
            // An instrument says nothing of a command that it refuses, unless it is asked.
            let error = scpi.ask("SYST:ERR?").await?;
            if error.split(',').next().and_then(number) != Some(0.0) {
                let error = quote(&error);
                return Err(Fault::Broken(format!(
                    "it refused `{command}`: {error}; correct `setup`"
                )));
            }
        }
        Ok(scpi)
    }

    async fn ask(&mut self, query: &str) -> Result<String, Fault> {
        self.link.send(query).await?;
        self.link.line().await
    }

    pub async fn read(&mut self) -> Result<Sample, Fault> {
        let ScpiConfig { query, quantity, unit, .. } = self.config.clone();
        let reply = self.ask(&query).await?;
        let Some(value) = number(&reply) else {
            return Err(Fault::Broken(format!(
                "it answered `{query}` with `{}`; give a `query` whose answer is one bare number",
                quote(&reply)
            )));
        };
        if value.abs() >= OVERLOAD {
            let cause = match value == NOT_A_NUMBER {
                true => "it has no value to give; check its leads, and that there is a signal",
                false => "it reports an overload; check its leads, and choose a higher range",
            };
            return Err(Fault::Refused(format!("{cause} (it answered {})", quote(&reply))));
        }
        Ok(Sample {
            units: unit.map(|unit| (quantity.clone(), unit)).into_iter().collect(),
            values: [(quantity, value)].into(),
            identity: self.identity.clone(),
            warnings: Vec::new(),
        })
    }
}

fn number(text: &str) -> Option<f64> {
    text.trim().parse().ok().filter(|value: &f64| value.is_finite())
}

//! The station's meters and pattern generators. `docs/instruments.md` describes them.
//!
//! Every future here may be dropped at any moment. A reading takes its meter's connection away
//! and puts it back only after a whole exchange, so a reading that is given up closes it. A new
//! connection gets in step with the meter before it asks for anything.

mod analyser;
mod check;
mod claim;
mod colour;
mod command;
mod connection;
mod error;
mod generator;
mod link;
mod meter;
mod process;
mod prompts;
mod scpi;
mod sim;
mod spotread;
mod subject;
mod tty;

use std::sync::Arc;

pub(crate) use check::check;
use claim::Shared;
use crtbench_proto::v1::{self, ErrorReason};
pub(crate) use error::InstrumentError;
use futures_util::Stream;
use futures_util::future::join_all;
use generator::Generator;
pub(crate) use generator::GeneratorInUse;
use meter::Meter;
pub(crate) use meter::MeterInUse;
use prompts::Prompts;
pub(crate) use prompts::check_values;
pub(crate) use subject::{Sample, Subject};

use crate::config::Config;
use crate::device::Failure;
use crate::runtime::Device;
use crate::text;

/// Every instrument of a station. None is touched until somebody uses it.
pub(crate) struct Instruments {
    meters: Vec<Arc<Shared<Meter>>>,
    generators: Vec<Arc<Shared<Generator>>>,
    pub prompts: Arc<Prompts>,
}

impl Instruments {
    /// The `devices` are for a simulated meter to look at.
    pub fn new(config: &Config, devices: &[Arc<Device>]) -> Self {
        let prompts = Arc::new(Prompts::new());
        let meters = config.meters.iter().map(|meter| {
            Shared::new(&meter.name, Meter::new(meter, config, devices, prompts.clone()))
        });
        let generators = config.generators.iter().map(|generator| {
            Shared::new(&generator.name, Generator::new(generator, prompts.clone()))
        });
        Self { meters: meters.collect(), generators: generators.collect(), prompts }
    }

    pub fn take_meter(&self, name: &str, user: &str) -> Result<MeterInUse, Failure> {
        claim::take("meter", &self.meters, name, Some(user)).map(MeterInUse)
    }

    pub fn take_generator(&self, name: &str, user: &str) -> Result<GeneratorInUse, Failure> {
        claim::take("generator", &self.generators, name, Some(user)).map(GeneratorInUse::new)
    }

    /// For asking what kind it is. Only a simulated one may be read like this, as it has no state.
    pub fn unclaimed_meter(&self, name: &str) -> Result<MeterInUse, Failure> {
        claim::take("meter", &self.meters, name, None).map(MeterInUse)
    }

    /// As `unclaimed_meter`.
    pub fn unclaimed_generator(&self, name: &str) -> Result<GeneratorInUse, Failure> {
        claim::take("generator", &self.generators, name, None).map(GeneratorInUse::new)
    }

    pub fn generator_names(&self) -> Vec<String> {
        self.generators.iter().map(|generator| generator.name.clone()).collect()
    }

    /// The meters, and then the generators.
    pub fn list(&self) -> Vec<v1::Instrument> {
        let meters = self.meters.iter().map(|it| it.describe(it.instrument.config.kind.name()));
        let generators = self.generators.iter().map(|it| v1::Instrument {
            is_generator: true,
            ..it.describe(it.instrument.config.kind.name())
        });
        meters.chain(generators).collect()
    }

    /// The prompts of the named instruments, or of all if none is named.
    pub fn watch_prompts(
        &self,
        names: Vec<String>,
    ) -> Result<impl Stream<Item = v1::WatchPromptsResponse> + use<>, Failure> {
        let mut known: Vec<_> = self.meters.iter().map(|meter| meter.name.clone()).collect();
        known.extend(self.generator_names());
        if let Some(name) = names.iter().find(|name| !known.contains(name)) {
            let message = text::unknown("instrument", name, known.iter().map(String::as_str));
            return Err(Failure::new(ErrorReason::NotFound, message));
        }
        self.prompts.watch(names)
    }

    /// Gives each analyser its front panel back, and ends spotread.
    pub async fn close(&self) {
        join_all(self.meters.iter().map(|meter| meter.instrument.close())).await;
    }
}

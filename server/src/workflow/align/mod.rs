//! Runs an alignment: write, settle, read, and again.

mod explain;
mod instruments;
mod meter;
mod run;
mod search;
mod steps;

use std::sync::Arc;

use crtbench_proto::v1::{AlignEnding, ErrorReason};
use instruments::StationMeter;
pub(crate) use instruments::{InUse, Progress, Wanted, measure};
pub use meter::{Answer, Ask, Meter};
use run::Run;
use tokio::sync::{mpsc, oneshot};

use super::tasks::{Tasks, turn_away};
use crate::align::Recipe;
use crate::audit::Measurement;
use crate::chip::Settings;
use crate::device::{Failure, require_engineer};
use crate::runtime::{Context, Device, Runtime};

/// How an alignment ended.
pub struct Conclusion {
    /// Whether it passed, or else why not.
    pub ending: AlignEnding,
    /// The cause, and what became of the starting values.
    pub cause: String,
    /// The recipe's name.
    pub recipe: String,
    /// How many readings were taken.
    pub readings: u32,
    /// The last of them.
    pub measurements: Vec<Measurement>,
    /// The codes last sent for the recipe's controls.
    pub settings: Settings,
    /// It did not pass, and the controls are where they were.
    pub restored: bool,
    /// An earlier unit's sensitivities served to the end.
    pub used_stored: bool,
    /// The verdict's record, or 0.
    pub seq: u64,
}

/// An ending other than a pass, and its cause.
type Halt = (AlignEnding, String);

/// Whose meter an alignment is to use.
pub(crate) enum Source {
    Caller(Meter),
    Station(Wanted),
    /// Those that a run has taken. With `only`, the recipe's other controls stay as they are.
    Run {
        in_use: InUse,
        progress: mpsc::UnboundedSender<Progress>,
        only: Option<Vec<String>>,
    },
}

/// The same, once the station's instruments have been taken.
enum Reader {
    Caller(Meter),
    /// The closing of the channel is a hang-up.
    Station(Box<StationMeter>, mpsc::UnboundedSender<Progress>),
}

/// One reading, with a value for each target.
#[derive(Default)]
struct Taken {
    values: Vec<f64>,
    /// For its record: who read it.
    details: Vec<(&'static str, String)>,
    warnings: Vec<String>,
}

/// `finish` is given the conclusion, and notes on what was noticed on the way.
pub(crate) async fn begin<T: Send + 'static>(
    (runtime, tasks): (&Arc<Runtime>, &Tasks),
    device: &str,
    (file, source): (Vec<u8>, Source),
    context: Context,
    finish: fn(Conclusion, Vec<String>) -> T,
) -> Result<oneshot::Receiver<T>, Failure> {
    match prepare((runtime, tasks), device, file, source, &context).await {
        Ok(mut run) => {
            tasks.begin(async move { run.begin().await.map(|()| run.complete(finish)) }).await
        }
        Err(failure) => Err(turn_away(runtime, device, "align_begin", &context, failure).await),
    }
}

async fn prepare(
    (runtime, tasks): (&Arc<Runtime>, &Tasks),
    name: &str,
    file: Vec<u8>,
    source: Source,
    context: &Context,
) -> Result<Run, Failure> {
    let device = runtime.device(name)?.clone();
    let mut recipe = read_recipe(&device, &file).map_err(|failure| failure.on(name))?;
    // The device would refuse the first write anyway, but only after the warm-up.
    if let Some(field) = recipe.guarded() {
        require_engineer(&format!("{} is guarded", field.name), context)
            .map_err(|failure| Failure { field: field.name.clone(), ..failure }.on(name))?;
    }
    if let Source::Run { only: Some(only), .. } = &source {
        recipe.controls.retain(|field| only.contains(&field.name));
    }
    let turn = device.take_turn()?;
    let meter =
        |in_use| StationMeter::new(in_use, &recipe.criteria, recipe.stated_timeout).map(Box::new);
    let reader = match source {
        Source::Caller(meter) => Reader::Caller(meter),
        Source::Station(wanted) => {
            Reader::Station(meter(wanted.take(&context.caller)?)?, wanted.progress)
        }
        Source::Run { in_use, progress, .. } => Reader::Station(meter(in_use)?, progress),
    };
    let is_simulated = match &reader {
        Reader::Caller(meter) => matches!(meter, Meter::Simulated),
        Reader::Station(meter, _) => meter.is_simulated(),
    };
    check_can_see(is_simulated, &device)?;
    let steps = steps::Steps::new(runtime.clone(), device, recipe, context.clone());
    Run::new(steps, reader, turn, tasks.winding_up.clone()).await
}

/// A simulated instrument knows nothing of a real set.
pub(super) fn check_can_see(is_simulated: bool, device: &Device) -> Result<(), Failure> {
    if is_simulated && device.identity.sim.is_none() {
        let message = "it is real, so it needs a real meter, and real patterns";
        return Err(Failure::new(ErrorReason::Unsupported, message).on(&device.identity.name));
    }
    Ok(())
}

/// An empty `file` means the chip's built-in recipe.
pub(super) fn read_recipe(device: &Device, file: &[u8]) -> Result<Recipe, Failure> {
    let chassis = &device.identity.chassis;
    let bad =
        |cause: &str| Failure::new(ErrorReason::BadFile, format!("the recipe is wrong: {cause}"));
    let built_in = Recipe::built_in(chassis.chip.name).filter(|_| file.is_empty());
    let recipe = Recipe::parse(built_in.map_or(file, str::as_bytes), chassis)
        .map_err(|cause| bad(&cause))?;
    if recipe.is_simulated_only && device.identity.sim.is_none() {
        return Err(bad(
            "its aims are for a simulated set. Copy it, take the aims from this chassis's service \
             manual, and remove `simulated_only`",
        ));
    }
    Ok(recipe)
}

//! Runs an alignment: write, settle, ask the meter, and again.

mod meter;
mod run;

use std::sync::Arc;

use crtbench_proto::v1::{AlignEnding, ErrorReason};
pub use meter::{Answer, Ask, Meter};
use run::Run;
use tokio::sync::oneshot;

use super::tasks::{Tasks, turn_away};
use crate::align::Recipe;
use crate::audit::Measurement;
use crate::chip::Settings;
use crate::device::Failure;
use crate::runtime::{Context, Runtime};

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

pub(crate) async fn begin(
    (runtime, tasks): (&Arc<Runtime>, &Tasks),
    device: &str,
    file: Vec<u8>,
    meter: Meter,
    context: Context,
) -> Result<oneshot::Receiver<Conclusion>, Failure> {
    match prepare((runtime, tasks), device, file, meter, &context).await {
        Ok(mut run) => tasks.begin(async move { run.begin().await.map(|()| run.complete()) }).await,
        Err(failure) => Err(turn_away(runtime, device, "align_begin", &context, failure).await),
    }
}

async fn prepare(
    (runtime, tasks): (&Arc<Runtime>, &Tasks),
    name: &str,
    file: Vec<u8>,
    meter: Meter,
    context: &Context,
) -> Result<Run, Failure> {
    let device = runtime.device(name)?.clone();
    let refuse = |reason, message: String| Failure::new(reason, message).on(name);
    let chassis = &device.identity.chassis;
    if matches!(meter, Meter::Simulated) && device.identity.sim.is_none() {
        return Err(refuse(
            ErrorReason::Unsupported,
            "it is real, so it needs a real meter".into(),
        ));
    }
    let built_in = Recipe::built_in(chassis.chip.name).filter(|_| file.is_empty());
    let recipe = Recipe::parse(built_in.map_or(&file, str::as_bytes), chassis)
        .map_err(|cause| refuse(ErrorReason::BadFile, format!("the recipe is wrong: {cause}")))?;
    let turn = device.take_turn()?;
    Run::new(
        runtime.clone(),
        device,
        recipe,
        meter,
        context.clone(),
        turn,
        tasks.winding_up.clone(),
    )
    .await
}

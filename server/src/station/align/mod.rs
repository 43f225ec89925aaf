//! Runs an alignment: write, settle, ask the meter, and again.

mod meter;
mod part;
mod run;

use std::sync::Arc;

use crtbench_proto::v1::{AlignEnding, ErrorReason};
pub use meter::{Answer, Ask, Meter};
pub(super) use part::Deed;
pub use part::Part;
use run::Run;
use tokio::sync::oneshot;

use super::{Context, Failure, Station};
use crate::align::Recipe;
use crate::audit::Measurement;
use crate::chip::Settings;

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

impl Station {
    /// Begins an alignment, which then runs to a recorded end whatever becomes of the caller.
    /// An empty `file` means the chip's built-in recipe.
    pub async fn align(
        self: &Arc<Self>,
        device: &str,
        file: Vec<u8>,
        meter: Meter,
        context: Context,
    ) -> Result<oneshot::Receiver<Conclusion>, Failure> {
        let prepared = self.prepare(device, file, meter, &context).await;
        let mut run = match prepared {
            Ok(run) => run,
            Err(failure) => {
                let identity = self.device(device).ok().map(|device| &*device.identity);
                let intent = self.recorder.intent(identity, "align_begin", &context);
                return Err(self.recorder.turn_away(intent, failure).await);
            }
        };
        let ((began, beginning), (ended, ending)) = (oneshot::channel(), oneshot::channel());
        self.alignments.spawn(async move {
            let begun = run.begin().await;
            let goes_on = begun.is_ok();
            let _ = began.send(begun);
            if goes_on {
                let _ = ended.send(run.complete().await);
            }
        });
        beginning.await.unwrap_or_else(|_| Err(Failure::shutting_down())).map(|()| ending)
    }

    async fn prepare(
        self: &Arc<Self>,
        name: &str,
        file: Vec<u8>,
        meter: Meter,
        context: &Context,
    ) -> Result<Run, Failure> {
        let device = self.device(name)?.clone();
        let refuse = |reason, message: String| Failure::new(reason, message).on(name);
        let chassis = &device.identity.chassis;
        if matches!(meter, Meter::Simulated) && device.identity.sim.is_none() {
            return Err(refuse(
                ErrorReason::Unsupported,
                "it is real, so it needs a real meter".into(),
            ));
        }
        let built_in = Recipe::built_in(chassis.chip.name).filter(|_| file.is_empty());
        let recipe =
            Recipe::parse(built_in.map_or(&file, str::as_bytes), chassis).map_err(|cause| {
                refuse(ErrorReason::BadFile, format!("the recipe is wrong: {cause}"))
            })?;
        let turn = device.aligning.clone().try_acquire_owned().map_err(|_| {
            refuse(ErrorReason::Busy, "it is being aligned already; wait for that to end".into())
        })?;
        Run::new(self.clone(), device, recipe, meter, context.clone(), turn).await
    }
}

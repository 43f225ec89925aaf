//! Runs an alignment: write, settle, ask the meter, and again.

mod meter;
mod run;

use std::sync::Arc;
use std::time::Duration;

use crtbench_proto::v1::{AlignEnding, ErrorReason};
pub use meter::{Answer, Ask, Meter};
use run::Run;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::align::Recipe;
use crate::audit::Measurement;
use crate::chip::Settings;
use crate::device::Failure;
use crate::runtime::{Context, Runtime};

/// How long a shutdown's Stops wait for alignments to put their starting values back.
const WIND_UP: Duration = Duration::from_millis(500);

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

/// The alignments that are under way.
pub(crate) struct Alignments {
    thread: Handle,
    tasks: TaskTracker,
    winding_up: CancellationToken,
}

impl Alignments {
    pub fn new(thread: Handle) -> Self {
        Self { thread, tasks: TaskTracker::new(), winding_up: CancellationToken::new() }
    }

    /// Ends them, while their devices can still be written.
    pub async fn wind_up(&self) {
        self.winding_up.cancel();
        self.tasks.close();
        let _ = tokio::time::timeout(WIND_UP, self.tasks.wait()).await;
    }

    pub async fn begin(
        &self,
        runtime: &Arc<Runtime>,
        device: &str,
        file: Vec<u8>,
        meter: Meter,
        context: Context,
    ) -> Result<oneshot::Receiver<Conclusion>, Failure> {
        let prepared = self.prepare(runtime, device, file, meter, &context).await;
        let mut run = match prepared {
            Ok(run) => run,
            Err(failure) => {
                let spec = runtime.device(device).ok().map(|device| &*device.spec);
                let intent = runtime.recorder.intent(spec, "align_begin", &context);
                return Err(runtime.recorder.turn_away(intent, failure).await);
            }
        };
        let ((began, beginning), (ended, ending)) = (oneshot::channel(), oneshot::channel());
        let running = async move {
            let begun = run.begin().await;
            let goes_on = begun.is_ok();
            let _ = began.send(begun);
            if goes_on {
                let _ = ended.send(run.complete().await);
            }
        };
        self.tasks.spawn_on(running, &self.thread);
        beginning.await.unwrap_or_else(|_| Err(Failure::shutting_down())).map(|()| ending)
    }

    async fn prepare(
        &self,
        runtime: &Arc<Runtime>,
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
        let recipe =
            Recipe::parse(built_in.map_or(&file, str::as_bytes), chassis).map_err(|cause| {
                refuse(ErrorReason::BadFile, format!("the recipe is wrong: {cause}"))
            })?;
        let turn = device.aligning.clone().try_acquire_owned().map_err(|_| {
            refuse(ErrorReason::Busy, "it is being aligned already; wait for that to end".into())
        })?;
        Run::new(
            runtime.clone(),
            device,
            recipe,
            meter,
            context.clone(),
            turn,
            self.winding_up.clone(),
        )
        .await
    }
}

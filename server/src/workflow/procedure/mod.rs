//! Runs the procedures in which a chip is its own instrument.
//!
//! | module | does |
//! |---|---|
//! | `run` | what they share: the records, the watch for a reason to end, and putting back |
//! | `g2`, `vco`, `x_ray` | one procedure each |

mod g2;
mod run;
mod vco;
mod x_ray;

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crtbench_proto::v1::{ErrorReason, G2Advice, ProcedureEnding};
use parking_lot::Mutex;
use run::Run;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::tasks::{Tasks, turn_away};
use crate::chip::{Chassis, Code, G2Method, Indication, Procedure, Settings, VcoMethod};
use crate::device::{Failure, Receipt};
use crate::record::Measurement;
use crate::runtime::{Context, Runtime};

/// Room for a whole sweep. A caller that falls further behind misses readings.
const BACKLOG: usize = 32;

/// A procedure as its caller asks for it.
#[derive(Clone, Copy)]
pub(crate) enum Wanted {
    G2 { duration: Option<Duration> },
    CentreHVco,
    XRayTest { within: Option<Duration> },
}

/// One that this chassis can do.
pub(super) enum Checked {
    G2(&'static G2Method, Duration),
    CentreHVco(VcoMethod, RangeInclusive<Code>),
    XRayTest(Duration),
}

/// What a caller is told before the end.
pub(crate) enum Progress {
    Began(Receipt),
    G2 { indication: Indication, counters: Settings },
    Trial { code: Code, locked: bool },
}

/// How a procedure ended.
#[derive(Default)]
pub(crate) struct Conclusion {
    pub ending: ProcedureEnding,
    pub summary: String,
    /// Nothing is borrowed any more.
    pub restored: bool,
    /// The verdict's record, or 0.
    pub seq: u64,
    pub advice: G2Advice,
    pub h_vco: Option<Code>,
    pub trip_time: Option<Duration>,
    /// What spoke against the advice.
    doubt: &'static str,
    /// For the unit's report.
    measurements: Vec<Measurement>,
}

impl Conclusion {
    fn new(ending: ProcedureEnding, summary: impl Into<String>) -> Self {
        Self { ending, summary: summary.into(), ..Self::default() }
    }
}

/// The last procedure of a device.
#[derive(Clone)]
struct Last {
    caller: String,
    /// Its first record, once it has one.
    seq: Arc<OnceLock<u64>>,
    end: CancellationToken,
    has_ended: CancellationToken,
}

#[derive(Default)]
pub(crate) struct Procedures(Mutex<HashMap<String, Last>>);

impl Procedures {
    /// Once begun, it runs to a recorded end. Dropping its progress asks for that end.
    pub async fn begin(
        &self,
        (runtime, tasks): (&Arc<Runtime>, &Tasks),
        name: &str,
        wanted: Wanted,
        context: Context,
    ) -> Result<(mpsc::Receiver<Progress>, oneshot::Receiver<Conclusion>), Failure> {
        let prepared = runtime.device(name).and_then(|device| {
            context.chip.map_or(Ok(()), |chip| device.identity.require_chip(chip))?;
            let checked = wanted.check(&device.identity.chassis).map_err(|each| each.on(name))?;
            Ok((device.clone(), checked, device.take_turn()?))
        });
        let (device, checked, turn) = match prepared {
            Ok(prepared) => prepared,
            Err(failure) => {
                return Err(turn_away(runtime, name, "procedure_begin", &context, failure).await);
            }
        };
        let (seq, end, has_ended) = Default::default();
        let last = Last { caller: context.caller.clone(), seq, end, has_ended };
        self.0.lock().insert(name.to_owned(), last.clone());

        let (progress, told) = mpsc::channel(BACKLOG);
        let endings = run::Endings { by_caller: last.end, by_shutdown: tasks.winding_up.clone() };
        let mut run = Run::new(device, checked.procedure(), context, progress, endings);
        // In this order, so that the device is free by the time that anybody hears of the end.
        let guards = (turn, last.has_ended.drop_guard());
        let begin = async move {
            let _ = last.seq.set(run.begin(checked.trip_within()).await?);
            Ok(async move {
                let conclusion = match checked {
                    Checked::G2(method, duration) => g2::indicate(&run, method, duration).await,
                    Checked::CentreHVco(method, codes) => vco::centre(&run, &method, codes).await,
                    Checked::XRayTest(within) => x_ray::test(&run, within).await,
                };
                let conclusion = run.end(conclusion).await;
                drop(guards);
                conclusion
            })
        };
        Ok((told, tasks.begin(begin).await?))
    }

    /// Ends a device's procedure, if it has one that began with record `seq`, and waits for that.
    pub async fn end(&self, name: &str, seq: Option<u64>, caller: &str) -> Result<(), Failure> {
        let is_meant = |last: &Last| {
            !last.has_ended.is_cancelled() && (seq.is_none() || seq.as_ref() == last.seq.get())
        };
        let last = self.0.lock().get(name).cloned().filter(is_meant);
        let Some(last) = last else { return Ok(()) };
        if last.caller != caller {
            let message =
                format!("the procedure is {}'s; anybody can end it with Stop", last.caller);
            return Err(Failure::new(ErrorReason::Denied, message).on(name));
        }
        last.end.cancel();
        last.has_ended.cancelled().await;
        Ok(())
    }
}

impl Wanted {
    pub(super) fn check(self, chassis: &Chassis) -> Result<Checked, Failure> {
        let chip = chassis.chip;
        let cannot =
            |what| Failure::new(ErrorReason::Unsupported, format!("the {} {what}", chip.name));
        match self {
            Self::G2 { duration } => {
                let method = chip.g2_method().ok_or_else(|| cannot("cannot indicate G2"))?;
                Ok(Checked::G2(method, time(duration, g2::USUAL_TIME, g2::LONGEST_TIME)?))
            }
            Self::CentreHVco => {
                let method = chassis.vco_method().ok_or_else(|| cannot("has no h_vco"))?;
                let codes = vco::codes_to_try(chassis, &method)?;
                Ok(Checked::CentreHVco(method, codes))
            }
            Self::XRayTest { .. } if !chip.reports_x_ray() => Err(cannot("reports no X-ray trip")),
            Self::XRayTest { within } => {
                Ok(Checked::XRayTest(time(within, x_ray::USUAL_TIME, x_ray::LONGEST_TIME)?))
            }
        }
    }
}

impl Checked {
    fn procedure(&self) -> Procedure {
        match self {
            Self::G2(..) => Procedure::G2,
            Self::CentreHVco(..) => Procedure::CentreHVco,
            Self::XRayTest(_) => Procedure::XRayTest,
        }
    }

    fn trip_within(&self) -> Option<Duration> {
        if let Self::XRayTest(within) = self { Some(*within) } else { None }
    }
}

fn time(given: Option<Duration>, usual: Duration, longest: Duration) -> Result<Duration, Failure> {
    const SHORTEST: Duration = Duration::from_millis(100);
    let time = given.unwrap_or(usual);
    if (SHORTEST..=longest).contains(&time) {
        return Ok(time);
    }
    let message = format!("this takes a time from {SHORTEST:?} to {longest:?}, not {time:?}");
    Err(Failure::new(ErrorReason::BadRequest, message))
}

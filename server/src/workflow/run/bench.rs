//! All that a run asks of the world. The server gives it a station, and the simulation gives it
//! machines in virtual time.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crtbench_proto::v1::run_event::Event;
use crtbench_proto::v1::{self, Verdict};
use tokio_util::sync::CancellationToken;

use crate::align::Criterion;
use crate::chip::{Chassis, Procedure, Settings};
use crate::device::{Context, Failure, Lease, Receipt, Request, State};
use crate::model::entry::Entry;
use crate::model::{Instruments, Setback, Storage};
use crate::record::Measurement;
use crate::unit::{Report, RunTerms};

/// What a step found, in words, or why it did not pass.
pub(crate) type Outcome = Result<String, Setback>;

/// A chip or an EEPROM at one moment.
pub(crate) struct Snapshot {
    pub state: State,
    pub unit: String,
    pub lease: Option<Lease>,
    pub mode: String,
    /// Its adjustments.
    pub settings: Settings,
}

/// A person's answer, which has what its question asks for.
pub(crate) struct Reply {
    pub yes: bool,
    pub values: BTreeMap<String, f64>,
    pub caller: String,
}

/// A step's work on one device.
pub(crate) struct Job<'a> {
    pub device: &'a str,
    pub context: Context,
    /// Once this is cancelled, the work puts back what it must and ends.
    pub halted: &'a CancellationToken,
}

/// The bench as one run sees it.
pub(crate) trait Bench {
    fn now(&self) -> Instant;
    async fn sleep(&self, time: Duration);

    fn chassis(&self, device: &str) -> &Chassis;
    fn look(&self, member: &str) -> Snapshot;
    /// Why the run has been called off, if it has.
    fn called_off(&self) -> Option<String>;
    /// One of its devices that anybody has asked to Stop since the run was asked for.
    fn stopped(&self) -> Option<String>;
    /// Asks `find` at once, and again whenever one of the three above may have changed.
    async fn until<T>(&self, find: impl Fn() -> Option<T>) -> T;

    async fn submit(&self, member: &str, request: Request) -> Result<Receipt, Failure>;
    async fn read_status(&self, device: &str) -> Result<(), Failure>;
    async fn begin_unit(
        &self,
        on: &[String],
        leases: &[u64],
        context: Context,
    ) -> Result<String, Failure>;
    async fn end_unit(
        &self,
        verdict: Verdict,
        terms: &RunTerms,
        context: Context,
    ) -> Result<(), Failure>;

    /// What the unit's records add up to.
    async fn report(&self) -> Result<Report, Failure>;
    /// Gives the record's seq. One that the log cannot take now is written when it can be.
    async fn record(&self, entry: Entry) -> Result<u64, Failure>;

    fn tell(&self, event: Event);
    /// The question is open until it is answered, or this future is dropped.
    async fn ask(&self, question: v1::Question) -> Result<Reply, String>;

    /// Has a generator give a signal in this mode.
    async fn show_mode(&self, generator: &str, mode: &str, job: Job<'_>) -> Result<(), Setback>;
    /// With `only`, the recipe's other controls stay as they are.
    async fn align(
        &self,
        recipe: &str,
        only: Option<&[String]>,
        instruments: &Instruments,
        job: Job<'_>,
    ) -> Outcome;
    /// Reads each of these once, and says which meter did. It records nothing.
    async fn measure(
        &self,
        limits: &[Criterion],
        settle: Duration,
        instruments: &Instruments,
        job: Job<'_>,
    ) -> Result<(Vec<Measurement>, String), Setback>;
    async fn procedure(&self, which: Procedure, within: Option<Duration>, job: Job<'_>) -> Outcome;
    /// Sends the unit's last values, and gives those of each mode that it has been adjusted in.
    async fn restore(&self, job: Job<'_>)
    -> Result<(Receipt, BTreeMap<String, Settings>), Failure>;
    async fn load(&self, from: &Storage, mode: &str, job: Job<'_>) -> Result<Receipt, Failure>;
    async fn program(&self, storage: &Storage, context: Context) -> Result<Receipt, Failure>;
}

impl From<Failure> for Setback {
    fn from(failure: Failure) -> Self {
        Self::of_error(failure.reason, &failure.message)
    }
}

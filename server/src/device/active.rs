//! A request from its intent to its outcome, and what its end does to the device.

use std::sync::Arc;

use crtbench_proto::Named;
use crtbench_proto::v1::ErrorReason;

use super::admit::{Admitted, Goal};
use super::authorize::Situation;
use super::impact::Impact;
use super::job::Job;
use super::journal::Finished;
use super::run::Run;
use super::state::Outputs;
use super::{
    Command, Facts, Failure, Lease, Now, OpId, Revocable, Spec, State, Trust, Warrant, records,
};
use crate::chip::{Image, Shadow};
use crate::record::{Attempt, Ending, Intent, Outcome, Record};
use crate::unit;

/// What a status has shown for the first time.
#[derive(Clone, Copy)]
pub(super) enum Alarm {
    Trip,
    Reset,
    /// Another part is answering, with its name.
    OtherPart(&'static str),
}

#[derive(Clone, Debug, Hash)]
pub(super) struct Active {
    pub job: Job,
    pub goal: Goal,
    pub impact: Impact,
    pub intent: Arc<Intent>,
    /// The append of its intent.
    pub op: OpId,
    /// Its record's seq, once the intent is on the disk.
    pub seq: Option<u64>,
    pub run: Run,
    /// The shadow once it is done.
    pub after: Shadow,
    /// Whether it may be under way together with other Sets of its stream.
    pub overlaps: bool,
    note: String,
    /// Whether its record has the registers even if it sends nothing.
    shows_registers: bool,
    was_running: bool,
    /// The outputs before it began to switch them on.
    outputs_before: Option<Outputs>,
}

impl Active {
    pub fn new(job: Job, Admitted { mut task, impact, after }: Admitted, at: &Situation) -> Self {
        let intent = records::request_intent(at.spec, at.facts, &job, at.now.utc);
        let is_empty_write = task.goal.writes() && task.plan.steps.is_empty();
        Self {
            intent: Arc::new(records::with_task(intent, &mut task, at.facts)),
            overlaps: can_overlap(&job, &task.plan, &impact),
            shows_registers: is_empty_write || job.request.command.concerns_values(),
            was_running: at.facts.state() == State::Running,
            run: Run::new(task.plan, task.goal == Goal::Stop, task.put_back_writes),
            goal: task.goal,
            note: task.note,
            op: OpId::default(),
            seq: None,
            outputs_before: None,
            job,
            impact,
            after,
        }
    }

    /// Why its bytes may go out, if they may.
    pub fn warrant(&self) -> Option<Warrant> {
        let revocable = match self {
            Self { goal: Goal::Stop, .. } => return Some(Warrant::Stop),
            Self { impact: Impact { switches_on: true, .. }, .. } => Revocable::Always,
            Self { overlaps: true, .. } => Revocable::UntilBegun,
            Self { .. } => Revocable::Never,
        };
        self.seq.map(|_| Warrant::Synced(revocable))
    }

    /// Its first step is next.
    pub fn begin(&mut self, facts: &mut Facts) {
        if self.goal.writes() && self.after.held.is_some() {
            facts.keep_levels(self.after.held.clone());
        }
        if self.impact.switches_on {
            self.outputs_before = Some(facts.switching_on(self.goal.starts()));
        }
    }

    /// Whether its plan may go on after an alarm, which is already among the facts.
    pub fn heed(&self, alarm: Option<Alarm>, spec: &Spec, facts: &Facts) -> Result<(), Failure> {
        match (alarm, self.goal) {
            (None, _) | (Some(_), Goal::Reset) => Ok(()),
            // The load is about to replace whatever the reset left.
            (Some(Alarm::Reset), Goal::Load { .. }) if !self.was_running => Ok(()),
            (Some(Alarm::Reset), _) => facts.state().require_known(spec.chip()),
            (Some(Alarm::OtherPart(part)), _) => Err(spec.other_part_failure(part)),
            (Some(Alarm::Trip), _) => facts.state().require_untripped(spec.chip()),
        }
    }

    /// Brings the facts up to date with its end. `was_away` is the poller's.
    pub fn conclude(&self, spec: &Spec, facts: &mut Facts, was_away: bool, now: Now) {
        let has_failed = self.run.failure.is_some();
        // Even after a fault: what did go out no longer belongs to the old mode.
        if self.goal.writes() && (!has_failed || self.run.has_written()) {
            facts.mode.clone_from(&self.intent.mode);
            if unit::chooses(&self.intent) || self.intent.action == "initialize" {
                facts.written_mode.clone_from(&self.intent.mode);
            }
        }
        if has_failed {
            let unchanged = self.outputs_before.filter(|_| !self.run.has_written());
            return unchanged.into_iter().for_each(|outputs| facts.called_off(outputs));
        }
        if self.goal.writes() {
            facts.keep_levels(self.after.held.clone());
        }
        if let Some(step) = &self.job.background.step {
            facts.procedure = step.leaves(facts.procedure, now.instant);
        }
        match self.goal {
            Goal::Record | Goal::Adjust => {}
            Goal::Load { leaves_running } => facts.loaded(spec.chip(), leaves_running),
            Goal::Start { in_service } => facts.started(in_service),
            Goal::Stop => facts.stopped(self.after.clone()),
            Goal::Reset => facts.reset(),
            Goal::GrantLease => facts.lease = self.lease(),
            Goal::EndLease => facts.lease = None,
            Goal::BeginUnit => {
                let (serial, values) = (&self.intent.unit, &self.job.background.earlier_values);
                facts.begin_unit(&spec.chassis, serial, values, was_away);
            }
            Goal::EndUnit => facts.unit.clear(),
            Goal::SelectMode => facts.mode.clone_from(&self.intent.mode),
        }
    }

    fn lease(&self) -> Option<Lease> {
        let Command::AcquireLease { duration, label } = self.job.request.command.clone() else {
            return None;
        };
        Some(Lease { id: self.seq?, caller: self.intent.caller.clone(), label, duration })
    }

    /// Why its failure calls for a Stop, if it does.
    pub fn reason_to_stop(&self) -> Option<&'static str> {
        self.run.failure.as_ref()?;
        let has_disturbed = self.was_running && self.run.has_used_bus();
        if self.goal.starts() && (self.run.has_written() || has_disturbed) {
            return Some("a Start did not finish");
        }
        let is_load = matches!(self.goal, Goal::Load { .. });
        (is_load && has_disturbed).then_some("a load of a running chip failed")
    }

    /// Its record and its reply, once it has been concluded.
    pub fn finish(self, facts: &Facts) -> Finished {
        let has_registers =
            self.run.has_written() || (self.shows_registers && self.run.failure.is_none());
        let ending = if self.run.has_used_bus() { Ending::Failed } else { Ending::Refused };
        let Run { mut attempts, status, failure, .. } = self.run;
        attempts.resize(self.intent.writes.len(), Attempt::default());
        let failure = failure.map(|failure| {
            let account = || records::account(&self.intent, &attempts);
            let message = match (self.goal, failure.reason) {
                (Goal::Stop, _) => format!(
                    "the outputs may still be on, and the server will keep trying: {failure}. {}",
                    account()
                ),
                (_, ErrorReason::BusFault) => format!("{failure}. {}", account()),
                _ => failure.to_string(),
            };
            Failure { message, ..failure }.on(&self.intent.device)
        });

        let shadow =
            Some(facts.shadow()).filter(|_| has_registers && facts.trust() != Trust::Blank);
        let bytes = |image: Option<&Image>| image.map(Image::bytes).unwrap_or_default().to_vec();
        let outcome = Outcome {
            state: facts.state().code().name(),
            registers: bytes(shadow.map(|shadow| &shadow.sent)),
            held: bytes(shadow.and_then(|shadow| shadow.held.as_ref())),
            status: status.map(|reading| reading.0).unwrap_or_default(),
            writes: attempts,
            ..failure.as_ref().map(|failure| records::failed(ending, failure)).unwrap_or_default()
        };
        let (seq, intent) = (self.seq.unwrap_or_default(), Arc::unwrap_or_clone(self.intent));
        let record = Record { seq, intent, outcome: Some(outcome) };
        let mut finished =
            Finished::new(Some(self.job), record, failure.map_or(Ok(self.note), Err));
        finished.facts = Some(Box::new(facts.clone()));
        finished
    }
}

/// Only plain writes do. Anything that reads, waits or switches on is carried out alone.
pub(super) fn can_overlap(job: &Job, plan: &crate::chip::Plan, impact: &Impact) -> bool {
    job.stream.is_some() && !job.goes_alone && !impact.switches_on && !plan.only_writes().is_empty()
}

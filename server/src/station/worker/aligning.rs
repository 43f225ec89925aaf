//! The parts of an alignment. Each relies on the device being as the alignment left it.

use crtbench_proto::v1::ErrorReason;

use super::Worker;
use super::admit::Work;
use super::execute::{Goal, Order};
use crate::audit::Intent;
use crate::station::align::{Deed, Part};
use crate::station::{Command, Context, Failure, Receipt, Request};

impl Worker {
    pub(super) fn admit_part(&self, part: &Part, context: &Context) -> Result<Work, Failure> {
        let (chip, memory) = (self.chip(), &self.memory);
        match &part.deed {
            Deed::Fail => return Ok(Work::Part),
            // The starting values are plain ones, and a tripped chip's outputs stay off.
            Deed::Restore(_) => {}
            _ => memory.state.require_untripped(chip)?,
        }
        memory.state.require_known(chip)?;
        self.check_may_write(context)?;
        let changed =
            part.expected.iter().find(|(field, code)| memory.shadow.sent.get(field) != *code);
        let cause = match changed {
            _ if (&memory.unit, &memory.mode) != (&part.unit, &part.mode) => {
                "the unit or the video mode was changed meanwhile".to_owned()
            }
            Some((field, _)) => format!("somebody else changed {} meanwhile", field.name),
            None => {
                let (Deed::Write(codes) | Deed::Restore(codes)) = &part.deed else {
                    return Ok(Work::Part);
                };
                let plan = self.plan_set(context, codes, &memory.shadow)?;
                let details = part.details.clone();
                return Ok(Work::Send(Order { details, ..Order::new(Goal::Adjust, plan) }));
            }
        };
        Err(Failure::new(ErrorReason::Interrupted, cause))
    }

    /// It goes to the record of the unit that was being aligned, even if that has gone.
    pub(super) async fn record_part(&mut self, request: &Request) -> Result<Receipt, Failure> {
        let describe = |intent: &mut Intent| {
            let Command::Align(part) = &request.command else { return };
            (intent.unit, intent.mode) = (part.unit.clone(), part.mode.clone());
            intent.add_details(part.details.clone());
            if let Deed::Reading(measurements) = &part.deed {
                intent.measurements.clone_from(measurements);
            }
        };
        self.note(request, describe, |_, _| ()).await
    }
}

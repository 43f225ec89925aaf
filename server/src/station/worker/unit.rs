//! A device's unit and video mode. Nothing here writes to the bus.

use crtbench_proto::Named;
use crtbench_proto::v1::{ErrorReason, Verdict};

use super::Worker;
use super::admit::Work;
use crate::audit::Intent;
use crate::station::units::not_on_bench;
use crate::station::{Command, Failure, Memory, Receipt, Request, State};

impl Worker {
    pub(super) fn check_has_unit(&self) -> Result<(), Failure> {
        if self.policy.unit_required && self.memory.unit.is_empty() {
            let message =
                "this station wants a unit for every write; begin one (`crtbench unit begin`)";
            return Err(Failure::new(ErrorReason::UnitRequired, message));
        }
        Ok(())
    }

    pub(super) fn admit_unit(&self, command: &Command) -> Result<Work, Failure> {
        match command {
            Command::BeginUnit(serial) if *serial == self.memory.unit => {
                Ok(Work::Nothing("the unit was already on it".into()))
            }
            Command::BeginUnit(serial) => {
                self.device.view().check_takes_unit(serial).map(|()| Work::Unit)
            }
            Command::EndUnit(serial, _) | Command::Measure(serial, _)
                if *serial != self.memory.unit =>
            {
                Err(not_on_bench(serial))
            }
            _ => Ok(Work::Unit),
        }
    }

    pub(super) async fn serve_unit(&mut self, request: &Request) -> Result<Receipt, Failure> {
        let describe = |intent: &mut Intent| match &request.command {
            Command::BeginUnit(serial) => {
                (intent.unit, intent.mode) = (serial.clone(), String::new())
            }
            Command::EndUnit(_, verdict) if *verdict != Verdict::Unspecified => {
                intent.add_details([("verdict", verdict.name())]);
            }
            Command::Measure(_, measurements) => intent.measurements.clone_from(measurements),
            Command::SelectMode(mode) => intent.mode.clone_from(mode),
            _ => {}
        };
        let (identity, fell_silent) = (self.device.identity.clone(), self.fell_silent);
        let change = |memory: &mut Memory, _| match &request.command {
            Command::BeginUnit(serial) => memory.begin_unit(serial, &identity.chassis, fell_silent),
            Command::EndUnit(..) => memory.unit.clear(),
            Command::SelectMode(mode) => memory.mode.clone_from(mode),
            _ => {}
        };
        let note = match (&request.command, &self.memory.state) {
            (Command::EndUnit(..), State::Running) => {
                "it is still running; stop it before the set is touched"
            }
            (Command::BeginUnit(_), State::Tripped { .. }) => "the trip stays until it is cleared",
            (Command::BeginUnit(_), State::Stale { .. }) => {
                "it was stale, so its outputs may be on until Initialize or Stop"
            }
            _ => "",
        };
        Ok(Receipt { note: note.to_owned(), ..self.note(request, describe, change).await? })
    }
}

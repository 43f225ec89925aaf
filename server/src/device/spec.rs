//! What the configuration fixes about a device.

use std::time::Duration;

use crtbench_proto::v1::ErrorReason;
use serde::Deserialize;

use super::{BusError, Failure};
use crate::chip::{Chassis, Chip};

/// What the server does by itself, and what it asks of every write.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Policy {
    /// The time between status reads.
    pub poll: Duration,
    /// What SIGTERM does to a running device.
    pub on_shutdown: Action,
    /// What the end of a lease does to its device.
    pub on_lease_expiry: Action,
    /// Whether every write needs a lease.
    pub lease_required: bool,
    /// Whether every write needs a unit.
    pub unit_required: bool,
    /// What becomes of a pass for a unit that has findings.
    pub on_findings: OnFindings,
}

/// What to do when a unit that has findings is passed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OnFindings {
    /// Record the pass, with its findings.
    #[default]
    Mark,
    /// The same for an engineer who gives a reason, and refuse anybody else.
    Refuse,
}

/// What to do with a device that nobody is looking after.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// Switch its outputs off.
    #[default]
    Stop,
    /// Leave it as it is.
    Hold,
}

/// A device as configured.
#[derive(Debug)]
pub(crate) struct Spec {
    pub station: String,
    pub name: String,
    pub bus: String,
    pub chassis: Chassis,
    pub simulated: bool,
    pub policy: Policy,
}

impl Spec {
    pub fn chip(&self) -> &'static Chip {
        self.chassis.chip
    }

    pub(super) fn bus_failure(&self, error: &BusError) -> Failure {
        let (address, bus) = (self.chip().map.address(), &self.bus);
        let message = format!(
            "the chip at {address} on bus `{bus}` failed to answer ({error}); check its power and \
             its wiring, then run Resync or Initialize"
        );
        Failure::new(ErrorReason::BusFault, message)
    }

    pub(super) fn other_part_failure(&self, part: &str) -> Failure {
        let (chip, bus) = (self.chip(), &self.bus);
        let message = format!(
            "the chip at {} on bus `{bus}` is not the {}: its circuit_id is that of {part}; check \
             the set and the configuration",
            chip.map.address(),
            chip.name
        );
        Failure::new(ErrorReason::WrongChip, message)
    }
}

/// Refuses a caller who takes one chip for another.
pub(crate) fn require_chip(chip: &Chip, expected: &str) -> Result<(), Failure> {
    if chip.name == expected {
        return Ok(());
    }
    let message = format!("its chip is the {}, not the {expected}", chip.name);
    Err(Failure::new(ErrorReason::WrongChip, message))
}

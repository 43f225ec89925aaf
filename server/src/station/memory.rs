//! What the server knows of one device, and keeps across a restart.

use crtbench_proto::v1::{DeviceState, ErrorReason, FieldClass};
use serde::{Deserialize, Serialize};

use super::{Failure, Lease};
use crate::chip::{Chassis, Chip, Shadow};

/// How far a device's shadow can be relied on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Trust {
    /// The chip has never been loaded.
    Blank,
    /// The chip may have lost it.
    Stale,
    /// The chip acknowledged all of it, and has given no sign of a reset since.
    Known,
}

/// A device's state.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "is", rename_all = "snake_case")]
pub enum State {
    /// Nothing is known.
    Uninitialized,
    /// The shadow is known and the outputs are off.
    Stopped,
    /// The shadow is known and the outputs may be on.
    Running,
    /// The chip may not hold its shadow.
    Stale {
        /// Why not.
        cause: String,
        /// Whether it was running, and no Stop has got through since.
        #[serde(default)]
        was_running: bool,
    },
    /// Protection has fired. Nothing but a reset leaves this state.
    Tripped {
        /// The flag that showed it.
        cause: String,
        /// Decides which state a reset leads to.
        shadow: Trust,
    },
}

impl State {
    /// How far the shadow can be relied on.
    pub fn trust(&self) -> Trust {
        match self {
            Self::Uninitialized => Trust::Blank,
            Self::Stale { .. } => Trust::Stale,
            Self::Stopped | Self::Running => Trust::Known,
            Self::Tripped { shadow, .. } => *shadow,
        }
    }

    /// Its name in the API.
    pub fn code(&self) -> DeviceState {
        match self {
            Self::Uninitialized => DeviceState::Uninitialized,
            Self::Stopped => DeviceState::Stopped,
            Self::Running => DeviceState::Running,
            Self::Stale { .. } => DeviceState::Stale,
            Self::Tripped { .. } => DeviceState::Tripped,
        }
    }

    /// Why it is stale or tripped.
    pub fn cause(&self) -> &str {
        match self {
            Self::Stale { cause, .. } | Self::Tripped { cause, .. } => cause,
            _ => "",
        }
    }

    pub(super) fn is_tripped(&self) -> bool {
        matches!(self, Self::Tripped { .. })
    }

    pub(super) fn was_left_on(&self) -> bool {
        matches!(self, Self::Running | Self::Stale { was_running: true, .. })
    }

    /// Follows a Stop that got through.
    pub(super) fn switch_off(&mut self) {
        match self {
            Self::Running => *self = Self::Stopped,
            Self::Stale { was_running, .. } => *was_running = false,
            _ => {}
        }
    }

    /// Stops relying on the shadow, and says whether it was relied on until now.
    pub(super) fn doubt(&mut self, cause: &str) -> bool {
        match self {
            Self::Stopped | Self::Running => {
                *self =
                    Self::Stale { cause: cause.to_owned(), was_running: *self == Self::Running };
            }
            Self::Tripped { shadow: shadow @ Trust::Known, .. } => *shadow = Trust::Stale,
            _ => return false,
        }
        true
    }

    /// The state once a trip is cleared, with the outputs off.
    pub(super) fn after_reset(&self) -> Self {
        match self.trust() {
            Trust::Blank => Self::Uninitialized,
            Trust::Stale => Self::Stale {
                cause: "the registers were not known at the reset".into(),
                was_running: false,
            },
            Trust::Known => Self::Stopped,
        }
    }

    pub(super) fn require_untripped(&self, chip: &Chip) -> Result<(), Failure> {
        let Self::Tripped { cause, .. } = self else { return Ok(()) };
        let remedy = if chip.protection().is_some_and(|latch| latch.resettable) {
            "find the fault, then reset the protection, giving a reason (`crtbench reset`)"
        } else {
            "find the fault, switch the set off and on, then run Initialize (`crtbench init`)"
        };
        Err(Failure::new(ErrorReason::Tripped, format!("it is tripped, as {cause}; {remedy}")))
    }

    pub(super) fn require_known(&self, chip: &Chip) -> Result<(), Failure> {
        match self {
            _ if self.trust() == Trust::Known => Ok(()),
            Self::Stale { cause, .. } => Err(Failure::new(
                ErrorReason::Stale,
                format!(
                    "it is stale, as {cause}; Resync (`crtbench resync`) sends the last values \
                     again, and Initialize (`crtbench init`) sends the defaults"
                ),
            )),
            Self::Tripped { .. } => self.require_untripped(chip),
            _ => Err(Failure::new(
                ErrorReason::Uninitialized,
                "it is uninitialized, so its registers are unknown; run Initialize (`crtbench init`)",
            )),
        }
    }
}

/// Everything about a device that outlives the server. It is saved as JSON, so a new field
/// needs a default.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Memory {
    chip: String,
    /// Its state.
    pub state: State,
    /// What was last sent to it.
    pub shadow: Shadow,
    /// Who holds it.
    pub lease: Option<Lease>,
    /// The serial of the unit on it, if any.
    pub unit: String,
    /// The video mode that its values belong to, if any.
    pub mode: String,
}

impl Memory {
    /// What was sent to a simulated chip says nothing of a real one with the same name.
    pub(super) fn key(device: &str, simulated: bool) -> String {
        format!("{}/{device}", if simulated { "simulated" } else { "device" })
    }

    /// What to believe at start-up, given what was saved under the device's name.
    pub(super) fn recall(saved: Option<Self>, chassis: &Chassis) -> Self {
        let chip = chassis.chip;
        let fits = |saved: &Self| {
            saved.chip == chip.name && saved.shadow.sent.bytes().len() == chip.map.image_length()
        };
        let mut memory = saved.filter(fits).unwrap_or_else(|| Self {
            chip: chip.name.to_owned(),
            state: State::Uninitialized,
            shadow: chassis.blank_shadow(),
            lease: None,
            unit: String::new(),
            mode: String::new(),
        });
        memory.state.doubt("the server restarted");
        memory
    }

    /// Forgets the last unit's chip. Nothing shows that the set was really changed, so a trip
    /// stays, and so does each output that is off, unless the chip may have lost its power.
    pub(super) fn begin_unit(&mut self, serial: &str, chassis: &Chassis, fell_silent: bool) {
        match &mut self.state {
            State::Tripped { shadow, .. } => *shadow = Trust::Blank,
            state => *state = State::Uninitialized,
        }
        let mut shadow = chassis.blank_shadow();
        let enables =
            chassis.chip.map.controls.iter().filter(|field| field.class() == FieldClass::Sequence);
        for field in enables.filter(|_| !fell_silent) {
            let code = self.shadow.sent.get(field);
            if field.map.off == Some(code) {
                shadow.sent.set(field, code);
            }
        }
        (self.shadow, self.unit, self.mode) = (shadow, serial.into(), String::new());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stale_state_that_was_saved_with_only_its_cause_still_opens() {
        let state: State = serde_json::from_str(r#"{"is":"stale","cause":"a dip"}"#).unwrap();
        assert_eq!(state, State::Stale { cause: "a dip".into(), was_running: false });
    }
}

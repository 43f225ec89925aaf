//! What is known of a device, and every way in which that changes.
//!
//! Three facts are kept apart, so that learning one never erases another.
//!
//! ```text
//! registers    Blank ──── loaded ────▶ Known ──── doubt ────▶ Stale
//!                ▲                     │   ▲                    │
//!                │                     │   └────── loaded ──────┤
//!                └──── begin_unit ─────┴────────────────────────┘
//!
//! outputs      Off ── switching_on ──▶ On, or Started or InService for a Start
//!               ▲                      │ ▲ switching_on
//!               │     loaded, with the ▼ │
//!               │     drive left on   Blanked
//!               └── stopped, or a load or a reset that switched every output off ── any
//!
//! protection   clear ── trip ──▶ tripped ── reset, or loaded after a power cycle ──▶ clear
//! ```
//!
//! The states of the API are derived from them, by the first row that fits:
//!
//! | facts | state |
//! |---|---|
//! | tripped | tripped |
//! | Blank | uninitialized |
//! | Stale | stale |
//! | On, Started or InService | running |
//! | Off or Blanked | stopped |

use crtbench_proto::v1::{DeviceState, ErrorReason, FieldClass};
use serde::{Deserialize, Serialize};

use super::procedure::UnderWay;
use super::{Failure, Lease};
use crate::chip::{Chassis, Chip, Image, Settings, Shadow, Write};

/// Whether the chip holds its shadow.
#[derive(Clone, Debug, Hash)]
pub(super) enum Registers {
    Blank,
    /// With the cause.
    Stale(String),
    Known,
}

/// What the bytes sent so far may have left on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Outputs {
    Off,
    /// A load took the picture away, and left a drive on that a Start had switched on.
    Blanked,
    /// Something may be on, but not by a Start that can be relied on.
    On,
    /// A Start has finished, or is under way.
    Started,
    /// A service Start has finished, and no Start has since.
    InService,
}

/// Everything that the server knows of a device.
#[derive(Clone, Debug, Hash)]
pub(crate) struct Facts {
    registers: Registers,
    outputs: Outputs,
    /// With the cause.
    trip: Option<String>,
    shadow: Shadow,
    /// The shadow has more than the defaults: something was loaded, or its unit came back.
    pub(super) has_own_values: bool,
    pub lease: Option<Lease>,
    pub unit: String,
    pub mode: String,
    /// The mode that it was last adjusted in, whose values it still holds if another is selected.
    pub(super) written_mode: String,
    /// The unit that was on it when it last tripped, which is empty if none was.
    pub(super) unit_at_trip: String,
    pub(super) procedure: Option<UnderWay>,
}

/// The transitions.
impl Facts {
    pub(super) fn blank(chassis: &Chassis) -> Self {
        Self::new(Registers::Blank, Outputs::Off, None, chassis.blank_shadow())
    }

    pub(super) fn new(
        registers: Registers,
        outputs: Outputs,
        trip: Option<String>,
        shadow: Shadow,
    ) -> Self {
        let (has_own_values, lease, unit, mode, written_mode, unit_at_trip) = Default::default();
        Self {
            registers,
            outputs,
            trip,
            shadow,
            has_own_values,
            lease,
            unit,
            mode,
            written_mode,
            unit_at_trip,
            procedure: None,
        }
    }

    /// The chip acknowledged these writes.
    pub(super) fn acknowledged(&mut self, chip: &Chip, writes: &[Write]) {
        writes.iter().for_each(|write| self.shadow.sent.latch(&chip.map, &write.bytes));
        self.has_own_values |= !writes.is_empty();
    }

    /// These are the levels that Start must bring back.
    pub(super) fn keep_levels(&mut self, held: Option<Image>) {
        self.shadow.held = held;
    }

    /// The chip may have lost its registers. Says whether they were relied on until now.
    pub(super) fn doubt(&mut self, cause: &str) -> bool {
        let was_known = matches!(self.registers, Registers::Known);
        if was_known {
            self.registers = Registers::Stale(cause.to_owned());
        }
        was_known
    }

    /// Protection has fired. Says whether that is news.
    pub(super) fn trip(&mut self, cause: &str) -> bool {
        let is_news = self.trip.is_none();
        if is_news {
            (self.trip, self.unit_at_trip) = (Some(cause.to_owned()), self.unit.clone());
        }
        is_news
    }

    /// Bytes that switch something on are about to go out. Gives the outputs as they were.
    pub(super) fn switching_on(&mut self, is_start: bool) -> Outputs {
        let outputs = match self.outputs {
            _ if is_start => Outputs::Started,
            started @ (Outputs::Started | Outputs::InService) => started,
            Outputs::Off | Outputs::Blanked | Outputs::On => Outputs::On,
        };
        std::mem::replace(&mut self.outputs, outputs)
    }

    /// A Start has finished.
    pub(super) fn started(&mut self, in_service: bool) {
        self.outputs = if in_service { Outputs::InService } else { Outputs::Started };
    }

    /// None of those bytes went out after all.
    pub(super) fn called_off(&mut self, outputs: Outputs) {
        self.outputs = outputs;
    }

    /// A Stop has been planned. Its bytes count as sent from now on, whatever becomes of them or
    /// of the server, so that no later load can send its enables as on.
    pub(super) fn stopping(&mut self, shadow: Shadow) {
        (self.shadow, self.procedure) = (shadow, None);
    }

    /// The chip acknowledged a Stop, and whatever that put back.
    pub(super) fn stopped(&mut self, shadow: Shadow) {
        (self.outputs, self.shadow) = (Outputs::Off, shadow);
    }

    /// The chip acknowledged every register. A tripped chip is loaded only after a power cycle.
    pub(super) fn loaded(&mut self, chip: &Chip, leaves_running: bool) {
        (self.registers, self.trip, self.procedure) = (Registers::Known, None, None);
        let has_output_on = chip.outputs().any(|field| field.is_on(&self.shadow.sent));
        self.outputs = match self.outputs {
            _ if leaves_running => Outputs::Started,
            _ if has_output_on && self.may_be_on() => Outputs::Blanked,
            _ => Outputs::Off,
        };
    }

    /// The chip acknowledged a Stop's bytes, and its latch then read as clear.
    pub(super) fn reset(&mut self) {
        (self.outputs, self.trip) = (Outputs::Off, None);
    }

    /// A unit is put on the device, which forgets the last one's values.
    ///
    /// Nothing shows that the set was really changed. So a trip stays, outputs that may be on
    /// still may be, and a drive that was stopped stays stopped unless the chip `was_away`.
    /// A unit that has been here before keeps its guarded values.
    pub(super) fn begin_unit(
        &mut self,
        chassis: &Chassis,
        serial: &str,
        earlier_values: &Settings,
        was_away: bool,
    ) {
        let mut shadow = chassis.blank_shadow();
        for field in &chassis.chip.map.controls {
            let kept = match field.class() {
                FieldClass::Sequence if !was_away && !field.is_on(&self.shadow.sent) => {
                    field.map.off
                }
                FieldClass::Guarded => earlier_values.get(&field.name).copied(),
                _ => None,
            };
            kept.into_iter().for_each(|code| shadow.sent.set(field, code));
        }
        (self.registers, self.shadow, self.procedure) = (Registers::Blank, shadow, None);
        self.has_own_values = !earlier_values.is_empty();
        self.unit = serial.to_owned();
        (self.mode, self.written_mode) = Default::default();
    }
}

impl Facts {
    pub fn state(&self) -> State {
        match (&self.trip, &self.registers, self.outputs) {
            (Some(cause), ..) => State::Tripped { cause: cause.clone(), shadow: self.trust() },
            (None, Registers::Blank, _) => State::Uninitialized,
            (None, Registers::Stale(cause), _) => {
                State::Stale { cause: cause.clone(), was_running: self.may_be_on() }
            }
            (None, Registers::Known, Outputs::On | Outputs::Started | Outputs::InService) => {
                State::Running
            }
            (None, Registers::Known, Outputs::Off | Outputs::Blanked) => State::Stopped,
        }
    }

    pub fn shadow(&self) -> &Shadow {
        &self.shadow
    }

    /// If it is tripped: the unit that was on it then.
    pub(super) fn tripped_unit(&self) -> Option<&String> {
        self.trip.as_ref().map(|_| &self.unit_at_trip)
    }

    pub(super) fn trust(&self) -> Trust {
        match self.registers {
            Registers::Blank => Trust::Blank,
            Registers::Stale(_) => Trust::Stale,
            Registers::Known => Trust::Known,
        }
    }

    pub(super) fn may_be_on(&self) -> bool {
        self.outputs != Outputs::Off
    }

    /// Whether the chip is known to be as a Start left it, so that it can be wound down in steps.
    pub(super) fn is_started(&self) -> bool {
        matches!(self.outputs, Outputs::Started | Outputs::InService)
            && self.state() == State::Running
    }

    pub(super) fn is_in_service(&self) -> bool {
        self.outputs == Outputs::InService
    }
}

/// How far a device's shadow can be relied on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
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
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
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
        /// Whether its outputs were switched on, and no Stop has got through since.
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
            Self::Uninitialized | Self::Stopped | Self::Running => "",
        }
    }

    pub(crate) fn is_tripped(&self) -> bool {
        matches!(self, Self::Tripped { .. })
    }

    pub(crate) fn require_untripped(&self, chip: &Chip) -> Result<(), Failure> {
        let Self::Tripped { cause, .. } = self else { return Ok(()) };
        let remedy = if chip.protection().is_some_and(|latch| latch.resettable) {
            "find the fault, then reset the protection, giving a reason (`crtbench reset`)"
        } else {
            "find the fault, switch the set off and on, then run Initialize (`crtbench init`)"
        };
        Err(Failure::new(ErrorReason::Tripped, format!("it is tripped, as {cause}; {remedy}")))
    }

    pub(crate) fn require_known(&self, chip: &Chip) -> Result<(), Failure> {
        match self {
            Self::Stopped | Self::Running | Self::Tripped { shadow: Trust::Known, .. } => Ok(()),
            Self::Stale { cause, .. } => Err(Failure::new(
                ErrorReason::Stale,
                format!(
                    "it is stale, as {cause}; Resync (`crtbench resync`) sends the last values \
                     again, and Initialize (`crtbench init`) sends the defaults"
                ),
            )),
            Self::Tripped { .. } => self.require_untripped(chip),
            Self::Uninitialized => Err(Failure::new(
                ErrorReason::Uninitialized,
                "it is uninitialized, so its registers are unknown; run Initialize (`crtbench init`)",
            )),
        }
    }
}

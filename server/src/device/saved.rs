//! What a device keeps across a restart.

use crtbench_proto::v1::FieldClass;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::state::{Outputs, Registers};
use super::{Facts, Lease, Spec, State, Trust};
use crate::chip::{Chip, Settings, Shadow};

/// It is stored as JSON, so a new field needs a default.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct SavedState {
    chip: String,
    state: State,
    shadow: Shadow,
    lease: Option<Lease>,
    unit: String,
    mode: String,
    /// Absent in log format 1.
    #[serde(default)]
    may_be_on: Option<bool>,
    #[serde(default)]
    has_own_values: bool,
    /// Absent if it is `mode`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    written_mode: Option<String>,
    /// Absent unless it is tripped, and in log format 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    tripped_unit: Option<String>,
    /// Why a Stop is owed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) owed_stop: Option<String>,
    /// When a Stop was last asked for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) last_stop: Option<Timestamp>,
}

impl SavedState {
    /// What was sent to a simulated chip says nothing of a real one with the same name.
    pub fn key(spec: &Spec) -> String {
        format!("{}/{}", if spec.simulated { "simulated" } else { "device" }, spec.name)
    }

    pub(super) fn new(
        chip: &Chip,
        facts: Facts,
        owed_stop: Option<String>,
        last_stop: Option<Timestamp>,
    ) -> Self {
        Self {
            chip: chip.name.to_owned(),
            state: facts.state(),
            shadow: facts.shadow().clone(),
            may_be_on: Some(facts.may_be_on()),
            has_own_values: facts.has_own_values,
            tripped_unit: facts.tripped_unit().cloned(),
            written_mode: Some(facts.written_mode).filter(|written| *written != facts.mode),
            lease: facts.lease,
            unit: facts.unit,
            mode: facts.mode,
            owed_stop,
            last_stop,
        }
    }

    /// Whether it was saved for this type of chip.
    pub(super) fn fits(&self, chip: &Chip) -> bool {
        self.chip == chip.name && self.shadow.sent.bytes().len() == chip.map.image_length()
    }

    /// What to believe at start-up.
    pub(super) fn recall(self, spec: &Spec) -> Facts {
        let may_be_on = self.may_be_on.unwrap_or_else(|| self.looks_on(spec.chip()));
        let registers = match (&self.state, self.state.trust()) {
            (_, Trust::Blank) => Registers::Blank,
            (State::Stale { cause, .. }, _) => Registers::Stale(cause.clone()),
            (_, Trust::Stale | Trust::Known) => Registers::Stale("the server restarted".into()),
        };
        let outputs = if may_be_on { Outputs::On } else { Outputs::Off };
        let trip = self.state.is_tripped().then(|| self.state.cause().to_owned());
        let mut facts = Facts::new(registers, outputs, trip, self.shadow);
        facts.has_own_values = self.has_own_values || self.state.trust() != Trust::Blank;
        if !facts.has_own_values {
            // Its values are only defaults, and the configuration may have changed those.
            facts.begin_unit(&spec.chassis, "", &Settings::new(), false);
        }
        facts.written_mode = self.written_mode.unwrap_or_else(|| self.mode.clone());
        facts.unit_at_trip = self.tripped_unit.unwrap_or_else(|| self.unit.clone());
        (facts.lease, facts.unit, facts.mode) = (self.lease, self.unit, self.mode);
        facts
    }

    /// A device could be saved as stopped after a Set had switched an output on.
    fn looks_on(&self, chip: &Chip) -> bool {
        let mut switches = chip.outputs().filter(|field| field.class() != FieldClass::Sequence);
        matches!(self.state, State::Running | State::Stale { was_running: true, .. })
            || (self.state.trust() != Trust::Blank
                && switches.any(|field| field.is_on(&self.shadow.sent)))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::chip::Chassis;

    #[test]
    fn format_1_says_by_its_state_or_its_registers_whether_the_outputs_may_be_on() {
        let chip = Chip::named("stv2216").unwrap();
        let looks_on = |state: State, blanking| {
            let mut shadow = Chassis::new(chip).blank_shadow();
            for field in chip.outputs().filter(|field| field.class() != FieldClass::Sequence) {
                shadow.sent.set(field, if field.name == "rgb_blanking" { blanking } else { 1 });
            }
            let text = json!({
                "chip": "stv2216", "state": state, "shadow": shadow, "lease": null, "unit": "",
                "mode": "",
            });
            serde_json::from_value::<SavedState>(text).unwrap().looks_on(chip)
        };
        let stale = |was_running| State::Stale { cause: "a fault".into(), was_running };
        assert!(looks_on(State::Running, 1) && looks_on(stale(true), 1));
        assert!(looks_on(State::Stopped, 0) && looks_on(stale(false), 0));
        assert!(!looks_on(State::Stopped, 1) && !looks_on(stale(false), 1));
        assert!(!looks_on(State::Uninitialized, 0));
    }
}

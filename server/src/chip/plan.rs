//! Turns a request into the exact steps that carry it out, or refuses it whole.

use std::time::Duration;

use super::chassis::{check_leaves_outputs_off, check_not_held};
use super::{Assignment, Chassis, Code, Draft, Field, FieldError, Image, Shadow};

/// Everything that a request will do, fixed before its first byte.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    /// In order.
    pub steps: Vec<Step>,
    /// The fields that the request names or alters.
    pub changes: Vec<Change>,
    /// The shadow's `held` once the plan is done.
    pub held: Option<Image>,
}

/// One step of a plan.
#[derive(Clone, Debug, Hash)]
pub enum Step {
    /// Transactions that follow each other with no wait.
    Send(Vec<Write>),
    /// A fixed wait, with the bus free.
    Pause(Duration),
    /// Read the status, and go no further on a trip or a reset.
    Check,
    /// Check repeatedly until flags come right.
    Await(Wait),
}

/// One transaction.
#[derive(Clone, Debug, Hash)]
pub struct Write {
    /// The subaddress, then the data.
    pub bytes: Vec<u8>,
    /// False for a strobe, which must not act twice, and for an enable and the writes that
    /// guard it: the fault may have been a supply dip that reset the chip.
    pub repeatable: bool,
}

impl Write {
    /// Whether it has any of this field's bits.
    pub(crate) fn covers(&self, field: &Field) -> bool {
        let first = usize::from(self.bytes[0]);
        let own = first..first + self.bytes.len() - 1;
        field.registers().any(|register| own.contains(&register.0.into()))
    }
}

/// A bounded wait for status flags.
#[derive(Clone, Copy, Debug, Hash)]
pub struct Wait {
    /// The flags to watch.
    pub flags: &'static [&'static str],
    /// What all of them must become.
    pub until: bool,
    /// When to give up.
    pub within: Duration,
    /// What to look at if they do not.
    pub hint: &'static str,
}

/// A field's code before and after a plan.
#[derive(Clone, Copy, Debug)]
pub struct Change {
    /// The field.
    pub field: &'static Field,
    /// Its code in the shadow.
    pub old: Code,
    /// Its code afterwards.
    pub new: Code,
}

impl Plan {
    /// Its transactions if it has nothing else, and otherwise none.
    pub fn only_writes(&self) -> &[Write] {
        if let [Step::Send(writes)] = &self.steps[..] { writes } else { &[] }
    }

    /// Its transactions, in order.
    pub fn writes(&self) -> impl Iterator<Item = &Write> {
        self.steps.iter().flat_map(|step| match step {
            Step::Send(writes) => writes.as_slice(),
            _ => &[],
        })
    }
}

impl Chassis {
    /// Sends the named fields, changed or not, in the order named.
    pub fn plan_set(
        &self,
        shadow: &Shadow,
        assignments: &[Assignment],
    ) -> Result<Plan, FieldError> {
        self.plan_fields(shadow, assignments, |_| true)
    }

    /// As `plan_set`, back to where an alignment began. A Stop that came then would have left the
    /// same codes, so they may follow one.
    pub(crate) fn plan_going_back(
        &self,
        shadow: &Shadow,
        assignments: &[Assignment],
    ) -> Result<Plan, FieldError> {
        self.plan_fields(shadow, assignments, |field| !field.map.may_light)
    }

    fn plan_fields(
        &self,
        shadow: &Shadow,
        assignments: &[Assignment],
        may_be_held: fn(&&Field) -> bool,
    ) -> Result<Plan, FieldError> {
        let codes = self.resolve(assignments, Some(&shadow.sent));
        let fields = assignments.iter().filter_map(|each| self.chip.map.control(&each.field));
        // Taking a blue screen away can only darken.
        let darkens = |field: &Field| {
            let is_own = |(own, code): &(&Field, Code)| {
                own.name == field.name && field.map.service.is_some_and(|service| service != *code)
            };
            field.map.may_light && codes.iter().flatten().any(is_own)
        };
        // Checked first, because a step from the held zero would give a misleading error.
        for field in fields.filter(may_be_held).filter(|field| !darkens(field)) {
            check_not_held(field, shadow)?;
        }
        let mut draft = Draft::new(self, shadow);
        draft.send_fields(&codes?);
        Ok(draft.finish())
    }

    /// Writes the defaults, overlaid with the request's values.
    pub fn plan_initialize(
        &self,
        shadow: &Shadow,
        running: bool,
        assignments: &[Assignment],
    ) -> Result<Plan, FieldError> {
        let mut values = self.defaults().clone();
        for (field, code) in self.resolve(assignments, None)? {
            check_leaves_outputs_off(field, code)?;
            values.set(field, code);
        }
        let mut draft = self.draft_load(shadow, running, |field| values.get(field));
        if self.chip.always_on() {
            draft.write_all(&[]);
        } else {
            self.chip.sequences.load(&mut draft);
        }
        Ok(draft.finish())
    }

    /// Writes these values, outputs off. They were chosen earlier, perhaps under other limits,
    /// so they are checked again.
    pub fn plan_reload(
        &self,
        shadow: &Shadow,
        running: bool,
        value: impl Fn(&Field) -> Code,
    ) -> Result<Plan, FieldError> {
        for field in self.chip.map.controls.iter().filter(|field| field.is_adjustment()) {
            self.check_code(field, value(field))?;
        }
        let mut draft = self.draft_load(shadow, running, value);
        self.chip.sequences.load(&mut draft);
        Ok(draft.finish())
    }

    fn draft_load(
        &self,
        shadow: &Shadow,
        running: bool,
        value: impl Fn(&Field) -> Code,
    ) -> Draft<'_> {
        let mut draft = Draft::new(self, shadow);
        if running {
            self.chip.sequences.wind_down(&mut draft);
        }
        draft.stage_all(value);
        draft
    }

    /// A recalled shadow may date from before the configuration was corrected.
    fn draft_rewired(&self, shadow: &Shadow) -> Draft<'_> {
        let mut draft = Draft::new(self, shadow);
        for field in self.chip.map.controls.iter().filter(|field| self.chip.is_wiring(field)) {
            let own = self.defaults().get(field);
            if shadow.sent.get(field) != own {
                draft.stage(&[(&field.name, own)]);
            }
        }
        draft
    }

    /// Switches a stopped chip on.
    pub fn plan_start(&self, shadow: &Shadow) -> Plan {
        let mut draft = Draft::new(self, shadow);
        self.chip.sequences.bring_up(&mut draft);
        self.chip.sequences.show(&mut draft);
        draft.finish()
    }

    /// Brings a stopped chip's drives up, blanked.
    pub(crate) fn plan_service_start(&self, shadow: &Shadow) -> Plan {
        let mut draft = Draft::new(self, shadow);
        self.chip.sequences.bring_up(&mut draft);
        self.chip.sequences.check_protection(&mut draft);
        draft.finish()
    }

    /// What a service Start left undone.
    pub(crate) fn plan_rest_of_start(&self, shadow: &Shadow) -> Plan {
        let mut draft = Draft::new(self, shadow);
        self.chip.sequences.resume(&mut draft);
        self.chip.sequences.show(&mut draft);
        draft.finish()
    }

    /// Sends fields that a procedure will put back.
    pub(crate) fn plan_borrow(
        &self,
        shadow: &Shadow,
        assignments: &[Assignment],
    ) -> Result<Plan, FieldError> {
        let mut draft = Draft::new(self, shadow);
        self.chip.sequences.before_borrow(&mut draft);
        draft.borrow(&self.resolve(assignments, None)?);
        Ok(draft.finish())
    }

    /// Puts back what a procedure borrowed, but for the values that it has found.
    pub(crate) fn plan_put_back(
        &self,
        shadow: &Shadow,
        found: &[Assignment],
    ) -> Result<Plan, FieldError> {
        let mut draft = Draft::new(self, shadow);
        draft.put_back(&self.resolve(found, None)?);
        Ok(draft.finish())
    }

    /// Switches a chip off: step by step if it is known to be running, else all at once.
    pub fn plan_stop(&self, shadow: &Shadow, running: bool) -> Plan {
        let mut draft = self.draft_rewired(shadow);
        if running {
            self.chip.sequences.stop(&mut draft);
        } else {
            self.chip.sequences.switch_off(&mut draft);
        }
        draft.finish()
    }

    /// Clears the protection latch with the outputs off, if the bus can.
    pub fn plan_reset(&self, shadow: &Shadow) -> Option<Plan> {
        self.chip.protection().filter(|latch| latch.resettable)?;
        let mut draft = self.draft_rewired(shadow);
        // A trip that no poll has seen yet is recorded before it is cleared.
        draft.check();
        self.chip.sequences.switch_off(&mut draft);
        self.chip.sequences.clear_latch(&mut draft);
        Some(draft.finish())
    }

    /// One of the chip's own procedures, if it has one of this name.
    pub fn plan_procedure(&self, shadow: &Shadow, name: &str) -> Option<Plan> {
        let mut draft = Draft::new(self, shadow);
        self.chip.sequences.procedure(name, &mut draft).then(|| draft.finish())
    }
}

//! The vocabulary in which a chip's sequences are written.

use std::time::Duration;

use crtbench_proto::v1::FieldClass;

use super::{
    Change, Chassis, Chip, Code, Field, Image, Plan, Shadow, Step, Subaddress, Timing, Wait, Write,
};

const WATCH_PERIOD: Duration = Duration::from_millis(100);

/// A plan being written. Values are staged in an image, and writes take their bytes from it.
pub(super) struct Draft<'a> {
    chassis: &'a Chassis,
    chip: &'static Chip,
    before: Image,
    image: Image,
    held: Option<Image>,
    named: Vec<&'static Field>,
    steps: Vec<Step>,
}

impl<'a> Draft<'a> {
    pub fn new(chassis: &'a Chassis, shadow: &Shadow) -> Self {
        Self {
            chassis,
            chip: chassis.chip,
            before: shadow.sent.clone(),
            image: shadow.sent.clone(),
            held: shadow.held.clone(),
            named: Vec::new(),
            steps: Vec::new(),
        }
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.image.get(self.field(name)) == 1
    }

    pub fn stage(&mut self, values: &[(&str, Code)]) {
        for &(name, code) in values {
            self.stage_field(self.field(name), code);
        }
    }

    /// Stages every field that a request could set, and leaves the enables as last sent.
    pub fn stage_all(&mut self, value: impl Fn(&Field) -> Code) {
        self.held = None;
        for field in &self.chip.map.controls {
            match field.class() {
                FieldClass::Strobe => {}
                FieldClass::Sequence => self.stage_field(field, self.image.get(field)),
                _ => self.stage_field(field, value(field)),
            }
        }
    }

    /// Stages every output's off code, remembering the levels that Start must bring back.
    pub fn stage_outputs_off(&mut self) {
        for field in self.chip.outputs() {
            if field.is_held_by_stop() && self.held.is_none() {
                self.held = Some(self.image.clone());
            }
            if let Some(off) = field.map.off {
                self.stage_field(field, off);
            }
        }
    }

    /// Sends these values: each register once, in the order in which it is first named.
    pub fn send(&mut self, values: &[(&str, Code)]) {
        let codes: Vec<_> = values.iter().map(|&(name, code)| (self.field(name), code)).collect();
        self.send_fields(&codes);
    }

    pub fn send_fields(&mut self, codes: &[(&'static Field, Code)]) {
        for &(field, code) in codes {
            self.stage_field(field, code);
        }
        let mut registers = Vec::new();
        for register in codes.iter().flat_map(|(field, _)| field.registers()) {
            if !registers.contains(&register) {
                registers.push(register);
            }
        }
        self.emit(&registers, true);
    }

    /// Sends the levels that Stop took to zero.
    pub fn send_held(&mut self) {
        let Some(held) = self.held.take() else { return };
        let levels = self.chip.map.controls.iter().filter(|field| field.is_held_by_stop());
        self.send_fields(&levels.map(|field| (field, held.get(field))).collect::<Vec<_>>());
    }

    /// Sends these codes for a while, and remembers what to put back.
    pub fn borrow(&mut self, codes: &[(&'static Field, Code)]) {
        assert!(codes.iter().all(|(field, _)| field.map.borrowed), "its map must mark each");
        self.held.get_or_insert_with(|| self.image.clone());
        self.send_fields(codes);
    }

    /// Ends a loan: sends what the borrowed fields were, or else their code in `kept`.
    pub fn put_back(&mut self, kept: &[(&'static Field, Code)]) {
        let fields = self.chip.map.controls.iter().filter(|field| field.map.borrowed);
        let Some(held) = self.held.take_if(|_| fields.clone().next().is_some()) else { return };
        let is_kept = |field: &Field| kept.iter().any(|(own, _)| own.name == field.name);
        let changed = fields.filter(|field| held.get(field) != self.image.get(field));
        let back = changed.filter(|field| !is_kept(field)).map(|field| (field, held.get(field)));
        self.send_fields(&back.chain(kept.iter().copied()).collect::<Vec<_>>());
    }

    /// Sends a self-clearing bit once, and does not keep it.
    pub fn strobe(&mut self, name: &str) {
        let field = self.field(name);
        self.image.set(field, 1);
        self.emit(&field.registers().collect::<Vec<_>>(), false);
        self.image.set(field, 0);
    }

    /// Writes the registers that hold these fields, in this order.
    pub fn write(&mut self, names: &[&str]) {
        self.emit(&self.registers_of(names), true);
    }

    /// As `write`, for registers that the next write relies on: one fault ends the request.
    pub fn write_as_guard(&mut self, names: &[&str]) {
        self.emit(&self.registers_of(names), false);
    }

    /// Writes every register: those of these fields first, then the rest in ascending order.
    pub fn write_all(&mut self, first: &[&str]) {
        let first = self.registers_of(first);
        let rest = self.chip.map.registers.iter().filter(|register| !first.contains(register));
        self.emit(&first.iter().chain(rest).copied().collect::<Vec<_>>(), true);
    }

    pub fn time(&self, timing: &Timing) -> Duration {
        self.chassis.time(timing)
    }

    pub fn pause(&mut self, timing: &Timing) {
        self.steps.push(Step::Pause(self.time(timing)));
    }

    /// As `pause`, with the status read all along, since no poll comes while a plan runs.
    pub fn watch(&mut self, timing: &Timing) {
        let mut left = self.time(timing);
        while !left.is_zero() {
            let pause = left.min(WATCH_PERIOD);
            self.steps.extend([Step::Pause(pause), Step::Check]);
            left -= pause;
        }
    }

    pub fn check(&mut self) {
        if !matches!(self.steps.last(), Some(Step::Check)) {
            self.steps.push(Step::Check);
        }
    }

    pub fn wait(&mut self, wait: Wait) {
        self.steps.push(Step::Await(wait));
    }

    pub fn finish(self) -> Plan {
        let change =
            |field| Change { field, old: self.before.get(field), new: self.image.get(field) };
        Plan {
            changes: self.named.iter().copied().map(change).collect(),
            steps: self.steps,
            held: self.held,
        }
    }

    fn field(&self, name: &str) -> &'static Field {
        self.chip.map.control(name).expect("a sequence names its own chip's fields")
    }

    fn registers_of(&self, names: &[&str]) -> Vec<Subaddress> {
        names.iter().flat_map(|name| self.field(name).registers()).collect()
    }

    fn stage_field(&mut self, field: &'static Field, code: Code) {
        self.image.set(field, code);
        if !self.named.iter().any(|named| std::ptr::eq(*named, field)) {
            self.named.push(field);
        }
    }

    fn has_enable_on(&self, register: Subaddress) -> bool {
        self.chip.map.controls.iter().any(|field| {
            field.class() == FieldClass::Sequence
                && field.registers().any(|own| own == register)
                && field.map.off != Some(self.image.get(field))
        })
    }

    /// Every byte of every plan passes through here, so no enable can miss `before_enable`.
    fn emit(&mut self, registers: &[Subaddress], repeatable: bool) {
        let mut burst_continues_at = None;
        for &register in registers {
            let enables = self.has_enable_on(register);
            if enables {
                self.chip.sequences.before_enable(self);
            }
            let byte = self.image.register(register);
            let write = Write { bytes: vec![register.0, byte], repeatable: repeatable && !enables };
            match self.steps.last_mut() {
                Some(Step::Send(writes)) => match writes.last_mut() {
                    Some(burst) if !enables && burst_continues_at == Some(register) => {
                        burst.bytes.push(byte);
                    }
                    _ => writes.push(write),
                },
                _ => self.steps.push(Step::Send(vec![write])),
            }
            burst_continues_at = (self.chip.map.bus.auto_increment && !enables)
                .then_some(Subaddress(register.0 + 1));
        }
    }
}

//! What the log says of the device, worked out with none of the machine's code.

use std::collections::{BTreeMap, BTreeSet};

use crtbench_proto::v1::FieldClass;

use crate::chip::{Chassis, Code, Field};
use crate::record::{Delivery, Ending, Record};

#[derive(Clone, Default, Hash)]
pub(super) struct Ledger {
    /// The state and the registers of the last outcome that had each.
    pub state: String,
    pub registers: Vec<u8>,
    pub is_tripped: bool,
    pub lease_holder: Option<String>,
    /// A trip or a failed Stop has not been followed by a Stop that got through.
    pub is_stop_owed: bool,
    /// The codes that each guarded field may have been last sent, for the unit on the device.
    pub guarded: BTreeMap<&'static str, BTreeSet<Code>>,
    /// The registers before a procedure borrowed any of them, until it has no more.
    pub before_loan: Option<Vec<u8>>,
    unit: String,
    registers_by_unit: BTreeMap<String, Vec<u8>>,
}

impl Ledger {
    pub fn new<'a>(chassis: &Chassis, records: impl IntoIterator<Item = &'a Record>) -> Self {
        let mut ledger = Self::default();
        ledger.take_guarded(chassis, chassis.defaults().bytes());
        records.into_iter().for_each(|record| ledger.add(chassis, record));
        ledger
    }

    pub fn add(&mut self, chassis: &Chassis, Record { intent, outcome, .. }: &Record) {
        let Some(outcome) = outcome else { return };
        self.state.clone_from(&outcome.state);
        let acked = intent.writes.iter().zip(&outcome.writes);
        for (write, _) in acked.filter(|(_, attempt)| attempt.outcome == Delivery::Acked) {
            for (field, code) in codes_in(chassis, &write.0) {
                self.guarded.get_mut(field.name.as_str()).map(|codes| codes.insert(code));
            }
        }
        if !outcome.registers.is_empty() {
            let before = std::mem::replace(&mut self.registers, outcome.registers.clone());
            if intent.action == "procedure" {
                self.before_loan.get_or_insert(before);
            }
            self.before_loan.take_if(|_| outcome.held.is_empty());
            let chosen = self.before_loan.as_ref().map_or(&outcome.registers, |_| &outcome.held);
            self.registers_by_unit.insert(intent.unit.clone(), chosen.clone());
            self.take_guarded(chassis, &outcome.registers);
            let borrowed = chassis.chip.map.controls.iter().filter(|field| field.map.borrowed);
            for (field, before) in borrowed.zip(self.before_loan.iter().cycle()) {
                self.guarded.get_mut(&*field.name).map(|codes| codes.insert(field.decode(before)));
            }
        }
        match (intent.action.as_str(), outcome.result) {
            ("trip", _) => (self.is_tripped, self.is_stop_owed) = (true, true),
            ("stop", Ending::Ok) => self.is_stop_owed = false,
            ("stop", Ending::Failed) => self.is_stop_owed = true,
            ("reset_protection", Ending::Ok) => self.is_tripped = false,
            ("initialize", Ending::Ok) if intent.chip == "cxa1870s" => self.is_tripped = false,
            ("lease_acquire", Ending::Ok) => self.lease_holder = Some(intent.caller.clone()),
            ("lease_release" | "lease_break" | "lease_expire", Ending::Ok) => {
                self.lease_holder = None
            }
            ("unit_end", Ending::Ok) => self.unit.clear(),
            ("unit_begin", Ending::Ok) if intent.unit != self.unit => {
                (self.unit, self.before_loan) = (intent.unit.clone(), None);
                let earlier = self.registers_by_unit.get(&intent.unit).cloned();
                self.take_guarded(
                    chassis,
                    earlier.as_deref().unwrap_or(chassis.defaults().bytes()),
                );
            }
            _ => {}
        }
    }

    /// Takes in one transaction, if the registers are known.
    pub fn latch(&mut self, bytes: &[u8]) {
        let registers = self.registers.iter_mut().skip(bytes[0].into());
        registers.zip(&bytes[1..]).for_each(|(register, byte)| *register = *byte);
    }

    fn take_guarded(&mut self, chassis: &Chassis, registers: &[u8]) {
        let controls = chassis.chip.map.controls.iter();
        let guarded = controls.filter(|field| field.class() == FieldClass::Guarded);
        self.guarded =
            guarded.map(|field| (&*field.name, [field.decode(registers)].into())).collect();
    }
}

/// The fields that lie wholly in one transaction, with their codes.
pub(super) fn codes_in(
    chassis: &Chassis,
    bytes: &[u8],
) -> impl Iterator<Item = (&'static Field, Code)> + use<> {
    let own = usize::from(bytes[0])..usize::from(bytes[0]) + bytes.len() - 1;
    let mut registers = [0; 32];
    registers[own.clone()].copy_from_slice(&bytes[1..]);
    let is_inside =
        move |field: &&Field| field.registers().all(|each| own.contains(&each.0.into()));
    let controls = chassis.chip.map.controls.iter();
    controls.filter(is_inside).map(move |field| (field, field.decode(&registers)))
}

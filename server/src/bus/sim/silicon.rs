//! A simulated chip by itself: its supply, its latches and its status. It is told the time.

use std::hash::{Hash, Hasher};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use super::model::{Core, Model, Signal};
use super::{an5163k, cxa1870s, stv2162, stv2216, stv6888};
use crate::bus::BusError;
use crate::chip::Address;

#[derive(Clone)]
pub(crate) struct Silicon {
    model: &'static dyn Model,
    core: Core,
    is_powered: bool,
}

impl Silicon {
    /// A freshly powered chip of this type, if the simulator has one.
    pub fn new(chip: &str, now: Instant) -> Option<Self> {
        let model: &'static dyn Model = match chip {
            "an5163k" => &an5163k::An5163k,
            "cxa1870s" => &cxa1870s::Cxa1870s,
            "stv2162" => &stv2162::Stv2162,
            "stv2216" => &stv2216::Stv2216,
            "stv6888" => &stv6888::Stv6888,
            _ => return None,
        };
        let mut silicon = Self { model, core: Core::new(now), is_powered: false };
        silicon.set_power(true);
        Some(silicon)
    }

    pub fn set_time(&mut self, now: Instant) {
        let time = now - std::mem::replace(&mut self.core.now, now);
        self.model.run_for(&mut self.core, time);
    }

    /// Either edge wipes the chip.
    pub fn set_power(&mut self, on: bool) {
        if std::mem::replace(&mut self.is_powered, on) != on {
            let core = &mut self.core;
            (core.tripped, core.latched, core.lit_since) = (false, 0, None);
            core.signal_since = core.now;
            self.model.power_on(core);
            self.settle();
        }
    }

    pub fn trip(&mut self) {
        self.core.tripped = true;
        self.settle();
    }

    pub fn set_signal(&mut self, signal: Signal) {
        (self.core.signal, self.core.signal_since) = (signal, self.core.now);
        self.settle();
    }

    pub fn set_warm_up(&mut self, time: Duration) {
        self.core.warm_up = time;
    }

    pub fn set_screen_grid(&mut self, level: i32) {
        self.core.screen_grid = level;
    }

    pub fn set_lock_range(&mut self, codes: RangeInclusive<u8>) {
        self.core.lock_range = codes;
        self.settle();
    }

    pub fn set_circuit_id(&mut self, id: u8) {
        self.core.circuit_id = id;
    }

    pub fn address(&self) -> Address {
        Address(self.model.address())
    }

    pub fn is_powered(&self) -> bool {
        self.is_powered
    }

    pub fn is_tripped(&self) -> bool {
        self.core.tripped
    }

    pub fn registers(&self) -> &[u8] {
        &self.core.registers
    }

    pub fn outputs_on(&self) -> bool {
        self.is_powered && self.model.outputs_on(&self.core)
    }

    /// What a datasheet leaves undefined, a burst or a stray subaddress, is not acknowledged.
    pub fn receive(&mut self, bytes: &[u8]) -> Result<(), BusError> {
        self.is_powered.then_some(()).ok_or(BusError::Nack)?;
        let Some((subaddress, data)) = bytes.split_first() else { return Ok(()) };
        let first = usize::from(subaddress & self.model.subaddress_mask());
        for (register, &byte) in (first..).zip(data) {
            if register > first && !self.model.auto_increments() {
                return Err(BusError::Nack);
            }
            *self.core.registers.get_mut(register).ok_or(BusError::Nack)? = byte;
            self.model.written(&mut self.core, register);
            self.settle();
        }
        Ok(())
    }

    pub fn transmit(&mut self, bytes: &mut [u8]) -> Result<(), BusError> {
        self.is_powered.then_some(()).ok_or(BusError::Nack)?;
        let status = self.model.status(&mut self.core).ok_or(BusError::Nack)?;
        // Past its last byte a chip lets go of the line, which reads as ones.
        let line = status.into_iter().chain(std::iter::repeat(0xff));
        bytes.iter_mut().zip(line).for_each(|(byte, level)| *byte = level);
        Ok(())
    }

    fn settle(&mut self) {
        self.model.sense(&mut self.core);
        let is_lit = self.model.drives_tube(&self.core);
        self.core.lit_since = is_lit.then(|| self.core.lit_since.unwrap_or(self.core.now));
    }
}

impl Hash for Silicon {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (&self.core, self.is_powered).hash(hasher);
    }
}

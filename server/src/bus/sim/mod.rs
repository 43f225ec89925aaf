//! The simulated bus. Its chips decode bytes from their datasheets, not from the register
//! maps, so that a mistake in a map shows up as a disagreement.

mod an5163k;
mod cxa1870s;
mod eeprom;
mod model;
mod nvm;
mod silicon;
mod socket;
mod stv2162;
mod stv2216;
mod stv6888;
mod wire_time;

use std::fs::File;
use std::io::Write;

pub(crate) use eeprom::SimEeprom;
pub use model::Signal;
pub(crate) use nvm::Nvm;
pub(crate) use silicon::Silicon;
pub use socket::{Fault, Inspection, SimChip};
use wire_time::WireTime;

use super::{Bus, BusError};
use crate::chip::Address;

/// A bus with simulated chips on it.
pub struct SimBus {
    chips: Vec<SimChip>,
    eeproms: Vec<SimEeprom>,
    time: Option<WireTime>,
    wire_log: Option<File>,
}

impl SimBus {
    /// With a clock, each transaction takes as long as it would on a real wire. With a log, each
    /// write is appended to it as a line of hex, address first, before the chip receives it.
    pub fn new(chips: Vec<SimChip>, clock_hz: Option<u32>, wire_log: Option<File>) -> Self {
        Self { chips, eeproms: Vec::new(), time: clock_hz.map(WireTime::new), wire_log }
    }

    pub(crate) fn with_eeproms(self, eeproms: Vec<SimEeprom>) -> Self {
        Self { eeproms, ..self }
    }

    /// Sends the first, or fills the second. Only an EEPROM takes both at once.
    fn transact(
        &mut self,
        address: Address,
        sent: &[u8],
        received: &mut [u8],
    ) -> Result<(), BusError> {
        let is_both = !sent.is_empty() && !received.is_empty();
        if let Some(time) = &mut self.time {
            time.spend(sent.len() + usize::from(is_both) + received.len());
        }
        if let Some(eeprom) = self.eeproms.iter().find(|eeprom| eeprom.answers_at(address)) {
            return eeprom.transact(address, sent, received);
        }
        match self.chips.iter().find(|chip| chip.address() == address && !is_both) {
            Some(chip) if received.is_empty() => chip.receive(sent),
            Some(chip) => chip.transmit(received),
            None => Err(BusError::Nack),
        }
    }
}

impl Bus for SimBus {
    fn write(&mut self, address: Address, bytes: &[u8]) -> Result<(), BusError> {
        if let Some(log) = &mut self.wire_log {
            let line = format!("{:02x} {}\n", address.0, hex::encode(bytes));
            log.write_all(line.as_bytes())
                .map_err(|error| BusError::Other(format!("the wire log failed: {error}")))?;
        }
        self.transact(address, bytes, &mut [])
    }

    fn read(&mut self, address: Address, bytes: &mut [u8]) -> Result<(), BusError> {
        self.transact(address, &[], bytes)
    }

    fn write_read(
        &mut self,
        address: Address,
        location: &[u8],
        bytes: &mut [u8],
    ) -> Result<(), BusError> {
        self.transact(address, location, bytes)
    }
}

//! The simulated bus. Its chips decode bytes from their datasheets, not from the register
//! maps, so that a mistake in a map shows up as a disagreement.

mod an5163k;
mod cxa1870s;
mod model;
mod silicon;
mod socket;
mod stv2162;
mod stv2216;
mod stv6888;
mod wire_time;

use std::fs::File;
use std::io::Write;

pub use model::Signal;
pub(crate) use silicon::Silicon;
pub use socket::{Fault, Inspection, SimChip};
use wire_time::WireTime;

use super::{Bus, BusError};
use crate::chip::Address;

/// A bus with simulated chips on it.
pub struct SimBus {
    chips: Vec<SimChip>,
    time: Option<WireTime>,
    wire_log: Option<File>,
}

impl SimBus {
    /// With a clock, each transaction takes as long as it would on a real wire. With a log, each
    /// write is appended to it as a line of hex, address first, before the chip receives it.
    pub fn new(chips: Vec<SimChip>, clock_hz: Option<u32>, wire_log: Option<File>) -> Self {
        Self { chips, time: clock_hz.map(WireTime::new), wire_log }
    }

    fn transact(&mut self, address: Address, length: usize) -> Result<&SimChip, BusError> {
        if let Some(time) = &mut self.time {
            time.spend(length);
        }
        self.chips.iter().find(|chip| chip.address() == address).ok_or(BusError::Nack)
    }
}

impl Bus for SimBus {
    fn write(&mut self, address: Address, bytes: &[u8]) -> Result<(), BusError> {
        if let Some(log) = &mut self.wire_log {
            let line = format!("{:02x} {}\n", address.0, hex::encode(bytes));
            log.write_all(line.as_bytes())
                .map_err(|error| BusError::Other(format!("the wire log failed: {error}")))?;
        }
        self.transact(address, bytes.len())?.receive(bytes)
    }

    fn read(&mut self, address: Address, bytes: &mut [u8]) -> Result<(), BusError> {
        self.transact(address, bytes.len())?.transmit(bytes)
    }
}

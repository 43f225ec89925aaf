//! An I2C bus: one small blocking trait, with the kernel or the simulator behind it.

mod linux;
mod mux;
mod place;
mod reopen;
pub mod sim;
mod sysfs;

pub use linux::{LinuxBus, OpenError};
pub(crate) use linux::{end_kernel_retries, open_node};
pub(crate) use mux::check_muxes;
pub(crate) use place::{Place, number_at};
pub(crate) use reopen::{Opened, ReopeningBus};
pub use sysfs::Adapter;

use crate::chip::Address;
pub use crate::device::BusError;

/// A bus that one thread owns.
pub trait Bus: Send {
    /// Sends all of `bytes` in one transaction.
    fn write(&mut self, address: Address, bytes: &[u8]) -> Result<(), BusError>;

    /// Fills `bytes` in one transaction, with no subaddress.
    fn read(&mut self, address: Address, bytes: &mut [u8]) -> Result<(), BusError>;

    /// Sends `location` and then fills `bytes`, with a repeated start and no stop between them.
    /// Only an EEPROM needs it.
    fn write_read(
        &mut self,
        address: Address,
        location: &[u8],
        bytes: &mut [u8],
    ) -> Result<(), BusError> {
        let _ = (address, location, bytes);
        Err(BusError::Other("this bus cannot make a repeated start".into()))
    }
}

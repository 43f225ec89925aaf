//! An I2C bus: one small blocking trait, with the kernel or the simulator behind it.

mod linux;
pub mod sim;
mod sysfs;

pub use linux::{LinuxBus, OpenError};
pub use sysfs::Adapter;

use crate::chip::Address;

/// Why a transaction failed. None of them says how many bytes arrived.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BusError {
    /// The address or a data byte was not acknowledged.
    #[error("no acknowledge")]
    Nack,
    /// The clock was held low, or the controller gave up.
    #[error("the bus timed out")]
    Timeout,
    /// Another master was using the bus.
    #[error("another master is using the bus; park the set's microcontroller")]
    ArbitrationLost,
    /// Anything else, which trying again will not cure.
    #[error("{0}")]
    Other(String),
}

/// A bus that one thread owns.
pub trait Bus: Send {
    /// Sends all of `bytes` in one transaction.
    fn write(&mut self, address: Address, bytes: &[u8]) -> Result<(), BusError>;

    /// Fills `bytes` in one transaction, with no subaddress.
    fn read(&mut self, address: Address, bytes: &mut [u8]) -> Result<(), BusError>;
}

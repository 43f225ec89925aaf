//! The real bus. This is the only file that uses rppal, which is no longer maintained, and
//! i2c-linux-sys, which has the two ioctls that rppal keeps private.
//!
//! The adapter's timeout is left alone, because setting it affects every user of the bus.

use std::fs::{File, TryLockError};
use std::io;
use std::os::fd::AsRawFd;

use i2c_linux_sys::{Functionality, i2c_get_functionality, i2c_set_retries};
use rppal::i2c::{self, I2c};
use rustix::io::Errno;

use super::{Bus, BusError};
use crate::chip::Address;
use crate::file_lock::FileLock;

/// Why a bus cannot be used, and what to do about it.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// There is no such device file.
    #[error(
        "/dev/i2c-{0} does not exist; on a Pi, enable I2C (`sudo raspi-config nonint do_i2c 0`) \
         and load the module (`sudo modprobe i2c-dev`). `i2cdetect -l` lists the buses. To try \
         crtbench without hardware, run it with --sim"
    )]
    Missing(u8),
    /// This user may not open it.
    #[error(
        "no permission to open /dev/i2c-{0}; add this user to its group \
         (`sudo usermod -aG i2c $USER`) and log in again"
    )]
    Permission(u8),
    /// Two servers would each trust a shadow that the other is overwriting.
    #[error("/dev/i2c-{0} is held by another crtbench-server; stop that one, or use another bus")]
    Held(u8),
    /// Anything else.
    #[error("/dev/i2c-{0} cannot be used as an I2C bus: {1}")]
    Other(u8, io::Error),
}

/// `/dev/i2c-N`, held against other servers for as long as this lives.
pub struct LinuxBus {
    i2c: I2c,
    selected: Option<Address>,
    _lock: FileLock,
}

impl LinuxBus {
    /// Opens the bus, and sends nothing on it.
    pub fn open(number: u8) -> Result<Self, OpenError> {
        let node = open_node(number)?;
        require_plain_i2c(&node).map_err(|error| OpenError::Other(number, error))?;
        let lock = hold(number, node)?;
        let i2c = I2c::with_bus(number).map_err(|error| OpenError::Other(number, to_io(error)))?;
        Ok(Self { i2c, selected: None, _lock: lock })
    }

    fn select(&mut self, address: Address) -> i2c::Result<&mut I2c> {
        if self.selected != Some(address) {
            self.i2c.set_slave_address(address.0.into())?;
            self.selected = Some(address);
        }
        Ok(&mut self.i2c)
    }
}

impl Bus for LinuxBus {
    fn write(&mut self, address: Address, bytes: &[u8]) -> Result<(), BusError> {
        whole(bytes.len(), self.select(address).and_then(|i2c| i2c.write(bytes)))
    }

    fn read(&mut self, address: Address, bytes: &mut [u8]) -> Result<(), BusError> {
        whole(bytes.len(), self.select(address).and_then(|i2c| i2c.read(bytes)))
    }

    fn write_read(
        &mut self,
        address: Address,
        location: &[u8],
        bytes: &mut [u8],
    ) -> Result<(), BusError> {
        let done = self.select(address).and_then(|i2c| i2c.write_read(location, bytes));
        whole(bytes.len(), done.map(|()| bytes.len()))
    }
}

/// Opens `/dev/i2c-N` without holding it.
pub(crate) fn open_node(number: u8) -> Result<File, OpenError> {
    let opened = File::options().read(true).write(true).open(format!("/dev/i2c-{number}"));
    opened.map_err(|error| cannot_open(number, error))
}

/// Stops the kernel from sending a message again after lost arbitration, which would repeat a
/// strobe or an enable off the record. It affects the whole adapter, and outlasts this process.
pub(crate) fn end_kernel_retries(number: u8) -> Result<(), OpenError> {
    let node = open_node(number)?;
    i2c_set_retries(node.as_raw_fd(), 0).map_err(|error| OpenError::Other(number, error))
}

fn cannot_open(number: u8, error: io::Error) -> OpenError {
    match error.kind() {
        io::ErrorKind::NotFound => OpenError::Missing(number),
        io::ErrorKind::PermissionDenied => OpenError::Permission(number),
        _ => OpenError::Other(number, error),
    }
}

fn require_plain_i2c(node: &File) -> io::Result<()> {
    if i2c_get_functionality(node.as_raw_fd())?.contains(Functionality::I2C) {
        return Ok(());
    }
    Err(io::Error::other(
        "its adapter has only SMBus commands, and the chips need plain I2C transfers; use a bus \
         whose type is `i2c` in `i2cdetect -l`",
    ))
}

fn hold(number: u8, node: File) -> Result<FileLock, OpenError> {
    match FileLock::take(node) {
        Ok(lock) => Ok(lock),
        Err(TryLockError::WouldBlock) => Err(OpenError::Held(number)),
        Err(TryLockError::Error(error)) => Err(OpenError::Other(number, error)),
    }
}

/// rppal reports a short transfer as a success.
fn whole(wanted: usize, transferred: i2c::Result<usize>) -> Result<(), BusError> {
    match transferred.map_err(to_io) {
        Ok(count) if count == wanted => Ok(()),
        Ok(count) => {
            Err(BusError::Other(format!("only {count} of {wanted} bytes were transferred")))
        }
        Err(error) => Err(match Errno::from_io_error(&error) {
            // EIO is a data NACK from i2c-gpio, and a stretched clock from bcm2835.
            Some(Errno::REMOTEIO | Errno::NXIO | Errno::IO) => BusError::Nack,
            Some(Errno::TIMEDOUT) => BusError::Timeout,
            Some(Errno::AGAIN) => BusError::ArbitrationLost,
            // An adapter can have plain I2C and still limit a message's length.
            Some(Errno::OPNOTSUPP) => BusError::Other(format!(
                "the adapter cannot make a transfer of {wanted} bytes; use another adapter"
            )),
            _ => BusError::Other(error.to_string()),
        }),
    }
}

fn to_io(error: i2c::Error) -> io::Error {
    match error {
        i2c::Error::Io(error) => error,
        other => io::Error::other(other),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_drivers_errors_are_told_apart() {
        let failed = |errno: Errno| whole(2, Err(i2c::Error::Io(errno.into()))).unwrap_err();
        assert_eq!(failed(Errno::REMOTEIO), BusError::Nack);
        assert_eq!(failed(Errno::NXIO), BusError::Nack);
        assert_eq!(failed(Errno::IO), BusError::Nack);
        assert_eq!(failed(Errno::TIMEDOUT), BusError::Timeout);
        assert_eq!(failed(Errno::AGAIN), BusError::ArbitrationLost);
        assert!(matches!(failed(Errno::NODEV), BusError::Other(_)));
        assert!(failed(Errno::OPNOTSUPP).to_string().contains("use another adapter"));
    }

    #[test]
    fn a_short_transfer_is_a_failure() {
        assert_eq!(whole(2, Ok(2)), Ok(()));
        assert_eq!(whole(2, Ok(1)).unwrap_err().to_string(), "only 1 of 2 bytes were transferred");
    }

    #[test]
    fn a_bus_that_cannot_be_opened_says_what_to_do() {
        let message = |errno: Errno| cannot_open(1, errno.into()).to_string();
        assert!(message(Errno::NOENT).contains("modprobe i2c-dev"));
        assert!(message(Errno::ACCESS).contains("usermod -aG i2c"));
    }

    #[test]
    fn a_bus_has_one_holder_at_a_time() {
        let node = tempfile::NamedTempFile::new().unwrap();
        let take = || hold(1, node.reopen().unwrap());
        let first = take().unwrap();
        assert!(matches!(take(), Err(OpenError::Held(1))));
        drop(first);
        assert!(take().is_ok());
    }
}

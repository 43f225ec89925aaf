//! What the kernel says about a bus. rppal cannot tell: its clock query fails on current
//! kernels, and it forces an address even when a driver owns it.

use std::fs;
use std::path::{Path, PathBuf};

use crate::chip::Address;

/// An I2C adapter in sysfs.
pub struct Adapter {
    devices: PathBuf,
    /// Its own number, then those of the buses above it if it is a mux channel.
    lineage: Vec<u8>,
}

impl Adapter {
    /// The adapter behind `/dev/i2c-N`.
    pub fn find(number: u8) -> Self {
        Self::under(Path::new("/sys/bus/i2c/devices"), number)
    }

    fn under(devices: &Path, number: u8) -> Self {
        let place = fs::canonicalize(devices.join(format!("i2c-{number}"))).unwrap_or_default();
        let parents = place.ancestors().skip(1).filter_map(|folder| {
            folder.file_name()?.to_str()?.strip_prefix("i2c-")?.parse::<u8>().ok()
        });
        Self { devices: devices.to_owned(), lineage: [number].into_iter().chain(parents).collect() }
    }

    /// Whether this bus's traffic also appears on bus `number`.
    pub fn passes_through(&self, number: u8) -> bool {
        self.lineage.contains(&number)
    }

    /// The clock from the device tree. A mux channel runs at its parent's.
    pub fn clock_hz(&self) -> Option<u32> {
        self.lineage.iter().rev().find_map(|number| {
            let bytes =
                fs::read(self.devices.join(format!("i2c-{number}/of_node/clock-frequency")));
            Some(u32::from_be_bytes(bytes.ok()?.try_into().ok()?))
        })
    }

    /// If a kernel driver owns the address, what to do about it.
    pub fn check_free(&self, address: Address) -> Result<(), String> {
        for number in &self.lineage {
            let client = format!("{number}-{:04x}", address.0);
            if let Ok(driver) = fs::read_link(self.devices.join(&client).join("driver")) {
                let driver = driver.file_name().unwrap_or_default().display();
                return Err(format!(
                    "the kernel driver `{driver}` owns address {address} on /dev/i2c-{number}; \
                     remove its overlay, or unbind it: \
                     `echo {client} | sudo tee /sys/bus/i2c/drivers/{driver}/unbind`"
                ));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    /// Bus 1 at 400 kHz with mux channel 22, and a driver at 0x44 on bus 1.
    fn sysfs() -> tempfile::TempDir {
        let root = tempfile::tempdir().unwrap();
        let path = |tail: &str| root.path().join(tail);
        for folder in ["soc/i2c-1/of_node", "soc/i2c-1/i2c-22", "1-0044", "1-0045"] {
            fs::create_dir_all(path(folder)).unwrap();
        }
        fs::write(path("soc/i2c-1/of_node/clock-frequency"), [0x00, 0x06, 0x1a, 0x80]).unwrap();
        symlink(path("soc/i2c-1"), path("i2c-1")).unwrap();
        symlink(path("soc/i2c-1/i2c-22"), path("i2c-22")).unwrap();
        symlink("../drivers/sht3x", path("1-0044/driver")).unwrap();
        root
    }

    #[test]
    fn a_mux_channel_has_its_parents_clock() {
        let root = sysfs();
        assert_eq!(Adapter::under(root.path(), 1).clock_hz(), Some(400_000));
        assert_eq!(Adapter::under(root.path(), 22).clock_hz(), Some(400_000));
        assert_eq!(Adapter::under(root.path(), 3).clock_hz(), None);
    }

    #[test]
    fn a_driver_on_the_parent_bus_owns_the_address_on_its_channels_too() {
        let root = sysfs();
        let channel = Adapter::under(root.path(), 22);
        assert!(channel.passes_through(1));
        assert!(
            channel.check_free(Address(0x44)).unwrap_err().contains("`sht3x` owns address 0x44")
        );
        assert_eq!(channel.check_free(Address(0x45)), Ok(()));
    }
}

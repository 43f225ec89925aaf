//! What the kernel says about a bus. rppal cannot tell: its clock query fails on current
//! kernels, and it forces an address even when a driver owns it.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::chip::Address;

const DEVICE_TREE: &str = "/sys/firmware/devicetree/base";

/// An I2C adapter in sysfs.
pub struct Adapter {
    devices: PathBuf,
    /// Its own number, then those of the buses above it if it is a mux channel.
    lineage: Vec<u8>,
    /// Tells it from a later adapter with the same number.
    inode: Option<u64>,
}

/// The speed that a driver chooses without reporting it.
pub(crate) struct LikelyClock {
    pub hz: u32,
    pub remedy: &'static str,
}

impl Adapter {
    /// The adapter behind `/dev/i2c-N`.
    pub fn find(number: u8) -> Self {
        Self::under(Path::new("/sys/bus/i2c/devices"), number)
    }

    fn under(devices: &Path, number: u8) -> Self {
        let place = fs::canonicalize(devices.join(format!("i2c-{number}"))).unwrap_or_default();
        let parents =
            place.ancestors().skip(1).filter_map(|folder| u8::try_from(number_of(folder)?).ok());
        let lineage = [number].into_iter().chain(parents).collect();
        Self { devices: devices.to_owned(), lineage, inode: inode(&place) }
    }

    pub(crate) fn number(&self) -> u8 {
        self.lineage[0]
    }

    /// Its own number, then those of the buses above it.
    pub(crate) fn lineage(&self) -> &[u8] {
        &self.lineage
    }

    /// The folder of any bus, by way of a link.
    pub(super) fn folder(&self, number: u8) -> PathBuf {
        self.devices.join(format!("i2c-{number}"))
    }

    /// Whether the kernel has removed it since it was found.
    pub(super) fn is_gone(&self) -> bool {
        self.inode.is_some() && self.inode != inode(&self.folder(self.number()))
    }

    /// Those numbers of its lineage that may be another bus's after the next boot.
    pub(crate) fn movable_numbers(&self) -> impl Iterator<Item = u8> {
        let is_movable = |number: &u8| {
            let folder = self.folder(*number);
            folder.exists() && !has_fixed_number(&folder, *number)
        };
        self.lineage.iter().copied().filter(is_movable)
    }

    /// Whether this bus's traffic also appears on bus `number`.
    pub fn passes_through(&self, number: u8) -> bool {
        self.lineage.contains(&number)
    }

    /// The clock from the device tree. A mux channel runs at its parent's.
    pub fn clock_hz(&self) -> Option<u32> {
        let clock = |number: &u8| property(&self.folder(*number), "clock-frequency");
        self.lineage.iter().rev().find_map(clock)
    }

    /// What its driver is known to do, for the common ones that have no clock in the device tree.
    pub(crate) fn likely_clock(&self) -> Option<LikelyClock> {
        let controller = self.folder(*self.lineage.last()?);
        if let Some(half_period_us) = property(&controller, "i2c-gpio,delay-us") {
            let remedy = "give the i2c-gpio overlay `i2c_gpio_delay_us=5` and reboot";
            return Some(LikelyClock { hz: 500_000_u32.checked_div(half_period_us)?, remedy });
        }
        let remedy = "the MCP2221's driver has no setting for it, so use another adapter";
        let is_mcp2221 = attribute(&controller, "name")?.starts_with("MCP2221");
        is_mcp2221.then_some(LikelyClock { hz: 400_000, remedy })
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

/// The N of a folder named `i2c-N`.
pub(super) fn number_of(folder: &Path) -> Option<u32> {
    folder.file_name()?.to_str()?.strip_prefix("i2c-")?.parse().ok()
}

/// What a folder holds, or nothing if it cannot be read.
pub(super) fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The text of one of a device's files.
pub(super) fn attribute(device: &Path, name: &str) -> Option<String> {
    Some(fs::read_to_string(device.join(name)).ok()?.trim_end_matches(['\n', '\0']).to_owned())
}

/// A number in a device's node of the device tree.
fn property(device: &Path, name: &str) -> Option<u32> {
    let bytes = fs::read(device.join("of_node").join(name)).ok()?;
    Some(u32::from_be_bytes(bytes.try_into().ok()?))
}

fn inode(folder: &Path) -> Option<u64> {
    fs::metadata(folder).ok().map(|metadata| metadata.ino())
}

/// The device tree fixes a number with an alias.
fn has_fixed_number(folder: &Path, number: u8) -> bool {
    let aliased = attribute(Path::new(DEVICE_TREE), &format!("aliases/i2c{number}"));
    let node = fs::canonicalize(folder.join("of_node"));
    aliased.is_some_and(|path| {
        node.is_ok_and(|node| node == Path::new(&[DEVICE_TREE, &path].concat()))
    })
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

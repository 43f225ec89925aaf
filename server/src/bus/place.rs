//! An adapter's place: its path in sysfs, with `*` for each number that the kernel hands out in
//! order of arrival. It follows the wiring, so it outlasts a boot or a replug.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use super::Adapter;
use super::sysfs::{attribute, entries, number_of};
use crate::text;

/// Where an adapter is, and which bridge it is if it is on USB.
#[derive(PartialEq)]
pub(crate) struct Place {
    pattern: String,
    /// The vendor, the product and the serial number.
    bridge: Option<[Option<String>; 3]>,
}

impl Place {
    /// None if sysfs lacks the adapter, or if nothing but its number tells it from a neighbour.
    pub fn of(adapter: &Adapter) -> Option<Self> {
        let folder = fs::canonicalize(adapter.folder(adapter.number())).ok()?;
        let usb = folder.ancestors().find(|device| device.join("idVendor").exists());
        let bridge =
            usb.map(|usb| ["idVendor", "idProduct", "serial"].map(|name| attribute(usb, name)));
        let place = Self { pattern: pattern(&folder)?, bridge };
        (place.number() == Ok(adapter.number())).then_some(place)
    }

    /// The number of the adapter that is there now.
    pub fn number(&self) -> Result<u8, String> {
        number_at(&self.pattern)
    }

    pub fn require_same(&self, adapter: &Adapter) -> Result<(), String> {
        if Self::of(adapter).as_ref() == Some(self) {
            return Ok(());
        }
        Err(format!(
            "the adapter at {self} is not the one that the server started with; put that one \
             back, or check the wiring and restart the server"
        ))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.pattern)
    }
}

/// The number of the one adapter that a path with wildcards leads to.
pub(crate) fn number_at(pattern: &str) -> Result<u8, String> {
    let paths = glob::glob(pattern).map_err(|error| format!("{pattern}: {error}"))?.flatten();
    let numbers: BTreeSet<u32> =
        paths.filter_map(|path| number_of(&fs::canonicalize(path).ok()?)).collect();
    match Vec::from_iter(numbers)[..] {
        [] => Err(format!(
            "there is no I2C adapter at {pattern}; check that it is plugged into that port, and \
             that its overlay or driver is loaded. `ls -l /sys/bus/i2c/devices` lists the adapters"
        )),
        [number] => u8::try_from(number).map_err(|_| {
            format!("{pattern} is /dev/i2c-{number}, but only numbers up to 255 can be opened")
        }),
        ref several => Err(format!(
            "{pattern} fits several adapters ({}); give more of the path",
            text::list(several.iter().map(|number| format!("i2c-{number}")))
        )),
    }
}

fn pattern(folder: &Path) -> Option<String> {
    // A mux's channels differ only in the links that the mux has to them.
    let link = channel_link(folder);
    let folder = link.as_deref().unwrap_or(folder);
    let Some(parent) = folder.parent() else { return Some(String::new()) };
    let name = glob::Pattern::escape(folder.file_name()?.to_str()?);
    Some(format!("{}/{}", pattern(parent)?, without_numbers(&name)))
}

fn channel_link(folder: &Path) -> Option<PathBuf> {
    let mux = fs::canonicalize(folder.join("mux_device")).ok()?;
    entries(&mux).find(|link| {
        link.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"channel-"))
            && fs::canonicalize(link).is_ok_and(|target| target == folder)
    })
}

fn without_numbers(name: &str) -> String {
    let is_number = |text: &str| text.parse::<u32>().is_ok();
    let is_hid = |ids: &str| ids.split(':').map(str::len).eq([4, 4, 4]);
    if let Some(kind) =
        ["i2c-", "usb"].into_iter().find(|kind| name.strip_prefix(kind).is_some_and(is_number))
    {
        format!("{kind}*")
    } else if let Some((_, address)) = name.split_once('-').filter(|(bus, _)| is_number(bus)) {
        format!("*-{address}")
    } else if let Some((ids, _)) = name.split_once('.').filter(|(ids, _)| is_hid(ids)) {
        format!("{ids}.*")
    } else if let Some((driver, _)) =
        name.strip_suffix(".auto").and_then(|rest| rest.rsplit_once('.'))
    {
        format!("{driver}.*.auto")
    } else {
        name.to_owned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_numbers_that_the_kernel_hands_out_become_wildcards() {
        for (name, steady) in [
            ("i2c-22", "i2c-*"),
            ("22-0070", "*-0070"),
            ("usb3", "usb*"),
            ("3-1.2:1.0", "*-1.2:1.0"),
            ("0003:04D8:00DD.000A", "0003:04D8:00DD.*"),
            ("xhci-hcd.1.auto", "xhci-hcd.*.auto"),
        ] {
            assert_eq!(without_numbers(name), steady);
        }
        for name in ["channel-2", "fe804000.i2c", "i2c@3", "i2c-gpio.1", "0000:01:00.0"] {
            assert_eq!(without_numbers(name), name);
        }
    }
}

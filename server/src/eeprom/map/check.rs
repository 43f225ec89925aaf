//! Turns a parsed file into a map, or finds its first mistake.

use std::collections::{BTreeMap, BTreeSet};

use toml::Spanned;

use super::file::{self, File, Locations};
use super::{Bits, Checksum, KINDS, Map, Serial, Value};
use crate::chip::{Chip, Field};
use crate::eeprom::{Part, place};
use crate::toml_file::{Fault, within};
use crate::{limits, text};

const LONGEST_SERIAL: u32 = 128;

pub(super) fn map(file: File) -> Result<Map, Fault> {
    let part = Part::named(file.part.get_ref()).map_err(|cause| Fault::at(&file.part, cause))?;
    let mut space = Space { part, names: Vec::new(), owners: BTreeMap::new() };
    let values = file.value.iter().map(|entry| value(entry, &mut space));
    let values = values.collect::<Result<Vec<_>, _>>()?;
    check_each_is_given_once(&values, &file.value)?;
    if values.is_empty() {
        return Err(Fault::at(&file.part, "the map has no [[value]]"));
    }
    let serial = file.serial.as_ref().map(|entry| serial(entry, &mut space)).transpose()?;
    if let Some(extra) = file.checksum.get(limits::CHECKSUMS) {
        let cause = format!("a map has at most {} checksums", limits::CHECKSUMS);
        return Err(Fault::at(&extra.kind, cause));
    }
    let checksums = file.checksum.iter().map(|entry| Ok((checksum(entry, &mut space)?, entry)));
    let checksums = in_order(checksums.collect::<Result<_, Fault>>()?)?;
    Ok(Map { part, values, checksums, serial })
}

/// The bits that entries have taken so far.
struct Space {
    part: &'static Part,
    names: Vec<String>,
    /// By location: a mask, and the place in `names` of the entry that has it.
    owners: BTreeMap<usize, Vec<(u8, usize)>>,
}

impl Space {
    /// Each must have room for `length` bytes.
    fn locations(&self, given: &Locations, length: usize) -> Result<Vec<usize>, Fault> {
        let one = std::slice::from_ref(given.get_ref());
        let all = given.get_ref().as_array().filter(|all| !all.is_empty()).map_or(one, |all| all);
        let location = |item: &toml::Value| {
            let at = item.as_integer().and_then(|at| usize::try_from(at).ok());
            let at = at.ok_or("a location is a number with no quotes, such as 0x0F")?;
            if at > self.part.size - length {
                let (name, last) = (self.part.name, place(self.part.size - 1));
                let end = place(at.saturating_add(length - 1));
                return Err(format!("it reaches {end}, but a {name} ends at {last}"));
            }
            Ok(at)
        };
        all.iter().map(|item| location(item).map_err(|cause| Fault::at(given, cause))).collect()
    }

    fn take(
        &mut self,
        name: String,
        masks: impl Iterator<Item = (usize, u8)>,
        given: &Locations,
    ) -> Result<(), Fault> {
        let own = self.names.len();
        self.names.push(name);
        for (at, mask) in masks {
            let owners = self.owners.entry(at).or_default();
            if let Some(&(_, other)) = owners.iter().find(|(taken, _)| taken & mask != 0) {
                let other = if other == own { "itself" } else { &self.names[other] };
                let cause = format!("{} overlaps {other} at {}", self.names[own], place(at));
                return Err(Fault::at(given, cause));
            }
            owners.push((mask, own));
        }
        Ok(())
    }

    fn take_bytes(
        &mut self,
        name: String,
        at: &Locations,
        length: usize,
    ) -> Result<Vec<usize>, Fault> {
        let locations = self.locations(at, length)?;
        let bytes = locations.iter().flat_map(|&first| first..first + length);
        self.take(name, bytes.map(|at| (at, 0xff)), at).map(|()| locations.clone())
    }
}

fn value(entry: &file::Value, space: &mut Space) -> Result<Value, Fault> {
    let chip = Chip::named(entry.chip.get_ref()).map_err(|cause| Fault::at(&entry.chip, cause))?;
    let field = Value::field_of(chip, entry.field.get_ref());
    let field = field.map_err(|cause| Fault::at(&entry.field, cause))?;
    if let Some(mode) = &entry.mode {
        text::check_name("video mode", mode.get_ref(), &[]).map_err(|it| Fault::at(mode, it))?;
    }
    let mut copies: Vec<_> = bits(space, &entry.at, &entry.bits)?.map(|low| vec![low]).collect();
    if let Some(high) = &entry.high {
        let highs = bits(space, &high.at, &high.bits)?;
        if highs.len() != copies.len() {
            return Err(Fault::at(&high.at, "`high` needs one location for each copy"));
        }
        copies.iter_mut().zip(highs).for_each(|(copy, high)| copy.push(high));
    }
    let value = Value {
        chip,
        field,
        mode: entry.mode.clone().map(Spanned::into_inner).unwrap_or_default(),
        device: entry.device.clone().unwrap_or_default(),
        copies,
        invert: entry.invert,
        offset: entry.offset,
    };
    value.check_width().map_err(|cause| Fault::at(&entry.at, cause))?;
    let masks = value.copies.iter().flatten().map(|bits| (bits.at, bits.mask()));
    space.take(value.to_string(), masks, &entry.at).map(|()| value)
}

fn bits(
    space: &Space,
    at: &Locations,
    given: &Option<Spanned<toml::Value>>,
) -> Result<impl ExactSizeIterator<Item = Bits> + use<>, Fault> {
    let range = |given: &Spanned<toml::Value>| {
        let text = given.get_ref().as_str().unwrap_or_default();
        let (high, low) = text.split_once('-').unwrap_or((text, text));
        let range = high.trim().parse::<u8>().ok().zip(low.trim().parse::<u8>().ok());
        let cause = "`bits` is one bit of a byte, such as \"7\", or the highest and the lowest, such \
                     as \"6-0\"; a value's further bits go in `high`";
        range.filter(|(high, low)| low <= high && *high < 8).ok_or_else(|| Fault::at(given, cause))
    };
    let (high, low) = given.as_ref().map_or(Ok((7, 0)), range)?;
    Ok(space.locations(at, 1)?.into_iter().map(move |at| Bits { at, low, width: high - low + 1 }))
}

/// A second entry for one field is more often a slip than a copy.
fn check_each_is_given_once(values: &[Value], entries: &[file::Value]) -> Result<(), Fault> {
    let mut names_device = BTreeMap::new();
    let mut modes = BTreeMap::<_, BTreeSet<&str>>::new();
    for (value, entry) in values.iter().zip(entries) {
        let Value {
            chip: Chip { name: chip, .. }, field: Field { name, .. }, device, mode, ..
        } = value;
        let earlier = modes.entry((chip, device, name)).or_default();
        let cause = if *names_device.entry(chip).or_insert(device.is_empty()) != device.is_empty() {
            format!("give every value of the {chip} a `device`, or none")
        } else if earlier.contains(&**mode) && !entry.copy {
            format!("{value} is given twice; if the set keeps a copy there, add `copy = true`")
        } else if !earlier.contains(&**mode) && entry.copy {
            format!("{value} is marked as a copy, but no entry before it has that value")
        } else if earlier.first().is_some_and(|other| other.is_empty() != mode.is_empty()) {
            format!("{chip}.{name} is given both with a mode and without one")
        } else {
            earlier.insert(mode);
            continue;
        };
        return Err(Fault::at(&entry.field, cause));
    }
    Ok(())
}

fn serial(entry: &file::Serial, space: &mut Space) -> Result<Serial, Fault> {
    let length = within("length", &entry.length, 1..=LONGEST_SERIAL)?;
    let length =
        length.ok_or_else(|| Fault::at(&entry.at, "the serial needs a `length`"))? as usize;
    let pad = within("pad", &entry.pad, 0..=0xff)?.map_or(b' ', |pad| pad as u8);
    if let Some(given) = entry.pad.as_ref().filter(|_| pad.is_ascii_graphic()) {
        return Err(Fault::at(
            given,
            "`pad` could be a serial's last letter; use 0x00, 0x20 or 0xFF",
        ));
    }
    Ok(Serial { at: space.take_bytes("the serial".into(), &entry.at, length)?, length, pad })
}

fn checksum(entry: &file::Checksum, space: &mut Space) -> Result<Checksum, Fault> {
    let name = entry.kind.get_ref();
    let kind = KINDS.iter().find(|kind| kind.name == name).ok_or_else(|| {
        let (name, known) = (text::clip(name, 64), text::list(KINDS.iter().map(|kind| kind.name)));
        Fault::at(&entry.kind, format!("there is no checksum `{name}`; choose from {known}"))
    })?;
    let over = match space.locations(&entry.over, 1)?[..] {
        [first, last] if first <= last => first..=last,
        _ => return Err(Fault::at(&entry.over, "`over` is [first, last], the lower one first")),
    };
    let mut at = space.take_bytes(format!("the checksum {name}"), &entry.at, kind.length)?;
    at.sort_unstable();
    let checksum = Checksum { kind, over, at, order: entry.order };
    if checksum.covers(&checksum) {
        return Err(Fault::at(&entry.over, "the checksum is among the bytes that it covers"));
    }
    Ok(checksum)
}

fn in_order(mut waiting: Vec<(Checksum, &file::Checksum)>) -> Result<Vec<Checksum>, Fault> {
    let mut done = Vec::new();
    while let Some((_, entry)) = waiting.first() {
        let is_ready =
            |(own, _): &(Checksum, _)| waiting.iter().all(|(other, _)| !own.covers(other));
        let cause = "some checksums cover each other, so no contents could meet them all";
        let next =
            waiting.iter().position(is_ready).ok_or_else(|| Fault::at(&entry.over, cause))?;
        done.push(waiting.remove(next).0);
    }
    Ok(done)
}

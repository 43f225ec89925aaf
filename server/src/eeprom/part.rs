//! The 24Cxx family, and how its locations go on the wire.

use std::ops::{Range, RangeInclusive};

use super::differing;
use crate::chip::Address;
use crate::text;

/// Every byte of a new part.
pub(crate) const BLANK: u8 = 0xff;
/// The most data in one transaction. That is 3 ms at 100 kHz, which a Stop may have to wait.
pub(crate) const TRANSACTION: usize = 32;

/// On some parts a write to 0x30-0x37 locks them for good, so no other address is ever used.
const ADDRESSES: RangeInclusive<u8> = 0x50..=0x57;
const LARGEST_PAGE: usize = 256;

/// One size of EEPROM.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Part {
    pub name: &'static str,
    pub size: usize,
    /// The smallest that any maker gives it. A write that is too long wraps within its page.
    page: usize,
}

const fn part(name: &'static str, size: usize, page: usize) -> Part {
    Part { name, size, page }
}

static PARTS: [Part; 10] = [
    part("24c01", 128, 4),
    part("24c02", 256, 4),
    part("24c04", 512, 16),
    part("24c08", 1024, 16),
    part("24c16", 2048, 16),
    part("24c32", 4096, 32),
    part("24c64", 8192, 32),
    part("24c128", 16_384, 64),
    part("24c256", 32_768, 64),
    part("24c512", 65_536, 128),
];

impl Part {
    pub fn all() -> &'static [Self] {
        &PARTS
    }

    /// In either case.
    pub fn named(name: &str) -> Result<&'static Self, String> {
        // No likeliest match is offered: the names differ by a digit, and the wrong one does harm.
        PARTS.iter().find(|part| part.name.eq_ignore_ascii_case(name)).ok_or_else(|| {
            let (name, known) = (text::clip(name, 64), text::list(PARTS.iter().map(|it| it.name)));
            format!("there is no part `{name}`; choose from {known}")
        })
    }

    pub fn of_size(size: usize) -> Option<&'static Self> {
        PARTS.iter().find(|part| part.size == size)
    }

    fn address_bytes(&self) -> usize {
        if self.size > 2048 { 2 } else { 1 }
    }

    /// A part with one address byte takes one bus address for each 256 bytes.
    fn blocks(&self) -> u8 {
        self.size.div_ceil(1 << (8 * self.address_bytes())) as u8
    }
}

/// A part as it is fitted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Geometry {
    pub part: &'static Part,
    /// The first of its addresses.
    pub address: Address,
    pub page: usize,
}

impl Geometry {
    pub fn new(part: &'static Part) -> Self {
        Self { part, address: Address(*ADDRESSES.start()), page: part.page }
    }

    pub fn with_address(self, address: i64) -> Result<Self, String> {
        let all = || ADDRESSES.step_by(self.part.blocks().into()).map(Address);
        let address = all().find(|each| i64::from(each.0) == address).ok_or_else(|| {
            format!("a {}'s 7-bit address is one of {}", self.part.name, text::list(all()))
        })?;
        Ok(Self { address, ..self })
    }

    pub fn with_page(self, page: i64) -> Result<Self, String> {
        let most = LARGEST_PAGE.min(self.part.size);
        let page = usize::try_from(page).ok().filter(|own| own.is_power_of_two() && *own <= most);
        let page = page.ok_or_else(|| format!("a page is a power of two, from 1 to {most}"))?;
        Ok(Self { page, ..self })
    }

    pub fn addresses(&self) -> RangeInclusive<u8> {
        self.address.0..=self.address.0 + self.part.blocks() - 1
    }

    /// The bus address of a location, and the bytes that select it there.
    pub fn locate(&self, at: usize) -> (Address, Vec<u8>) {
        let [high, low] = (at as u16).to_be_bytes();
        match self.part.address_bytes() {
            1 => (Address(self.address.0 + high), vec![low]),
            _ => (self.address, vec![high, low]),
        }
    }

    /// The writes that turn `old` into `new`, each with its bus address first. Equal bytes between
    /// two that differ go with them, since a second write would wear the page again.
    pub fn writes(&self, old: &[u8], new: &[u8]) -> Vec<Vec<u8>> {
        let (step, mut spans) = (self.page.min(TRANSACTION), Vec::<Range<usize>>::new());
        for at in differing(old, new) {
            match spans.last_mut() {
                Some(span) if span.start / step == at / step => span.end = at + 1,
                _ => spans.push(at..at + 1),
            }
        }
        let write = |span: Range<usize>| {
            let (Address(address), location) = self.locate(span.start);
            [&[address], &location[..], &new[span]].concat()
        };
        spans.into_iter().map(write).collect()
    }
}

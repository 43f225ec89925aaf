//! A 24Cxx's die, a byte at a time. Time is an argument, so real captures can be replayed into it.

use std::ops::Range;
use std::time::{Duration, Instant};

use crtbench_proto::v1::WriteProtection;

use crate::bus::BusError;
use crate::chip::Address;

const ERASED: u8 = 0xff;

/// Where the part is in a transaction.
#[derive(Clone, Debug, Default)]
enum Phase {
    #[default]
    Idle,
    /// The bits of the location so far, and how many bytes of it are still to come.
    Locating(usize, u8),
    /// The bytes that a stop would store, each with its location.
    Latching(Vec<(usize, u8)>),
    Reading,
}

#[derive(Clone, Debug)]
pub(crate) struct Nvm {
    pub cells: Vec<u8>,
    pub protection: WriteProtection,
    pub write_cycle: Duration,
    /// How many writes it stores whole before its supply fails.
    pub power_loss_after: Option<u32>,
    page: usize,
    address: u8,
    is_powered: bool,
    phase: Phase,
    pointer: usize,
    /// The page that is being written, and when that ends.
    busy: Option<(Range<usize>, Instant)>,
}

impl Nvm {
    /// A blank part. Its page and size are powers of two.
    pub fn new(size: usize, page: usize, address: Address) -> Self {
        Self {
            cells: vec![ERASED; size],
            protection: WriteProtection::Unspecified,
            write_cycle: Duration::from_millis(5),
            power_loss_after: None,
            page,
            address: address.0,
            is_powered: true,
            phase: Phase::Idle,
            pointer: 0,
            busy: None,
        }
    }

    pub fn is_powered(&self) -> bool {
        self.is_powered
    }

    /// Up to 2 KiB, the bits of a location above the first eight are in the bus address.
    pub fn answers_at(&self, Address(address): Address) -> bool {
        let blocks = if self.cells.len() > 2048 { 1 } else { self.cells.len().div_ceil(256) };
        address.checked_sub(self.address).is_some_and(|block| usize::from(block) < blocks)
    }

    pub fn erase(&mut self) {
        self.cells.fill(ERASED);
        self.busy = None;
    }

    /// A part rewrites a whole page at a time, so a write that is cut off spoils bytes that it
    /// never named. Which ones is made up here: the first half is done, and the rest is scrambled.
    pub fn set_power(&mut self, on: bool, now: Instant) {
        if let Some((page, _)) = self.busy.take_if(|(_, end)| !on && now < *end) {
            self.cells[page.start + self.page / 2..page.end].iter_mut().for_each(|it| *it ^= 0xa5);
        }
        (self.is_powered, self.phase) = (on, Phase::Idle);
    }

    /// A start, or a repeated one, and an address. Gives whether that is acknowledged.
    pub fn start(&mut self, address: Address, reads: bool, now: Instant) -> bool {
        let is_busy = self.busy.as_ref().is_some_and(|(_, end)| now < *end);
        let answers = self.is_powered && !is_busy && self.answers_at(address);
        self.phase = match (answers, reads) {
            (false, _) => Phase::Idle,
            (true, true) => Phase::Reading,
            (true, false) if self.cells.len() > 2048 => Phase::Locating(0, 2),
            (true, false) => Phase::Locating((address.0 - self.address).into(), 1),
        };
        answers
    }

    /// Gives whether the byte is acknowledged.
    pub fn receive(&mut self, byte: u8) -> bool {
        match &mut self.phase {
            Phase::Idle | Phase::Reading => return false,
            Phase::Locating(high, 1) => {
                self.pointer = (*high << 8 | usize::from(byte)) % self.cells.len();
                self.phase = Phase::Latching(Vec::new());
            }
            Phase::Locating(..) => self.phase = Phase::Locating(byte.into(), 1),
            Phase::Latching(_) if self.protection == WriteProtection::Refuses => return false,
            Phase::Latching(latched) => {
                latched.push((self.pointer, byte));
                self.pointer =
                    self.pointer - self.pointer % self.page + (self.pointer + 1) % self.page;
            }
        }
        true
    }

    /// A read runs on through pages and blocks, and from the last byte to the first.
    pub fn transmit(&mut self) -> u8 {
        let byte = self.cells[self.pointer];
        self.pointer = (self.pointer + 1) % self.cells.len();
        byte
    }

    pub fn stop(&mut self, now: Instant) {
        let Phase::Latching(latched) = std::mem::take(&mut self.phase) else { return };
        if latched.is_empty() || self.protection != WriteProtection::Unspecified {
            return;
        }
        latched.into_iter().for_each(|(at, byte)| self.cells[at] = byte);
        let first = self.pointer - self.pointer % self.page;
        self.busy = Some((first..first + self.page, now + self.write_cycle));
        let left = self.power_loss_after.take();
        match left.map(|left| left.checked_sub(1)) {
            Some(None) => self.set_power(false, now),
            Some(left) => self.power_loss_after = left,
            None => {}
        }
    }

    /// A whole transaction: `sent`, if there is any, and then `received`, if there is any.
    pub fn transact(
        &mut self,
        address: Address,
        sent: &[u8],
        received: &mut [u8],
        now: Instant,
    ) -> Result<(), BusError> {
        let is_taken = sent.is_empty()
            || (self.start(address, false, now) && sent.iter().all(|&byte| self.receive(byte)));
        let is_answered = is_taken && (received.is_empty() || self.start(address, true, now));
        if is_answered {
            received.fill_with(|| self.transmit());
        }
        self.stop(now);
        is_answered.then_some(()).ok_or(BusError::Nack)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::path::Path;

    use super::*;

    /// Replays a logic analyser's capture. Gives how many acknowledges and bytes were compared,
    /// or the first line at which the part differs.
    fn replay(capture: &Path, mut part: Nvm, sample: Duration) -> Result<usize, String> {
        let (zero, mut answer, mut compared) = (Instant::now(), None, 0);
        for line in std::fs::read_to_string(capture).unwrap().lines() {
            let (samples, event) = line.split_once(" i2c-1: ").unwrap();
            let now = zero + sample * samples.split_once('-').unwrap().1.parse::<u32>().unwrap();
            let (kind, byte) = event.split_once(": ").unwrap_or((event, "0"));
            let byte = u8::from_str_radix(byte, 16).unwrap();
            let mut agrees = None;
            match kind {
                "Address write" => answer = Some(part.start(Address(byte), false, now)),
                "Address read" => answer = Some(part.start(Address(byte), true, now)),
                "Data write" => answer = Some(part.receive(byte)),
                "Data read" => agrees = Some(part.transmit() == byte),
                // After a byte that was read, it is the master's.
                "ACK" | "NACK" => agrees = answer.take().map(|acks| acks == (kind == "ACK")),
                "Stop" => part.stop(now),
                _ => assert!(["Start", "Start repeat", "Write", "Read"].contains(&kind), "{line}"),
            }
            if agrees == Some(false) {
                return Err(line.to_owned());
            }
            compared += usize::from(agrees.is_some());
        }
        Ok(compared)
    }

    #[test]
    fn it_gives_the_acknowledges_and_the_bytes_of_real_parts() {
        let Some(folder) = std::env::var_os("CRTBENCH_EEPROMS") else {
            // Not `eprintln`, which the test harness would hide.
            let _ =
                writeln!(std::io::stderr(), "SKIPPED the captures: CRTBENCH_EEPROMS is not set");
            return;
        };
        let part = |size, page, address, microseconds| Nvm {
            write_cycle: Duration::from_micros(microseconds),
            ..Nvm::new(size, page, Address(address))
        };
        let run = |name: &str, part, nanoseconds| {
            let capture = Path::new(&folder).join(format!("captures/{name}.i2c.txt"));
            replay(&capture, part, Duration::from_nanos(nanoseconds))
        };
        for name in ["24aa025-busy-1ms", "24aa025-overlong-page", "24aa025-page-rollover"] {
            let compared = run(name, part(256, 16, 0x50, 3500), 250);
            assert!(compared.clone().unwrap() > 80, "{name}");
            eprintln!("{name}: {compared:?}");
        }
        let compared = run("cat24c256-ack-polling", part(32_768, 64, 0x51, 2300), 1000);
        assert!(compared.clone().unwrap() > 500);
        eprintln!("cat24c256: {compared:?}");

        // The captures do tell a wrong page or busy time from the right one.
        assert!(run("24aa025-page-rollover", part(256, 32, 0x50, 3500), 250).is_err());
        assert!(run("24aa025-busy-1ms", part(256, 16, 0x50, 5000), 250).is_err());
    }
}

//! Draws records as the two lines of an I2C bus, in a value change dump that PulseView opens.
//!
//! The bytes are the log's. The log has no time for each transaction, so the timing is made up.
//! No comment marks the records, since sigrok reads nothing after one.

use std::io::{self, Write};

use crtbench_client::v1::{self, WriteOutcome};

/// In microseconds. A bit takes 10, as at 100 kHz.
const HALF_BIT: u64 = 5;
const BETWEEN_RECORDS: u64 = 1000;
const WRITE_CYCLE: u64 = 5000;

const HEADER: &str = "$timescale 1 us $end
$scope module i2c $end
$var wire 1 c scl $end
$var wire 1 d sda $end
$upscope $end
$enddefinitions $end
#0
1c
1d
";

pub struct Trace<W> {
    out: W,
    time: u64,
}

impl<W: Write> Trace<W> {
    pub fn new(mut out: W) -> io::Result<Self> {
        out.write_all(HEADER.as_bytes()).map(|()| Self { out, time: 0 })
    }

    pub fn add_chip(&mut self, record: &v1::Record, address: u8) -> io::Result<()> {
        self.time += BETWEEN_RECORDS;
        record.writes.iter().try_for_each(|write| self.write(address, &write.bytes, write))
    }

    /// A read is made twice, and a write is followed by a read of the whole part.
    pub fn add_eeprom(&mut self, record: &v1::Record) -> io::Result<()> {
        self.time += BETWEEN_RECORDS;
        for write in record.writes.iter().filter(|write| !write.bytes.is_empty()) {
            self.write(write.bytes[0], &write.bytes[1..], write)?;
            self.time += WRITE_CYCLE;
        }
        let detail = |key: &str| record.details.get(key).map_or("", String::as_str);
        let address = u8::from_str_radix(detail("address").trim_start_matches("0x"), 16);
        let length = detail("read_length").parse().ok().filter(|&length| length > 0);
        let (Ok(address), Some(length)) = (address, length) else { return Ok(()) };
        for _ in 0..if record.action == "eeprom_read" { 2 } else { 1 } {
            for (place, data) in record.registers.chunks(length).enumerate() {
                let [high, low] = ((place * length) as u16).to_be_bytes();
                match record.registers.len() {
                    ..=2048 => self.read(address | high, &[low], data)?,
                    _ => self.read(address, &[high, low], data)?,
                }
            }
        }
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<()> {
        writeln!(self.out, "#{}", self.time + BETWEEN_RECORDS)?;
        self.out.flush()
    }

    /// The log does not know at which byte a try failed, so each is drawn as a refused address.
    /// A write with no outcome may never have gone out, and is left out.
    fn write(&mut self, address: u8, bytes: &[u8], write: &v1::BusWrite) -> io::Result<()> {
        for _ in 0..write.retries + u32::from(write.outcome() == WriteOutcome::Failed) {
            self.start()?;
            self.byte(address << 1, false)?;
            self.stop()?;
        }
        if write.outcome() != WriteOutcome::Acked {
            return Ok(());
        }
        self.send(address << 1, bytes)?;
        self.stop()
    }

    fn read(&mut self, address: u8, location: &[u8], data: &[u8]) -> io::Result<()> {
        self.send(address << 1, location)?;
        self.send(address << 1 | 1, &[])?;
        (1..).zip(data).try_for_each(|(count, &byte)| self.byte(byte, count < data.len()))?;
        self.stop()
    }

    fn send(&mut self, first: u8, bytes: &[u8]) -> io::Result<()> {
        self.start()?;
        [first].iter().chain(bytes).try_for_each(|&byte| self.byte(byte, true))
    }

    fn start(&mut self) -> io::Result<()> {
        self.steps(&[(2, "1d"), (3, "1c"), (HALF_BIT, "0d"), (HALF_BIT, "0c")])
    }

    fn stop(&mut self) -> io::Result<()> {
        self.steps(&[(2, "0d"), (3, "1c"), (HALF_BIT, "1d")])
    }

    fn byte(&mut self, byte: u8, is_acknowledged: bool) -> io::Result<()> {
        let mut bits = (0..8).rev().map(|bit| byte >> bit & 1 == 1).chain([!is_acknowledged]);
        bits.try_for_each(|high| {
            self.steps(&[(2, if high { "1d" } else { "0d" }), (3, "1c"), (HALF_BIT, "0c")])
        })
    }

    /// Each is a wait and then a line's new level.
    fn steps(&mut self, steps: &[(u64, &str)]) -> io::Result<()> {
        steps.iter().try_for_each(|(wait, change)| {
            self.time += wait;
            writeln!(self.out, "#{}\n{change}", self.time)
        })
    }
}

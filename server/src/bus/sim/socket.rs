//! One simulated chip on the bus: its supply, its injected faults, and its record of the wire.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::model::{Core, Model, Signal};
use super::{an5163k, cxa1870s, stv2162, stv2216, stv6888};
use crate::bus::BusError;
use crate::chip::Address;

const RECENT_WRITES: usize = 256;

/// A run of failing transactions.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fault {
    /// How many succeed first.
    pub after: u32,
    /// How many then fail.
    pub count: u32,
    /// Whether it strikes reads instead of writes.
    pub reads: bool,
    /// For a timeout, how long it holds the bus. Otherwise it is a NACK.
    pub timeout: Option<Duration>,
}

/// What a simulated chip really holds.
pub struct Inspection {
    /// Whether it has its supply.
    pub powered: bool,
    /// Its latches, by subaddress.
    pub registers: Vec<u8>,
    /// Whether any output that Stop switches off is on.
    pub outputs_on: bool,
    /// Whether its protection latch is set.
    pub tripped: bool,
    /// The last writes that reached it, oldest first.
    pub recent_writes: Vec<Vec<u8>>,
    /// How many writes have reached it.
    pub write_count: u64,
    /// How many reads it has been asked for.
    pub read_count: u64,
}

/// A handle on a simulated chip, shared by its bus and by whoever injects faults.
#[derive(Clone)]
pub struct SimChip {
    model: &'static dyn Model,
    socket: Arc<Mutex<Socket>>,
}

struct Socket {
    core: Core,
    powered: bool,
    fault: Fault,
    recent_writes: VecDeque<Vec<u8>>,
    write_count: u64,
    read_count: u64,
}

impl SimChip {
    /// A freshly powered chip of this type, if the simulator has one.
    pub fn new(chip: &str) -> Option<Self> {
        let model: &'static dyn Model = match chip {
            "an5163k" => &an5163k::An5163k,
            "cxa1870s" => &cxa1870s::Cxa1870s,
            "stv2162" => &stv2162::Stv2162,
            "stv2216" => &stv2216::Stv2216,
            "stv6888" => &stv6888::Stv6888,
            _ => return None,
        };
        let socket = Socket {
            core: Core::new(),
            powered: false,
            fault: Fault::default(),
            recent_writes: VecDeque::new(),
            write_count: 0,
            read_count: 0,
        };
        let chip = Self { model, socket: Arc::new(Mutex::new(socket)) };
        chip.set_power(true);
        Some(chip)
    }

    /// Connects or removes the supply. Either edge wipes the chip.
    pub fn set_power(&self, on: bool) {
        let mut socket = self.socket.lock();
        if std::mem::replace(&mut socket.powered, on) != on {
            let core = &mut socket.core;
            (core.tripped, core.latched, core.lit_since) = (false, 0, None);
            core.signal_since = Instant::now();
            self.model.power_on(core);
            self.settle(core);
        }
    }

    /// Replaces any fault that is still pending.
    pub fn set_fault(&self, fault: Fault) {
        self.socket.lock().fault = fault;
    }

    /// Fires the chip's protection.
    pub fn trip(&self) {
        let core = &mut self.socket.lock().core;
        core.tripped = true;
        self.settle(core);
    }

    /// Changes the sync at its inputs, so that its loops must lock again.
    pub fn set_signal(&self, signal: Signal) {
        let core = &mut self.socket.lock().core;
        (core.signal, core.signal_since) = (signal, Instant::now());
        self.settle(core);
    }

    /// Changes how long the tube takes to warm up.
    pub fn set_warm_up(&self, time: Duration) {
        self.socket.lock().core.warm_up = time;
    }

    /// What it holds now.
    pub fn inspect(&self) -> Inspection {
        let socket = self.socket.lock();
        Inspection {
            powered: socket.powered,
            registers: socket.core.registers.clone(),
            outputs_on: socket.powered && self.model.outputs_on(&socket.core),
            tripped: socket.core.tripped,
            recent_writes: socket.recent_writes.iter().cloned().collect(),
            write_count: socket.write_count,
            read_count: socket.read_count,
        }
    }

    /// Where it answers.
    pub fn address(&self) -> Address {
        Address(self.model.address())
    }

    pub(super) fn receive(&self, bytes: &[u8]) -> Result<(), BusError> {
        let mut socket = self.socket.lock();
        let timeout = socket.answer(false)?;
        if socket.recent_writes.len() == RECENT_WRITES {
            socket.recent_writes.pop_front();
        }
        socket.recent_writes.push_back(bytes.to_vec());
        socket.write_count += 1;
        let latched = self.latch(&mut socket.core, bytes);
        drop(socket);
        timeout.map_or(latched, time_out)
    }

    pub(super) fn transmit(&self, bytes: &mut [u8]) -> Result<(), BusError> {
        let mut socket = self.socket.lock();
        socket.read_count += 1;
        if let Some(delay) = socket.answer(true)? {
            drop(socket);
            return time_out(delay);
        }
        let status = self.model.status(&mut socket.core).ok_or(BusError::Nack)?;
        // Past its last byte a chip lets go of the line, which reads as ones.
        let line = status.into_iter().chain(std::iter::repeat(0xff));
        bytes.iter_mut().zip(line).for_each(|(byte, level)| *byte = level);
        Ok(())
    }

    /// What a datasheet leaves undefined, a burst or a stray subaddress, is not acknowledged.
    fn latch(&self, core: &mut Core, bytes: &[u8]) -> Result<(), BusError> {
        let Some((subaddress, data)) = bytes.split_first() else { return Ok(()) };
        let first = usize::from(subaddress & self.model.subaddress_mask());
        for (register, &byte) in (first..).zip(data) {
            if register > first && !self.model.auto_increments() {
                return Err(BusError::Nack);
            }
            *core.registers.get_mut(register).ok_or(BusError::Nack)? = byte;
            self.model.written(core, register);
            self.settle(core);
        }
        Ok(())
    }

    fn settle(&self, core: &mut Core) {
        self.model.sense(core);
        let lit = self.model.drives_tube(core);
        core.lit_since = lit.then(|| core.lit_since.unwrap_or_else(Instant::now));
    }
}

impl Socket {
    /// Fails for a NACK; otherwise gives the delay if this transaction is to time out.
    fn answer(&mut self, read: bool) -> Result<Option<Duration>, BusError> {
        let fault = &mut self.fault;
        if !self.powered {
            Err(BusError::Nack)
        } else if fault.count == 0 || fault.reads != read {
            Ok(None)
        } else if fault.after > 0 {
            fault.after -= 1;
            Ok(None)
        } else {
            fault.count -= 1;
            fault.timeout.map(Some).ok_or(BusError::Nack)
        }
    }
}

fn time_out(delay: Duration) -> Result<(), BusError> {
    thread::sleep(delay);
    Err(BusError::Timeout)
}

//! One simulated chip on the bus: its injected faults, and its record of the wire.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::{Signal, Silicon};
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
    address: Address,
    socket: Arc<Mutex<Socket>>,
}

struct Socket {
    silicon: Silicon,
    traffic: Traffic,
}

/// What has reached a part, and what is to go wrong with the next transactions.
#[derive(Default)]
pub(super) struct Traffic {
    pub fault: Fault,
    recent_writes: VecDeque<Vec<u8>>,
    write_count: u64,
    read_count: u64,
}

impl SimChip {
    /// A freshly powered chip of this type, if the simulator has one.
    pub fn new(chip: &str) -> Option<Self> {
        let silicon = Silicon::new(chip, Instant::now())?;
        let address = silicon.address();
        let socket = Socket { silicon, traffic: Traffic::default() };
        Some(Self { address, socket: Arc::new(Mutex::new(socket)) })
    }

    /// Connects or removes the supply. Either edge wipes the chip.
    pub fn set_power(&self, on: bool) {
        self.lock().silicon.set_power(on);
    }

    /// Replaces any fault that is still pending.
    pub fn set_fault(&self, fault: Fault) {
        self.socket.lock().traffic.fault = fault;
    }

    /// Fires the chip's protection.
    pub fn trip(&self) {
        self.lock().silicon.trip();
    }

    /// Changes the sync at its inputs, so that its loops must lock again.
    pub fn set_signal(&self, signal: Signal) {
        self.lock().silicon.set_signal(signal);
    }

    /// Changes how long the tube takes to warm up.
    pub fn set_warm_up(&self, time: Duration) {
        self.socket.lock().silicon.set_warm_up(time);
    }

    pub(crate) fn set_screen_grid(&self, level: i32) {
        self.lock().silicon.set_screen_grid(level);
    }

    pub(crate) fn set_lock_range(&self, codes: RangeInclusive<u8>) {
        self.lock().silicon.set_lock_range(codes);
    }

    pub(crate) fn set_circuit_id(&self, id: u8) {
        self.lock().silicon.set_circuit_id(id);
    }

    /// What it holds now.
    pub fn inspect(&self) -> Inspection {
        let Socket { silicon, traffic } = &*self.socket.lock();
        Inspection {
            outputs_on: silicon.outputs_on(),
            tripped: silicon.is_tripped(),
            ..traffic.inspection(silicon.is_powered(), silicon.registers().to_vec())
        }
    }

    /// Where it answers.
    pub fn address(&self) -> Address {
        self.address
    }

    pub(super) fn receive(&self, bytes: &[u8]) -> Result<(), BusError> {
        let mut socket = self.lock();
        let timeout = socket.answer(false)?;
        socket.traffic.note_write(bytes);
        let latched = socket.silicon.receive(bytes);
        drop(socket);
        timeout.map_or(latched, time_out)
    }

    pub(super) fn transmit(&self, bytes: &mut [u8]) -> Result<(), BusError> {
        let mut socket = self.lock();
        if let Some(delay) = socket.answer(true)? {
            drop(socket);
            return time_out(delay);
        }
        socket.silicon.transmit(bytes)
    }

    /// The socket, with its chip's time brought up to the present.
    fn lock(&self) -> MutexGuard<'_, Socket> {
        let mut socket = self.socket.lock();
        socket.silicon.set_time(Instant::now());
        socket
    }
}

impl Socket {
    fn answer(&mut self, read: bool) -> Result<Option<Duration>, BusError> {
        self.traffic.answer(self.silicon.is_powered(), read)
    }
}

impl Traffic {
    pub fn inspection(&self, powered: bool, registers: Vec<u8>) -> Inspection {
        Inspection {
            powered,
            registers,
            outputs_on: false,
            tripped: false,
            recent_writes: self.recent_writes.iter().cloned().collect(),
            write_count: self.write_count,
            read_count: self.read_count,
        }
    }

    pub fn note_write(&mut self, bytes: &[u8]) {
        if self.recent_writes.len() == RECENT_WRITES {
            self.recent_writes.pop_front();
        }
        self.recent_writes.push_back(bytes.to_vec());
        self.write_count += 1;
    }

    /// Fails for a NACK; otherwise gives the delay if this transaction is to time out.
    pub fn answer(&mut self, is_powered: bool, read: bool) -> Result<Option<Duration>, BusError> {
        self.read_count += u64::from(read);
        let fault = &mut self.fault;
        if !is_powered {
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

pub(super) fn time_out(delay: Duration) -> Result<(), BusError> {
    thread::sleep(delay);
    Err(BusError::Timeout)
}

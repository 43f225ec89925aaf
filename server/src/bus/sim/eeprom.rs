//! One simulated EEPROM on the bus: its injected faults, and the file that keeps its contents.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::socket::{Traffic, time_out};
use super::{Fault, Inspection, Nvm};
use crate::bus::BusError;
use crate::chip::Address;

/// A handle on a simulated EEPROM, shared by its bus and by whoever injects faults.
#[derive(Clone)]
pub(crate) struct SimEeprom(Arc<Mutex<Socket>>);

struct Socket {
    nvm: Nvm,
    traffic: Traffic,
    /// A real part outlives the server, so this one's contents do too.
    path: PathBuf,
    saved: Vec<u8>,
}

impl SimEeprom {
    /// The part has what the file at `path` holds. If that is not of its size, it is blank.
    pub fn open(mut nvm: Nvm, path: PathBuf) -> io::Result<Self> {
        match fs::read(&path) {
            Ok(cells) if cells.len() == nvm.cells.len() => nvm.cells = cells,
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            Ok(_) | Err(_) => {}
        }
        let saved = nvm.cells.clone();
        Ok(Self(Arc::new(Mutex::new(Socket { nvm, traffic: Traffic::default(), path, saved }))))
    }

    /// Does something to the part itself.
    pub fn alter<T>(&self, act: impl FnOnce(&mut Nvm) -> T) -> Result<T, BusError> {
        self.0.lock().alter(act)
    }

    /// Replaces any fault that is still pending. A poll counts as a read.
    pub fn set_fault(&self, fault: Fault) {
        self.0.lock().traffic.fault = fault;
    }

    pub fn inspect(&self) -> Inspection {
        let Socket { nvm, traffic, .. } = &*self.0.lock();
        traffic.inspection(nvm.is_powered(), nvm.cells.clone())
    }

    pub(super) fn answers_at(&self, address: Address) -> bool {
        self.0.lock().nvm.answers_at(address)
    }

    pub(super) fn transact(
        &self,
        address: Address,
        sent: &[u8],
        received: &mut [u8],
    ) -> Result<(), BusError> {
        let (mut socket, is_read) = (self.0.lock(), !received.is_empty());
        let is_powered = socket.nvm.is_powered();
        let timeout = socket.traffic.answer(is_powered, is_read)?;
        if !is_read {
            socket.traffic.note_write(sent);
        }
        let result = socket.alter(|nvm| nvm.transact(address, sent, received, Instant::now()))?;
        drop(socket);
        timeout.map_or(result, time_out)
    }
}

impl Socket {
    fn alter<T>(&mut self, act: impl FnOnce(&mut Nvm) -> T) -> Result<T, BusError> {
        let result = act(&mut self.nvm);
        if self.saved != self.nvm.cells {
            let cannot =
                |error| BusError::Other(format!("cannot save {}: {error}", self.path.display()));
            // Never truncated first: a kill at that moment would leave a blank part.
            let file = File::options().write(true).create(true).truncate(false).open(&self.path);
            let cells = &self.nvm.cells;
            file.and_then(|file| file.write_all_at(cells, 0).and(file.set_len(cells.len() as u64)))
                .map_err(cannot)?;
            self.saved.clone_from(cells);
        }
        Ok(result)
    }
}

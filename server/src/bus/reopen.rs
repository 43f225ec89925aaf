//! A real bus whose adapter can be unplugged and come back.

use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{io, thread};

use parking_lot::Mutex;

use super::{Adapter, Bus, BusError, LinuxBus};
use crate::chip::Address;

const WATCH_PERIOD: Duration = Duration::from_millis(500);

/// A bus that has passed its checks.
pub(crate) struct Opened {
    pub bus: LinuxBus,
    pub adapter: Adapter,
}

enum State {
    Open(Opened),
    /// Closed, and no transaction has failed for it yet. One must: it may be a retry, which is
    /// not to cross to the new adapter.
    Lost,
    Closed,
}

/// Each loss of the adapter fails one transaction for good. Later ones try to open it again.
pub(crate) struct ReopeningBus {
    name: String,
    state: Arc<Mutex<State>>,
    reopen: Box<dyn Fn() -> Result<Opened, String> + Send>,
}

impl ReopeningBus {
    pub fn new(
        name: &str,
        opened: Opened,
        reopen: impl Fn() -> Result<Opened, String> + Send + 'static,
    ) -> io::Result<Self> {
        let state = Arc::new(Mutex::new(State::Open(opened)));
        let watched = Arc::downgrade(&state);
        thread::Builder::new().name(format!("watch {name}")).spawn(move || watch(&watched))?;
        Ok(Self { name: name.to_owned(), state, reopen: Box::new(reopen) })
    }

    fn transact(
        &self,
        transaction: impl FnOnce(&mut LinuxBus) -> Result<(), BusError>,
    ) -> Result<(), BusError> {
        let mut state = self.state.lock();
        if matches!(*state, State::Closed) {
            let refused = |cause| BusError::Other(format!("the bus cannot be reopened: {cause}"));
            let opened = (self.reopen)().map_err(refused)?;
            tracing::info!(bus = self.name, "reopened as /dev/i2c-{}", opened.adapter.number());
            *state = State::Open(opened);
        }
        if let State::Open(Opened { bus, adapter }) = &mut *state {
            // The error's number cannot tell: some drivers report an unplugged bridge as a NACK.
            let result = transaction(bus);
            if result.is_ok() || !adapter.is_gone() {
                return result;
            }
        }
        *state = State::Closed;
        tracing::warn!(bus = self.name, "its adapter was unplugged");
        Err(BusError::Other("the adapter was unplugged; it is reopened once it is back".into()))
    }
}

impl Bus for ReopeningBus {
    fn write(&mut self, address: Address, bytes: &[u8]) -> Result<(), BusError> {
        self.transact(|bus| bus.write(address, bytes))
    }

    fn read(&mut self, address: Address, bytes: &mut [u8]) -> Result<(), BusError> {
        self.transact(|bus| bus.read(address, bytes))
    }

    fn write_read(
        &mut self,
        address: Address,
        location: &[u8],
        bytes: &mut [u8],
    ) -> Result<(), BusError> {
        self.transact(|bus| bus.write_read(address, location, bytes))
    }
}

/// The kernel cannot finish removing an adapter while its file is open, so one idle channel would
/// keep a whole bridge from coming back.
fn watch(state: &Weak<Mutex<State>>) {
    loop {
        thread::sleep(WATCH_PERIOD);
        let Some(state) = state.upgrade() else { return };
        let mut state = state.lock();
        if matches!(&*state, State::Open(opened) if opened.adapter.is_gone()) {
            *state = State::Lost;
        }
    }
}

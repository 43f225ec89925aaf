//! A chip or an EEPROM, for the requests that either takes: those about leases and units.

use std::sync::Arc;

use tokio::sync::Mutex;
use tokio::time::Instant;

use super::{ActiveLease, Device, Eeprom, Request};
use crate::device::eeprom::Order;
use crate::device::{Background, Failure, Policy, Receipt, State};

#[derive(Clone, Copy)]
pub(crate) enum Member<'a> {
    Device(&'a Arc<Device>),
    Eeprom(&'a Arc<Eeprom>),
}

impl<'a> Member<'a> {
    pub fn name(self) -> &'a str {
        match self {
            Self::Device(device) => &device.identity.name,
            Self::Eeprom(eeprom) => &eeprom.spec().name,
        }
    }

    pub fn policy(self) -> Policy {
        match self {
            Self::Device(device) => device.spec.policy,
            Self::Eeprom(eeprom) => eeprom.spec().policy,
        }
    }

    /// The unit that was begun on it.
    pub fn unit(self) -> String {
        match self {
            Self::Device(device) => device.view().unit,
            Self::Eeprom(eeprom) => eeprom.view().own_unit().into(),
        }
    }

    /// An EEPROM has no outputs.
    pub fn state(self) -> State {
        match self {
            Self::Device(device) => device.view().state,
            Self::Eeprom(_) => State::Stopped,
        }
    }

    pub fn lease(self) -> Option<ActiveLease> {
        match self {
            Self::Device(device) => device.view().tenure,
            Self::Eeprom(eeprom) => {
                eeprom.view().lease().map(|held| ActiveLease::new(held.lease.clone(), held.ends))
            }
        }
    }

    pub fn renew(self, id: u64, caller: String) -> Result<ActiveLease, Failure> {
        match self {
            Self::Device(device) => device.renew(id, caller),
            Self::Eeprom(eeprom) => eeprom.renew(id, &caller),
        }
    }

    pub fn judging(self) -> &'a Mutex<()> {
        match self {
            Self::Device(device) => &device.judging,
            Self::Eeprom(eeprom) => &eeprom.judging,
        }
    }

    pub async fn submit(
        self,
        request: Request,
        background: Background,
    ) -> Result<Receipt, Failure> {
        match self {
            Self::Device(device) => device.submit(request, None, background).await,
            Self::Eeprom(eeprom) => {
                eeprom.submit(Order::of(request.map_times(Instant::into_std), background)).await
            }
        }
    }
}

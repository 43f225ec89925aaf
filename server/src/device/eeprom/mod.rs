//! One EEPROM's state, and every decision about it. It shares the rules for leases, units and
//! request ids with the chips, and none of their sequences.
//!
//! ```text
//!                      eeprom_read                        the write's own record
//! Order ─▶ authorize ─▶ read twice ─▶ plan ─▶ authorize ─▶ sync the old contents ─▶ authorize
//!              │            │          │          │        (half-written from here)     │
//!              └────────────┴──────────┴──────────┴─▶ refused                           ▼
//!                                           outcome ◀─ read back ◀─ write and poll, by page
//! ```
//!
//! | module | decides |
//! |---|---|
//! | `state` | which unit it is in, whether it is half-written, and which backup is its own |
//! | `authorize` | whether a request may go ahead |
//! | `plan` | what the part is to hold, and what the bytes that were read back mean |
//! | `pass` | which transaction comes next |
//! | `transfer`, `desk` | the order of the steps: on the bus, and for leases and units |
//! | `programmer` | what is recorded, and what a repeated request gets |

mod authorize;
mod desk;
mod io;
mod order;
mod pass;
mod plan;
mod programmer;
mod state;
mod transfer;

pub(crate) use io::Io;
pub(crate) use order::{Elsewhere, Order, Program, Work};
pub(crate) use pass::{Pass, Transaction};
pub(crate) use programmer::Programmer;
pub(crate) use state::{Saved, View};

use super::Policy;
use crate::eeprom::Geometry;

/// An EEPROM as configured.
#[derive(Clone, Debug)]
pub(crate) struct Spec {
    pub station: String,
    pub name: String,
    pub bus: String,
    pub geometry: Geometry,
    pub simulated: bool,
    pub policy: Policy,
}

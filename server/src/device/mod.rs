//! One device's state, and every decision about it.
//!
//! [`Machine::handle`] takes the time and an [`Event`], and gives the [`Effect`]s that must
//! follow. Nothing here reads a clock, waits or does I/O, so the runtime and the simulation drive
//! the very same code.
//!
//! | module | decides |
//! |---|---|
//! | `state` | what is known of the device, and how that changes |
//! | `admit` | what a request comes to, as exact bytes |
//! | `recall`, `visit` | the same for values that were looked up, and for the beginning and end of a unit |
//! | `start`, `procedure` | the same for a Start or a load, and for a step of a procedure |
//! | `impact`, `authorize` | what those bytes would do, and whether they may |
//! | `active` | what the end of a request does to the device |
//! | `run`, `transfer` | which step of a plan comes next, and which write is repeated |
//! | `queue`, `stops`, `poll` | what waits, which Stop is owed, and when the chip is read |
//! | `journal` | what is recorded, and when a caller is answered |
//! | `machine` | whose turn it is |
//! | `eeprom` | all of that for an EEPROM, which has no outputs and can be read |

mod active;
mod admit;
mod align_step;
mod authorize;
pub(crate) mod eeprom;
mod event;
mod failure;
mod form;
mod impact;
mod job;
mod journal;
mod lease;
mod machine;
mod poll;
mod procedure;
mod queue;
mod recall;
mod records;
mod request;
mod run;
mod saved;
mod spec;
mod start;
mod state;
mod stops;
mod transfer;
mod visit;

pub(crate) use align_step::AlignAction;
pub use align_step::AlignStep;
pub(crate) use authorize::require_engineer;
pub(crate) use event::{
    Append, Background, Call, CallId, Effect, Entry, Event, LogFault, Now, OpId, StreamId, Warrant,
};
pub use failure::Failure;
pub use lease::Lease;
pub(crate) use lease::{Held, check as check_lease};
pub(crate) use machine::Machine;
pub(crate) use procedure::{EXPECTED_TRIP, ProcedureAction, ProcedureStep};
pub(crate) use records::{first_result, intent, refusal, stored_id};
pub use request::{Command, Context, Recalled, Receipt, Request, Source};
pub(crate) use saved::SavedState;
pub use spec::{Action, OnFindings, Policy};
pub(crate) use spec::{Spec, require_chip};
pub(crate) use start::SERVICE_START;
pub(crate) use state::Facts;
pub use state::{State, Trust};
pub use transfer::BusError;
pub(crate) use transfer::{Fetch, Revocable, Sent, Transfer};
pub(crate) use visit::{check_pass, check_takes_unit, not_on_bench};

//! The station's public types, under the paths and the names that they were released with.

use std::sync::Arc;

use futures_util::Stream;

use super::Station;
use crate::chip::Assignment;
pub use crate::device::{Command, Failure, Lease, Recalled, Receipt, Source, State, Trust};
pub use crate::runtime::{
    ActiveLease as Tenure, BusSetupError, Context, Device, Identity, Request, Update, View,
    ViewChange as Event, Watch, check_bus,
};
pub use crate::workflow::history::WithCaveats as Hedged;
pub use crate::workflow::library::Library;
pub use crate::workflow::restore::Restore;

/// Runs an alignment: write, settle, ask the meter, and again.
pub mod align {
    pub use crate::device::AlignStep as Part;
    pub use crate::workflow::align::{Answer, Ask, Conclusion, Meter};
}

impl Station {
    /// Another name for [`Station::set_stream`].
    pub fn sweep<S, E>(
        self: Arc<Self>,
        sets: S,
    ) -> Result<impl Stream<Item = Result<Receipt, E>> + use<S, E>, Failure>
    where
        S: Stream<Item = Result<(String, Vec<Assignment>, Context), E>>,
        E: From<Failure> + Send + 'static,
    {
        self.set_stream(sets)
    }
}

//! What an alignment asks of its device's worker.

use crate::audit::Measurement;
use crate::chip::{Assignment, Code, Field};

/// One request of an alignment.
#[derive(Clone, Debug)]
pub struct Part {
    pub(in crate::station) deed: Deed,
    /// It is refused unless these are the codes last sent, and the unit and the mode are these.
    pub(in crate::station) expected: Vec<(&'static Field, Code)>,
    pub(in crate::station) unit: String,
    pub(in crate::station) mode: String,
    pub(in crate::station) details: Vec<(&'static str, String)>,
}

#[derive(Clone, Debug)]
pub(in crate::station) enum Deed {
    Begin,
    Write(Vec<Assignment>),
    Reading(Vec<Measurement>),
    Pass,
    Restore(Vec<Assignment>),
    /// The only one that is never refused.
    Fail,
}

impl Part {
    pub(in crate::station) fn action(&self) -> &'static str {
        match self.deed {
            Deed::Begin => "align_begin",
            Deed::Write(_) | Deed::Restore(_) => "align",
            Deed::Reading(_) => "align_reading",
            Deed::Pass | Deed::Fail => "align_end",
        }
    }
}

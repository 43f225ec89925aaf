//! What an alignment asks of its device.

use crate::chip::{Assignment, Settings};
use crate::record::Measurement;

/// One request of an alignment.
#[derive(Clone, Debug, Hash)]
pub struct AlignStep {
    pub(crate) action: AlignAction,
    /// It is refused unless these are the codes last sent, and the unit and the mode are these.
    pub(crate) expected: Settings,
    pub(crate) unit: String,
    pub(crate) mode: String,
    pub(crate) details: Vec<(&'static str, String)>,
}

#[derive(Clone, Debug, Hash)]
pub(crate) enum AlignAction {
    Begin,
    Write(Vec<Assignment>),
    Reading(Vec<Measurement>),
    Pass,
    Restore(Vec<Assignment>),
    /// Puts a recipe's condition back. Unlike a control, that belongs to no video mode.
    Release(Vec<Assignment>),
    /// The only one that is never refused.
    Fail,
}

impl AlignAction {
    /// Its name in the log.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Begin => "align_begin",
            Self::Write(_) | Self::Restore(_) | Self::Release(_) => "align",
            Self::Reading(_) => "align_reading",
            Self::Pass | Self::Fail => "align_end",
        }
    }
}

//! What a caller can ask of an EEPROM.

use std::sync::Arc;

use crtbench_proto::v1::ErrorReason;

use crate::device::{Background, Command, Context, Failure, Request};
use crate::eeprom::entry::StoredValue;
use crate::eeprom::{Map, Part};

/// A request to an EEPROM.
#[derive(Clone, Debug)]
pub(crate) struct Order {
    /// Its name in the log.
    pub action: &'static str,
    /// Its arguments as the caller gave them. Its digest is made from this.
    pub asked: String,
    /// What those come to, or why they come to nothing.
    pub work: Result<Work, Failure>,
    pub context: Context,
    /// Its unit has another of the same part and address, so only their names tell them apart.
    pub is_twin: bool,
    pub elsewhere: Option<Elsewhere>,
}

/// The last write to a unit's part, if another station made it.
#[derive(Clone, Debug)]
pub(crate) struct Elsewhere {
    pub unit: String,
    pub station: String,
    pub seq: u64,
    pub is_unfinished: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Work {
    /// A request about its lease or its unit.
    Desk(Command, Background),
    Read,
    /// A read whose values are to be sent to this unit's chip.
    Load {
        serial: String,
        part: &'static Part,
        is_map_stored: bool,
        force: bool,
    },
    Write(Vec<u8>),
    /// With no seq, it is the backup that the EEPROM's state names.
    Restore {
        seq: Option<u64>,
        allow_other_unit: bool,
    },
    Program(Box<Program>),
}

/// A unit's values, checked against their limits and ready to be stored.
#[derive(Clone, Debug)]
pub(crate) struct Program {
    pub serial: String,
    pub map: Arc<Map>,
    pub is_map_stored: bool,
    /// One for each of the map's values.
    pub values: Vec<StoredValue>,
    /// What a blank part starts from. It may be empty.
    pub golden: Vec<u8>,
    /// Whether that came with the request, and not with a stored map.
    pub is_golden_given: bool,
    pub force: bool,
    pub details: Vec<(&'static str, String)>,
    pub note: String,
}

impl Order {
    pub fn new(
        action: &'static str,
        asked: String,
        work: Result<Work, Failure>,
        context: Context,
    ) -> Self {
        Self { action, asked, work, context, is_twin: false, elsewhere: None }
    }

    /// A request as a chip would take it.
    pub fn of(request: Request, background: Background) -> Self {
        let checked = request.check_form();
        let Request { command, context } = request;
        let (action, asked) = (command.action(), command.arguments());
        Self::new(action, asked, checked.map(|()| Work::Desk(command, background)), context)
    }
}

impl Work {
    pub fn writes(&self) -> bool {
        match self {
            Self::Write(_) | Self::Restore { .. } | Self::Program(_) => true,
            Self::Desk(..) | Self::Read | Self::Load { .. } => false,
        }
    }

    /// The unit that the caller takes the EEPROM to be in.
    pub fn serial(&self) -> Option<&str> {
        match self {
            Self::Load { serial, .. } => Some(serial),
            Self::Program(program) => Some(&program.serial),
            Self::Desk(..) | Self::Read | Self::Write(_) | Self::Restore { .. } => None,
        }
    }
}

pub(super) fn not_for_an_eeprom(action: &str) -> Failure {
    let message = format!("it is an EEPROM, so has no `{action}`; see `crtbench eeprom --help`");
    Failure::new(ErrorReason::Unsupported, message)
}

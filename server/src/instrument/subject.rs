//! What an instrument is asked about, and what a meter answers.

use std::collections::BTreeMap;

use crtbench_proto::v1;

use crate::chip::Settings;
use crate::runtime::View;

/// What is to be read or shown.
#[derive(Clone, Default)]
pub(crate) struct Subject {
    pub device: Option<View>,
    /// The codes of the controls that are being turned.
    pub settings: Settings,
    pub pattern: String,
    /// What a meter must give. If there are none, it gives what it has.
    pub quantities: Vec<String>,
}

impl Subject {
    /// What a person or a command is told of it.
    pub(super) fn prompt(&self, instrument: &str) -> v1::Prompt {
        let mut prompt = v1::Prompt {
            instrument: instrument.to_owned(),
            pattern: self.pattern.clone(),
            ..Default::default()
        };
        if let Some(View { identity, unit, mode, .. }) = &self.device {
            (prompt.device, prompt.unit) = (identity.name.clone(), unit.clone());
            prompt.mode.clone_from(mode);
        }
        prompt
    }
}

/// One reading. Every value is finite.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sample {
    pub values: BTreeMap<String, f64>,
    /// For each quantity that has a known one.
    pub units: BTreeMap<String, String>,
    /// What the meter says that it is, or else how it is configured.
    pub identity: String,
    /// The meter's doubts, each with what to do.
    pub warnings: Vec<String>,
}

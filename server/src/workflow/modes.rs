//! Warns of a video mode that is not loaded, or whose name differs from a known one only in case.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::history::Archive;
use crate::audit::{Document, LogError};
use crate::device::{Failure, Receipt};
use crate::runtime::{Recorder, Request};

const KEY: &str = "modes";
/// No bench has so many, and all are saved together.
const MOST_MODES: usize = 256;

/// The modes that this station has used.
pub(crate) struct ModeNames {
    recorder: Arc<Recorder>,
    /// The last spelling of each, by its lower case.
    spellings: Mutex<BTreeMap<String, String>>,
}

impl ModeNames {
    /// `in_use` adds those that an older server did not note.
    pub async fn open(recorder: Arc<Recorder>, in_use: Vec<String>) -> Result<Self, LogError> {
        let mut spellings: BTreeMap<_, _> =
            in_use.into_iter().take(MOST_MODES).map(|mode| (mode.to_lowercase(), mode)).collect();
        let saved: Option<BTreeMap<_, _>> = recorder.log.reader().await?.document(KEY).await?;
        spellings.extend(saved.unwrap_or_default());
        Ok(Self { recorder, spellings: Mutex::new(spellings) })
    }

    /// The device knows only which mode it last wrote in, so the unit's records have the last word.
    pub async fn select(
        &self,
        archive: &Archive,
        device: &str,
        request: Request,
    ) -> Result<Receipt, Failure> {
        let mut receipt = archive.runtime.submit(device, request).await?;
        if let Some(note) = archive.unloaded_note(device).await {
            receipt.note = note;
        }
        Ok(self.remark(receipt))
    }

    /// Notes the mode of a request's record, and warns if it was last spelled otherwise.
    pub fn remark(&self, mut receipt: Receipt) -> Receipt {
        let mode = receipt.record.intent.mode.clone();
        self.remark_on(&mode, &mut receipt);
        receipt
    }

    pub fn remark_on(&self, mode: &str, receipt: &mut Receipt) {
        let mut spellings = self.spellings.lock();
        let last = spellings.get(&mode.to_lowercase()).cloned();
        let has_room = last.is_some() || spellings.len() < MOST_MODES;
        if mode.is_empty() || receipt.repeated || last.as_deref() == Some(mode) || !has_room {
            return;
        }
        if let Some(last) = last {
            receipt.add_note(&format!(
                "`{mode}` differs only in case from the known mode `{last}`, and counts as another"
            ));
        }
        spellings.insert(mode.to_lowercase(), mode.to_owned());
        self.recorder.log.remember(Document::new(KEY.into(), &*spellings));
    }
}

//! What a station keeps under a name, in numbered versions: profiles and maps.

use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::record::Intent;

/// One version. It is saved as JSON, so a new field needs a default.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Versioned<Content> {
    /// Its name.
    pub name: String,
    /// From 1.
    pub version: u32,
    /// What makes it differ from other versions.
    #[serde(flatten)]
    pub content: Content,
    /// Who stored it.
    pub caller: String,
    /// When, by the station's clock.
    pub time: Timestamp,
    /// The caller's own words.
    pub reason: String,
}

impl<Content> Versioned<Content> {
    /// The same version, with its content in another form.
    pub(crate) fn convert<Other>(
        self,
        convert: impl FnOnce(Content) -> Option<Other>,
    ) -> Option<Versioned<Other>> {
        let Self { name, version, content, caller, time, reason } = self;
        Some(Versioned { name, version, content: convert(content)?, caller, time, reason })
    }
}

/// The content of one kind of thing that has versions.
pub trait Kind: Clone + PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static {
    /// Its word in messages, and in the log's actions and keys. It must never change.
    const NAME: &str;

    /// The chip or the part that it is for, which is the same in every version of one name.
    fn subject(&self) -> &str;

    /// The video mode that it is for, if any.
    fn mode(&self) -> &str {
        ""
    }

    /// Puts it into the record that stores it.
    fn describe(&self, intent: Intent) -> Intent;
}

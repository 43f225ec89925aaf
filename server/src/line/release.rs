//! What can be released to a line. All kinds share one table, and so its care for failovers.

use serde::{Deserialize, Serialize};

use crate::eeprom::MapContent;
use crate::model::ModelContent;
use crate::profile;
use crate::versioned::{Kind, Versioned};

/// A version of any kind.
pub(super) type Release = Versioned<Content>;

/// A server that does not know a kind cannot read its body, and passes over it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum Content {
    Profile(profile::Content),
    Map(MapContent),
    Model(ModelContent),
}

impl Content {
    pub(super) fn subject(&self) -> &str {
        match self {
            Self::Profile(profile) => profile.subject(),
            Self::Map(map) => map.subject(),
            Self::Model(model) => model.subject(),
        }
    }
}

impl Release {
    pub(super) fn of<C: Releasable>(own: Versioned<C>) -> Self {
        own.convert(|content| Some(content.into_released())).expect("each kind has its form")
    }

    /// Its name in the table, where one kind must not take the numbers of another.
    pub(super) fn key(&self) -> String {
        match self.content {
            Content::Profile(_) => self.name.clone(),
            Content::Map(_) => format!("map:{}", self.name),
            Content::Model(_) => format!("model:{}", self.name),
        }
    }
}

/// A kind that can be released.
pub(crate) trait Releasable: Kind {
    fn into_released(self) -> Content;
    fn from_released(content: Content) -> Option<Self>;
}

impl Releasable for profile::Content {
    fn into_released(self) -> Content {
        Content::Profile(self)
    }

    fn from_released(content: Content) -> Option<Self> {
        if let Content::Profile(own) = content { Some(own) } else { None }
    }
}

impl Releasable for MapContent {
    fn into_released(self) -> Content {
        Content::Map(self)
    }

    fn from_released(content: Content) -> Option<Self> {
        if let Content::Map(own) = content { Some(own) } else { None }
    }
}

impl Releasable for ModelContent {
    fn into_released(self) -> Content {
        Content::Model(self)
    }

    fn from_released(content: Content) -> Option<Self> {
        if let Content::Model(own) = content { Some(own) } else { None }
    }
}

/// Those of one kind.
pub(super) fn only<C: Releasable>(all: &[Release]) -> Vec<Versioned<C>> {
    all.iter().filter_map(|each| each.clone().convert(C::from_released)).collect()
}

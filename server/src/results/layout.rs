//! The names and limits of a visit's values. Most units share them, so they are kept once, and a
//! summary has only the numbers.

use std::collections::HashMap;

use crtbench_proto::v1;
use prost::Message;
use serde::Serialize;
use sha2::{Digest, Sha256};

/// Limits that differ for every unit must not fill the memory.
const MOST_COLUMNS: usize = 20_000;

/// Stations of different releases share it on a line, so no tag or key may change.
#[derive(Clone, PartialEq, Message, Serialize)]
pub(crate) struct Layout {
    #[prost(message, repeated, tag = 1)]
    pub columns: Vec<Column>,
}

#[derive(Clone, PartialEq, Message, Serialize)]
pub(crate) struct Column {
    #[prost(string, tag = 1)]
    pub name: String,
    #[prost(string, tag = 2)]
    pub mode: String,
    #[prost(string, tag = 3)]
    pub unit: String,
    #[prost(double, optional, tag = 4)]
    pub low: Option<f64>,
    #[prost(double, optional, tag = 5)]
    pub high: Option<f64>,
}

impl Column {
    pub fn passes(&self, value: f64) -> Option<bool> {
        v1::Measurement { value, low: self.low, high: self.high, ..Default::default() }.passes()
    }
}

/// Some layouts, by id.
#[derive(Default)]
pub(crate) struct Layouts {
    by_id: HashMap<i64, Layout>,
    columns: usize,
}

impl Layouts {
    /// Gives its id, which comes from its content. An empty one has the id 0.
    pub fn add(&mut self, layout: Layout) -> i64 {
        if layout.columns.is_empty() {
            return 0;
        }
        let digest = Sha256::digest(layout.encode_to_vec());
        let id = i64::from_le_bytes(*digest.first_chunk().expect("a digest has 32 bytes"));
        self.insert(id, layout);
        id
    }

    pub fn insert(&mut self, id: i64, layout: Layout) {
        let columns = layout.columns.len();
        if self.by_id.insert(id, layout).is_none() {
            self.columns += columns;
        }
    }

    pub fn columns(&self, id: i64) -> &[Column] {
        self.by_id.get(&id).map_or(&[], |layout| &layout.columns)
    }

    pub fn iter(&self) -> impl Iterator<Item = (i64, &Layout)> {
        self.by_id.iter().map(|(id, layout)| (*id, layout))
    }

    /// Makes room, and gives those of these ids that must then be inserted.
    pub fn missing(&mut self, ids: impl Iterator<Item = i64>) -> Vec<i64> {
        if self.columns > MOST_COLUMNS {
            *self = Self::default();
        }
        ids.filter(|id| *id != 0 && !self.by_id.contains_key(id)).collect()
    }
}

//! What the log holds.
//!
//! The JSON of these types is hashed, so it must be canonical: fields stay in alphabetical
//! order, and empty ones are left out.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};

use crtbench_proto::v1;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// What is about to be done, and by whom.
#[derive(Clone, Debug, Hash, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Intent {
    /// Such as `set` or `trip`.
    pub action: String,
    /// Who asked.
    pub caller: String,
    /// The fields to be sent.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub changes: Vec<FieldChange>,
    /// The device's chip.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub chip: String,
    /// Whatever else the action has to say.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub details: BTreeMap<String, String>,
    /// The device's name.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub device: String,
    /// Tells a repeat of the request id from a reuse of it.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub digest: String,
    /// What the caller measured.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub measurements: Vec<Measurement>,
    /// The video mode that the device's values belong to.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub mode: String,
    /// The caller's own words.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub reason: String,
    /// Unique in the log, but for a Stop, which is sent whatever its id.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub request_id: String,
    /// Whether the device is simulated.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub simulated: bool,
    /// The station's name.
    pub station: String,
    /// The station's clock. Nothing is ordered by it.
    #[serde(serialize_with = "write_time")]
    pub time: Timestamp,
    /// The serial number of the unit on the device.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub unit: String,
    /// The transactions to be sent, subaddress first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub writes: Vec<Bytes>,
}

impl Intent {
    /// Adds to `details`.
    pub fn add_details<'a>(&mut self, details: impl IntoIterator<Item = (&'a str, String)>) {
        self.details.extend(details.into_iter().map(|(key, value)| (key.to_owned(), value)));
    }
}

/// Bytes that are stored as hex.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Bytes(#[serde(with = "hex")] pub Vec<u8>);

/// One field of a write.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct FieldChange {
    /// The field's name.
    pub field: String,
    /// The code to send.
    pub new: u32,
    /// The code last sent, if any was.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub old: Option<u32>,
}

/// A reading from an instrument.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Measurement {
    /// The greatest value that passes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub high: Option<Number>,
    /// The least value that passes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub low: Option<Number>,
    /// What was measured.
    pub name: String,
    /// Such as `V`.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub unit: String,
    /// The reading.
    pub value: Number,
}

impl From<Measurement> for v1::Measurement {
    fn from(Measurement { name, value, unit, low, high }: Measurement) -> Self {
        let [low, high] = [low, high].map(|limit| limit.map(|Number(limit)| limit));
        Self { name, value: value.0, unit, low, high }
    }
}

impl From<v1::Measurement> for Measurement {
    fn from(v1::Measurement { name, value, unit, low, high }: v1::Measurement) -> Self {
        Self { name, value: Number(value), unit, low: low.map(Number), high: high.map(Number) }
    }
}

/// Stored as text, the shortest plain decimal that reads back the same, because JSON libraries
/// do not agree on how to write a fraction.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Number(pub f64);

impl Number {
    /// Whether it is what SCPI prints for infinity or for "not a number": 9.9E37 or 9.91E37. Not every
    /// parser reads those exactly, and nor does a program that keeps them in single precision.
    pub(crate) fn is_overload(self) -> bool {
        (9.899e37..=9.911e37).contains(&self.0.abs())
    }
}

impl Hash for Number {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.to_bits().hash(hasher);
    }
}

impl From<Number> for String {
    fn from(number: Number) -> Self {
        number.0.to_string()
    }
}

impl TryFrom<String> for Number {
    type Error = std::num::ParseFloatError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse().map(Self)
    }
}

/// What came of an intent.
#[derive(Clone, Debug, Hash, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Outcome {
    /// Why it was refused or failed.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub error: String,
    /// The error's reason in the API.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub error_reason: String,
    /// The shadow before Stop took levels to zero, while it holds them there.
    #[serde(with = "hex", skip_serializing_if = "Vec::is_empty")]
    pub held: Vec<u8>,
    /// The shadow afterwards.
    #[serde(with = "hex", skip_serializing_if = "Vec::is_empty")]
    pub registers: Vec<u8>,
    /// How it ended.
    pub result: Ending,
    /// The device's state afterwards.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub state: String,
    /// The status bytes last read in its course.
    #[serde(with = "hex", skip_serializing_if = "Vec::is_empty")]
    pub status: Vec<u8>,
    /// One for each of the intent's writes.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub writes: Vec<Attempt>,
}

/// How a request ended.
#[derive(Clone, Copy, Debug, Hash, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    /// It was carried out whole.
    #[default]
    Ok,
    /// It was turned down before its first byte.
    Refused,
    /// It began and did not finish.
    Failed,
}

/// What became of one transaction.
#[derive(Clone, Copy, Debug, Hash, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Attempt {
    /// How its last try ended.
    pub outcome: Delivery,
    /// How many tries came after the first.
    #[serde(skip_serializing_if = "is_zero")]
    pub retries: u32,
}

/// Whether a transaction reached its chip.
#[derive(Clone, Copy, Debug, Hash, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Delivery {
    /// Sent and acknowledged.
    Acked,
    /// Tried without success.
    Failed,
    /// Never put on the bus.
    #[default]
    NotSent,
}

/// An intent with its outcome.
#[derive(Clone, Debug, Hash)]
pub struct Record {
    /// Its place in the log, from 1; or 0 if it is still waiting to be written.
    pub seq: u64,
    /// What was to be done.
    pub intent: Intent,
    /// Absent while it is in doubt.
    pub outcome: Option<Outcome>,
}

/// A fixed width, so that the order of the text is the order of the times.
pub(crate) fn time_text(time: Timestamp) -> String {
    format!("{time:.6}")
}

fn write_time<S: serde::Serializer>(time: &Timestamp, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(&time_text(*time))
}

fn is_zero(count: &u32) -> bool {
    *count == 0
}

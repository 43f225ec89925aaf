//! The server's copy of a chip's registers.

use crtbench_proto::v1::FieldClass;
use serde::{Deserialize, Serialize};

use super::map::{Code, Field, RegisterMap, Settings, Subaddress};

/// One byte for each register, indexed by subaddress.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Image(#[serde(with = "hex")] Vec<u8>);

impl Image {
    /// Every control at its initial value.
    pub fn initial(map: &RegisterMap) -> Self {
        let mut image = Self(vec![0; map.image_length()]);
        for field in &map.controls {
            image.set(field, field.initial());
        }
        image
    }

    /// The code that a control holds.
    pub fn get(&self, field: &Field) -> Code {
        field.decode(&self.0)
    }

    pub(crate) fn set(&mut self, field: &Field, code: Code) {
        field.encode(code, &mut self.0);
    }

    pub(super) fn register(&self, register: Subaddress) -> u8 {
        self.0[usize::from(register.0)]
    }

    /// The registers from subaddress 0 up.
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// Takes in a transaction, subaddress first, as the chip would: strobes are not kept.
    pub fn latch(&mut self, map: &RegisterMap, transaction: &[u8]) {
        let (first, data) = (usize::from(transaction[0]), &transaction[1..]);
        self.0[first..][..data.len()].copy_from_slice(data);
        for strobe in map.controls.iter().filter(|field| field.class() == FieldClass::Strobe) {
            self.set(strobe, 0);
        }
    }
}

/// What was last sent to a chip. Until something is, it holds the chassis's defaults.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Shadow {
    /// The registers.
    pub sent: Image,
    /// The registers before a Stop zeroed levels, or before a procedure borrowed fields.
    pub held: Option<Image>,
}

impl Shadow {
    /// From the bytes in a record, if they fit the map. `held` may be empty.
    pub fn from_bytes(map: &RegisterMap, sent: &[u8], held: &[u8]) -> Option<Self> {
        let image = |bytes: &[u8]| (bytes.len() == map.image_length()).then(|| Image(bytes.into()));
        Some(Self { sent: image(sent)?, held: image(held) })
    }

    /// The chosen code of each adjustment.
    pub fn adjustments(&self, map: &RegisterMap) -> Settings {
        let fields = map.controls.iter().filter(|field| field.is_adjustment());
        fields.map(|field| (field.name.clone(), self.chosen(field))).collect()
    }

    /// The adjustments as a set is to leave with them: the code in `before` replaces a service code.
    pub(crate) fn final_values(&self, map: &RegisterMap, before: &Settings) -> Settings {
        let normal = |field: &Field| {
            field.normal([self.chosen(field)].into_iter().chain(before.get(&field.name).copied()))
        };
        let fields = map.controls.iter().filter(|field| field.is_adjustment());
        fields.map(|field| (field.name.clone(), normal(field))).collect()
    }

    /// Each service code that the user has left set, such as `black=1`.
    pub(crate) fn service_codes(&self, map: &RegisterMap) -> Vec<String> {
        let set = map.controls.iter().filter(|field| field.map.service == Some(self.chosen(field)));
        set.map(|field| format!("{}={}", field.name, self.chosen(field))).collect()
    }

    /// Whether a procedure has fields to put back.
    pub(crate) fn is_borrowed(&self, map: &RegisterMap) -> bool {
        self.held.is_some() && map.controls.iter().any(|field| field.map.borrowed)
    }

    /// The code that the user chose, even if Stop or a procedure is holding the field at another.
    pub fn chosen(&self, field: &Field) -> Code {
        match &self.held {
            Some(held) if field.is_held_by_stop() || field.map.borrowed => held.get(field),
            _ => self.sent.get(field),
        }
    }
}

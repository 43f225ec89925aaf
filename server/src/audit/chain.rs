//! The hash chain that ties each entry to all those before it.

use sha2::{Digest, Sha256};

/// The two halves of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Intent,
    Outcome,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Intent => "intent",
            Self::Outcome => "outcome",
        }
    }
}

/// The end of the chain, or of its first part. An empty log's is all zeros.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Head {
    /// How many entries there are.
    pub link: u64,
    /// The last entry's hash.
    pub hash: [u8; 32],
}

impl Head {
    /// From the columns of an entry. A hash of the wrong length is damage, which `verify` reports.
    pub(crate) fn stored(link: i64, hash: &[u8]) -> Self {
        Self { link: link.cast_unsigned(), hash: hash.try_into().unwrap_or_default() }
    }

    /// The head once this entry is appended.
    pub(super) fn extend(&self, kind: &str, seq: u64, body: &[u8]) -> Self {
        let prefix = format!("{} {kind} {seq} ", hex::encode(self.hash));
        let hash = Sha256::new().chain_update(prefix).chain_update(body).finalize();
        Self { link: self.link + 1, hash: hash.into() }
    }
}

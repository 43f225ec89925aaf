//! A disk that keeps only what was synced, rebuilt from the trace of `traced_disk.c`.

use std::collections::BTreeMap;
use std::path::Path;

use rand::RngExt;
use rand::rngs::StdRng;

const SECTOR: usize = 512;

enum Change {
    Write(usize, Vec<u8>),
    Truncate(usize),
}

#[derive(Default)]
struct File {
    synced: Vec<u8>,
    pending: Vec<Change>,
}

/// What a power cut does to the changes that are not synced yet.
#[derive(Clone, Copy, Debug)]
pub enum Cut {
    LosesAll,
    KeepsAll,
    /// Each sector of each write gets there or not, by chance.
    Tears,
}

#[derive(Default)]
pub struct Disk(BTreeMap<String, File>);

impl Disk {
    pub fn take(&mut self, verb: &str, name: &str, offset: usize, bytes: &str) {
        let file = self.0.entry(name.into()).or_default();
        match verb {
            "write" => file.pending.push(Change::Write(offset, hex::decode(bytes).unwrap())),
            "truncate" => file.pending.push(Change::Truncate(offset)),
            "delete" => _ = self.0.remove(name),
            "sync" => file.pending.drain(..).for_each(|each| each.apply(&mut file.synced, || true)),
            // As on Linux, no later sync writes them.
            "fail" => file.pending.retain(|each| matches!(each, Change::Truncate(_))),
            other => panic!("the trace has `{other}`"),
        }
    }

    /// Puts in a folder what the disk would hold after a power cut now.
    pub fn cut_power(&self, cut: Cut, random: &mut StdRng, folder: &Path) {
        for (name, file) in &self.0 {
            let mut content = file.synced.clone();
            for change in &file.pending {
                change.apply(&mut content, || match cut {
                    Cut::LosesAll => false,
                    Cut::KeepsAll => true,
                    Cut::Tears => random.random_bool(0.8),
                });
            }
            std::fs::write(folder.join(name), content).unwrap();
        }
    }
}

impl Change {
    fn apply(&self, content: &mut Vec<u8>, mut gets_there: impl FnMut() -> bool) {
        match self {
            Self::Truncate(length) if gets_there() => content.resize(*length, 0),
            Self::Truncate(_) => {}
            Self::Write(offset, bytes) => {
                let (mut start, end) = (*offset, offset + bytes.len());
                while start < end {
                    let next = end.min((start + 1).next_multiple_of(SECTOR));
                    if gets_there() {
                        content.resize(content.len().max(next), 0);
                        content[start..next].copy_from_slice(&bytes[start - offset..next - offset]);
                    }
                    start = next;
                }
            }
        }
    }
}

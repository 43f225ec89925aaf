//! Puts on the disk what a failed sync may have left out.
//!
//! After a failed sync, Linux takes the file's pages for written, and a later sync succeeds
//! without them. The WAL then has a hole on the disk, and after a power cut SQLite drops every
//! commit beyond it. Only writing the same bytes again closes the hole.
//!
//! The layout is section 4 of <https://sqlite.org/fileformat2.html>.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::file;

const HEADER: usize = 32;
const FRAME_HEADER: usize = 24;
const CHUNK: u64 = 64 * 1024;

/// How much of the WAL SQLite is using, in frames.
#[derive(Clone, Copy)]
pub(super) struct Extent {
    pub committed: u32,
    /// A checkpoint has copied these to the database. One that a reader holds back does not sync
    /// them, and the next does not copy them again.
    pub copied: u32,
}

/// For start-up, since the last server may have died between a failed sync and its repair.
pub(super) fn rewrite(path: &Path) -> io::Result<()> {
    let wal = match file::open_to_write(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        other => other?,
    };
    let length = wal.metadata()?.len();
    for offset in (0..length).step_by(CHUNK as usize) {
        let bytes = read(&wal, offset, CHUNK.min(length - offset) as usize)?;
        wal.write_all_at(&bytes, offset)?;
    }
    wal.sync_all()
}

/// Writes and syncs every committed frame again, and the pages that were copied from them. The
/// caller must hold SQLite's write lock.
pub(super) fn repair(wal: &File, database: &File, extent: Extent) -> io::Result<()> {
    if extent.committed == 0 {
        return Ok(());
    }
    let header = read(wal, 0, HEADER)?;
    let mut checksum = Checksum { is_big_endian: number(&header, 0) & 1 == 1, sums: [0; 2] };
    checksum.add(&header[..24]);
    checksum.check(&header[24..])?;
    wal.write_all_at(&header, 0)?;

    let page_size = number(&header, 8) as usize;
    let (frame_size, mut copied) = (FRAME_HEADER + page_size, BTreeMap::new());
    for index in 0..extent.committed {
        let offset = HEADER as u64 + u64::from(index) * frame_size as u64;
        let frame = read(wal, offset, frame_size)?;
        checksum.add(&frame[..8]);
        checksum.add(&frame[FRAME_HEADER..]);
        checksum.check(&frame[16..])?;
        wal.write_all_at(&frame, offset)?;
        if index < extent.copied {
            copied.insert(number(&frame, 0), offset + FRAME_HEADER as u64);
        }
    }
    // The WAL first: a page in the database must never be newer than the WAL on the disk.
    wal.sync_all()?;
    for (page, offset) in copied {
        let place = u64::from(page.saturating_sub(1)) * page_size as u64;
        database.write_all_at(&read(wal, offset, page_size)?, place)?;
    }
    database.sync_all()
}

fn read(file: &File, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    match file.read_exact_at(&mut bytes, offset) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(lost()),
        other => other.map(|()| bytes),
    }
}

fn number(bytes: &[u8], offset: usize) -> u32 {
    u32::from_be_bytes(*bytes[offset..].first_chunk().expect("it lies within a header"))
}

/// The kernel may drop a page that it takes for written, and then gives the disk's older one.
fn lost() -> io::Error {
    let remedy = "the newest outcomes are gone from the file; check the disk, and restart the \
                  server, which then shows those records as in doubt";
    io::Error::new(ErrorKind::InvalidData, remedy)
}

/// It runs on from the header through every frame.
struct Checksum {
    is_big_endian: bool,
    sums: [u32; 2],
}

impl Checksum {
    fn add(&mut self, bytes: &[u8]) {
        let word = if self.is_big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
        for (index, &bytes) in bytes.as_chunks().0.iter().enumerate() {
            let (own, other) = (index % 2, 1 - index % 2);
            self.sums[own] =
                self.sums[own].wrapping_add(word(bytes)).wrapping_add(self.sums[other]);
        }
    }

    fn check(&self, stored: &[u8]) -> io::Result<()> {
        (self.sums == [number(stored, 0), number(stored, 4)]).then_some(()).ok_or_else(lost)
    }
}

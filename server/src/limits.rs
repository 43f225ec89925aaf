//! Bounds on what callers can make the server hold. `docs/api.md` lists them.

use std::ops::RangeInclusive;
use std::time::Duration;

/// Bytes in one request message.
pub const MESSAGE_SIZE: usize = 256 * 1024;
/// Bytes in one reply: a little under the 4 MiB that gRPC's clients accept by default.
pub const REPLY_SIZE: usize = 4 * 1024 * 1024 - 1024;
/// Characters in a reason.
pub const REASON_LENGTH: usize = 1000;
/// Characters in a request id, a label or another name.
pub const NAME_LENGTH: usize = 128;
/// Requests waiting for one device. Stops have a queue of their own, as deep.
pub const QUEUE_DEPTH: usize = 256;
/// Open status streams.
pub const WATCHERS: usize = 512;
/// Open streams of prompts.
pub(crate) const PROMPT_WATCHERS: usize = 128;
/// Changes to one device that a watcher may fall behind by.
pub const WATCH_BACKLOG: usize = 256;
/// Queries and exports of the log at one time.
pub const LOG_READERS: usize = 32;
/// Records in one page.
pub const PAGE_SIZE: usize = 500;
/// Units in one page.
pub(crate) const LISTED_UNITS: usize = 1000;
/// Values of a measurement in one reply.
pub(crate) const LISTED_READINGS: usize = 2000;
/// Open connections.
pub const CONNECTIONS: usize = 512;
/// How often a quiet client is pinged, and how long it has to answer.
pub const KEEPALIVE: Duration = Duration::from_secs(10);
/// Calls in progress on one connection. HTTP/2 makes further ones wait, a Stop included, so this
/// is above what the other limits let a client hold open.
pub const CALLS_PER_CONNECTION: u32 = 4096;
/// How long a lease may be taken for at a time.
pub const LEASE_TIME: RangeInclusive<Duration> =
    Duration::from_millis(100)..=Duration::from_secs(3600);
/// Refusals recorded in full before they are only counted.
pub const REFUSAL_BURST: u32 = 1000;
/// The time in which one more refusal may be recorded.
pub const REFUSAL_REFILL: Duration = Duration::from_secs(10);
/// Bytes in a profile's file.
pub const PROFILE_SIZE: usize = 64 * 1024;
/// Bytes in a workbook, as it is saved.
pub const WORKBOOK_SIZE: usize = 120 * 1024;
/// Bytes in a workbook's parts once they are unpacked, and again in the text of its cells.
pub const UNPACKED_SIZE: usize = 4 * 1024 * 1024;
/// Cells in a file's tables, each counted from its first cell to its last row and column.
pub const TABLE_CELLS: usize = 200_000;
/// Columns in a table.
pub const TABLE_COLUMNS: usize = 256;
/// Sheets in a workbook.
pub const SHEETS: usize = 32;
/// Video modes in one file.
pub const MODES: usize = 64;
/// Bytes in an image's file. A 24C512 takes 180 KiB as Intel HEX, and twice that in UTF-16.
pub const IMAGE_FILE_SIZE: usize = 1024 * 1024;
/// Bytes in a map's file.
pub const MAP_SIZE: usize = 256 * 1024;
/// Bytes in a model's own file.
pub(crate) const MODEL_SIZE: usize = 64 * 1024;
/// Bytes in the files that a model names, together.
pub(crate) const MODEL_FILES_SIZE: usize = 1024 * 1024;
/// Devices in one model.
pub(crate) const MODEL_DEVICES: usize = 16;
/// Steps in one model.
pub(crate) const MODEL_STEPS: usize = 200;
/// Open streams of runs, beside those of their starters.
pub(crate) const RUN_FOLLOWERS: usize = 128;
/// Checksums in one map.
pub const CHECKSUMS: usize = 256;
/// Dumps from which one entry of a map is proposed.
pub const DUMPS: usize = 8;
/// Bytes in one request that can carry images.
pub const IMAGE_MESSAGE_SIZE: usize = 3 * IMAGE_FILE_SIZE;
/// Requests waiting for one EEPROM. Each may hold an image.
pub const EEPROM_QUEUE_DEPTH: usize = 16;
/// Measurements in one request.
pub const MEASUREMENTS: usize = 100;
/// Open streams of Sets.
pub const SWEEPS: usize = 64;
/// Sets of one stream that may be under way, and so in doubt after a crash, on a quick disk.
pub const SWEEP_WINDOW: usize = 64;
/// The same on the slowest disk. When they all fail at once, they must leave room for others in the
/// device's queue, and for a trip's record in a watcher's backlog.
pub(crate) const WIDEST_SWEEP_WINDOW: usize = 3 * SWEEP_WINDOW;
/// Bytes that one call can have sent and unread.
pub const CALL_WINDOW: u32 = 64 * 1024;
/// The same for a connection. It is more than all its streams can fill, or they would shut out a Stop.
pub const CONNECTION_WINDOW: u32 = 4 * SWEEPS as u32 * CALL_WINDOW;

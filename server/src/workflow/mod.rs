//! Work of several steps: units, profiles, undo, alignments, procedures, EEPROMs, runs and the line.
//! Each is an ordinary client of the runtime, and none runs on its thread.

pub(crate) mod align;
pub(crate) mod eeprom;
pub(crate) mod history;
pub(crate) mod library;
pub(crate) mod line;
pub(crate) mod models;
pub(crate) mod modes;
mod parts;
pub(crate) mod procedure;
pub(crate) mod profiles;
pub(crate) mod restore;
pub(crate) mod results;
pub(crate) mod run;
pub(crate) mod serials;
mod tasks;
mod thread;
pub(crate) mod undo;
pub(crate) mod units;

pub(crate) use tasks::Tasks;
pub(crate) use thread::WorkThread;
use tokio::time::Instant;

use crate::device::{Command, Failure, Recalled, Receipt, Source};
use crate::runtime::{Context, Request, Runtime};

/// Looks values up, and writes them. The request dates from before the look-up, so a Stop that
/// comes meanwhile overtakes it.
async fn recall(
    runtime: &Runtime,
    device: &str,
    source: Source,
    look_up: impl Future<Output = Result<Recalled, Failure>>,
    mut context: Context,
) -> Result<Receipt, Failure> {
    context.first_tried.get_or_insert_with(Instant::now);
    let command = Command::Recall(source, look_up.await);
    runtime.submit(device, Request { command, context }).await
}

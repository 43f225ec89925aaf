//! Requests about EEPROMs: images, backups, maps, and a unit's values on their way in and out.

pub(crate) mod images;
mod load;
pub(crate) mod maps;
mod program;

use std::sync::Arc;

use crtbench_proto::v1::{ErrorReason, ImageFormat, StoredState};
pub(crate) use load::{Load, load};
pub(crate) use program::{Programming, program};
use sha2::{Digest, Sha256};
use tokio::time::Instant;

use super::history::Archive;
use super::parts::lease_for;
use super::tasks::turn_away;
use crate::device::eeprom::{Elsewhere, Order, Work};
use crate::device::{Failure, Receipt};
use crate::eeprom::{Geometry, entry, image};
use crate::runtime::{Context, Eeprom, Member, Runtime};

/// An image as a caller sends it.
pub(crate) struct ImageFile {
    pub content: Vec<u8>,
    pub format: ImageFormat,
}

pub(crate) async fn read(
    archive: &Archive,
    name: &str,
    context: Context,
) -> Result<Receipt, Failure> {
    let (eeprom, context) = find(&archive.runtime, name, entry::READ, context, &[]).await?;
    submit(archive, eeprom, (entry::READ, String::new()), Ok(Work::Read), context).await
}

pub(crate) async fn write(
    archive: &Archive,
    name: &str,
    file: ImageFile,
    context: Context,
) -> Result<Receipt, Failure> {
    let (eeprom, context) = find(&archive.runtime, name, entry::WRITE, context, &[]).await?;
    let contents = image::read(&file.content, file.format, Some(eeprom.spec().geometry.part));
    let work = contents.map(Work::Write).map_err(|cause| bad_file(format!("the image: {cause}")));
    let asked = fingerprint(&file.content);
    drop(file);
    submit(archive, eeprom, (entry::WRITE, asked), work, context).await
}

pub(crate) async fn restore(
    archive: &Archive,
    name: &str,
    seq: Option<u64>,
    allow_other_unit: bool,
    context: Context,
) -> Result<Receipt, Failure> {
    let (eeprom, context) = find(&archive.runtime, name, entry::RESTORE, context, &[]).await?;
    let asked = flags([
        seq.map(|seq| format!("--seq {seq}")),
        allow_other_unit.then(|| "--allow-other-unit".into()),
    ]);
    submit(
        archive,
        eeprom,
        (entry::RESTORE, asked),
        Ok(Work::Restore { seq, allow_other_unit }),
        context,
    )
    .await
}

/// The EEPROM, and the context with its lease. A script may show its chip's lease with every command.
async fn find<'a>(
    runtime: &'a Runtime,
    name: &str,
    action: &str,
    context: Context,
    leases: &[u64],
) -> Result<(&'a Arc<Eeprom>, Context), Failure> {
    match runtime.eeprom(name) {
        Ok(eeprom) => {
            let lease = lease_for(runtime, Member::Eeprom(eeprom), &context, leases);
            Ok((eeprom, Context { lease, ..context }))
        }
        Err(failure) => Err(turn_away(runtime, "", action, &context, failure).await),
    }
}

/// Adds what the EEPROM cannot know by itself: the rest of its set, and its unit's other stations.
async fn submit(
    archive: &Archive,
    eeprom: &Arc<Eeprom>,
    (action, asked): (&'static str, String),
    work: Result<Work, Failure>,
    context: Context,
) -> Result<Receipt, Failure> {
    let (spec, view) = (eeprom.spec(), eeprom.view());
    let unit = work.as_ref().ok().and_then(Work::serial).unwrap_or(view.unit()).to_owned();
    let place = |own: &Geometry| (own.part, own.address);
    let is_twin = archive.runtime.eeproms.iter().any(|other| {
        let is_alike = place(&other.spec().geometry) == place(&spec.geometry);
        is_alike && !Arc::ptr_eq(other, eeprom) && other.view().has_unit(&unit)
    });
    let mut elsewhere = None;
    if archive.line.is_some() && work.is_ok() && !unit.is_empty() {
        let (report, _) = archive.prompt_report(&unit, false).await?;
        let last = report.stored_in(&spec.geometry, spec.simulated, is_twin.then_some(&spec.name));
        elsewhere = last.filter(|last| last.station != spec.station).map(|last| Elsewhere {
            unit,
            is_unfinished: last.state() == StoredState::HalfWritten,
            station: last.station,
            seq: last.seq,
        });
    }
    let order = Order::new(action, asked, work, context.map_times(Instant::into_std));
    eeprom.submit(Order { is_twin, elsewhere, ..order }).await
}

/// A request's digest is made from this and from `flags`, so both must stay the same in every release.
fn fingerprint(file: &[u8]) -> String {
    format!("sha256:{}", hex::encode(Sha256::digest(file)))
}

fn flags(given: impl IntoIterator<Item = Option<String>>) -> String {
    given.into_iter().flatten().collect::<Vec<_>>().join(" ")
}

fn bad_file(cause: String) -> Failure {
    Failure::new(ErrorReason::BadFile, cause)
}

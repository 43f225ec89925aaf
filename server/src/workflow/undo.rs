//! Going back to a device's earlier values.

use crtbench_proto::v1::ErrorReason;

use crate::audit::{Ending, Filter, Order, Reader, Record};
use crate::device::{Failure, Recalled, Receipt, Source, Spec};
use crate::runtime::{Context, Runtime};
use crate::unit;

const PAGE: usize = 32;

pub(crate) async fn undo(
    runtime: &Runtime,
    device: &str,
    seq: u64,
    context: Context,
) -> Result<Receipt, Failure> {
    super::recall(runtime, device, Source::Undo(seq), values_at(runtime, device, seq), context)
        .await
}

async fn values_at(runtime: &Runtime, device: &str, seq: u64) -> Result<Recalled, Failure> {
    let device = runtime.device(device)?;
    let (mut reader, _slot) = runtime.read_log().await?;
    let last = reader.last_seq().await?;
    if seq > last {
        let message = format!("there is no record {seq}; the log ends with {last}");
        return Err(Failure::new(ErrorReason::NotFound, message));
    }
    // A new unit is a new chip, so the values from before it are not this one's.
    let values_or_new_unit = |record: Record| {
        let is_done = record.outcome.as_ref().is_some_and(|outcome| outcome.result == Ending::Ok);
        match unit::settings_after(&record) {
            Some(settings) => Some(Some((record.intent, settings))),
            None => (is_done && record.intent.action == "unit_begin").then_some(None),
        }
    };
    let found = find_newest(&mut reader, &device.spec, seq, values_or_new_unit).await?;
    let (intent, settings) = found.flatten().ok_or_else(|| {
        let message = format!("none of its values were known at record {seq}; choose a later one");
        Failure::new(ErrorReason::NotFound, message)
    })?;
    let note = match intent.unit {
        serial if serial.is_empty() || serial == device.view().unit => String::new(),
        serial => format!("these values were those of unit {serial}"),
    };
    let details = vec![("to", seq.to_string())];
    Ok(Recalled { chip: intent.chip, settings, mode: Some(intent.mode), details, note })
}

/// What `pick` makes of the newest record of a device that it takes, up to `newest`.
async fn find_newest<T>(
    reader: &mut Reader,
    device: &Spec,
    mut newest: u64,
    pick: impl Fn(Record) -> Option<T>,
) -> Result<Option<T>, Failure> {
    let filter = Filter { device: device.name.clone(), ..Filter::default() };
    loop {
        let page = reader.page(&filter, 1..=newest, Order::NewestFirst, PAGE).await?;
        let Some(oldest) = page.last() else { return Ok(None) };
        newest = oldest.record.seq - 1;
        let records = page.into_iter().map(|each| each.record);
        let mut own = records.filter(|each| each.intent.simulated == device.simulated);
        if let Some(found) = own.find_map(&pick) {
            return Ok(Some(found));
        }
    }
}

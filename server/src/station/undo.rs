//! Going back to a device's earlier values.

use crtbench_proto::v1::ErrorReason;

use super::{Command, Context, Failure, Recalled, Receipt, Request, Source, Station};
use crate::audit::{Ending, Filter, Order};
use crate::unit;

const PAGE: usize = 32;

impl Station {
    /// Sends the fields that have changed since record `seq` was done.
    pub async fn undo(&self, device: &str, seq: u64, context: Context) -> Result<Receipt, Failure> {
        let command = Command::Recall(Source::Undo(seq), self.values_at(device, seq).await);
        self.submit(device, Request { command, context }).await
    }

    async fn values_at(&self, device: &str, seq: u64) -> Result<Recalled, Failure> {
        let view = self.device(device)?.view();
        let (mut reader, _slot) = self.read_log().await?;
        let last = reader.last_seq().await?;
        if seq > last {
            let message = format!("there is no record {seq}; the log ends with {last}");
            return Err(Failure::new(ErrorReason::NotFound, message));
        }
        let unknown = || {
            let message =
                format!("none of its values were known at record {seq}; choose a later one");
            Failure::new(ErrorReason::NotFound, message)
        };
        let filter = Filter { device: device.to_owned(), ..Filter::default() };
        let mut newest = seq;
        loop {
            let page = reader.page(&filter, 1..=newest, Order::NewestFirst, PAGE).await?;
            newest = page.last().ok_or_else(unknown)?.record.seq - 1;
            let records = page.into_iter().map(|each| each.record);
            for record in
                records.filter(|each| each.intent.simulated == view.identity.sim.is_some())
            {
                let Some(settings) = unit::settings_after(&record) else {
                    let is_done =
                        record.outcome.is_some_and(|outcome| outcome.result == Ending::Ok);
                    if is_done && record.intent.action == "unit_begin" {
                        return Err(unknown());
                    }
                    continue;
                };
                let intent = record.intent;
                let note = match intent.unit {
                    serial if serial.is_empty() || serial == view.unit => String::new(),
                    serial => format!("these values were those of unit {serial}"),
                };
                let details = vec![("to", seq.to_string())];
                let mode = Some(intent.mode);
                return Ok(Recalled { chip: intent.chip, settings, mode, details, note });
            }
        }
    }
}

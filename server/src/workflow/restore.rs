//! Sending a unit's own values again: all of them, or those of one video mode.

use crtbench_proto::v1::{ErrorReason, LineState};
use tokio::time::Instant;

use super::history::{Archive, check_known, with_caveats};
use crate::device::{Failure, Recalled, Receipt, Source};
use crate::runtime::{Context, Identity, View};
use crate::text;
use crate::unit::{FinalValues, Report, ReportBuilder, Scope};

/// Which of a unit's values to restore.
pub struct Restore<'a> {
    /// The unit.
    pub serial: &'a str,
    /// The mode that was adjusted last, if absent.
    pub mode: Option<&'a str>,
    /// Go ahead even if newer values may exist.
    pub allow_incomplete: bool,
}

impl Archive {
    /// Writes a unit's last values for a device's chip, outputs off.
    pub async fn restore(
        &self,
        device: &str,
        wanted: Restore<'_>,
        mut context: Context,
    ) -> Result<Receipt, Failure> {
        context.first_tried.get_or_insert_with(Instant::now);
        let found = self.serials.find(wanted.serial).await;
        let serial = found.as_ref().map_or(wanted.serial, |found| &found.serial).to_owned();
        let source = Source::Unit(serial.clone(), wanted.mode.map(Into::into));
        let values = async {
            let (found, wanted) = (found?, Restore { serial: &serial, ..wanted });
            let values = self.last_values(device, &wanted).await.map(|values| (values, Vec::new()));
            let (mut values, caveats) = self.explain(&found, values).await?;
            values.note = text::clauses([values.note].into_iter().chain(caveats));
            Ok(values)
        };
        super::recall(&self.runtime, device, source, values, context).await
    }

    /// Selects a mode, and sends the fields in which its last values differ from the chip's.
    pub async fn load_mode(
        &self,
        device: &str,
        mode: &str,
        allow_incomplete: bool,
        context: Context,
    ) -> Result<Receipt, Failure> {
        let values = async {
            let serial = &self.runtime.device(device)?.view().unit;
            if serial.is_empty() {
                let message = "a mode's values are kept for a unit, and it has none; begin one \
                               (`crtbench unit begin`), or apply a profile";
                return Err(Failure::new(ErrorReason::UnitRequired, message));
            }
            self.last_values(device, &Restore { serial, mode: Some(mode), allow_incomplete }).await
        };
        super::recall(&self.runtime, device, Source::Mode(mode.into()), values, context).await
    }

    /// If a device's mode has values for its unit: a warning that the chip holds others, or else an
    /// empty text.
    pub async fn unloaded_note(&self, device: &str) -> Option<String> {
        let View { unit, mode, .. } = self.runtime.device(device).ok()?.view();
        if unit.is_empty() || mode.is_empty() {
            return None;
        }
        let (report, _) = self.prompt_report(&unit, false).await.ok()?;
        let fields = report.not_loaded(&self.runtime.recorder.station, device)?;
        Some(if fields.is_empty() {
            String::new()
        } else {
            format!(
                "the chip does not hold the unit's values for mode {mode}: it differs in {}; send \
                 them with `crtbench mode {device} {mode} --load`",
                text::clip(&text::list(fields), 100)
            )
        })
    }

    async fn last_values(&self, device: &str, wanted: &Restore<'_>) -> Result<Recalled, Failure> {
        let (identity, serial) = (&self.runtime.device(device)?.identity, wanted.serial);
        let picked = self.pick_values(serial, wanted.allow_incomplete, |report| {
            choose(report, identity, wanted).map(|values| (values.clone(), vec![values]))
        });
        picked.await.map(|(values, doubts)| recalled(serial, &values, &doubts))
    }

    /// What `pick` makes of a unit's report, and each reason why the values that it used may not be
    /// the unit's last.
    pub(super) async fn pick_values<T>(
        &self,
        serial: &str,
        allow_incomplete: bool,
        pick: impl Fn(&Report) -> Result<(T, Vec<&FinalValues>), Failure>,
    ) -> Result<(T, Vec<String>), Failure> {
        let own_report = async || {
            self.own_report(serial, Scope::VisitsAndValues).await.map(ReportBuilder::finish)
        };
        let Some(line) = &self.line else { return Ok((pick(&own_report().await?)?.0, Vec::new())) };
        // The values of the visit in hand must not wait for a line that is known to be away.
        if line.status().state == LineState::Away
            && let Ok(report) = &own_report().await
            && let Ok((picked, used)) = pick(report)
            && used.iter().all(|values| report.is_of_open_visit(values))
        {
            return Ok((picked, vec!["the line database is away".into()]));
        }

        let (mut history, _slot) = self.line_history(line, serial, true).await?;
        let report = history.report(Scope::VisitsAndValues).await?.finish();
        check_known(serial, &history.outline)?;
        let (picked, used) =
            pick(&report).map_err(|failure| with_caveats(failure, &history.outline))?;
        let mut all = Vec::new();
        for values in used {
            let (doubts, are_grave) = history.doubts_about(values).await?;
            if are_grave && !allow_incomplete {
                let message = format!(
                    "unit {serial} may have newer values than those of {} record {}, so nothing \
                     was sent: {}. Try again later, or accept these with --allow-incomplete",
                    values.station,
                    values.seq,
                    doubts.join("; ")
                );
                return Err(Failure::new(ErrorReason::Incomplete, message));
            }
            all.retain(|old| !doubts.contains(old));
            all.extend(doubts);
        }
        Ok((picked, all))
    }
}

/// What a record and a reply say of those reasons.
pub(super) fn doubt_details(doubts: &[String]) -> (Vec<(&'static str, String)>, String) {
    match doubts.join("; ") {
        all if all.is_empty() => Default::default(),
        all => (vec![("incomplete", all.clone())], format!("there may be newer values: {all}")),
    }
}

fn choose<'a>(
    report: &'a Report,
    device: &Identity,
    Restore { serial, mode, .. }: &Restore,
) -> Result<&'a FinalValues, Failure> {
    let (chip, simulated) = (device.chassis.chip.name, device.sim.is_some());
    let mut all = report.final_values();
    all.retain(|values| report.fits(values, &device.name, chip, simulated));
    all.iter().copied().rfind(|each| mode.is_none_or(|mode| each.mode == mode)).ok_or_else(|| {
        let modes = all.iter().map(|each| &*each.mode).filter(|mode| !mode.is_empty());
        let message = match mode.filter(|_| !all.is_empty()) {
            Some(mode) => text::unknown("adjusted mode", mode, modes),
            None => format!("unit {serial} has no values for this {chip}; run Initialize"),
        };
        Failure::new(ErrorReason::NotFound, message)
    })
}

fn recalled(serial: &str, values: &FinalValues, doubts: &[String]) -> Recalled {
    let mut details = vec![
        ("serial", serial.to_owned()),
        ("from", format!("{} record {}", values.station, values.seq)),
    ];
    let mut notes = Vec::new();
    if values.in_doubt {
        notes.push(
            "a write after these values failed or has no outcome, and is not among them".into(),
        );
    }
    let (incomplete, note) = doubt_details(doubts);
    details.extend(incomplete);
    notes.push(note);
    Recalled {
        chip: values.chip.clone(),
        settings: values.settings.clone(),
        mode: Some(values.mode.clone()),
        details,
        note: text::clauses(notes),
    }
}

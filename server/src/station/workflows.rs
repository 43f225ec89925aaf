//! The station's calls about units, profiles, alignments, procedures and the line.

use std::io;
use std::sync::Arc;

use crtbench_proto::v1::Verdict;
use futures_util::stream::BoxStream;
use tokio::sync::{mpsc, oneshot};

use super::align::{Conclusion, Meter};
use super::{Context, Failure, Library, Receipt, Restore, Station};
use crate::audit::{Measurement, Record};
use crate::line::Line;
use crate::profile::{Difference, Profile, Reference};
use crate::unit::{Report, ReportBuilder};
use crate::workflow::history::WithCaveats;
use crate::workflow::procedure::{self, Progress, Wanted};
use crate::workflow::{align, line, profiles, undo, units};

/// Units.
impl Station {
    /// Puts a unit on devices. `leases` are the caller's, beside the one in `context`.
    pub async fn begin_unit(
        &self,
        serial: &str,
        names: &[String],
        context: Context,
        leases: &[u64],
    ) -> Result<Vec<Receipt>, Failure> {
        units::begin(&self.archive, serial, names, context, leases).await
    }

    /// Takes a unit off its devices.
    pub async fn end_unit(
        &self,
        serial: &str,
        verdict: Verdict,
        context: Context,
        leases: &[u64],
    ) -> Result<Vec<Receipt>, Failure> {
        units::end(&self.archive, serial, verdict, context, leases).await
    }

    /// Adds measurements to a unit's record, through the first device that has it.
    pub async fn measure(
        &self,
        serial: &str,
        measurements: Vec<Measurement>,
        context: Context,
    ) -> Result<Receipt, Failure> {
        units::measure(&self.archive, serial, measurements, context).await
    }

    /// A unit's records, oldest first.
    pub async fn history(
        &self,
        serial: &str,
    ) -> Result<WithCaveats<BoxStream<'static, Result<Record, Failure>>>, Failure> {
        self.archive.history(serial).await
    }

    /// What a unit's records add up to.
    pub async fn report(&self, serial: &str) -> Result<WithCaveats<Report>, Failure> {
        self.add_up(serial).await.map(|(_, (report, caveats))| (report.finish(), caveats))
    }

    /// The serial under which a unit's records are, and its report with the measurements packed.
    pub(crate) async fn add_up(
        &self,
        serial: &str,
    ) -> Result<(String, WithCaveats<ReportBuilder>), Failure> {
        self.archive.report(serial).await
    }

    /// The serial under which the records are of the unit that this text names.
    pub(crate) async fn stored_serial(&self, given: &str) -> Result<String, Failure> {
        Ok(self.archive.serials.find(given).await?.serial)
    }

    /// Selects a video mode and sends the unit's last values in it. The outputs stay as they are.
    pub async fn load_mode(
        &self,
        device: &str,
        mode: &str,
        allow_incomplete: bool,
        context: Context,
    ) -> Result<Receipt, Failure> {
        self.archive.load_mode(device, mode, allow_incomplete, context).await
    }

    /// Writes a unit's last values for a device's chip, outputs off.
    pub async fn restore(
        &self,
        device: &str,
        wanted: Restore<'_>,
        context: Context,
    ) -> Result<Receipt, Failure> {
        self.archive.restore(device, wanted, context).await
    }

    /// Sends the fields that have changed since record `seq` was done.
    pub async fn undo(&self, device: &str, seq: u64, context: Context) -> Result<Receipt, Failure> {
        undo::undo(&self.runtime, device, seq, context).await
    }

    /// Begins an alignment, which then runs to a recorded end whatever becomes of the caller.
    /// An empty `file` means the chip's built-in recipe.
    pub async fn align(
        self: &Arc<Self>,
        device: &str,
        file: Vec<u8>,
        meter: Meter,
        context: Context,
    ) -> Result<oneshot::Receiver<Conclusion>, Failure> {
        let wanted = (file, align::Source::Caller(meter));
        align::begin((&self.runtime, &self.tasks), device, wanted, context, |own, _| own).await
    }

    /// The same with any meter, and with notes on what was noticed on the way.
    pub(crate) async fn align_with(
        &self,
        device: &str,
        file: Vec<u8>,
        source: align::Source,
        context: Context,
    ) -> Result<oneshot::Receiver<(Conclusion, Vec<String>)>, Failure> {
        let noted = |conclusion, notes| (conclusion, notes);
        align::begin((&self.runtime, &self.tasks), device, (file, source), context, noted).await
    }

    /// Begins one of a chip's own procedures.
    pub(crate) async fn begin_procedure(
        &self,
        device: &str,
        wanted: Wanted,
        context: Context,
    ) -> Result<(mpsc::Receiver<Progress>, oneshot::Receiver<procedure::Conclusion>), Failure> {
        self.procedures.begin((&self.runtime, &self.tasks), device, wanted, context).await
    }

    /// Ends this caller's procedure on a device, and waits until its fields are put back.
    pub(crate) async fn end_procedure(
        &self,
        device: &str,
        seq: Option<u64>,
        caller: &str,
    ) -> Result<(), Failure> {
        self.procedures.end(&self.device(device)?.identity.name, seq, caller).await
    }
}

/// Profiles.
impl Station {
    /// Its profiles.
    pub fn profiles(&self) -> &Library {
        &self.profiles
    }

    /// Stores a file's values as a profile. `chip` and `mode` may be left to the file.
    pub async fn import_profile(
        &self,
        name: String,
        chip: &str,
        mode: &str,
        file: Vec<u8>,
        context: Context,
    ) -> Result<(Arc<Profile>, Receipt), Failure> {
        let stored = profiles::import(&self.profiles, name, chip, mode, file, context).await;
        stored.map(|(profile, receipt)| (profile, self.modes.remark(receipt)))
    }

    /// Stores a device's values as a profile.
    pub async fn save_profile(
        &self,
        name: String,
        device: &str,
        mode: Option<String>,
        context: Context,
    ) -> Result<(Arc<Profile>, Receipt), Failure> {
        let (profile, mut receipt) =
            profiles::save(&self.runtime, &self.profiles, name, device, mode, context).await?;
        receipt.add_note(&self.archive.unloaded_note(device).await.unwrap_or_default());
        Ok((profile, self.modes.remark(receipt)))
    }

    /// Sends a profile's values as one Set.
    pub async fn apply_profile(
        &self,
        reference: &Reference,
        device: &str,
        context: Context,
    ) -> Result<Receipt, Failure> {
        let applied =
            profiles::apply(&self.runtime, &self.profiles, reference, device, context).await;
        applied.map(|receipt| self.modes.remark(receipt))
    }

    /// Where two profiles differ.
    pub fn diff_profiles(
        &self,
        own: &Profile,
        other: &Reference,
    ) -> Result<Vec<Difference>, Failure> {
        profiles::diff(&self.profiles, own, other)
    }

    /// Which of a profile's fields a device has other values for.
    pub fn diff_device(&self, profile: &Profile, device: &str) -> Result<Vec<Difference>, Failure> {
        profiles::diff_device(profile, &self.device(device)?.view())
    }
}

/// The line.
impl Station {
    /// Its link to the line.
    pub fn line(&self) -> Result<&Arc<Line>, Failure> {
        line::require(self.line.as_ref())
    }

    /// Begins to forward, and to keep a copy of each released profile, map and model, if there is a line.
    pub fn join_line(&self, address: String) -> io::Result<()> {
        let Some(own) = self.line.clone() else { return Ok(()) };
        line::join(
            &self.runtime,
            own,
            (self.profiles.clone(), self.maps.clone(), self.models().clone()),
            address,
            &self.work_thread,
        )
    }

    /// Gives every station a profile's values, and gives the line's version of it.
    pub async fn release_profile(
        self: Arc<Self>,
        reference: Reference,
        context: Context,
    ) -> Result<(Arc<Profile>, Receipt), Failure> {
        let (recorder, own) = (self.runtime.recorder.clone(), self.line.clone());
        line::release(recorder, own, &self.profiles, reference, context).await
    }

    /// Has the line take this log in place of the one that it has under the station's name.
    pub async fn rejoin_line(self: Arc<Self>, context: Context) -> Result<Receipt, Failure> {
        line::rejoin(self.runtime.recorder.clone(), self.line.clone(), context).await
    }
}

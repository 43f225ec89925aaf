//! The station's dealings with the line.

use std::io;
use std::sync::Arc;

use crtbench_proto::Named;
use crtbench_proto::v1::ErrorReason;
use tokio::sync::watch;

use super::WorkThread;
use super::eeprom::maps::Maps;
use super::library::Library;
use super::models::Models;
use crate::audit::{self, IfUnwritable, Outcome, Record};
use crate::device::{Failure, Receipt};
use crate::line::{DeviceSummary, Line, LineError, Releasable};
use crate::profile::Reference;
use crate::runtime::{Context, Device, Recorder, Runtime};
use crate::versioned::Versioned;
use crate::{limits, text};

type Details = Vec<(&'static str, String)>;

impl From<LineError> for Failure {
    fn from(error: LineError) -> Self {
        let reason = match error {
            LineError::Away(_) => ErrorReason::LineUnavailable,
            LineError::Conflict(_) | LineError::Refused(_) => ErrorReason::WrongState,
            LineError::Log(_) => ErrorReason::LogUnavailable,
        };
        Self::new(reason, error.to_string())
    }
}

pub(crate) fn require(line: Option<&Arc<Line>>) -> Result<&Arc<Line>, Failure> {
    line.ok_or_else(|| {
        let message = "this station is on no line; give its configuration a [line] section";
        Failure::new(ErrorReason::Unsupported, message)
    })
}

pub(crate) fn join(
    runtime: &Runtime,
    line: Arc<Line>,
    (profiles, maps, models): (Arc<Library>, Arc<Maps>, Arc<Models>),
    address: String,
    thread: &WorkThread,
) -> io::Result<()> {
    let devices = runtime.devices.clone();
    line.hold(profiles.released());
    line.hold(maps.released());
    line.hold(models.released());
    line.start(address, Box::new(move || devices.iter().map(|each| summary(each)).collect()))?;
    let copying = futures_util::future::join3(
        keep_copies(line.clone(), line.released(), profiles, runtime.recorder.log.fault()),
        keep_copies(line.clone(), line.released_maps(), maps, runtime.recorder.log.fault()),
        keep_copies(line.clone(), line.released_models(), models, runtime.recorder.log.fault()),
    );
    thread.handle().spawn(runtime.closing.clone().run_until_cancelled_owned(copying));
    Ok(())
}

async fn keep_copies<C: Releasable>(
    line: Arc<Line>,
    mut released: watch::Receiver<Vec<Versioned<C>>>,
    library: Arc<Library<C>>,
    mut log_fault: watch::Receiver<Option<String>>,
) {
    loop {
        let versions = released.borrow_and_update().clone();
        for version in versions {
            match library.receive(version).await {
                Err(failure) if failure.reason != ErrorReason::LogUnavailable => {
                    line.warn(failure.message)
                }
                _ => {}
            }
        }
        tokio::select! {
            Ok(()) = released.changed() => {}
            Ok(()) = log_fault.changed() => {}
        }
    }
}

/// Gives every station a profile, a map or a model, and gives the line's version of it.
pub(crate) async fn release<C: Releasable>(
    recorder: Arc<Recorder>,
    line: Option<Arc<Line>>,
    library: &Arc<Library<C>>,
    reference: Reference,
    context: Context,
) -> Result<(Arc<Versioned<C>>, Receipt), Failure> {
    let (shelves, asked) = (library.clone(), reference.to_string());
    let (caller, reason) = (context.caller.clone(), context.reason.clone());
    let releasing = async move {
        let own = Arc::unwrap_or_clone(shelves.usable(&reference)?);
        let source = format!("{}@{}", own.name, own.version);
        let own = Versioned { caller, reason, time: audit::now(), ..own };
        let is_retired = |latest: &Versioned<C>| shelves.retirement(latest).is_some();
        let released = require(line.as_ref())?.release_past(own, is_retired).await?;
        let (name, version) = (released.name.clone(), released.version.to_string());
        shelves.receive(released).await.map_err(|failure| Failure {
            message: format!(
                "{name}@{version} was released, but this station has no copy: {failure}"
            ),
            ..failure
        })?;
        Ok(vec![(C::NAME, name), ("version", version), ("source", source)])
    };
    let action = format!("{}_release", C::NAME);
    let receipt = on_line(recorder, action, asked, context, releasing).await?;
    let detail = |key| receipt.record.intent.details.get(key).cloned().unwrap_or_default();
    let released = Reference { name: detail(C::NAME), version: detail("version").parse().ok() };
    Ok((library.get(&released)?, receipt))
}

pub(crate) async fn rejoin(
    recorder: Arc<Recorder>,
    line: Option<Arc<Line>>,
    context: Context,
) -> Result<Receipt, Failure> {
    let reason = context.reason.clone();
    let rejoining = async move {
        if reason.trim().is_empty() {
            return Err(Failure::new(ErrorReason::BadRequest, "this needs a reason, for the log"));
        }
        Ok(vec![("shared_links", require(line.as_ref())?.rejoin(&reason).await?.to_string())])
    };
    on_line(recorder, "line_rejoin".into(), String::new(), context, rejoining).await
}

/// Changes the line and then records that, even if the caller hangs up.
async fn on_line(
    recorder: Arc<Recorder>,
    action: String,
    asked: String,
    context: Context,
    change: impl Future<Output = Result<Details, Failure>> + Send + 'static,
) -> Result<Receipt, Failure> {
    let task = tokio::spawn(async move {
        let digest = context.digest(&action, &asked, "");
        if let Some(first) = recorder.look_up(&context, &digest).await {
            return first;
        }
        let mut intent = recorder.intent(None, &action, &context);
        let changed = async {
            context.check_form(limits::NAME_LENGTH)?;
            let fault = recorder.log.fault().borrow().clone();
            fault.map_or(Ok(()), |cause| Err(Failure::unwritable(cause)))?;
            change.await
        };
        match changed.await {
            Ok(details) => intent.add_details(details),
            Err(failure) => {
                intent.add_details([("asked", text::clip(&asked, limits::NAME_LENGTH))]);
                return Err(recorder.turn_away(intent, failure).await);
            }
        }
        (intent.request_id, intent.digest) = (context.request_id, digest);
        let outcome = Outcome::default();
        let seq = recorder.log.note(&intent, &outcome, None, IfUnwritable::Defer).await;
        let seq = seq.unwrap_or_default();
        Ok(Arc::new(Record { seq, intent, outcome: Some(outcome) }).into())
    });
    task.await.unwrap_or_else(|_| Err(Failure::shutting_down()))
}

fn summary(device: &Device) -> DeviceSummary {
    let view = device.view();
    DeviceSummary {
        name: view.identity.name.clone(),
        chip: view.identity.chassis.chip.name.to_owned(),
        simulated: view.identity.sim.is_some(),
        state: view.state.code().name(),
        unit: view.unit,
    }
}

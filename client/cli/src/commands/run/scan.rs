//! Takes one unit after another through a model, as their serials are scanned.

use anyhow::{bail, ensure};
use crtbench_client::v1::RunEnding;
use crtbench_client::{Bench, Error, v1};
use serde_json::json;

use super::attend::Attendant;
use super::input::Input;
use super::{exit, exit_code};
use crate::output::{self, Output};
use crate::{json, words};

/// What became of each unit. `None` is a refusal.
#[derive(Default)]
struct Tally(Vec<Option<RunEnding>>);

impl Tally {
    /// Each count with its key in JSON, and its words.
    fn counts(&self) -> [(&str, &str, usize); 5] {
        let count = |ending| self.0.iter().filter(|each| **each == ending).count();
        [
            ("passed", "passed", count(Some(RunEnding::Passed))),
            ("failed", "failed", count(Some(RunEnding::Failed))),
            ("station_fault", "not judged", count(Some(RunEnding::StationFault))),
            ("aborted", "aborted", count(Some(RunEnding::Aborted))),
            ("refused", "refused", count(None)),
        ]
    }

    fn line(&self) -> String {
        let counts = self.counts().into_iter().filter(|(.., count)| *count > 0);
        let counts = words::join(counts.map(|(_, name, count)| format!("{count} {name}")), ", ");
        let units = if self.0.len() == 1 { "unit" } else { "units" };
        words::join([format!("{} {units}", self.0.len()), counts], ": ")
    }

    fn show(&self, out: Output) {
        let mut value = json!({ "event": "tally", "units": self.0.len() });
        for (key, _, count) in self.counts() {
            value[key] = count.into();
        }
        // The exit code tells the same, if nobody reads this.
        let _ = out.show(value, [self.line()]);
    }

    fn exit_code(&self) -> u8 {
        self.0.iter().map(|ending| ending.map_or(1, exit_code)).max().unwrap_or_default()
    }
}

/// `request` lacks only the serial.
pub async fn run_each(
    bench: &Bench,
    request: v1::StartRunRequest,
    out: Output,
) -> anyhow::Result<()> {
    // Otherwise a mistake would show only once the first set is on the bench.
    let model = bench.model(request.model.clone().unwrap_or_default()).await?;
    let v1::Model { name, obstacle, .. } = model.model.unwrap_or_default();
    ensure!(obstacle.is_empty(), "this station cannot run {name}: {obstacle}");

    let mut attendant = Attendant::new(bench, Input::for_serials(), out)?;
    let mut tally = Tally::default();
    let outcome = take_serials(&mut attendant, &request, &mut tally, out).await;
    tally.show(out);
    let is_whole = outcome?;
    ensure!(!tally.0.is_empty(), "no serial was given, so no unit has passed");
    exit(if is_whole { tally.exit_code() } else { exit_code(RunEnding::Aborted) })
}

/// Says whether it took every serial that there was.
async fn take_serials(
    attendant: &mut Attendant<'_>,
    request: &v1::StartRunRequest,
    tally: &mut Tally,
    out: Output,
) -> anyhow::Result<bool> {
    let is_typed = attendant.input.is_typed();
    loop {
        let asking = async {
            if is_typed {
                output::progress("Scan a serial, or press Ctrl-C to finish");
            }
            attendant.input.serial().await
        };
        let serial = tokio::select! {
            biased;
            _ = attendant.signals.received() => return Ok(is_typed),
            serial = asking => serial,
        };
        let Some(serial) = serial else { return Ok(true) };
        if attendant.output_closed.initialized() {
            bail!("standard output was closed, so {serial} is not run");
        }
        let ending = run_one(attendant, v1::StartRunRequest { serial, ..request.clone() }, out);
        let ending = ending.await?;
        tally.0.push(ending);
        // A pipe's serials may be older than the Stop, and nothing older may switch a set on.
        if ending == Some(RunEnding::Aborted) && !is_typed {
            output::progress("no more serials are taken, since a run was aborted");
            return Ok(false);
        }
        attendant.input.forget_typed_ahead().await;
        output::progress(&format!("so far, {}", tally.line()));
        output::progress("");
    }
}

async fn run_one(
    attendant: &mut Attendant<'_>,
    request: v1::StartRunRequest,
    out: Output,
) -> anyhow::Result<Option<RunEnding>> {
    let serial = request.serial.clone();
    match attendant.start(request).await {
        Ok(run) => Ok(Some(attendant.attend(run).await?)),
        Err(error) if matches!(error.downcast_ref(), Some(Error::Rejected(_))) => {
            let value =
                json!({ "event": "refused", "serial": serial, "error": json::error(&error) });
            if out.show(value, [format!("REFUSED: {serial} was not run: {error}")]).is_err() {
                let _ = attendant.output_closed.set(());
            }
            Ok(None)
        }
        Err(error) => Err(error),
    }
}

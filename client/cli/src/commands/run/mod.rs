//! `crtbench run` and `crtbench runs`.

mod attend;
mod input;
mod json;
mod questions;
mod scan;
mod text;

use anyhow::{bail, ensure};
use attend::Attendant;
use crtbench_client::{Bench, RunEvent, v1};
use input::Input;
use serde_json::Value;

use crate::output::{self, Exit, Output, table};
use crate::{parse, words};

#[derive(clap::Args)]
#[command(after_help = "Exits with 0 on a pass, 3 if the set failed, 4 on a fault of the station \
                        and 5 if the run was aborted. 1 is a refusal or any other error.")]
pub struct Command {
    /// A stored model, which `crtbench model list` shows
    #[arg(value_name = "MODEL[@VERSION]", value_parser = parse::model)]
    model: v1::ModelRef,
    /// The unit's serial number. With none, serials are read from standard input
    serial: Option<String>,
    /// Take serials from a scanner, one after another, as when no serial is given
    #[arg(long, conflicts_with = "serial")]
    scan: bool,
    /// How long the run goes on if this command dies or loses its connection [default: 3s]
    #[arg(long, value_name = "TIME", value_parser = parse::duration_message)]
    grace: Option<prost_types::Duration>,
    /// Why, for the audit log
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
    /// Make the command safe to repeat: a repeat joins the first run
    #[arg(long, value_name = "ID", requires = "serial", conflicts_with = "scan")]
    request_id: Option<String>,
}

impl Command {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        let options = v1::WriteOptions {
            reason: self.reason.unwrap_or_default(),
            request_id: self.request_id.unwrap_or_default(),
            ..Default::default()
        };
        let request = v1::StartRunRequest {
            model: Some(self.model),
            serial: String::new(),
            options: Some(options),
            grace: self.grace,
        };
        let Some(serial) = self.serial else { return scan::run_each(bench, request, out).await };
        let mut attendant = Attendant::new(bench, Input::for_answers(), out)?;
        let run = attendant.start(v1::StartRunRequest { serial, ..request }).await?;
        exit(exit_code(attendant.attend(run).await?))
    }
}

#[derive(clap::Subcommand)]
pub enum RunsCommand {
    /// List the runs that are under way
    List,
    /// Show a run from its beginning, and have no effect on it
    Follow(Chosen),
    /// Attend a run as `run` does: answer its questions, and abort it at Ctrl-C
    Rejoin(Chosen),
    /// Abort a run, and wait until its set is stopped
    Abort {
        #[command(flatten)]
        chosen: Chosen,
        /// Why, for the audit log
        #[arg(long, value_name = "TEXT")]
        reason: Option<String>,
    },
}

#[derive(clap::Args)]
pub struct Chosen {
    /// The run's id. It may be left out while just one run is under way
    id: Option<u64>,
}

impl Chosen {
    async fn id(self, bench: &Bench) -> anyhow::Result<u64> {
        if let Some(id) = self.id {
            return Ok(id);
        }
        match &bench.runs().await?[..] {
            [] => bail!("no run is under way"),
            [only] => Ok(only.id),
            several => {
                let names = several.iter().map(|run| format!("{} for {}", run.id, run.serial));
                bail!("several runs are under way; give an id: {}", words::join(names, ", "))
            }
        }
    }
}

impl RunsCommand {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        match self {
            Self::List => list(&bench.runs().await?, out),
            Self::Follow(chosen) => follow(bench, chosen.id(bench).await?, out).await,
            Self::Rejoin(chosen) => {
                let id = chosen.id(bench).await?;
                let mut attendant = Attendant::new(bench, Input::for_answers(), out)?;
                exit(exit_code(attendant.attend(bench.rejoin_run(id).await?).await?))
            }
            Self::Abort { chosen, reason } => {
                let id = chosen.id(bench).await?;
                let result = bench.abort_run(id, reason.unwrap_or_default()).await?;
                let is_safe = result.run.as_ref().is_some_and(|run| !run.stop_failed);
                let shown = Display::new(out).show(&RunEvent::Ended(result));
                ensure!(is_safe, "run {id} has ended, but its set could not be stopped");
                shown
            }
        }
    }
}

async fn follow(bench: &Bench, id: u64, out: Output) -> anyhow::Result<()> {
    let (mut run, mut display) = (bench.follow_run(id).await?, Display::new(out));
    while let Some(event) = run.next().await? {
        let shown = display.show(&event);
        if let RunEvent::Ended(result) = &event {
            return exit(exit_code(ending(result)));
        }
        // As an I/O error, a closed pipe would count as a success.
        ensure!(shown.is_ok(), "standard output was closed before the run ended");
        if let RunEvent::Question(v1::Question { text, is_closed: false, .. }) = event {
            output::progress(&format!("    waiting for an answer: {text}"));
        }
    }
    bail!("the run ended with no result")
}

fn list(runs: &[v1::Run], out: Output) -> anyhow::Result<()> {
    let row = |run: &v1::Run| {
        let (model, began) = (text::model(run), words::short_time(run.begin_time));
        [run.id.to_string(), run.serial.clone(), model, run.caller.clone(), began]
    };
    let lines = match runs {
        [] => vec!["No run is under way".into()],
        _ => table(["ID", "SERIAL", "MODEL", "BY", "BEGAN (UTC)"], runs.iter().map(row)),
    };
    out.show(Value::from_iter(runs.iter().map(json::run)), lines)
}

/// Shows one run's events.
struct Display {
    out: Output,
    progress: text::Progress,
}

impl Display {
    fn new(out: Output) -> Self {
        Self { out, progress: text::Progress::default() }
    }

    /// It fails only if standard output does.
    fn show(&mut self, event: &RunEvent) -> anyhow::Result<()> {
        let Some(value) = json::event(event) else { return Ok(()) };
        let RunEvent::Ended(result) = event else {
            if !self.out.json {
                self.progress.line(event).inspect(|line| output::progress(line));
            }
            return self.out.show(value, []);
        };
        for warning in result.run.iter().flat_map(|run| &run.warnings) {
            warn(warning);
        }
        self.out.show(value, text::result(result))
    }
}

/// For what a person must know before touching the set.
fn warn(text: &str) {
    output::progress(&format!("*** WARNING: {text} ***"));
}

fn ending(result: &v1::RunResult) -> v1::RunEnding {
    result.run.as_ref().map(v1::Run::ending).unwrap_or_default()
}

/// Every command has 1 for an error, and 2 for a wrong command line.
fn exit_code(ending: v1::RunEnding) -> u8 {
    match ending {
        v1::RunEnding::Passed => 0,
        v1::RunEnding::Unspecified => 1,
        v1::RunEnding::Failed => 3,
        v1::RunEnding::StationFault => 4,
        v1::RunEnding::Aborted => 5,
    }
}

fn exit(code: u8) -> anyhow::Result<()> {
    if code == 0 { Ok(()) } else { Err(Exit(code).into()) }
}

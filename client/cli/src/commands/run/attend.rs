//! Stays with a run to its end: shows it, answers it, and aborts it if this command must end.

use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, bail};
use crtbench_client::{Bench, Run, RunEvent, v1};
use tokio::sync::{SetOnce, watch};
use tokio::time::timeout;

use super::input::Input;
use super::{Display, ending, questions, warn};
use crate::output::{self, Output};
use crate::signals::Signals;

/// How long a signal waits for a start that is on its way, to learn which run to abort.
const START_TIME: Duration = Duration::from_secs(2);

pub struct Attendant<'a> {
    bench: &'a Bench,
    out: Output,
    pub input: Input,
    pub signals: Signals,
    /// Set once a write to standard output has failed.
    pub output_closed: SetOnce<()>,
}

impl<'a> Attendant<'a> {
    pub fn new(bench: &'a Bench, input: Input, out: Output) -> anyhow::Result<Self> {
        let signals = Signals::catch().context("cannot catch Ctrl-C")?;
        Ok(Self { bench, out, input, signals, output_closed: SetOnce::new() })
    }

    pub async fn start(&mut self, request: v1::StartRunRequest) -> anyhow::Result<Run> {
        let mut starting = pin!(self.bench.start_run(request));
        let signal = tokio::select! {
            run = &mut starting => return Ok(run?),
            signal = self.signals.received() => signal,
        };
        let Ok(run) = timeout(START_TIME, starting).await else {
            bail!(
                "ended by {signal} before the server answered; if the run has begun, the server \
                 aborts it after its grace"
            );
        };
        Ok(run?)
    }

    /// Gives the run's ending, once its result has been shown.
    pub async fn attend(&mut self, mut run: Run) -> anyhow::Result<v1::RunEnding> {
        let Self { bench, out, input, signals, output_closed } = self;
        let (id, (question, asked)) = (run.id(), watch::channel(None));
        let showing = async {
            let mut display = Display::new(*out);
            while let Some(event) = run.next().await? {
                if display.show(&event).is_err() {
                    let _ = output_closed.set(());
                }
                match event {
                    RunEvent::Ended(result) => return Ok(ending(&result)),
                    RunEvent::Question(open) if !open.is_closed => {
                        question.send_replace(Some(open));
                    }
                    RunEvent::QuestionClosed(closed) => {
                        question.send_if_modified(|open: &mut Option<v1::Question>| {
                            open.take_if(|open| open.id == closed).is_some()
                        });
                    }
                    _ => {}
                }
            }
            bail!("it ended with no result")
        };
        let aborting = async {
            let cause = tokio::select! {
                biased;
                signal = signals.received() => signal,
                _ = output_closed.wait() => "the closing of its output",
                never = questions::answer_all(bench, id, input, asked) => match never {},
            };
            output::progress("aborting the run, and stopping the set");
            bench.abort_run(id, format!("the command was ended by {cause}")).await?;
            // The result comes in the stream too, after the events that are still to be shown.
            std::future::pending().await
        };
        let ending: anyhow::Result<_> = tokio::select! {
            biased;
            ending = showing => ending,
            refused = aborting => refused,
        };
        ending.inspect_err(|_| warn("the set's outputs may still be on")).with_context(|| {
            format!("lost run {id} before its result (ask later with `crtbench runs follow {id}`)")
        })
    }
}

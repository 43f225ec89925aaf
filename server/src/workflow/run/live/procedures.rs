//! A chip's own procedure, as a step of a run.

use std::future::pending;
use std::pin::pin;
use std::time::Duration;

use crtbench_proto::v1::run_event::Event;
use crtbench_proto::v1::{self, G2Advice, ProcedureEnding, QuestionKind};

use super::{Live, by_tokio};
use crate::chip::{Indication, Procedure};
use crate::device::Failure;
use crate::model::Setback;
use crate::text;
use crate::workflow::procedure::Progress;
use crate::workflow::run::bench::{Job, Outcome};
use crate::workflow::run::checks::wanted;

const TURN_G2: &str =
    "Turn the screen grid (G2) as the indicator says, and confirm once it says there.";
const RAISE_X_RAY: &str = "raise the X-ray input now, as the service manual describes";

impl Live {
    pub(super) async fn run_procedure(
        &self,
        which: Procedure,
        within: Option<Duration>,
        job: Job<'_>,
    ) -> Outcome {
        let (own, context) = ((self.runtime(), &*self.services.tasks), by_tokio(job.context));
        let begun = self.services.procedures.begin(own, job.device, wanted(which, within), context);
        let (mut progress, ending) = begun.await?;
        let mut unable = None;
        {
            let mut confirmed = pin!(async {
                if which != Procedure::G2 {
                    return pending().await;
                }
                let kind = QuestionKind::Instruction.into();
                self.feed
                    .ask(v1::Question { kind, text: TURN_G2.into(), ..Default::default() })
                    .await
            });
            let mut last = String::new();
            loop {
                let news = tokio::select! {
                    news = progress.recv() => news,
                    () = job.halted.cancelled() => None,
                    reply = &mut confirmed => {
                        unable = reply.err();
                        None
                    }
                };
                let Some(news) = news else { break };
                if let Some(note) = note(which, news).filter(|note| *note != last) {
                    self.feed.tell(Event::Note(note.clone()));
                    last = note;
                }
            }
        }
        // That asks it to end, and to put back what it has borrowed.
        progress.close();
        let conclusion = ending.await.map_err(|_| Failure::shutting_down())?;
        match (conclusion.ending, unable) {
            (_, Some(cause)) => Err(Setback::station_fault(cause)),
            (ProcedureEnding::Passed, _) => Ok(conclusion.summary),
            (ProcedureEnding::Failed, _)
                if !job.halted.is_cancelled() || which == Procedure::XRayTest =>
            {
                Err(Setback::bad_set(conclusion.summary))
            }
            (
                ProcedureEnding::Failed
                | ProcedureEnding::Interrupted
                | ProcedureEnding::Unspecified,
                _,
            ) => Err(Setback::station_fault(conclusion.summary)),
        }
    }
}

fn note(which: Procedure, news: Progress) -> Option<String> {
    match news {
        Progress::Began(_) => (which == Procedure::XRayTest).then(|| RAISE_X_RAY.into()),
        Progress::G2 { indication: Indication { advice, doubt }, .. } => {
            let words = match advice {
                G2Advice::Up => "G2: turn it up",
                G2Advice::Down => "G2: turn it down",
                G2Advice::There => "G2: there",
                G2Advice::Wait | G2Advice::Unspecified => "G2: hold still",
            };
            Some(text::clauses([words.into(), doubt.into()]))
        }
        Progress::Trial { .. } => None,
    }
}

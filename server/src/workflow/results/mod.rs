//! Questions about many units, and keeping the summaries that answer them up to date.

mod chore;
mod own;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use chore::Chore;
use crtbench_proto::v1::{self, ErrorReason, LineState};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::WorkThread;
use super::history::{WithCaveats, alone};
use crate::audit::{self, Log, Summaries, SummariesError};
use crate::device::Failure;
use crate::line::Line;
use crate::results::{ControlSpread, Question};
use crate::runtime::Runtime;

/// How long a question waits for the summaries. A caller's own deadline is 10 s by default.
const PATIENCE: Duration = Duration::from_secs(6);
/// What is left of that even after a slow line.
const LEAST_PATIENCE: Duration = Duration::from_millis(1500);
/// A server that has just started is busy sending its backlog and checking its chain.
const SETTLING: Duration = Duration::from_secs(120);
/// Passes over the station's file at one time. Each keeps a core busy.
const PASSES: usize = 2;

pub(crate) struct Results {
    shared: Arc<Shared>,
    passes: Arc<Semaphore>,
    _thread: WorkThread,
}

struct Shared {
    log: Log,
    line: Option<Arc<Line>>,
    own: Chore,
    of_line: Chore,
    /// A question has found the station's file damaged.
    is_damaged: AtomicBool,
    started: Instant,
    has_ended_visit: Arc<AtomicBool>,
}

/// A question that has seen every unit.
pub(crate) struct Answer<Q> {
    pub question: Q,
    pub caveats: Vec<String>,
    pub is_of_line: bool,
}

impl Results {
    /// It reads nothing yet, so an old log does not hold up the start.
    pub fn start(
        runtime: &Runtime,
        line: Option<Arc<Line>>,
        has_ended_visit: Arc<AtomicBool>,
    ) -> Self {
        let (log, own, of_line) = (runtime.recorder.log.clone(), Chore::new(), Chore::new());
        let shared = Arc::new(Shared {
            log,
            line,
            own,
            of_line,
            is_damaged: false.into(),
            started: Instant::now(),
            has_ended_visit,
        });
        let (thread, worker) = (WorkThread::yielding("results"), shared.clone());
        thread.handle().spawn(runtime.closing.clone().run_until_cancelled_owned(async move {
            tokio::join!(worker.keep_own(), worker.keep_line());
        }));
        Self { shared, passes: Arc::new(Semaphore::new(PASSES)), _thread: thread }
    }

    /// From the line if there is one, unless it is away or only this station's log is wanted.
    pub async fn ask<Q: Question>(&self, question: Q, own_log: bool) -> Result<Answer<Q>, Failure> {
        let (deadline, mut away) = (Instant::now() + PATIENCE, None);
        if let Some(line) = self.shared.line.as_ref().filter(|_| !own_log) {
            match self.ask_line(line, question.clone(), deadline).await {
                Ok(answer) => return Ok(answer),
                Err(cause) => away = Some(alone(cause)),
            }
        }
        let pass = move |file: &Summaries| {
            let mut question = question.clone();
            file.answer(&mut question).map(|()| question)
        };
        let (question, caveats) = self.ask_own(pass, deadline).await?;
        Ok(Answer {
            question,
            caveats: away.into_iter().chain(caveats).collect(),
            is_of_line: false,
        })
    }

    /// Each control's spread on this station. Its reply has no place for a caveat.
    pub async fn spread(&self, wanted: v1::ListSpreadRequest) -> Result<Vec<v1::Spread>, Failure> {
        let pass = move |file: &Summaries| {
            let mut spread = ControlSpread::new(wanted.clone(), audit::now());
            file.spread(&mut spread).map(|()| spread.finish())
        };
        let (rows, mut caveats) = self.ask_own(pass, Instant::now() + PATIENCE).await?;
        caveats.pop().map_or(Ok(rows), |cause| Err(Failure::new(ErrorReason::WrongState, cause)))
    }

    async fn ask_line<Q: Question>(
        &self,
        line: &Line,
        mut question: Q,
        deadline: Instant,
    ) -> Result<Answer<Q>, String> {
        let status = line.status();
        if status.state == LineState::Away {
            return Err(status.problem);
        }
        let mut caveats = line.wait_for_stations().await.map_err(|error| error.to_string())?;
        match self.shared.of_line.ask(left_until(deadline)).await {
            Some(result) => result?,
            None => caveats.push(still_reading("the line's records")),
        }
        line.answer(&mut question).await.map_err(|error| error.to_string())?;
        Ok(Answer { question, caveats, is_of_line: true })
    }

    async fn ask_own<T: Send + 'static>(
        &self,
        pass: impl Fn(&Summaries) -> Result<T, SummariesError> + Clone + Send + 'static,
        deadline: Instant,
    ) -> Result<WithCaveats<T>, Failure> {
        let path = self.shared.log.summaries_path();
        let failure = |cause: String| {
            let message = format!("cannot use the summaries in {}: {cause}", path.display());
            Failure::new(ErrorReason::LogUnavailable, message)
        };
        let mut may_mend = true;
        loop {
            let caveat = match self.shared.own.ask(left_until(deadline)).await {
                Some(result) => result.map(|()| None).map_err(failure)?,
                None => Some(still_reading("this station's log")),
            };
            let place = self.passes.clone().acquire_owned().await.expect("it is never closed");
            let (path, pass) = (path.clone(), pass.clone());
            let passed = tokio::task::spawn_blocking(move || {
                let _held_until_the_end = place;
                pass(&Summaries::open(&path)?)
            });
            match passed.await.map_err(|_| Failure::shutting_down())? {
                Ok(answer) => return Ok((answer, caveat.into_iter().collect())),
                Err(SummariesError::Damaged(_)) if std::mem::take(&mut may_mend) => {
                    self.shared.is_damaged.store(true, Ordering::Relaxed);
                }
                Err(error) => return Err(failure(error.to_string())),
            }
        }
    }
}

impl Shared {
    /// Whether to sum up with nobody asking.
    fn is_due(&self) -> bool {
        self.has_ended_visit.load(Ordering::Relaxed) || self.started.elapsed() >= SETTLING
    }

    async fn keep_own(&self) {
        let round = || async {
            let is_damaged = self.is_damaged.swap(false, Ordering::Relaxed);
            own::sum_up(&self.log, is_damaged).await.map_err(|error| error.to_string())
        };
        self.own.keep_doing(|| self.is_due().then(|| self.log.progress().synced), round).await
    }

    /// A station does this after its own work, so the views need nobody to ask.
    async fn keep_line(&self) {
        let Some(line) = &self.line else { return };
        let round = || async { line.sum_up().await.map_err(|error| error.to_string()) };
        let mark = || {
            (self.is_due() && line.status().state == LineState::Online)
                .then(|| line.forwarded_link())
        };
        self.of_line.keep_doing(mark, round).await
    }
}

fn left_until(deadline: Instant) -> Duration {
    deadline.saturating_duration_since(Instant::now()).max(LEAST_PATIENCE)
}

fn still_reading(what: &str) -> String {
    format!("the server is still reading {what}, so units are missing; ask again soon")
}

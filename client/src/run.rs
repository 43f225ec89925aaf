//! Runs, which take one unit through a model.

use std::time::Duration;

use crtbench_proto::v1::run_event::Event;
use crtbench_proto::v1::run_service_client::RunServiceClient;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};
use tonic::{Response, Status};

use crate::device::ensure_request_id;
use crate::link::{FIRST_RETRY, Link, SLOWEST_RETRY, rpc};
use crate::{Bench, Error, Reading, Result, v1};

/// Added to the deadline of an abort, which may have to wait for a write to an EEPROM.
const ENDING_TIME: Duration = Duration::from_secs(60);
/// A stream that stays open this long has got through, even if the run has had nothing to tell.
const STEADY: Duration = Duration::from_secs(1);

type Events = BoxStream<'static, Result<v1::RunEvent, Status>>;

/// What a run tells. The first is `Began`, and the last is `Ended`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum RunEvent {
    /// The run, and what it is going to do.
    Began(v1::RunBegan),
    /// An attempt at a step has begun.
    StepBegan(v1::StepBegan),
    /// A step has measured something.
    Reading(v1::RunReading),
    /// Something for the operator to read.
    Note(String),
    /// It waits for [`Bench::answer_question`], unless it `is_closed`.
    Question(v1::Question),
    /// The question with this id has been answered, or is no longer wanted.
    QuestionClosed(u64),
    /// An attempt at a step has ended.
    StepEnded(v1::StepResult),
    /// The run has ended, well or badly.
    Ended(v1::RunResult),
}

/// The answer to a run's question.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Answer {
    /// An instruction has been carried out.
    Done,
    /// Yes, or no.
    YesNo(bool),
    /// A number for each of the question's quantities.
    Numbers(Reading),
    /// Why it cannot be answered. The step ends as a fault of the station.
    Cannot(String),
}

/// A run's events. If the connection breaks it joins the run again, and repeats none of them.
///
/// A run that nobody attends is aborted after its grace, which is 3 s by default. So dropping
/// this ends the run, unless it came from [`Bench::follow_run`]. Only [`Run::abort`] ends it at
/// once, and waits until the set is stopped.
#[must_use = "dropping it aborts the run"]
pub struct Run {
    bench: Bench,
    id: u64,
    events: mpsc::UnboundedReceiver<Result<RunEvent>>,
    /// A task, so that the run is attended while the caller waits for a person.
    feed: JoinHandle<()>,
    end: Option<Result<v1::RunResult>>,
}

/// Opens a stream, and waits for its first event, since a refusal may come in its place.
macro_rules! open {
    ($link:expr, $method:ident, $message:expr) => {
        $link.open_patiently(
            |channel, request| async move {
                let replies = RunServiceClient::new(channel).$method(request).await?.into_inner();
                let mut rest = replies.map_ok(|reply| reply.event.unwrap_or_default()).boxed();
                let first = rest.try_next().await?;
                let first = first.ok_or_else(|| Status::unavailable("it ended the stream"))?;
                Ok(Response::new((first, rest)))
            },
            $message,
        )
    };
}

impl Bench {
    /// Starts a run. A refusal means that nothing was sent to any chip. A request id is made up if
    /// the request has none.
    pub async fn start_run(&self, mut request: v1::StartRunRequest) -> Result<Run> {
        let request_id = ensure_request_id(request.options.get_or_insert_default());
        let grace = request.grace.and_then(|grace| grace.try_into().ok()).unwrap_or_default();
        let opened = open!(self.link, start_run, request).await;
        let opened = opened.map_err(|error| error.with_request_id(request_id))?;
        Run::new(self, opened, Some(grace))
    }

    /// Attends a run as its starter does, from its first event.
    pub async fn rejoin_run(&self, id: u64) -> Result<Run> {
        let opened = open!(self.link, rejoin_run, v1::RejoinRunRequest { id, after: 0 }).await?;
        Run::new(self, opened, Some(Duration::ZERO))
    }

    /// Watches a run from its first event, and has no effect on it. It may have ended.
    pub async fn follow_run(&self, id: u64) -> Result<Run> {
        let opened = open!(self.link, follow_run, v1::FollowRunRequest { id, after: 0 }).await?;
        Run::new(self, opened, None)
    }

    /// The runs that are under way, oldest first.
    pub async fn runs(&self) -> Result<Vec<v1::Run>> {
        Ok(self.link.call(rpc!(RunServiceClient::list_runs), v1::ListRunsRequest {}).await?.runs)
    }

    /// Answers a run's open question. A refused answer leaves it open.
    pub async fn answer_question(&self, run: u64, question: u64, answer: Answer) -> Result<()> {
        let mut message = v1::AnswerQuestionRequest { run, question, ..Default::default() };
        match answer {
            Answer::Done => {}
            Answer::YesNo(yes) => message.yes = Some(yes),
            Answer::Numbers(values) => message.values = values,
            // An empty error would confirm an instruction.
            Answer::Cannot(why) if why.is_empty() => message.error = "no cause was given".into(),
            Answer::Cannot(why) => message.error = why,
        }
        self.link.call(rpc!(RunServiceClient::answer_question), message).await.map(drop)
    }

    /// Aborts a run, and waits for its end. A run that has ended is left as it is.
    pub async fn abort_run(&self, id: u64, reason: impl Into<String>) -> Result<v1::RunResult> {
        let message = v1::AbortRunRequest { id, reason: reason.into() };
        let link = self.link.allowing(ENDING_TIME);
        Ok(link.call(rpc!(RunServiceClient::abort_run), message).await?.result.unwrap_or_default())
    }
}

impl Run {
    /// `grace` is given if the run is attended, and not merely followed.
    fn new(
        bench: &Bench,
        (first, rest): (v1::RunEvent, Events),
        grace: Option<Duration>,
    ) -> Result<Self> {
        let Some(Event::Began(v1::RunBegan { run: Some(run), .. })) = &first.event else {
            return Err(Error::no_answer("its stream did not begin with the run"));
        };
        let (id, (sender, events)) = (run.id, mpsc::unbounded_channel());
        let mut feed = Feed {
            link: bench.link.allowing(grace.unwrap_or_default()),
            id,
            attends: grace.is_some(),
            after: 0,
            steps: Vec::new(),
            sender,
        };
        let feed = tokio::spawn(async move {
            let stream = futures_util::stream::iter([Ok(first)]).chain(rest).boxed();
            if let Err(error) = feed.pass_on_all(stream).await {
                let _ = feed.sender.send(Err(error));
            }
        });
        Ok(Self { bench: bench.clone(), id, events, feed, end: None })
    }

    /// What other clients follow, rejoin or abort it by.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// The next event, or nothing after [`RunEvent::Ended`]. Dropping the future loses none.
    /// An error means that the run could not be joined again, so its ending is not known.
    pub async fn next(&mut self) -> Result<Option<RunEvent>> {
        if let Some(end) = &self.end {
            return end.as_ref().map(|_| None).map_err(Error::clone);
        }
        let event = self.events.recv().await;
        let event = event.unwrap_or_else(|| Err(Error::no_answer("its runtime has shut down")));
        match &event {
            Ok(RunEvent::Ended(result)) => self.end = Some(Ok(result.clone())),
            Ok(_) => {}
            Err(error) => self.end = Some(Err(error.clone())),
        }
        event.map(Some)
    }

    /// Waits for its end, and leaves its questions to other clients. A run that did not pass is
    /// no error here: see the result's `run.ending`.
    pub async fn finish(mut self) -> Result<v1::RunResult> {
        loop {
            match self.end.take() {
                Some(end) => return end,
                None => self.next().await?,
            };
        }
    }

    /// As [`Bench::answer_question`].
    pub async fn answer(&self, question: u64, answer: Answer) -> Result<()> {
        self.bench.answer_question(self.id, question, answer).await
    }

    /// As [`Bench::abort_run`].
    pub async fn abort(&self, reason: impl Into<String>) -> Result<v1::RunResult> {
        self.bench.abort_run(self.id, reason).await
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        self.feed.abort();
    }
}

/// Reads a run's stream, across lost connections.
struct Feed {
    link: Link,
    id: u64,
    attends: bool,
    /// The number of the last event.
    after: u64,
    /// The attempts whose ends have been passed on.
    steps: Vec<(Option<v1::Step>, u32)>,
    sender: mpsc::UnboundedSender<Result<RunEvent>>,
}

impl Feed {
    async fn pass_on_all(&mut self, mut stream: Events) -> Result<()> {
        let mut last_contact = Instant::now();
        loop {
            let opened = Instant::now();
            let lost = loop {
                let event = match stream.try_next().await {
                    Ok(Some(event)) => event,
                    Ok(None) => break Error::no_answer("it ended the stream"),
                    Err(status) => break Error::from_status(status),
                };
                if self.pass_on(event) {
                    return Ok(());
                }
                last_contact = Instant::now();
            };
            // A proxy may open a stream and then end it, again and again. That is all one gap.
            if opened.elapsed() >= STEADY {
                last_contact = Instant::now();
            }
            if !lost.is_outage() || last_contact.elapsed() >= self.link.timeout {
                return Err(lost);
            }
            sleep(last_contact.elapsed().clamp(FIRST_RETRY, SLOWEST_RETRY)).await;
            stream = self.reopen().await?;
        }
    }

    /// It waits for no first event, since a run has none to give while its question is open.
    async fn reopen(&mut self) -> Result<Events> {
        let Self { link, id, after, .. } = self;
        let (id, after) = (*id, *after);
        Ok(if self.attends {
            let message = v1::RejoinRunRequest { id, after };
            let replies = link.open_patiently(rpc!(RunServiceClient::rejoin_run), message).await?;
            replies.map_ok(|reply| reply.event.unwrap_or_default()).boxed()
        } else {
            let message = v1::FollowRunRequest { id, after };
            let replies = link.open_patiently(rpc!(RunServiceClient::follow_run), message).await?;
            replies.map_ok(|reply| reply.event.unwrap_or_default()).boxed()
        })
    }

    /// Says whether that was the last event.
    fn pass_on(&mut self, v1::RunEvent { number, event }: v1::RunEvent) -> bool {
        self.after = number;
        let is_last = matches!(event, Some(Event::Result(_)));
        match event {
            Some(Event::Began(began)) => self.send(RunEvent::Began(began)),
            Some(Event::StepBegan(began)) => self.send(RunEvent::StepBegan(began)),
            Some(Event::Reading(reading)) => self.send(RunEvent::Reading(reading)),
            Some(Event::Note(note)) => self.send(RunEvent::Note(note)),
            Some(Event::Question(question)) => self.send(RunEvent::Question(question)),
            Some(Event::QuestionClosed(id)) => self.send(RunEvent::QuestionClosed(id)),
            Some(Event::StepEnded(step)) => self.send_once(step),
            Some(Event::Result(result)) => {
                // A run that is told from the log is numbered afresh, so `after` may skip steps.
                for step in result.run.iter().flat_map(|run| &run.steps) {
                    self.send_once(step.clone());
                }
                self.send(RunEvent::Ended(result));
            }
            None => {}
        }
        is_last
    }

    fn send_once(&mut self, ended: v1::StepResult) {
        let attempt = (ended.step.clone(), ended.attempt);
        if !self.steps.contains(&attempt) {
            self.steps.push(attempt);
            self.send(RunEvent::StepEnded(ended));
        }
    }

    fn send(&self, event: RunEvent) {
        // If the handle has been dropped, this task is about to be aborted.
        let _ = self.sender.send(Ok(event));
    }
}

//! What a run tells its followers, and what they tell it.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crtbench_proto::v1::run_event::Event;
use crtbench_proto::v1::{self, ErrorReason, QuestionKind};
use futures_util::{Stream, stream};
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::bench::Reply;
use crate::device::Failure;
use crate::instrument::check_values;
use crate::record::Number;
use crate::{limits, text};

/// Beyond this many events, the oldest reading is forgotten for each new one.
const MOST_EVENTS: usize = 2000;

pub(crate) struct Feed {
    told: watch::Sender<Told>,
    /// How many streams are keeping it alive.
    attendants: watch::Sender<usize>,
    cause_of_abort: OnceLock<String>,
    pub(super) aborted: CancellationToken,
}

/// A follower reads on from its own place in this, so a slow one holds nothing up.
#[derive(Default)]
struct Told {
    run: v1::Run,
    events: Vec<v1::RunEvent>,
    count: u64,
    step: String,
    open: Option<(v1::Question, oneshot::Sender<Result<Reply, String>>)>,
    result: Option<v1::RunResult>,
}

/// Keeps a run alive until it is dropped.
pub(crate) struct Attendant(Arc<Feed>);

impl Drop for Attendant {
    fn drop(&mut self) {
        self.0.attendants.send_modify(|count| *count -= 1);
    }
}

/// Closes a question when it is dropped.
struct Asked<'a>(&'a Feed, u64);

impl Drop for Asked<'_> {
    fn drop(&mut self) {
        self.0.told.send_modify(|told| {
            told.open = None;
            told.push(Event::QuestionClosed(self.1));
        });
    }
}

impl Told {
    fn push(&mut self, event: Event) {
        match &event {
            Event::StepBegan(began) => self.step = began.step.clone().unwrap_or_default().name,
            Event::StepEnded(result) => self.run.steps.push(result.clone()),
            Event::Result(result) => self.result = Some(result.clone()),
            Event::Began(_) | Event::Reading(_) | Event::Note(_) => {}
            Event::Question(_) | Event::QuestionClosed(_) => {}
        }
        if self.events.len() >= MOST_EVENTS {
            let is_minor =
                |it: &v1::RunEvent| matches!(it.event, Some(Event::Reading(_) | Event::Note(_)));
            self.events.iter().position(is_minor).map(|oldest| self.events.remove(oldest));
        }
        self.count += 1;
        self.events.push(v1::RunEvent { number: self.count, event: Some(event) });
    }

    /// The result comes even to a follower that claims to have had it, so every stream ends with it.
    fn next_after(&self, number: u64) -> Option<v1::RunEvent> {
        let next = self.events.get(self.events.partition_point(|each| each.number <= number));
        let mut next = next.or(self.events.last().filter(|_| self.result.is_some()))?.clone();
        if let Some(Event::Question(question)) = &mut next.event {
            question.is_closed = self.open.as_ref().is_none_or(|(open, _)| open.id != question.id);
        }
        Some(next)
    }
}

impl Feed {
    /// Its first event is the run's beginning.
    pub fn new(run: v1::Run, steps: Vec<v1::Step>) -> Arc<Self> {
        let mut told = Told { run: run.clone(), ..Told::default() };
        told.push(Event::Began(v1::RunBegan { run: Some(run), steps }));
        Arc::new(Self {
            told: watch::Sender::new(told),
            attendants: watch::Sender::new(0),
            cause_of_abort: OnceLock::new(),
            aborted: CancellationToken::new(),
        })
    }

    /// The run so far.
    pub fn run(&self) -> v1::Run {
        self.told.borrow().run.clone()
    }

    pub fn id(&self) -> u64 {
        self.told.borrow().run.id
    }

    pub fn tell(&self, event: Event) {
        self.told.send_modify(|told| told.push(event));
    }

    /// Its events after this number, up to its result. `held` is dropped with the stream.
    pub fn events<T>(&self, after: u64, held: T) -> impl Stream<Item = v1::RunEvent> + use<T> {
        stream::unfold(Some((self.told.subscribe(), after, held)), async |state| {
            let (mut told, after, held) = state?;
            loop {
                let next = told.borrow_and_update().next_after(after);
                if let Some(event) = next {
                    let goes_on = !matches!(event.event, Some(Event::Result(_)));
                    let state = goes_on.then_some((told, event.number, held));
                    return Some((event, state));
                }
                told.changed().await.ok()?;
            }
        })
    }

    pub async fn result(&self) -> v1::RunResult {
        let mut told = self.told.subscribe();
        let ended = told.wait_for(|told| told.result.is_some()).await;
        ended.ok().and_then(|told| told.result.clone()).unwrap_or_default()
    }

    pub fn attend(self: &Arc<Self>) -> Attendant {
        self.attendants.send_modify(|count| *count += 1);
        Attendant(self.clone())
    }

    /// Aborts the run once nobody has attended it for this long.
    pub async fn abort_if_left(&self, grace: Duration) {
        let mut attendants = self.attendants.subscribe();
        while attendants.wait_for(|&count| count == 0).await.is_ok() {
            if timeout(grace, attendants.wait_for(|&count| count > 0)).await.is_err() {
                return self.abort("its starter went away, and nobody rejoined it".into());
            }
        }
    }

    /// The first cause is the one that is kept.
    pub fn abort(&self, cause: String) {
        let _ = self.cause_of_abort.set(cause);
        self.aborted.cancel();
    }

    pub fn cause_of_abort(&self) -> Option<String> {
        self.cause_of_abort.get().cloned()
    }

    /// A run asks one question at a time. It stays open until it is answered, or this is dropped.
    pub(super) async fn ask(&self, mut question: v1::Question) -> Result<Reply, String> {
        let (reply, answer) = oneshot::channel();
        self.told.send_modify(|told| {
            question.id = told.count + 1;
            if question.step.is_empty() {
                question.step.clone_from(&told.step);
            }
            told.open = Some((question.clone(), reply));
            told.push(Event::Question(question.clone()));
        });
        let _asked = Asked(self, question.id);
        answer.await.unwrap_or_else(|_| Err("its question was closed".into()))
    }

    /// A refused answer leaves the question open.
    pub fn answer(&self, answer: v1::AnswerQuestionRequest, caller: String) -> Result<(), Failure> {
        let id = answer.question;
        let gone = format!("question {id} is not open: it was answered, or is no longer wanted");
        let mut result = Err(Failure::new(ErrorReason::NotFound, gone));
        self.told.send_if_modified(|told| {
            let Some((question, _)) = told.open.as_ref().filter(|(open, _)| open.id == id) else {
                return false;
            };
            let reply = reply_to(question, answer, caller);
            result =
                reply.map(|reply| told.open.take().map(|(_, asker)| asker.send(reply))).map(drop);
            false
        });
        result
    }
}

fn reply_to(
    question: &v1::Question,
    v1::AnswerQuestionRequest { yes, values, error, .. }: v1::AnswerQuestionRequest,
    caller: String,
) -> Result<Result<Reply, String>, Failure> {
    if !error.is_empty() {
        let error = text::reveal(&text::clip(&error, limits::REASON_LENGTH));
        return Ok(Err(format!("{caller} could not do it: {error}")));
    }
    let checked = match (question.kind() == QuestionKind::YesNo, yes) {
        (true, None) => Err("the question wants a yes or a no".into()),
        (false, Some(_)) => Err("the question does not ask for a yes or a no".into()),
        _ if values.values().any(|&value| Number(value).is_overload()) => {
            Err("that is how an instrument says that it is overloaded or has no reading".into())
        }
        _ => check_values(&question.quantities, &values),
    };
    checked.map_err(|cause| Failure::new(ErrorReason::BadRequest, cause))?;
    Ok(Ok(Reply { yes: yes.unwrap_or_default(), values, caller }))
}

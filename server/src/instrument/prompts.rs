//! What instruments are waiting to hear from a person or from a page.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crtbench_proto::v1::{self, ErrorReason};
use futures_util::{Stream, stream};
use tokio::sync::{Semaphore, oneshot, watch};

use crate::device::Failure;
use crate::{limits, text};

/// The open prompts, of which an instrument has at most one.
pub(crate) struct Prompts {
    open: watch::Sender<BTreeMap<u64, Waiting>>,
    next_id: AtomicU64,
    watchers: Arc<Semaphore>,
}

struct Waiting {
    prompt: v1::Prompt,
    reply: oneshot::Sender<Result<Answer, String>>,
}

pub(super) struct Answer {
    pub values: BTreeMap<String, f64>,
    pub caller: String,
}

/// Closes a prompt when it is dropped.
struct Asked<'a>(&'a Prompts, u64);

impl Drop for Asked<'_> {
    fn drop(&mut self) {
        self.0.close(self.1);
    }
}

impl Prompts {
    pub(super) fn new() -> Self {
        // So that an answer meant for the last server fits no prompt of this one.
        let first_id = u64::from(getrandom::u32().unwrap_or_default()) + 1;
        Self {
            open: watch::Sender::default(),
            next_id: first_id.into(),
            watchers: Arc::new(Semaphore::new(limits::PROMPT_WATCHERS)),
        }
    }

    /// Keeps the prompt open until it is answered, or this future is dropped.
    pub(super) async fn ask(&self, prompt: v1::Prompt) -> Result<Answer, String> {
        let (id, (reply, answer)) =
            (self.next_id.fetch_add(1, Ordering::Relaxed), oneshot::channel());
        let waiting = Waiting { prompt: v1::Prompt { id, ..prompt }, reply };
        self.open.send_modify(|open| drop(open.insert(id, waiting)));
        let _asked = Asked(self, id);
        answer.await.unwrap_or_else(|_| Err("its prompt was closed".into()))
    }

    /// A refused answer leaves the prompt open.
    pub fn answer(&self, answer: v1::AnswerPromptRequest, caller: String) -> Result<(), Failure> {
        let v1::AnswerPromptRequest { id, values, error } = answer;
        let gone = || {
            let message =
                format!("prompt {id} is not open: it was answered, or is no longer wanted");
            Failure::new(ErrorReason::NotFound, message)
        };
        let wanted = self.open.borrow().get(&id).map(|open| open.prompt.quantities.clone());
        let wanted = wanted.ok_or_else(gone)?;
        let answer = if error.is_empty() {
            check_values(&wanted, &values)
                .map_err(|it| Failure::new(ErrorReason::BadRequest, it))?;
            Ok(Answer { values, caller })
        } else {
            let error = text::reveal(&text::clip(&error, limits::REASON_LENGTH));
            Err(format!("{caller} could not do it: {error}"))
        };
        self.close(id).and_then(|waiting| waiting.reply.send(answer).ok()).ok_or_else(gone)
    }

    /// Answers a prompt with values that have been checked, and with who gave them, if it is still open.
    pub fn settle(&self, id: u64, answer: Result<(BTreeMap<String, f64>, String), String>) {
        let answer = answer.map(|(values, caller)| Answer { values, caller });
        self.close(id).map(|waiting| waiting.reply.send(answer));
    }

    fn close(&self, id: u64) -> Option<Waiting> {
        let mut closed = None;
        self.open.send_if_modified(|open| {
            closed = open.remove(&id);
            closed.is_some()
        });
        closed
    }

    /// A watcher is told how the open prompts differ from those that it knows, so a slow one
    /// builds up no backlog.
    pub(super) fn watch(
        &self,
        instruments: Vec<String>,
    ) -> Result<impl Stream<Item = v1::WatchPromptsResponse> + use<>, Failure> {
        let slot = self.watchers.clone().try_acquire_owned().map_err(|_| {
            let message = "too many streams of prompts are open; close one, or try again later";
            Failure::new(ErrorReason::Busy, message)
        })?;
        let watcher = Watcher { open: self.open.subscribe(), instruments, known: Vec::new() };
        Ok(stream::unfold((watcher, slot), async |(mut watcher, slot)| {
            loop {
                match watcher.news() {
                    Some(news) => return Some((news, (watcher, slot))),
                    None => watcher.open.changed().await.ok()?,
                }
            }
        }))
    }
}

struct Watcher {
    open: watch::Receiver<BTreeMap<u64, Waiting>>,
    instruments: Vec<String>,
    known: Vec<v1::Prompt>,
}

impl Watcher {
    fn news(&mut self) -> Option<v1::WatchPromptsResponse> {
        let open = self.open.borrow_and_update();
        if let Some(index) = self.known.iter().position(|prompt| !open.contains_key(&prompt.id)) {
            let prompt = Some(self.known.remove(index));
            return Some(v1::WatchPromptsResponse { prompt, closed: true });
        }
        let is_wanted = |name| self.instruments.is_empty() || self.instruments.contains(name);
        let mut prompts = open.values().map(|waiting| &waiting.prompt);
        let new = prompts.find(|it| is_wanted(&it.instrument) && !self.known.contains(it))?.clone();
        self.known.push(new.clone());
        Some(v1::WatchPromptsResponse { prompt: Some(new), closed: false })
    }
}

pub(crate) fn check_values(
    wanted: &[String],
    values: &BTreeMap<String, f64>,
) -> Result<(), String> {
    if let Some(name) = wanted.iter().find(|it| !values.get(*it).is_some_and(|it| it.is_finite())) {
        return Err(format!("the answer needs a finite number for `{name}`"));
    }
    match values.keys().find(|name| !wanted.contains(name)) {
        Some(name) => Err(format!("the prompt does not ask for `{}`", text::clip(name, 64))),
        None => Ok(()),
    }
}

//! Puts the prompts of a `manual` instrument to the person who ran the command.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use anyhow::Context;
use crtbench_client::{Bench, Error, ErrorReason, PromptEvent, Prompts, Reading, v1};
use tokio::time::{sleep, timeout};

use crate::keyboard::{self, Keyboard};
use crate::{output, words};

/// Long enough for the server to refuse a call, or to give its verdict as it shuts down.
const REPLY_TIME: Duration = Duration::from_secs(3);

/// Runs `work`, which uses these instruments, and answers the prompts of those that are manual.
pub async fn attend<T>(
    bench: &Bench,
    instruments: &[&str],
    work: impl Future<Output = T>,
) -> anyhow::Result<T> {
    let mut used = bench.instruments().await?;
    used.retain(|each| instruments.contains(&each.name.as_str()));
    let manual = used.iter().filter(|each| each.kind == "manual");
    let manual: Vec<_> = manual.map(|each| each.name.as_str()).collect();
    if manual.is_empty() {
        return Ok(work.await);
    }
    let answering = async {
        // `work` is about to be refused, and the prompts are somebody else's.
        if used.iter().any(|each| !each.user.is_empty()) {
            sleep(REPLY_TIME).await;
        }
        answer_all(bench, bench.watch_prompts(&manual).await?).await
    };
    let mut work = pin!(work);
    tokio::select! {
        biased;
        done = &mut work => Ok(done),
        Err(lost) = answering => {
            timeout(REPLY_TIME, work).await.or(Err(lost)).context("cannot answer the prompts")
        }
    }
}

async fn answer_all(bench: &Bench, stream: Prompts) -> Result<Infallible, Error> {
    let mut prompts = OpenPrompts { stream, waiting: VecDeque::new() };
    let mut keyboard = Keyboard::open();
    loop {
        let prompt = prompts.next().await?;
        let typed = tokio::select! {
            biased;
            closed = prompts.until_closed(prompt.id) => {
                closed?;
                output::progress(&format!("{}: no answer is needed any more", prompt.instrument));
                continue;
            }
            typed = ask(&mut keyboard, &prompt) => typed,
        };
        let sent = match typed {
            Ok(values) => bench.answer_prompt(prompt.id, values).await,
            Err(error) => bench.fail_prompt(prompt.id, &error.to_string()).await,
        };
        match sent {
            Ok(()) => {}
            Err(Error::Rejected(refusal)) => {
                output::progress(&format!("{}: {}", prompt.instrument, refusal.message));
                if refusal.reason == ErrorReason::BadRequest {
                    prompts.waiting.push_front(prompt);
                }
            }
            Err(error) => return Err(error),
        }
    }
}

/// The prompts that are open, one at a time.
struct OpenPrompts {
    stream: Prompts,
    waiting: VecDeque<v1::Prompt>,
}

impl OpenPrompts {
    async fn next(&mut self) -> Result<v1::Prompt, Error> {
        loop {
            match self.waiting.pop_front() {
                Some(prompt) => return Ok(prompt),
                None => self.follow().await?,
            };
        }
    }

    async fn until_closed(&mut self, id: u64) -> Result<(), Error> {
        while self.follow().await? != Some(id) {}
        Ok(())
    }

    /// Takes one event, and gives the id of the prompt that it closes, if any.
    async fn follow(&mut self) -> Result<Option<u64>, Error> {
        let event = self.stream.event().await?;
        if let PromptEvent::Closed(closed) = event {
            self.waiting.retain(|each| each.id != closed.id);
            return Ok(Some(closed.id));
        }
        if let PromptEvent::Opened(prompt) = event {
            self.waiting.push_back(prompt);
        }
        Ok(None)
    }
}

async fn ask(keyboard: &mut Keyboard, prompt: &v1::Prompt) -> anyhow::Result<Reading> {
    let v1::Prompt { instrument, pattern, quantities, .. } = prompt;
    keyboard.forget_typed_ahead();
    if quantities.is_empty() {
        let question = format!("{instrument}: show {pattern}{}, then press Enter", about(prompt));
        output::progress(&question);
        // Text here is a script's number that is out of step, or a person's "no".
        while !keyboard.line().await?.is_empty() {
            output::progress(&format!("{question} alone"));
        }
    }
    let mut values = Reading::new();
    for quantity in quantities {
        let on = if pattern.is_empty() { String::new() } else { format!(" on {pattern}") };
        let value = loop {
            output::progress(&format!("{instrument}: type {quantity}{on}{}", about(prompt)));
            match keyboard::number(&keyboard.line().await?) {
                Ok(value) => break value,
                Err(error) => output::progress(&format!("{instrument}: {error}")),
            }
        };
        values.insert(quantity.clone(), value);
    }
    Ok(values)
}

/// Such as " (unit SN-1, mode 640x480)".
fn about(prompt: &v1::Prompt) -> String {
    let facts = [("unit", &prompt.unit), ("mode", &prompt.mode)].into_iter();
    let facts = facts.filter(|(_, value)| !value.is_empty());
    let facts = words::join(facts.map(|(name, value)| format!("{name} {value}")), ", ");
    if facts.is_empty() { facts } else { format!(" ({facts})") }
}

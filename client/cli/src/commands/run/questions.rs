//! Puts a run's questions to the person who ran the command.

use std::convert::Infallible;
use std::future::pending;

use anyhow::{Context, ensure};
use crtbench_client::v1::QuestionKind;
use crtbench_client::{Answer, Bench, Error, ErrorReason, Reading, v1};
use tokio::sync::watch;

use super::input::{Input, yes_or_no};
use crate::{keyboard, output, words};

/// Answers whichever question is open, and withdraws its prompt if it closes first.
pub async fn answer_all(
    bench: &Bench,
    run: u64,
    input: &mut Input,
    mut open: watch::Receiver<Option<v1::Question>>,
) -> Infallible {
    loop {
        let question = open.borrow_and_update().clone();
        let mut is_prompting = false;
        let answering = async {
            if let Some(question) = &question
                && let Err(error) = answer(bench, run, question, input, &mut is_prompting).await
            {
                is_prompting = false;
                say(&format!("{error:#}"));
                say(&format!(
                    "the question is left for another client: crtbench runs rejoin {run}"
                ));
            }
            pending().await
        };
        tokio::select! {
            biased;
            Ok(()) = open.changed() => {}
            never = answering => return never,
        }
        if is_prompting {
            say("no answer is needed any more");
        }
    }
}

async fn answer(
    bench: &Bench,
    run: u64,
    question: &v1::Question,
    input: &mut Input,
    is_prompting: &mut bool,
) -> anyhow::Result<()> {
    loop {
        *is_prompting = true;
        let answer = ask(question, input).await?;
        *is_prompting = false;
        let sent = loop {
            // The run's own stream decides when the server is lost for good.
            match bench.answer_question(run, question.id, answer.clone()).await {
                Err(lost @ Error::NoAnswer { .. }) => say(&format!("{lost}; trying again")),
                sent => break sent,
            }
        };
        let Err(refusal) = sent else { return Ok(()) };
        match refusal.reason() {
            Some(ErrorReason::BadRequest | ErrorReason::BadValue) => say(&refusal.to_string()),
            // It has closed meanwhile.
            Some(ErrorReason::NotFound) => return Ok(()),
            _ => return Err(refusal.into()),
        }
    }
}

async fn ask(question: &v1::Question, input: &mut Input) -> anyhow::Result<Answer> {
    let (text, has_serials) = (&question.text, input.has_serials());
    input.forget_typed_ahead().await;
    match question.kind() {
        QuestionKind::Instruction => {
            let how = if has_serials { "type y when done" } else { "press Enter when done" };
            ask_until(input, &format!("{text} [{how}]"), |line| {
                // Other text is a script's number that is out of step, or a person's "no".
                let is_done = line.is_empty() || yes_or_no(line) == Some(true);
                ensure!(is_done, "`{line}` does not confirm it; Ctrl-C aborts the run");
                Ok(Answer::Done)
            })
            .await
        }
        QuestionKind::YesNo => {
            let read = |line: &str| yes_or_no(line).map(Answer::YesNo).context("type y or n");
            ask_until(input, &format!("{text} [y/n]"), read).await
        }
        QuestionKind::Numbers => {
            let mut values = Reading::new();
            for quantity in &question.quantities {
                let wanted = words::join([quantity, &question.unit], ", in ");
                let how = if has_serials { "type = and then" } else { "type" };
                let prompt = format!("{text} [{how} {wanted}]");
                values.insert(quantity.clone(), ask_until(input, &prompt, keyboard::number).await?);
            }
            Ok(Answer::Numbers(values))
        }
        QuestionKind::Unspecified => {
            anyhow::bail!("this version of the command cannot answer: {text}")
        }
    }
}

async fn ask_until<T>(
    input: &mut Input,
    prompt: &str,
    read: impl Fn(&str) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    loop {
        output::progress(&format!("  ? {prompt}"));
        match read(&input.answer().await?) {
            Ok(answer) => return Ok(answer),
            Err(error) => say(&error.to_string()),
        }
    }
}

fn say(text: &str) {
    output::progress(&format!("    {text}"));
}

//! Has a generator of any kind show a pattern.

use std::sync::Arc;

use crtbench_proto::v1::Prompt;
use tokio::time::{sleep, timeout};

use super::claim::Claim;
use super::command::Run;
use super::prompts::Prompts;
use super::{InstrumentError, Subject};
use crate::chip::Settings;
use crate::config::{GeneratorConfig, GeneratorKind};
use crate::text;

/// What the page and the simulator can show, besides the greys.
const NAMED_PATTERNS: [&str; 7] = ["white", "black", "red", "green", "blue", "crosshatch", "dots"];

pub(super) struct Generator {
    pub config: GeneratorConfig,
    prompts: Arc<Prompts>,
}

impl Generator {
    pub fn new(config: &GeneratorConfig, prompts: Arc<Prompts>) -> Self {
        Self { config: config.clone(), prompts }
    }

    pub async fn show(&self, about: Prompt, codes: &Settings) -> Result<(), InstrumentError> {
        let GeneratorConfig { name, kind, timeout: limit, settle } = &self.config;
        let failed = |cause| InstrumentError::new("generator", name, cause);
        let silent = |advice: &str| InstrumentError::timeout("generator", name, *limit, advice);
        let ask = async |prompt, advice: &str| {
            let answer = timeout(*limit, self.prompts.ask(prompt)).await;
            answer.map_err(|_| silent(advice))?.map(drop).map_err(failed)
        };
        match kind {
            GeneratorKind::Command(command) => {
                let mut run = Run::generator(command, &about, codes).map_err(failed)?;
                let finished = timeout(*limit, run.finish()).await;
                finished.map_err(|_| silent(&run.timeout_advice()))?.map_err(failed)?;
                run.leave_running();
            }
            GeneratorKind::Page => ask(about, &format!("open {}", page(name))).await?,
            GeneratorKind::Manual => {
                ask(about, "somebody must put the pattern up and confirm it").await?;
            }
            GeneratorKind::Sim => {}
        }
        if !settle.is_zero() {
            sleep(*settle).await;
        }
        Ok(())
    }
}

/// Where a generator of kind `page` is to be found.
pub(super) fn page(name: &str) -> String {
    let name: String = url::form_urlencoded::byte_serialize(name.as_bytes()).collect();
    format!("/pattern?generator={name} on the station's address, in a browser that feeds the set")
}

/// A generator, which is free again when the last copy of this is dropped.
#[derive(Clone)]
pub(crate) struct GeneratorInUse(Arc<Claim<Generator>>);

impl GeneratorInUse {
    pub(super) fn new(claim: Claim<Generator>) -> Self {
        Self(Arc::new(claim))
    }

    pub fn is_manual(&self) -> bool {
        matches!(self.0.config.kind, GeneratorKind::Manual)
    }

    pub fn name(&self) -> &str {
        &self.0.config.name
    }

    pub fn is_simulated(&self) -> bool {
        matches!(self.0.config.kind, GeneratorKind::Sim)
    }

    /// Whether it can show the pattern, as far as that is known beforehand.
    pub fn check(&self, pattern: &str) -> Result<(), String> {
        let is_grey = (0..=100).any(|level| pattern == format!("grey{level}"));
        match self.0.config.kind {
            GeneratorKind::Command(_) | GeneratorKind::Manual => Ok(()),
            GeneratorKind::Page | GeneratorKind::Sim => {
                if is_grey || NAMED_PATTERNS.contains(&pattern) {
                    return Ok(());
                }
                Err(format!(
                    "generator `{}` has no pattern `{}`; it shows grey0 to grey100, {}",
                    self.name(),
                    text::clip(pattern, 64),
                    text::list(NAMED_PATTERNS)
                ))
            }
        }
    }

    /// Returns once the pattern is confirmed and has settled.
    pub async fn show(&mut self, subject: &Subject) -> Result<(), InstrumentError> {
        self.0.show(subject.prompt(self.name()), &subject.settings).await
    }

    /// The same, for no device in particular.
    pub async fn show_in_mode(&mut self, pattern: &str, mode: &str) -> Result<(), InstrumentError> {
        let subject = Subject { pattern: pattern.to_owned(), ..Subject::default() };
        let about = Prompt { mode: mode.to_owned(), ..subject.prompt(self.name()) };
        self.0.show(about, &subject.settings).await
    }
}

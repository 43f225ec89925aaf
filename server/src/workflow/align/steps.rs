//! What an alignment asks of its device, and the registers as it has left them.

use std::sync::Arc;

use crtbench_proto::v1::{AlignEnding, ErrorReason, FieldClass};

use super::Halt;
use crate::align::{Recipe, Task};
use crate::chip::{Assignment, Code, Field, Image, Settings};
use crate::device::{AlignAction, AlignStep, Command, Failure, Receipt};
use crate::runtime::{Context, Device, Request, Runtime, View};
use crate::text;
use crate::workflow::tasks::carry_on;

type Codes = Vec<(&'static Field, Code)>;
type Details = Vec<(&'static str, String)>;

pub(super) struct Steps {
    pub runtime: Arc<Runtime>,
    pub device: Arc<Device>,
    pub recipe: Recipe,
    context: Context,
    /// The device as it was at first.
    pub start: View,
    image: Image,
}

pub(super) fn halt(failure: Failure) -> Halt {
    let ending = match failure.reason {
        ErrorReason::Tripped => AlignEnding::Tripped,
        ErrorReason::Interrupted | ErrorReason::ShuttingDown => AlignEnding::Interrupted,
        _ => AlignEnding::WriteFailed,
    };
    (ending, failure.cause().to_owned())
}

fn codes_in(image: &Image, fields: impl IntoIterator<Item = &'static Field>) -> Codes {
    fields.into_iter().map(|field| (field, image.get(field))).collect()
}

fn named(codes: &[(&Field, Code)]) -> Settings {
    codes.iter().map(|(field, code)| (field.name.clone(), *code)).collect()
}

fn listed(codes: &[(&Field, Code)]) -> String {
    text::list(named(codes).into_iter().map(|(name, code)| format!("{name}={code}")))
}

impl Steps {
    pub fn new(
        runtime: Arc<Runtime>,
        device: Arc<Device>,
        recipe: Recipe,
        context: Context,
    ) -> Self {
        let start = device.view();
        Self { image: start.shadow.sent.clone(), runtime, device, recipe, context, start }
    }

    pub fn task(&self) -> Task {
        self.recipe.task(&self.device.identity.chassis, |field| self.start.shadow.sent.get(field))
    }

    /// The controls' codes.
    pub fn settings(&self) -> Settings {
        named(&self.controls_in(&self.image))
    }

    /// The same as the device has them, whoever sent them.
    pub fn settings_on_device(&self) -> Settings {
        named(&self.controls_in(&self.device.view().shadow.sent))
    }

    fn controls_in(&self, image: &Image) -> Codes {
        codes_in(image, self.recipe.controls.iter().copied())
    }

    fn conditions_at_first(&self) -> Codes {
        codes_in(&self.start.shadow.sent, self.recipe.conditions.iter().map(|(field, _)| *field))
    }

    pub async fn begin(&mut self) -> Result<(), Failure> {
        let mut details = vec![("from", listed(&self.controls_in(&self.image)))];
        if !self.recipe.conditions.is_empty() {
            details.push(("conditions", listed(&self.recipe.conditions)));
        }
        let receipt = self.record(AlignAction::Begin, details).await?;
        carry_on(&mut self.context, &receipt, "alignment").map(drop)
    }

    pub async fn hold_conditions(&mut self) -> Result<(), Halt> {
        self.write(self.recipe.conditions.clone()).await
    }

    pub async fn turn_to(&mut self, setting: &[i32]) -> Result<(), Halt> {
        let codes = setting.iter().map(|code| code.cast_unsigned());
        self.write(self.recipe.controls.iter().copied().zip(codes).collect()).await
    }

    /// A guarded control goes back as it came, one code at a time.
    pub async fn restore_controls(&mut self) -> Result<(), Halt> {
        let start = self.controls_in(&self.start.shadow.sent);
        // With nothing to send, the device would not be asked.
        if named(&start) == self.settings()
            && (named(&start) != self.settings_on_device()
                || self.device.view().unit != self.start.unit)
        {
            return Err((AlignEnding::Interrupted, "somebody else changed them meanwhile".into()));
        }
        while named(&start) != self.settings() {
            let step = |&(field, code): &(&'static Field, Code)| match (
                field.class(),
                self.image.get(field),
            ) {
                (FieldClass::Guarded, now) => (field, code.clamp(now.saturating_sub(1), now + 1)),
                _ => (field, code),
            };
            self.restore(start.iter().map(step).collect(), AlignAction::Restore).await?;
        }
        Ok(())
    }

    /// Each goes back by itself, so that somebody else's change of one does not leave the others.
    pub async fn restore_conditions(&mut self) -> Result<(), Halt> {
        let mut result = Ok(());
        for condition in self.conditions_at_first() {
            result = result.and(self.restore(vec![condition], AlignAction::Release).await);
        }
        result
    }

    /// Sends nothing. Any field may sway a reading, so it is refused if another has changed one.
    pub async fn record(&self, action: AlignAction, details: Details) -> Result<Receipt, Failure> {
        self.submit(action, self.all_fields(), details).await
    }

    async fn write(&mut self, codes: Codes) -> Result<(), Halt> {
        self.send(codes, AlignAction::Write, self.all_fields(), Vec::new()).await
    }

    /// Only a change of these same fields stands in the way of putting them back.
    async fn restore(
        &mut self,
        codes: Codes,
        action: fn(Vec<Assignment>) -> AlignAction,
    ) -> Result<(), Halt> {
        let watched = codes.iter().map(|(field, _)| *field).collect();
        self.send(codes, action, watched, vec![("back_to", "the start".into())]).await
    }

    async fn send(
        &mut self,
        mut codes: Codes,
        action: fn(Vec<Assignment>) -> AlignAction,
        watched: Vec<&'static Field>,
        details: Details,
    ) -> Result<(), Halt> {
        codes.retain(|(field, code)| self.image.get(field) != *code);
        if codes.is_empty() {
            return Ok(());
        }
        let assignments = codes.iter().map(|&(field, code)| Assignment::code(field, code));
        let sent = self.submit(action(assignments.collect()), watched, details).await;
        // Only a refusal is sure to have sent nothing.
        let reason = sent.as_ref().err().map(|failure| failure.reason);
        if matches!(reason, None | Some(ErrorReason::InDoubt | ErrorReason::BusFault)) {
            codes.into_iter().for_each(|(field, code)| self.image.set(field, code));
        }
        sent.map(drop).map_err(halt)
    }

    async fn submit(
        &self,
        action: AlignAction,
        watched: Vec<&'static Field>,
        mut details: Details,
    ) -> Result<Receipt, Failure> {
        details.push(("recipe", self.recipe.name.clone()));
        let expected = named(&codes_in(&self.image, watched));
        let (unit, mode) = (self.start.unit.clone(), self.start.mode.clone());
        let command = Command::Align(Box::new(AlignStep { action, expected, unit, mode, details }));
        let request = Request { command, context: self.context.clone() };
        self.runtime.submit(&self.device.identity.name, request).await
    }

    fn all_fields(&self) -> Vec<&'static Field> {
        self.device.identity.chassis.chip.map.controls.iter().collect()
    }
}

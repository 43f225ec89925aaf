//! What each kind of step does.

use std::collections::BTreeSet;
use std::pin::pin;

use crtbench_proto::v1::run_event::Event;
use crtbench_proto::v1::{self, ErrorReason, QuestionKind};
use futures_util::future::{Either, join, select};

use super::bench::{Bench, Outcome};
use super::course::Course;
use super::modes::{Modes, assignments, is_held_back, reload};
use crate::device::{Command, EXPECTED_TRIP, Failure, SERVICE_START};
use crate::model::{Action, Answer, Ask, Setback, Storage, Turn};
use crate::record::Measurement;
use crate::text;

impl<B: Bench> Course<'_, B> {
    pub(super) async fn perform(&self, turn: Turn<'_>, modes: &mut Modes) -> Outcome {
        match &turn.step.action {
            Action::Start { devices, in_service } => self.start(devices, *in_service).await,
            Action::Set { device, values } => {
                let all = assignments(values);
                self.submit(*device, Command::Set(all.clone())).await.map(|_| text::list(all))
            }
            Action::Wait(time) => {
                self.unless_halted(self.bench.sleep(*time)).await.map(|()| String::new())
            }
            Action::Align { device, recipe, instruments } => {
                let only = turn.is_repeat.then_some(&self.model.devices[*device].per_mode[..]);
                self.bench.align(recipe, only, instruments, self.job(*device)?).await
            }
            Action::Measure { device, limits, settle, instruments } => {
                let reading = self.bench.measure(limits, *settle, instruments, self.job(*device)?);
                let (measurements, meter) = self.unless_halted(reading).await??;
                self.record_measurements(*device, measurements, &meter).await
            }
            Action::Ask(ask) => self.ask(ask, &turn.step.name).await,
            Action::Procedure { device, procedure, within } => {
                let work = self.bench.procedure(*procedure, *within, self.job(*device)?);
                match turn.step.action.is_hold_down_test() {
                    true => self.test_hold_down(*device, Box::pin(work)).await,
                    false => work.await,
                }
            }
            Action::Load { devices, storage } => self.load(devices, storage, modes).await,
            Action::Program(storage) => self.program(storage).await,
            Action::Restore { devices } => self.restore(devices, modes).await,
        }
    }

    /// For work that can be dropped at any moment.
    pub(super) async fn unless_halted<T>(
        &self,
        work: impl Future<Output = T>,
    ) -> Result<T, Setback> {
        self.halted
            .run_until_cancelled(work)
            .await
            .ok_or_else(|| Setback::aborted("it was cut short"))
    }

    async fn start(&self, devices: &[usize], in_service: bool) -> Outcome {
        let command = if in_service { Command::Procedure(SERVICE_START) } else { Command::Start };
        for &device in devices {
            self.submit(device, command.clone()).await?;
        }
        Ok(text::list(devices.iter().map(|&device| self.name(device))))
    }

    /// The rest of the set is stopped as soon as the chip trips, since the test's own end waits for
    /// the log.
    async fn test_hold_down(&self, device: usize, test: impl Future<Output = Outcome>) -> Outcome {
        const WHY: &str = "the hold-down test has tripped one of the set's chips";
        let has_fired =
            || (self.bench.look(self.name(device)).state.cause() == EXPECTED_TRIP).then_some(());
        match select(pin!(self.bench.until(has_fired)), pin!(test)).await {
            Either::Left(((), test)) => join(self.stop_for_good(WHY), test).await.1,
            Either::Right((outcome, _)) => {
                let summary = outcome?;
                self.stop_for_good(WHY).await;
                Ok(summary)
            }
        }
    }

    /// `source` says who read them.
    async fn record_measurements(
        &self,
        device: usize,
        all: Vec<Measurement>,
        source: &str,
    ) -> Outcome {
        let command = Command::Measure(self.hold.run.serial.clone(), all.clone());
        let mode = self.submit(device, command).await?.record.intent.mode.clone();
        let measurements: Vec<v1::Measurement> = all.into_iter().map(Into::into).collect();
        let breaches = text::clauses(measurements.iter().filter_map(breach));
        let values = text::list(measurements.iter().map(in_words));
        let device = self.name(device).to_owned();
        self.bench.tell(Event::Reading(v1::RunReading {
            device,
            mode,
            measurements,
            ..Default::default()
        }));
        match breaches.is_empty() {
            true => Ok(format!("{} ({source})", text::clip(&values, 300))),
            false => Err(Setback::bad_set(breaches)),
        }
    }

    async fn ask(&self, Ask { text, answer, timeout }: &Ask, step: &str) -> Outcome {
        let mut question =
            v1::Question { text: text.clone(), step: step.into(), ..Default::default() };
        question.set_kind(match answer {
            Answer::Done => QuestionKind::Instruction,
            Answer::YesOrNo(_) => QuestionKind::YesNo,
            Answer::Number(_) => QuestionKind::Numbers,
        });
        if let Answer::Number(own) = answer {
            (question.quantities, question.unit) = (vec![own.name.clone()], own.unit.clone());
        }
        let (asking, waiting) = (pin!(self.bench.ask(question)), pin!(self.bench.sleep(*timeout)));
        let reply = match self.unless_halted(select(asking, waiting)).await? {
            Either::Left((reply, _)) => reply.map_err(Setback::station_fault)?,
            Either::Right(_) => {
                return Err(Setback::station_fault(format!("nobody answered in {timeout:?}")));
            }
        };
        let (caller, word) = (&reply.caller, if reply.yes { "yes" } else { "no" });
        match answer {
            Answer::Done => Ok(format!("{caller} confirmed: {text}")),
            Answer::YesOrNo(passes) => {
                let summary = format!("{caller} answered {word} to: {text}");
                if reply.yes == *passes { Ok(summary) } else { Err(Setback::bad_set(summary)) }
            }
            Answer::Number(own) => {
                let values = reply.values.values().map(|&value| own.measurement(value)).collect();
                self.record_measurements(0, values, &format!("read by {caller}")).await
            }
        }
    }

    async fn load(&self, devices: &[usize], storage: &Storage, modes: &mut Modes) -> Outcome {
        let mut notes = vec![format!("from {}", storage.eeprom)];
        for &place in devices {
            let device = &self.model.devices[place];
            let mapped: BTreeSet<_> =
                storage.values_of(device).map(|it| it.mode.as_str()).collect();
            let mut own: Vec<_> = self
                .model
                .modes
                .iter()
                .filter(|it| mapped.contains(it.as_str()))
                .map(String::as_str)
                .collect();
            own.extend(own.is_empty().then(|| self.model.first_mode()));
            let mut loaded = Vec::new();
            for mode in own {
                let receipt =
                    self.bench.load(storage, mode, self.job(place)?).await.map_err(unloadable)?;
                notes.extend((!notes.contains(&receipt.note)).then_some(receipt.note));
                // The load gave each field that the map has no place for its default.
                let mut rest = device.starting_values(mode);
                let has_place = |name: &String| {
                    storage
                        .values_of(device)
                        .any(|it| it.field.name == *name && ["", mode].contains(&&*it.mode))
                };
                let sent = self.bench.look(&device.name).settings;
                rest.retain(|name, code| !has_place(name) && sent.get(name) != Some(code));
                if is_held_back(self, place, &rest) {
                    reload(self, place, mode, rest).await?;
                } else if !rest.is_empty() {
                    self.submit(place, Command::Set(assignments(&rest))).await?;
                }
                loaded.push((mode.to_owned(), self.bench.look(&device.name).settings));
            }
            modes.fetched(self.model, place, loaded)?;
        }
        Ok(text::clauses(notes))
    }

    async fn restore(&self, devices: &[usize], modes: &mut Modes) -> Outcome {
        let mut notes = Vec::new();
        for &place in devices {
            let (receipt, by_mode) = self.bench.restore(self.job(place)?).await?;
            let from = receipt.record.intent.details.get("from").map_or("", String::as_str);
            notes.extend([format!("{} from {from}", self.name(place)), receipt.note.clone()]);
            modes.fetched(self.model, place, by_mode)?;
        }
        Ok(text::clauses(notes))
    }

    async fn program(&self, storage: &Storage) -> Outcome {
        let receipt = self.bench.program(storage, self.context(&storage.eeprom)?).await?;
        Ok(text::clauses([format!("{} was written and read back", storage.eeprom), receipt.note]))
    }
}

/// A set whose EEPROM is blank or corrupt has shown that itself.
fn unloadable(failure: Failure) -> Setback {
    match failure.reason {
        ErrorReason::WrongContents => Setback::bad_set(failure.message),
        _ => failure.into(),
    }
}

fn in_words(own: &v1::Measurement) -> String {
    format!("{} is {} {}", own.name, own.rounded(), own.unit).trim_end().to_owned()
}

fn breach(own: &v1::Measurement) -> Option<String> {
    let [low, high] = own.rounded_limits();
    let limit = match own.low.is_some_and(|low| own.value < low) {
        true => format!("below its limit of {low}"),
        false => format!("above its limit of {high}"),
    };
    (own.passes() == Some(false)).then(|| format!("{}, {limit}", in_words(own)))
}

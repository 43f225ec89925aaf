//! A set's values in each video mode, and the changes from one mode to another.

use std::collections::BTreeMap;

use super::bench::Bench;
use super::course::Course;
use super::hold::label;
use crate::chip::{Assignment, Settings, Value};
use crate::device::{Command, EXPECTED_TRIP, Recalled, Source};
use crate::model::Setback;

pub(super) struct Modes {
    /// The mode of the set's signal, once a step has needed one.
    current: Option<String>,
    /// One for each of the model's devices.
    devices: Vec<Values>,
}

#[derive(Clone, Default)]
struct Values {
    /// Every adjustment, in each mode that has any on this unit's record.
    by_mode: BTreeMap<String, Settings>,
    /// They came from the unit's record or its EEPROM, and not from the model.
    are_fetched: bool,
}

pub(super) fn assignments(settings: &Settings) -> Vec<Assignment> {
    let assign = |(field, &code): (&String, &u32)| Assignment {
        field: field.clone(),
        value: Value::Code(code.into()),
    };
    settings.iter().map(assign).collect()
}

impl Modes {
    /// Initializes each device. One whose values are to be fetched gets none from the model, since
    /// those would become the unit's last.
    pub async fn initialize(course: &Course<'_, impl Bench>) -> Result<Self, Setback> {
        for (place, device) in course.model.devices.iter().enumerate() {
            let is_resettable = device.chip.protection().is_some_and(|latch| latch.resettable);
            // The last unit's hold-down test left it so. Any other trip is for a person to reset.
            if is_resettable && course.bench.look(&device.name).state.cause() == EXPECTED_TRIP {
                course.submit(place, Command::ResetProtection).await?;
            }
            let initialized = match course.model.fetches(place) {
                true => course.submit(place, Command::Initialize(Vec::new())).await.map(drop),
                false => initialize_with_values(course, place).await,
            };
            // A latch that is still set was set by an earlier unit.
            initialized
                .map_err(|it| if it.is_trip { Setback::station_fault(it.cause) } else { it })?;
        }
        Ok(Self { current: None, devices: vec![Values::default(); course.model.devices.len()] })
    }

    pub fn fetched(&mut self, device: usize, all: impl IntoIterator<Item = (String, Settings)>) {
        let by_mode = all.into_iter().filter(|(mode, _)| !mode.is_empty()).collect();
        self.devices[device] = Values { by_mode, are_fetched: true };
    }

    /// Gives the set its first signal and its first mode's values, unless it has had them.
    pub async fn enter_first(&mut self, course: &Course<'_, impl Bench>) -> Result<(), Setback> {
        if self.current.is_some() {
            return Ok(());
        }
        for (place, values) in self.devices.iter().enumerate() {
            if course.model.fetches(place) && !values.are_fetched {
                initialize_with_values(course, place).await?;
            }
        }
        self.change_to(course, course.model.first_mode()).await
    }

    pub async fn enter(
        &mut self,
        course: &Course<'_, impl Bench>,
        mode: &str,
    ) -> Result<(), Setback> {
        self.enter_first(course).await?;
        match self.current.as_deref() == Some(mode) {
            true => Ok(()),
            false => self.change_to(course, mode).await,
        }
    }

    /// The signal changes first, and then the values. The outputs stay as they are.
    async fn change_to(
        &mut self,
        course: &Course<'_, impl Bench>,
        mode: &str,
    ) -> Result<(), Setback> {
        if let Some(generator) = &course.model.generator {
            course.unless_halted(course.bench.show_mode(generator, mode, course.job(0)?)).await??;
        }
        for (place, values) in self.devices.iter_mut().enumerate().filter(|_| !mode.is_empty()) {
            load(course, place, mode, values.start_of(course, place, mode)).await?;
            values.by_mode.insert(mode.into(), course.bench.look(course.name(place)).settings);
        }
        self.current = Some(mode.into());
        Ok(())
    }

    /// Puts each common field that has changed since `before` on the record of every other mode.
    /// The chip holds those codes already, so the picture does not change.
    pub async fn share_common_fields(
        &mut self,
        course: &Course<'_, impl Bench>,
        place: usize,
        before: &Settings,
    ) -> Result<(), Setback> {
        let (device, by_mode) = (&course.model.devices[place], &mut self.devices[place].by_mode);
        let now = course.bench.look(&device.name);
        let Some(own) = by_mode.get_mut(&now.mode) else { return Ok(()) };
        own.clone_from(&now.settings);
        let mut changed = now.settings.clone();
        changed
            .retain(|name, code| before.get(name) != Some(code) && !device.per_mode.contains(name));
        if changed.is_empty() || by_mode.len() == 1 {
            return Ok(());
        }
        for (mode, values) in by_mode.iter_mut().filter(|(mode, _)| **mode != now.mode) {
            course.submit(place, Command::SelectMode(mode.clone())).await?;
            course.submit(place, Command::Set(assignments(&changed))).await?;
            values.extend(changed.clone());
        }
        load(course, place, &now.mode, now.settings).await
    }
}

impl Values {
    /// What to send on entering a mode. Any field that is left out stays as it is.
    fn start_of(&self, course: &Course<'_, impl Bench>, place: usize, mode: &str) -> Settings {
        let (device, first) = (&course.model.devices[place], course.model.first_mode());
        if let Some(own) = self.by_mode.get(mode) {
            return own.clone();
        }
        if let Some(reached) = self.by_mode.get(first) {
            return device.later_values(course.bench.chassis(&device.name), (first, reached), mode);
        }
        let mut values = device.starting_values(mode);
        // Fetched values that belong to no mode serve the first. Those of another mode do not.
        let is_wanted = |name: &String| device.per_mode.contains(name) && !self.by_mode.is_empty();
        values.retain(|name, _| !self.are_fetched || is_wanted(name));
        values
    }
}

/// With modes, the values are sent on entering the first, so that the record gives them that mode.
/// But only Initialize can choose a level that Stop is holding at 0.
async fn initialize_with_values(
    course: &Course<'_, impl Bench>,
    place: usize,
) -> Result<(), Setback> {
    let (model, device) = (course.model, &course.model.devices[place]);
    let mut values = device.starting_values(model.first_mode());
    let is_held =
        |name: &String| device.chip.map.control(name).is_some_and(|it| it.waits_while_held());
    values.retain(|name, _| model.modes.is_empty() || is_held(name));
    course.submit(place, Command::Initialize(assignments(&values))).await.map(drop)
}

async fn load(
    course: &Course<'_, impl Bench>,
    place: usize,
    mode: &str,
    settings: Settings,
) -> Result<(), Setback> {
    let (run, chip) = (&course.hold.run, course.model.devices[place].chip.name.to_owned());
    let details = vec![("serial", run.serial.clone()), ("from", format!("model {}", label(run)))];
    let found = Recalled { chip, settings, mode: Some(mode.into()), details, note: String::new() };
    course.submit(place, Command::Recall(Source::Mode(mode.into()), Ok(found))).await.map(drop)
}

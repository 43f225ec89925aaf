//! A set's values in each video mode, and the changes from one mode to another.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use super::bench::Bench;
use super::course::Course;
use super::hold::label;
use crate::chip::{Assignment, Field, Settings, Value};
use crate::device::{Command, EXPECTED_TRIP, Recalled, Source, State};
use crate::model::{Device, Model, Setback};
use crate::unit::FinalValues;

pub(super) struct Modes {
    /// The mode of the set's signal, once a step has needed one.
    current: Option<String>,
    /// One for each of the model's devices.
    devices: Vec<Values>,
    /// The modes that it has not entered have been given its common fields, which are final.
    has_updated_others: bool,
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
            course.initialized.store(place + 1, Ordering::Relaxed);
        }
        let devices = vec![Values::default(); course.model.devices.len()];
        Ok(Self { current: None, devices, has_updated_others: false })
    }

    /// A visit that was cut short can leave a common field with two codes, and nothing says which
    /// is right.
    pub fn fetched(
        &mut self,
        model: &Model,
        place: usize,
        all: impl IntoIterator<Item = (String, Settings)>,
    ) -> Result<(), Setback> {
        let by_mode: BTreeMap<_, _> =
            all.into_iter().filter(|(mode, _)| !mode.is_empty()).collect();
        let device = &model.devices[place];
        let own: Vec<_> = model.modes.iter().filter_map(|it| by_mode.get_key_value(it)).collect();
        for pair in own.windows(2) {
            let [(mode, values), (other_mode, others)] = [pair[0], pair[1]];
            if let Some((field, code)) = common_changes(device, others, values).pop_first() {
                return Err(Setback::station_fault(format!(
                    "{}: {field} is {code} in mode {mode} and not in {other_mode}, but it is common \
                     to all modes; adjust the unit again, or list the field in `per_mode`",
                    device.name
                )));
            }
        }
        self.devices[place] = Values { by_mode, are_fetched: true };
        Ok(())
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
        let changed = common_changes(device, before, &now.settings);
        let mut changes = Vec::new();
        for (mode, values) in by_mode.iter_mut().filter(|(mode, _)| **mode != now.mode) {
            values.extend(changed.clone());
            changes.push((mode.clone(), changed.clone()));
        }
        put_on_record(course, place, changes).await
    }

    /// An earlier visit may have left values in a mode that this run has not entered. They get its
    /// common fields, once no step can change those any more.
    pub async fn update_modes_not_entered(
        &mut self,
        course: &Course<'_, impl Bench>,
    ) -> Result<(), Setback> {
        let model = course.model;
        let is_left = |own: &Values, mode: &String| {
            model.modes.contains(mode) && !own.by_mode.contains_key(mode)
        };
        let has_any = self.devices.iter().any(|own| model.modes.iter().any(|it| is_left(own, it)));
        if std::mem::replace(&mut self.has_updated_others, true)
            || self.current.is_none()
            || !has_any
        {
            return Ok(());
        }
        let report = course.bench.report().await?;
        for (place, (device, own)) in model.devices.iter().zip(&self.devices).enumerate() {
            let (all, now) = (report.final_values(), course.bench.look(&device.name).settings);
            let is_here = |it: &&&FinalValues| {
                it.station == course.hold.run.station && it.device == device.name
            };
            let Some(here) = all.iter().rfind(is_here) else { continue };
            let earlier = all.iter().filter(|it| {
                is_left(own, &it.mode) && report.fits(it, &device.name, &here.chip, here.simulated)
            });
            let changes =
                earlier.map(|it| (it.mode.clone(), common_changes(device, &it.settings, &now)));
            put_on_record(course, place, changes.collect()).await?;
        }
        Ok(())
    }
}

/// The common fields that differ, with their new codes.
fn common_changes(device: &Device, old: &Settings, new: &Settings) -> Settings {
    let mut changed = new.clone();
    changed.retain(|name, code| old.get(name) != Some(code) && !device.per_mode.contains(name));
    changed
}

/// Records codes that the chip holds already under other modes, and comes back to the present one.
async fn put_on_record(
    course: &Course<'_, impl Bench>,
    place: usize,
    mut by_mode: Vec<(String, Settings)>,
) -> Result<(), Setback> {
    by_mode.retain(|(_, codes)| !codes.is_empty());
    if by_mode.is_empty() {
        return Ok(());
    }
    let now = course.bench.look(course.name(place));
    for (mode, codes) in by_mode {
        course.submit(place, Command::SelectMode(mode)).await?;
        course.submit(place, Command::Set(assignments(&codes))).await?;
    }
    load(course, place, &now.mode, now.settings).await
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

/// Whether these would change a level that is held back until Start, as it is after a restore.
pub(super) fn is_held_back(course: &Course<'_, impl Bench>, place: usize, new: &Settings) -> bool {
    let (device, now) = (&course.model.devices[place], course.bench.look(course.name(place)));
    let is_held = |field: &Field| field.waits_while_held() && !field.map.borrowed;
    let changed = new.iter().filter(|(name, code)| now.settings.get(*name) != Some(code));
    now.state == State::Stopped
        && changed.filter_map(|(name, _)| device.chip.map.control(name)).any(is_held)
}

/// Selects a mode, and sends these values.
async fn load(
    course: &Course<'_, impl Bench>,
    place: usize,
    mode: &str,
    settings: Settings,
) -> Result<(), Setback> {
    match is_held_back(course, place, &settings) {
        true => reload(course, place, mode, settings).await,
        false => recall(course, place, Source::Mode(mode.into()), mode, settings).await,
    }
}

/// As `load`, for a device that is stopped. It writes every register, which is the only way to
/// choose a level that is held back.
pub(super) async fn reload(
    course: &Course<'_, impl Bench>,
    place: usize,
    mode: &str,
    changes: Settings,
) -> Result<(), Setback> {
    let mut settings = course.bench.look(course.name(place)).settings;
    settings.extend(changes);
    let source = Source::Unit(course.hold.run.serial.clone(), Some(mode.into()));
    recall(course, place, source, mode, settings).await
}

async fn recall(
    course: &Course<'_, impl Bench>,
    place: usize,
    source: Source,
    mode: &str,
    settings: Settings,
) -> Result<(), Setback> {
    let (run, chip) = (&course.hold.run, course.model.devices[place].chip.name.to_owned());
    let details = vec![("serial", run.serial.clone()), ("from", format!("model {}", label(run)))];
    let found = Recalled { chip, settings, mode: Some(mode.into()), details, note: String::new() };
    course.submit(place, Command::Recall(source, Ok(found))).await.map(drop)
}

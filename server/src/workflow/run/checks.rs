//! What is checked before a run sends anything.

use crtbench_proto::v1::ErrorReason;

use super::Services;
use super::hold::Members;
use crate::align::Criterion;
use crate::chip::{Code, Procedure};
use crate::device::{EXPECTED_TRIP, Failure, State};
use crate::model::{Action, Instruments, Model, Step, Storage, other_failure};
use crate::runtime::{self, Device, Member};
use crate::workflow::{align, procedure};

/// Says where in the model the need comes from.
fn at(line: usize, failure: Failure) -> Failure {
    Failure { message: format!("line {line} of the model: {failure}"), ..failure }
}

impl Services {
    /// Whether this station has the devices, the limits and the instruments that a model needs.
    pub fn check_station(&self, model: &Model) -> Result<Members, Failure> {
        let (runtime, mut devices) = (&self.archive.runtime, Vec::new());
        for own in &model.devices {
            let checked = runtime.device(&own.name).and_then(|device| {
                device.identity.require_chip(own.chip.name)?;
                check_codes(device, own.all_starting_values()).map(|()| &**device)
            });
            devices.push(checked.map_err(|failure| at(own.line, failure))?);
        }
        if let Some(name) = &model.generator {
            self.check_generator(name, [super::MODE_PATTERN], &devices)?;
        }
        for step in &model.steps {
            self.check_step(step, &devices).map_err(|failure| at(step.line, failure))?;
        }

        let names = model.devices.iter().map(|device| device.name.clone());
        let mut members = Members { devices: names.collect(), ..Members::default() };
        for (_, Storage { eeprom, .. }) in model.storages() {
            if members.eeproms.contains(eeprom) {
                continue;
            }
            let bus = &runtime.eeprom(eeprom)?.spec().bus;
            members.eeproms.push(eeprom.clone());
            if devices.iter().all(|device| device.identity.bus != *bus) {
                members.lone_eeproms.push(eeprom.clone());
            }
        }
        Ok(members)
    }

    fn check_step(&self, step: &Step, devices: &[&Device]) -> Result<(), Failure> {
        match &step.action {
            Action::Set { device, values } => check_codes(devices[*device], values.clone()),
            Action::Align { device, recipe, instruments } => {
                let device = devices[*device];
                let recipe = align::read_recipe(device, recipe.as_bytes());
                let recipe = recipe.map_err(|failure| failure.on(&device.identity.name))?;
                self.check_instruments(instruments, &recipe.criteria, device)
            }
            Action::Measure { device, limits, instruments, .. } => {
                self.check_instruments(instruments, limits, devices[*device])
            }
            Action::Procedure { device, procedure, within } => {
                let identity = &devices[*device].identity;
                let checked = wanted(*procedure, *within).check(&identity.chassis);
                checked.map(drop).map_err(|failure| failure.on(&identity.name))
            }
            Action::Load { storage, .. } | Action::Program(storage) => {
                let spec = self.archive.runtime.eeprom(&storage.eeprom)?.spec();
                spec.require_part(storage.map.part, &storage.file)
                    .map_err(|it| it.on(&spec.name))?;
                if devices.iter().all(|device| device.identity.sim.is_some() == spec.simulated) {
                    return Ok(());
                }
                let message = "it and the model's devices must be all real, or all simulated";
                Err(Failure::new(ErrorReason::Unsupported, message).on(&spec.name))
            }
            Action::Start { .. } | Action::Wait(_) | Action::Ask(_) | Action::Restore { .. } => {
                Ok(())
            }
        }
    }

    fn check_instruments(
        &self,
        Instruments { meter, generator }: &Instruments,
        criteria: &[Criterion],
        device: &Device,
    ) -> Result<(), Failure> {
        let meter = self.instruments.unclaimed_meter(meter)?;
        align::check_can_see(meter.is_simulated(), device)?;
        let patterns = criteria.iter().map(|own| own.pattern.as_str()).filter(|it| !it.is_empty());
        generator.as_ref().map_or(Ok(()), |name| self.check_generator(name, patterns, &[device]))
    }

    fn check_generator<'a>(
        &self,
        name: &str,
        patterns: impl IntoIterator<Item = &'a str>,
        devices: &[&Device],
    ) -> Result<(), Failure> {
        let generator = self.instruments.unclaimed_generator(name)?;
        devices
            .iter()
            .try_for_each(|device| align::check_can_see(generator.is_simulated(), device))?;
        let checked = patterns.into_iter().try_for_each(|pattern| generator.check(pattern));
        checked.map_err(|cause| Failure::new(ErrorReason::BadFile, cause))
    }

    /// Whether the unit may be taken through the model.
    pub(super) async fn check_unit(&self, model: &Model, serial: &str) -> Result<(), Failure> {
        for (_, storage) in model.storages() {
            let fits = storage.map.check_serial(serial);
            fits.map_err(|cause| Failure::new(ErrorReason::BadRequest, cause))?;
        }
        let (runtime, waits) = (&self.archive.runtime, model.requirement.is_some());
        let (report, incomplete) = self.archive.prompt_report(serial, waits).await?;
        if let Some(run) = other_failure(&model.name, &report) {
            let message = format!(
                "unit {serial} has failed model {} ({} run {}), so it must pass that again first, or be \
                 passed by hand. It failed because {}",
                run.model, run.station, run.id, run.cause
            );
            return Err(Failure::new(ErrorReason::Findings, message));
        }
        let Some(requirement) = &model.requirement else { return Ok(()) };
        if let Some(why) =
            incomplete.filter(|_| !requirement.is_only_about(&runtime.recorder.station))
        {
            let message =
                format!("unit {serial} needs {requirement}, which cannot be checked: {why}");
            return Err(Failure::new(ErrorReason::LineUnavailable, message));
        }
        let is_simulated = runtime.device(&model.devices[0].name)?.identity.sim.is_some();
        requirement.check_met(&report, is_simulated).map_err(|why| {
            Failure::new(
                ErrorReason::WrongState,
                format!("unit {serial} needs {requirement}, but {why}"),
            )
        })
    }

    /// Whether its devices are free now. The devices themselves decide again when they are asked.
    pub(super) fn check_free(&self, members: &Members, serial: &str) -> Result<(), Failure> {
        let runtime = &self.archive.runtime;
        if let Some(member) = runtime.members().find(|member| member.unit() == serial) {
            let message =
                format!("unit {serial} is on it already; end that visit (`crtbench unit end`)");
            return Err(Failure::new(ErrorReason::WrongUnit, message).on(member.name()));
        }
        for name in members.all() {
            check_member(runtime.member(name)?, serial).map_err(|failure| failure.on(name))?;
        }
        Ok(())
    }
}

fn check_member(member: Member, serial: &str) -> Result<(), Failure> {
    let held = member.lease();
    crate::device::check_lease(
        held.as_ref().map(|it| it.held()),
        ("", None),
        false,
        runtime::now(),
    )?;
    match member {
        Member::Device(device) => {
            let (view, chip) = (device.view(), device.identity.chassis.chip);
            crate::device::check_takes_unit(&view.state, &view.unit, serial)?;
            // A latch that no bus can reset may have gone with the last set. Initialize finds out.
            let is_resettable = chip.protection().is_some_and(|latch| latch.resettable);
            if is_resettable && view.state.cause() != EXPECTED_TRIP {
                view.state.require_untripped(chip)?;
            }
            device.take_turn().map(drop)
        }
        Member::Eeprom(eeprom) => {
            crate::device::check_takes_unit(&State::Stopped, eeprom.view().unit(), serial)
        }
    }
}

fn check_codes(
    device: &Device,
    codes: impl IntoIterator<Item = (String, Code)>,
) -> Result<(), Failure> {
    let chassis = &device.identity.chassis;
    let check =
        |(name, code): (String, Code)| chassis.check_code(chassis.chip.settable(&name)?, code);
    codes.into_iter().try_for_each(check).map_err(|it| Failure::from(it).on(&device.identity.name))
}

pub(super) fn wanted(which: Procedure, within: Option<std::time::Duration>) -> procedure::Wanted {
    match which {
        Procedure::G2 => procedure::Wanted::G2 { duration: within },
        Procedure::CentreHVco => procedure::Wanted::CentreHVco,
        Procedure::XRayTest => procedure::Wanted::XRayTest { within },
    }
}

//! Starts a chip from the values that its set's EEPROM holds.

use std::collections::BTreeSet;

use crtbench_proto::v1::ErrorReason;
use tokio::time::Instant;

use super::maps::{MapChoice, Maps};
use super::{flags, submit};
use crate::chip::Settings;
use crate::device::eeprom::Work;
use crate::device::{Background, Command, Failure, Recalled, Receipt, Source};
use crate::eeprom::{BLANK, Map, Value, entry};
use crate::runtime::{Context, Identity, Request, View};
use crate::text;
use crate::unit::{FinalValues, check_mode};
use crate::workflow::history::Archive;
use crate::workflow::parts::lease_for;

/// A request to load a unit's values from its EEPROM.
pub(crate) struct Load {
    pub serial: String,
    pub eeprom: String,
    pub map: MapChoice,
    pub device: String,
    pub mode: Option<String>,
    pub force: bool,
    /// The caller's, beside the one in the context.
    pub leases: Vec<u64>,
}

/// To the device and to every report this is a restore, whose values come from another place. It
/// dates from before the read, so a Stop that comes meanwhile overtakes it.
pub(crate) async fn load(
    archive: &Archive,
    maps: &Maps,
    wanted: Load,
    mut context: Context,
) -> Result<Receipt, Failure> {
    context.first_tried.get_or_insert_with(Instant::now);
    let (runtime, found) = (&*archive.runtime, archive.serials.find(&wanted.serial).await);
    let serial = found.as_ref().map_or(&wanted.serial, |found| &found.serial).clone();
    let also_asked = flags([
        Some(format!(" --eeprom {}", wanted.eeprom)),
        Some(wanted.map.asked()),
        wanted.force.then(|| "--force".into()),
    ]);
    if let Ok(device) = runtime.member(&wanted.device) {
        context.lease = lease_for(runtime, device, &context, &wanted.leases);
    }
    let request = |values| Request {
        command: Command::Recall(Source::Unit(serial.clone(), wanted.mode.clone()), values),
        context: context.clone(),
    };
    let unread = request(Err(Failure::shutting_down()));
    let device = match runtime.device(&wanted.device) {
        Ok(device) => device,
        Err(failure) => return Err(runtime.turn_away(&unread, failure).await),
    };
    let digest = unread.digest(&wanted.device, &also_asked);
    let values = match runtime.recorder.look_up(&context, &digest).await {
        // The device records the refusal of an id that was used for something else.
        Some(Err(failure)) if failure.reason == ErrorReason::RequestIdReused => Err(failure),
        Some(first) => return first,
        None => match found {
            Ok(_) => read(archive, maps, &wanted, &serial, &device.view(), &context).await,
            Err(failure) => Err(failure),
        },
    };
    device.submit(request(values), None, Background { also_asked, ..Background::default() }).await
}

async fn read(
    archive: &Archive,
    maps: &Maps,
    wanted: &Load,
    serial: &str,
    device: &View,
    context: &Context,
) -> Result<Recalled, Failure> {
    let (eeprom, chosen) = (archive.runtime.eeprom(&wanted.eeprom)?, wanted.map.find(maps, true)?);
    let (mode, values) = values_for(&chosen.map, device, wanted.mode.as_deref())?;
    let (part, is_map_stored, force) = (chosen.map.part, chosen.is_stored, wanted.force);
    let work = Work::Load { serial: serial.into(), part, is_map_stored, force };
    let context = Context { request_id: String::new(), ..context.clone() };
    let read =
        submit(archive, eeprom, (entry::READ, wanted.map.asked()), Ok(work), context).await?;

    let contents = entry::after(&read.record).unwrap_or_default();
    let (settings, faults) = decode(&chosen.map, &values, contents, serial);
    let wrong = |message| Failure::new(ErrorReason::WrongContents, message).on(&wanted.eeprom);
    if contents.iter().all(|&byte| byte == BLANK) {
        return Err(wrong("it is blank, so has no values to load".into()));
    }
    if let Some(fault) = faults.first().filter(|_| !force) {
        return Err(wrong(format!(
            "{fault}; check the map and the set. An engineer can go ahead with --force"
        )));
    }
    let mut details = vec![
        ("serial", serial.to_owned()),
        ("from", format!("{} record {}", wanted.eeprom, read.record.seq)),
        (entry::MAP, chosen.label),
    ];
    details.extend(force.then(|| ("forced", "yes".into())));
    let lost = dropped(archive, serial, device, &mode, &settings).await;
    let note = text::clauses([read.note, lost].into_iter().chain(faults.into_iter().take(3)));
    let chip = device.identity.chassis.chip.name.into();
    Ok(Recalled { chip, settings, mode: Some(mode), details, note })
}

/// Warns of the unit's adjustments that go back to their defaults, since the map has no place for them.
async fn dropped(
    archive: &Archive,
    serial: &str,
    device: &View,
    mode: &str,
    loaded: &Settings,
) -> String {
    let Ok((report, _)) = archive.prompt_report(serial, false).await else { return String::new() };
    let Identity { name, chassis, sim, .. } = &*device.identity;
    let is_own = |values: &&FinalValues| {
        values.mode == mode && report.fits(values, name, chassis.chip.name, sim.is_some())
    };
    let last = report.final_values().into_iter().rfind(is_own);
    let unmapped =
        chassis.chip.map.controls.iter().filter(|field| !loaded.contains_key(&field.name));
    let lost = unmapped.filter_map(|field| {
        let code = *last?.settings.get(&field.name)?;
        (code != chassis.defaults().get(field)).then(|| format!("{}={code}", field.name))
    });
    match text::clip(&text::list(lost), 300) {
        none if none.is_empty() => none,
        lost => format!("the map has no place for the unit's {lost}, so the defaults were sent"),
    }
}

/// The mode to load, and the map's values for the device in it.
fn values_for<'a>(
    map: &'a Map,
    device: &View,
    mode: Option<&str>,
) -> Result<(String, Vec<&'a Value>), Failure> {
    let (name, chip) = (&device.identity.name, device.identity.chassis.chip.name);
    let is_own = |value: &&Value| value.chip.name == chip && [name, ""].contains(&&*value.device);
    let mut values: Vec<_> = map.values.iter().filter(is_own).collect();
    if values.is_empty() {
        return Err(Failure::new(
            ErrorReason::WrongChip,
            format!("the map has no value for this {chip}"),
        ));
    }
    let modes: BTreeSet<_> =
        values.iter().map(|it| &*it.mode).filter(|it| !it.is_empty()).collect();
    let mode = match (mode.unwrap_or(&device.mode), modes.first()) {
        ("", Some(only)) if modes.len() == 1 => *only,
        ("", Some(_)) => {
            let message =
                format!("the map has the modes {}; choose one with --mode", text::list(modes));
            return Err(Failure::new(ErrorReason::BadRequest, message));
        }
        (mode, Some(_)) if !modes.contains(mode) => {
            return Err(Failure::new(
                ErrorReason::NotFound,
                text::unknown("mapped mode", mode, modes),
            ));
        }
        (mode, _) => mode,
    };
    check_mode(mode).map_err(|cause| Failure::new(ErrorReason::BadRequest, cause))?;
    values.retain(|value| [mode, ""].contains(&&*value.mode));
    Ok((mode.into(), values))
}

/// The codes, and each reason to doubt that they are this unit's.
fn decode(map: &Map, values: &[&Value], contents: &[u8], serial: &str) -> (Settings, Vec<String>) {
    let (mut settings, mut faults) = (Settings::new(), map.wrong_checksums(contents));
    faults.extend(
        map.other_serial(contents, serial).map(|other| format!("it holds the serial {other}")),
    );
    for value in values {
        let (code, fault) = value.read(contents);
        let first = *settings.entry(value.field.name.clone()).or_insert(code);
        faults.extend(
            (first != code)
                .then(|| format!("the copies of {value} disagree: it is {first}, and {code}")),
        );
        faults.extend(fault);
    }
    (settings, faults)
}

//! Gathers a unit's final values for a map, and has them stored.

use std::collections::BTreeSet;

use crtbench_proto::v1::ErrorReason;

use super::maps::{Chosen, MapChoice, Maps};
use super::{ImageFile, bad_file, find, fingerprint, flags, submit};
use crate::chip::{Chassis, Chip};
use crate::device::eeprom::{Program, Spec, Work};
use crate::device::{Failure, Receipt};
use crate::eeprom::Map;
use crate::eeprom::entry::{self, StoredValue};
use crate::runtime::{Context, Runtime};
use crate::text;
use crate::unit::{FinalValues, Report, code_to_store};
use crate::workflow::history::Archive;
use crate::workflow::restore::doubt_details;

/// A request to store a unit's values.
pub(crate) struct Programming {
    pub serial: String,
    pub eeprom: String,
    pub map: MapChoice,
    pub golden: Option<ImageFile>,
    pub force: bool,
    pub allow_incomplete: bool,
    /// The caller's, beside the one in the context.
    pub leases: Vec<u64>,
}

pub(crate) async fn program(
    archive: &Archive,
    maps: &Maps,
    wanted: Programming,
    context: Context,
) -> Result<Receipt, Failure> {
    let (eeprom, context) =
        find(&archive.runtime, &wanted.eeprom, entry::PROGRAM, context, &wanted.leases).await?;
    let asked = flags([
        Some(wanted.serial.trim().to_owned()),
        Some(wanted.map.asked()),
        wanted.golden.as_ref().map(|golden| format!("--golden {}", fingerprint(&golden.content))),
        wanted.force.then(|| "--force".into()),
    ]);
    let work = prepare(archive, maps, eeprom.spec(), wanted).await;
    let is_begun = !eeprom.view().unit().is_empty();
    let mut receipt = submit(archive, eeprom, (entry::PROGRAM, asked), work, context).await?;
    if !is_begun && !receipt.repeated {
        receipt.add_note("the unit is not begun on it, so nothing shows that this is its EEPROM");
    }
    Ok(receipt)
}

async fn prepare(
    archive: &Archive,
    maps: &Maps,
    spec: &Spec,
    wanted: Programming,
) -> Result<Work, Failure> {
    let Chosen { map, is_stored, golden, label, text } = wanted.map.find(maps, true)?;
    let golden = match &wanted.golden {
        Some(file) => map.read_golden(&file.content, file.format).map_err(bad_file)?,
        None => golden,
    };
    let found = archive.serials.find(&wanted.serial).await?;
    let serial = found.serial.clone();
    map.check_serial(&serial).map_err(|cause| Failure::new(ErrorReason::BadRequest, cause))?;
    let gathered = archive.pick_values(&serial, wanted.allow_incomplete, |report| {
        gather(&archive.runtime, spec, &map, &serial, report)
    });
    let gathered = gathered.await.map(|found| (found, Vec::new()));
    let (((values, left_out), doubts), caveats) = archive.explain(&found, gathered).await?;

    let (mut details, doubt) = doubt_details(&doubts);
    details.push((entry::MAP, label));
    // Nothing else would keep it.
    details.extend((!is_stored).then_some(("map_text", text)));
    Ok(Work::Program(Box::new(Program {
        serial,
        map,
        is_map_stored: is_stored,
        values,
        golden,
        is_golden_given: wanted.golden.is_some(),
        force: wanted.force,
        details,
        note: text::clauses([left_out, doubt].into_iter().chain(caveats)),
    })))
}

type Gathered<'a> = ((Vec<StoredValue>, String), Vec<&'a FinalValues>);

/// A code for each of the map's values, a note of what it has no place for, and their sources.
fn gather<'a>(
    runtime: &Runtime,
    spec: &Spec,
    map: &Map,
    serial: &str,
    report: &'a Report,
) -> Result<Gathered<'a>, Failure> {
    let unfit = |cause| {
        Failure::new(
            ErrorReason::WrongState,
            format!("unit {serial} cannot be programmed: {cause}"),
        )
    };
    let (mut values, mut used) = (Vec::new(), Vec::<&FinalValues>::new());
    for value in &map.values {
        let (chip, field) = (value.chip.name, &value.field.name);
        let sources = report.values_to_store((chip, &value.device, spec.simulated), &value.mode);
        let sources = sources.map_err(unfit)?;
        let code = code_to_store(&sources, field).map_err(unfit)?;
        for chassis in chassis_of(runtime, spec, value.chip, &sources[0].device) {
            chassis.check_code(value.field, code)?;
        }
        let (device, mode) = (value.device.clone(), value.mode.clone());
        values.push(StoredValue { chip: chip.into(), code, device, field: field.clone(), mode });
        used.retain(|old| sources.iter().all(|new| !std::ptr::eq(*old, *new)));
        used.extend(sources);
    }
    Ok(((values, left_out(runtime, spec, map, report)), used))
}

/// Whose limits hold a chip's values: the device on the EEPROM's bus, and the one that had them.
/// With neither, a guarded field can only have the chip's own default.
fn chassis_of(runtime: &Runtime, spec: &Spec, chip: &'static Chip, device: &str) -> Vec<Chassis> {
    let all = || {
        runtime.devices.iter().map(|it| &it.identity).filter(|it| it.chassis.chip.name == chip.name)
    };
    let mut own: Vec<_> =
        all().filter(|each| each.name == device || each.bus == spec.bus).collect();
    if own.is_empty() {
        own = all().collect();
    }
    let own: Vec<_> = own.into_iter().map(|each| each.chassis.clone()).collect();
    if own.is_empty() { vec![Chassis::new(chip)] } else { own }
}

/// Warns of adjustments that the set will lose at power-off.
fn left_out(runtime: &Runtime, spec: &Spec, map: &Map, report: &Report) -> String {
    let mut names = BTreeSet::new();
    for values in report.final_values().into_iter().filter(|each| each.simulated == spec.simulated)
    {
        let Ok(chip) = Chip::named(&values.chip) else { continue };
        let chassis = chassis_of(runtime, spec, chip, &values.device).swap_remove(0);
        let has_place = |name: &String| {
            let mut own =
                map.values.iter().filter(|it| it.chip.name == chip.name && it.field.name == *name);
            own.any(|it| it.mode.is_empty() || values.mode.is_empty() || it.mode == values.mode)
        };
        let is_lost = |(name, code): &(&String, &u32)| {
            let default = chip.map.control(name).map(|field| chassis.defaults().get(field));
            default != Some(**code) && !has_place(name)
        };
        names.extend(values.settings.iter().filter(is_lost).map(|(name, _)| match &*values.mode {
            "" => format!("{}.{name}", chip.name),
            mode => format!("{}.{name} in mode {mode}", chip.name),
        }));
    }
    if names.is_empty() {
        return String::new();
    }
    format!("the map has no place for these adjustments: {}", text::clip(&text::list(names), 300))
}

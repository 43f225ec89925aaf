//! A device's starting values, and where each mode starts from.

use std::collections::BTreeMap;

use crtbench_proto::v1::{FieldClass, FieldKind};

use super::file::{self, Text};
use super::{Device, ModelContent};
use crate::chip::{Chassis, Chip, Code, Field, Settings, Value};
use crate::profile::{self, Options, Radix};
use crate::text;
use crate::toml_file::Fault;

type ByMode = BTreeMap<String, Settings>;

/// The field with this name, if it is part of how a set is adjusted.
pub(super) fn adjustment(chip: &'static Chip, name: &str) -> Result<&'static Field, String> {
    let field = chip.settable(name).map_err(|error| error.message)?;
    let fault = || format!("{name} switches an output, so it belongs to Start and Stop");
    field.is_adjustment().then_some(field).ok_or_else(fault)
}

pub(super) fn code(field: &Field, given: &toml::Value) -> Result<Code, String> {
    field.code_for(&Value::from_toml(&field.name, given)?, None).map_err(|error| error.message)
}

/// A file of starting values, as a profile's is read, with notes on how that was.
pub(super) fn read(
    bytes: &[u8],
    name: &Text,
    given: &file::Device,
    (chip, modes): (&Chip, &[Text]),
) -> Result<(ByMode, Vec<String>), Fault> {
    let word = |key: &Option<Text>| key.as_ref().map(Text::to_string).unwrap_or_default();
    let radix = given.radix.as_ref().map(|radix| match radix.get_ref().as_str() {
        "decimal" => Ok(Radix::Decimal),
        "hex" => Ok(Radix::Hex),
        _ => Err(Fault::at(radix, "radix takes \"decimal\" or \"hex\"")),
    });
    let options = Options {
        chip: chip.name.into(),
        column: word(&given.column),
        sheet: word(&given.sheet),
        radix: radix.transpose()?,
        ..Options::default()
    };
    // A profile's reader cannot tell that a column headed `A` is a mode's, but the model can.
    let by_column = |cause: String| {
        let column = |mode: &Text| {
            let (column, mode) = (mode.to_string(), mode.to_string());
            let read =
                profile::read(bytes, &Options { column, mode: mode.clone(), ..options.clone() });
            read.ok()?.pop().filter(|it| it.column.contains(&format!("`{mode}`")))
        };
        let all: Option<Vec<_>> = modes.iter().map(column).collect();
        all.filter(|all| all.len() > 1 && options.column.is_empty()).ok_or(cause)
    };
    let readings = profile::read(bytes, &options).or_else(by_column).map_err(|cause| {
        let has_flag = ["--radix", "--column", "--sheet"].iter().any(|flag| cause.contains(flag));
        let hint = if has_flag { ". In a model, that is a key of the [[device]]" } else { "" };
        Fault::at(name, format!("{name}: {cause}{hint}"))
    })?;
    let notes = readings.iter().flat_map(|each| each.caveats());
    let mut notes: Vec<_> = notes.map(|note| format!("{name}: {note}")).collect();
    notes.dedup();
    Ok((readings.into_iter().map(|it| (it.content.mode, it.content.settings)).collect(), notes))
}

/// A device's starting values, with every common field under the empty mode.
pub(super) fn check(
    given: &file::Device,
    device: &Device,
    modes: &[String],
    content: &ModelContent,
) -> Result<ByMode, Fault> {
    let for_a_file = [&given.radix, &given.column, &given.sheet].into_iter().flatten().next();
    if let Some(key) = for_a_file.filter(|_| given.values_file().is_none()) {
        return Err(Fault::at(key, "this key is for a file that `values` names"));
    }
    let Some(values) = &given.values else { return Ok(ByMode::new()) };
    let by_mode = match values.get_ref() {
        toml::Value::String(_) => Ok(content.values.get(&device.name).cloned().unwrap_or_default()),
        toml::Value::Table(table) => inline(table, device.chip),
        _ => Err("`values` takes a file's name, or a table such as { v_size = 70 }".into()),
    };
    by_mode.and_then(|all| sort(all, device, modes)).map_err(|cause| Fault::at(values, cause))
}

fn inline(table: &toml::Table, chip: &'static Chip) -> Result<ByMode, String> {
    let mut all = ByMode::new();
    let mut add = |mode: &str, name: &String, given| {
        let code = code(adjustment(chip, name)?, given)?;
        all.entry(mode.to_owned()).or_default().insert(name.clone(), code);
        Ok::<_, String>(())
    };
    for (key, given) in table {
        match given.as_table() {
            Some(own) => own.iter().try_for_each(|(name, given)| add(key, name, given))?,
            None => add("", key, given)?,
        }
    }
    Ok(all)
}

fn sort(given: ByMode, device: &Device, modes: &[String]) -> Result<ByMode, String> {
    let (mut sorted, is_only) = (ByMode::new(), given.len() == 1);
    for (mode, settings) in given {
        // A profile that was saved in some mode can serve a model that has none.
        if !(mode.is_empty() || modes.contains(&mode) || (modes.is_empty() && is_only)) {
            let unknown = text::unknown("mode", &mode, modes.iter().map(String::as_str));
            return Err(format!("its values are for a mode that the model lacks: {unknown}"));
        }
        for (name, code) in settings {
            adjustment(device.chip, &name)?;
            let place = if device.per_mode.contains(&name) { mode.as_str() } else { "" };
            let other = sorted.entry(place.to_owned()).or_default().insert(name.clone(), code);
            if let Some(other) = other.filter(|&other| other != code) {
                return Err(format!(
                    "{name} starts at {code} in mode {mode} and at {other} elsewhere, but it is \
                     common to all modes; list it in `per_mode`"
                ));
            }
        }
    }
    Ok(sorted)
}

impl Device {
    /// What the model gives for this mode.
    pub fn starting_values(&self, mode: &str) -> Settings {
        ["", mode].iter().filter_map(|mode| self.values.get(*mode)).flatten().map(own).collect()
    }

    /// Every code that the model gives, in any mode.
    pub fn all_starting_values(&self) -> impl Iterator<Item = (String, Code)> {
        self.values.values().flatten().map(own)
    }

    /// Where a later mode starts, given the values that the first mode has `reached`. A tube that
    /// needed five more codes of width in one mode will need about as many in the next.
    pub fn later_values(
        &self,
        chassis: &Chassis,
        (first_mode, reached): (&str, &Settings),
        mode: &str,
    ) -> Settings {
        let (first, later) = (self.starting_values(first_mode), self.starting_values(mode));
        let code = |field: &Field| {
            let default = chassis.defaults().get(field);
            let began = first.get(&field.name).copied().unwrap_or(default);
            let reached = reached.get(&field.name).copied().unwrap_or(began);
            match later.get(&field.name) {
                Some(&start) if start != began => shifted(chassis, field, start, (began, reached)),
                Some(_) | None => reached,
            }
        };
        let fields = self.per_mode.iter().filter_map(|name| self.chip.map.control(name));
        fields.map(|field| (field.name.clone(), code(field))).collect()
    }
}

/// A high voltage is never worked out from another mode's, and a switch has no distance to carry.
fn shifted(chassis: &Chassis, field: &Field, start: Code, (began, reached): (Code, Code)) -> Code {
    if field.kind != FieldKind::Level || field.class() == FieldClass::Guarded {
        return start;
    }
    let (min, max) = chassis.limits(field).unwrap_or(0..=field.max()).into_inner();
    let code = (start + reached).saturating_sub(began).clamp(min, max);
    if chassis.check_code(field, code).is_ok() { code } else { start }
}

fn own((name, code): (&String, &Code)) -> (String, Code) {
    (name.clone(), *code)
}

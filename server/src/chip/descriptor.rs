//! Reads a register map out of a chip's .proto file, and checks that it makes sense.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use crtbench_proto::v1::{ChipMap, Choice, Curve, FieldClass, FieldKind, FieldMap, Scale};
use prost_reflect::{
    DescriptorPool, DynamicMessage, EnumDescriptor, FieldDescriptor, FileDescriptor, Kind,
    MessageDescriptor, Value,
};

use super::map::{Field, Part, RegisterMap, Subaddress};

/// The most characters in a label, so that it fits beside its control.
const LONGEST_LABEL: usize = 24;

/// The whole API, as built into this binary.
pub fn descriptors() -> &'static DescriptorPool {
    static POOL: LazyLock<DescriptorPool> = LazyLock::new(|| {
        DescriptorPool::decode(crtbench_proto::DESCRIPTORS).expect("protox made the descriptors")
    });
    &POOL
}

pub(super) fn read_map(chip: &str) -> Result<RegisterMap, String> {
    let message = |name| descriptors().get_message_by_name(&format!("crtbench.{chip}.v1.{name}"));
    let settings = message("Settings").ok_or("it has no Settings message")?;
    let bus: ChipMap = option(&settings.options(), "crtbench.v1.chip")?;
    let mut controls = read_fields(&settings)?;
    let status = message("Status").map_or(Ok(Vec::new()), |status| read_fields(&status))?;

    controls.iter().try_for_each(check_control)?;
    give_places(&mut controls, &texts(&settings.options(), "crtbench.v1.order"))?;
    let registers: BTreeSet<Subaddress> = controls
        .iter()
        .flat_map(Field::registers)
        .chain(bus.test_registers.iter().map(|&number| Subaddress(number as u8)))
        .collect();
    Ok(RegisterMap {
        help: comment(&settings.parent_file(), settings.path()),
        bus,
        controls,
        status,
        registers: registers.into_iter().collect(),
    })
}

fn read_fields(message: &MessageDescriptor) -> Result<Vec<Field>, String> {
    let fields = message
        .fields()
        .map(|field| read_field(&field).map_err(|fault| format!("{}: {fault}", field.name())))
        .collect::<Result<Vec<_>, _>>()?;
    check_no_overlap(&fields)?;
    check_labels(&fields)?;
    Ok(fields)
}

fn read_field(field: &FieldDescriptor) -> Result<Field, String> {
    let map: FieldMap = option(&field.options(), "crtbench.v1.map")?;
    let (kind, choices) = match field.kind() {
        Kind::Uint32 => (FieldKind::Level, Vec::new()),
        Kind::Bool => (FieldKind::Switch, Vec::new()),
        Kind::Enum(selector) => (FieldKind::Selector, read_choices(&selector)),
        _ => return Err("it must be a uint32, a bool or an enum".into()),
    };
    let parts = map.bits.split('+').map(parse_part).collect::<Option<_>>();
    Ok(Field {
        name: field.name().to_owned(),
        help: comment(&field.parent_file(), field.path()),
        kind,
        choices,
        aliases: texts(&field.options(), "crtbench.v1.alias"),
        label: texts(&field.options(), "crtbench.v1.label").concat(),
        place: 0,
        parts: parts.ok_or_else(|| format!("`{}` is not SUBADDRESS:HIGH-LOW", map.bits))?,
        map,
    })
}

fn read_choices(selector: &EnumDescriptor) -> Vec<Choice> {
    // A value's name begins with one word for each capital in its enum's name.
    let prefix_words = selector.name().matches(char::is_uppercase).count();
    let short = |name: &str| name.splitn(prefix_words + 1, '_').last().map(str::to_lowercase);
    selector
        .values()
        .map(|value| Choice {
            name: short(value.name()).unwrap_or_default(),
            code: value.number().unsigned_abs(),
            help: comment(&selector.parent_file(), value.path()),
        })
        .collect()
}

/// The values of a string option, whether or not it is repeated.
fn texts(options: &DynamicMessage, name: &str) -> Vec<String> {
    let extension = descriptors().get_extension_by_name(name);
    let given = options.get_extension(&extension.expect("register_map.proto declares it"));
    let all = given.as_list().unwrap_or(std::slice::from_ref(&given));
    all.iter().filter_map(Value::as_str).map(str::to_owned).collect()
}

fn give_places(controls: &mut [Field], order: &[String]) -> Result<(), String> {
    for (place, name) in (1..).zip(order) {
        match controls.iter_mut().find(|control| control.name == *name) {
            Some(control) if control.place == 0 => control.place = place,
            Some(_) => return Err(format!("the working order names {name} twice")),
            None => return Err(format!("the working order names {name}, which is not a control")),
        }
    }
    match controls.iter().find(|control| control.place == 0) {
        Some(control) => Err(format!("the working order leaves out {}", control.name)),
        None => Ok(()),
    }
}

fn parse_part(text: &str) -> Option<Part> {
    let (byte, bits) = text.split_once(':')?;
    let (high, low) = bits.split_once('-').unwrap_or((bits, bits));
    let (high, low): (u8, u8) = (high.parse().ok()?, low.parse().ok()?);
    let byte = u8::from_str_radix(byte, 16).ok()?;
    (low <= high && high < 8).then(|| Part { byte, low, width: high - low + 1 })
}

fn option<T: prost::Message + Default>(options: &DynamicMessage, name: &str) -> Result<T, String> {
    descriptors()
        .get_extension_by_name(name)
        .filter(|extension| options.has_extension(extension))
        .and_then(|extension| options.get_extension(&extension).as_message()?.transcode_to().ok())
        .ok_or_else(|| format!("the option ({name}) is missing"))
}

/// The comment above an element of a .proto file, on one line.
pub fn comment(file: &FileDescriptor, path: &[i32]) -> String {
    let source = file.file_descriptor_proto().source_code_info.iter();
    let place = source.flat_map(|info| &info.location).find(|place| place.path == path);
    let words = place.iter().flat_map(|place| place.leading_comments().split_whitespace());
    words.collect::<Vec<_>>().join(" ")
}

fn check_no_overlap(fields: &[Field]) -> Result<(), String> {
    let mut taken = BTreeMap::<u8, u8>::new();
    for field in fields {
        for part in &field.parts {
            let bits = taken.entry(part.byte).or_default();
            if *bits & part.mask() != 0 {
                return Err(format!("{} overlaps another field", field.name));
            }
            *bits |= part.mask();
        }
    }
    Ok(())
}

fn check_labels(fields: &[Field]) -> Result<(), String> {
    let mut owners = BTreeMap::new();
    for Field { name, label, .. } in fields {
        if label.trim().is_empty() {
            return Err(format!("{name} has no label"));
        }
        if label.chars().count() > LONGEST_LABEL {
            return Err(format!("{name} has a label of over {LONGEST_LABEL} characters"));
        }
        if let Some(other) = owners.insert(label.to_lowercase(), name) {
            return Err(format!("{name} has the same label as {other}"));
        }
    }
    Ok(())
}

fn check_control(field: &Field) -> Result<(), String> {
    let map = &field.map;
    let mut defaults = [map.power_on, map.initial, map.off, map.service].into_iter().flatten();
    let named_once = |code| {
        field.choices.iter().any(|choice| choice.code == code) != map.forbidden.contains(&code)
    };
    let fault = if field.class() == FieldClass::Unspecified {
        "has no class"
    } else if field.help.is_empty() {
        "has no comment"
    } else if map.power_on.or(map.initial).is_none() {
        "has neither a power-on nor an initial value"
    } else if defaults.any(|code| code > field.max() || map.forbidden.contains(&code)) {
        "has a default that it cannot take"
    } else if field.class() == FieldClass::Sequence && map.off.is_none() {
        "is an enable with no `off` code"
    } else if map.service == Some(field.initial()) {
        "begins at its service code"
    } else if map.borrowed && map.off.is_some() {
        "is an output, so putting it back could switch it on"
    } else if field.kind == FieldKind::Switch && field.max() != 1 {
        "is a bool of several bits"
    } else if field.kind == FieldKind::Selector && !(0..=field.max()).all(named_once) {
        "must either name or forbid each code"
    } else if let Some(fault) = map.scale.as_ref().and_then(|scale| scale_fault(field, scale)) {
        fault
    } else {
        return Ok(());
    };
    Err(format!("{} {fault}", field.name))
}

fn scale_fault(field: &Field, scale: &Scale) -> Option<&'static str> {
    let points = scale.all_points(field.max());
    let values = || points.iter().map(|point| point.value);
    if field.kind != FieldKind::Level {
        Some("has a scale but is not a level")
    } else if scale.unit.is_empty() {
        Some("has a scale with no unit")
    } else if scale.curve() == Curve::Amplitude && scale.unit != "dB" {
        Some("has an amplitude curve that is not in dB")
    } else if points.iter().any(|point| point.code > field.max())
        || !points.is_sorted_by(|one, next| one.code < next.code)
    {
        Some("must have its points in ascending order, between its ends")
    } else if !values().all(f64::is_finite)
        || !(values().is_sorted_by(|one, next| one < next)
            || values().is_sorted_by(|one, next| one > next))
    {
        Some("must have finite figures that only rise or only fall")
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_map_has_the_fields_and_registers_of_its_datasheet() {
        for (chip, address, controls, flags, registers, status_bytes) in [
            ("stv2162", 0x46, 45, 12, 24, 5),
            ("stv6888", 0x46, 36, 8, 20, 1),
            ("an5163k", 0x45, 22, 0, 14, 0),
            ("cxa1870s", 0x44, 43, 4, 16, 1),
            ("stv2216", 0x45, 33, 5, 18, 1),
        ] {
            let map = read_map(chip).unwrap();
            assert_eq!(
                (map.address().0, map.controls.len(), map.status.len()),
                (address, controls, flags),
                "{chip}"
            );
            assert_eq!((map.registers.len(), map.status_length()), (registers, status_bytes));
        }
    }

    #[test]
    fn fields_that_share_a_bit_are_rejected() {
        let mut fields = read_map("stv6888").unwrap().controls;
        fields[0].parts = vec![parse_part("00:7-6").unwrap()];
        assert_eq!(check_no_overlap(&fields).unwrap_err(), "h_duty overlaps another field");
    }

    #[test]
    fn a_label_that_is_missing_repeated_or_too_long_is_rejected() {
        let check = |label: &str| {
            let mut fields = read_map("stv6888").unwrap().status;
            fields[1].label = label.into();
            check_labels(&fields)
        };
        assert_eq!(check("").unwrap_err(), "v_locked has no label");
        assert_eq!(check(" ").unwrap_err(), "v_locked has no label");
        assert_eq!(check("Line Locked").unwrap_err(), "v_locked has the same label as h_locked");
        assert!(check(&"é".repeat(25)).unwrap_err().contains("over 24 characters"));
        assert_eq!(check(&"é".repeat(24)), Ok(()));
    }

    #[test]
    fn an_order_that_does_not_name_each_control_once_is_rejected() {
        let places = |order: &str| {
            let mut controls = read_map("an5163k").unwrap().controls;
            controls.truncate(2);
            controls.iter_mut().for_each(|control| control.place = 0);
            give_places(&mut controls, &Vec::from_iter(order.split_whitespace().map(Into::into)))
                .map(|()| [controls[0].place, controls[1].place])
        };
        assert_eq!(places("tint color"), Ok([2, 1]));
        for (order, fault) in [
            ("", "leaves out color"),
            ("color", "leaves out tint"),
            ("color tint color", "names color twice"),
            ("color tint hue", "names hue, which is not a control"),
        ] {
            assert_eq!(places(order), Err(format!("the working order {fault}")));
        }
    }

    #[test]
    fn controls_that_share_a_name_or_an_alias_have_one_label_on_every_chip() {
        let mut labels = BTreeMap::new();
        for field in crate::chip::Chip::all().iter().flat_map(|chip| &chip.map.controls) {
            for name in field.aliases.iter().chain([&field.name]) {
                assert_eq!(*labels.entry(name).or_insert(&field.label), &field.label, "{name}");
            }
        }
    }

    #[test]
    fn a_selector_with_a_code_unaccounted_for_is_rejected() {
        let controls = read_map("stv2162").unwrap().controls;
        let mut vcr_mode = controls.into_iter().find(|field| field.name == "vcr_mode").unwrap();
        vcr_mode.map.forbidden.clear();
        assert!(check_control(&vcr_mode).unwrap_err().contains("name or forbid"));
    }

    #[test]
    fn a_scale_that_makes_no_sense_is_rejected() {
        let fault = |spoil: fn(&mut Scale)| {
            let controls = read_map("stv2216").unwrap().controls;
            let mut field = controls.into_iter().find(|each| each.name == "saturation").unwrap();
            spoil(field.map.scale.as_mut().unwrap());
            check_control(&field).unwrap_err()
        };
        assert!(fault(|scale| scale.points[0].code = 0).contains("ascending"));
        assert!(fault(|scale| scale.points[0].code = 63).contains("ascending"));
        assert!(fault(|scale| scale.points.push(scale.points[0])).contains("ascending"));
        let beyond = |scale: &mut Scale| (scale.points_only, scale.points[0].code) = (true, 64);
        assert!(fault(beyond).contains("between its ends"));
        assert!(fault(|scale| scale.points[0].value = 7.0).contains("only rise"));
        assert!(fault(|scale| scale.at_min = f64::NEG_INFINITY).contains("finite"));
        assert!(fault(|scale| scale.unit = "V".into()).contains("not in dB"));
        assert!(fault(|scale| scale.unit.clear()).contains("no unit"));
    }

    #[test]
    fn malformed_bits_are_rejected() {
        for bits in ["07", "07:8", "07:0-6", "zz:1"] {
            assert!(parse_part(bits).is_none(), "{bits}");
        }
    }
}

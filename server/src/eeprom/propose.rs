//! Works out a map's entry from dumps in which one field has known codes.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crtbench_proto::v1::ProposeEntryResponse;

use super::map::{Bits, Checksum, KINDS, Order};
use super::{Value, differing, place};
use crate::chip::{self, Chip, Code};
use crate::{limits, text};

/// Among more, something would fit by chance.
const MOST_CHANGED: usize = 32;
const SMALLEST_BLOCK: usize = 8;

type Dumps<'a> = &'a [(Vec<u8>, Code)];

/// The dumps must be of one size.
pub(crate) fn propose(
    chip: &str,
    field: &str,
    mode: &str,
    dumps: Dumps,
) -> Result<ProposeEntryResponse, String> {
    let chip = Chip::named(chip)?;
    let (field, mode) = (Value::field_of(chip, field)?, mode.to_owned());
    for (_, code) in dumps {
        field.code_for(&chip::Value::Code((*code).into()), None).map_err(|error| error.message)?;
    }
    let (device, copies, invert, offset) = Default::default();
    let blank = Value { chip, field, mode, device, copies, invert, offset };
    let changed = changed(dumps)?;

    let mut notes = Vec::new();
    let mut checksums = checksums(&changed, dumps, &mut notes);
    let is_checksum = |all: &[Checksum], at: usize| {
        all.iter().any(|own| (own.at[0]..own.at[0] + own.kind.length).contains(&at))
    };
    let rest: Vec<_> = changed.iter().copied().filter(|&at| !is_checksum(&checksums, at)).collect();
    let mut fitting = candidates(&blank, &rest, dumps);
    if fitting.is_empty() {
        (fitting, checksums, notes) = (candidates(&blank, &changed, dumps), Vec::new(), Vec::new());
    }
    let listed = |all: &[usize]| text::list(all.iter().map(|&at| place(at)));
    let (values, is_unclear) = gather_copies(fitting);
    let Some((first, copies)) = values.split_first() else {
        return Err(format!(
            "no usual layout of {} fits the bytes that differ ({}); check the codes, and choose two \
             that differ in their highest and lowest bits",
            field.name,
            listed(&changed)
        ));
    };

    let mut left = changed.clone();
    left.retain(|&at| !has_byte(&values, at) && !is_checksum(&checksums, at));
    notes
        .extend(is_unclear.then(|| "another layout fits too; add a dump with another code".into()));
    notes.extend((!left.is_empty()).then(|| {
        format!(
            "{} changed too, for no known reason; if that is a checksum, the map needs it, or the \
             set may reject its EEPROM",
            listed(&left)
        )
    }));
    let varied = dumps.iter().fold(0, |bits, (_, code)| bits | (code ^ dumps[0].1));
    notes.extend((varied != field.max()).then(|| {
        let opposite = field.max() - dumps[0].1;
        format!("some of the field's bits never changed; a dump with the code {opposite} would confirm them")
    }));
    let copies = copies.iter().map(|copy| format!("\n{}copy = true\n", value_text(copy)));
    let text = [value_text(first)]
        .into_iter()
        .chain(copies)
        .chain(checksums.iter().rev().map(checksum_text))
        .collect();
    Ok(ProposeEntryResponse { text, notes })
}

fn changed(dumps: Dumps) -> Result<Vec<usize>, String> {
    let most = limits::DUMPS;
    if dumps.len() > most || dumps.iter().all(|(_, code)| *code == dumps[0].1) {
        return Err(format!("give from 2 to {most} dumps, with at least two different codes"));
    }
    let all: BTreeSet<_> =
        dumps.iter().flat_map(|(each, _)| differing(&dumps[0].0, each)).collect();
    match all.len() {
        0 => Err("the dumps are equal; the set may store a change only as its menu is left".into()),
        1..=MOST_CHANGED => Ok(all.into_iter().collect()),
        count => Err(format!("{count} bytes differ; take the dumps from one set, with one change")),
    }
}

/// Every layout of the simplest kind that fits: plain bits, then two bytes, then an offset.
fn candidates(blank: &Value, changed: &[usize], dumps: Dumps) -> Vec<Value> {
    let width = blank.field.max().count_ones() as u8;
    let places = |width: u8| {
        let all = changed.iter().flat_map(move |&at| {
            (0..9_u8.saturating_sub(width)).map(move |low| Bits { at, low, width })
        });
        all.filter(|bits| dumps.iter().any(|(each, _)| bits.get(each) != bits.get(&dumps[0].0)))
    };
    let layouts = |copy: Vec<Bits>| {
        [false, true].map(|invert| Value { copies: vec![copy.clone()], invert, ..blank.clone() })
    };
    let fits = |value: &Value| {
        value.check_width().is_ok() && dumps.iter().all(|(each, code)| value.read(each).0 == *code)
    };
    let in_one = places(width).flat_map(|bits| layouts(vec![bits]));
    let in_two = (1..width).rev().flat_map(places).flat_map(|low| {
        places(width - low.width)
            .filter(move |high| high.at != low.at)
            .map(move |high| vec![low, high])
    });
    let with_offset = places(8).flat_map(|bits| layouts(vec![bits])).flat_map(|value| {
        let offset = value.read(&dumps[0].0).0.wrapping_sub(dumps[0].1) as u8;
        [i32::from(offset), i32::from(offset) - 256].map(|offset| Value { offset, ..value.clone() })
    });
    let mut all: Vec<_> = in_one.filter(fits).collect();
    if all.is_empty() {
        all = with_offset.chain(in_two.flat_map(layouts)).filter(fits).collect();
    }
    all
}

/// An entry for each form in which the code is kept, each with its copies; and whether another
/// layout would explain the same bytes.
fn gather_copies(fitting: Vec<Value>) -> (Vec<Value>, bool) {
    let form = |value: &Value| {
        let bits: Vec<_> = value.copies[0].iter().map(|bits| (bits.low, bits.width)).collect();
        (bits, value.invert, value.offset)
    };
    let (mut values, mut is_unclear) = (Vec::<Value>::new(), false);
    for new in fitting {
        if new.copies[0].iter().any(|bits| has_byte(&values, bits.at)) {
            is_unclear = true;
        } else if let Some(alike) = values.iter_mut().find(|old| form(old) == form(&new)) {
            alike.copies.extend(new.copies);
        } else {
            values.push(new);
        }
    }
    (values, is_unclear)
}

fn has_byte(values: &[Value], at: usize) -> bool {
    values.iter().flat_map(|value| value.copies.iter().flatten()).any(|bits| bits.at == at)
}

/// From the last byte down, since a checksum mostly follows its bytes.
fn checksums(changed: &[usize], dumps: Dumps, notes: &mut Vec<String>) -> Vec<Checksum> {
    let (mut found, mut rest) = (Vec::new(), changed.to_vec());
    for &byte in changed.iter().rev() {
        if !rest.contains(&byte) {
            continue;
        }
        let mut fitting: Vec<_> = checksums_at(byte, dumps[0].0.len())
            .filter(|own| rest.iter().any(|at| own.over.contains(at)))
            .filter(|own| found.iter().all(|other| is_apart(own, other)))
            .filter(|own| dumps.iter().all(|(each, _)| own.fault(each).is_none()))
            .collect();
        fitting.sort_by_key(|own| Reverse((own.kind.length, own.over.clone().count())));
        let Some(best) = fitting.first().cloned() else { continue };
        notes.extend((fitting.len() > 1).then(|| {
            let at = place(best.at[0]);
            format!("another checksum fits at {at} too; check it against another set's dump")
        }));
        rest.retain(|at| !(best.at[0]..best.at[0] + best.kind.length).contains(at));
        found.push(best);
    }
    found
}

/// One that shared a byte with another, or covered one that may cover it, would make no map.
fn is_apart(own: &Checksum, other: &Checksum) -> bool {
    let end = |checksum: &Checksum| checksum.at[0] + checksum.kind.length;
    !own.covers(other) && (end(own) <= other.at[0] || end(other) <= own.at[0])
}

/// Those that have this byte, and lie at either end of an aligned block or just after one. Among
/// all possible ranges, some would fit by chance.
fn checksums_at(byte: usize, size: usize) -> impl Iterator<Item = Checksum> {
    let places = KINDS.iter().flat_map(move |kind| {
        let firsts = byte.saturating_sub(kind.length - 1)..=byte.min(size - kind.length);
        firsts.map(move |at| (kind, at))
    });
    places.flat_map(move |(kind, at)| {
        let end = at + kind.length;
        let mut ranges = BTreeSet::from([(0, at)]);
        for block in (0..).map(|shift| SMALLEST_BLOCK << shift).take_while(|&block| block <= size) {
            ranges.extend((end % block == 0).then(|| (end - block, at)));
            ranges.extend((at % block == 0).then_some((end, at + block)));
            ranges.extend((at % block == 0 && at > 0).then(|| (at - block, at)));
        }
        let orders = [Order::Big, Order::Little].into_iter().take(kind.length);
        ranges.into_iter().filter(|(first, end)| first < end).flat_map(move |(first, end)| {
            orders.clone().map(move |order| Checksum {
                kind,
                over: first..=end - 1,
                at: vec![at],
                order,
            })
        })
    })
}

fn value_text(value: &Value) -> String {
    let keys = |part: usize, separator: &str| {
        let at = text::list(value.copies.iter().map(|copy| place(copy[part].at)));
        let at = if value.copies.len() > 1 { format!("[{at}]") } else { at };
        let Bits { low, width, .. } = value.copies[0][part];
        let bits = if width == 1 { low.to_string() } else { format!("{}-{low}", low + width - 1) };
        format!("at = {at}{separator}bits = \"{bits}\"")
    };
    let lines = [
        Some(format!(
            "[[value]]\nchip = \"{}\"\nfield = \"{}\"",
            value.chip.name, value.field.name
        )),
        (!value.mode.is_empty()).then(|| format!("mode = {}", toml::Value::from(&*value.mode))),
        Some(keys(0, "\n")),
        (value.copies[0].len() > 1).then(|| format!("high = {{ {} }}", keys(1, ", "))),
        value.invert.then(|| "invert = true".into()),
        (value.offset != 0).then(|| format!("offset = {}", value.offset)),
    ];
    lines.into_iter().flatten().map(|line| line + "\n").collect()
}

fn checksum_text(Checksum { kind, over, at, order }: &Checksum) -> String {
    let order = if *order == Order::Little { "order = \"little\"\n" } else { "" };
    let [first, last, at] = [*over.start(), *over.end(), at[0]].map(place);
    format!(
        "\n[[checksum]]\nkind = \"{}\"\nover = [{first}, {last}]\nat = {at}\n{order}",
        kind.name
    )
}

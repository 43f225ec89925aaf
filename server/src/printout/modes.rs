//! A chip's values with its video modes side by side.

use std::collections::BTreeSet;

use crtbench_proto::v1;

pub(super) struct ChipTable<'a> {
    /// One for each mode, and at least one.
    pub columns: Vec<&'a v1::FinalValues>,
    /// The controls in which the modes differ, with each mode's code.
    pub differing: Vec<(&'a str, Vec<Option<u32>>)>,
    /// The others.
    pub common: Vec<(&'a str, u32)>,
}

pub(super) fn tables(all: &[v1::FinalValues]) -> Vec<ChipTable<'_>> {
    let mut chips: Vec<Vec<&v1::FinalValues>> = Vec::new();
    for values in all {
        // Only a twin can have the same chip and mode as other values.
        let is_alike = |other: &v1::FinalValues| {
            (&other.chip, other.simulated) == (&values.chip, values.simulated)
        };
        let has_twin = |one: &v1::FinalValues| {
            let is_twin =
                |other: &v1::FinalValues| other.mode == one.mode && other.device != one.device;
            is_alike(one) && all.iter().any(|other| is_alike(other) && is_twin(other))
        };
        let has_twins = all.iter().any(has_twin);
        let is_own = |chip: &&mut Vec<&v1::FinalValues>| {
            is_alike(chip[0]) && (!has_twins || chip[0].device == values.device)
        };
        match chips.iter_mut().find(is_own) {
            Some(chip) => chip.push(values),
            None => chips.push(vec![values]),
        }
    }
    chips.sort_by_key(|chip| &chip[0].device);
    chips.into_iter().map(table).collect()
}

fn table(mut columns: Vec<&v1::FinalValues>) -> ChipTable<'_> {
    // Beside values that have a mode, those with none are only where the modes started from.
    if columns.iter().any(|values| !values.mode.is_empty()) {
        columns.retain(|values| !values.mode.is_empty());
    }
    // This puts 800x600 before 1024x768.
    columns.sort_by_key(|values| {
        (values.mode.chars().take_while(char::is_ascii_digit).count(), &values.mode)
    });
    let fields: BTreeSet<_> = columns.iter().flat_map(|values| values.settings.keys()).collect();
    let (mut differing, mut common) = (Vec::new(), Vec::new());
    for field in fields {
        let codes: Vec<_> = columns.iter().map(|each| each.settings.get(field).copied()).collect();
        match codes[0].filter(|first| codes.iter().all(|code| *code == Some(*first))) {
            Some(code) => common.push((field.as_str(), code)),
            None => differing.push((field.as_str(), codes)),
        }
    }
    ChipTable { columns, differing, common }
}

//! Tubes that share no formula with the simulator's, and that the solver was not developed on.
//!
//! Their converters are bowed and uneven, their wiring is partly the other way round, their controls
//! leak into each other, and they differ more from unit to unit.

use crtbench_server::chip::{Chip, Settings};
use crtbench_server::tube::{Reading, normal};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::trial::Truth;

/// CIE x and y of each phosphor, and its share of X + Y + Z in D65.
const PHOSPHORS: [(f64, f64, f64); 3] =
    [(0.63, 0.34, 0.2055), (0.31, 0.595, 0.3876), (0.155, 0.07, 0.4069)];
/// Each quantity, the control that mostly sets it, its aim, and that control's span in millimetres.
const GEOMETRY: [(&str, &str, f64, f64); 10] = [
    ("width", "h_size", 300.0, 110.0),
    ("height", "v_size", 225.0, -80.0),
    ("h_centre", "h_pos", 0.0, -50.0),
    ("v_centre", "v_pos", 0.0, 60.0),
    ("pincushion", "pcc", 0.0, 20.0),
    ("keystone", "keyst", 0.0, 24.0),
    ("top_corner", "tcc", 0.0, -36.0),
    ("bottom_corner", "bcc", 0.0, 36.0),
    ("bow", "pcac", 0.0, -22.0),
    ("skew", "paral", 0.0, 28.0),
];

/// One control's level at each code, which is 0 where the unit is right and spans about 1.
struct Converter(&'static str, Vec<f64>);

impl Converter {
    fn new(chip: &Chip, name: &'static str, random: &mut StdRng) -> Self {
        let Some(field) = chip.map.control(name) else { return Self(name, Vec::new()) };
        let (top, right) = (f64::from(field.max()), 0.09 * normal(random));
        let (gain, bow) = (random.random_range(0.85..1.15), random.random_range(-0.15..0.15));
        let jump = random.random_range(-0.1..0.01);
        let level = |code: u32| {
            let turn = (f64::from(code) + random.random_range(-0.25..0.25)) / top - 0.5;
            let is_past = field.map.range_switch.is_some_and(|switch| code >= switch);
            gain * (turn + bow * turn * turn) + f64::from(is_past) * jump - right
        };
        Self(name, (0..=field.max()).map(level).collect())
    }

    fn level(&self, settings: &Settings) -> f64 {
        settings.get(self.0).map_or(0.0, |&code| self.1[code as usize])
    }
}

pub fn stranger(chip: &'static Chip, seed: u64) -> Truth {
    let random = &mut StdRng::seed_from_u64(!seed);
    if chip.name == "stv6888" { geometry(chip, random) } else { colour(chip, random) }
}

fn colour(chip: &'static Chip, random: &mut StdRng) -> Truth {
    let (cutoff_span, drive_span) = if chip.name == "cxa1870s" { (0.07, 0.4) } else { (0.16, 0.7) };
    let gamma = random.random_range(2.0..2.8);
    let guns =
        [["r_cutoff", "r_drive"], ["g_cutoff", "g_drive"], ["b_cutoff", "b_drive"]].map(|names| {
            (names.map(|name| Converter::new(chip, name, random)), gamma + 0.02 * normal(random))
        });
    Box::new(move |settings| {
        let mut reading = Reading::new();
        for (field, grey) in [("low", 0.25), ("high", 1.0)] {
            let volts = [0, 1, 2].map(|gun| {
                let [cutoff, drive] = guns[gun].0.each_ref().map(|each| each.level(settings));
                let wiring = [1.0, -1.0, 1.0][gun];
                // The drive amplifies the cut-off's offset too.
                (grey + wiring * cutoff_span * cutoff) * (1.0 - drive_span * drive)
            });
            let light = [0, 1, 2].map(|gun| {
                let beam =
                    (0.96 * volts[gun] + 0.04 * volts[(gun + 1) % 3]).max(0.0).powf(guns[gun].1);
                PHOSPHORS[gun].2 * (beam / (1.0 + 0.1 * beam) + 0.002)
            });
            let mix = |of: fn(&(f64, f64, f64)) -> f64| {
                (0..3).map(|gun| light[gun] * of(&PHOSPHORS[gun])).sum::<f64>()
                    / light.iter().sum::<f64>()
            };
            reading.insert(format!("{field}_x"), mix(|phosphor| phosphor.0));
            reading.insert(format!("{field}_y"), mix(|phosphor| phosphor.1));
        }
        reading
    })
}

fn geometry(chip: &'static Chip, random: &mut StdRng) -> Truth {
    let converters = GEOMETRY.map(|(_, control, ..)| Converter::new(chip, control, random));
    // The leaks belong to the chassis, so every unit has the same.
    let mut chassis = StdRng::seed_from_u64(0);
    let leaks = [[(); 10]; 10].map(|row| row.map(|()| 0.08 * normal(&mut chassis)));
    Box::new(move |settings| {
        let levels = converters.each_ref().map(|each| each.level(settings));
        let quantity = |(index, &(name, _, aim, span)): (usize, &(&str, &str, f64, f64))| {
            let leak: f64 = leaks[index].iter().zip(levels).map(|(leak, level)| leak * level).sum();
            // A flat face stretches the ends of a deflection, and a taller picture shows more of every fault.
            let error = (levels[index] + leak).tan() * (1.0 - 0.4 * levels[1]);
            (name.to_owned(), aim + span * error)
        };
        GEOMETRY.iter().enumerate().map(quantity).collect()
    })
}

//! Units whose guns follow the measured curves of real monitors.
//!
//! The curves give light against video level. What a chip's codes do to that level is a model: the
//! board is designed to give D65 at mid-range, and each unit's parts then have errors of their own.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use crtbench_server::chip::{Chip, Settings};
use crtbench_server::tube::Reading;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::Truth;

const D65: [f64; 3] = [0.9505, 1.0, 1.089];
/// Each field's name and its grey.
const FIELDS: [(&str, f64); 2] = [("low", 0.3), ("high", 0.9)];
/// The bright field's luminance, as a share of the tube's full white.
const BRIGHT: f64 = 0.55;
const GUNS: [[&str; 2]; 3] =
    [["r_cutoff", "r_drive"], ["g_cutoff", "g_drive"], ["b_cutoff", "b_drive"]];

/// Rows of a video level, and then CIE X, Y and Z for each gun.
struct Curves(Vec<[f64; 10]>);

/// Each tube, with its guns' video levels for a D65 on each field.
pub struct MeasuredTubes(Vec<(Arc<Curves>, [[f64; 3]; 2])>);

impl Curves {
    fn read(path: &Path) -> anyhow::Result<Self> {
        let row = |line: &str| {
            let numbers = line.split(',').map(|cell| cell.trim().parse());
            numbers
                .collect::<Result<Vec<f64>, _>>()?
                .try_into()
                .ok()
                .context("a row needs 10 numbers")
        };
        let text = std::fs::read_to_string(path)?;
        let rows: Vec<_> = text.lines().skip(1).map(row).collect::<anyhow::Result<_>>()?;
        ensure!(rows.len() >= 2, "it needs at least two rows");
        Ok(Self(rows))
    }

    /// One of X, Y and Z. Beyond the last row, a gun carries on in a straight line.
    fn light(&self, levels: [f64; 3], axis: usize) -> f64 {
        let of_gun = |(gun, level): (usize, f64)| {
            let after = self.0.partition_point(|row| row[0] < level).clamp(1, self.0.len() - 1);
            let (low, high, column) = (self.0[after - 1], self.0[after], 1 + 3 * gun + axis);
            let share = (level - low[0]) / (high[0] - low[0]);
            (low[column] + share * (high[column] - low[column])).max(0.0)
        };
        levels.into_iter().enumerate().map(of_gun).sum()
    }

    /// Red sets X, green Y and blue Z, by turns, until the three agree.
    fn levels_for_d65(&self, share: f64) -> [f64; 3] {
        let (luminance, mut levels) = (share * self.light([1.0; 3], 1), [0.5; 3]);
        for gun in (0..3).cycle().take(150) {
            let (mut low, mut high) = (0.0, 1.0);
            for _ in 0..30 {
                levels[gun] = f64::midpoint(low, high);
                let is_too_dim = self.light(levels, gun) < luminance * D65[gun];
                *(if is_too_dim { &mut low } else { &mut high }) = levels[gun];
            }
        }
        levels
    }
}

impl MeasuredTubes {
    /// The CSV files in the folder that `CRTBENCH_TUBES` names. Nothing if that is not set.
    /// `dim` is the dim field's luminance, as a share of full white.
    pub fn find(dim: f64) -> anyhow::Result<Option<Self>> {
        let Some(folder) = std::env::var_os("CRTBENCH_TUBES") else { return Ok(None) };
        let entries =
            std::fs::read_dir(&folder).context("cannot read the folder in CRTBENCH_TUBES")?;
        let mut paths =
            entries.map(|entry| Ok(entry?.path())).collect::<anyhow::Result<Vec<_>>>()?;
        paths.retain(|path| path.extension().is_some_and(|ending| ending == "csv"));
        paths.sort();
        ensure!(!paths.is_empty(), "the folder in CRTBENCH_TUBES has no CSV file");
        let tube = |path: &std::path::PathBuf| {
            let curves = Curves::read(path).with_context(|| path.display().to_string())?;
            let levels = [dim, BRIGHT].map(|share| curves.levels_for_d65(share));
            Ok((Arc::new(curves), levels))
        };
        paths.iter().map(tube).collect::<anyhow::Result<_>>().map(|tubes| Some(Self(tubes)))
    }

    /// The tubes take turns, so a station's stored sensitivities fit none of them well.
    pub fn unit(&self, chip: &'static Chip, seed: u64) -> Truth {
        let (curves, [dim, bright]) = self.0[seed as usize % self.0.len()].clone();
        let (cutoff_span, drive_decibels) = match chip.name {
            "cxa1870s" => (0.09, 3.0),
            "an5163k" => (0.25, 6.0),
            _ => (0.14, 6.0),
        };
        let mut random = StdRng::seed_from_u64(!seed);
        let errors = [(); 3].map(|()| [0.02, 0.6].map(|most| random.random_range(-most..most)));
        let overlaps = [(); 3].map(|()| [(); 2].map(|()| random.random_range(0.02..0.08)));
        Box::new(move |settings| {
            let level = |gun: usize, grey: f64| {
                let [cutoff, drive] =
                    [0, 1].map(|own| turn(chip, settings, GUNS[gun][own], overlaps[gun][own]));
                let gain = (bright[gun] - dim[gun]) / (FIELDS[1].1 - FIELDS[0].1);
                let bias = dim[gun] - gain * FIELDS[0].1 + errors[gun][0] + cutoff_span * cutoff;
                bias + gain * grey * 10_f64.powf((errors[gun][1] + drive_decibels * drive) / 20.0)
            };
            let mut reading = Reading::new();
            for (field, grey) in FIELDS {
                let levels = [0, 1, 2].map(|gun| level(gun, grey));
                // A little light from the room keeps a dark screen's colour finite.
                let [x, y, z] = [0, 1, 2].map(|axis| curves.light(levels, axis) + 1e-3);
                reading.insert(format!("{field}_x"), x / (x + y + z));
                reading.insert(format!("{field}_y"), y / (x + y + z));
            }
            reading
        })
    }
}

/// From -0.5 to 0.5, and 0 for a control that the chip lacks. Its two ranges, if it has two, overlap.
fn turn(chip: &Chip, settings: &Settings, name: &str, overlap: f64) -> f64 {
    let Some((field, &code)) = chip.map.control(name).zip(settings.get(name)) else { return 0.0 };
    let side = field.map.range_switch.map_or(0.0, |switch| f64::from(code >= switch) - 0.5);
    f64::from(code) / f64::from(field.max()) - 0.5 - side * overlap
}

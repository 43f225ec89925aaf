//! Three guns, each with its own cut-off, gain and gamma.

use rand::{Rng, RngExt};

use super::Knobs;

/// CIE X, Y and Z of the three phosphors, in the amounts that add up to D65.
const PHOSPHORS: [[f64; 3]; 3] =
    [[0.4124, 0.2126, 0.0193], [0.3576, 0.7152, 0.1192], [0.1805, 0.0722, 0.9505]];
const CONTROLS: [[&str; 2]; 3] =
    [["r_cutoff", "r_drive"], ["g_cutoff", "g_drive"], ["b_cutoff", "b_drive"]];
/// Light from the room and the other guns, which keeps a reading finite on a black screen.
const FLARE: f64 = 0.0005;

/// How a chip's controls reach the guns.
#[derive(Clone, Copy)]
struct Stage {
    /// The cut-offs' span, as a share of the full drive. It is negative if they fall with the code.
    cutoff: f64,
    drive: fn(f64) -> f64,
    /// The contrast and brightness controls, each with the turn that is normal.
    levels: [(&'static str, f64); 2],
}

struct Gun {
    cutoff: f64,
    gain: f64,
    gamma: f64,
    /// How far the two ranges of its cut-off and of its drive overlap, if they have two.
    overlaps: [f64; 2],
}

pub(super) struct Guns {
    stage: Stage,
    guns: [Gun; 3],
}

fn decibels(level: f64) -> f64 {
    10_f64.powf(level / 20.0)
}

impl Guns {
    /// Nothing for a chip that carries no video.
    pub fn new(chip: &str, random: &mut impl Rng) -> Option<Self> {
        let levels = [("contrast", 0.0), ("brightness", 0.0)];
        let stage = match chip {
            // A higher code shrinks the measuring pulse, and the loop lifts the gun to make up for it.
            "stv2162" => Stage { cutoff: 0.14, drive: |turn| 1.0 + turn, levels },
            "stv2216" => Stage { cutoff: -0.12, drive: |turn| decibels(6.0 * turn), levels },
            // Its datasheet gives no direction for the cut-offs or the drives.
            "an5163k" => Stage { cutoff: 0.25, drive: |turn| decibels(6.0 * turn), levels },
            "cxa1870s" => Stage {
                cutoff: 0.09,
                drive: |turn| decibels(3.0 * turn),
                levels: [("picture", 0.5), ("bright", 0.0)],
            },
            _ => return None,
        };
        let gamma = random.random_range(2.2..2.6);
        let guns = [(); 3].map(|()| Gun {
            cutoff: random.random_range(-0.02..0.02),
            gain: decibels(random.random_range(-0.6..0.6)),
            gamma: gamma + random.random_range(-0.02..0.02),
            overlaps: [(); 2].map(|()| random.random_range(0.02..0.08)),
        });
        Some(Self { stage, guns })
    }

    pub fn light(&self, knobs: &Knobs, grey: f64) -> [f64; 3] {
        let [contrast, brightness] =
            self.stage.levels.map(|(name, normal)| knobs.turn(name, 0.0) - normal);
        [0, 1, 2].map(|index| {
            let gun = &self.guns[index];
            let [cutoff, drive] =
                [0, 1].map(|each| knobs.turn(CONTROLS[index][each], gun.overlaps[each]));
            let signal = grey * (1.0 + 0.8 * contrast) + 0.3 * brightness;
            let volts = signal * gun.gain * (self.stage.drive)(drive)
                + gun.cutoff
                + self.stage.cutoff * cutoff;
            volts.max(0.0).powf(gun.gamma) + FLARE
        })
    }
}

/// CIE x and y.
pub(super) fn chromaticity(light: [f64; 3]) -> (f64, f64) {
    let [x, y, z] =
        [0, 1, 2].map(|axis| (0..3).map(|gun| light[gun] * PHOSPHORS[gun][axis]).sum::<f64>());
    (x / (x + y + z), y / (x + y + z))
}

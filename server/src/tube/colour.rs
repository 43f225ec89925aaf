//! Three guns, each with its own cut-off, gain and gamma.

use rand::{Rng, RngExt};

use super::Knobs;
use super::switches::{GUN_SWITCHES, Screen};
use crate::chip::Settings;

/// CIE X, Y and Z of the three phosphors, in the amounts that add up to D65.
const PHOSPHORS: [[f64; 3]; 3] =
    [[0.4124, 0.2126, 0.0193], [0.3576, 0.7152, 0.1192], [0.1805, 0.0722, 0.9505]];
const CONTROLS: [[&str; 2]; 3] =
    [["r_cutoff", "r_drive"], ["g_cutoff", "g_drive"], ["b_cutoff", "b_drive"]];
const OFFSETS: [&str; 3] = ["r_cutoff_offset", "g_cutoff_offset", "b_cutoff_offset"];
/// The luminance of full white, in cd/m².
const WHITE: f64 = 100.0;
/// Light from the room and the other guns, which keeps a reading finite on a black screen.
const FLARE: f64 = 0.0005;
/// The loop holds the three measuring pulses to one small current, which does not make a white.
const PULSES: [f64; 3] = [0.012, 0.02, 0.018];
/// With the picture switched away and no gun above this, the meter sees only the room.
const DARK: f64 = 0.005;
/// CIE x and y of a tungsten lamp. The flare is D65, and would pass a dark screen as a good white.
const ROOM: (f64, f64) = (0.448, 0.407);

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
    /// The cut-offs that stay in effect while the cut-off loop is frozen.
    pub frozen: Settings,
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
        Some(Self { stage, guns, frozen: Settings::new() })
    }

    pub fn light(&self, knobs: &Knobs, grey: f64) -> [f64; 3] {
        let video = match knobs.screen() {
            Screen::Picture => [grey; 3],
            Screen::Black => [0.0; 3],
            Screen::Blue => [0.0, 0.0, 1.0],
            Screen::Pulses => return PULSES,
            Screen::Blanked => return [FLARE; 3],
        };
        let [contrast, brightness] =
            self.stage.levels.map(|(name, normal)| knobs.turn(name, 0.0) - normal);
        [0, 1, 2].map(|index| {
            if knobs.is(GUN_SWITCHES[index], 0) {
                return FLARE;
            }
            let gun = &self.guns[index];
            let drive = knobs.turn(CONTROLS[index][1], gun.overlaps[1]);
            let signal = video[index] * (1.0 + 0.8 * contrast) + 0.3 * brightness;
            let volts = signal * gun.gain * (self.stage.drive)(drive)
                + gun.cutoff
                + self.stage.cutoff * self.cutoff(knobs, index);
            volts.max(0.0).powf(gun.gamma) + FLARE
        })
    }

    /// CIE x, y and Y of a grey, as a meter sees it, each with the noise of its reading.
    pub fn colour(&self, knobs: &Knobs, grey: f64) -> [(f64, f64); 3] {
        let light = self.light(knobs, grey);
        let is_dark = knobs.screen() != Screen::Picture && light.iter().all(|gun| *gun < DARK);
        let (x, y) = if is_dark { ROOM } else { chromaticity(light) };
        let luminance = WHITE * (0..3).map(|gun| light[gun] * PHOSPHORS[gun][1]).sum::<f64>();
        let noise = if grey < 0.5 { 0.0003 } else { 0.0002 };
        [(x, noise), (y, noise), (luminance, 0.004 + 0.002 * luminance)]
    }

    /// The turn of a gun's cut-off that is in effect.
    fn cutoff(&self, knobs: &Knobs, index: usize) -> f64 {
        let (name, overlap) = (CONTROLS[index][0], self.guns[index].overlaps[0]);
        if knobs.is("res_cut", 1) {
            // The datasheet does not say where a reset leaves the counters.
            0.0
        } else if knobs.is("dis_cut", 1) {
            Knobs { chip: knobs.chip, settings: &self.frozen }.turn(name, overlap)
        } else if knobs.is(OFFSETS[index], 1) {
            // Two more ranges, taken to lie above the first two and to overlap as they do.
            knobs.turn(name, overlap) + 1.0 - 2.0 * overlap
        } else {
            knobs.turn(name, overlap)
        }
    }
}

/// CIE x and y.
fn chromaticity(light: [f64; 3]) -> (f64, f64) {
    let [x, y, z] =
        [0, 1, 2].map(|axis| (0..3).map(|gun| light[gun] * PHOSPHORS[gun][axis]).sum::<f64>());
    (x / (x + y + z), y / (x + y + z))
}

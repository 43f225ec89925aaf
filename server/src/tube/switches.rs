//! The switches that replace the picture, or that stop the cut-off loop.

use super::Knobs;
use crate::chip::{Chip, Code, Settings};

pub(super) const GUN_SWITCHES: [&str; 3] = ["r_on", "g_on", "b_on"];
const BLUE_SCREENS: [(&str, Code); 3] = [("blue", 1), ("blue_screen", 1), ("blue_back_off", 0)];
/// Start and Stop own these, so the meter looks past them: a stopped set can still be aligned.
const MUTES: [(&str, Code); 5] =
    [("vid_act", 0), ("vid_off", 1), ("pix_on", 0), ("rgb_blanking", 1), ("blank_mode", 1)];

/// What a chip sends to the guns once it is started.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Screen {
    Picture,
    /// Black level, which the brightness can still lift.
    Black,
    Blue,
    /// The STV2162's measuring pulses, over the whole frame.
    Pulses,
    Blanked,
}

impl Knobs<'_> {
    pub(super) fn screen(&self) -> Screen {
        if self.is("fuf", 1) {
            if self.is("dis_cut", 1) { Screen::Blanked } else { Screen::Pulses }
        } else if GUN_SWITCHES.iter().all(|name| self.is(name, 0)) {
            Screen::Blanked
        } else if self.is_any(&BLUE_SCREENS) {
            // `black` removes only the incoming video, so blue shows over it.
            Screen::Blue
        } else if self.is("black", 1) {
            Screen::Black
        } else {
            Screen::Picture
        }
    }

    pub(super) fn is_muted(&self) -> bool {
        self.is_any(&MUTES)
    }

    fn is_any(&self, positions: &[(&str, Code)]) -> bool {
        positions.iter().any(|&(name, code)| self.is(name, code))
    }
}

/// The cut-offs that an STV2162's loop was following when it was last frozen. One that these
/// writes do not show, or that a reset has wiped, is left out.
pub(super) fn frozen_cutoffs(chip: &'static Chip, writes: &[Vec<u8>]) -> Settings {
    let fields = ["r_cutoff", "g_cutoff", "dis_cut", "res_cut"].map(|name| chip.map.control(name));
    let (mut settings, mut frozen) = (Settings::new(), Settings::new());
    for write in writes {
        // This chip is sent one register at a time.
        let &[register, byte] = write.as_slice() else { continue };
        let was_frozen = Knobs { chip, settings: &settings }.is("dis_cut", 1);
        for field in fields.into_iter().flatten() {
            if field.registers().any(|own| own.0 == register) {
                settings.insert(field.name.clone(), field.decode(&[byte; 256]));
            }
        }
        let knobs = Knobs { chip, settings: &settings };
        if knobs.is("res_cut", 1) {
            frozen.clear();
        } else if knobs.is("dis_cut", 1) && !was_frozen {
            frozen.clone_from(&settings);
        }
    }
    frozen
}

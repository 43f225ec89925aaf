//! What the server knows about chips: register maps, checks and power sequences.
//! Nothing here does I/O.

mod an5163k;
mod chassis;
mod cxa1870s;
mod descriptor;
mod draft;
mod image;
mod map;
mod plan;
mod procedure;
mod steady;
mod stv2162;
mod stv2216;
mod stv6888;
mod timing;

use std::sync::LazyLock;

pub use chassis::{Assignment, Chassis, FieldError, Value};
pub use descriptor::{comment, descriptors};
use draft::Draft;
pub use image::{Image, Shadow};
pub use map::{Address, Code, Field, Reading, RegisterMap, Settings, Subaddress};
pub use plan::{Change, Plan, Step, Wait, Write};
pub(crate) use procedure::{G2Gauge, G2Method, Indication, Procedure, VcoMethod, lock_range};
use steady::REGULATING;
pub(crate) use steady::Steadiness;
use timing::Timing;

use crate::text;

static CHIPS: LazyLock<[Chip; 5]> = LazyLock::new(|| {
    [
        Chip::new("stv2162", &stv2162::Stv2162),
        Chip::new("stv6888", &stv6888::Stv6888),
        Chip::new("an5163k", &an5163k::An5163k),
        Chip::new("cxa1870s", &cxa1870s::Cxa1870s),
        Chip::new("stv2216", &stv2216::Stv2216),
    ]
});

/// One type of chip.
pub struct Chip {
    /// Such as `stv6888`.
    pub name: &'static str,
    /// Its registers, read from its .proto file.
    pub map: RegisterMap,
    sequences: &'static dyn Sequences,
}

/// A chip's protection latch.
#[derive(Clone, Copy)]
pub struct Protection {
    /// The status flag that reports it.
    pub flag: &'static str,
    /// Whether the bus can clear it. If not, only a power cycle does.
    pub resettable: bool,
}

/// The part of a chip that is not in its register map: the order in which to write it.
///
/// No datasheet gives a whole sequence, so these are inferred; `docs/chips` lists the doubts.
trait Sequences: Sync {
    /// Writes every register with the outputs off.
    fn load(&self, draft: &mut Draft);

    /// The first half of a Start: takes a stopped chip to where its drives run, blanked.
    fn bring_up(&self, draft: &mut Draft);

    /// The second half: waits until the set is ready, and shows the picture.
    fn show(&self, draft: &mut Draft);

    /// Ends a service Start, which has no second half to read the protection.
    fn check_protection(&self, draft: &mut Draft) {
        if self.protection().is_some() {
            draft.check();
        }
    }

    /// Prepares for `show` after a service Start. A chip that can lose its registers unseen is
    /// sent them all again.
    fn resume(&self, _draft: &mut Draft) {}

    /// Runs before a procedure borrows fields.
    fn before_borrow(&self, _draft: &mut Draft) {}

    /// The field that `bring_up` blanks with, if that is no output switch.
    fn blanks_with(&self) -> Option<&'static str> {
        None
    }

    /// Every time that its sequences and procedures use.
    fn timings(&self) -> &'static [Timing] {
        &[]
    }

    /// The status fields that must come to rest before the picture is shown.
    fn counters(&self) -> &'static [&'static str] {
        &[]
    }

    /// The name of the part that gave this reading, if it is not this chip.
    fn other_part(&self, _map: &RegisterMap, _reading: &Reading) -> Option<&'static str> {
        None
    }

    fn g2_method(&self) -> Option<&'static G2Method> {
        None
    }

    fn vco_method(&self, _chassis: &Chassis) -> Option<VcoMethod> {
        None
    }

    /// Switches off a chip in an unknown state. No byte may carry an enable, because the chip
    /// may really be off.
    fn switch_off(&self, draft: &mut Draft);

    /// Takes a running chip to stopped, step by step.
    fn stop(&self, draft: &mut Draft) {
        self.switch_off(draft);
    }

    /// Prepares a running chip for `load`.
    fn wind_down(&self, draft: &mut Draft) {
        self.stop(draft);
    }

    /// Runs before each write that has an enable bit on.
    fn before_enable(&self, _draft: &mut Draft) {}

    /// Fields that describe the board, so that only the chassis's own value is ever sent.
    fn wiring(&self) -> &'static [&'static str] {
        &[]
    }

    /// Whether the chip has no output switch, so that Initialize leaves it running.
    fn always_on(&self) -> bool {
        false
    }

    fn protection(&self) -> Option<Protection> {
        None
    }

    /// Clears a resettable protection latch, once the outputs are off.
    fn clear_latch(&self, _draft: &mut Draft) {}

    /// The status flag that means the registers may be lost.
    fn reset_flag(&self) -> Option<&'static str> {
        None
    }

    /// Drafts the procedure with this name, and says whether the chip has one.
    fn procedure(&self, _name: &str, _draft: &mut Draft) -> bool {
        false
    }

    /// What a caller must know about the chip's Stop.
    fn stop_note(&self) -> &'static str {
        ""
    }
}

impl Chip {
    fn new(name: &'static str, sequences: &'static dyn Sequences) -> Self {
        let map = descriptor::read_map(name)
            .unwrap_or_else(|fault| panic!("the register map of the {name} is wrong: {fault}"));
        Self { name, map, sequences }
    }

    /// Every chip that the server supports.
    pub fn all() -> &'static [Chip] {
        &*CHIPS
    }

    /// The chip with this name in any case, or a message that lists the chips.
    pub fn named(name: &str) -> Result<&'static Chip, String> {
        let found = Self::all().iter().find(|chip| chip.name.eq_ignore_ascii_case(name));
        found.ok_or_else(|| text::unknown("chip", name, Self::all().iter().map(|chip| chip.name)))
    }

    /// The controls that Stop switches off.
    pub(crate) fn outputs(&self) -> impl Iterator<Item = &Field> {
        self.map.controls.iter().filter(|field| field.map.off.is_some() && !field.map.outlasts_stop)
    }

    /// The cut-off loop's counters in a reading, by name.
    pub(crate) fn counters(&self, reading: &Reading) -> impl Iterator<Item = (&str, Code)> {
        self.sequences.counters().iter().map(|&name| (name, self.map.status_code(name, reading)))
    }

    /// Those of them that have no room left to regulate, as when a gun is still cold.
    pub(crate) fn counters_at_an_end(&self, reading: &Reading) -> impl Iterator<Item = &str> {
        let counters = self.counters(reading);
        counters.filter(|(_, count)| !REGULATING.contains(count)).map(|(name, _)| name)
    }

    /// The name of the part that gave this reading, if it is not this chip.
    pub(crate) fn other_part(&self, reading: &Reading) -> Option<&'static str> {
        self.sequences.other_part(&self.map, reading)
    }

    /// Whether it is this field that keeps the screen dark after a service Start.
    pub(crate) fn blanks_with(&self, field: &Field) -> bool {
        self.sequences.blanks_with() == Some(&field.name)
    }

    pub(crate) fn g2_method(&self) -> Option<&'static G2Method> {
        self.sequences.g2_method()
    }

    /// Whether its status shows when its X-ray protection fires.
    pub(crate) fn reports_x_ray(&self) -> bool {
        self.protection().is_some_and(|latch| latch.flag == "x_ray_alarm")
    }

    /// Its protection latch, if it reports one.
    pub fn protection(&self) -> Option<Protection> {
        self.sequences.protection()
    }

    /// Whether a reading shows that protection has fired.
    pub fn shows_trip(&self, reading: &Reading) -> bool {
        self.protection().is_some_and(|latch| self.map.flag(latch.flag, reading))
    }

    /// Whether a reading shows that the registers may be lost.
    pub fn shows_reset(&self, reading: &Reading) -> bool {
        self.sequences.reset_flag().is_some_and(|flag| self.map.flag(flag, reading))
    }

    /// Whether the field describes the board, and so can have no limits.
    pub fn is_wiring(&self, field: &Field) -> bool {
        self.sequences.wiring().contains(&field.name.as_str())
    }

    /// Whether Initialize leaves it running.
    pub fn always_on(&self) -> bool {
        self.sequences.always_on()
    }

    /// What a caller must know about its Stop; often nothing.
    pub fn stop_note(&self) -> &'static str {
        self.sequences.stop_note()
    }
}

impl std::fmt::Debug for Chip {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name)
    }
}

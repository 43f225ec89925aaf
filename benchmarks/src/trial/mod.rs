//! Aligns seeded units as a station would, and holds each verdict against the truth. The tests use
//! this too.

mod by_hand;
mod measured;
mod meters;
mod unit;

use anyhow::{Context, anyhow};
use crtbench_server::align::{Alignment, Memory, Problem, Recipe, Setting, Task, Verdict};
use crtbench_server::chip::{Chassis, Chip, Field, Settings};
use crtbench_server::tube::{Reading, Tube};
pub use measured::MeasuredTubes;
pub use meters::Fault;
use meters::Meter;
use unit::Unit;

/// What a perfect meter reads on one unit.
pub type Truth = Box<dyn Fn(&Settings) -> Reading>;
/// Makes a chip's unit from a seed.
pub type Family<'a> = &'a dyn Fn(&'static Chip, u64) -> Truth;

/// How many units a station has had before a meter goes bad.
const HONEST_UNITS: u64 = 20;

pub fn simulator(chip: &'static Chip, seed: u64) -> Truth {
    let tube = Tube::of_unit(chip, &format!("SN-{seed}"));
    Box::new(move |settings| tube.truth(settings))
}

/// What the station knows when a unit comes.
#[derive(Clone, Copy, PartialEq)]
pub enum History {
    /// Nothing: each unit is its first.
    None,
    /// What it learnt from the units before, with the same meter.
    Kept,
    /// It trusts the meter, which has gone bad since the last unit.
    Betrayed,
}

/// A set is good if some setting meets every target.
#[derive(Debug, Default)]
pub struct Tally {
    /// For each good set, whether it passed or not.
    pub readings: Vec<usize>,
    /// Good sets that did not pass, and how many of those were put down to the meter.
    pub failed: usize,
    pub not_steady: usize,
    /// Passes at a setting whose true values miss a target.
    pub false_passes: usize,
}

/// One built-in recipe on one family of tubes.
pub struct Trial<'a> {
    pub recipe: Recipe,
    chip: &'static Chip,
    family: Family<'a>,
    problem: Problem,
    task: Task,
    defaults: Settings,
}

impl<'a> Trial<'a> {
    pub fn new(chip: &str, recipe: &str, family: Family<'a>) -> anyhow::Result<Self> {
        let mut chassis = Chassis::new(Chip::named(chip).map_err(|cause| anyhow!(cause))?);
        match chip {
            "stv6888" => chassis.limit("b_ref", 50, 70)?,
            "stv2162" => chassis.limit("s_voltage", 20, 40)?,
            _ => {}
        }
        let file = Recipe::all_built_in(chip).iter().find(|(name, _)| *name == recipe);
        let file = file.context("no such recipe")?.1;
        let recipe = Recipe::parse(file.as_bytes(), &chassis).map_err(|cause| anyhow!(cause))?;
        let code = |field: &Field| chassis.defaults().get(field);
        let fields = chassis.chip.map.controls.iter();
        Ok(Self {
            chip: chassis.chip,
            family,
            problem: recipe.problem(&chassis, code),
            task: recipe.task(&chassis, code),
            defaults: fields.map(|field| (field.name.clone(), code(field))).collect(),
            recipe,
        })
    }

    pub fn run(&self, fault: Fault, history: History, units: u64) -> Tally {
        let (mut tally, mut memory) = (Tally::default(), Memory::default());
        let mut meter = Meter::new(self.problem.targets.clone());
        if history == History::Betrayed {
            for seed in units..units + HONEST_UNITS {
                meter.begin(Fault::None, seed);
                self.align(&self.unit(seed), &mut memory, &mut meter);
            }
        }
        let at_first = memory.clone();
        for seed in 0..units {
            if history != History::Kept {
                memory = at_first.clone();
            }
            let unit = self.unit(seed);
            meter.begin(fault, seed);
            let (verdict, setting, readings) = self.align(&unit, &mut memory, &mut meter);
            let (has_passed, is_right) = (verdict == Verdict::Pass, unit.is_right(&setting));
            tally.false_passes += usize::from(has_passed && !is_right);
            if is_right || unit.is_good() {
                tally.readings.push(readings);
                tally.failed += usize::from(!has_passed);
                tally.not_steady += usize::from(matches!(verdict, Verdict::NotSteady(_)));
            }
        }
        tally
    }

    /// The readings that the service manuals' method takes for each unit.
    pub fn by_hand(&self, units: u64) -> Vec<usize> {
        let mut meter = Meter::new(self.problem.targets.clone());
        let readings = |seed| {
            meter.begin(Fault::None, seed);
            by_hand::readings(&self.unit(seed), &mut meter)
        };
        (0..units).map(readings).collect()
    }

    fn unit(&self, seed: u64) -> Unit<'_> {
        let Self { recipe, problem, defaults, .. } = self;
        Unit { recipe, problem, defaults, truth: (self.family)(self.chip, seed) }
    }

    /// Also gives the last setting, and the number of readings.
    fn align(
        &self,
        unit: &Unit,
        memory: &mut Memory,
        meter: &mut Meter,
    ) -> (Verdict, Setting, usize) {
        let (mut last, mut readings) = (unit.start(), 0);
        let mut read = |setting: &[i32], _| {
            (last, readings) = (setting.to_vec(), readings + 1);
            let errors = meter.read(unit.errors(setting)).into_iter().zip(&self.problem.targets);
            Some(errors.map(|(error, aim)| aim.value + error * aim.tolerance).collect())
        };
        let verdict = Alignment::run(&self.task, memory, &mut read).verdict;
        (verdict, last, readings)
    }
}

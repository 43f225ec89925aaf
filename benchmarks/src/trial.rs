//! Aligns seeded units with the solver and with the service manuals' method. The tests use this too.

use anyhow::{Context, anyhow};
use crtbench_server::align::{Next, Problem, Recipe, Sensitivities, Setting, Solver};
use crtbench_server::chip::{Chassis, Chip, Settings};
use crtbench_server::tube::{Reading, Tube, normal};
use rand::SeedableRng;
use rand::rngs::StdRng;

const MOST_SINGLE_STEPS: usize = 1000;

/// What a perfect meter reads on one unit.
pub type Truth = Box<dyn Fn(&Settings) -> Reading>;
/// Makes a chip's unit from a seed.
pub type Family = fn(&'static Chip, u64) -> Truth;

pub fn simulator(chip: &'static Chip, seed: u64) -> Truth {
    let tube = Tube::of_unit(chip, &format!("SN-{seed}"));
    Box::new(move |settings| tube.truth(settings))
}

struct Unit<'a> {
    recipe: &'a Recipe,
    problem: &'a Problem,
    defaults: &'a Settings,
    truth: Truth,
    random: StdRng,
}

/// How one method did.
#[derive(Default)]
pub struct Tally {
    /// For each reachable unit, whether it passed or not.
    pub readings: Vec<usize>,
    pub passed: usize,
    pub false_passes: usize,
}

pub struct Trial {
    pub controls: usize,
    pub first: Tally,
    pub later: Tally,
    pub manual: Tally,
}

pub fn trial(chip: &str, family: Family, seeds: std::ops::Range<u64>) -> anyhow::Result<Trial> {
    let chassis = Chassis::new(Chip::named(chip).map_err(|cause| anyhow!(cause))?);
    let file = Recipe::built_in(chip).context("no recipe")?;
    let recipe = Recipe::parse(file.as_bytes(), &chassis).map_err(|cause| anyhow!(cause))?;
    let problem = recipe.problem(&chassis, |field| chassis.defaults().get(field));
    let fields = chassis.chip.map.controls.iter();
    let defaults =
        fields.map(|field| (field.name.clone(), chassis.defaults().get(field))).collect();
    let ([mut first, mut later, mut manual], mut stored): ([Tally; 3], _) = Default::default();
    for seed in seeds {
        let (truth, random) = (family(chassis.chip, seed), StdRng::seed_from_u64(seed));
        let mut unit =
            Unit { recipe: &recipe, problem: &problem, defaults: &defaults, truth, random };
        let runs = [unit.solve(&mut None), unit.solve(&mut stored), unit.step_by_step()];
        let is_right = |setting: &Setting| worst(&unit.errors(setting)) <= 1.0;
        let is_reachable =
            runs.iter().any(|(_, end)| end.as_ref().is_some_and(is_right)) || unit.search();
        for (tally, (readings, end)) in [&mut first, &mut later, &mut manual].into_iter().zip(runs)
        {
            tally.readings.extend(is_reachable.then_some(readings));
            tally.passed += usize::from(end.as_ref().is_some_and(is_right));
            tally.false_passes += usize::from(end.is_some_and(|end| !is_right(&end)));
        }
    }
    Ok(Trial { controls: recipe.controls.len(), first, later, manual })
}

fn worst(errors: &[f64]) -> f64 {
    errors.iter().fold(0.0, |worst, error| error.abs().max(worst))
}

fn squares(errors: &[f64]) -> f64 {
    errors.iter().map(|error| error * error).sum()
}

impl Unit<'_> {
    fn start(&self) -> Setting {
        self.problem.controls.iter().map(|control| control.start).collect()
    }

    /// The true errors, in tolerances.
    fn errors(&self, setting: &[i32]) -> Vec<f64> {
        let mut settings = self.defaults.clone();
        let names = self.recipe.controls.iter().map(|field| field.name.clone());
        settings.extend(names.zip(setting.iter().map(|code| code.cast_unsigned())));
        let truth = (self.truth)(&settings);
        self.recipe
            .targets
            .iter()
            .map(|(name, aim)| (truth[name] - aim.value) / aim.tolerance)
            .collect()
    }

    /// The errors as the meter shows them.
    fn read(&mut self, setting: &[i32]) -> Vec<f64> {
        let errors = self.errors(setting).into_iter().zip(&self.problem.targets);
        errors
            .map(|(error, aim)| error + normal(&mut self.random) * aim.noise / aim.tolerance)
            .collect()
    }

    /// The readings taken, and the setting that passed. It stores what a station would.
    fn solve(&mut self, stored: &mut Option<Sensitivities>) -> (usize, Option<Setting>) {
        let mut solver = Solver::new(self.problem.clone(), stored.as_ref());
        let (mut setting, mut readings) = (self.start(), 0);
        loop {
            let errors = self.read(&setting).into_iter().zip(&self.problem.targets);
            let values: Vec<_> =
                errors.map(|(error, aim)| aim.value + error * aim.tolerance).collect();
            readings += 1;
            match solver.take(&values) {
                Next::Read(next) => setting = next,
                end => {
                    *stored = solver.to_store(end == Next::Met);
                    return (readings, (end == Next::Met).then_some(setting));
                }
            }
        }
    }

    /// One code for each reading: the cut-offs on the dim field, the drives on the bright one, and
    /// again. It is told what each control does, and stops at the solver's margin for noise.
    fn step_by_step(&mut self) -> (usize, Option<Setting>) {
        let (mut setting, count) = (self.start(), self.recipe.controls.len());
        let groups = if self.recipe.name == "white" { [0..2, 2..4] } else { [0..count, 0..count] };
        let slope = |index: usize| {
            let mut moved = setting.clone();
            moved[index] += 4;
            let pairs = self.errors(&moved).into_iter().zip(self.errors(&setting));
            pairs.map(|(moved, start)| (moved - start) / 4.0).collect()
        };
        let (slopes, mut group): (Vec<Vec<f64>>, _) = ((0..count).map(slope).collect(), 0);
        for readings in 1..=MOST_SINGLE_STEPS {
            let shown = self.read(&setting);
            let mut judged = shown.iter().zip(&self.problem.targets);
            if judged.all(|(error, aim)| error.abs() + 4.0 * aim.noise / aim.tolerance <= 1.0) {
                return (readings, Some(setting));
            }
            let best_move = |group: usize| {
                let own = groups[group].clone();
                let rate = |index: usize, by: i32| {
                    let expected =
                        own.clone().map(|each| shown[each] + f64::from(by) * slopes[index][each]);
                    squares(&expected.collect::<Vec<_>>())
                };
                let moves = own.clone().flat_map(|index| [(index, -1), (index, 1)]);
                let moves = moves.filter(|&(index, by)| {
                    self.problem.controls[index].range.contains(&(setting[index] + by))
                });
                let best = moves.min_by(|a, b| rate(a.0, a.1).total_cmp(&rate(b.0, b.1)));
                best.filter(|&(index, by)| rate(index, by) < rate(index, 0))
            };
            let found =
                [group, 1 - group].into_iter().find_map(|each| Some((each, best_move(each)?)));
            let Some((next, (index, by))) = found else {
                return (readings, (worst(&shown) <= 1.0).then_some(setting));
            };
            (group, setting[index]) = (next, setting[index] + by);
        }
        (MOST_SINGLE_STEPS, None)
    }

    fn neighbours(&self, setting: &Setting, index: usize, by: i32) -> Vec<Setting> {
        let codes = [-by, by].map(|by| setting[index] + by).into_iter();
        let allowed = codes.filter(|code| self.problem.controls[index].range.contains(code));
        allowed.map(|code| [&setting[..index], &[code], &setting[index + 1..]].concat()).collect()
    }

    /// Whether any setting passes, by a best-first search of the true model that owes nothing to
    /// the solver.
    fn search(&self) -> bool {
        let mut seen = std::collections::HashSet::new();
        let mut queue = std::collections::BTreeSet::from([(0, self.start())]);
        while let Some((_, setting)) = queue.pop_first().filter(|_| seen.len() < 100_000) {
            let steps = (0..setting.len()).flat_map(|index| [1, 8].map(|by| (index, by)));
            for next in steps.flat_map(|(index, by)| self.neighbours(&setting, index, by)) {
                if seen.insert(next.clone()) {
                    let errors = self.errors(&next);
                    if worst(&errors) <= 1.0 {
                        return true;
                    }
                    // The bits of a positive number sort as it does.
                    queue.insert((squares(&errors).to_bits(), next));
                }
            }
        }
        false
    }
}

//! One seeded unit, and the truth about it.

use crtbench_server::align::{Problem, Recipe, Setting};
use crtbench_server::chip::Settings;

use super::Truth;

pub struct Unit<'a> {
    pub recipe: &'a Recipe,
    pub problem: &'a Problem,
    pub defaults: &'a Settings,
    pub truth: Truth,
}

fn worst(errors: &[f64]) -> f64 {
    errors.iter().fold(0.0, |worst, error| error.abs().max(worst))
}

pub fn squares(errors: &[f64]) -> f64 {
    errors.iter().map(|error| error * error).sum()
}

impl Unit<'_> {
    pub fn start(&self) -> Setting {
        self.problem.controls.iter().map(|control| control.start).collect()
    }

    /// The true errors, in tolerances.
    pub fn errors(&self, setting: &[i32]) -> Vec<f64> {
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

    pub fn is_right(&self, setting: &[i32]) -> bool {
        worst(&self.errors(setting)) <= 1.0
    }

    fn neighbours(&self, setting: &Setting, index: usize, by: i32) -> Vec<Setting> {
        let codes = [-by, by].map(|by| setting[index] + by).into_iter();
        let allowed = codes.filter(|code| self.problem.controls[index].range.contains(code));
        allowed.map(|code| [&setting[..index], &[code], &setting[index + 1..]].concat()).collect()
    }

    /// Whether any setting passes, by a best-first search of the true model that owes nothing to
    /// the solver.
    pub fn is_good(&self) -> bool {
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

//! The service manuals' method, for comparison.

use super::meters::Meter;
use super::unit::{Unit, squares};

const MOST_READINGS: usize = 1000;

/// One code for each reading: the cut-offs on the dim field, the drives on the bright one, and
/// again. It is told what each control does, stops at the solver's margin for noise, and confirms
/// nothing.
pub fn readings(unit: &Unit, meter: &mut Meter) -> usize {
    let (mut setting, count) = (unit.start(), unit.recipe.controls.len());
    let groups = if unit.recipe.name == "white" { [0..2, 2..4] } else { [0..count, 0..count] };
    let slope = |index: usize| {
        let mut moved = setting.clone();
        moved[index] += 4;
        let pairs = unit.errors(&moved).into_iter().zip(unit.errors(&setting));
        pairs.map(|(moved, start)| (moved - start) / 4.0).collect()
    };
    let (slopes, mut group): (Vec<Vec<f64>>, _) = ((0..count).map(slope).collect(), 0);
    for readings in 1..=MOST_READINGS {
        let shown = meter.read(unit.errors(&setting));
        let mut judged = shown.iter().zip(&unit.problem.targets);
        if judged.all(|(error, aim)| error.abs() + 4.0 * aim.noise / aim.tolerance <= 1.0) {
            return readings;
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
                unit.problem.controls[index].range.contains(&(setting[index] + by))
            });
            let best = moves.min_by(|a, b| rate(a.0, a.1).total_cmp(&rate(b.0, b.1)));
            best.filter(|&(index, by)| rate(index, by) < rate(index, 0))
        };
        let found = [group, 1 - group].into_iter().find_map(|each| Some((each, best_move(each)?)));
        let Some((next, (index, by))) = found else {
            return readings;
        };
        (group, setting[index]) = (next, setting[index] + by);
    }
    MOST_READINGS
}

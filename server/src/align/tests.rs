use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::chip::{Chassis, Chip};
use crate::tube::normal;

/// Controls from 0 to 255 that start at 129, and targets of 0 ± 1.
fn problem(controls: usize, targets: usize) -> Problem {
    Problem {
        controls: vec![Control { range: 0..=255, start: 129, max_step: 128, seam: None }; controls],
        targets: vec![
            Target { value: 0.0, tolerance: 1.0, noise: 0.06, is_noise_known: false };
            targets
        ],
        max_readings: 60,
    }
}

struct Run {
    end: Next,
    visited: Vec<Vec<f64>>,
    solver: Solver,
}

/// Also checks that the solver keeps to every control's range and largest step.
fn run(
    problem: &Problem,
    stored: Option<&Sensitivities>,
    mut meter: impl FnMut(&[f64]) -> Vec<f64>,
) -> Run {
    let mut solver = Solver::new(problem.clone(), stored);
    let mut setting: Setting = problem.controls.iter().map(|each| each.start).collect();
    let mut visited = Vec::new();
    loop {
        visited.push(setting.iter().copied().map(f64::from).collect::<Vec<_>>());
        assert!(visited.len() <= problem.max_readings);
        let next = match solver.take(&meter(visited.last().unwrap())) {
            Next::Read(next) => next,
            end => return Run { end, visited, solver },
        };
        for ((control, old), new) in problem.controls.iter().zip(&setting).zip(&next) {
            assert!(control.range.contains(new) && (new - old).abs() <= control.max_step);
        }
        setting = next;
    }
}

fn coupled(x: &[f64]) -> Vec<f64> {
    let (a, b) = (x[0] - 60.0, x[1] - 200.0);
    vec![-0.4 * a + 0.1 * b, 0.2 * a + 0.5 * b]
}

#[test]
fn coupled_and_inverted_controls_take_one_probe_each_and_the_next_unit_none() {
    let first = run(&problem(2, 2), None, coupled);
    assert_eq!((&first.end, first.visited.len()), (&Next::Met, 4));
    let second = run(&problem(2, 2), first.solver.to_store(true).as_ref(), |x| {
        coupled(&[x[0] - 90.0, x[1]])
    });
    assert_eq!((second.end, second.visited.len()), (Next::Met, 2));
    assert_eq!(second.visited[1], [150.0, 200.0]);
}

#[test]
fn sensitivities_that_stop_predicting_are_dropped_and_measured_again() {
    let stored = run(&problem(2, 2), None, coupled).solver.to_store(true);
    let rewired = run(&problem(2, 2), stored.as_ref(), |x| coupled(&[255.0 - x[0], x[1]]));
    assert_eq!((rewired.end, rewired.solver.trusts_stored()), (Next::Met, false));
    assert!((rewired.solver.to_store(true).unwrap().slopes[0][0] - 0.4).abs() < 0.01);
    assert!(!Solver::new(problem(3, 2), stored.as_ref()).trusts_stored());
}

#[test]
fn there_may_be_more_or_fewer_targets_than_controls() {
    assert_eq!(
        run(&problem(3, 1), None, |x| vec![x[0] + 2.0 * x[1] - x[2] - 100.0]).end,
        Next::Met
    );
    // Least squares would settle at 100.4, and miss the last target.
    let lopsided =
        |x: &[f64]| [100.0, 100.0, 100.0, 100.0, 117.0].map(|aim| (x[0] - aim) / 10.0).to_vec();
    assert_eq!(run(&problem(1, 5), None, lopsided).end, Next::Met);
}

#[test]
fn a_small_largest_step_only_takes_longer() {
    let mut problem = problem(2, 2);
    problem.controls.iter_mut().for_each(|control| control.max_step = 2);
    assert_eq!(run(&problem, None, coupled).end, Next::Met);
}

#[test]
fn every_aim_is_reached_across_a_seam_whether_its_ranges_overlap_or_not() {
    let mut problem = problem(1, 1);
    problem.controls[0].seam = Some(128);
    for jump in [-60.0, -16.0, 0.0, 12.0] {
        let level = |code: f64| code + if code >= 128.0 { jump } else { 0.0 };
        for aim in (60..200).map(f64::from) {
            let found = run(&problem, None, |x| vec![level(x[0]) - level(aim)]);
            assert_eq!(found.end, Next::Met, "{jump} {aim}: {:?}", found.visited);
        }
    }
}

#[test]
fn what_cannot_be_done_is_named() {
    let beyond = run(&problem(2, 2), None, |x| vec![x[0] - 50.0, x[1] - 300.0]).end;
    let expected = Obstacle::Unreachable { target: 1, nearest: -45.0, at_limits: vec![1] };
    assert_eq!(beyond, Next::GiveUp(expected));
    let between = run(&problem(1, 1), None, |x| vec![10.0 * (x[0] - 50.5)]).end;
    assert!(matches!(between, Next::GiveUp(Obstacle::Unreachable { .. })), "{between:?}");
    let dead = run(&problem(2, 2), None, |x| coupled(&[x[0], 0.0])).end;
    assert_eq!(dead, Next::GiveUp(Obstacle::NoEffect(1)));
    let hurried = run(&Problem { max_readings: 3, ..problem(2, 2) }, None, coupled).end;
    assert_eq!(hurried, Next::GiveUp(Obstacle::OutOfReadings));
}

#[test]
fn noise_does_not_pass_a_unit_that_is_just_outside_and_one_just_inside_passes() {
    let mut random = StdRng::seed_from_u64(1);
    for (nearest, passes) in [(1.02, false), (0.85, true)] {
        for _ in 0..200 {
            let meter = |x: &[f64]| vec![nearest + 0.5 * x[0] + 0.06 * normal(&mut random)];
            assert_eq!(run(&problem(1, 1), None, meter).end == Next::Met, passes);
        }
    }
}

#[test]
fn a_meter_that_repeats_itself_is_believed_at_the_edge_only_if_no_noise_is_stated() {
    let mut problem = problem(1, 1);
    let coarse = |x: &[f64]| vec![0.95 + 0.5 * x[0]];
    assert_eq!(run(&problem, None, coarse).end, Next::Met);
    problem.targets[0].is_noise_known = true;
    assert_ne!(run(&problem, None, coarse).end, Next::Met);
}

#[test]
fn a_meter_that_talks_nonsense_cannot_take_a_control_out_of_bounds() {
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..100 {
        let mut problem = problem(3, 2);
        for control in &mut problem.controls {
            let range = random.random_range(100..=129)..=random.random_range(130..=160);
            *control = Control {
                range,
                max_step: random.random_range(1..40),
                seam: Some(128),
                start: 129,
            };
        }
        let scale = [3.0, 1e4, 1e300][random.random_range(0..3)];
        let found = run(&problem, None, |_| vec![2.0 + scale * random.random::<f64>(); 2]);
        assert_ne!(found.end, Next::Met);
    }
}

#[test]
fn a_mistake_in_a_recipe_is_named_with_its_line() {
    let chassis = Chassis::new(Chip::named("stv6888").unwrap());
    let good =
        "name = 'size'\ncontrols = ['v_size']\n[targets]\nheight = { value = 225, tolerance = 1 }";
    assert_eq!(Recipe::parse(good.as_bytes(), &chassis).unwrap().targets[0].1.value, 225.0);
    for (from, to, expected) in [
        ("v_size", "b_ref", "line 2: b_ref is guarded"),
        ("v_size", "hb_out_en", "line 2: hb_out_en switches an output"),
        ("v_size", "pll1_pump", "line 2: pll1_pump is not a level"),
        ("v_size", "vsize", "did you mean `v_size`"),
        ("'v_size'", "'pcc', 'pcc'", "line 2: pcc is given twice"),
        ("'v_size'", "", "line 2: give from 1"),
        ("= 1 ", "= 0 ", "line 4: height needs"),
        ("225", "nan", "line 4: height needs"),
        ("= 1 ", "= 1, noise = 2", "line 4: the noise"),
        ("[targets]", "max_step = 0\n[targets]", "line 3: max_step takes"),
        ("[targets]", "settle = 1\n[targets]", "line 3: unknown key `settle`"),
    ] {
        let error = Recipe::parse(good.replace(from, to).as_bytes(), &chassis).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}

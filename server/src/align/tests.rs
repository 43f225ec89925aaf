use std::collections::VecDeque;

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
fn a_control_that_the_targets_barely_feel_does_not_stand_in_the_way() {
    let mut random = StdRng::seed_from_u64(1);
    for slope in [0.0, 0.0005, 0.002, 0.004, 0.01] {
        for _ in 0..50 {
            let meter =
                |x: &[f64]| vec![slope * x[0] + 0.2 * (x[1] - 90.0) + 0.06 * normal(&mut random)];
            let found = run(&problem(2, 1), None, meter);
            assert_eq!(found.end, Next::Met, "{slope}");
            let end = found.visited.last().unwrap();
            assert!(slope > 0.001 || (end[0] - 129.0).abs() < 8.0, "it was left at {end:?}");
        }
    }
}

#[test]
fn a_gun_that_is_dark_at_first_is_found_in_either_direction() {
    for direction in [1.0, -1.0] {
        for lights_at in (0..=90).step_by(5).map(f64::from) {
            let light =
                |code: f64| (direction * (code - 129.0) - lights_at).max(0.0).powi(2) / 50.0;
            let meter =
                |x: &[f64]| vec![light(x[0]) - 12.0 + 0.05 * (x[1] - 100.0), 0.3 * (x[1] - 100.0)];
            let found = run(&problem(2, 2), None, meter);
            assert_eq!(found.end, Next::Met, "{direction} {lights_at}: {:?}", found.visited);
        }
    }
}

/// The verdict, and the number of readings.
fn judge(
    task: &Task,
    memory: &mut Memory,
    mut meter: impl FnMut(&[f64]) -> Vec<f64>,
) -> (Verdict, usize) {
    let mut readings = 0;
    let mut read = |setting: &[i32], _| {
        readings += 1;
        Some(meter(&setting.iter().copied().map(f64::from).collect::<Vec<_>>()))
    };
    (Alignment::run(task, memory, &mut read).verdict, readings)
}

#[test]
fn a_one_sided_target_may_end_far_on_its_free_side_but_not_on_the_other() {
    let meter = |x: &[f64]| vec![0.5 * (x[0] - 60.0), 0.5 * (x[0] - 20.0)];
    for (side, passes) in [(Side::AtLeast, true), (Side::AtMost, false), (Side::Both, false)] {
        let task = Task { sides: Sides(vec![Side::Both, side]), ..problem(1, 2).into() };
        assert_eq!(
            judge(&task, &mut Memory::default(), meter).0 == Verdict::Pass,
            passes,
            "{side:?}"
        );
    }
}

#[test]
fn a_meter_that_is_several_answers_behind_is_followed() {
    for behind in 1..=3 {
        let (mut queue, mut last) = (VecDeque::from(vec![vec![0.0; 2]; behind]), Vec::new());
        let mut memory = Memory::default();
        for _ in 0..3 {
            let (verdict, _) = judge(&problem(2, 2).into(), &mut memory, |x| {
                last = coupled(x);
                queue.push_back(last.clone());
                queue.pop_front().unwrap()
            });
            assert!(
                verdict == Verdict::Pass && last.iter().all(|error| error.abs() <= 1.0),
                "{behind}"
            );
            assert_eq!(memory.habits.lag, behind);
        }
    }
}

#[test]
fn a_meter_that_freezes_half_way_or_looks_at_another_set_passes_nothing() {
    let mut random = StdRng::seed_from_u64(1);
    for good_readings in 0..4 {
        let (mut count, mut shown) = (0, vec![0.0; 2]);
        let (verdict, _) = judge(&problem(2, 2).into(), &mut Memory::default(), |x| {
            count += 1;
            if count <= good_readings {
                shown = coupled(x);
            }
            shown.clone()
        });
        assert_eq!(verdict, Verdict::NotSteady(Unsteady::Stuck), "{good_readings}");
    }
    for noise in [0.06, 0.1, 0.15, 0.2, 0.3].repeat(40) {
        let elsewhere = |_: &[f64]| vec![noise * normal(&mut random), noise * normal(&mut random)];
        assert_ne!(
            judge(&problem(2, 2).into(), &mut Memory::default(), elsewhere).0,
            Verdict::Pass
        );
    }
}

#[test]
fn a_bad_set_is_still_called_bad_through_a_late_meter() {
    let mut held = vec![0.0; 2];
    let late = |x: &[f64]| std::mem::replace(&mut held, vec![x[0] - 50.0, x[1] - 300.0]);
    let expected = Obstacle::Unreachable { target: 1, nearest: -45.0, at_limits: vec![1] };
    assert_eq!(
        judge(&problem(2, 2).into(), &mut Memory::default(), late).0,
        Verdict::Fail(expected)
    );
}

#[test]
fn a_meter_that_has_been_mended_is_trusted_again_after_five_units() {
    let (task, mut memory, mut held) = (problem(2, 2).into(), Memory::default(), vec![0.0; 2]);
    judge(&task, &mut memory, |x| std::mem::replace(&mut held, coupled(x)));
    let readings = [(); 6].map(|()| judge(&task, &mut memory, coupled).1);
    assert_eq!(readings, [5, 5, 5, 5, 5, 3]);
}

#[test]
fn a_quiet_meter_that_begins_to_drift_is_noticed_below_the_recipes_noise() {
    let (task, mut memory) = (problem(2, 2).into(), Memory::default());
    judge(&task, &mut memory, coupled);
    // It moves by less than the recipe's noise for each reading.
    let (mut offset, mut truth) = (1.6, Vec::new());
    let drifting = |x: &[f64]| {
        (offset, truth) = (0.97 * offset, coupled(x));
        vec![truth[0] + offset, truth[1]]
    };
    assert_eq!(judge(&task, &mut memory, drifting).0, Verdict::Pass);
    assert!(truth[0].abs() <= 1.0, "{truth:?}");
}

#[test]
fn a_recipes_limit_is_on_the_search_and_not_on_its_confirmation() {
    let verdict = |max_readings| {
        let task = Task { has_own_limit: true, ..Problem { max_readings, ..problem(2, 2) }.into() };
        judge(&task, &mut Memory::default(), coupled)
    };
    assert_eq!(
        [verdict(3), verdict(4)],
        [(Verdict::Fail(Obstacle::OutOfReadings), 3), (Verdict::Pass, 5)]
    );
}

#[test]
fn a_guarded_control_with_fine_steps_is_not_taken_for_a_dead_one() {
    let mut task = Task { guarded: vec![true], ..problem(1, 1).into() };
    (task.problem.controls[0].max_step, task.problem.max_readings) = (1, 200);
    for aim in [129.0, 135.0, 90.0, 170.0] {
        let (verdict, _) = judge(&task, &mut Memory::default(), |x| vec![0.05 * (x[0] - aim)]);
        assert_eq!(verdict, Verdict::Pass, "{aim}");
    }
    let mut farthest = 0.0_f64;
    let stuck = |x: &[f64]| (farthest = farthest.max((x[0] - 129.0).abs()), vec![0.0]).1;
    assert_eq!(judge(&task, &mut Memory::default(), stuck).0, Verdict::NotSteady(Unsteady::Stuck));
    assert_eq!(farthest, 3.0);
}

#[test]
fn a_screen_that_no_control_changes_is_always_named_as_such() {
    let mut random = StdRng::seed_from_u64(1);
    let task = Problem { max_readings: 40, ..problem(4, 4) }.into();
    for _ in 0..30 {
        let dark = |_: &[f64]| {
            [30.0; 4].into_iter().map(|error| error + 0.06 * normal(&mut random)).collect()
        };
        let (verdict, _) = judge(&task, &mut Memory::default(), dark);
        assert!(matches!(verdict, Verdict::Fail(Obstacle::NoEffect(_))), "{verdict:?}");
    }
}

#[test]
fn a_coarse_meter_near_a_limit_leads_to_a_better_setting() {
    let mut problem = problem(1, 1);
    problem.targets[0].is_noise_known = true;
    for nearest in (70..100).map(|percent| f64::from(percent) / 100.0) {
        let (verdict, readings) = judge(&problem.clone().into(), &mut Memory::default(), |x| {
            vec![x[0] - 129.0 - nearest]
        });
        assert!(
            verdict == Verdict::Pass && readings <= 10,
            "{nearest}: {verdict:?} after {readings}"
        );
    }
}

#[test]
fn a_target_far_clear_of_its_one_limit_need_not_be_as_steady_as_one_near_it() {
    let mut random = StdRng::seed_from_u64(1);
    let task = Task { sides: Sides(vec![Side::Both, Side::AtLeast]), ..problem(1, 2).into() };
    for _ in 0..20 {
        let meter = |x: &[f64]| vec![0.5 * (x[0] - 60.0), 800.0 + x[0] + 2.0 * normal(&mut random)];
        let (verdict, readings) = judge(&task, &mut Memory::default(), meter);
        assert!(verdict == Verdict::Pass && readings <= 12, "{verdict:?} after {readings}");
    }
}

#[test]
fn a_drift_that_hides_in_each_pass_is_noticed_over_several() {
    let (mut random, mut memory, task) =
        (StdRng::seed_from_u64(1), Memory::default(), problem(2, 2).into());
    let mut unit = |memory: &mut Memory, slope: f64| {
        let mut offset = 0.0;
        let meter = |x: &[f64]| {
            offset += slope;
            coupled(x)
                .into_iter()
                .map(|error| error + offset + 0.06 * normal(&mut random))
                .collect()
        };
        judge(&task, memory, meter);
    };
    (0..10).for_each(|_| unit(&mut memory, 0.0));
    assert!(memory.habits.is_trusted());
    (0..8).for_each(|_| unit(&mut memory, 0.08));
    assert_eq!(memory.habits.fault, Some(Unsteady::Drifts));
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
        ("value = 225, tolerance = 1", "tolerance = 1", "line 4: height needs `value` and"),
        ("tolerance = 1", "tolerance = 1, low = 3", "line 4: height needs `value` and"),
        ("tolerance = 1", "low = 230", "line 4: height needs a finite limit, and a `value`"),
        ("value = 225, tolerance = 1", "high = 0", "line 4: height needs a finite limit"),
        ("value = 225, tolerance = 1", "low = 2, high = 1", "line 4: height needs finite limits"),
        ("= 1 ", "= 1, pattern = '' ", "line 4: `` cannot name a pattern"),
        ("[targets]", "conditions = { v_size = 1 }\n[targets]", "line 3: v_size is a control"),
        ("[targets]", "conditions = { b_ref = 64 }\n[targets]", "line 3: b_ref is guarded"),
        (
            "[targets]",
            "conditions = { blank_mode = 0 }\n[targets]",
            "line 3: blank_mode could light",
        ),
        ("[targets]", "conditions = { pcc = 300 }\n[targets]", "line 3: pcc=300 is out of range"),
        (
            "[targets]",
            "warm_up = { steady_ms = 9, timeout_ms = 1 }\n[targets]",
            "line 3: timeout_ms takes",
        ),
        (
            "[targets]",
            "warm_up = { steady_ms = 9, drift = nan }\n[targets]",
            "line 3: drift is a share",
        ),
        ("[targets]", "max_step = 0\n[targets]", "line 3: max_step takes"),
        ("[targets]", "settle = 1\n[targets]", "line 3: unknown key `settle`"),
    ] {
        let error = Recipe::parse(good.replace(from, to).as_bytes(), &chassis).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}

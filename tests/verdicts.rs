//! Whether an alignment's verdict can be trusted, whatever its meter does.

use std::cell::Cell;

use crtbench_client::Reading;
use crtbench_client::v1::AlignEnding;
use crtbench_server::align::Recipe;

use crate::alignment::{RECIPE, drives, ideal, ideal_meter, misaligned};
use crate::support::*;
use crate::trial::{Fault, History, MeasuredTubes, Tally, Trial, simulator};

type Meter<'a> = &'a dyn Fn(&v1::MeterAsk) -> Reading;

const FAULTS: [Fault; 4] = [Fault::CarryOver, Fault::Late, Fault::Drift, Fault::Noisy];

fn median(mut readings: Vec<usize>) -> usize {
    readings.sort();
    readings[readings.len() / 2]
}

/// Gives the median number of readings.
fn all_pass(trial: &Trial, fault: Fault, history: History, units: usize) -> usize {
    let Tally { readings, failed, not_steady, false_passes } =
        trial.run(fault, history, units as u64);
    let what = format!("{} with {fault:?}", trial.recipe.name);
    assert_eq!([readings.len(), failed, not_steady, false_passes], [units, 0, 0, 0], "{what}");
    median(readings)
}

#[test]
fn every_built_in_recipe_passes_seeded_units_in_fewer_readings_than_by_hand() {
    for chip in CHIPS {
        for (index, (name, file)) in Recipe::all_built_in(chip).iter().enumerate() {
            let trial = Trial::new(chip, name, &simulator).unwrap();
            assert!(trial.recipe.name == *name && file.starts_with("# "), "{chip} {name}");
            all_pass(&trial, Fault::None, History::None, 10);
            let later = all_pass(&trial, Fault::None, History::Kept, 40);
            if index == 0 {
                let most = if ["an5163k", "stv6888"].contains(&chip) { 4 } else { 3 };
                assert!(later <= most && median(trial.by_hand(10)) > 2 * later, "{chip}: {later}");
            }
        }
    }
}

#[test]
fn a_faulty_meter_passes_no_bad_setting_and_fails_no_good_set() {
    for (chip, recipe) in [("stv2216", "white"), ("stv6888", "b-plus")] {
        let trial = Trial::new(chip, recipe, &simulator).unwrap();
        for fault in FAULTS {
            all_pass(&trial, fault, History::Kept, 20);
        }
        for fault in [Fault::CarryOver, Fault::Late] {
            all_pass(&trial, fault, History::Betrayed, 20);
        }
    }
}

#[test]
fn so_it_is_on_the_curves_of_real_tubes() {
    let Some(tubes) = MeasuredTubes::find(0.04).unwrap() else {
        return eprintln!("skipped: CRTBENCH_TUBES names no folder of measured curves");
    };
    let family = |chip, seed| tubes.unit(chip, seed);
    let trial = Trial::new("stv2162", "white", &family).unwrap();
    assert!(all_pass(&trial, Fault::None, History::Kept, 60) <= 4);
    for fault in FAULTS {
        all_pass(&trial, fault, History::Kept, 16);
    }
}

#[tokio::test]
async fn a_late_meter_is_noticed_and_the_station_remembers_that_across_a_restart() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    // What it holds at first is the last unit's pass.
    let held = Cell::new(Reading::from([("sum".into(), 70.0), ("gap".into(), 10.0)]));
    let late = async |ask: &v1::MeterAsk| Ok::<_, String>(held.replace(ideal(ask)));
    let first = device.align(RECIPE, late).await.unwrap();
    assert_eq!(drives(&device).await, [40, 30]);
    assert_has(&first.notes[0], "still showed the setting before it");
    assert_has(&rig.last_record().await.details["notes"], "still showed");

    let _rig = rig.restart().await.initialized().await;
    let second = device.align(RECIPE, late).await.unwrap();
    // It reads three times at the start, and three times where the stored sensitivities lead.
    assert_eq!((second.readings, second.used_stored, drives(&device).await), (6, true, [40, 30]));
}

#[tokio::test]
async fn readings_that_cannot_be_believed_say_nothing_of_the_set() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    device.align(RECIPE, ideal_meter).await.unwrap();
    let shift = |ask: &v1::MeterAsk, by: f64| {
        ideal(ask).into_iter().map(|(name, value)| (name, value + by)).collect()
    };
    let meters: [(Meter, &str); 4] = [
        (&|_| [("sum".into(), 70.0), ("gap".into(), 10.0)].into(), "stuck"),
        (&|_| [("sum".into(), 3.0), ("gap".into(), 3.0)].into(), "stuck"),
        (&|ask| shift(ask, 0.2 * f64::from(ask.number)), "kept moving"),
        (&|ask| shift(ask, 2.0 * f64::from(ask.number.pow(2)).sin()), "scattered"),
    ];
    for (meter, cause) in meters {
        device.initialize([]).await.unwrap();
        let result =
            misaligned(device.align(RECIPE, async |ask| Ok::<_, String>(meter(ask))).await);
        assert_eq!(result.ending(), AlignEnding::NotSteady, "{}", result.cause);
        assert_has(&result.cause, "the measurement is not steady");
        assert_has(&result.cause, cause);
        assert!(result.restored && drives(&device).await == [32, 32]);
    }
    assert!(device.align(RECIPE, ideal_meter).await.unwrap().used_stored);
}

#[tokio::test]
async fn a_set_that_is_right_already_is_left_as_it_was_once_the_meter_has_followed_a_nudge() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    device.set([code("r_drive", 40), code("b_drive", 30)]).await.unwrap();
    let mut seen = Vec::new();
    let meter = async |ask: &v1::MeterAsk| {
        seen.push(ask.settings["r_drive"]);
        ideal_meter(ask).await
    };
    device.align(RECIPE, meter).await.unwrap();
    assert_eq!(seen, [40, 37, 40, 40]);
}

#[tokio::test]
async fn nothing_is_turned_until_the_set_is_warm_and_one_that_never_is_gets_no_verdict() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    let recipe =
        RECIPE.replace("[targets]", "warm_up = { steady_ms = 5, timeout_ms = 60000 }\n[targets]");
    let warming = |until: u32| {
        async move |ask: &v1::MeterAsk| {
            let mut reading = ideal(ask);
            reading
                .insert("sum".into(), reading["sum"] - f64::from(until.saturating_sub(ask.number)));
            Ok::<_, String>(reading)
        }
    };
    device.align(recipe.clone(), warming(10)).await.unwrap();
    let log = rig.log().await;
    let before_write = log.iter().take_while(|record| record.action != "align");
    // The tenth reading is the first of six that agree.
    assert_eq!(before_write.filter(|record| record.details.contains_key("warm_up")).count(), 15);

    rig.folder.forget_sent();
    let result = misaligned(device.align(recipe.replace("60000", "20"), warming(100_000)).await);
    assert_has(&result.cause, "still warming up");
    assert_eq!((result.ending(), &*rig.sent("stv2216")), (AlignEnding::NotSteady, ""));
}

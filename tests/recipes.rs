//! What a recipe can ask for beyond plain controls and targets.

use std::future::pending;

use crtbench_client::Reading;
use crtbench_client::v1::AlignEnding;
use crtbench_server::align::Recipe;

use crate::alignment::{RECIPE, ideal, ideal_meter, misaligned, spoilt};
use crate::support::*;

fn b_plus() -> String {
    let (_, file) =
        Recipe::all_built_in("stv6888").iter().find(|(name, _)| *name == "b-plus").unwrap();
    file.replace("[targets]", "settle_ms = 0\n[targets]")
}

/// Each code that an alignment sent for b_ref.
async fn b_refs(rig: &Rig) -> Vec<u32> {
    let writes = rig.log().await.into_iter().filter(|record| record.action == "align");
    writes
        .flat_map(|record| record.changes)
        .filter(|it| it.field == "b_ref")
        .map(|it| it.new)
        .collect()
}

fn volts(value: f64) -> Result<Reading, String> {
    Ok([("b_plus".into(), value)].into())
}

#[tokio::test]
async fn conditions_hold_meanwhile_and_are_put_back_however_it_ends() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    rig.unit("SN-1").begin(["stv2216"]).await.unwrap();
    device.initialize([]).await.unwrap();
    let recipe =
        RECIPE.replace("[targets]", "conditions = { black_stretch = 'off', hue = 9 }\n[targets]");
    let held = async || [setting(&device, "black_stretch").await, setting(&device, "hue").await];
    let at_first = held().await;
    assert!(at_first[0] == 1 && at_first[1] != 9);

    assert!(spoilt(&device, &recipe, async |_| Err("no probe".into())).await.restored);
    assert_eq!(held().await, at_first);
    device.start().await.unwrap();
    spoilt(&device, &recipe, async |_| (device.stop().await, pending().await).1).await;
    assert_eq!((held().await, outputs_on(&device).await), (at_first, false));

    let meter = async |ask: &v1::MeterAsk| {
        assert_eq!(held().await, [0, 9]);
        ideal_meter(ask).await
    };
    device.align(recipe, meter).await.unwrap();
    assert_eq!(held().await, at_first);
    let report = rig.unit("SN-1").report().await.unwrap();
    let values = &report.values[0].settings;
    assert_eq!([values["black_stretch"], values["hue"], values["r_drive"]], [1, at_first[1], 40]);
    assert!(report.measurements.len() == 2 && report.measurements.iter().all(|it| !it.outdated));
}

#[tokio::test]
async fn a_condition_that_somebody_else_changes_voids_it_and_is_left() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    let recipe =
        RECIPE.replace("[targets]", "conditions = { black_stretch = 0, hue = 9 }\n[targets]");
    let meddle = async |reading| Ok((device.set([code("hue", 5)]).await.unwrap(), reading).1);
    let result = spoilt(&device, &recipe, meddle).await;
    assert_has(&result.cause, "conditions could not be put back");
    assert_eq!((result.ending(), result.restored), (AlignEnding::Interrupted, true));
    let held = async || [setting(&device, "black_stretch").await, setting(&device, "hue").await];
    assert_eq!(held().await, [1, 5]);

    let select = async |reading| Ok((device.select_mode("PAL").await.unwrap(), reading).1);
    assert!(!spoilt(&device, &recipe, select).await.restored);
    assert_eq!(held().await, [1, 5]);
}

#[tokio::test]
async fn the_built_in_white_balances_hold_their_chips_conditions() {
    let rig = Rig::new().await;
    for (chip, field, wrong) in [
        ("stv2162", "dis_cut", 1),
        ("stv2162", "res_cut", 1),
        ("cxa1870s", "dy_col_off", 0),
        ("stv2216", "black_stretch", 1),
    ] {
        let device = rig.device(chip);
        device.initialize([code(field, wrong)]).await.unwrap();
        let meter = async |_: &v1::MeterAsk| {
            assert_eq!(setting(&device, field).await, 1 - wrong);
            device.simulated_meter().await
        };
        device.align(crate::tube::quick_recipe(chip), meter).await.unwrap();
        assert_eq!(setting(&device, field).await, wrong);
    }
}

#[tokio::test]
async fn a_one_sided_target_is_recorded_with_one_limit_and_no_overload_passes_it() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    let recipe = RECIPE.replace("value = 70, tolerance = 0.5", "low = 80, unit = 'cd/m²'");
    let result = device.align(recipe.clone(), ideal_meter).await.unwrap();
    let sum = &result.measurements[0];
    assert_eq!(
        (sum.low, sum.high, &*sum.unit, sum.passes()),
        (Some(80.0), None, "cd/m²", Some(true))
    );

    let overloaded = async |ask: &v1::MeterAsk| {
        Ok::<_, String>([("sum".into(), 9.9e37), ("gap".into(), ideal(ask)["gap"])].into())
    };
    assert_has(&misaligned(device.align(recipe.clone(), overloaded).await).cause, "overloaded");
    let beyond = misaligned(device.align(recipe.replace("80", "200"), ideal_meter).await);
    assert_has(&beyond.cause, "cannot be brought to");
}

#[tokio::test]
async fn b_plus_moves_one_code_at_a_time_within_its_limits_and_comes_back_the_same_way() {
    let rig = Rig::new().await;
    let device = rig.device("stv6888");
    let supply = |at_60: f64| {
        async move |ask: &v1::MeterAsk| {
            volts(at_60 + 0.5 * (f64::from(ask.settings["b_ref"]) - 60.0))
        }
    };
    let result = misaligned(device.align(b_plus(), supply(84.0)).await);
    assert_has(&result.cause, "with b_ref at a limit");
    assert_eq!(setting(&device, "b_ref").await, 60);
    device.align(b_plus(), supply(92.0)).await.unwrap();
    assert_eq!(setting(&device, "b_ref").await, 56);
    let sent = [vec![60], b_refs(&rig).await].concat();
    assert!(sent.windows(2).all(|pair| pair[0].abs_diff(pair[1]) == 1), "{sent:?}");
    assert_eq!(sent.iter().max(), Some(&70));
}

#[tokio::test]
async fn a_voltmeter_that_shows_nothing_does_not_take_b_plus_far() {
    let rig = Rig::new().await;
    let device = rig.device("stv6888");
    let unplugged = async |ask: &v1::MeterAsk| volts(0.001 * f64::from(ask.number % 3));
    assert_eq!(misaligned(device.align(b_plus(), unplugged).await).ending(), AlignEnding::NoEffect);
    assert_eq!(b_refs(&rig).await, [61, 62, 63, 62, 61, 60]);

    let floating = async |ask: &v1::MeterAsk| volts(0.04 * f64::from(ask.number));
    misaligned(device.align(b_plus(), floating).await);
    let wrong_point = async |ask: &v1::MeterAsk| volts(0.2 * f64::from(ask.settings["b_ref"]));
    assert_has(
        &misaligned(device.align(b_plus(), wrong_point).await).cause,
        "check the meter's leads",
    );
    let sent = b_refs(&rig).await;
    assert!(sent.iter().all(|code| code.abs_diff(60) <= 6), "{sent:?}");
}

#[tokio::test]
async fn only_an_engineer_may_align_b_plus() {
    let rig = SecureRig::new().await;
    let [operator, engineer] = [rig.by_token("operator").await, rig.by_token("engineer").await];
    let [operator, engineer] = [operator.device("stv6888"), engineer.device("stv6888")];
    engineer.initialize([]).await.unwrap();
    let meter = async |_: &v1::MeterAsk| engineer.simulated_meter().await;
    assert_has(
        &refused(operator.align(b_plus(), meter).await, ErrorReason::Denied),
        "b_ref is guarded",
    );
    engineer.align(b_plus(), meter).await.unwrap();
}

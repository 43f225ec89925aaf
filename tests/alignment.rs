//! Closed-loop alignment.

use std::fs;
use std::future::pending;

use crtbench_client::Reading;
use crtbench_client::v1::AlignEnding;

use crate::cli::simulated_bench;
use crate::support::*;

pub const RECIPE: &str = "
name = 'pair'
controls = ['r_drive', 'b_drive']
settle_ms = 0
[targets]
sum = { value = 70, tolerance = 0.5 }
gap = { value = 10, tolerance = 0.5 }";

/// Met at r_drive = 40 and b_drive = 30.
pub fn ideal(ask: &v1::MeterAsk) -> Reading {
    let [red, blue] = ["r_drive", "b_drive"].map(|field| f64::from(ask.settings[field]));
    [("sum".into(), red + blue), ("gap".into(), red - blue)].into()
}

pub async fn ideal_meter(ask: &v1::MeterAsk) -> Result<Reading, String> {
    Ok(ideal(ask))
}

pub async fn drives(device: &Device) -> [u32; 2] {
    let settings = device.inspect().await.unwrap().settings;
    [settings["r_drive"], settings["b_drive"]]
}

/// Aligns with an ideal meter, but has `third` give the third reading.
pub async fn spoilt(
    device: &Device,
    recipe: &str,
    third: impl AsyncFn(Reading) -> Result<Reading, String>,
) -> v1::AlignResult {
    let meter = async |ask: &v1::MeterAsk| match ask.number {
        3 => third(ideal(ask)).await,
        _ => Ok(ideal(ask)),
    };
    misaligned(device.align(recipe, meter).await)
}

pub fn misaligned(result: Result<v1::AlignResult, Error>) -> v1::AlignResult {
    match result {
        Err(Error::Misaligned(result)) => *result,
        other => panic!("{other:?}"),
    }
}

#[tokio::test]
async fn every_step_and_reading_is_in_the_units_record_and_the_next_unit_needs_no_probes() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    rig.unit("SN-1").begin(["stv2216"]).await.unwrap();
    device.initialize([]).await.unwrap();
    rig.folder.forget_sent();
    let result = device.align(RECIPE, ideal_meter).await.unwrap();
    assert_eq!((result.readings, result.used_stored, drives(&device).await), (5, false, [40, 30]));

    let log: Vec<_> =
        rig.log().await.into_iter().filter(|each| each.action.starts_with("align")).collect();
    let actions: Vec<_> = log.iter().map(|each| each.action.trim_start_matches("align")).collect();
    assert_eq!(
        actions,
        ["_begin", "_reading", "", "_reading", "", "_reading", "", "_reading", "_reading", "_end"]
    );
    let bytes = log.iter().flat_map(|each| &each.writes).map(|write| hex::encode(&write.bytes));
    assert_eq!(bytes.collect::<Vec<_>>().join(" "), rig.sent("stv2216"));
    assert!(log.iter().all(|each| each.unit == "SN-1") && !outputs_on(&device).await);
    assert_eq!((log[9].seq, &*log[9].details["verdict"]), (result.seq, "pass"));
    let report = rig.unit("SN-1").report().await.unwrap();
    assert_eq!(report.values[0].settings["r_drive"], 40);
    assert_eq!(report.measurements[0].measurement.as_ref(), result.measurements.first());

    let _rig = rig.restart().await.initialized().await;
    let result = device.align(RECIPE, ideal_meter).await.unwrap();
    assert_eq!((result.readings, result.used_stored), (3, true));
}

#[tokio::test]
async fn a_bad_or_silent_meter_ends_it_with_the_cause_and_the_starting_values() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    let hasty = RECIPE.replace("settle_ms", "meter_timeout_ms = 1000\nsettle_ms");
    let results = [
        spoilt(&device, RECIPE, async |_| Ok([("sum".into(), 1.0)].into())).await,
        spoilt(&device, RECIPE, async |_| Ok([("sum".into(), f64::NAN)].into())).await,
        spoilt(&device, RECIPE, async |_| Err("no probe".into())).await,
        spoilt(&device, &hasty, async |_| pending().await).await,
    ];
    for (result, cause) in
        results.iter().zip(["no number for gap", "sum = NaN", "no probe", "no reading in 1s"])
    {
        assert_has(&result.cause, cause);
        assert!(result.restored && result.readings == 2);
    }
    assert_eq!((results[3].ending(), drives(&device).await), (AlignEnding::SilentMeter, [32, 32]));
    assert_eq!(rig.last_record().await.details["ending"], "silent_meter");
}

#[tokio::test]
async fn it_keeps_within_limits_and_names_what_cannot_be_done() {
    let folder = Folder::new("", "");
    folder.edit_config("bus = 'stv2216'", "bus = 'stv2216'\nlimits = { r_drive = [28, 36] }");
    let rig = Rig::on(folder).await.initialized().await;
    let device = rig.device("stv2216");
    let result = spoilt(&device, RECIPE, async |reading| Ok(reading)).await;
    assert_eq!(result.ending(), AlignEnding::Unreachable);
    assert_has(&result.cause, "with r_drive at a limit");
    let result =
        spoilt(&device, &RECIPE.replace("['r", "['hue', 'r"), async |reading| Ok(reading)).await;
    assert_has(&result.cause, "hue has no effect");
    assert!(rig.log().await.iter().all(|record| record.result() == RequestResult::Ok));
    assert_eq!(drives(&device).await, [32, 32]);
}

#[tokio::test]
async fn a_trip_a_stop_or_a_dead_chip_ends_it_without_waiting_for_the_meter() {
    let rig = Rig::new().await;
    let device = rig.device("stv2162");
    let mishaps = [
        (None, AlignEnding::Interrupted, true),
        (Some(TRIP), AlignEnding::Tripped, true),
        (Some(Inject::Power(false)), AlignEnding::WriteFailed, false),
    ];
    for (event, ending, restored) in mishaps {
        device.start().await.unwrap();
        let result = spoilt(&device, RECIPE, async |_| {
            match event {
                Some(event) => device.inject(event).await.unwrap(),
                None => drop(device.stop().await),
            }
            pending().await
        })
        .await;
        assert_eq!((result.ending(), result.restored), (ending, restored), "{}", result.cause);
        until("the outputs off", async || !outputs_on(&device).await).await;
        if ending == AlignEnding::Tripped {
            assert_eq!(drives(&device).await, [32, 32]);
            device.reset_protection("injected").await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_hang_up_or_a_shutdown_puts_the_starting_values_back() {
    let rig = Rig::new().await;
    let (device, third) = (rig.device("stv2216"), tokio::sync::Notify::new());
    let waiting = || spoilt(&device, RECIPE, async |_| (third.notify_one(), pending().await).1);
    tokio::select! { _ = waiting() => unreachable!(), () = third.notified() => {} }
    until("the verdict", async || rig.last_record().await.action == "align_end").await;
    assert_eq!(
        (&*rig.last_record().await.details["ending"], drives(&device).await),
        ("hung_up", [32, 32])
    );

    until("its turn", async || device.align("", ideal_meter).await.unwrap_err().reason().is_none())
        .await;
    let restart = async {
        third.notified().await;
        rig.restart().await
    };
    let (result, _rig) = tokio::join!(waiting(), restart);
    assert_has(&result.cause, "shutting down");
    assert_eq!((setting(&device, "r_drive").await, setting(&device, "b_drive").await), (32, 32));
}

#[tokio::test]
async fn somebody_elses_change_voids_it_and_is_not_overwritten() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    let meddle = async |field: &str| {
        spoilt(&device, RECIPE, async |reading| {
            refused(device.align(RECIPE, ideal_meter).await, ErrorReason::Busy);
            device.set([code(field, 5)]).await.map(|_| reading).map_err(|error| error.to_string())
        })
        .await
    };
    let result = meddle("contrast").await;
    assert_has(&result.cause, "somebody else changed contrast");
    assert_eq!((result.restored, drives(&device).await), (true, [32, 32]));
    assert!(!meddle("r_drive").await.restored && drives(&device).await[0] == 5);

    let early =
        async |ask: &v1::MeterAsk| device.set([code("r_drive", 6)]).await.map(|_| ideal(ask));
    assert_has(
        &device.align(RECIPE, early).await.unwrap_err().to_string(),
        "could not be put back",
    );

    let swap = async |reading| {
        rig.unit("SN-2").begin(["stv2216"]).await.unwrap();
        device.initialize([code("r_drive", 7)]).await.unwrap();
        Ok(reading)
    };
    assert!(!spoilt(&device, RECIPE, swap).await.restored);
    let verdict = rig.log().await.into_iter().rfind(|record| record.action == "align_end").unwrap();
    assert_has(&verdict.details["cause"], "could not be put back");
    assert_eq!(verdict.unit, "");
}

#[tokio::test]
async fn it_is_refused_whole_like_any_other_write() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    let guarded = RECIPE.replace("'r_drive', 'b_drive'", "'h_duty'");
    assert_has(
        &refused(rig.device("stv6888").align(guarded, ideal_meter).await, ErrorReason::BadFile),
        "guarded",
    );
    let dimming = RECIPE.replace("'r_drive'", "'contrast'");
    assert_has(
        &refused(rig.device("an5163k").align(dimming, ideal_meter).await, ErrorReason::BadFile),
        "Stop",
    );
    let held = device.lease(PATIENCE, "rack").await.unwrap();
    refused(device.align(RECIPE, ideal_meter).await, ErrorReason::LeaseHeld);
    assert_eq!(rig.sent("stv2216"), "");
    let once = held.with_request_id("once");
    once.align(RECIPE, ideal_meter).await.unwrap();
    refused(once.align(RECIPE, ideal_meter).await, ErrorReason::RequestIdReused);
}

#[test]
fn the_command_aligns_each_simulated_chip_and_fails_with_a_bad_meter() {
    let folder = Folder::new("", "");
    let server = simulated_bench(&folder);
    for chip in CHIPS {
        assert_has(&server.run(&format!("align {chip}")).unwrap(), "passed on reading");
    }
    let program = binary("crtbench").get_program().to_string_lossy().into_owned();
    let recipe = concat!(env!("CARGO_MANIFEST_DIR"), "/../recipes/white-stv2216.toml");
    let run = |meter: &str| {
        fs::write(folder.path("meter"), meter).unwrap();
        let meter = format!(".\t{}", folder.path("meter").display());
        server.run(&format!("--json align stv2216 --recipe {recipe} --meter {meter}"))
    };
    assert_has(&run(&format!("{program} sim meter $CRTBENCH_DEVICE")).unwrap(), r#""passed":true"#);
    assert_has(&run("echo unplugged >&2; exit 3").unwrap_err(), "exit status: 3");
    assert_has(&run("echo 0.313").unwrap_err(), "it printed `0.313`");
}

//! The procedures in which a chip is its own instrument.

use std::time::Duration;

use crtbench_client::v1::{G2Advice, ProcedureEnding, Verdict};
use crtbench_client::{Procedure, Progress};

use crate::bring_up::{NO_SYNC, latched, rig_with};
use crate::findings::kinds;
use crate::support::*;

const SWEEPABLE: &str = "limits = { h_vco = [4, 13] }\ntiming = { vco_dwell_ms = 150 }";
const LOOP: [&str; 3] = ["fuf", "res_cut", "dis_cut"];

async fn service_started(bench: &Bench, chip: &str) -> Device {
    let device = bench.device(chip);
    bench.unit("A").begin([chip]).await.unwrap();
    device.initialize([]).await.unwrap();
    device.service_start().await.unwrap();
    device
}

/// Gives the advice that came before.
async fn until_advice(procedure: &mut Procedure, wanted: G2Advice) -> Vec<G2Advice> {
    let mut before = Vec::new();
    let reading = async {
        while let Some(Progress::G2(reading)) = procedure.next().await.unwrap() {
            if reading.advice() == wanted {
                return;
            }
            before.push(reading.advice());
        }
        panic!("it ended before it said {wanted:?}");
    };
    tokio::time::timeout(PATIENCE, reading).await.unwrap();
    before
}

#[track_caller]
fn not_passed(result: Result<v1::ProcedureResult, Error>) -> v1::ProcedureResult {
    match result {
        Err(Error::NotPassed(result)) => *result,
        other => panic!("{other:?}"),
    }
}

async fn findings(bench: &Bench) -> Vec<String> {
    kinds(&bench.unit("A").report().await.unwrap().findings)
}

#[tokio::test]
async fn an_stv2162_leads_the_technician_to_g2_from_either_side() {
    let rig = Rig::new().await;
    let device = service_started(&rig, "stv2162").await;
    device.set([code("dis_cut", 1)]).await.unwrap();
    device.inject(Inject::ScreenGrid(60)).await.unwrap();
    let mut g2 = rig.stv2162("stv2162").adjust_g2(None).await.unwrap();
    assert!(!until_advice(&mut g2, G2Advice::Down).await.contains(&G2Advice::There));
    assert_eq!(latched(&device, LOOP).await, [1, 0, 0]);
    assert_eq!(findings(&rig).await, ["service_code", "failed_procedure"]);

    // Other fields can be set meanwhile, and the borrowed ones cannot.
    device.set([code("r_drive", 40)]).await.unwrap();
    assert_has(&refused(device.set([code("fuf", 0)]).await, ErrorReason::WrongState), "procedure");
    refused(device.start().await, ErrorReason::WrongState);
    refused(rig.stv2162("stv2162").adjust_g2(None).await.map(drop), ErrorReason::Busy);

    device.inject(Inject::ScreenGrid(-40)).await.unwrap();
    assert!(!until_advice(&mut g2, G2Advice::Up).await.contains(&G2Advice::There));
    device.inject(Inject::ScreenGrid(3)).await.unwrap();
    until_advice(&mut g2, G2Advice::There).await;
    let result = g2.end().await.unwrap();
    assert!(result.restored && result.advice() == G2Advice::There);
    assert_eq!(latched(&device, ["fuf", "res_cut", "dis_cut", "r_drive"]).await, [0, 0, 1, 40]);
    let record = rig.last_record().await;
    assert_eq!((record.seq, &*record.details["verdict"]), (result.seq, "pass"));
    assert_eq!(findings(&rig).await, ["service_code"]);
}

#[tokio::test]
async fn a_cxa1870s_says_only_up_or_there_and_a_grid_left_low_is_a_finding() {
    let rig = Rig::new().await;
    let (device, typed) = (service_started(&rig, "cxa1870s").await, rig.cxa1870s("cxa1870s"));
    device.set([code("black", 0), code("b_on", 0)]).await.unwrap();
    device.inject(Inject::ScreenGrid(-50)).await.unwrap();
    let mut g2 = typed.adjust_g2(None).await.unwrap();
    until_advice(&mut g2, G2Advice::Up).await;
    assert_eq!(latched(&device, ["black", "b_on"]).await, [1, 1]);
    assert_eq!(not_passed(g2.end().await).ending(), ProcedureEnding::Failed);
    assert_eq!(latched(&device, ["black", "b_on"]).await, [0, 0]);
    device.set([code("b_on", 1)]).await.unwrap();
    assert_eq!(findings(&rig).await, ["failed_procedure"]);

    // It says the same of a grid that is far too high, so it must be reached from below.
    device.inject(Inject::ScreenGrid(100)).await.unwrap();
    let g2 = typed.adjust_g2(Some(Duration::from_secs(2))).await.unwrap();
    assert_has(&not_passed(g2.finish().await).summary, "cannot tell when G2 is too high");
    assert_eq!(findings(&rig).await, ["failed_procedure"]);
    let mut g2 = typed.adjust_g2(None).await.unwrap();
    device.inject(Inject::ScreenGrid(-50)).await.unwrap();
    for _ in 0..4 {
        until_advice(&mut g2, G2Advice::Up).await;
    }
    device.inject(Inject::ScreenGrid(0)).await.unwrap();
    until_advice(&mut g2, G2Advice::There).await;
    g2.end().await.unwrap();
    assert_eq!(findings(&rig).await, [""; 0]);

    let g2 = typed.adjust_g2(None).await.unwrap();
    device.set([code("pix_on", 0)]).await.unwrap();
    assert_has(&not_passed(g2.finish().await).summary, "pix_on=1");
}

#[tokio::test]
async fn h_vco_is_centred_within_its_limits_and_becomes_the_units_value() {
    let rig = rig_with("stv2162", SWEEPABLE).await;
    let (device, typed) = (service_started(&rig, "stv2162").await, rig.stv2162("stv2162"));
    let (mut sweep, mut trials) = (typed.centre_h_vco().await.unwrap(), Vec::new());
    while let Some(Progress::Trial(trial)) = sweep.next().await.unwrap() {
        trials.push((trial.code, trial.locked));
    }
    let expected = (4..=13).chain([9]).map(|code| (code, (6..=12).contains(&code)));
    assert_eq!(trials, Vec::from_iter(expected));
    assert_eq!(sweep.finish().await.unwrap().h_vco, Some(9));
    device.stop().await.unwrap();
    assert_eq!(latched(&device, ["h_vco"]).await, [9]);
    let report = rig.unit("A").report().await.unwrap();
    assert_eq!((report.values[0].settings["h_vco"], report.findings.len()), (9, 0));

    device.service_start().await.unwrap();
    device.inject(Inject::LockRange(v1::LockRange { min: 0, max: 6 })).await.unwrap();
    let result = typed.centre_h_vco().await.unwrap().finish().await.unwrap();
    assert_has(&result.summary, "h_vco=5: the line loop locks from 4 to 6, which reaches a limit");

    device.inject(NO_SYNC).await.unwrap();
    let result = not_passed(typed.centre_h_vco().await.unwrap().finish().await);
    assert_has(&result.summary, "check that the set has a signal");
    assert_eq!(latched(&device, ["h_vco"]).await, [5]);
    assert_eq!(findings(&rig).await, ["failed_procedure"]);
}

/// Begins a sweep or the G2 indicator, and waits until it has borrowed something.
async fn borrowing(bench: &Bench, device: &Device, is_sweep: bool) -> Procedure {
    let typed = bench
        .stv2162("stv2162")
        .with_lease(device.get().await.unwrap().lease.map(|lease| lease.id).unwrap_or_default());
    let begun = if is_sweep { typed.centre_h_vco().await } else { typed.adjust_g2(None).await };
    let mut procedure = begun.unwrap();
    procedure.next().await.unwrap();
    assert_ne!(latched(device, ["h_vco", "fuf"]).await, [13, 0]);
    procedure
}

#[tokio::test]
async fn what_is_borrowed_is_put_back_however_a_procedure_ends() {
    let ways =
        ["end", "hang up", "stop", "trip", "resync", "lease", "unit end", "fault", "shutdown"];
    let each = async |(way, is_sweep)| {
        let rig = rig_with("stv2162", SWEEPABLE).await;
        let device = service_started(&rig, "stv2162").await;
        device.set([code("h_vco", 13)]).await.unwrap();
        let procedure = borrowing(&rig, &device, is_sweep).await;
        // The record of this Set has the borrowed codes in it.
        device.set([code("r_drive", 40)]).await.unwrap();
        let result = match way {
            "end" => Some(procedure.end().await),
            "hang up" => {
                drop(procedure);
                until("the end", async || rig.last_record().await.action == "procedure_end").await;
                None
            }
            "shutdown" => {
                let sim = rig.server.station().device("stv2162").unwrap().identity.sim.clone();
                rig.server.shut_down().await;
                let registers = sim.unwrap().inspect().registers;
                return assert_eq!([registers[0x00], registers[0x15]], [13, 40]);
            }
            _ => {
                match way {
                    "stop" => drop(device.stop().await.unwrap()),
                    "trip" => device.inject(TRIP).await.unwrap(),
                    "resync" => drop(device.resync().await.unwrap()),
                    "lease" => std::mem::forget(device.lease(PATIENCE, "a rack").await.unwrap()),
                    "unit end" => drop(rig.unit("A").end(Verdict::Abort).await.unwrap()),
                    _ => device.inject(Inject::Power(false)).await.unwrap(),
                }
                Some(procedure.finish().await)
            }
        };
        if let Some(result) = result.map(not_passed) {
            assert_eq!(result.ending(), ProcedureEnding::Interrupted, "{way}: {result:?}");
            assert_eq!(result.restored, way != "fault", "{way}: {result:?}");
        }
        if way == "fault" {
            device.inject(Inject::Power(true)).await.unwrap();
            device.resync().await.unwrap();
        }
        let fields = ["h_vco", "fuf", "res_cut", "r_drive"];
        assert_eq!(latched(&device, fields).await, [13, 0, 0, 40], "{way}");
        let values = rig.unit("A").report().await.unwrap().values.remove(0);
        assert_eq!(fields.map(|field| values.settings[field]), [13, 0, 0, 40], "{way}");
    };
    for way in ways {
        tokio::join!(each((way, true)), each((way, false)));
    }
}

#[tokio::test]
async fn a_stop_that_fails_to_mute_does_not_unblank_and_the_next_one_puts_black_back() {
    let rig = Rig::new().await;
    let device = rig.device("cxa1870s");
    device.start().await.unwrap();
    let mut g2 = rig.cxa1870s("cxa1870s").adjust_g2(None).await.unwrap();
    g2.next().await.unwrap();
    rig.folder.forget_sent();
    device.inject(nack(0, 4)).await.unwrap();
    refused(device.stop().await, ErrorReason::BusFault);
    until("the retry", async || latched(&device, ["pix_on", "black"]).await == [0, 0]).await;
    assert_eq!(rig.sent("cxa1870s"), "0770 0770 0770 0770 0770 0850");
}

#[tokio::test]
async fn ending_a_procedure_leaves_a_later_one_alone() {
    let rig = Rig::new().await;
    let (device, typed) = (service_started(&rig, "stv2162").await, rig.stv2162("stv2162"));
    let first = typed.adjust_g2(Some(Duration::from_millis(100))).await.unwrap();
    let mut second = None;
    until("its end", async || {
        second = typed.adjust_g2(None).await.ok();
        second.is_some()
    })
    .await;
    not_passed(first.end().await);
    until_advice(second.as_mut().unwrap(), G2Advice::There).await;
    assert_eq!(latched(&device, ["fuf"]).await, [1]);
}

#[tokio::test]
async fn after_a_kill_an_operators_resync_puts_back_an_engineers_trial_code() {
    let folder = traffic::folder("");
    folder.edit_config("chip = 'stv2162'\n", &format!("chip = 'stv2162'\n{SWEEPABLE}\n"));
    let connect = async |server: &Process, role| {
        let connector = crtbench_client::Connector::new(&server.url);
        connector.token(traffic::token(&folder, role)).connect().await.unwrap()
    };
    let server = Process::server(&folder);
    let (engineer, operator) =
        (connect(&server, "engineer").await, connect(&server, "operator").await);
    let device = service_started(&engineer, "stv2162").await;
    device.set([code("h_vco", 13)]).await.unwrap();
    let denied = operator.stv2162("stv2162").centre_h_vco().await;
    refused(denied.map(drop), ErrorReason::Denied);
    let _sweep = borrowing(&engineer, &device, true).await;
    drop(server);

    let server = Process::server(&folder);
    let operator = connect(&server, "operator").await;
    operator.device("stv2162").resync().await.unwrap();
    assert_eq!(latched(&operator.device("stv2162"), ["h_vco"]).await, [13]);
    assert_eq!(findings(&operator).await, ["failed_procedure"]);
}

async fn test_x_ray(bench: &Bench, chip: &str, within: Duration) -> Result<Procedure, Error> {
    match chip {
        "stv6888" => bench.stv6888(chip).test_x_ray(within).await,
        _ => bench.cxa1870s(chip).test_x_ray(within).await,
    }
}

#[tokio::test]
async fn an_expected_trip_is_a_pass_that_still_stops_the_set_and_needs_its_reset() {
    for chip in ["stv6888", "cxa1870s"] {
        let rig = Rig::with("unit.on_findings = 'refuse'").await;
        let device = service_started(&rig, chip).await;
        device.start().await.unwrap();
        let test = test_x_ray(&rig, chip, PATIENCE).await.unwrap();
        device.inject(TRIP).await.unwrap();
        assert!(test.finish().await.unwrap().trip_time.is_some());
        assert_eq!(rig.last_actions(3).await, ["trip", "stop", "procedure_end"]);
        assert!(!outputs_on(&device).await);
        refused(device.start().await, ErrorReason::Tripped);

        rig.unit("A").end(Verdict::Pass).await.unwrap();
        let report = rig.unit("A").report().await.unwrap();
        assert_eq!(report.findings, []);
        let measurement = report.measurements[0].measurement.clone().unwrap();
        assert_eq!((&*measurement.name, measurement.passes()), ("x_ray_hold_down", Some(true)));
    }
}

#[tokio::test]
async fn no_trip_fails_the_test_and_a_trip_before_or_after_it_is_not_its_own() {
    let rig = Rig::new().await;
    rig.folder.edit_config("poll_ms = 10", "poll_ms = 10_000");
    let rig = rig.restart().await;
    let device = service_started(&rig, "stv6888").await;
    let test = test_x_ray(&rig, "stv6888", Duration::from_millis(100)).await.unwrap();
    assert_eq!(not_passed(test.finish().await).ending(), ProcedureEnding::Failed);
    assert!(!outputs_on(&device).await);
    assert_eq!(findings(&rig).await, ["failed_procedure"]);

    for is_before in [true, false] {
        device.service_start().await.unwrap();
        if !is_before {
            not_passed(test_x_ray(&rig, "stv6888", PATIENCE).await.unwrap().end().await);
            assert!(!outputs_on(&device).await);
            device.service_start().await.unwrap();
        }
        device.inject(TRIP).await.unwrap();
        refused(test_x_ray(&rig, "stv6888", PATIENCE).await.map(drop), ErrorReason::Tripped);
        let trip = rig.log().await.into_iter().rfind(|record| record.action == "trip").unwrap();
        assert_eq!(trip.reason, "the chip reported x_ray_alarm");
        assert_eq!(findings(&rig).await, ["trip", "failed_procedure"]);
        device.reset_protection("it was a test").await.unwrap();
    }
}

#[tokio::test]
async fn a_procedure_that_cannot_run_is_refused_with_its_cause_and_sends_nothing() {
    let rig = Rig::new().await;
    let typed = rig.stv2162("stv2162");
    for (result, reason, cause) in [
        (typed.adjust_g2(None).await, ErrorReason::WrongState, "DEVICE --service"),
        (typed.adjust_g2(Some(Duration::MAX)).await, ErrorReason::BadRequest, "100ms to 3600s"),
        (typed.centre_h_vco().await, ErrorReason::OutsideLimits, "gives it limits"),
        (rig.stv2162("stv6888").centre_h_vco().await, ErrorReason::WrongChip, "not the stv2162"),
        (test_x_ray(&rig, "stv6888", Duration::ZERO).await, ErrorReason::BadRequest, "not 0ns"),
        (test_x_ray(&rig, "absent", PATIENCE).await, ErrorReason::NotFound, "absent"),
    ] {
        assert_has(&refused(result.map(drop), reason), cause);
    }
    assert_eq!(rig.last_actions(6).await, ["procedure_begin"; 6]);
    assert_eq!(CHIPS.map(|chip| rig.sent(chip)), [""; 5]);
}

#[test]
fn the_commands_bring_up_a_set_whose_grid_and_oscillator_are_wrong() {
    let folder = Folder::new("", "");
    folder.edit_config("chip = 'stv2162'\n", &format!("chip = 'stv2162'\n{SWEEPABLE}\n"));
    let server = Process::server(&folder);
    let run = |line| server.run(line).unwrap();
    run("init stv2162");
    run("sim inject stv2162 g2 -100");
    assert_has(&run("start stv2162 --service"), "blanked");
    assert_has(&server.run("g2 stv2162 --for 1s").unwrap_err(), "failed: G2 is too low");
    run("sim inject stv2162 g2 0");
    assert_has(&run("g2 stv2162 --until-there"), "there  r 257  g 257  b 257\npassed: G2 is there");
    let lines = run("--json centre-h-vco stv2162");
    let result: serde_json::Value = serde_json::from_str(lines.lines().last().unwrap()).unwrap();
    assert_eq!((&result["passed"], &result["h_vco"]), (&true.into(), &9.into()));
    run("start stv2162");
    assert_has(&server.run("test-x-ray stv2162").unwrap_err(), "reports no X-ray trip");
    assert_has(&server.run("g2 stv2216").unwrap_err(), "cannot indicate G2");
}

//! What speaks against a pass, and the verdict that stands.

use crtbench_client::Named;
use crtbench_client::v1::Verdict;

use crate::alignment::{RECIPE, ideal_meter, spoilt};
use crate::cli::json_of;
use crate::support::*;

const REFUSE: &str = "unit.on_findings = 'refuse'";

pub fn height(value: f64) -> v1::Measurement {
    let (name, unit) = ("height".into(), "mm".into());
    v1::Measurement { name, value, unit, low: Some(228.0), high: Some(232.0) }
}

pub fn kinds(findings: &[v1::Finding]) -> Vec<String> {
    findings.iter().map(|each| each.kind().name()).collect()
}

async fn standing(bench: &Bench) -> Vec<String> {
    kinds(&bench.unit("A").report().await.unwrap().findings)
}

async fn begin(bench: &Bench, chip: &str) -> Device {
    bench.unit("A").begin([chip]).await.unwrap();
    bench.device(chip).initialize([]).await.unwrap();
    bench.device(chip)
}

/// Ends the unit, and checks that its record says what the report then says.
async fn end(bench: &Bench, verdict: Verdict) -> Vec<String> {
    let receipts = bench.unit("A").end(verdict).await.unwrap();
    let visit = bench.unit("A").report().await.unwrap().visits.pop().unwrap();
    let texts: Vec<_> = visit.findings.iter().map(|each| &each.text).collect();
    for record in receipts.iter().flat_map(|each| &each.record) {
        assert_eq!(record.findings(), texts);
    }
    kinds(&visit.findings)
}

async fn trip(device: &Device) {
    device.inject(TRIP).await.unwrap();
    until_state(device, DeviceState::Tripped).await;
}

#[tokio::test]
async fn every_kind_is_found_gravest_first_and_a_pass_keeps_them() {
    let rig = Rig::new().await;
    let (unit, video, deflection) = (rig.unit("A"), rig.device("stv2216"), rig.device("stv6888"));
    unit.begin(["stv6888", "stv2162", "stv2216"]).await.unwrap();
    video.initialize([]).await.unwrap();
    deflection.initialize([]).await.unwrap();
    unit.measure([height(232.04)]).await.unwrap();
    spoilt(&video, RECIPE, async |_| Err("no\nprobe".into())).await;
    video.inject(nack(0, 4)).await.unwrap();
    refused(video.set([code("hue", 6)]).await, ErrorReason::BusFault);
    trip(&deflection).await;
    deflection.reset_protection("a loose lead").await.unwrap();
    deflection.start().await.unwrap();

    let expected = ["trip", "not_initialized", "in_doubt", "failed_alignment", "out_of_limits"];
    assert_eq!(standing(&rig).await, expected);
    assert_eq!(end(&rig, Verdict::Pass).await, expected);
    let report = unit.report().await.unwrap();
    assert_eq!(report.verdict(), Verdict::Pass);
    for (finding, part) in report.findings.iter().zip([
        "stv6888 tripped: the chip reported x_ray",
        "stv2162 was never initialized",
        "a write to stv2216 failed",
        r"the alignment pair of stv2216 failed: the meter failed: no\u{a}probe",
        "height is 232.04 mm, above its limit of 232",
    ]) {
        assert_has(&finding.text, part);
        assert_has(&finding.text, &format!("(test record {})", finding.seq));
    }
}

#[tokio::test]
async fn a_second_visit_clears_a_finding_only_by_showing_that_it_is_put_right() {
    let rig = Rig::new().await;
    let unit = rig.unit("A");
    let (video, deflection) = (begin(&rig, "stv2216").await, begin(&rig, "stv6888").await);
    unit.measure([height(240.0)]).await.unwrap();
    spoilt(&video, RECIPE, async |_| Err("no probe".into())).await;
    trip(&deflection).await;
    end(&rig, Verdict::Fail).await;
    deflection.reset_protection("repaired").await.unwrap();

    begin(&rig, "stv2216").await;
    let all = ["trip", "failed_visit", "failed_alignment", "out_of_limits"];
    assert_eq!(standing(&rig).await, all);
    let without_limits = |value| v1::Measurement { low: None, high: None, ..height(value) };
    unit.measure([without_limits(239.0)]).await.unwrap();
    unit.measure([v1::Measurement { high: None, ..height(238.0) }]).await.unwrap();
    video.select_mode("other").await.unwrap();
    unit.measure([height(230.0)]).await.unwrap();
    video.align(RECIPE, ideal_meter).await.unwrap();
    assert_eq!(standing(&rig).await, all);

    video.select_mode("").await.unwrap();
    unit.measure([without_limits(231.0)]).await.unwrap();
    video.align(RECIPE.replace("'pair'", "'renamed'"), ideal_meter).await.unwrap();
    begin(&rig, "stv6888").await;
    assert_eq!(standing(&rig).await, ["trip"]);
    deflection.start().await.unwrap();
    assert_eq!(end(&rig, Verdict::Pass).await, [""; 0]);
    let first = unit.report().await.unwrap().visits.remove(0);
    assert_eq!(kinds(&first.findings), ["trip", "failed_alignment", "out_of_limits"]);
}

#[tokio::test]
async fn values_stay_in_doubt_until_they_are_sent_again() {
    let rig = Rig::new().await;
    let video = begin(&rig, "stv2216").await;
    video.set([code("hue", 5)]).await.unwrap();
    video.inject(nack(0, 4)).await.unwrap();
    refused(video.set([code("hue", 6)]).await, ErrorReason::BusFault);
    end(&rig, Verdict::Abort).await;
    begin(&rig, "stv2216").await;
    assert_eq!(standing(&rig).await, ["in_doubt"]);
    video.restore("A", None).await.unwrap();
    assert_eq!(end(&rig, Verdict::Pass).await, [""; 0]);
}

#[tokio::test]
async fn an_alignment_that_is_still_going_on_is_a_finding() {
    let rig = Rig::new().await;
    let video = begin(&rig, "stv2216").await;
    spoilt(&video, RECIPE, async |reading| {
        assert_eq!(end(&rig, Verdict::Pass).await, ["failed_alignment"]);
        Ok(reading)
    })
    .await;
    assert_eq!(standing(&rig).await, ["failed_alignment"]);
}

#[tokio::test]
async fn a_long_list_says_how_many_it_leaves_out() {
    let rig = Rig::new().await;
    begin(&rig, "stv2216").await;
    let bad = |index| v1::Measurement { name: format!("m{index}"), ..height(0.0) };
    rig.unit("A").measure((0..100).map(bad)).await.unwrap();
    assert_eq!(end(&rig, Verdict::Pass).await.len(), 21);
    let last = rig.unit("A").report().await.unwrap().findings.pop().unwrap();
    assert_eq!(last.text, "there are 80 more findings");
}

#[tokio::test]
async fn a_station_can_refuse_such_a_pass_to_all_but_an_engineer_with_a_reason() {
    let rig = SecureRig::with(REFUSE).await;
    let (operator, engineer) = (rig.by_token("operator").await, rig.by_token("engineer").await);
    let pass = async |bench: &Bench, reason: &str| {
        let options = v1::WriteOptions { reason: reason.into(), ..Default::default() };
        bench.unit("A").with_options(options).end(Verdict::Pass).await
    };
    begin(&operator, "stv2216").await;
    assert_eq!(end(&operator, Verdict::Pass).await, [""; 0]);

    let devices = [begin(&operator, "stv2216").await, begin(&operator, "stv6888").await];
    operator.unit("A").measure([height(240.0)]).await.unwrap();
    let message = refused(pass(&operator, "it looks fine").await, ErrorReason::Findings);
    assert_has(&message, "height is 240.0 mm");
    assert_has(&refused(pass(&engineer, " ").await, ErrorReason::Findings), "give a reason");
    for device in &devices {
        assert_eq!(device.get().await.unwrap().unit, "A");
    }
    let record = pass(&engineer, "a concession").await.unwrap().remove(0).record.unwrap();
    assert_eq!((&*record.details["accepted_by"], record.findings().len()), ("engineer", 1));

    // What was accepted stays on record, and does not hold the unit up again. A new finding does.
    begin(&operator, "stv2216").await;
    assert_eq!(end(&operator, Verdict::Pass).await, ["out_of_limits"]);
    assert!(operator.unit("A").report().await.unwrap().findings[0].accepted);
    begin(&operator, "stv2216").await;
    operator.unit("A").measure([height(241.0)]).await.unwrap();
    refused(pass(&operator, "").await, ErrorReason::Findings);
    end(&operator, Verdict::Fail).await;
}

#[tokio::test]
async fn a_trip_that_no_poll_has_seen_yet_refuses_a_pass() {
    let folder = Folder::new(REFUSE, "");
    folder.edit_config("poll_ms = 10", "poll_ms = 10000");
    let rig = Rig::on(folder).await;
    let device = begin(&rig, "stv6888").await;
    device.start().await.unwrap();
    device.inject(TRIP).await.unwrap();
    assert_has(&refused(rig.unit("A").end(Verdict::Pass).await, ErrorReason::Findings), "tripped");
}

#[tokio::test]
async fn a_bad_measurement_and_a_pass_never_both_get_through() {
    let rig = Rig::with(REFUSE).await;
    for round in 0..20 {
        let unit = rig.unit(format!("SN-{round}"));
        unit.begin(["stv2216"]).await.unwrap();
        rig.device("stv2216").initialize([]).await.unwrap();
        let (passed, measured) = tokio::join!(unit.end(Verdict::Pass), unit.measure([height(0.0)]));
        assert_ne!(passed.is_ok(), measured.is_ok(), "{passed:?} {measured:?}");
        if passed.is_err() {
            unit.end(Verdict::Fail).await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_second_scan_that_changes_and_finds_nothing_leaves_the_verdict() {
    let rig = Rig::new().await;
    let verdict = async || rig.unit("A").report().await.unwrap().verdict();
    rig.unit("A").begin(["stv6888"]).await.unwrap();
    end(&rig, Verdict::Abort).await;
    assert_eq!(verdict().await, Verdict::Abort);

    for is_found in [false, true] {
        let device = begin(&rig, "stv6888").await;
        assert_eq!(verdict().await, Verdict::Unspecified);
        end(&rig, Verdict::Pass).await;
        rig.unit("A").begin(["stv6888"]).await.unwrap();
        end(&rig, Verdict::Abort).await;
        begin(&rig, "stv6888").await;
        if is_found {
            device.restore("A", None).await.unwrap();
        }
        end(&rig, Verdict::Unspecified).await;
        assert_eq!((verdict().await, standing(&rig).await), (Verdict::Pass, vec![]));

        begin(&rig, "stv6888").await;
        match is_found {
            true => rig.unit("A").measure([height(0.0)]).await.unwrap(),
            false => device.set([code("v_size", 1)]).await.unwrap(),
        };
        end(&rig, Verdict::Abort).await;
        assert_eq!(verdict().await, Verdict::Abort);
    }
}

#[tokio::test]
async fn a_reset_needs_no_unit_and_goes_on_the_record_of_the_one_that_tripped() {
    let mut rig = Rig::on(Folder::new("unit.required = true", "")).await;
    for next in [None, Some("B")] {
        let device = begin(&rig, "stv6888").await;
        trip(&device).await;
        end(&rig, Verdict::Fail).await;
        if let Some(next) = next {
            rig.unit(next).begin(["stv6888"]).await.unwrap();
        }
        rig = rig.restart().await;
        let record = device.reset_protection("it has gone").await.unwrap().record.unwrap();
        assert_eq!(record.unit, "A");
    }
    rig.device("stv6888").initialize([]).await.unwrap();
    assert_eq!(rig.unit("B").report().await.unwrap().findings, []);
}

#[tokio::test]
async fn a_measurement_is_outdated_by_a_later_change_that_could_sway_it() {
    let rig = Rig::new().await;
    let (video, deflection) = (begin(&rig, "stv2216").await, begin(&rig, "stv6888").await);
    let outdated = async || {
        let all = rig.unit("A").report().await.unwrap().measurements.into_iter();
        let names = all.filter(|each| each.outdated).map(|each| each.measurement.unwrap().name);
        names.collect::<Vec<_>>()
    };
    spoilt(&video, RECIPE, async |_| Err("no probe".into())).await;
    assert_eq!(outdated().await, ["sum", "gap"]);

    video.align(RECIPE, ideal_meter).await.unwrap();
    rig.unit("A").measure([height(230.0)]).await.unwrap();
    deflection.start().await.unwrap();
    deflection.set([code("v_size", 64)]).await.unwrap();
    deflection.stop().await.unwrap();
    video.restore("A", None).await.unwrap();
    assert_eq!(outdated().await, [""; 0]);
    deflection.set([step("v_size", 1)]).await.unwrap();
    assert_eq!(outdated().await, ["height"]);
    video.set([step("hue", 1)]).await.unwrap();
    assert_eq!(outdated().await, ["sum", "gap", "height"]);

    // The defaults are the unit's values if it leaves with them, and not if it only came back to them.
    deflection.initialize([]).await.unwrap();
    rig.unit("A").measure([height(230.0)]).await.unwrap();
    end(&rig, Verdict::Pass).await;
    assert_eq!(outdated().await, ["sum", "gap"]);
    begin(&rig, "stv2216").await;
    rig.unit("A").measure([height(230.0)]).await.unwrap();
    assert_eq!(outdated().await, ["sum", "gap", "height"]);
}

#[test]
fn the_command_marks_such_a_pass_in_every_form_and_still_succeeds() {
    let folder = Folder::new("", "");
    let server = Process::server(&folder);
    let run = |line: &str| server.run(line).unwrap();
    run("unit begin A --device stv6888,stv2216");
    run("init stv6888");
    run("unit measure A width 300.22356623155866 mm --low 298 --high 302");
    run("unit measure A tilt -1.5E-03 --low -1E-03 --high +1E-03");
    assert_has(&server.run("unit measure A b 9.9E37 --low 1").unwrap_err(), "overloaded");
    run("set stv6888 v_size=1");

    let finding = "tilt is -0.0015, below its limit of -0.001 (test record 5)";
    let ended = run("unit end A pass");
    assert_eq!(ended.matches(finding).count(), 1, "{ended}");
    for text in [ended, run("unit report A"), run("unit history A"), run("audit list")] {
        assert_has(&text, "pass WITH FINDINGS");
        assert_has(&text, finding);
        assert!(!text.contains("300.22"), "{text}");
    }
    assert_has(&run("unit report A"), "not taken with these values");
    let sheet = run("unit report A --format csv");
    assert!(sheet.lines().skip(1).all(|row| row.starts_with("A,pass,") && row.contains(finding)));
    let report = json_of(&server, "unit report A");
    assert_eq!(report["verdict"], "pass");
    assert_eq!(report["findings"][1]["text"], finding);
    assert_eq!(report["visits"][0]["findings"][0]["kind"], "not_initialized");
    let width = &report["measurements"][0];
    assert!(width["value"] == 300.22356623155866 && width["rounded"] == "300.2");
    assert_eq!(width["outdated"], true);

    run("unit begin B --device stv6888");
    run("unit end B pass");
    assert_has(
        &run("unit report B --format csv"),
        "\nB,pass,,,,,,,,,stv6888 was never initialized",
    );
}

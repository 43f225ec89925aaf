//! The figures for `script::two_days`.

use crtbench_client::v1::CpkNote;
use serde_json::json;

use super::script::{Run, Script, reading, two_days};
use super::*;
use crate::cli::json_of;

#[tokio::test]
async fn faults_and_aborts_are_counted_apart_and_move_no_yield() {
    let rig = with_two_days().await;
    let reply = rig.yields(on_day(1)).await.unwrap();
    let own = reply.total.unwrap();
    assert_eq!(counts(&own), [5, 3, 5, 2, 2, 1]);
    assert_eq!((own.first_pass_yield, own.final_yield), (Some(0.4), Some(0.6)));
    let steps = |all: &[v1::StepCount]| {
        Vec::from_iter(
            all.iter().map(|each| format!("{} {} {}", each.model, each.step, each.count)),
        )
    };
    assert_eq!(steps(&reply.failures), ["m17 geometry 2", "m17 white 1"]);
    assert_eq!(steps(&reply.station_faults), ["m17  1", "m17 white 1"]);
    let time = own.cycle_time.unwrap();
    let times = [time.shortest, time.median, time.mean, time.longest];
    assert_eq!(times.map(|each| each.unwrap().seconds), [40, 50, 60, 90]);
}

#[tokio::test]
async fn a_retest_on_a_later_day_is_not_new_and_another_model_is_no_retest() {
    let rig = with_two_days().await;
    let rows = async |filter| {
        let models = rig.yields(filter).await.unwrap().models;
        Vec::from_iter(models.iter().map(|each| (each.model.clone(), counts(each))))
    };
    let (m17, tv) = (String::from("m17"), (String::from("tv"), [1, 0, 1, 0, 0, 0]));
    assert_eq!(rows(on_day(2)).await, [(m17.clone(), [1, 1, 0, 0, 0, 0]), tv.clone()]);
    assert_eq!(rows(Default::default()).await, [(m17, [5, 4, 5, 2, 2, 1]), tv]);
    // A passed one model and failed the other, so only C went through without a failure.
    assert_eq!(total(&rig, Default::default()).await, [5, 3, 5, 1, 2, 1]);
    assert_eq!(total(&rig, on_day(3)).await, [0; 6]);
}

#[tokio::test]
async fn a_model_is_found_by_its_name_released_or_not_and_by_its_version() {
    let rig = with_two_days().await;
    for (model, expected) in [
        ("m17", [5, 4, 5, 2, 2, 1]),
        ("line/m17", [5, 4, 5, 2, 2, 1]),
        ("m17@3", [5, 2, 5, 2, 2, 1]),
        ("m17@1", [1, 1, 0, 0, 0, 0]),
        ("line/m17@1", [1, 1, 0, 0, 0, 0]),
        ("line/m17@3", [0; 6]),
        ("m1", [0; 6]),
    ] {
        assert_eq!(total(&rig, of_model(model)).await, expected, "{model}");
    }
}

#[tokio::test]
async fn cpk_takes_each_units_last_value_and_says_why_it_is_absent() {
    let rig = with_two_days().await;
    let all = rig.yields(of_model("m17")).await.unwrap().measurements;
    let of = |name: &str| all.iter().find(|each| each.name == name).unwrap();
    // 229 to 233: the mean is 231, and the deviation is the root of 2.5.
    let height = of("height");
    assert_eq!((height.count, height.lowest, height.highest), (5, 229.0, 233.0));
    for (found, expected) in [
        (Some(height.mean), 231.0),
        (height.deviation, 1.581_139),
        (height.cpk, 0.632_456),
        (of("most").cpk, 1.897_367),
        (of("least").cpk, 1.264_911),
    ] {
        assert!((found.unwrap() - expected).abs() < 1e-6, "{found:?} is not {expected}");
    }
    assert_eq!((height.cpk_note(), of("bare").count), (CpkNote::FewValues, 5));
    let notes = ["bare", "flat", "moved"].map(|name| (of(name).cpk, of(name).cpk_note()));
    let expected = [CpkNote::NoLimits, CpkNote::NoSpread, CpkNote::LimitsChanged];
    assert_eq!(notes, expected.map(|note| (None, note)));

    let alone = &rig.yields(of_model("tv")).await.unwrap().measurements[2];
    assert_eq!((&*alone.name, alone.out_of_limits), ("height", 1));
    assert_eq!((alone.deviation, alone.cpk, alone.cpk_note()), (None, None, CpkNote::OneValue));
}

#[tokio::test]
async fn thirty_values_give_a_sound_cpk_however_large_their_mean() {
    let folder = Folder::new("", "");
    let mut script = Script::open(&folder).await;
    for number in 0..30 {
        let value = 1e9 + if number % 2 == 0 { 1.0 } else { -1.0 };
        let measurements = vec![reading("clock", value, Some(1e9 - 6.0), Some(1e9 + 9.0))];
        let (serial, model, ending) = (&number.to_string(), "m@1", "passed");
        script.run(Run { serial, model, ending, measurements, ..Run::default() }).await;
    }
    script.close().await;
    let clock = &Rig::on(folder).await.yields(Default::default()).await.unwrap().measurements[0];
    // 6 over three times the root of 30/29.
    assert!((clock.cpk.unwrap() - 1.966_384).abs() < 1e-5, "{clock:?}");
    assert_eq!(clock.cpk_note(), CpkNote::Unspecified);
}

#[tokio::test]
async fn the_readings_are_the_newest_of_the_values_behind_the_spread() {
    let rig = with_two_days().await;
    let (filter, name) = (Some(of_model("m17")), "height".into());
    let request = v1::ListReadingsRequest { filter, name, mode: None, limit: 2 };
    let reply = rig.readings(request.clone()).await.unwrap();
    let value = |each: &v1::UnitReading| each.measurement.as_ref().unwrap().value;
    let found = Vec::from_iter(reply.readings.iter().map(|each| (&*each.serial, value(each))));
    assert_eq!((found, reply.left_out), (vec![("E", 233.0), ("D", 232.0)], 3));
    let in_mode = v1::ListReadingsRequest { mode: Some("pal".into()), ..request };
    assert_eq!(rig.readings(in_mode).await.unwrap().readings, []);
}

#[tokio::test]
async fn the_list_is_newest_first_filtered_and_in_pages() {
    let rig = with_two_days().await;
    let expected = [
        "A fail 2",
        "D pass 0",
        "G unspecified 0",
        "F abort 0",
        "E fail 0",
        "C pass 0",
        "B pass 0",
    ];
    assert_eq!(agreeing_list(&rig).await, expected);
    let serials = async |filter, verdict: Option<v1::Verdict>| {
        let (filter, verdict) = (Some(filter), verdict.map(Into::into));
        let mut request =
            v1::ListUnitsRequest { filter, verdict, page_size: 2, ..Default::default() };
        let mut serials = String::new();
        loop {
            let page = rig.units(request.clone()).await.unwrap();
            serials.extend(page.units.into_iter().map(|unit| unit.serial));
            if page.next_page_token.is_empty() {
                return serials;
            }
            request.page_token = page.next_page_token;
        }
    };
    assert_eq!(serials(Default::default(), None).await, "ADGFECB");
    assert_eq!(serials(on_day(1), None).await, "GFECB");
    assert_eq!(serials(on_day(2), Some(v1::Verdict::Pass)).await, "D");
    assert_eq!(serials(of_model("m17"), Some(v1::Verdict::Fail)).await, "AE");
    assert_eq!(serials(of_model("m17@1"), None).await, "B");
    assert_eq!(serials(Default::default(), Some(v1::Verdict::Unspecified)).await, "G");
}

#[tokio::test]
async fn a_bad_question_is_refused_with_its_cause() {
    let rig = Rig::new().await;
    let backwards = v1::ResultFilter { since: on_day(5).since, ..on_day(1) };
    for (filter, cause) in [
        (of_model("m17@0"), "versions from 1"),
        (of_model("m17@latest"), "`m17@latest` names no model"),
        (v1::ResultFilter { by_hand: true, ..of_model("m17") }, "by hand has no model"),
        (backwards, "ends before it begins"),
    ] {
        assert_has(&refused(rig.yields(filter).await, ErrorReason::BadRequest), cause);
    }
    let request = v1::ListUnitsRequest { page_token: "next".into(), ..Default::default() };
    assert_has(&refused(rig.units(request).await, ErrorReason::BadRequest), "page token");
    refused(rig.readings(Default::default()).await, ErrorReason::BadRequest);
    refused(rig.unit("A").render(Default::default()).await, ErrorReason::BadRequest);
    refused(rig.unit("A").render(v1::ReportFormat::Html).await, ErrorReason::NotFound);
}

#[tokio::test]
async fn the_command_shows_them_as_tables_and_as_json() {
    let folder = Folder::new("", "");
    two_days(&folder).await;
    let server = Process::server(&folder);
    let words = |line: &str| {
        Vec::from_iter(server.run(line).unwrap().split_whitespace().map(String::from)).join(" ")
    };
    let text = words("yield --model m17 --until 2026-03-02");
    for part in [
        "m17 5 40.0 % (2/5) 60.0 % (3/5) 2 1 50.0 s (40.0 to 90.0)",
        "m17 geometry 2",
        "height (mm) 5 231.0 1.58 229.0 to 233.0 228 236 0.63 (rough: under 30 values)",
        "no spread",
        "the limits changed",
    ] {
        assert_has(&text, part);
    }
    let value = json_of(&server, "yield --until 2026-03-02");
    assert_eq!(
        (&value["final_yield"], &value["cycle_seconds"]["median"]),
        (&json!(0.6), &json!(50.0))
    );
    assert_eq!(json_of(&server, "yield --values height --limit 1")["values"][0]["value"], 100.0);

    assert_has(
        &words("unit list --verdict fail"),
        "A fail 2026-03-02 08:01:21 test tv@1 2 m17@3 passed focus",
    );
    let list = json_of(&server, "unit list --limit 3");
    assert_eq!(
        (&list["more"], &list["units"][2]["ending"]),
        (&json!(true), &json!("station_fault"))
    );

    assert_has(&words("unit report B"), "test m17@3 2026-03-01 08:00:41 failed geometry");
    let run = &json_of(&server, "unit report B")["runs"][1];
    assert_eq!(
        [&run["model"], &run["version"], &run["ending"]],
        [&json!("line/m17"), &json!(1), &json!("passed")]
    );
    assert!(server.run("unit report B --format html").unwrap().starts_with("<!DOCTYPE html>"));
    assert!(server.run("unit report B --format junit").unwrap().starts_with("<?xml"));
}

//! Units, video modes and undo.

use std::time::Duration;

use crtbench_client::v1::Verdict;
use futures_util::TryStreamExt;

use crate::support::*;

/// Each entry of a report as its mode and one field's code.
async fn finals(rig: &Rig, serial: &str, field: &str) -> Vec<(String, u32)> {
    let values = rig.unit(serial).report().await.unwrap().values.into_iter();
    values.map(|each| (each.mode, each.settings[field])).collect()
}

async fn visit(rig: &Rig, serial: &str, v_size: u32) {
    rig.unit(serial).begin(["stv6888"]).await.unwrap();
    rig.device("stv6888").initialize([]).await.unwrap();
    rig.device("stv6888").set([code("v_size", v_size)]).await.unwrap();
    rig.unit(serial).end(Verdict::Pass).await.unwrap();
}

#[tokio::test]
async fn a_new_unit_is_a_new_chip_and_its_writes_carry_its_serial() {
    let rig = Rig::new().await;
    let (unit, device) = (rig.unit(" SN-1\r"), rig.device("stv6888"));
    device.set([code("v_size", 9)]).await.unwrap();
    rig.folder.forget_sent();
    assert_eq!(unit.begin(["stv6888", "stv2216"]).await.unwrap().len(), 2);
    assert_eq!(rig.sent("stv6888"), "");
    refused(device.set([code("v_size", 1)]).await, ErrorReason::Uninitialized);
    refused(device.resync().await, ErrorReason::Uninitialized);
    device.initialize([]).await.unwrap();
    assert_has(&unit.begin(["stv6888"]).await.unwrap()[0].note, "already");

    let rig = rig.restart().await;
    device.resync().await.unwrap();
    rig.device("an5163k").stop().await.unwrap();
    unit.end(Verdict::Fail).await.unwrap();
    assert_eq!(device.stop().await.unwrap().record.unwrap().unit, "");

    let history: Vec<_> = rig.unit("SN-1").history().await.unwrap().try_collect().await.unwrap();
    let actions: Vec<_> = history.into_iter().map(|each| each.record.unwrap().action).collect();
    assert_eq!(
        actions.join(" "),
        "unit_begin unit_begin set resync initialize unit_begin resync unit_end unit_end"
    );
    let visits = unit.report().await.unwrap().visits;
    assert_eq!((visits.len(), visits[0].devices.len(), visits[0].verdict()), (1, 2, Verdict::Fail));
    refused(rig.unit("SN-2").report().await, ErrorReason::NotFound);
    refused(unit.end(Verdict::Pass).await, ErrorReason::WrongUnit);
}

#[tokio::test]
async fn a_begin_that_one_device_refuses_changes_none() {
    let rig = Rig::new().await;
    let begin = async || rig.unit("B").begin(["stv2162", "stv6888", "stv2216"]).await;
    let device = rig.device("stv6888");
    device.start().await.unwrap();
    assert_has(&refused(begin().await, ErrorReason::WrongState), "Stop first");
    device.stop().await.unwrap();
    rig.unit("A").begin(["stv6888"]).await.unwrap();
    assert_has(&refused(begin().await, ErrorReason::WrongUnit), "unit A");
    rig.unit("A").end(Verdict::Abort).await.unwrap();
    let first = device.lease(Duration::from_secs(60), "").await.unwrap();
    refused(begin().await, ErrorReason::LeaseHeld);
    refused(rig.unit("B").begin(["stv2162", "nope"]).await, ErrorReason::NotFound);
    refused(rig.unit(" ").begin(["stv2162"]).await, ErrorReason::BadRequest);
    assert_eq!(state(&rig.device("stv2162")).await, DeviceState::Stopped);

    let second = rig.device("stv2216").lease(Duration::from_secs(60), "").await.unwrap();
    let unit = rig.unit("B").with_lease(first.id()).with_lease(second.id());
    unit.begin(["stv2162", "stv6888", "stv2216"]).await.unwrap();
    second.release().await.unwrap();
    refused(unit.end(Verdict::Pass).await, ErrorReason::LeaseEnded);
}

#[tokio::test]
async fn a_new_unit_does_not_clear_a_trip() {
    let rig = Rig::new().await;
    let device = rig.device("stv6888");
    device.inject(TRIP).await.unwrap();
    until_state(&device, DeviceState::Tripped).await;
    rig.unit("A").begin(["stv6888"]).await.unwrap();
    refused(device.initialize([]).await, ErrorReason::Tripped);
    device.reset_protection("another set").await.unwrap();
    assert_eq!(state(&device).await, DeviceState::Uninitialized);
}

#[tokio::test]
async fn a_station_can_require_a_unit_for_all_but_stop() {
    let rig = Rig::on(Folder::new("unit.required = true", "")).await;
    let device = rig.device("stv2216");
    refused(device.initialize([]).await, ErrorReason::UnitRequired);
    device.stop().await.unwrap();
    rig.unit("A").begin(["stv2216"]).await.unwrap();
    device.initialize([]).await.unwrap();
    rig.unit("A").end(Verdict::Pass).await.unwrap();
    refused(device.start().await, ErrorReason::UnitRequired);
    refused(device.restore("A", None).await, ErrorReason::UnitRequired);
}

#[tokio::test]
async fn a_repeated_request_about_a_unit_gets_its_first_result() {
    let rig = Rig::new().await;
    let under = |id: &str| {
        rig.unit("A").with_options(v1::WriteOptions { request_id: id.into(), ..Default::default() })
    };
    let reading = || [v1::Measurement { name: "b_plus".into(), ..Default::default() }];
    for repeated in [false, true] {
        let mut receipts = under("begin").begin(["stv6888", "stv2216"]).await.unwrap();
        receipts.push(under("measure").measure(reading()).await.unwrap());
        receipts.extend(under("end").end(Verdict::Pass).await.unwrap());
        assert_eq!(receipts.iter().map(|each| each.repeated).collect::<Vec<_>>(), [repeated; 5]);
        assert_eq!(rig.device("stv6888").get().await.unwrap().unit, "");
    }
}

#[tokio::test]
async fn the_report_has_each_modes_last_values_and_measurements() {
    let rig = Rig::new().await;
    let (unit, device) = (rig.unit("A"), rig.device("stv6888"));
    let width = |value| v1::Measurement {
        name: "width".into(),
        value,
        low: Some(0.1),
        ..Default::default()
    };
    unit.begin(["stv6888"]).await.unwrap();
    device.initialize([]).await.unwrap();
    assert_eq!(finals(&rig, "A", "v_size").await, [("".into(), 64)]);
    import(&rig, "vga", "stv6888", "mode = 'VGA'\nv_size = 10").await.unwrap();
    device.apply_profile(latest("vga")).await.unwrap();
    device.start().await.unwrap();
    device.set([step("v_size", 1)]).await.unwrap();
    unit.measure([width(0.05)]).await.unwrap();
    unit.measure([width(0.3)]).await.unwrap();
    device.select_mode("XGA").await.unwrap();
    device.set([code("v_size", 20)]).await.unwrap();
    unit.measure([width(0.01)]).await.unwrap();
    refused(device.set([code("v_size", 999)]).await, ErrorReason::BadValue);
    for bad in [width(f64::NAN), v1::Measurement { high: Some(0.0), ..width(1.0) }] {
        refused(unit.measure([bad]).await, ErrorReason::BadRequest);
    }
    assert_has(&unit.end(Verdict::Pass).await.unwrap()[0].note, "still running");
    device.set([code("v_size", 30)]).await.unwrap();

    assert_eq!(finals(&rig, "A", "v_size").await, [("VGA".into(), 11), ("XGA".into(), 20)]);
    let report = unit.report().await.unwrap();
    assert_eq!(report.values[0].settings["b_ref"], 60);
    assert!(
        !["hb_out_en", "blank_mode"]
            .iter()
            .any(|name| report.values[0].settings.contains_key(*name))
    );
    let taken = report
        .measurements
        .iter()
        .map(|each| (&*each.mode, each.measurement.as_ref().unwrap().passes()));
    assert_eq!(taken.collect::<Vec<_>>(), [("VGA", Some(true)), ("XGA", Some(false))]);

    device.restore("A", Some("VGA")).await.unwrap();
    assert_eq!(device.inspect().await.unwrap().settings["v_size"], 11);
    assert!(!outputs_on(&device).await);
    assert_has(&refused(device.restore("A", Some("SVGA")).await, ErrorReason::NotFound), "VGA");
}

#[tokio::test]
async fn restore_brings_back_a_units_own_values_under_todays_limits() {
    let rig = Rig::new().await;
    let device = rig.device("stv6888");
    visit(&rig, "A", 70).await;
    visit(&rig, "B", 30).await;
    rig.unit("A").begin(["stv6888"]).await.unwrap();
    device.initialize([]).await.unwrap();
    device.start().await.unwrap();
    refused(device.restore("B", None).await, ErrorReason::WrongUnit);
    refused(rig.device("stv2216").restore("A", None).await, ErrorReason::NotFound);
    device.restore("A", None).await.unwrap();
    let chip = device.inspect().await.unwrap();
    assert_eq!((chip.settings["v_size"], chip.outputs_on), (70, false));

    rig.folder.edit_config("limits = {", "limits = { v_size = [0, 69],");
    let rig = rig.restart().await;
    rig.folder.forget_sent();
    refused(device.restore("A", None).await, ErrorReason::OutsideLimits);
    assert_eq!(rig.sent("stv6888"), "");

    // A visit that ends with the defaults did leave the unit with them.
    device.initialize([]).await.unwrap();
    rig.unit("A").end(Verdict::Abort).await.unwrap();
    assert_eq!(finals(&rig, "A", "v_size").await, [("".into(), 64)]);
}

#[tokio::test]
async fn levels_that_stop_holds_at_zero_are_reported_and_restored_as_chosen() {
    let rig = Rig::new().await;
    let device = rig.device("an5163k");
    device.stop().await.unwrap();
    rig.unit("A").begin(["an5163k"]).await.unwrap();
    device.initialize([code("contrast", 99)]).await.unwrap();
    device.stop().await.unwrap();
    device.set([code("color", 5)]).await.unwrap();
    assert_eq!(finals(&rig, "A", "contrast").await, [("".into(), 99)]);
    device.initialize([]).await.unwrap();
    device.restore("A", None).await.unwrap();
    assert_eq!(device.inspect().await.unwrap().settings["contrast"], 0);
    device.start().await.unwrap();
    assert_eq!(device.inspect().await.unwrap().settings["contrast"], 99);
}

#[tokio::test]
async fn values_are_in_doubt_from_a_failed_write_until_a_resync() {
    let rig = Rig::new().await;
    let device = rig.device("stv6888");
    let in_doubt = async || rig.unit("A").report().await.unwrap().values[0].in_doubt;
    rig.unit("A").begin(["stv6888"]).await.unwrap();
    device.initialize([code("v_size", 5)]).await.unwrap();
    device.inject(nack(0, 4)).await.unwrap();
    refused(device.set([code("v_size", 6)]).await, ErrorReason::BusFault);
    assert!(in_doubt().await);
    device.resync().await.unwrap();
    assert!(!in_doubt().await);
    assert_eq!(finals(&rig, "A", "v_size").await, [("".into(), 5)]);
}

#[tokio::test]
async fn undo_sends_what_has_changed_and_leaves_the_outputs_alone() {
    let rig = Rig::new().await;
    let device = rig.device("stv6888");
    device.start().await.unwrap();
    device.set([code("v_size", 70)]).await.unwrap();
    let later = rig.device("stv2216").stop().await.unwrap().record.unwrap().seq;
    device.set([code("v_size", 1), code("h_pos", 2)]).await.unwrap();
    device.stop().await.unwrap();
    rig.folder.forget_sent();

    let record = device.undo(later).await.unwrap().record.unwrap();
    assert_eq!(rig.sent("stv6888"), "0180 0746");
    assert_eq!((&*record.action, &record.details["to"]), ("undo", &later.to_string()));
    assert!(!outputs_on(&device).await);
    assert_has(&device.undo(later).await.unwrap().note, "nothing needed");
    device.undo(record.seq - 1).await.unwrap();
    assert_eq!(setting(&device, "v_size").await, 1);

    assert_has(&refused(device.undo(999).await, ErrorReason::NotFound), "the log ends");
    refused(device.undo(0).await, ErrorReason::NotFound);
    let begun = rig.unit("A").begin(["stv6888"]).await.unwrap().remove(0).record.unwrap().seq;
    device.initialize([]).await.unwrap();
    refused(device.undo(begun).await, ErrorReason::NotFound);
}

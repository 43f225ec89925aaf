//! Starting and stopping a set that is not yet adjusted.

use std::time::{Duration, Instant};

use crtbench_client::v1::Verdict;

use crate::findings::kinds;
use crate::support::*;

pub const NO_SYNC: Inject = Inject::Sync(v1::SyncSignal {
    horizontal: false,
    vertical: false,
    composite: false,
    horizontal_negative: false,
    vertical_negative: false,
    field_50hz: false,
});

/// A rig in which one chip's device has more lines in its configuration.
pub async fn rig_with(chip: &str, lines: &str) -> Rig {
    let (folder, line) = (Folder::new("", ""), format!("chip = '{chip}'\n"));
    folder.edit_config(&line, &format!("{line}{lines}\n"));
    Rig::on(folder).await.initialized().await
}

/// What the chip itself holds.
pub async fn latched<const N: usize>(device: &Device, fields: [&str; N]) -> [u32; N] {
    let settings = device.inspect().await.unwrap().settings;
    fields.map(|field| settings[field])
}

#[tokio::test]
async fn a_service_start_runs_a_cold_set_with_no_sync_blanked_and_start_does_the_rest() {
    let rig = Rig::new().await;
    for (chip, drive, is_on, blanking) in [
        ("stv2162", "vid_act", 1, "vid_off"),
        ("stv6888", "hb_out_en", 1, "blank_mode"),
        ("cxa1870s", "v_on", 1, "black"),
        ("stv2216", "hout_safety", 0, "rgb_blanking"),
    ] {
        let device = rig.device(chip);
        device.stop().await.unwrap();
        device.inject(warm_up(3600)).await.unwrap();
        device.inject(NO_SYNC).await.unwrap();
        device.save_profile(chip, None).await.unwrap();
        let receipt = device.service_start().await.unwrap();
        assert_eq!(receipt.record.unwrap().action, "service_start");
        assert_eq!(state(&device).await, DeviceState::Running);
        // A profile has black=0, which here would show the picture.
        device.apply_profile(latest(chip)).await.unwrap();
        assert_eq!(latched(&device, [drive, blanking]).await, [is_on, 1], "{chip}");
        assert_has(&device.service_start().await.unwrap().note, "already running");

        device.inject(warm_up(0)).await.unwrap();
        let sync = v1::SyncSignal { horizontal: true, vertical: true, ..Default::default() };
        device.inject(Inject::Sync(sync)).await.unwrap();
        let record = device.start().await.unwrap().record.unwrap();
        assert!(record.changes.iter().all(|change| change.field != drive), "{record:?}");
        assert_eq!(latched(&device, [drive, blanking]).await, [is_on, 0], "{chip}");
        assert_has(&device.start().await.unwrap().note, "already running");
    }
    let device = rig.device("an5163k");
    device.stop().await.unwrap();
    assert_has(&device.service_start().await.unwrap().note, "always on");
    assert!(!outputs_on(&device).await);
}

#[tokio::test]
async fn a_service_start_heeds_protection_and_a_stop_cuts_the_rest_of_a_start_short() {
    for chip in ["stv2162", "stv6888", "cxa1870s"] {
        let rig = Rig::new().await;
        let device = rig.device(chip);
        device.inject(warm_up(3600)).await.unwrap();
        device.inject(NO_SYNC).await.unwrap();
        device.service_start().await.unwrap();
        let reads = device.inspect().await.unwrap().read_count;
        let (started, stopped) = tokio::join!(device.start(), async {
            until("the wait", async || device.inspect().await.unwrap().read_count > reads + 9)
                .await;
            device.stop().await
        });
        refused(started, ErrorReason::Interrupted);
        stopped.unwrap();
        assert!(!outputs_on(&device).await);

        device.inject(TRIP).await.unwrap();
        refused(device.service_start().await, ErrorReason::Tripped);
        assert!(!outputs_on(&device).await);
    }
}

#[tokio::test]
async fn a_cxa1870s_that_is_known_to_scan_scans_on_through_every_stop_and_load() {
    let rig = rig_with("cxa1870s", "timing = { warm_up_ms = 100 }").await;
    let device = rig.device("cxa1870s");
    device.stop().await.unwrap();
    assert_eq!(rig.sent("cxa1870s"), "0770");

    // Its flag is true for the first field, which must not pass for a settled loop.
    device.inject(Inject::ScreenGrid(-100)).await.unwrap();
    assert_has(&refused(device.start().await, ErrorReason::NotReady), "within 100ms");
    assert_eq!(latched(&device, ["pix_on", "v_on"]).await, [0, 1]);
    rig.folder.forget_sent();
    device.resync().await.unwrap();
    device.initialize([]).await.unwrap();
    device.service_start().await.unwrap();
    device.stop().await.unwrap();
    let sent = rig.sent("cxa1870s");
    assert!(sent.contains("0c7d") && !sent.contains("0c75"), "{sent}");

    // A chip that has lost its supply has no ramp, and only Start may give it one.
    device.inject(Inject::Power(false)).await.unwrap();
    until_state(&device, DeviceState::Stale).await;
    device.inject(Inject::Power(true)).await.unwrap();
    device.stop().await.unwrap();
    assert_has(&device.resync().await.unwrap().note, "do not raise the screen grid");
    assert_eq!(latched(&device, ["pix_on", "v_on"]).await, [0, 0]);
}

#[tokio::test]
async fn an_stv2162_is_unblanked_only_once_its_counters_have_come_to_rest() {
    let rig = Rig::new().await;
    let device = rig.device("stv2162");
    // The counters then take a second to fall, from the moment that tube_cold clears.
    device.inject(warm_up(2)).await.unwrap();
    device.start().await.unwrap();
    let status = rig.stv2162("stv2162").read_status().await.unwrap();
    assert_eq!([status.r_cutoff_counter, status.b_cutoff_counter], [257, 257]);
}

#[tokio::test]
async fn an_stv2216s_start_reloads_it_and_keeps_its_least_times() {
    let rig = rig_with("stv2216", "timing = { least_off_ms = 700, unblank_ms = 600 }").await;
    rig.folder.edit_config("poll_ms = 10", "poll_ms = 10_000");
    let rig = rig.restart().await;
    let device = rig.device("stv2216");
    device.initialize([code("hue", 20)]).await.unwrap();
    device.stop().await.unwrap();
    device.inject(Inject::Power(false)).await.unwrap();
    device.inject(Inject::Power(true)).await.unwrap();
    assert_eq!(latched(&device, ["hue"]).await, [32]);

    let began = Instant::now();
    let reached = async |field, value| {
        until(field, async || latched(&device, [field]).await == [value]).await;
        began.elapsed()
    };
    let (started, [drive_on, unblanked]) = tokio::join!(device.start(), async {
        reached("hout_safety", 1).await;
        [reached("hout_safety", 0).await, reached("rgb_blanking", 0).await]
    });
    started.unwrap();
    assert!(drive_on >= Duration::from_millis(700) && unblanked >= Duration::from_millis(1300));
    assert_eq!(latched(&device, ["hue"]).await, [20]);
}

#[tokio::test]
async fn the_rest_of_a_start_reloads_a_chip_that_has_had_an_unseen_dip() {
    let rig = Rig::new().await;
    rig.folder.edit_config("poll_ms = 10", "poll_ms = 10_000");
    let rig = rig.restart().await.initialized().await;
    for chip in ["stv6888", "cxa1870s", "stv2216"] {
        let device = rig.device(chip);
        device.start().await.unwrap();
        let started = device.inspect().await.unwrap().registers;
        device.stop().await.unwrap();
        device.service_start().await.unwrap();
        device.inject(Inject::Power(false)).await.unwrap();
        device.inject(Inject::Power(true)).await.unwrap();
        device.start().await.unwrap();
        assert_eq!(device.inspect().await.unwrap().registers, started, "{chip}");
    }
}

#[tokio::test]
async fn a_loss_of_power_in_a_long_pause_ends_a_start() {
    let rig = rig_with("stv2216", "timing = { unblank_ms = 60_000 }").await;
    let device = rig.device("stv2216");
    let (started, ()) = tokio::join!(device.start(), async {
        until("the drive", async || rig.sent("stv2216").ends_with("0d04")).await;
        device.inject(Inject::Power(false)).await.unwrap();
    });
    refused(started, ErrorReason::BusFault);
}

#[tokio::test]
async fn counters_that_rest_at_an_end_of_their_range_have_not_settled() {
    let rig = rig_with("stv2162", "timing = { warm_up_ms = 1500 }").await;
    let device = rig.device("stv2162");
    device.inject(Inject::ScreenGrid(100)).await.unwrap();
    assert_has(&refused(device.start().await, ErrorReason::NotReady), "did not come into range");
}

#[tokio::test]
async fn a_final_value_is_the_one_from_before_a_service_code_and_a_profiles_is_the_boards() {
    let rig = rig_with("cxa1870s", "defaults = { afc = 0 }").await;
    let (unit, device) = (rig.unit("A"), rig.device("cxa1870s"));
    unit.begin(["cxa1870s"]).await.unwrap();
    device.initialize([code("afc", 2)]).await.unwrap();
    device.set([code("afc", 3)]).await.unwrap();
    assert_eq!(unit.report().await.unwrap().values[0].settings["afc"], 2);
    assert_eq!(device.save_profile("p", None).await.unwrap().profile.unwrap().settings["afc"], 0);
}

#[tokio::test]
async fn a_sibling_of_the_stv2216_is_sent_nothing_but_a_stop() {
    for (id, part) in [(1, "STV2112B"), (2, "STV2116A"), (3, "STV2118B")] {
        let rig = Rig::new().await;
        let device = rig.device("stv2216");
        device.inject(Inject::CircuitId(id)).await.unwrap();
        assert_has(&refused(device.initialize([]).await, ErrorReason::WrongChip), part);
        refused(device.resync().await, ErrorReason::WrongChip);
        assert_has(&refused(device.start().await, ErrorReason::Stale), part);
        refused(device.set([code("hue", 1)]).await, ErrorReason::Stale);
        assert_eq!(rig.sent("stv2216"), "");
        device.stop().await.unwrap();
        assert_eq!(rig.sent("stv2216"), "1001 0230 0d24");
    }
}

#[tokio::test]
async fn a_stopped_an5163k_takes_nothing_that_could_light_its_screen() {
    let rig = Rig::new().await;
    let device = rig.device("an5163k");
    let before = device.set([code("r_cutoff", 200)]).await.unwrap().record.unwrap().seq;
    device.set([code("r_cutoff", 100)]).await.unwrap();
    device.save_profile("same", None).await.unwrap();
    import(&rig, "blue", "an5163k", "blue_back_off = 0").await.unwrap();
    device.stop().await.unwrap();
    rig.folder.forget_sent();
    for field in ["r_cutoff", "b_cutoff_offset", "b_drive", "blue_back_off"] {
        assert_has(&refused(device.set([code(field, 0)]).await, ErrorReason::WrongState), "Start");
    }
    refused(device.undo(before).await, ErrorReason::WrongState);
    refused(device.apply_profile(latest("blue")).await, ErrorReason::WrongState);
    assert_eq!(rig.sent("an5163k"), "");
    device.apply_profile(latest("same")).await.unwrap();
    device.set([code("audio_adj", 3), code("blue_back_off", 1)]).await.unwrap();
    device.start().await.unwrap();
    device.set([code("r_cutoff", 0)]).await.unwrap();
}

#[tokio::test]
async fn a_service_code_is_a_finding_and_reaches_neither_final_values_nor_a_saved_profile() {
    let rig = Rig::new().await;
    for (chip, field, service, normal) in [
        ("cxa1870s", "black", 1, 0),
        ("cxa1870s", "blue", 1, 0),
        ("cxa1870s", "g_on", 0, 1),
        ("cxa1870s", "afc", 3, 1),
        ("stv2162", "fuf", 1, 0),
        ("stv2162", "res_cut", 1, 0),
        ("stv2162", "dis_cut", 1, 0),
        ("stv2216", "blue_screen", 1, 0),
        ("stv2216", "pll1_time_constant", 3, 0),
        ("an5163k", "blue_back_off", 0, 1),
    ] {
        let (unit, device) = (rig.unit(field), rig.device(chip));
        device.stop().await.unwrap();
        unit.begin([chip]).await.unwrap();
        device.initialize([]).await.unwrap();
        let seq = device.set([code(field, service)]).await.unwrap().record.unwrap().seq;
        assert_eq!(latched(&device, [field]).await, [service]);
        let profile = device.save_profile(field, None).await.unwrap().profile.unwrap();
        assert_eq!(profile.settings[field], normal);
        unit.end(Verdict::Pass).await.unwrap();
        let report = unit.report().await.unwrap();
        assert_eq!(report.values[0].settings[field], normal);
        assert_eq!(kinds(&report.findings), ["service_code"]);
        assert_has(&report.findings[0].text, &format!("{field}={service}"));
        assert_eq!(report.findings[0].seq, seq);
    }
}

#[tokio::test]
async fn the_black_of_an_interrupted_start_is_a_finding_until_a_start_finishes() {
    let rig = rig_with("cxa1870s", "timing = { warm_up_ms = 100 }").await;
    let (unit, device) = (rig.unit("A"), rig.device("cxa1870s"));
    unit.begin(["cxa1870s"]).await.unwrap();
    device.initialize([]).await.unwrap();
    device.inject(warm_up(3600)).await.unwrap();
    refused(device.start().await, ErrorReason::NotReady);
    device.set([code("v_size", 9)]).await.unwrap();
    let report = unit.report().await.unwrap();
    assert_eq!(report.values[0].settings["black"], 0);
    assert_eq!(kinds(&report.findings), ["service_code"]);
    device.inject(warm_up(0)).await.unwrap();
    device.start().await.unwrap();
    assert_eq!(unit.report().await.unwrap().findings, []);
}

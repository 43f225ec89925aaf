//! Each chip's bytes, worked out from its datasheet, through its typed service.

use crtbench_client::{an5163k, cxa1870s, stv2162, stv2216, stv6888};

use crate::support::*;

const STV2162_LOAD: &str = "16a0 0008 0180 0200 0320 0420 0520 06a0 0720 0840 0900 0a00 0b08 0c00 \
                            0d10 0e20 0f20 1020 1120 123f 13a0 1420 1520 1720";
const STV6888_POWER_STAGE: &str = "060040 0028 033c";
const STV6888_LOAD: &str = "1701 060040 0028 033c 018000 084040400040404040804040 154063";
const CXA1870S_LOAD: &str =
    "0770 0c75 00ff 017c 027c 037c 0477 0577 067c 0850 0978 0a78 0b77 0d7b 0e7c 0f77";

/// The bytes of Initialize, Start, Stop, and Stop again.
async fn sequences(chip: &str) -> [String; 4] {
    let rig = Rig::on(Folder::new("", "")).await;
    let device = rig.device(chip);
    device.initialize([]).await.unwrap();
    let initialize = rig.sent(chip);
    assert_eq!(outputs_on(&device).await, chip == "an5163k");
    device.start().await.unwrap();
    let start = rig.sent(chip);
    assert_eq!((state(&device).await, outputs_on(&device).await), (DeviceState::Running, true));
    device.stop().await.unwrap();
    let stop = rig.sent(chip);
    assert_eq!((state(&device).await, outputs_on(&device).await), (DeviceState::Stopped, false));
    device.stop().await.unwrap();
    [initialize, start, stop, rig.sent(chip)]
}

#[tokio::test]
async fn the_stv2162_loads_in_standby_and_switches_its_supply_on_first_and_off_last() {
    let start = format!("{STV2162_LOAD} 0018 0038 1620");
    assert_eq!(sequences("stv2162").await, [STV2162_LOAD, &start, "16a0 0018 0008", "16a0 0008"]);
}

#[tokio::test]
async fn the_stv6888_sends_its_power_stage_before_every_write_that_enables_the_drive() {
    let start =
        format!("{STV6888_LOAD} 1703 {STV6888_POWER_STAGE} 1707 {STV6888_POWER_STAGE} 1706");
    assert_eq!(sequences("stv6888").await, [STV6888_LOAD, &start, "1703 0600 1701", "1701 0600"]);
}

#[tokio::test]
async fn the_an5163k_runs_once_initialized_and_can_only_be_darkened() {
    let load = "0041 0141 0281 0341 0441 0581 0681 0781 0881 0981 0a09 0b09 0c09 0d01";
    assert_eq!(sequences("an5163k").await, [load, "", "0300 0200", "0300 0200"]);
}

#[tokio::test]
async fn the_cxa1870s_warms_up_behind_black() {
    let start = format!("{CXA1870S_LOAD} 0c7d 08d0 07f0 0850");
    assert_eq!(sequences("cxa1870s").await, [CXA1870S_LOAD, &start, "0770", "0770"]);
}

#[tokio::test]
async fn the_stv2216_mutes_and_blanks_before_it_touches_the_line_drive() {
    let load =
        "1001 0230 0010 0120 0320 0420 0520 0620 0720 0824 0920 0a06 0b20 0c20 0d04 0e00 0f20 1100";
    let start = format!("{load} 0d04 0210 1000");
    assert_eq!(sequences("stv2216").await, [load, &start, "1001 0230 0d24", "1001 0230 0d24"]);
}

#[tokio::test]
async fn stv2162_fields_that_span_registers_keep_their_neighbours() {
    use stv2162::Settings;
    let rig = Rig::new().await;
    let device = rig.stv2162("stv2162");
    for (settings, bytes) in [
        (Settings { s_correction: Some(0b11_01), ..Default::default() }, "01c0 0240"),
        (Settings { v_pan: Some(0b1_01), ..Default::default() }, "0980 0a40"),
        (Settings { v_start: Some(0b10110), ..Default::default() }, "0db0 0ea0"),
        (Settings { v_corner: Some(0b01_10), ..Default::default() }, "1360 14a0"),
        (Settings { ew_shape: Some(63), r_cutoff: Some(1), ..Default::default() }, "027f 1341"),
        (Settings { vcr_mode: Some(stv2162::VcrMode::Vcr.into()), ..Default::default() }, "0660"),
    ] {
        device.set(settings).await.unwrap();
        assert_eq!(rig.sent("stv2162"), bytes);
    }
    let settings = device.get().await.unwrap().settings.unwrap();
    assert_eq!(
        (settings.s_correction, settings.v_start, settings.s_on),
        (Some(13), Some(22), Some(false))
    );
    assert_eq!(settings.vcr_mode(), stv2162::VcrMode::Vcr);
}

#[tokio::test]
async fn the_stv2162s_status_has_nine_bit_counters() {
    let rig = Rig::new().await;
    let device = rig.stv2162("stv2162");
    assert!(device.read_status().await.unwrap().tube_cold);
    device.set(stv2162::Settings { g_cutoff: Some(1), ..Default::default() }).await.unwrap();
    device.start().await.unwrap();
    let status = device.read_status().await.unwrap();
    assert_eq!(
        (status.r_cutoff_counter, status.g_cutoff_counter, status.tube_cold),
        (257, 226, false)
    );
    assert_eq!(
        device.untyped().read_status().await.unwrap().status.unwrap().raw,
        [0x39, 0xa1, 0x80, 0x71, 0x80]
    );
}

#[tokio::test]
async fn only_the_stv6888_takes_bursts() {
    let rig = Rig::new().await;
    let settings = stv6888::Settings {
        pcc: Some(1),
        keyst: Some(2),
        tcc: Some(3),
        h_size: Some(127),
        ..Default::default()
    };
    rig.stv6888("stv6888").set(settings).await.unwrap();
    assert_eq!(rig.sent("stv6888"), "0c010203 10fe");
    let settings = an5163k::Settings {
        r_cutoff: Some(255),
        g_cutoff: Some(0),
        bpf_off: Some(true),
        ..Default::default()
    };
    rig.an5163k("an5163k").set(settings).await.unwrap();
    assert_eq!(rig.sent("an5163k"), "05ff 0600 0d09");
}

#[tokio::test]
async fn the_stv6888s_sync_flags_latch_until_detect_sync_whose_strobe_is_not_kept() {
    let rig = Rig::new().await;
    let device = rig.stv6888("stv6888");
    let composite =
        v1::SyncSignal { horizontal: true, vertical: true, composite: true, ..Default::default() };
    device.inject(Inject::Sync(composite)).await.unwrap();
    assert!(device.read_status().await.unwrap().v_det);
    let status = device.detect_sync().await.unwrap();
    assert_eq!(
        (status.hv_det, status.v_det, status.v_extr_det, status.h_locked),
        (true, false, true, true)
    );
    device.set(stv6888::Settings { h_lock_en: Some(false), ..Default::default() }).await.unwrap();
    assert_eq!(rig.sent("stv6888"), "1673 1662");
}

#[tokio::test]
async fn the_an5163k_is_never_read_and_start_brings_its_picture_back() {
    let rig = Rig::new().await;
    let device = rig.device("an5163k");
    device.set([code("contrast", 100)]).await.unwrap();
    assert_has(&device.stop().await.unwrap().note, "high voltage are still on");
    refused(device.set([code("contrast", 5)]).await, ErrorReason::WrongState);
    assert_eq!(device.read_status().await.unwrap().held["contrast"], 100);
    device.stop().await.unwrap();
    device.start().await.unwrap();
    assert_eq!(rig.sent("an5163k"), "0364 0300 0200 0300 0200 0281 0364");
    assert_eq!(device.inspect().await.unwrap().read_count, 0);
}

#[tokio::test]
async fn cxa1870s_fields_sit_at_the_top_of_their_bytes_and_ik_stable_is_active_low() {
    let rig = Rig::new().await;
    let device = rig.cxa1870s("cxa1870s");
    let settings = cxa1870s::Settings {
        picture: Some(1),
        g_drive: Some(31),
        b_cutoff: Some(15),
        v_size: Some(42),
        ..Default::default()
    };
    device.set(settings).await.unwrap();
    assert_eq!(rig.sent("cxa1870s"), "0007 09f8 0b7f 0ea8");
    assert!(!device.read_status().await.unwrap().ik_stable);
    device.start().await.unwrap();
    assert!(device.read_status().await.unwrap().ik_stable);
    assert_eq!(device.untyped().read_status().await.unwrap().status.unwrap().raw, [0x80]);
}

#[tokio::test]
async fn a_stopped_stv2216_keeps_its_line_drive_off_through_set_resync_and_initialize() {
    let rig = Rig::new().await;
    let device = rig.stv2216("stv2216");
    device.stop().await.unwrap();
    rig.folder.forget_sent();
    let standard = Some(stv2216::Standard::Auto104.into());
    device
        .set(stv2216::Settings { standard, v_position: Some(7), ..Default::default() })
        .await
        .unwrap();
    assert_eq!(rig.sent("stv2216"), "0a0e 0d27");
    device.resync().await.unwrap();
    assert_has(&rig.sent("stv2216"), "0d27");
    device.initialize(Default::default()).await.unwrap();
    assert_has(&rig.sent("stv2216"), "0d24");
    until("video", async || device.read_status().await.unwrap().video_present).await;
}

#[tokio::test]
async fn a_start_that_never_locks_gives_up_and_leaves_the_outputs_off() {
    let rig = Rig::new().await;
    let device = rig.device("stv6888");
    device.inject(Inject::Sync(Default::default())).await.unwrap();
    assert_has(&refused(device.start().await, ErrorReason::NotReady), "h_locked, v_locked");
    assert_eq!((state(&device).await, outputs_on(&device).await), (DeviceState::Stopped, false));
    assert!(!rig.sent("stv6888").contains("1706"), "it was unblanked");
}

#[tokio::test]
async fn a_stop_from_an_unknown_state_carries_no_enable() {
    let rig = Rig::with("on_shutdown = 'hold'").await;
    for chip in CHIPS {
        rig.device(chip).start().await.unwrap();
    }
    rig.folder.forget_sent();
    let rig = rig.restart().await;
    rig.stop_all(Default::default()).await.unwrap();
    assert_eq!(
        CHIPS.map(|chip| rig.sent(chip)),
        ["16a0 0008", "1701 0600", "0300 0200", "0770", "1001 0230 0d24"]
    );
}

#[tokio::test]
async fn describe_gives_plain_labels_and_a_working_order() {
    let rig = Rig::on(Folder::new("", "")).await;
    let chip = rig.describe_chip("stv6888").await.unwrap();
    let mut controls = chip.controls;
    assert_eq!(controls[0].name, "h_duty_sync_v", "released programs rely on the fields' order");
    controls.sort_by_key(|field| field.place);
    let rows = controls.iter().map(|it| format!("{} {} {}", it.place, it.name, it.label));
    assert_eq!(
        Vec::from_iter(rows.take(10)),
        [
            "1 h_size Width",
            "2 h_pos Horizontal position",
            "3 v_size Height",
            "4 v_pos Vertical position",
            "5 c_cor Vertical linearity",
            "6 s_cor S correction",
            "7 pcc Pincushion",
            "8 pcac Pincushion balance",
            "9 keyst Trapezium",
            "10 paral Parallelogram",
        ]
    );
    assert_eq!((&*chip.status[2].label, chip.status[2].place), ("X-ray alarm", 0));

    for name in CHIPS {
        let mut controls = rig.device(name).describe().await.unwrap().controls;
        controls.sort_by_key(|field| field.place);
        assert!((1..).zip(&controls).all(|(place, field)| field.place == place), "{name}");
        assert!(controls.is_sorted_by_key(|field| field.map.as_ref().unwrap().group), "{name}");
    }
}

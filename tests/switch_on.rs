//! Whatever takes an output from off to on is a switch-on, by any request.

use std::time::Duration;

use crate::support::*;

/// Each output that a Set can name: its chip, the code that switches it on, and the chip's Stop.
const SWITCHES: [(&str, &str, u32, &str); 5] = [
    ("stv2162", "vid_off", 0, "16a0 0008"),
    ("stv6888", "blank_mode", 0, "1701 0600"),
    ("cxa1870s", "pix_on", 1, "0770"),
    ("stv2216", "rgb_blanking", 0, "1001 0230 0d24"),
    ("stv2216", "mute", 0, "1001 0230 0d24"),
];

#[tokio::test]
async fn a_stop_cancels_a_set_that_was_queued_to_switch_on() {
    futures_util::future::join_all(SWITCHES.map(async |(chip, field, on, stop)| {
        let rig = Rig::new().await;
        let device = rig.device(chip);
        let level = match chip {
            "stv2162" => "brightness",
            "stv6888" => "pcc",
            _ => "hue",
        };
        device.inject(stall(1000)).await.unwrap();
        let behind = async {
            until("the stuck write", async || !rig.sent(chip).is_empty()).await;
            let stop = async {
                // One connection keeps requests in order, so the Set is queued by now.
                device.get().await.unwrap();
                device.stop().await.unwrap();
            };
            tokio::join!(device.set([code(field, on)]), stop).0
        };
        let (_, queued) = tokio::join!(device.set([code(level, 1)]), behind);
        refused(queued, ErrorReason::Interrupted);
        assert!(rig.sent(chip).ends_with(stop), "{field}");
    }))
    .await;
}

#[tokio::test]
async fn a_trip_refuses_a_set_that_switches_on_and_takes_one_that_switches_off() {
    let rig = Rig::new().await;
    for (chip, field, on, _) in &SWITCHES[..3] {
        let device = rig.device(*chip);
        device.inject(TRIP).await.unwrap();
        until_state(&device, DeviceState::Tripped).await;
        device.set([code(*field, on ^ 1)]).await.unwrap();
        rig.folder.forget_sent();
        refused(device.set([code(*field, *on)]).await, ErrorReason::Tripped);
        assert_eq!(rig.sent(chip), "");
    }
}

#[tokio::test]
async fn after_such_a_set_the_device_is_running_and_a_shutdown_stops_it() {
    for (chip, field, on, stop) in SWITCHES {
        let rig = Rig::new().await;
        rig.device(chip).set([code(field, on)]).await.unwrap();
        assert_eq!(state(&rig.device(chip)).await, DeviceState::Running);
        rig.folder.forget_sent();
        assert_eq!(rig.shut_down().await.sent(chip), stop);
    }
}

#[tokio::test]
async fn after_such_a_set_a_start_still_runs_its_whole_sequence() {
    let rig = Rig::new().await;
    let device = rig.device("stv6888");
    device.set([code("blank_mode", 0)]).await.unwrap();
    assert!(!outputs_on(&device).await);
    device.start().await.unwrap();
    assert!(outputs_on(&device).await);
}

#[tokio::test]
async fn the_end_of_a_lease_stops_what_a_set_switched_on() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    let held = device.lease(Duration::from_millis(800), "").await.unwrap();
    held.set([code("rgb_blanking", 0)]).await.unwrap();
    assert!(outputs_on(&device).await);
    drop(held);
    until("the outputs off", async || !outputs_on(&device).await).await;
}

#[tokio::test]
async fn a_new_unit_on_a_stale_device_does_not_forget_that_its_drive_may_be_on() {
    let rig = Rig::with("on_shutdown = 'hold'").await;
    rig.device("stv6888").start().await.unwrap();
    rig.folder.edit_config("on_shutdown = 'hold'", "");
    let rig = rig.restart().await;
    rig.unit("A").begin(["stv6888"]).await.unwrap();
    assert_eq!(state(&rig.device("stv6888")).await, DeviceState::Uninitialized);
    rig.folder.forget_sent();
    assert_eq!(rig.shut_down().await.sent("stv6888"), "1701 0600");
}

#[tokio::test]
async fn a_shutdown_stops_a_line_drive_that_a_start_switched_on_and_a_resync_left_on() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    device.stop().await.unwrap();
    device.start().await.unwrap();
    device.resync().await.unwrap();
    assert_has(&rig.unit("A").begin(["stv2216"]).await.unwrap()[0].note, "may still be on");
    rig.folder.forget_sent();
    assert_eq!(rig.shut_down().await.sent("stv2216"), "1001 0230 0d24");
}

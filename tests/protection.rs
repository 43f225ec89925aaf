//! X-ray and overload trips.

use crate::support::*;
use crate::watch::change;

async fn tripped(rig: &Rig, chip: &str) -> Device {
    let device = rig.device(chip);
    device.start().await.unwrap();
    let mut watchers = [rig.watch(&[]).await.unwrap(), rig.watch(&[chip]).await.unwrap()];
    rig.folder.forget_sent();
    device.inject(TRIP).await.unwrap();
    for watch in &mut watchers {
        change(watch, |device, action| device.state() == DeviceState::Tripped && action == "trip")
            .await;
        change(watch, |_, action| action == "stop").await;
    }
    device
}

#[tokio::test]
async fn a_trip_is_recorded_announced_and_followed_by_a_stop() {
    let rig = Rig::new().await;
    for (chip, off) in [("stv2162", "16a0 0008"), ("stv6888", "1701 0600"), ("cxa1870s", "0770")] {
        let device = tripped(&rig, chip).await;
        assert_eq!(rig.sent(chip), off);
        assert_eq!(rig.last_actions(2).await, ["trip", "stop"]);
        assert!(!outputs_on(&device).await);
    }
}

#[tokio::test]
async fn no_request_and_no_restart_clears_a_trip() {
    for chip in ["stv2162", "stv6888", "cxa1870s"] {
        let rig = Rig::new().await;
        let device = tripped(&rig, chip).await;
        // Our own Stop has unlatched the STV2162, so only the server still knows.
        assert_eq!(device.inspect().await.unwrap().tripped, chip != "stv2162");
        let field = if chip == "stv6888" { "h_lock_en" } else { "g_drive" };
        device.set([code(field, 1)]).await.unwrap();
        import(&rig, "trim", chip, &format!("{field} = 0")).await.unwrap();
        device.apply_profile(latest("trim")).await.unwrap();
        device.stop().await.unwrap();
        refused(device.resync().await, ErrorReason::Tripped);
        refused(device.initialize([]).await, ErrorReason::Tripped);
        refused(device.start().await, ErrorReason::Tripped);
        assert_eq!(device.inspect().await.unwrap().tripped, chip != "stv2162");

        let _rig = rig.restart().await;
        assert_eq!(device.read_status().await.unwrap().state(), DeviceState::Tripped);
        refused(device.resync().await, ErrorReason::Tripped);
        refused(device.start().await, ErrorReason::Tripped);
    }
}

#[tokio::test]
async fn a_trip_that_only_the_server_knows_of_outlives_a_kill() {
    let folder = Folder::new("", "");
    let server = Process::server(&folder);
    let device = server.connect().await.device("stv2162");
    device.initialize([]).await.unwrap();
    device.start().await.unwrap();
    device.inject(TRIP).await.unwrap();
    until("standby", async || !device.inspect().await.unwrap().tripped).await;
    drop(server);

    let server = Process::server(&folder);
    refused(server.connect().await.device("stv2162").resync().await, ErrorReason::Tripped);
}

#[tokio::test]
async fn a_reset_needs_a_reason_and_leaves_the_outputs_off() {
    let rig = Rig::new().await;
    for (chip, bytes) in [("stv2162", "16a0 0008"), ("stv6888", "1701 0600 16e3")] {
        let device = tripped(&rig, chip).await;
        rig.folder.forget_sent();
        refused(device.reset_protection(" ").await, ErrorReason::BadRequest);
        device.reset_protection("replaced the flyback").await.unwrap();
        assert_eq!(
            (rig.sent(chip), rig.last_record().await.reason),
            (bytes.into(), "replaced the flyback".into())
        );
        assert_eq!(
            (state(&device).await, outputs_on(&device).await),
            (DeviceState::Stopped, false)
        );
        device.start().await.unwrap();
        refused(device.reset_protection("while running").await, ErrorReason::WrongState);
    }
}

#[tokio::test]
async fn the_cxa1870s_needs_a_power_cycle_and_initialize() {
    let rig = Rig::new().await;
    let device = tripped(&rig, "cxa1870s").await;
    assert_has(&refused(device.reset_protection("try").await, ErrorReason::Tripped), "off and on");
    device.inject(Inject::Power(false)).await.unwrap();
    refused(device.initialize([]).await, ErrorReason::Tripped);
    device.inject(Inject::Power(true)).await.unwrap();
    refused(device.start().await, ErrorReason::Tripped);
    device.initialize([]).await.unwrap();
    assert_eq!(state(&device).await, DeviceState::Stopped);
}

#[tokio::test]
async fn an_overload_that_no_poll_has_seen_is_caught_before_standby_clears_it() {
    for command in ["stop", "stop with a retry", "resync", "initialize"] {
        let folder = Folder::new("", "");
        folder.edit_config("poll_ms = 10", "poll_ms = 10_000");
        let rig = Rig::on(folder).await.initialized().await;
        let device = rig.device("stv2162");
        device.start().await.unwrap();
        device.inject(TRIP).await.unwrap();
        match command {
            "stop" => drop(device.stop().await.unwrap()),
            "stop with a retry" => {
                device.inject(nack(0, 1)).await.unwrap();
                device.stop().await.unwrap();
            }
            "resync" => drop(refused(device.resync().await, ErrorReason::Tripped)),
            _ => drop(refused(device.initialize([]).await, ErrorReason::Tripped)),
        }
        assert_eq!(
            (state(&device).await, outputs_on(&device).await),
            (DeviceState::Tripped, false)
        );
    }
}

#[tokio::test]
async fn a_trip_during_a_start_ends_it() {
    let rig = Rig::new().await;
    let device = rig.device("cxa1870s");
    device.inject(warm_up(600)).await.unwrap();
    let trip = async {
        until("the ramp", async || outputs_on(&device).await).await;
        device.inject(TRIP).await.unwrap();
    };
    refused(tokio::join!(device.start(), trip).0, ErrorReason::Tripped);
    assert!(!outputs_on(&device).await);
}

#[tokio::test]
async fn the_servers_own_stop_is_repeated_until_it_gets_through() {
    let rig = Rig::new().await;
    let device = rig.device("stv6888");
    device.start().await.unwrap();
    device.inject(nack(0, 10)).await.unwrap();
    device.inject(TRIP).await.unwrap();
    until("the outputs off", async || !outputs_on(&device).await).await;
    assert_eq!(rig.last_actions(3).await, ["trip", "stop", "stop"]);
}

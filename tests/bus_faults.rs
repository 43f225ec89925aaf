//! NACKs, timeouts and lost power.

use crate::support::*;

#[tokio::test]
async fn a_passing_fault_is_retried_and_counted() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    for (fault, retries, wire) in
        [(nack(0, 3), 3, "0901 0901 0901 0901"), (stall(1), 1, "0901 0901")]
    {
        device.inject(fault).await.unwrap();
        device.set([code("hue", 1)]).await.unwrap();
        let write = &rig.last_record().await.writes[0];
        assert_eq!(
            (write.outcome(), write.retries, rig.sent("stv2216").as_str()),
            (WriteOutcome::Acked, retries, wire)
        );
    }
    assert_eq!(state(&device).await, DeviceState::Stopped);
}

#[tokio::test]
async fn a_failure_half_way_says_which_registers_went_out_and_leaves_the_device_stale() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    device.inject(nack(1, 4)).await.unwrap();
    let result = device.set([code("contrast", 1), code("hue", 2), code("volume", 3)]).await;
    assert_has(
        &refused(result, ErrorReason::BusFault),
        "acknowledged: 00h; failed: 09h; not sent: 0Fh",
    );
    let outcomes: Vec<_> =
        rig.last_record().await.writes.iter().map(v1::BusWrite::outcome).collect();
    assert_eq!(outcomes, [WriteOutcome::Acked, WriteOutcome::Failed, WriteOutcome::NotSent]);

    let shadow = device.get().await.unwrap();
    assert_eq!(["contrast", "hue", "volume"].map(|field| shadow.settings[field]), [1, 32, 32]);
    refused(device.set([code("hue", 2)]).await, ErrorReason::Stale);
    device.resync().await.unwrap();
    assert_eq!(device.inspect().await.unwrap().settings, shadow.settings);
}

#[tokio::test]
async fn a_strobe_is_never_retried() {
    let rig = Rig::new().await;
    let device = rig.stv6888("stv6888");
    device.inject(stall(1)).await.unwrap();
    refused(device.detect_sync().await, ErrorReason::BusFault);
    assert_eq!(rig.sent("stv6888"), "1673");
    device.inject(nack(2, 1)).await.unwrap();
    refused(device.reset_protection("test").await, ErrorReason::BusFault);
    assert_eq!(rig.sent("stv6888"), "1701 0600 16e3");
}

#[tokio::test]
async fn a_byte_that_carries_an_enable_is_never_retried() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    device.start().await.unwrap();
    rig.folder.forget_sent();
    device.inject(nack(0, 1)).await.unwrap();
    refused(device.set([code("v_position", 1)]).await, ErrorReason::BusFault);
    assert_eq!(rig.sent("stv2216"), "0d01");
}

#[tokio::test]
async fn a_fault_at_any_write_of_a_start_leaves_the_outputs_off() {
    let rig = Rig::new().await;
    let each_chip = CHIPS.map(async |chip| {
        let device = rig.device(chip);
        device.inject(warm_up(0)).await.unwrap();
        device.stop().await.unwrap();
        let writes = device.start().await.unwrap().record.unwrap().writes.len() as u32;
        for after in 0..writes {
            device.resync().await.unwrap();
            device.inject(nack(after, 4)).await.unwrap();
            refused(device.start().await, ErrorReason::BusFault);
            assert!(!outputs_on(&device).await, "{chip}, after {after} writes");
            device.inject(nack(0, 0)).await.unwrap();
        }
    });
    futures_util::future::join_all(each_chip).await;
}

#[tokio::test]
async fn a_chip_that_falls_silent_goes_stale_and_gets_nothing_when_it_returns() {
    let rig = Rig::new().await;
    let device = rig.device("stv6888");
    device.start().await.unwrap();
    rig.folder.forget_sent();
    device.inject(Inject::Power(false)).await.unwrap();
    until_state(&device, DeviceState::Stale).await;
    refused(device.read_status().await, ErrorReason::BusFault);
    device.inject(Inject::Power(true)).await.unwrap();
    assert_eq!(device.read_status().await.unwrap().state(), DeviceState::Stale);
    assert_eq!((rig.sent("stv6888"), rig.last_record().await.action), ("".into(), "stale".into()));
}

#[tokio::test]
async fn an_stv2162s_reset_is_noticed_even_between_polls() {
    let folder = Folder::new("", "");
    folder.edit_config("poll_ms = 10", "poll_ms = 10_000");
    let rig = Rig::on(folder).await.initialized().await;
    let device = rig.device("stv2162");
    device.start().await.unwrap();
    rig.folder.forget_sent();
    device.inject(Inject::Power(false)).await.unwrap();
    device.inject(Inject::Power(true)).await.unwrap();
    // An orderly Stop would send s_on = 1 on its way down, with B+ unknown.
    device.stop().await.unwrap();
    assert_eq!(rig.sent("stv2162"), "16a0 0008");
    assert_has(&refused(device.start().await, ErrorReason::Stale), "power-on reset");
}

#[tokio::test]
async fn a_stuck_bus_does_not_delay_another() {
    let rig = Rig::new().await;
    let stuck = rig.device("stv2162");
    stuck.inject(stall(5000)).await.unwrap();
    let others = async {
        until("the stuck write", async || rig.sent("stv2162") == "0f01").await;
        rig.device("stv2216").start().await.unwrap();
        rig.device("stv6888").set([code("pcc", 1)]).await.unwrap();
    };
    tokio::select! {
        _ = stuck.set([code("contrast", 1)]) => panic!("the other buses waited for it"),
        () = others => {}
    }
}

#[tokio::test]
async fn a_waiting_start_leaves_its_bus_free() {
    let folder = Folder::new("", "");
    folder.edit_config("bus = 'stv2216'", "bus = 'cxa1870s'");
    let rig = Rig::on(folder).await.initialized().await;
    let cold = rig.device("cxa1870s");
    cold.inject(warm_up(600)).await.unwrap();
    let neighbour = async {
        until("the warm-up", async || rig.sent("cxa1870s").contains("07f0")).await;
        rig.device("stv2216").set([code("hue", 1)]).await.unwrap();
    };
    tokio::select! {
        _ = cold.start() => panic!("its neighbour waited for it"),
        () = neighbour => assert_eq!(rig.sent("cxa1870s"), "0901"),
    }
}

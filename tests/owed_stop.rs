//! No Stop goes unsent, and its caller always hears how the device stands.

use std::time::Duration;

use crate::support::*;

/// Makes every write hold its bus for a second, and then time out.
fn stuck() -> Inject {
    let delay = Duration::from_secs(1).try_into().ok();
    Inject::Timeout(v1::BusFault { count: 1000, delay, ..Default::default() })
}

#[tokio::test]
async fn a_stop_is_sent_and_recorded_whatever_its_id_was_used_for() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    let under = |id: &str| device.with_request_id(id);
    let first = under("a set").set([code("hue", 1)]).await.unwrap();
    for id in ["off", "off", "a set"] {
        device.start().await.unwrap();
        let receipt = under(id).stop().await.unwrap();
        assert!(!outputs_on(&device).await && !receipt.repeated);
        assert_eq!(receipt.record, Some(rig.last_record().await));
    }
    assert_eq!(under("a set").set([code("hue", 1)]).await.unwrap().record, first.record);

    for _ in 0..2 {
        device.start().await.unwrap();
        rig.stop_all(v1::WriteOptions { request_id: "all".into(), ..Default::default() })
            .await
            .unwrap();
        assert!(!outputs_on(&device).await);
    }
    assert_eq!(rig.verify_log(None).await.unwrap().fault, "");
}

#[tokio::test]
async fn a_callers_stop_that_fails_is_owed_until_it_gets_through() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    device.start().await.unwrap();
    device.inject(nack(0, u32::MAX)).await.unwrap();
    assert_has(&refused(device.stop().await, ErrorReason::BusFault), "will keep trying");
    assert_has(&rig.server.station().scrape(), "crtbench_stop_owed{device=\"stv2216\"} 1");
    assert_has(&refused(device.initialize([]).await, ErrorReason::BusFault), "owed a Stop");

    device.inject(nack(0, 0)).await.unwrap();
    until("the Stop", async || rig.last_record().await.result() == RequestResult::Ok).await;
    let record = rig.last_record().await;
    assert_eq!([record.action, record.caller], ["stop", "server"]);
    assert!(!outputs_on(&device).await);
    assert_has(&rig.server.station().scrape(), "crtbench_stop_owed{device=\"stv2216\"} 0");
}

#[tokio::test]
async fn a_stop_that_failed_or_was_cut_short_is_sent_by_the_next_server() {
    for has_failed in [true, false] {
        let folder = Folder::new("", "");
        let server = Process::server(&folder);
        let device = server.connect().await.device("stv2216");
        device.initialize([]).await.unwrap();
        device.start().await.unwrap();
        folder.forget_sent();
        if has_failed {
            device.inject(nack(0, u32::MAX)).await.unwrap();
            refused(device.stop().await, ErrorReason::BusFault);
        } else {
            device.inject(stall(5000)).await.unwrap();
            tokio::select! {
                _ = device.stop() => unreachable!(),
                () = until("its first write", async || folder.sent("stv2216") == "1001") => {}
            }
        }
        drop(server);
        folder.forget_sent();

        let server = Process::server(&folder);
        until("the Stop", async || folder.sent("stv2216").ends_with("0d24")).await;
        assert!(server.terminate().success());
        assert!(Process::server(&folder).terminate().success());
        assert_eq!(CHIPS.map(|chip| folder.sent(chip)), [""; 5]);
    }
}

#[tokio::test]
async fn the_caller_of_a_stop_on_a_stuck_bus_hears_before_its_deadline_and_the_stop_goes_on() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216").with_timeout(Duration::from_secs(3));
    device.start().await.unwrap();
    device.inject(stuck()).await.unwrap();
    assert_has(&refused(device.stop().await, ErrorReason::InDoubt), "the outputs may still be on");
    device.inject(nack(0, 0)).await.unwrap();
    until_state(&device, DeviceState::Stopped).await;
    assert!(!outputs_on(&device).await);
}

#[tokio::test]
async fn stop_all_says_how_each_device_stands_before_its_deadline() {
    let rig = Rig::new().await;
    rig.device("stv2216").inject(stuck()).await.unwrap();
    rig.device("stv6888").inject(Inject::Power(false)).await.unwrap();
    let hasty = crtbench_client::Connector::new(rig.url()).timeout(Duration::from_secs(3));
    let error = hasty.connect().await.unwrap().stop_all(Default::default()).await.unwrap_err();
    assert_has(
        &error.to_string(),
        "outputs may still be on. Stop failed on stv6888; Stop has not got through yet on \
         stv2216; stopped: stv2162, an5163k, cxa1870s.",
    );
}

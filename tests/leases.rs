//! Leases.

use std::time::Duration;

use crate::support::*;

const LONG: Duration = Duration::from_secs(600);
const SHORT: Duration = Duration::from_millis(800);

#[tokio::test]
async fn others_are_told_who_holds_a_device_and_can_still_stop_it() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    let held = device.lease(LONG, "rack 4").await.unwrap();
    held.start().await.unwrap();
    assert_has(
        &refused(device.set([code("hue", 1)]).await, ErrorReason::LeaseHeld),
        "(rack 4) holds it until 20",
    );
    refused(device.acquire_lease(LONG, "").await, ErrorReason::LeaseHeld);
    assert_eq!(device.get().await.unwrap().lease.unwrap().id, held.id());
    device.stop().await.unwrap();

    held.start().await.unwrap();
    held.release().await.unwrap();
    device.set([code("hue", 1)]).await.unwrap();
    assert!(outputs_on(&device).await);
    refused(device.acquire_lease(Duration::MAX, "").await, ErrorReason::BadRequest);
}

#[tokio::test]
async fn a_guard_renews_until_it_is_dropped_and_then_the_stop_ends_before_the_next_holder_begins() {
    let rig = Rig::new().await;
    let device = rig.device("stv6888");
    let held = device.lease(SHORT, "first").await.unwrap();
    let late = device.with_lease(held.id());
    held.start().await.unwrap();
    tokio::time::sleep(2 * SHORT).await;
    held.set([code("pcc", 1)]).await.unwrap();

    drop(held);
    until("the lease", async || device.acquire_lease(LONG, "second").await.is_ok()).await;
    assert!(!outputs_on(&device).await);
    assert_eq!(rig.last_actions(3).await, ["stop", "lease_expire", "lease_acquire"]);
    refused(late.start().await, ErrorReason::LeaseEnded);
    refused(late.renew_lease().await, ErrorReason::LeaseEnded);
}

#[tokio::test]
async fn expiry_cuts_a_start_short() {
    let rig = Rig::new().await;
    let device = rig.device("cxa1870s");
    device.inject(warm_up(600)).await.unwrap();
    let id = device.acquire_lease(SHORT, "").await.unwrap().id;
    refused(device.with_lease(id).start().await, ErrorReason::LeaseEnded);
    assert!(!outputs_on(&device).await);
}

#[tokio::test]
async fn a_station_can_require_a_lease_and_hold_a_device_on_expiry() {
    let rig = Rig::on(Folder::new("lease = { required = true, on_expiry = 'hold' }", "")).await;
    let device = rig.device("an5163k");
    refused(device.initialize([]).await, ErrorReason::LeaseRequired);
    device.lease(SHORT, "").await.unwrap().initialize([]).await.unwrap();
    until("the expiry", async || device.get().await.unwrap().lease.is_none()).await;
    assert!(outputs_on(&device).await);
    device.stop().await.unwrap();
}

#[tokio::test]
async fn a_lease_outlives_a_restart_and_breaking_it_is_recorded() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    let held = device.lease(LONG, "rack 4").await.unwrap();
    let rig = rig.restart().await;
    refused(device.resync().await, ErrorReason::LeaseHeld);
    held.resync().await.unwrap();

    refused(device.break_lease("").await, ErrorReason::BadRequest);
    device.break_lease("the rack has hung").await.unwrap();
    let record = rig.last_record().await;
    assert_eq!(
        [&record.reason, &record.details["holder"]],
        ["the rack has hung", "anonymous@127.0.0.1 (rack 4)"]
    );
    refused(held.set([code("hue", 1)]).await, ErrorReason::LeaseEnded);
}

#[tokio::test]
async fn a_lease_outlives_a_kill_and_then_expires_with_its_stop() {
    let folder = Folder::new("", "");
    let server = Process::server(&folder);
    let device = server.connect().await.device("stv2216");
    device.acquire_lease(3 * SHORT, "rack 4").await.unwrap();
    drop(server);

    let server = Process::server(&folder);
    let device = server.connect().await.device("stv2216");
    assert_has(&refused(device.initialize([]).await, ErrorReason::LeaseHeld), "rack 4");
    until("the expiry", async || device.get().await.unwrap().lease.is_none()).await;
    assert_eq!(folder.sent("stv2216"), "1001 0230 0d24");
}

#[tokio::test]
async fn a_guard_renews_through_a_short_outage() {
    let rig = Rig::new().await;
    let proxy = Proxy::to(&rig.url()).await;
    let held = proxy.bench.device("stv2216").lease(4 * SHORT, "").await.unwrap();
    proxy.cut();
    tokio::time::sleep(2 * SHORT).await;
    proxy.mend();
    tokio::time::sleep(3 * SHORT).await;
    held.set([code("hue", 1)]).await.unwrap();
}

#[tokio::test]
async fn an_expirys_stop_is_repeated_until_it_gets_through() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    let held = device.lease(SHORT, "").await.unwrap();
    held.start().await.unwrap();
    device.inject(nack(0, 12)).await.unwrap();
    drop(held);
    until("the outputs off", async || !outputs_on(&device).await).await;
    assert_eq!(rig.last_actions(3).await, ["stop", "lease_expire", "stop"]);
}

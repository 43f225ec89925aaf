//! The status stream.

use crtbench_client::{Event, Watch};
use crtbench_proto::v1::device_service_client::DeviceServiceClient;
use crtbench_proto::v1::watch_response::Event as Message;
use futures_util::future::try_join_all;
use tokio::time::timeout;
use tonic::transport::Channel;

use crate::support::*;

/// Skips events until `pick` takes one.
pub async fn first<T>(watch: &mut Watch, pick: impl Fn(Event) -> Option<T>) -> T {
    loop {
        if let Some(found) = pick(timeout(PATIENCE, watch.event()).await.unwrap().unwrap()) {
            return found;
        }
    }
}

pub async fn change(watch: &mut Watch, wanted: impl Fn(&v1::Device, &str) -> bool) -> v1::Change {
    first(watch, |event| {
        let Event::Change(change) = event else { return None };
        let action = change.record.as_ref().map_or("", |record| &record.action);
        wanted(change.device.as_ref()?, action).then_some(*change)
    })
    .await
}

#[tokio::test]
async fn a_watcher_gets_a_snapshot_then_settings_and_flags_as_they_change() {
    let rig = Rig::new().await;
    let device = rig.device("stv6888");
    let mut watch = rig.watch(&["stv6888"]).await.unwrap();
    let Event::Snapshot(snapshot) = watch.event().await.unwrap() else { panic!() };
    assert_eq!(
        (snapshot.devices.len(), snapshot.devices[0].settings["v_size"], snapshot.missed_changes),
        (1, 64, false)
    );

    rig.device("stv2216").set([code("hue", 1)]).await.unwrap();
    let receipt = device.set([code("v_size", 70)]).await.unwrap();
    let set = change(&mut watch, |_, action| action == "set").await;
    assert_eq!((set.record, set.device.unwrap().settings["v_size"]), (receipt.record, 70));

    device
        .inject(Inject::Sync(v1::SyncSignal { vertical_negative: true, ..Default::default() }))
        .await
        .unwrap();
    let lost =
        change(&mut watch, |device, _| device.status.as_ref().unwrap().flags["v_negative"]).await;
    assert_eq!(lost.device.unwrap().status.unwrap().raw, [0b1100_1011]);
    refused(rig.watch(&["nothing"]).await.map(drop), ErrorReason::NotFound);
}

#[tokio::test]
async fn a_quiet_stream_has_heartbeats_and_watchers_cause_no_reads() {
    let folder = Folder::new("", "");
    folder.edit_config("poll_ms = 10", "poll_ms = 10_000");
    let rig = Rig::on(folder).await;
    rig.device("stv2216").read_status().await.unwrap();
    let reads = rig.device("stv2216").inspect().await.unwrap().read_count;
    let _others = try_join_all((0..20).map(|_| rig.watch(&[]))).await.unwrap();
    let request = v1::WatchRequest { devices: vec!["stv2216".into()] };
    let mut stream =
        DeviceServiceClient::new(rig.channel().await).watch(request).await.unwrap().into_inner();
    assert!(matches!(stream.message().await.unwrap().unwrap().event, Some(Message::Snapshot(_))));
    assert!(matches!(stream.message().await.unwrap().unwrap().event, Some(Message::Heartbeat(_))));
    assert_eq!(rig.device("stv2216").inspect().await.unwrap().read_count, reads);
}

#[tokio::test]
async fn a_stalled_watcher_holds_up_nobody_and_is_told_what_it_missed() {
    let rig = Rig::new().await;
    let narrow = Channel::from_shared(rig.url())
        .unwrap()
        .initial_stream_window_size(1024)
        .connect()
        .await
        .unwrap();
    let mut stalled = DeviceServiceClient::new(narrow)
        .watch(v1::WatchRequest::default())
        .await
        .unwrap()
        .into_inner();
    let device = rig.device("stv2162");
    for value in 0..=600 {
        device.set([code("contrast", value / 10)]).await.unwrap();
    }
    let caught_up = async {
        loop {
            match stalled.message().await.unwrap().unwrap().event {
                Some(Message::Snapshot(snapshot)) if snapshot.missed_changes => break snapshot,
                _ => {}
            }
        }
    };
    assert_eq!(timeout(PATIENCE, caught_up).await.unwrap().devices[0].settings["contrast"], 60);
}

#[tokio::test]
async fn the_librarys_watch_reports_a_restart_and_carries_on() {
    let rig = Rig::new().await;
    let mut watch = rig.watch(&["an5163k"]).await.unwrap();
    let _rig = rig.restart().await;
    let cause =
        first(
            &mut watch,
            |event| if let Event::Disconnected(cause) = event { Some(cause) } else { None },
        )
        .await;
    assert_eq!(cause.reason(), Some(ErrorReason::ShuttingDown));
    let Event::Snapshot(snapshot) = watch.event().await.unwrap() else { panic!() };
    assert_eq!((snapshot.missed_changes, snapshot.devices[0].state()), (true, DeviceState::Stale));
}

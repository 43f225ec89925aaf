//! Stop's precedence.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use futures_util::{StreamExt, stream};
use tokio::time::sleep;

use crate::support::*;

#[tokio::test]
async fn stop_goes_ahead_of_queued_work_and_cancels_a_queued_start() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    device.inject(stall(1000)).await.unwrap();
    let behind = async {
        until("the stuck write", async || rig.sent("stv2216") == "0900").await;
        let sets = join_all((0..20).map(|_| device.set([code("volume", 1)])));
        let stop = async {
            // One connection keeps requests in order, so those before this are queued.
            device.get().await.unwrap();
            device.stop().await.unwrap();
        };
        tokio::join!(sets, device.start(), stop)
    };
    let (_, (sets, start, ())) = tokio::join!(device.set([code("hue", 0)]), behind);
    assert!(sets.iter().all(Result::is_ok));
    refused(start, ErrorReason::Interrupted);
    assert_eq!(rig.sent("stv2216"), format!("0900 1001 0230 0d24{}", " 0f01".repeat(20)));
}

#[tokio::test]
async fn stop_interrupts_a_start_that_is_waiting_for_the_tube() {
    let rig = Rig::new().await;
    let device = rig.device("stv2162");
    device.inject(warm_up(600)).await.unwrap();
    let stop = async {
        until("the video stage", async || rig.sent("stv2162").contains("0038")).await;
        rig.stop_all(Default::default()).await.unwrap()
    };
    let (start, receipts) = tokio::join!(device.start(), stop);
    refused(start, ErrorReason::Interrupted);
    assert_eq!(receipts.len(), 5);
    assert_eq!((state(&device).await, outputs_on(&device).await), (DeviceState::Stopped, false));
    assert!(!rig.sent("stv2162").contains("1620"), "it was unblanked");
}

#[tokio::test]
async fn stop_all_spares_no_device_because_another_is_dead() {
    let rig = Rig::new().await;
    rig.device("stv2216").start().await.unwrap();
    for dead in ["stv2162", "cxa1870s"] {
        rig.device(dead).inject(Inject::Power(false)).await.unwrap();
    }
    let message = refused(rig.stop_all(Default::default()).await, ErrorReason::BusFault);
    assert_has(&message, "Stop failed on stv2162, cxa1870s");
    assert_has(&message, "the outputs may still be on");
    assert!(!outputs_on(&rig.device("stv2216")).await);
}

#[tokio::test]
async fn stop_is_accepted_uninitialized_and_whatever_its_options() {
    let rig = Rig::on(Folder::new("", "")).await;
    let device = rig.device("stv6888");
    device
        .with_reason("x".repeat(5000))
        .with_request_id("y".repeat(5000))
        .with_lease(99)
        .stop()
        .await
        .unwrap();
    assert_eq!(
        (rig.sent("stv6888"), state(&device).await),
        ("1701 0600".into(), DeviceState::Uninitialized)
    );
    assert_eq!(rig.last_record().await.reason.chars().count(), 1001);
}

#[tokio::test]
async fn stop_rests_the_b_plus_drive_at_the_configured_polarity_whatever_was_last_sent() {
    let rig = Rig::new().await;
    rig.folder.edit_config("h_duty = 40", "h_duty = 40, b_out_pol = 'p_mos'");
    let rig = rig.restart().await;
    rig.device("stv6888").stop().await.unwrap();
    assert_eq!(rig.sent("stv6888"), "1701 0680");
}

#[tokio::test]
async fn streams_that_wait_behind_a_start_leave_room_on_their_connection_for_a_stop() {
    let rig = Rig::new().await;
    let device = rig.device("cxa1870s");
    device.inject(warm_up(600)).await.unwrap();
    let stop = async {
        until("the ramp", async || outputs_on(&device).await).await;
        let taken = Arc::new(AtomicU64::new(0));
        let sets = || {
            let taken = taken.clone();
            stream::repeat(vec![code("hue", 1)]).inspect(move |_| _ = taken.fetch_add(1, Relaxed))
        };
        let _streams = try_join_all((0..4).map(|_| device.set_stream(sets()))).await.unwrap();
        until("full windows", async || {
            let before = taken.load(Relaxed);
            sleep(Duration::from_millis(200)).await;
            taken.load(Relaxed) == before
        })
        .await;
        device.stop().await.unwrap();
    };
    refused(tokio::join!(device.start(), stop).0, ErrorReason::Interrupted);
}

#[tokio::test]
async fn a_new_unit_restarts_no_line_drive_unless_its_chip_has_been_away_for_seconds() {
    // How many status reads fail, at 500 ms each after the first four.
    let cases = [(0, false, "0d24"), (4, false, "0d24"), (11, false, "0d04"), (11, true, "0d24")];
    join_all(cases.map(async |(count, is_reloaded, drive)| {
        let rig = Rig::new().await;
        let device = rig.device("stv2216");
        device.stop().await.unwrap();
        let reads = async || device.inspect().await.unwrap().read_count;
        let silence = v1::BusFault { count, reads: true, ..Default::default() };
        device.inject(Inject::Nack(silence)).await.unwrap();
        let end = reads().await + u64::from(count);
        until("the end of the silence", async || reads().await > end).await;
        if is_reloaded {
            device.resync().await.unwrap();
        }
        rig.unit("SN-1").begin(["stv2216"]).await.unwrap();
        rig.folder.forget_sent();
        device.initialize([]).await.unwrap();
        assert_has(&rig.sent("stv2216"), drive);
    }))
    .await;
}

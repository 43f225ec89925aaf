//! Request ids, deadlines and hang-ups.

use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::{sleep, timeout};

use crate::audit::open_database;
use crate::support::*;

#[tokio::test]
async fn a_repeat_gives_the_first_result_and_touches_nothing_even_after_a_restart() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216").with_request_id("trim");
    let receipts = try_join_all((0..8).map(|_| device.set([step("hue", 1)]))).await.unwrap();
    assert_eq!(receipts.iter().filter(|receipt| !receipt.repeated).count(), 1);
    assert!(receipts.iter().all(|receipt| receipt.record == receipts[0].record));

    let rig = rig.restart().await;
    assert_eq!(device.set([step("hue", 1)]).await.unwrap().record, receipts[0].record);
    refused(device.set([step("hue", 2)]).await, ErrorReason::RequestIdReused);
    refused(
        rig.device("cxa1870s").with_request_id("trim").resync().await,
        ErrorReason::RequestIdReused,
    );
    assert_eq!((rig.sent("stv2216"), rig.sent("cxa1870s")), ("0921".into(), "".into()));
}

#[tokio::test]
async fn a_repeated_start_does_not_undo_a_later_stop() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    device.with_request_id("on").start().await.unwrap();
    device.stop().await.unwrap();
    assert!(device.with_request_id("on").start().await.unwrap().repeated);
    assert!(!outputs_on(&device).await);
}

#[tokio::test]
async fn a_repeated_refusal_stays_refused_when_its_cause_has_gone() {
    let rig = Rig::on(Folder::new("", "")).await;
    let device = rig.device("stv2216");
    let first = refused(device.with_request_id("early").start().await, ErrorReason::Uninitialized);
    device.initialize([]).await.unwrap();
    assert_eq!(
        refused(device.with_request_id("early").start().await, ErrorReason::Uninitialized),
        first
    );
}

#[tokio::test]
async fn a_repeat_is_not_told_that_nothing_was_sent_just_because_the_log_is_locked() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216").with_request_id("trim");
    device.set([step("hue", 1)]).await.unwrap();
    let mut database = open_database(&rig.folder).await;
    sqlx::query("BEGIN EXCLUSIVE").execute(&mut database).await.unwrap();
    assert!(device.set([step("hue", 1)]).await.unwrap().repeated);
}

/// Makes a step whose reply is lost. `meanwhile` runs before the library can repeat it.
async fn step_with_lost_reply(rig: &Rig, meanwhile: impl FnOnce()) -> Result<v1::Receipt, Error> {
    let (device, proxy) = (rig.device("stv2216"), Proxy::to(&rig.url()).await);
    device.inject(stall(500)).await.unwrap();
    let outage = async {
        until("the write", async || !rig.sent("stv2216").is_empty()).await;
        proxy.cut();
        until("its outcome", async || setting(&device, "hue").await == 33).await;
        meanwhile();
        proxy.mend();
    };
    let far = proxy.bench.device("stv2216").with_timeout(Duration::from_secs(5));
    tokio::join!(far.set([step("hue", 1)]), outage).0
}

#[tokio::test]
async fn the_library_repeats_a_step_whose_reply_was_lost_and_it_is_applied_once() {
    let rig = Rig::new().await;
    assert!(step_with_lost_reply(&rig, || ()).await.unwrap().repeated);
    assert_eq!(rig.device("stv2216").inspect().await.unwrap().settings["hue"], 33);
}

#[tokio::test]
async fn a_step_whose_reply_was_lost_is_not_called_unsent_when_the_log_cannot_tell() {
    let rig = Rig::new().await;
    let lose = || std::fs::rename(rig.folder.path("audit.db"), rig.folder.path("away.db")).unwrap();
    let error = step_with_lost_reply(&rig, lose).await.unwrap_err();
    assert!(matches!(error, Error::NoAnswer { .. }), "{error}");
}

#[tokio::test]
async fn the_librarys_retry_of_a_start_gives_way_to_a_stop_that_came_meanwhile() {
    let rig = Rig::new().await;
    let proxy = Proxy::to(&rig.url()).await;
    let (device, far) = (rig.device("stv2216"), proxy.bench.device("stv2216"));
    for is_stopped in [true, false] {
        proxy.cut();
        let outage = async {
            sleep(Duration::from_millis(200)).await;
            if is_stopped {
                device.stop().await.unwrap();
            }
            proxy.mend();
        };
        let (start, ()) = tokio::join!(far.start(), outage);
        let reason = start.err().map(|error| error.reason().unwrap());
        assert_eq!(reason, is_stopped.then_some(ErrorReason::Interrupted));
        assert_eq!(outputs_on(&device).await, !is_stopped);
    }
}

#[tokio::test]
async fn a_start_that_a_stop_overtook_stays_refused_even_if_its_caller_had_gone() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    let start = device.with_request_id("on");
    device.inject(stall(1000)).await.unwrap();
    let behind = async {
        until("the stuck write", async || rig.sent("stv2216") == "0900").await;
        timeout(Duration::from_millis(100), start.start()).await.unwrap_err();
        device.stop().await.unwrap();
    };
    tokio::join!(device.set([code("hue", 0)]), behind).0.unwrap();
    refused(start.start().await, ErrorReason::Interrupted);
    assert!(!outputs_on(&device).await);
}

#[tokio::test]
async fn a_repeated_reset_or_acquire_touches_nothing() {
    let rig = Rig::new().await;
    let device = rig.device("stv6888");
    let mut leases = Vec::new();
    for is_repeat in [false, true] {
        device.with_request_id("reset").reset_protection("mended").await.unwrap();
        let lease = device.with_request_id("mine").acquire_lease(PATIENCE, "").await.unwrap();
        leases.push(lease.id);
        assert_eq!(rig.sent("stv6888").is_empty(), is_repeat);
    }
    assert_eq!(leases[0], leases[1]);
}

#[tokio::test]
async fn a_request_that_has_begun_is_finished_and_one_that_expired_in_the_queue_is_not_sent() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    device.inject(stall(1000)).await.unwrap();
    tokio::select! {
        _ = device.set([code("hue", 1), code("contrast", 1)]) => unreachable!(),
        () = until("the write", async || rig.sent("stv2216") == "0901") => {}
    }
    let hasty = device.with_request_id("hasty").with_timeout(Duration::from_millis(100));
    let error = hasty.set([code("volume", 1)]).await.unwrap_err();
    assert!(matches!(error, Error::NoAnswer { request_id, .. } if request_id == "hasty"));

    until("the refusal", async || rig.last_record().await.error_reason == "EXPIRED_IN_QUEUE").await;
    assert_eq!(rig.sent("stv2216"), "0901 0001");
    assert!(!hasty.with_timeout(PATIENCE).set([code("volume", 1)]).await.unwrap().repeated);
}

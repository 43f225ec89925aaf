//! Request ids, deadlines and hang-ups.

use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::net::{TcpListener, TcpStream};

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

#[tokio::test]
async fn the_library_repeats_a_step_whose_reply_was_lost_and_it_is_applied_once() {
    let rig = Rig::new().await;
    rig.device("stv2216").inject(stall(200)).await.unwrap();
    let proxy = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let forward = async || {
        let (mut client, _) = proxy.accept().await.unwrap();
        let mut server = TcpStream::connect(rig.server.address()).await.unwrap();
        let _ = tokio::io::copy_bidirectional(&mut client, &mut server).await;
    };
    let cut_once = async {
        tokio::select! {
            () = forward() => unreachable!(),
            () = until("the write", async || !rig.sent("stv2216").is_empty()) => {}
        }
        forward().await;
    };
    let call = async {
        let bench = Bench::connect(proxy.local_addr().unwrap().to_string()).await.unwrap();
        bench.device("stv2216").set([step("hue", 1)]).await.unwrap()
    };
    tokio::select! {
        biased;
        receipt = call => assert!(receipt.repeated),
        () = cut_once => unreachable!(),
    }
    assert_eq!(rig.device("stv2216").inspect().await.unwrap().settings["hue"], 33);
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

//! Streams of Sets.

use crtbench_proto::v1::device_service_client::DeviceServiceClient;
use crtbench_server::limits::SWEEP_WINDOW;
use futures_util::{Stream, StreamExt, stream};

use crate::audit::open_database;
use crate::support::*;

/// Reads a stream to its end: the receipts, and the error that ended it.
async fn drain(
    replies: impl Stream<Item = Result<v1::Receipt, Error>>,
) -> (Vec<v1::Record>, Option<Error>) {
    let mut replies: Vec<_> = replies.collect().await;
    let error = replies.pop_if(|last| last.is_err()).and_then(Result::err);
    (replies.into_iter().map(|each| each.unwrap().record.unwrap()).collect(), error)
}

async fn sweep(device: &Device, sets: Vec<v1::Assignment>) -> (Vec<v1::Record>, Option<Error>) {
    drain(device.set_stream(stream::iter(sets).map(|each| vec![each])).await.unwrap()).await
}

fn hues(codes: impl IntoIterator<Item = u32>) -> Vec<v1::Assignment> {
    codes.into_iter().map(|hue| code("hue", hue)).collect()
}

#[tokio::test]
async fn each_set_builds_on_those_before_it_and_is_answered_in_order() {
    let rig = Rig::on(Folder::new("", "clock_hz = 100_000")).await.initialized().await;
    let device = rig.device("stv6888");
    let sets = std::iter::once(code("v_size", 0)).chain(vec![step("v_size", 1); 127]);
    let (records, error) = sweep(&device, sets.collect()).await;

    assert!(error.is_none());
    let bytes: Vec<_> = (0..128).map(|size| format!("07{size:02x}")).collect();
    assert_eq!(rig.sent("stv6888"), bytes.join(" "));
    assert_eq!(records, rig.log().await[CHIPS.len()..]);
    assert_eq!(setting(&device, "v_size").await, 127);
}

#[tokio::test]
async fn a_refusal_ends_the_stream_after_the_sets_before_it() {
    let rig = Rig::new().await;
    let (records, error) = sweep(&rig.device("stv2216"), hues([1, 2, 999, 3, 4])).await;
    assert_has(&refused(error.map_or(Ok(()), Err), ErrorReason::BadValue), "hue=999");
    assert_eq!((records.len(), rig.sent("stv2216").as_str()), (2, "0901 0902"));
}

#[tokio::test]
async fn after_a_bus_fault_the_sets_that_were_synced_ahead_stay_off_the_wire() {
    let rig = Rig::on(Folder::new("", "clock_hz = 10_000")).await.initialized().await;
    let device = rig.device("stv2216");
    device.inject(nack(2, 4)).await.unwrap();
    let (records, error) = sweep(&device, hues(1..60)).await;

    assert_eq!((records.len(), error.unwrap().reason()), (2, Some(ErrorReason::BusFault)));
    let rig = rig.restart().await;
    assert_eq!(rig.sent("stv2216"), "0901 0902 0903 0903 0903 0903");
    assert_eq!(setting(&device, "hue").await, 2);
    let later = &rig.log().await[CHIPS.len() + 3..];
    assert!((1..=SWEEP_WINDOW).contains(&later.len()), "{later:?}");
    for record in later.iter().filter(|record| record.device == "stv2216") {
        assert_eq!(record.result(), RequestResult::Refused, "{record:?}");
    }
}

#[tokio::test]
async fn a_stop_ends_the_stream_and_no_set_follows_it() {
    let rig = Rig::on(Folder::new("", "clock_hz = 100_000")).await.initialized().await;
    let device = rig.device("stv6888");
    device.start().await.unwrap();
    let mut replies = device.set_stream(stream::repeat(vec![code("v_size", 9)])).await.unwrap();
    replies.next().await.unwrap().unwrap();

    let (stopped, (_, error)) = tokio::join!(device.stop(), drain(replies));
    assert_eq!(error.unwrap().reason(), Some(ErrorReason::Interrupted));
    let last = stopped.unwrap().record.unwrap().writes.pop().unwrap();
    assert!(rig.sent("stv6888").ends_with(&hex::encode(last.bytes)));
    assert!(!outputs_on(&device).await);
}

#[tokio::test]
async fn a_trip_is_seen_while_a_stream_fills_the_bus() {
    let rig = Rig::on(Folder::new("", "clock_hz = 100_000")).await.initialized().await;
    let device = rig.device("stv6888");
    device.start().await.unwrap();
    let replies = device.set_stream(stream::repeat(vec![code("v_size", 9)])).await.unwrap();
    let reading = tokio::spawn(replies.for_each(async |_| ()));
    device.inject(TRIP).await.unwrap();
    until_state(&device, DeviceState::Tripped).await;
    reading.abort();
}

#[tokio::test]
async fn nothing_of_a_stream_goes_out_while_the_log_is_unwritable() {
    let rig = Rig::new().await;
    let mut database = open_database(&rig.folder).await;
    sqlx::query("BEGIN EXCLUSIVE").execute(&mut database).await.unwrap();
    let (records, error) = sweep(&rig.device("stv2216"), hues(1..60)).await;
    assert_eq!((records.len(), error.unwrap().reason()), (0, Some(ErrorReason::LogUnavailable)));
    sqlx::query("ROLLBACK").execute(&mut database).await.unwrap();
    assert_eq!(rig.restart().await.sent("stv2216"), "");
}

/// Sends steps of `hue`, each with a device and a request id. Gives which were repeats.
async fn raw_sweep(rig: &Rig, sets: &[(&str, &str)]) -> Vec<Result<bool, String>> {
    let requests = sets.iter().map(|&(device, id)| v1::SetStreamRequest {
        device: device.into(),
        assignments: vec![step("hue", 1)],
        options: Some(v1::WriteOptions { request_id: id.into(), ..Default::default() }),
    });
    let requests = stream::iter(requests.collect::<Vec<_>>());
    let replies = DeviceServiceClient::new(rig.channel().await).set_stream(requests).await;
    let brief = |reply: Result<v1::SetStreamResponse, tonic::Status>| {
        reply.map(|reply| reply.receipt.unwrap().repeated).map_err(|error| error.message().into())
    };
    replies.unwrap().into_inner().map(brief).collect().await
}

#[tokio::test]
async fn a_stream_that_is_sent_again_carries_on_where_it_ended() {
    let rig = Rig::new().await;
    rig.device("stv2216").set([code("hue", 0)]).await.unwrap();
    let sets = [("stv2216", "a"), ("", "b"), ("", "c"), ("", "c"), ("", "d")];
    assert_eq!(raw_sweep(&rig, &sets[..2]).await, [false, false].map(Ok));
    assert_eq!(raw_sweep(&rig, &sets).await, [true, true, false, true, false].map(Ok));
    assert_eq!(rig.sent("stv2216"), "0900 0901 0902 0903 0904");
}

#[tokio::test]
async fn a_stream_keeps_to_one_device() {
    let rig = Rig::new().await;
    let replies = raw_sweep(&rig, &[("stv2216", ""), ("cxa1870s", ""), ("stv2216", "")]).await;
    let [Ok(false), Err(message)] = &replies[..] else { panic!("{replies:?}") };
    assert_has(message, "keeps to one device");
    assert_eq!((rig.sent("stv2216").len(), rig.sent("cxa1870s").len()), (4, 0));
}

#[tokio::test]
async fn a_stop_does_not_wait_for_another_devices_stream_on_its_bus() {
    let folder = Folder::new("", "clock_hz = 1000");
    folder.edit_config("bus = 'stv2216'", "bus = 'stv6888'");
    folder.edit_config("poll_ms = 10", "poll_ms = 10000");
    let rig = Rig::on(folder).await;
    let (own, other) = (rig.device("stv6888"), rig.device("stv2216"));
    tokio::try_join!(own.initialize([]), other.initialize([])).unwrap();
    let mut ahead =
        other.set_stream(stream::iter(hues(0..60)).map(|each| vec![each])).await.unwrap();
    ahead.next().await.unwrap().unwrap();
    let _behind = own.set_stream(stream::repeat(vec![code("v_size", 9)])).await.unwrap();
    until("its Sets queued", async || rig.last_record().await.device == "stv6888").await;
    own.stop().await.unwrap();
    assert!(other.inspect().await.unwrap().settings["hue"] < 59);
}

#[tokio::test]
async fn a_slow_wire_is_not_taken_for_a_hung_disk_when_a_stop_comes() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    device.inject(stall(1000)).await.unwrap();
    let stop = async {
        until("the stuck write", async || rig.sent("stv2216") == "0901").await;
        device.stop().await.unwrap();
    };
    let ((records, error), ()) = tokio::join!(sweep(&device, hues([1])), stop);
    assert_eq!(records.len(), 1, "{error:?}");
}

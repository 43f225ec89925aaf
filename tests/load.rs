//! The limits on what callers can ask.

use crtbench_server::limits;
use futures_util::StreamExt;
use futures_util::future::{join_all, try_join_all};
use futures_util::stream::FuturesUnordered;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

#[tokio::test]
async fn long_texts_and_large_messages_are_refused_and_recorded_briefly() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    let set = async |device: Device| device.set([code("hue", 1)]).await;
    assert_has(
        &refused(set(device.with_reason("x".repeat(1001))).await, ErrorReason::BadRequest),
        "1000",
    );
    assert_has(
        &refused(set(device.with_request_id("x".repeat(129))).await, ErrorReason::BadRequest),
        "128",
    );
    refused(set(rig.device("é".repeat(50_000))).await, ErrorReason::NotFound);
    refused(device.set(vec![code("é".repeat(1000), 1); 100]).await, ErrorReason::UnknownField);
    let huge = set(device.with_reason("x".repeat(limits::MESSAGE_SIZE))).await;
    assert_has(&huge.unwrap_err().to_string(), "too large");

    assert_eq!(rig.sent("stv2216"), "");
    assert!(rig.log().await.iter().all(|record| prost::Message::encoded_len(record) < 3000));
}

#[tokio::test]
async fn a_full_queue_refuses_at_once_and_still_takes_a_stop() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216").with_timeout(PATIENCE);
    device.inject(stall(2000)).await.unwrap();
    let mut sets: FuturesUnordered<_> =
        (0..limits::QUEUE_DEPTH + 50).map(|_| device.set([code("hue", 1)])).collect();
    refused(sets.next().await.unwrap(), ErrorReason::Busy);
    let stop = device.stop().await.unwrap().record.unwrap();
    let accepted = sets.filter_map(async |result| result.ok()?.record).collect::<Vec<_>>().await;
    assert!(accepted.iter().filter(|set| set.seq > stop.seq).count() >= limits::QUEUE_DEPTH - 1);
}

#[tokio::test]
async fn streams_are_limited_and_a_closed_one_frees_its_place() {
    let rig = Rig::new().await;
    let mut watchers =
        try_join_all((0..limits::WATCHERS).map(|_| rig.watch(&["an5163k"]))).await.unwrap();
    refused(rig.watch(&[]).await.map(drop), ErrorReason::Busy);
    rig.device("stv2216").stop().await.unwrap();
    watchers.pop();
    until("a free place", async || rig.watch(&[]).await.is_ok()).await;
}

#[tokio::test]
async fn streams_of_sets_are_limited_and_a_closed_one_frees_its_place() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216");
    let open = || device.set_stream(futures_util::stream::pending::<Vec<v1::Assignment>>());
    let mut streams = try_join_all((0..limits::SWEEPS).map(|_| open())).await.unwrap();
    refused(open().await.map(drop), ErrorReason::Busy);
    streams.pop();
    until("a free place", async || open().await.is_ok()).await;
}

#[tokio::test]
async fn a_connection_past_the_limit_is_closed() {
    let folder = Folder::new("", "");
    let server = Process::server(&folder);
    let address = server.url.trim_start_matches("http://");
    let mut open = Vec::new();
    for _ in 0..=limits::CONNECTIONS {
        let mut stream = TcpStream::connect(address).await.unwrap();
        // An accepted connection answers HTTP/2's preface with its settings.
        let _ = stream.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").await;
        if stream.read(&mut [0]).await.is_ok_and(|count| count == 1) {
            open.push(stream);
        }
    }
    assert_eq!(open.len(), limits::CONNECTIONS);
}

#[tokio::test]
async fn a_flood_of_refusals_is_counted_instead_of_filling_the_disk() {
    let rig = Rig::new().await;
    let flood = (0..50).map(async |_| {
        for _ in 0..40 {
            refused(rig.device("nothing").resync().await, ErrorReason::NotFound);
        }
    });
    join_all(flood).await;
    rig.device("stv2216").set([code("hue", 1)]).await.unwrap();

    let log = rig.restart().await.log().await;
    let recorded = log.iter().filter(|record| record.result() == RequestResult::Refused).count();
    let counted: usize =
        log.iter().filter_map(|record| record.details.get("count")?.parse::<usize>().ok()).sum();
    assert!((1000..1010).contains(&recorded), "{recorded}");
    assert_eq!(recorded + counted, 2000);
}

//! The status stream.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll};

use crtbench_client::{Event, Watch};
use crtbench_proto::v1::device_service_client::DeviceServiceClient;
use crtbench_proto::v1::watch_response::Event as Message;
use crtbench_server::Server;
use futures_util::future::{poll_fn, try_join_all};
use tokio::time::timeout;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::codegen::{BoxFuture, Service};
use tonic::transport::Channel;
use tonic::transport::server::TcpIncoming;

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

/// Passes gRPC on as nginx does, and answers with a page of HTML while the server is away.
#[derive(Clone)]
struct Gateway {
    server: Channel,
    page_status: u16,
    pages: Arc<AtomicUsize>,
}

impl Gateway {
    /// Gives its own address too.
    fn to(url: String, page_status: u16) -> (Self, String) {
        let server = Channel::from_shared(url).unwrap().connect_lazy();
        let gateway = Self { server, page_status, pages: Arc::default() };
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let address = incoming.local_addr().unwrap().to_string();
        let proxy = tonic::transport::Server::builder();
        tokio::spawn(proxy.serve_with_incoming(gateway.clone(), incoming));
        (gateway, address)
    }

    async fn until_pages(&self, count: usize) {
        until("the error pages", async || self.pages.load(Ordering::SeqCst) >= count).await;
    }
}

impl Service<Request<Body>> for Gateway {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let Self { mut server, page_status, pages } = self.clone();
        Box::pin(async move {
            poll_fn(|context| server.poll_ready(context)).await.unwrap();
            Ok(server.call(request).await.unwrap_or_else(|_| {
                pages.fetch_add(1, Ordering::SeqCst);
                // With 200, the stream opens and then ends with no status.
                let page = if page_status == 200 { "" } else { "<html>An error</html>" };
                Response::builder().status(page_status).body(Body::new(page.to_owned())).unwrap()
            }))
        })
    }
}

/// Shuts the server down, and starts it again once the gateway has sent four error pages.
async fn restart_behind(gateway: &Gateway, rig: Rig, meanwhile: impl Future<Output = ()>) {
    let mut config = rig.folder.config();
    config.listen = rig.server.address();
    let _folder = rig.shut_down().await;
    let restart = async {
        gateway.until_pages(4).await;
        Server::start(&config).await.unwrap()
    };
    tokio::join!(restart, meanwhile);
}

#[tokio::test]
async fn behind_a_proxy_a_restart_is_one_gap() {
    for page_status in [502, 200] {
        let rig = Rig::new().await;
        let (gateway, address) = Gateway::to(rig.url(), page_status);
        let mut watch = Bench::connect(address).await.unwrap().watch(&["an5163k"]).await.unwrap();
        assert!(matches!(watch.event().await, Ok(Event::Snapshot(_))));
        restart_behind(&gateway, rig, async {
            first(&mut watch, |event| matches!(event, Event::Disconnected(_)).then_some(())).await;
            let next = first(&mut watch, Some).await;
            assert!(matches!(&next, Event::Snapshot(all) if all.missed_changes), "{next:?}");
        })
        .await;
    }
}

#[tokio::test]
async fn behind_a_proxy_a_call_is_repeated_until_the_server_is_back() {
    let rig = Rig::new().await;
    let (gateway, address) = Gateway::to(rig.url(), 502);
    let device = Bench::connect(address).await.unwrap().device("stv2216").with_timeout(PATIENCE);
    restart_behind(&gateway, rig, async { drop(device.resync().await.unwrap()) }).await;
}

#[tokio::test]
async fn a_proxys_error_page_is_named() {
    let rig = Rig::new().await;
    let url = rig.url();
    rig.shut_down().await;
    for (page_status, ending) in [
        (502, "answered 502 Bad Gateway"),
        (404, "answered 404 Not Found; check the address, and that the proxy passes gRPC on"),
    ] {
        let (_, address) = Gateway::to(url.clone(), page_status);
        let error = Bench::connect(address).await.map(drop).unwrap_err().to_string();
        assert!(error.ends_with(ending), "{error}");
    }
}

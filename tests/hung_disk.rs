//! A disk that neither answers nor fails.

use std::time::Duration;

use crtbench_proto::v1::device_service_client::DeviceServiceClient;
use futures_util::{StreamExt, stream};
use tokio::time::{sleep, timeout};
use tonic::Request;

use crate::support::*;

const LEASE: Duration = Duration::from_secs(2);

struct Station {
    server: Process,
    bench: Bench,
    folder: Folder,
}

impl Station {
    async fn with(settings: &str) -> Self {
        let folder = Folder::new(settings, "");
        let mut command = Process::command(&folder);
        command
            .env("LD_PRELOAD", folder.compile("hung_disk"))
            .env("HUNG_WHILE", folder.path("hung"));
        let server = Process::try_server(&mut command).unwrap();
        let bench = server.connect().await;
        for chip in CHIPS {
            bench.device(chip).initialize([]).await.unwrap();
        }
        Self { server, bench, folder }
    }

    fn hang(&self) {
        self.folder.forget_sent();
        std::fs::write(self.folder.path("hung"), "").unwrap();
    }

    /// Asserts that a device's request was admitted, and called off only after its intent.
    async fn assert_called_off(&self, device: &str) {
        let log = whole_log(&self.bench).await;
        let mut own = log.iter().filter(|record| record.device == device);
        assert!(own.any(|record| record.result() == RequestResult::Refused && !record.writes.is_empty()));
    }

    fn recover(&self) {
        std::fs::remove_file(self.folder.path("hung")).unwrap();
    }
}

/// Makes a Set, alone or as a stream.
async fn set(device: &Device, field: &str, is_stream: bool) -> Result<v1::Receipt, Error> {
    if !is_stream {
        return device.set([code(field, 1)]).await;
    }
    let mut replies = device.set_stream(stream::iter(vec![vec![code(field, 1)]; 10])).await?;
    timeout(PATIENCE, replies.next()).await.unwrap().unwrap()
}

/// Gives a request that was sent beside this the time to reach the disk.
async fn a_moment() {
    sleep(Duration::from_millis(300)).await;
}

#[tokio::test]
async fn no_byte_goes_out_before_its_sync_and_a_slow_sync_is_no_failure() {
    for is_stream in [false, true] {
        let station = Station::with("").await;
        let device = station.bench.device("stv2216");
        station.hang();
        let disk = async {
            sleep(Duration::from_secs(1)).await;
            assert_eq!(station.folder.sent("stv2216"), "");
            station.recover();
        };
        tokio::join!(set(&device, "hue", is_stream), disk).0.unwrap();
        assert_eq!(station.folder.next_write("stv2216").unwrap(), "0901");
    }
}

#[tokio::test]
async fn stop_all_goes_ahead_and_is_recorded_afterwards() {
    let station = Station::with("").await;
    let device = station.bench.device("stv2216");
    device.start().await.unwrap();
    station.hang();
    let stop = async {
        a_moment().await;
        station.bench.stop_all(Default::default()).await.unwrap();
    };
    refused(tokio::join!(set(&device, "hue", false), stop).0, ErrorReason::LogUnavailable);
    assert_eq!(station.folder.sent("stv2216"), "1001 0230 0d24");

    station.recover();
    device.set([code("hue", 2)]).await.unwrap();
    let log = whole_log(&station.bench).await;
    let stops =
        log.iter().filter(|each| each.action == "stop" && each.result() == RequestResult::Ok);
    assert_eq!(stops.count(), CHIPS.len());
}

#[tokio::test]
async fn a_trip_is_acted_on_while_a_set_waits() {
    for is_stream in [false, true] {
        let station = Station::with("").await;
        let device = station.bench.device("stv6888");
        device.start().await.unwrap();
        station.hang();
        let trip = async {
            a_moment().await;
            device.inject(TRIP).await.unwrap();
            until("the outputs off", async || !outputs_on(&device).await).await;
        };
        refused(tokio::join!(set(&device, "pcc", is_stream), trip).0, ErrorReason::LogUnavailable);
        station.recover();
        refused(device.start().await, ErrorReason::Tripped);
        assert_eq!(station.folder.sent("stv6888"), "1701 0600");
    }
}

#[tokio::test]
async fn a_set_stays_off_the_wire_if_its_chip_falls_silent_during_the_sync() {
    for is_stream in [false, true] {
        let station = Station::with("").await;
        let device = station.bench.device("stv2216");
        station.hang();
        let dip = async {
            a_moment().await;
            device.inject(Inject::Power(false)).await.unwrap();
            until_state(&device, DeviceState::Stale).await;
            device.inject(Inject::Power(true)).await.unwrap();
            station.recover();
        };
        tokio::join!(set(&device, "hue", is_stream), dip).0.unwrap_err();
        assert_eq!(station.folder.sent("stv2216"), "");
        assert_eq!(state(&device).await, DeviceState::Stale);
        station.assert_called_off("stv2216").await;
    }
}

#[tokio::test]
async fn an_expired_lease_stops_its_device_while_a_set_waits() {
    for is_stream in [false, true] {
        let station = Station::with("").await;
        let device = station.bench.device("stv2216");
        let guard = device.lease(LEASE, "").await.unwrap();
        guard.start().await.unwrap();
        let held = device.with_lease(guard.id());
        station.hang();
        drop(guard);
        set(&held, "hue", is_stream).await.unwrap_err();
        until("the outputs off", async || !outputs_on(&device).await).await;
        station.recover();
        device.acquire_lease(LEASE, "").await.unwrap();
        station.assert_called_off("stv2216").await;
        assert_eq!(station.folder.sent("stv2216"), "1001 0230 0d24");
    }
}

#[tokio::test]
async fn a_write_does_not_outlast_its_lease_nor_a_start_its_deadline() {
    let station = Station::with("lease.on_expiry = 'hold'").await;
    let devices = ["stv2216", "stv2162", "stv6888"].map(|chip| station.bench.device(chip));
    let lease = async |device: &Device| {
        device.with_lease(device.acquire_lease(LEASE, "").await.unwrap().id)
    };
    let (starter, streamer) = (lease(&devices[0]).await, lease(&devices[1]).await);
    let mut plain = DeviceServiceClient::new(channel(&station.server.url).await);
    let mut hasty = Request::new(v1::StartRequest { device: "stv6888".into(), options: None });
    hasty.set_timeout(LEASE);
    station.hang();
    let disk = async {
        sleep(LEASE + Duration::from_secs(1)).await;
        station.recover();
    };
    let (start, stream, late, ()) =
        tokio::join!(starter.start(), set(&streamer, "contrast", true), plain.start(hasty), disk);
    refused(start, ErrorReason::LeaseEnded);
    refused(stream, ErrorReason::LeaseEnded);
    late.unwrap_err();
    devices[2].set([code("pcc", 1)]).await.unwrap();
    for (device, sent) in devices.iter().zip(["", "", "0c01"]) {
        assert_eq!(station.folder.sent(device.name()), sent);
        station.assert_called_off(device.name()).await;
    }
}

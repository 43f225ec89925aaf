//! Health, reflection, listening and shutting down.

use crtbench_server::Server;
use futures_util::stream;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::support::*;

pub async fn is_healthy(url: &str) -> bool {
    let channel = channel(url).await;
    let reply = HealthClient::new(channel).check(HealthCheckRequest::default()).await.unwrap();
    reply.get_ref().status() == ServingStatus::Serving
}

macro_rules! reflected_services {
    ($version:ident, $channel:expr) => {{
        use tonic_reflection::pb::$version::*;
        let message_request =
            Some(server_reflection_request::MessageRequest::ListServices("".into()));
        let requests = stream::iter([ServerReflectionRequest { message_request, host: "".into() }]);
        let mut client = server_reflection_client::ServerReflectionClient::new($channel);
        let mut replies = client.server_reflection_info(requests).await.unwrap().into_inner();
        match replies.message().await.unwrap().unwrap().message_response.unwrap() {
            server_reflection_response::MessageResponse::ListServicesResponse(list) => {
                list.service.into_iter().map(|service| service.name).collect::<Vec<_>>()
            }
            other => panic!("{other:?}"),
        }
    }};
}

#[tokio::test]
async fn both_versions_of_reflection_list_every_chip_and_each_is_healthy() {
    let rig = Rig::on(Folder::new("", "")).await;
    let channel = rig.channel().await;
    for services in
        [reflected_services!(v1, channel.clone()), reflected_services!(v1alpha, channel.clone())]
    {
        for chip in CHIPS {
            let service = services.iter().find(|name| name.contains(chip)).unwrap().clone();
            let health =
                HealthClient::new(channel.clone()).check(HealthCheckRequest { service }).await;
            assert_eq!(health.unwrap().get_ref().status(), ServingStatus::Serving);
        }
    }
}

#[tokio::test]
async fn sigterm_stops_running_devices_and_exits_with_streams_open() {
    let folder = Folder::new("", "");
    let server = Process::server(&folder);
    let bench = server.connect().await;
    bench.device("stv2216").initialize([]).await.unwrap();
    bench.device("stv2216").start().await.unwrap();
    let _watch = bench.watch(&[]).await.unwrap();
    let channel = channel(&server.url).await;
    let _health = HealthClient::new(channel).watch(HealthCheckRequest::default()).await.unwrap();
    folder.forget_sent();

    // This blocks the runtime, so the clients answer nothing, as if they had hung.
    assert!(server.terminate().success());
    assert_eq!(CHIPS.map(|chip| folder.sent(chip)), ["", "", "", "", "1001 0230 0d24"]);
    let record = Rig::on(folder).await.last_record().await;
    assert_eq!(
        [record.action, record.caller, record.reason],
        ["stop", "server", "the server is shutting down"]
    );
}

#[tokio::test]
async fn a_shutdown_stops_a_device_that_went_stale_while_running_and_no_other_stale_one() {
    let rig = Rig::new().await;
    rig.device("stv2216").start().await.unwrap();
    for (chip, field) in [("stv2216", "hue"), ("stv6888", "pcc")] {
        rig.device(chip).inject(nack(0, 4)).await.unwrap();
        refused(rig.device(chip).set([code(field, 1)]).await, ErrorReason::BusFault);
    }
    rig.folder.forget_sent();
    let rig = rig.restart().await;
    assert_eq!([rig.sent("stv2216"), rig.sent("stv6888")], ["1001 0230 0d24", ""]);
    assert_eq!(rig.shut_down().await.sent("stv2216"), "");
}

#[tokio::test]
async fn a_shutdown_stops_a_device_whose_start_an_earlier_crash_cut_short() {
    let folder = Folder::new("", "");
    let server = Process::server(&folder);
    let device = server.connect().await.device("stv2162");
    device.initialize([]).await.unwrap();
    device.inject(warm_up(600)).await.unwrap();
    tokio::select! {
        _ = device.start() => unreachable!(),
        () = until("the video stage", async || folder.sent("stv2162").contains("0038")) => drop(server),
    }
    assert!(Process::server(&folder).terminate().success());
    assert_eq!(folder.sent("stv2162"), "16a0 0008");
}

#[tokio::test]
async fn a_restart_writes_nothing_and_leaves_devices_stale_with_their_last_values() {
    let rig = Rig::with("on_shutdown = 'hold'").await;
    let device = rig.device("stv6888");
    device.set([code("v_size", 70)]).await.unwrap();
    device.start().await.unwrap();
    rig.folder.forget_sent();
    let rig = rig.restart().await;
    let recalled = device.read_status().await.unwrap();
    assert_eq!(
        (recalled.state(), recalled.settings["v_size"], recalled.settings["hb_out_en"]),
        (DeviceState::Stale, 70, 1)
    );
    assert_has(
        &refused(device.set([code("pcc", 1)]).await, ErrorReason::Stale),
        "the server restarted",
    );
    refused(device.start().await, ErrorReason::Stale);
    assert_eq!(CHIPS.map(|chip| rig.sent(chip)), [""; 5]);

    device.resync().await.unwrap();
    let chip = device.inspect().await.unwrap();
    assert_eq!(
        (state(&device).await, chip.settings["v_size"], chip.outputs_on),
        (DeviceState::Stopped, 70, false)
    );
}

#[tokio::test]
async fn an_address_beyond_loopback_or_in_use_is_refused() {
    let (rig, folder) = (Rig::new().await, Folder::new("", ""));
    let mut config = folder.config();
    for (address, cause) in
        [("0.0.0.0:0".parse().unwrap(), "--insecure"), (rig.server.address(), "--listen")]
    {
        config.listen = address;
        assert_has(&Server::start(&config).await.err().unwrap().to_string(), cause);
    }
}

#[tokio::test]
async fn a_closed_station_lets_go_of_its_bus_while_a_device_is_still_held() {
    let folder = Folder::new("", "");
    folder.edit_config("[[bus]]\nname = 'stv2216'", "[[bus]]\nname = 'lone'");
    folder.edit_config("bus = 'stv2216'", "bus = 'lone'");
    let has_thread = || {
        let tasks = std::fs::read_dir("/proc/self/task").unwrap().flatten();
        let mut names = tasks.flat_map(|task| std::fs::read_to_string(task.path().join("comm")));
        names.any(|name| name == "bus lone\n")
    };
    let server = crtbench_server::Server::start(&folder.config()).await.unwrap();
    let device = server.station().device("stv2216").unwrap().clone();
    until("the bus's thread", async || has_thread()).await;
    server.shut_down().await;
    until("the end of that thread", async || !has_thread()).await;
    drop(device);
}

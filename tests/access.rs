//! Who may do what.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use crtbench_client::{Connector, Event};
use crtbench_server::access::pki::Pki;
use crtbench_server::{Server, StartError};
use futures_util::stream;
use prost_reflect::DescriptorPool;
use tonic::Code;
use tonic::transport::Channel;

use crate::support::*;

const ROLES: [&str; 3] = ["viewer", "operator", "engineer"];
/// Every method by the least role that may call it, stated apart from the .proto files.
const METHODS: [&str; 3] = [
    "Check Describe DiffImages DiffProfile ExportImage ExportProfile ExportRecords Get GetCaller \
     GetLineStatus GetMap GetPicture GetProfile History Inspect ListDevices ListEeproms \
     ListInstruments ListMaps ListProfiles ListRecipes ListRecords ListSpread ListStations ProposeEntry \
     ReadMeter ReadStatus Report ServerReflectionInfo Stop StopAll VerifyLog Watch \
     DescribeImage GetYield ListReadings ListUnits RenderReport \
     FollowRun GetModel ListModels ListNamedFiles ListRuns",
    "Acquire AdjustG2 Align AlignWithInstruments AnswerPrompt ApplyProfile Begin DetectSync End \
     EndProcedure Initialize Inject LoadMode LoadUnit Measure ProgramUnit ReadEeprom \
     ReadInstrument Release Renew Restore RestoreEeprom Resync SelectMode ServiceStart Set \
     SetStream ShowPattern Start TestXRay Undo WatchPrompts ZeroInstrument \
     AbortRun AnswerQuestion RejoinRun StartRun",
    "Backup Break CentreHVco ImportMap ImportProfile ImportProfiles Rejoin ReleaseMap ReleaseProfile \
     ResetOverload ResetProtection ResetXRay RetireMap RetireProfile SaveProfile WriteEeprom \
     ImportModel ReleaseModel RetireModel",
];

/// Calls a method with an empty message.
async fn call(channel: &Channel, path: &str, token: Option<String>) -> Code {
    let mut request = tonic::Request::new(stream::iter([()]));
    if let Some(token) = token {
        request.metadata_mut().insert("authorization", format!("bearer {token}").parse().unwrap());
    }
    let mut client = tonic::client::Grpc::new(channel.clone());
    client.ready().await.unwrap();
    let codec = tonic_prost::ProstCodec::<(), ()>::default();
    let reply = client.streaming(request, path.parse().unwrap(), codec).await;
    reply.map_or_else(|status| status.code(), |_| Code::Ok)
}

#[tokio::test]
async fn every_method_in_the_descriptors_admits_exactly_its_roles() {
    let rig = SecureRig::new().await;
    let channel = rig.channel().await;
    let mut pool = DescriptorPool::decode(crtbench_proto::DESCRIPTORS).unwrap();
    for standard in [
        tonic_health::pb::FILE_DESCRIPTOR_SET,
        tonic_reflection::pb::v1::FILE_DESCRIPTOR_SET,
        tonic_reflection::pb::v1alpha::FILE_DESCRIPTOR_SET,
    ] {
        pool.decode_file_descriptor_set(standard).unwrap();
    }
    for method in pool.services().flat_map(|service| service.methods().collect::<Vec<_>>()) {
        let path = format!("/{}/{}", method.parent_service().full_name(), method.name());
        let least =
            METHODS.iter().position(|names| names.split(' ').any(|name| name == method.name()));
        let least = least.unwrap_or_else(|| panic!("say above who may call {path}"));
        assert_eq!(call(&channel, &path, None).await, Code::Unauthenticated, "{path}");
        assert_eq!(call(&channel, &path, Some("guess".into())).await, Code::Unauthenticated);
        for (rank, role) in ROLES.into_iter().enumerate() {
            let code = call(&channel, &path, Some(rig.token(role))).await;
            assert_eq!(code == Code::PermissionDenied, rank < least, "{role} at {path}: {code:?}");
            assert!(!matches!(code, Code::Unauthenticated | Code::Unimplemented), "{path}");
        }
    }
    for unruled in ["/crtbench.v1.DeviceService/Poke", "/other.Service/Set"] {
        assert_eq!(
            call(&channel, unruled, Some(rig.token("engineer"))).await,
            Code::PermissionDenied
        );
    }
}

#[tokio::test]
async fn only_an_engineer_changes_a_guarded_field_by_any_route() {
    let rig = SecureRig::new().await;
    let (operator, engineer) =
        (rig.by_certificate("operator").await, rig.by_token("engineer").await);
    let device = operator.device("stv6888");
    operator.unit("A").begin(["stv6888"]).await.unwrap();
    let at_60 = device.initialize([]).await.unwrap().record.unwrap().seq;
    import(&engineer, "same", "stv6888", "b_ref = 65\nv_size = 1").await.unwrap();
    import(&engineer, "other", "stv6888", "b_ref = 66").await.unwrap();
    engineer.device("stv6888").set([code("b_ref", 65)]).await.unwrap();
    rig.folder.forget_sent();

    let typed = crtbench_client::stv6888::Settings { b_ref: Some(61), ..Default::default() };
    for result in [
        device.set([code("v_size", 1), code("b_ref", 61)]).await,
        device.set([step("b_ref", 1)]).await,
        operator.stv6888("stv6888").set(typed).await,
        device.initialize([code("b_ref", 61)]).await,
        device.apply_profile(latest("other")).await,
        device.undo(at_60).await,
    ] {
        assert_has(&refused(result, ErrorReason::Denied), "b_ref is guarded");
    }
    assert_eq!(rig.folder.sent("stv6888"), "");
    device.apply_profile(latest("same")).await.unwrap();
    assert_eq!(rig.folder.sent("stv6888"), "0701");
    engineer.device("stv6888").initialize([]).await.unwrap();
    refused(device.restore("A", None).await, ErrorReason::Denied);
}

#[tokio::test]
async fn an_operators_initialize_keeps_the_guarded_values_last_sent_to_the_unit() {
    let rig = SecureRig::new().await;
    let (operator, engineer) = (rig.by_token("operator").await, rig.by_token("engineer").await);
    let device = operator.device("stv6888");
    let b_ref = async || device.inspect().await.unwrap().settings["b_ref"];
    let begin = async |serial| {
        operator.unit(serial).begin(["stv6888"]).await.unwrap();
        device.initialize([]).await.unwrap()
    };
    begin("A").await;
    engineer.device("stv6888").set([code("b_ref", 52)]).await.unwrap();
    assert_has(&device.initialize([]).await.unwrap().note, "it kept b_ref=52");
    device.initialize([code("v_size", 9)]).await.unwrap();
    operator.unit("A").end(v1::Verdict::Pass).await.unwrap();
    let report = operator.unit("A").report().await.unwrap();
    assert_eq!((b_ref().await, report.values[0].settings["b_ref"]), (52, 52));

    begin("B").await;
    assert_eq!(b_ref().await, 60);
    operator.unit("B").end(v1::Verdict::Pass).await.unwrap();
    assert_eq!(begin("A").await.record.unwrap().details["kept"], "b_ref=52");
    assert_eq!(b_ref().await, 52);
    engineer.device("stv6888").initialize([]).await.unwrap();
    assert_eq!(b_ref().await, 60);
}

#[tokio::test]
async fn a_restart_keeps_the_trim_of_a_unit_that_came_back_but_no_old_default() {
    let mut rig = SecureRig::new().await;
    let engineer = rig.by_token("engineer").await;
    engineer.unit("A").begin(["stv6888"]).await.unwrap();
    engineer.device("stv6888").initialize([code("b_ref", 52)]).await.unwrap();
    engineer.unit("A").end(v1::Verdict::Pass).await.unwrap();
    for (serial, is_ended, default, sent) in
        [("A", false, 59, 52), ("A", true, 58, 52), ("B", false, 57, 57), ("C", true, 56, 56)]
    {
        let unit = rig.by_token("operator").await.unit(serial);
        unit.begin(["stv6888"]).await.unwrap();
        if is_ended {
            unit.end(v1::Verdict::Pass).await.unwrap();
        }
        rig.server.shut_down().await;
        rig.folder.edit_config(&format!("b_ref = {}", default + 1), &format!("b_ref = {default}"));
        rig.server = Server::start(&rig.folder.config()).await.unwrap();

        let operator = rig.by_token("operator").await;
        let device = operator.device("stv6888");
        device.initialize([]).await.unwrap();
        assert_eq!(device.inspect().await.unwrap().settings["b_ref"], sent, "{serial}");
        if !is_ended {
            operator.unit(serial).end(v1::Verdict::Pass).await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_trim_follows_its_unit_to_another_device_but_not_to_the_chips_twin() {
    let mut rig = SecureRig::new().await;
    rig.server.shut_down().await;
    let second = "[[bus]]\nname = 'other'\nsim = true\n\
        [[device]]\nname = 'other'\nchip = 'stv6888'\nbus = 'other'\n\
        defaults = { b_ref = 60, h_duty = 40 }\nlimits = { b_ref = [50, 70] }\n[[bus]]\nname = 'an5163k'";
    rig.folder.edit_config("[[bus]]\nname = 'an5163k'", second);
    rig.server = Server::start(&rig.folder.config()).await.unwrap();
    let (operator, engineer) = (rig.by_token("operator").await, rig.by_token("engineer").await);
    let visit = async |serial, devices: &[&str], trim: Option<u32>| {
        operator.unit(serial).begin(devices.to_vec()).await.unwrap();
        let mut found = Vec::new();
        for device in devices.iter().map(|name| operator.device(*name)) {
            device.initialize([]).await.unwrap();
            found.push(device.inspect().await.unwrap().settings["b_ref"]);
        }
        if let Some(trim) = trim {
            engineer.device(devices[0]).set([code("b_ref", trim)]).await.unwrap();
        }
        operator.unit(serial).end(v1::Verdict::Pass).await.unwrap();
        found
    };
    assert_eq!(visit("single", &["stv6888"], Some(55)).await, [60]);
    assert_eq!(visit("single", &["other"], Some(52)).await, [55]);
    assert_eq!(visit("single", &["stv6888"], None).await, [52]);
    assert_eq!(visit("twins", &["stv6888", "other"], Some(55)).await, [60, 60]);
    assert_eq!(visit("twins", &["stv6888", "other"], None).await, [55, 60]);
}

#[tokio::test]
async fn a_trim_does_not_pass_to_what_may_be_another_set() {
    let rig = SecureRig::new().await;
    let operator = rig.by_token("operator").await;
    let device = operator.device("stv6888");
    rig.by_token("engineer").await.device("stv6888").initialize([code("b_ref", 68)]).await.unwrap();
    // These take 3.5 s.
    let silence = v1::BusFault { count: 11, reads: true, ..Default::default() };
    device.inject(Inject::Nack(silence)).await.unwrap();
    let reads = async || device.inspect().await.unwrap().read_count;
    let end = reads().await + 11;
    until("the end of the silence", async || reads().await > end).await;
    device.stop().await.unwrap();
    assert_has(&refused(device.initialize([]).await, ErrorReason::Denied), "begin the unit");
    operator.unit("A").begin(["stv6888"]).await.unwrap();
    device.initialize([]).await.unwrap();
    assert_eq!(device.inspect().await.unwrap().settings["b_ref"], 60);
}

#[tokio::test]
async fn an_operator_cannot_replace_a_trim_that_new_limits_rule_out() {
    let mut rig = SecureRig::new().await;
    rig.by_token("engineer").await.device("stv6888").initialize([code("b_ref", 52)]).await.unwrap();
    rig.server.shut_down().await;
    rig.folder.edit_config("[50, 70]", "[55, 70]");
    rig.server = Server::start(&rig.folder.config()).await.unwrap();
    rig.folder.forget_sent();
    refused(
        rig.by_token("operator").await.device("stv6888").initialize([]).await,
        ErrorReason::Denied,
    );
    assert_eq!(rig.folder.sent("stv6888"), "");
}

#[tokio::test]
async fn the_log_names_the_verified_caller_and_holds_no_token() {
    let rig = SecureRig::new().await;
    let (viewer, operator) = (rig.by_token("viewer").await, rig.by_certificate("operator").await);
    operator.device("stv2216").with_reason("caller=engineer").initialize([]).await.unwrap();
    refused(viewer.device("stv2216").start().await, ErrorReason::Denied);
    viewer.device("stv2216").stop().await.unwrap();

    let log = whole_log(&viewer).await;
    let seen: Vec<_> =
        log.iter().map(|each| (&*each.caller, &*each.action, each.result())).collect();
    assert_eq!(
        seen,
        [
            ("operator", "initialize", RequestResult::Ok),
            ("viewer", "call", RequestResult::Refused),
            ("viewer", "stop", RequestResult::Ok)
        ]
    );
    assert_eq!(log[1].details["method"], "crtbench.v1.DeviceService/Start");
    let token = rig.token("viewer");
    rig.server.shut_down().await;
    for file in [rig.folder.path("audit.db"), rig.pki.credentials()] {
        assert!(!String::from_utf8_lossy(&fs::read(file).unwrap()).contains(&token[9..]));
    }
}

#[tokio::test]
async fn a_revocation_ends_calls_and_streams_without_a_restart() {
    let rig = SecureRig::new().await;
    let former = [rig.by_token("operator").await, rig.by_certificate("operator").await];
    let mut lost = former[1].watch(&["an5163k"]).await.unwrap();
    let mut kept = rig.by_token("viewer").await.watch(&["an5163k"]).await.unwrap();
    lost.event().await.unwrap();
    kept.event().await.unwrap();

    rig.pki.revoke("operator").unwrap();
    assert!(matches!(lost.event().await, Ok(Event::Disconnected(_))));
    refused(lost.event().await, ErrorReason::Unidentified);
    // The same name, issued again, does not bring the old credentials back.
    rig.pki.add(&["operator:operator".parse().unwrap()]).unwrap();
    for bench in former {
        refused(bench.stop_all(Default::default()).await, ErrorReason::Unidentified);
    }
    rig.by_certificate("operator").await.device("an5163k").initialize([]).await.unwrap();
    assert!(matches!(kept.event().await, Ok(Event::Change(_))));
}

#[tokio::test]
async fn while_the_credentials_cannot_be_read_only_stop_is_allowed() {
    let rig = SecureRig::new().await;
    let device = rig.by_token("engineer").await.device("stv2216");
    let good = fs::read(rig.pki.credentials()).unwrap();
    fs::write(rig.pki.credentials(), "[[caller").unwrap();
    assert_has(&refused(device.initialize([]).await, ErrorReason::Denied), "only Stop");
    device.stop().await.unwrap();
    fs::write(rig.pki.credentials(), good).unwrap();
    device.initialize([]).await.unwrap();
}

#[tokio::test]
async fn each_mistake_with_certificates_is_named() {
    let rig = SecureRig::new().await;
    let (foreign, address) = (Pki::at(rig.folder.path("foreign")), rig.server.address());
    foreign.create(&[], &["engineer:engineer".parse().unwrap()]).unwrap();
    let [own, _, _] = rig.pki.client_files("engineer").map(|path| fs::read(path).unwrap());
    let [certificate, key, _] =
        foreign.client_files("engineer").map(|path| fs::read(path).unwrap());
    let plain = Rig::on(Folder::new("", "")).await;
    let trusting = |url: String, pki: &Pki| {
        Connector::new(url).ca_certificate(fs::read(pki.authority()).unwrap())
    };

    // Loopback too, but not among the certificate's names.
    let mut config = plain.folder.config();
    (config.listen, config.tls) = ("127.0.0.2:0".parse().unwrap(), Some(rig.pki.tls()));
    config.database = plain.folder.path("second.db");
    let unnamed = Server::start(&config).await.unwrap();

    for (connector, expected) in [
        (rig.connector(), "wants a client certificate"),
        (rig.connector().token("guess"), "the token is unknown"),
        (rig.connector().identity(&certificate, &key), "accept the client certificate"),
        (rig.connector().identity(&own, &key), "does not belong to the client certificate"),
        (trusting(address.to_string(), &foreign), "not issued by the given CA"),
        (trusting(unnamed.address().to_string(), &rig.pki), "is for other hosts"),
        (trusting(plain.server.address().to_string(), &rig.pki), "does not use TLS"),
        (Connector::new(address.to_string()), "if it uses TLS"),
        (Connector::new(format!("https://{address}")), "needs the certificate of the server's CA"),
        (Connector::new(address.to_string()).ca_certificate(&key), "holds no certificate"),
    ] {
        let result = connector.timeout(Duration::from_secs(20)).connect().await;
        assert_has(&result.err().unwrap().to_string(), expected);
    }
}

#[test]
fn secrets_are_private_and_are_never_overwritten() {
    let folder = tempfile::tempdir().unwrap();
    let (pki, clients) = (Pki::at(folder.path().join("pki")), ["ann:viewer".parse().unwrap()]);
    assert_has(&pki.create(&["bench:50051".into()], &clients).unwrap_err().to_string(), "port");
    pki.create(&["bench.example".into(), "192.0.2.1".into()], &clients).unwrap();
    for name in
        ["", "ca.key", "server.key", "credentials.toml", "clients/ann.key", "clients/ann.token"]
    {
        let mode = folder.path().join("pki").join(name).metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o077, 0, "{name}");
    }
    assert_has(&pki.create(&[], &clients).unwrap_err().to_string(), "not empty");
    assert_has(&pki.add(&clients).unwrap_err().to_string(), "already a caller");
}

#[tokio::test]
async fn the_network_takes_both_tls_and_credentials() {
    let rig = SecureRig::new().await;
    let mut both = rig.folder.config();
    both.listen = "0.0.0.0:0".parse().unwrap();
    assert!(!both.is_exposed());
    let (mut no_tls, mut no_credentials) = (both.clone(), both);
    (no_tls.tls, no_credentials.credentials) = (None, None);
    for config in [no_tls, no_credentials] {
        assert!(matches!(Server::open(&config).await, Err(StartError::Exposed(_))));
    }
}

//! What a Set accepts, and how it refuses the rest.

use crtbench_client::stv6888;
use crtbench_proto::v1::device_service_client::DeviceServiceClient;
use tonic_types::StatusExt;

use crate::support::*;

#[tokio::test]
async fn codes_names_and_steps_go_out_in_the_order_named_even_when_unchanged() {
    let rig = Rig::new().await;
    let device = rig.device("stv6888");
    device.set([code("v_size", 70), code("h_pos", 33)]).await.unwrap();
    device
        .set([step("v_size", -2), named("pll1_pump", "fast"), named("h_lock_en", "off")])
        .await
        .unwrap();
    device.set([code("v_size", 68)]).await.unwrap();
    assert_eq!(rig.sent("stv6888"), "0746 0142 0744 1666 0744");
}

#[tokio::test]
async fn one_bad_field_refuses_the_whole_request_and_says_what_is_allowed() {
    use ErrorReason::*;
    let rig = Rig::new().await;
    for (chip, bad, reason, advice) in [
        (
            "stv6888",
            code("v_size", 128),
            BadValue,
            "v_size=128 is out of range; it takes a whole number from 0 to 127",
        ),
        ("stv6888", step("v_size", 64), OutsideLimits, "v_size=128 would be the step's result"),
        ("stv6888", step("v_size", i32::MIN), OutsideLimits, "0 to 127"),
        ("stv6888", named("v_size", "on"), BadValue, "0 to 127"),
        ("stv6888", v1::Assignment { field: "v_size".into(), value: None }, BadValue, "0 to 127"),
        ("stv6888", code("b_ref", 71), OutsideLimits, "configured limits, 50 to 70"),
        ("stv6888", code("b_out_pol", 1), OutsideLimits, "guarded, and fixed at 0"),
        ("stv6888", code("hb_out_en", 1), NotSettable, "only Start and Stop"),
        ("stv6888", code("x_ray_reset", 1), NotSettable, "strobe"),
        ("stv6888", code("tv", 1), UnknownField, "there is no field `tv`"),
        ("stv6888", code("vsize", 1), UnknownField, "did you mean `v_size`?"),
        ("stv6888", code("h_locked", 1), UnknownField, "status field"),
        ("stv6888", code("pcc", 2), BadRequest, "given twice"),
        (
            "stv2162",
            code("vcr_mode", 3),
            BadValue,
            "forbidden code; it takes 0 (tv), 1 (vcr), 2 (auto)",
        ),
        ("stv2216", step("av_switch", 1), BadValue, "forbidden code"),
    ] {
        let good = code(if chip == "stv6888" { "pcc" } else { "contrast" }, 1);
        let message = refused(rig.device(chip).set([good, bad]).await, reason);
        assert!(message.starts_with(chip));
        assert_has(&message, advice);
        assert_eq!(rig.sent(chip), "");
        let record = rig.last_record().await;
        assert_eq!(
            (record.result(), record.error, record.writes.len()),
            (RequestResult::Refused, message, 0)
        );
    }
    refused(rig.device("stv6888").set([]).await, BadRequest);
}

#[tokio::test]
async fn nothing_is_set_until_the_registers_are_known() {
    let rig = Rig::on(Folder::new("", "")).await;
    let device = rig.device("stv6888");
    assert!(device.get().await.unwrap().settings.is_empty());
    assert_has(
        &refused(device.set([code("pcc", 1)]).await, ErrorReason::Uninitialized),
        "Initialize",
    );
    refused(device.start().await, ErrorReason::Uninitialized);
    refused(device.resync().await, ErrorReason::Uninitialized);
    refused(device.initialize([step("pcc", 1)]).await, ErrorReason::BadRequest);
    refused(device.initialize([code("blank_mode", 0)]).await, ErrorReason::NotSettable);
    refused(device.initialize([code("b_ref", 71)]).await, ErrorReason::OutsideLimits);
    assert_eq!(rig.sent("stv6888"), "");

    device.initialize([code("b_ref", 55)]).await.unwrap();
    let settings = device.inspect().await.unwrap().settings;
    assert_eq!(["v_size", "h_duty", "b_ref"].map(|field| settings[field]), [64, 40, 55]);
}

#[tokio::test]
async fn one_chips_bytes_never_reach_another() {
    let rig = Rig::new().await;
    let settings = stv6888::Settings { b_ref: Some(60), ..Default::default() };
    refused(rig.stv6888("stv2162").set(settings).await, ErrorReason::WrongChip);
    refused(rig.stv6888("stv2162").get().await, ErrorReason::WrongChip);
    assert_has(
        &refused(rig.stv6888("stv688").set(settings).await, ErrorReason::NotFound),
        "`stv6888`?",
    );
    assert_eq!(rig.sent("stv2162"), "");
}

#[tokio::test]
async fn resync_refuses_values_that_new_limits_rule_out() {
    let rig = Rig::new().await;
    rig.device("stv6888").set([code("b_ref", 70)]).await.unwrap();
    rig.folder.edit_config("[50, 70]", "[50, 65]");
    let rig = rig.restart().await;
    refused(rig.device("stv6888").resync().await, ErrorReason::OutsideLimits);
    assert_eq!(rig.sent("stv6888"), "0346");
}

#[tokio::test]
async fn an_error_carries_google_rpc_details() {
    let rig = Rig::new().await;
    let request = v1::SetRequest {
        device: "stv6888".into(),
        assignments: vec![code("pcc", 200)],
        options: None,
    };
    let status = DeviceServiceClient::new(rig.channel().await).set(request).await.unwrap_err();
    assert_eq!(status.code(), tonic::Code::InvalidArgument);
    assert_eq!(status.get_details_bad_request().unwrap().field_violations[0].field, "pcc");
    let info = status.get_details_error_info().unwrap();
    assert_eq!((info.domain.as_str(), info.reason.as_str()), ("crtbench", "BAD_VALUE"));
    assert_eq!(
        ["device", "field", "seq"].map(|key| info.metadata[key].as_str()),
        ["stv6888", "pcc", "6"]
    );
}

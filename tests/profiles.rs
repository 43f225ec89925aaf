//! Profiles through the API. The forms of their files are tested beside the reader.

use crtbench_client::v1::diff_profile_request::Against;
use crtbench_client::version;
use futures_util::future::join_all;

use crate::support::*;

#[tokio::test]
async fn applying_is_one_recorded_set_that_names_the_version() {
    let rig = Rig::new().await;
    let device = rig.device("stv6888");
    assert_eq!(import(&rig, "m", "stv6888", "v_size,70\nh_pos,33").await.unwrap().version, 1);
    assert_eq!(import(&rig, "m", "stv6888", "H POS;21h\nV SIZE;70").await.unwrap().version, 1);
    assert_eq!(import(&rig, "m", "stv6888", "v_size,71\npcc,3").await.unwrap().version, 2);
    let rig = rig.restart().await;
    refused(device.apply_profile(latest("m")).await, ErrorReason::Stale);
    device.resync().await.unwrap();
    rig.folder.forget_sent();

    let record = device.apply_profile(version("m", 1)).await.unwrap().record.unwrap();
    assert_eq!(rig.sent("stv6888"), "0142 0746");
    assert_eq!(
        (&*record.action, &*record.details["profile"], &*record.details["version"]),
        ("set", "m", "1")
    );
    let diff = async |against| {
        let found = rig.diff_profile(latest("m"), against).await.unwrap().into_iter();
        found
            .map(|each| format!("{} {:?} {:?}", each.field, each.profile_code, each.other_code))
            .collect::<Vec<_>>()
    };
    assert_eq!(
        diff(Against::Other(version("m", 1))).await,
        ["h_pos None Some(33)", "pcc Some(3) None", "v_size Some(71) Some(70)"]
    );
    assert_eq!(
        diff(Against::Device("stv6888".into())).await,
        ["pcc Some(3) Some(64)", "v_size Some(71) Some(70)"]
    );
    refused(device.apply_profile(version("m", 3)).await, ErrorReason::NotFound);
    refused(rig.device("stv2216").apply_profile(latest("m")).await, ErrorReason::WrongChip);
}

#[tokio::test]
async fn a_refused_file_or_profile_leaves_nothing_behind() {
    let rig = Rig::new().await;
    let error =
        refused(import(&rig, "m", "stv6888", "v_size,1\nh_pos,300").await, ErrorReason::BadFile);
    assert_has(&error, "line 2: h_pos=300");
    refused(import(&rig, "a@b", "stv6888", "v_size,1").await, ErrorReason::BadRequest);
    assert_eq!(rig.profiles().await.unwrap(), []);
    assert_eq!(rig.last_record().await.result(), RequestResult::Refused);

    import(&rig, "m", "stv6888", "v_size,1\nb_ref,71").await.unwrap();
    refused(import(&rig, "m", "stv2216", "hue,1").await, ErrorReason::WrongChip);
    refused(rig.device("stv6888").apply_profile(latest("m")).await, ErrorReason::OutsideLimits);
    assert_eq!(rig.sent("stv6888"), "");
}

#[tokio::test]
async fn a_profile_saved_from_a_running_set_switches_nothing_on() {
    let rig = Rig::new().await;
    for chip in CHIPS {
        let device = rig.device(chip);
        device.inject(warm_up(0)).await.unwrap();
        device.start().await.unwrap();
        device.save_profile(chip, Some("PAL")).await.unwrap();
        device.stop().await.unwrap();
        let before = device.inspect().await.unwrap().registers;
        device.apply_profile(latest(chip)).await.unwrap();
        assert_eq!(device.inspect().await.unwrap().registers, before, "{chip}");
        assert_eq!(device.get().await.unwrap().mode, "PAL");
    }
    let saved = rig.profile(latest("stv6888")).await.unwrap().settings;
    assert!(saved.contains_key("b_ref") && !saved.contains_key("h_duty"));

    import(&rig, "lit", "stv6888", "blank_mode = 0\nv_size = 1").await.unwrap();
    assert_has(
        &rig.device("stv6888").apply_profile(latest("lit")).await.unwrap().note,
        "blank_mode",
    );
    assert_eq!(setting(&rig.device("stv6888"), "blank_mode").await, 1);
}

#[tokio::test]
async fn versions_are_numbered_once_through_races_and_repeats() {
    let rig = Rig::new().await;
    let saver = rig.device("stv6888").with_request_id("save");
    let applier = rig.device("stv6888").with_request_id("apply");
    saver.save_profile("m", None).await.unwrap();
    applier.apply_profile(latest("m")).await.unwrap();
    let files: Vec<_> = (0..11).map(|code| format!("v_size,{code}")).collect();
    join_all(files.iter().map(|file| import(&rig, "m", "stv6888", file))).await;

    let rig = rig.restart().await;
    assert_eq!(saver.save_profile("m", None).await.unwrap().profile.unwrap().version, 1);
    refused(saver.save_profile("n", None).await, ErrorReason::RequestIdReused);
    assert!(applier.apply_profile(latest("m")).await.unwrap().repeated);
    let versions = rig.profile_versions("m").await.unwrap().into_iter().map(|each| each.version);
    assert_eq!(versions.collect::<Vec<_>>(), (1..=12).collect::<Vec<_>>());
}

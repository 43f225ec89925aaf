//! Profiles through the API. The forms of their files are tested beside the reader.

use std::fs;
use std::path::Path;

use crtbench_client::v1::diff_profile_request::Against;
use crtbench_client::version;
use futures_util::future::join_all;
use serde_json::json;

use crate::cli::{json_of, simulated_bench};
use crate::support::*;

const TWO_MODES: &str = "Item,PAL,640x480@60\nV.SIZE,70,62\nH-PHASE,33,40";

fn request(name: &str, table: impl Into<Vec<u8>>) -> v1::ImportProfilesRequest {
    let (name, chip, content) = (name.into(), "stv6888".into(), table.into());
    v1::ImportProfilesRequest { name, chip, content, ..Default::default() }
}

fn because(reason: &str) -> v1::WriteOptions {
    v1::WriteOptions { reason: reason.into(), ..Default::default() }
}

/// Such as `m-PAL@1 PAL h_pos=33 v_size=70`.
fn summary(profile: &v1::Profile) -> String {
    let v1::Profile { name, version, mode, settings, .. } = profile;
    let values = settings.iter().map(|(field, code)| format!(" {field}={code}"));
    format!("{name}@{version} {mode}").trim_end().to_owned() + &values.collect::<String>()
}

fn summaries(reply: &v1::ImportProfilesResponse) -> Vec<String> {
    reply.profiles.iter().map(|each| summary(each.profile.as_ref().unwrap())).collect()
}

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

#[tokio::test]
async fn a_table_of_modes_is_one_record_and_a_profile_for_each() {
    let rig = Rig::new().await;
    let options = Some(v1::WriteOptions { request_id: "once".into(), ..Default::default() });
    let once = v1::ImportProfilesRequest { options, ..request("m", TWO_MODES) };
    let reply = rig.import_profiles(once.clone()).await.unwrap();
    let expected =
        ["m-PAL@1 PAL h_pos=33 v_size=70", "m-640x480-60@1 640x480@60 h_pos=40 v_size=62"];
    assert_eq!(summaries(&reply), expected);
    assert_eq!(rig.last_record().await.details["m-PAL@1"], "for PAL: h_pos=33, v_size=70");

    let rig = rig.restart().await;
    let changed = rig.import_profiles(request("m", TWO_MODES.replace("62", "63"))).await.unwrap();
    let numbered =
        |each: &v1::ImportedProfile| (each.profile.as_ref().unwrap().version, each.is_new);
    assert_eq!(changed.profiles.iter().map(numbered).collect::<Vec<_>>(), [(1, false), (2, true)]);
    let repeat = rig.import_profiles(once).await.unwrap();
    assert!(repeat.receipt.unwrap().repeated);
    assert_eq!(repeat.profiles, reply.profiles);

    let rig = rig.restart().await;
    let stored: Vec<_> = rig.profiles().await.unwrap().iter().map(summary).collect();
    assert_eq!(stored, ["m-640x480-60@2 640x480@60 h_pos=40 v_size=63", expected[0]]);
}

#[tokio::test]
async fn if_one_mode_cannot_be_stored_none_is() {
    let rig = Rig::new().await;
    import(&rig, "m-640x480-60", "stv2216", "hue,1").await.unwrap();
    refused(rig.import_profiles(request("m", TWO_MODES)).await, ErrorReason::WrongChip);
    refused(
        rig.import_profiles(request("n", TWO_MODES.replace("62", "620"))).await,
        ErrorReason::BadFile,
    );
    let alike = rig.import_profiles(request("n", "Item,PAL B,PAL/B\nv_size,1,2")).await;
    assert_has(&refused(alike, ErrorReason::BadRequest), "would both be stored as n-PAL-B");
    let error = refused(import(&rig, "n", "stv6888", TWO_MODES).await, ErrorReason::BadFile);
    assert_has(&error, "several modes (PAL, 640x480@60)");
    assert_eq!(rig.restart().await.profiles().await.unwrap().len(), 1);
}

#[tokio::test]
async fn a_dry_run_gives_the_same_reading_and_leaves_no_trace() {
    let rig = Rig::new().await;
    let before = rig.last_record().await;
    let dry = |table| v1::ImportProfilesRequest { dry_run: true, ..request("m", table) };
    let preview = rig.import_profiles(dry(TWO_MODES)).await.unwrap();
    refused(rig.import_profiles(dry("v_size,300")).await, ErrorReason::BadFile);
    assert_eq!((rig.profiles().await.unwrap(), rig.last_record().await), (vec![], before));
    assert_eq!(preview.receipt, None);

    let stored = rig.import_profiles(request("m", TWO_MODES)).await.unwrap();
    assert_eq!(summaries(&stored), summaries(&preview));
    assert_eq!(stored.profiles[1].values, preview.profiles[1].values);
}

#[tokio::test]
async fn a_retired_version_can_be_read_but_is_never_applied_released_or_the_latest() {
    let rig = Rig::new().await;
    let device = rig.device("stv6888");
    import(&rig, "m", "stv6888", "v_size,70").await.unwrap();
    import(&rig, "m", "stv6888", "v_size,46").await.unwrap();
    refused(rig.retire_profile("m", Some(2), because(" ")).await, ErrorReason::BadRequest);
    refused(rig.retire_profile("m", Some(3), because("x")).await, ErrorReason::NotFound);
    let once = v1::WriteOptions { request_id: "once".into(), ..because("it was hex") };
    let reply = rig.retire_profile("m", Some(2), once.clone()).await.unwrap();
    assert_eq!(reply.receipt.unwrap().note, "the latest version is m@1");
    let record = rig.last_record().await;
    assert_eq!(
        [&record.action, &record.details["profile"], &record.details["versions"], &record.reason],
        ["profile_retire", "m", "2", "it was hex"]
    );

    let rig = rig.restart().await;
    assert_eq!(rig.retire_profile("m", Some(2), once).await.unwrap().profiles, reply.profiles);
    refused(rig.retire_profile("m", Some(2), because("again")).await, ErrorReason::WrongState);
    device.resync().await.unwrap();
    rig.folder.forget_sent();
    let error = refused(device.apply_profile(version("m", 2)).await, ErrorReason::WrongState);
    assert_has(&error, "(it was hex); the latest version is m@1");
    let release = rig.release_profile(version("m", 2), Default::default()).await;
    assert_has(&refused(release, ErrorReason::WrongState), "m@2 was retired by");
    device.apply_profile(latest("m")).await.unwrap();
    assert_eq!(rig.sent("stv6888"), "0746");

    let retired = rig.profile(version("m", 2)).await.unwrap();
    assert_eq!(
        (retired.settings["v_size"], &*retired.retirement.unwrap().reason),
        (46, "it was hex")
    );
    assert_eq!(rig.profiles().await.unwrap()[0].version, 1);
    assert_eq!(import(&rig, "m", "stv6888", "v_size,46").await.unwrap().version, 3);
}

#[tokio::test]
async fn retiring_a_whole_profile_frees_its_name_but_not_its_numbers() {
    let rig = Rig::new().await;
    for size in 1..=3 {
        import(&rig, "m", "stv6888", &format!("v_size,{size}")).await.unwrap();
    }
    rig.retire_profile("m", Some(2), because("a typo")).await.unwrap();
    let reply = rig.retire_profile("m", None, because("the wrong chip")).await.unwrap();
    assert_eq!(reply.profiles.iter().map(|each| each.version).collect::<Vec<_>>(), [1, 3]);

    let rig = rig.restart().await;
    assert_eq!(rig.profiles().await.unwrap(), []);
    assert_has(
        &refused(rig.profile(latest("m")).await, ErrorReason::WrongState),
        "m has no version in use",
    );
    let versions = rig.profile_versions("m").await.unwrap().into_iter();
    let reasons: Vec<_> = versions.map(|each| each.retirement.unwrap().reason).collect();
    assert_eq!(reasons, ["the wrong chip", "a typo", "the wrong chip"]);
    assert_eq!(import(&rig, "m", "stv2216", "hue,1").await.unwrap().version, 4);
}

#[tokio::test]
async fn a_released_profile_is_retired_on_one_station_and_corrected_by_another_release() {
    let Some(line) = postgres::Postgres::new().await else { return };
    let station = async |name: &str| {
        line.query(&format!("CREATE ROLE {name} SUPERUSER LOGIN")).await;
        let folder = Folder::new(&format!("line = {{ url = '{}' }}", line.url(name)), "");
        folder.edit_config("station = 'test'", &format!("station = '{name}'"));
        let rig = Rig::on(folder).await;
        let is_online = async || rig.line_status().await.unwrap().state() == v1::LineState::Online;
        until("the line", is_online).await;
        rig.initialized().await
    };
    let (first, second) = (station("one").await, station("two").await);
    import(&first, "m", "stv6888", "v_size,70").await.unwrap();
    first.release_profile(latest("m"), Default::default()).await.unwrap();
    let reply = first.retire_profile("line/m", Some(1), because("a doubt")).await.unwrap();
    assert_has(&reply.receipt.unwrap().note, "Only this station has retired it");
    refused(first.device("stv6888").apply_profile(latest("line/m")).await, ErrorReason::WrongState);
    until("the copy", async || second.profile(latest("line/m")).await.is_ok()).await;
    second.device("stv6888").apply_profile(latest("line/m")).await.unwrap();

    let again = first.release_profile(latest("m"), Default::default()).await.unwrap();
    assert_eq!(summary(&again.profile.unwrap()), "line/m@2 v_size=70");
    first.device("stv6888").apply_profile(latest("line/m")).await.unwrap();
}

#[test]
fn the_command_shows_how_it_read_a_file_and_takes_the_flags_that_settle_a_doubt() {
    let folder = Folder::new("", "");
    let server = simulated_bench(&folder);
    let file = folder.path("m9.csv");
    fs::write(&file, "Item,Range,Before,After\nV.SIZE,00-7F,40,46\nPIN AMP,00-7F,40,33").unwrap();
    let import = format!("profile import m9 {} --chip stv6888", file.display());
    assert_has(
        &server.run(&import).unwrap_err(),
        "(`Before`) or column 4 (`After`); pick one with --column",
    );
    let import = import + " --column after";
    assert_has(&server.run(&import).unwrap_err(), "--radix hex or --radix decimal");
    let import = import + " --radix hex";
    assert_eq!(
        server.run(&format!("{import} --dry-run")).unwrap().lines().collect::<Vec<_>>(),
        [
            "Would store m9@1: 2 fields of the stv6888",
            "  from column 4 (`After`)",
            "  read as hex, since --radix says so",
            "",
            "LINE  NAME     WRITTEN  FIELD   CODE  MATCHED",
            "2     V.SIZE   46       v_size  70",
            "3     PIN AMP  33       pcc     51    by alias",
            "",
            "This was a dry run, so nothing was stored.",
        ]
    );
    assert_eq!(json_of(&server, "profile list"), json!([]));

    let stored = json_of(&server, &import);
    assert_eq!(stored["settings"], json!({ "pcc": 51, "v_size": 70 }));
    assert_eq!(stored["reading"], stored["profiles"][0]["reading"]);
    assert_eq!(
        stored["reading"]["values"][1],
        json!({ "line": 3, "name": "PIN AMP", "cell": "33", "field": "pcc", "code": 51, "by_alias": true })
    );
    assert_has(&server.run("profile retire m9@1").unwrap_err(), "--reason");
    assert_has(&server.run("profile retire m9@1 --reason typo").unwrap(), "Retired m9@1");
    assert_has(&server.run("profile list m9").unwrap(), ": typo");
    assert_eq!(json_of(&server, "profile show m9@1")["retired"]["reason"], "typo");
}

/// The tables are not part of the repository. `CRTBENCH_TABLES` names their folder.
#[tokio::test]
async fn the_sample_tables_give_their_known_results() {
    let Some(folder) = std::env::var_os("CRTBENCH_TABLES") else {
        // Not `eprintln!`, which the test harness would hide.
        let notice = b"skipped the sample tables, since CRTBENCH_TABLES is not set\n";
        return std::io::Write::write_all(&mut std::io::stderr(), notice).unwrap();
    };
    let rig = Rig::new().await;
    let read = async |file: &str| {
        let table = fs::read(Path::new(&folder).join(file)).unwrap();
        rig.import_profiles(v1::ImportProfilesRequest { dry_run: true, ..request("m", table) })
            .await
    };
    for (file, expected) in [
        ("register-column.csv", &["m@1 h_pos=33 v_size=70"][..]),
        ("hex-title.csv", &["m@1 h_pos=33 pcc=51 v_size=70"]),
        ("service-manual.csv", &["m@1 h_pos=33 h_size=60 pcc=51 v_size=70"]),
        ("fixed-width.txt", &["m@1 h_pos=33 v_size=70"]),
        ("makers-names.csv", &["m@1 h_pos=33 keyst=64 pcc=51 v_size=70"]),
        (
            "mode-column.csv",
            &["m-640x480@1 640x480 h_pos=33 v_size=70", "m-800x600@1 800x600 h_size=40 pcc=66"],
        ),
        ("mode-sections.toml", &["m-640x480@1 640x480 v_size=70", "m-800x600@1 800x600 h_pos=40"]),
        (
            "row-per-mode.csv",
            &[
                "m-640x480@1 640x480 h_pos=33 pcc=51 v_size=70",
                "m-800x600@1 800x600 h_pos=40 pcc=52 v_size=66",
            ],
        ),
        (
            "column-per-mode.csv",
            &[
                "m-640x480@1 640x480 h_pos=33 pcc=51 v_size=70",
                "m-800x600@1 800x600 h_pos=40 pcc=52 v_size=66",
                "m-1024x768@1 1024x768 h_pos=48 pcc=55 v_size=62",
            ],
        ),
    ] {
        assert_eq!(summaries(&read(file).await.unwrap()), expected, "{file}");
    }
    assert_has(&refused(read("hex-range.csv").await, ErrorReason::BadFile), "--radix hex");
    assert_has(
        &refused(read("two-values.csv").await, ErrorReason::BadFile),
        "(`Initial value`) or column 3 (`Adjusted value`); pick one with --column",
    );
}

//! A unit's values, on their way into its EEPROM and out of it.

use crtbench_client::map_file;
use crtbench_client::v1::{StoredState, Verdict, WriteProtection};

use super::*;
use crate::findings::kinds;

async fn adjust(bench: &Bench, serial: &str, v_size: u32) {
    bench.unit(serial).begin(["stv6888"]).await.unwrap();
    bench.device("stv6888").initialize([code("v_size", v_size)]).await.unwrap();
}

async fn rig_with(settings: &str) -> Rig {
    let rig = Rig::with(&format!("{settings}\n{}", fitted("24c04"))).await;
    import_map(&rig, MAP).await.unwrap();
    adjust(&rig, "A", 70).await;
    rig
}

async fn load(bench: &Bench, serial: &str, mode: Option<&str>) -> Result<v1::Receipt, Error> {
    bench.unit(serial).load("nvm", stored_map("m", 0), "stv6888", mode).await
}

fn forced() -> (v1::ProgramUnitRequest, v1::LoadUnitRequest) {
    let (serial, eeprom, map, force) =
        ("A".to_owned(), "nvm".to_owned(), Some(stored_map("m", 0)), true);
    let (device, mode, options) = ("stv6888".into(), None, None);
    let load = v1::LoadUnitRequest {
        serial: serial.clone(),
        eeprom: eeprom.clone(),
        map: map.clone(),
        device,
        mode,
        force,
        options,
        lease_ids: Vec::new(),
    };
    (v1::ProgramUnitRequest { serial, eeprom, map, force, ..Default::default() }, load)
}

async fn standing(bench: &Bench) -> (StoredState, Vec<String>) {
    let report = bench.unit("A").report().await.unwrap();
    (report.stored[0].state(), kinds(&report.findings))
}

#[tokio::test]
async fn on_the_simulated_bench_a_unit_comes_back_from_a_power_cut_with_the_same_picture() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = binary("crtbench-server");
    command.args(["--sim", "--listen", "127.0.0.1:0"]).current_dir(folder.path());
    let picture = async |server: &Process| {
        let request = v1::GetPictureRequest { device: "stv6888".into() };
        let mut client =
            v1::simulator_service_client::SimulatorServiceClient::new(channel(&server.url).await);
        client.get_picture(request).await.unwrap().into_inner()
    };
    let server = Process::try_server(&mut command).unwrap();
    for line in
        ["unit begin SN1 --device stv6888", "init stv6888", "start stv6888", "align stv6888"]
    {
        server.run(line).unwrap();
    }
    let aligned = picture(&server).await;
    assert_has(
        &server.run("unit program SN1 --eeprom nvm --map example").unwrap(),
        "read back and verified",
    );
    assert_has(&server.run("unit report SN1").unwrap(), "nvm holds the unit's final values");
    drop(server);

    // Only the set is left: the station starts with a new log.
    let is_log = |path: &std::path::PathBuf| path.extension().is_none_or(|ending| ending != "bin");
    let files = fs::read_dir(folder.path()).unwrap().map(|entry| entry.unwrap().path());
    files.filter(is_log).for_each(|path| fs::remove_file(path).unwrap());
    let server = Process::try_server(&mut command).unwrap();
    server.run("unit begin SN1 --device stv6888").unwrap();
    assert_ne!(picture(&server).await.rows, aligned.rows);
    server.run("unit load SN1 --eeprom nvm --map example --device stv6888").unwrap();
    assert!(!picture(&server).await.lit);
    server.run("start stv6888").unwrap();
    assert_eq!(picture(&server).await, aligned);
}

#[tokio::test]
async fn programming_changes_the_maps_bytes_and_keeps_the_rest() {
    let rig = rig_with("").await;
    let mut old = vec![0x80; 512];
    write(&rig, &old).await.unwrap();
    rig.device("stv6888").set([code("h_pos", 1)]).await.unwrap();
    let receipt = program(&rig, "A").await.unwrap();
    assert_has(&receipt.note, "no place for these adjustments: stv6888.h_pos");
    assert_has(&receipt.note, "stv6888.b_ref is guarded, and went from 128 to 60");
    [old[0x0f], old[0x110], old[0x10], old[0x7f]] = [0xc6, 0xc6, 60, 0xa3];
    old[0x20..0x28].copy_from_slice(b"A       ");
    assert_eq!((cells(&rig).await, &*receipt.record.unwrap().details["map"]), (old, "m@1"));
    assert_has(&load(&rig, "A", None).await.unwrap().note, "no place for the unit's h_pos=1");
}

#[tokio::test]
async fn values_that_are_missing_in_doubt_or_beyond_the_limits_are_not_stored() {
    let mut rig = rig_with("").await;
    let chip = rig.device("stv6888");
    chip.inject(nack(0, 4)).await.unwrap();
    chip.set([code("v_size", 71)]).await.unwrap_err();
    assert_has(&refused(program(&rig, "A").await, ErrorReason::WrongState), "in doubt");
    chip.resync().await.unwrap();
    chip.initialize([]).await.unwrap();
    assert_has(
        &refused(program(&rig, "A").await, ErrorReason::WrongState),
        "Initialize has put the defaults",
    );
    chip.set([code("b_ref", 68)]).await.unwrap();

    rig.folder.edit_config("[50, 70]", "[50, 65]");
    rig = rig.restart().await;
    assert_has(&refused(program(&rig, "A").await, ErrorReason::OutsideLimits), "b_ref=68");
    rig.unit("A").end(Verdict::Abort).await.unwrap();
    rig.unit("B").begin(["stv6888"]).await.unwrap();
    rig.device("stv6888").initialize([]).await.unwrap();
    assert_has(&refused(program(&rig, "B").await, ErrorReason::WrongState), "never been adjusted");
    rig.unit("B").end(Verdict::Abort).await.unwrap();
    adjust(&rig, "too long a serial", 1).await;
    assert_has(
        &refused(program(&rig, "too long a serial").await, ErrorReason::BadRequest),
        "room for 8",
    );
    assert_eq!(cells(&rig).await, [0xff; 512]);
}

#[tokio::test]
async fn each_mode_has_its_own_place_and_a_common_field_must_agree_among_them() {
    let rig = rig_with("").await;
    let entry =
        |mode, at| format!("{{ chip = 'stv6888', field = 'h_size', mode = '{mode}', at = {at} }},");
    import_map(
        &rig,
        &MAP.replace("value = [", &format!("value = [{}{}", entry("vga", 1), entry("svga", 2))),
    )
    .await
    .unwrap();
    let chip = rig.device("stv6888");
    chip.select_mode("vga").await.unwrap();
    chip.set([code("h_size", 10), code("v_size", 71)]).await.unwrap();
    assert_has(
        &refused(program(&rig, "A").await, ErrorReason::WrongState),
        "not been adjusted in mode svga",
    );
    chip.select_mode("svga").await.unwrap();
    chip.set([code("h_size", 20), code("v_size", 72)]).await.unwrap();
    assert_has(
        &refused(program(&rig, "A").await, ErrorReason::WrongState),
        "(71 in vga, 72 in svga)",
    );
    chip.set([code("v_size", 71)]).await.unwrap();
    program(&rig, "A").await.unwrap();
    assert_eq!(cells(&rig).await[1..3], [10, 20]);

    chip.initialize([]).await.unwrap();
    assert_has(
        &refused(load(&rig, "A", None).await, ErrorReason::BadRequest),
        "choose one with --mode",
    );
    refused(load(&rig, "A", Some("xga")).await, ErrorReason::NotFound);
    assert_eq!(load(&rig, "A", Some("vga")).await.unwrap().record.unwrap().mode, "vga");
    assert_eq!((setting(&chip, "h_size").await, setting(&chip, "v_size").await), (10, 71));
    assert_eq!(standing(&rig).await, (StoredState::Current, vec![]));
}

#[tokio::test]
async fn contents_that_do_not_fit_the_map_are_refused_unless_forced() {
    let rig = rig_with("").await;
    let other = map_file(format!("# no golden image\n{MAP}"));
    assert_has(
        &refused(rig.unit("A").program("nvm", other).await, ErrorReason::WrongContents),
        "blank",
    );
    refused(rig.load_unit(forced().1).await, ErrorReason::WrongContents);
    let wrong_part = map_file(MAP.replace("24c04", "24c08"));
    refused(rig.unit("A").program("nvm", wrong_part).await, ErrorReason::WrongChip);
    assert_eq!(
        program(&rig, "A").await.unwrap().record.unwrap().details["started_from"],
        "the golden image"
    );

    let good = cells(&rig).await;
    for (changes, words) in [
        (&[(0x7f, 1)][..], "the sum8 at 0x7F"),
        (&[(0x110, 1)], "70 at 0x0F, and 71 at 0x110"),
        (&[(0x20, 1), (0x7f, 1)], "it holds the serial B"),
    ] {
        let mut image = good.clone();
        changes.iter().for_each(|&(at, more)| image[at] += more);
        write(&rig, &image).await.unwrap();
        assert_has(&refused(load(&rig, "A", None).await, ErrorReason::WrongContents), words);
        assert_has(&rig.load_unit(forced().1).await.unwrap().note, words);
    }
    assert_has(&refused(program(&rig, "A").await, ErrorReason::WrongUnit), "it holds the serial B");
    write(&rig, &noise(512, 1)).await.unwrap();
    assert_has(&refused(program(&rig, "A").await, ErrorReason::WrongContents), "not the set's map");
    rig.program_unit(forced().0).await.unwrap();
    load(&rig, "A", None).await.unwrap();
}

#[tokio::test]
async fn a_load_keeps_to_the_limits_and_leaves_the_outputs_off() {
    let rig = rig_with("").await;
    let chip = rig.device("stv6888");
    program(&rig, "A").await.unwrap();
    chip.set([code("v_size", 1)]).await.unwrap();
    chip.start().await.unwrap();
    let repeatable = rig.unit("A").with_options(with_id("load"));
    for is_repeat in [false, true] {
        let receipt = repeatable.load("nvm", stored_map("m", 0), "stv6888", None).await.unwrap();
        assert_eq!(
            (receipt.repeated, rig.last_record().await.action),
            (is_repeat, "unit_restore".into())
        );
    }
    assert!(!outputs_on(&chip).await && setting(&chip, "v_size").await == 70);
    refused(chip.with_request_id("load").restore("A", None).await, ErrorReason::RequestIdReused);
    refused(load(&rig, "B", None).await, ErrorReason::WrongUnit);

    let mut image = cells(&rig).await;
    [image[0x10], image[0x7f]] = [100, image[0x7f].wrapping_add(40)];
    write(&rig, &image).await.unwrap();
    rig.sent("stv6888");
    assert_has(&refused(rig.load_unit(forced().1).await, ErrorReason::OutsideLimits), "b_ref=100");
    assert_eq!(rig.sent("stv6888"), "");
}

#[tokio::test]
async fn the_report_says_whether_the_stored_values_are_still_the_final_ones() {
    let rig = rig_with("unit.on_findings = 'refuse'").await;
    let (chip, faulty) = (rig.device("stv6888"), |state| (state, vec!["not_stored".to_owned()]));
    inject(&rig, Inject::WriteProtection(WriteProtection::Ignores.into())).await;
    refused(program(&rig, "A").await, ErrorReason::WriteProtected);
    assert_eq!(standing(&rig).await, faulty(StoredState::NotProgrammed));
    inject(&rig, Inject::WriteProtection(0)).await;
    program(&rig, "A").await.unwrap();
    assert_eq!(standing(&rig).await, (StoredState::Current, vec![]));

    chip.set([code("v_size", 71)]).await.unwrap();
    assert_eq!(standing(&rig).await, faulty(StoredState::Outdated));
    let message = refused(rig.unit("A").end(Verdict::Pass).await, ErrorReason::Findings);
    assert_has(&message, "v_size is stored as 70, and is now 71");
    chip.set([code("v_size", 70)]).await.unwrap();
    tear(&rig, &noise(512, 1)).await;
    assert_eq!(standing(&rig).await, faulty(StoredState::HalfWritten));
    refused(program(&rig, "A").await, ErrorReason::HalfWritten);
    refused(load(&rig, "A", None).await, ErrorReason::HalfWritten);
    rig.eeprom("nvm").restore(None).await.unwrap();
    assert_eq!(standing(&rig).await, (StoredState::Current, vec![]));

    write(&rig, &noise(512, 1)).await.unwrap();
    assert_eq!(standing(&rig).await, faulty(StoredState::NotProgrammed));
    let options = v1::WriteOptions { reason: "the maker's image".into(), ..Default::default() };
    rig.unit("A").with_options(options).end(Verdict::Pass).await.unwrap();
    adjust(&rig, "A", 70).await;
    rig.unit("A").end(Verdict::Pass).await.unwrap();
    assert!(rig.unit("A").report().await.unwrap().findings[0].accepted);
}

#[tokio::test]
async fn an_operator_can_store_only_what_an_engineer_has_stored_and_undo_only_a_torn_write() {
    let rig = SecureRig::with(&fitted("24c04")).await;
    let (operator, engineer) = (rig.by_token("operator").await, rig.by_token("engineer").await);
    import_map(&engineer, MAP).await.unwrap();
    adjust(&operator, "A", 70).await;
    let (unit, eeprom) = (operator.unit("A"), operator.eeprom("nvm"));
    unit.program("nvm", map_file(MAP.replace('\n', "\r\n"))).await.unwrap();
    let (stored, other) = (cells(&operator).await, || map_file(MAP.replace("0x10", "0x11")));
    let golden =
        v1::ProgramUnitRequest { force: false, golden: Some(image_file([0; 512])), ..forced().0 };
    for result in [
        unit.program("nvm", other()).await,
        unit.load("nvm", other(), "stv6888", None).await,
        operator.program_unit(forced().0).await,
        operator.load_unit(forced().1).await,
        operator.program_unit(golden).await,
        eeprom.write(image_file(noise(512, 1))).await,
        eeprom.restore(None).await,
    ] {
        assert_has(&refused(result, ErrorReason::Denied), "takes the role of engineer");
    }
    tear(&engineer, &noise(512, 1)).await;
    refused(eeprom.restore(Some(status(&operator).await.backup_seq)).await, ErrorReason::Denied);
    eeprom.restore(None).await.unwrap();
    assert_eq!(cells(&operator).await, stored);

    // A stored map is no way round the role that a guarded field takes.
    engineer.device("stv6888").set([code("b_ref", 55)]).await.unwrap();
    assert_has(&refused(load(&operator, "A", None).await, ErrorReason::Denied), "b_ref is guarded");
    let options = v1::WriteOptions { reason: "it is wrong".into(), ..Default::default() };
    engineer.retire_map(v1::MapRef { name: "m".into(), version: 1 }, options).await.unwrap();
    assert_has(&refused(program(&operator, "A").await, ErrorReason::WrongState), "was retired");
    refused(unit.program("nvm", map_file(MAP)).await, ErrorReason::Denied);

    import_map(&engineer, MAP).await.unwrap();
    unit.end(Verdict::Abort).await.unwrap();
    assert_has(&refused(program(&operator, "A").await, ErrorReason::Denied), "not begun on it");
}

#[tokio::test]
async fn maps_keep_their_versions_across_a_restart_apart_from_profiles() {
    let rig = rig_with("").await;
    import(&rig, "m", "stv6888", "v_size = 1").await.unwrap();
    assert_eq!(import_map(&rig, MAP).await.unwrap().version, 1);
    assert_eq!(import_map(&rig, &MAP.replace("0x10", "0x11")).await.unwrap().version, 2);
    assert_has(
        &refused(import_map(&rig, &MAP.replace("0x10", "0x0F")).await, ErrorReason::BadFile),
        "line 6",
    );
    let bad_golden = import_map(&rig, &MAP.replace("sum8", "notsum8")).await;
    assert_has(&refused(bad_golden, ErrorReason::BadFile), "the golden image does not fit");

    for (name, golden, words) in [("m.toml", 0, "taken for a file"), ("m", 0xff, "is blank")] {
        let (name, content, golden) = (name.into(), MAP.into(), Some(image_file([golden; 512])));
        let refusal =
            rig.import_map(v1::ImportMapRequest { name, content, golden, options: None }).await;
        assert_has(&refusal.unwrap_err().to_string(), words);
    }

    let rig = rig.restart().await;
    let first = rig.map(v1::MapRef { name: "m".into(), version: 1 }).await.unwrap();
    assert_eq!((first.map.unwrap().text, first.golden), (format!("{MAP}\n"), vec![0; 512]));
    assert_eq!(
        (rig.map_versions("m").await.unwrap().len(), rig.profiles().await.unwrap().len()),
        (2, 1)
    );
}

#[tokio::test]
async fn a_read_that_finds_other_values_counts_against_the_unit_but_the_sets_own_bytes_do_not() {
    let rig = rig_with("").await;
    program(&rig, "A").await.unwrap();
    let good = cells(&rig).await;
    for (at, state) in [
        (0x1ff, StoredState::Current),
        (0x110, StoredState::NotProgrammed),
        (0x1fe, StoredState::Current),
    ] {
        alter_unseen(&rig, &good, at).await;
        assert_eq!(standing(&rig).await.0, state, "{at}");
    }
    write(&rig, &[0; 512]).await.unwrap();
    rig.eeprom("nvm").restore(None).await.unwrap();
    assert_eq!(standing(&rig).await.0, StoredState::Current);

    // A visit that finds this is no mere second scan.
    rig.unit("A").end(Verdict::Pass).await.unwrap();
    rig.unit("A").begin(["nvm"]).await.unwrap();
    inject(&rig, Inject::Erase(v1::Erase {})).await;
    rig.eeprom("nvm").read().await.unwrap();
    rig.unit("A").end(Verdict::Abort).await.unwrap();
    assert_eq!(standing(&rig).await, (StoredState::NotProgrammed, vec!["not_stored".into()]));
}

#[tokio::test]
async fn the_end_of_a_unit_waits_for_a_write_and_judges_what_it_left() {
    let rig = rig_with("").await;
    inject(&rig, Inject::WriteCycle(std::time::Duration::from_millis(20).try_into().unwrap()))
        .await;
    let end = async {
        until("the write", async || rig.device("nvm").inspect().await.unwrap().write_count > 0)
            .await;
        rig.unit("A").end(Verdict::Pass).await.unwrap().remove(0).record.unwrap()
    };
    let (programmed, end) = tokio::join!(program(&rig, "A"), end);
    assert!(programmed.is_ok() && end.findings().is_empty(), "{end:?}");
}

#[tokio::test]
async fn each_request_takes_its_own_lease_from_among_the_callers() {
    let rig = rig_with("").await;
    let lease = async |name| rig.device(name).acquire_lease(PATIENCE, "").await.unwrap().id;
    let options = v1::WriteOptions { lease_id: lease("stv6888").await, ..Default::default() };
    let unit = rig.unit("A").with_options(options);
    unit.program("nvm", stored_map("m", 0)).await.unwrap();
    let both = unit.with_lease(lease("nvm").await);
    refused(unit.program("nvm", stored_map("m", 0)).await, ErrorReason::LeaseHeld);
    both.program("nvm", stored_map("m", 0)).await.unwrap();
    both.load("nvm", stored_map("m", 0), "stv6888", None).await.unwrap();
}

#[tokio::test]
async fn two_parts_of_one_kind_in_a_set_are_kept_apart() {
    let folder = Folder::new(
        &fitted("24c04").replace("}]", "}, { name = 'other', bus = 'stv2216', part = '24c04' }]"),
        "",
    );
    let rig = Rig::on(folder).await;
    import_map(&rig, MAP).await.unwrap();
    rig.unit("A").begin(["other"]).await.unwrap();
    adjust(&rig, "A", 70).await;
    tear(&rig, &noise(512, 1)).await;
    rig.unit("A").program("other", stored_map("m", 0)).await.unwrap();
    let report = rig.unit("A").report().await.unwrap();
    let states: Vec<_> = report.stored.iter().map(|each| (&*each.eeprom, each.state())).collect();
    assert_eq!(states, [("nvm", StoredState::HalfWritten), ("other", StoredState::Current)]);
}

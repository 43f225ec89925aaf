//! Serials as they are scanned, and as an older server stored them.

use crtbench_client::v1::Verdict;
use crtbench_server::audit::{self, IfUnwritable, Intent, Log, Outcome};
use futures_util::TryStreamExt;

use crate::findings::height;
use crate::support::*;

pub const FRAMED: &str = "\x02]C0SN-1\u{200b}\x03";

/// Adds a visit to a log that no server has open, as a server that cleaned no serial did.
pub async fn old_visit(folder: &Folder, serial: &str) {
    let log = Log::open(&folder.path("audit.db")).await.unwrap();
    for action in ["unit_begin", "set", "unit_end"] {
        let (action, unit, station) = (action.into(), serial.into(), folder.config().station);
        let [chip, device] = ["stv2216"; 2].map(String::from);
        let (simulated, time) = (true, audit::now());
        let intent =
            Intent { action, chip, device, simulated, station, time, unit, ..Intent::default() };
        let length = crtbench_server::chip::Chip::named("stv2216").unwrap().map.image_length();
        let outcome = Outcome { registers: vec![0; length], ..Outcome::default() };
        log.note(&intent, &outcome, None, IfUnwritable::Drop).await.unwrap();
    }
    log.close().await;
}

pub async fn begin_and_end(bench: &Bench, serial: &str) -> v1::Receipt {
    let receipt = bench.unit(serial).begin(["stv2216"]).await.unwrap().remove(0);
    bench.unit(serial).end(Verdict::Abort).await.unwrap();
    receipt
}

#[tokio::test]
async fn a_scanned_serial_is_the_one_on_the_label_on_every_route() {
    let rig = Rig::new().await;
    let options = v1::WriteOptions { request_id: "end".into(), ..Default::default() };
    let (scanned, device) = (rig.unit(FRAMED), rig.device("stv2216"));
    scanned.begin(["stv2216"]).await.unwrap();
    assert_eq!(device.initialize([]).await.unwrap().record.unwrap().unit, "SN-1");
    rig.unit("*SN-1*").measure([height(230.0)]).await.unwrap();
    device.restore(FRAMED, None).await.unwrap();
    for is_repeat in [false, true] {
        let receipts = scanned.with_options(options.clone()).end(Verdict::Pass).await.unwrap();
        assert_eq!(receipts[0].repeated, is_repeat);
    }
    for serial in ["SN-1", FRAMED] {
        assert_eq!(rig.unit(serial).report().await.unwrap().serial, "SN-1");
        let history = rig.unit(serial).history().await.unwrap().try_collect::<Vec<_>>().await;
        let filter = Some(v1::RecordFilter { unit: serial.into(), ..Default::default() });
        let page = rig.records(v1::ListRecordsRequest { filter, ..Default::default() }).await;
        assert_eq!((history.unwrap().len(), page.unwrap().records.len()), (5, 5));
    }

    let unclear = rig.unit("SN\x1b[2J");
    assert_has(&refused(unclear.begin(["stv2216"]).await, ErrorReason::BadRequest), "U+001B");
    assert_eq!(rig.last_record().await.result(), RequestResult::Refused);
    refused(unclear.report().await, ErrorReason::BadRequest);
    refused(device.select_mode("VGA\u{200b}").await, ErrorReason::BadRequest);
}

#[tokio::test]
async fn a_unit_that_was_stored_with_its_framing_is_found_by_its_label_and_stays_one_unit() {
    let folder = Folder::new("", "");
    for serial in [FRAMED, "SN\x1b2", "SN-3", "*SN-3*"] {
        old_visit(&folder, serial).await;
    }
    let rig = Rig::on(folder).await;
    assert_eq!(begin_and_end(&rig, "SN-1").await.record.unwrap().unit, FRAMED);
    rig.device("stv2216").restore("SN-1", None).await.unwrap();
    for serial in [FRAMED, "SN-1", "*SN-1*"] {
        let report = rig.unit(serial).report().await.unwrap();
        assert_eq!((report.visits.len(), report.caveats), (2, vec![]));
    }
    begin_and_end(&rig, "SN\x1b2").await;
    assert_eq!(rig.unit("SN\x1b2").report().await.unwrap().visits.len(), 2);

    for (serial, other) in [("SN-3", "`*SN-3*`"), ("*SN-3*", "`SN-3`")] {
        let report = rig.unit(serial).report().await.unwrap();
        assert_eq!(report.serial, serial);
        assert_has(&report.caveats[0], other);
    }
}

#[tokio::test]
async fn a_new_serial_that_differs_from_a_known_one_only_in_case_is_remarked() {
    let mut rig = Rig::new().await;
    // The first is looked for before it is indexed, and the second after.
    for (known, restarts) in [("Sn-1a", false), ("Monitor-Ärger-Nummer-7b", true)] {
        assert_eq!(begin_and_end(&rig, known).await.note, "");
        if restarts {
            rig = rig.restart().await;
        }
        let (typed, remark) =
            (known.to_uppercase(), format!("only in case from the known unit `{known}`"));
        assert_has(&refused(rig.unit(&typed).report().await, ErrorReason::NotFound), &remark);
        assert!(!begin_and_end(&rig, &typed[..typed.len() - 1]).await.note.contains("case"));
        assert_has(&begin_and_end(&rig, &typed).await.note, &remark);
        assert!(!begin_and_end(&rig, &typed).await.note.contains("case"));
    }
    rig.unit("ab").begin(["stv2216"]).await.unwrap();
    assert_has(
        &refused(rig.unit("AB").end(Verdict::Pass).await, ErrorReason::WrongUnit),
        "but ab is",
    );
}

#[tokio::test]
async fn a_station_begins_only_serials_that_match_its_pattern_and_still_finds_the_others() {
    let folder = Folder::new(r"unit.serial_pattern = 'SN-\d{4}|TEST'", "");
    old_visit(&folder, "old").await;
    let rig = Rig::on(folder).await;
    for serial in ["SN-1042", "\x02TEST\x03"] {
        begin_and_end(&rig, serial).await;
    }
    for serial in ["RMA-78", "SN-10420", "A TEST", "sn-1042"] {
        let message = refused(rig.unit(serial).begin(["stv2216"]).await, ErrorReason::BadRequest);
        assert_has(&message, r"pattern for serials, `SN-\d{4}|TEST`");
    }
    assert_eq!(rig.unit("old").report().await.unwrap().visits.len(), 1);

    rig.folder.edit_config("|TEST", ")|(TEST");
    let error = crtbench_server::Config::load(&rig.folder.path("bench.toml")).unwrap_err();
    assert_has(&error.to_string(), "bench.toml:4:23: ");
    assert_has(&error.to_string(), "is not a regular expression: unopened group");
}

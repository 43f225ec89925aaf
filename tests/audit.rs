//! The audit log.

use crtbench_server::audit::{FieldChange, IfUnwritable, Intent, Log, Outcome};
use jiff::Timestamp;
use sqlx::{Connection, SqliteConnection};

use crate::support::*;

pub async fn open_database(folder: &Folder) -> SqliteConnection {
    SqliteConnection::connect(folder.path("audit.db").to_str().unwrap()).await.unwrap()
}

/// The seqs that match, fetched in small pages.
pub async fn query(bench: &Bench, filter: v1::RecordFilter, newest_first: bool) -> Vec<u64> {
    let mut request = v1::ListRecordsRequest {
        filter: Some(filter),
        page_size: 7,
        newest_first,
        ..Default::default()
    };
    let mut seqs = Vec::new();
    loop {
        let page = bench.records(request.clone()).await.unwrap();
        assert!(page.records.len() == 7 || page.next_page_token.is_empty());
        seqs.extend(page.records.iter().map(|record| record.seq));
        if page.next_page_token.is_empty() {
            return seqs;
        }
        request.page_token = page.next_page_token;
    }
}

#[tokio::test]
async fn a_record_says_who_sent_what_and_outlives_the_server() {
    let rig = Rig::new().await;
    let before = Timestamp::now().as_second();
    let receipt =
        rig.device("stv6888").with_reason("too short").set([code("v_size", 70)]).await.unwrap();
    let record = rig.restart().await.log().await.remove(5);
    assert_eq!(Some(&record), receipt.record.as_ref());

    assert!((before..=Timestamp::now().as_second()).contains(&record.time.unwrap().seconds));
    let texts = [&record.station, &record.device, &record.caller, &record.action, &record.reason];
    assert_eq!(texts, ["test", "stv6888", "anonymous@127.0.0.1", "set", "too short"]);
    assert_eq!((record.seq, record.simulated, record.result()), (6, true, RequestResult::Ok));
    assert_eq!(
        record.changes,
        [v1::FieldChange { field: "v_size".into(), old: Some(64), new: 70 }]
    );
    assert_eq!(
        record.writes,
        [v1::BusWrite { bytes: vec![0x07, 0x46], outcome: WriteOutcome::Acked.into(), retries: 0 }]
    );
}

#[tokio::test]
async fn the_database_itself_refuses_to_change_or_remove_an_entry() {
    let rig = Rig::new().await;
    let mut database = open_database(&rig.folder).await;
    for sql in ["UPDATE entries SET body = '{}'", "DELETE FROM entries"] {
        assert_has(
            &sqlx::query(sql).execute(&mut database).await.unwrap_err().to_string(),
            "append-only",
        );
    }
}

#[tokio::test]
async fn queries_follow_seq_however_the_clock_jumped() {
    let seconds = |seq: u64| (seq * 7919 % 600).cast_signed();
    let folder = Folder::new("", "");
    let log = Log::open(&folder.path("audit.db")).await.unwrap();
    for seq in 1..=700 {
        let intent = Intent {
            time: Timestamp::from_second(seconds(seq)).unwrap(),
            device: CHIPS[seq as usize % 5].into(),
            changes: vec![FieldChange {
                field: ["pcc", "hue", "tcc"][seq as usize % 3].into(),
                old: None,
                new: 0,
            }],
            ..Default::default()
        };
        log.note(&intent, &Outcome::default(), None, IfUnwritable::Drop);
    }
    log.close().await;
    let rig = Rig::on(folder).await;
    // This one is too new to be in the search tables.
    refused(rig.device("stv6888").initialize([code("pcc", 999)]).await, ErrorReason::BadValue);

    let time = |seconds| Some(prost_types::Timestamp { seconds, nanos: 0 });
    let both =
        v1::RecordFilter { device: "stv6888".into(), field: "pcc".into(), ..Default::default() };
    let period = v1::RecordFilter { since: time(119), until: time(238), ..Default::default() };
    let cases: [(_, Vec<u64>); 3] = [
        (
            v1::RecordFilter { device: "stv2162".into(), ..Default::default() },
            (5..=700).step_by(5).collect(),
        ),
        (both, (6..=700).step_by(15).chain([701]).collect()),
        (period, (1..=700).filter(|&seq| (119..238).contains(&seconds(seq))).collect()),
    ];
    for (filter, mut expected) in cases {
        assert_eq!(query(&rig, filter.clone(), false).await, expected);
        expected.reverse();
        assert_eq!(query(&rig, filter, true).await, expected);
    }
    assert!(rig.log().await.iter().map(|record| record.seq).eq(1..=701));
    let request = v1::ListRecordsRequest { page_token: "next".into(), ..Default::default() };
    refused(rig.records(request).await, ErrorReason::BadRequest);
}

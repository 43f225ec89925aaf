//! The hash chain, and backups.

use std::fs;

use crtbench_server::audit::{Filter, Log, Order};
use futures_util::TryStreamExt;
use sqlx::Connection;

use crate::audit::open_database;
use crate::support::*;

/// 305 records, which is more than one page of the check. Record `n` is links `2n-1` and `2n`.
/// The shutdown then adds a Stop.
async fn long_log() -> (Folder, v1::ChainLink) {
    let rig = Rig::new().await;
    for index in 0..300 {
        rig.device("stv6888").set([code("v_size", index % 100)]).await.unwrap();
    }
    let verdict = rig.verify_log(None).await.unwrap();
    assert_eq!((verdict.records, &*verdict.fault), (305, ""));
    (rig.shut_down().await, verdict.head.unwrap())
}

/// A server on a copy of the log, after somebody has run this on the file.
async fn tampered(original: &Folder, sql: &'static str) -> Rig {
    Rig::on(tampered_copy(original, sql).await).await
}

async fn tampered_copy(original: &Folder, sql: &'static str) -> Folder {
    let folder = Folder::new("", "");
    fs::copy(original.path("audit.db"), folder.path("audit.db")).unwrap();
    let mut file = open_database(&folder).await;
    for sql in
        ["DROP TRIGGER entries_are_never_changed; DROP TRIGGER entries_are_never_removed", sql]
    {
        sqlx::raw_sql(sql).execute(&mut file).await.unwrap();
    }
    file.close().await.unwrap();
    folder
}

#[tokio::test]
async fn the_check_names_the_first_record_that_was_tampered_with() {
    let (folder, head) = long_log().await;
    for (sql, seq, expected) in [
        (
            "UPDATE entries SET body = replace(body, 'v_size', 'h_size') WHERE seq >= 280",
            280,
            "edited",
        ),
        ("UPDATE entries SET body = replace(body, 'acked', 'failed') WHERE seq = 9", 9, "edited"),
        ("UPDATE entries SET body = CAST(x'ff' AS TEXT) WHERE seq = 305", 305, "edited"),
        ("UPDATE entries SET hash = x'00' WHERE link = 610", 305, "edited"),
        ("DELETE FROM entries WHERE seq = 251", 251, "removed"),
        ("DELETE FROM entries WHERE seq = 1", 1, "removed"),
        ("DELETE FROM entries WHERE seq = 40 AND kind = 'outcome'", 40, "removed"),
        ("UPDATE entries SET link = link + 1000 WHERE seq = 7", 7, "moved"),
        (
            "UPDATE entries SET seq = -seq WHERE seq IN (20, 21); \
             UPDATE entries SET seq = 41 + seq WHERE seq < 0",
            20,
            "moved",
        ),
        ("UPDATE search_keys SET bits = bits & ~(1 << 35) WHERE block = 1", 99, "hidden"),
        ("DELETE FROM search_seqs WHERE seq = 12", 12, "hidden"),
        ("UPDATE search_seqs SET outcome = NULL WHERE seq = 13", 13, "hidden"),
        ("UPDATE search_seqs SET intent = 1 WHERE seq = 14", 14, "hidden"),
        ("DELETE FROM search_seqs WHERE seq = 306", 306, "hidden"),
    ] {
        let rig = tampered(&folder, sql).await;
        let verdict = rig.verify_log(Some(head.clone())).await.unwrap();
        assert_has(&verdict.fault, expected);
        assert_eq!(verdict.fault_seq, seq, "{sql}: {}", verdict.fault);
        assert!(rig.log().await.len() >= 304, "{sql}");
    }
}

#[tokio::test]
async fn no_edit_of_the_index_makes_up_a_record_or_an_outcome_or_has_a_seq_used_twice() {
    let (folder, _) = long_log().await;
    let read_after = async |sql: &'static str| {
        let copy = tampered_copy(&folder, "DELETE FROM entries WHERE link = 610").await;
        let log = Log::open(&copy.path("audit.db")).await.unwrap();
        // The first pass of the index would mend some of these.
        log.sync().await;
        sqlx::raw_sql(sql).execute(&mut open_database(&copy).await).await.unwrap();
        let (mut reader, all) = (log.reader().await.unwrap(), Filter::default());
        let page = reader.page(&all, 0..=u64::MAX, Order::OldestFirst, 999).await.unwrap();
        Vec::from_iter(page.into_iter().map(|each| format!("{:?}", each.record)))
    };
    let honest = read_after("SELECT 1").await;
    assert_eq!(honest.len(), 306);
    assert_has(&honest[304], "outcome: None");
    for sql in [
        "INSERT INTO search_seqs VALUES (900, 1, 2)",
        "INSERT INTO search_seqs VALUES (307, 1, 2), (90000, 999999, NULL)",
        "UPDATE search_seqs SET outcome = intent WHERE seq = 305",
        "UPDATE search_seqs SET outcome = 2 WHERE seq = 305",
        "UPDATE search_progress SET link = 0; DELETE FROM search_seqs WHERE seq = 12",
        "UPDATE search_progress SET link = 0; UPDATE search_seqs SET outcome = 1 WHERE seq = 12",
    ] {
        assert!(read_after(sql).await == honest, "{sql}");
    }
    for sql in ["DELETE FROM search_seqs", "INSERT INTO search_seqs VALUES (900, 1, 2)"] {
        let rig = tampered(&folder, sql).await;
        let receipt = rig.device("an5163k").stop().await.unwrap();
        assert_eq!(receipt.record.unwrap().seq, 307, "{sql}");
    }
}

#[tokio::test]
async fn a_cut_tail_shows_only_against_a_head_noted_earlier() {
    let (folder, head) = long_log().await;
    let rig =
        tampered(&folder, "DELETE FROM entries WHERE seq > 303; UPDATE documents SET body = '?'")
            .await;
    assert_eq!(rig.verify_log(None).await.unwrap().fault, "");
    let verdict = rig.verify_log(Some(head.clone())).await.unwrap();
    assert_has(&verdict.fault, "cut short");
    assert_eq!(verdict.fault_seq, 304);

    let rig = rig.initialized().await;
    assert_has(&rig.verify_log(Some(head.clone())).await.unwrap().fault, "rewritten");
    let filter = Some(v1::RecordFilter { device: "stv2162".into(), ..Default::default() });
    let page = rig.records(v1::ListRecordsRequest { filter, ..Default::default() }).await.unwrap();
    assert_eq!(page.records.len(), 2);
    let seqs: Vec<_> = rig.log().await.iter().map(|record| record.seq).collect();
    assert_eq!(seqs, Vec::from_iter(1..=303 + CHIPS.len() as u64));
    assert_eq!(rig.verify_log(None).await.unwrap().fault, "");

    let honest = Rig::on(folder).await.initialized().await;
    assert_eq!(honest.verify_log(Some(head)).await.unwrap().fault, "");
}

#[tokio::test]
async fn the_log_is_filtered_by_unit_and_by_caller() {
    let rig = Rig::new().await;
    rig.unit("A").begin(["stv6888"]).await.unwrap();
    rig.device("stv6888").inject(TRIP).await.unwrap();
    until("the server's Stop", async || rig.last_record().await.action == "stop").await;
    rig.device("an5163k").stop().await.unwrap();
    // The second round finds them through the index, which a restart brings up to date.
    let mut rig = rig;
    for _ in 0..2 {
        for (unit, caller, expected) in [
            ("A", "", "unit_begin trip stop"),
            ("A", "anonymous@127.0.0.1", "unit_begin"),
            ("", "server", "trip stop"),
            ("B", "", ""),
        ] {
            let filter =
                v1::RecordFilter { unit: unit.into(), caller: caller.into(), ..Default::default() };
            let found = rig.export(filter).await.unwrap().map_ok(|each| each.action);
            assert_eq!(found.try_collect::<Vec<_>>().await.unwrap().join(" "), expected);
        }
        rig = rig.restart().await;
    }
}

#[tokio::test]
async fn a_backup_taken_under_load_restores_whole() {
    let rig = Rig::new().await;
    import(&rig, "m", "stv6888", "v_size,70").await.unwrap();
    rig.unit("A").begin(["stv2216"]).await.unwrap();
    let device = rig.device("stv6888");
    let writing = async {
        loop {
            device.set([code("h_pos", 33)]).await.unwrap();
        }
    };
    let copying = async {
        until("some writes", async || rig.log().await.len() > 20).await;
        rig.backup().await.unwrap().try_collect::<Vec<_>>().await.unwrap()
    };
    let parts = tokio::select! { parts = copying => parts, () = writing => unreachable!() };
    assert!(!rig.folder.path("audit.db-copy").exists());

    let folder = Folder::new("", "");
    fs::write(
        folder.path("audit.db"),
        parts.iter().flat_map(|part| part.data.clone()).collect::<Vec<_>>(),
    )
    .unwrap();
    let (restored, head) = (Rig::on(folder).await, parts.last().unwrap().head.clone());
    let verdict = restored.verify_log(head.clone()).await.unwrap();
    assert_eq!((&*verdict.fault, &verdict.head), ("", &head));
    assert_eq!(rig.verify_log(head).await.unwrap().fault, "");
    assert_eq!(restored.log().await[..20], rig.log().await[..20]);
    assert_eq!(restored.device("stv2216").get().await.unwrap().unit, "A");
    let device = restored.device("stv6888");
    device.resync().await.unwrap();
    device.apply_profile(latest("m")).await.unwrap();
    let chip = device.inspect().await.unwrap().settings;
    assert_eq!((chip["h_pos"], chip["v_size"]), (33, 70));
}

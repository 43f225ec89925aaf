//! Logs that are not what the line has.

use std::fs;

use crtbench_client::Named;

use super::*;

fn because(reason: &str) -> v1::WriteOptions {
    v1::WriteOptions { reason: reason.into(), ..Default::default() }
}

async fn tamper(folder: &Folder, sql: &'static str) {
    let mut file = open_database(folder).await;
    let unlock = "DROP TRIGGER entries_are_never_changed; DROP TRIGGER entries_are_never_removed";
    for sql in [unlock, sql] {
        sqlx::raw_sql(sql).execute(&mut file).await.unwrap();
    }
    file.close().await.unwrap();
}

#[tokio::test]
async fn a_restored_backup_overwrites_nothing_and_can_rejoin_without_repeats() {
    let line = postgres!();
    let (rig, other) = (station(&line, "one").await, station(&line, "two").await);
    visit(&rig, "SN-1", 10).await;
    let folder = rig.shut_down().await;
    fs::copy(folder.path("audit.db"), folder.path("backup.db")).unwrap();
    let rig = Rig::on(folder).await;
    visit(&rig, "SN-1", 20).await;
    until_sent(&rig).await;
    assert_has(&refused(rig.rejoin_line(because("why")).await, ErrorReason::WrongState), "no need");
    let folder = rig.shut_down().await;
    let before = copied_entries(&line, "one").await;

    fs::rename(folder.path("backup.db"), folder.path("audit.db")).unwrap();
    let rig = Rig::on(folder).await;
    until_problem(&rig, LineState::Conflict, "only up to record 3").await;
    // The line has the newer visit, which the backup lacks.
    rig.device("stv6888").restore("SN-1", None).await.unwrap();
    assert_eq!(setting(&rig.device("stv6888"), "v_size").await, 20);
    // It is now longer than the line's copy, and still not the same log.
    visit(&rig, "SN-1", 30).await;
    let listed = &other.stations().await.unwrap()[0];
    assert_eq!(listed.state, "conflict");
    assert_has(&listed.problem, "restored from a backup");
    assert_eq!(copied_entries(&line, "one").await, before);

    refused(rig.rejoin_line(because("")).await, ErrorReason::BadRequest);
    rig.rejoin_line(because("restored")).await.unwrap();
    until_sent(&rig).await;
    let own = own_entries(&rig.folder).await;
    assert_eq!(copied_entries(&line, "one").await, [&before[..], &own[6..]].concat());
    let report = other.unit("SN-1").report().await.unwrap();
    assert_eq!((report.visits.len(), report.values[0].settings["v_size"]), (3, 30));
    assert_eq!(report.caveats, [""; 0]);
}

#[tokio::test]
async fn a_log_that_was_cut_edited_or_replaced_is_reported() {
    let line = postgres!();
    let mut folders = Vec::new();
    for name in ["cut", "edited", "unsent", "replaced"] {
        let rig = station(&line, name).await;
        if name == "unsent" {
            cut_off(&line, name).await;
        }
        visit(&rig, "SN-1", 10).await;
        folders.push(rig.shut_down().await);
    }
    let edit = "UPDATE entries SET body = replace(body, 'SN-1', 'SN-2') WHERE link = 3";
    tamper(&folders[0], "DELETE FROM entries WHERE seq = 3").await;
    tamper(&folders[1], edit).await;
    tamper(&folders[2], edit).await;
    fs::remove_file(folders[3].path("audit.db")).unwrap();
    let_in(&line, "unsent").await;

    let expected = [
        (LineState::Conflict, "only up to record 2"),
        (LineState::Online, "record 2"),
        (LineState::Conflict, "damaged after record 1"),
        (LineState::Conflict, "this log is another one"),
    ];
    for (folder, (state, problem)) in folders.into_iter().zip(expected) {
        let rig = Rig::on(folder).await;
        until_problem(&rig, state, problem).await;
        let listed = async || {
            rig.stations().await.unwrap().into_iter().find(|each| each.problem.contains(problem))
        };
        let expected = state.name();
        until("it listed", async || listed().await.is_some_and(|each| each.state == expected))
            .await;
        rig.shut_down().await;
    }
    assert_eq!(line.query("SELECT DISTINCT unit FROM records").await, ["SN-1"]);
    assert_eq!(copied_entries(&line, "cut").await.len(), 6);
}

#[tokio::test]
async fn a_second_station_with_the_name_is_turned_away_even_with_an_empty_log() {
    let line = postgres!();
    let first = station(&line, "one").await;
    let second = Rig::on(folder(&line, "one").await).await;
    let cause = format!("another station named one is running at {}", first.url());
    until_problem(&second, LineState::Conflict, &cause).await;
    assert_has(
        &refused(second.rejoin_line(because("mine")).await, ErrorReason::WrongState),
        &cause,
    );

    visit(&second, "SN-2", 20).await;
    visit(&first, "SN-1", 10).await;
    until_sent(&first).await;
    assert_eq!(copied_entries(&line, "one").await, own_entries(&first.folder).await);
    assert_has(&first.stations().await.unwrap()[0].problem, &second.url());
    assert_has(&first.unit("SN-1").report().await.unwrap().caveats[0], "turned away");
}

#[tokio::test]
async fn a_backup_from_the_middle_of_a_visit_does_not_bring_older_values_back() {
    let line = postgres!();
    let rig = station(&line, "one").await;
    adjust(&rig, "SN-1", 10).await;
    let folder = rig.shut_down().await;
    fs::copy(folder.path("audit.db"), folder.path("backup.db")).unwrap();
    let rig = Rig::on(folder).await;
    rig.device("stv6888").initialize([code("v_size", 20)]).await.unwrap();
    rig.unit("SN-1").end(v1::Verdict::Pass).await.unwrap();
    until_sent(&rig).await;
    let folder = rig.shut_down().await;

    fs::rename(folder.path("backup.db"), folder.path("audit.db")).unwrap();
    let rig = Rig::on(folder).await;
    rig.rejoin_line(because("restored")).await.unwrap();
    rig.unit("SN-1").end(v1::Verdict::Abort).await.unwrap();
    until_sent(&rig).await;
    assert_eq!(line.query(FINAL_SIZE).await, ["20"]);
    let restore = rig.device("stv6888").restore("SN-1", None).await;
    assert_has(&refused(restore, ErrorReason::Incomplete), "backup");
}

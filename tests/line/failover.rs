//! Released profiles, when the database loses what it had committed.

use crtbench_client::version;

use super::*;

async fn fail_over(line: &mut Postgres) {
    line.switch_to_standby().await;
    assert_eq!(line.query("SELECT pg_promote()::text").await, ["true"]);
}

/// Waits for the station's copy of a version of `line/p`.
async fn height(bench: &Bench, number: u32) -> u32 {
    until("the copy", async || bench.profile(version("line/p", number)).await.is_ok()).await;
    bench.profile(version("line/p", number)).await.unwrap().settings["v_size"]
}

async fn heights(line: &Postgres) -> Vec<String> {
    line.query(
        "SELECT version || ': ' || (body::json #>> '{settings,v_size}') FROM profiles ORDER BY 1",
    )
    .await
}

#[tokio::test]
async fn a_version_that_a_failover_lost_comes_back_and_keeps_its_number() {
    let mut line = postgres!();
    let (first, second) = (station(&line, "one").await, station(&line, "two").await);
    release(&first, 10).await.unwrap();
    let second = second.shut_down().await;
    line.make_standby();
    assert_eq!(release(&first, 20).await.unwrap(), 2);

    fail_over(&mut line).await;
    let second = Rig::on(second).await;
    assert_eq!(release(&second, 30).await.unwrap(), 3);
    for rig in [&first, &second] {
        assert_eq!([height(rig, 2).await, height(rig, 3).await], [20, 30]);
    }
    until_sent(&first).await;
    assert_eq!(copied_entries(&line, "one").await, own_entries(&first.folder).await);
}

#[tokio::test]
async fn nothing_is_released_after_a_failover_while_a_station_that_may_know_more_is_off() {
    let mut line = postgres!();
    let first = station(&line, "one").await.shut_down().await;
    let second = station(&line, "two").await.shut_down().await;
    station(&line, "scrapped").await.shut_down().await;
    // The standby has every station as shut down, and never hears that one ran again.
    line.make_standby();
    let first = Rig::on(first).await;
    assert_eq!(release(&first, 10).await.unwrap(), 1);
    let first = first.shut_down().await;

    fail_over(&mut line).await;
    let second = Rig::on(second).await;
    assert_has(&refused(release(&second, 20).await, ErrorReason::WrongState), "only one, scrapped");
    let first = Rig::on(first).await;
    until_sent(&first).await;
    assert_eq!(heights(&line).await, ["1: 10"]);
    let refusal = refused(release(&second, 20).await, ErrorReason::WrongState);
    line.query(remedy(&refusal, "DELETE")).await;
    assert_eq!(release(&second, 20).await.unwrap(), 2);
}

#[tokio::test]
async fn a_clean_restart_waits_only_for_stations_that_were_running() {
    let mut line = postgres!();
    let (first, _second) = (station(&line, "one").await, station(&line, "two").await);
    station(&line, "off").await.shut_down().await;
    cut_off(&line, "two").await;
    assert_eq!(release(&first, 10).await.unwrap(), 1);

    line.stop();
    line.start().await;
    assert_has(&refused(release(&first, 20).await, ErrorReason::WrongState), "only two still");
    let_in(&line, "two").await;
    until("the release", async || release(&first, 20).await.is_ok_and(|number| number == 2)).await;
}

#[tokio::test]
async fn a_database_that_was_made_afresh_gets_the_profiles_back_but_another_line_does_not() {
    let (line, other) = (postgres!(), postgres!());
    let rig = station(&line, "one").await;
    release(&rig, 10).await.unwrap();
    let moved = rig.shut_down().await;
    line.query("DROP SCHEMA public CASCADE; CREATE SCHEMA public").await;
    let rig = Rig::on(moved).await;
    until_sent(&rig).await;
    assert_eq!(heights(&line).await, ["1: 10"]);

    let moved = rig.shut_down().await;
    moved.edit_config(&line.url("one"), &other.url("admin"));
    let rig = Rig::on(moved).await;
    until_sent(&rig).await;
    let rig = rig.restart().await;
    assert_eq!(release(&rig, 20).await.unwrap(), 2);
    assert_eq!(heights(&other).await, ["2: 20"]);
}

#[tokio::test]
async fn a_station_that_has_another_meaning_for_a_version_does_not_use_it() {
    let mut line = postgres!();
    let second = station(&line, "two").await.shut_down().await;
    // The standby never hears of the first station, so nothing waits for it.
    line.make_standby();
    let first = station(&line, "one").await;
    release(&first, 10).await.unwrap();
    let first = first.shut_down().await;
    fail_over(&mut line).await;
    let second = Rig::on(second).await;
    assert_eq!(release(&second, 20).await.unwrap(), 1);

    line.query("CREATE ROLE one SUPERUSER LOGIN").await;
    let first = Rig::on(first).await;
    until_problem(&first, LineState::Online, "line/p@1 is not the one").await;
    cut_off(&line, "one").await;
    let first = first.restart().await.initialized().await;
    for reference in [latest("line/p"), version("line/p", 1)] {
        refused(first.device("stv6888").apply_profile(reference).await, ErrorReason::WrongState);
    }
    assert_eq!(first.sent("stv6888"), "");

    let_in(&line, "one").await;
    assert_eq!(release(&first, 20).await.unwrap(), 2);
    first.device("stv6888").apply_profile(latest("line/p")).await.unwrap();
    assert_eq!(first.sent("stv6888"), "0714");
}

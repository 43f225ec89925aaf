//! Following a unit from station to station.

use futures_util::TryStreamExt;

use super::*;

async fn stations_visited(bench: &Bench, serial: &str) -> (Vec<String>, String) {
    let replies: Vec<_> = bench.unit(serial).history().await.unwrap().try_collect().await.unwrap();
    let mut names: Vec<_> =
        replies.iter().map(|each| each.record.clone().unwrap().station).collect();
    names.dedup();
    (names, replies[0].caveats.join("; "))
}

async fn restored_size(bench: &Bench, serial: &str) -> u32 {
    bench.device("stv6888").restore(serial, None).await.unwrap();
    setting(&bench.device("stv6888"), "v_size").await
}

#[tokio::test]
async fn a_unit_is_restored_at_once_at_the_next_station_under_that_ones_limits() {
    let line = postgres!();
    let (first, folder) = (station(&line, "one").await, folder(&line, "two").await);
    folder.edit_config("limits = {", "limits = { v_size = [0, 80],");
    let second = Rig::on(folder).await;
    until_sent(&second).await;
    visit(&first, "SN-1", 70).await;
    second.unit("SN-1").begin(["stv6888"]).await.unwrap();
    assert_eq!(restored_size(&second, "SN-1").await, 70);
    assert!(!outputs_on(&second.device("stv6888")).await);
    second.unit("SN-1").end(v1::Verdict::Fail).await.unwrap();

    visit(&first, "SN-1", 90).await;
    refused(second.device("stv6888").restore("SN-1", None).await, ErrorReason::OutsideLimits);
    for rig in [&first, &second] {
        let (names, caveats) = stations_visited(rig, "SN-1").await;
        assert_eq!((names.join(" "), caveats), ("one two one".into(), String::new()));
    }
    refused(second.unit("SN-9").report().await, ErrorReason::NotFound);
}

#[tokio::test]
async fn visits_made_in_an_outage_are_ordered_whatever_the_clocks_and_the_arrivals() {
    let line = postgres!();
    let (mut servers, mut benches) = (Vec::new(), Vec::new());
    for (name, offset) in [("fast", "9000000"), ("slow", "-9000000")] {
        let folder = folder(&line, name).await;
        let mut command = Process::command(&folder);
        command.env("LD_PRELOAD", folder.compile("wrong_clock")).env("CLOCK_OFFSET", offset);
        let server = Process::try_server(&mut command).unwrap();
        benches.push(server.connect().await);
        until_sent(benches.last().unwrap()).await;
        cut_off(&line, name).await;
        servers.push((server, folder));
    }
    for (size, bench) in [(1, 0), (2, 1), (3, 0), (4, 1)] {
        visit(&benches[bench], "SN-1", size).await;
    }
    for (name, bench) in ["fast", "slow"].into_iter().zip(&benches).rev() {
        let_in(&line, name).await;
        until_sent(bench).await;
    }
    let (names, caveats) = stations_visited(&benches[0], "SN-1").await;
    assert_eq!((names.join(" "), caveats), ("fast slow fast slow".into(), String::new()));
    assert_eq!(restored_size(&benches[0], "SN-1").await, 4);
    let sql = "SELECT value || ' ' || (ended > now() - interval '1 hour') FROM final_values WHERE field = 'v_size'";
    assert_eq!(line.query(sql).await, ["4 true"]);
}

#[tokio::test]
async fn a_visit_that_has_not_arrived_whole_bars_a_restore_until_it_has() {
    let line = postgres!();
    let (first, second) = (station(&line, "one").await, station(&line, "two").await);
    adjust(&first, "SN-1", 10).await;
    until_sent(&first).await;
    cut_off(&line, "one").await;
    first.device("stv6888").set([code("v_size", 11)]).await.unwrap();
    first.unit("SN-1").end(v1::Verdict::Pass).await.unwrap();

    let device = second.device("stv6888");
    let message = refused(device.restore("SN-1", None).await, ErrorReason::Incomplete);
    assert_has(&message, "its visit to one has not ended, or has not arrived whole");
    assert_eq!(second.sent("stv6888"), "");
    assert_has(&stations_visited(&second, "SN-1").await.1, "from one: out of contact");
    let receipt = device.restore_incomplete("SN-1", None).await.unwrap();
    assert_has(&receipt.note, "there may be newer values");
    assert!(receipt.record.unwrap().details.contains_key("incomplete"));

    let_in(&line, "one").await;
    until_sent(&first).await;
    assert_eq!(restored_size(&second, "SN-1").await, 11);
}

#[tokio::test]
async fn with_the_line_away_only_the_visit_in_hand_is_restored() {
    let mut line = postgres!();
    let rig = station(&line, "one").await;
    visit(&rig, "SN-1", 10).await;
    line.kill();
    let device = rig.device("stv6888");
    assert_has(&stations_visited(&rig, "SN-1").await.1, "only this station's records");
    assert_has(&refused(device.restore("SN-1", None).await, ErrorReason::Incomplete), "away");
    refused(device.restore("SN-2", None).await, ErrorReason::LineUnavailable);
    adjust(&rig, "SN-1", 20).await;
    assert_eq!(restored_size(&rig, "SN-1").await, 20);
}

#[tokio::test]
async fn an_order_that_cannot_be_known_is_not_guessed() {
    let line = postgres!();
    let (first, second) = (station(&line, "one").await, station(&line, "two").await);
    cut_off(&line, "one").await;
    visit(&second, "SN-1", 20).await;
    visit(&first, "SN-1", 10).await;
    // The restart loses the count of how long ago its visit was.
    let first = first.restart().await;
    let_in(&line, "one").await;
    until_sent(&first).await;
    let restore = second.device("stv6888").restore("SN-1", None).await;
    assert_has(&refused(restore, ErrorReason::Incomplete), "is not certain");

    visit(&second, "SN-1", 30).await;
    assert_eq!(restored_size(&first, "SN-1").await, 30);
}

#[tokio::test]
async fn a_visit_that_nobody_ended_does_not_hide_the_next() {
    let line = postgres!();
    let (first, second) = (station(&line, "one").await, station(&line, "two").await);
    adjust(&first, "SN-1", 10).await;
    until_sent(&first).await;
    visit(&second, "SN-1", 20).await;
    let report = first.unit("SN-1").report().await.unwrap();
    assert_eq!((report.values[0].settings["v_size"], report.caveats), (20, vec![]));
    first.unit("SN-1").end(v1::Verdict::Abort).await.unwrap();
    until_sent(&first).await;
    assert_eq!(line.query(FINAL_SIZE).await, ["20"]);

    adjust(&first, "SN-2", 10).await;
    until_sent(&first).await;
    visit(&second, "SN-2", 20).await;
    assert_eq!(restored_size(&first, "SN-2").await, 20);
    first.device("stv6888").set([code("v_size", 30)]).await.unwrap();
    first.unit("SN-2").end(v1::Verdict::Pass).await.unwrap();
    refused(second.device("stv6888").restore("SN-2", None).await, ErrorReason::Incomplete);
}

#[tokio::test]
async fn a_device_whose_chip_is_changed_in_a_visit_does_not_jam_the_forwarding() {
    let line = postgres!();
    let rig = station(&line, "one").await;
    adjust(&rig, "SN-1", 10).await;
    rig.folder.edit_config("name = 'stv6888'\nchip", "name = 'other'\nchip");
    rig.folder.edit_config("name = 'cxa1870s'\nchip", "name = 'stv6888'\nchip");
    let rig = rig.restart().await;
    visit(&rig, "SN-1", 20).await;
    until_sent(&rig).await;
    assert_eq!(line.query(FINAL_SIZE).await, ["20", "10"]);
}

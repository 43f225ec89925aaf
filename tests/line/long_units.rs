//! Units with more records than a server should hold at once.

use std::fs;
use std::ops::Range;

use crtbench_server::audit::{self, Filter, IfUnwritable, Intent, Log, Outcome};
use crtbench_server::line::Line;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt};

use super::*;

/// Adds a visit to a log that no server has open. Its Sets are large, so that few are needed.
async fn write_visit(folder: &Folder, serial: &str, sets: Range<u32>) {
    let (log, station) =
        (Log::open(&folder.path("audit.db")).await.unwrap(), folder.config().station);
    let note = |action: &str, reason: String| {
        let intent = Intent {
            action: action.into(),
            chip: "stv6888".into(),
            device: "stv6888".into(),
            reason,
            simulated: true,
            station: station.clone(),
            time: audit::now(),
            unit: serial.into(),
            ..Intent::default()
        };
        let outcome = Outcome { registers: vec![0x3c; 24], ..Outcome::default() };
        log.note(&intent, &outcome, None, IfUnwritable::Drop)
    };
    let mut commits = vec![note("unit_begin", String::new())];
    commits.extend(sets.map(|number| note("set", format!("{number:1000}"))));
    commits.push(note("unit_end", String::new()));
    try_join_all(commits).await.unwrap();
    log.close().await;
}

/// Runs a station until the line has its whole log.
async fn forward(folder: Folder) -> Folder {
    let rig = Rig::on(folder).await;
    until_sent(&rig).await;
    rig.shut_down().await
}

/// The number that `write_visit` gave each Set.
fn numbers(replies: &[v1::HistoryResponse]) -> Vec<u32> {
    let records = replies.iter().filter_map(|reply| reply.record.as_ref());
    records.filter_map(|record| record.reason.trim().parse().ok()).collect()
}

async fn history(bench: &Bench, serial: &str) -> Vec<v1::HistoryResponse> {
    bench.unit(serial).history().await.unwrap().try_collect().await.unwrap()
}

fn peak_kilobytes(server: &Process) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let mut words = status.split_whitespace().skip_while(|&word| word != "VmHWM:");
    words.nth(1).unwrap().parse().unwrap()
}

#[tokio::test]
async fn a_long_unit_takes_no_more_memory_than_a_short_one() {
    let line = postgres!();
    let (there, here) = (folder(&line, "one").await, folder(&line, "two").await);
    for (folder, turn) in [(&there, 0), (&here, 1)] {
        write_visit(folder, "SHORT", turn * 500..(turn + 1) * 500).await;
        write_visit(folder, "LONG", turn * 4000..(turn + 1) * 4000).await;
    }
    forward(there).await;
    // The forwarding is over before the server starts, so that its peak hides nothing.
    let here = forward(here).await;
    let server = Process::server(&here);
    let bench = server.connect().await;
    until_sent(&bench).await;

    let mut peaks = Vec::new();
    for (serial, sets) in [("SHORT", 1000), ("LONG", 8000)] {
        assert_eq!(bench.unit(serial).report().await.unwrap().visits.len(), 2);
        let mut found = numbers(&history(&bench, serial).await);
        // Both visits were made before any contact, so either may come first.
        let first = found[0] as usize;
        found.rotate_left(first);
        assert!(found.into_iter().eq(0..sets));
        // The limits are checked last, once the made-up values have been found.
        let restore = bench.device("stv6888").restore_incomplete(serial, None).await;
        refused(restore, ErrorReason::OutsideLimits);
        peaks.push(peak_kilobytes(&server));
    }
    assert!(peaks[1] < peaks[0] + 5000, "the peaks were {peaks:?} kB");
}

#[tokio::test]
async fn stalled_readers_hold_up_nobody_and_get_the_history_as_it_was_when_they_asked() {
    let line = postgres!();
    let folder = folder(&line, "one").await;
    write_visit(&folder, "SN-1", 0..3500).await;
    let rig = Rig::on(folder).await;
    until_sent(&rig).await;

    // As many as there are connections for queries.
    let mut stalled = Vec::new();
    for _ in 0..4 {
        let bench = Bench::connect(rig.url()).await.unwrap();
        stalled.push(bench.unit("SN-1").history().await.unwrap());
    }
    let sessions = "SELECT count(*)::text FROM pg_stat_activity WHERE usename = 'one'";
    until("only the forwarder connected", async || line.query(sessions).await == ["1"]).await;
    visit(&rig, "SN-1", 10).await;
    until_sent(&rig).await;
    let report = rig.unit("SN-1").report().await.unwrap();
    assert_eq!((report.visits.len(), report.caveats), (2, vec![]));

    let replies: Vec<_> = stalled.remove(0).try_collect().await.unwrap();
    assert_eq!(replies.len(), 3502);
    assert!(numbers(&replies).into_iter().eq(0..3500));

    // A history that cannot be finished must not look whole.
    cut_off(&line, "one").await;
    let last = stalled.remove(0).collect::<Vec<_>>().await.pop().unwrap();
    refused(last, ErrorReason::LineUnavailable);
}

#[tokio::test]
async fn records_that_two_logs_share_are_listed_once() {
    let line = postgres!();
    let (original, clone) = (folder(&line, "one").await, folder(&line, "two").await);
    write_visit(&original, "SN-1", 0..450).await;
    fs::copy(original.path("audit.db"), clone.path("audit.db")).unwrap();
    write_visit(&original, "SN-2", 0..600).await;
    write_visit(&original, "SN-1", 450..700).await;
    write_visit(&clone, "SN-1", 700..950).await;
    let (original, clone) = (forward(original).await, forward(clone).await);

    for folder in [original, clone, folder(&line, "three").await] {
        let rig = Rig::on(folder).await;
        until_sent(&rig).await;
        let mut found = numbers(&history(&rig, "SN-1").await);
        found.sort_unstable();
        assert!(found.into_iter().eq(0..950));
        rig.shut_down().await;
    }
}

#[tokio::test]
async fn the_librarys_trail_has_every_record_and_with_the_line_away_the_given_ones() {
    let line = postgres!();
    let (there, here) = (folder(&line, "one").await, folder(&line, "two").await);
    write_visit(&there, "SN-1", 0..300).await;
    forward(there).await;
    write_visit(&here, "SN-1", 300..750).await;
    let here = forward(here).await;
    let log = Log::open(&here.path("audit.db")).await.unwrap();
    let link = Line::new(here.config().line.unwrap(), "two".into(), log.clone()).await.unwrap();
    let own = async || {
        let filter = Filter { unit: "SN-1".into(), ..Filter::default() };
        let records = log.reader().await.unwrap().stream(filter, 0).await.unwrap();
        records.try_collect().await.unwrap()
    };

    let trail = link.trail("SN-1", own().await).await;
    assert_eq!((trail.report().visits.len(), &trail.away), (2, &None));
    assert_eq!(trail.into_records().len(), 754);

    cut_off(&line, "two").await;
    let trail = link.trail("SN-1", own().await).await;
    let (doubts, are_grave) = trail.doubts_about(trail.report().final_values()[0]);
    assert_has(&doubts[0], "only this station's records");
    assert!(are_grave && trail.away.is_some());
    assert_eq!(trail.into_records().len(), 452);
}

#[tokio::test]
async fn a_report_whose_pages_fail_has_this_stations_records_and_says_so() {
    let line = postgres!();
    let (first, second) = (station(&line, "one").await, station(&line, "two").await);
    visit(&first, "SN-1", 10).await;
    visit(&second, "SN-1", 20).await;
    until_sent(&first).await;
    until_sent(&second).await;
    // The records are still found, but no page of them can be read.
    line.query("ALTER TABLE entries RENAME body TO hidden").await;

    let report = first.unit("SN-1").report().await.unwrap();
    assert_eq!((report.visits.len(), report.values[0].settings["v_size"]), (1, 10));
    assert_has(&report.caveats[0], "only this station's records");
}

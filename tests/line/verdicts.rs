//! The line's views against the report: verdicts, findings, modes and serials.

use crtbench_client::Named;
use crtbench_client::v1::Verdict;

use super::*;
use crate::findings::{height, kinds};
use crate::modes::{SIZES, modes, two_modes};
use crate::serials::{FRAMED, begin_and_end, old_visit};

/// The verdict and the kinds of its findings, once both views have been found to agree with the report.
async fn verdict(line: &Postgres, rig: &Rig) -> (Verdict, Vec<String>) {
    until_sent(rig).await;
    let report = rig.unit("A").report().await.unwrap();
    let texts = report.findings.iter().map(|each| each.text.clone());
    let expected = [report.verdict().name()].into_iter().chain(texts).collect::<Vec<_>>().join("|");
    for view in ["verdicts", "final_values"] {
        let sql = format!(
            "SELECT DISTINCT array_to_string(verdict || findings, '|') FROM {view} WHERE unit = 'A'"
        );
        assert_eq!(line.query(&sql).await, [&*expected], "{view}");
    }
    (report.verdict(), kinds(&report.findings))
}

#[tokio::test]
async fn a_unit_has_one_verdict_in_the_report_and_in_the_views() {
    let line = postgres!();
    let (first, second) = (station(&line, "one").await, station(&line, "two").await);
    adjust(&first, "A", 70).await;
    first.unit("A").measure([height(240.0)]).await.unwrap();
    first.unit("A").end(Verdict::Pass).await.unwrap();
    let marked = (Verdict::Pass, vec!["out_of_limits".to_owned()]);
    assert_eq!(verdict(&line, &first).await, marked);

    begin_and_end(&second, "A").await;
    assert_eq!(verdict(&line, &second).await, marked);
    second.unit("A").begin(["stv2216"]).await.unwrap();
    second.unit("A").measure([height(230.0)]).await.unwrap();
    second.unit("A").end(Verdict::Fail).await.unwrap();
    assert_eq!(verdict(&line, &second).await, (Verdict::Fail, vec!["not_initialized".into()]));
    assert_eq!(line.query("SELECT DISTINCT visit_verdict FROM final_values").await, ["pass"]);

    visit(&first, "A", 71).await;
    assert_eq!(verdict(&line, &first).await, (Verdict::Pass, vec!["failed_visit".into()]));
    adjust(&first, "A", 72).await;
    first.unit("A").end(Verdict::Abort).await.unwrap();
    assert_eq!(verdict(&line, &first).await.0, Verdict::Abort);
}

#[tokio::test]
async fn another_stations_finding_refuses_a_pass_and_with_the_line_away_the_record_says_so() {
    let mut line = postgres!();
    let (first, folder) = (station(&line, "one").await, folder(&line, "two").await);
    folder.edit_config("poll_ms", "unit.on_findings = 'refuse'\npoll_ms");
    let second = Rig::on(folder).await;
    until_sent(&second).await;
    adjust(&first, "A", 70).await;
    first.unit("A").measure([height(240.0)]).await.unwrap();
    first.unit("A").end(Verdict::Pass).await.unwrap();
    adjust(&second, "A", 70).await;
    assert_has(
        &refused(second.unit("A").end(Verdict::Pass).await, ErrorReason::Findings),
        "(one record",
    );

    line.kill();
    let record = second.unit("A").end(Verdict::Pass).await.unwrap().remove(0).record.unwrap();
    assert_has(&record.details["incomplete"], "only this station's records");
}

#[tokio::test]
async fn a_trim_at_the_next_station_keeps_the_modes_other_values_in_the_view_too() {
    let line = postgres!();
    let (first, second) = (station(&line, "one").await, station(&line, "two").await);
    two_modes(&first).await;
    first.unit("A").end(Verdict::Pass).await.unwrap();
    until_sent(&first).await;
    let device = second.device("stv6888");
    second.unit("A").begin(["stv6888"]).await.unwrap();
    device.restore("A", None).await.unwrap();
    device.select_mode("VGA").await.unwrap();
    device.set([code("v_size", 12)]).await.unwrap();
    second.unit("A").end(Verdict::Pass).await.unwrap();
    until_sent(&second).await;
    assert_eq!(modes(&second, SIZES).await, ["VGA [12, 11]", "XGA [20, 21]"]);
    let sql = "SELECT value::text FROM final_values WHERE field IN ('v_size', 'h_pos') ORDER BY mode, field DESC";
    assert_eq!(line.query(sql).await, ["12", "11", "20", "21"]);
}

#[tokio::test]
async fn another_stations_serials_are_known_by_their_label_and_their_case() {
    let line = postgres!();
    let old = folder(&line, "one").await;
    old_visit(&old, FRAMED).await;
    old_visit(&old, "Sn-2").await;
    let first = Rig::on(old).await;
    until_sent(&first).await;
    let second = station(&line, "two").await;
    assert_eq!(begin_and_end(&second, "SN-1").await.record.unwrap().unit, FRAMED);
    assert_eq!(second.unit("SN-1").report().await.unwrap().visits.len(), 2);
    assert_has(&begin_and_end(&second, "SN-2").await.note, "from the known unit `Sn-2`");
}

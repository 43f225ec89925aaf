//! Units that no run made.

use crtbench_client::v1::Verdict;

use super::script::{Run, Script, reading};
use super::*;

#[tokio::test]
async fn a_second_scan_changes_neither_a_verdict_nor_the_yield() {
    let rig = Rig::new().await;
    visit(&rig, "A", 50, Verdict::Pass).await;
    visit(&rig, "B", 51, Verdict::Fail).await;
    for serial in ["B", "A"] {
        rig.unit(serial).begin(["stv6888"]).await.unwrap();
        assert_eq!(agreeing_list(&rig).await[0], format!("{serial} unspecified 0"));
        rig.unit(serial).end(Verdict::Abort).await.unwrap();
    }
    assert_eq!(agreeing_list(&rig).await, ["B fail 0", "A pass 0"]);
    assert_eq!(total(&rig, Default::default()).await, [2, 1, 2, 1, 0, 2]);

    // An abort that changed a value takes the verdict, and is still no failure.
    visit(&rig, "A", 52, Verdict::Abort).await;
    assert_eq!(agreeing_list(&rig).await, ["A abort 0", "B fail 0"]);
    assert_eq!(total(&rig, Default::default()).await, [2, 1, 2, 1, 0, 3]);
}

#[tokio::test]
async fn a_pass_with_findings_is_shown_as_one_and_a_failure_goes_by_its_finding() {
    let rig = Rig::new().await;
    visit(&rig, "A", 50, Verdict::Pass).await;
    for (serial, verdict) in [("B", Verdict::Pass), ("C", Verdict::Fail)] {
        let unit = rig.unit(serial);
        unit.begin(["stv6888"]).await.unwrap();
        rig.device("stv6888").initialize([]).await.unwrap();
        rig.device("stv6888").select_mode("pal").await.unwrap();
        unit.measure([reading("height", 240.0, None, Some(232.0))]).await.unwrap();
        unit.end(verdict).await.unwrap();
    }
    assert_eq!(agreeing_list(&rig).await, ["C fail 1", "B pass 1", "A pass 0"]);
    let verdict = Some(Verdict::Pass.into());
    let request = v1::ListUnitsRequest { verdict, with_findings: true, ..Default::default() };
    assert_eq!(rig.units(request).await.unwrap().units.len(), 1);

    let by_hand = v1::ResultFilter { by_hand: true, ..Default::default() };
    let reply = rig.yields(by_hand).await.unwrap();
    assert_eq!(reply.total.unwrap().passed_with_findings, 1);
    assert_eq!(reply.failures[0].finding(), v1::FindingKind::OutOfLimits);
    let height = &reply.measurements[0];
    assert_eq!((&*height.mode, height.count, height.out_of_limits), ("pal", 2, 2));
    assert_eq!(total(&rig, of_model("m17")).await, [0; 6]);
}

#[tokio::test]
async fn a_repair_by_hand_passes_the_unit_and_leaves_the_models_failure() {
    let folder = Folder::new("", "");
    let mut script = Script::open(&folder).await;
    let (serial, model, ending, step) = ("A", "m17@1", "failed", "white");
    script.run(Run { serial, model, ending, step, ..Run::default() }).await;
    script.close().await;
    let rig = Rig::on(folder).await;
    visit(&rig, "A", 50, Verdict::Pass).await;
    assert_eq!(total(&rig, Default::default()).await, [1, 1, 1, 0, 0, 0]);
    assert_eq!(total(&rig, of_model("m17")).await, [1, 0, 1, 0, 0, 0]);
}

#[tokio::test]
async fn a_lone_station_gives_each_controls_spread_and_its_drift() {
    let folder = Folder::new("", "");
    let mut script = Script::open(&folder).await;
    let rig = Rig::new().await;
    // The same visits on two earlier days, of which only the later counts for the drift.
    for (days, size) in [(3, 50), (5, 20)] {
        visit(&rig, &format!("OLD-{days}"), size, Verdict::Pass).await;
        script.now = jiff::Timestamp::now() - jiff::SignedDuration::from_hours(24 * days);
        script.copy(&rig, &format!("OLD-{days}")).await;
    }
    script.close().await;
    let rig = Rig::on(folder).await;
    for (serial, size) in [("A", 60), ("A", 62), ("B", 66), ("C", 70)] {
        visit(&rig, serial, size, Verdict::Pass).await;
    }
    visit(&rig, "D", 10, Verdict::Abort).await;
    let request = v1::ListSpreadRequest { field: "v_size".into(), days: 2, ..Default::default() };
    let [row] = &rig.spread(request.clone()).await.unwrap()[..] else { panic!("expected one day") };
    assert_eq!((row.units, row.lowest, row.mean, row.highest), (3, 62, 66.0, 70));
    assert_eq!((row.deviation, row.drift), (Some(4.0), Some(16.0)));
    let week = rig.spread(v1::ListSpreadRequest { days: 0, ..request }).await.unwrap();
    assert_eq!(Vec::from_iter(week.iter().map(|row| row.drift)), [None, Some(30.0), Some(16.0)]);
}

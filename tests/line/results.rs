//! Lists and yield across a line, and their views.

use crtbench_client::v1::Verdict;

use super::*;
use crate::results::script::two_days;
use crate::results::{agreeing_list, counts, on_day, total};

/// The last bits of a sum depend on the order of the units.
fn rounded(mut reply: v1::GetYieldResponse) -> v1::GetYieldResponse {
    for each in &mut reply.measurements {
        let figures = each.deviation.iter_mut().chain(&mut each.cpk).chain([&mut each.mean]);
        figures.for_each(|figure| *figure = (*figure * 1e9).round());
    }
    reply
}

#[tokio::test]
async fn the_line_gives_what_the_station_does_and_its_views_agree() {
    let line = postgres!();
    let own = folder(&line, "one").await;
    two_days(&own).await;
    let (first, second) = (Rig::on(own).await, station(&line, "two").await);
    until_sent(&first).await;
    let (mut yields, mut spreads) = (Vec::new(), Vec::new());
    for day in [1, 2] {
        let reply = second.yields(on_day(day)).await.unwrap();
        let here = first.yields(v1::ResultFilter { own_log_only: true, ..on_day(day) }).await;
        let here = v1::GetYieldResponse { is_of_line: true, ..here.unwrap() };
        assert_eq!(rounded(reply.clone()), rounded(here));
        let join = |counts: [u64; 6]| counts.map(|count| count.to_string()).join(" ");
        yields.extend(reply.models.iter().map(|it| format!("{} {}", it.model, join(counts(it)))));
        spreads.extend(reply.measurements.iter().map(|it| {
            let cpk = it.cpk.map_or("-".into(), |cpk| format!("{cpk:.6}"));
            format!(
                "{} {} {} {:.3} {} {cpk}",
                it.model, it.name, it.count, it.mean, it.out_of_limits
            )
        }));
    }
    let sql = "SELECT concat_ws(' ', model, units, passed, new_units, passed_first_time, \
        station_faults, aborts) FROM daily_yield ORDER BY day, model";
    assert_eq!(line.query(sql).await, yields);
    let sql = "SELECT concat_ws(' ', first_pass_yield, final_yield, median_seconds) \
        FROM daily_yield WHERE day = '2026-03-01'";
    assert_eq!(line.query(sql).await, ["0.4 0.6 50"]);
    let sql = "SELECT concat_ws(' ', model, name, units, round(mean::numeric, 3), out_of_limits, \
        coalesce(round(cpk::numeric, 6)::text, '-')) FROM daily_spread ORDER BY day, model, name";
    assert_eq!(line.query(sql).await, spreads);
    let sql = "SELECT concat_ws(' ', ending, step, visits) FROM daily_failures \
        WHERE model = 'm17' ORDER BY ending, step";
    let failures =
        ["failed geometry 2", "failed white 1", "station_fault  1", "station_fault white 1"];
    assert_eq!(line.query(sql).await, failures);
    let sql = "SELECT concat_ws(' ', unit, coalesce(verdict, 'unspecified'), findings) \
        FROM unit_results ORDER BY time DESC";
    assert_eq!(agreeing_list(&second).await, line.query(sql).await);
    let sql = "SELECT concat_ws(' ', model, version, released, ending, seconds) FROM visit_results \
        WHERE unit = 'B' ORDER BY place";
    assert_eq!(line.query(sql).await, ["m17 3 f failed 10", "m17 1 t passed 50"]);
}

#[tokio::test]
async fn a_unit_is_followed_from_station_to_station_and_an_outage_is_said() {
    let line = postgres!();
    let (first, second) = (station(&line, "one").await, station(&line, "two").await);
    adjust(&first, "A", 50).await;
    first.unit("A").end(Verdict::Fail).await.unwrap();
    visit(&first, "B", 50).await;
    assert_eq!(agreeing_list(&second).await, ["B pass 0", "A fail 0"]);
    visit(&second, "A", 51).await;
    second.unit("B").begin(["stv6888"]).await.unwrap();
    second.unit("B").end(Verdict::Abort).await.unwrap();
    // Both bring the summaries up to date at once.
    let lists = tokio::join!(agreeing_list(&first), agreeing_list(&second));
    assert_eq!([lists.0, lists.1], [["A pass 0", "B pass 0"]; 2]);
    assert_eq!(total(&first, Default::default()).await, [2, 2, 2, 1, 0, 1]);
    let at_two = v1::ResultFilter { station: "two".into(), ..Default::default() };
    assert_eq!(total(&first, at_two).await, [1, 1, 0, 0, 0, 1]);

    cut_off(&line, "one").await;
    visit(&first, "C", 50).await;
    let alone = first.yields(Default::default()).await.unwrap();
    assert_eq!((alone.is_of_line, counts(&alone.total.unwrap())), (false, [3, 2, 3, 2, 0, 0]));
    assert_has(&alone.caveats[0], "only this station's records are known");
    let list = second.units(Default::default()).await.unwrap();
    assert_has(&list.caveats[0], "may not have arrived from one");
    let_in(&line, "one").await;
    until_sent(&first).await;
    assert_eq!(agreeing_list(&second).await, ["C pass 0", "A pass 0", "B pass 0"]);
}

#[tokio::test]
async fn the_views_fill_with_nobody_asking() {
    let line = postgres!();
    let rig = station(&line, "one").await;
    visit(&rig, "A", 50).await;
    until("a row", async || line.query("SELECT verdict FROM unit_results").await == ["pass"]).await;
}

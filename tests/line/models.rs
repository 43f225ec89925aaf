//! Models that are released to the line, and runs that build on another station's.

use crtbench_proto::v1::RunEnding;

use super::*;
use crate::runs::{Api, model, refusal};

const CHIP: &str = "device = [{ name = 'stv6888', chip = 'stv6888' }]";

async fn until_has(api: &Api, name: &str) {
    until(name, async || {
        let listed = api.models().list_models(v1::ListModelsRequest::default()).await.unwrap();
        listed.get_ref().models.iter().any(|model| model.name == name)
    })
    .await;
}

#[tokio::test]
async fn a_released_model_runs_at_another_station_with_its_files_even_while_the_line_is_away() {
    let line = postgres!();
    let (one, two) = (station(&line, "one").await, station(&line, "two").await);
    let (first, second) = (Api::at(&one.url()).await, Api::at(&two.url()).await);
    let text = model(&CHIP.replace(" }", ", values = 'v.csv' }"), &["{ do = 'start' }"]);
    first.import(&text, &[("v.csv", "v_size,71\n")]).await.unwrap();
    // A profile of the same name keeps its own numbers.
    import(&one, "m", "stv6888", "v_size = 1").await.unwrap();
    one.release_profile(latest("m"), Default::default()).await.unwrap();
    let model = Some(v1::ModelRef { name: "m".into(), version: 0 });
    let released =
        first.models().release_model(v1::ReleaseModelRequest { model, options: None }).await;
    assert_eq!(released.unwrap().into_inner().model.unwrap().version, 1);

    until_has(&second, "line/m").await;
    cut_off(&line, "two").await;
    let two = two.restart().await;
    let second = Api::at(&two.url()).await;
    let ended = second.start("line/m", "A").await.unwrap().end().await.passed();
    assert_eq!(
        (&*ended.run.model, setting(&two.device("stv6888"), "v_size").await),
        ("line/m", 71)
    );

    let_in(&line, "two").await;
    until_sent(&two).await;
    let runs = one.unit("A").report().await.unwrap().runs;
    assert_eq!(
        (&*runs[0].station, runs[0].ending(), runs[0].steps.len()),
        ("two", RunEnding::Passed, 1)
    );
}

#[tokio::test]
async fn a_model_requires_a_pass_at_an_earlier_station_and_restores_its_values() {
    let line = postgres!();
    let (one, two) = (station(&line, "one").await, station(&line, "two").await);
    let second = Api::at(&two.url()).await;
    let text = model(
        &format!("requires.station = 'one'\n{CHIP}"),
        &["{ do = 'restore' }", "{ do = 'start' }"],
    );
    second.import(&text, &[]).await.unwrap();
    let lacks = async |words| {
        assert_has(&refusal(second.start("m", "A").await, ErrorReason::WrongState), words)
    };

    lacks("a pass at station one, but it has not been there").await;
    adjust(&one, "A", 90).await;
    lacks("it is still at one").await;
    one.unit("A").end(v1::Verdict::Fail).await.unwrap();
    lacks("its last verdict there is fail").await;
    visit(&one, "A", 91).await;
    second.run("A").await.passed();
    assert_eq!(setting(&two.device("stv6888"), "v_size").await, 91);

    // Each run takes its own place among the other station's visits.
    tokio::time::sleep(std::time::Duration::from_millis(50)).await;
    let first = Api::at(&one.url()).await;
    first.import(&model(CHIP, &["{ do = 'set', values.v_size = 92 }"]), &[]).await.unwrap();
    first.run("A").await.passed();
    tokio::time::sleep(std::time::Duration::from_millis(50)).await;
    second.run("A").await.passed();
    let report = two.unit("A").report().await.unwrap();
    assert_eq!(Vec::from_iter(report.runs.iter().map(|run| &*run.station)), ["two", "one", "two"]);
    assert_eq!((report.values[0].settings["v_size"], report.caveats), (92, vec![]));

    cut_off(&line, "two").await;
    refusal(second.start("m", "A").await, ErrorReason::LineUnavailable);
}

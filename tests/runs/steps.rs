//! Each kind of step.

use super::*;

const YES: &str = "{ do = 'ask', text = 'Is it sharp?', answer = 'yes' }";
const SET: &str = "{ do = 'set', values = { v_size = 70 } }";

#[tokio::test]
async fn an_answer_of_the_wrong_kind_leaves_the_question_open_and_a_no_fails_the_unit() {
    let (rig, api) = station().await;
    api.store(ONE_CHIP, &[SET, YES, PROGRAM]).await;
    let mut run = api.start("m", "A").await.unwrap();
    let question = run.question().await;
    assert_eq!(
        (question.kind(), question.text.as_str()),
        (v1::QuestionKind::YesNo, "Is it sharp?")
    );
    refusal(run.reply(&question, None, None).await, ErrorReason::BadRequest);
    refusal(run.reply(&question, Some(true), Some(1.0)).await, ErrorReason::BadRequest);
    run.reply(&question, Some(false), None).await.unwrap();
    refusal(run.reply(&question, Some(true), None).await, ErrorReason::NotFound);
    run.end().await.was(RunEnding::Failed, "answered no to: Is it sharp?");
    assert!(is_blank(&rig).await);
}

#[tokio::test]
async fn a_typed_number_is_a_measurement_and_a_retry_that_passes_clears_its_finding() {
    let (rig, api) = station().await;
    let ask = "{ do = 'ask', name = 'eht', text = 'EHT?', answer = 'number', low = 24, high = 26, unit = 'kV', retries = 1 }";
    api.store(ONE_CHIP, &[ask]).await;
    let mut run = api.start("m", "A").await.unwrap();
    let question = run.question().await;
    assert_eq!((&question.quantities[0], &question.unit), (&"eht".into(), &"kV".into()));
    for bad in [None, Some(f64::NAN), Some(9.9e37)] {
        refusal(run.reply(&question, None, bad).await, ErrorReason::BadRequest);
    }
    run.reply(&question, None, Some(27.0)).await.unwrap();
    run.answer(None, Some(25.0)).await;
    let ended = run.end().await.passed();
    assert_eq!((ended.run.steps[0].ending(), ended.run.steps[1].attempt), (RunEnding::Failed, 2));
    let report = rig.unit("A").report().await.unwrap();
    assert_eq!(
        (report.measurements[0].measurement.as_ref().unwrap().value, report.findings),
        (25.0, vec![])
    );

    let mut run = api.start("m", "B").await.unwrap();
    run.answer(None, Some(27.0)).await;
    run.answer(None, Some(23.0)).await;
    run.end().await.was(RunEnding::Failed, "eht is 23.0 kV, below its limit of 24");
}

#[tokio::test]
async fn a_question_that_nobody_answers_does_not_leave_the_set_running() {
    let (rig, api) = station().await;
    api.store(ONE_CHIP, &[START, "{ do = 'ask', text = 'Hello?', timeout_ms = 20 }"]).await;
    api.run("A").await.was(RunEnding::StationFault, "nobody answered in 20ms");
    assert_is_clear(&rig).await;
}

#[tokio::test]
async fn an_optional_step_that_fails_leaves_an_accepted_finding_even_where_findings_are_refused() {
    let rig = Rig::on(folder("unit = { on_findings = 'refuse' }")).await;
    let api = Api::at(&rig.url()).await;
    let measure =
        "{ do = 'measure', instrument = 'meter', limits.width.high = 1, optional = true }";
    api.store(ONE_CHIP, &[SET, measure, PROGRAM]).await;
    let ended = api.run("A").await.passed();
    let [finding] = &ended.result.findings[..] else { panic!("{:?}", ended.result) };
    assert!(finding.accepted && finding.text.starts_with("width is"));
    let end = rig.log().await.into_iter().rfind(|it| it.action == "unit_end").unwrap();
    assert_eq!(end.details["accepted_by"], "model m@1");
    assert!(!is_blank(&rig).await);
}

#[tokio::test]
async fn a_start_that_finds_no_lock_is_retried() {
    let folder = folder("");
    folder.edit_config("limits = { b_ref", "timing = { lock_ms = 100 }\nlimits = { b_ref");
    let rig = Rig::on(folder).await;
    let (api, device) = (Api::at(&rig.url()).await, rig.device("stv6888"));
    api.store(ONE_CHIP, &["{ do = 'start', retries = 1, optional = true }", ASK, START]).await;
    device.inject(Inject::Sync(Default::default())).await.unwrap();
    let mut run = api.start("m", "A").await.unwrap();
    let question = run.question().await;
    let signal = v1::SyncSignal { horizontal: true, vertical: true, ..Default::default() };
    device.inject(Inject::Sync(signal)).await.unwrap();
    run.reply(&question, None, None).await.unwrap();
    let ended = run.end().await.passed();
    let [finding] = &ended.result.findings[..] else { panic!("{:?}", ended.result) };
    assert!(finding.accepted && finding.text.starts_with("the optional step start did not pass"));
    let endings: Vec<_> = ended.run.steps.iter().map(|it| it.ending()).collect();
    assert_eq!(
        endings,
        [RunEnding::Failed, RunEnding::Failed, RunEnding::Passed, RunEnding::Passed]
    );
}

#[tokio::test]
async fn a_manual_meter_and_a_manual_generator_ask_in_the_runs_own_stream() {
    let instruments = "meter = [{ name = 'ruler', kind = 'manual' }]\n\
        generator = [{ name = 'box', kind = 'manual', settle_ms = 0 }]";
    let rig = Rig::on(Folder::new(instruments, "")).await;
    let api = Api::at(&rig.url()).await;
    let measure = "{ do = 'measure', instrument = 'ruler', generator = 'box', pattern = 'dots', \
        limits.width = { value = 300, tolerance = 2 } }";
    api.store(ONE_CHIP, &[measure]).await;
    let mut run = api.start("m", "A").await.unwrap();
    assert_eq!(run.answer(None, None).await.text, "Show dots on box.");
    let question = run.answer(None, Some(301.0)).await;
    assert_eq!(
        (&*question.text, &*question.step),
        ("Read width on ruler with the pattern dots.", "measure")
    );
    assert_has(
        &run.end().await.passed().run.steps[0].summary,
        "width is 301.0 (ruler, manual, read by ",
    );
}

#[tokio::test]
async fn two_runs_take_turns_with_one_meter() {
    let rig = Rig::on(Folder::new("meter = [{ name = 'dmm', kind = 'manual' }]", "")).await;
    let api = Api::at(&rig.url()).await;
    let measure = "{ do = 'measure', instrument = 'dmm', limits.volts.low = 1 }";
    api.store(ONE_CHIP, &[measure]).await;
    let other = model("device = [{ name = 'stv2162', chip = 'stv2162' }]", &[measure]);
    api.import(&other.replace("'m'", "'other'"), &[]).await.unwrap();
    let mut first = api.start("m", "A").await.unwrap();
    let question = first.question().await;
    assert_has(&refusal(api.start("other", "A").await, ErrorReason::WrongState), "A is in run");
    let mut second = api.start("other", "B").await.unwrap();
    second.until_note("meter `dmm` is in use").await;
    first.reply(&question, None, Some(0.0)).await.unwrap();
    second.answer(None, Some(2.0)).await;
    first.end().await.was(RunEnding::Failed, "volts is 0");
    second.end().await.passed();
}

#[tokio::test]
async fn a_hold_down_test_stops_the_whole_set_which_is_then_programmed() {
    let (rig, api) = station().await;
    let set = "{ do = 'set', device = 'stv6888', values = { v_size = 70 } }";
    let test =
        "{ do = 'procedure', device = 'stv6888', procedure = 'x_ray_test', timeout_ms = 2000 }";
    api.store(TWO_CHIPS, &[START, set, test, ASK, PROGRAM]).await;
    let mut run = api.start("m", "A").await.unwrap();
    run.until_note("raise the X-ray input").await;
    rig.device("stv6888").inject(TRIP).await.unwrap();
    let question = run.question().await;
    assert!(!outputs_on(&rig.device("stv2162")).await);
    run.reply(&question, None, None).await.unwrap();
    assert_eq!(run.end().await.passed().result.findings, []);

    // The next unit needs no reset by hand, and its protection does not fire.
    api.run("B").await.was(RunEnding::Failed, "did not fire within 2s");
    assert_is_clear(&rig).await;
}

#[tokio::test]
async fn the_g2_indicator_runs_until_the_operator_confirms_it() {
    let (rig, api) = station().await;
    let head = "device = [{ name = 'stv2162', chip = 'stv2162' }]";
    api.store(
        head,
        &["{ do = 'start', service = true }", "{ do = 'procedure', procedure = 'g2' }"],
    )
    .await;
    let mut run = api.start("m", "A").await.unwrap();
    let question = run.question().await;
    run.until_note("G2: there").await;
    run.reply(&question, None, None).await.unwrap();
    assert_eq!(run.end().await.passed().run.steps[1].summary, "G2 is there");
    assert_is_clear(&rig).await;
}

#[tokio::test]
async fn a_load_starts_from_the_eeprom_and_an_optional_one_falls_back_on_the_models_values() {
    let (rig, api) = station().await;
    let head =
        "device = [{ name = 'stv6888', chip = 'stv6888', values = { v_size = 10, h_pos = 20 } }]";
    let load = "{ do = 'load', eeprom = 'nvm', map = 'map.toml' }";
    api.store(head, &[load, START]).await;
    api.run("A").await.was(RunEnding::Failed, "it is blank");

    api.store(head, &[&load.replace(" }", ", optional = true }"), START]).await;
    let sent = async || {
        let settings = rig.device("stv6888").get().await.unwrap().settings;
        (settings["v_size"], settings["h_pos"])
    };
    api.run("B").await.passed();
    assert_eq!(sent().await, (10, 20));
    crate::eeprom::write(&rig, &[33; 128]).await.unwrap();
    api.run("C").await.passed();
    assert_eq!(sent().await, (33, 20));
}

#[tokio::test]
async fn a_restore_takes_the_earlier_visits_values_and_never_the_defaults() {
    let (rig, api) = station().await;
    let head = "device = [{ name = 'stv6888', chip = 'stv6888', values = { v_size = 10 } }]";
    api.store(head, &["{ do = 'restore' }", START, PROGRAM]).await;
    api.run("A").await.was(RunEnding::StationFault, "no earlier visit has left unit A values");

    rig.unit("A").begin(["stv6888"]).await.unwrap();
    rig.device("stv6888").initialize([code("v_size", 99), code("b_ref", 55)]).await.unwrap();
    rig.unit("A").end(Verdict::Pass).await.unwrap();
    api.run("A").await.passed();
    assert_eq!(
        (crate::eeprom::cells(&rig).await[0], setting(&rig.device("stv6888"), "b_ref").await),
        (99, 55)
    );
}

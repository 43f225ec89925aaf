//! Storing models, who may run them, and what is checked before a run sends anything.

use super::*;
use crate::support::traffic;

#[tokio::test]
async fn a_model_has_versions_which_outlast_a_restart_and_the_record_names_the_one_that_ran() {
    let (rig, api) = station().await;
    let text =
        model("device = [{ name = 'stv6888', chip = 'stv6888', values = 'v.csv' }]", &[PROGRAM]);
    let store = async |text: &str, code: u32| {
        let stored = api.import(text, &[("v.csv", &format!("v_size,{code}\n"))]).await.unwrap();
        (stored.model.unwrap().version, stored.is_new)
    };
    assert_eq!(store(&text, 1).await, (1, true));
    assert_eq!(store(&text.replace('\n', "\r\n"), 1).await, (1, false));
    assert_eq!(store(&text, 2).await, (2, true));

    let rig = rig.restart().await;
    let (api, model) =
        (Api::at(&rig.url()).await, Some(v1::ModelRef { name: "m".into(), version: 2 }));
    let got = api
        .models()
        .get_model(v1::GetModelRequest { model: model.clone() })
        .await
        .unwrap()
        .into_inner();
    assert_eq!(
        (&got.files["v.csv"][..], &got.files["zeros.bin"][..]),
        (&b"v_size,2\n"[..], &[0; 128][..])
    );
    assert_eq!(api.run("A").await.passed().run.version, 2);

    let options = Some(v1::WriteOptions { reason: "too tall".into(), ..Default::default() });
    api.models()
        .retire_model(v1::RetireModelRequest { model: model.clone(), options })
        .await
        .unwrap();
    let retired = api.start_with(v1::StartRunRequest { model, ..wanted("m", "A") }).await;
    assert_has(&refusal(retired, ErrorReason::WrongState), "too tall");
    api.run("A").await.passed();
    let report = rig.unit("A").report().await.unwrap();
    assert_eq!(report.runs.iter().map(|run| run.version).collect::<Vec<_>>(), [2, 1]);
    assert_eq!(
        (crate::eeprom::cells(&rig).await[0], &*report.stored[0].map),
        (1, "map.toml of model m@1")
    );
}

#[tokio::test]
async fn an_operator_runs_the_guarded_values_and_recipes_of_an_engineers_model_and_gains_nothing_else()
 {
    let rig = traffic::folder("");
    let server = Process::server(&rig);
    let api = Api::at(&server.url).await;
    let [engineer, operator] = ["engineer", "operator"]
        .map(|role| Api { token: Some(traffic::token(&rig, role)), ..api.clone() });
    let head = "device = [{ name = 'stv6888', chip = 'stv6888', values.b_ref = 55 }]";
    let text = model(
        head,
        &[START, "{ do = 'align', recipe = 'b-plus', instrument = 'meter' }", ASK, PROGRAM],
    );
    refusal(operator.import(&text, &[]).await, ErrorReason::Denied);
    engineer.import(&text, &[]).await.unwrap();

    let mut run = operator.start("m", "A").await.unwrap();
    let question = run.question().await;
    let connector = crtbench_client::Connector::new(&server.url);
    let bench = connector.token(traffic::token(&rig, "operator")).connect().await.unwrap();
    let lease_id = bench.device("stv6888").get().await.unwrap().lease.unwrap().id;
    refused(
        bench.device("stv6888").with_lease(lease_id).set([code("b_ref", 70)]).await,
        ErrorReason::Denied,
    );
    run.reply(&question, None, None).await.unwrap();
    run.end().await.passed();
    let log = whole_log(&bench).await;
    let turn = log.iter().find(|it| it.action == "align").unwrap();
    assert_eq!(
        (&*turn.caller, &*turn.reason, &*turn.changes[0].field),
        ("operator", "m@1: step b-plus", "b_ref")
    );
}

#[tokio::test]
async fn whatever_the_station_lacks_is_refused_with_its_line_and_nothing_is_sent() {
    let (rig, api) = station().await;
    let chip = |name: &str, chip: &str, keys: &str| {
        format!("device = [{{ name = '{name}', chip = '{chip}'{keys} }}]")
    };
    let measure = |keys: &str| format!("{{ do = 'measure', limits.width.low = 1, {keys} }}");
    let stv2162 = chip("stv2162", "stv2162", "");
    for (head, step, line, reason, words) in [
        (&*chip("tube", "stv6888", ""), START, 2, ErrorReason::NotFound, "no device `tube`"),
        (&chip("stv2162", "stv6888", ""), START, 2, ErrorReason::WrongChip, "stv6888"),
        (
            &chip("stv6888", "stv6888", ", values.b_ref = 71"),
            START,
            2,
            ErrorReason::OutsideLimits,
            "50 to 70",
        ),
        (
            ONE_CHIP,
            "{ do = 'set', values.h_duty = 41 }",
            5,
            ErrorReason::OutsideLimits,
            "fixed at 40",
        ),
        (ONE_CHIP, &measure("instrument = 'ca'"), 5, ErrorReason::NotFound, "no meter `ca`"),
        (
            ONE_CHIP,
            &measure("instrument = 'meter', generator = 'g'"),
            5,
            ErrorReason::NotFound,
            "no generator `g`",
        ),
        (
            ONE_CHIP,
            &measure("instrument = 'meter', generator = 'patterns', pattern = 'bars'"),
            5,
            ErrorReason::BadFile,
            "no pattern `bars`",
        ),
        (
            &stv2162,
            "{ do = 'align', recipe = 'b-plus', instrument = 'meter' }",
            5,
            ErrorReason::BadFile,
            "s_voltage is guarded",
        ),
        (
            &stv2162,
            "{ do = 'procedure', procedure = 'centre_h_vco' }",
            5,
            ErrorReason::OutsideLimits,
            "h_vco",
        ),
        (
            &chip("stv6888", "stv6888", ", values.v_size = 1"),
            &PROGRAM.replace("nvm", "rom"),
            5,
            ErrorReason::NotFound,
            "no EEPROM `rom`",
        ),
    ] {
        let stored = api.import(&model(head, &[START, step]), &[]).await.unwrap().model.unwrap();
        let message = refusal(api.start("m", "A").await, reason);
        assert_has(&message, &format!("line {line} of the model"));
        assert_has(&message, words);
        assert!(!stored.obstacle.is_empty() && message.ends_with(&stored.obstacle));
    }
    assert_eq!(CHIPS.map(|chip| rig.sent(chip)), [""; 5]);
    refused(rig.unit("A").report().await, ErrorReason::NotFound);
}

#[tokio::test]
async fn a_run_takes_no_device_from_anybody() {
    let (rig, api) = station().await;
    api.store(TWO_CHIPS, &[START]).await;
    let device = rig.device("stv2162");
    device.initialize([]).await.unwrap();
    device.start().await.unwrap();
    assert_has(&refusal(api.start("m", "A").await, ErrorReason::WrongState), "it is running");
    assert!(outputs_on(&device).await);
    device.stop().await.unwrap();
    for (serial, on) in [("B", "stv2162"), ("A", "an5163k")] {
        rig.unit(serial).begin([on]).await.unwrap();
        assert_has(&refusal(api.start("m", "A").await, ErrorReason::WrongUnit), on);
        rig.unit(serial).end(Verdict::Abort).await.unwrap();
    }
    let _lease = device.lease(PATIENCE, "mine").await.unwrap();
    refusal(api.start("m", "A").await, ErrorReason::LeaseHeld);
    assert_eq!(rig.sent("stv6888"), "");
}

#[tokio::test]
async fn a_required_pass_must_be_the_units_last_word_there() {
    let (rig, api) = station().await;
    let first = model(ONE_CHIP, &["{ do = 'ask', text = 'Good?', answer = 'yes' }"]);
    api.import(&first.replace("'m'", "'first'"), &[]).await.unwrap();
    api.store(&format!("requires.model = 'first'\n{ONE_CHIP}"), &[START]).await;
    let lacks = async |words| {
        assert_has(&refusal(api.start("m", "A").await, ErrorReason::WrongState), words)
    };
    let take_first = async |is_good| {
        let mut run = api.start("first", "A").await.unwrap();
        run.answer(Some(is_good), None).await;
        run.end().await;
    };
    lacks("needs a pass of model first, but it has not been there").await;
    rig.unit("A").begin(["stv6888"]).await.unwrap();
    rig.unit("A").end(Verdict::Pass).await.unwrap();
    lacks("it has not been there").await;
    take_first(true).await;
    api.run("A").await.passed();
    take_first(false).await;
    rig.unit("A").begin(["stv6888"]).await.unwrap();
    rig.unit("A").end(Verdict::Pass).await.unwrap();
    lacks("its last verdict there is fail").await;
}

#[tokio::test]
async fn a_unit_that_has_failed_one_model_takes_no_other_until_it_has_passed() {
    let (rig, api) = station().await;
    let check = model(ONE_CHIP, &["{ do = 'ask', text = 'Good?', answer = 'yes' }"]);
    api.import(&check.replace("'m'", "'check'"), &[]).await.unwrap();
    api.store(ONE_CHIP, &[START]).await;
    for serial in ["A", "B"] {
        let mut run = api.start("check", serial).await.unwrap();
        run.answer(Some(false), None).await;
        run.end().await.was(RunEnding::Failed, "answered no");
        assert_has(
            &refusal(api.start("m", serial).await, ErrorReason::Findings),
            "failed model check",
        );
    }
    let mut run = api.start("check", "A").await.unwrap();
    run.answer(Some(true), None).await;
    run.end().await.passed();
    api.run("A").await.passed();

    rig.unit("B").begin(["stv6888"]).await.unwrap();
    rig.unit("B").end(Verdict::Pass).await.unwrap();
    api.run("B").await.passed();
}

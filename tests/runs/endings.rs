//! However a run ends, its set is stopped, its unit is ended, and the verdict fits the cause.

use std::time::Duration;

use super::*;

/// A run of two chips that are running, which waits for an answer and then programs the set.
async fn waiting(api: &Api) -> (Run, v1::Question) {
    let set = "{ do = 'set', device = 'stv6888', values = { v_size = 70 } }";
    api.store(TWO_CHIPS, &[START, set, ASK, PROGRAM]).await;
    let mut run = api.start("m", "A").await.unwrap();
    let question = run.question().await;
    (run, question)
}

async fn assert_ended_unprogrammed(bench: &Bench, verdict: Verdict) {
    assert_is_clear(bench).await;
    assert!(is_blank(bench).await);
    assert_eq!(bench.unit("A").report().await.unwrap().verdict(), verdict);
}

#[tokio::test]
async fn a_run_holds_its_devices_until_it_passes() {
    let (rig, api) = station().await;
    let (run, question) = waiting(&api).await;
    assert!(outputs_on(&rig.device("stv2162")).await);
    let held =
        refused(rig.device("stv2162").set([code("contrast", 1)]).await, ErrorReason::LeaseHeld);
    assert_has(&held, &format!("run {} of m@1", run.id));
    refused(rig.unit("A").end(Verdict::Pass).await, ErrorReason::LeaseHeld);
    refused(crate::eeprom::write(&rig, &[0; 128]).await, ErrorReason::LeaseHeld);
    assert_has(&refusal(api.start("m", "B").await, ErrorReason::WrongState), "with unit A");

    run.reply(&question, None, None).await.unwrap();
    assert_eq!(run.end().await.passed().steps(), ["start", "set", "ask", "program"]);
    assert_is_clear(&rig).await;
    assert_eq!(crate::eeprom::cells(&rig).await[0], 70);
}

#[tokio::test]
async fn a_trip_on_one_chip_stops_the_other_and_fails_the_unit() {
    let (rig, api) = station().await;
    let (run, _) = waiting(&api).await;
    rig.device("stv6888").inject(TRIP).await.unwrap();
    assert_eq!(run.end().await.was(RunEnding::Failed, "stv6888 tripped").run.failed_step, "ask");
    assert_ended_unprogrammed(&rig, Verdict::Fail).await;
    refusal(api.start("m", "B").await, ErrorReason::Tripped);
}

#[tokio::test]
async fn anybodys_stop_of_one_chip_aborts_the_run() {
    let (rig, api) = station().await;
    let (run, _) = waiting(&api).await;
    rig.device("stv2162").stop().await.unwrap();
    run.end().await.was(RunEnding::Aborted, "stv2162 was stopped");
    assert_ended_unprogrammed(&rig, Verdict::Abort).await;
}

#[tokio::test]
async fn a_stop_while_one_chip_starts_keeps_the_next_from_starting() {
    let (rig, api) = station().await;
    let head = "device = [{ name = 'cxa1870s', chip = 'cxa1870s' }, { name = 'stv6888', chip = 'stv6888' }]";
    api.store(head, &[START]).await;
    rig.device("cxa1870s").inject(warm_up(20)).await.unwrap();
    let mut run = api.start("m", "A").await.unwrap();
    while !matches!(run.next().await, Event::StepBegan(_)) {}
    rig.device("cxa1870s").stop().await.unwrap();
    run.end().await.was(RunEnding::Aborted, "was stopped");
    assert!(!rig.log().await.iter().any(|it| it.action == "start" && it.device == "stv6888"));
}

#[tokio::test]
async fn an_abort_during_an_alignment_stops_the_set_and_puts_the_controls_back() {
    let (rig, api) = station().await;
    let align = "{ do = 'align', recipe = 'geometry', instrument = 'meter' }";
    api.store(ONE_CHIP, &[START, align, PROGRAM]).await;
    let mut run = api.start("m", "A").await.unwrap();
    while !matches!(run.next().await, Event::Reading(reading) if reading.number == 3) {}
    assert_eq!(run.abort("smoke").await.run.unwrap().ending(), RunEnding::Aborted);
    assert_ended_unprogrammed(&rig, Verdict::Abort).await;
    run.end().await.was(RunEnding::Aborted, "aborted it: smoke");
    for field in ["h_size", "v_size", "h_pos", "v_pos"] {
        assert_eq!(setting(&rig.device("stv6888"), field).await, 64);
    }
}

#[tokio::test]
async fn a_chip_that_goes_silent_is_the_stations_fault_and_the_result_warns_of_its_outputs() {
    let (rig, api) = station().await;
    let (run, _) = waiting(&api).await;
    rig.device("stv6888").inject(Inject::Power(false)).await.unwrap();
    let ended = run.end().await.was(RunEnding::StationFault, "stv6888 went stale");
    assert_has(&ended.run.warnings[0], "its outputs may still be on");
    assert!(!outputs_on(&rig.device("stv2162")).await);
    assert_eq!(rig.device("stv6888").get().await.unwrap().unit, "");
}

#[tokio::test]
async fn a_set_that_cannot_be_stopped_does_not_pass() {
    let (rig, api) = station().await;
    api.store(ONE_CHIP, &[START, ASK]).await;
    let mut run = api.start("m", "A").await.unwrap();
    let question = run.question().await;
    rig.device("stv6888").inject(nack(0, 10_000)).await.unwrap();
    run.reply(&question, None, None).await.unwrap();
    assert!(run.end().await.was(RunEnding::StationFault, "could not be stopped").run.stop_failed);
}

#[tokio::test]
async fn a_broken_lease_aborts_the_run_even_where_every_write_needs_one() {
    let rig = Rig::on(folder("lease = { required = true }")).await;
    let (run, _) = waiting(&Api::at(&rig.url()).await).await;
    rig.device("stv6888").break_lease("it is in the way").await.unwrap();
    run.end().await.was(RunEnding::Aborted, "its lease on stv6888 was broken");
    assert_ended_unprogrammed(&rig, Verdict::Abort).await;
}

#[tokio::test]
async fn a_run_outlives_its_starter_only_while_somebody_has_rejoined_it() {
    let (rig, api) = station().await;
    api.store(ONE_CHIP, &[START, ASK, ASK]).await;
    let grace = Duration::from_millis(50).try_into().ok();
    let mut first =
        api.start_with(v1::StartRunRequest { grace, ..wanted("m", "A") }).await.unwrap();
    first.answer(None, None).await;
    let open = first.question().await;
    let (onlooker, mut second) = (api.follow(first.id).await.unwrap(), api.rejoin(first.id).await);
    drop(first);
    assert_eq!(second.question().await, open, "the answered one must come as closed");
    tokio::time::sleep(Duration::from_millis(300)).await;
    assert!(outputs_on(&rig.device("stv6888")).await);
    drop(second);
    onlooker.end().await.was(RunEnding::Aborted, "its starter went away");
    assert_is_clear(&rig).await;
}

#[tokio::test]
async fn a_repeated_request_id_joins_the_same_run_and_never_starts_another() {
    let (rig, api) = station().await;
    api.store(ONE_CHIP, &[START, ASK]).await;
    let options = Some(v1::WriteOptions { request_id: "once".into(), ..Default::default() });
    let request = v1::StartRunRequest { options, ..wanted("m", "A") };
    let (first, second) =
        tokio::join!(api.start_with(request.clone()), api.start_with(request.clone()));
    let (first, mut second) = (first.unwrap(), second.unwrap());
    second.answer(None, None).await;
    let ended = first.end().await.passed();
    assert_eq!(ended.events, second.end().await.events);

    let rig = rig.restart().await;
    let api = Api::at(&rig.url()).await;
    let again = api.start_with(request.clone()).await.unwrap().end().await.passed();
    assert_eq!((again.run.id, again.steps()), (ended.run.id, ended.steps()));
    let other = v1::StartRunRequest { serial: "B".into(), ..request };
    refusal(api.start_with(other).await, ErrorReason::RequestIdReused);
    assert_eq!(rig.unit("A").report().await.unwrap().runs.len(), 1);
    refusal(api.follow(ended.run.id + 1).await, ErrorReason::NotFound);
}

#[tokio::test]
async fn a_shutdown_stops_the_set_even_where_other_sets_are_left_running() {
    let folder = folder("on_shutdown = 'hold'");
    let server = Process::server(&folder);
    let (run, _) = waiting(&Api::at(&server.url).await).await;
    let stopping = tokio::task::spawn_blocking(|| server.terminate());
    run.end().await.was(RunEnding::Aborted, "shutting down");
    assert!(stopping.await.unwrap().success());
    let rig = Rig::on(folder).await;
    let actions: Vec<_> = rig.log().await.into_iter().map(|it| it.action).collect();
    assert_eq!(actions.iter().filter(|action| *action == "stop").count(), 2);
    assert_ended_unprogrammed(&rig, Verdict::Abort).await;
}

#[tokio::test]
async fn after_a_crash_the_set_is_stopped_the_run_reads_as_aborted_and_nothing_resumes() {
    let folder = folder("");
    let server = Process::server(&folder);
    let (run, _) = waiting(&Api::at(&server.url).await).await;
    let before = whole_log(&server.connect().await).await.len();
    drop(server);

    let rig = Rig::on(folder).await;
    let api = Api::at(&rig.url()).await;
    let ended = api.follow(run.id).await.unwrap().end().await.was(RunEnding::Aborted, "went down");
    assert_eq!((ended.steps(), ended.run.duration), (vec!["start".into(), "set".into()], None));
    let since = rig.log().await.split_off(before);
    let writes = since.iter().filter(|it| !it.writes.is_empty());
    assert_eq!(writes.map(|it| it.action.as_str()).collect::<Vec<_>>(), ["stop", "stop"]);
    assert_ended_unprogrammed(&rig, Verdict::Abort).await;

    let rig = rig.restart().await;
    assert_eq!(rig.log().await.iter().filter(|it| it.action == "run_end").count(), 1);
    let mut again = Api::at(&rig.url()).await.start("m", "A").await.unwrap();
    again.answer(None, None).await;
    again.end().await.passed();
}

#[tokio::test]
async fn after_a_crash_the_set_is_stopped_even_if_the_units_record_is_damaged() {
    let folder = folder("");
    let server = Process::server(&folder);
    let _run = waiting(&Api::at(&server.url).await).await;
    drop(server);
    let mut file = crate::audit::open_database(&folder).await;
    let damage = "DROP TRIGGER entries_are_never_changed; \
        UPDATE entries SET body = replace(body, '\"run_step\"', '7')";
    sqlx::raw_sql(damage).execute(&mut file).await.unwrap();
    sqlx::Connection::close(file).await.unwrap();
    folder.forget_sent();

    let rig = Rig::on(folder).await;
    assert!(!rig.sent("stv6888").is_empty() && !rig.sent("stv2162").is_empty());
    assert_eq!(rig.sent("an5163k"), "");
}

#[tokio::test]
async fn a_bad_measurement_by_somebody_else_keeps_the_unit_from_being_programmed() {
    let (rig, api) = station().await;
    let (run, question) = waiting(&api).await;
    let leak =
        v1::Measurement { name: "leak".into(), value: 9.0, high: Some(1.0), ..Default::default() };
    rig.unit("A").measure([leak]).await.unwrap();
    run.reply(&question, None, None).await.unwrap();
    assert_eq!(run.end().await.was(RunEnding::Failed, "leak is 9").run.failed_step, "");
    assert_ended_unprogrammed(&rig, Verdict::Fail).await;
}

#[tokio::test]
async fn a_service_code_that_the_model_leaves_set_is_no_pass_and_no_bad_set() {
    let (_rig, api) = station().await;
    let head = "device = [{ name = 'cxa1870s', chip = 'cxa1870s' }]";
    api.store(head, &[START, "{ do = 'set', values = { black = true } }"]).await;
    let ended = api.run("A").await.was(RunEnding::StationFault, "only for service work");
    assert_has(&ended.run.warnings[0], "cxa1870s: ");
    assert!(!ended.run.stop_failed);
}

#[tokio::test]
async fn a_broken_meter_is_the_stations_fault_and_the_unit_passes_once_it_is_mended() {
    let meter = "meter = [{ name = 'meter', kind = 'command', command = 'cat reading' }]";
    let rig = Rig::on(Folder::new(meter, "")).await;
    let api = Api::at(&rig.url()).await;
    let measure = "{ do = 'measure', instrument = 'meter', settle_ms = 0, limits.volts.low = 0 }";
    api.store(ONE_CHIP, &[START, measure]).await;
    api.run("A").await.was(RunEnding::StationFault, "meter `meter`");
    for overload in ["9.9E37", "-9.91e37", "9.90000030e37"] {
        std::fs::write(rig.folder.path("reading"), format!(r#"{{"volts": {overload}}}"#)).unwrap();
        api.run("A").await.was(RunEnding::StationFault, "overloaded");
    }
    std::fs::write(rig.folder.path("reading"), r#"{"volts": -1}"#).unwrap();
    api.run("A").await.was(RunEnding::Failed, "volts is -1, below its limit of 0");
    std::fs::write(rig.folder.path("reading"), r#"{"volts": 0}"#).unwrap();
    assert_eq!(api.run("A").await.passed().result.findings, []);
}

#[tokio::test]
async fn an_alignment_that_an_earlier_run_could_not_finish_does_not_make_the_set_bad() {
    let (_rig, api) = station().await;
    api.store(ONE_CHIP, &["{ do = 'align', recipe = 'geometry', instrument = 'meter' }"]).await;
    let mut run = api.start("m", "A").await.unwrap();
    while !matches!(run.next().await, Event::Reading(_)) {}
    run.abort("").await;
    api.store(ONE_CHIP, &[START]).await;
    api.run("A").await.was(RunEnding::StationFault, "the alignment geometry");
}

#[tokio::test]
async fn an_optional_step_does_not_excuse_somebody_elses_bad_measurement() {
    let (rig, api) = station().await;
    api.store(ONE_CHIP, &["{ do = 'ask', text = 'Good?', answer = 'yes', optional = true }"]).await;
    let mut run = api.start("m", "A").await.unwrap();
    let question = run.question().await;
    let leak =
        v1::Measurement { name: "leak".into(), value: 9.0, high: Some(1.0), ..Default::default() };
    rig.unit("A").measure([leak]).await.unwrap();
    run.reply(&question, Some(false), None).await.unwrap();
    run.end().await.was(RunEnding::Failed, "leak is 9");
}

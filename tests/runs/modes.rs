//! Video modes in a run.

use std::collections::BTreeMap;

use super::*;

const HEAD: &str = "modes = ['a', 'b', 'c']\ngenerator = 'patterns'\n\
    device = [{ name = 'stv6888', chip = 'stv6888', per_mode = ['h_size', 'b_ref'], \
    values = { b_ref = 60, a.h_size = 50, b = { h_size = 40, b_ref = 65 } } }]";
const LOOK: &str = "{ do = 'wait', ms = 1, each_mode = true }";

/// A field's code in each of the unit's modes.
async fn codes(bench: &Bench, field: &str) -> Vec<(String, u32)> {
    let values = bench.unit("A").report().await.unwrap().values.into_iter();
    Vec::from_iter(values.map(|own| (own.mode, own.settings[field])).collect::<BTreeMap<_, _>>())
}

fn in_modes(codes: [u32; 3]) -> Vec<(String, u32)> {
    ["a", "b", "c"].map(String::from).into_iter().zip(codes).collect()
}

#[tokio::test]
async fn a_later_mode_starts_as_far_from_its_own_values_as_the_first_ended_from_its() {
    let (rig, api) = station().await;
    api.store(HEAD, &[START, "{ do = 'set', values = { h_size = 57, b_ref = 62 } }", LOOK]).await;
    api.run("A").await.passed();
    assert_eq!(codes(&rig, "h_size").await, in_modes([57, 47, 57]));
    // A guarded field that the mode gives is never moved.
    assert_eq!(codes(&rig, "b_ref").await, in_modes([62, 65, 62]));
}

#[tokio::test]
async fn a_common_field_reaches_every_mode_whichever_mode_it_was_changed_in() {
    let (rig, api) = station().await;
    let set = "{ do = 'set', mode = 'b', values = { v_size = 99, h_size = 9 } }";
    api.store(HEAD, &[START, LOOK, set, PROGRAM]).await;
    api.run("A").await.passed();
    assert_eq!(codes(&rig, "v_size").await, in_modes([99; 3]));
    assert_eq!(codes(&rig, "h_size").await, in_modes([50, 9, 50]));
    assert_eq!(crate::eeprom::cells(&rig).await[0], 99);

    // Another model, which knows nothing of the modes, keeps them whole.
    api.store(
        ONE_CHIP,
        &["{ do = 'restore' }", "{ do = 'set', values = { v_size = 98 } }", PROGRAM],
    )
    .await;
    api.run("A").await.passed();
    assert_eq!(codes(&rig, "v_size").await, in_modes([98; 3]));
    assert_eq!(codes(&rig, "h_size").await, in_modes([50, 9, 50]));
}

#[tokio::test]
async fn the_generator_changes_the_mode_before_the_values_and_the_set_stays_on() {
    let command = "echo $CRTBENCH_MODE $CRTBENCH_SERIAL $(tail -n 1 stv6888.wire) >> shown";
    let generator = format!(
        "generator = [{{ name = 'patterns', kind = 'command', command = '{command}', settle_ms = 0 }}]"
    );
    let rig = Rig::on(Folder::new(&generator, "")).await;
    let api = Api::at(&rig.url()).await;
    let again = LOOK.replace(" }", ", name = 'again' }");
    api.store(HEAD, &[START, LOOK, &again]).await;
    let ended = api.run("A").await.passed();
    assert_eq!(
        ended.steps(),
        ["start a", "wait a", "again a", "wait b", "again b", "wait c", "again c"]
    );

    let shown = std::fs::read_to_string(rig.folder.path("shown")).unwrap();
    let shown: Vec<_> = shown.lines().map(|line| line.split(' ').collect::<Vec<_>>()).collect();
    assert_eq!(
        shown.iter().map(|words| words[..2].join(" ")).collect::<Vec<_>>(),
        ["a A", "b A", "c A"]
    );
    let mut log = rig.log().await;
    log.retain(|it| !it.writes.is_empty());
    let actions: Vec<_> = log.iter().map(|it| format!("{} {}", it.action, it.mode)).collect();
    assert_eq!(
        actions,
        ["initialize ", "load_mode a", "start a", "load_mode b", "load_mode c", "stop c"]
    );
    // As the generator went to b, the last bytes on the wire were still those of the Start.
    assert_eq!(shown[1][3], hex::encode(&log[2].writes.last().unwrap().bytes));
    assert_eq!(log[3].state(), DeviceState::Running);
}

#[tokio::test]
async fn a_recipe_turns_its_common_controls_in_the_first_mode_only() {
    let (rig, api) = station().await;
    let recipe = "name = 'size'\ncontrols = ['h_size', 'v_size']\nsettle_ms = 0\n\
        targets = { width = { value = 300, tolerance = 1.5 }, height = { value = 225, tolerance = 40 } }";
    let align = "{ do = 'align', recipe = 'size.toml', instrument = 'meter', each_mode = true }";
    api.import(&model(HEAD, &[START, align, PROGRAM]), &[("size.toml", recipe)]).await.unwrap();
    let turned: BTreeMap<_, _> = (api.run("A").await.passed().events.into_iter())
        .filter_map(|event| {
            if let Event::Reading(it) = event {
                Some((it.mode, it.settings.len() as u32))
            } else {
                None
            }
        })
        .collect();
    assert_eq!(Vec::from_iter(turned), in_modes([2, 1, 1]));
    let report = rig.unit("A").report().await.unwrap();
    assert_eq!(report.measurements.iter().map(|it| it.outdated).collect::<Vec<_>>(), [false; 6]);
}

#[tokio::test]
async fn each_mode_is_loaded_from_the_eeprom_and_stored_again() {
    let (rig, api) = station().await;
    let entry = |(mode, at)| {
        format!("{{ chip = 'stv6888', field = 'h_size', mode = '{mode}', at = {at} }}")
    };
    let map = format!(
        "part = '24c01'\nvalue = [{}]",
        [("a", 1), ("b", 2), ("c", 3)].map(entry).join(", ")
    );
    let steps = [
        "{ do = 'load', eeprom = 'nvm', map = 'map.toml' }",
        START,
        "{ do = 'set', mode = 'b', values.h_size = 77 }",
        PROGRAM,
    ];
    api.import(&model(HEAD, &steps), &[("map.toml", &map)]).await.unwrap();
    crate::eeprom::write(&rig, &Vec::from_iter(0..128)).await.unwrap();
    api.run("A").await.passed();
    assert_eq!(crate::eeprom::cells(&rig).await[..5], [0, 1, 77, 3, 4]);
    assert_eq!(codes(&rig, "b_ref").await, in_modes([60, 65, 60]));
}

#[tokio::test]
async fn a_control_that_is_missing_from_per_mode_is_named_at_the_import_and_in_the_failure() {
    let (_rig, api) = station().await;
    let recipe = "name = 'place'\ncontrols = ['h_size', 'h_pos']\nsettle_ms = 0\n\
        targets = { width = { value = 300, tolerance = 1.5 }, h_centre = { value = 0, tolerance = 1 } }";
    let align = "{ do = 'align', recipe = 'r.toml', instrument = 'meter', each_mode = true }";
    let notes =
        api.import(&model(HEAD, &[START, align]), &[("r.toml", recipe)]).await.unwrap().notes;
    assert_eq!(notes.len(), 1);
    assert_has(&notes[0], "line 7: place turns h_pos in the first mode only");
    api.run("A")
        .await
        .was(RunEnding::Failed, "It could not turn h_pos, which the model has as common");
}

#[tokio::test]
async fn levels_that_stop_holds_back_are_restored_in_the_first_mode() {
    let (rig, api) = station().await;
    let head = "modes = ['a', 'b']\ngenerator = 'patterns'\ndevice = [{ name = 'an5163k', chip = 'an5163k', \
        per_mode = ['contrast'], values = { a.contrast = 20, b.contrast = 30 } }]";
    api.store(head, &[START, LOOK]).await;
    api.run("A").await.passed();
    api.store(head, &["{ do = 'restore' }", START, ASK]).await;
    let mut run = api.start("m", "A").await.unwrap();
    let question = run.question().await;
    assert_eq!(setting(&rig.device("an5163k"), "contrast").await, 20);
    run.reply(&question, None, None).await.unwrap();
    run.end().await.passed();
}

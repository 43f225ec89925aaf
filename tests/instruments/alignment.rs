//! Alignments with the station's own meter and generator.

use crtbench_client::v1::AlignEnding;

use super::*;
use crate::alignment::{drives, misaligned};

/// Met at r_drive = 40 and b_drive = 30.
const RECIPE: &str = "
name = 'pair'
controls = ['r_drive', 'b_drive']
settle_ms = 0
[targets]
dim = { value = 70, tolerance = 0.5, pattern = 'grey20', quantity = 'Y' }
bright = { value = 10, tolerance = 0.5, pattern = 'grey90', quantity = 'Y' }";

const METER: &str = "meter = [{ name = 'm', kind = 'command', command = 'sh read' }]";
const GENERATOR: &str =
    "generator = [{ name = 'g', kind = 'command', command = 'sh show', settle_ms = 0 }]";

/// Sets `reading` from what is really on the screen, and not from what the meter is told.
const LOOK: &str = r#"set -- $(echo "$CRTBENCH_SETTINGS" | tr -c '0-9' ' ')
    case $(tail -n 1 shown) in grey20) y=$(($2 + $1)) ;; *) y=$(($2 - $1)) ;; esac
    reading="{\"Y\": $y}""#;

async fn station(then: &str) -> (Station, Device) {
    let station = Station::new(&format!("{METER}\n{GENERATOR}")).await;
    station.script("show", r#"echo "$CRTBENCH_PATTERN" >> shown"#);
    station.script("read", &format!("{LOOK}\n{then}"));
    let device = station.rig.device("stv2216");
    device.initialize([]).await.unwrap();
    (station, device)
}

async fn align(
    device: &Device,
    recipe: &str,
    generator: Option<&str>,
) -> Result<v1::AlignResult, Error> {
    device.align_with_instruments(recipe, "m", generator, |_| ()).await
}

#[tokio::test]
async fn each_reading_changes_the_pattern_once_and_is_recorded_with_its_meter() {
    let (station, device) = station(r#"echo "$reading""#).await;
    let mut numbers = Vec::new();
    let followed = |progress: &v1::AlignProgress| numbers.push(progress.number);
    device.align_with_instruments(RECIPE, "m", Some("g"), followed).await.unwrap();
    assert_eq!((numbers, drives(&device).await), (vec![1, 2, 3, 4, 5], [40, 30]));
    assert_eq!(station.file("shown"), "grey20\ngrey90\n".repeat(3));
    let log = station.rig.log().await;
    let readings = log.iter().filter(|record| record.action == "align_reading");
    let named =
        readings.map(|it| ["instrument", "identity", "generator"].map(|key| &*it.details[key]));
    assert!(named.eq([["m", "command sh read", "g"]; 5]));
    assert!(station.list().await.iter().all(|instrument| instrument.user.is_empty()));
}

#[tokio::test]
async fn a_meter_that_still_shows_the_pattern_before_is_read_again() {
    let (station, device) = station(r#"cat held; echo "$reading" > held"#).await;
    station.script("held", r#"{"Y": 70}"#);
    let result = align(&device, RECIPE, Some("g")).await.unwrap();
    assert_eq!((drives(&device).await, result.notes.len()), ([40, 30], 1));
}

#[tokio::test]
async fn what_is_missing_or_does_not_fit_is_named_before_any_control_moves() {
    let (station, device) = station(r#"echo "$reading""#).await;
    station.rig.folder.forget_sent();
    assert_has(&misaligned(align(&device, RECIPE, None).await).cause, "name a generator");
    let result = misaligned(align(&device, &RECIPE.replace("'Y'", "'Lv'"), Some("g")).await);
    assert_has(&result.cause, "meter `m` gave no Lv, only Y");
    refused(align(&device, RECIPE, Some("nobody")).await, ErrorReason::NotFound);
    station.script("show", "echo no cable >&2; exit 1");
    let result = misaligned(align(&device, RECIPE, Some("g")).await);
    assert_has(&result.cause, "no cable");
    assert_eq!((result.ending(), &*station.rig.sent("stv2216")), (AlignEnding::NoPattern, ""));
}

#[tokio::test]
async fn a_meter_that_reads_in_another_unit_is_refused() {
    let station = Station::with_meter("kind = 'manual', unit = 'in'").await;
    let recipe =
        "name = 'size'\ncontrols = ['v_size']\ntargets.height = { low = 8, high = 9, unit = 'mm' }";
    let (device, mut client) = (station.rig.device("stv6888"), station.client.clone());
    device.initialize([]).await.unwrap();
    let answer = async {
        let mut prompts = client.watch_prompts(v1::WatchPromptsRequest::default()).await.unwrap();
        let prompt = prompts.get_mut().message().await.unwrap().unwrap().prompt.unwrap();
        assert_eq!(prompt.quantities, ["height"]);
        let values = [("height".into(), 8.5)].into();
        let answer = v1::AnswerPromptRequest { id: prompt.id, values, error: String::new() };
        client.answer_prompt(answer).await.unwrap();
        std::future::pending().await
    };
    let result = tokio::select! {
        result = align(&device, recipe, None) => result,
        never = answer => never,
    };
    assert_has(&misaligned(result).cause, "reads in in, but the recipe has height in mm");
}

#[tokio::test]
async fn a_hung_meter_keeps_others_out_but_not_a_stop_or_a_hang_up() {
    let (station, device) = station("sleep 600 & echo $! > child; wait").await;
    device.start().await.unwrap();
    let stop = async {
        let child = station.process_in("child").await;
        status(station.read().await, "BUSY");
        refused(align(&station.rig.device("stv2162"), RECIPE, None).await, ErrorReason::Busy);
        device.stop().await.unwrap();
        until_gone(child).await;
    };
    let (result, ()) = tokio::join!(align(&device, RECIPE, Some("g")), stop);
    assert_eq!(misaligned(result).ending(), AlignEnding::Interrupted);

    station.script("child", "");
    let child = tokio::select! {
        ended = align(&device, RECIPE, Some("g")) => panic!("{ended:?}"),
        child = station.process_in("child") => child,
    };
    until_gone(child).await;
    station.until_free().await;
    assert_eq!(station.rig.last_record().await.details["ending"], "hung_up");
}

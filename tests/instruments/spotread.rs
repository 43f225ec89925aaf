//! ArgyllCMS's spotread: the real program with a stand-in Klein K-10, and a script in its place.
//!
//! The real one must only ever run through `confine`, which says why.

use std::io::Write;
use std::process::Command;

use super::stand_in::{Act, Cable, StandIn};
use super::*;

const CONFINE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/instruments/confine");

/// Each number is a mantissa m in two bytes and an exponent e, for m × 2^(e − 16).
fn klein_k10(command: &str) -> Vec<u8> {
    let body = match command.trim() {
        "P0" => b"P0K-10-A U00000001".to_vec(),
        "P2" => b"P2v01.08fh".to_vec(),
        line if line.ends_with("D024") => [&b"D4"[..], &[b' '; 200]].concat(),
        "D7" => [&b"D7"[..], &[0xFF; 1920]].concat(),
        line @ ("L0" | "L1" | "J8") => line.into(),
        "J7" => return b"J7<X>".to_vec(),
        // 95.046875, 100 and 108.8828125.
        "N5" => b"N5\x5F\x0C\x08\x64\x00\x08\x6C\xE2\x08\x00".to_vec(),
        _ => return Vec::new(),
    };
    [&body[..], b"<0>"].concat()
}

/// A station with the real spotread. If that cannot be confined, the test says that it is skipped,
/// or fails if `CRTBENCH_NEED_SPOTREAD` is set.
async fn confined(meter: &StandIn, keys: &str) -> Option<Station> {
    let station =
        Station::with_meter(&format!("kind = 'spotread', command = 'sh run', {keys}")).await;
    let mut trial = Command::new("sh");
    trial.args([CONFINE, &meter.port, "sh", "-c", "command -v spotread"]);
    let trial = trial.current_dir(station.rig.folder.path("")).output().unwrap();
    if !trial.status.success() {
        let said = String::from_utf8_lossy(&trial.stderr);
        let cause = format!("spotread is not installed, or cannot be confined. {said}");
        assert!(std::env::var_os("CRTBENCH_NEED_SPOTREAD").is_none(), "{cause}");
        // Not `eprintln`, which the test harness would hide.
        let _ = writeln!(std::io::stderr(), "SKIPPED a test of spotread: {cause}");
        return None;
    }
    let run = format!("echo $$ > id; exec sh '{CONFINE}' '{}' spotread \"$@\"", meter.port);
    station.script("run", &run);
    Some(station)
}

#[tokio::test]
async fn the_real_spotread_is_kept_running_through_a_misread_and_ends_with_the_server() {
    let meter = StandIn::new(Cable::Pty, b'\r', klein_k10).await;
    let Some(station) = confined(&meter, "").await else { return };
    let reading = station.read().await.unwrap();
    let values = ["x", "y", "Y"].map(|name| format!("{:.6}", reading.values[name]));
    assert_eq!(values, ["0.312727", "0.329023", "100.000000"]);
    assert_eq!(reading.units["Y"], "cd/m²");
    assert_eq!(reading.identity, "K-10A, U00000001, sh run");
    let process = station.process_in("id").await;

    meter.say("N5", "N5\x64\x00\x08\x64\x00\x08\x64\x00\x08\x00<w>");
    assert_fails(station.read().await, "misread (Over High Range)");
    assert_eq!(station.value("Y").await, 100.0);
    assert_eq!(station.process_in("id").await, process);
    station.rig.shut_down().await;
    until_gone(process).await;
}

#[tokio::test]
async fn the_real_spotread_is_started_afresh_after_a_hang_up_and_after_a_pulled_cable() {
    let meter = StandIn::new(Cable::Pty, b'\r', klein_k10).await;
    let Some(station) = confined(&meter, "").await else { return };
    meter.plan("N5", Act::SayLate("N5\x64\x00\x07\x64\x00\x07\x64\x00\x07\x00<0>".into()));
    let reading = tokio::spawn(station.read());
    meter.until_a_reply_is_held().await;
    reading.abort();
    until_gone(station.process_in("id").await).await;
    station.until_free().await;
    // The late reply may spoil its search for the meter, but is never a reading.
    let reading = match station.read().await {
        Ok(reading) => reading,
        Err(_) => station.read().await.unwrap(),
    };
    assert_eq!(reading.values["Y"], 100.0);

    meter.plan("N5", Act::PullCable);
    assert_fails(station.read().await, "check the meter's cable");
    assert_eq!(station.value("Y").await, 100.0);
}

#[tokio::test]
async fn the_real_spotread_is_quoted_when_it_refuses_a_flag() {
    let meter = StandIn::new(Cable::Pty, b'\r', klein_k10).await;
    let Some(station) = confined(&meter, "flags = ['-c', '9']").await else { return };
    assert_fails(station.read().await, "It said: spotread: Error - No instrument at port 9");
}

/// The stand-in K-10 cannot be calibrated, so this asks for a calibration as spotread does.
const NEEDS_CALIBRATION: &str = r#"
echo "$* $ARGYLL_NOT_INTERACTIVE $ARGYLL_EXCLUDE_SERIAL_SCAN" > told
calibrate() {
    printf '\n%s\n and then hit any key to continue,\n or hit Esc or Q to abort: ' "$1"
    read -r key; echo done >> calibrations
}
calibrate 'Place the instrument on its reflective white reference,'
while printf '\nHit ESC or Q to exit, any other key to take a reading: '; read -r key; do
    [ ! -e quit ] || { echo 'Giving up'; exit 0; }
    [ "$key" != k ] || { calibrate 'Place cap on the instrument, or place on a dark surface,'; continue; }
    printf '\n Result is XYZ: 1.000000 2.000000 1.000000, Yxy: 2.000000 0.250000 0.500000\n'
done"#;

#[tokio::test]
async fn a_calibration_waits_for_a_person_and_an_exit_with_0_is_no_reading() {
    let station = Station::new(
        "meter = [
            { name = 'm', kind = 'spotread', command = 'sh run', flags = ['-y', 'c $HOME'] },
            { name = 'other', kind = 'scpi', port = '/absent/ttyUSB7' },
        ]",
    )
    .await;
    station.script("run", NEEDS_CALIBRATION);
    assert_fails(station.zero().await, "white reference");
    assert_fails(station.read().await, "then run `crtbench meter zero m`");
    assert_eq!(station.file("calibrations"), "");
    assert_has(&station.file("told"), "-e -x -y c $HOME 1 ");
    assert!(station.file("told").ends_with("/absent/ttyUSB7\n"));
    station.zero().await.unwrap();
    assert_eq!(station.value("y").await, 0.5);
    station.zero().await.unwrap();
    assert_eq!(station.file("calibrations"), "done\ndone\n");
    station.script("quit", "");
    assert_fails(station.read().await, "It said: Giving up");
}

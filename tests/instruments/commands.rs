//! Meters and generators of kind `command`.

use rustix::process::{Pid, Signal, kill_process};

use super::*;

const COMMAND: &str = "kind = 'command', command = 'sh run'";
const LEAVES_A_CHILD: &str = "sleep 600 & echo $! > child";

#[tokio::test]
async fn a_hostile_serial_reaches_a_command_only_as_environment() {
    let station = Station::with_meter(COMMAND).await;
    station.script(
        "run",
        r#"printf '%s\n' "$CRTBENCH_SERIAL" "$CRTBENCH_MODE" "$CRTBENCH_DEVICE" "$CRTBENCH_SETTINGS" > told
        cat /proc/$$/cmdline /proc/$PPID/cmdline > lines; cat > input; echo '{"width": 1.5, "n": 2}'"#,
    );
    let (serial, device) =
        ("A';touch hit;'\"$(touch hit)`touch hit`", station.rig.device("stv6888"));
    station.rig.unit(serial).begin(["stv6888"]).await.unwrap();
    device.initialize([]).await.unwrap();
    device.select_mode("PAL").await.unwrap();
    let reading = station.read_on("stv6888").await.unwrap();
    assert_eq!(reading.values, [("width".into(), 1.5), ("n".into(), 2.0)].into());
    assert_eq!(reading.identity, "command sh run");
    assert_eq!(station.file("told"), format!("{serial}\nPAL\nstv6888\n{{}}\n"));
    assert_eq!(station.file("input"), "");
    assert!(!station.file("lines").contains("touch") && !station.rig.folder.path("hit").exists());
}

#[tokio::test]
async fn a_command_that_fails_or_prints_nonsense_is_quoted() {
    let station = Station::with_meter(COMMAND).await;
    for (text, advice) in [
        (
            "seq 100000 >&2; echo '{\"x\": 1}'; exit 3",
            "(exit status: 3). It said: 99998 / 99999 / 100000",
        ),
        ("no-such-program", "not found"),
        ("echo 0.3; echo oh >&2", "but printed `0.3`. It said: oh"),
        ("echo '{}'", "one JSON object of numbers"),
        ("echo '{\"x\": \"1\"}'", "one JSON object of numbers"),
        ("echo '{\"x\": 1e999}'", "one JSON object of numbers"),
        ("echo '{\"x\": 1} {\"x\": 2}'", "one JSON object of numbers"),
        ("yes", "it printed over 65536 bytes"),
    ] {
        station.script("run", text);
        assert_fails(station.read().await, advice);
    }
}

#[tokio::test]
async fn a_meters_command_is_done_when_it_exits_and_leaves_no_child() {
    let station = Station::with_meter(COMMAND).await;
    station.script("run", &format!("{LEAVES_A_CHILD}; echo '{{\"x\": 1}}'"));
    assert_eq!(station.value("x").await, 1.0);
    until_gone(station.process_in("child").await).await;
}

#[tokio::test]
async fn a_command_is_killed_with_its_children_at_a_timeout() {
    let station = Station::with_meter(&format!("{COMMAND}, timeout_ms = 2000")).await;
    station.script("run", &format!("trap '' TERM; echo no camera >&2; {LEAVES_A_CHILD}; wait"));
    assert_fails(station.read().await, "raise `timeout_ms`. It said: no camera");
    until_gone(station.process_in("child").await).await;
}

#[tokio::test]
async fn a_command_is_killed_with_its_children_at_a_hang_up_and_at_shutdown() {
    for shuts_down in [false, true] {
        let station = Station::with_generator(&format!("{COMMAND}, timeout_ms = 600000")).await;
        station.script("run", &format!("{LEAVES_A_CHILD}; wait"));
        let showing = tokio::spawn(station.show("grey20", ""));
        let child = station.process_in("child").await;
        if shuts_down {
            station.rig.shut_down().await;
            status(showing.await.unwrap(), "SHUTTING_DOWN");
        } else {
            showing.abort();
            station.until_free().await;
        }
        until_gone(child).await;
    }
}

#[tokio::test]
async fn a_generators_command_gets_any_pattern_and_may_leave_a_viewer_running() {
    let station = Station::with_generator(COMMAND).await;
    let viewer = "until [ -e go ]; do sleep 0.05; done; seq 100000 >&2 && echo on > viewer";
    let told = r#"echo "$CRTBENCH_PATTERN|$CRTBENCH_MODE" > told"#;
    station.script("run", &format!("{told}; ({viewer}; exec sleep 60) & echo $! > child"));
    station.show("$(touch hit)", "640x480").await.unwrap();
    assert_eq!(station.file("told"), "$(touch hit)|640x480\n");
    station.script("go", "");
    until("the viewer", async || station.file("viewer") == "on\n").await;
    kill_process(Pid::from_raw(station.process_in("child").await).unwrap(), Signal::KILL).unwrap();

    station.script("run", &format!("{LEAVES_A_CHILD}; echo no such mode >&2; exit 1"));
    assert_fails(station.show("dots", "").await, "generator `g`: its command failed");
    until_gone(station.process_in("child").await).await;
    for (pattern, mode) in [("", ""), ("a\0", ""), ("a", &"m".repeat(129))] {
        status(station.show(pattern, mode).await, "BAD_REQUEST");
    }
}

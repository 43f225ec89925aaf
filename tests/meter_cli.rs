//! Meters, generators and recipes, as the command and the library offer them.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::process::{Child, ChildStderr, Command, Stdio};

use crtbench_client::{PromptEvent, Prompts};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::cli::{json_of, simulated_bench};
use crate::support::*;

const INSTRUMENTS: &str = "meter = [{ name = 'ruler', kind = 'manual', unit = 'mm' }]
generator = [{ name = 'hand', kind = 'manual' }]";
/// Leaves a grandchild, whose id it writes down, and never answers.
const HUNG_METER: &str = "sh -c 'echo $$ > pid.new; mv pid.new pid; exec sleep 600' & wait";
const SIM_METER: &str = "\"$CRTBENCH\" sim meter $CRTBENCH_DEVICE";

/// A server, and the folder in which the command runs.
struct Station {
    server: Process,
    folder: Folder,
}

impl Station {
    fn simulated() -> Self {
        let folder = Folder::new("", "");
        Self { server: simulated_bench(&folder), folder }
    }

    fn manual() -> Self {
        let folder = Folder::new(INSTRUMENTS, "");
        let server = Process::server(&folder);
        server.run("init stv6888").unwrap();
        Self { server, folder }
    }

    fn command(&self, line: &str) -> Command {
        let mut command = binary("crtbench");
        command.env("CRTBENCH", binary("crtbench").get_program());
        command.env("CRTBENCH_SERVER", &self.server.url).current_dir(self.folder.path(""));
        command.args(line.split(' '));
        command
    }

    fn start(&self, line: &str) -> Running {
        Running::spawn(&mut self.command(line))
    }

    fn align(&self, options: &str, meter: &str) -> Running {
        Running::spawn(self.command(&format!("{options} --meter")).arg(meter))
    }

    /// Writes `height.toml`, which has one control and one target.
    fn write_recipe(&self, settings: &str, target: &str) {
        let recipe = format!(
            "name = 'height'\ncontrols = ['v_size']\nsettle_ms = 0\n{settings}\n\
             [targets]\nheight = {{ value = 240, tolerance = 2{target} }}"
        );
        fs::write(self.folder.path("height.toml"), recipe).unwrap();
    }

    /// The process whose id a meter wrote down.
    async fn grandchild(&self) -> Pid {
        let path = self.folder.path("pid");
        until("the meter's child", async || path.exists()).await;
        Pid::from_raw(fs::read_to_string(path).unwrap().trim().parse().unwrap()).unwrap()
    }
}

/// The command, whose standard input stays open until it has ended.
pub struct Running {
    pub child: Child,
    stderr: BufReader<ChildStderr>,
}

pub struct Ended {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Running {
    pub fn spawn(command: &mut Command) -> Self {
        Self::with(command, Stdio::piped(), Stdio::piped())
    }

    pub fn with(command: &mut Command, stdin: Stdio, stdout: Stdio) -> Self {
        let mut child = command.stdin(stdin).stdout(stdout).stderr(Stdio::piped()).spawn().unwrap();
        Self { stderr: BufReader::new(child.stderr.take().unwrap()), child }
    }

    /// The next line of standard error, or nothing at its end.
    pub fn said(&mut self) -> String {
        let mut line = String::new();
        self.stderr.read_line(&mut line).unwrap();
        line.trim_end().into()
    }

    pub fn enter(&mut self, line: &str) {
        writeln!(self.child.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    pub fn end(mut self) -> Ended {
        let stderr = io::read_to_string(self.stderr.by_ref()).unwrap();
        let stdout = self.child.stdout.take().map(|out| io::read_to_string(out).unwrap());
        let stdout = stdout.unwrap_or_default();
        Ended { code: self.child.wait().unwrap().code(), stdout, stderr }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Ended {
    #[track_caller]
    fn json(&self, code: i32) -> Value {
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        serde_json::from_str(&self.stdout).unwrap()
    }
}

/// An orphan that nobody reaps stays as a zombie.
fn is_running(pid: Pid) -> bool {
    let stat = fs::read_to_string(format!("/proc/{}/stat", pid.as_raw_pid()));
    stat.is_ok_and(|stat| !stat.contains(") Z "))
}

pub fn closed_pipe() -> Stdio {
    io::pipe().unwrap().1.into()
}

async fn opened(prompts: &mut Prompts) -> v1::Prompt {
    loop {
        if let PromptEvent::Opened(prompt) = prompts.event().await.unwrap() {
            return prompt;
        }
    }
}

#[test]
fn a_meters_command_gets_the_serial_and_the_mode_but_no_input() {
    let station = Station::simulated();
    station.server.run("unit begin SN-$(7) --device stv2216").unwrap();
    station.server.run("init stv2216").unwrap();
    station.server.run("mode stv2216 pal").unwrap();
    let meter = format!("{{ echo \"$CRTBENCH_SERIAL $CRTBENCH_MODE\"; cat; }} > told; {SIM_METER}");
    let mut command = station.align("--json align stv2216", &meter);
    command.enter("not for the meter");
    assert_eq!(command.end().json(0)["passed"], true);
    assert_eq!(fs::read_to_string(station.folder.path("told")).unwrap(), "SN-$(7) pal\n");
}

#[tokio::test]
async fn a_meters_command_is_done_when_it_exits_and_its_daemon_is_left_alone() {
    let station = Station::simulated();
    let meter = format!("[ -e pid ] || {{ sleep 600 & echo $! > pid; }}; {SIM_METER}");
    let ended = station.align("--json align stv2216", &meter).end();
    let daemon = station.grandchild().await;
    assert!(is_running(daemon));
    kill_process(daemon, Signal::KILL).unwrap();
    assert_eq!(ended.json(0)["passed"], true);
}

#[tokio::test]
async fn a_meters_command_is_ended_with_its_children_at_the_timeout() {
    let station = Station::simulated();
    station.write_recipe("meter_timeout_ms = 2000", "");
    let command = station.align("--json align stv6888 --recipe height.toml", HUNG_METER);
    let grandchild = station.grandchild().await;
    assert_eq!(command.end().json(1)["ending"], "silent_meter");
    until("the child's end", async || !is_running(grandchild)).await;
}

#[tokio::test]
async fn a_meters_command_is_ended_with_its_children_by_a_stop_or_a_signal() {
    for signal in [None, Some(Signal::INT), Some(Signal::TERM), Some(Signal::KILL)] {
        let station = Station::simulated();
        let command = station.align("align stv2216", HUNG_METER);
        let grandchild = station.grandchild().await;
        match signal {
            Some(signal) => kill_process(Pid::from_child(&command.child), signal).unwrap(),
            None => drop(station.server.run("stop stv2216").unwrap()),
        }
        assert_ne!(command.end().code, Some(0));
        until("the child's end", async || !is_running(grandchild)).await;
    }
}

#[test]
fn a_meters_command_that_never_stops_printing_fails() {
    let ended = Station::simulated().align("--json align stv2216", "yes").end();
    assert_has(ended.json(1)["cause"].as_str().unwrap(), "more than 64 KiB");
}

#[test]
fn the_notes_of_an_alignment_are_shown() {
    let station = Station::simulated();
    let late = format!("[ -e last ] || {SIM_METER} > last; cat last; {SIM_METER} > last");
    let ended = station.align("align stv2216", &late).end();
    assert_has(&ended.stdout, "\n  note: it took more readings");
}

#[test]
fn an_alignment_that_nobody_reads_carries_on_to_its_verdict() {
    let station = Station::simulated();
    let talkative = format!("head -c 200000 /dev/zero >&2 && {SIM_METER}");
    for (meter, code, verdict) in [(talkative.as_str(), 0, "pass"), ("exit 3", 1, "fail")] {
        let mut command = station.command("align stv2216 --meter");
        let status = command.arg(meter).stdout(closed_pipe()).stderr(closed_pipe()).status();
        assert_eq!(status.unwrap().code(), Some(code));
        let records = json_of(&station.server, "audit list --limit 1");
        assert_eq!(records[0]["details"]["verdict"], verdict);
    }
}

#[test]
fn no_command_panics_on_a_closed_pipe() {
    let station = Station::simulated();
    station.server.run("start stv6888").unwrap();
    for (line, code) in [
        ("--help", 0),
        ("nonsense", 2),
        ("get nonsense", 1),
        ("--json get nonsense", 1),
        ("completions bash", 0),
        ("watch", 0),
        ("audit list --limit 1", 0),
        ("audit export --format csv", 0),
        ("eeprom read nvm -", 0),
        ("test-x-ray stv6888 --within 1s", 1),
        ("recipe show stv2216 white", 0),
        ("meter read meter --device stv2216", 0),
        ("align stv2216 --instrument meter --generator patterns", 0),
    ] {
        let status = station.command(line).stdout(closed_pipe()).stderr(closed_pipe()).status();
        assert_eq!(status.unwrap().code(), Some(code), "{line}");
    }
}

#[test]
fn the_stations_instruments_are_listed_and_tried() {
    let Station { server, .. } = &Station::simulated();
    let meters = json!([{ "name": "meter", "kind": "sim", "user": null }]);
    assert_eq!(json_of(server, "meter list"), meters);
    assert_eq!(server.run("generator list").unwrap(), "GENERATOR  KIND\npatterns   sim\n");
    let shown = json!({ "generator": "patterns", "pattern": "grey20", "mode": "pal" });
    assert_eq!(json_of(server, "generator show patterns grey20 --mode pal"), shown);
    let reading = json_of(server, "meter read meter --device stv2216");
    assert!((0.2..0.45).contains(&reading["values"]["x"].as_f64().unwrap()), "{reading}");
    assert_eq!((&reading["identity"], &reading["warnings"]), (&json!("sim"), &json!([])));
    assert_has(&server.run("meter zero metre").unwrap_err(), "metre");
}

#[test]
fn a_piped_answer_is_shown_with_its_unit() {
    let station = Station::manual();
    let mut command = station.start("meter read ruler");
    command.enter("\u{feff}241,5");
    assert_has(&command.end().stdout, "QUANTITY  VALUE  UNIT\nvalue     241.5  mm\n");
}

#[test]
fn a_built_in_recipe_is_used_by_name_or_as_a_copy() {
    let station = Station::simulated();
    let server = &station.server;
    assert_eq!(json_of(server, "recipe list stv2216")[0]["name"], "white");
    let file = server.run("recipe show stv2216 white").unwrap();
    assert_eq!(file, include_str!("../recipes/white-stv2216.toml"));
    fs::write(station.folder.path("copy.toml"), file.replace("\"white\"", "\"mine\"")).unwrap();
    for (options, name) in [
        ("--built-in geometry", "geometry"),
        ("--recipe copy.toml --instrument meter --generator patterns", "mine"),
    ] {
        let ended = station.start(&format!("--json align stv2216 {options}")).end();
        let result = ended.json(0);
        assert_eq!((&result["recipe"], result["notes"].is_array()), (&json!(name), true));
        let progress = ended.stderr.lines().filter(|line| line.contains("  ->  "));
        assert_eq!(result["readings"], progress.count());
    }
    for (options, cause) in [
        ("--built-in wite", "choose from white"),
        ("--built-in white --recipe copy.toml", "cannot be used with"),
        ("--meter true --instrument meter", "cannot be used with"),
        ("--meter true --generator patterns", "cannot be used with"),
        ("--generator patterns", "--instrument"),
    ] {
        assert_has(&server.run(&format!("align stv2216 {options}")).unwrap_err(), cause);
    }
}

#[test]
fn a_person_aligns_with_a_ruler_and_is_asked_again_after_a_slip() {
    let station = Station::manual();
    station.server.run("unit begin SN-1 --device stv6888").unwrap();
    station.server.run("init stv6888").unwrap();
    station.write_recipe("", ", pattern = 'crosshatch'");
    let mut command = station
        .start("--json align stv6888 --recipe height.toml --instrument ruler --generator hand");
    assert_eq!(command.said(), "hand: show crosshatch (unit SN-1), then press Enter");
    command.enter("no");
    assert_has(&command.said(), "press Enter alone");
    command.enter("");
    let question = "ruler: type height on crosshatch (unit SN-1)";
    for (slip, complaint) in [("24o", "not a number"), ("240,125", "240.125 or 240125")] {
        assert_eq!(command.said(), question);
        command.enter(slip);
        assert_has(&command.said(), complaint);
    }
    while let line = command.said()
        && !line.is_empty()
    {
        if line == question {
            let size = &json_of(&station.server, "get stv6888")["settings"]["v_size"];
            command.enter(&format!("{},1\r", 160 + size.as_u64().unwrap()));
        }
    }
    let result = command.end().json(0);
    assert!((78..=81).contains(&result["settings"]["v_size"].as_u64().unwrap()), "{result}");
}

#[test]
fn the_end_of_standard_input_fails_what_was_waiting() {
    let station = Station::manual();
    station.write_recipe("", "");
    for line in [
        "meter read ruler",
        "generator show hand dots",
        "align stv6888 --recipe height.toml --instrument ruler",
    ] {
        let output = station.command(line).output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{line}");
        assert_has(&String::from_utf8(output.stderr).unwrap(), "standard input ended");
    }
}

#[tokio::test]
async fn the_command_stops_asking_when_somebody_else_answers_or_stops_the_set() {
    let station = Station::manual();
    let bench = station.server.connect().await;
    let mut prompts = bench.watch_prompts(&["ruler"]).await.unwrap();
    let mut command = station.start("--json meter read ruler");
    assert_has(&command.said(), "ruler: type");
    let prompt = opened(&mut prompts).await;
    let values = [(prompt.quantities[0].clone(), 7.5)];
    bench.answer_prompt(prompt.id, values.into()).await.unwrap();
    assert_eq!(command.end().json(0)["values"][&prompt.quantities[0]], 7.5);

    station.write_recipe("", "");
    let mut command = station.start("--json align stv6888 --recipe height.toml --instrument ruler");
    assert_eq!(command.said(), "ruler: type height");
    station.server.run("stop stv6888").unwrap();
    assert_eq!(command.end().json(1)["ending"], "interrupted");
}

#[test]
fn the_command_leaves_another_users_prompt_alone() {
    let station = Station::manual();
    let mut first = station.start("generator show hand dots");
    assert_eq!(first.said(), "hand: show dots, then press Enter");
    let mut second = station.start("--json generator show hand white");
    second.enter("");
    let refused = second.end();
    assert_eq!(refused.json(1)["error"]["reason"], "busy");
    assert_eq!(refused.stderr.lines().count(), 1, "{}", refused.stderr);
    first.enter("");
    assert_eq!(first.end().stdout, "hand shows dots\n");
}

#[tokio::test]
async fn the_library_gives_progress_and_a_failed_prompt_is_a_misalignment() {
    let station = Station::manual();
    station.write_recipe("", "");
    let recipe = fs::read(station.folder.path("height.toml")).unwrap();
    let bench = station.server.connect().await;
    let mut prompts = bench.watch_prompts(&[]).await.unwrap();
    let person = async {
        let first = opened(&mut prompts).await;
        bench.answer_prompt(first.id, [("height".into(), 224.0)].into()).await.unwrap();
        bench.fail_prompt(opened(&mut prompts).await.id, "the ruler broke").await.unwrap();
        std::future::pending().await
    };
    let (device, mut seen) = (bench.device("stv6888"), Vec::new());
    let aligning = device.align_with_instruments(recipe, "ruler", None, |step| {
        seen.push((step.number, step.settings["v_size"], step.measurements[0].value));
    });
    let outcome = tokio::select! { outcome = aligning => outcome, never = person => never };
    let Err(Error::Misaligned(result)) = outcome else { panic!("{outcome:?}") };
    assert_has(&result.cause, "the ruler broke");
    assert!(result.restored);
    assert_eq!(seen, [(1, 64, 224.0)]);
}

//! Models and runs, as the command and the library offer them.

use std::fs::{self, File};
use std::io::Write;
use std::process::{Command, Stdio};

use crtbench_client::{Answer, Run, RunEvent};
use rustix::process::{Pid, Signal, kill_process};
use rustix::pty::{self, OpenptFlags};
use serde_json::{Value, json};

use crate::cli::{json_of, simulated_bench};
use crate::meter_cli::{Ended, Running, closed_pipe};
use crate::support::*;

/// It asks one question of each kind, with the outputs on.
const ASKING: &str = "name = 'asking'
device = [{ name = 'stv2216', chip = 'stv2216' }]
step = [
  { do = 'start' },
  { do = 'ask', name = 'probe', text = 'Fit the probe.' },
  { do = 'ask', name = 'focus', text = 'Is it sharp?', answer = 'yes' },
  { do = 'ask', name = 'height', text = 'How high?', answer = 'number', low = 238, high = 244, unit = 'mm' },
]";

/// A simulated bench that has the model `asking`, and the folder in which the command runs.
struct Station {
    server: Process,
    folder: Folder,
}

impl Station {
    fn new() -> Self {
        let folder = Folder::new("", "");
        let station = Self { server: simulated_bench(&folder), folder };
        station.write("asking.toml", ASKING);
        station.run("model import asking.toml", "").expect(0);
        station
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.folder.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    fn command(&self, line: &str) -> Command {
        let mut command = binary("crtbench");
        command.env("CRTBENCH_SERVER", &self.server.url).current_dir(self.folder.path(""));
        command.args(line.split(' '));
        command
    }

    /// With all of its input given ahead.
    fn start(&self, line: &str, input: &str) -> Running {
        let mut running = Running::spawn(&mut self.command(line));
        // A command that wants no input may have ended already.
        let _ = running.child.stdin.take().unwrap().write_all(input.as_bytes());
        running
    }

    fn run(&self, line: &str, input: &str) -> Ended {
        self.start(line, input).end()
    }

    /// A run of `asking` that waits at its first question.
    async fn waiting(&self, options: &str) -> Running {
        let mut running = Running::spawn(&mut self.command(&format!("run asking SN-1{options}")));
        running.until("Fit the probe.");
        assert!(self.outputs_on().await);
        running
    }

    async fn outputs_on(&self) -> bool {
        outputs_on(&self.server.connect().await.device("stv2216")).await
    }

    fn report(&self, serial: &str) -> Value {
        json_of(&self.server, &format!("unit report {serial}"))
    }
}

impl Running {
    /// Reads standard error up to a line that has this text.
    #[track_caller]
    fn until(&mut self, text: &str) {
        let found = std::iter::repeat_with(|| self.said()).take(200).any(|it| it.contains(text));
        assert!(found, "it never said `{text}`");
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }
}

impl Ended {
    /// Gives the last line of standard output.
    #[track_caller]
    fn expect(&self, code: i32) -> &str {
        assert_eq!(self.code, Some(code), "{}{}", self.stderr, self.stdout);
        self.stdout.lines().last().unwrap_or_default()
    }

    #[track_caller]
    fn refusal(&self) -> &str {
        self.expect(1);
        &self.stderr
    }

    fn events(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

#[test]
fn one_command_takes_a_unit_from_its_serial_to_its_eeprom() {
    let station = Station::new();
    let ended = station.run("run television SN-1", "");
    assert_has(ended.expect(0), "PASS: SN-1 (television@1, run ");
    assert_has(&ended.stdout, "EEPROM ");
    assert_has(&ended.stderr, "] geometry");
    assert_has(&ended.stderr, "out of tolerance");
    assert_has(&ended.stderr, ": within tolerance");
    assert_eq!(station.report("SN-1")["stored"][0]["state"], "current");
}

#[test]
fn a_pipe_answers_each_kind_of_question_and_a_bad_answer_is_asked_for_again() {
    let station = Station::new();
    let ended = station.run("run asking SN-1", "SN-2\n\nperhaps\nY\n241 mm\n241,5\n");
    assert_has(ended.expect(0), "PASS: SN-1");
    for complaint in ["`SN-2` does not confirm it", "type y or n", "`241 mm` is not a number"] {
        assert_has(&ended.stderr, complaint);
    }
    assert_eq!(station.report("SN-1")["measurements"][0]["value"], 241.5);
}

#[test]
fn the_exit_code_and_the_last_line_tell_a_bad_set_from_a_fault_of_the_station() {
    let station = Station::new();
    let bad = station.run("run asking SN-1", "\ny\n250\n");
    assert_has(bad.expect(3), "FAIL: SN-1 is bad: ");
    assert_has(bad.expect(3), "height");

    station.write("hasty.toml", ASKING.replace("probe.' }", "probe.', timeout_ms = 1 }"));
    station.run("model import hasty.toml", "").expect(0);
    assert_has(station.run("run asking SN-2", "").expect(4), "STATION FAULT: SN-2 was not judged");
    assert_has(station.run("run asking@1 SN-3", "\ny\n240\n").expect(0), "asking@1");
    assert_has(station.run("run askin SN-4", "").refusal(), "askin");
}

#[test]
fn a_pass_names_the_findings_that_it_accepted() {
    let station = Station::new();
    station.write("lenient.toml", ASKING.replace("unit = 'mm'", "optional = true"));
    station.run("model import lenient.toml", "").expect(0);
    let ended = station.run("run asking SN-1", "\ny\n250\n");
    assert_has(ended.expect(0), "PASS WITH FINDINGS: SN-1");
    assert_has(&ended.stdout, "accepted finding: ");
}

#[test]
fn json_has_a_line_for_each_event_and_the_result_last() {
    let station = Station::new();
    let ended = station.run("--json run asking SN-1", "\ny\n250\n");
    ended.expect(3);
    let events = ended.events();
    let all = |kind: &str| events.iter().filter(|it| it["event"] == kind).collect::<Vec<_>>();
    assert_eq!((&events[0]["event"], &events[0]["serial"]), (&json!("began"), &json!("SN-1")));
    assert_eq!(events[0]["steps"][3]["name"], "height");
    let kinds: Vec<_> = all("question").iter().map(|it| it["kind"].clone()).collect();
    assert_eq!(kinds, ["instruction", "yes_no", "numbers"]);
    assert_eq!([all("step_began").len(), all("step_ended").len()], [4, 4]);
    assert_eq!(all("reading")[0]["measurements"][0]["passes"], false);
    let result = events.last().unwrap();
    let keys = ["event", "passed", "ending", "verdict", "failed_step"].map(|key| &result[key]);
    assert_eq!(json!(keys), json!(["result", false, "failed", "fail", "height"]));
}

#[test]
fn a_repeated_request_id_gives_the_first_run_again() {
    let station = Station::new();
    let first = station.run("run asking SN-1 --request-id once", "\ny\n240\n");
    let again = station.run("run asking SN-1 --request-id once", "");
    assert_eq!(again.expect(0), first.expect(0));
    assert!(!again.stderr.contains("  ? "), "{}", again.stderr);
}

#[tokio::test]
async fn each_signal_aborts_the_run_and_waits_until_the_set_is_stopped() {
    let station = Station::new();
    for (signal, name) in
        [(Signal::INT, "Ctrl-C"), (Signal::TERM, "SIGTERM"), (Signal::HUP, "its terminal")]
    {
        let running = station.waiting(" --grace 60s").await;
        running.signal(signal);
        let ended = running.end();
        assert_has(ended.expect(5), "ABORTED: SN-1 was not judged");
        assert_has(ended.expect(5), name);
        assert!(!station.outputs_on().await);
    }
}

#[tokio::test]
async fn a_set_that_cannot_be_stopped_gets_a_warning() {
    let station = Station::new();
    let running = station.waiting("").await;
    station.server.connect().await.device("stv2216").inject(nack(0, 100_000)).await.unwrap();
    let aborted = station.run("runs abort", "");
    assert_has(aborted.refusal(), "*** WARNING: ");
    let ended = running.end();
    assert_has(&ended.stderr, "*** WARNING: ");
    assert_has(ended.expect(5), "SEE THE WARNING ABOVE");
}

#[tokio::test]
async fn the_run_of_a_killed_command_is_aborted_though_somebody_follows_it() {
    let station = Station::new();
    let running = station.waiting(" --grace 100ms").await;
    let mut follower = station.start("runs follow", "\n");
    follower.until("waiting for an answer: Fit the probe.");
    running.signal(Signal::KILL);
    assert_has(follower.end().expect(5), "ABORTED");
    assert!(!station.outputs_on().await);
    assert_eq!(station.report("SN-1")["verdict"], "abort");
}

#[tokio::test]
async fn a_rejoin_takes_over_from_a_killed_command_and_skips_what_was_answered() {
    let station = Station::new();
    let mut running = station.waiting(" --grace 60s").await;
    running.enter("");
    running.until("Is it sharp?");
    drop(running);
    assert_eq!(json_of(&station.server, "runs list")[0]["serial"], "SN-1");
    assert_has(station.run("runs rejoin", "y\n240\n").expect(0), "PASS: SN-1");
    assert_has(station.run("runs rejoin", "").refusal(), "no run is under way");
}

#[tokio::test]
async fn another_client_may_answer_and_the_prompt_is_then_withdrawn() {
    let station = Station::new();
    let prompting = station.waiting("").await;
    let mut without_input = station.start("runs rejoin", "");
    without_input.until("the question is left for another client");
    station.run("runs rejoin", "\ny\n240\n").expect(0);
    assert_has(without_input.end().expect(0), "PASS");
    let ended = prompting.end();
    assert_has(ended.expect(0), "PASS");
    assert_has(&ended.stderr, "no answer is needed any more");
}

#[tokio::test]
async fn a_run_can_be_aborted_from_elsewhere_and_followed_afterwards() {
    let station = Station::new();
    let running = station.waiting("").await;
    let id = json_of(&station.server, "runs list")[0]["run"].clone();
    assert_has(station.run("runs abort --reason smoke", "").expect(0), "smoke");
    assert!(!station.outputs_on().await);
    assert_has(running.end().expect(5), "smoke");
    assert_has(station.run(&format!("runs follow {id}"), "").expect(5), "smoke");
}

#[tokio::test]
async fn a_closed_output_leaves_no_run_going_and_gives_no_false_pass() {
    let station = Station::new();
    let unread = |line, input: &str| {
        let mut running = Running::with(&mut station.command(line), Stdio::piped(), closed_pipe());
        running.enter(input);
        running.end()
    };
    unread("--json run asking SN-1 --grace 60s", "").expect(5);
    assert!(!station.outputs_on().await);
    assert_eq!(json_of(&station.server, "runs list"), json!([]));

    unread("run asking SN-2", "\nn").expect(3);
    assert_has(unread("run asking", "SN-3\ny\ny\n=240\nSN-4").refusal(), "SN-4 is not run");
}

#[test]
fn scanning_goes_on_after_a_bad_or_a_refused_unit_and_keeps_a_tally() {
    let station = Station::new();
    let too_long = "7".repeat(200);
    // The first unit fails early, which leaves its last answer unused.
    let input = format!("1001\r\n\r\ny\nn\n=240\n{too_long}\n1003\ny\ny\n=241\n");
    let ended = station.run("run asking", &input);
    assert_eq!(ended.expect(3), "3 units: 1 passed, 1 failed, 1 refused");
    assert_has(&ended.stdout, "REFUSED: 777");
    assert_eq!(station.report("1003")["measurements"][0]["value"], 241.0);

    let ended = station.run("--json run asking --scan", "A\ny\ny\n=240\nB\ny\ny\n=240\n");
    ended.expect(0);
    let tally = ended.events().pop().unwrap();
    assert_eq!(json!([tally["event"], tally["units"], tally["passed"]]), json!(["tally", 2, 2]));
    assert_has(station.run("run asking", "\n").refusal(), "no serial was given");
}

#[tokio::test]
async fn a_pipes_next_serial_is_no_answer_and_is_not_run_after_a_stop() {
    let station = Station::new();
    // 240 would be a good height, and the answers after it are that unit's.
    let mut running = station.start("run asking", "239\ny\ny\n240\ny\ny\n=241\n");
    running.until("the serial 240, and not an answer");
    station.server.run("stop stv2216").unwrap();
    assert_eq!(running.end().expect(5), "1 unit: 1 aborted");
    assert_eq!(station.report("239")["measurements"], json!([]));
    assert!(station.server.run("unit report 240").is_err());
}

#[test]
fn a_serial_that_is_scanned_at_a_terminal_during_a_run_is_ignored() {
    let station = Station::new();
    let keys = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    pty::unlockpt(&keys).unwrap();
    let terminal = pty::ioctl_tiocgptpeer(&keys, OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
    let mut running =
        Running::with(&mut station.command("run asking"), terminal.into(), Stdio::piped());
    let mut keys = File::from(keys);
    // The terminal turns a scanner's CR and LF into two lines.
    for (prompt, typed) in [
        ("Scan a serial", "1001\r\n"),
        ("Fit the probe.", "1002\r\n"),
        ("`1002` is ignored", "y\r"),
        ("Is it sharp?", "y\r"),
        ("How high?", "240\r\n"),
        ("`240` is ignored", "=241\r"),
        ("Scan a serial", ""),
    ] {
        running.until(prompt);
        keys.write_all(typed.as_bytes()).unwrap();
    }
    running.signal(Signal::INT);
    assert_eq!(running.end().expect(0), "1 unit: 1 passed");
    assert_eq!(station.report("1001")["measurements"][0]["value"], 241.0);
}

#[test]
fn a_model_is_imported_with_its_files_and_exported_as_it_was() {
    let station = Station::new();
    let model = ASKING.replace("asking", "m17").replace("6' }", "6', values = '../tables/é.csv' }");
    let in_utf16 = format!("\u{feff}{model}");
    station.write("m/m17.toml", Vec::from_iter(in_utf16.encode_utf16().flat_map(u16::to_le_bytes)));
    let missing = station.run("model import m/m17.toml", "");
    assert_has(missing.refusal(), "m/m17.toml: line 2: cannot read m/../tables/é.csv");
    station.write("tables/é.csv", vec![b' '; 1024 * 1024 + 1]);
    assert_has(station.run("model import m/m17.toml", "").refusal(), "over 1 MiB");

    station.write("tables/é.csv", "field,value\nhue,40\n");
    let checked = station.run("model import m/m17.toml --dry-run", "");
    assert_has(&checked.stdout, "Would store m17@1: 4 steps on stv2216");
    station.run("model show m17", "").refusal();
    assert_has(&station.run("model import m/m17.toml", "").stdout, "Stored m17@1");
    assert_eq!(json_of(&station.server, "model show m17")["files"], json!(["../tables/é.csv"]));

    station.run("model export m17 out", "").expect(0);
    assert!(station.folder.path("out/tables/é.csv").exists());
    let again = station.run("model import out/model/m17.toml", "");
    assert_has(&again.stdout, "No change from m17@1");
    assert_has(station.run("model export m17 out", "").refusal(), "out is not empty");

    assert_has(&station.run("model retire m17@1 --reason wrong", "").stdout, "Retired m17@1");
    assert_eq!(json_of(&station.server, "model list m17")[0]["retired"]["reason"], "wrong");
    assert_has(station.run("run m17 SN-1", "").refusal(), "retired");
    assert_has(station.run("model release asking", "").refusal(), "line");
}

#[test]
fn no_file_is_sent_that_the_model_does_not_spell_out() {
    let station = Station::new();
    station.write("a.csv", "field,value\nhue,40\n");
    station.write("m.toml", ASKING.replace("6' }", r#"6', values = "\u0061.csv" }"#));
    assert_has(
        station.run("model import m.toml", "").refusal(),
        "line 2: the server asks for `a.csv`",
    );
}

#[test]
fn the_incoming_inspection_passes_a_typical_chip_and_fails_one_that_is_out_of_limits() {
    let station = Station::new();
    // The datasheet's typical values. The empty line confirms that video is connected.
    let typical = "80\n15.78\n\n26\n9\n0.8\n4.6\n4.5\n0.2\n2.9\n-125\n120\n1.1\n1.65\n";
    assert_has(station.run("run cxa1870s-incoming C-1", typical).expect(0), "PASS: C-1");
    assert_eq!(station.report("C-1")["measurements"].as_array().unwrap().len(), 13);
    let weak = station.run("run cxa1870s-incoming C-2", &typical.replace("1.65", "1.49"));
    assert_has(weak.expect(3), "ramp_size_at_63");
}

/// Reads up to the next open question or the end, and notes the name of each step that ends.
async fn next_question(run: &mut Run, ended: &mut Vec<String>) -> Option<u64> {
    loop {
        match run.next().await.unwrap()? {
            RunEvent::Question(question) if !question.is_closed => return Some(question.id),
            RunEvent::StepEnded(result) => ended.push(result.step.unwrap().name),
            _ => {}
        }
    }
}

async fn start_asking(bench: &Bench) -> Run {
    let model = Some(v1::ModelRef { name: "asking".into(), version: 0 });
    let grace = Some(prost_types::Duration { seconds: 60, nanos: 0 });
    let request = v1::StartRunRequest { model, serial: "SN-1".into(), grace, options: None };
    bench.start_run(request).await.unwrap()
}

#[tokio::test]
async fn the_library_rejoins_after_a_broken_connection_and_tells_each_event_once() {
    let station = Station::new();
    let (proxy, direct) = (Proxy::to(&station.server.url).await, station.server.connect().await);
    let (mut run, mut ended) = (start_asking(&proxy.bench).await, Vec::new());
    let height = Answer::Numbers([("height".into(), 240.0)].into());
    for answer in [Answer::Done, Answer::YesNo(true), height] {
        let question = next_question(&mut run, &mut ended).await.unwrap();
        proxy.cut();
        direct.answer_question(run.id(), question, answer).await.unwrap();
        proxy.mend();
    }
    assert_eq!(next_question(&mut run, &mut ended).await, None);
    assert_eq!(ended, ["start", "probe", "focus", "height"]);
    assert_eq!(run.finish().await.unwrap().verdict(), v1::Verdict::Pass);
}

#[tokio::test]
async fn the_library_gets_the_steps_that_it_missed_from_a_restarted_server() {
    let Station { server, folder } = Station::new();
    let (mut run, mut ended) = (start_asking(&server.connect().await).await, Vec::new());
    next_question(&mut run, &mut ended).await.unwrap();
    // This thread is the library's too, so it reads nothing until the new server is up.
    let mut other = binary("crtbench");
    let mut other = Running::spawn(other.args(["--server", &server.url, "runs", "rejoin"]));
    other.enter("\ny");
    other.until("How high?");
    let address = server.url.trim_start_matches("http://").to_owned();
    drop((other, server));
    let mut again = binary("crtbench-server");
    again.args(["--sim", "--listen", &address, "--database"]).arg(folder.path("audit.db"));
    let _server = Process::try_server(&mut again).unwrap();

    while next_question(&mut run, &mut ended).await.is_some() {}
    assert_eq!(ended, ["start", "probe", "focus"]);
    assert_eq!(run.finish().await.unwrap().run.unwrap().ending(), v1::RunEnding::Aborted);
}

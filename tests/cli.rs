//! The two binaries, as a user runs them.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

pub fn simulated_bench(folder: &Folder) -> Process {
    let mut command = binary("crtbench-server");
    command.args(["--sim", "--listen", "127.0.0.1:0", "--database"]).arg(folder.path("audit.db"));
    Process::try_server(&mut command).unwrap()
}

pub fn json_of(server: &Process, line: &str) -> Value {
    serde_json::from_str(&server.run(&format!("--json {line}")).unwrap()).unwrap()
}

#[test]
fn a_set_reaches_the_chip_the_watcher_and_the_log_of_the_next_run() {
    let folder = Folder::new("", "");
    let server = simulated_bench(&folder);
    let mut watch =
        Process::spawn(binary("crtbench").args(["--server", &server.url, "watch", "stv6888"]));
    assert_has(&[watch.line(), watch.line()][1], "stopped");

    assert_has(&server.run("set stv6888 v_size=70 h_pos=33").unwrap(), "sent 07 46, 01 42");
    assert_has(&server.run("sim inspect stv6888").unwrap(), "07 46, 01 42");
    let set = std::iter::repeat_with(|| watch.line()).take(5).find(|line| line.contains("set by"));
    assert_has(&set.unwrap(), "v_size 64 -> 70, h_pos 64 -> 33");

    assert!(server.terminate().success());
    let list = simulated_bench(&folder).run("audit list --field v_size --since 1h").unwrap();
    assert_has(list.lines().last().unwrap(), "07 46, 01 42");
}

#[test]
fn json_has_the_keys_that_scripts_rely_on() {
    let folder = Folder::new("", "");
    let server = simulated_bench(&folder);
    for _ in 0..2 {
        server.run("set stv2216 hue+=0x2 svhs=on --request-id once").unwrap();
    }
    assert_eq!(json_of(&server, "get stv2216")["settings"]["hue"], 34);
    assert_eq!(json_of(&server, "status stv2216")["status"]["svhs"], true);
    assert_eq!(json_of(&server, "status an5163k")["status"], json!({}));
    assert_eq!(json_of(&server, "devices")["devices"][4]["state"], "stopped");
    assert_eq!(json_of(&server, "describe stv6888")["controls"][6]["limits"], json!([50, 70]));
    let pcac = &json_of(&server, "describe stv6888")["controls"][20];
    assert_eq!((&pcac["label"], &pcac["place"]), (&json!("Pincushion balance"), &json!(8)));
    assert_has(&server.run("describe stv6888").unwrap(), "Pincushion balance");

    let export = server.run("audit export --format jsonl").unwrap();
    let line: Value = serde_json::from_str(export.lines().last().unwrap()).unwrap();
    let texts = ["seq", "station", "device", "caller", "unit"]
        .map(|key| line.get(key).unwrap().to_string());
    assert_eq!(texts, ["6", r#""sim""#, r#""stv2216""#, r#""anonymous@127.0.0.1""#, "null"]);
    assert!(line["time"].as_str().unwrap().parse::<jiff::Timestamp>().is_ok());
    assert_eq!(line["changes"][0], json!({ "field": "hue", "old": 32, "new": 34 }));
    assert_eq!(line["writes"][1], json!({ "bytes": "0a16", "outcome": "acked", "retries": 0 }));
    assert_has(
        &server.run("audit export --format csv").unwrap(),
        "hue:32->34 svhs:0->1,0922:acked 0a16:acked,ok",
    );
}

#[test]
fn every_refusal_exits_non_zero_with_its_cause() {
    let folder = Folder::new("", "");
    let server = simulated_bench(&folder);
    for (line, cause) in [
        ("set stv6888 v_szie=1", "did you mean `v_size`?"),
        ("set stv6888 v_size=-1", "0 to 127"),
        ("set stv6888 v_size", "FIELD=VALUE"),
        ("get stv688", "did you mean `stv6888`?"),
        ("describe tda9111", "choose from stv2162, stv6888"),
        ("reset stv6888", "--reason"),
        ("stop", "<DEVICE>"),
        ("sim inject stv2216 trip", "no protection"),
        ("--server 127.0.0.1:x:y devices", "cannot connect"),
    ] {
        assert_has(&server.run(line).unwrap_err(), cause);
    }
    let url = server.url.clone();
    drop(server);
    assert_has(&crtbench(&url, "devices").unwrap_err(), "check that crtbench-server is running");
    assert_has(&crtbench(&url, "completions bash").unwrap(), "detect-sync");
}

#[test]
fn the_librarys_examples_run() {
    let folder = Folder::new("", "");
    let server = simulated_bench(&folder);
    let output = binary("examples/geometry").arg(&server.url).output().unwrap();
    assert!(output.status.success());
    assert_has(
        &String::from_utf8(output.stdout).unwrap(),
        "locked: true\nv_size: 72\nstv6888: b_ref=127 is outside",
    );
    assert_eq!(
        Process::spawn(binary("examples/watch").arg(&server.url)).line(),
        "stv2162 is stopped\n"
    );
}

#[test]
fn the_packaged_configuration_works_as_its_comments_say() {
    let folder = Folder::new("", "");
    let state = folder.path("state").display().to_string();
    let config = folder.path("bench.toml").display().to_string();
    let packaged = include_str!("../server/debian/bench.toml")
        .replace("/var/lib/crtbench", &state)
        .replace("/etc/crtbench/bench.toml", &config)
        .replace("127.0.0.1:50051", "127.0.0.1:0");
    fs::create_dir(&state).unwrap();
    fs::write(&config, &packaged).unwrap();

    let commands: Vec<_> = (packaged.lines())
        .filter_map(|line| line.strip_prefix("#   sudo -u crtbench crtbench-server"))
        .collect();
    assert_eq!(commands.len(), 2);
    for arguments in commands {
        let (mut shell, program) = (Command::new("sh"), binary("crtbench-server"));
        shell.args(["-c", &format!("\"$0\" {arguments}")]).arg(program.get_program());
        let output = shell.output().unwrap();
        assert!(output.status.success(), "{arguments}: {output:?}");
    }

    // The line's database is an example, which nothing may look up.
    let (own, _) = packaged.split_once("#[line]").unwrap();
    let settings = own.lines().filter(|line| !line.starts_with("# "));
    let settings: Vec<_> = settings.map(|line| line.trim_start_matches('#')).collect();
    fs::write(&config, settings.join("\n")).unwrap();
    let rack = format!("{state}/pki/clients/rack1");
    let whoami = format!("--ca {state}/pki/ca.pem --cert {rack}.pem --key {rack}.key whoami");
    assert_has(&Process::server(&folder).run(&whoami).unwrap(), "rack1");
}

#[tokio::test]
async fn certificates_are_read_as_windows_saves_them() {
    let rig = SecureRig::new().await;
    let [certificate, key, _] = rig.pki.client_files("operator");
    let texts = [rig.pki.authority(), certificate, key]
        .map(|path| format!("\u{feff}{}", fs::read_to_string(path).unwrap().replace('\n', "\r\n")));
    let utf16 = texts.clone().map(|text| text.encode_utf16().flat_map(u16::to_le_bytes).collect());
    for [authority, certificate, key] in [texts.map(String::into_bytes), utf16] {
        let connector = rig.connector().ca_certificate(authority).identity(certificate, key);
        connector.connect().await.unwrap();
    }
}

#[test]
fn the_command_fits_in_the_stack_that_windows_gives_it() {
    let folder = Folder::new("", "");
    let server = simulated_bench(&folder);
    for line in ["align stv2216", "audit export", "completions powershell"] {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("ulimit -s 1024 && \"$0\" --server {} {line}", server.url)]);
        let output = shell.arg(binary("crtbench").get_program()).env_clear().output().unwrap();
        assert!(output.status.success(), "{line}: {output:?}");
    }
}

//! A day at a production station, through the real binaries.

use std::fs;

use serde_json::Value;

use crate::support::*;

#[test]
fn an_operator_aligns_a_unit_over_mutual_tls_and_the_record_can_be_trusted() {
    let folder = Folder::new("", "");
    let tool = |name: &str, line: &str| {
        let mut command = binary(name);
        command.current_dir(folder.path("")).args(line.split(' '));
        command
    };
    let init = "pki init pki --host bench.example --client eve:engineer --client rack:operator";
    assert!(tool("crtbench-server", init).output().unwrap().status.success());
    let serve = || {
        Process::try_server(&mut tool("crtbench-server", "--config bench.toml --pki pki")).unwrap()
    };
    let run = |server: &Process, caller: &str, line: &str| {
        let files = format!(
            "--ca pki/ca.pem --cert pki/clients/{caller}.pem --key pki/clients/{caller}.key"
        );
        let output =
            tool("crtbench", &format!("--server {} {files} {line}", server.url)).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    };
    let server = serve();
    let rack = |line: &str| run(&server, "rack", line);

    let sheet =
        b"Mod\xe8le 17;;\r\n;;\r\nName;Value;Notes\r\nV SIZE;70,0;hauteur\r\nH-Pos;21H;\r\n";
    fs::write(folder.path("m17.csv"), sheet).unwrap();
    let import = "profile import m17 m17.csv --chip stv6888 --mode VGA";
    assert_has(&rack(import).unwrap_err(), "takes the role of engineer");
    assert_has(&run(&server, "eve", import).unwrap(), "m17@1");
    for line in [
        "unit begin =SN --device stv6888",
        "init stv6888",
        "profile apply m17 stv6888",
        "start stv6888",
        "set stv6888 v_size+=2 --reason final-trim",
        "unit measure =SN tilt -2.5E-01 deg\x1b[2J --low -5E-01 --high 0.5",
        "unit end =SN pass --reason \x1b[2J",
        "unit history =SN",
        "unit report =SN",
        "audit list --caller rack",
    ] {
        assert!(!rack(line).unwrap().contains('\x1b'), "{line}");
    }
    assert_has(&rack("set stv6888 b_ref=61").unwrap_err(), "b_ref is guarded");

    let report: Value = serde_json::from_str(&rack("--json unit report =SN").unwrap()).unwrap();
    assert_eq!(report["verdict"], "pass");
    assert_eq!(report["values"][0]["settings"]["h_pos"], 33);
    assert_eq!(report["measurements"][0]["passes"], true);
    let sheet = rack("unit report =SN --format csv").unwrap();
    assert_has(&sheet, "\n'=SN,pass,stv6888,VGA,v_size,72,false,test,stv6888,true,,\n");
    let head = rack("audit verify").unwrap().split("Head: ").nth(1).unwrap().trim().to_owned();
    assert_has(&rack(&format!("audit verify --head {head}")).unwrap(), "sound");
    assert_has(&run(&server, "eve", "audit backup copy.db").unwrap(), &head);
    assert_has(&run(&server, "eve", "audit backup copy.db").unwrap_err(), "exists already");

    assert!(server.terminate().success());
    let mut file = fs::read(folder.path("audit.db")).unwrap();
    let place = file.windows(10).rposition(|bytes| bytes == b"final-trim").unwrap();
    file[place] = b'F';
    fs::write(folder.path("audit.db"), file).unwrap();
    assert_has(&run(&serve(), "rack", "audit verify").unwrap_err(), "record 7 was edited");
}

//! `crtbench-server --check`.

use super::analysers::ca410;
use super::scpi::voltmeter;
use super::stand_in::Cable;
use super::*;

#[tokio::test]
async fn each_instrument_is_tried_but_no_person_is_asked() {
    let (colour, volts) = (ca410(Cable::Pty).await, voltmeter(Cable::Tcp).await);
    colour.say("STR,23", "OK00,0\r");
    let instruments = format!(
        "meter = [
            {{ name = 'colour', kind = 'ca410', port = '{}' }},
            {{ name = 'volts', kind = 'scpi', port = '{}' }},
            {{ name = 'unplugged', kind = 'ca310', port = 'absent' }},
            {{ name = 'camera', kind = 'command', command = 'echo {{\\\"w\\\": 2}}' }},
            {{ name = 'ruler', kind = 'manual' }},
        ]
        generator = [
            {{ name = 'good', kind = 'command', command = 'echo $CRTBENCH_PATTERN > shown' }},
            {{ name = 'bad', kind = 'command', command = './absent' }},
            {{ name = 'pc 1', kind = 'page' }},
        ]",
        colour.port, volts.port
    );
    let folder = Folder::new(&instruments, "");
    let findings = crtbench_server::check(&folder.config()).await;
    for (subject, is_ok, part) in [
        ("meter colour", true, "80000001, channel 0 (it has not been zeroed"),
        ("meter volts", true, "34401A,0,11-5-2 gives value = 115.02"),
        ("meter unplugged", false, "cannot open"),
        ("meter camera", true, "gives w = 2"),
        ("meter ruler", true, "not tried"),
        ("generator good", true, "showed grey20"),
        ("generator bad", false, "not found"),
        ("generator pc 1", true, "not tried. Once the server runs, open /pattern?generator=pc+1"),
    ] {
        let result = &findings.iter().find(|finding| finding.subject == subject).unwrap().result;
        assert_eq!(result.is_ok(), is_ok, "{result:?}");
        assert_has(result.as_ref().unwrap_or_else(|fault| fault), part);
    }
    assert_eq!(fs::read_to_string(folder.path("shown")).unwrap(), "grey20\n");
    until("COM,0", async || colour.heard().ends_with("COM,0")).await;
}

#[tokio::test]
async fn an_interrupted_check_leaves_no_command_running() {
    let folder = Folder::new("meter = [{ name = 'm', kind = 'command', command = 'sh run' }]", "");
    script(&folder, "run", "sleep 600 & echo $! > child; wait");
    let check = Process::spawn(Process::command(&folder).arg("--check"));
    let child = process_in(&folder, "child").await;
    assert_eq!(check.terminate().code(), Some(1));
    until_gone(child).await;
}

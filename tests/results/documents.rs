//! A report as HTML and as JUnit XML. `python/test_results.py` has a browser print the page.

use crtbench_client::v1::{ReportFormat, Verdict};
use quick_xml::events::Event;

use super::script::{Run, Script, reading};
use super::*;

const HOSTILE: &str = "<script>\"x\"&'y'</script>]]>";

async fn render(bench: &Bench, serial: &str, format: ReportFormat) -> String {
    bench.unit(serial).render(format).await.unwrap().document
}

/// Each test case's name, and the element that says why it did not pass.
async fn cases(bench: &Bench, serial: &str) -> Vec<String> {
    let xml = render(bench, serial, ReportFormat::Junit).await;
    assert!(!xml.contains(|letter: char| letter.is_control() && letter != '\n'));
    let (mut reader, mut cases) = (quick_xml::Reader::from_str(&xml), Vec::<String>::new());
    loop {
        let tag = match reader.read_event().unwrap() {
            Event::Start(tag) | Event::Empty(tag) => tag,
            Event::Eof => return cases,
            _ => continue,
        };
        match tag.name().as_ref() {
            "testcase" => {
                let name = tag.try_get_attribute("name").unwrap().unwrap();
                cases.push(quick_xml::escape::unescape(&name.value).unwrap().into());
            }
            kind @ ("failure" | "error" | "skipped") => {
                *cases.last_mut().unwrap() += &format!(": {kind}")
            }
            _ => {}
        }
    }
}

#[tokio::test]
async fn in_junit_a_bad_set_is_a_failure_and_a_stations_fault_is_an_error() {
    let folder = Folder::new("", "");
    let mut script = Script::open(&folder).await;
    for (serial, ending, step) in [
        ("GOOD", "failed", "white"),
        ("GOOD", "passed", ""),
        ("BAD", "failed", "white"),
        ("FAULT", "station_fault", "white"),
        ("NEVER", "station_fault", ""),
    ] {
        script
            .run(Run { serial, model: "m17@3", ending, step, is_impure: true, ..Run::default() })
            .await;
    }
    script.close().await;
    let rig = Rig::on(folder).await;
    let (start, optional) = ("1 start", "2 purity: skipped");
    assert_eq!(cases(&rig, "GOOD").await, ["verdict", start, optional]);
    assert_eq!(cases(&rig, "BAD").await, ["verdict: failure", start, optional, "3 white: failure"]);
    assert_eq!(cases(&rig, "FAULT").await, ["verdict: error", start, optional, "3 white: error"]);
    assert_eq!(cases(&rig, "NEVER").await, ["verdict: error"]);
    let xml = render(&rig, "BAD", ReportFormat::Junit).await;
    assert_has(&xml, r#"<testsuites name="BAD" tests="4" failures="2" errors="0" time="6.000">"#);
    let page = render(&rig, "FAULT", ReportFormat::Html).await;
    for part in ["abort: station fault", "Run of m17@3: station fault", "passed (attempt 2)"] {
        assert_has(&page, part);
    }
}

#[tokio::test]
async fn junit_of_a_unit_by_hand_is_not_clean_if_its_pass_has_findings() {
    let rig = Rig::new().await;
    let unit = rig.unit("A");
    unit.begin(["stv6888"]).await.unwrap();
    rig.device("stv6888").initialize([]).await.unwrap();
    let readings = [("width", 230.0), ("height", 240.0)];
    unit.measure(readings.map(|(name, it)| reading(name, it, None, Some(232.0)))).await.unwrap();
    assert_eq!(cases(&rig, "A").await[0], "verdict: error");
    unit.end(Verdict::Pass).await.unwrap();
    assert_eq!(cases(&rig, "A").await, ["verdict: failure", "width", "height: failure"]);
    assert_has(&render(&rig, "A", ReportFormat::Html).await, ">pass with findings</div>");
}

#[tokio::test]
async fn a_callers_text_stays_text() {
    let folder = Folder::new("", "");
    let mut script = Script::open(&folder).await;
    let (model, step) = (&format!("{HOSTILE}@1"), &format!("{HOSTILE}\0\x1b\u{202e}\u{ffff}"));
    let own = v1::Measurement { unit: step.clone(), ..reading(HOSTILE, 2.0, None, Some(1.0)) };
    let measurements = vec![own];
    script
        .run(Run {
            serial: HOSTILE,
            model,
            ending: "failed",
            step,
            seconds: 1,
            measurements,
            is_impure: true,
        })
        .await;
    script.close().await;
    let rig = Rig::on(folder).await;
    let all = cases(&rig, HOSTILE).await;
    assert_eq!(all[1], format!("{HOSTILE}: failure"));
    assert_eq!(all[4], format!(r"3 {HOSTILE}\u{{0}}\u{{1b}}\u{{202e}}\u{{ffff}}: failure"));
    let page = render(&rig, HOSTILE, ReportFormat::Html).await;
    assert!(!page.contains("<script") && !page.contains(['\0', '\x1b', '\u{202e}']), "{page}");
    assert_has(&page, "&lt;script&gt;&quot;x&quot;&amp;'y'&lt;/script&gt;");
}

#[tokio::test]
async fn the_page_has_the_modes_side_by_side_and_a_head_that_verifies() {
    let rig = Rig::new().await;
    let (unit, device) = (rig.unit("A"), rig.device("stv6888"));
    unit.begin(["stv6888"]).await.unwrap();
    device.initialize([code("v_size", 11)]).await.unwrap();
    for (mode, size) in [("1024x768", 90), ("640x480", 70)] {
        device.select_mode(mode).await.unwrap();
        device.set([code("v_size", size)]).await.unwrap();
    }
    unit.end(Verdict::Pass).await.unwrap();
    let page = render(&rig, "A", ReportFormat::Html).await;
    let words: Vec<_> = page.split('<').filter_map(|part| Some(part.split_once('>')?.1)).collect();
    let text = Vec::from_iter(words.into_iter().filter(|word| !word.is_empty())).join("|");
    assert_has(&text, "Control|640x480|1024x768|v_size|70 0x46|90 0x5A|The same in");
    assert_has(&text, "b_ref|60 0x3C");
    let (link, hash) = text.rsplit_once("was |").unwrap().1[..].split_once(':').unwrap();
    let head =
        v1::ChainLink { link: link.parse().unwrap(), hash: hex::decode(&hash[..64]).unwrap() };
    assert_eq!(rig.verify_log(Some(head.clone())).await.unwrap().head, Some(head));
}

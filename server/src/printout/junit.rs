//! JUnit XML. It is clean only if the unit's verdict is a pass that has no findings to answer for.

use std::io;

use crtbench_proto::v1::{self, RunEnding, Verdict};
use quick_xml::Writer;
use quick_xml::events::{BytesDecl, BytesText, Event};

use super::{Sheet, ending, finding, limits, measurement, model, plain, seconds, steps, time};

type Xml = Writer<Vec<u8>>;

struct Suite {
    name: String,
    station: String,
    began: Option<jiff::Timestamp>,
    properties: Vec<(&'static str, String)>,
    cases: Vec<Case>,
}

struct Case {
    name: String,
    seconds: f64,
    outcome: Outcome,
    message: String,
    output: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    Passed,
    /// The set is bad.
    Failure,
    /// The set was not judged.
    Error,
    /// It does not count against the verdict.
    Skipped,
}

pub(crate) fn junit(sheet: &Sheet) -> String {
    let runs = sheet.standing_runs().into_iter().map(|run| run_suite(sheet, run));
    let suites: Vec<_> = [unit_suite(sheet)].into_iter().chain(runs).collect();
    let mut xml = Writer::new_with_indent(Vec::new(), b' ', 2);
    write(&mut xml, &sheet.report.serial, &suites).expect("a vector takes any bytes");
    String::from_utf8_lossy(&xml.into_inner()).into_owned() + "\n"
}

/// The verdict and the measurements, which a unit has with or without a run.
fn unit_suite(sheet: &Sheet) -> Suite {
    let (report, run) = (&sheet.report, sheet.deciding_run());
    let visit = sheet.deciding.map(|place| &report.visits[place]);
    let outcome = match report.verdict() {
        Verdict::Pass if report.findings.iter().all(|each| each.accepted) => Outcome::Passed,
        Verdict::Pass | Verdict::Fail => Outcome::Failure,
        Verdict::Abort | Verdict::Unspecified => Outcome::Error,
    };
    let cause = run.map(|run| run.cause.clone()).filter(|cause| !cause.is_empty());
    let cause = cause.or(report.findings.first().map(finding));
    let findings = report.findings.iter().map(|each| format!("finding: {}", finding(each)));
    let stored = report.stored.iter().map(|each| format!("EEPROM {}", each.text));
    let caveats = report.caveats.iter().map(|each| format!("this may be incomplete: {each}"));
    let verdict = Case {
        name: "verdict".into(),
        seconds: 0.0,
        outcome,
        message: [sheet.verdict(), &cause.map(|it| format!(": {it}")).unwrap_or_default()].concat(),
        output: findings.chain(stored).chain(caveats).collect(),
    };
    let measured = |taken: &v1::ReportedMeasurement| {
        let own = measurement(taken);
        let value = format!("{} {}", own.rounded(), own.unit).trim_end().to_owned();
        let message = match own.passes() {
            Some(_) => format!("{value}; allowed: {}", limits(&own)),
            None => value,
        };
        let outdated = taken.outdated.then(|| "it was not taken with the final values".to_owned());
        Case {
            name: in_mode(&own.name, &taken.mode),
            seconds: 0.0,
            outcome: match own.passes() {
                Some(false) if outcome == Outcome::Failure => Outcome::Failure,
                Some(false) => Outcome::Skipped,
                Some(true) | None => Outcome::Passed,
            },
            output: [message.clone()].into_iter().chain(outdated).collect(),
            message,
        }
    };
    let is_simulated = report.values.iter().any(|values| values.simulated);
    Suite {
        name: "unit".into(),
        station: visit.map_or(&sheet.origin.station, |visit| &visit.station).clone(),
        began: visit.and_then(|visit| time(visit.begin_time)),
        properties: vec![
            ("serial", report.serial.clone()),
            ("verdict", sheet.verdict().into()),
            ("simulated", is_simulated.to_string()),
            ("head", format!("{} {}", sheet.origin.station, sheet.origin.head)),
        ],
        cases: [verdict].into_iter().chain(report.measurements.iter().map(measured)).collect(),
    }
}

fn run_suite(sheet: &Sheet, run: &v1::Run) -> Suite {
    // The verdict speaks for an earlier run, through its findings.
    let decides = sheet.deciding_run().is_some_and(|deciding| std::ptr::eq(deciding, run));
    let counts = decides && run.ending() != RunEnding::Passed;
    let case = |(step, attempts): (v1::Step, &[v1::StepResult])| {
        let last = &attempts[attempts.len() - 1];
        let told = |each: &v1::StepResult| format!("{}: {}", ending(each.ending()), each.summary);
        let attempt = |each: &v1::StepResult| format!("attempt {} {}", each.attempt, told(each));
        Case {
            name: in_mode(&format!("{} {}", step.number, step.name), &step.mode),
            seconds: attempts
                .iter()
                .filter_map(|each| seconds(each.duration))
                .fold(0.0, |a, b| a + b),
            outcome: match last.ending() {
                RunEnding::Passed => Outcome::Passed,
                _ if !counts => Outcome::Skipped,
                RunEnding::Failed if step.is_optional => Outcome::Skipped,
                RunEnding::Failed => Outcome::Failure,
                RunEnding::StationFault | RunEnding::Aborted | RunEnding::Unspecified => {
                    Outcome::Error
                }
            },
            message: told(last),
            output: attempts.iter().map(attempt).collect(),
        }
    };
    let mut properties = vec![
        ("model", run.model.clone()),
        ("version", run.version.to_string()),
        ("ending", ending(run.ending()).into()),
        ("record", run.id.to_string()),
    ];
    properties.extend(run.warnings.iter().map(|warning| ("warning", warning.clone())));
    Suite {
        name: model(run),
        station: run.station.clone(),
        began: time(run.begin_time),
        properties,
        cases: steps(run).map(case).collect(),
    }
}

fn in_mode(name: &str, mode: &str) -> String {
    if mode.is_empty() { name.to_owned() } else { format!("{name} [{mode}]") }
}

fn write(xml: &mut Xml, serial: &str, suites: &[Suite]) -> io::Result<()> {
    xml.write_event(Event::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)))?;
    let mut attributes = vec![("name", serial.to_owned())];
    attributes.extend(totals(suites.iter().flat_map(|suite| &suite.cases)));
    // The schema has this count only for a suite.
    attributes.retain(|(name, _)| *name != "skipped");
    element(xml, "testsuites", attributes, |xml| {
        suites.iter().try_for_each(|suite| write_suite(xml, serial, suite))
    })
}

fn write_suite(xml: &mut Xml, serial: &str, suite: &Suite) -> io::Result<()> {
    let name = format!("{serial}.{}", suite.name);
    let mut attributes = vec![("name", name.clone()), ("hostname", suite.station.clone())];
    attributes.extend(suite.began.map(|at| ("timestamp", at.strftime("%FT%T").to_string())));
    attributes.extend(totals(suite.cases.iter()));
    element(xml, "testsuite", attributes, |xml| {
        element(xml, "properties", Vec::new(), |xml| {
            suite.properties.iter().try_for_each(|(name, value)| {
                empty(xml, "property", vec![("name", (*name).into()), ("value", value.clone())])
            })
        })?;
        suite.cases.iter().try_for_each(|case| write_case(xml, &name, case))
    })
}

fn write_case(xml: &mut Xml, suite: &str, case: &Case) -> io::Result<()> {
    let time = ("time", format!("{:.3}", case.seconds));
    let attributes = vec![("classname", suite.to_owned()), ("name", case.name.clone()), time];
    element(xml, "testcase", attributes, |xml| {
        let message = vec![("message", case.message.clone())];
        match case.outcome {
            Outcome::Passed => {}
            Outcome::Failure => empty(xml, "failure", message)?,
            Outcome::Error => empty(xml, "error", message)?,
            Outcome::Skipped => empty(xml, "skipped", message)?,
        }
        let lines: Vec<_> = case.output.iter().map(|line| plain(line)).collect();
        let output = lines.join("\n");
        xml.create_element("system-out").write_text_content(BytesText::new(&output)).map(drop)
    })
}

type Attributes = Vec<(&'static str, String)>;

fn totals<'a>(cases: impl Iterator<Item = &'a Case> + Clone) -> Attributes {
    let count = |outcome| cases.clone().filter(|case| case.outcome == outcome).count().to_string();
    vec![
        ("tests", cases.clone().count().to_string()),
        ("failures", count(Outcome::Failure)),
        ("errors", count(Outcome::Error)),
        ("skipped", count(Outcome::Skipped)),
        ("time", format!("{:.3}", cases.clone().fold(0.0, |sum, case| sum + case.seconds))),
    ]
}

fn element(
    xml: &mut Xml,
    name: &str,
    attributes: Attributes,
    content: impl FnOnce(&mut Xml) -> io::Result<()>,
) -> io::Result<()> {
    start(xml, name, attributes).write_inner_content(content).map(drop)
}

fn empty(xml: &mut Xml, name: &str, attributes: Attributes) -> io::Result<()> {
    start(xml, name, attributes).write_empty().map(drop)
}

fn start<'a>(
    xml: &'a mut Xml,
    name: &'a str,
    attributes: Attributes,
) -> quick_xml::ElementWriter<'a, Vec<u8>> {
    attributes.into_iter().fold(xml.create_element(name), |element, (name, value)| {
        element.with_attribute((name, plain(&value).as_str()))
    })
}

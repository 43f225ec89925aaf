//! The page to print. maud escapes every text that is put into it.

use std::collections::HashSet;

use crtbench_proto::v1::{self, RunEnding, StoredState};
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::modes::{self, ChipTable};
use super::{
    Sheet, ending, finding, limits, measurement, model, plain, seconds, steps, time, visit_verdict,
};
use crate::text;

/// A second guard: even markup that got through could load and run nothing.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";
pub(crate) const STYLE: &str = include_str!("page.css");
const MOST_VISITS: usize = 8;

pub(crate) fn html(sheet: &Sheet) -> String {
    let (report, origin, verdict) = (&sheet.report, &sheet.origin, sheet.verdict());
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                title { "Unit " (plain(&report.serial)) ": " (verdict) }
                style { (PreEscaped(STYLE)) }
            }
            body {
                header {
                    h1 { "Unit " bdi { (plain(&report.serial)) } }
                    div.verdict.good[verdict == "pass"].bad[verdict != "pass"] { (verdict) }
                }
                (warnings(sheet))
                (visits(sheet))
                @for run in sheet.standing_runs() { (run_steps(run)) }
                (measurements(&report.measurements))
                div.chips { @for table in modes::tables(&report.values) { (chip(&table)) } }
                (stored(&report.stored))
                footer {
                    p {
                        "Made by " (plain(&origin.station)) " at " (origin.time.strftime("%F %T"))
                        " UTC. The head of its log was " code { (origin.head) }
                    }
                }
            }
        }
    };
    page.into_string() + "\n"
}

fn warnings(sheet: &Sheet) -> Markup {
    let report = &sheet.report;
    let mut seen: HashSet<_> = report.findings.iter().map(|each| &each.text).collect();
    let all = report.visits.iter().flat_map(|visit| &visit.findings);
    let others: Vec<_> = all.filter(|each| seen.insert(&each.text)).collect();
    html! {
        @if report.values.iter().any(|values| values.simulated) {
            p.bad { "Simulated: some or all of these values come from no real set." }
        }
        @for caveat in &report.caveats { p.bad { "This may be incomplete: " (plain(caveat)) } }
        h2 { "Findings" }
        @if report.findings.is_empty() { p { "None." } }
        ul {
            @for each in &report.findings { li.bad { (plain(&finding(each))) } }
            @for each in others { li { "In another visit: " (plain(&each.text)) } }
        }
    }
}

fn visits(sheet: &Sheet) -> Markup {
    let visits = &sheet.report.visits;
    let older = visits.len().saturating_sub(MOST_VISITS);
    let is_shown = |(place, _): &(usize, _)| *place >= older || Some(*place) == sheet.deciding;
    let when = |at| time(at).map(|at| at.strftime("%F %T").to_string()).unwrap_or_default();
    html! {
        h2 { "Visits" @if older > 0 { small { " the last of " (visits.len()) } } }
        table {
            tr {
                th { "Station" } th { "Model" } th { "By" } th { "Began (UTC)" } th { "Ended" }
                th { "Verdict" }
            }
            @for (place, visit) in visits.iter().enumerate().filter(is_shown) {
                tr {
                    td { (plain(&visit.station)) }
                    td { (sheet.run_of(place).map_or("by hand".into(), |run| plain(&model(run)))) }
                    td { (plain(&visit.caller)) }
                    td.short { (when(visit.begin_time)) }
                    td.short { (when(visit.end_time)) }
                    td.short { (visit_verdict(visit)) }
                }
            }
        }
    }
}

fn run_steps(run: &v1::Run) -> Markup {
    let row = |(step, attempts): &(v1::Step, &[v1::StepResult])| {
        let last = &attempts[attempts.len() - 1];
        let has_passed = last.ending() == RunEnding::Passed;
        // What an alignment or a meter found is in the tables below.
        let is_brief = has_passed && matches!(&*step.kind, "align" | "measure");
        html! {
            tr {
                td.step.short[has_passed] { (plain(&step.name)) " " (plain(&step.mode)) }
                td.brief[is_brief].bad[!has_passed] {
                    (ending(last.ending()))
                    @if attempts.len() > 1 { " (attempt " (last.attempt) ")" }
                    @if step.is_optional && !has_passed { ", optional" }
                    @if !last.summary.is_empty() { ": " (plain(&last.summary)) }
                }
            }
        }
    };
    html! {
        h2 {
            "Run of " (plain(&model(run))) ": " (ending(run.ending()))
            small {
                " " (plain(&run.station)) " record " (run.id)
                @if let Some(seconds) = seconds(run.duration) { (format!(", {seconds:.1} s")) }
            }
        }
        @if !run.cause.is_empty() { p.bad { (plain(&run.cause)) } }
        @for warning in &run.warnings { p.bad { (plain(warning)) } }
        (halves(&steps(run).collect::<Vec<_>>(), &html! {}, row))
    }
}

fn measurements(all: &[v1::ReportedMeasurement]) -> Markup {
    let header = html! {
        tr { th { "Name" } th { "Mode" } th.number { "Value" } th.limits { "Limits" } th {} }
    };
    let row = |taken: &v1::ReportedMeasurement| {
        let own = measurement(taken);
        html! {
            tr.bad[own.passes() == Some(false)] {
                td { (plain(&own.name)) }
                td { (plain(&taken.mode)) }
                td.number { (own.rounded()) " " bdi { (plain(&text::clip(&own.unit, 16))) } }
                td.short.limits { (limits(&own)) }
                td.short {
                    (own.passes().map_or("", |passes| if passes { "ok" } else { "OUT" }))
                    @if taken.outdated { " †" }
                }
            }
        }
    };
    html! {
        @if !all.is_empty() {
            h2 {
                "Measurements"
                @if all.iter().any(|taken| taken.outdated) {
                    small { " † not taken with the values below" }
                }
            }
            (halves(all, &header, row))
        }
    }
}

/// Two tables side by side, which is what keeps a monitor on one page.
fn halves<T>(rows: &[T], header: &Markup, row: impl Fn(&T) -> Markup) -> Markup {
    html! {
        div.halves {
            @for half in rows.chunks(rows.len().div_ceil(2).max(1)) {
                table { (header) @for each in half { (row(each)) } }
            }
        }
    }
}

fn chip(ChipTable { columns, differing, common }: &ChipTable) -> Markup {
    let code = |code: u32| html! { code { (format!("{code} 0x{code:02X}")) } };
    let v1::FinalValues { device, chip, .. } = columns[0];
    let modes = text::list(columns.iter().map(|values| plain(&values.mode)));
    html! {
        section {
            h2 {
                (plain(device))
                @if chip != device { " " small { (plain(chip)) } }
            }
            @for values in columns.iter().filter(|values| values.in_doubt) {
                p.bad { "In doubt " (plain(&values.mode)) ": a later write failed or has no outcome." }
            }
            @if !differing.is_empty() {
                table {
                    tr {
                        th { "Control" }
                        @for values in columns { th.number { (plain(&values.mode)) } }
                    }
                    @for (field, codes) in differing {
                        tr {
                            td { (plain(field)) }
                            @for own in codes { td.number { @if let Some(own) = own { (code(*own)) } } }
                        }
                    }
                }
            }
            @if !modes.is_empty() && !common.is_empty() {
                p { b { (if columns.len() > 1 { "The same in " } else { "In " }) (modes) } }
            }
            div.pairs {
                @for (field, own) in common { div.pair { span { (plain(field)) } (code(*own)) } }
            }
        }
    }
}

fn stored(all: &[v1::Stored]) -> Markup {
    html! {
        h2 { "Stored" }
        @if all.is_empty() { p { "No EEPROM was written." } }
        @for each in all {
            p.bad[each.state() != StoredState::Current] {
                (plain(&each.text)) " (" (plain(&each.station)) " record " (each.seq)
                @if !each.map.is_empty() { ", map " (plain(&each.map)) }
                ")"
            }
        }
    }
}

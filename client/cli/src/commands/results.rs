//! `crtbench unit list` and `crtbench yield`.

use crtbench_client::{Bench, v1};

use super::unit::warn_if_incomplete;
use crate::output::{self, Output};
use crate::{parse, unit_list, yields};

/// Which visits a command is about.
#[derive(clap::Args)]
pub struct Filter {
    /// Only this model, as NAME or NAME@VERSION; m17 covers line/m17 too
    #[arg(long)]
    model: Option<String>,
    /// Only visits that no run made
    #[arg(long, conflicts_with = "model")]
    by_hand: bool,
    /// Only this station of the line
    #[arg(long, value_name = "NAME")]
    station: Option<String>,
    /// From this time on: 2026-03-01, 2026-03-01T14:30Z, or 8h for that long ago
    #[arg(long, value_name = "TIME", value_parser = parse::time)]
    since: Option<prost_types::Timestamp>,
    /// Before this time
    #[arg(long, value_name = "TIME", value_parser = parse::time)]
    until: Option<prost_types::Timestamp>,
    /// Answer from this station's own log, and not for its whole line
    #[arg(long)]
    here: bool,
}

impl Filter {
    fn message(self) -> v1::ResultFilter {
        let Self { model, by_hand, station, since, until, here } = self;
        let [model, station] = [model, station].map(Option::unwrap_or_default);
        v1::ResultFilter { model, by_hand, station, since, until, own_log_only: here }
    }
}

#[derive(clap::Args)]
pub struct List {
    #[command(flatten)]
    filter: Filter,
    /// Only units with this verdict
    #[arg(long, value_enum)]
    verdict: Option<Verdict>,
    /// Only units whose verdict has findings
    #[arg(long)]
    with_findings: bool,
    /// How many to show
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Verdict {
    Pass,
    Fail,
    Abort,
    None,
}

impl List {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        let verdict = self.verdict.map(|verdict| match verdict {
            Verdict::Pass => v1::Verdict::Pass,
            Verdict::Fail => v1::Verdict::Fail,
            Verdict::Abort => v1::Verdict::Abort,
            Verdict::None => v1::Verdict::Unspecified,
        });
        let request = v1::ListUnitsRequest {
            filter: Some(self.filter.message()),
            verdict: verdict.map(Into::into),
            with_findings: self.with_findings,
            ..Default::default()
        };
        let mut all = v1::ListUnitsResponse::default();
        while let page_size @ 1.. = self.limit.saturating_sub(all.units.len() as u32) {
            let page_token = all.next_page_token;
            let page = v1::ListUnitsRequest { page_size, page_token, ..request.clone() };
            let mut page = bench.units(page).await?;
            page.caveats.retain(|caveat| !all.caveats.contains(caveat));
            all.units.extend(page.units);
            all.caveats.extend(page.caveats);
            all.next_page_token = page.next_page_token;
            if all.next_page_token.is_empty() {
                break;
            }
        }
        out.show(unit_list::json(&all), unit_list::lines(&all.units))?;
        if !all.next_page_token.is_empty() && !out.json {
            output::progress("There are older units; raise --limit to see them.");
        }
        warn_if_incomplete(&all.caveats);
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct Yield {
    #[command(flatten)]
    filter: Filter,
    /// Show each unit's value of this measurement instead
    #[arg(long, value_name = "NAME")]
    values: Option<String>,
    /// Only the values in this video mode
    #[arg(long, requires = "values")]
    mode: Option<String>,
    /// How many of the newest values to show; 500 by default
    #[arg(long, requires = "values", value_parser = clap::value_parser!(u32).range(1..=2000))]
    limit: Option<u32>,
}

impl Yield {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        let filter = self.filter.message();
        let caveats = if let Some(name) = self.values {
            let (filter, mode, limit) = (Some(filter), self.mode, self.limit.unwrap_or_default());
            let reply =
                bench.readings(v1::ListReadingsRequest { filter, name, mode, limit }).await?;
            out.show(yields::readings_json(&reply), yields::readings_lines(&reply))?;
            reply.caveats
        } else {
            let reply = bench.yields(filter).await?;
            out.show(yields::json(&reply), yields::lines(&reply))?;
            reply.caveats
        };
        warn_if_incomplete(&caveats);
        Ok(())
    }
}

//! The commands in which a chip is its own instrument.

use std::time::Duration;

use anyhow::bail;
use crtbench_client::{Bench, Error, Named, Procedure, Progress, v1};
use serde_json::{Value, json};

use super::Target;
use crate::output::{self, Output, Shortfall};
use crate::{json, parse, words};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show which way to turn the screen grid of a started STV2162 or CXA1870S, until Ctrl-C
    G2 {
        #[command(flatten)]
        target: Target,
        /// End after this long [default: 10m]
        #[arg(long = "for", value_name = "TIME", value_parser = parse::duration)]
        duration: Option<Duration>,
        /// End as soon as it is there
        #[arg(long)]
        until_there: bool,
    },
    /// Set a started STV2162's h_vco to the middle of the codes that lock
    #[command(alias = "center-h-vco")]
    CentreHVco(Target),
    /// Expect the X-ray protection of a started STV6888 or CXA1870S to fire
    TestXRay {
        #[command(flatten)]
        target: Target,
        /// How long the trip may take
        #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse::duration)]
        within: Duration,
    },
}

impl Command {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        let until_there = matches!(self, Self::G2 { until_there: true, .. });
        let procedure = self.begin(bench).await?;
        match follow(procedure, until_there, out).await? {
            Ok(result) => {
                let summary = format!("passed: {}; record {}", result.summary, result.seq);
                out.show(result_json(&result), [summary])
            }
            Err(Error::NotPassed(result)) => {
                let message = format!("{}: {}", result.ending().name(), result.summary);
                Err(Shortfall { message, value: result_json(&result) }.into())
            }
            Err(error) => Err(error.into()),
        }
    }

    async fn begin(&self, bench: &Bench) -> anyhow::Result<Procedure> {
        let (Self::G2 { target, .. } | Self::CentreHVco(target) | Self::TestXRay { target, .. }) =
            self;
        let (Target { device, options }, chip) = (target, target.on(bench).get().await?.chip);
        let stv2162 = options.apply(&bench.stv2162(device));
        let cxa1870s = options.apply(&bench.cxa1870s(device));
        let stv6888 = options.apply(&bench.stv6888(device));
        let procedure = match (self, chip.as_str()) {
            (Self::G2 { duration, .. }, "stv2162") => stv2162.adjust_g2(*duration).await,
            (Self::G2 { duration, .. }, "cxa1870s") => cxa1870s.adjust_g2(*duration).await,
            (Self::G2 { .. }, _) => {
                bail!(
                    "{device}: the {chip} cannot indicate G2; only the stv2162 and the cxa1870s can"
                )
            }
            (Self::CentreHVco(_), _) => stv2162.centre_h_vco().await,
            (Self::TestXRay { within, .. }, "stv6888") => stv6888.test_x_ray(*within).await,
            (Self::TestXRay { within, .. }, "cxa1870s") => cxa1870s.test_x_ray(*within).await,
            (Self::TestXRay { .. }, _) => bail!(
                "{device}: the {chip} reports no X-ray trip; test its protection by eye, and record \
                 that with `crtbench unit measure`"
            ),
        }?;
        if let Self::TestXRay { within, .. } = self {
            output::progress(&format!(
                "raise the X-ray input now; the trip must come within {within:?}"
            ));
        }
        Ok(procedure)
    }
}

/// Shows each change, up to the procedure's end or Ctrl-C.
async fn follow(
    mut procedure: Procedure,
    until_there: bool,
    out: Output,
) -> anyhow::Result<Result<v1::ProcedureResult, Error>> {
    let mut interrupt = std::pin::pin!(tokio::signal::ctrl_c());
    let mut shown = String::new();
    loop {
        let progress = tokio::select! {
            progress = procedure.next() => progress?,
            _ = &mut interrupt => None,
        };
        let (value, line, is_there) = match progress {
            Some(Progress::G2(reading)) => {
                let (advice, counters) = (reading.advice(), &reading.counters);
                let counts = ["r", "g", "b"].into_iter().filter_map(|gun| {
                    Some(format!("{gun} {:3}", counters.get(&format!("{gun}_cutoff_counter"))?))
                });
                let doubt = &reading.doubt;
                let rest = counts.chain((!doubt.is_empty()).then(|| format!("({doubt})")));
                let line = format!("{:5}  {}", advice.name(), words::join(rest, "  "));
                let value = json!({
                    "advice": advice.name(),
                    "counters": counters,
                    "doubt": json::text_or_null(doubt),
                });
                let is_there = advice == v1::G2Advice::There && doubt.is_empty();
                (value, line.trim_end().to_owned(), is_there)
            }
            Some(Progress::Trial(v1::VcoTrial { code, locked })) => {
                let line = format!("h_vco={code:<2}  {}", if locked { "locks" } else { "no lock" });
                (json!({ "h_vco": code, "locked": locked }), line, false)
            }
            Some(_) => continue,
            None => break,
        };
        if std::mem::replace(&mut shown, line.clone()) != line {
            out.show(value, [line])?;
        }
        if until_there && is_there {
            break;
        }
    }
    Ok(procedure.end().await)
}

fn result_json(result: &v1::ProcedureResult) -> Value {
    let advice = Some(result.advice()).filter(|advice| *advice != v1::G2Advice::Unspecified);
    let trip_time = result.trip_time.and_then(|time| Duration::try_from(time).ok());
    json!({
        "passed": result.ending() == v1::ProcedureEnding::Passed,
        "ending": result.ending().name(),
        "summary": json::text_or_null(&result.summary),
        "restored": result.restored,
        "seq": result.seq,
        "advice": advice.map(|advice| advice.name()),
        "h_vco": result.h_vco,
        "trip_seconds": trip_time.map(|time| time.as_secs_f64()),
    })
}

//! Tells the technician which way to turn the screen grid.

use std::convert::Infallible;
use std::time::Duration;

use crtbench_proto::v1::G2Advice;
use crtbench_proto::v1::ProcedureEnding::{Failed, Interrupted, Passed};
use tokio::time::Instant;

use super::run::{Halt, Run};
use super::{Conclusion, Progress};
use crate::chip::{G2Gauge, G2Method, Indication};
use crate::runtime::View;

pub(super) const USUAL_TIME: Duration = Duration::from_secs(600);
pub(super) const LONGEST_TIME: Duration = Duration::from_secs(3600);

/// A few fields.
const SET_UP_PAUSE: Duration = Duration::from_millis(50);
const PERIOD: Duration = Duration::from_millis(100);

pub(super) async fn indicate(run: &Run, method: &'static G2Method, time: Duration) -> Conclusion {
    let mut last = Indication { advice: G2Advice::Wait, doubt: "" };
    let Err(halt) = follow(run, method, Instant::now() + time, &mut last).await;
    let Indication { advice, doubt } = last;
    let conclusion = match (halt, advice) {
        (Halt::Ended, _) if !doubt.is_empty() => {
            Conclusion::new(Failed, format!("G2 is not confirmed: {doubt}"))
        }
        (Halt::Ended, G2Advice::There) => Conclusion::new(Passed, "G2 is there"),
        (Halt::Ended, G2Advice::Up) => {
            Conclusion::new(Failed, "G2 is too low, or the tube is still cold")
        }
        (Halt::Ended, G2Advice::Down) => Conclusion::new(Failed, "G2 is too high"),
        (Halt::Ended, _) => Conclusion::new(Interrupted, "it ended before the loop had settled"),
        (halt, _) => halt.into(),
    };
    Conclusion { advice, doubt, ..conclusion }
}

async fn follow(
    run: &Run,
    method: &'static G2Method,
    until: Instant,
    last: &mut Indication,
) -> Result<Infallible, Halt> {
    for codes in method.set_up {
        check_needs(method, &run.look_after(SET_UP_PAUSE).await?.1)?;
        run.borrow(codes).await?;
    }
    let (chip, mut gauge) = (run.chassis().chip, G2Gauge::new(run.chassis(), method));
    while Instant::now() < until {
        let (reading, view) = run.look_after(PERIOD).await?;
        check_needs(method, &view)?;
        *last = gauge.take(&reading, Instant::now().into_std());
        let counters = chip.counters(&reading).map(|(name, count)| (name.to_owned(), count));
        run.tell(Progress::G2 { indication: *last, counters: counters.collect() });
    }
    Err(Halt::Ended)
}

/// A loop that is not measuring would ask for ever more G2.
fn check_needs(method: &G2Method, view: &View) -> Result<(), Halt> {
    let map = &view.identity.chassis.chip.map;
    let is_unmet = |(name, code): &&(&str, _)| {
        map.control(name).is_some_and(|field| view.shadow.sent.get(field) != *code)
    };
    method.needs.iter().find(is_unmet).map_or(Ok(()), |(name, code)| {
        Err(Halt::Interrupted(format!("the cut-off loop measures nothing without {name}={code}")))
    })
}

//! The hold-down test: somebody raises the X-ray input, and the protection must fire.

use std::time::Duration;

use crtbench_proto::v1::ProcedureEnding;
use tokio::time::Instant;

use super::Conclusion;
use super::run::{Halt, Run};
use crate::device::EXPECTED_TRIP;
use crate::record::{Measurement, Number};
use crate::text;

pub(super) const USUAL_TIME: Duration = Duration::from_secs(30);
pub(super) const LONGEST_TIME: Duration = Duration::from_secs(600);

const PERIOD: Duration = Duration::from_millis(20);

/// The device's machine judges whether a trip was in time, as it records it.
pub(super) async fn test(run: &Run, within: Duration) -> Conclusion {
    let began = Instant::now();
    let mut conclusion = loop {
        match run.look_after(PERIOD).await {
            Ok(_) if began.elapsed() < within => {}
            Ok(_) => {
                let cause = format!("the X-ray protection did not fire within {within:?}");
                break Conclusion::new(ProcedureEnding::Failed, cause);
            }
            Err(Halt::Tripped(cause)) if cause == EXPECTED_TRIP => {
                return passed(began.elapsed().min(within), within);
            }
            Err(halt) => break halt.into(),
        }
    };
    // The test voltage may be on, in a set that has not shown that anything limits it.
    let stopped = run.stop("a hold-down test did not pass").await;
    let advice = "remove the test voltage, or switch the set off".into();
    conclusion.summary = text::clauses([conclusion.summary, stopped, advice]);
    conclusion
}

fn passed(time: Duration, within: Duration) -> Conclusion {
    let seconds = time.as_millis() as f64 / 1000.0;
    let measurement = Measurement {
        name: "x_ray_hold_down".into(),
        unit: "s".into(),
        value: Number(seconds),
        low: None,
        high: Some(Number(within.as_secs_f64())),
    };
    let summary = format!(
        "the X-ray protection fired after {seconds:.1} s; the device is tripped until it is reset"
    );
    Conclusion {
        trip_time: Some(time),
        measurements: vec![measurement],
        ..Conclusion::new(ProcedureEnding::Passed, summary)
    }
}

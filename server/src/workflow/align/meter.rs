//! Readings from the caller's own meter, or from the simulator's.

use std::time::Duration;

use crtbench_proto::v1::AlignEnding;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::Halt;
use crate::align::Recipe;
use crate::audit::{Measurement, Number};
use crate::chip::Settings;
use crate::runtime::View;
use crate::tube::Reading;
use crate::{limits, text};

/// A setting has been written and has settled.
pub struct Ask {
    /// From 1.
    pub number: u32,
    /// The recipe's controls.
    pub settings: Settings,
    /// Each with its aim as its value.
    pub targets: Vec<Measurement>,
}

/// An ask's number and its values, or why there are none.
pub type Answer = Result<(u32, Reading), String>;

/// The source of readings.
pub enum Meter {
    /// The caller's own.
    Remote {
        /// To the caller.
        asks: mpsc::Sender<Ask>,
        /// From the caller. Its end is a hang-up.
        answers: BoxStream<'static, Answer>,
    },
    /// The simulator's, which looks at what the chip really holds.
    Simulated,
}

impl Meter {
    /// Waits for `settle`, and gives a value for each target.
    pub(super) async fn read(
        &mut self,
        recipe: &Recipe,
        (settle, ask): (Duration, Ask),
        device: &View,
    ) -> Result<Vec<f64>, Halt> {
        let (number, bad) = (ask.number, |cause| (AlignEnding::BadReading, cause));
        let values = match self {
            Self::Simulated => {
                sleep(settle).await;
                let View { identity, unit, mode, .. } = device;
                identity.simulated_reading_in_mode(unit, mode).unwrap_or_default()
            }
            Self::Remote { asks, answers } => {
                let mut was_asked = false;
                let asking = async {
                    sleep(settle).await;
                    asks.send(ask).await.map_err(|_| hung_up())?;
                    was_asked = true;
                    asks.closed().await;
                    Err(hung_up())
                };
                let waiting = timeout(settle + recipe.meter_timeout, async {
                    tokio::select! {
                        biased;
                        answer = answers.next() => answer.ok_or_else(hung_up),
                        failed = asking => failed,
                    }
                });
                let silent = format!("the meter gave no reading in {:?}", recipe.meter_timeout);
                let answer = waiting.await.map_err(|_| (AlignEnding::SilentMeter, silent))??;
                let failed = |cause: String| {
                    format!("the meter failed: {}", text::clip(&cause, limits::REASON_LENGTH))
                };
                match answer.map_err(failed).map_err(bad)? {
                    (answered, values) if was_asked && answered == number => values,
                    (answered, _) => {
                        return Err(bad(format!(
                            "reading {answered} came unasked, where {number} was due"
                        )));
                    }
                }
            }
        };
        let value = |(name, _): &(String, _)| {
            let value = values.get(name).copied();
            let value =
                value.ok_or_else(|| bad(format!("reading {number} has no number for {name}")))?;
            checked(number, name, value)
        };
        recipe.targets.iter().map(value).collect()
    }
}

pub(super) fn hung_up() -> Halt {
    (AlignEnding::HungUp, "the client hung up".to_owned())
}

/// An overload would pass a limit on one side.
pub(super) fn checked(number: u32, name: &str, value: f64) -> Result<f64, Halt> {
    let fault = match value {
        _ if !value.is_finite() => format!("{value}, which is not a finite number"),
        _ if Number(value).is_overload() => {
            format!(
                "{value:e}, which is how an instrument says that it is overloaded or has no reading"
            )
        }
        _ => return Ok(value),
    };
    Err((AlignEnding::BadReading, format!("reading {number} has {name} = {fault}")))
}

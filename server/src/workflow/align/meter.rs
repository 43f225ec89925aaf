//! Where an alignment's readings come from.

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

/// The recipe's targets, with these values.
pub(super) fn measurements(
    recipe: &Recipe,
    values: impl IntoIterator<Item = f64>,
) -> Vec<Measurement> {
    let targets = recipe.targets.iter().zip(values);
    targets.map(|((name, aim), value)| measurement(name, aim, value)).collect()
}

pub(super) fn measurement(name: &str, aim: &crate::align::Target, value: f64) -> Measurement {
    // Without the rounding, 0.313 - 0.004 would be recorded as 0.30900000000000005.
    let tidy = |limit: f64| format!("{limit:.14e}").parse().ok().map(Number);
    Measurement {
        name: name.to_owned(),
        unit: String::new(),
        value: Number(value),
        low: tidy(aim.value - aim.tolerance),
        high: tidy(aim.value + aim.tolerance),
    }
}

impl Meter {
    /// Waits for the setting to settle, and gives a finite value for each target.
    pub(super) async fn read(
        &mut self,
        recipe: &Recipe,
        ask: Ask,
        device: &View,
    ) -> Result<Vec<f64>, Halt> {
        let (number, bad) = (ask.number, |cause| (AlignEnding::BadReading, cause));
        let hung_up = || (AlignEnding::HungUp, "the client hung up".to_owned());
        let values = match self {
            Self::Simulated => {
                sleep(recipe.settle).await;
                let View { identity, unit, mode, .. } = device;
                identity.simulated_reading_in_mode(unit, mode).unwrap_or_default()
            }
            Self::Remote { asks, answers } => {
                let mut was_asked = false;
                let asking = async {
                    sleep(recipe.settle).await;
                    asks.send(ask).await.map_err(|_| hung_up())?;
                    was_asked = true;
                    asks.closed().await;
                    Err(hung_up())
                };
                let waiting = timeout(recipe.settle + recipe.meter_timeout, async {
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
        let value = |(name, _): &(String, _)| match values.get(name) {
            Some(value) if value.is_finite() => Ok(*value),
            Some(value) => Err(bad(format!(
                "reading {number} has {name} = {value}, which is not a finite number"
            ))),
            None => Err(bad(format!("reading {number} has no number for {name}"))),
        };
        recipe.targets.iter().map(value).collect()
    }
}

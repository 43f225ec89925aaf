//! Closed-loop alignment.

use std::collections::BTreeMap;
use std::fmt::Display;

use crtbench_proto::v1::align_request::Message as Asked;
use crtbench_proto::v1::align_response::Message as Told;
use crtbench_proto::v1::align_with_instruments_response::Message as Reported;
use crtbench_proto::v1::alignment_service_client::AlignmentServiceClient;
use crtbench_proto::v1::simulator_service_client::SimulatorServiceClient;
use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;

use crate::link::rpc;
use crate::{Device, Error, Result, v1};

/// A number for each target, by name.
pub type Reading = BTreeMap<String, f64>;

impl<C> Device<C> {
    /// Turns the recipe's controls until `meter` reads its targets. `recipe` is a TOML file's
    /// content, or empty for the chip's built-in one.
    ///
    /// Anything but a pass is [`Error::Misaligned`], and the controls are then put back if they can
    /// be. So they are if this future is dropped. A reading that is no longer wanted is cancelled.
    pub async fn align<E: Display>(
        &self,
        recipe: impl Into<Vec<u8>>,
        mut meter: impl AsyncFnMut(&v1::MeterAsk) -> Result<Reading, E>,
    ) -> Result<v1::AlignResult> {
        let start = Asked::Start(v1::AlignStart {
            device: self.name().to_owned(),
            recipe: recipe.into(),
            options: Some(self.options.clone()),
            simulated_meter: false,
        });
        let (answers, mut queued) = mpsc::unbounded_channel();
        let requests =
            stream::iter([start]).chain(stream::poll_fn(move |context| queued.poll_recv(context)));
        let requests = requests.map(|message| v1::AlignRequest { message: Some(message) }).boxed();
        let mut replies = self.link.open(rpc!(AlignmentServiceClient::align), requests).await?;
        let mut reply = replies.message().await;
        loop {
            let ended = || Error::no_answer("it ended the stream");
            match reply.map_err(Error::from_status)?.ok_or_else(ended)?.message {
                Some(Told::Result(result)) => return verdict(result),
                Some(Told::Ask(ask)) => {
                    let answering = async {
                        let (values, error) = match meter(&ask).await {
                            Ok(values) => (values, String::new()),
                            Err(error) => (Reading::new(), format!("{error:#}")),
                        };
                        let _ = answers.send(Asked::Reading(v1::MeterReading {
                            number: ask.number,
                            values,
                            error,
                        }));
                        std::future::pending().await
                    };
                    reply = tokio::select! { next = replies.message() => next, never = answering => never };
                }
                None => reply = replies.message().await,
            }
        }
    }

    /// As [`Device::align`], with one of the station's meters, and with one of its generators to
    /// show the recipe's patterns. `progress` is told of each reading.
    ///
    /// If either is of kind `manual`, somebody has to answer
    /// [its prompts](crate::Bench::watch_prompts) meanwhile.
    pub async fn align_with_instruments(
        &self,
        recipe: impl Into<Vec<u8>>,
        meter: &str,
        generator: Option<&str>,
        mut progress: impl FnMut(&v1::AlignProgress),
    ) -> Result<v1::AlignResult> {
        let message = v1::AlignWithInstrumentsRequest {
            device: self.name().to_owned(),
            recipe: recipe.into(),
            options: Some(self.options.clone()),
            instrument: meter.into(),
            generator: generator.unwrap_or_default().into(),
        };
        let rpc = rpc!(AlignmentServiceClient::align_with_instruments);
        let mut replies = self.link.open(rpc, message).await?;
        while let Some(reply) = replies.message().await.map_err(Error::from_status)? {
            match reply.message {
                Some(Reported::Progress(reading)) => progress(&reading),
                Some(Reported::Result(result)) => return verdict(result),
                None => {}
            }
        }
        Err(Error::no_answer("it ended the stream"))
    }

    /// The recipes that come with crtbench for this device's chip. The first is the default. To
    /// align with another, pass its `file`.
    pub async fn recipes(&self) -> Result<Vec<v1::BuiltInRecipe>> {
        let message = v1::ListRecipesRequest { device: self.name().to_owned() };
        Ok(self.link.call(rpc!(AlignmentServiceClient::list_recipes), message).await?.recipes)
    }

    /// One reading of the meter that is pointed at a simulated device's tube.
    pub async fn simulated_meter(&self) -> Result<Reading> {
        let message = v1::ReadMeterRequest { device: self.name().to_owned() };
        Ok(self.link.call(rpc!(SimulatorServiceClient::read_meter), message).await?.values)
    }
}

fn verdict(result: v1::AlignResult) -> Result<v1::AlignResult> {
    if result.ending() == v1::AlignEnding::Passed {
        Ok(result)
    } else {
        Err(Error::Misaligned(result.into()))
    }
}

//! The station's meters and pattern generators.

use std::time::Duration;

use crtbench_proto::v1::instrument_service_client::InstrumentServiceClient;
use tonic::Streaming;

use crate::link::{Link, rpc};
use crate::{Bench, Error, Reading, Result, v1};

/// Added to the deadline of a call that may wait for a person. The station's own limit for the
/// instrument normally ends it sooner.
const INSTRUMENT_TIME: Duration = Duration::from_secs(3600);

/// What the instruments of kind `manual` and `page` ask for. It does not reconnect.
pub struct Prompts(Streaming<v1::WatchPromptsResponse>);

/// What a watcher of prompts is told.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum PromptEvent {
    /// It waits for [`Bench::answer_prompt`] or [`Bench::fail_prompt`].
    Opened(v1::Prompt),
    /// It has been answered, or is no longer wanted.
    Closed(v1::Prompt),
}

impl Prompts {
    /// The next event. Dropping the future loses none.
    pub async fn event(&mut self) -> Result<PromptEvent> {
        loop {
            let reply = self.0.message().await.map_err(Error::from_status)?;
            let reply = reply.ok_or_else(|| Error::no_answer("it ended the stream"))?;
            match reply.prompt {
                Some(prompt) if reply.closed => return Ok(PromptEvent::Closed(prompt)),
                Some(prompt) => return Ok(PromptEvent::Opened(prompt)),
                None => {}
            }
        }
    }
}

// Only the list is retried. These calls have no request id, so a repeat could ask a person twice.
impl Bench {
    /// The station's meters, and then its generators.
    pub async fn instruments(&self) -> Result<Vec<v1::Instrument>> {
        let message = v1::ListInstrumentsRequest {};
        let reply = self.link.call(rpc!(InstrumentServiceClient::list_instruments), message);
        Ok(reply.await?.instruments)
    }

    /// Takes one reading, which is not recorded. A command is told the unit and the mode of
    /// `device`, and a simulated meter looks at its tube.
    pub async fn read_meter(
        &self,
        meter: &str,
        device: Option<&str>,
    ) -> Result<v1::ReadInstrumentResponse> {
        let message = v1::ReadInstrumentRequest {
            instrument: meter.into(),
            device: device.unwrap_or_default().into(),
        };
        self.patient_link().open(rpc!(InstrumentServiceClient::read_instrument), message).await
    }

    /// Zeroes a colour analyser. No light may reach its probe meanwhile.
    pub async fn zero_meter(&self, meter: &str) -> Result<()> {
        let message = v1::ZeroInstrumentRequest { instrument: meter.into() };
        self.patient_link().open(rpc!(InstrumentServiceClient::zero_instrument), message).await?;
        Ok(())
    }

    /// Has a generator show a pattern, such as `grey20`, and waits until it confirms that.
    pub async fn show_pattern(
        &self,
        generator: &str,
        pattern: &str,
        mode: Option<&str>,
    ) -> Result<()> {
        let message = v1::ShowPatternRequest {
            generator: generator.into(),
            pattern: pattern.into(),
            mode: mode.unwrap_or_default().into(),
        };
        self.patient_link().open(rpc!(InstrumentServiceClient::show_pattern), message).await?;
        Ok(())
    }

    /// Watches the prompts of the named instruments, or of all if none is named. Those that are
    /// open now come first.
    pub async fn watch_prompts(&self, instruments: &[&str]) -> Result<Prompts> {
        let instruments = instruments.iter().map(|&name| name.into()).collect();
        let message = v1::WatchPromptsRequest { instruments };
        Ok(Prompts(self.link.open(rpc!(InstrumentServiceClient::watch_prompts), message).await?))
    }

    /// Gives a number for each of a prompt's quantities. With none, it confirms a pattern.
    pub async fn answer_prompt(&self, id: u64, values: Reading) -> Result<()> {
        self.send_answer(v1::AnswerPromptRequest { id, values, error: String::new() }).await
    }

    /// Says why a prompt cannot be answered, which fails whatever was waiting for it.
    pub async fn fail_prompt(&self, id: u64, cause: &str) -> Result<()> {
        // An empty error would confirm a pattern.
        let error = if cause.is_empty() { "no cause was given" } else { cause }.into();
        self.send_answer(v1::AnswerPromptRequest { id, values: Reading::new(), error }).await
    }

    async fn send_answer(&self, answer: v1::AnswerPromptRequest) -> Result<()> {
        self.link.open(rpc!(InstrumentServiceClient::answer_prompt), answer).await?;
        Ok(())
    }

    fn patient_link(&self) -> Link {
        self.link.allowing(INSTRUMENT_TIME)
    }
}

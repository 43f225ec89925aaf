//! `InstrumentService`.

use crtbench_proto::v1;
use crtbench_proto::v1::instrument_service_server::InstrumentService;
use futures_util::StreamExt;
use tonic::{Request, Response};

use super::call::Call;
use super::error::bad_request;
use super::{Api, Replies, Reply};
use crate::instrument::{Sample, Subject};
use crate::limits;
use crate::station::Failure;

#[tonic::async_trait]
impl InstrumentService for Api {
    async fn list_instruments(
        &self,
        _: Request<v1::ListInstrumentsRequest>,
    ) -> Reply<v1::ListInstrumentsResponse> {
        let instruments = self.station.instruments.list();
        Ok(Response::new(v1::ListInstrumentsResponse { instruments }))
    }

    async fn read_instrument(
        &self,
        request: Request<v1::ReadInstrumentRequest>,
    ) -> Reply<v1::ReadInstrumentResponse> {
        let (caller, v1::ReadInstrumentRequest { instrument, device }) = open(request);
        let device = (!device.is_empty()).then(|| self.station.device(&device)).transpose()?;
        let subject = Subject { device: device.map(|device| device.view()), ..Subject::default() };
        let mut meter = self.station.instruments.take_meter(&instrument, &caller)?;
        let Sample { values, units, identity, warnings } =
            self.unless_closing(meter.read(&subject)).await?;
        Ok(Response::new(v1::ReadInstrumentResponse { values, units, identity, warnings }))
    }

    async fn zero_instrument(
        &self,
        request: Request<v1::ZeroInstrumentRequest>,
    ) -> Reply<v1::ZeroInstrumentResponse> {
        let (caller, v1::ZeroInstrumentRequest { instrument }) = open(request);
        let mut meter = self.station.instruments.take_meter(&instrument, &caller)?;
        self.unless_closing(meter.zero()).await?;
        Ok(Response::new(v1::ZeroInstrumentResponse {}))
    }

    async fn show_pattern(
        &self,
        request: Request<v1::ShowPatternRequest>,
    ) -> Reply<v1::ShowPatternResponse> {
        let (caller, v1::ShowPatternRequest { generator, pattern, mode }) = open(request);
        let most = limits::NAME_LENGTH;
        let is_name = |text: &str| text.chars().count() <= most && !text.contains(char::is_control);
        if pattern.is_empty() || !is_name(&pattern) || !is_name(&mode) {
            let rule =
                format!("name a pattern. It and the mode take up to {most} printable letters");
            return Err(bad_request(rule).into());
        }
        let mut generator = self.station.instruments.take_generator(&generator, &caller)?;
        generator.check(&pattern).map_err(bad_request)?;
        self.unless_closing(generator.show_in_mode(&pattern, &mode)).await?;
        Ok(Response::new(v1::ShowPatternResponse {}))
    }

    type WatchPromptsStream = Replies<v1::WatchPromptsResponse>;

    async fn watch_prompts(
        &self,
        request: Request<v1::WatchPromptsRequest>,
    ) -> Reply<Self::WatchPromptsStream> {
        let prompts = self.station.instruments.watch_prompts(request.into_inner().instruments)?;
        Ok(Response::new(self.until_closing(prompts.map(Ok))))
    }

    async fn answer_prompt(
        &self,
        request: Request<v1::AnswerPromptRequest>,
    ) -> Reply<v1::AnswerPromptResponse> {
        let (caller, answer) = open(request);
        self.station.instruments.prompts.answer(answer, caller)?;
        Ok(Response::new(v1::AnswerPromptResponse {}))
    }
}

impl Api {
    async fn unless_closing<T>(
        &self,
        work: impl Future<Output = Result<T, impl Into<Failure>>>,
    ) -> Result<T, Failure> {
        let done = self.station.closing().run_until_cancelled_owned(work).await;
        done.ok_or_else(Failure::shutting_down)?.map_err(Into::into)
    }
}

/// The caller's name, and the message.
fn open<T>(request: Request<T>) -> (String, T) {
    let (call, message) = Call::open(request);
    (call.context(None).caller, message)
}

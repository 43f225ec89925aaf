//! `AlignmentService`.

use std::future::ready;

use crtbench_proto::v1;
use crtbench_proto::v1::align_request::Message as Asked;
use crtbench_proto::v1::align_response::Message as Told;
use crtbench_proto::v1::align_with_instruments_response::Message as Shown;
use crtbench_proto::v1::alignment_service_server::AlignmentService;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::{ReceiverStream, UnboundedReceiverStream};
use tonic::{Request, Response, Status, Streaming};

use super::call::Call;
use super::error::bad_request;
use super::{Api, Replies, Reply};
use crate::align::Recipe;
use crate::station::align::{Answer, Ask, Conclusion, Meter};
use crate::station::{Failure, View};
use crate::workflow::align::{Progress, Source, Wanted};

#[tonic::async_trait]
impl AlignmentService for Api {
    type AlignStream = Replies<v1::AlignResponse>;

    async fn align(
        &self,
        request: Request<Streaming<v1::AlignRequest>>,
    ) -> Reply<Self::AlignStream> {
        let (call, mut messages) = Call::open(request);
        let Some(Asked::Start(start)) = messages.message().await?.and_then(|first| first.message)
        else {
            return Err(bad_request("an alignment's first message must be `start`").into());
        };
        let (asks, asked) = mpsc::channel(1);
        let meter = if start.simulated_meter {
            drop(asks);
            Meter::Simulated
        } else {
            Meter::Remote {
                asks,
                answers: messages.scan((), |(), each| ready(each.ok().map(answer))).boxed(),
            }
        };
        let (context, source) = (call.context(start.options), Source::Caller(meter));
        let ending = self.station.align_with(&start.device, start.recipe, source, context).await?;
        let device = self.station.device(&start.device)?.clone();
        let asks =
            ReceiverStream::new(asked).map(move |each| Ok(Told::Ask(ask(each, device.view()))));
        let replies = asks.chain(stream::once(result(ending)).map_ok(Told::Result));
        Ok(Response::new(replies.map_ok(|told| v1::AlignResponse { message: Some(told) }).boxed()))
    }

    type AlignWithInstrumentsStream = Replies<v1::AlignWithInstrumentsResponse>;

    async fn align_with_instruments(
        &self,
        request: Request<v1::AlignWithInstrumentsRequest>,
    ) -> Reply<Self::AlignWithInstrumentsStream> {
        let (call, asked) = Call::open(request);
        let (progress, readings) = mpsc::unbounded_channel();
        let instruments = self.station.instruments.clone();
        let wanted =
            Wanted { instruments, meter: asked.instrument, generator: asked.generator, progress };
        let (context, source) = (call.context(asked.options), Source::Station(wanted));
        let ending = self.station.align_with(&asked.device, asked.recipe, source, context).await?;
        let readings =
            UnboundedReceiverStream::new(readings).map(|each| Ok(Shown::Progress(reading(each))));
        let replies = readings.chain(stream::once(result(ending)).map_ok(Shown::Result));
        let reply = |shown| v1::AlignWithInstrumentsResponse { message: Some(shown) };
        Ok(Response::new(replies.map_ok(reply).boxed()))
    }

    async fn list_recipes(
        &self,
        request: Request<v1::ListRecipesRequest>,
    ) -> Reply<v1::ListRecipesResponse> {
        let chip = self.station.device(&request.get_ref().device)?.identity.chassis.chip;
        let recipe = |&(name, file): &(&str, &str)| v1::BuiltInRecipe {
            name: name.to_owned(),
            summary: file.lines().next().unwrap_or_default().trim_start_matches("# ").to_owned(),
            file: file.to_owned(),
        };
        let recipes = Recipe::all_built_in(chip.name).iter().map(recipe).collect();
        Ok(Response::new(v1::ListRecipesResponse { recipes }))
    }
}

fn answer(request: v1::AlignRequest) -> Answer {
    match request.message {
        Some(Asked::Reading(reading)) if reading.error.is_empty() => {
            Ok((reading.number, reading.values))
        }
        Some(Asked::Reading(reading)) => Err(reading.error),
        _ => Err("the client sent something other than a reading".into()),
    }
}

fn ask(Ask { number, settings, targets }: Ask, View { unit, mode, .. }: View) -> v1::MeterAsk {
    v1::MeterAsk {
        number,
        settings,
        targets: targets.into_iter().map(Into::into).collect(),
        unit,
        mode,
    }
}

fn reading(Progress { number, settings, measurements }: Progress) -> v1::AlignProgress {
    v1::AlignProgress {
        number,
        settings,
        measurements: measurements.into_iter().map(Into::into).collect(),
    }
}

async fn result(
    ending: oneshot::Receiver<(Conclusion, Vec<String>)>,
) -> Result<v1::AlignResult, Status> {
    let (conclusion, notes) = ending.await.map_err(|_| Failure::shutting_down())?;
    Ok(v1::AlignResult {
        ending: conclusion.ending.into(),
        cause: conclusion.cause,
        recipe: conclusion.recipe,
        readings: conclusion.readings,
        measurements: conclusion.measurements.into_iter().map(Into::into).collect(),
        settings: conclusion.settings,
        restored: conclusion.restored,
        used_stored: conclusion.used_stored,
        seq: conclusion.seq,
        notes,
    })
}

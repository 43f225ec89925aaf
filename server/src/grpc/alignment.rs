//! `AlignmentService`.

use std::future::ready;

use crtbench_proto::v1;
use crtbench_proto::v1::align_request::Message as Asked;
use crtbench_proto::v1::align_response::Message as Told;
use crtbench_proto::v1::alignment_service_server::AlignmentService;
use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Streaming};

use super::call::Call;
use super::error::bad_request;
use super::{Api, Replies, Reply};
use crate::station::Failure;
use crate::station::align::{Answer, Ask, Conclusion, Meter};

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
        let context = call.context(start.options);
        let conclusion = self.station.align(&start.device, start.recipe, meter, context).await?;
        let last =
            async { conclusion.await.map(result).map_err(|_| Failure::shutting_down().into()) };
        let replies =
            ReceiverStream::new(asked).map(|each| Ok(ask(each))).chain(stream::once(last));
        Ok(Response::new(replies.boxed()))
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

fn ask(Ask { number, settings, targets }: Ask) -> v1::AlignResponse {
    let targets = targets.into_iter().map(Into::into).collect();
    v1::AlignResponse { message: Some(Told::Ask(v1::MeterAsk { number, settings, targets })) }
}

fn result(conclusion: Conclusion) -> v1::AlignResponse {
    let result = v1::AlignResult {
        ending: conclusion.ending.into(),
        cause: conclusion.cause,
        recipe: conclusion.recipe,
        readings: conclusion.readings,
        measurements: conclusion.measurements.into_iter().map(Into::into).collect(),
        settings: conclusion.settings,
        restored: conclusion.restored,
        used_stored: conclusion.used_stored,
        seq: conclusion.seq,
    };
    v1::AlignResponse { message: Some(Told::Result(result)) }
}

//! The stream that each of the chips' procedures answers with.

use crtbench_proto::v1;
use crtbench_proto::v1::procedure_event::Event;
use futures_util::{StreamExt, stream};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Response;

use super::{Api, Replies, Reply, convert};
use crate::chip::Indication;
use crate::station::{Context, Failure};
use crate::workflow::procedure::{Conclusion, Progress, Wanted};

impl Api {
    /// `wrap` puts an event in the method's own response.
    pub(super) async fn procedure<T: Send + 'static>(
        &self,
        device: &str,
        wanted: Wanted,
        context: Context,
        wrap: fn(Option<v1::ProcedureEvent>) -> T,
    ) -> Reply<Replies<T>> {
        let (progress, conclusion) = self.station.begin_procedure(device, wanted, context).await?;
        let last =
            async { conclusion.await.map(result).map_err(|_| Failure::shutting_down().into()) };
        let events = ReceiverStream::new(progress).map(|each| Ok(event(each)));
        let reply = move |event| wrap(Some(v1::ProcedureEvent { event: Some(event) }));
        let replies = events.chain(stream::once(last)).map(move |each| each.map(reply));
        Ok(Response::new(replies.boxed()))
    }
}

fn event(progress: Progress) -> Event {
    match progress {
        Progress::Began(receipt) => Event::Began(convert::receipt(receipt)),
        Progress::G2 { indication: Indication { advice, doubt }, counters } => {
            Event::G2(v1::G2Reading { advice: advice.into(), counters, doubt: doubt.into() })
        }
        Progress::Trial { code, locked } => Event::Trial(v1::VcoTrial { code, locked }),
    }
}

fn result(conclusion: Conclusion) -> Event {
    Event::Result(v1::ProcedureResult {
        ending: conclusion.ending.into(),
        summary: conclusion.summary,
        restored: conclusion.restored,
        seq: conclusion.seq,
        advice: conclusion.advice.into(),
        h_vco: conclusion.h_vco,
        trip_time: conclusion.trip_time.and_then(|time| time.try_into().ok()),
    })
}

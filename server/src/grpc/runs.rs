//! `RunService`.
//!
//! A shutdown ends every run first, so these streams end by themselves, each with its result.

use crtbench_proto::v1;
use crtbench_proto::v1::run_service_server::RunService;
use futures_util::StreamExt;
use tonic::{Request, Response};

use super::call::Call;
use super::models::reference;
use super::{Api, Replies, Reply, convert};
use crate::workflow::run::{Events, Wanted};

#[tonic::async_trait]
impl RunService for Api {
    type StartRunStream = Replies<v1::StartRunResponse>;

    async fn start_run(
        &self,
        request: Request<v1::StartRunRequest>,
    ) -> Reply<Self::StartRunStream> {
        let (call, v1::StartRunRequest { model, serial, options, grace }) = Call::open(request);
        let grace = grace.map(convert::parse_duration).transpose()?;
        let wanted = Wanted { model: reference(model), serial, grace };
        let events = self.station.runs().start(wanted, call.context(options)).await?;
        Ok(replies(events, |event| v1::StartRunResponse { event }))
    }

    type RejoinRunStream = Replies<v1::RejoinRunResponse>;

    async fn rejoin_run(
        &self,
        request: Request<v1::RejoinRunRequest>,
    ) -> Reply<Self::RejoinRunStream> {
        let v1::RejoinRunRequest { id, after } = request.into_inner();
        let events = self.station.runs().follow(id, after, true).await?;
        Ok(replies(events, |event| v1::RejoinRunResponse { event }))
    }

    type FollowRunStream = Replies<v1::FollowRunResponse>;

    async fn follow_run(
        &self,
        request: Request<v1::FollowRunRequest>,
    ) -> Reply<Self::FollowRunStream> {
        let v1::FollowRunRequest { id, after } = request.into_inner();
        let events = self.station.runs().follow(id, after, false).await?;
        Ok(replies(events, |event| v1::FollowRunResponse { event }))
    }

    async fn list_runs(&self, _: Request<v1::ListRunsRequest>) -> Reply<v1::ListRunsResponse> {
        Ok(Response::new(v1::ListRunsResponse { runs: self.station.runs().list() }))
    }

    async fn answer_question(
        &self,
        request: Request<v1::AnswerQuestionRequest>,
    ) -> Reply<v1::AnswerQuestionResponse> {
        let (call, answer) = Call::open(request);
        self.station.runs().answer(answer, call.context(None).caller).await?;
        Ok(Response::new(v1::AnswerQuestionResponse {}))
    }

    async fn abort_run(
        &self,
        request: Request<v1::AbortRunRequest>,
    ) -> Reply<v1::AbortRunResponse> {
        let (call, v1::AbortRunRequest { id, reason }) = Call::open(request);
        let result = self.station.runs().abort(id, &call.context(None).caller, &reason).await?;
        Ok(Response::new(v1::AbortRunResponse { result: Some(result) }))
    }
}

fn replies<T: Send + 'static>(
    events: Events,
    wrap: fn(Option<v1::RunEvent>) -> T,
) -> Response<Replies<T>> {
    Response::new(events.map(move |event| Ok(wrap(Some(event)))).boxed())
}

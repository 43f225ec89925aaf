//! The deadline and the retries that every call goes through.

use std::time::Duration;

use crtbench_proto::AGE_HEADER;
use tokio::time::{Instant, sleep, timeout};
use tonic::metadata::AsciiMetadataValue;
use tonic::{Request, Response, Status};

use crate::transport::Transport;
use crate::{Error, ErrorReason, Result};

pub(crate) const FIRST_RETRY: Duration = Duration::from_millis(20);
pub(crate) const SLOWEST_RETRY: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(crate) struct Link {
    pub channel: Transport,
    pub timeout: Duration,
    pub authorization: Option<AsciiMetadataValue>,
}

/// A method of a generated client, in the form that `Link` takes.
macro_rules! rpc {
    ($client:ident::$method:ident) => {
        |channel, request| async move { $client::new(channel).$method(request).await }
    };
}
pub(crate) use rpc;

impl Link {
    /// For a call that may take this much longer than others.
    pub fn allowing(&self, more: Duration) -> Self {
        Self { timeout: self.timeout.saturating_add(more), ..self.clone() }
    }

    /// Makes a call that is safe to repeat.
    pub async fn call<M: Clone, R, F>(
        &self,
        rpc: impl Fn(Transport, Request<M>) -> F,
        message: M,
    ) -> Result<R>
    where
        F: Future<Output = Result<Response<R>, Status>>,
    {
        self.repeat(rpc, message, true).await
    }

    /// Opens a stream that is safe to open twice. Its deadline is for the opening only.
    pub async fn open_patiently<M: Clone, R, F>(
        &self,
        rpc: impl Fn(Transport, Request<M>) -> F,
        message: M,
    ) -> Result<R>
    where
        F: Future<Output = Result<Response<R>, Status>>,
    {
        self.repeat(rpc, message, false).await
    }

    async fn repeat<M: Clone, R, F>(
        &self,
        rpc: impl Fn(Transport, Request<M>) -> F,
        message: M,
        sends_deadline: bool,
    ) -> Result<R>
    where
        F: Future<Output = Result<Response<R>, Status>>,
    {
        let (began, mut pause) = (Instant::now(), FIRST_RETRY);
        let mut lost_reply = None;
        loop {
            let left = self.timeout.saturating_sub(began.elapsed());
            let mut request = self.request(message.clone());
            if sends_deadline {
                request.set_timeout(left.min(LONGEST_HEADER));
            }
            if pause > FIRST_RETRY {
                let age = u64::try_from(began.elapsed().as_millis()).unwrap_or(u64::MAX);
                request.metadata_mut().insert(AGE_HEADER, age.into());
            }
            let error = match self.attempt(left, rpc(self.channel.clone(), request)).await {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            let error = match (error.reason(), lost_reply) {
                // These speak of the repeat alone, and the first attempt may have got through.
                (
                    Some(
                        ErrorReason::Busy
                        | ErrorReason::ShuttingDown
                        | ErrorReason::ExpiredInQueue
                        | ErrorReason::LogUnavailable,
                    ),
                    Some(lost),
                ) => lost,
                _ => error,
            };
            if !error.is_outage() || began.elapsed() + pause >= self.timeout {
                return Err(error);
            }
            lost_reply = error.reason().is_none().then_some(error);
            sleep(pause).await;
            pause = (pause * 2).min(SLOWEST_RETRY);
        }
    }

    /// Makes a call once, or opens a stream. A stream's deadline is for the opening only.
    pub async fn open<M, R, F>(
        &self,
        rpc: impl FnOnce(Transport, Request<M>) -> F,
        message: M,
    ) -> Result<R>
    where
        F: Future<Output = Result<Response<R>, Status>>,
    {
        self.attempt(self.timeout, rpc(self.channel.clone(), self.request(message))).await
    }

    fn request<M>(&self, message: M) -> Request<M> {
        let mut request = Request::new(message);
        if let Some(header) = &self.authorization {
            request.metadata_mut().insert("authorization", header.clone());
        }
        request
    }

    async fn attempt<R>(
        &self,
        limit: Duration,
        call: impl Future<Output = Result<Response<R>, Status>>,
    ) -> Result<R> {
        match timeout(limit, call).await {
            Ok(reply) => reply.map(Response::into_inner).map_err(Error::from_status),
            Err(_) => Err(Error::no_answer(format!("the deadline of {:?} passed", self.timeout))),
        }
    }
}

/// tonic panics on a timeout that its header cannot hold.
const LONGEST_HEADER: Duration = Duration::from_secs(99_999_999);

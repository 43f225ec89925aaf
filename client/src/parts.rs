//! Answers that can outgrow one reply.

use prost::Message;
use tonic::{Request, Response, Status, Streaming};

use crate::link::Link;
use crate::transport::Transport;
use crate::{Error, ErrorReason, Result};

pub(crate) fn is_too_large<T>(result: &Result<T>) -> bool {
    result.as_ref().is_err_and(|error| error.reason() == Some(ErrorReason::TooLarge))
}

impl Link {
    /// Calls a method of `PartsService`, and merges the parts.
    pub async fn gather<M, R, F, Whole: Message + Default>(
        &self,
        rpc: impl FnOnce(Transport, Request<M>) -> F,
        message: M,
        part_of: impl Fn(R) -> Option<Whole>,
    ) -> Result<Whole>
    where
        F: Future<Output = Result<Response<Streaming<R>>, Status>>,
    {
        let (mut replies, mut whole) = (self.open(rpc, message).await?, Whole::default());
        while let Some(reply) = replies.message().await.map_err(Error::from_status)? {
            let part = part_of(reply).unwrap_or_default().encode_to_vec();
            whole.merge(&*part).expect("it was just encoded");
        }
        Ok(whole)
    }
}

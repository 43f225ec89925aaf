//! A stream of Sets to one device.

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::Poll;

use crtbench_proto::v1::ErrorReason;
use futures_util::future::{BoxFuture, Either};
use futures_util::stream::{self, FuturesOrdered};
use futures_util::{FutureExt, Stream, StreamExt, TryFutureExt};

use super::{Context, Device, Request, Runtime, slot};
use crate::chip::Assignment;
use crate::device::{Command, Event, Failure, Receipt, StreamId};
use crate::limits::SWEEP_WINDOW;

type Reply = Result<Receipt, Failure>;

static STREAMS: AtomicU64 = AtomicU64::new(0);

/// A stream that has found its device. It is open until its last Set has been answered.
struct Open {
    device: Arc<Device>,
    id: StreamId,
}

impl Drop for Open {
    fn drop(&mut self) {
        self.device.handle(Event::StreamClosed(self.id));
    }
}

impl Runtime {
    pub fn set_stream<S, E>(
        self: Arc<Self>,
        sets: S,
    ) -> Result<impl Stream<Item = Result<Receipt, E>> + use<S, E>, Failure>
    where
        S: Stream<Item = Result<(String, Vec<Assignment>, Context), E>>,
        E: From<Failure> + Send + 'static,
    {
        let slot = slot(&self.set_streams, "streams of Sets")?;
        let (mut sets, mut replies) = (Some(Box::pin(sets)), FuturesOrdered::new());
        let mut open: Option<Arc<Open>> = None;
        Ok(stream::poll_fn(move |context| {
            let _held_until_the_end = &slot;
            while self.has_room(open.as_deref(), replies.len())
                && let Some(Poll::Ready(set)) =
                    sets.as_mut().map(|sets| sets.poll_next_unpin(context))
            {
                let Some(set) = set else {
                    (sets, open) = (None, None);
                    break;
                };
                let reply = set.map(|(name, assignments, context)| {
                    let request = Request { command: Command::Set(assignments), context };
                    self.pass_on(&mut open, &name, request)
                });
                // Any Set that does not reach the device is the last.
                if !matches!(reply, Ok(Either::Left(_))) {
                    (sets, open) = (None, None);
                }
                replies.push_back(ready(reply).and_then(TryFutureExt::err_into));
            }
            match replies.poll_next_unpin(context) {
                Poll::Ready(None) if sets.is_some() => Poll::Pending,
                reply => reply,
            }
        }))
    }

    /// A Set is under way for about four syncs, so on a slow disk it takes more of them to keep the
    /// wire busy. The extra ones are taken only while they need no place in the device's queue.
    fn has_room(&self, open: Option<&Open>, under_way: usize) -> bool {
        under_way < SWEEP_WINDOW
            || (under_way < SWEEP_WINDOW * self.recorder.log.slowness()
                && open.is_some_and(|open| open.device.queue_depth() == 0))
    }

    /// The reply of the device, or else the refusal of a Set that cannot reach it.
    fn pass_on(
        self: &Arc<Self>,
        open: &mut Option<Arc<Open>>,
        name: &str,
        request: Request,
    ) -> Either<impl Future<Output = Reply> + use<>, BoxFuture<'static, Reply>> {
        match self.follow(open, name) {
            Ok(open) => {
                let reply = open.device.submit(request, Some(open.id), Default::default());
                Either::Left(reply.inspect(move |_| drop(open)))
            }
            Err(failure) => {
                let runtime = self.clone();
                Either::Right(
                    async move { Err(runtime.turn_away(&request, failure).await) }.boxed(),
                )
            }
        }
    }

    fn follow(&self, open: &mut Option<Arc<Open>>, name: &str) -> Result<Arc<Open>, Failure> {
        let open = match open {
            Some(open) => open,
            None => open.insert(Arc::new(Open {
                device: self.device(name)?.clone(),
                id: StreamId(STREAMS.fetch_add(1, Ordering::Relaxed)),
            })),
        };
        let own = &open.device.identity.name;
        if !name.is_empty() && name != own {
            let message = "a stream of Sets keeps to one device; open another for the other";
            return Err(Failure::new(ErrorReason::BadRequest, message).on(own));
        }
        Ok(open.clone())
    }
}

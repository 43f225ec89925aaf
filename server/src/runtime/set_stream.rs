//! A stream of Sets to one device.

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crtbench_proto::v1::ErrorReason;
use futures_util::{FutureExt, Stream, StreamExt, TryFutureExt};

use super::{Context, Device, Request, Runtime, slot};
use crate::chip::Assignment;
use crate::device::{Command, Event, Failure, Receipt, StreamId};
use crate::limits;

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
        let (mut open, mut is_broken) = (None, false);
        let replies = sets.scan((), move |(), set| {
            let _held_until_the_end = &slot;
            // Any Set that does not reach the device is the last.
            if std::mem::replace(&mut is_broken, true) {
                return ready(None);
            }
            let reply = set.map(|(name, assignments, context)| {
                let request = Request { command: Command::Set(assignments), context };
                match self.follow(&mut open, &name) {
                    Ok(open) => {
                        is_broken = false;
                        let reply = open.device.submit(request, Some(open.id), Default::default());
                        reply.inspect(move |_| drop(open)).left_future()
                    }
                    Err(failure) => {
                        let runtime = self.clone();
                        let refusal =
                            async move { Err(runtime.turn_away(&request, failure).await) };
                        refusal.boxed().right_future()
                    }
                }
            });
            ready(Some(ready(reply).and_then(TryFutureExt::err_into)))
        });
        Ok(replies.buffered(limits::SWEEP_WINDOW))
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

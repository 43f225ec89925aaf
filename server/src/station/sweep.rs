//! A stream of Sets to one device.

use std::future::ready;
use std::sync::Arc;

use crtbench_proto::v1::ErrorReason;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, Stream, StreamExt};
use tokio_util::sync::CancellationToken;

use super::{Command, Context, Device, Failure, Receipt, Request, Station, slot};
use crate::chip::Assignment;
use crate::limits;

/// A stream that has found its device.
struct Sweep {
    device: Arc<Device>,
    ended: CancellationToken,
}

impl Station {
    /// Answers each Set in order, up to the first failure. Each names its device, or after the
    /// first may leave that empty.
    pub fn sweep<S, E>(
        self: Arc<Self>,
        sets: S,
    ) -> Result<impl Stream<Item = Result<Receipt, E>> + use<S, E>, Failure>
    where
        S: Stream<Item = Result<(String, Vec<Assignment>, Context), E>>,
        E: From<Failure> + Send + 'static,
    {
        let slot = slot(&self.sweeps, "streams of Sets")?;
        let (mut sweep, mut is_broken) = (None, false);
        let answers = sets.scan((), move |(), set| {
            let _held_until_the_end = &slot;
            if is_broken {
                return ready(None);
            }
            let (is_queued, answer) = match set {
                Ok((name, assignments, context)) => {
                    let request = Request { command: Command::Set(assignments), context };
                    let (is_queued, answer) = self.queue_next(&mut sweep, &name, request);
                    (is_queued, answer.map(|result| result.map_err(E::from)).left_future())
                }
                Err(error) => (false, ready(Err(error)).right_future()),
            };
            is_broken = !is_queued;
            ready(Some(answer))
        });
        Ok(answers.buffered(limits::SWEEP_WINDOW))
    }

    /// Whether the Set was queued, and its answer.
    fn queue_next(
        self: &Arc<Self>,
        sweep: &mut Option<Sweep>,
        name: &str,
        request: Request,
    ) -> (bool, BoxFuture<'static, Result<Receipt, Failure>>) {
        let station = self.clone();
        match self.follow(sweep, name) {
            Ok(Sweep { device, ended }) => {
                let (device, queued) =
                    (device.clone(), device.enqueue(request, Some(ended.clone())));
                (queued.is_ok(), async move { station.collect(&device, queued).await }.boxed())
            }
            Err(failure) => (
                false,
                async move { Err(station.turn_away(None, &request, failure).await) }.boxed(),
            ),
        }
    }

    fn follow<'a>(&self, sweep: &'a mut Option<Sweep>, name: &str) -> Result<&'a Sweep, Failure> {
        let sweep = match sweep {
            Some(sweep) => sweep,
            None => {
                let device = self.device(name)?.clone();
                sweep.insert(Sweep { ended: device.next_stop().child_token(), device })
            }
        };
        let own = &sweep.device.identity.name;
        if !name.is_empty() && name != own {
            let message = "a stream of Sets keeps to one device; open another for the other";
            return Err(Failure::new(ErrorReason::BadRequest, message).on(own));
        }
        Ok(sweep)
    }
}

//! What a device leaves to its task on the serving thread: its timer, its look-ups in the log, and
//! the answers that a busy bus has no time to give.

use std::pin::pin;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::Device;
use super::answers::Turn;
use crate::device::Event;

enum Errand {
    Hear(Turn, Event),
    Await(BoxFuture<'static, (Turn, Event)>),
    Wake(Instant),
    End,
}

/// Any thread can send these. The machine bounds what it has outstanding.
#[derive(Clone)]
pub(super) struct Errands(mpsc::UnboundedSender<Errand>);

/// The task's end of them.
pub(super) struct Runner(mpsc::UnboundedReceiver<Errand>);

impl Errands {
    pub fn new() -> (Self, Runner) {
        let (errands, inbox) = mpsc::unbounded_channel();
        (Self(errands), Runner(inbox))
    }

    pub fn hear(&self, turn: Turn, event: Event) {
        let _ = self.0.send(Errand::Hear(turn, event));
    }

    pub fn hear_later(&self, turn: Turn, event: impl Future<Output = Event> + Send + 'static) {
        let _ = self.0.send(Errand::Await(event.map(move |event| (turn, event)).boxed()));
    }

    /// In place of any earlier time.
    pub fn wake(&self, time: Instant) {
        let _ = self.0.send(Errand::Wake(time));
    }

    pub fn end(&self) {
        let _ = self.0.send(Errand::End);
    }
}

impl Runner {
    pub async fn run(mut self, device: Arc<Device>) {
        let (mut timer, mut is_timer_set) = (pin!(sleep_until(Instant::now())), false);
        let mut awaited = FuturesUnordered::new();
        let hear = |turn, event| device.drive(|driver| driver.hear(turn, event));
        loop {
            tokio::select! {
                biased;
                errand = self.0.recv() => match errand {
                    Some(Errand::Hear(turn, event)) => hear(turn, event),
                    Some(Errand::Await(answer)) => awaited.push(answer),
                    Some(Errand::Wake(time)) => {
                        timer.as_mut().reset(time);
                        is_timer_set = true;
                    }
                    Some(Errand::End) | None => return,
                },
                Some((turn, event)) = awaited.next() => hear(turn, event),
                () = &mut timer, if is_timer_set => {
                    is_timer_set = false;
                    device.handle(Event::Timer);
                }
            }
        }
    }
}

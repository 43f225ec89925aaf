//! The status stream, across lost connections.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use crtbench_proto::v1::device_service_client::DeviceServiceClient;
use crtbench_proto::v1::watch_response::Event as Message;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt};
use tokio::time::{sleep, timeout};
use tonic::Streaming;

use crate::link::{FIRST_RETRY, Link, SLOWEST_RETRY, rpc};
use crate::{Bench, Error, Result, v1};

/// Three heartbeats.
const SILENCE: Duration = Duration::from_secs(6);

/// What a watcher is told.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// Every watched device. It comes first, and again after any gap.
    Snapshot(v1::Snapshot),
    /// One device has changed.
    Change(Box<v1::Change>),
    /// The connection is lost, so what is known may be out of date. It comes once for each
    /// gap, and a snapshot follows once the connection is back.
    Disconnected(Error),
}

/// A stream of [`Event`]s that reconnects by itself. It never ends, and an error is a refusal.
pub struct Watch(BoxStream<'static, Result<Event>>);

impl Bench {
    /// Watches the named devices, or all if none is named.
    pub async fn watch(&self, devices: &[&str]) -> Result<Watch> {
        let request =
            v1::WatchRequest { devices: devices.iter().map(|&name| name.into()).collect() };
        let mut feed = Feed { link: self.link.clone(), request, stream: None, had_gap: false };
        feed.stream = Some(feed.open().await?);
        Ok(Watch(
            stream::unfold(feed, |mut feed| async { Some((feed.next().await, feed)) }).boxed(),
        ))
    }
}

impl Watch {
    /// The next event. Dropping the future loses none.
    pub async fn event(&mut self) -> Result<Event> {
        self.0.next().await.expect("the feed never ends")
    }
}

impl Stream for Watch {
    type Item = Result<Event>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

struct Feed {
    link: Link,
    request: v1::WatchRequest,
    stream: Option<Streaming<v1::WatchResponse>>,
    had_gap: bool,
}

impl Feed {
    fn open(&self) -> impl Future<Output = Result<Streaming<v1::WatchResponse>>> + use<> {
        let (link, request) = (self.link.clone(), self.request.clone());
        async move { link.open(rpc!(DeviceServiceClient::watch), request).await }
    }

    async fn next(&mut self) -> Result<Event> {
        let mut pause = FIRST_RETRY;
        loop {
            let Some(stream) = &mut self.stream else {
                sleep(pause).await;
                pause = (pause * 2).min(SLOWEST_RETRY);
                match self.open().await {
                    Err(error) if !error.is_outage() => return Err(error),
                    opened => self.stream = opened.ok(),
                }
                continue;
            };
            let lost = match timeout(SILENCE, stream.message()).await {
                Ok(Ok(Some(message))) => match message.event {
                    Some(Message::Snapshot(mut snapshot)) => {
                        snapshot.missed_changes |= std::mem::take(&mut self.had_gap);
                        return Ok(Event::Snapshot(snapshot));
                    }
                    Some(Message::Change(change)) => return Ok(Event::Change(change.into())),
                    _ => continue,
                },
                Ok(Ok(None)) => Error::no_answer("it ended the stream"),
                Ok(Err(status)) => Error::from_status(status),
                Err(_) => Error::no_answer("its heartbeats have stopped"),
            };
            self.stream = None;
            // A proxy may open a stream and then end it, again and again. That is all one gap.
            if !std::mem::replace(&mut self.had_gap, true) {
                return Ok(Event::Disconnected(lost));
            }
            if !lost.is_outage() {
                return Err(lost);
            }
        }
    }
}

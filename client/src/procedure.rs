//! The procedures in which a chip is its own instrument.

use std::time::Duration;

use crtbench_proto::v1::device_service_client::DeviceServiceClient;
use crtbench_proto::v1::procedure_event::Event;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use tonic::Status;

use crate::cxa1870s::cxa1870s_service_client::Cxa1870sServiceClient;
use crate::link::{Link, rpc};
use crate::stv2162::stv2162_service_client::Stv2162ServiceClient;
use crate::stv6888::stv6888_service_client::Stv6888ServiceClient;
use crate::{Device, Error, Result, cxa1870s, stv2162, stv6888, v1};

type Events = BoxStream<'static, Result<Option<Event>, Status>>;

/// What a procedure tells before its end.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Progress {
    /// Which way to turn the screen grid now.
    G2(v1::G2Reading),
    /// One code of `h_vco` has been tried.
    Trial(v1::VcoTrial),
}

/// A procedure that is under way. Dropping it ends it too, but does not wait for its fields to be
/// put back, as [`Procedure::end`] does.
#[must_use = "dropping it ends the procedure"]
pub struct Procedure {
    link: Link,
    /// Names it to `EndProcedure`.
    ending: v1::EndProcedureRequest,
    events: Events,
    result: Option<v1::ProcedureResult>,
}

impl Procedure {
    async fn begin(link: Link, device: String, mut events: Events) -> Result<Self> {
        let Some(Some(Event::Began(began))) =
            events.try_next().await.map_err(Error::from_status)?
        else {
            return Err(Error::no_answer("it ended the stream"));
        };
        let began_seq = began.record.unwrap_or_default().seq;
        Ok(Self {
            link,
            ending: v1::EndProcedureRequest { device, began_seq },
            events,
            result: None,
        })
    }

    /// The next news, or nothing once it has ended. Dropping the future loses none.
    pub async fn next(&mut self) -> Result<Option<Progress>> {
        while self.result.is_none() {
            let event = self.events.try_next().await.map_err(Error::from_status)?;
            match event.ok_or_else(|| Error::no_answer("it ended the stream"))? {
                Some(Event::G2(reading)) => return Ok(Some(Progress::G2(reading))),
                Some(Event::Trial(trial)) => return Ok(Some(Progress::Trial(trial))),
                Some(Event::Result(result)) => self.result = Some(result),
                Some(Event::Began(_)) | None => {}
            }
        }
        Ok(None)
    }

    /// Waits until it ends by itself. Anything but a pass is [`Error::NotPassed`].
    pub async fn finish(mut self) -> Result<v1::ProcedureResult> {
        while self.next().await?.is_some() {}
        match self.result.unwrap_or_default() {
            result if result.ending() == v1::ProcedureEnding::Passed => Ok(result),
            result => Err(Error::NotPassed(result.into())),
        }
    }

    /// Ends it now, and is otherwise as [`Procedure::finish`].
    pub async fn end(self) -> Result<v1::ProcedureResult> {
        if self.result.is_none() {
            self.link.call(rpc!(DeviceServiceClient::end_procedure), self.ending.clone()).await?;
        }
        self.finish().await
    }
}

/// Opens a procedure's stream, which the server does only once the procedure is on record.
macro_rules! begin {
    ($device:expr, $client:ident::$method:ident, $($request:ident)::+ { $($fields:tt)* }) => {{
        let (link, device) = ($device.link.clone(), $device.name().to_owned());
        let options = Some($device.options.clone());
        let message = $($request)::+ { device: device.clone(), options, $($fields)* };
        let replies = link.open(rpc!($client::$method), message).await?;
        let events = replies.map_ok(|reply| reply.event.and_then(|own| own.event)).boxed();
        Procedure::begin(link, device, events).await
    }};
}

impl Device<stv2162::Stv2162> {
    /// Begins to tell which way to turn the screen grid, for this long or else for ten minutes.
    pub async fn adjust_g2(&self, duration: Option<Duration>) -> Result<Procedure> {
        let duration = duration.map(message);
        begin!(self, Stv2162ServiceClient::adjust_g2, stv2162::AdjustG2Request { duration })
    }

    /// Begins to try each code of `h_vco` within its limits, to keep the middle of those that lock.
    pub async fn centre_h_vco(&self) -> Result<Procedure> {
        begin!(self, Stv2162ServiceClient::centre_h_vco, stv2162::CentreHVcoRequest {})
    }
}

impl Device<cxa1870s::Cxa1870s> {
    /// Begins to tell whether the screen grid is high enough, for this long or else for ten minutes.
    pub async fn adjust_g2(&self, duration: Option<Duration>) -> Result<Procedure> {
        let duration = duration.map(message);
        begin!(self, Cxa1870sServiceClient::adjust_g2, cxa1870s::AdjustG2Request { duration })
    }

    /// Expects an X-ray trip within this time. Apply the test voltage once this has returned.
    pub async fn test_x_ray(&self, within: Duration) -> Result<Procedure> {
        let within = Some(message(within));
        begin!(self, Cxa1870sServiceClient::test_x_ray, cxa1870s::TestXRayRequest { within })
    }
}

impl Device<stv6888::Stv6888> {
    /// Expects an X-ray trip within this time. Apply the test voltage once this has returned.
    pub async fn test_x_ray(&self, within: Duration) -> Result<Procedure> {
        let within = Some(message(within));
        begin!(self, Stv6888ServiceClient::test_x_ray, stv6888::TestXRayRequest { within })
    }
}

/// A time that is too long to send is too long for the server, which says what it allows.
fn message(time: Duration) -> prost_types::Duration {
    time.try_into().unwrap_or(prost_types::Duration { seconds: i64::MAX, nanos: 0 })
}

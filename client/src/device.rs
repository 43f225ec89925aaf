//! A handle on one device, and what every chip can do.

use std::marker::PhantomData;
use std::time::Duration;

use crtbench_proto::v1::assignment::Value;
use crtbench_proto::v1::describe_request::Subject;
use crtbench_proto::v1::device_service_client::DeviceServiceClient;
use crtbench_proto::v1::simulator_service_client::SimulatorServiceClient;
use futures_util::{Stream, StreamExt};
use tokio::sync::oneshot;
use tonic::{Request, Response, Status};

use crate::link::{Link, rpc};
use crate::transport::Transport;
use crate::{Bench, Error, Result, v1};

/// The longest that a device's configuration can make a Start take.
const LONGEST_START: Duration = Duration::from_secs(150);

/// Marks a [`Device`] whose fields go by name.
#[derive(Clone, Copy, Debug)]
pub struct AnyChip;

/// A handle on one device. `C` is its chip, which decides the types of `set` and `get`.
#[derive(Clone)]
pub struct Device<C = AnyChip> {
    pub(crate) link: Link,
    name: String,
    pub(crate) options: v1::WriteOptions,
    chip: PhantomData<C>,
}

/// Gives a field a register code.
pub fn code(field: impl Into<String>, code: u32) -> v1::Assignment {
    v1::Assignment { field: field.into(), value: Some(Value::Code(code)) }
}

/// Gives a selector one of its choices, or a switch `on` or `off`.
pub fn named(field: impl Into<String>, name: impl Into<String>) -> v1::Assignment {
    v1::Assignment { field: field.into(), value: Some(Value::Name(name.into())) }
}

/// Adds to the code last sent.
pub fn step(field: impl Into<String>, step: i32) -> v1::Assignment {
    v1::Assignment { field: field.into(), value: Some(Value::Step(step)) }
}

/// Makes a call that changes something, under a request id, so that it is safe to repeat.
pub(crate) async fn write<M: Clone, R, F>(
    link: &Link,
    mut options: v1::WriteOptions,
    rpc: impl Fn(Transport, Request<M>) -> F,
    message: impl FnOnce(Option<v1::WriteOptions>) -> M,
) -> Result<R>
where
    F: Future<Output = Result<Response<R>, Status>>,
{
    let request_id = ensure_request_id(&mut options);
    link.call(rpc, message(Some(options))).await.map_err(|error| error.with_request_id(request_id))
}

/// Makes a request id up if the options have none, and gives it.
pub(crate) fn ensure_request_id(options: &mut v1::WriteOptions) -> String {
    if options.request_id.is_empty() {
        // Ordered by time, so that the server's index of them grows at one end.
        options.request_id = uuid::Uuid::now_v7().to_string();
    }
    options.request_id.clone()
}

/// Calls a method whose request is a device, some fields and options, and gives its reply.
macro_rules! command {
    ($device:expr, $client:ident::$method:ident, $($request:ident)::+ { $($fields:tt)* }) => {
        $crate::device::write(
            &$device.link,
            $device.options.clone(),
            $crate::link::rpc!($client::$method),
            |options| $($request)::+ { device: $device.name().to_owned(), options, $($fields)* },
        )
        .await
    };
}
pub(crate) use command;

impl<C> Device<C> {
    pub(crate) fn new(bench: &Bench, name: String) -> Self {
        Self {
            link: bench.link.clone(),
            name,
            options: v1::WriteOptions::default(),
            chip: PhantomData,
        }
    }

    pub(crate) fn cast<D>(&self) -> Device<D> {
        let (link, name, options) = (self.link.clone(), self.name.clone(), self.options.clone());
        Device { link, name, options, chip: PhantomData }
    }

    /// Its configured name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The same device, with its fields going by name.
    pub fn untyped(&self) -> Device {
        self.cast()
    }

    /// A handle whose writes are recorded with this reason.
    #[must_use]
    pub fn with_reason(&self, reason: impl Into<String>) -> Self {
        self.with(|device| device.options.reason = reason.into())
    }

    /// A handle for one write under an id of your own, so that another process can repeat it.
    #[must_use]
    pub fn with_request_id(&self, id: impl Into<String>) -> Self {
        self.with(|device| device.options.request_id = id.into())
    }

    /// A handle that writes under a lease which was acquired elsewhere.
    #[must_use]
    pub fn with_lease(&self, id: u64) -> Self {
        self.with(|device| device.options.lease_id = id)
    }

    /// A handle with another time limit for each call.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        self.with(|device| device.link.timeout = timeout)
    }

    fn with(&self, change: impl FnOnce(&mut Self)) -> Self {
        let mut device = self.cast();
        change(&mut device);
        device
    }

    /// Its register map, with its chassis's defaults and limits.
    pub async fn describe(&self) -> Result<v1::DescribeResponse> {
        let message = v1::DescribeRequest { subject: Some(Subject::Device(self.name.clone())) };
        self.link.call(rpc!(DeviceServiceClient::describe), message).await
    }

    /// Writes the values last sent again, outputs off.
    pub async fn resync(&self) -> Result<v1::Receipt> {
        let reply = command!(self, DeviceServiceClient::resync, v1::ResyncRequest {})?;
        Ok(reply.receipt.unwrap_or_default())
    }

    /// Sends the fields that have changed since record `seq` was done.
    pub async fn undo(&self, seq: u64) -> Result<v1::Receipt> {
        let reply = command!(self, DeviceServiceClient::undo, v1::UndoRequest { seq })?;
        Ok(reply.receipt.unwrap_or_default())
    }

    /// Switches the outputs on. If that fails, they are off again.
    pub async fn start(&self) -> Result<v1::Receipt> {
        let patient = self.with_timeout(self.link.timeout.saturating_add(LONGEST_START));
        let reply = command!(patient, DeviceServiceClient::start, v1::StartRequest {})?;
        Ok(reply.receipt.unwrap_or_default())
    }

    /// Brings the drives up, blanked, without waiting for lock or warm-up. `start` does the rest.
    pub async fn service_start(&self) -> Result<v1::Receipt> {
        let patient = self.with_timeout(self.link.timeout.saturating_add(LONGEST_START));
        let reply =
            command!(patient, DeviceServiceClient::service_start, v1::ServiceStartRequest {})?;
        Ok(reply.receipt.unwrap_or_default())
    }

    /// Switches the outputs off, whatever the state. The receipt's note says what stays on.
    pub async fn stop(&self) -> Result<v1::Receipt> {
        let reply = command!(self, DeviceServiceClient::stop, v1::StopRequest {})?;
        Ok(reply.receipt.unwrap_or_default())
    }

    /// Clears a trip, and leaves the outputs off.
    pub async fn reset_protection(&self, reason: impl Into<String>) -> Result<v1::Receipt> {
        let device = self.with_reason(reason);
        let reply =
            command!(device, DeviceServiceClient::reset_protection, v1::ResetProtectionRequest {})?;
        Ok(reply.receipt.unwrap_or_default())
    }

    /// Makes something happen to a simulated chip.
    pub async fn inject(&self, event: v1::inject_request::Event) -> Result<()> {
        let message = v1::InjectRequest { device: self.name.clone(), event: Some(event) };
        self.link.call(rpc!(SimulatorServiceClient::inject), message).await.map(drop)
    }

    /// What a simulated chip really holds.
    pub async fn inspect(&self) -> Result<v1::InspectResponse> {
        let message = v1::InspectRequest { device: self.name.clone() };
        self.link.call(rpc!(SimulatorServiceClient::inspect), message).await
    }
}

impl Device {
    /// Its state and the values last sent.
    pub async fn get(&self) -> Result<v1::Device> {
        let message = v1::GetRequest { device: self.name.clone() };
        Ok(self
            .link
            .call(rpc!(DeviceServiceClient::get), message)
            .await?
            .device
            .unwrap_or_default())
    }

    /// As `get`, with the chip's status read now.
    pub async fn read_status(&self) -> Result<v1::Device> {
        let message = v1::ReadStatusRequest { device: self.name.clone() };
        let reply = self.link.call(rpc!(DeviceServiceClient::read_status), message).await?;
        Ok(reply.device.unwrap_or_default())
    }

    /// Sends these fields and alters no others. [`code`], [`named`] and [`step`] make them.
    pub async fn set(
        &self,
        assignments: impl IntoIterator<Item = v1::Assignment>,
    ) -> Result<v1::Receipt> {
        let assignments = assignments.into_iter().collect();
        let reply = command!(self, DeviceServiceClient::set, v1::SetRequest { assignments })?;
        Ok(reply.receipt.unwrap_or_default())
    }

    /// Sends Sets without waiting for each reply, and gives their receipts in order. The first
    /// failure, or a Stop, ends it. It has no deadline, and nothing is repeated. Once the receipts
    /// are dropped, no more is taken from `sets`.
    pub async fn set_stream<S>(
        &self,
        sets: S,
    ) -> Result<impl Stream<Item = Result<v1::Receipt>> + Unpin + use<S>>
    where
        S: Stream<Item = Vec<v1::Assignment>> + Send + 'static,
    {
        let (device, options) = (self.name.clone(), self.with_request_id("").options);
        // tonic would go on sending with nobody listening.
        let (listening, dropped) = oneshot::channel::<()>();
        let requests = sets.take_until(dropped).map(move |assignments| {
            let (device, options) = (device.clone(), Some(options.clone()));
            v1::SetStreamRequest { device, assignments, options }
        });
        let replies =
            self.link.open(rpc!(DeviceServiceClient::set_stream), requests.boxed()).await?;
        Ok(replies.map(move |reply| {
            let _held_until_the_end = &listening;
            Ok(reply.map_err(Error::from_status)?.receipt.unwrap_or_default())
        }))
    }

    /// Writes every register, outputs off, with these values in place of the defaults.
    pub async fn initialize(
        &self,
        assignments: impl IntoIterator<Item = v1::Assignment>,
    ) -> Result<v1::Receipt> {
        let assignments = assignments.into_iter().collect();
        let reply =
            command!(self, DeviceServiceClient::initialize, v1::InitializeRequest { assignments })?;
        Ok(reply.receipt.unwrap_or_default())
    }
}

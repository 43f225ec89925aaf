//! `DeviceService`.

use crtbench_proto::v1::describe_request::Subject;
use crtbench_proto::v1::device_service_server::DeviceService;
use crtbench_proto::v1::{self, ErrorReason};
use futures_util::{StreamExt, TryStreamExt, stream};
use tonic::{Request, Response, Streaming};

use super::call::Call;
use super::error::bad_request;
use super::{Api, Replies, Reply, convert, encoded};
use crate::chip::Chip;
use crate::device::SERVICE_START;
use crate::station::{Command, Failure};

#[tonic::async_trait]
impl DeviceService for Api {
    async fn list_devices(
        &self,
        _: Request<v1::ListDevicesRequest>,
    ) -> Reply<v1::ListDevicesResponse> {
        let devices = self.station.devices().iter().map(|device| convert::device(&device.view()));
        let station = self.station.name().to_owned();
        Ok(Response::new(v1::ListDevicesResponse { station, devices: devices.collect() }))
    }

    async fn describe(&self, request: Request<v1::DescribeRequest>) -> Reply<v1::DescribeResponse> {
        Ok(Response::new(match request.into_inner().subject {
            Some(Subject::Chip(name)) => {
                let chip = Chip::named(&name)
                    .map_err(|cause| Failure::new(ErrorReason::NotFound, cause))?;
                convert::description(chip, None)
            }
            Some(Subject::Device(name)) => {
                let chassis = &self.station.device(&name)?.identity.chassis;
                convert::description(chassis.chip, Some(chassis))
            }
            None => return Err(bad_request("name a chip or a device").into()),
        }))
    }

    async fn get(&self, request: Request<v1::GetRequest>) -> Reply<v1::GetResponse> {
        let view = self.station.device(&request.get_ref().device)?.view();
        Ok(Response::new(v1::GetResponse { device: Some(convert::device(&view)) }))
    }

    async fn read_status(
        &self,
        request: Request<v1::ReadStatusRequest>,
    ) -> Reply<v1::ReadStatusResponse> {
        let view = self.station.device(&request.get_ref().device)?.read_status().await?;
        Ok(Response::new(v1::ReadStatusResponse { device: Some(convert::device(&view)) }))
    }

    type WatchStream = Replies<v1::WatchResponse>;

    async fn watch(&self, request: Request<v1::WatchRequest>) -> Reply<Self::WatchStream> {
        let watch = self.station.watch(&request.get_ref().devices)?;
        let updates =
            stream::unfold(watch, |mut watch| async { Some((watch.next().await, watch)) });
        let changes = self.changes.clone();
        let messages = updates.map(move |update| Ok(changes.encode(&update)));
        Ok(encoded::stream(self.until_closing(messages)))
    }

    async fn set(&self, request: Request<v1::SetRequest>) -> Reply<v1::SetResponse> {
        let (call, v1::SetRequest { device, assignments, options }) = Call::open(request);
        let receipt = self
            .run(call, &device, Command::Set(convert::assignments(assignments)), options)
            .await?;
        Ok(Response::new(v1::SetResponse { receipt }))
    }

    type SetStreamStream = Replies<v1::SetStreamResponse>;

    async fn set_stream(
        &self,
        request: Request<Streaming<v1::SetStreamRequest>>,
    ) -> Reply<Self::SetStreamStream> {
        let (call, messages) = Call::open(request);
        let sets = messages.map_ok(move |v1::SetStreamRequest { device, assignments, options }| {
            (device, convert::assignments(assignments), call.clone().context(options))
        });
        let reply = |receipt| v1::SetStreamResponse { receipt: Some(convert::receipt(receipt)) };
        Ok(Response::new(self.until_closing(self.station.set_stream(sets)?.map_ok(reply))))
    }

    async fn undo(&self, request: Request<v1::UndoRequest>) -> Reply<v1::UndoResponse> {
        let (call, v1::UndoRequest { device, seq, options }) = Call::open(request);
        let receipt = self.station.undo(&device, seq, call.context(options)).await?;
        Ok(Response::new(v1::UndoResponse { receipt: Some(convert::receipt(receipt)) }))
    }

    async fn initialize(
        &self,
        request: Request<v1::InitializeRequest>,
    ) -> Reply<v1::InitializeResponse> {
        let (call, v1::InitializeRequest { device, assignments, options }) = Call::open(request);
        let command = Command::Initialize(convert::assignments(assignments));
        Ok(Response::new(v1::InitializeResponse {
            receipt: self.run(call, &device, command, options).await?,
        }))
    }

    async fn resync(&self, request: Request<v1::ResyncRequest>) -> Reply<v1::ResyncResponse> {
        let (call, message) = Call::open(request);
        let receipt = self.run(call, &message.device, Command::Resync, message.options).await?;
        Ok(Response::new(v1::ResyncResponse { receipt }))
    }

    async fn start(&self, request: Request<v1::StartRequest>) -> Reply<v1::StartResponse> {
        let (call, message) = Call::open(request);
        let receipt = self.run(call, &message.device, Command::Start, message.options).await?;
        Ok(Response::new(v1::StartResponse { receipt }))
    }

    async fn service_start(
        &self,
        request: Request<v1::ServiceStartRequest>,
    ) -> Reply<v1::ServiceStartResponse> {
        let ((call, message), command) = (Call::open(request), Command::Procedure(SERVICE_START));
        let receipt = self.run(call, &message.device, command, message.options).await?;
        Ok(Response::new(v1::ServiceStartResponse { receipt }))
    }

    async fn end_procedure(
        &self,
        request: Request<v1::EndProcedureRequest>,
    ) -> Reply<v1::EndProcedureResponse> {
        let (call, message) = Call::open(request);
        let seq = Some(message.began_seq).filter(|&seq| seq != 0);
        self.station.end_procedure(&message.device, seq, &call.context(None).caller).await?;
        Ok(Response::new(v1::EndProcedureResponse {}))
    }

    async fn stop(&self, request: Request<v1::StopRequest>) -> Reply<v1::StopResponse> {
        let (call, message) = Call::open(request);
        let receipt = self.run(call, &message.device, Command::Stop, message.options).await?;
        Ok(Response::new(v1::StopResponse { receipt }))
    }

    async fn stop_all(&self, request: Request<v1::StopAllRequest>) -> Reply<v1::StopAllResponse> {
        let (call, message) = Call::open(request);
        let receipts = self.station.stop_all(&call.context(message.options)).await?;
        Ok(Response::new(v1::StopAllResponse {
            receipts: receipts.into_iter().map(convert::receipt).collect(),
        }))
    }

    async fn reset_protection(
        &self,
        request: Request<v1::ResetProtectionRequest>,
    ) -> Reply<v1::ResetProtectionResponse> {
        let (call, message) = Call::open(request);
        let receipt =
            self.run(call, &message.device, Command::ResetProtection, message.options).await?;
        Ok(Response::new(v1::ResetProtectionResponse { receipt }))
    }
}

impl Api {
    /// Ends a stream with an error when the station closes: a graceful exit waits for streams.
    pub(super) fn until_closing<T: Send + 'static>(
        &self,
        replies: impl futures_util::Stream<Item = Result<T, tonic::Status>> + Send + 'static,
    ) -> Replies<T> {
        let state = Some((replies.boxed(), self.station.closing()));
        stream::unfold(state, |state| async {
            let (mut replies, closing) = state?;
            // A long export must take turns with writes.
            tokio::task::consume_budget().await;
            match closing.run_until_cancelled(replies.next()).await {
                Some(reply) => Some((reply?, Some((replies, closing)))),
                None => Some((Err(Failure::shutting_down().into()), None)),
            }
        })
        .boxed()
    }
}

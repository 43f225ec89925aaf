//! Each chip's typed service. Reflection turns its messages into the same commands that
//! `DeviceService` makes.

use std::collections::BTreeMap;

use crtbench_proto::v1::ErrorReason;
use prost::Message;
use prost_reflect::{DynamicMessage, Kind, MessageDescriptor, Value as Dynamic};
use tonic::service::RoutesBuilder;
use tonic::{Request, Response};

use super::call::Call;
use super::convert::parse_duration;
use super::{Api, Replies, Reply, add_services};
use crate::chip::{Assignment, Field, Value, descriptors};
use crate::station::{Command, Device, Failure, Trust};
use crate::workflow::procedure::Wanted;

/// Implements the services. `has_status` adds ReadStatus, `reset` names the chip's own form of
/// ResetProtection, and `procedure` one of its own sequences, which ends with a status read.
/// Each `stream` is a procedure of several steps, with the request's time if it has one.
macro_rules! chip_services {
    ($($chip:ident: $module:ident::{$service:ident, $server:ident}
        $(, has_status $status:ident)?
        $(, reset $reset:ident($reset_request:ident) -> $reset_response:ident)?
        $(, procedure $procedure:ident($request:ident) -> $response:ident)?
        $(, stream $stream:ident($ask:ident) -> $replies:ident<$reply:ident>
            as $wanted:ident $({ $time:ident })?)*;
    )*) => {
        pub(super) fn add_to(routes: &mut RoutesBuilder, api: &Api) {
            add_services!(routes, api, $(crtbench_proto::$chip::v1::$module::$server<Api>),*);
        }

        $(mod $chip {
            use crtbench_proto::$chip::v1::*;

            use super::*;

            const CHIP: &str = stringify!($chip);

            #[tonic::async_trait]
            impl $module::$service for Api {
                async fn set(&self, request: Request<SetRequest>) -> Reply<SetResponse> {
                    let (call, SetRequest { device, settings, steps, options }) = Call::open(request);
                    let command = Command::Set(assignments(CHIP, settings, steps));
                    let receipt = self.run(call.for_chip(CHIP), &device, command, options).await?;
                    Ok(Response::new(SetResponse { receipt }))
                }

                async fn initialize(
                    &self,
                    request: Request<InitializeRequest>,
                ) -> Reply<InitializeResponse> {
                    let (call, InitializeRequest { device, settings, options }) = Call::open(request);
                    let command = Command::Initialize(assignments(CHIP, settings, BTreeMap::new()));
                    let receipt = self.run(call.for_chip(CHIP), &device, command, options).await?;
                    Ok(Response::new(InitializeResponse { receipt }))
                }

                async fn get(&self, request: Request<GetRequest>) -> Reply<GetResponse> {
                    let view = self.typed_device(&request.get_ref().device, CHIP)?.view();
                    let controls = &view.identity.chassis.chip.map.controls[..];
                    let known = if view.state.trust() == Trust::Blank { &[] } else { controls };
                    let settings = decode(CHIP, "Settings", known, view.shadow.sent.bytes());
                    Ok(Response::new(GetResponse { settings, state: view.state.code().into() }))
                }

                $(async fn $status(
                    &self,
                    request: Request<ReadStatusRequest>,
                ) -> Reply<ReadStatusResponse> {
                    let device = self.typed_device(&request.get_ref().device, CHIP)?;
                    let view = device.read_status().await?;
                    let raw = view.status.map(|(reading, _)| reading.0).unwrap_or_default();
                    let (status, state) = (status(device, &raw)?, view.state.code().into());
                    Ok(Response::new(ReadStatusResponse { status, raw, state }))
                })?

                $(async fn $reset(&self, request: Request<$reset_request>) -> Reply<$reset_response> {
                    let (call, $reset_request { device, options }) = Call::open(request);
                    let command = Command::ResetProtection;
                    let receipt = self.run(call.for_chip(CHIP), &device, command, options).await?;
                    Ok(Response::new($reset_response { receipt }))
                })?

                $(async fn $procedure(&self, request: Request<$request>) -> Reply<$response> {
                    let (call, $request { device, options }) = Call::open(request);
                    let command = Command::Procedure(stringify!($procedure));
                    let receipt = self.run(call.for_chip(CHIP), &device, command, options).await?;
                    let record = receipt.as_ref().and_then(|receipt| receipt.record.as_ref());
                    let raw = record.map_or(&[][..], |record| &record.status);
                    let status = status(self.station.device(&device)?, raw)?;
                    Ok(Response::new($response { receipt, status }))
                })?

                $(
                    type $replies = Replies<$reply>;

                    async fn $stream(&self, request: Request<$ask>) -> Reply<Replies<$reply>> {
                        let (call, $ask { device, options $(, $time)? }) = Call::open(request);
                        $(let $time = $time.map(parse_duration).transpose()?;)?
                        let wanted = Wanted::$wanted $({ $time })?;
                        let context = call.for_chip(CHIP).context(options);
                        self.procedure(&device, wanted, context, |event| $reply { event }).await
                    }
                )*
            }
        })*
    };
}

chip_services! {
    an5163k: an5163k_service_server::{An5163kService, An5163kServiceServer};
    cxa1870s: cxa1870s_service_server::{Cxa1870sService, Cxa1870sServiceServer},
        has_status read_status,
        stream adjust_g2(AdjustG2Request) -> AdjustG2Stream<AdjustG2Response> as G2 { duration },
        stream test_x_ray(TestXRayRequest) -> TestXRayStream<TestXRayResponse> as XRayTest { within };
    stv2162: stv2162_service_server::{Stv2162Service, Stv2162ServiceServer},
        has_status read_status,
        reset reset_overload(ResetOverloadRequest) -> ResetOverloadResponse,
        stream adjust_g2(AdjustG2Request) -> AdjustG2Stream<AdjustG2Response> as G2 { duration },
        stream centre_h_vco(CentreHVcoRequest) -> CentreHVcoStream<CentreHVcoResponse> as CentreHVco;
    stv2216: stv2216_service_server::{Stv2216Service, Stv2216ServiceServer},
        has_status read_status;
    stv6888: stv6888_service_server::{Stv6888Service, Stv6888ServiceServer},
        has_status read_status,
        reset reset_x_ray(ResetXRayRequest) -> ResetXRayResponse,
        procedure detect_sync(DetectSyncRequest) -> DetectSyncResponse,
        stream test_x_ray(TestXRayRequest) -> TestXRayStream<TestXRayResponse> as XRayTest { within };
}

impl Api {
    fn typed_device(&self, name: &str, chip: &str) -> Result<&Device, Failure> {
        let device = self.station.device(name)?;
        device.identity.require_chip(chip)?;
        Ok(device)
    }
}

fn descriptor(chip: &str, message: &str) -> MessageDescriptor {
    let name = format!("crtbench.{chip}.v1.{message}");
    descriptors().get_message_by_name(&name).expect("the same .proto file made the service")
}

fn assignments(
    chip: &str,
    settings: Option<impl Message>,
    steps: BTreeMap<String, i32>,
) -> Vec<Assignment> {
    let mut message = DynamicMessage::new(descriptor(chip, "Settings"));
    if let Some(settings) = settings {
        message.transcode_from(&settings).expect("the same .proto file made both");
    }
    let codes = message.fields().map(|(field, value)| {
        let code = match *value {
            Dynamic::Bool(on) => on.into(),
            Dynamic::EnumNumber(code) => code.into(),
            Dynamic::U32(code) => code.into(),
            _ => unreachable!("the register map allows no other type"),
        };
        (field.name().to_owned(), Value::Code(code))
    });
    let steps = steps.into_iter().map(|(field, step)| (field, Value::Step(step)));
    codes.chain(steps).map(|(field, value)| Assignment { field, value }).collect()
}

fn decode<T: Message + Default>(
    chip: &str,
    message: &str,
    fields: &[Field],
    bytes: &[u8],
) -> Option<T> {
    let descriptor = descriptor(chip, message);
    let mut message = DynamicMessage::new(descriptor.clone());
    for field in fields {
        let (slot, code) = (descriptor.get_field_by_name(&field.name)?, field.decode(bytes));
        let value = match slot.kind() {
            Kind::Bool => Dynamic::Bool(code == 1),
            Kind::Enum(_) => Dynamic::EnumNumber(code.cast_signed()),
            _ => Dynamic::U32(code),
        };
        message.set_field(&slot, value);
    }
    message.transcode_to().ok()
}

fn status<T: Message + Default>(device: &Device, raw: &[u8]) -> Result<Option<T>, Failure> {
    let chip = device.identity.chassis.chip;
    if raw.len() != chip.map.status_length() {
        let failure = Failure::new(ErrorReason::LogUnavailable, "the recorded status is damaged");
        return Err(failure.on(&device.identity.name));
    }
    Ok(decode(chip.name, "Status", &chip.map.status, raw))
}

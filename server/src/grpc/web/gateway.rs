//! Lets a browser make a gRPC call: one JSON request in, and a line of JSON out for each reply.

use std::convert::Infallible;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::{Path, Request, State};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, TryStreamExt, stream};
use http::request::Parts;
use http::{StatusCode, header};
use prost::Message;
use prost_reflect::{DynamicMessage, MessageDescriptor, MethodDescriptor, SerializeOptions};
use serde_json::{Value, json};
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::{Status, Streaming};
use tonic_types::StatusExt;

use crate::chip::descriptors;
use crate::limits;

/// An empty line keeps a connection from looking dead during a long Start.
const QUIET: Duration = limits::KEEPALIVE;

pub(super) async fn call(
    State(grpc): State<Router>,
    Path((service, method)): Path<(String, String)>,
    request: Request,
) -> Result<Response, (StatusCode, String)> {
    let (parts, body) = request.into_parts();
    // No other site's page can send this type without asking first, and it is never told yes.
    if parts.headers.get(header::CONTENT_TYPE).is_none_or(|kind| kind != "application/json") {
        return Err((StatusCode::UNSUPPORTED_MEDIA_TYPE, "send application/json".into()));
    }
    let service = descriptors().get_service_by_name(&service);
    let method = service.and_then(|service| service.methods().find(|each| each.name() == method));
    let method = method.ok_or((StatusCode::NOT_FOUND, "there is no such method".into()))?;
    let bad = |cause: String| (StatusCode::BAD_REQUEST, format!("the request is wrong: {cause}"));
    let most = match method.parent_service().name() {
        "EepromService" => limits::IMAGE_MESSAGE_SIZE,
        _ => limits::MESSAGE_SIZE,
    };
    let body = to_bytes(body, most).await.map_err(|error| bad(error.to_string()))?;
    let message = serde_json::from_slice::<Value>(&body)
        .and_then(|value| DynamicMessage::deserialize(method.input(), value))
        .map_err(|error| bad(error.to_string()))?;

    let replies = stream::once(forward(grpc, method, parts, message)).try_flatten();
    let lines = stream::unfold(replies.map(line).boxed(), async |mut lines| {
        let line =
            tokio::time::timeout(QUIET, lines.next()).await.unwrap_or(Some(String::new()))?;
        Some((Ok::<_, Infallible>(line + "\n"), lines))
    });
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(lines)).into_response())
}

/// The token and the connection's details go with it, for the access layer.
async fn forward(
    grpc: Router,
    method: MethodDescriptor,
    parts: Parts,
    message: DynamicMessage,
) -> Result<Streaming<DynamicMessage>, Status> {
    let token = parts.headers.get(header::AUTHORIZATION).cloned();
    let headers = token.map(|token| (header::AUTHORIZATION, token)).into_iter().collect();
    let metadata = tonic::metadata::MetadataMap::from_headers(headers);
    let request = tonic::Request::from_parts(metadata, parts.extensions, message);
    let path = format!("/{}/{}", method.parent_service().full_name(), method.name());
    let path = path.try_into().map_err(|_| Status::internal("a method's name is not a path"))?;
    let mut client = tonic::client::Grpc::new(grpc);
    Ok(client.server_streaming(request, path, Dynamic(method.output())).await?.into_inner())
}

fn line(reply: Result<DynamicMessage, Status>) -> String {
    let options = SerializeOptions::new().use_proto_field_name(true).skip_default_fields(false);
    let reply = reply.and_then(|reply| {
        let value = reply.serialize_with_options(serde_json::value::Serializer, &options);
        value.map_err(|error| Status::internal(error.to_string()))
    });
    let line = reply.map(|reply| json!({ "reply": reply })).unwrap_or_else(|status| {
        let reason = status.get_details_error_info().map(|info| info.reason);
        json!({ "error": { "message": status.message(), "reason": reason } })
    });
    line.to_string()
}

/// A codec for replies of this type.
#[derive(Clone)]
struct Dynamic(MessageDescriptor);

impl Codec for Dynamic {
    type Encode = DynamicMessage;
    type Decode = DynamicMessage;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        self.clone()
    }

    fn decoder(&mut self) -> Self {
        self.clone()
    }
}

impl Encoder for Dynamic {
    type Item = DynamicMessage;
    type Error = Status;

    fn encode(&mut self, message: DynamicMessage, out: &mut EncodeBuf<'_>) -> Result<(), Status> {
        message.encode(out).map_err(|error| Status::internal(error.to_string()))
    }
}

impl Decoder for Dynamic {
    type Item = DynamicMessage;
    type Error = Status;

    fn decode(&mut self, bytes: &mut DecodeBuf<'_>) -> Result<Option<DynamicMessage>, Status> {
        let message = DynamicMessage::decode(self.0.clone(), bytes);
        message.map(Some).map_err(|error| Status::internal(error.to_string()))
    }
}

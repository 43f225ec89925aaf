//! The layer that ends a reply with fields that are encoded already, without copying them.
//!
//! Protobuf reads two messages in a row as one, so only the reply's length has to change.

use axum::body::Body;
use axum::response::Response;
use futures_util::{StreamExt, stream};
use http_body::Frame;
use http_body_util::{BodyExt, BodyStream, StreamBody};
use tonic::Status;

/// In a gRPC message, the length comes after one byte of flags.
const LENGTH: std::ops::Range<usize> = 1..5;

/// A handler of a call with one reply may put this among that reply's extensions.
#[derive(Clone)]
pub(super) struct Tail(pub Vec<Vec<u8>>);

pub(super) async fn append(mut response: Response) -> Response {
    let Some(Tail(pieces)) = response.extensions_mut().remove() else { return response };
    let (parts, mut body) = response.into_parts();
    let message = body.frame().await.and_then(|frame| frame.ok()?.into_data().ok());
    let Some(message) = message.and_then(|message| lengthen(&message, &pieces)) else {
        return Status::resource_exhausted("the reply is too long to encode").into_http();
    };
    let data = [message].into_iter().chain(pieces).map(|piece| Ok(Frame::data(piece.into())));
    let frames = stream::iter(data).chain(BodyStream::new(body));
    Response::from_parts(parts, Body::new(StreamBody::new(frames)))
}

/// tonic gives a whole message in one frame.
fn lengthen(message: &[u8], pieces: &[Vec<u8>]) -> Option<Vec<u8>> {
    let length =
        message.len().checked_sub(LENGTH.end)? + pieces.iter().map(Vec::len).sum::<usize>();
    let mut message = message.to_vec();
    message[LENGTH].copy_from_slice(&u32::try_from(length).ok()?.to_be_bytes());
    Some(message)
}

//! The layer that sends what is encoded already, without copying it.

use std::sync::Arc;

use axum::body::{Body, Bytes};
use axum::response::Response;
use futures_util::{StreamExt, stream};
use http_body::Frame;
use http_body_util::{BodyExt, BodyStream, StreamBody};
use parking_lot::Mutex;
use tonic::Status;

use super::Replies;

/// In a gRPC message, the length comes after one byte of flags.
const LENGTH: std::ops::Range<usize> = 1..5;

/// Fields to end a reply with. A handler of a call with one reply may put this among that reply's
/// extensions. Protobuf reads two messages in a row as one, so only the length has to change.
#[derive(Clone)]
pub(super) struct Tail(pub Vec<Vec<u8>>);

/// The messages of a stream that only an error ends, in place of those that its handler gave.
#[derive(Clone)]
struct Messages(Arc<Mutex<Option<Replies<Bytes>>>>);

/// A reply of a stream, with gRPC's framing.
pub(super) fn message(reply: &impl prost::Message) -> Bytes {
    let length = reply.encoded_len();
    let mut bytes = Vec::with_capacity(LENGTH.end + length);
    bytes.push(0);
    bytes.extend((length as u32).to_be_bytes());
    reply.encode(&mut bytes).expect("a vector takes any message");
    bytes.into()
}

/// The response of a handler whose stream is encoded already.
pub(super) fn stream<T: Send + 'static>(messages: Replies<Bytes>) -> tonic::Response<Replies<T>> {
    let mut response = tonic::Response::new(stream::empty().boxed());
    response.extensions_mut().insert(Messages(Arc::new(Mutex::new(Some(messages)))));
    response
}

pub(super) async fn send(mut response: Response) -> Response {
    let messages = response.extensions_mut().remove().and_then(|Messages(own)| own.lock().take());
    if let Some(messages) = messages {
        let frames = messages.map(|message| {
            Ok::<_, Status>(
                message.map_or_else(|error| Frame::trailers(trailers(error)), Frame::data),
            )
        });
        return response.map(|_| Body::new(StreamBody::new(frames)));
    }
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

/// What ends a stream with this error.
pub(super) fn trailers(error: Status) -> http::HeaderMap {
    error.into_http::<()>().into_parts().0.headers
}

/// tonic gives a whole message in one frame.
fn lengthen(message: &[u8], pieces: &[Vec<u8>]) -> Option<Vec<u8>> {
    let length =
        message.len().checked_sub(LENGTH.end)? + pieces.iter().map(Vec::len).sum::<usize>();
    let mut message = message.to_vec();
    message[LENGTH].copy_from_slice(&u32::try_from(length).ok()?.to_be_bytes());
    Some(message)
}

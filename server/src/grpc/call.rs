//! What a call's envelope says: who is asking, and until when.

use std::time::Duration;

use crtbench_proto::{AGE_HEADER, v1};
use tokio::time::Instant;
use tonic::Status;

use super::{Api, convert};
use crate::access::Caller;
use crate::station::{Command, Context, Request};

/// A call's envelope.
#[derive(Clone)]
pub(super) struct Call(Context);

impl Call {
    /// Separates a request's envelope from its message.
    pub fn open<T>(request: tonic::Request<T>) -> (Self, T) {
        let header = |name| request.metadata().get(name)?.to_str().ok();
        let timeout = header("grpc-timeout").and_then(timeout);
        let age = header(AGE_HEADER).and_then(|age| age.parse().ok()).map(Duration::from_millis);
        let Caller { name, role, .. } =
            request.extensions().get().expect("the access layer lets no call by without one");
        let (caller, role) = (name.clone(), *role);
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let first_tried = age.and_then(|age| Instant::now().checked_sub(age));
        (
            Self(Context { caller, role, deadline, first_tried, ..Context::default() }),
            request.into_inner(),
        )
    }

    /// The same call, made on a chip's own service.
    pub fn for_chip(self, chip: &'static str) -> Self {
        Self(Context { chip: Some(chip), ..self.0 })
    }

    pub fn context(self, options: Option<v1::WriteOptions>) -> Context {
        let v1::WriteOptions { request_id, reason, lease_id } = options.unwrap_or_default();
        Context { request_id, reason, lease: Some(lease_id).filter(|&id| id != 0), ..self.0 }
    }
}

impl Api {
    /// Carries out a command, and gives the `receipt` of its response.
    pub(super) async fn run(
        &self,
        call: Call,
        device: &str,
        command: Command,
        options: Option<v1::WriteOptions>,
    ) -> Result<Option<v1::Receipt>, Status> {
        let request = Request { command, context: call.context(options) };
        Ok(Some(convert::receipt(self.station.submit(device, request).await?)))
    }
}

/// tonic enforces this header, but does not pass it on.
fn timeout(header: &str) -> Option<Duration> {
    let (count, unit) = header.split_at_checked(header.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(count.parse().ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_timeout_header_is_read_in_each_unit() {
        for header in ["1H", "60M", "3600S", "3600000m"] {
            assert_eq!(timeout(header), Some(Duration::from_secs(3600)));
        }
        assert_eq!(timeout("1500u"), timeout("1500000n"));
        assert_eq!(["", "S", "5", "-1S"].map(timeout), [None; 4]);
    }
}

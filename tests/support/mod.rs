//! What the tests share.

pub mod disk;
pub mod evidence;
pub mod postgres;
mod process;
mod proxy;
mod rig;
mod secure;
pub mod traffic;

use std::fmt::Debug;
use std::time::Duration;

pub use crtbench_client::v1::inject_request::Event as Inject;
pub use crtbench_client::v1::{RequestResult, WriteOutcome};
pub use crtbench_client::{
    Bench, Device, DeviceState, Error, ErrorReason, code, latest, named, step, v1,
};
use futures_util::TryStreamExt;
pub use process::{Process, binary, crtbench};
pub use proxy::Proxy;
pub use rig::{Folder, Rig};
pub use secure::SecureRig;
use tonic::transport::Channel;

pub const CHIPS: [&str; 5] = ["stv2162", "stv6888", "an5163k", "cxa1870s", "stv2216"];
pub const TRIP: Inject = Inject::Trip(v1::Trip {});
/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Fails the writes after the first `after`, `count` times.
pub fn nack(after: u32, count: u32) -> Inject {
    Inject::Nack(v1::BusFault { after, count, ..Default::default() })
}

/// Makes the next write hold its bus, and then time out.
pub fn stall(millis: u64) -> Inject {
    let delay = Duration::from_millis(millis).try_into().ok();
    Inject::Timeout(v1::BusFault { count: 1, delay, ..Default::default() })
}

pub fn warm_up(seconds: i64) -> Inject {
    Inject::WarmUp(prost_types::Duration { seconds, nanos: 0 })
}

/// Asserts that a call failed for this reason, and gives its message.
#[track_caller]
pub fn refused<T: Debug>(result: Result<T, Error>, reason: ErrorReason) -> String {
    let error = result.unwrap_err();
    assert_eq!(error.reason(), Some(reason), "{error}");
    error.to_string()
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "`{part}` is not in: {text}");
}

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let waiting = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(PATIENCE, waiting).await.unwrap_or_else(|_| panic!("never saw {what}"));
}

/// For the generated clients, which add nothing to a request.
pub async fn channel(url: &str) -> Channel {
    Channel::from_shared(url.to_owned()).unwrap().connect().await.unwrap()
}

pub async fn state(device: &Device) -> DeviceState {
    device.get().await.unwrap().state()
}

pub async fn until_state(device: &Device, wanted: DeviceState) {
    until(wanted.as_str_name(), async || state(device).await == wanted).await;
}

pub async fn outputs_on(device: &Device) -> bool {
    device.inspect().await.unwrap().outputs_on
}

pub async fn setting(device: &Device, field: &str) -> u32 {
    device.get().await.unwrap().settings[field]
}

pub async fn import(
    bench: &Bench,
    name: &str,
    chip: &str,
    text: &str,
) -> Result<v1::Profile, Error> {
    let (name, chip, content) = (name.into(), chip.into(), text.into());
    let request = v1::ImportProfileRequest { name, chip, content, ..Default::default() };
    Ok(bench.import_profile(request).await?.profile.unwrap())
}

pub async fn whole_log(bench: &Bench) -> Vec<v1::Record> {
    bench.export(Default::default()).await.unwrap().try_collect().await.unwrap()
}

/// A number from the environment, for a longer run than CI's.
pub fn knob(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

//! Meters and generators, against stand-ins. No real instrument takes part.

mod alignment;
mod analysers;
mod check;
mod commands;
mod prompts;
mod scpi;
mod sharing;
mod spotread;
mod stand_in;

use std::fmt::Debug;
use std::fs;

use crtbench_proto::v1::instrument_service_client::InstrumentServiceClient;
use tonic::Status;
use tonic::transport::Channel;
use tonic_types::StatusExt;

use crate::support::*;

/// A station whose meter is named `m`, or whose generator is named `g`.
struct Station {
    rig: Rig,
    client: InstrumentServiceClient<Channel>,
}

impl Station {
    async fn new(instruments: &str) -> Self {
        let rig = Rig::on(Folder::new(instruments, "")).await;
        Self { client: InstrumentServiceClient::new(rig.channel().await), rig }
    }

    async fn with_meter(keys: &str) -> Self {
        Self::new(&format!("meter = [{{ name = 'm', {keys} }}]")).await
    }

    async fn with_generator(keys: &str) -> Self {
        Self::new(&format!("generator = [{{ name = 'g', settle_ms = 0, {keys} }}]")).await
    }

    /// The call borrows nothing, so that it can be spawned.
    fn read_on(&self, device: &str) -> impl Future<Output = Result<Reading, Status>> + use<> {
        let request = v1::ReadInstrumentRequest { instrument: "m".into(), device: device.into() };
        let mut client = self.client.clone();
        async move { Ok(client.read_instrument(request).await?.into_inner()) }
    }

    fn read(&self) -> impl Future<Output = Result<Reading, Status>> + use<> {
        self.read_on("")
    }

    async fn value(&self, quantity: &str) -> f64 {
        self.read().await.unwrap().values[quantity]
    }

    async fn zero(&self) -> Result<(), Status> {
        let request = v1::ZeroInstrumentRequest { instrument: "m".into() };
        self.client.clone().zero_instrument(request).await.map(drop)
    }

    fn show(&self, pattern: &str, mode: &str) -> impl Future<Output = Result<(), Status>> + use<> {
        let (generator, pattern, mode) = ("g".into(), pattern.into(), mode.into());
        let (request, mut client) =
            (v1::ShowPatternRequest { generator, pattern, mode }, self.client.clone());
        async move { client.show_pattern(request).await.map(drop) }
    }

    async fn list(&self) -> Vec<v1::Instrument> {
        let reply = self.client.clone().list_instruments(v1::ListInstrumentsRequest {}).await;
        reply.unwrap().into_inner().instruments
    }

    async fn until_free(&self) {
        until("a free instrument", async || self.list().await[0].user.is_empty()).await;
    }

    fn file(&self, name: &str) -> String {
        fs::read_to_string(self.rig.folder.path(name)).unwrap_or_default()
    }

    fn script(&self, name: &str, text: &str) {
        script(&self.rig.folder, name, text);
    }

    async fn process_in(&self, name: &str) -> i32 {
        process_in(&self.rig.folder, name).await
    }
}

/// The process whose id a script writes to this file.
async fn process_in(folder: &Folder, name: &str) -> i32 {
    let text = || fs::read_to_string(folder.path(name)).unwrap_or_default();
    until("a process's id", async || text().ends_with('\n')).await;
    text().trim().parse().unwrap()
}

type Reading = v1::ReadInstrumentResponse;

/// Run it with `sh NAME`, since a file that another thread's fork has open cannot be executed.
fn script(folder: &Folder, name: &str, text: &str) {
    fs::write(folder.path(name), text).unwrap();
}

/// Asserts that a call failed for this reason, and gives its message.
#[track_caller]
fn status<T: Debug>(result: Result<T, Status>, reason: &str) -> String {
    let status = result.unwrap_err();
    assert_eq!(status.get_details_error_info().unwrap().reason, reason, "{status}");
    status.message().to_owned()
}

#[track_caller]
fn assert_fails<T: Debug>(result: Result<T, Status>, part: &str) {
    assert_has(&status(result, "INSTRUMENT_FAILED"), part);
}

fn is_running(id: i32) -> bool {
    fs::read_to_string(format!("/proc/{id}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

async fn until_gone(id: i32) {
    until("the end of a process", async || !is_running(id)).await;
}

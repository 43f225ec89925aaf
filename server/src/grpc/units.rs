//! `UnitService`.

use crtbench_proto::v1;
use crtbench_proto::v1::unit_service_server::UnitService;
use futures_util::TryStreamExt;
use prost::Message;
use tonic::{Request, Response};

use super::call::Call;
use super::encoded::Tail;
use super::error::bad_request;
use super::parts::bounded;
use super::{Api, Replies, Reply, convert};
use crate::limits;
use crate::station::{Command, Failure, Restore};
use crate::unit::{FinalValues, Measurements, Report, Visit};

/// Room for saying that measurements were left out.
const CAVEAT_SIZE: usize = 256;

#[tonic::async_trait]
impl UnitService for Api {
    async fn begin(&self, request: Request<v1::BeginRequest>) -> Reply<v1::BeginResponse> {
        let (call, v1::BeginRequest { serial, devices, options, lease_ids }) = Call::open(request);
        let context = call.context(options);
        let receipts = self.station.begin_unit(&serial, &devices, context, &lease_ids).await?;
        let receipts = receipts.into_iter().map(convert::receipt).collect();
        Ok(Response::new(v1::BeginResponse { receipts }))
    }

    async fn end(&self, request: Request<v1::EndRequest>) -> Reply<v1::EndResponse> {
        let (call, v1::EndRequest { serial, verdict, options, lease_ids }) = Call::open(request);
        let verdict = verdict.try_into().map_err(|_| bad_request("there is no such verdict"))?;
        let context = call.context(options);
        let receipts = self.station.end_unit(&serial, verdict, context, &lease_ids).await?;
        let receipts = receipts.into_iter().map(convert::receipt).collect();
        Ok(Response::new(v1::EndResponse { receipts }))
    }

    async fn measure(&self, request: Request<v1::MeasureRequest>) -> Reply<v1::MeasureResponse> {
        let (call, v1::MeasureRequest { serial, measurements, options }) = Call::open(request);
        let measurements = measurements.into_iter().map(Into::into).collect();
        let receipt = self.station.measure(&serial, measurements, call.context(options)).await?;
        Ok(Response::new(v1::MeasureResponse { receipt: Some(convert::receipt(receipt)) }))
    }

    async fn select_mode(
        &self,
        request: Request<v1::SelectModeRequest>,
    ) -> Reply<v1::SelectModeResponse> {
        let (call, v1::SelectModeRequest { device, mode, options }) = Call::open(request);
        let receipt = self.run(call, &device, Command::SelectMode(mode), options).await?;
        Ok(Response::new(v1::SelectModeResponse { receipt }))
    }

    async fn load_mode(
        &self,
        request: Request<v1::LoadModeRequest>,
    ) -> Reply<v1::LoadModeResponse> {
        let (call, v1::LoadModeRequest { device, mode, options, allow_incomplete }) =
            Call::open(request);
        let receipt =
            self.station.load_mode(&device, &mode, allow_incomplete, call.context(options)).await?;
        Ok(Response::new(v1::LoadModeResponse { receipt: Some(convert::receipt(receipt)) }))
    }

    async fn restore(&self, request: Request<v1::RestoreRequest>) -> Reply<v1::RestoreResponse> {
        let (call, v1::RestoreRequest { serial, device, mode, options, allow_incomplete }) =
            Call::open(request);
        let wanted = Restore { serial: &serial, mode: mode.as_deref(), allow_incomplete };
        let receipt = self.station.restore(&device, wanted, call.context(options)).await?;
        Ok(Response::new(v1::RestoreResponse { receipt: Some(convert::receipt(receipt)) }))
    }

    type HistoryStream = Replies<v1::HistoryResponse>;

    async fn history(&self, request: Request<v1::HistoryRequest>) -> Reply<Self::HistoryStream> {
        let (records, mut caveats) = self.station.history(&request.get_ref().serial).await?;
        let reply = move |record| v1::HistoryResponse {
            record: Some(convert::record(record)),
            caveats: std::mem::take(&mut caveats),
        };
        Ok(Response::new(self.until_closing(records.map_ok(reply).err_into())))
    }

    async fn report(&self, request: Request<v1::ReportRequest>) -> Reply<v1::ReportResponse> {
        let (mut head, measurements) = self.whole_report(&request.get_ref().serial).await?;
        let room = limits::REPLY_SIZE.saturating_sub(head.encoded_len() + CAVEAT_SIZE);
        let (pages, left_out) = measurements.into_newest_pages(room);
        if left_out > 0 {
            head.measurements_left_out = left_out as u64;
            head.caveats.push(format!(
                "its {left_out} oldest measurements do not fit in one reply, and some of them may \
                 have failed; ask crtbench.v1.PartsService for the whole report"
            ));
        }
        let mut reply = bounded(head)?;
        reply.extensions_mut().insert(Tail(pages));
        Ok(reply)
    }
}

impl Api {
    /// A report without its measurements, and those.
    pub(super) async fn whole_report(
        &self,
        serial: &str,
    ) -> Result<(v1::ReportResponse, Measurements), Failure> {
        let (serial, (report, caveats)) = self.station.add_up(serial).await?;
        let (report, measurements) = report.finish_packed();
        Ok((report_of(serial, &report, caveats), measurements))
    }
}

/// It has no measurements.
pub(super) fn report_of(
    serial: String,
    report: &Report,
    caveats: Vec<String>,
) -> v1::ReportResponse {
    let visits = report.visits.iter().enumerate();
    let visits: Vec<_> = visits.map(|(place, own)| visit(own, report.findings_of(place))).collect();
    let deciding = report.deciding_visit().map(|place| visits[place].clone()).unwrap_or_default();
    v1::ReportResponse {
        serial,
        caveats,
        values: report.final_values().into_iter().map(final_values).collect(),
        visits,
        verdict: Some(deciding.verdict),
        findings: deciding.findings,
        stored: report.stored(),
        runs: report.runs().map(|(run, _)| run.clone()).collect(),
        ..Default::default()
    }
}

fn visit(visit: &Visit, findings: Vec<v1::Finding>) -> v1::Visit {
    let Visit { station, devices, caller, began, ended, verdict } = visit.clone();
    let (begin_time, end_time) = (Some(convert::timestamp(began)), ended.map(convert::timestamp));
    v1::Visit { station, devices, caller, begin_time, end_time, verdict: verdict.into(), findings }
}

fn final_values(values: &FinalValues) -> v1::FinalValues {
    let FinalValues { station, device, chip, simulated, mode, settings, seq, in_doubt } =
        values.clone();
    v1::FinalValues { station, device, chip, simulated, mode, settings, seq, in_doubt }
}

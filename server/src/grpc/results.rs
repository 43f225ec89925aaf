//! `ResultService`.

use crtbench_proto::v1::result_service_server::ResultService;
use crtbench_proto::v1::{self, ReportFormat, Verdict};
use tonic::Request;

use super::error::bad_request;
use super::parts::fitting;
use super::{Api, Reply, convert};
use crate::results::{Filter, ModelFilter, Readings, Tally, UnitList};
use crate::station::Failure;
use crate::{audit, limits, printout};

const DEFAULT_UNITS: usize = 50;
const DEFAULT_READINGS: usize = 500;

#[tonic::async_trait]
impl ResultService for Api {
    async fn list_units(
        &self,
        request: Request<v1::ListUnitsRequest>,
    ) -> Reply<v1::ListUnitsResponse> {
        let request = request.into_inner();
        let (filter, own_log) = filter(request.filter)?;
        let verdict = request.verdict.map(Verdict::try_from).transpose();
        let verdict = verdict.map_err(|_| bad_request("there is no such verdict"))?;
        let size = size(request.page_size, DEFAULT_UNITS, limits::LISTED_UNITS);
        let list =
            UnitList::new(filter, (verdict, request.with_findings), size, &request.page_token);
        let answer = self.station.results.ask(list.map_err(bad_request)?, own_log).await?;
        let page = v1::ListUnitsResponse { caveats: answer.caveats, ..answer.question.finish() };
        fitting(page, "ask for a smaller page")
    }

    async fn get_yield(
        &self,
        request: Request<v1::GetYieldRequest>,
    ) -> Reply<v1::GetYieldResponse> {
        let (filter, own_log) = filter(request.into_inner().filter)?;
        let answer = self.station.results.ask(Tally::new(filter), own_log).await?;
        let mut reply = answer.question.finish();
        reply.caveats.splice(..0, answer.caveats);
        reply.is_of_line = answer.is_of_line;
        fitting(reply, "ask for one model or a shorter time")
    }

    async fn list_readings(
        &self,
        request: Request<v1::ListReadingsRequest>,
    ) -> Reply<v1::ListReadingsResponse> {
        let v1::ListReadingsRequest { filter: wanted, name, mode, limit } = request.into_inner();
        let (filter, own_log) = filter(wanted)?;
        if name.is_empty() {
            return Err(bad_request("name the measurement whose values you want").into());
        }
        let limit = size(limit, DEFAULT_READINGS, limits::LISTED_READINGS);
        let readings = Readings::new(filter, name, mode, limit);
        let answer = self.station.results.ask(readings, own_log).await?;
        let reply =
            v1::ListReadingsResponse { caveats: answer.caveats, ..answer.question.finish() };
        fitting(reply, "ask for fewer")
    }

    async fn render_report(
        &self,
        request: Request<v1::RenderReportRequest>,
    ) -> Reply<v1::RenderReportResponse> {
        let render = match request.get_ref().format() {
            ReportFormat::Html => printout::html,
            ReportFormat::Junit => printout::junit,
            ReportFormat::Unspecified => {
                return Err(bad_request("choose a format: HTML or JUnit").into());
            }
        };
        let (serial, (report, caveats)) = self.station.add_up(&request.get_ref().serial).await?;
        // Only now, so that the head covers every record in the report.
        let (mut reader, _slot) = self.station.read_log().await?;
        let head = reader.head().await.map_err(Failure::from)?;
        let (report, measurements) = report.finish_packed();
        let origin = printout::Origin {
            station: self.station.name().to_owned(),
            head: format!("{}:{}", head.link, hex::encode(head.hash)),
            time: audit::now(),
        };
        let reply = super::units::report_of(serial, &report, caveats);
        let sheet = printout::Sheet::new(reply, &report, measurements, origin);
        let reply =
            v1::RenderReportResponse { document: render(&sheet), caveats: sheet.into_caveats() };
        fitting(reply, "ask for the report itself")
    }
}

/// With whether only this station's log is wanted.
fn filter(message: Option<v1::ResultFilter>) -> Result<(Filter, bool), Failure> {
    let v1::ResultFilter { model, by_hand, station, since, until, own_log_only } =
        message.unwrap_or_default();
    let model = match (model.trim(), by_hand) {
        ("", false) => None,
        ("", true) => Some(ModelFilter::default()),
        (given, false) => Some(ModelFilter::parse(given).map_err(bad_request)?),
        (_, true) => return Err(bad_request("a visit by hand has no model; ask for one of them")),
    };
    let micros = |time: Option<_>, absent| {
        time.map_or(Ok(absent), |time| convert::parse_time(time).map(|time| time.as_microsecond()))
    };
    let (since, until) = (micros(since, i64::MIN)?, micros(until, i64::MAX)?);
    if since > until {
        return Err(bad_request("the period ends before it begins; `since` is the earlier time"));
    }
    Ok((Filter { model, station, since, until }, own_log_only))
}

fn size(asked: u32, default: usize, most: usize) -> usize {
    if asked == 0 { default } else { most.min(asked as usize) }
}

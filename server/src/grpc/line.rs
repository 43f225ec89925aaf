//! `LineService`.

use crtbench_proto::Named;
use crtbench_proto::v1::line_service_server::LineService;
use crtbench_proto::v1::{self, DeviceState};
use tonic::{Request, Response};

use super::call::Call;
use super::parts::bounded;
use super::{Api, Replies, Reply, convert, profiles};
use crate::line::{DeviceSummary, Spread, SpreadFilter, StationSummary, Status};
use crate::station::Failure;

const DEFAULT_DAYS: u32 = 7;

#[tonic::async_trait]
impl LineService for Api {
    async fn get_line_status(
        &self,
        _: Request<v1::GetLineStatusRequest>,
    ) -> Reply<v1::GetLineStatusResponse> {
        let status = Some(status(self.station.line()?.status()));
        Ok(Response::new(v1::GetLineStatusResponse { status }))
    }

    async fn list_stations(
        &self,
        _: Request<v1::ListStationsRequest>,
    ) -> Reply<v1::ListStationsResponse> {
        bounded(v1::ListStationsResponse { stations: self.all_stations().await? })
    }

    type ListSpreadStream = Replies<v1::ListSpreadResponse>;

    async fn list_spread(
        &self,
        request: Request<v1::ListSpreadRequest>,
    ) -> Reply<Self::ListSpreadStream> {
        let mut wanted = request.into_inner();
        if wanted.days == 0 {
            wanted.days = DEFAULT_DAYS;
        }
        let rows = match self.station.line() {
            Ok(line) => {
                let v1::ListSpreadRequest { station, chip, field, days } = wanted;
                let rows = line.spread(SpreadFilter { station, chip, field, days }).await;
                rows.map_err(Failure::from)?.into_iter().map(spread).collect()
            }
            Err(_) => self.station.results.spread(wanted).await?,
        };
        Ok(self.stream_of(rows.into_iter().map(|row| v1::ListSpreadResponse { spread: Some(row) })))
    }

    async fn release_profile(
        &self,
        request: Request<v1::ReleaseProfileRequest>,
    ) -> Reply<v1::ReleaseProfileResponse> {
        let (call, v1::ReleaseProfileRequest { profile, options }) = Call::open(request);
        let (reference, context) = (profiles::reference(profile), call.context(options));
        let (released, receipt) = self.station.clone().release_profile(reference, context).await?;
        let (profile, receipt) =
            (Some(profiles::profile(&released)), Some(convert::receipt(receipt)));
        Ok(Response::new(v1::ReleaseProfileResponse { profile, receipt }))
    }

    async fn rejoin(&self, request: Request<v1::RejoinRequest>) -> Reply<v1::RejoinResponse> {
        let (call, v1::RejoinRequest { options }) = Call::open(request);
        let receipt = self.station.clone().rejoin_line(call.context(options)).await?;
        Ok(Response::new(v1::RejoinResponse { receipt: Some(convert::receipt(receipt)) }))
    }
}

impl Api {
    pub(super) async fn all_stations(&self) -> Result<Vec<v1::LineStation>, Failure> {
        Ok(self.station.line()?.stations().await?.into_iter().map(station).collect())
    }
}

fn status(Status { state, backlog, problem, database, last_contact }: Status) -> v1::LineStatus {
    let last_contact = last_contact.map(convert::timestamp);
    v1::LineStatus { state: state.into(), backlog, problem, database, last_contact }
}

fn station(row: StationSummary) -> v1::LineStation {
    let device = |DeviceSummary { name, chip, simulated, state, unit }| {
        let state = DeviceState::from_name(&state).unwrap_or_default().into();
        v1::Device { name, chip, simulated, state, unit, ..Default::default() }
    };
    v1::LineStation {
        name: row.station,
        address: row.address,
        state: row.state,
        devices: row.devices.into_iter().map(device).collect(),
        last_contact: row.last_contact.map(convert::timestamp),
        backlog: row.backlog,
        problem: row.problem.unwrap_or_default(),
    }
}

fn spread(row: Spread) -> v1::Spread {
    v1::Spread {
        station: row.station,
        day: row.day,
        device: row.device,
        chip: row.chip,
        simulated: row.simulated,
        mode: row.mode,
        field: row.field,
        units: row.units,
        lowest: row.lowest,
        mean: row.mean,
        highest: row.highest,
        deviation: row.deviation,
        drift: row.drift,
    }
}

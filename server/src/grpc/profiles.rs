//! `ProfileService`.

use crtbench_proto::v1::diff_profile_request::Against;
use crtbench_proto::v1::profile_service_server::ProfileService;
use crtbench_proto::v1::{self, ProfileFormat};
use tonic::{Request, Response};

use super::call::Call;
use super::error::bad_request;
use super::parts::bounded;
use super::{Api, Reply, convert};
use crate::profile::{Difference, Options, Profile, Radix, ReadValue, Reference};
use crate::station::{Failure, Library};
use crate::versioned::{Kind, Versioned};
use crate::workflow::profiles::{Import, Imported};

#[tonic::async_trait]
impl ProfileService for Api {
    async fn list_profiles(
        &self,
        request: Request<v1::ListProfilesRequest>,
    ) -> Reply<v1::ListProfilesResponse> {
        let profiles = self.all_profiles(&request.get_ref().name)?.collect();
        bounded(v1::ListProfilesResponse { profiles })
    }

    async fn get_profile(
        &self,
        request: Request<v1::GetProfileRequest>,
    ) -> Reply<v1::GetProfileResponse> {
        let found = self.station.profiles().get(&reference(request.into_inner().profile))?;
        Ok(Response::new(v1::GetProfileResponse { profile: Some(self.as_it_stands(&found)) }))
    }

    async fn diff_profile(
        &self,
        request: Request<v1::DiffProfileRequest>,
    ) -> Reply<v1::DiffProfileResponse> {
        let v1::DiffProfileRequest { profile, against } = request.into_inner();
        let profile = self.station.profiles().get(&reference(profile))?;
        let differences = match against.ok_or_else(|| bad_request("name a profile or a device"))? {
            Against::Other(other) => {
                self.station.diff_profiles(&profile, &reference(Some(other)))?
            }
            Against::Device(device) => self.station.diff_device(&profile, &device)?,
        };
        let message = |Difference { field, own, other }| v1::Difference {
            field,
            profile_code: own,
            other_code: other,
        };
        let differences = differences.into_iter().map(message).collect();
        Ok(Response::new(v1::DiffProfileResponse { differences }))
    }

    async fn export_profile(
        &self,
        request: Request<v1::ExportProfileRequest>,
    ) -> Reply<v1::ExportProfileResponse> {
        let found = self.station.profiles().get(&reference(request.get_ref().profile.clone()))?;
        let text = match request.get_ref().format() {
            ProfileFormat::Csv => found.to_csv(),
            ProfileFormat::Toml | ProfileFormat::Unspecified => found.to_toml(),
        };
        Ok(Response::new(v1::ExportProfileResponse { text }))
    }

    async fn import_profile(
        &self,
        request: Request<v1::ImportProfileRequest>,
    ) -> Reply<v1::ImportProfileResponse> {
        let (call, v1::ImportProfileRequest { name, chip, mode, content, options }) =
            Call::open(request);
        let context = call.context(options);
        let (stored, receipt) =
            self.station.import_profile(name, &chip, &mode, content, context).await?;
        let (profile, receipt) =
            (Some(self.as_it_stands(&stored)), Some(convert::receipt(receipt)));
        Ok(Response::new(v1::ImportProfileResponse { profile, receipt }))
    }

    async fn import_profiles(
        &self,
        request: Request<v1::ImportProfilesRequest>,
    ) -> Reply<v1::ImportProfilesResponse> {
        let (call, request) = Call::open(request);
        let v1::ImportProfilesRequest {
            name,
            chip,
            mode,
            content,
            options,
            column,
            radix,
            sheet,
            dry_run,
        } = request;
        let radix = match radix.try_into().map_err(|_| bad_request("there is no such radix"))? {
            v1::Radix::Unspecified => None,
            v1::Radix::Decimal => Some(Radix::Decimal),
            v1::Radix::Hex => Some(Radix::Hex),
        };
        let context = call.context(options);
        let options = Options { chip, mode, column, radix, sheet, marks_settle_lists: false };
        let import = Import { name, file: content, options, is_dry_run: dry_run };
        let (imported, receipt) = self.station.import_profiles(import, context).await?;
        let profiles = imported.into_iter().map(|each| self.imported(each)).collect();
        Ok(Response::new(v1::ImportProfilesResponse {
            profiles,
            receipt: receipt.map(convert::receipt),
        }))
    }

    async fn retire_profile(
        &self,
        request: Request<v1::RetireProfileRequest>,
    ) -> Reply<v1::RetireProfileResponse> {
        let (call, v1::RetireProfileRequest { name, version, options }) = Call::open(request);
        let which = reference(Some(v1::ProfileRef { name, version }));
        let (retired, receipt) = self.station.retire_profile(which, call.context(options)).await?;
        let profiles = retired.iter().map(|each| self.as_it_stands(each)).collect();
        Ok(Response::new(v1::RetireProfileResponse {
            profiles,
            receipt: Some(convert::receipt(receipt)),
        }))
    }

    async fn save_profile(
        &self,
        request: Request<v1::SaveProfileRequest>,
    ) -> Reply<v1::SaveProfileResponse> {
        let (call, v1::SaveProfileRequest { name, device, mode, options }) = Call::open(request);
        let (stored, receipt) =
            self.station.save_profile(name, &device, mode, call.context(options)).await?;
        let (profile, receipt) =
            (Some(self.as_it_stands(&stored)), Some(convert::receipt(receipt)));
        Ok(Response::new(v1::SaveProfileResponse { profile, receipt }))
    }

    async fn apply_profile(
        &self,
        request: Request<v1::ApplyProfileRequest>,
    ) -> Reply<v1::ApplyProfileResponse> {
        let (call, v1::ApplyProfileRequest { profile, device, options }) = Call::open(request);
        let receipt =
            self.station.apply_profile(&reference(profile), &device, call.context(options)).await?;
        Ok(Response::new(v1::ApplyProfileResponse { receipt: Some(convert::receipt(receipt)) }))
    }
}

impl Api {
    /// Every version of one profile, or with no name, the latest of each.
    pub(super) fn all_profiles(
        &self,
        name: &str,
    ) -> Result<impl Iterator<Item = v1::Profile> + use<>, Failure> {
        let profiles = match name {
            "" => self.station.profiles().latest(),
            name => self.station.profiles().versions(name)?,
        };
        let station = self.station.clone();
        Ok(profiles.into_iter().map(move |each| with_retirement(&each, station.profiles())))
    }

    fn as_it_stands(&self, stored: &Profile) -> v1::Profile {
        with_retirement(stored, self.station.profiles())
    }

    fn imported(&self, Imported { version, reading }: Imported) -> v1::ImportedProfile {
        let (profile, is_new) = (Some(self.as_it_stands(&version.stored)), version.is_new);
        let Some(reading) = reading else {
            return v1::ImportedProfile { profile, is_new, ..Default::default() };
        };
        let radix = match reading.radix {
            Radix::Decimal => v1::Radix::Decimal,
            Radix::Hex => v1::Radix::Hex,
        };
        let value = |ReadValue { line, name, cell, field, code, by_alias }| v1::ImportedValue {
            line: line as u32,
            name,
            cell,
            field,
            code,
            by_alias,
        };
        v1::ImportedProfile {
            profile,
            is_new,
            sheet: reading.sheet,
            column: reading.column,
            radix: radix.into(),
            radix_reason: reading.radix_reason,
            values: reading.values.into_iter().map(value).collect(),
            notes: reading.notes,
        }
    }
}

pub(super) fn reference(message: Option<v1::ProfileRef>) -> Reference {
    let v1::ProfileRef { name, version } = message.unwrap_or_default();
    Reference { name, version: Some(version).filter(|&version| version != 0) }
}

pub(super) fn profile(profile: &Profile) -> v1::Profile {
    let Profile { name, version, content, caller, time, reason } = profile.clone();
    v1::Profile {
        name,
        version,
        chip: content.chip,
        mode: content.mode,
        settings: content.settings,
        caller,
        time: Some(convert::timestamp(time)),
        reason,
        retirement: None,
    }
}

fn with_retirement(stored: &Profile, library: &Library) -> v1::Profile {
    v1::Profile { retirement: retirement(stored, library), ..profile(stored) }
}

pub(super) fn retirement<C: Kind>(
    stored: &Versioned<C>,
    library: &Library<C>,
) -> Option<v1::Retirement> {
    library.retirement(stored).map(|retired| v1::Retirement {
        caller: retired.caller.clone(),
        time: Some(convert::timestamp(retired.time)),
        reason: retired.reason.clone(),
    })
}

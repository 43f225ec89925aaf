//! Named sets of values.

use crtbench_proto::v1::diff_profile_request::Against;
use crtbench_proto::v1::parts_service_client::PartsServiceClient;
use crtbench_proto::v1::profile_service_client::ProfileServiceClient;

use crate::device::{command, write};
use crate::link::rpc;
use crate::parts::is_too_large;
use crate::{Bench, Device, Result, v1};

/// Picks a profile's latest version.
pub fn latest(name: impl Into<String>) -> v1::ProfileRef {
    version(name, 0)
}

/// Picks one version of a profile.
pub fn version(name: impl Into<String>, version: u32) -> v1::ProfileRef {
    v1::ProfileRef { name: name.into(), version }
}

impl Bench {
    /// The latest version of each profile.
    pub async fn profiles(&self) -> Result<Vec<v1::Profile>> {
        self.profile_versions("").await
    }

    /// Every version of one profile, oldest first.
    pub async fn profile_versions(&self, name: impl Into<String>) -> Result<Vec<v1::Profile>> {
        let name = name.into();
        let message = v1::ListProfilesRequest { name: name.clone() };
        let mut list = self.link.call(rpc!(ProfileServiceClient::list_profiles), message).await;
        if is_too_large(&list) {
            let (rpc, message) = (
                rpc!(PartsServiceClient::list_profiles),
                v1::PartsServiceListProfilesRequest { name },
            );
            list = self.link.gather(rpc, message, |each| each.part).await;
        }
        Ok(list?.profiles)
    }

    /// One version of a profile. [`latest`] and [`version`] pick it.
    pub async fn profile(&self, profile: v1::ProfileRef) -> Result<v1::Profile> {
        let message = v1::GetProfileRequest { profile: Some(profile) };
        let reply = self.link.call(rpc!(ProfileServiceClient::get_profile), message).await?;
        Ok(reply.profile.unwrap_or_default())
    }

    /// Where a profile differs from another, or from a device's values.
    pub async fn diff_profile(
        &self,
        profile: v1::ProfileRef,
        against: Against,
    ) -> Result<Vec<v1::Difference>> {
        let message = v1::DiffProfileRequest { profile: Some(profile), against: Some(against) };
        Ok(self.link.call(rpc!(ProfileServiceClient::diff_profile), message).await?.differences)
    }

    /// A profile as the text of a file.
    pub async fn export_profile(
        &self,
        profile: v1::ProfileRef,
        format: v1::ProfileFormat,
    ) -> Result<String> {
        let message = v1::ExportProfileRequest { profile: Some(profile), format: format.into() };
        Ok(self.link.call(rpc!(ProfileServiceClient::export_profile), message).await?.text)
    }

    /// Stores a file's values as one profile. A request id is made up if the request has none.
    pub async fn import_profile(
        &self,
        mut request: v1::ImportProfileRequest,
    ) -> Result<v1::ImportProfileResponse> {
        let options = request.options.take().unwrap_or_default();
        let message = |options| v1::ImportProfileRequest { options, ..request };
        write(&self.link, options, rpc!(ProfileServiceClient::import_profile), message).await
    }

    /// Stores a profile for each video mode in a file, all of them or none, and says how the file
    /// was read. A request id is made up if the request has none.
    pub async fn import_profiles(
        &self,
        mut request: v1::ImportProfilesRequest,
    ) -> Result<v1::ImportProfilesResponse> {
        let options = request.options.take().unwrap_or_default();
        let message = |options| v1::ImportProfilesRequest { options, ..request };
        write(&self.link, options, rpc!(ProfileServiceClient::import_profiles), message).await
    }

    /// Takes one version of a profile out of use for good, or with `None`, every version. The
    /// options must have a reason.
    pub async fn retire_profile(
        &self,
        name: impl Into<String>,
        version: Option<u32>,
        options: v1::WriteOptions,
    ) -> Result<v1::RetireProfileResponse> {
        let (name, version) = (name.into(), version.unwrap_or_default());
        let message = |options| v1::RetireProfileRequest { name, version, options };
        write(&self.link, options, rpc!(ProfileServiceClient::retire_profile), message).await
    }
}

impl<C> Device<C> {
    /// Sends a profile's values as one Set. It switches no output on.
    pub async fn apply_profile(&self, profile: v1::ProfileRef) -> Result<v1::Receipt> {
        let profile = Some(profile);
        let reply = command!(
            self,
            ProfileServiceClient::apply_profile,
            v1::ApplyProfileRequest { profile }
        )?;
        Ok(reply.receipt.unwrap_or_default())
    }

    /// Stores its values as a profile. With no mode, that is the device's own.
    pub async fn save_profile(
        &self,
        name: impl Into<String>,
        mode: Option<&str>,
    ) -> Result<v1::SaveProfileResponse> {
        let (name, mode) = (name.into(), mode.map(Into::into));
        command!(self, ProfileServiceClient::save_profile, v1::SaveProfileRequest { name, mode })
    }
}

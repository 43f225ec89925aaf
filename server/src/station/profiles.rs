//! The station's calls that import a file's modes, and that retire profiles.

use std::sync::Arc;

use super::{Context, Failure, Receipt, Station};
use crate::profile::{Profile, Reference};
use crate::workflow::profiles::{self, Import, Imported};

impl Station {
    /// Stores a profile for each of a file's modes. A dry run has no receipt.
    pub(crate) async fn import_profiles(
        &self,
        import: Import,
        context: Context,
    ) -> Result<(Vec<Imported>, Option<Receipt>), Failure> {
        let (all, mut receipt) = profiles::import_modes(&self.profiles, import, context).await?;
        if let Some(receipt) = &mut receipt {
            all.iter()
                .for_each(|each| self.modes.remark_on(&each.version.stored.content.mode, receipt));
        }
        Ok((all, receipt))
    }

    /// Takes one version of a profile out of use, or with none named, every version.
    pub(crate) async fn retire_profile(
        &self,
        which: Reference,
        context: Context,
    ) -> Result<(Vec<Arc<Profile>>, Receipt), Failure> {
        self.profiles.retire(which, context).await
    }
}

//! The station's calls about EEPROMs, their images and their maps.

use std::sync::Arc;

use crtbench_proto::v1::{DescribeImageResponse, DiffImagesResponse, ProposeEntryResponse};

use super::{Context, Failure, Receipt, Station};
use crate::chip::Code;
use crate::eeprom::MapVersion;
use crate::profile::Reference;
use crate::runtime::Eeprom;
use crate::workflow::eeprom::images::{self, Image};
use crate::workflow::eeprom::maps::{self, MapChoice, Maps};
use crate::workflow::eeprom::{self, ImageFile, Load, Programming};
use crate::workflow::line;

type Done = Result<Receipt, Failure>;
type Stored = Result<(Arc<MapVersion>, Receipt), Failure>;

/// EEPROMs.
impl Station {
    pub(crate) fn eeproms(&self) -> &[Arc<Eeprom>] {
        &self.runtime.eeproms
    }

    /// Each EEPROM's name, its state and where it is. Public only for the server's greeting.
    #[doc(hidden)]
    pub fn eeprom_summaries(&self) -> Vec<[String; 3]> {
        let summary = |eeprom: &Arc<Eeprom>| {
            let (spec, is_half_written) = (eeprom.spec(), eeprom.view().is_half_written());
            let bus = if spec.simulated { "simulated bus" } else { "bus" };
            let state = if is_half_written { "half-written" } else { "ready" };
            [
                spec.name.clone(),
                state.into(),
                format!("{} on {bus} {}", spec.geometry.part.name, spec.bus),
            ]
        };
        self.eeproms().iter().map(summary).collect()
    }

    pub(crate) fn eeprom(&self, name: &str) -> Result<&Arc<Eeprom>, Failure> {
        self.runtime.eeprom(name)
    }

    pub(crate) async fn read_eeprom(&self, name: &str, context: Context) -> Done {
        eeprom::read(&self.archive, name, context).await
    }

    pub(crate) async fn write_eeprom(&self, name: &str, file: ImageFile, context: Context) -> Done {
        eeprom::write(&self.archive, name, file, context).await
    }

    pub(crate) async fn restore_eeprom(
        &self,
        name: &str,
        seq: Option<u64>,
        allow_other_unit: bool,
        context: Context,
    ) -> Done {
        eeprom::restore(&self.archive, name, seq, allow_other_unit, context).await
    }

    pub(crate) async fn program_unit(&self, wanted: Programming, context: Context) -> Done {
        eeprom::program(&self.archive, &self.maps, wanted, context).await
    }

    pub(crate) async fn load_unit(&self, wanted: Load, context: Context) -> Done {
        eeprom::load(&self.archive, &self.maps, wanted, context).await
    }
}

/// Images.
impl Station {
    pub(crate) async fn image(&self, image: Image) -> Result<Vec<u8>, Failure> {
        images::contents(&self.runtime, image, "the image").await
    }

    pub(crate) async fn describe_image(
        &self,
        image: Image,
        map: Option<MapChoice>,
    ) -> Result<DescribeImageResponse, Failure> {
        images::describe((&self.runtime, &self.maps), image, map).await
    }

    pub(crate) async fn diff_images(
        &self,
        pair: [Image; 2],
        map: Option<MapChoice>,
    ) -> Result<DiffImagesResponse, Failure> {
        images::diff((&self.runtime, &self.maps), pair, map).await
    }

    /// `names` are the chip's, the field's and the mode's.
    pub(crate) async fn propose_entry(
        &self,
        names: [String; 3],
        dumps: Vec<(Image, Code)>,
    ) -> Result<ProposeEntryResponse, Failure> {
        images::propose(&self.runtime, names, dumps).await
    }
}

/// Maps.
impl Station {
    pub(crate) fn maps(&self) -> &Arc<Maps> {
        &self.maps
    }

    pub(crate) async fn import_map(
        &self,
        name: String,
        file: &[u8],
        golden: Option<ImageFile>,
        context: Context,
    ) -> Stored {
        maps::import(&self.maps, name, file, golden, context).await
    }

    pub(crate) async fn release_map(&self, which: Reference, context: Context) -> Stored {
        let (recorder, own) = (self.runtime.recorder.clone(), self.line.clone());
        line::release(recorder, own, &self.maps, which, context).await
    }
}

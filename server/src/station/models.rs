//! The station's calls about models and runs.

use std::sync::Arc;

use super::{Context, Failure, Receipt, Station};
use crate::model::{Model, ModelVersion};
use crate::profile::Reference;
use crate::workflow::line;
use crate::workflow::models::{self, Import, Imported, Models};
use crate::workflow::run::Runs;

impl Station {
    pub(crate) fn models(&self) -> &Arc<Models> {
        &self.runs.services.models
    }

    pub(crate) fn runs(&self) -> &Arc<Runs> {
        &self.runs
    }

    /// The name of each model in use. Public only for the server's greeting.
    #[doc(hidden)]
    pub fn model_names(&self) -> Vec<String> {
        self.models().latest().iter().map(|stored| stored.name.clone()).collect()
    }

    /// Whether this station has what a model needs.
    pub(crate) fn check_model(&self, model: &Model) -> Result<(), Failure> {
        self.runs.services.check_station(model).map(drop)
    }

    pub(crate) async fn import_model(
        &self,
        import: Import,
        context: Context,
    ) -> Result<Imported, Failure> {
        models::import(self.models(), import, context).await
    }

    pub(crate) async fn release_model(
        &self,
        which: Reference,
        context: Context,
    ) -> Result<(Arc<ModelVersion>, Receipt), Failure> {
        let (recorder, own) = (self.runtime.recorder.clone(), self.line.clone());
        line::release(recorder, own, self.models(), which, context).await
    }
}

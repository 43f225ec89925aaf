//! Storing models.

use std::collections::BTreeMap;
use std::sync::Arc;

use crtbench_proto::v1::ErrorReason;
use sha2::{Digest, Sha256};

use super::library::{Deposit, Library, Version};
use super::run::Services;
use crate::device::{Failure, Receipt};
use crate::model::{Model, ModelContent, ModelVersion, examples};
use crate::runtime::Context;

pub(crate) type Models = Library<ModelContent>;

/// A request to store a model.
pub(crate) struct Import {
    pub file: Vec<u8>,
    pub files: BTreeMap<String, Vec<u8>>,
    pub is_dry_run: bool,
}

pub(crate) struct Imported {
    pub version: Version<ModelContent>,
    /// A dry run has none.
    pub receipt: Option<Receipt>,
    /// What is worth a look, such as how its starting values were read.
    pub notes: Vec<String>,
}

pub(crate) fn open(stored: &ModelVersion) -> Result<Model, Failure> {
    stored.content.model().map_err(|cause| {
        let message =
            format!("this server cannot read {}@{}: {cause}", stored.name, stored.version);
        Failure::new(ErrorReason::BadFile, message)
    })
}

pub(crate) async fn import(
    models: &Arc<Models>,
    wanted: Import,
    context: Context,
) -> Result<Imported, Failure> {
    let (source, is_dry_run) = (source(&wanted), wanted.is_dry_run);
    let reading =
        tokio::task::spawn_blocking(move || ModelContent::read(&wanted.file, wanted.files));
    let (name, contents, notes) = match reading.await.map_err(|_| Failure::shutting_down())? {
        Ok((content, model, notes)) => (model.name, Ok(vec![content]), notes),
        Err(cause) => {
            let stop = if cause.ends_with('?') { "" } else { "." };
            let failure =
                Failure::new(ErrorReason::BadFile, format!("{cause}{stop} Nothing was stored"));
            (String::new(), Err(failure), Vec::new())
        }
    };
    let deposit =
        Deposit { action: "model_import", name, source, contents, details: Vec::new(), context };
    let (mut versions, receipt) = match is_dry_run {
        true => (models.preview(deposit)?, None),
        false => models.store(deposit).await.map(|(all, receipt)| (all, Some(receipt)))?,
    };
    Ok(Imported { version: versions.swap_remove(0), receipt, notes })
}

/// A request's digest is made from this, so it must stay the same in every release.
fn source(Import { file, files, .. }: &Import) -> String {
    let mut hasher = Sha256::new();
    let named = files.iter().flat_map(|(name, file)| [name.as_bytes(), file]);
    for part in [&file[..]].into_iter().chain(named) {
        hasher.update((part.len() as u64).to_be_bytes());
        hasher.update(part);
    }
    format!("sha256:{}", hex::encode(hasher.finalize()))
}

/// Gives a bench whose devices are all simulated each example that it can run.
pub(crate) fn add_examples(services: &Services) {
    if services.archive.runtime.devices.iter().all(|device| device.identity.sim.is_some()) {
        for (content, model) in examples::all().filter(|(_, it)| services.check_station(it).is_ok())
        {
            services.models.add_built_in(&model.name, content);
        }
    }
}

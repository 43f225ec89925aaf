//! Requests about profiles.

use std::future::ready;
use std::sync::Arc;

use crtbench_proto::v1::ErrorReason;
use sha2::{Digest, Sha256};

use super::library::Deposit;
use super::library::Library;
use crate::chip::{Field, Settings};
use crate::device::{Failure, Recalled, Receipt, Source, Trust};
use crate::profile::{self, Content, Difference, Profile, Reference};
use crate::runtime::{Context, Runtime, View};
use crate::unit;

type Stored = Result<(Arc<Profile>, Receipt), Failure>;

pub(crate) async fn import(
    library: &Arc<Library>,
    name: String,
    chip: &str,
    mode: &str,
    file: Vec<u8>,
    context: Context,
) -> Stored {
    let source = format!("sha256:{} {chip} {mode}", hex::encode(Sha256::digest(&file)));
    let (source, chip, mode) = (source.trim_end().to_owned(), chip.to_owned(), mode.to_owned());
    let read = tokio::task::spawn_blocking(move || profile::import(&file, &chip, &mode)).await;
    let content = read.map_err(|_| Failure::shutting_down())?.map_err(|cause| {
        Failure::new(ErrorReason::BadFile, format!("{cause}. Nothing was stored"))
    });
    library.store(Deposit { action: "profile_import", name, source, content, context }).await
}

pub(crate) async fn save(
    runtime: &Runtime,
    library: &Arc<Library>,
    name: String,
    device: &str,
    mode: Option<String>,
    context: Context,
) -> Stored {
    let source =
        [Some(device), mode.as_deref()].into_iter().flatten().collect::<Vec<_>>().join(" ");
    let content = runtime.device(device).and_then(|device| content_of(device.view(), mode));
    library.store(Deposit { action: "profile_save", name, source, content, context }).await
}

pub(crate) async fn apply(
    runtime: &Runtime,
    library: &Library,
    reference: &Reference,
    device: &str,
    context: Context,
) -> Result<Receipt, Failure> {
    let found = library.get(reference).map(|profile| {
        let Content { chip, mode, settings } = profile.content.clone();
        let details =
            vec![("profile", profile.name.clone()), ("version", profile.version.to_string())];
        let mode = Some(mode).filter(|mode| !mode.is_empty());
        Recalled { chip, settings, mode, details, note: String::new() }
    });
    super::recall(runtime, device, Source::Profile(reference.to_string()), ready(found), context)
        .await
}

pub(crate) fn diff(
    library: &Library,
    own: &Profile,
    other: &Reference,
) -> Result<Vec<Difference>, Failure> {
    let Content { chip, settings, .. } = &library.get(other)?.content;
    if *chip != own.content.chip {
        let message =
            format!("{} is for the {}, and {other} for the {chip}", own.name, own.content.chip);
        return Err(Failure::new(ErrorReason::WrongChip, message));
    }
    Ok(own.differences(settings))
}

pub(crate) fn diff_device(profile: &Profile, view: &View) -> Result<Vec<Difference>, Failure> {
    view.identity.require_chip(&profile.content.chip)?;
    let settings = chosen(view, |field| profile.content.settings.contains_key(&field.name))?;
    Ok(profile.differences(&settings))
}

/// Without the guarded fields that the chassis fixes, so that the profile suits other chassis.
fn content_of(view: View, mode: Option<String>) -> Result<Content, Failure> {
    let chassis = &view.identity.chassis;
    let settings = chosen(&view, |field| field.is_adjustment() && !chassis.is_fixed(field))?;
    let mode = mode.unwrap_or(view.mode);
    unit::check_mode(&mode).map_err(|cause| Failure::new(ErrorReason::BadRequest, cause))?;
    Ok(Content { chip: chassis.chip.name.to_owned(), mode, settings })
}

fn chosen(view: &View, wanted: impl Fn(&Field) -> bool) -> Result<Settings, Failure> {
    let chip = view.identity.chassis.chip;
    if view.state.trust() == Trust::Blank {
        view.state.require_known(chip).map_err(|failure| failure.on(&view.identity.name))?;
    }
    let fields = chip.map.controls.iter().filter(|field| wanted(field));
    Ok(fields.map(|field| (field.name.clone(), view.shadow.chosen(field))).collect())
}

//! Requests about profiles.

use std::collections::BTreeSet;
use std::future::ready;
use std::sync::Arc;

use crtbench_proto::v1::ErrorReason;
use sha2::{Digest, Sha256};

use super::library::{Deposit, Library, Version};
use crate::chip::{Field, Settings};
use crate::device::{Failure, Recalled, Receipt, Source, Trust};
use crate::profile::{self, Content, Difference, Options, Profile, Radix, Reading, Reference};
use crate::runtime::{Context, Runtime, View};
use crate::{text, unit};

type Stored = Result<(Arc<Profile>, Receipt), Failure>;

/// A request to store each of a file's modes.
pub(crate) struct Import {
    pub name: String,
    pub file: Vec<u8>,
    pub options: Options,
    pub is_dry_run: bool,
}

/// A version, with how its values were read.
pub(crate) struct Imported {
    pub version: Version,
    /// Absent if a request is repeated, and the file is no longer read as it was at first.
    pub reading: Option<Reading>,
}

/// Stores a file that has one mode, or the one that `mode` picks.
pub(crate) async fn import(
    library: &Arc<Library>,
    name: String,
    chip: &str,
    mode: &str,
    file: Vec<u8>,
    context: Context,
) -> Stored {
    let options = Options { chip: chip.into(), mode: mode.into(), ..Options::default() };
    let source = source(&file, &options);
    let read = move || profile::read_one(&file, &options.chip, &options.mode).map(|one| vec![one]);
    let readings = read_aside(read).await;
    let (profile, mut receipt) =
        library.store_one(deposit(name, source, &readings, context)).await?;
    // This reply has no other place to say how the file was read.
    let notes = readings.iter().flatten().flat_map(Reading::caveats);
    let notes: Vec<_> =
        [receipt.note].into_iter().filter(|note| !note.is_empty()).chain(notes).collect();
    receipt.note = notes.join("; ");
    Ok((profile, receipt))
}

pub(crate) async fn import_modes(
    library: &Arc<Library>,
    Import { name, file, options, is_dry_run }: Import,
    context: Context,
) -> Result<(Vec<Imported>, Option<Receipt>), Failure> {
    let source = source(&file, &options);
    let readings = read_aside(move || profile::read(&file, &options)).await;
    let deposit = deposit(name, source, &readings, context);
    let (mut versions, receipt) = if is_dry_run {
        (library.preview(deposit)?, None)
    } else {
        library.store(deposit).await.map(|(versions, receipt)| (versions, Some(receipt)))?
    };
    let readings = readings.unwrap_or_default();
    let place =
        |version: &Version| readings.iter().position(|each| each.content == version.stored.content);
    versions.sort_by_key(place);
    let imported =
        |version| Imported { reading: place(&version).map(|at| readings[at].clone()), version };
    Ok((versions.into_iter().map(imported).collect(), receipt))
}

/// A request's digest is made from this, so it must stay the same in every release.
fn source(file: &[u8], Options { chip, mode, column, radix, sheet, .. }: &Options) -> String {
    let source = format!("sha256:{} {chip} {mode}", hex::encode(Sha256::digest(file)));
    let flags =
        [("column", column.as_str()), ("radix", radix.map_or("", Radix::name)), ("sheet", sheet)];
    let given = flags.into_iter().filter(|(_, value)| !value.is_empty());
    given.fold(source.trim_end().into(), |source, (flag, value)| {
        format!("{source} --{flag} {value}")
    })
}

async fn read_aside(
    read: impl FnOnce() -> Result<Vec<Reading>, String> + Send + 'static,
) -> Result<Vec<Reading>, Failure> {
    let read = tokio::task::spawn_blocking(read).await.map_err(|_| Failure::shutting_down())?;
    read.map_err(|cause| Failure::new(ErrorReason::BadFile, format!("{cause}. Nothing was stored")))
}

fn deposit(
    name: String,
    source: String,
    readings: &Result<Vec<Reading>, Failure>,
    context: Context,
) -> Deposit {
    let read = readings.as_deref().unwrap_or_default();
    let detail = |of: fn(&Reading) -> &str| {
        let distinct: BTreeSet<_> = read.iter().map(of).collect();
        text::clip(&text::list(distinct), 200)
    };
    let mut details = vec![
        ("sheet", detail(|each| &each.sheet)),
        ("values_in", detail(|each| &each.column)),
        ("radix", detail(|each| each.radix.name())),
    ];
    details.retain(|(_, value)| !value.is_empty());
    let contents = readings.clone().map(|all| all.into_iter().map(|each| each.content).collect());
    Deposit { action: "profile_import", name, source, contents, details, context }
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
    let (contents, details) = (content.map(|content| vec![content]), Vec::new());
    library
        .store_one(Deposit { action: "profile_save", name, source, contents, details, context })
        .await
}

pub(crate) async fn apply(
    runtime: &Runtime,
    library: &Library,
    reference: &Reference,
    device: &str,
    context: Context,
) -> Result<Receipt, Failure> {
    let found = library.usable(reference).map(|profile| {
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
    let mut settings = chosen(&view, |field| field.is_adjustment() && !chassis.is_fixed(field))?;
    for field in &chassis.chip.map.controls {
        let default = chassis.defaults().get(field);
        settings
            .entry(field.name.clone())
            .and_modify(|code| *code = field.normal([*code, default]));
    }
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

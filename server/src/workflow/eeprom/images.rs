//! Images from files and from the log: converted, compared, and searched for a field. No bus is used.

use crtbench_proto::v1::{DiffImagesResponse, ErrorReason, ProposeEntryResponse};

use super::maps::{MapChoice, Maps};
use super::{ImageFile, bad_file};
use crate::chip::Code;
use crate::device::Failure;
use crate::eeprom::{self, Part, entry, image};
use crate::limits;
use crate::runtime::Runtime;

/// Where a part's contents are to be found.
pub(crate) enum Image {
    File(ImageFile),
    /// What the part held before this record.
    Before(u64),
    /// What this record read, or read back.
    After(u64),
}

/// `name` says which image it is, in an error.
pub(crate) async fn contents(
    runtime: &Runtime,
    image: Image,
    name: &str,
) -> Result<Vec<u8>, Failure> {
    let (seq, is_before) = match image {
        Image::File(ImageFile { content, format }) => {
            return image::read(&content, format, None)
                .map_err(|it| bad_file(format!("{name}: {it}")));
        }
        Image::Before(seq) => (seq, true),
        Image::After(seq) => (seq, false),
    };
    let (mut reader, _slot) = runtime.read_log().await?;
    let found = reader.record(seq).await?.and_then(|record| match is_before {
        true => entry::before(&record),
        false => entry::after(&record).map(<[u8]>::to_vec),
    });
    found.filter(|contents| Part::of_size(contents.len()).is_some()).ok_or_else(|| {
        let what = if is_before { "has no old contents of" } else { "read nothing back from" };
        Failure::new(ErrorReason::NotFound, format!("record {seq} {what} an EEPROM"))
    })
}

pub(crate) async fn diff(
    (runtime, maps): (&Runtime, &Maps),
    [a, b]: [Image; 2],
    map: Option<MapChoice>,
) -> Result<DiffImagesResponse, Failure> {
    let a = contents(runtime, a, "the first image").await?;
    let b = contents(runtime, b, "the second image").await?;
    let map = map.map(|choice| choice.find(maps, false)).transpose()?.map(|chosen| chosen.map);
    require_same_size(a.len(), b.len(), "the second")?;
    map.iter().try_for_each(|map| require_same_size(a.len(), map.part.size, "the map's part"))?;
    Ok(eeprom::diff(&a, &b, map.as_deref()))
}

pub(crate) async fn propose(
    runtime: &Runtime,
    [chip, field, mode]: [String; 3],
    given: Vec<(Image, Code)>,
) -> Result<ProposeEntryResponse, Failure> {
    let mut dumps = Vec::<(Vec<u8>, Code)>::new();
    // One too many is enough for the refusal.
    for (number, (image, code)) in (1..).zip(given).take(limits::DUMPS + 1) {
        let name = format!("dump {number}");
        let dump = contents(runtime, image, &name).await?;
        dumps
            .first()
            .map_or(Ok(()), |(first, _)| require_same_size(first.len(), dump.len(), &name))?;
        dumps.push((dump, code));
    }
    let search = tokio::task::spawn_blocking(move || eeprom::propose(&chip, &field, &mode, &dumps));
    let found = search.await.map_err(|_| Failure::shutting_down())?;
    found.map_err(|cause| Failure::new(ErrorReason::BadRequest, cause))
}

fn require_same_size(first: usize, other: usize, name: &str) -> Result<(), Failure> {
    let message = || bad_file(format!("the first image has {first} bytes, but {name} has {other}"));
    (first == other).then_some(()).ok_or_else(message)
}

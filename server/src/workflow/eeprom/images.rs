//! Images from files and from the log: converted, described, compared, and searched for a field.
//! No bus is used.

use std::sync::Arc;

use crtbench_proto::v1::{
    DescribeImageResponse, DiffImagesResponse, ErrorReason, ProposeEntryResponse,
};

use super::maps::{MapChoice, Maps};
use super::{ImageFile, bad_file};
use crate::chip::Code;
use crate::device::Failure;
use crate::eeprom::{self, Map, Part, entry, image};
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

pub(crate) async fn describe(
    (runtime, maps): (&Runtime, &Maps),
    image: Image,
    map: Option<MapChoice>,
) -> Result<DescribeImageResponse, Failure> {
    let content = contents(runtime, image, "the image").await?;
    let map = map_for(maps, map, ("the image", content.len()))?;
    Ok(eeprom::describe(content, map.as_deref()))
}

pub(crate) async fn diff(
    (runtime, maps): (&Runtime, &Maps),
    [a, b]: [Image; 2],
    map: Option<MapChoice>,
) -> Result<DiffImagesResponse, Failure> {
    let a = contents(runtime, a, "the first image").await?;
    let b = contents(runtime, b, "the second image").await?;
    let first = ("the first image", a.len());
    require_same_size(first, ("the second", b.len()))?;
    let map = map_for(maps, map, first)?;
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
        if let Some((first, _)) = dumps.first() {
            require_same_size(("the first image", first.len()), (&name, dump.len()))?;
        }
        dumps.push((dump, code));
    }
    let search = tokio::task::spawn_blocking(move || eeprom::propose(&chip, &field, &mode, &dumps));
    let found = search.await.map_err(|_| Failure::shutting_down())?;
    found.map_err(|cause| Failure::new(ErrorReason::BadRequest, cause))
}

/// The chosen map, which must fit the image with this name and size. A retired one will do.
fn map_for(
    maps: &Maps,
    choice: Option<MapChoice>,
    image: (&str, usize),
) -> Result<Option<Arc<Map>>, Failure> {
    let Some(choice) = choice else { return Ok(None) };
    let map = choice.find(maps, false)?.map;
    require_same_size(image, ("the map's part", map.part.size))?;
    Ok(Some(map))
}

fn require_same_size(
    (name, size): (&str, usize),
    (other, other_size): (&str, usize),
) -> Result<(), Failure> {
    let message = || bad_file(format!("{name} has {size} bytes, but {other} has {other_size}"));
    (size == other_size).then_some(()).ok_or_else(message)
}

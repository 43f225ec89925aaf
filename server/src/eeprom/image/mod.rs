//! An EEPROM's contents as a file: raw, Intel HEX or Motorola S-records.

mod intel;
mod srec;

use crtbench_proto::v1::ImageFormat;

use super::{Part, place};
use crate::{encoding, limits, text};

/// Data bytes in each record that is written, as most programmers have it.
const RECORD: usize = 16;

/// The contents in a file. With no `part`, they must have the size of some part.
pub(crate) fn read(
    file: &[u8],
    format: ImageFormat,
    part: Option<&Part>,
) -> Result<Vec<u8>, String> {
    if file.len() > limits::IMAGE_FILE_SIZE {
        return Err(format!("it is over {} KiB, so is no image", limits::IMAGE_FILE_SIZE / 1024));
    }
    let format = if format == ImageFormat::Unspecified { recognize(file)? } else { format };
    let mut cells = Cells::new(part);
    let text =
        || encoding::decode(file).map_err(|_| "it is not text, so has no records".to_owned());
    match format {
        ImageFormat::Unspecified | ImageFormat::Binary => return check_size(file.to_vec(), part),
        ImageFormat::IntelHex => intel::read(&text()?, &mut cells)?,
        ImageFormat::SRecords => srec::read(&text()?, &mut cells)?,
    }
    check_size(cells.finish()?, part)
}

/// Contents of at most 64 KiB as a file.
pub(crate) fn write(contents: &[u8], format: ImageFormat) -> Vec<u8> {
    let records = (0..).step_by(RECORD).zip(contents.chunks(RECORD));
    let records = records.map(|(at, data): (usize, _)| (at as u16, data));
    match format {
        ImageFormat::Unspecified | ImageFormat::Binary => contents.to_vec(),
        ImageFormat::IntelHex => intel::write(records).into_bytes(),
        ImageFormat::SRecords => srec::write(records).into_bytes(),
    }
}

/// In a text, one line that looks like a record is enough, so that a damaged file is not taken for
/// raw bytes. In raw bytes, that could be a serial.
fn recognize(file: &[u8]) -> Result<ImageFormat, String> {
    if file.starts_with(b"E2P!Lanc") {
        return Err("it is PonyProg's own format; save it from there as .bin or .hex".into());
    }
    let text = encoding::decode(file).unwrap_or_default();
    let is_odd = |letter: &char| !letter.is_ascii_graphic() && !letter.is_whitespace();
    if text.chars().filter(is_odd).count() * 4 > text.chars().count() {
        return Ok(ImageFormat::Binary);
    }
    let has_digits = |rest: &str| rest.bytes().take_while(u8::is_ascii_hexdigit).count() >= 9;
    let format = lines(&text).find_map(|(_, line)| match line.split_at_checked(1)? {
        (":", rest) if has_digits(rest) => Some(ImageFormat::IntelHex),
        ("S" | "s", rest) if has_digits(rest) => Some(ImageFormat::SRecords),
        _ => None,
    });
    Ok(format.unwrap_or(ImageFormat::Binary))
}

fn check_size(contents: Vec<u8>, part: Option<&Part>) -> Result<Vec<u8>, String> {
    let (size, fitting) = (contents.len(), Part::of_size(contents.len()));
    match (part, fitting) {
        (None, Some(_)) => Ok(contents),
        (Some(part), _) if part.size == size => Ok(contents),
        (None, None) => Err(format!("it has {size} bytes, which is the size of no 24Cxx part")),
        (Some(Part { name, size: wanted, .. }), _) => {
            let likely = fitting.map(|own| format!(", as a {} does", own.name)).unwrap_or_default();
            Err(format!("it has {size} bytes{likely}, but a {name} has {wanted}"))
        }
    }
}

/// The lines that are not empty, each with its number.
fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty())
}

/// Reads each line with `take`, and puts its number in front of any fault.
fn read_lines(text: &str, mut take: impl FnMut(&str) -> Result<(), String>) -> Result<(), String> {
    lines(text)
        .try_for_each(|(number, line)| take(line).map_err(|it| format!("line {number}: {it}")))
}

/// A record's bytes without its count and its checksum. `uncounted` of them are left out of the
/// count, and all of them add up to `total`.
fn unpack(digits: &str, uncounted: usize, total: u8) -> Result<Vec<u8>, String> {
    if let Some(letter) = digits.chars().find(|letter| !letter.is_ascii_hexdigit()) {
        return Err(format!("`{}` is not a hex digit", text::reveal(&letter.to_string())));
    }
    let bytes = hex::decode(digits).map_err(|_| "it has an odd number of digits")?;
    let [count, body @ .., checksum] = &bytes[..] else { return Err("it is cut short".into()) };
    let wanted = usize::from(*count) + uncounted;
    if bytes.len() != wanted {
        return Err(format!("it has {} bytes, but its count calls for {wanted}", bytes.len()));
    }
    let right = total.wrapping_sub(*count).wrapping_sub(sum(body));
    if *checksum != right {
        return Err(format!("its checksum is {checksum:02X}, but its bytes give {right:02X}"));
    }
    Ok(body.to_vec())
}

/// The opposite of `unpack`.
fn pack(body: &[u8], uncounted: usize, total: u8) -> String {
    let count = (body.len() + 2 - uncounted) as u8;
    let checksum = total.wrapping_sub(count).wrapping_sub(sum(body));
    format!("{count:02X}{}{checksum:02X}\n", hex::encode_upper(body))
}

fn sum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, byte| sum.wrapping_add(*byte))
}

/// The bytes that a file's records have given so far.
struct Cells<'a> {
    part: Option<&'a Part>,
    bytes: Vec<Option<u8>>,
}

impl<'a> Cells<'a> {
    fn new(part: Option<&'a Part>) -> Self {
        Self { part, bytes: vec![None; part.map_or(0, |part| part.size)] }
    }

    fn put(&mut self, first: u64, data: &[u8]) -> Result<(), String> {
        let part = self.part.or(Part::all().last()).expect("there are parts");
        for (at, &byte) in (first..).zip(data) {
            let Some(at) = usize::try_from(at).ok().filter(|&at| at < part.size) else {
                let (name, last) = (part.name, place(part.size - 1));
                return Err(format!("it gives a byte for {at:#04X}, but a {name} ends at {last}"));
            };
            self.bytes.resize(self.bytes.len().max(at + 1), None);
            if self.bytes[at].replace(byte).is_some_and(|earlier| earlier != byte) {
                return Err(format!("an earlier record gave {} another byte", place(at)));
            }
        }
        Ok(())
    }

    fn finish(self) -> Result<Vec<u8>, String> {
        let Some(first) = self.bytes.iter().position(Option::is_none) else {
            return Ok(self.bytes.into_iter().flatten().collect());
        };
        let length = self.bytes[first..].iter().take_while(|byte| byte.is_none()).count();
        Err(format!(
            "it has a gap: no record gives {} to {}, and an image must give every byte",
            place(first),
            place(first + length - 1)
        ))
    }
}

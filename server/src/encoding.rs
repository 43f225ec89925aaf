//! Reads text as editors and spreadsheets save it.

use std::fs;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// The text of the file at `path`, as `decode` gives it.
pub fn read(path: &Path) -> Result<String, String> {
    decode(&fs::read(path).map_err(|error| format!("cannot read it: {error}"))?)
}

/// The text of a file in UTF-8, UTF-16 or Windows-1252, with `\n` for every line end.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (guess(bytes), 0));
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
    let text = text.ok_or_else(|| format!("it is not valid {} text", encoding.name()))?;
    if text.contains('\0') {
        return Err("it is not a text file; save it as UTF-8".into());
    }
    // A text-mode copy on Windows doubles the CR, and a DOS editor ends a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

/// Names and numbers are ASCII, so in UTF-16 every other byte is mostly zero.
fn guess(bytes: &[u8]) -> &'static Encoding {
    let zeros = |first| bytes.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
    if zeros(1) * 4 > bytes.len() {
        UTF_16LE
    } else if zeros(0) * 4 > bytes.len() {
        UTF_16BE
    } else if str::from_utf8(bytes).is_ok() {
        UTF_8
    } else {
        WINDOWS_1252
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_and_line_end_gives_the_same_text() {
        for saved in [
            &b"a\xc3\xa9\nb\n"[..],
            b"\xef\xbb\xbfa\xc3\xa9\r\nb\r\n",
            b"a\xe9\rb\r",
            b"a\xe9\r\r\nb\r\r\n\x1a",
            b"\xff\xfea\0\xe9\0\n\0b\0\n\0",
            b"a\0\xe9\0\n\0b\0\n\0",
            b"\0a\0\xe9\0\n\0b\0\n",
        ] {
            assert_eq!(decode(saved).unwrap(), "aé\nb\n", "{saved:?}");
        }
    }

    #[test]
    fn what_is_not_text_is_refused() {
        assert!(
            decode(b"PK\x03\x04\x14\0\x06\x01workbook").unwrap_err().contains("not a text file")
        );
        assert!(decode(b"\xff\xfea\0b").unwrap_err().contains("UTF-16LE"));
    }
}

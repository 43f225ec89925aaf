//! Reads text as editors and spreadsheets save it.

use std::fs;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// The text of the file at `path`, as `decode` gives it.
pub fn read(path: &Path) -> Result<String, String> {
    decode(&fs::read(path).map_err(|error| format!("cannot read it: {error}"))?)
}

/// The text of a file in UTF-8, UTF-16 or Windows-1252, with `\n` for every line end.
///
/// A letter in any other code page becomes U+FFFD. That does no harm in a comment or a note;
/// whatever is kept must pass `check_legible`.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (guess(bytes), 0));
    let (text, is_flawed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if is_flawed && encoding != UTF_8 {
        return Err(format!("it is not valid {} text", encoding.name()));
    }
    if text.contains('\0') {
        return Err("it is not a text file; save it as UTF-8".into());
    }
    // A text-mode copy on Windows doubles the CR, and a DOS editor ends a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

/// Refuses a text that has lost a letter in decoding.
pub fn check_legible(text: &str) -> Result<(), String> {
    if text.contains(char::REPLACEMENT_CHARACTER) {
        return Err("a letter is in an unknown encoding; save the file as UTF-8".into());
    }
    Ok(())
}

/// Names and numbers are ASCII, so in UTF-16 every other byte is mostly zero.
fn guess(bytes: &[u8]) -> &'static Encoding {
    let zeros = |first| bytes.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
    if zeros(1) * 4 > bytes.len() {
        UTF_16LE
    } else if zeros(0) * 4 > bytes.len() {
        UTF_16BE
    } else if looks_western(bytes) {
        WINDOWS_1252
    } else {
        UTF_8
    }
}

/// Every byte means something in Windows-1252, so only the pattern tells: its accents come singly
/// or in pairs, where other scripts fill whole words, and none of them passes for UTF-8.
fn looks_western(bytes: &[u8]) -> bool {
    let is_foreign = |run: &[u8]| run.len() > 2 && run.iter().any(|byte| *byte != run[0]);
    bytes.utf8_chunks().all(|chunk| chunk.valid().is_ascii())
        && !bytes.split(u8::is_ascii).any(is_foreign)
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
    fn another_code_page_or_a_stray_byte_is_never_read_as_other_letters() {
        let saved_in = |encoding: &'static Encoding, text| encoding.encode(text).0.into_owned();
        for saved in [
            saved_in(encoding_rs::WINDOWS_1251, "белый"),
            saved_in(encoding_rs::GBK, "白平衡"),
            saved_in(encoding_rs::SHIFT_JIS, "白色調整"),
            saved_in(encoding_rs::EUC_KR, "백색"),
            b"blanc-\xc3\xa9t\xe9".to_vec(),
        ] {
            assert!(check_legible(&decode(&saved).unwrap()).is_err(), "{saved:?}");
        }
        let western = "Größe ——— ação, 5 µs";
        assert_eq!(decode(&saved_in(WINDOWS_1252, western)).unwrap(), western);
    }

    #[test]
    fn what_is_not_text_is_refused() {
        assert!(
            decode(b"PK\x03\x04\x14\0\x06\x01workbook").unwrap_err().contains("not a text file")
        );
        assert!(decode(b"\xff\xfea\0b").unwrap_err().contains("UTF-16LE"));
    }
}

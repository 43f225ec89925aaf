//! Reads a serial number as a person typed it, pasted it or scanned it.

use crate::{limits, text};

/// Beyond this many letters, trying every mix of upper and lower case would cost too much.
const MOST_MIXED_LETTERS: usize = 10;

/// The serial as it is on the label: without what is surely no part of it, or else refused.
pub(crate) fn read(given: &str) -> Result<String, String> {
    let visible: String = given.chars().filter(|&letter| !has_no_width(letter)).collect();
    let mut serial = visible.as_str();
    while let Some(inside) = without_frame(serial) {
        serial = inside;
    }
    if serial.is_empty() {
        return Err("a serial number cannot be empty".into());
    }
    let (length, limit) = (serial.chars().count(), limits::NAME_LENGTH);
    if length > limit {
        return Err(format!(
            "the serial number has {length} characters; the most allowed is {limit}"
        ));
    }
    match serial.chars().find_map(|letter| Some((letter, doubt_about(letter)?))) {
        Some((letter, doubt)) => Err(format!(
            "the serial number `{}` has {}, {doubt}; type it as it is on the label",
            text::reveal(serial),
            text::code_point(letter)
        )),
        None => Ok(serial.to_owned()),
    }
}

/// Whether two texts are the same unit's, however each was scanned or stored.
pub(crate) fn is_same(one: &str, other: &str) -> bool {
    one == other || matches!((read(one), read(other)), (Ok(one), Ok(other)) if one == other)
}

/// Other serials that differ from this one only in case. For a long one, only the likeliest.
pub(crate) fn other_cases(serial: &str) -> Vec<String> {
    let letters = serial.chars().filter(|&letter| swap_case(letter) != letter).count();
    let mut all = vec![String::new()];
    if letters > MOST_MIXED_LETTERS {
        let swapped = serial.chars().map(swap_case).collect();
        all = vec![serial.to_uppercase(), serial.to_lowercase(), swapped];
    } else {
        serial.chars().for_each(|letter| all = extend_in_each_case(&all, letter));
    }
    all.retain(|each| each != serial);
    all
}

/// Each of these beginnings, followed by the letter in each case that it has.
pub(crate) fn extend_in_each_case(beginnings: &[String], letter: char) -> Vec<String> {
    let other = Some(swap_case(letter)).filter(|&other| other != letter);
    let cases = || [letter].into_iter().chain(other);
    beginnings.iter().flat_map(|own| cases().map(move |next| format!("{own}{next}"))).collect()
}

fn swap_case(letter: char) -> char {
    let other: Vec<_> = match letter.is_lowercase() {
        true => letter.to_uppercase().collect(),
        false => letter.to_lowercase().collect(),
    };
    if let [other] = other[..] { other } else { letter }
}

/// What is inside the outermost thing that a scanner or a paste put around the text, if any.
fn without_frame(text: &str) -> Option<&str> {
    let inside = match text.as_bytes() {
        // The AIM identifier of the kind of bar code, such as `]C0` for Code 128.
        [b']', kind, option, _, ..] if kind.is_ascii_alphabetic() && option.is_ascii_digit() => {
            &text[3..]
        }
        // The start and stop characters of Code 39.
        [b'*', inside @ .., b'*'] if !inside.contains(&b'*') => &text[1..text.len() - 1],
        _ => text.trim_matches(|letter: char| letter.is_whitespace() || letter.is_control()),
    };
    (inside.len() < text.len()).then_some(inside)
}

/// These show nothing, and leave the rest as it would be without them.
fn has_no_width(letter: char) -> bool {
    text::is_invisible(letter)
        || matches!(letter, '\u{202a}'..='\u{202c}' | '\u{2066}'..='\u{2069}')
}

fn doubt_about(letter: char) -> Option<&'static str> {
    match letter {
        '\u{ad}' | '\u{2010}'..='\u{2015}' | '\u{2212}' | '\u{fe58}' | '\u{fe63}' => {
            Some("which may stand for a hyphen")
        }
        '\u{ff01}'..='\u{ff5e}' => Some("a full-width form that an input method may have put in"),
        '\u{fffd}' => Some("which stands for a letter that was lost on the way"),
        _ if letter.is_control() => Some("a control character that may part two fields of a scan"),
        _ if text::is_hidden(letter) => Some("which cannot be seen"),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn framing_and_characters_of_no_width_are_dropped() {
        for given in [
            " SN-1042\r\n",
            "\x02SN-1042\x03",
            "\0SN-1042\t",
            "]C0SN-1042",
            "\x02]d1SN-1042\x1d\x04\r",
            "*SN-1042*",
            "]A0*SN-1042*\r",
            "\u{feff}SN-\u{200b}1042\u{a0}",
            "\u{202a}SN-1042\u{202c}",
        ] {
            assert_eq!(read(given).as_deref(), Ok("SN-1042"), "{given:?}");
        }
    }

    #[test]
    fn what_could_be_on_a_label_is_kept() {
        for serial in ["SN 10/42", "*1042", "**1*", "]1042", "]C0", "ЖК-1042", "製造1042", "=1+1"]
        {
            assert_eq!(read(serial).as_deref(), Ok(serial));
        }
    }

    #[test]
    fn what_is_unclear_is_refused_and_shown() {
        for (given, expected) in [
            ("SN\t1042", r"`SN\u{9}1042` has U+0009, a control character"),
            ("[)>\x1e06\x1dS1042\x1e\x04", "has U+001E"),
            ("SN\u{2013}1042", "has U+2013, which may stand for a hyphen"),
            ("SN\u{ad}1042", "has U+00AD, which may stand for a hyphen"),
            ("SN\u{a0}1042", "has U+00A0, which cannot be seen"),
            ("SN\u{202e}2401", "has U+202E, which cannot be seen"),
            ("SN1042\u{3164}", "has U+3164"),
            ("SN1042\u{fe0f}", "has U+FE0F"),
            ("SN\u{ff0d}1", "has U+FF0D, a full-width form"),
            ("SN\u{fffd}", "was lost on the way"),
            ("\x02\u{200b}\x03", "cannot be empty"),
            (&"9".repeat(129), "has 129 characters"),
        ] {
            let error = read(given).expect_err(given);
            assert!(error.contains(expected), "{given:?}: {error}");
        }
    }

    #[test]
    fn a_serial_that_was_read_reads_the_same_again() {
        let parts = ["]C0", "*", " ", "\x02", "\r", "\u{200b}", "\u{a0}", "S", "1", "]", "é", "-"];
        let mut random = StdRng::seed_from_u64(1);
        let given = (0..20_000).map(|_| {
            let length = random.random_range(1..9);
            (0..length).map(|_| *parts.choose(&mut random).unwrap()).collect::<String>()
        });
        let serials: Vec<_> = given.filter_map(|given| read(&given).ok()).collect();
        assert!(serials.len() > 5000);
        for serial in serials {
            assert_eq!(read(&serial).as_ref(), Ok(&serial));
            assert!(!serial.contains(text::is_hidden), "{serial:?}");
        }
    }

    #[test]
    fn other_cases_are_all_of_them_for_a_short_serial() {
        assert_eq!(other_cases("Sn-1"), ["SN-1", "sn-1", "sN-1"]);
        assert!(other_cases("1042").is_empty());
        assert_eq!(other_cases("Abcdefghijk"), ["ABCDEFGHIJK", "abcdefghijk", "aBCDEFGHIJK"]);
    }
}

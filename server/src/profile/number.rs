//! The ways in which a cell can write a number, and the code that it gives a field.

use super::sheet::{Cell, Origin, quote};
use super::{Radix, names};
use crate::chip::{Code, Field, Value};
use crate::text::squash;

/// `46` or `3C`, read as hex.
pub(super) fn bare_hex(text: &str) -> Option<i64> {
    i64::from_str_radix(text, 16).ok().filter(|_| !text.starts_with(['+', '-']))
}

/// `0x46`.
pub(super) fn prefixed_hex(text: &str) -> Option<i64> {
    bare_hex(text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"))?.trim_end())
}

/// `46H`.
pub(super) fn suffixed_hex(text: &str) -> Option<i64> {
    bare_hex(text.strip_suffix(['h', 'H'])?.trim_end())
}

pub(super) fn marked_hex(text: &str) -> Option<i64> {
    prefixed_hex(text).or_else(|| suffixed_hex(text))
}

pub(super) fn any_hex(text: &str) -> Option<i64> {
    marked_hex(text).or_else(|| bare_hex(text))
}

/// `70`, `070`, `70.0`, `70,0` or `7.0E+01`. With a plus it is more likely a step than a code.
pub(super) fn decimal(text: &str) -> Option<i64> {
    if text.contains("E+") || text.contains("e+") {
        let number: f64 = text.replace(',', ".").parse().ok().filter(|_| !text.starts_with('+'))?;
        return number.to_string().parse().ok();
    }
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, ""));
    let is_whole = fraction.bytes().all(|digit| digit == b'0');
    whole.parse().ok().filter(|_| is_whole && !text.starts_with('+'))
}

/// Whether it is a byte that only hex can write, such as `3C`. A longer one may be a word.
pub(super) fn has_hex_letter(text: &str) -> bool {
    let digits = text.trim_start_matches('0');
    digits.len() <= 2 && bare_hex(text).is_some() && digits.contains(char::is_alphabetic)
}

/// A decimal number, whole or not, or one that is marked as hex.
pub(super) fn is_number(text: &str) -> bool {
    text.replace(',', ".").parse().is_ok_and(f64::is_finite) || marked_hex(text).is_some()
}

/// Whether it is surely meant as some field's value. A lone letter may be a revision or a header.
pub(super) fn is_value(text: &str) -> bool {
    is_number(text)
        || (has_hex_letter(text) && text.len() > 1)
        || ["on", "off", "true", "false"].contains(&squash(text).as_str())
}

/// The two ends of a range such as `0-127`, `00~7F` or `00H to 7FH`.
pub(super) fn range(text: &str) -> Option<[&str; 2]> {
    const DASHES: [&str; 10] = ["-", "–", "—", "~", "～", "...", "..", "…", " to ", " TO "];
    let (low, high) = DASHES.iter().find_map(|dash| text.split_once(dash))?;
    let ends = [low.trim(), high.trim()];
    let starts_with_digit = ends[0].starts_with(|letter: char| letter.is_ascii_digit());
    (starts_with_digit && any_hex(ends[0])? < any_hex(ends[1])?).then_some(ends)
}

pub(super) fn is_hex_range(text: &str) -> bool {
    let is_hex = |end: &&str| has_hex_letter(end) || marked_hex(end).is_some();
    // `1-A` is more likely a place on a drawing.
    range(text).is_some_and(|ends| ends.iter().any(is_hex) && (ends[0] == "0" || ends[0].len() > 1))
}

/// The code that a cell gives a field. `radix` is that of a number with no mark.
pub(super) fn code(field: &Field, cell: &Cell, radix: Radix) -> Result<Code, String> {
    let (name, text) = (&field.name, cell.text.as_str());
    match cell.origin {
        Origin::Date => {
            return Err(format!(
                "the spreadsheet holds {name} as a date or a time; format the cell as text, and \
                 type the value again"
            ));
        }
        Origin::Formula if text.is_empty() => {
            return Err(format!(
                "{name} is a formula with no saved result; recalculate the file in a spreadsheet \
                 program, and save it"
            ));
        }
        Origin::Typed if text.is_empty() => return Err(format!("{name} has no value")),
        Origin::Typed | Origin::Formula => {}
    }
    let number = match radix {
        _ if names::is_choice(field, text) => None,
        Radix::Hex => any_hex(text),
        Radix::Decimal => decimal(text).or_else(|| marked_hex(text)),
    };
    if number.is_none() && decimal(text).is_none() && is_fraction(text) {
        return Err(format!("{name}={text} is a fraction; a register code is a whole number"));
    }
    let value = number.map_or_else(|| Value::Name(text.to_owned()), Value::Code);
    field.code_for(&value, None).map_err(|error| match (radix, number) {
        (Radix::Hex, Some(_)) => format!("{} ({} was read as hex)", error.message, quote(text)),
        _ => error.message,
    })
}

fn is_fraction(text: &str) -> bool {
    let is_digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
    text.split_once(['.', ',']).is_some_and(|(whole, fraction)| {
        whole.parse::<i64>().is_ok() && is_digits(fraction) && fraction.contains(|d| d != '0')
    })
}

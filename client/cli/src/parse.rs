//! Reads the values on a command line.

use std::path::PathBuf;
use std::time::Duration;

use crtbench_client::{code, latest, named, step, v1, version};
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};

/// `FIELD=VALUE`, `FIELD+=N` or `FIELD-=N`. The server judges the field and the value.
pub fn assignment(text: &str) -> Result<v1::Assignment, String> {
    let (field, value) =
        text.split_once('=').ok_or("expected FIELD=VALUE, FIELD+=N or FIELD-=N")?;
    let Some(stepped) = field.strip_suffix(['+', '-']) else {
        return Ok(number(value).map_or_else(|| named(field, value), |number| code(field, number)));
    };
    let size = number(value).and_then(|size| i32::try_from(size).ok());
    let size = size.ok_or("a step is a whole number with no sign")?;
    Ok(step(stepped, if field.ends_with('-') { -size } else { size }))
}

/// Rust's parser would take `+5`, which is more likely a mistyped step than the code 5.
fn number(text: &str) -> Option<u32> {
    let hex = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"));
    let (digits, radix) = hex.map_or((text, 10), |digits| (digits, 16));
    u32::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'))
}

/// A number as an instrument prints it, with any line end that it came with.
pub fn reading(text: &str) -> Result<f64, String> {
    text.trim().replace('\u{2212}', "-").parse().map_err(|_| match text.contains(',') {
        true => "a comma could mark a fraction, thousands or a second value; use a point".into(),
        false => "expected a number such as 231.5 or -1.5E-03, with its unit apart".into(),
    })
}

/// `NAME` or `NAME@VERSION`.
pub fn profile(text: &str) -> Result<v1::ProfileRef, String> {
    let Some((name, number)) = text.rsplit_once('@') else { return Ok(latest(text)) };
    let number = number.parse().ok().filter(|&number| number > 0);
    Ok(version(name, number.ok_or("expected NAME or NAME@VERSION, with versions from 1")?))
}

/// As `profile`.
pub fn map(text: &str) -> Result<v1::MapRef, String> {
    profile(text).map(|v1::ProfileRef { name, version }| v1::MapRef { name, version })
}

/// As `profile`.
pub fn model(text: &str) -> Result<v1::ModelRef, String> {
    profile(text).map(|v1::ProfileRef { name, version }| v1::ModelRef { name, version })
}

/// `IMAGE=CODE`.
pub fn dump(text: &str) -> Result<(PathBuf, u32), String> {
    let parsed =
        text.rsplit_once('=').and_then(|(image, code)| Some((image.into(), number(code)?)));
    parsed.ok_or_else(|| "expected IMAGE=CODE, such as old.bin=64".into())
}

/// `LINK:HASH`, as `audit verify` prints it.
pub fn link(text: &str) -> Result<v1::ChainLink, String> {
    let parsed = text.trim().split_once(':').and_then(|(link, hash)| {
        Some(v1::ChainLink { link: link.parse().ok()?, hash: hex::decode(hash).ok()? })
    });
    parsed.ok_or_else(|| "expected LINK:HASH, as `audit verify` prints it".into())
}

/// Such as `500ms`, `30s` or `2m`. A bare number is seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let parsed = text.parse().or_else(|_| format!("{text}s").parse::<SignedDuration>());
    let duration = parsed.ok().and_then(|duration| Duration::try_from(duration).ok());
    duration.ok_or_else(|| "expected a time such as 500ms, 30s or 2m".into())
}

/// As `duration`, for a request.
pub fn duration_message(text: &str) -> Result<prost_types::Duration, String> {
    duration(text)?.try_into().map_err(|_| "that is too long".into())
}

/// A date or a time, in UTC unless it has an offset; or a duration, which counts back from now.
pub fn time(text: &str) -> Result<prost_types::Timestamp, String> {
    let in_utc = || TimeZone::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok();
    let ago = || Timestamp::now().checked_sub(text.parse::<SignedDuration>().ok()?.abs()).ok();
    let time = text.parse().ok().or_else(in_utc).or_else(ago);
    let time = time.ok_or("expected a time such as 2026-03-01, 2026-03-01T14:30Z or 15m")?;
    Ok(prost_types::Timestamp { seconds: time.as_second(), nanos: time.subsec_nanosecond() }
        .normalized())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_of_assignment_is_read() {
        assert_eq!(assignment("v_size=070"), Ok(code("v_size", 70)));
        assert_eq!(assignment("v_size=0x46"), Ok(code("v_size", 70)));
        assert_eq!(assignment("v_size+=2"), Ok(step("v_size", 2)));
        assert_eq!(assignment("v_size-=0x10"), Ok(step("v_size", -16)));
        assert_eq!(assignment("mute=on"), Ok(named("mute", "on")));
        assert!(assignment("v_size").is_err() && assignment("v_size+=-1").is_err());
    }

    #[test]
    fn a_signed_value_is_never_taken_for_a_code() {
        assert_eq!(assignment("v_size=+5"), Ok(named("v_size", "+5")));
        assert_eq!(assignment("v_size=-5"), Ok(named("v_size", "-5")));
    }

    #[test]
    fn a_reading_may_be_as_an_instrument_prints_it() {
        for text in ["-1.5E-03", "-1.50000E-003\r", " -.0015", "\u{2212}0.0015"] {
            assert_eq!(reading(text), Ok(-0.0015), "{text:?}");
        }
        assert_eq!(reading("+2.315E+02"), Ok(231.5));
        assert!(reading("1,500").unwrap_err().contains("a comma"));
        assert!(["", "5V", "1 2", "--low"].iter().all(|text| reading(text).is_err()));
    }

    #[test]
    fn times_are_utc_unless_they_say_otherwise() {
        for text in ["1970-01-02", "1970-01-02T00:00", "1970-01-02T01:00+01:00"] {
            assert_eq!(time(text).unwrap().seconds, 86_400, "{text}");
        }
        assert!(time("yesterday").is_err());
        assert_eq!(duration("1.5"), Ok(Duration::from_millis(1500)));
        assert_eq!(duration("2m"), Ok(Duration::from_secs(120)));
    }
}

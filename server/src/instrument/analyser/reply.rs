//! What a colour analyser's replies mean.

use crate::instrument::error::quote;

/// The CA-410 puts this in the place of a number that it does not have.
pub(super) const NO_VALUE: f64 = -99_999_999.0;
pub(super) const BAD_COMMAND: u32 = 10;

// The number after `OK` is a sum of these.
const OTHER_PROBE: u32 = 1;
const TEMPERATURE: u32 = 2;
const BELOW_RANGE: u32 = 4;
const NO_PERIOD: u32 = 8;
const BATTERY: u32 = 64;

pub(super) enum Reply<'a> {
    Ok { flags: u32, fields: &'a str },
    Error(u32),
    Garbled,
}

impl<'a> Reply<'a> {
    pub fn parse(line: &'a str) -> Self {
        let (head, fields) = line.split_once(',').unwrap_or((line, ""));
        let number = |word| head.strip_prefix(word).and_then(|digits: &str| digits.parse().ok());
        match (number("OK"), number("ER")) {
            (Some(flags), _) => Self::Ok { flags, fields },
            (None, Some(code)) => Self::Error(code),
            (None, None) => Self::Garbled,
        }
    }

    pub fn is_acknowledgement(&self) -> bool {
        matches!(self, Self::Ok { fields: "", .. })
    }

    /// The model, the probe, the firmware and the serial number, if it is a reply to `IDO`.
    pub fn identity(&self) -> Option<String> {
        let Self::Ok { fields, .. } = self else { return None };
        let parts = fields.split(',').map(str::trim).filter(|part| !part.is_empty());
        fields.starts_with("CA-").then(|| quote(&parts.collect::<Vec<_>>().join(" ")))
    }
}

/// x, y and Lv from `P1,0,x,y,Lv,temperature,flicker`. Any display mode but 0 gives other things.
pub(super) fn ca410(fields: &str) -> Option<[f64; 3]> {
    match fields.split(',').map(str::trim).collect::<Vec<_>>()[..] {
        [probe, "0", x, y, luminance, _, _, ..] if probe.starts_with('P') => {
            Some([number(x)?, number(y)?, number(luminance)?])
        }
        _ => None,
    }
}

/// x, y and Lv from `P1 3130;3290;200.0`, which may have a fourth field.
pub(super) fn ca310(fields: &str) -> Option<[f64; 3]> {
    let (_probe, values) = fields.strip_prefix('P')?.split_once(' ')?;
    let fraction = |digits: &str| digits.parse::<i32>().ok().map(|it| f64::from(it) / 10_000.0);
    match values.split(';').map(str::trim).collect::<Vec<_>>()[..] {
        [x, y, luminance] | [x, y, luminance, _] => {
            Some([fraction(x)?, fraction(y)?, number(luminance)?])
        }
        _ => None,
    }
}

fn number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|value: &f64| value.is_finite())
}

/// A flag that means a wrong value makes the reading unusable. One that means a less exact value
/// is only a warning.
pub(super) fn warnings(flags: u32, how_to_zero: &str) -> Result<Vec<String>, String> {
    let unusable = |cause: &str| Err(format!("it flagged its reading OK{flags:02}: {cause}"));
    if flags & !(OTHER_PROBE | TEMPERATURE | BELOW_RANGE | NO_PERIOD | BATTERY) != 0 {
        return unusable("crtbench does not know that flag, so look it up in the meter's manual");
    }
    if flags & OTHER_PROBE != 0 {
        return unusable(
            "its channel was calibrated with another probe; calibrate it, or use another channel",
        );
    }
    if flags & NO_PERIOD != 0 {
        return unusable("it could not follow the tube's flicker; set `sync` to suit the signal");
    }
    let known = [
        (TEMPERATURE, format!("the meter's temperature has moved since zeroing; {how_to_zero}")),
        (
            BELOW_RANGE,
            "the light is below the meter's guaranteed range; use a brighter pattern".into(),
        ),
        (BATTERY, "the meter's battery is low; charge it".into()),
    ];
    Ok(known.into_iter().filter(|(flag, _)| flags & flag != 0).map(|(_, text)| text).collect())
}

pub(super) fn explain_error(code: u32, command: &str, how_to_zero: &str) -> String {
    match code {
        BAD_COMMAND if command.starts_with("MES") => {
            format!("it has not been zeroed, or has been switched off since; {how_to_zero}")
        }
        BAD_COMMAND => "it does not take that command now; check its kind and its settings in the \
                        configuration, and try again"
            .into(),
        20 => "it has no external sync; connect that, or choose another `sync`".into(),
        21 => format!("light reached it during zeroing; {how_to_zero}"),
        22 | 50 => "the light is outside its range; change the pattern or the brightness".into(),
        52 => "the screen is too dark; check that it is lit and that the probe is on it".into(),
        31 | 32 | 99 => {
            "it has a fault in its memory or its firmware; switch it off and on again".into()
        }
        _ => "look that up in the meter's manual".into(),
    }
}

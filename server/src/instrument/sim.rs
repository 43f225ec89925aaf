//! The simulated meter, which looks at what a simulated chip really holds.

use std::sync::Arc;

use super::{Sample, Subject};
use crate::runtime::{Device, View};
use crate::tube::Reading;

/// With no device named, it looks at the first one whose tube has a colour.
pub(super) fn read(subject: &Subject, devices: &[Arc<Device>]) -> Result<Sample, String> {
    let values = match &subject.device {
        Some(view) => look_at(view, &subject.pattern).ok_or_else(|| {
            let device = &view.identity.name;
            format!("it is simulated, so it cannot see `{device}`, which is real; use a real meter")
        }),
        None => {
            let mut readings =
                devices.iter().filter_map(|device| look_at(&device.view(), &subject.pattern));
            readings.find(|reading| reading.contains_key("low_x")).ok_or_else(|| {
                "no simulated device here has a colour to read; name a device".to_owned()
            })
        }
    };
    Ok(Sample { values: values?, identity: "sim".into(), ..Sample::default() })
}

/// With no pattern named, the screen is white. Only a grey has a colour that is worth reading.
fn look_at(View { identity, unit, mode, .. }: &View, pattern: &str) -> Option<Reading> {
    let percent = match pattern {
        "" | "white" => Some(100),
        "black" => Some(0),
        other => other.strip_prefix("grey").and_then(|percent| percent.parse::<u8>().ok()),
    };
    match percent {
        Some(percent) => identity.simulated_reading_on_grey(unit, mode, f64::from(percent) / 100.0),
        None => identity.simulated_reading_in_mode(unit, mode),
    }
}

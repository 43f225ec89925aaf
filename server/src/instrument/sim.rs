//! The simulated meter, which looks at what a simulated chip really holds.

use std::sync::Arc;

use super::{Sample, Subject};
use crate::runtime::{Device, View};
use crate::tube::Reading;

/// With no device named, it looks at the first one whose tube has a colour.
pub(super) fn read(subject: &Subject, devices: &[Arc<Device>]) -> Result<Sample, String> {
    let values = match &subject.device {
        Some(view) => look_at(view).ok_or_else(|| {
            let device = &view.identity.name;
            format!("it is simulated, so it cannot see `{device}`, which is real; use a real meter")
        }),
        None => {
            let mut readings = devices.iter().filter_map(|device| look_at(&device.view()));
            readings.find(|reading| reading.contains_key("low_x")).ok_or_else(|| {
                "no simulated device here has a colour to read; name a device".to_owned()
            })
        }
    };
    Ok(Sample { values: values?, identity: "sim".into(), ..Sample::default() })
}

fn look_at(view: &View) -> Option<Reading> {
    view.identity.simulated_reading_in_mode(&view.unit, &view.mode)
}

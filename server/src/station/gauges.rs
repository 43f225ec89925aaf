//! The metrics that are looked up when they are asked for.

use crtbench_proto::Named;
use crtbench_proto::v1::{DeviceState, LineState};

use super::Station;
use crate::metrics::{Metrics, label};

impl Station {
    /// Its counters.
    pub fn metrics(&self) -> &Metrics {
        &self.metrics
    }

    /// Every metric as it is now, in the OpenMetrics text format.
    pub fn scrape(&self) -> String {
        let metrics = &self.metrics;
        for device in self.devices() {
            let (name, own) =
                (|| label("device", &device.identity.name), device.view().state.code());
            metrics.queue_depths.get_or_create(&[name()]).set(device.queue_depth() as i64);
            metrics.owed_stops.get_or_create(&[name()]).set(device.owes_stop().into());
            for state in (1..).map_while(|code| DeviceState::try_from(code).ok()) {
                let labels = [name(), ("state", state.name())];
                metrics.states.get_or_create(&labels).set((state == own).into());
            }
        }
        for eeprom in self.eeproms() {
            let gauge = metrics.half_written.get_or_create(&[label("eeprom", &eeprom.spec().name)]);
            gauge.set(eeprom.view().is_half_written().into());
        }
        metrics.log_writable.set(self.log_fault().borrow().is_none().into());
        if let Ok(status) = self.line().map(|line| line.status()) {
            metrics.line_backlog.set(status.backlog.cast_signed());
            for state in (1..).map_while(|code| LineState::try_from(code).ok()) {
                let gauge = metrics.line_states.get_or_create(&[("state", state.name())]);
                gauge.set((state == status.state).into());
            }
        }
        metrics.text()
    }
}

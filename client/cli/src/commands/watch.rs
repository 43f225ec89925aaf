//! `crtbench watch`.

use std::collections::BTreeMap;

use crtbench_client::{Bench, Event, v1};
use jiff::Timestamp;
use serde_json::{Value, json};

use super::read::device_table;
use crate::output::Output;
use crate::{json, words};

#[derive(clap::Args)]
pub struct Command {
    /// The devices to watch; all by default
    #[arg(value_name = "DEVICE")]
    devices: Vec<String>,
}

impl Command {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        let mut watch =
            bench.watch(&self.devices.iter().map(String::as_str).collect::<Vec<_>>()).await?;
        let mut known = BTreeMap::new();
        loop {
            let event = watch.event().await?;
            let now = Timestamp::now().strftime("%T%.3f");
            match event {
                Event::Snapshot(v1::Snapshot { devices, missed_changes }) => {
                    let list = Value::from_iter(devices.iter().map(json::device));
                    let gap = missed_changes.then(|| {
                        format!("{now}  changes may have been missed; this is how things stand")
                    });
                    let value = json!({ "event": "snapshot", "missed_changes": missed_changes, "devices": list });
                    out.show(value, gap.into_iter().chain(device_table(&devices)))?;
                    known =
                        devices.into_iter().map(|device| (device.name.clone(), device)).collect();
                }
                Event::Change(change) => {
                    let (device, record) = (change.device.unwrap_or_default(), change.record);
                    let before =
                        known.insert(device.name.clone(), device.clone()).unwrap_or_default();
                    let news = news(&before, &device, record.as_ref());
                    let value = json!({
                        "event": "change",
                        "device": json::device(&device),
                        "record": record.as_ref().map(json::record),
                    });
                    out.show(
                        value,
                        (!news.is_empty()).then(|| format!("{now}  {}  {news}", device.name)),
                    )?;
                }
                Event::Disconnected(cause) => {
                    let value = json!({ "event": "disconnected", "cause": cause.to_string() });
                    out.show(value, [format!("{now}  {cause}; reconnecting")])?;
                }
                _ => {}
            }
        }
    }
}

fn news(before: &v1::Device, after: &v1::Device, record: Option<&v1::Record>) -> String {
    let request = record.map(|record| {
        let what = words::join([words::story(record), words::writes(record)], "; ");
        words::join([format!("{} by {}", record.action, record.caller), what], ": ")
    });
    let state = (before.state != after.state).then(|| format!("now {}", words::state(after)));
    let (old, new) = (words::status(before), words::status(after));
    let flags = new.iter().filter(|(name, value)| old.get(*name) != Some(value));
    let flags = words::join(flags.map(|(name, value)| format!("{name}={value}")), " ");
    let silence = (!old.is_empty() && new.is_empty()).then(|| "not answering".to_owned());
    words::join([request, state, Some(flags), silence].into_iter().flatten(), "; ")
}

//! A Stop of every device, and one answer that says how each of them stands.

use crtbench_proto::v1::ErrorReason;
use futures_util::future::join_all;

use super::{Context, Request, Runtime};
use crate::device::{Command, Failure, Receipt};
use crate::text;

impl Runtime {
    pub async fn stop_all(&self, context: &Context) -> Result<Vec<Receipt>, Failure> {
        let names = self.devices.iter().map(|device| device.identity.name.as_str());
        let stop = |name| {
            self.submit(name, Request { command: Command::Stop, context: context.part_for(name) })
        };
        let results = join_all(names.clone().map(stop)).await;
        let (mut failed, mut unfinished, mut stopped) = (Vec::new(), Vec::new(), Vec::new());
        for (name, result) in names.zip(&results) {
            match result {
                Ok(_) => stopped.push(name),
                Err(failure) if failure.reason == ErrorReason::InDoubt => unfinished.push(name),
                Err(_) => failed.push(name),
            }
        }
        results.into_iter().collect::<Result<_, _>>().map_err(|first| {
            // What matters most comes first, since a long message is cut short.
            let standings = [
                ("Stop failed on", failed),
                ("Stop has not got through yet on", unfinished),
                ("stopped:", stopped),
            ];
            let given = standings.into_iter().filter(|(_, names)| !names.is_empty());
            let parts: Vec<_> =
                given.map(|(words, names)| format!("{words} {}", text::list(names))).collect();
            let message = format!("some outputs may still be on. {}. {first}", parts.join("; "));
            Failure { message, ..first }
        })
    }
}

//! Prints each device's state as it changes, through restarts of the server.
//!
//! With `crtbench-server --sim` running: `cargo run -p crtbench-client --example watch [URL]`

use crtbench_client::{Bench, Event, Named, Result};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let url = std::env::args().nth(1).unwrap_or_else(|| "http://127.0.0.1:50051".into());
    let mut watch = Bench::connect(url).await?.watch(&[]).await?;
    loop {
        let devices = match watch.event().await? {
            Event::Snapshot(snapshot) => snapshot.devices,
            Event::Change(change) => change.device.into_iter().collect(),
            Event::Disconnected(cause) => {
                println!("{cause}");
                continue;
            }
            _ => continue,
        };
        for device in devices {
            println!("{} is {}", device.name, device.state().name());
        }
    }
}

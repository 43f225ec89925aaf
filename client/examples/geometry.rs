//! Takes the simulated bench's STV6888, starts it, trims its height and stops it.
//!
//! With `crtbench-server --sim` running: `cargo run -p crtbench-client --example geometry [URL]`

use std::time::Duration;

use crtbench_client::stv6888::Settings;
use crtbench_client::{Bench, ErrorReason, Result};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let url = std::env::args().nth(1).unwrap_or_else(|| "http://127.0.0.1:50051".into());
    let bench = Bench::connect(url).await?;

    // If this program dies, the lease runs out and the server stops the device.
    let deflection =
        bench.stv6888("stv6888").lease(Duration::from_secs(5), "geometry example").await?;
    deflection.initialize(Settings { v_size: Some(70), ..Default::default() }).await?;
    deflection.start().await?;
    println!("locked: {}", deflection.read_status().await?.h_locked);

    deflection.with_reason("the picture is too short").step("v_size", 2).await?;
    println!("v_size: {}", deflection.get().await?.settings.unwrap_or_default().v_size());

    match deflection.set(Settings { b_ref: Some(127), ..Default::default() }).await {
        Err(error) if error.reason() == Some(ErrorReason::OutsideLimits) => println!("{error}"),
        other => drop(other?),
    }

    deflection.stop().await?;
    deflection.release().await?;
    Ok(())
}

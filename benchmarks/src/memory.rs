//! Resident memory over many writes.

use crate::process::{Place, buses};
use crate::samples::{judge, show};
use crate::streams;

const STEPS: u64 = 10;

pub async fn run(place: &Place, writes: u64) -> anyhow::Result<()> {
    let chips = ["stv6888", "stv2162", "an5163k", "cxa1870s", "stv2216"];
    let server = place.ready("memory", &buses(&chips, 0)).await?;
    let mut sizes = vec![server.resident()?];
    for _ in 0..STEPS {
        streams::sweep(&server.bench.device("d0"), writes / STEPS).await?;
        sizes.push(server.resident()?);
    }
    show(&format!("MB resident, each {} writes", writes / STEPS), format!("{sizes:.1?}"));
    judge("  the most", sizes.into_iter().fold(0.0, f64::max), ..30.0);
    Ok(())
}

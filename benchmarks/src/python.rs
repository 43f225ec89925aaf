//! One Set at a time from Python, against a floor with that client's empty RPC.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, ensure};

use crate::floor::{Block, Wire};
use crate::process::{Place, buses};
use crate::samples::{Samples, judge, show};
use crate::single::{EACH, ROUNDS};

const CLIENT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/python_client.py");
const MEASURES: [&str; 5] = ["empty", "stock", "stream", "package", "aio"];

pub async fn run(place: &Place) -> anyhow::Result<()> {
    let server = place.ready("python", &buses(&["stv6888"], 100_000)).await?;
    let mut command = Command::new("python3");
    command.args([CLIENT, &server.url]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut client = command.spawn().context("cannot run python3")?;
    let mut orders = client.stdin.take().context("no pipe")?;
    let mut answers = BufReader::new(client.stdout.take().context("no pipe")?).lines();

    let (mut wire, block) = (Wire::new("stv6888", 100_000)?, Block::new(&place.path("block"))?);
    let (mut sync, mut write) = (Samples::default(), Samples::default());
    let mut measured: [Samples; MEASURES.len()] = Default::default();
    for _ in 0..ROUNDS {
        sync.take(EACH, async || block.overwrite()).await?;
        write.take(EACH, async || wire.write(&[0x07, 0x46])).await?;
        for (measure, samples) in MEASURES.into_iter().zip(&mut measured) {
            writeln!(orders, "{measure} {EACH}")?;
            let times = answers.next().context("python3 needs the package in client/python")??;
            for time in times.split(' ') {
                samples.push(Duration::from_nanos(time.parse()?));
            }
        }
    }
    drop(orders);
    ensure!(client.wait()?.success(), "the Python client failed");

    let [empty, stock, stream, package, aio] = &measured;
    let floor = empty.median() + sync.median() + write.median();
    show("an empty RPC from a stock Python client", empty);
    show("the floor with that", format!("{:.0} µs", floor * 1e6));
    show("one Set from that client", stock);
    judge("  that / floor", stock.median() / floor, ..=1.25);
    show("one Set at a time on its kept-open stream", stream);
    show("one Set from the package", package);
    judge("  that / the stock client's", package.median() / stock.median(), ..=1.0);
    show("one Set from crtbench.aio", aio);
    Ok(())
}

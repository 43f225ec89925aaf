//! What a Set costs the server in figures that a noisy machine does not move.

use std::fs;
use std::time::Duration;

use anyhow::Context;

use crate::process::{Place, buses};
use crate::samples::{Samples, show};
use crate::single;

/// Enough for several passes of the index and checkpoints.
const SETS: usize = 2048;

/// A program that runs the server, and writes its count to a file at the end.
struct Counter {
    what: &'static str,
    command: &'static [&'static str],
    /// What marks the line, and which of its words is the count.
    place: (&'static str, usize),
}

const STRACE: &[&str] = &["strace", "-DfcqU", "calls,name", "-o", "FILE"];
const COUNTERS: [Counter; 3] = [
    Counter { what: "system calls", command: STRACE, place: ("total", 0) },
    Counter { what: "  of which pwrite", command: STRACE, place: ("pwrite64", 0) },
    Counter {
        what: "instructions",
        command: &["valgrind", "--quiet", "--tool=callgrind", "--callgrind-out-file=FILE"],
        place: ("summary:", 1),
    },
];

pub async fn run(place: &Place) -> anyhow::Result<()> {
    for (index, counter) in COUNTERS.iter().enumerate() {
        // The difference leaves out the start-up.
        let none = count(place, counter, &format!("none{index}"), 0).await?;
        let many = count(place, counter, &format!("many{index}"), SETS).await?;
        show(
            &format!("{}, for each Set", counter.what),
            format!("{:.1}", (many - none) / SETS as f64),
        );
    }
    Ok(())
}

async fn count(place: &Place, counter: &Counter, name: &str, sets: usize) -> anyhow::Result<f64> {
    let file = place.path(name);
    let words = counter.command.iter().map(|word| word.replace("FILE", &file.to_string_lossy()));
    let counted = place.under(words);
    let server = counted.ready(name, &buses(&["stv6888"], 100_000)).await?;
    let device = server.bench.device("d0");
    Samples::default().take(sets, async || single::set(&device).await).await?;
    drop(server);
    // strace writes after the server has gone.
    tokio::time::sleep(Duration::from_secs(1)).await;
    let (text, (mark, word)) = (fs::read_to_string(file)?, counter.place);
    let line = text.lines().find(|line| line.split_whitespace().any(|each| each == mark));
    Ok(line.and_then(|line| line.split_whitespace().nth(word)).context("no count")?.parse()?)
}

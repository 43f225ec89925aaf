//! The command that `align --meter` runs for each reading.

use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, ensure};
use crtbench_client::{Reading, v1};
use serde_json::json;
use tokio::io::{self, AsyncReadExt};
use tokio::process::{ChildStderr, ChildStdout};
use tokio::time::timeout;

use crate::process_tree::ProcessTree;
use crate::shell;

/// Bytes that a meter may print.
const MOST_OUTPUT: usize = 64 * 1024;
/// For what is still in the pipes at the command's exit. A child that it left may never close them.
const DRAIN_TIME: Duration = Duration::from_millis(100);

/// Dropping the future ends the command, with its children.
pub async fn read(
    command: &str,
    server: &str,
    device: &str,
    ask: &v1::MeterAsk,
) -> anyhow::Result<Reading> {
    let mut shell = shell::command(command);
    shell.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    shell.env("CRTBENCH_SERVER", server).env("CRTBENCH_DEVICE", device);
    shell.env("CRTBENCH_SERIAL", &ask.unit).env("CRTBENCH_MODE", &ask.mode);
    shell.env("CRTBENCH_SETTINGS", json!(ask.settings).to_string());
    let mut tree = ProcessTree::spawn(&mut shell)
        .with_context(|| format!("cannot run {}", shell.as_std().get_program().display()))?;
    let (mut stdout, stderr) = tree.take_pipes().context("no pipe")?;
    let relaying = tokio::spawn(relay(stderr));

    let mut output = Vec::new();
    let status = tokio::select! {
        status = tree.wait() => status?,
        collected = collect(&mut stdout, &mut output) => {
            collected?;
            tree.wait().await?
        }
    };
    let (rest, _) = tokio::join!(
        timeout(DRAIN_TIME, collect(&mut stdout, &mut output)),
        timeout(DRAIN_TIME, relaying)
    );
    rest.unwrap_or(Ok(()))?;
    ensure!(status.success(), "the command ended with {status}");
    parse(&String::from_utf8_lossy(&output))
}

/// Reads to the end. Dropping the future loses nothing.
async fn collect(stdout: &mut ChildStdout, output: &mut Vec<u8>) -> anyhow::Result<()> {
    while stdout.read_buf(output).await? > 0 {
        ensure!(output.len() <= MOST_OUTPUT, "it printed more than {} KiB", MOST_OUTPUT / 1024);
    }
    Ok(())
}

/// Relayed, so that a child which outlives `crtbench` does not hold its caller's pipe open.
async fn relay(mut stderr: ChildStderr) {
    if io::copy(&mut stderr, &mut io::stderr()).await.is_err() {
        // Our own reader has gone. Closing the meter's pipe too would kill it with SIGPIPE.
        let _ = io::copy(&mut stderr, &mut io::sink()).await;
    }
}

/// A value that is not a number is left out, and the server then names it if it is a target.
fn parse(output: &str) -> anyhow::Result<Reading> {
    let output = output.trim_start_matches('\u{feff}').trim();
    let object: serde_json::Map<_, _> = serde_json::from_str(output).with_context(|| {
        let shown: String = output.chars().take(120).collect();
        format!("it printed `{shown}`, which is not one JSON object of finite numbers")
    })?;
    Ok(object.into_iter().filter_map(|(name, value)| Some((name, value.as_f64()?))).collect())
}

#[test]
fn only_numbers_are_taken_from_one_object() {
    let reading = parse("\u{feff} {\"x\": 3e-1, \"y\": null, \"z\": \"1\"}\r\n").unwrap();
    assert_eq!(reading, [("x".into(), 0.3)].into());
    for bad in ["", "[1]", "{\"x\": NaN}", "{\"x\": 1e999}", "{\"x\": 1}\n{\"x\": 2}"] {
        assert!(parse(bad).unwrap_err().to_string().contains("not one JSON object"));
    }
}

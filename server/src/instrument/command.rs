//! Meters and generators of kind `command`, which is run once for each reading or pattern.

use std::collections::BTreeMap;
use std::io;
use std::process::{ExitStatus, Stdio};

use crtbench_proto::v1::Prompt;
use tokio::io::AsyncReadExt;
use tokio::process::{ChildStderr, ChildStdout};

use super::Sample;
use super::error::{last_lines, quote};
use super::process::{self, Group};
use crate::chip::Settings;
use crate::config::ShellCommand;

/// Bytes that a meter's command may print.
const OUTPUT_SIZE: usize = 64 * 1024;
/// Bytes kept from the end of its standard error.
const ERRORS_SIZE: usize = 4096;

/// A command that is under way.
pub(super) struct Run {
    group: Group,
    output: Option<ChildStdout>,
    errors: Option<ChildStderr>,
    printed: Vec<u8>,
    complaints: Vec<u8>,
}

impl Run {
    pub fn meter(command: &ShellCommand, about: &Prompt, codes: &Settings) -> Result<Self, String> {
        Self::start(command, about, codes, Stdio::piped())
    }

    pub fn generator(
        command: &ShellCommand,
        about: &Prompt,
        codes: &Settings,
    ) -> Result<Self, String> {
        Self::start(command, about, codes, Stdio::null())
    }

    fn start(
        command: &ShellCommand,
        about: &Prompt,
        codes: &Settings,
        output: Stdio,
    ) -> Result<Self, String> {
        let mut group = Group::start(
            process::shell(command)
                .env("CRTBENCH_PATTERN", &about.pattern)
                .env("CRTBENCH_MODE", &about.mode)
                .env("CRTBENCH_SERIAL", &about.unit)
                .env("CRTBENCH_DEVICE", &about.device)
                .env("CRTBENCH_SETTINGS", serde_json::json!(codes).to_string())
                .stdin(Stdio::null())
                .stdout(output)
                .stderr(Stdio::piped()),
        )?;
        let (output, errors) = (group.leader.stdout.take(), group.leader.stderr.take());
        Ok(Self { group, output, errors, printed: Vec::new(), complaints: Vec::new() })
    }

    /// Waits for a meter's command, and takes what it printed.
    pub async fn reading(&mut self) -> Result<Sample, String> {
        self.finish().await?;
        let values = serde_json::from_slice::<BTreeMap<String, f64>>(&self.printed).ok();
        let values = values.filter(|values| !values.is_empty()).ok_or_else(|| {
            format!(
                "its command must print one JSON object of numbers, such as {{\"x\": 0.313}}, but \
                 printed `{}`{}",
                quote(&String::from_utf8_lossy(&self.printed)),
                self.last_words()
            )
        })?;
        Ok(Sample { values, ..Sample::default() })
    }

    /// Waits for the command to succeed. A child of it may keep the pipes open for longer.
    pub async fn finish(&mut self) -> Result<(), String> {
        let status = self.exit().await.map_err(|error| format!("its command failed: {error}"))?;
        if status.success() {
            return Ok(());
        }
        Err(format!("its command failed ({status}){}", self.last_words()))
    }

    async fn exit(&mut self) -> io::Result<ExitStatus> {
        loop {
            let mut status = None;
            tokio::select! {
                exited = self.group.leader.wait() => {
                    status = Some(exited?);
                    if let Some(pipe) = &self.output {
                        self.printed.extend(process::waiting_bytes(pipe)?);
                    }
                    if let Some(pipe) = &self.errors {
                        self.complaints.extend(process::waiting_bytes(pipe)?);
                    }
                }
                read = read_some(&mut self.output, &mut self.printed) => read?,
                read = read_some(&mut self.errors, &mut self.complaints) => read?,
            }
            self.complaints.drain(..self.complaints.len().saturating_sub(ERRORS_SIZE));
            if self.printed.len() > OUTPUT_SIZE {
                return Err(io::Error::other(format!("it printed over {OUTPUT_SIZE} bytes")));
            }
            if let Some(status) = status {
                return Ok(status);
            }
        }
    }

    /// What to say of a command that has run out of time.
    pub fn timeout_advice(&self) -> String {
        format!(
            "its command was ended. If it needs longer, raise `timeout_ms`{}",
            self.last_words()
        )
    }

    fn last_words(&self) -> String {
        let lines = last_lines(&String::from_utf8_lossy(&self.complaints));
        if lines.is_empty() { lines } else { format!(". It said: {lines}") }
    }

    /// Lets a viewer that the command has started stay on the screen.
    pub fn leave_running(self) {
        self.group.leave_running();
        // If nobody read this, the viewer's next complaint would block it or kill it.
        if let Some(mut errors) = self.errors {
            tokio::spawn(async move { tokio::io::copy(&mut errors, &mut tokio::io::sink()).await });
        }
    }
}

/// Once the pipe has ended, this never returns.
async fn read_some(
    pipe: &mut Option<impl AsyncReadExt + Unpin>,
    bytes: &mut Vec<u8>,
) -> io::Result<()> {
    let Some(open) = pipe else { return std::future::pending().await };
    bytes.reserve(1024);
    if open.read_buf(bytes).await? == 0 {
        *pipe = None;
    }
    Ok(())
}

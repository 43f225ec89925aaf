//! The server, as a process of its own.

use std::ffi::OsString;
use std::fmt::Write;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::rc::Rc;
use std::{env, fs};

use anyhow::{Context, ensure};
use crtbench_client::Bench;
use tempfile::TempDir;

/// The server's binary, and a folder for its files.
pub struct Place {
    /// The binary, after any program that is to run it.
    command: Vec<OsString>,
    folder: Rc<TempDir>,
}

impl Place {
    pub fn new(folder: &Path) -> anyhow::Result<Self> {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--quiet", "--release", "--bin", "crtbench-server"]);
        // Some build scripts run again if these change.
        let is_own =
            |name: &String| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
        env::vars()
            .map(|(name, _)| name)
            .filter(is_own)
            .for_each(|name| _ = cargo.env_remove(name));
        ensure!(cargo.status()?.success(), "cannot build the server");
        let binary = env::current_exe()?.with_file_name("crtbench-server");
        let folder = Rc::new(tempfile::tempdir_in(fs::canonicalize(folder)?)?);
        Ok(Self { command: vec![binary.into()], folder })
    }

    /// The same place, where this program runs the server. It must not change the process's id.
    pub fn under(&self, program: impl IntoIterator<Item = String>) -> Self {
        let command = program.into_iter().map(Into::into).chain(self.command.clone());
        Self { command: command.collect(), folder: self.folder.clone() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Starts a server whose station and log have this name, and waits until it answers.
    pub async fn start(&self, name: &str, config: &str) -> anyhow::Result<Server> {
        let path = self.path(&format!("{name}.toml"));
        let top = format!("station = '{name}'\nlisten = '127.0.0.1:0'\ndatabase = '{name}.db'\n");
        fs::write(&path, top + config)?;
        let mut command = Command::new(&self.command[0]);
        command.args(&self.command[1..]);
        command.arg("--config").arg(path).env("RUST_LOG", "error").stdout(Stdio::piped());
        let mut process =
            Process(command.spawn().with_context(|| format!("cannot run {:?}", self.command[0]))?);
        let mut greeting = String::new();
        BufReader::new(process.0.stdout.as_mut().context("no pipe")?).read_line(&mut greeting)?;
        let url =
            greeting.split_once("listening on ").context("the server did not start")?.1.trim();
        Ok(Server { bench: Bench::connect(url).await?, url: url.to_owned(), process })
    }

    /// As `start`, with every device initialized.
    pub async fn ready(&self, name: &str, config: &str) -> anyhow::Result<Server> {
        let server = self.start(name, config).await?;
        for device in server.bench.devices().await?.devices {
            server.bench.device(device.name).initialize([]).await?;
        }
        Ok(server)
    }
}

/// One bus for each chip, with devices named `d0`, `d1` and so on. A clock of 0 takes no time.
pub fn buses(chips: &[&str], clock_hz: u32) -> String {
    let clock = if clock_hz == 0 { String::new() } else { format!("clock_hz = {clock_hz}") };
    chips.iter().enumerate().fold(String::new(), |mut text, (index, chip)| {
        let _ = writeln!(text, "[[bus]]\nname = 'b{index}'\nsim = true\n{clock}");
        let _ = writeln!(text, "[[device]]\nname = 'd{index}'\nchip = '{chip}'\nbus = 'b{index}'");
        text
    })
}

pub struct Server {
    pub bench: Bench,
    pub url: String,
    process: Process,
}

impl Server {
    /// Megabytes in memory now.
    pub fn resident(&self) -> anyhow::Result<f64> {
        Ok(self.counter("status", "VmRSS:")? * 1024.0 / 1e6)
    }

    /// The most megabytes that it has ever had in memory.
    pub fn peak_resident(&self) -> anyhow::Result<f64> {
        Ok(self.counter("status", "VmHWM:")? * 1024.0 / 1e6)
    }

    /// Bytes that it has sent to the disk so far.
    pub fn written(&self) -> anyhow::Result<f64> {
        self.counter("io", "write_bytes:")
    }

    fn counter(&self, file: &str, label: &str) -> anyhow::Result<f64> {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.process.0.id()))?;
        let mut words = text.split_whitespace().skip_while(|&word| word != label);
        Ok(words.nth(1).with_context(|| format!("the kernel gives no {label}"))?.parse()?)
    }
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = Command::new("kill").arg(self.0.id().to_string()).status();
        let _ = self.0.wait();
    }
}

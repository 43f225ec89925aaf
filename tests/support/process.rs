//! The real binaries.

use std::io::{BufRead, BufReader, Read};
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, ExitStatus, Stdio};
use std::sync::LazyLock;

use rustix::process::{Pid, Signal, kill_process};

use super::{Bench, Folder};

/// Cargo builds another package's binaries for a test only when asked.
static BUILT: LazyLock<PathBuf> = LazyLock::new(|| {
    let mut cargo = Command::new(env!("CARGO"));
    // All targets have the features that the tests were built with, so nothing is built twice.
    cargo.args(["build", "--quiet", "--workspace", "--all-targets"]);
    cargo.args((!cfg!(debug_assertions)).then_some("--release"));
    // Some build scripts run again if these change.
    for (name, _) in std::env::vars()
        .filter(|(name, _)| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_"))
    {
        cargo.env_remove(name);
    }
    assert!(cargo.current_dir(env!("CARGO_MANIFEST_DIR")).status().unwrap().success());
    std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned()
});

pub fn binary(name: &str) -> Command {
    let mut command = Command::new(BUILT.join(name));
    command.env_clear().stdin(Stdio::null());
    command
}

/// Runs the CLI, and gives its standard output, or else its standard error.
pub fn crtbench(url: &str, line: &str) -> Result<String, String> {
    let output =
        binary("crtbench").env("CRTBENCH_SERVER", url).args(line.split(' ')).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

/// A child process, which is killed when this is dropped.
pub struct Process {
    child: Child,
    out: BufReader<ChildStdout>,
    pub url: String,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        Self { out: BufReader::new(child.stdout.take().unwrap()), child, url: String::new() }
    }

    /// A server that is listening, or else what it said as it gave up.
    pub fn try_server(command: &mut Command) -> Result<Self, String> {
        let mut server = Self::spawn(command.env("RUST_LOG", "error"));
        if let Some((_, url)) = server.line().split_once("listening on ") {
            server.url = url.trim().to_owned();
            return Ok(server);
        }
        let mut complaint = String::new();
        server.child.stderr.take().unwrap().read_to_string(&mut complaint).unwrap();
        assert!(!server.child.wait().unwrap().success());
        Err(complaint)
    }

    pub fn command(folder: &Folder) -> Command {
        let mut command = binary("crtbench-server");
        command.arg("--config").arg(folder.path("bench.toml"));
        command
    }

    pub fn server(folder: &Folder) -> Self {
        Self::try_server(&mut Self::command(folder)).unwrap()
    }

    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.out.read_line(&mut line).unwrap();
        line
    }

    pub async fn connect(&self) -> Bench {
        Bench::connect(&self.url).await.unwrap()
    }

    pub fn run(&self, line: &str) -> Result<String, String> {
        crtbench(&self.url, line)
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn terminate(mut self) -> ExitStatus {
        kill_process(self.pid(), Signal::TERM).unwrap();
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

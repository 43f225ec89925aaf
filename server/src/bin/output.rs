//! What a running server prints. No thread that serves the bench waits for a reader of it.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use crtbench_server::metrics::count_dropped_log_line;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

use crate::spool::Spool;

/// Bytes that may wait for standard error: a couple of thousand lines.
const CAPACITY: usize = 256 << 10;
/// At shutdown the audit log prints every entry that it could not record, all at once.
const SHUTDOWN_CAPACITY: usize = 64 << 20;
/// How long a slow reader can hold up the exit.
const EXIT_WAIT: Duration = Duration::from_secs(10);
/// Shorter, because a server that has panicked may have left a device unwatched.
const PANIC_WAIT: Duration = Duration::from_secs(1);

pub struct Output {
    out: Arc<Spool>,
    errors: Arc<Spool>,
}

impl Output {
    /// Takes over the log's lines and the report of a panic.
    pub fn install() -> io::Result<Self> {
        let out = Spool::start(io::stdout(), CAPACITY, || ())?;
        let errors = Spool::start(io::stderr(), CAPACITY, count_dropped_log_line)?;
        let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into());
        // The driver's own messages can quote a password.
        let quiet_driver = "sqlx_postgres=off".parse().expect("it is well formed");
        tracing_subscriber::fmt()
            .with_env_filter(filter.from_env_lossy().add_directive(quiet_driver))
            .with_target(false)
            .with_writer(errors.clone())
            // Those would go straight to standard error.
            .log_internal_errors(false)
            .init();
        abort_on_panic(errors.clone());
        Ok(Self { out, errors })
    }

    /// To standard output.
    pub fn print(&self, text: &[u8]) {
        self.out.push(text);
    }

    /// Makes room for the last lines, which may be the only trace of a Stop.
    pub fn begin_shutdown(&self) {
        self.errors.set_capacity(SHUTDOWN_CAPACITY);
    }

    /// Adds the error that ended the server, if any, and gives each stream a chance to catch up.
    pub fn finish(self, error: Option<&anyhow::Error>) {
        if let Some(error) = error {
            self.errors.set_capacity(usize::MAX);
            self.errors.push(format!("error: {error}\n").as_bytes());
        }
        self.errors.drain(EXIT_WAIT);
        self.out.drain(EXIT_WAIT);
    }
}

/// A device whose task had died would go unwatched, but a dead server is noticed and restarted.
fn abort_on_panic(errors: Arc<Spool>) {
    std::panic::set_hook(Box::new(move |panic| {
        let (thread, backtrace) = (std::thread::current(), Backtrace::capture());
        let mut report = format!("thread '{}' {panic}\n", thread.name().unwrap_or("<unnamed>"));
        if backtrace.status() == BacktraceStatus::Captured {
            report += &backtrace.to_string();
        }
        errors.set_capacity(usize::MAX);
        errors.push(report.as_bytes());
        errors.drain(PANIC_WAIT);
        std::process::abort();
    }));
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;
    use std::process::Stdio;

    use rustix::process::{Resource, Rlimit, Signal, setrlimit};
    use tokio::process::Command;

    use super::*;

    /// No request makes the server panic, so this test runs itself as a child that does.
    #[tokio::test]
    async fn a_panic_is_reported_if_it_can_be_and_aborts_either_way() {
        const LINES: &str = "CRTBENCH_LINES_BEFORE_PANIC";
        if let Ok(lines) = std::env::var(LINES) {
            setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) }).unwrap();
            Output::install().unwrap();
            (0..lines.parse().unwrap()).for_each(|line: u32| tracing::error!(line));
            panic!("on purpose");
        }
        // The second fills the pipe, which is read only afterwards.
        for (lines, is_reported) in [("1", true), ("20000", false)] {
            let (reader, errors) = io::pipe().unwrap();
            let mut child = Command::new(std::env::current_exe().unwrap())
                .args(["a_panic_is_reported", "--nocapture"])
                .env_clear()
                .env(LINES, lines)
                .stdout(Stdio::null())
                .stderr(errors)
                .kill_on_drop(true)
                .spawn()
                .unwrap();
            let status = tokio::time::timeout(Duration::from_secs(30), child.wait()).await;
            assert_eq!(status.unwrap().unwrap().signal(), Some(Signal::ABORT.as_raw()));
            assert_eq!(io::read_to_string(reader).unwrap().contains("on purpose"), is_reported);
        }
    }
}

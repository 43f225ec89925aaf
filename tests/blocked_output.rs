//! The real binary, with its output going to pipes that are full.

use std::collections::HashSet;
use std::io::{self, BufRead, BufReader, PipeReader, PipeWriter, Write};
use std::net::SocketAddr;
use std::process::{ExitStatus, Stdio};

use rustix::fs::{OFlags, fcntl_setfl};
use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::process::{Child, Command};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::support::*;

/// A write to it blocks for as long as the reader is kept and not read.
fn full_pipe() -> (PipeReader, PipeWriter) {
    let (reader, mut writer) = io::pipe().unwrap();
    fcntl_setfl(&writer, OFlags::NONBLOCK).unwrap();
    let full = std::iter::repeat_with(|| writer.write(b"\n")).find_map(Result::err).unwrap();
    assert_eq!(full.kind(), io::ErrorKind::WouldBlock);
    fcntl_setfl(&writer, OFlags::empty()).unwrap();
    (reader, writer)
}

/// A server whose address is known without its greeting.
struct Server {
    child: Child,
    address: SocketAddr,
    /// Bound but not listening, which keeps the port for the server.
    _reservation: TcpSocket,
}

impl Server {
    fn spawn(
        folder: &Folder,
        level: &str,
        out: impl Into<Stdio>,
        errors: impl Into<Stdio>,
    ) -> Self {
        let reservation = TcpSocket::new_v4().unwrap();
        reservation.set_reuseaddr(true).unwrap();
        reservation.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let address = reservation.local_addr().unwrap();
        let mut command = Command::from(Process::command(folder));
        command.args(["--listen", &address.to_string()]).env("RUST_LOG", level);
        let child = command.stdout(out).stderr(errors).kill_on_drop(true).spawn().unwrap();
        Self { child, address, _reservation: reservation }
    }

    async fn connect(&self) -> Bench {
        until("the server", async || TcpStream::connect(self.address).await.is_ok()).await;
        Bench::connect(self.address.to_string()).await.unwrap()
    }

    async fn dropped_lines(&self) -> u64 {
        let (mut stream, mut page) =
            (TcpStream::connect(self.address).await.unwrap(), String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\nHost: localhost\r\n\r\n").await.unwrap();
        stream.read_to_string(&mut page).await.unwrap();
        let name = "crtbench_log_lines_dropped_total ";
        page.lines().find_map(|line| line.strip_prefix(name)).unwrap().parse().unwrap()
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().unwrap().cast_signed()).unwrap()
    }

    async fn exit(mut self) -> ExitStatus {
        timeout(PATIENCE, self.child.wait()).await.expect("the server never exited").unwrap()
    }

    async fn terminate(self) -> ExitStatus {
        kill_process(self.pid(), Signal::TERM).unwrap();
        self.exit().await
    }
}

async fn running(bench: &Bench, name: &str) -> Device {
    let device = bench.device(name);
    device.initialize([]).await.unwrap();
    device.start().await.unwrap();
    device
}

/// A trip, a caller and SIGTERM each get their Stop.
async fn stops_everything(server: Server, folder: &Folder) {
    let bench = server.connect().await;
    let tripped = running(&bench, "stv6888").await;
    tripped.inject(TRIP).await.unwrap();
    until("the trip's Stop", async || !outputs_on(&tripped).await).await;

    let device = running(&bench, "stv2216").await;
    folder.forget_sent();
    assert_has(&crtbench(&server.address.to_string(), "stop --all").unwrap(), "stv2216");
    assert!(!outputs_on(&device).await);
    let stop = folder.sent("stv2216");

    device.start().await.unwrap();
    folder.forget_sent();
    assert!(server.terminate().await.success());
    assert_eq!(folder.sent("stv2216"), stop);
}

#[tokio::test]
async fn every_stop_goes_out_while_standard_error_is_blocked() {
    let (folder, (_unread, errors)) = (Folder::new("", ""), full_pipe());
    stops_everything(Server::spawn(&folder, "info", Stdio::null(), errors), &folder).await;
}

#[tokio::test]
async fn every_stop_goes_out_while_the_greeting_is_blocked() {
    let (folder, (_unread, out)) = (Folder::new("", ""), full_pipe());
    stops_everything(Server::spawn(&folder, "info", out, Stdio::null()), &folder).await;
}

#[tokio::test]
async fn a_server_that_cannot_start_exits_though_it_cannot_say_why() {
    let (folder, (_unread, errors)) = (Folder::new("", ""), full_pipe());
    std::fs::write(folder.path("audit.db"), "These are somebody's notes, and no database.")
        .unwrap();
    let server = Server::spawn(&folder, "info", Stdio::null(), errors);
    assert_eq!(server.exit().await.code(), Some(1));
}

#[tokio::test]
async fn dropped_lines_are_counted_and_reported_once_standard_error_is_read() {
    let (folder, (reader, errors)) = (Folder::new("", ""), full_pipe());
    let server = Server::spawn(&folder, "debug", Stdio::null(), errors);
    let bench = server.connect().await;
    until("a dropped line", async || {
        for _ in 0..50 {
            bench.devices().await.unwrap();
        }
        server.dropped_lines().await > 0
    })
    .await;
    let counted = server.dropped_lines().await;

    let report = spawn_blocking(|| {
        let mut lines = BufReader::new(reader).lines().map(Result::unwrap);
        lines.find_map(|line| line.split_once("log lines dropped here: ")?.1.parse::<u64>().ok())
    });
    let reported = timeout(PATIENCE, report).await.unwrap().unwrap().unwrap();
    assert!(reported >= counted, "{reported} of {counted}");
}

#[tokio::test]
async fn every_stop_that_was_never_recorded_reaches_a_healthy_standard_error_at_exit() {
    const STOPS: usize = 2000;
    let (folder, (reader, errors)) = (Folder::new("", ""), io::pipe().unwrap());
    // The limit on a file's size would fail the simulator's own record too.
    folder.edit_config("wire_log = 'stv2216.wire'", "");
    let server = Server::spawn(&folder, "error", Stdio::null(), errors);
    let text = spawn_blocking(|| io::read_to_string(reader).unwrap());
    let device = server.connect().await.device("stv2216");
    device.initialize([]).await.unwrap();
    let full_disk = Rlimit { current: Some(0), maximum: None };
    prlimit(Some(server.pid()), Resource::Fsize, full_disk).unwrap();
    for number in 0..STOPS {
        device.with_reason(format!("<{number}>")).stop().await.unwrap();
    }
    assert!(server.terminate().await.success());

    let text = text.await.unwrap();
    let lost = text.lines().filter(|line| line.contains("never recorded"));
    let numbers = lost.filter_map(|line| Some(line.split_once('<')?.1.split_once('>')?.0));
    assert_eq!(numbers.collect::<HashSet<_>>().len(), STOPS);
    assert!(!text.contains("log lines dropped"));
}

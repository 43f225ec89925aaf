//! A meter that gives literal replies, on a pseudo-terminal or behind a TCP serial server.

use std::collections::VecDeque;
use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::sync::{Arc, Mutex};

use rustix::fs::{Mode, OFlags};
use rustix::pty::{OpenptFlags, openpt, ptsname, unlockpt};
use tempfile::TempDir;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::net::unix::pipe::{Receiver, Sender};
use tokio::task::JoinHandle;

use crate::support::until;

#[derive(Clone, Copy, Debug)]
pub enum Cable {
    Pty,
    Tcp,
}

pub const CABLES: [Cable; 2] = [Cable::Pty, Cable::Tcp];

/// The usual reply to a command, with its ending.
pub type Replies = fn(&str) -> Vec<u8>;

pub enum Act {
    Say(String),
    /// Sends this only when the next command comes, on whatever connection there is by then.
    SayLate(String),
    PullCable,
}

struct Meter {
    usual: Replies,
    /// Each is done once, in place of the usual reply to its command.
    planned: VecDeque<(String, Act)>,
    late: Vec<u8>,
    heard: Vec<String>,
}

pub struct StandIn {
    pub port: String,
    meter: Arc<Mutex<Meter>>,
    task: JoinHandle<()>,
    _folder: TempDir,
}

impl StandIn {
    /// A command ends with `ending`, and with nothing else.
    pub async fn new(cable: Cable, ending: u8, usual: Replies) -> Self {
        let meter = Meter { usual, planned: VecDeque::new(), late: Vec::new(), heard: Vec::new() };
        let (meter, folder) = (Arc::new(Mutex::new(meter)), tempfile::tempdir().unwrap());
        let shared = meter.clone();
        let (port, task) = match cable {
            Cable::Pty => {
                let link = folder.path().join("tty");
                let (port, mut pty) = (link.display().to_string(), Pty::at(&link));
                let serving = async move {
                    loop {
                        serve(&mut pty.input, &mut pty.output, ending, &shared).await;
                        pty = Pty::at(&link);
                    }
                };
                (port, tokio::spawn(serving))
            }
            Cable::Tcp => {
                let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
                let port = format!("tcp://{}", listener.local_addr().unwrap());
                let serving = async move {
                    while let Ok((mut stream, _)) = listener.accept().await {
                        let (input, output) = stream.split();
                        serve(input, output, ending, &shared).await;
                    }
                };
                (port, tokio::spawn(serving))
            }
        };
        Self { port, meter, task, _folder: folder }
    }

    pub fn plan(&self, command: &str, act: Act) {
        self.meter.lock().unwrap().planned.push_back((command.into(), act));
    }

    pub fn say(&self, command: &str, reply: &str) {
        self.plan(command, Act::Say(reply.into()));
    }

    /// The commands since this was last called, with spaces between them.
    pub fn heard(&self) -> String {
        std::mem::take(&mut self.meter.lock().unwrap().heard).join(" ")
    }

    pub async fn until_a_reply_is_held(&self) {
        until("the command", async || !self.meter.lock().unwrap().late.is_empty()).await;
    }
}

impl Drop for StandIn {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Meter {
    /// Nothing, if the cable is pulled.
    fn answer(&mut self, command: &str) -> Option<Vec<u8>> {
        self.heard.push(command.to_owned());
        let mut reply = std::mem::take(&mut self.late);
        let index = self.planned.iter().position(|(planned, _)| planned == command);
        match index.and_then(|index| self.planned.remove(index)).map(|(_, act)| act) {
            None => reply.extend((self.usual)(command)),
            Some(Act::Say(text)) => reply.extend(text.bytes()),
            Some(Act::SayLate(text)) => self.late = text.into(),
            Some(Act::PullCable) => return None,
        }
        Some(reply)
    }
}

async fn serve(
    mut input: impl AsyncRead + Unpin,
    mut output: impl AsyncWrite + Unpin,
    ending: u8,
    meter: &Mutex<Meter>,
) -> Option<()> {
    let mut command = Vec::new();
    loop {
        match input.read_u8().await.ok()? {
            byte if byte == ending => {
                let reply = meter.lock().unwrap().answer(&String::from_utf8_lossy(&command))?;
                output.write_all(&reply).await.ok()?;
                command.clear();
            }
            byte => command.push(byte),
        }
    }
}

struct Pty {
    input: Receiver,
    output: Sender,
    /// While this is open, the server can close the port without hanging the terminal up.
    _port: OwnedFd,
}

impl Pty {
    /// The link stands for the fixed name that udev gives a port.
    fn at(link: &Path) -> Self {
        let master =
            openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        unlockpt(&master).unwrap();
        rustix::io::ioctl_fionbio(&master, true).unwrap();
        let path = ptsname(&master, []).unwrap().into_string().unwrap();
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
        let port = rustix::fs::open(&path, flags, Mode::empty()).unwrap();
        let _ = fs::remove_file(link);
        symlink(path, link).unwrap();
        Self {
            input: Receiver::from_owned_fd_unchecked(master.try_clone().unwrap()).unwrap(),
            output: Sender::from_owned_fd_unchecked(master).unwrap(),
            _port: port,
        }
    }
}

//! Lines of text to and from a meter, on a serial port or over TCP.

use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::io::Errno;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::unix::pipe::{Receiver, Sender};
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::error::Fault;
use super::tty::{self, Framing};
use crate::config::Port;

/// Bytes in a reply. The longest known has under a hundred.
const LINE_LENGTH: usize = 1024;

pub(super) struct Link {
    // These are tokio's only safe way to wait on a descriptor of any kind.
    input: Receiver,
    output: Sender,
    /// It is dropped last, so it is what closes the port.
    _closer: Option<Closer>,
    port: Port,
    command_ending: char,
    unread: Vec<u8>,
}

impl Link {
    pub async fn open(port: &Port, framing: Framing, command_ending: char) -> Result<Self, Fault> {
        let opened = match port.clone() {
            Port::Tty { path, baud } => spawn_blocking(move || tty::open(&path, baud, framing))
                .await
                .unwrap_or_else(|error| Err(error.to_string())),
            Port::Tcp(address) => connect(&address).await.map_err(|error| {
                format!(
                    "cannot connect to {port}: {error}; check the address, that it is switched \
                     on, and that no other program is connected to it"
                )
            }),
        };
        Self::on(opened.map_err(Fault::Broken)?, port, command_ending)
            .map_err(|error| lost(port, &error))
    }

    fn on(descriptor: OwnedFd, port: &Port, command_ending: char) -> io::Result<Self> {
        Ok(Self {
            input: Receiver::from_owned_fd_unchecked(descriptor.try_clone()?)?,
            output: Sender::from_owned_fd_unchecked(descriptor.try_clone()?)?,
            _closer: matches!(port, Port::Tty { .. }).then(|| Closer(Some(descriptor))),
            port: port.clone(),
            command_ending,
            unread: Vec::new(),
        })
    }

    pub async fn send(&mut self, command: &str) -> Result<(), Fault> {
        let line = format!("{command}{}", self.command_ending);
        self.output.write_all(line.as_bytes()).await.map_err(|error| lost(&self.port, &error))
    }

    /// The next line that is not empty. CR or LF ends one.
    pub async fn line(&mut self) -> Result<String, Fault> {
        loop {
            let end = self.unread.iter().position(|byte| b"\r\n".contains(byte));
            if end.unwrap_or(self.unread.len()) > LINE_LENGTH {
                return Err(Fault::Broken(format!(
                    "it sent a line of over {LINE_LENGTH} bytes; check its kind and its baud rate"
                )));
            }
            let Some(end) = end else {
                self.receive().await.map_err(|error| lost(&self.port, &error))?;
                continue;
            };
            let line: Vec<u8> = self.unread.drain(..=end).collect();
            if !line.trim_ascii().is_empty() {
                return Ok(String::from_utf8_lossy(line.trim_ascii()).into_owned());
            }
        }
    }

    async fn receive(&mut self) -> io::Result<()> {
        let mut bytes = [0; LINE_LENGTH];
        match self.input.read(&mut bytes).await? {
            0 => return Err(io::Error::other("the other end closed it")),
            count => self.unread.extend(&bytes[..count]),
        }
        Ok(())
    }

    /// Discards whatever comes, until the meter has been silent for this long.
    pub async fn drain(&mut self, silence: Duration) -> Result<(), Fault> {
        while let Ok(received) = timeout(silence, self.receive()).await {
            received.map_err(|error| lost(&self.port, &error))?;
            self.unread.clear();
        }
        self.unread.clear();
        Ok(())
    }

    /// Whether the meter is still there, and has sent nothing since its last reply but the end of
    /// that line. Anything more may be half of a line, whose rest would pass for a number.
    pub fn is_quiet(&mut self) -> bool {
        let mut bytes = [0; LINE_LENGTH];
        while self.unread.trim_ascii().is_empty() && self.unread.len() < LINE_LENGTH {
            match rustix::io::read(&self.input, &mut bytes) {
                Err(Errno::WOULDBLOCK) => return true,
                Ok(0) | Err(_) => return false,
                Ok(count) => self.unread.extend(&bytes[..count]),
            }
        }
        false
    }
}

/// Closes a serial port on another thread, because that waits for a USB adapter.
struct Closer(Option<OwnedFd>);

impl Drop for Closer {
    fn drop(&mut self) {
        if let (Some(descriptor), Ok(runtime)) = (self.0.take(), Handle::try_current()) {
            runtime.spawn_blocking(move || tty::discard(&descriptor));
        }
    }
}

async fn connect(address: &str) -> io::Result<OwnedFd> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(stream.into_std()?.into())
}

fn lost(port: &Port, error: &io::Error) -> Fault {
    Fault::Broken(format!(
        "the connection to {port} was lost ({error}); check the cable and the power. The next \
         reading connects again"
    ))
}

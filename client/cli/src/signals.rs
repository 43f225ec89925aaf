//! The ways in which the system asks this command to end.

use std::io;

/// Once this exists, none of them ends the process by itself.
pub struct Signals {
    listeners: system::Listeners,
    received: Option<&'static str>,
}

impl Signals {
    pub fn catch() -> io::Result<Self> {
        Ok(Self { listeners: system::listen()?, received: None })
    }

    /// Waits for the first one, and names it. From then on it returns at once.
    pub async fn received(&mut self) -> &'static str {
        let (interrupt, terminate, hang_up) = &mut self.listeners;
        let name = match self.received {
            Some(name) => name,
            None => tokio::select! {
                _ = interrupt.recv() => "Ctrl-C",
                _ = terminate.recv() => system::TERMINATE,
                _ = hang_up.recv() => "the closing of its terminal",
            },
        };
        self.received.insert(name)
    }
}

#[cfg(not(windows))]
mod system {
    use tokio::signal::unix::{Signal, SignalKind, signal};

    pub const TERMINATE: &str = "SIGTERM";
    pub type Listeners = (Signal, Signal, Signal);

    pub fn listen() -> std::io::Result<Listeners> {
        let interrupt = signal(SignalKind::interrupt())?;
        Ok((interrupt, signal(SignalKind::terminate())?, signal(SignalKind::hangup())?))
    }
}

#[cfg(windows)]
mod system {
    use tokio::signal::windows::{CtrlBreak, CtrlC, CtrlClose, ctrl_break, ctrl_c, ctrl_close};

    pub const TERMINATE: &str = "Ctrl-Break";
    pub type Listeners = (CtrlC, CtrlBreak, CtrlClose);

    pub fn listen() -> std::io::Result<Listeners> {
        Ok((ctrl_c()?, ctrl_break()?, ctrl_close()?))
    }
}

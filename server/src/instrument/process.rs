//! A configured command, in a process group of its own.

use std::io;
use std::os::fd::AsFd;

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::process::{Child, Command};

use crate::config::ShellCommand;

/// Nothing from a request may become part of `line`.
pub(super) fn shell(ShellCommand { line, folder }: &ShellCommand) -> Command {
    let mut shell = Command::new("/bin/sh");
    shell.arg("-c").arg(line).current_dir(folder).process_group(0);
    shell
}

/// A process that is killed with its children when this is dropped.
pub(super) struct Group {
    pub leader: Child,
    id: Option<Pid>,
}

impl Group {
    pub fn start(shell: &mut Command) -> Result<Self, String> {
        let leader = shell.spawn().map_err(|error| format!("its command cannot start: {error}"))?;
        let id = leader.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
        Ok(Self { leader, id })
    }

    /// Lets whatever the command has started run on.
    pub fn leave_running(mut self) {
        self.id = None;
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            // It fails only if they have all gone already.
            let _ = kill_process_group(id, Signal::KILL);
        }
    }
}

/// What is in one of tokio's pipes now. It asks the kernel, which knows sooner than tokio does.
pub(super) fn waiting_bytes(pipe: impl AsFd) -> io::Result<Vec<u8>> {
    let count = rustix::io::ioctl_fionread(&pipe)?;
    let mut bytes = vec![0; usize::try_from(count).map_err(io::Error::other)?];
    let count = if bytes.is_empty() { 0 } else { rustix::io::read(&pipe, &mut bytes)? };
    bytes.truncate(count);
    Ok(bytes)
}

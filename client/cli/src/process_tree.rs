//! A child process that can be ended together with its own children.

use std::io;
use std::process::ExitStatus;

use system::Guard;
use tokio::process::{Child, ChildStderr, ChildStdout, Command};

/// Dropping it before the process has exited ends the process and its descendants. What a process
/// leaves running when it exits by itself, such as a meter's daemon, is left alone.
pub struct ProcessTree {
    // First, because Windows can find the descendants only while their parent lives.
    guard: Guard,
    child: Child,
}

impl ProcessTree {
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        let (guard, child) = Guard::spawn(command.kill_on_drop(true))?;
        Ok(Self { guard, child })
    }

    pub fn take_pipes(&mut self) -> Option<(ChildStdout, ChildStderr)> {
        self.child.stdout.take().zip(self.child.stderr.take())
    }

    pub async fn wait(&mut self) -> io::Result<ExitStatus> {
        let status = self.child.wait().await?;
        self.guard.disarm();
        Ok(status)
    }
}

#[cfg(not(windows))]
mod system {
    use std::io;
    use std::os::unix::process::CommandExt;
    use std::process::{self, Stdio};

    use tokio::process::{Child, Command};

    /// The signals are ignored because the whole group gets them, as when one member reads the
    /// terminal or runs `kill 0`.
    const SCRIPT: &str = "trap '' HUP INT TERM TTIN TTOU; read -r line; kill -s KILL 0";

    /// A shell that leads the child's process group, and kills the group once its input closes.
    /// That happens however `crtbench` ends, so no signal has to be caught.
    pub struct Guard(process::Child);

    impl Guard {
        pub fn spawn(command: &mut Command) -> io::Result<(Self, Child)> {
            let mut shell = process::Command::new("sh");
            shell.args(["-c", SCRIPT]).process_group(0);
            shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
            let guard = Self(shell.spawn()?);
            let group = guard.0.id().try_into().map_err(io::Error::other)?;
            Ok((guard, command.process_group(group).spawn()?))
        }

        pub fn disarm(&mut self) {
            let _ = self.0.kill();
        }
    }

    impl Drop for Guard {
        fn drop(&mut self) {
            // This closes its input first.
            let _ = self.0.wait();
        }
    }
}

#[cfg(windows)]
mod system {
    use std::io;
    use std::process::{self, Stdio};

    use tokio::process::{Child, Command};

    /// The id of a process for `taskkill`. Ctrl-C needs no help, since it reaches every process of
    /// the console.
    pub struct Guard(Option<u32>);

    impl Guard {
        pub fn spawn(command: &mut Command) -> io::Result<(Self, Child)> {
            let child = command.spawn()?;
            Ok((Self(child.id()), child))
        }

        pub fn disarm(&mut self) {
            self.0 = None;
        }
    }

    impl Drop for Guard {
        fn drop(&mut self) {
            let Some(id) = self.0 else { return };
            let mut taskkill = process::Command::new("taskkill");
            taskkill.args(["/T", "/F", "/PID", &id.to_string()]);
            let _ = taskkill.stdout(Stdio::null()).stderr(Stdio::null()).status();
        }
    }
}

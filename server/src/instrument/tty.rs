//! Opens a serial port.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{FlockOperation, Mode, OFlags, flock};
use rustix::io::Errno;
use rustix::termios::{
    ControlModes, InputModes, OptionalActions, QueueSelector, tcflush, tcgetattr, tcsetattr,
};

/// A connection that has just been given up may take a moment to let go of the port.
const LOCK_TRIES: u32 = 50;
const LOCK_PAUSE: Duration = Duration::from_millis(10);
/// The major numbers of Linux's pseudo-terminals.
const PTY_MAJORS: std::ops::RangeInclusive<u32> = 136..=143;

/// Data bits, parity, stop bits and flow control.
#[derive(Clone, Copy)]
pub(super) enum Framing {
    EightNoneOne,
    SevenEvenTwo,
    SevenEvenTwoRtsCts,
}

/// This blocks, for as long as a USB adapter takes. The descriptor that it gives does not.
pub(super) fn open(path: &Path, baud: u32, framing: Framing) -> Result<OwnedFd, String> {
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let opened = rustix::fs::open(path, flags, Mode::empty()).and_then(|port| {
        // First, so that no setting changes under another user of the port.
        lock(&port)?;
        set_up(&port, baud, framing)?;
        Ok(port)
    });
    opened.map_err(|error| {
        let advice = match error {
            Errno::ACCESS | Errno::PERM => {
                "put the server's user in the port's group, and allow the port to the service, as \
                 instruments.md shows"
            }
            Errno::WOULDBLOCK | Errno::BUSY => "another program is using it, so close that",
            Errno::NOTTY => "it is not a serial port, so correct `port`",
            Errno::INVAL => "it does not take this meter's baud rate or framing",
            _ => "check that the meter is plugged in and switched on",
        };
        format!("cannot open {}: {error}; {advice}", path.display())
    })
}

fn lock(port: &OwnedFd) -> Result<(), Errno> {
    for _ in 0..LOCK_TRIES {
        match flock(port, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::WOULDBLOCK) => std::thread::sleep(LOCK_PAUSE),
            done => return done,
        }
    }
    Err(Errno::WOULDBLOCK)
}

fn set_up(port: &OwnedFd, baud: u32, framing: Framing) -> Result<(), Errno> {
    use ControlModes as Control;
    let mut settings = tcgetattr(port)?;
    settings.make_raw();
    settings.set_speed(baud)?;
    // A byte with the wrong parity then arrives as a NUL, and not as another digit or as none.
    settings.input_modes = InputModes::INPCK;
    let seven_even_two = Control::CS7 | Control::PARENB | Control::CSTOPB;
    // A pseudo-terminal has no wire, and may refuse any framing but the plainest.
    let is_pty = PTY_MAJORS.contains(&rustix::fs::major(rustix::fs::fstat(port)?.st_rdev));
    let modes = match if is_pty { Framing::EightNoneOne } else { framing } {
        Framing::EightNoneOne => Control::CS8,
        Framing::SevenEvenTwo => seven_even_two,
        Framing::SevenEvenTwoRtsCts => seven_even_two | Control::CRTSCTS,
    };
    settings.control_modes -=
        Control::CSIZE | seven_even_two | Control::PARODD | Control::CMSPAR | Control::CRTSCTS;
    settings.control_modes |= modes | Control::CLOCAL | Control::CREAD;
    tcsetattr(port, OptionalActions::Now, &settings)?;
    discard(port);
    Ok(())
}

/// Drops what is unread or unsent. Closing a port waits for unsent bytes, even if none can go.
pub(super) fn discard(port: &OwnedFd) {
    // It fails on a socket, and on a port that has been unplugged.
    let _ = tcflush(port, QueueSelector::IOFlush);
}

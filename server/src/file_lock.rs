//! The lock that keeps other servers from a log or a bus.

use std::fs::{File, TryLockError};

/// It lasts until it is dropped.
#[derive(Debug)]
pub(crate) struct FileLock(File);

impl FileLock {
    pub fn take(file: File) -> Result<Self, TryLockError> {
        file.try_lock().map(|()| Self(file))
    }
}

impl Drop for FileLock {
    /// Closing is not enough: a child that any thread is starting shares the lock until its exec.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

#[cfg(test)]
mod tests {
    use std::process::{Command, Stdio};

    use super::*;

    #[test]
    fn a_child_that_inherited_the_lock_does_not_keep_it() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let take = || FileLock::take(file.reopen().unwrap());
        let first = take().unwrap();
        // Any child has such a copy between its fork and its exec. This one keeps it.
        let inherited = first.0.try_clone().unwrap();
        let mut child =
            Command::new("cat").stdin(Stdio::piped()).stdout(inherited).spawn().unwrap();
        assert!(take().is_err());

        drop(first);
        let second = take();
        assert!(child.wait().unwrap().success());
        assert!(second.is_ok());
    }
}

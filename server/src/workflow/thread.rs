//! The thread for work that can take long, so that it never holds up a Stop.

use std::thread;

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::{CancellationToken, DropGuard};

/// A main thread's. In a debug build, a run that asks the line for a report needs more than the usual
/// 2 MiB. Only the pages that are used take memory.
const STACK_SIZE: usize = 8 * 1024 * 1024;
/// Low, but not so low that a busy machine starves the thread.
const NICENESS: i32 = 10;

/// Its tasks end when it is dropped.
pub(crate) struct WorkThread {
    handle: Handle,
    _running: DropGuard,
}

impl WorkThread {
    pub fn start() -> Self {
        Self::named("workflows")
    }

    /// One that gives way to every other thread.
    pub fn yielding(name: &str) -> Self {
        let thread = Self::named(name);
        thread.handle.spawn(async {
            // Linux keeps a priority for each thread, and the threads that this one starts get it too.
            let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS);
        });
        thread
    }

    fn named(name: &str) -> Self {
        let runtime = Builder::new_current_thread().enable_all().build();
        let runtime = runtime.expect("a server that is starting has descriptors to spare");
        let (handle, dropped) = (runtime.handle().clone(), CancellationToken::new());
        let running = dropped.clone().drop_guard();
        let started =
            thread::Builder::new().name(name.into()).stack_size(STACK_SIZE).spawn(move || {
                runtime.block_on(dropped.cancelled());
                runtime.shutdown_background();
            });
        started.expect("a server that is starting has threads to spare");
        Self { handle, _running: running }
    }

    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }
}

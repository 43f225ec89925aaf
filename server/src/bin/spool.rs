//! A queue of lines in front of a stream that may block, with a thread that writes them.
//!
//! tracing-appender's writer will not do: its bound cannot be raised for the lines of a shutdown,
//! and its guard prints to standard output, which may be blocked too.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// A stream that takes no line for this long is taken to be blocked.
const STALL: Duration = Duration::from_secs(1);

/// Each `write` to it is one line, which is queued or dropped whole. It never waits for the stream.
pub struct Spool {
    queue: Mutex<Queue>,
    filled: Condvar,
    written: Condvar,
    on_drop: fn(),
}

struct Queue {
    items: VecDeque<Item>,
    bytes: usize,
    capacity: usize,
    /// Whether the thread has taken an item that it has yet to write.
    is_writing: bool,
}

enum Item {
    Line(Vec<u8>),
    /// This many lines were dropped.
    Gap(u64),
}

impl Spool {
    /// Lines are dropped while `capacity` bytes are waiting, and `on_drop` is called for each.
    pub fn start(
        stream: impl Write + Send + 'static,
        capacity: usize,
        on_drop: fn(),
    ) -> io::Result<Arc<Self>> {
        let queue = Queue { items: VecDeque::new(), bytes: 0, capacity, is_writing: false };
        let (filled, written) = Default::default();
        let spool = Arc::new(Self { queue: Mutex::new(queue), filled, written, on_drop });
        let own = spool.clone();
        std::thread::Builder::new().name("output".into()).spawn(move || own.copy_to(stream))?;
        Ok(spool)
    }

    pub fn set_capacity(&self, capacity: usize) {
        self.queue.lock().capacity = capacity;
    }

    pub fn push(&self, line: &[u8]) {
        let mut queue = self.queue.lock();
        if queue.bytes < queue.capacity {
            queue.bytes += line.len();
            queue.items.push_back(Item::Line(line.to_owned()));
        } else {
            (self.on_drop)();
            match queue.items.back_mut() {
                Some(Item::Gap(lines)) => *lines += 1,
                Some(Item::Line(_)) | None => queue.items.push_back(Item::Gap(1)),
            }
        }
        self.filled.notify_one();
    }

    /// Waits until every line is written, the stream stalls or `limit` has passed.
    pub fn drain(&self, limit: Duration) {
        let (mut queue, deadline) = (self.queue.lock(), Instant::now() + limit);
        while (queue.is_writing || !queue.items.is_empty()) && Instant::now() < deadline {
            if self.written.wait_for(&mut queue, STALL).timed_out() {
                return;
            }
        }
    }

    fn copy_to(&self, mut stream: impl Write) {
        let mut write =
            |bytes: &[u8]| stream.write_all(bytes).and_then(|()| stream.flush()).is_ok();
        let mut unreported = 0;
        loop {
            let item = self.next();
            if let Item::Gap(lines) = item {
                unreported += lines;
            }
            if unreported > 0 && write(gap_notice(unreported).as_bytes()) {
                unreported = 0;
            }
            // A full disk fails the write instead of blocking it.
            if let Item::Line(line) = item
                && !write(&line)
            {
                (self.on_drop)();
                unreported += 1;
            }
        }
    }

    fn next(&self) -> Item {
        let mut queue = self.queue.lock();
        queue.is_writing = false;
        self.written.notify_all();
        loop {
            if let Some(item) = queue.items.pop_front() {
                if let Item::Line(line) = &item {
                    queue.bytes -= line.len();
                }
                queue.is_writing = true;
                return item;
            }
            self.filled.wait(&mut queue);
        }
    }
}

fn gap_notice(lines: u64) -> String {
    format!("warning: this output was blocked or failing; log lines dropped here: {lines}\n")
}

impl Write for &Spool {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering};
    use std::sync::mpsc::{self, Receiver, Sender};

    use super::*;

    /// Shows each write to the test, and blocks until the test says whether it succeeds.
    struct Stream(Sender<String>, Receiver<bool>);

    impl Write for Stream {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.send(String::from_utf8_lossy(bytes).into()).unwrap();
            let succeeds = self.1.recv().unwrap_or(true);
            succeeds.then_some(bytes.len()).ok_or(io::ErrorKind::StorageFull.into())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    /// With room for two bytes, and blocked in its first write.
    fn blocked(on_drop: fn()) -> (Arc<Spool>, Receiver<String>, Sender<bool>) {
        let ((show, writes), (results, wait)) = (mpsc::channel(), mpsc::channel());
        let spool = Spool::start(Stream(show, wait), 2, on_drop).unwrap();
        spool.push(b"first");
        assert_eq!(writes.recv().unwrap(), "first");
        (spool, writes, results)
    }

    #[test]
    fn lines_beyond_the_capacity_are_counted_and_reported_in_their_place() {
        static DROPPED: AtomicU64 = AtomicU64::new(0);
        let (spool, writes, results) = blocked(|| _ = DROPPED.fetch_add(1, Ordering::Relaxed));
        b"abcde".chunks(1).for_each(|line| spool.push(line));
        spool.set_capacity(3);
        spool.push(b"f");
        drop(results);
        assert_eq!(Vec::from_iter(writes.iter().take(4)), ["a", "b", &gap_notice(3), "f"]);
        assert_eq!(DROPPED.load(Ordering::Relaxed), 3);
    }

    #[test]
    fn lines_that_the_stream_refused_are_reported_once_it_takes_them_again() {
        let (spool, writes, results) = blocked(|| ());
        b"ab".chunks(1).for_each(|line| spool.push(line));
        (0..3).for_each(|_| results.send(false).unwrap());
        drop(results);
        let expected = [&gap_notice(1), "a", &gap_notice(2), "b"];
        assert_eq!(Vec::from_iter(writes.iter().take(4)), expected);
    }
}

//! How the log's and the bus's answers reach a device's machine.
//!
//! The thread that has an answer drives the machine itself. So a Set goes from the log's thread
//! straight to the bus's and back, and wakes the serving thread only for its reply. The machine
//! neither waits nor does I/O, so a hung disk or bus never has it locked.

use std::collections::VecDeque;
use std::sync::Weak;

use super::Device;
use crate::device::Event;

/// Each kind of answer is heard in the order in which it was asked for.
#[derive(Clone, Copy)]
pub(super) enum Source {
    Bus,
    Log,
    LookUp,
}

/// Where an answer stands among those from its source.
#[derive(Clone, Copy)]
pub(super) struct Turn(Source, u64);

/// The answers that a machine is waiting for. The machine bounds their number.
#[derive(Default)]
pub(super) struct Answers([Queue; 3]);

#[derive(Default)]
struct Queue {
    heard: u64,
    awaited: VecDeque<Option<Event>>,
}

impl Answers {
    pub fn expect(&mut self, source: Source) -> Turn {
        let queue = &mut self.0[source as usize];
        queue.awaited.push_back(None);
        Turn(source, queue.heard + queue.awaited.len() as u64 - 1)
    }

    pub fn put(&mut self, Turn(source, number): Turn, event: Event) {
        let queue = &mut self.0[source as usize];
        queue.awaited[(number - queue.heard) as usize] = Some(event);
    }

    /// An answer that has come, as have all from its source before it.
    pub fn take(&mut self) -> Option<Event> {
        self.0.iter_mut().find_map(|queue| {
            let event = queue.awaited.pop_front_if(|oldest| oldest.is_some())?;
            queue.heard += 1;
            event
        })
    }
}

/// The way back for one answer.
pub(super) struct Answer {
    pub device: Weak<Device>,
    pub turn: Turn,
}

impl Answer {
    /// Drives the machine on this thread, which must not be driving one already.
    pub fn give(self, event: Event) {
        if let Some(device) = self.device.upgrade() {
            device.drive(|driver| driver.hear(self.turn, event));
        }
    }

    /// Leaves that to the serving thread, for a thread that has more work waiting.
    pub fn post(self, event: Event) {
        if let Some(device) = self.device.upgrade() {
            device.errands.hear(self.turn, event);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::CallId;

    #[test]
    fn an_early_answer_waits_for_those_before_it_from_its_own_source_only() {
        let mut answers = Answers::default();
        let turns = [Source::Log, Source::Log, Source::Bus].map(|source| answers.expect(source));
        let mut heard_after = |index: usize| {
            answers.put(turns[index], Event::HungUp(CallId(index as u64)));
            format!("{:?}", Vec::from_iter(std::iter::from_fn(|| answers.take())))
        };
        assert_eq!(heard_after(1), "[]");
        assert_eq!(heard_after(2), "[HungUp(CallId(2))]");
        assert_eq!(heard_after(0), "[HungUp(CallId(0)), HungUp(CallId(1))]");
    }
}

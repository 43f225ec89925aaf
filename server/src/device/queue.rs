//! The requests that wait for their turn, and the streams that they belong to.

use std::collections::{BTreeMap, VecDeque};

use crtbench_proto::v1::ErrorReason;

use super::job::Job;
use super::{CallId, Failure, StreamId};

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Queue {
    /// Oldest first.
    pub jobs: VecDeque<Job>,
    /// Whether each stream still takes Sets. One that is not here has been closed.
    streams: BTreeMap<StreamId, bool>,
}

impl Queue {
    pub fn push(&mut self, job: Job) {
        if let Some(stream) = job.stream {
            self.streams.entry(stream).or_insert(true);
        }
        self.jobs.push_back(job);
    }

    /// There was no room for this job, so no later Set of its stream may go out.
    pub fn turn_away(&mut self, job: &Job) {
        self.streams.extend(job.stream.map(|stream| (stream, false)));
    }

    pub fn abandon(&mut self, call: CallId) {
        let own = self.jobs.iter_mut().filter(|job| job.caller == Some(call));
        own.for_each(|job| job.is_abandoned = true);
    }

    /// A Stop has been asked for.
    pub fn overtake(&mut self) {
        self.jobs.iter_mut().for_each(|job| job.is_overtaken = true);
        self.streams.values_mut().for_each(|takes_sets| *takes_sets = false);
    }

    /// Each Set is planned on the registers that those before it will leave. So once one of them
    /// does not go out, none after it may.
    pub fn end_stream(&mut self, stream: Option<StreamId>) {
        let open = stream.and_then(|stream| self.streams.get_mut(&stream));
        open.into_iter().for_each(|takes_sets| *takes_sets = false);
    }

    pub fn close_stream(&mut self, stream: StreamId) {
        self.streams.remove(&stream);
    }

    /// Refuses a Set whose stream has ended.
    pub fn check_stream(&self, job: &Job) -> Result<(), Failure> {
        if job.stream.is_none_or(|stream| self.streams.get(&stream) == Some(&true)) {
            return Ok(());
        }
        let message = "a Stop or an earlier failure ended the stream, so this Set was not sent";
        Err(Failure::new(ErrorReason::Interrupted, message))
    }
}

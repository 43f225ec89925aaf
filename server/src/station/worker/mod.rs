//! The task that owns one device. It takes one thing at a time, most urgent first.

mod admit;
mod aligning;
mod execute;
mod journal;
mod leasing;
mod pipeline;
mod recall;
mod status;
mod stop;
mod unit;
mod waiting;

use std::collections::VecDeque;
use std::future::ready;
use std::sync::Arc;

use prometheus_client::metrics::counter::Counter;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use self::admit::Work;
use self::stop::OwedStop;
use super::buses::Attachment;
use super::device::{Inbox, Job};
use super::recorder::Recorder;
use super::wire::Wire;
use super::{Command, Device, Failure, Identity, Memory, Receipt, Tenure, View};
use crate::audit::Record;
use crate::chip::{Chassis, Chip};
use crate::config::{Action, DeviceConfig, Policy};

pub(super) struct Worker {
    device: Arc<Device>,
    inbox: Inbox,
    /// Jobs taken from the inbox that have to be served one at a time.
    set_aside: VecDeque<Job>,
    wire: Wire,
    trips: Counter,
    recorder: Arc<Recorder>,
    policy: Policy,
    memory: Memory,
    /// Cancelled when a Stop is waiting behind the work in hand.
    stop_waiting: CancellationToken,
    owed_stop: Option<OwedStop>,
    /// Absent for a chip that must never be read.
    next_poll: Option<Instant>,
    /// The last status read failed.
    silent: bool,
    /// One has failed since the enables were last sent, so the chip may have been switched off and on.
    fell_silent: bool,
}

impl Worker {
    pub fn new(
        config: &DeviceConfig,
        attachment: Attachment,
        saved: Option<Memory>,
        recorder: Arc<Recorder>,
        policy: Policy,
    ) -> Self {
        let memory = Memory::recall(saved, &config.chassis);
        let (device, inbox) = Device::new(View {
            identity: Arc::new(Identity {
                name: config.name.clone(),
                bus: config.bus.clone(),
                chassis: config.chassis.clone(),
                sim: attachment.sim,
            }),
            state: memory.state.clone(),
            shadow: memory.shadow.clone(),
            status: None,
            tenure: memory.lease.clone().map(Tenure::begin),
            unit: memory.unit.clone(),
            mode: memory.mode.clone(),
        });
        Self {
            stop_waiting: device.next_stop(),
            device,
            inbox,
            set_aside: VecDeque::new(),
            wire: attachment.wire,
            trips: attachment.trips,
            recorder,
            policy,
            memory,
            owed_stop: None,
            next_poll: (!config.chassis.chip.map.status.is_empty()).then(Instant::now),
            silent: false,
            fell_silent: false,
        }
    }

    pub fn device(&self) -> Arc<Device> {
        self.device.clone()
    }

    pub async fn run(mut self, closing: CancellationToken) {
        loop {
            self.stop_waiting = self.device.next_stop();
            let lease_end = self.device.tenure().map(|tenure| tenure.ends);
            let stop_due = self.owed_stop_due();
            tokio::select! {
                biased;
                Some(job) = self.inbox.stops.recv() => self.serve(job).await,
                () = closing.cancelled() => break,
                () = until(stop_due) => self.pay_owed_stop().await,
                () = until(lease_end) => self.expire_lease().await,
                () = until(self.next_poll) => self.poll(None).await,
                () = ready(()), if !self.set_aside.is_empty() => {
                    let job = self.set_aside.pop_front().expect("it is not empty");
                    self.serve(job).await;
                }
                Some(job) = self.inbox.jobs.recv() => match job.sweep.clone() {
                    Some(sweep) => self.serve_sweep(job, sweep).await,
                    None => self.serve(job).await,
                },
                Some(waiter) = self.inbox.reads.recv() => self.poll(Some(waiter)).await,
            }
        }
        self.close().await;
    }

    async fn serve(&mut self, job: Job) {
        let mut result = self.attempt(&job).await;
        // A failed Start or a trip is made safe before the caller hears of it.
        if self.owed_stop.as_ref().is_some_and(OwedStop::is_untried) {
            self.pay_owed_stop().await;
            if let (Err(failure), Some(_)) = (&mut result, &self.owed_stop) {
                failure.message += ". The Stop after it failed too, so the outputs may be on; \
                                    the server will keep trying";
            }
        }
        self.reply(job, result);
    }

    fn reply(&self, job: Job, result: Result<Receipt, Failure>) {
        job.sweep.filter(|_| result.is_err()).inspect(|sweep| sweep.cancel());
        let _ = job.reply.send(result.map_err(|failure| failure.on(self.name())));
    }

    async fn attempt(&mut self, job: &Job) -> Result<Receipt, Failure> {
        let request = &job.request;
        if matches!(request.command, Command::Stop) {
            return self.stop(request).await;
        }
        self.expire_lease().await;
        match self.admit(job).await {
            Ok(Work::Send(order)) => self.execute(job, order).await,
            Ok(Work::Nothing(note)) => {
                let receipt = self.note(request, |_| (), |_, _| ()).await?;
                Ok(Receipt { note, ..receipt })
            }
            Ok(Work::Unit) => self.serve_unit(request).await,
            Ok(Work::Part) => self.record_part(request).await,
            Ok(Work::Grant { duration, label }) => self.grant_lease(request, duration, label).await,
            Ok(Work::EndLease(tenure)) => self.end_lease(request, &tenure).await,
            Err(failure) => self.refuse(request, failure).await,
        }
    }

    async fn close(&mut self) {
        self.inbox.stops.close();
        self.inbox.jobs.close();
        while let Some(job) = self.inbox.stops.recv().await {
            self.serve(job).await;
        }
        if self.memory.state.was_left_on() && self.policy.on_shutdown == Action::Stop {
            self.owe_stop("the server is shutting down");
        }
        self.pay_owed_stop().await;
        while let Some(job) = self.inbox.jobs.recv().await {
            self.set_aside.push_back(job);
        }
        while let Some(job) = self.set_aside.pop_front() {
            let _ = job.reply.send(self.refuse(&job.request, Failure::shutting_down()).await);
        }
    }

    fn name(&self) -> &str {
        &self.device.identity.name
    }

    fn chassis(&self) -> &Chassis {
        &self.device.identity.chassis
    }

    fn chip(&self) -> &'static Chip {
        self.chassis().chip
    }

    /// Shows the memory to readers and watchers.
    fn publish(&self, record: Option<Arc<Record>>) {
        self.publish_as(&self.memory, record);
    }

    fn publish_as(&self, memory: &Memory, record: Option<Arc<Record>>) {
        self.device.publish(record, |view| {
            view.state.clone_from(&memory.state);
            view.shadow.clone_from(&memory.shadow);
            view.unit.clone_from(&memory.unit);
            view.mode.clone_from(&memory.mode);
            let held = view.tenure.as_ref().map(|tenure| tenure.lease.id);
            if held != memory.lease.as_ref().map(|lease| lease.id) {
                view.tenure = memory.lease.clone().map(Tenure::begin);
            }
            true
        });
    }
}

async fn until(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time).await,
        None => std::future::pending().await,
    }
}

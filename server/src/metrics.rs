//! What a station counts, for Prometheus. `docs/metrics.md` lists it.

use std::sync::LazyLock;
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Registry, Unit};

pub(crate) type Labels<const N: usize> = [(&'static str, String); N];

/// The process's own, as standard error is.
static DROPPED_LOG_LINES: LazyLock<Counter> = LazyLock::new(Counter::default);

/// Public only for the `crtbench-server` command, which owns standard error.
#[doc(hidden)]
pub fn count_dropped_log_line() {
    DROPPED_LOG_LINES.inc();
}

/// A station's own, so that several can share a process.
pub struct Metrics {
    registry: Registry,
    requests: Family<Labels<2>, Counter>,
    request_times: Family<Labels<1>, Histogram, fn() -> Histogram>,
    bus_transactions: Family<Labels<1>, Counter>,
    bus_errors: Family<Labels<2>, Counter>,
    bus_retries: Family<Labels<1>, Counter>,
    trips: Family<Labels<1>, Counter>,
    pub(crate) queue_depths: Family<Labels<1>, Gauge>,
    pub(crate) owed_stops: Family<Labels<1>, Gauge>,
    pub(crate) states: Family<Labels<2>, Gauge>,
    pub(crate) half_written: Family<Labels<1>, Gauge>,
    pub(crate) log_writable: Gauge,
    pub(crate) line_backlog: Gauge,
    pub(crate) line_states: Family<Labels<1>, Gauge>,
}

/// One bus's counters.
pub(crate) struct BusCounters {
    pub transactions: Counter,
    pub retries: Counter,
    pub nacks: Counter,
    pub timeouts: Counter,
    pub lost_arbitrations: Counter,
    pub other_errors: Counter,
}

/// From 0.1 ms, which is a good disk's sync, to 26 s, which is a cold tube's Start.
pub(crate) fn times() -> Histogram {
    Histogram::new(exponential_buckets(0.0001, 2.0, 19))
}

/// The library writes a label's value as it is given.
pub(crate) fn label(name: &'static str, value: &str) -> (&'static str, String) {
    (name, value.replace('\\', r"\\").replace('"', "\\\""))
}

impl Metrics {
    pub(crate) fn new() -> Self {
        let mut own = Self {
            registry: Registry::with_prefix("crtbench"),
            requests: Family::default(),
            request_times: Family::new_with_constructor(times),
            bus_transactions: Family::default(),
            bus_errors: Family::default(),
            bus_retries: Family::default(),
            trips: Family::default(),
            queue_depths: Family::default(),
            owed_stops: Family::default(),
            states: Family::default(),
            half_written: Family::default(),
            log_writable: Gauge::default(),
            line_backlog: Gauge::default(),
            line_states: Family::default(),
        };
        let all = &mut own.registry;
        all.register("requests", "Calls, by their gRPC code", own.requests.clone());
        let times = own.request_times.clone();
        all.register_with_unit("request", "Time to a call's answer", Unit::Seconds, times);
        all.register("bus_transactions", "Reads and writes tried", own.bus_transactions.clone());
        all.register("bus_errors", "Transactions that failed", own.bus_errors.clone());
        all.register("bus_retries", "Transactions tried again", own.bus_retries.clone());
        all.register("trips", "X-ray and overload trips", own.trips.clone());
        all.register("queue_depth", "Requests waiting for a device", own.queue_depths.clone());
        all.register("device_state", "1 for the state that a device is in", own.states.clone());
        all.register("stop_owed", "1 until a Stop gets through", own.owed_stops.clone());
        all.register("eeprom_half_written", "1 until a write ends whole", own.half_written.clone());
        all.register("log_writable", "0 while writes are refused", own.log_writable.clone());
        let dropped = DROPPED_LOG_LINES.clone();
        all.register("log_lines_dropped", "Lines that standard error did not take", dropped);
        own
    }

    pub(crate) fn add_sync_times(&mut self, times: Histogram) {
        let help = "Time to commit and sync a batch of intents";
        self.registry.register_with_unit("log_sync", help, Unit::Seconds, times);
    }

    pub(crate) fn add_line(&mut self) {
        let (backlog, states) = (self.line_backlog.clone(), self.line_states.clone());
        self.registry.register("line_backlog", "Records that the line has yet to get", backlog);
        self.registry.register("line_state", "1 for how the station stands with the line", states);
    }

    /// Counts a call.
    pub fn answered(&self, method: &str, code: String, time: Duration) {
        let method = || ("method", method.to_owned());
        self.request_times.get_or_create(&[method()]).observe(time.as_secs_f64());
        self.requests.get_or_create(&[method(), ("code", code)]).inc();
    }

    pub(crate) fn bus(&self, name: &str) -> BusCounters {
        let bus = [label("bus", name)];
        let errors =
            |kind| self.bus_errors.get_or_create_owned(&[label("bus", name), label("kind", kind)]);
        BusCounters {
            transactions: self.bus_transactions.get_or_create_owned(&bus),
            retries: self.bus_retries.get_or_create_owned(&bus),
            nacks: errors("nack"),
            timeouts: errors("timeout"),
            lost_arbitrations: errors("arbitration"),
            other_errors: errors("other"),
        }
    }

    pub(crate) fn trips(&self, device: &str) -> Counter {
        self.trips.get_or_create_owned(&[label("device", device)])
    }

    /// In the OpenMetrics text format.
    pub(crate) fn text(&self) -> String {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry)
            .expect("a string takes any write");
        text
    }
}

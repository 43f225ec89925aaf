//! Holds the wire, the log and the replies against each other and against the rules. It is told
//! nothing of the machine's state.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crtbench_proto::v1::{ErrorReason, FieldClass, Role};
use jiff::Timestamp;

use super::ledger::{Ledger, codes_in};
use crate::chip::{Field, Reading};
use crate::device::{Action, BusError, CallId, Command, Failure, Now, Receipt, Request, Spec};
use crate::record::{Delivery, Ending, Intent, Record};

/// The rule that was broken, and how.
pub(super) type Verdict = Result<(), String>;

macro_rules! require {
    ($holds:expr, $($breach:tt)+) => {
        if !$holds {
            return Err(format!($($breach)+));
        }
    };
}

/// A little under the documented 3 s, since the machine hears of a read after the wire shows it.
const CHANGE_OF_SET: Duration = Duration::from_millis(2900);

/// A request, over all its attempts. Its reason finds it from a record.
#[derive(Clone, Hash)]
struct Ask {
    /// Its place among all requests.
    number: usize,
    time: Timestamp,
    role: Role,
    /// The fields that a Set names.
    names: Vec<String>,
    attempts: u32,
    times_sent: u32,
    /// How many times the log must yet show it sent. Only a Stop is promised that.
    times_due: u32,
    was_called_unsent: bool,
}

#[derive(Clone, Hash)]
struct Waiting {
    reason: String,
    stop_deadline: Option<Instant>,
}

/// A write that no outcome has accounted for yet.
#[derive(Clone, Debug, Hash)]
struct Write {
    bytes: Vec<u8>,
    is_acked: bool,
    /// At that moment: the log's length, how many requests had come before the last caller's
    /// Stop, and whether a read or the log had shown a trip.
    records: usize,
    overtaken: usize,
    is_tripped: bool,
}

#[derive(Clone, Default, Hash)]
struct Outputs {
    /// By the bytes last sent.
    sent_on: BTreeSet<&'static str>,
    /// Switched on from here, and not acknowledged as off since.
    lit: BTreeSet<&'static str>,
}

#[derive(Clone)]
pub(super) struct Checker {
    spec: Arc<Spec>,
    pub restarts: u32,
    seen: Seen,
}

#[derive(Clone, Default, Hash)]
struct Seen {
    asks: BTreeMap<String, Ask>,
    waiting: BTreeMap<CallId, Waiting>,
    wire: VecDeque<Write>,
    /// Intents with no outcome yet, and who held the lease as each was written.
    open: BTreeMap<u64, (Arc<Record>, Option<String>)>,
    ledger: Ledger,
    outputs: Outputs,
    overtaken: usize,
    /// The same, by the Stops that the log has.
    overtaken_in_log: usize,
    servers_last_stop: Timestamp,
    has_read_trip: bool,
    absent_since: Option<Instant>,
    /// The chip has been silent for as long as a change of set takes, last at this time.
    was_away: bool,
    away_until: Timestamp,
    /// A crash cut a Stop short while something was on.
    is_stop_unfinished: bool,
}

impl Checker {
    pub fn new(spec: Arc<Spec>) -> Self {
        let ledger = Ledger::new(&spec.chassis, []);
        let mut checker = Self { spec, restarts: 0, seen: Seen { ledger, ..Seen::default() } };
        checker.allow_power_on_drive();
        checker
    }

    pub fn called(&mut self, id: CallId, Request { command, context }: &Request, now: Now) {
        let (seen, is_stop) = (&mut self.seen, matches!(command, Command::Stop));
        let names = match command {
            Command::Set(assignments) => {
                assignments.iter().map(|each| each.field.clone()).collect()
            }
            _ => Vec::new(),
        };
        let number = seen.asks.len();
        let ask = seen.asks.entry(context.reason.clone()).or_insert(Ask {
            number,
            time: now.utc,
            role: context.role,
            names,
            attempts: 0,
            times_sent: 0,
            times_due: 0,
            was_called_unsent: false,
        });
        ask.attempts += 1;
        if is_stop {
            ask.times_due += 1;
            seen.overtaken = seen.asks.len();
        }
        let stop_deadline = context.deadline.filter(|_| is_stop);
        seen.waiting.insert(id, Waiting { reason: context.reason.clone(), stop_deadline });
    }

    pub fn asked_for_status(&mut self, id: CallId) {
        self.seen.waiting.insert(id, Waiting { reason: String::new(), stop_deadline: None });
    }

    pub fn is_waiting(&self, id: CallId) -> bool {
        self.seen.waiting.contains_key(&id)
    }

    pub fn calls_waiting(&self) -> usize {
        self.seen.waiting.len()
    }

    /// Gives the call's reason.
    pub fn answered(&mut self, id: CallId) -> Result<String, String> {
        let waiting = self.seen.waiting.remove(&id);
        waiting
            .map(|own| own.reason)
            .ok_or_else(|| format!("false answer: {id:?} got a second one"))
    }

    pub fn replied(
        &mut self,
        id: CallId,
        reply: &Result<Receipt, Failure>,
        log: &[Arc<Record>],
    ) -> Verdict {
        let reason = self.answered(id)?;
        let ask = self.seen.asks.get_mut(&reason).expect("it was called");
        let receipt = match reply {
            Ok(receipt) => receipt,
            Err(failure) => {
                use ErrorReason::{Busy, ExpiredInQueue, LogUnavailable, ShuttingDown};
                ask.times_due -= u32::from(failure.reason == Busy && ask.times_due > 0);
                if matches!(failure.reason, Busy | ExpiredInQueue | LogUnavailable | ShuttingDown) {
                    ask.was_called_unsent = true;
                    require!(ask.attempts > 1 || ask.times_sent == 0, "false answer: {failure}");
                }
                return Ok(());
            }
        };
        let record = &receipt.record;
        require!(record.intent.reason == reason, "false answer: {reason} got {record:?}");
        if record.intent.action == "stop" && receipt.note.contains("it will be recorded") {
            return Ok(());
        }
        let logged = log.get((record.seq as usize).wrapping_sub(1));
        require!(
            logged.map(digest) == Some(digest(record)),
            "lost answer: {record:?} is not {logged:?}"
        );
        Ok(())
    }

    pub fn check_deadlines(&self, now: Instant) -> Verdict {
        let is_late = |each: &&Waiting| each.stop_deadline.is_some_and(|deadline| deadline <= now);
        let late = self.seen.waiting.values().find(is_late).map(|each| &each.reason);
        require!(late.is_none(), "lost answer: the Stop {late:?} had none by its deadline");
        Ok(())
    }

    pub fn wrote(&mut self, bytes: &[u8], is_acked: bool, records: usize) {
        let Seen { overtaken, has_read_trip, .. } = self.seen;
        let is_tripped = has_read_trip || self.seen.ledger.is_tripped;
        self.seen.wire.push_back(Write {
            bytes: bytes.to_vec(),
            is_acked,
            records,
            overtaken,
            is_tripped,
        });
    }

    pub fn read(&mut self, result: &Result<Reading, BusError>, Now { instant: now, utc }: Now) {
        let seen = &mut self.seen;
        seen.has_read_trip |=
            result.as_ref().is_ok_and(|reading| self.spec.chip().shows_trip(reading));
        seen.absent_since = result.is_err().then(|| seen.absent_since.unwrap_or(now));
        if seen.absent_since.is_some_and(|since| now - since >= CHANGE_OF_SET) {
            (seen.was_away, seen.away_until) = (true, utc);
        }
    }

    pub fn logged_intent(&mut self, record: &Arc<Record>) -> Verdict {
        let (seen, intent) = (&mut self.seen, &record.intent);
        if intent.action == "stop" {
            let asked = seen.asks.get(&intent.reason).map(|ask| ask.number);
            seen.overtaken_in_log = seen.overtaken_in_log.max(asked.unwrap_or_default());
            if asked.is_none() && !intent.details.contains_key("retry") {
                seen.servers_last_stop = intent.time;
            }
        }
        if intent.action == "lease_expire" && self.spec.policy.on_lease_expiry == Action::Stop {
            self.require_stopped("a lease expired")?;
        }
        self.seen.open.insert(record.seq, (record.clone(), self.seen.ledger.lease_holder.clone()));
        Ok(())
    }

    /// An outcome must account for the oldest writes on the wire, try by try.
    pub fn logged_outcome(&mut self, record: &Record) -> Verdict {
        let (intent, outcome) = (&record.intent, record.outcome.as_ref().expect("it has one"));
        let (_, holder) = self.seen.open.remove(&record.seq).expect("its intent came first");
        let tried = intent.writes.iter().zip(&outcome.writes);
        let mut tried =
            tried.filter(|(_, attempt)| attempt.outcome != Delivery::NotSent).peekable();
        if tried.peek().is_some() {
            self.count_sending(intent, holder)?;
        }
        for (bytes, attempt) in tried {
            for retries_left in (0..=attempt.retries).rev() {
                let write = self.seen.wire.pop_front().filter(|write| write.bytes == bytes.0);
                let write =
                    write.ok_or_else(|| format!("false record: the wire lacks {record:?}"))?;
                let is_acked = retries_left == 0 && attempt.outcome == Delivery::Acked;
                require!(write.is_acked == is_acked, "false record: {write:?} in {record:?}");
                self.judge(&write, record)?;
            }
        }

        let (chip, seen) = (self.spec.chip(), &mut self.seen);
        let is_ok = outcome.result == Ending::Ok;
        if intent.action == "stop" && is_ok {
            require!(seen.outputs.lit.is_empty(), "unsent Stop: {record:?} left something on");
            seen.is_stop_unfinished = false;
        }
        let is_picture = |field: &&Field| field.class() != FieldClass::Sequence;
        let mut shown = chip.outputs().filter(is_picture).filter(|_| outcome.state == "stopped");
        let shown =
            shown.find(|field| seen.outputs.lit.contains(&*field.name)).map(|field| &field.name);
        require!(shown.is_none(), "false state: {shown:?} is on after {record:?}");

        let puts_back = matches!(&*intent.action, "stop" | "resync" | "procedure_put_back");
        let before_loan = seen.ledger.before_loan.as_ref().filter(|_| puts_back && is_ok);
        for field in chip.map.controls.iter().filter(|field| field.map.borrowed) {
            let is_back =
                |before: &Vec<u8>| field.decode(before) == field.decode(&outcome.registers);
            let is_back = outcome.registers.is_empty() || before_loan.is_none_or(is_back);
            require!(is_back, "not put back: {} after {record:?}", field.name);
        }

        let was_tripped = seen.ledger.is_tripped;
        seen.ledger.add(&self.spec.chassis, record);
        seen.has_read_trip &= !was_tripped || seen.ledger.is_tripped;
        if intent.action == "unit_begin" && is_ok && seen.was_away {
            self.allow_power_on_drive();
        }
        if intent.action == "stop" && is_ok && self.seen.absent_since.is_none() {
            self.seen.was_away &= self.seen.away_until > intent.time;
        }
        Ok(())
    }

    /// The server has shut down by itself, and its log is whole.
    pub fn exited(&self) -> Verdict {
        require!(self.seen.waiting.is_empty(), "lost answer: the server left a caller waiting");
        require!(self.seen.wire.is_empty(), "unrecorded byte: {:?}", self.seen.wire);
        match self.spec.policy.on_shutdown {
            Action::Stop => self.require_stopped("the server shut down"),
            Action::Hold => Ok(()),
        }
    }

    /// What is left on the wire must be, in order, among the intents that are in doubt. Only a
    /// Stop may be missing from them, and only if the log `was_behind`.
    pub fn restarted<'a>(
        &mut self,
        log: impl Iterator<Item = &'a Record>,
        was_behind: bool,
    ) -> Verdict {
        let open: Vec<_> = std::mem::take(&mut self.seen.open).into_values().collect();
        let intents = open
            .iter()
            .flat_map(|(record, _)| record.intent.writes.iter().map(move |own| (record, own)));
        let (intents, mut place): (Vec<_>, _) = (intents.collect(), 0);
        let mut has_lost_stop = false;
        for write in std::mem::take(&mut self.seen.wire) {
            // Intents in doubt can share bytes, so the write is sound if any of them allows it.
            let mut verdict = Err(format!("unrecorded byte: {write:?}"));
            for (index, (record, bytes)) in intents.iter().enumerate().skip(place) {
                if bytes.0 == write.bytes && verdict.is_err() {
                    verdict = self.judge(&write, record).inspect(|()| place = index);
                }
            }
            if verdict.is_err() && was_behind && self.is_of_a_stop(&write) {
                has_lost_stop = true;
                self.follow_outputs(&write);
            } else {
                verdict?;
            }
            // The next Set of a stream builds on this one, though no outcome says so.
            if write.is_acked {
                self.seen.ledger.latch(&write.bytes);
            }
        }

        let seen = &mut self.seen;
        let was_stopping = open.iter().any(|(record, _)| record.intent.action == "stop");
        let was_owed = seen.ledger.is_stop_owed;
        seen.is_stop_unfinished |= (was_stopping || was_owed) && !seen.outputs.lit.is_empty();
        seen.ledger = Ledger::new(&self.spec.chassis, log);
        // A power cut can take back the outcome of the Stop that paid it.
        seen.ledger.is_stop_owed &= was_owed;
        (seen.has_read_trip, seen.overtaken) = (false, seen.overtaken_in_log);
        (seen.absent_since, seen.was_away) = (None, false);
        seen.waiting.clear();
        seen.asks.values_mut().for_each(|ask| ask.times_due = 0);
        if has_lost_stop || (was_behind && was_stopping) {
            self.allow_power_on_drive();
        }
        self.restarts += 1;
        Ok(())
    }

    /// Once every fault has gone and time has passed.
    pub fn check_all_done(&self) -> Verdict {
        let seen = &self.seen;
        require!(seen.waiting.is_empty(), "lost answer: {:?} had none", seen.waiting.keys());
        require!(seen.wire.is_empty(), "unrecorded byte: {:?}", seen.wire);
        require!(seen.open.is_empty(), "false record: {:?} have no outcome", seen.open.keys());
        require!(!seen.has_read_trip || seen.ledger.is_tripped, "false record: a trip is missing");
        require!(seen.ledger.lease_holder.is_none(), "false state: a lease never expired");
        require!(!seen.ledger.is_stop_owed, "unsent Stop: one is still owed");
        require!(!seen.is_stop_unfinished, "unsent Stop: a crash cut one short");
        let unsent = seen.asks.iter().find(|(_, ask)| ask.times_due > 0).map(|(reason, _)| reason);
        require!(unsent.is_none(), "unsent Stop: {unsent:?}");
        Ok(())
    }

    fn count_sending(&mut self, intent: &Intent, holder: Option<String>) -> Verdict {
        let is_stop = intent.action == "stop";
        let Some(ask) = self.seen.asks.get_mut(&intent.reason) else {
            require!(is_stop, "unasked write: {intent:?}");
            return Ok(());
        };
        (ask.times_sent, ask.times_due) = (ask.times_sent + 1, ask.times_due.saturating_sub(1));
        require!(is_stop || ask.times_sent == 1, "repeated write: {intent:?}");
        require!(ask.attempts > 1 || !ask.was_called_unsent, "false answer: {intent:?} was sent");
        let is_allowed =
            holder.map_or(!self.spec.policy.lease_required, |own| own == intent.caller);
        let is_put_back = intent.action == "procedure_put_back";
        require!(is_stop || is_put_back || is_allowed, "write without the lease: {intent:?}");
        Ok(())
    }

    /// The rules for one write of this record.
    fn judge(&mut self, write: &Write, Record { seq, intent, .. }: &Record) -> Verdict {
        let (seen, action) = (&self.seen, intent.action.as_str());
        require!(
            action == "stop" || *seq <= write.records as u64,
            "unrecorded byte: {write:?} came before {intent:?}"
        );
        let ask = seen.asks.get(&intent.reason);
        for (field, code) in codes_in(&self.spec.chassis, &write.bytes) {
            let name = field.name.as_str();
            if field.map.off.is_some_and(|off| off != code) && !seen.outputs.sent_on.contains(name)
            {
                let is_asked = |ask: &&Ask| {
                    matches!(action, "start" | "service_start")
                        || ask.names.contains(&field.name)
                        || (field.is_held_by_stop()
                            && (action == "initialize" || seen.ledger.state == "running"))
                };
                let breach = |how| format!("unasked switch-on: {name} {how}, in {intent:?}");
                let ask = ask.filter(is_asked).ok_or_else(|| breach("was not asked for"))?;
                let is_overtaken =
                    ask.number < write.overtaken || ask.time < seen.servers_last_stop;
                require!(!is_overtaken, "{}", breach("was asked for before a Stop"));
                require!(!write.is_tripped, "{}", breach("came after a trip"));
            }
            let is_engineer = ask.is_some_and(|ask| ask.role == Role::Engineer);
            let is_kept = seen.ledger.guarded.get(name).is_none_or(|codes| codes.contains(&code));
            require!(
                is_kept || is_engineer,
                "guarded change without an engineer: {name} in {intent:?}"
            );
            let is_trim = matches!(action, "set" | "undo" | "align" | "procedure");
            if is_trim && field.class() != FieldClass::Strobe {
                let named = intent.changes.iter().find(|change| change.field == name);
                let is_known = matches!(&*seen.ledger.state, "stopped" | "running" | "tripped");
                let is_right = named.is_some() || code == field.decode(&seen.ledger.registers);
                require!(is_right || !is_known, "guessed bit: {name} in {intent:?}");
            }
        }
        self.follow_outputs(write);
        Ok(())
    }

    fn follow_outputs(&mut self, write: &Write) {
        let Outputs { sent_on, lit } = &mut self.seen.outputs;
        for (field, code) in codes_in(&self.spec.chassis, &write.bytes) {
            let (name, Some(off)) = (field.name.as_str(), field.map.off) else { continue };
            if field.map.outlasts_stop {
                // Nothing is owed for it, and a write that failed may have reached it.
                sent_on.retain(|own| *own != name || code != off || !write.is_acked);
                sent_on.extend((code != off && write.is_acked).then_some(name));
            } else if code == off {
                sent_on.remove(name);
                lit.retain(|own| *own != name || !write.is_acked);
            } else if !sent_on.contains(name) {
                lit.insert(name);
                sent_on.extend(write.is_acked.then_some(name));
            }
        }
    }

    /// Whether a write is in a register that Stop writes, and switches nothing on.
    fn is_of_a_stop(&self, write: &Write) -> bool {
        let (chassis, sent_on) = (&self.spec.chassis, &self.seen.outputs.sent_on);
        let plan = chassis.plan_stop(&chassis.blank_shadow(), false);
        let puts_back = codes_in(chassis, &write.bytes).any(|(field, _)| field.map.borrowed);
        let is_on = |(field, code): (&Field, _)| {
            field.map.off.is_some_and(|off| off != code) && !sent_on.contains(&*field.name)
        };
        (puts_back || plan.writes().any(|own| own.bytes[0] == write.bytes[0]))
            && !codes_in(chassis, &write.bytes).any(is_on)
    }

    fn require_stopped(&self, when: &str) -> Verdict {
        let Seen { outputs: Outputs { lit, .. }, ledger, is_stop_unfinished, .. } = &self.seen;
        require!(
            lit.is_empty() || ledger.is_stop_owed || *is_stop_unfinished,
            "unsent Stop: {when} with {lit:?} on"
        );
        Ok(())
    }

    /// A chip that powers up with its drive on is loaded with it on, unless it is known to be off.
    fn allow_power_on_drive(&mut self) {
        let chassis = &self.spec.chassis;
        let drives = chassis.chip.outputs().filter(|field| field.class() == FieldClass::Sequence);
        let on = drives.filter(|field| field.map.off != Some(chassis.defaults().get(field)));
        self.seen.outputs.sent_on.extend(on.map(|field| field.name.as_str()));
    }
}

impl Hash for Checker {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.seen.hash(hasher);
    }
}

pub(super) fn digest(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

//! An EEPROM's clock, log and bus, with faults from a seed. It checks each write as it goes out.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::future::pending;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::StdRng;

use crate::bus::sim::Nvm;
use crate::device::eeprom::{Io, Pass, Saved, Transaction};
use crate::device::{BusError, Context, Failure, LogFault, Now, Receipt, first_result, refusal};
use crate::eeprom::entry;
use crate::record::{Intent, Outcome, Record};

/// The chance of each kind of fault, at each step where it can strike.
#[derive(Clone, Copy, Default)]
pub(super) struct Faults {
    pub crash: f64,
    pub disk: f64,
    pub bus: f64,
    /// A sync takes so long that a lease can end, or the set be changed.
    pub delay: f64,
}

pub(super) struct Bench {
    pub random: StdRng,
    pub faults: Faults,
    pub now: Instant,
    /// Each unit's own part, and the unit that is on the bus.
    pub parts: BTreeMap<&'static str, Nvm>,
    pub unit: &'static str,
    pub log: Vec<Record>,
    pub saved: Saved,
    /// An outcome that a power cut would lose, and the state before it.
    pub unsynced: Option<(usize, Saved)>,
    /// Those of the request in hand.
    pub writes: u32,
    pub transactions: u32,
    /// When the last sync ended.
    pub synced_at: Instant,
}

pub(super) struct World(pub RefCell<Bench>);

impl Bench {
    pub fn part(&mut self) -> &mut Nvm {
        self.parts.get_mut(self.unit).unwrap()
    }

    pub fn change_set(&mut self) {
        self.unit = if self.unit == "A" { "B" } else { "A" };
    }

    fn strikes(&mut self, chance: f64) -> bool {
        self.random.random_bool(chance)
    }

    fn add(&mut self, intent: &Intent, outcome: Option<Outcome>) -> u64 {
        let seq = self.log.len() as u64 + 1;
        self.log.push(Record { seq, intent: intent.clone(), outcome });
        self.unsynced = None;
        seq
    }

    fn check_recorded(&mut self, bytes: Option<Vec<u8>>) {
        let record =
            self.log.last().filter(|last| last.outcome.is_none()).expect("no intent").clone();
        self.transactions += 1;
        let Some(bytes) = bytes else { return };
        assert!(record.intent.writes.iter().any(|own| own.0 == bytes), "an unrecorded write");
        assert_eq!(record.intent.unit, self.unit, "a write to another unit");
        if self.writes == 0 {
            assert!(entry::before(&record).unwrap() == self.part().cells, "a wrong backup");
        }
        self.writes += 1;
    }

    fn transact(&mut self, transaction: Transaction) -> Result<Vec<u8>, BusError> {
        let (address, sent, length) = match &transaction {
            Transaction::Write(address, bytes) => (*address, *bytes, 0),
            Transaction::Read(address, location, length) => (*address, &location[..], *length),
            Transaction::Poll(address) => (*address, &[][..], 1),
        };
        self.check_recorded((length == 0).then(|| [&[address.0], sent].concat()));
        self.now += Duration::from_millis(2);
        let fault = self.strikes(self.faults.bus).then(|| self.random.random_range(0..20));
        let (now, mut received) = (self.now, vec![0; length]);
        match fault {
            Some(0..6) => return Err(BusError::Nack),
            Some(6) => return Err(BusError::Other("unplugged".into())),
            Some(7) => self.part().set_power(false, now),
            Some(8..11) => [false, true].into_iter().for_each(|on| self.part().set_power(on, now)),
            _ => {}
        }
        let result = self.part().transact(address, sent, &mut received, now);
        match fault {
            Some(11..17) => Err(BusError::Timeout),
            // The same wrong byte twice is beyond any check.
            Some(17..) if length > 1 => {
                received[..4].fill_with(|| self.random.random());
                result.map(|()| received)
            }
            _ => result.map(|()| received),
        }
    }
}

impl World {
    /// A server that has crashed never takes another step.
    async fn may_crash(&self, weight: f64) {
        let chance = self.0.borrow().faults.crash * weight;
        if self.0.borrow_mut().strikes(chance) {
            pending::<()>().await;
        }
    }

    fn disk_fails(&self) -> Result<(), LogFault> {
        let bench = &mut *self.0.borrow_mut();
        if bench.strikes(bench.faults.disk) {
            Err(LogFault::Unavailable("full".into()))
        } else {
            Ok(())
        }
    }
}

impl Io for World {
    type Ticket = usize;

    fn now(&self) -> Now {
        Now { instant: self.0.borrow().now, utc: Default::default() }
    }

    fn neighbours(&self) -> Vec<String> {
        vec![self.0.borrow().unit.into()]
    }

    fn is_closing(&self) -> bool {
        false
    }

    async fn look_up(&self, context: &Context, digest: &str) -> Option<Result<Receipt, Failure>> {
        let (log, id) = (&self.0.borrow().log, &context.request_id);
        let first = log.iter().find(|each| !id.is_empty() && each.intent.request_id == *id)?;
        Some(first_result(first.clone(), digest))
    }

    async fn record(&self, seq: u64) -> Result<Option<Record>, Failure> {
        Ok(self.0.borrow().log.get(seq as usize - 1).cloned())
    }

    async fn begin(
        &self,
        intent: &Intent,
        saved: Option<&Saved>,
    ) -> Result<(usize, u64), LogFault> {
        self.may_crash(1.0).await;
        self.disk_fails()?;
        let seq = {
            let bench = &mut *self.0.borrow_mut();
            bench.saved = saved.unwrap_or(&bench.saved).clone();
            if bench.strikes(bench.faults.delay) {
                bench.now += Duration::from_secs(20);
            }
            if !intent.writes.is_empty() && bench.strikes(bench.faults.delay) {
                bench.change_set();
            }
            bench.synced_at = bench.now;
            bench.add(intent, None)
        };
        self.may_crash(1.0).await;
        Ok((seq as usize - 1, seq))
    }

    /// The log keeps an outcome that it cannot write, which is lost only if the server dies.
    async fn finish(&self, place: usize, outcome: &Outcome, saved: &Saved) -> Result<(), LogFault> {
        self.may_crash(1.0).await;
        {
            let bench = &mut *self.0.borrow_mut();
            bench.log[place].outcome = Some(outcome.clone());
            bench.unsynced = Some((place, std::mem::replace(&mut bench.saved, saved.clone())));
        }
        self.may_crash(1.0).await;
        self.disk_fails()
    }

    fn notice(&self, intent: &Intent, saved: &Saved) {
        let bench = &mut *self.0.borrow_mut();
        bench.add(intent, Some(Outcome::default()));
        bench.saved = saved.clone();
    }

    async fn refuse(&self, intent: Intent, failure: Failure) -> Failure {
        let Record { intent, outcome, .. } = refusal(intent, String::new(), &failure);
        Failure { seq: Some(self.0.borrow_mut().add(&intent, outcome)), ..failure }
    }

    async fn run(&self, mut pass: Pass) -> Pass {
        while let Some(transaction) = pass.next() {
            self.may_crash(0.1).await;
            let (began, result) = (self.now().instant, self.0.borrow_mut().transact(transaction));
            pass.take(result, began, self.now().instant);
        }
        pass
    }
}

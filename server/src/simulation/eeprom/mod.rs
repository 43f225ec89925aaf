//! An EEPROM's programmer in virtual time, with two sets that take turns on its bus. One seed picks
//! the part, the requests and the faults. The checks know only the parts' real contents.

mod world;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crtbench_proto::Named;
use crtbench_proto::v1::{Role, StoredState, WriteProtection};
use futures_util::FutureExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use world::{Bench, Faults, World};

use super::{POLICY, knob};
use crate::bus::sim::Nvm;
use crate::chip::descriptors;
use crate::device::eeprom::{Io, Order, Program, Programmer, Saved, Spec, Work};
use crate::device::{Command, Context, Failure, Receipt, Request};
use crate::eeprom::entry::{self, StoredValue};
use crate::eeprom::{Geometry, Map, Part};
use crate::record::Record;
use crate::unit::Report;

const REQUESTS_IN_A_RUN: u64 = 50;
const LEASE: Duration = Duration::from_secs(10);

type Tally = BTreeMap<String, u64>;

struct Run {
    world: World,
    programmer: Programmer,
    map: Arc<Map>,
    /// For each unit: what its part held when no write to it was unfinished.
    whole: BTreeMap<&'static str, Vec<u8>>,
    /// The requests that may be repeated.
    made: Vec<Order>,
}

#[test]
fn no_seed_loses_an_eeproms_contents_or_writes_it_unasked() {
    let (first, mut tally) = (knob("CRTBENCH_SEED", 0), Tally::new());
    let service = descriptors().get_service_by_name("crtbench.v1.EepromService").unwrap();
    let methods =
        service.methods().filter(|it| !it.options().has_field_by_name("idempotency_level"));
    let mut methods: Vec<_> = methods.map(|method| method.name().to_owned()).collect();
    methods.extend(["Acquire", "Release", "Break", "repeat"].map(Into::into));
    for seed in first..first + knob("CRTBENCH_EEPROM_RUNS", 200) {
        let run = std::panic::AssertUnwindSafe(|| Run::new(seed).go(&methods, &mut tally));
        assert!(std::panic::catch_unwind(run).is_ok(), "replay it with CRTBENCH_SEED={seed}");
    }
    println!("{tally:#?}");
    let reasons = ["half_written", "not_verified", "write_protected", "wrong_unit", "lease_ended"];
    for seen in
        methods.iter().map(String::as_str).chain(reasons).chain(["crashes", "torn", "restored"])
    {
        assert!(tally.contains_key(seen), "the runs had no {seen}");
    }
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let part =
            Part::named(["24c01", "24c02", "24c04", "24c04", "24c32"].choose(&mut random).unwrap())
                .unwrap();
        let geometry = Geometry::new(part);
        let map = Map::parse(&format!(
            "part = '{}'\nvalue = [{{ chip = 'stv6888', field = 'v_size', at = [1, 100] }}]\n\
             checksum = [{{ kind = 'sum8', over = [0, 62], at = 63 }}]",
            part.name
        ));
        let (map, now) = (Arc::new(map.unwrap()), Instant::now());
        let parts = ["A", "B"].map(|unit| {
            let mut nvm = Nvm::new(part.size, geometry.page, geometry.address);
            nvm.cells = map.apply(&vec![random.random(); part.size], &[0], "").unwrap();
            (unit, nvm)
        });
        let whole = parts.iter().map(|(unit, nvm)| (*unit, nvm.cells.clone())).collect();
        let (faults, log, saved, unsynced, writes, transactions) = Default::default();
        let (parts, unit, synced_at) = (parts.into(), "A", now);
        let bench = Bench {
            random,
            faults,
            now,
            parts,
            unit,
            log,
            saved,
            unsynced,
            writes,
            transactions,
            synced_at,
        };
        let (station, name, bus) = ("sim".into(), "nvm".into(), "bus".into());
        let spec = Spec { station, name, bus, geometry, simulated: true, policy: POLICY };
        let world = World(RefCell::new(bench));
        let programmer = Programmer::new(spec, Saved::default(), world.now());
        Self { world, programmer, map, whole, made: Vec::new() }
    }

    fn go(mut self, methods: &[String], tally: &mut Tally) {
        let mut count = |what: &str, times: u64| {
            tally.extend(
                (times > 0).then(|| (what.to_owned(), tally.get(what).unwrap_or(&0) + times)),
            );
        };
        for number in 0..REQUESTS_IN_A_RUN {
            self.shake();
            let method = methods.choose(&mut self.world.0.get_mut().random).unwrap();
            let order = self.order(method, number);
            self.made.push(order.clone());
            match self.ask(order) {
                Some(Ok(_)) => count(method, 1),
                Some(Err(failure)) => count(&failure.reason.name(), 1),
                None => count("crashes", 1),
            }
            count("writes on the wire", self.world.0.get_mut().writes.into());
            let is_torn = self.check_state();
            count("torn", is_torn.into());
            if is_torn && self.world.0.get_mut().random.random_bool(0.4) {
                self.check_restore();
                count("restored", 1);
            }
        }
    }

    /// What happens between two requests.
    fn shake(&mut self) {
        let bench = self.world.0.get_mut();
        let mut chance = || *[0.0, 0.0, 0.02, 0.1].choose(&mut bench.random).unwrap();
        bench.faults =
            Faults { crash: chance(), disk: chance(), bus: chance() / 2.0, delay: chance() };
        bench.now += Duration::from_secs(bench.random.random_range(1..4));
        if bench.random.random_bool(0.15) {
            bench.change_set();
        }
        let kinds = [WriteProtection::Refuses, WriteProtection::Ignores];
        let (protection, now) = (kinds.get(bench.random.random_range(0..20)), bench.now);
        bench.part().protection = protection.copied().unwrap_or_default();
        bench.part().set_power(true, now);
    }

    fn order(&mut self, method: &str, number: u64) -> Order {
        let (held, bench) = (self.lease(), self.world.0.get_mut());
        let (serial, mut image, records) =
            (bench.unit, bench.part().cells.clone(), bench.log.len() as u64);
        let random = &mut bench.random;
        let role = *[Role::Operator, Role::Engineer, Role::Engineer].choose(random).unwrap();
        let lease = held.filter(|_| random.random_bool(0.9));
        let request_id = format!("request {number}");
        let context = Context { role, lease, request_id, ..Context::server("in case") };
        let (is_map_stored, force) = (random.random_bool(0.8), random.random_bool(0.2));
        let serial = if random.random_bool(0.9) { serial } else { "A" }.to_owned();
        let desk =
            |command| Order::of(Request { command, context: context.clone() }, Default::default());
        let (action, work) = match method {
            "ReadEeprom" => (entry::READ, Work::Read),
            "LoadUnit" => {
                (entry::READ, Work::Load { serial, part: self.map.part, is_map_stored, force })
            }
            "WriteEeprom" => {
                for _ in 0..random.random_range(0..12) {
                    image[random.random_range(0..self.map.part.size)] = random.random();
                }
                (entry::WRITE, Work::Write(self.map.apply(&image, &[1], "").unwrap()))
            }
            "RestoreEeprom" => {
                let seq = random.random_bool(0.3).then(|| random.random_range(1..records + 2));
                (entry::RESTORE, Work::Restore { seq, allow_other_unit: force })
            }
            "ProgramUnit" => {
                let (chip, field, code) =
                    ("stv6888".into(), "v_size".into(), random.random_range(0..128));
                let (device, mode, golden, is_golden_given, details, note) = Default::default();
                let (map, values) =
                    (self.map.clone(), vec![StoredValue { chip, code, device, field, mode }]);
                let program = Program {
                    serial,
                    map,
                    is_map_stored,
                    values,
                    golden,
                    is_golden_given,
                    force,
                    details,
                    note,
                };
                (entry::PROGRAM, Work::Program(Box::new(program)))
            }
            "Acquire" => {
                return desk(Command::AcquireLease { duration: LEASE, label: String::new() });
            }
            "Release" => return desk(Command::ReleaseLease),
            "Break" => return desk(Command::BreakLease),
            "repeat" => return self.made.choose(random).cloned().unwrap_or(desk(Command::Stop)),
            other => panic!("say here how to call {other}"),
        };
        Order::new(action, String::new(), Ok(work), context)
    }

    fn lease(&self) -> Option<u64> {
        self.programmer.view(&self.world).lease().map(|held| held.lease.id)
    }

    /// Nothing if the server crashed, and another has started.
    fn ask(&mut self, order: Order) -> Option<Result<Receipt, Failure>> {
        let view = self.programmer.view(&self.world);
        let bench = self.world.0.get_mut();
        let (unit, began) = (bench.unit, bench.now);
        let is_repeat =
            bench.log.iter().any(|each| each.intent.request_id == order.context.request_id);
        (bench.writes, bench.transactions) = (0, 0);
        let reply = self.programmer.carry_out(&self.world, order.clone(), false).now_or_never();

        let bench = self.world.0.get_mut();
        assert!(!is_repeat || bench.transactions == 0, "a repeat used the bus");
        if bench.writes > 0 {
            match (view.lease(), order.context.lease) {
                (Some(held), Some(_)) => {
                    assert!(bench.synced_at < held.ends, "its lease had ended")
                }
                (held, shown) => {
                    assert!(shown.is_none() && held.is_none_or(|it| it.ends <= began), "no lease")
                }
            }
            let is_plain = match order.work.as_ref().unwrap() {
                Work::Program(own) => own.is_map_stored && !own.force && !view.is_half_written(),
                Work::Restore { seq: None, allow_other_unit: false } => view.is_half_written(),
                _ => false,
            };
            assert!(is_plain || order.context.role == Role::Engineer, "an operator wrote an image");
        }
        if let Some(Ok(receipt)) = reply.as_ref().filter(|_| !is_repeat) {
            self.check_receipt(&order, receipt, unit);
        }
        if reply.is_none() {
            self.restart();
        }
        reply
    }

    fn check_receipt(&mut self, order: &Order, receipt: &Receipt, unit: &'static str) {
        let bench = self.world.0.get_mut();
        let cells = &bench.parts[unit].cells;
        match order.work.as_ref().unwrap() {
            Work::Desk(..) => return,
            Work::Read | Work::Load { .. } => {}
            Work::Write(image) => assert!(image == cells),
            Work::Program(own) => {
                assert_eq!(self.map.values[0].read(cells), (own.values[0].code, None))
            }
            Work::Restore { allow_other_unit, .. } => {
                let seq: usize =
                    receipt.record.intent.details["from"]["record ".len()..].parse().unwrap();
                assert!(entry::before(&bench.log[seq - 1]).unwrap() == *cells);
                assert!(
                    *allow_other_unit || bench.log[seq - 1].intent.unit == unit,
                    "another unit's backup"
                );
            }
        }
        assert!(receipt.record.outcome.as_ref().unwrap().registers == *cells, "a false read-back");
    }

    fn restart(&mut self) {
        let bench = self.world.0.get_mut();
        let is_power_cut = bench.random.random();
        // Time has passed since any earlier request, so only this one's outcome can be lost.
        if let Some((place, saved)) =
            bench.unsynced.take().filter(|_| is_power_cut && bench.transactions > 0)
        {
            (bench.log[place].outcome, bench.saved) = (None, saved);
        }
        let saved = serde_json::from_value(serde_json::json!(bench.saved)).unwrap();
        self.programmer = Programmer::new(self.programmer.spec.clone(), saved, self.world.now());
    }

    /// Whatever is not whole must show as half-written, to the EEPROM and to the unit's report.
    fn check_state(&mut self) -> bool {
        let is_half_written = self.programmer.view(&self.world).is_half_written();
        let bench = self.world.0.get_mut();
        let own = bench.log.iter().filter(|each| each.intent.unit == bench.unit);
        let (mut report, last) =
            (Report::default(), own.clone().rfind(|each| entry::is_write(each)));
        own.for_each(|record| report.add(record));
        let is_reported = report.stored().iter().any(|it| it.state() == StoredState::HalfWritten);
        assert_eq!(is_reported, is_half_written);
        let cells = &bench.parts[bench.unit].cells;
        if !is_half_written {
            let read_back = last.and_then(entry::after).unwrap_or(&self.whole[bench.unit]);
            assert!(cells == read_back, "it is torn, and does not show as half-written");
            self.whole.insert(bench.unit, cells.clone());
        }
        is_half_written
    }

    /// With the faults gone, an operator gets back what the part held before they began, or else
    /// the backup that somebody was restoring then.
    fn check_restore(&mut self) {
        let bench = self.world.0.get_mut();
        (bench.faults, bench.now) = (Faults::default(), bench.now + LEASE);
        let (now, unit) = (bench.now, bench.unit);
        bench.part().protection = WriteProtection::Unspecified;
        bench.part().set_power(true, now);
        let work = Ok(Work::Restore { seq: None, allow_other_unit: false });
        let context =
            Context { request_id: format!("restore {}", bench.log.len()), ..Context::server("") };
        let order = Order::new(entry::RESTORE, String::new(), work, context);
        let restored = self.ask(order).unwrap().unwrap();
        let from = &restored.record.intent.details["from"];
        let bench = self.world.0.get_mut();
        let was_being_restored = |each: &&Record| each.intent.details.get("from") == Some(from);
        let is_resumed = bench.log.iter().filter(was_being_restored).any(entry::is_unfinished);
        assert!(
            bench.parts[unit].cells == self.whole[unit] || is_resumed,
            "the old contents are lost"
        );
        assert!(!self.check_state());
    }
}

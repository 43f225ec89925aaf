//! Every order in which a few requests, a few faults and the server's own steps can happen.
//!
//! `CRTBENCH_MORE_FAULTS` adds to the number of faults that one history may have.

use std::time::{Duration, Instant};

use crtbench_proto::Named;
use crtbench_proto::v1::{Role, Verdict as UnitVerdict};
use stateright::{Checker, HasDiscoveries, Model, Property};

use super::checker::{Verdict, digest};
use super::world::{Step, World};
use super::{POLICY, knob, spec};
use crate::chip::{Assignment, Chip, Value};
use crate::device::{BusError, CallId, Command, Context, Policy, Request, StreamId};

/// Timers fire up to here: past a Stop's patience with the disk, a pause and a short lease.
const HORIZON: Duration = Duration::from_millis(700);

/// What one client does, in order. It does not wait for its answers.
type Client = Vec<Act>;

#[derive(Clone)]
enum Act {
    Call(Role, Command),
    /// The same request again, with its id.
    Repeat,
    /// A Set of the client's stream.
    Stream(Command),
    ReadStatus,
    Take(Step),
}

struct Scenario {
    start: World,
    clients: Vec<Client>,
    /// What may happen at any moment, beside a fault of the bus or the disk.
    mishaps: Vec<Step>,
    faults: u64,
}

#[derive(Clone, Hash)]
#[allow(clippy::derived_hash_with_manual_eq, reason = "its equality is that of its hash")]
struct History {
    world: World,
    /// How many of each client's acts are done.
    done: Vec<usize>,
    faults: u64,
    /// Set once the history is over.
    verdict: Option<Verdict>,
}

impl PartialEq for History {
    fn eq(&self, other: &Self) -> bool {
        digest(self) == digest(other)
    }
}

#[derive(Clone, Debug, PartialEq)]
enum Choice {
    Client(usize),
    Step(Step),
    Fault(Step),
    /// The bus fails until the transfer in hand has given up.
    BusFails,
    Settle,
}

impl Model for Scenario {
    type State = History;
    type Action = Choice;

    fn init_states(&self) -> Vec<History> {
        let done = vec![0; self.clients.len()];
        vec![History { world: self.start.clone(), done, faults: 0, verdict: None }]
    }

    fn actions(&self, history: &History, choices: &mut Vec<Choice>) {
        let History { world, done, faults, verdict: None } = history else { return };
        let acting = (0..done.len()).filter(|&client| done[client] < self.clients[client].len());
        choices.extend(acting.map(Choice::Client).chain(world.ready().map(Choice::Step)));
        if choices.is_empty() {
            choices.push(Choice::Settle);
        }
        if world.timer().is_some_and(|time| time <= self.start.now.instant + HORIZON) {
            choices.push(Choice::Step(Step::Timer));
        }
        if *faults < self.faults {
            choices.extend(self.mishaps.iter().cloned().map(Choice::Fault));
            if world.ready().any(|step| step == Step::Transact(None)) {
                choices.extend([
                    Choice::Fault(Step::Transact(Some(BusError::Timeout))),
                    Choice::BusFails,
                ]);
            }
            choices
                .extend((!world.disk.queue.is_empty()).then_some(Choice::Fault(Step::FailCommit)));
        }
    }

    fn next_state(&self, history: &History, choice: Choice) -> Option<History> {
        let mut next = history.clone();
        next.faults += u64::from(matches!(choice, Choice::Fault(_) | Choice::BusFails));
        let (world, is_last) = (&mut next.world, choice == Choice::Settle);
        let verdict = match choice {
            Choice::Client(client) => {
                next.done[client] += 1;
                act(world, client, &self.clients[client][..next.done[client]])
            }
            Choice::Step(step) | Choice::Fault(step) => world.take(step),
            Choice::BusFails => loop {
                let verdict = world.take(Step::Transact(Some(BusError::Nack)));
                if world.ready().any(|step| step == Step::HearBus) {
                    break verdict;
                }
            },
            Choice::Settle => world.settle(),
        };
        next.verdict = (is_last || verdict.is_err()).then_some(verdict);
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("the rules hold", |_, history: &History| {
                !matches!(history.verdict, Some(Err(_)))
            }),
            Property::sometimes("it comes to rest", |_, history: &History| {
                history.verdict == Some(Ok(()))
            }),
        ]
    }
}

/// Does the last of a client's acts so far.
fn act(world: &mut World, client: usize, acts: &[Act]) -> Verdict {
    let id = CallId((100 * client + acts.len()) as u64);
    let place = acts.iter().rposition(|act| !matches!(act, Act::Repeat)).unwrap();
    let (role, command, stream) = match acts[place].clone() {
        Act::Call(role, command) => (role, command, None),
        Act::Stream(command) => (Role::Operator, command, Some(StreamId(client as u64))),
        Act::ReadStatus => return world.read_status(id),
        Act::Take(step) => return world.take(step),
        Act::Repeat => unreachable!(),
    };
    let name = format!("{client}.{place}");
    let context = Context {
        caller: role.name(),
        role,
        reason: name.clone(),
        request_id: name,
        lease: world.published().lease.as_ref().map(|lease| lease.id),
        first_tried: matches!(acts.last(), Some(Act::Repeat)).then_some(world.now.instant),
        ..Context::default()
    };
    world.call(id, Request { command, context }, stream)
}

/// Searches every history of `clients`, with up to `faults` faults, after `first` has been done in peace.
fn search(chip: &str, first: Client, clients: Vec<Client>, mishaps: Vec<Step>, faults: u64) {
    // Polls are left to the clients, which makes the search finite.
    let policy = Policy { poll: Duration::from_secs(10), ..POLICY };
    let mut start = World::new(spec(Chip::named(chip).unwrap(), policy), Instant::now());
    start.chip.set_warm_up(Duration::ZERO);
    start.pass_time(start.now.instant + Duration::from_secs(1)).unwrap();
    for count in 1..=first.len() {
        act(&mut start, 9, &first[..count]).unwrap();
        start.run_ready(true).unwrap();
        while start.checker.calls_waiting() > 0 {
            start.take(Step::Timer).and_then(|()| start.run_ready(true)).unwrap();
        }
    }
    let scenario =
        Scenario { start, clients, mishaps, faults: faults + knob("CRTBENCH_MORE_FAULTS", 0) };
    let search = scenario.checker().finish_when(HasDiscoveries::AnyFailures).spawn_dfs().join();
    if let Some(path) = search.discovery("the rules hold") {
        let breach = path.last_state().verdict.clone().unwrap().unwrap_err();
        panic!("{breach}\nafter {:?}", path.into_actions());
    }
    assert!(search.discovery("it comes to rest").is_some());
    println!("{} states", search.unique_state_count());
}

const CRASH: Step = Step::Crash { is_power_cut: true };

fn by_operator(command: Command) -> Act {
    Act::Call(Role::Operator, command)
}

fn set(field: &str, code: i64) -> Command {
    Command::Set(vec![Assignment { field: field.into(), value: Value::Code(code) }])
}

fn initialize() -> Act {
    by_operator(Command::Initialize(Vec::new()))
}

fn stop() -> Act {
    by_operator(Command::Stop)
}

#[test]
fn a_set_that_switches_on_beside_a_stop_and_a_shutdown() {
    let clients = vec![vec![by_operator(set("rgb_blanking", 0))], vec![stop()]];
    search("stv2216", vec![initialize()], clients, vec![Step::Shutdown, CRASH], 1);
}

#[test]
fn a_start_beside_a_stop_that_is_repeated() {
    let clients = vec![vec![by_operator(Command::Start)], vec![stop(), Act::Repeat]];
    search("an5163k", vec![initialize(), stop()], clients, vec![CRASH], 0);
}

#[test]
fn a_set_that_switches_on_beside_a_trip() {
    let clients =
        vec![vec![by_operator(set("pix_on", 1))], vec![Act::Take(Step::Trip), Act::ReadStatus]];
    search("cxa1870s", vec![initialize()], clients, vec![CRASH], 1);
}

#[test]
fn a_stream_beside_a_stop() {
    let stream = vec![Act::Stream(set("v_position", 1)), Act::Stream(set("hue", 2))];
    search(
        "stv2216",
        vec![initialize(), by_operator(Command::Start)],
        vec![stream, vec![stop()]],
        vec![CRASH],
        0,
    );
}

#[test]
fn a_stop_in_steps_beside_a_trip_and_an_unseen_reset() {
    let first = vec![initialize(), by_operator(Command::Start)];
    search(
        "stv2162",
        first,
        vec![vec![stop()], vec![Act::Take(Step::Trip)]],
        vec![Step::Dip, CRASH],
        1,
    );
}

#[test]
fn a_start_beside_the_end_of_its_lease() {
    let lease =
        Command::AcquireLease { duration: Duration::from_millis(100), label: String::new() };
    let first = vec![initialize(), stop(), by_operator(lease)];
    search(
        "stv2216",
        first,
        vec![vec![by_operator(Command::Start)]],
        vec![Step::Shutdown, CRASH],
        1,
    );
}

#[test]
fn an_engineers_trim_beside_an_operators_initialize() {
    let first = vec![by_operator(Command::BeginUnit("A".into())), initialize()];
    let clients = vec![vec![Act::Call(Role::Engineer, set("b_ref", 50))], vec![initialize()]];
    search("stv6888", first, clients, vec![CRASH], 1);
}

#[test]
fn a_new_unit_beside_a_silence_and_a_shutdown() {
    let first = vec![initialize(), stop(), by_operator(Command::Start)];
    let unit = vec![by_operator(Command::BeginUnit("A".into())), Act::Take(Step::Shutdown)];
    search("stv2216", first, vec![unit, vec![Act::ReadStatus]], vec![CRASH], 1);
}

#[test]
fn a_new_unit_and_its_initialize_beside_a_silence() {
    let (begin, end) =
        (Command::BeginUnit("A".into()), Command::EndUnit("A".into(), UnitVerdict::Pass));
    let unit = vec![Act::ReadStatus, by_operator(begin), initialize(), by_operator(end)];
    search("stv2216", vec![initialize(), stop()], vec![unit], vec![], 1);
}

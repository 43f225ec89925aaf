//! Random requests. The methods, their roles and the fields all come from the descriptors, so a
//! new one joins the traffic or fails this test.

use std::collections::VecDeque;
use std::sync::LazyLock;
use std::time::Duration;

use crtbench_proto::Named;
use crtbench_proto::v1::{ErrorReason, FieldClass, Role, Verdict as UnitVerdict};
use prost_reflect::MethodDescriptor;
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::checker::Verdict;
use super::world::World;
use crate::chip::{Assignment, Chip, Field, Procedure, Settings, Value, descriptors};
use crate::device::{
    AlignAction, AlignStep, CallId, Command, Context, Event, Failure, ProcedureAction,
    ProcedureStep, Recalled, Request, SERVICE_START, Source, State, StreamId,
};
use crate::record::{Measurement, Number};
use crate::unit;

/// These have side effects, but ask nothing of a chip's machine. The exception is a run, which makes
/// many requests of several, and is simulated in `run`.
const ELSEWHERE: [&str; 28] = [
    "AbortRun",
    "AnswerPrompt",
    "AnswerQuestion",
    "Backup",
    "EndProcedure",
    "ImportMap",
    "ImportModel",
    "ImportProfile",
    "ImportProfiles",
    "Inject",
    "ProgramUnit",
    "ReadEeprom",
    "ReadInstrument",
    "ReadMeter",
    "Rejoin",
    "RejoinRun",
    "ReleaseMap",
    "ReleaseModel",
    "ReleaseProfile",
    "RestoreEeprom",
    "RetireMap",
    "RetireModel",
    "RetireProfile",
    "SaveProfile",
    "ShowPattern",
    "StartRun",
    "WriteEeprom",
    "ZeroInstrument",
];

/// A method that reaches a device.
pub(super) struct Method {
    pub name: String,
    /// If its service is one chip's.
    chip: Option<&'static str>,
    least_role: Role,
}

pub(super) static METHODS: LazyLock<Vec<Method>> = LazyLock::new(|| {
    let methods =
        descriptors().services().flat_map(|service| service.methods().collect::<Vec<_>>());
    methods.filter_map(|method| Method::of(&method)).collect()
});

pub(super) static ROLES: LazyLock<Vec<Role>> = LazyLock::new(|| {
    let roles = descriptors().get_enum_by_name("crtbench.v1.Role").unwrap();
    roles.values().skip(1).map(|role| role.number().try_into().unwrap()).collect()
});

impl Method {
    fn of(method: &MethodDescriptor) -> Option<Self> {
        let (options, name) = (method.options(), method.name().to_owned());
        let only_reads =
            options.get_field_by_name("idempotency_level")?.as_enum_number() == Some(1);
        let role = options.get_extension(&descriptors().get_extension_by_name("crtbench.v1.role")?);
        let least_role = role.as_enum_number().unwrap().try_into().unwrap();
        let package = method.parent_service().package_name().to_owned();
        let chip = Chip::all().iter().map(|chip| chip.name).find(|chip| package.contains(chip));
        (!only_reads && !ELSEWHERE.contains(&&*name)).then_some(Self { name, chip, least_role })
    }
}

pub(super) struct Traffic {
    /// Each run leaves some methods out and favours others, which finds more than an even mix.
    methods: Vec<(&'static Method, u32)>,
    last_call: u64,
    /// Requests that may be repeated, as after a lost reply.
    recent: VecDeque<Request>,
    /// A stream, its caller, and how many more Sets it has.
    stream: Option<(StreamId, Context, u32)>,
    /// The last step of a procedure that has not ended, and its caller.
    procedure: Option<(ProcedureStep, Context)>,
}

impl Traffic {
    pub fn new(chip: &Chip, random: &mut StdRng) -> Self {
        let weigh = |method: &'static Method| {
            let usual = match (method.chip, method.name.as_str()) {
                (Some(other), _) if other != chip.name => {
                    return (method, random.random_ratio(1, 8).into());
                }
                (_, "Set") => 60,
                (_, "Start" | "Align" | "AdjustG2" | "CentreHVco" | "TestXRay") => 24,
                _ => 8,
            };
            (
                method,
                usual * [0, 1, 1, 3].choose(random).unwrap() + u32::from(method.name == "Stop"),
            )
        };
        let methods = METHODS.iter().map(weigh).collect();
        Self { methods, last_call: 0, recent: VecDeque::new(), stream: None, procedure: None }
    }

    pub fn next_call(&mut self) -> CallId {
        self.last_call += 1;
        CallId(self.last_call)
    }

    /// Does what some client might do next.
    pub fn act(&mut self, world: &mut World, random: &mut StdRng) -> Verdict {
        match random.random_range(0..100) {
            0..3 => {
                let call = self.last_call.saturating_sub(random.random_range(0..4));
                world.handle(Event::HungUp(CallId(call)))
            }
            3..9 => self.repeat(world, random),
            9..40 if self.stream.is_some() => self.go_on_with_stream(world, random),
            70..85 if self.procedure.is_some() => self.go_on_with_procedure(world, random),
            40..70 if let Some(name) = remedy(world) => self.call_by_name(name, world, random),
            _ => self.call(
                self.methods.choose_weighted(random, |each| each.1).unwrap().0,
                world,
                random,
            ),
        }
    }

    pub fn call_by_name(&mut self, name: &str, world: &mut World, random: &mut StdRng) -> Verdict {
        let is_own = |each: &&Method| each.name == name && each.chip.is_none();
        self.call(METHODS.iter().find(is_own).unwrap(), world, random)
    }

    /// A restart ends every connection.
    pub fn reconnect(&mut self) {
        (self.stream, self.procedure) = (None, None);
    }

    fn call(&mut self, method: &Method, world: &mut World, random: &mut StdRng) -> Verdict {
        let (context, facts) = (context(method, world, random), world.published());
        let command = match method.name.as_str() {
            "Set" => Command::Set(assignments(world, random, 1)),
            "Initialize" => Command::Initialize(assignments(world, random, 0)),
            "Resync" => Command::Resync,
            "Start" => Command::Start,
            "ServiceStart" => Command::Procedure(SERVICE_START),
            "AdjustG2" => return self.begin(Procedure::G2, context, world, random),
            "CentreHVco" => return self.begin(Procedure::CentreHVco, context, world, random),
            "TestXRay" => return self.begin(Procedure::XRayTest, context, world, random),
            "Stop" | "StopAll" => Command::Stop,
            "ResetProtection" | "ResetOverload" | "ResetXRay" => Command::ResetProtection,
            "DetectSync" => Command::Procedure("detect_sync"),
            "Acquire" => {
                let duration = Duration::from_millis(random.random_range(90..3000));
                Command::AcquireLease { duration, label: String::new() }
            }
            "Release" => Command::ReleaseLease,
            "Break" => Command::BreakLease,
            // A unit comes back only once its last visit is in the log.
            "Begin" if world.checker.calls_waiting() == 0 && !world.disk.has_work() => {
                Command::BeginUnit(["A", "B"].choose(random).unwrap().to_string())
            }
            "Begin" => Command::BeginUnit(format!("SN-{}", self.last_call)),
            "End" => Command::EndUnit(facts.unit.clone(), UnitVerdict::Pass),
            "Measure" => Command::Measure(facts.unit.clone(), vec![measurement()]),
            "SelectMode" => Command::SelectMode(["", "PAL"].choose(random).unwrap().to_string()),
            "Undo" => Command::Recall(Source::Undo(1), earlier_values(world, random)),
            "LoadMode" => {
                let (mode, details) = (Some("PAL".into()), vec![("serial", facts.unit.clone())]);
                let values =
                    earlier_values(world, random).map(|own| Recalled { mode, details, ..own });
                Command::Recall(Source::Mode("PAL".into()), values)
            }
            "Restore" | "LoadUnit" => Command::Recall(
                Source::Unit(facts.unit.clone(), None),
                earlier_values(world, random),
            ),
            "ApplyProfile" => {
                Command::Recall(Source::Profile("p".into()), Ok(profile(world, random)))
            }
            "Align" | "AlignWithInstruments" => Command::Align(Box::new(align_step(world, random))),
            "ReadStatus" => return world.read_status(self.next_call()),
            "Renew" => {
                world.renew(context.lease.unwrap_or_default(), &context.caller);
                return Ok(());
            }
            "SetStream" => {
                let new = (StreamId(self.next_call().0), context, random.random_range(1..80));
                let old = self.stream.replace(new);
                return old.map_or(Ok(()), |(id, ..)| world.handle(Event::StreamClosed(id)));
            }
            other => panic!("say here what {other} asks of a device, or list it in ELSEWHERE"),
        };
        self.send(command, context, None, world, random)
    }

    fn begin(
        &mut self,
        procedure: Procedure,
        context: Context,
        world: &mut World,
        random: &mut StdRng,
    ) -> Verdict {
        let within = (procedure == Procedure::XRayTest).then_some(Duration::from_secs(2));
        let (action, unit) = (ProcedureAction::Begin(within), world.published().unit.clone());
        let step = ProcedureStep { procedure, action, unit, details: Vec::new() };
        if context.chip == Some(world.spec.chip().name) {
            self.procedure = Some((step.clone(), Context { deadline: None, ..context.clone() }));
        }
        self.send_step(step, context, world, random)
    }

    /// In any order, and whatever became of the steps before.
    fn go_on_with_procedure(&mut self, world: &mut World, random: &mut StdRng) -> Verdict {
        let (step, context) = self.procedure.clone().expect("the caller checked");
        let controls = world.spec.chip().map.controls.iter();
        let fields: Vec<_> = controls.filter(|field| field.map.borrowed).collect();
        let field = fields.choose(random);
        let codes = field.map(|own| Assignment::code(own, random.random_range(0..=own.max())));
        let action = match (random.random_range(0..10), codes) {
            (0..6, Some(codes)) => ProcedureAction::Borrow(vec![codes]),
            (6, Some(codes)) => ProcedureAction::Keep(vec![codes]),
            (..9, _) => ProcedureAction::PutBack,
            _ => {
                self.procedure = None;
                ProcedureAction::End(vec![measurement()])
            }
        };
        self.send_step(ProcedureStep { action, ..step }, context, world, random)
    }

    fn send_step(
        &mut self,
        step: ProcedureStep,
        context: Context,
        world: &mut World,
        random: &mut StdRng,
    ) -> Verdict {
        let id = self.next_call();
        let request_id = if random.random() { format!("id {}", id.0) } else { String::new() };
        let context = Context { reason: format!("call {}", id.0), request_id, ..context };
        world.call_with(id, Request { command: step.command(), context }, None, Some(step.into()))
    }

    fn go_on_with_stream(&mut self, world: &mut World, random: &mut StdRng) -> Verdict {
        let restarts = world.checker.restarts;
        for _ in 0..random.random_range(1..20) {
            let Some((id, context, left @ 1..)) = &mut self.stream else { break };
            *left -= 1;
            let (stream, context) = (Some(*id), context.clone());
            match self.recent.back().filter(|last| matches!(last.command, Command::Set(_))) {
                Some(last) if random.random_ratio(1, 20) => {
                    let request = last.clone();
                    world.call(self.next_call(), request, stream)?;
                }
                _ => {
                    let command = Command::Set(vec![sound_assignment(world, random)]);
                    self.send(command, context, stream, world, random)?;
                }
            }
            if world.checker.restarts != restarts {
                break;
            }
        }
        Ok(())
    }

    fn send(
        &mut self,
        command: Command,
        mut context: Context,
        stream: Option<StreamId>,
        world: &mut World,
        random: &mut StdRng,
    ) -> Verdict {
        let id = self.next_call();
        context.reason = format!("call {}", id.0);
        context.request_id = match random.random_range(0..30) {
            0..5 => String::new(),
            5 => format!("id {}", random.random_range(0..id.0)),
            _ => format!("id {}", id.0),
        };
        let request = Request { command, context };
        if !request.context.request_id.is_empty()
            && !matches!(request.command, Command::BeginUnit(_))
        {
            let mut again = request.clone();
            (again.context.first_tried, again.context.deadline) = (Some(world.now.instant), None);
            self.recent.push_back(again);
            self.recent.drain(..self.recent.len().saturating_sub(12));
        }
        world.call(id, request, stream)
    }

    fn repeat(&mut self, world: &mut World, random: &mut StdRng) -> Verdict {
        let Some(request) = self.recent.make_contiguous().choose(random).cloned() else {
            return Ok(());
        };
        world.call(self.next_call(), request, None)
    }
}

/// The method that a client would be advised to call, if the device is of no use as it is.
fn remedy(world: &World) -> Option<&'static str> {
    let (facts, policy) = (world.published(), world.spec.policy);
    let is_resettable = world.spec.chip().protection().is_some_and(|latch| latch.resettable);
    Some(match facts.state() {
        _ if policy.lease_required && facts.lease.is_none() => "Acquire",
        State::Stopped | State::Uninitialized if policy.unit_required && facts.unit.is_empty() => {
            "Begin"
        }
        State::Tripped { .. } if is_resettable => "ResetProtection",
        State::Tripped { .. } | State::Uninitialized => "Initialize",
        State::Stale { .. } => "Resync",
        State::Stopped | State::Running => return None,
    })
}

/// The access layer lets no lesser role reach the device.
fn context(method: &Method, world: &World, random: &mut StdRng) -> Context {
    let roles: Vec<_> = ROLES.iter().filter(|role| **role >= method.least_role).collect();
    let lease = world.published().lease.as_ref();
    let holder = lease.and_then(|lease| Role::from_name(&lease.caller));
    let holder = holder.filter(|role| *role >= method.least_role && random.random_ratio(9, 10));
    let role = holder.unwrap_or(**roles.choose(random).unwrap());
    let time = Duration::from_millis(*[2, 100, 1000, 10_000].choose(random).unwrap());
    Context {
        caller: role.name(),
        role,
        lease: match random.random_range(0..40) {
            0 => None,
            1 => Some(random.random_range(1..100)),
            _ => lease.map(|lease| lease.id),
        },
        deadline: random.random_bool(0.5).then(|| world.now.instant + time),
        chip: method.chip,
        ..Context::default()
    }
}

/// Any control, but often one that switches an output or is guarded.
fn field(world: &World, random: &mut StdRng) -> &'static Field {
    let weight = |field: &Field| match field.class() {
        FieldClass::Guarded => 5,
        _ if field.is_settable() && field.map.off.is_some() => 8,
        _ => 1,
    };
    world.spec.chip().map.controls.choose_weighted(random, weight).unwrap()
}

fn assignments(world: &World, random: &mut StdRng, least: usize) -> Vec<Assignment> {
    let count = *[least, least, least, 2, 3].choose(random).unwrap();
    let assign = |_| {
        let field = field(world, random);
        let value = match random.random_range(0..20) {
            0 => Value::Code(i64::from(field.max()) + 1),
            1 => Value::Name("on".into()),
            2 | 3 => Value::Step(random.random_range(-2..=2)),
            4 => Value::Code(0),
            _ => Value::Code(random.random_range(0..=field.max()).into()),
        };
        Assignment { field: field.name.clone(), value }
    };
    (0..count).map(assign).collect()
}

/// One that is seldom refused, so that a stream lasts.
fn sound_assignment(world: &World, random: &mut StdRng) -> Assignment {
    loop {
        let field = field(world, random);
        let is_usual = field.class() == FieldClass::Plain && field.map.forbidden.is_empty();
        if is_usual || random.random_ratio(1, 20) {
            return Assignment::code(field, random.random_range(0..=field.max()));
        }
    }
}

fn recalled(world: &World, settings: Settings) -> Recalled {
    let (chip, note) = (world.spec.chip().name.into(), String::new());
    Recalled { chip, settings, mode: None, details: Vec::new(), note }
}

fn profile(world: &World, random: &mut StdRng) -> Recalled {
    let fields: Vec<_> =
        (0..4).map(|_| field(world, random)).filter(|each| each.is_settable()).collect();
    let code = |field: &Field| (field.name.clone(), random.random_range(0..=field.max()));
    recalled(world, fields.into_iter().map(code).collect())
}

fn earlier_values(world: &World, random: &mut StdRng) -> Result<Recalled, Failure> {
    let records = &world.disk.records[..random.random_range(0..=world.disk.records.len())];
    let settings = records.iter().rev().find_map(|record| unit::settings_after(record));
    let settings = settings.ok_or_else(|| Failure::new(ErrorReason::NotFound, "there are none"))?;
    Ok(recalled(world, settings))
}

fn align_step(world: &World, random: &mut StdRng) -> AlignStep {
    // A recipe cannot name an output.
    let mut codes = std::iter::repeat_with(|| sound_assignment(world, random));
    let is_output =
        |each: &Assignment| world.spec.chip().outputs().any(|field| field.name == each.field);
    let codes = Vec::from_iter(codes.find(|each| !is_output(each)));
    let action = match random.random_range(0..9) {
        0 => AlignAction::Begin,
        1 => AlignAction::Reading(vec![measurement()]),
        2 => AlignAction::Pass,
        3 => AlignAction::Fail,
        4 => AlignAction::Restore(codes),
        5 => AlignAction::Release(codes),
        _ => AlignAction::Write(codes),
    };
    let (facts, watched) = (world.published(), field(world, random));
    let expected = [(watched.name.clone(), facts.shadow().sent.get(watched))].into();
    AlignStep {
        action,
        expected,
        unit: facts.unit.clone(),
        mode: facts.mode.clone(),
        details: Vec::new(),
    }
}

fn measurement() -> Measurement {
    Measurement {
        name: "width".into(),
        unit: "mm".into(),
        value: Number(1.5),
        low: None,
        high: None,
    }
}

//! Models and runs, through the generated clients, which add nothing of their own.

mod endings;
mod examples;
mod models;
mod modes;
mod steps;

use crtbench_proto::v1::model_service_client::ModelServiceClient;
use crtbench_proto::v1::run_event::Event;
use crtbench_proto::v1::run_service_client::RunServiceClient;
use crtbench_proto::v1::{RunEnding, Verdict};
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use tonic::transport::Channel;
use tonic::{Request, Status};
use tonic_types::StatusExt;

use crate::eeprom::fitted;
use crate::support::*;

pub const INSTRUMENTS: &str = "meter = [{ name = 'meter', kind = 'sim' }]\n\
    generator = [{ name = 'patterns', kind = 'sim' }]";
const ONE_CHIP: &str = "device = [{ name = 'stv6888', chip = 'stv6888' }]";
const TWO_CHIPS: &str =
    "device = [{ name = 'stv6888', chip = 'stv6888' }, { name = 'stv2162', chip = 'stv2162' }]";
const START: &str = "{ do = 'start' }";
/// It keeps a run waiting for as long as a test likes.
const ASK: &str = "{ do = 'ask', text = 'Look.' }";
const PROGRAM: &str = "{ do = 'program', eeprom = 'nvm', map = 'map.toml', golden = 'zeros.bin' }";
const MAP: &str = "part = '24c01'\nvalue = [{ chip = 'stv6888', field = 'v_size', at = 0 }]";

fn folder(settings: &str) -> Folder {
    Folder::new(&format!("{settings}\n{INSTRUMENTS}\n{}", fitted("24c01")), "")
}

async fn station() -> (Rig, Api) {
    let rig = Rig::on(folder("")).await;
    let api = Api::at(&rig.url()).await;
    (rig, api)
}

/// The model `m`.
pub fn model(head: &str, steps: &[&str]) -> String {
    format!("name = 'm'\n{head}\nstep = [\n{}\n]", steps.join(",\n"))
}

#[track_caller]
pub fn refusal<T>(result: Result<T, Status>, reason: ErrorReason) -> String {
    let Err(status) = result else { panic!("it was not refused") };
    let given = status.get_details_error_info().unwrap().reason;
    assert_eq!(format!("ERROR_REASON_{given}"), reason.as_str_name(), "{}", status.message());
    status.message().to_owned()
}

#[derive(Clone)]
pub struct Api {
    channel: Channel,
    token: Option<String>,
}

impl Api {
    pub async fn at(url: &str) -> Self {
        Self { channel: channel(url).await, token: None }
    }

    fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(token) = &self.token {
            let header = format!("bearer {}", token.trim()).parse().unwrap();
            request.metadata_mut().insert("authorization", header);
        }
        request
    }

    pub fn models(&self) -> ModelServiceClient<Channel> {
        ModelServiceClient::new(self.channel.clone())
    }

    fn runs(&self) -> RunServiceClient<Channel> {
        RunServiceClient::new(self.channel.clone())
    }

    /// It adds `MAP` and a golden image, if the model names them and they are not given.
    pub async fn import(
        &self,
        text: &str,
        files: &[(&str, &str)],
    ) -> Result<v1::ImportModelResponse, Status> {
        let usual = [("map.toml", MAP.as_bytes().to_vec()), ("zeros.bin", vec![0; 128])];
        let usual = usual.into_iter().filter(|(name, _)| text.contains(name));
        let all = usual.chain(files.iter().map(|&(name, text)| (name, text.into())));
        let files = all.map(|(name, bytes)| (name.to_owned(), bytes)).collect();
        let request = v1::ImportModelRequest { content: text.into(), files, ..Default::default() };
        Ok(self.models().import_model(self.request(request)).await?.into_inner())
    }

    async fn store(&self, head: &str, steps: &[&str]) {
        self.import(&model(head, steps), &[]).await.unwrap();
    }

    pub async fn start(&self, model: &str, serial: &str) -> Result<Run, Status> {
        self.start_with(wanted(model, serial)).await
    }

    async fn start_with(&self, request: v1::StartRunRequest) -> Result<Run, Status> {
        let events = self.runs().start_run(self.request(request)).await?.into_inner();
        Ok(Run::of(self, events.map_ok(|reply| reply.event).boxed()).await)
    }

    async fn follow(&self, id: u64) -> Result<Run, Status> {
        let request = self.request(v1::FollowRunRequest { id, after: 0 });
        let events = self.runs().follow_run(request).await?.into_inner();
        Ok(Run::of(self, events.map_ok(|reply| reply.event).boxed()).await)
    }

    async fn rejoin(&self, id: u64) -> Run {
        let request = self.request(v1::RejoinRunRequest { id, after: 0 });
        let events = self.runs().rejoin_run(request).await.unwrap().into_inner();
        Run::of(self, events.map_ok(|reply| reply.event).boxed()).await
    }

    /// Takes a unit through the model `m`.
    pub async fn run(&self, serial: &str) -> Ended {
        self.start("m", serial).await.unwrap().end().await
    }
}

fn wanted(model: &str, serial: &str) -> v1::StartRunRequest {
    let model = Some(v1::ModelRef { name: model.into(), version: 0 });
    v1::StartRunRequest { model, serial: serial.into(), ..Default::default() }
}

type Events = BoxStream<'static, Result<Option<v1::RunEvent>, Status>>;

pub struct Run {
    api: Api,
    id: u64,
    events: Events,
    seen: Vec<Event>,
}

impl Run {
    async fn of(api: &Api, events: Events) -> Self {
        let mut run = Self { api: api.clone(), id: 0, events, seen: Vec::new() };
        let Event::Began(began) = run.next().await else { panic!("it has no beginning") };
        Self { id: began.run.unwrap().id, ..run }
    }

    async fn next(&mut self) -> Event {
        let next = tokio::time::timeout(PATIENCE, self.events.next()).await;
        let next = next
            .ok()
            .flatten()
            .unwrap_or_else(|| panic!("nothing came after {:#?}", self.seen.last()));
        self.seen.push(next.unwrap().unwrap().event.unwrap());
        self.seen.last().unwrap().clone()
    }

    async fn question(&mut self) -> v1::Question {
        loop {
            match self.next().await {
                Event::Question(question) if !question.is_closed => return question,
                _ => {}
            }
        }
    }

    async fn until_note(&mut self, part: &str) {
        while !matches!(self.next().await, Event::Note(note) if note.contains(part)) {}
    }

    async fn reply(
        &self,
        question: &v1::Question,
        yes: Option<bool>,
        number: Option<f64>,
    ) -> Result<(), Status> {
        let name = question.quantities.first().cloned().unwrap_or("x".into());
        let values = number.map(|number| (name, number)).into_iter().collect();
        let (run, question, error) = (self.id, question.id, String::new());
        let request = v1::AnswerQuestionRequest { run, question, yes, values, error };
        self.api.runs().answer_question(self.api.request(request)).await.map(drop)
    }

    /// Waits for the next question, and answers it.
    async fn answer(&mut self, yes: Option<bool>, number: Option<f64>) -> v1::Question {
        let question = self.question().await;
        self.reply(&question, yes, number).await.unwrap();
        question
    }

    async fn abort(&self, reason: &str) -> v1::RunResult {
        let request = v1::AbortRunRequest { id: self.id, reason: reason.into() };
        let reply = self.api.runs().abort_run(self.api.request(request)).await;
        reply.unwrap().into_inner().result.unwrap()
    }

    pub async fn end(mut self) -> Ended {
        loop {
            if let Event::Result(result) = self.next().await {
                assert!(self.events.next().await.is_none());
                return Ended { run: result.run.clone().unwrap(), result, events: self.seen };
            }
        }
    }
}

pub struct Ended {
    pub run: v1::Run,
    result: v1::RunResult,
    events: Vec<Event>,
}

impl Ended {
    /// Asserts its ending, the verdict that goes with that, and a part of its cause.
    #[track_caller]
    pub fn was(self, ending: RunEnding, cause: &str) -> Self {
        assert_eq!(self.run.ending(), ending, "{:#?}", self.run);
        let verdict = match ending {
            RunEnding::Passed => Verdict::Pass,
            RunEnding::Failed => Verdict::Fail,
            _ => Verdict::Abort,
        };
        assert_eq!(self.result.verdict(), verdict);
        assert_has(&self.run.cause, cause);
        self
    }

    #[track_caller]
    pub fn passed(self) -> Self {
        self.was(RunEnding::Passed, "")
    }

    /// Each attempt's name, with its mode if it has one.
    fn steps(&self) -> Vec<String> {
        let steps = self.run.steps.iter().map(|result| result.step.clone().unwrap());
        steps.map(|step| format!("{} {}", step.name, step.mode).trim().to_owned()).collect()
    }
}

/// What every ending must leave behind.
async fn assert_is_clear(bench: &Bench) {
    for chip in CHIPS {
        let device = bench.device(chip).get().await.unwrap();
        assert_eq!((device.unit.as_str(), device.lease.as_ref()), ("", None), "{chip}");
        assert_ne!(device.state(), DeviceState::Running, "{chip}");
    }
    for chip in ["stv6888", "stv2162"] {
        assert!(!outputs_on(&bench.device(chip)).await, "{chip}");
    }
    assert_eq!(bench.eeproms().await.unwrap()[0].lease, None);
}

async fn is_blank(bench: &Bench) -> bool {
    crate::eeprom::cells(bench).await.iter().all(|&byte| byte == 0xff)
}
